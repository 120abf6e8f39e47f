"""The bootstrap distribution of the reliability index, and its cautious statistics."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from envelope.probability._families import CELLS, Normal, Shape
from surrogates._typing import FloatArray, IntArray


def resampled_betas(
    shape: Shape,
    samples: FloatArray,
    limits: FloatArray,
    n_resamples: int,
    seed: np.random.SeedSequence,
) -> FloatArray:
    """β of the fit to each resample, shape (samples, limits, resamples).

    Every sample is resampled by the same positions, so its result does not depend on the others.
    """
    if isinstance(shape, Normal):
        location, scale = _moments(samples, n_resamples, seed)
    else:
        location, scale = _refits(shape, samples, n_resamples, seed)
    # A resample of one repeated value has no scatter: it fails always or never.
    np.maximum(scale, 1e-12, out=scale)
    z = limits[:, :, None] - location[:, None]
    z /= scale[:, None]
    return shape.beta(z)


def percentile(betas: FloatArray, level: float) -> FloatArray:
    """β of the least Pf that ``level`` of the resamples do not exceed."""
    worse = int(_tail_count(betas.shape[-1], level))
    return np.partition(betas, worse, axis=-1)[..., worse]


def cvar(betas: FloatArray, level: float) -> FloatArray:
    """β of the mean of the highest 1 − ``level`` of the resamples' Pf, in log form.

    The resample that straddles the cut counts by the part of it that lies within.
    """
    count = _tail_count(betas.shape[-1], level)
    whole = int(count)
    worst = np.partition(betas, whole, axis=-1)[..., : whole + 1]
    weights = np.append(np.ones(whole), count - whole) / count
    # Average whichever of Pf and 1 − Pf is the smaller, and so has all its digits.
    side = np.where(worst[..., -1] < 0, -1.0, 1.0)
    log_mean = special.logsumexp(special.log_ndtr(-side[..., None] * worst), axis=-1, b=weights)
    return -side * special.ndtri_exp(np.minimum(log_mean, 0.0))


def _tail_count(n_resamples: int, level: float) -> float:
    return min(round((1 - level) * n_resamples, 9), n_resamples - 1e-9)


def _positions(
    n: int, n_resamples: int, seed: np.random.SeedSequence
) -> Iterator[tuple[slice, IntArray]]:
    """Blocks of resamples, as positions in the sample."""
    rng, step = np.random.default_rng(seed), max(1, CELLS // n)
    for start in range(0, n_resamples, step):
        size = min(step, n_resamples - start)
        yield slice(start, start + size), rng.integers(n, size=(size, n))


def _moments(
    samples: FloatArray, n_resamples: int, seed: np.random.SeedSequence
) -> tuple[FloatArray, FloatArray]:
    """Means and standard deviations, as products with how often each value was drawn."""
    k, n = samples.shape
    powers = np.vstack([samples, samples**2]) / n
    moments = np.empty((2 * k, n_resamples))
    for block, positions in _positions(n, n_resamples, seed):
        positions += n * np.arange(len(positions))[:, None]
        counts = np.bincount(positions.ravel(), minlength=positions.size).reshape(-1, n)
        np.matmul(powers, counts.astype(np.float64).T, out=moments[:, block])
    mean, variance = moments[:k], moments[k:]
    variance -= mean**2
    variance *= n / (n - 1)
    return mean, np.sqrt(np.maximum(variance, 0, out=variance), out=variance)


def _refits(
    shape: Shape, samples: FloatArray, n_resamples: int, seed: np.random.SeedSequence
) -> tuple[FloatArray, FloatArray]:
    location, scale = np.empty((2, len(samples), n_resamples))
    for block, positions in _positions(samples.shape[1], n_resamples, seed):
        for row, sample in enumerate(samples):
            location[row, block], scale[row, block] = shape.fit(sample[positions])
    return location, scale
