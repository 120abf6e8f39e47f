"""Estimates of location and scale for many samples at once, and the test of their fit.

Each row of ``samples`` is one sample of y = μ + σ·W, where W follows a `Link`. The variable y is a
value itself, or its logarithm if the family is logarithmic.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from surrogates.base._families import Family
from surrogates.base._links import Link, Probit, Weibull
from surrogates.base._typing import BoolArray, FloatArray

DISTRIBUTIONS = ("normal", "lognormal", "weibull")  # those of CMH-17, in its order
FEWEST_VALUES = 4  # for a test of fit: the handbook's correction for the normal is negative below
# The distribution of A² is simulated from this many samples. It hardly changes above this size.
_NULL_SAMPLES, _LARGEST_NULL_SIZE = 2000, 100


def standardise(samples: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Each row sorted and scaled to mean 0 and sd 1, with the mean and sd that it had."""
    ordered = np.sort(np.ascontiguousarray(samples), axis=1)
    mean, extent = ordered.mean(axis=1), ordered[:, -1] - ordered[:, 0]
    ordered -= mean[:, None]
    ordered /= extent[:, None]  # so that squares neither overflow nor underflow in any units
    spread = ordered.std(axis=1, ddof=1)
    ordered /= spread[:, None]
    return ordered, mean, extent * spread


def all_equal(sample: FloatArray) -> bool:
    """Say whether the values differ by rounding error at most."""
    return bool(np.ptp(sample) <= 1e-13 * np.abs(sample).max())


def fit_location_scale(link: Link, samples: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The usual estimates of μ and σ in each row. A constant row has a scale of 0.

    They are the mean and the standard deviation (n − 1) for the normal distribution, and the
    maximum-likelihood estimates for any other.
    """
    if isinstance(link, Probit):
        return samples.mean(axis=1), samples.std(axis=1, ddof=1)
    location, scale = samples.max(axis=1), np.zeros(len(samples))
    varied = location > samples.min(axis=1)
    if isinstance(link, Weibull):
        location[varied], scale[varied] = _extreme_value_fits(samples[varied])
    else:
        failed = np.ones(samples.shape[1], dtype=bool)
        location[varied], scale[varied] = maximum_likelihood(link, samples[varied], failed)
    return location, scale


def maximum_likelihood(
    link: Link, samples: FloatArray, failed: BoolArray
) -> tuple[FloatArray, FloatArray]:
    """μ and σ of each row, where the columns that have not ``failed`` are right-censored.

    The log likelihood is concave in θ = μ/σ and v = 1/σ. Newton's steps are divided by 1 + λ, with
    λ² the Newton decrement for one failure, which keeps v above zero.
    """
    centre, n = samples[:, failed].mean(axis=1), failed.sum()
    unit = samples.max(axis=1) - samples[:, failed].min(axis=1)
    y = (samples - centre[:, None]) / unit[:, None]
    terms = np.stack([-np.ones_like(y), y], axis=1)  # the derivatives of z = v·y − θ
    estimate = np.tile([0.0, link.std], (len(y), 1))
    for _ in range(500):
        z, v = np.einsum("ri,rin->rn", estimate, terms), estimate[:, 1]
        _, slope, curvature = np.where(failed, link.density_terms(z), link.terms(z, failed))
        gradient = np.einsum("rin,rn->ri", terms, slope)
        hessian = (terms * curvature[:, None]) @ terms.transpose(0, 2, 1)
        gradient[:, 1] += n / v
        hessian[:, 1, 1] += n / v**2
        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        decrement = np.sqrt(np.abs(np.sum(gradient * step, axis=1)) / n)
        estimate += step / (1 + decrement[:, None])
        if np.all(decrement < 1e-9):
            break
    theta, v = estimate.T
    return centre + unit * theta / v, unit / v


def _extreme_value_fits(samples: FloatArray) -> tuple[FloatArray, FloatArray]:
    """`maximum_likelihood` for uncensored Weibull logs, where μ has a closed form given σ.

    With r = 1/σ, h = log(r·(the mean weighted by exp(r·y), less the plain mean)) is zero at the
    fit. Its slope in log r is at least 1, which brackets each Newton step.
    """
    top = samples.max(axis=1)
    y = samples - top[:, None]
    mean = y.mean(axis=1)
    log_rate = np.log(np.pi / np.sqrt(6) / y.std(axis=1))
    low, high = np.full(len(y), -np.inf), np.full(len(y), np.inf)
    for _ in range(100):
        rate = np.exp(log_rate)
        weights = np.exp(rate[:, None] * y)
        total = weights.sum(axis=1)
        weights *= y
        tilted = weights.sum(axis=1) / total
        variance = np.einsum("ij,ij->i", weights, y) / total - tilted**2
        h = np.log(rate * (tilted - mean))
        if np.all(np.abs(h) < 1e-10):
            break
        low = np.maximum(low, log_rate - np.maximum(h, 0))
        high = np.minimum(high, log_rate - np.minimum(h, 0))
        log_rate = log_rate - h / (1 + rate * variance / (tilted - mean))
        log_rate = np.where((log_rate < low) | (log_rate > high), (low + high) / 2, log_rate)
    return top + np.log(total / y.shape[1]) / rate, 1 / rate


def anderson_darling(samples: FloatArray, family: Family) -> tuple[FloatArray, FloatArray]:
    """The statistic A² of each row of values, and its p-value, with both parameters estimated.

    A² = −n − Σ (2i − 1)/n · [ln F(x₍ᵢ₎) + ln(1 − F(x₍ₙ₊₁₋ᵢ₎))]. The p-values for the normal,
    lognormal and Weibull families are those of CMH-17-1G, section 8.3.6.5. Others are simulated.
    Each row needs `FEWEST_VALUES`, not all equal.
    """
    link, n = family.link, samples.shape[1]
    statistic = _statistic(link, np.log(samples) if family.logarithmic else samples)
    if isinstance(link, Probit):
        corrected, (a, b, c) = (1 + 4 / n - 25 / n**2) * statistic, (-0.48, 0.78, 4.58)
    elif isinstance(link, Weibull):
        corrected, (a, b, c) = (1 + 0.2 / np.sqrt(n)) * statistic, (-0.10, 1.24, 4.48)
    else:
        null = _null_statistics(link, min(n, _LARGEST_NULL_SIZE))
        return statistic, 1 - np.searchsorted(null, statistic) / (len(null) + 1)
    return statistic, special.expit(-(a + b * np.log(corrected) + c * corrected))


def _statistic(link: Link, samples: FloatArray) -> FloatArray:
    n, y = samples.shape[1], standardise(samples)[0]
    location, scale = fit_location_scale(link, y)
    z = (y - location[:, None]) / scale[:, None]
    log_small = link.log_tail(z, z < 0)
    log_large = np.log1p(-np.exp(log_small))
    log_cdf, log_sf = np.where(z < 0, log_small, log_large), np.where(z < 0, log_large, log_small)
    return -n - (log_cdf + log_sf[:, ::-1]) @ (2 * np.arange(1, n + 1) - 1) / n


@lru_cache(maxsize=64)
def _null_statistics(link: Link, n: int) -> FloatArray:
    samples = link.ppf(np.random.default_rng(0).random((_NULL_SAMPLES, n)))
    return np.sort(_statistic(link, samples))
