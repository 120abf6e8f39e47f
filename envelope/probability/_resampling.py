"""The bootstrap distribution of the reliability index, and its cautious statistics."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from envelope.probability._families import CELLS, Normal, Shape
from surrogates.base._typing import FloatArray, IntArray

_MOMENTS_AT_ONCE = 2**20
_TALLIES_KEPT = 5_000_000


class Resamples:
    """Resamples of n values, as positions: the same for every sample and on every pass."""

    def __init__(self, n: int, count: int, seed: np.random.SeedSequence) -> None:
        self.n, self.count, self._seed = n, count, seed

    def betas(self, shape: Shape, samples: FloatArray, limits: FloatArray) -> Iterator[FloatArray]:
        """For each sample in turn, β of the fit to each resample: shape (limits, resamples)."""
        fits = self._moments(samples) if isinstance(shape, Normal) else self._refits(shape, samples)
        for (location, scale), limit in zip(fits, limits, strict=True):
            # A resample of one repeated value has no scatter: it fails always or never.
            yield shape.beta((limit[:, None] - location) / np.maximum(scale, 1e-12))

    def _refits(self, shape: Shape, samples: FloatArray) -> Iterator[tuple[FloatArray, FloatArray]]:
        for sample in samples:
            fits = np.hstack([shape.fit(sample[positions]) for _, positions in self._positions()])
            yield fits[0], fits[1]

    def _moments(self, samples: FloatArray) -> Iterator[tuple[FloatArray, FloatArray]]:
        """Means and standard deviations, as products with how often each value was drawn."""
        step = min(len(samples), max(1, _MOMENTS_AT_ONCE // (2 * self.count)))
        reused = len(samples) > step and self.n * self.count <= _TALLIES_KEPT
        tallies = list(self._tally()) if reused else None
        moments = np.empty((2 * step, self.count))
        for start in range(0, len(samples), step):
            rows = samples[start : start + step]
            powers = np.vstack([rows, rows**2]) / self.n
            for block, tally in tallies or self._tally():
                np.matmul(powers, tally, out=moments[: len(powers), block])
            for mean, square in zip(*np.split(moments[: len(powers)], 2), strict=True):
                yield mean, np.sqrt(np.abs(square - mean * mean) * (self.n / (self.n - 1)))

    def _tally(self) -> Iterator[tuple[slice, FloatArray]]:
        for block, positions in self._positions():
            positions += self.n * np.arange(len(positions))[:, None]
            counts = np.bincount(positions.ravel(), minlength=positions.size)
            yield block, counts.reshape(-1, self.n).T.astype(np.float64)

    def _positions(self) -> Iterator[tuple[slice, IntArray]]:
        rng, step = np.random.default_rng(self._seed), max(1, CELLS // self.n)
        for start in range(0, self.count, step):
            size = min(step, self.count - start)
            yield slice(start, start + size), rng.integers(self.n, size=(size, self.n))


def percentile(betas: FloatArray, level: float) -> FloatArray:
    """β of the least Pf that ``level`` of the resamples do not exceed."""
    worse = int(_tail_count(betas.shape[-1], level))
    return np.partition(betas, worse, axis=-1)[..., worse].copy()  # a view would keep them all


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
    logs = special.log_ndtr(-side[..., None] * worst)
    top = logs[..., weights > 0].max(axis=-1)
    log_mean = top + np.log(np.exp(np.minimum(logs - top[..., None], 0.0)) @ weights)
    return -side * special.ndtri_exp(np.minimum(log_mean, 0.0))


def _tail_count(n_resamples: int, level: float) -> float:
    return min(round((1 - level) * n_resamples, 9), n_resamples - 1e-9)
