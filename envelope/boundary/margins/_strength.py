"""Strength along a ray: the contour of a fitted response, with the part's scatter about it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from envelope.boundary.core import Crossing, Strength
from envelope.boundary.margins._collapses import Collapses
from envelope.boundary.margins._contour import Contour, Located
from envelope.boundary.margins._scatter import Spread, at_kinks, log_evidence
from surrogates.base._families import Family
from surrogates.base._response import Misses
from surrogates.base._typing import FloatArray, IntArray

_SCORES = np.sinh(np.linspace(-np.arcsinh(37), np.arcsinh(8), 1025))  # normal scores of Pf
_HIDDEN_KINKS = 1.15
_MOST_DRAWS = 1500
_Demand = Callable[[IntArray | int], FloatArray]


@dataclass
class MarginStrength(Strength):
    """A load's *demand* at a Pf is the reciprocal of its reserve factor.

    It has two uncertain parts, the contour and the scatter. Their distances from the centre to the
    wanted quantile add in quadrature (the method of variance estimates recovery; Zou and Donner
    2008), which gives every answer in closed form on a table of Pf.
    """

    contour: Contour
    collapses: Collapses
    family: Family
    spread: Spread
    misses: Misses
    seen: bool  # the runs show scatter
    exact: bool  # the part has none, seen or given

    extrapolates = True

    @cached_property
    def log_evidence(self) -> float:
        return log_evidence(self.family, self.misses) if self.seen else 0.0

    def crossing(self, points: FloatArray, pf: float, confidence: float | None) -> Crossing:
        located = self.contour.locate(points)
        demand_at = self._demand(located, confidence)
        place = float(np.interp(special.ndtri(pf), _SCORES, np.arange(len(_SCORES))))
        row = min(int(place), len(_SCORES) - 2)
        demand = demand_at(row) + (place - row) * (demand_at(row + 1) - demand_at(row))
        barred = self.collapses.utilisation(points)
        demand = np.where(np.isinf(located.utilisation), np.inf, np.maximum(demand, barred))
        # Where doubt alone ends a ray, no boundary has been found.
        found = (located.utilisation >= located.doubt) | (barred >= demand)
        with np.errstate(divide="ignore", over="ignore"):
            return Crossing(1 / demand, found)

    def probability(self, points: FloatArray, confidence: float | None) -> FloatArray:
        located = self.contour.locate(points)
        demand_at = self._demand(located, confidence)
        low, step = np.zeros(len(points), dtype=np.intp), len(_SCORES) // 2
        while step:
            low += step * (demand_at(low + step) >= 1)
            step //= 2
        before, after = demand_at(low), demand_at(low + 1)
        fall = np.maximum(before - after, 1e-300)
        part = np.clip(before - 1, 0, fall) / fall
        chance = special.ndtr(_SCORES[low] + part * (_SCORES[low + 1] - _SCORES[low]))
        failed = np.isinf(located.utilisation) | (self.collapses.utilisation(points) >= 1)
        return np.where(failed | (after >= 1), 1.0, np.where(before < 1, 0.0, chance))

    def draws(
        self, points: FloatArray, pf: float, count: int, rng: np.random.Generator
    ) -> FloatArray:
        count = min(count, _MOST_DRAWS)
        df, stds = self.contour.response.df, self.spread.at(rng.standard_normal(count))
        allowed = self.spread.quantiles(self.family, special.ndtri(np.full(count, pf)), stds)
        # A whole boundary takes in every kink, also those that the runs do not single out.
        least = 1.0 if self.seen else _HIDDEN_KINKS
        widening = max(self._kinks, least) * np.sqrt(df / rng.chisquare(df, (count, 1)))
        rows = self.contour.joint_doubt(points)
        errors = widening * (rng.standard_normal((rows.shape[1], count)).T @ rows.T)
        utilisation = self.contour.locate(points).utilisation + errors
        return allowed[:, None] - np.log(utilisation.clip(1e-300))

    def _demand(self, located: Located, confidence: float | None) -> _Demand:
        """The demand of each load at rows of the table; it falls from one row to the next."""
        mean, doubt = np.nan_to_num(located.utilisation, posinf=0.0), located.doubt
        gain, student = self._predictive
        centre = gain[np.searchsorted(_SCORES, 0.0)]

        def predictive(row: IntArray | int) -> FloatArray:
            by_contour = student[row] * doubt * np.sqrt(centre * gain[row])
            reach = np.hypot(by_contour, mean * (gain[row] - centre))
            return mean * centre + np.sign(student[row]) * reach

        if confidence is None:
            return predictive
        score, side = special.ndtri(confidence), np.sign(confidence - 0.5)
        median, *ends = (self._gain(self.spread.at(each)) for each in (0.0, score, -score))
        widening = np.maximum(side * (np.array(ends) - median), 0.0).max(axis=0)
        by_contour = special.stdtrit(self.contour.response.df, confidence) * self._kinks * doubt

        def bound(row: IntArray | int) -> FloatArray:
            reach = np.hypot(by_contour * median[row], mean * widening[row])
            demand = mean * median[row] + side * reach
            # With no scatter Pf is the chance of a negative margin, and no bound may be less.
            return np.maximum(demand, predictive(row)) if self.exact and side > 0 else demand

        return bound

    @cached_property
    def _kinks(self) -> float:
        """A confidence is for every direction, those beside a kink too. Scatter covers them."""
        return 1.0 if self.seen else at_kinks(self.misses)

    def _gain(self, std: FloatArray) -> FloatArray:
        return np.exp(-self.spread.quantiles(self.family, _SCORES, std).clip(-100, 100))

    @cached_property
    def _predictive(self) -> tuple[FloatArray, FloatArray]:
        """For each row, the demand of a unit utilisation, and the contour's score."""
        tail = special.ndtr(-np.abs(_SCORES)).clip(1e-100)
        student = np.sign(_SCORES) * special.stdtrit(self.contour.response.df, tail)
        return np.exp(-self.spread.predictive(self.family, _SCORES).clip(-100, 100)), student
