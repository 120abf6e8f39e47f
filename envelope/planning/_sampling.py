"""The numerical tools of the planning simulations: tables of quantiles, and importance sampling.

A random variable is held as its quantiles at the normal scores `SCORES`, and independent ones are
added by convolution. What cannot be integrated so is sampled by scrambled Sobol' points. Those come
in independent batches, whose scatter gives the sampling error.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from surrogates.base._typing import FloatArray

#: The normal scores at which quantiles are tabulated. They reach probabilities of 1e-16.
SCORES: FloatArray = np.linspace(-8.2, 8.2, 1641)
MEDIAN = len(SCORES) // 2
_FARTHEST = 20.0  # Sums are of logarithms, and no part is e²⁰ times the usual size.
DEEPEST_SCORE = 6.5  # the farthest that a sample goes into a tail


def log_of(values: FloatArray) -> FloatArray:
    """Take logarithms, with a finite value far below any other for zero and negative numbers."""
    return np.log(np.clip(values, 1e-200, 1e200))


def exceedance_score(quantiles: FloatArray, threshold: FloatArray) -> FloatArray:
    """Return β such that the tabulated variable reaches ``threshold`` with probability Φ(−β)."""
    return np.interp(threshold, quantiles, SCORES)


def add_independent(terms: Sequence[FloatArray], cells: int = 128) -> FloatArray:
    """Return the quantiles of a sum of independent variables, each tabulated at ``SCORES``.

    The terms are convolved on a lattice of ``cells`` to a standard deviation. The convolution
    adds positive numbers only, so the tails keep their relative accuracy, as an FFT's would not.
    """
    varying = [term - term[MEDIAN] for term in terms if term[-1] > term[0]]
    centre = sum(term[MEDIAN] for term in terms)
    if len(varying) < 2:
        return centre + sum(varying, np.zeros_like(SCORES))
    spreads = [np.ptp(np.interp([-1, 1], SCORES, term)) / 2 or np.ptp(term) for term in varying]
    step = min(float(np.linalg.norm(spreads)), 2.0) / cells
    reach = 50 * cells
    quantiles = _convolve(varying, step, reach)
    # A rare event, such as an overload or a flaw, can lie beyond that lattice: take coarser ones.
    while step * reach < _FARTHEST and (far := quantiles > 0.8 * step * reach).any():
        step *= 8
        quantiles = np.maximum.accumulate(np.where(far, _convolve(varying, step, reach), quantiles))
    return centre + quantiles


def _convolve(terms: Sequence[FloatArray], step: float, reach: int) -> FloatArray:
    """Add terms whose medians are zero, each on a lattice of up to ``reach`` steps either way."""
    masses, first, beyond = np.ones(1), 0.0, 0.0
    for term in terms:
        # A node lies on the term's highest value, so that rounding never lowers a hard limit.
        shift = term[-1] / step - np.round(term[-1] / step)
        low, high = np.clip(np.round(term[[0, -1]] / step - shift), -reach, reach).astype(int)
        scores = exceedance_score(term, step * (np.arange(low, high + 1) + shift + 0.5))
        masses = np.convolve(masses, _normal_masses(np.r_[-np.inf, scores]))
        # What lies above the lattice exceeds every threshold; what lies below was moved up to it.
        first, beyond = first + low + shift, beyond + ndtr(-scores[-1])
    edges = step * (first + np.arange(len(masses) + 1) - 0.5)
    below, above = np.r_[0, np.cumsum(masses)], np.r_[np.cumsum(masses[::-1])[::-1], 0] + beyond
    scores = np.where(below < above, 1, -1) * ndtri(np.minimum(below, above))
    return np.interp(SCORES, np.maximum(scores, -40), edges, right=edges[-1] + 1000)


def _normal_masses(scores: FloatArray) -> FloatArray:
    return np.where(scores[1:] > 0, -np.diff(ndtr(-scores)), np.diff(ndtr(scores)))


def batch_size(total: int, batches: int = 32) -> int:
    """Return a power of two that splits ``total`` into at least ``batches`` parts."""
    return int(2 ** np.clip(np.floor(np.log2(total / batches)), 0, 15))


def _uniform_points(size: int, dimensions: int, rng: np.random.Generator) -> FloatArray:
    """Return evenly spread random points strictly inside the unit cube, a row a dimension."""
    engine = qmc.Sobol(dimensions, rng=rng)
    return engine.random_base2(int(np.ceil(np.log2(size))))[:size].T + 2.0**-31


def normal_points(size: int, dimensions: int, rng: np.random.Generator) -> FloatArray:
    """Return evenly spread standard normal scores, a row a dimension."""
    return ndtri(_uniform_points(size, dimensions, rng))


def steepest_direction(danger: Callable[[FloatArray], FloatArray], dimensions: int) -> FloatArray:
    """Return the unit vector along which ``danger``, given a column of scores a point, rises."""
    steps = 2 * np.eye(dimensions)
    rise = np.subtract(*danger(np.c_[steps, -steps]).reshape(2, -1))
    return rise / np.linalg.norm(rise) if rise.any() else steps[0] / 2


def tail_points(
    size: int, direction: FloatArray, rng: np.random.Generator, axis_share: float = 0.0
) -> tuple[FloatArray, FloatArray]:
    """Return normal scores, a row a dimension, that crowd toward failure, and their weights.

    Along the unit vector ``direction`` half of the points keep the normal density, on the safe
    side, and half spread evenly out to 6.5 standard deviations. Across it nothing changes.
    ``axis_share`` of the points spread both ways along one axis each instead, to find a second way
    of failing that has no slope at the centre.
    """
    dimensions = len(direction)
    points = _uniform_points(size, dimensions + 1, rng)
    scores, choice = ndtri(points[:-1]), points[-1]
    even = (2 * points[0] - 1) * DEEPEST_SCORE
    on_axis = choice < axis_share
    scores[0] = np.where((even > 0) & ~on_axis, even, scores[0])
    # A Householder reflection takes the first axis to the direction.
    mirror = (np.eye(dimensions)[0] - direction)[:, None]
    if np.sum(mirror**2) > 1e-12:
        scores -= 2 * mirror * np.sum(mirror * scores, axis=0) / np.sum(mirror**2)
    axis, place = np.divmod(choice[on_axis] * dimensions, axis_share)
    scores[axis.astype(int), on_axis] = (2 * place / axis_share - 1) * DEEPEST_SCORE

    along = np.sum(direction[:, None] * scores, axis=0)
    crowding = (1 - axis_share) * np.where(along > 0, _even_over_normal(along), 1.0)
    return scores, 1 / (crowding + axis_share * _even_over_normal(scores).mean(axis=0))


def _even_over_normal(scores: FloatArray) -> FloatArray:
    ratio = np.sqrt(2 * np.pi) * np.exp(scores**2 / 2) / (2 * DEEPEST_SCORE)
    return np.where(np.abs(scores) <= DEEPEST_SCORE, ratio, 0.0)


def moments(values: FloatArray, weights: FloatArray, batch: int) -> dict[str, float]:
    """Return the weighted mean and standard deviation, each with its standard error.

    The errors come from the scatter between runs of ``batch`` rows, by the delta method.
    """
    shares = weights / weights.sum()
    starts = np.arange(0, len(values), batch)

    def error(terms: FloatArray) -> float:
        return float(np.sqrt(len(starts)) * np.add.reduceat(terms, starts).std(ddof=1))

    mean = float(values.min() + np.sum(shares * (values - values.min())))
    squares = (values - mean) ** 2
    variance = float(np.sum(shares * squares))
    std = variance**0.5
    return {
        "mean": mean,
        "mean_error": error(shares * (values - mean)),
        "std": std,
        "std_error": error(shares * (squares - variance)) / (2 * std) if std else 0.0,
    }
