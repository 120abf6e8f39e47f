"""Conservative Pf from the bootstrap (Picheny, Kim and Haftka 2007, section 4)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from envelope.probability._base import PfEstimator, Solved
from envelope.probability._families import Shape, standardise
from envelope.probability._resampling import Resamples, cvar, percentile
from surrogates.base._parallel import seed_sequence
from surrogates.base._typing import FloatArray, Seed
from surrogates.base._validation import check_choice, check_count, check_draws, check_fraction
from surrogates.base._warnings import Diagnostic

_STATISTICS = {"percentile": (percentile, 0.95), "cvar": (cvar, 0.90)}
_ADVISED_SIZE = 100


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

    def _estimate(self, shape: Shape, samples: FloatArray, limits: FloatArray) -> Solved:
        level = self._level()
        n_resamples = check_count(self.n_resamples, "n_resamples")
        check_draws(samples.shape[1], n_resamples, "The sample's size and n_resamples")
        if (needed := int(np.ceil(1 / (1 - level) - 1e-6))) > n_resamples:
            raise ValueError(
                f"n_resamples={n_resamples} leaves no resample above level={level}. "
                f"It needs at least {needed}, and {100 * needed} or more for a steady result."
            )
        statistic = _STATISTICS[self.statistic][0]
        self._seed = seed_sequence(self.random_state)  # kept so that a plot shows these resamples
        resamples = Resamples(samples.shape[1], n_resamples, self._seed)
        beta = np.array([statistic(row, level) for row in resamples.betas(shape, samples, limits)])
        return Solved(*shape.fit(samples), beta)

    def _resampled_betas(self, sample: FloatArray, limit: FloatArray) -> FloatArray:
        """The bootstrap distribution that ``fit`` drew for one oriented sample."""
        standard, mean, std = standardise(sample[None])
        limits = ((limit - mean) / std)[:, None]
        resamples = Resamples(len(sample), self.n_resamples, self._seed)
        return next(resamples.betas(self._model().shape, standard, limits))[0]

    def _level(self) -> float:
        check_choice(self.statistic, "statistic", _STATISTICS)
        if self.level is None:
            return _STATISTICS[self.statistic][1]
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
