"""Probabilities and bounds of a log strength whose median and scatter are both uncertain."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from surrogates.base._families import LOGNORMAL, Family
from surrogates.base._typing import FloatArray, IntArray

_SCORES = (-37.0, 8.0)  # the normal scores of the least and greatest Pf that a float can tell


class LogStrength(NamedTuple):
    """In each of n directions, log strength follows a family with the median μ and the scatter σ.

    σ is ``scatter[k]`` with probability ``weights[k]``, and then μ ~ N(mean, variance)[:, k].
    """

    family: Family
    weights: FloatArray  # (k,)
    scatter: FloatArray  # (k,)
    mean: FloatArray  # (n, k)
    variance: FloatArray  # (n, k)

    def quantile(self, pf: float, confidence: float | None) -> FloatArray:
        """The log load at which ``probability`` is ``pf``."""
        if confidence is not None:
            percentile = self.mean + self.below_median(pf)
            return -mixture_quantile(self.weights, -percentile, np.sqrt(self.variance), confidence)
        if self.family == LOGNORMAL:
            return mixture_quantile(self.weights, self.mean, self._predictive_std(), pf)
        # A sum is below a + b with at most the chance that either term is below its own part.
        low, high = (
            self.mean + self.below_median(p) + special.ndtri(p) * np.sqrt(self.variance)
            for p in (pf / 2, (1 + pf) / 2)
        )
        return _solve(self._predictive, pf, low.min(axis=1), high.max(axis=1))

    def probability(self, log_load: FloatArray, confidence: float | None) -> FloatArray:
        """Pf at a log load: its posterior mean, or its ``confidence`` quantile."""
        if confidence is None:
            return np.minimum(self._predictive(log_load, np.arange(len(log_load))), 1.0)
        excess, std = log_load[:, None] - self.mean, np.sqrt(self.variance)
        if self.family.logarithmic:
            centre, width = (excess + self._median) / self._own, std / self._own
            return self.family.link.cdf(mixture_quantile(self.weights, centre, width, confidence))

        def sure(score: FloatArray, rows: IntArray) -> FloatArray:
            bound = self.family.unwarp(score[:, None] * self._own)
            return special.ndtr((bound - excess[rows]) / std[rows]) @ self.weights

        low, high = np.outer(_SCORES, np.ones(len(excess)))
        return special.ndtr(_solve(sure, confidence, low, high))

    def log_likelihood(self, log_load: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The log predictive density of breaking at each log load, and log chance to survive it."""
        family, f = self.family, log_load[:, None] - self.mean + self._median
        density = family.averaged(Family.failure_terms, f, self.variance, self._own)[0]
        lasts = family.averaged(Family.outcome_terms, f, self.variance, self._own, np.array(False))
        return (
            special.logsumexp(density, b=self.weights, axis=1),
            special.logsumexp(lasts[0], b=self.weights, axis=1),
        )

    def below_median(self, pf: float) -> FloatArray:
        """The (k,) log of the ``pf`` quantile of strength over its median."""
        return self.family.quantile(pf, self._own) - self._median

    @property
    def _own(self) -> FloatArray:
        """The scatter in the family's own scale."""
        return self.scatter / self.family.std

    @property
    def _median(self) -> FloatArray:
        return self.family.quantile(0.5, self._own)

    def _predictive(self, log_load: FloatArray, rows: IntArray) -> FloatArray:
        f = log_load[:, None] - self.mean[rows] + self._median
        return self.family.average(f, self.variance[rows], self._own) @ self.weights

    def _predictive_std(self) -> FloatArray:
        return np.sqrt(self.variance + self.scatter**2)


def mixture_quantile(
    weights: FloatArray, centre: FloatArray, width: FloatArray, level: float
) -> FloatArray:
    """Solve Σₖ weightsₖ Φ((x − centreₖ) / widthₖ) = level for x, row by row."""
    if level > 0.5:
        return -mixture_quantile(weights, -centre, width, 1 - level)
    # The lightest components, together below half the level, cannot move the root out of this
    # bracket, and leaving them out keeps it narrow.
    heavy = weights > level / (2 * len(weights))
    low = (centre[:, heavy] + special.ndtri(level / 2) * width[:, heavy]).min(axis=1)
    high = (centre[:, heavy] + special.ndtri(1.5 * level) * width[:, heavy]).max(axis=1)

    def share(x: FloatArray, rows: IntArray) -> FloatArray:
        return special.ndtr((x[:, None] - centre[rows]) / width[rows]) @ weights

    return _solve(share, level, low, high)


def _solve(
    chance: Callable[[FloatArray, IntArray], FloatArray],
    level: float,
    low: FloatArray,
    high: FloatArray,
) -> FloatArray:
    """Where each row's rising chance reaches ``level``, or the nearer end if it never does."""

    def excess(x: FloatArray, row: FloatArray) -> FloatArray:
        share = np.clip(chance(x, row.astype(np.intp)), 1e-320, 1 - 1e-16)
        return special.ndtri(share) - special.ndtri(level)

    root = elementwise.find_root(
        excess,
        (low, high),
        args=(np.arange(len(low)),),
        tolerances={"xatol": 1e-12, "fatol": 1e-11},
    )
    return np.where(root.status == -1, np.where(root.f_bracket[1] < 0, high, low), root.x)
