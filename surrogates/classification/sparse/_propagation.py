"""Expectation propagation, and the averages of a link over a normal latent value that it needs.

Laplace's approximation centres on the mode. Where classes barely overlap the posterior is a wedge
with the mode at its tip, so that approximation gives probabilities like 0.4 among samples that
all survived. Expectation propagation matches the mean and variance instead.
"""

import numpy as np
from scipy import linalg, special, stats
from sklearn.utils import gen_batches

from surrogates.base._families import LOGNORMAL, Family
from surrogates.base._links import Link, Logit
from surrogates.base._sites import Cavity
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.base._warnings import warn

ROWS_AT_ONCE = 2048
_MAX_SWEEPS = 300
_SETTLED = 1e-3  # change of every latent mean and deviation, in posterior standard deviations

# A logistic variable is a normal one whose standard deviation is twice a Kolmogorov variable.
# These are the nodes and weights of the trapezoid rule in the logarithm of that deviation.
_DEVIATIONS = np.geomspace(0.4, 9.5, 28)
_SHARES = _DEVIATIONS * stats.kstwobign.pdf(_DEVIATIONS / 2)
_SHARES /= _SHARES.sum()


def log_average(link: Link, mean: FloatArray, variance: FloatArray) -> FloatArray:
    """Rows of log E[link(N(mean, variance))], its slope in the mean, and minus its curvature.

    This is `Family.averaged` for the event, whose quadrature is too coarse for the logit here.
    """
    if not isinstance(link, Logit):
        return np.array(
            LOGNORMAL.averaged(Family.outcome_terms, mean, variance, 1.0, np.array(True))
        )
    batches = gen_batches(len(mean), ROWS_AT_ONCE)
    return np.hstack([_logistic_average(mean[rows], variance[rows]) for rows in batches])


def _logistic_average(mean: FloatArray, variance: FloatArray) -> FloatArray:
    """I(m, v) = E[expit(N(m, v))], as a mixture of probit averages.

    Unlike Gauss-Hermite quadrature this holds for any variance. The identity
    I(m, v) = exp(m + v/2) · I(−m − v, v) brings the far tail within its reach.
    """
    exponent = np.minimum(mean + variance / 2, 0.0)
    reflected = np.where(exponent < 0, -mean - variance, mean)
    value, slope, curvature = _mixture_average(reflected, variance)
    return np.array([exponent + value, np.where(exponent < 0, 1 - slope, slope), curvature])


def _mixture_average(mean: FloatArray, variance: FloatArray) -> FloatArray:
    """log Σₖ sharesₖ Φ(mean / √(variance + deviationsₖ²)), and its derivatives."""
    inverse = 1 / np.sqrt(variance[:, None] + _DEVIATIONS**2)
    scores = mean[:, None] * inverse
    # Dividing by the widest component's exp(−z²/2) keeps a far tail from underflowing.
    shift = np.minimum(scores[:, -1:], 0.0) ** 2 / 2
    bell = np.exp(shift - scores**2 / 2)
    tail = bell * special.erfcx(np.abs(scores) / np.sqrt(2)) @ _SHARES / 2
    total = np.where(mean > 0, 1 - tail, tail)
    density = bell * inverse / np.sqrt(2 * np.pi)
    slope = density @ _SHARES / total
    curvature = slope**2 + (density * scores * inverse) @ _SHARES / total
    return np.array([np.log(total) - shift[:, 0], slope, curvature])


def propagate(
    features: FloatArray, event: BoolArray, weights: FloatArray, link: Link, latent: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The mean of N(0, I) coefficients given the outcomes, and S with covariance Sᵀ S.

    Rasmussen and Williams (2006), Algorithm 3.5, with damped updates of all sites at once, from
    Laplace's sites at ``latent``. The repeats of a row share one site.
    """
    sign = np.where(event, 1.0, -1.0)
    own = np.minimum(weights, 1.0)
    _, slope, precision = link.terms(latent, event)
    pull = slope + precision * latent
    damping, before, last_move = 0.7, np.zeros((2, len(latent))), np.zeros((2, len(latent)))
    for _ in range(_MAX_SWEEPS):
        centre, spread, variance = _combine(features, weights * precision, weights * pull)
        mean = features @ centre
        now = np.array([mean, np.sqrt(variance)])
        move = (now - before) / np.sqrt(variance + 1e-12)
        if np.abs(move).max() < _SETTLED * damping:
            return centre, spread
        swings = np.vdot(move, last_move) < -0.5 * np.vdot(last_move, last_move)
        damping = damping / 2 if swings else min(1.2 * damping, 0.9)
        before, last_move = now, move

        cavity = Cavity.of(mean, variance, own * precision, own * pull)
        _, slope, curvature = log_average(link, sign * cavity.mean, cavity.variance)
        wanted_precision, wanted_pull = cavity.site(sign * slope, curvature)
        precision = precision + damping * (wanted_precision - precision)
        pull = pull + damping * (wanted_pull - pull)
    warn(
        "Expectation propagation did not settle, so the probabilities may be inaccurate.",
        "convergence",
        "Set a smaller amplitude, or inference='laplace'.",
    )
    return centre, spread


def _combine(
    features: FloatArray, precision: FloatArray, pull: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The coefficients' mean and spread under Gaussian sites, and each row's latent variance."""
    identity = np.eye(features.shape[1])
    batches = list(gen_batches(len(features), ROWS_AT_ONCE))
    roots = (features[rows] * np.sqrt(precision[rows])[:, None] for rows in batches)
    cholesky = linalg.cholesky(sum((root.T @ root for root in roots), identity), lower=True)
    spread = linalg.solve_triangular(cholesky, identity, lower=True)
    variance = np.hstack([np.square(features[rows] @ spread.T).sum(axis=1) for rows in batches])
    return spread.T @ (spread @ (pull @ features)), spread, variance
