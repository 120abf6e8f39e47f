"""The probability of failure of any design, for any value of the model error.

The margin separates: a part fails when log(response / capacity) ≥ −log(true / calculated). So one
table of quantiles of the left side, at a few designs, serves every outcome of a test.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from envelope.planning._distributions import SCORES, exceedance_score
from envelope.planning._sampling import DEEPEST_SCORE
from surrogates.base._typing import FloatArray

_FEWEST_IN_TAIL = 10


def weighted_quantiles(values: FloatArray, weights: FloatArray) -> tuple[FloatArray, float]:
    """Tabulate a weighted sample at ``SCORES``; return the highest score that it resolves too.

    Past that score the table goes on along a straight line: a lognormal tail for the response.
    """
    order = np.argsort(values)[::-1]
    values, shares = values[order], weights[order] / weights.sum()
    above = np.cumsum(shares)
    scores = -ndtri(np.minimum(above - shares / 2 + ndtr(-DEEPEST_SCORE), 1 - 1e-12))
    sparse = np.flatnonzero(above**2 < _FEWEST_IN_TAIL * np.cumsum(shares**2))[-1]
    deepest = min(scores[min(sparse + 1, 3 * len(scores) // 4)], DEEPEST_SCORE - 0.5)
    inner, outer = np.interp([deepest - 1, deepest], scores[::-1], values[::-1])
    sampled = np.interp(SCORES, scores[::-1], values[::-1])
    line = outer + (outer - inner) * (SCORES - deepest)
    return np.where(deepest >= SCORES, sampled, line), float(deepest)


@dataclass(frozen=True)
class FailureCurves:
    """Quantiles of log(response / capacity) at a few designs, and its trend between them."""

    designs: FloatArray
    #: The log of the nominal response at each of ``designs``.
    trend: FloatArray
    #: Every ``stride``-th design has a row of ``quantiles``, from which the trend is taken out.
    stride: int
    quantiles: FloatArray

    def pf(self, designs: FloatArray, factors: FloatArray) -> FloatArray:
        """Return the Pf of each design when its true response is ``factors`` × the calculated."""
        position = np.interp(designs, self.designs, np.arange(len(self.designs))) / self.stride
        row = np.minimum(position.astype(int), len(self.quantiles) - 2)
        thresholds = -np.log(factors) - np.interp(designs, self.designs, self.trend)
        beta = np.empty(len(designs))
        for index in np.unique(row):
            here = row == index
            beta[here] = self._beta(index, position[here] - index, thresholds[here])
        return ndtr(-beta)

    def blurred_pf(self, index: int, factors: FloatArray, drift: float) -> FloatArray:
        """Return the Pf of ``designs[index]``, averaged over a further error within ±``drift``."""
        row = min(index // self.stride, len(self.quantiles) - 2)
        share = index / self.stride - row
        if drift < 1e-9:
            return ndtr(-self._beta(row, share, -np.log(factors) - self.trend[index]))
        # The running integral of Pf over the factor gives every average by one subtraction.
        thresholds = np.unique(self.quantiles[row : row + 2, ::2])[::-1]
        thresholds = np.r_[thresholds[0] + 1e-9, thresholds, thresholds[-1] - 1e-9]
        low, high = factors.min() * max(1 - drift, 1e-6), factors.max() * (1 + drift)
        nodes = np.exp(np.clip(-thresholds - self.trend[index], np.log(low), np.log(high)))
        nodes = np.r_[low, nodes, high]
        pf = ndtr(-self._beta(row, share, -np.log(nodes) - self.trend[index]))
        integral = np.r_[0, np.cumsum(np.diff(nodes) * (pf[1:] + pf[:-1]) / 2)]
        upper, lower = (np.interp(factors * (1 + s * drift), nodes, integral) for s in (1, -1))
        return np.clip((upper - lower) / (2 * drift * factors), ndtr(-SCORES[-1]), 1)

    def _beta(self, row: int, share: float | FloatArray, thresholds: FloatArray) -> FloatArray:
        near, far = (exceedance_score(q, thresholds) for q in self.quantiles[row : row + 2])
        return near + share * (far - near)
