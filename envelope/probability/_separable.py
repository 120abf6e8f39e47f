"""Separable Monte Carlo: every capacity against every response.

Where capacity C and response R are independent, Pf = E[F_C(R)]. Each side may be a sample or a
distribution, so the mean is over all pairs, over one sample, or by quadrature.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from envelope.probability._posterior import binomial_upper_bound
from envelope.probability._scipy import Tails
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.base._validation import check_fraction, check_sample
from surrogates.base._warnings import warn

# Beyond this relative standard error, about ten values carry the whole estimate.
_ROUGH = 0.3
_BLOCK = 16384

# Normal scores of the panel edges: dense in the body, and out to probabilities of 1e-268.
_SCORES: FloatArray = np.concatenate(
    [np.arange(-35.0, -9), np.arange(-9.0, 9, 0.25), np.arange(9.0, 36)]
)


@dataclass(frozen=True)
class SeparableResult:
    """The chance that capacity does not exceed response.

    Attributes
    ----------
    pf : float
    std_error : float
        The scatter of ``pf`` between runs; the quadrature error for two distributions.
    is_upper_bound : bool
        No failure was seen. ``pf`` is then an upper confidence bound, and ``std_error`` equals it.
    """

    pf: float
    std_error: float
    is_upper_bound: bool = False


def separable_monte_carlo(
    capacity: Any, response: Any, *, confidence: float = 0.95
) -> SeparableResult:
    """Estimate P(capacity ≤ response) for a capacity and a response that are independent.

    Two samples are compared in all M·N pairs by sorting. A distribution is not sampled: its tail
    is averaged over the other side's sample, and two distributions are integrated.

    Parameters
    ----------
    capacity, response : array-like of shape (n,), scipy distribution, or float
        A sample holds independent draws. A float is a value known exactly.
    confidence : float, default=0.95
        That of the upper bound which is returned, with a warning, when no failure is seen.

    Returns
    -------
    SeparableResult
        ``pf``, ``std_error`` and ``is_upper_bound``.

    Examples
    --------
    >>> from scipy import stats
    >>> round(separable_monte_carlo(stats.norm(50, 4), stats.Normal(mu=40, sigma=3)).pf, 5)  # Φ(−2)
    0.02275
    """
    confidence = check_fraction(confidence, "confidence")
    strong, loaded = _side(capacity, "capacity"), _side(response, "response")
    draws = [side.size for side in (strong, loaded) if isinstance(side, np.ndarray) and side.ndim]
    if isinstance(strong, Tails):
        if isinstance(loaded, Tails):
            pf, std_error = interference(strong, loaded)
        else:
            pf, std_error = _average(strong.cdf(loaded))
    elif isinstance(loaded, Tails):
        pf, std_error = _average(loaded.sf(np.nextafter(strong, -np.inf)))  # a tie fails
    elif len(draws) == 2:
        pf, std_error = all_pairs(strong, loaded)
    else:
        pf, std_error = _average(strong <= loaded)

    if draws and pf == 0:
        # The pairs include min(M, N) independent ones. No more can be claimed without a model.
        bound = binomial_upper_bound(0, min(draws), confidence)
        warn(
            f"No failure was seen, so pf is an upper bound at {100 * confidence:g}% confidence, "
            f"from {min(draws)} draws.",
            "no_failure_seen",
            "Draw more, or give one side as a distribution.",
        )
        return SeparableResult(bound, bound, is_upper_bound=True)
    if draws and std_error > _ROUGH * pf:
        warn(
            "Only a few extreme values carry this estimate, so pf and its standard error may both "
            "be far too low.",
            "sampling_error",
            "Draw more, or give the sampled side as a distribution.",
        )
    return SeparableResult(pf, std_error)


def all_pairs(capacity: FloatArray, response: FloatArray) -> tuple[float, float]:
    """The share of pairs that fail, and its standard error.

    The variance is the unbiased one of a two-sample U-statistic: the estimate squared, less the
    mean product over pairs of pairs that share neither a capacity nor a response.
    """
    m, n = capacity.size, response.size
    broken = _count_up_to(
        _sorted(capacity, capacity <= response.max()), _sorted(response, response >= capacity.min())
    )
    failures = broken.sum()
    same_response = broken @ broken
    # Responses j ≤ k both break broken[j] capacities, since the counts ascend.
    same_capacity = broken @ np.arange(2.0 * broken.size - 1, 0, -2)
    disjoint = failures**2 - same_response - same_capacity + failures
    pf = failures / (m * n)
    variance = pf**2 - disjoint / (m * (m - 1.0) * n * (n - 1.0))
    return float(pf), float(np.sqrt(max(variance, 0.0)))


def _sorted(values: FloatArray, needed: BoolArray) -> FloatArray:
    """Sort the values that take part in a failure, or all of them where that is quicker."""
    if np.count_nonzero(needed) > 0.7 * values.size:
        return np.sort(values)
    return np.sort(values.compress(needed))


def _count_up_to(values: FloatArray, limits: FloatArray) -> FloatArray:
    """How many values are at or below each limit, both sorted, in blocks that stay in cache."""
    counts, ranks = np.empty(limits.size), np.arange(_BLOCK)
    starts = [*values.searchsorted(limits[::_BLOCK], "right").tolist(), values.size]
    for block, first in enumerate(range(0, limits.size, _BLOCK)):
        rows, window = slice(first, first + _BLOCK), values[starts[block] : starts[block + 1]]
        if not _BLOCK / 8 < window.size < _BLOCK * 8:
            counts[rows] = window.searchsorted(limits[rows], "right")
        else:  # a stable sort merges two sorted runs in one pass, with a tied limit last
            order = np.concatenate([window, limits[rows]]).argsort(kind="stable")
            places = np.flatnonzero(order >= window.size)
            counts[rows] = places - ranks[: places.size]
        counts[rows] += starts[block]
    return counts


def _average(chances: Any) -> tuple[float, float]:
    """The mean of conditional failure probabilities, and its standard error."""
    chances = np.asarray(chances, dtype=np.float64)
    largest = chances.max()
    if chances.size == 1 or largest == 0:
        return float(largest), 0.0
    spread = largest * (chances / largest).std(ddof=1)  # squares of tiny chances would underflow
    return float(chances.mean()), float(spread / np.sqrt(chances.size))


def _side(given: Any, name: str) -> Tails | FloatArray:
    """A distribution, a sample, or a known value as an array of no dimensions."""
    if hasattr(type(given), "cdf"):
        return Tails.of(given, name)
    if np.isscalar(given) or getattr(given, "ndim", None) == 0:
        return check_sample(np.reshape(given, 1), name).reshape(())
    return check_sample(given, name, minimum=2)


def interference(capacity: Tails, response: Tails) -> tuple[float, float]:
    """∫ F_capacity(response at score z)·φ(z) dz, and an estimate of its error.

    Panels end at quantiles of both sides, so neither can change sharply within one.
    """
    with np.errstate(all="ignore"):
        knots = response.score(np.concatenate([capacity.value(_SCORES), response.value(_SCORES)]))
        edges = np.union1d(_SCORES, knots[np.abs(knots) < _SCORES[-1]])
        half = np.diff(edges)[:, None] / 2
        estimates = []
        for order in (5, 10):
            nodes, weights = special.roots_legendre(order)
            z = edges[:-1, None] + half * (nodes + 1)
            failing = capacity.cdf(response.value(z.ravel())).reshape(z.shape)
            # Where scipy has no quantile so far out, count the whole slice as failing.
            failing = np.nan_to_num(failing, nan=1.0)
            estimates.append(np.sum(half * weights * failing * np.exp(-z * z / 2)))
    coarse, fine = np.array(estimates) / np.sqrt(2 * np.pi)
    return min(float(fine), 1.0), float(abs(fine - coarse))
