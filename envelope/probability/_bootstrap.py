"""Conservative Pf from the bootstrap (Picheny, Kim and Haftka 2007, section 4)."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from envelope.probability._estimators import CELLS, Model, PfEstimator, Solved
from envelope.probability._fits import standardise
from surrogates.base._links import Probit
from surrogates.base._parallel import seed_sequence
from surrogates.base._typing import FloatArray, IntArray, Seed
from surrogates.base._validation import check_choice, check_count, check_draws, check_fraction
from surrogates.base._warnings import Diagnostic

_DEFAULT_LEVELS = {"percentile": 0.95, "cvar": 0.90}
_ADVISED_SIZE = 100

_MOMENTS_AT_ONCE = 2**20
_TALLIES_KEPT = 5_000_000


class BootstrapPf(PfEstimator):
    """A high statistic of the classical Pf over resamples of the data.

    It is conservative less often than its level suggests, and warns below 100 values.

    Parameters
    ----------
    statistic : {"percentile", "cvar"}, default="percentile"
        The percentile ``level`` of the resamples' Pf, or the mean of those above it.
    level : float, optional
        By default 0.95 for "percentile" (p95) and 0.90 for "cvar" (CVaR90).
    n_resamples : int, default=5000
    random_state : int, Generator or None
    {shared}

    Examples
    --------
    >>> import numpy as np
    >>> margins = np.random.default_rng(0).normal(30, 10, (200, 1))  # Pf is 0.00135
    >>> BootstrapPf(random_state=0).fit(margins).pf_.round(3)
    array([0.002])
    """

    def __init__(
        self,
        statistic: str = "percentile",
        level: float | None = None,
        n_resamples: int = 5000,
        random_state: Seed = None,
        *,
        threshold: ArrayLike = 0.0,
        fails: str = "below",
        distribution: str = "normal",
    ) -> None:
        self.statistic = statistic
        self.level = level
        self.n_resamples = n_resamples
        self.random_state = random_state
        self.threshold = threshold
        self.fails = fails
        self.distribution = distribution

    def _estimate(self, model: Model, samples: FloatArray, limits: FloatArray) -> Solved:
        level = self._level()
        n_resamples = check_count(self.n_resamples, "n_resamples")
        check_draws(samples.shape[1], n_resamples, "The sample's size and n_resamples")
        if (needed := int(np.ceil(1 / (1 - level) - 1e-6))) > n_resamples:
            raise ValueError(
                f"n_resamples={n_resamples} leaves no resample above level={level}. "
                f"It needs at least {needed}, and {100 * needed} or more for a steady result."
            )
        statistic = cvar if self.statistic == "cvar" else percentile
        self._seed = seed_sequence(self.random_state)  # kept so that a plot shows these resamples
        resamples = Resamples(samples.shape[1], n_resamples, self._seed)
        beta = np.array([statistic(row, level) for row in resamples.betas(model, samples, limits)])
        return Solved(*model.fit(samples), beta)

    def _resampled_betas(self, sample: FloatArray, limit: FloatArray) -> FloatArray:
        """The bootstrap distribution that ``fit`` drew for one oriented sample."""
        standard, mean, std = standardise(sample[None])
        limits = ((limit - mean) / std)[:, None]
        resamples = Resamples(len(sample), self.n_resamples, self._seed)
        return next(resamples.betas(self._model(), standard, limits))[0]

    def _level(self) -> float:
        check_choice(self.statistic, "statistic", _DEFAULT_LEVELS)
        if self.level is None:
            return _DEFAULT_LEVELS[self.statistic]
        return check_fraction(self.level, "level")

    def _cautions(self, values: FloatArray) -> dict[str, Diagnostic]:
        if (n := len(values)) >= _ADVISED_SIZE:
            return {}
        finding = Diagnostic.failure(
            f"The bootstrap falls short of its level on a small sample ({n} values): its 95th "
            "percentile is conservative in about 76% of normal samples of 10, and 84% of 20.",
            f"Use the exact method (ExactPf), or at least {_ADVISED_SIZE} values.",
            f"Use --method exact, or at least {_ADVISED_SIZE} values.",
        )
        return {"small_sample": finding}


class Resamples:
    """Resamples of n values, as positions: the same for every sample and on every pass."""

    def __init__(self, n: int, count: int, seed: np.random.SeedSequence) -> None:
        self.n, self.count, self._seed = n, count, seed

    def betas(self, model: Model, samples: FloatArray, limits: FloatArray) -> Iterator[FloatArray]:
        """For each sample in turn, β of the fit to each resample: shape (limits, resamples)."""
        normal = isinstance(model.family.link, Probit)
        fits = self._moments(samples) if normal else self._refits(model, samples)
        for (location, scale), limit in zip(fits, limits, strict=True):
            # A resample of one repeated value has no scatter: it fails always or never.
            yield model.beta((limit[:, None] - location) / np.maximum(scale, 1e-12))

    def _refits(self, model: Model, samples: FloatArray) -> Iterator[tuple[FloatArray, FloatArray]]:
        for sample in samples:
            fits = np.hstack([model.fit(sample[positions]) for _, positions in self._positions()])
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
