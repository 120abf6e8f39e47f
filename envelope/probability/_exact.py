"""Exact lower confidence bounds on the reliability index."""

import numpy as np
from scipy import optimize, special
from scipy.optimize import elementwise

from envelope.probability._families import ExtremeValue
from envelope.probability._weibull import WeibullPosterior
from surrogates.base._typing import FloatArray

_NODES, _WEIGHTS = special.roots_legendre(48)
_REACH = 8.0  # Φ(−8) is 6e-16
# Beyond these values of log(−log(1 − F)), a Weibull F or 1 − F underflows.
_WEIBULL_INDEX_RANGE = (-750.0, 7.0)


def normal_beta_bound(estimate: FloatArray, n: int, confidence: float) -> FloatArray:
    """The β at which an ``estimate`` (mean − limit)/s this high has chance 1 − ``confidence``.

    √n·estimate is noncentral t with noncentrality δ = √n·β, and inverting it makes δ a quantile of
    √n·estimate·S + Z, with S² ~ χ²(n − 1)/(n − 1) and Z standard normal. SciPy's noncentral t
    returns NaN in far tails and for δ above about 1e5, so the sum is integrated here.
    """
    t = np.maximum(np.sqrt(n) * np.abs(estimate), 1e-100)
    sign = np.where(estimate < 0, -1.0, 1.0)
    share = np.where(estimate < 0, confidence, 1 - confidence)
    df = n - 1
    s_range = np.sqrt(special.chdtri(df, [1 - 1e-15, 1e-15]) / df)
    log_constant = np.log(2) + df / 2 * (np.log(df / 2) - 1) - special.gammaln(df / 2)

    def excess(delta: FloatArray, t: FloatArray, share: FloatArray) -> FloatArray:
        # Φ(δ − t·s) is 1 below this window of s and 0 above it.
        low, high = (np.clip((delta + reach) / t, *s_range) for reach in (-_REACH, _REACH))
        half = (high - low) / 2
        s = low[..., None] + half[..., None] * (_NODES + 1)
        density = np.exp(log_constant + (df - 1) * np.log(s) - df * (s * s - 1) / 2)
        within = (density * special.ndtr(delta[..., None] - t[..., None] * s)) @ _WEIGHTS
        return special.chdtr(df, df * low**2) + half * within - share

    def both_at(p: FloatArray) -> FloatArray:
        return t * np.sqrt(special.chdtri(df, 1 - p) / df) + special.ndtri(p)

    # If S and Z are each below their quantile p, the sum is: a chance between p² and 2p.
    bracket = both_at(share / 3), both_at(1 - (1 - share) / 3)
    root = elementwise.find_root(
        excess, bracket, args=(t, share), tolerances={"xatol": 1e-12, "xrtol": 1e-13}
    )
    return sign * root.x / np.sqrt(n)


def weibull_beta_bound(
    shape: ExtremeValue, sample: FloatArray, limits: FloatArray, confidence: float
) -> FloatArray:
    """The bound at each limit, conditional on the standardised sample (Lawless's method).

    It is that of the population quantile whose own confidence bound falls on the limit.
    """
    unit = shape.sign * np.abs(sample).max()
    posterior = WeibullPosterior(np.exp(sample / unit))
    share = 1 - confidence if shape.sign > 0 else confidence
    indices = [
        _index_at(posterior, t, share)
        for t in (limits / unit - posterior.location) / posterior.scale
    ]
    return shape.beta(shape.sign * np.array(indices))


def _index_at(posterior: WeibullPosterior, t: float, share: float) -> float:
    """The index of the quantile that lies at or below ``t`` with probability ``share``."""

    def excess(index: float) -> float:
        return float(posterior.quantile_cdf(t, index)) - share

    near = float(np.clip(t, *_WEIBULL_INDEX_RANGE))
    step = np.copysign(posterior.quantile_width(near), excess(near))
    while (far := float(np.clip(near + step, *_WEIBULL_INDEX_RANGE))) != near:
        if excess(far) * step <= 0:
            return optimize.brentq(excess, near, far, xtol=1e-11)
        near, step = far, 2 * step
    return near
