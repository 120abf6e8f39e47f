"""Scrambled Sobol' points in independent batches, and the sampling errors that batches reveal."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from surrogates._typing import FloatArray


def batch_size(total: int, batches: int = 32) -> int:
    """Return a power of two that splits ``total`` into at least ``batches`` parts."""
    return int(2 ** np.clip(np.floor(np.log2(total / batches)), 0, 15))


def uniform_points(size: int, dimensions: int, rng: np.random.Generator) -> FloatArray:
    """Return evenly spread random points strictly inside the unit cube, a row a dimension."""
    engine = qmc.Sobol(dimensions, rng=rng)
    return engine.random_base2(int(np.ceil(np.log2(size))))[:size].T + 2.0**-31


def normal_points(size: int, dimensions: int, rng: np.random.Generator) -> FloatArray:
    """Return evenly spread standard normal scores, a row a dimension."""
    return ndtri(uniform_points(size, dimensions, rng))


def moments(values: FloatArray, weights: FloatArray, batch: int) -> dict[str, float]:
    """Return the weighted mean and standard deviation, each with its standard error.

    The errors come from the scatter between runs of ``batch`` rows, by the delta method.
    """
    shares = weights / weights.sum()
    starts = np.arange(0, len(values), batch)

    def error(terms: FloatArray) -> float:
        return float(np.sqrt(len(starts)) * np.add.reduceat(terms, starts).std(ddof=1))

    mean = float(values[0] + np.sum(shares * (values - values[0])))
    squares = (values - mean) ** 2
    variance = float(np.sum(shares * squares))
    std = variance**0.5
    return {
        "mean": mean,
        "mean_error": error(shares * (values - mean)),
        "std": std,
        "std_error": error(shares * (squares - variance)) / (2 * std) if std else 0.0,
    }
