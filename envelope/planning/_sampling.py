"""Scrambled Sobol' points in independent batches, and the sampling errors that batches reveal."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from surrogates.base._typing import FloatArray

DEEPEST_SCORE = 6.5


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
