"""The sum of several modes' Pf along rays, and the multiple at which it reaches a level.

The sum bounds the system's Pf for any dependence between the modes. The sum of the modes' bounds
holds with a confidence C if their risks 1 − Cᵢ add up to 1 − C (Boole's inequality). Any split of
the risk will do, so each load takes the best of an even split and those that give most of it to
one mode. Over a whole envelope the split must be the same everywhere, so it is even.

With m modes, the sum reaches pf after the first mode reaches pf/m, and before any reaches pf. Those
two reserve factors of each mode bracket the root. For many rays they also stand in for the mode
itself (`_Curves`), since a search would otherwise ask each mode for its Pf about twenty times.
"""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import maximum_filter1d
from scipy.optimize import elementwise

from envelope.boundary.core import Boundary, Crossing, Level, RayProbability, lowest
from surrogates.base._thresholds import NEVER_FAILS
from surrogates.base._typing import BoolArray, FloatArray, IntArray

_LEADING_SHARE = 0.8  # of the risk, 1 − confidence, for a mode that governs alone
_NEGLIGIBLE = 1e-8  # beside the likeliest mode, so that no split would change the sum
_NEAR = 1e-7  # the relative accuracy of a reserve factor, and of Pf there

_MANY_RAYS = 500  # from which on curves are quicker than the modes themselves
# The error that curves may have, as a share of the load, for a mode that is calculated and for one
# that is fitted to rows. Where they would have more, the mode itself corrects them.
_CALCULATED_ERROR, _FITTED_ERROR = 1e-6, 5e-4
_CORRECTIONS, _SETTLED = 3, 10  # how often, and the last step as a multiple of that error
_KNOTS, _REFERENCE_RAYS, _CELLS_A_KNOT = 768, 12, 8
_SPAN = 5.0  # of asinh(x), on each side
_LEAST_PF = 1e-100
_SURELY_ONE = 1.05  # a sum above this is reported as 1, whatever its error


class ModeSum:
    """The sum at one level, on the rays of some points."""

    def __init__(self, modes: Sequence[Boundary], points: FloatArray, level: Level) -> None:
        self._modes, self._points, self._level = modes, points, level
        self._levels = _levels(level, len(modes))
        self._curves: list[_Curves] = []
        self._prepared: dict[int, tuple[IntArray, RayProbability]] = {}

    def probability(self) -> FloatArray:
        """The sum at the points themselves. After `crossing`, it too uses the curves."""
        rows, ones = np.arange(len(self._points)), np.ones(len(self._points))
        chance = self._chances(rows, ones)
        if self._curves:
            chance *= self._corrections(rows, ones, chance)
        return np.minimum(_best_split(chance), 1.0)

    def crossing(self) -> Crossing:
        """The multiples at which the sum reaches the level."""
        upper = [mode.crossing(self._points, self._levels[-1]) for mode in self._modes]
        high, found = lowest(upper)
        rows, factor = np.flatnonzero((high > 0) & (high < NEVER_FAILS)), high.copy()
        if len(self._modes) == 1 or not len(rows):
            return Crossing(factor, found)
        share = self._levels[0]._replace(pf=self._level.pf / len(self._modes))
        lower = [mode.crossing(self._points, share) for mode in self._modes]
        low = lowest(lower).factor
        if len(rows) >= _MANY_RAYS:
            each = zip(self._modes, upper, lower, strict=True)
            self._curves = [_Curves(*own, self._points, self._levels) for own in each]
        factor[rows] = self._roots(rows, low[rows], high[rows])
        if not self._curves:
            return Crossing(factor, found)

        # Correct the curves at each root, and solve again. A small step leaves a far smaller error.
        settled = _SETTLED * min(curve.allowed for curve in self._curves)
        for _ in range(_CORRECTIONS):
            corrections = self._corrections(rows, factor[rows], self._chances(rows, factor[rows]))
            changed = (corrections != 1).any(axis=(0, 1))
            rows, before = rows[changed], factor[rows[changed]]
            if len(rows):
                factor[rows] = self._roots(rows, low[rows], high[rows], corrections[..., changed])
            if not len(rows := rows[np.abs(factor[rows] - before) > settled * before]):
                return Crossing(factor, found)
        direct = ModeSum(self._modes, self._points[rows], self._level)
        factor[rows] = direct._roots(np.arange(len(rows)), low[rows], high[rows])
        return Crossing(factor, found)

    def _roots(
        self,
        rows: IntArray,
        low: FloatArray,
        high: FloatArray,
        corrections: FloatArray | None = None,
    ) -> FloatArray:
        def excess(logs: FloatArray, places: FloatArray) -> FloatArray:
            own = places.astype(np.intp)
            chance = self._chances(rows[own], np.exp(logs))
            if corrections is not None:
                chance *= corrections[..., own]
            return np.log(np.maximum(_best_split(chance) / self._level.pf, 1e-6))

        # The bracket ends just short of the first mode's own boundary, as its Pf may jump there.
        bracket = np.log(np.maximum(low, _NEAR * high)) - 2 * _NEAR, np.log(high) - _NEAR
        root = elementwise.find_root(
            excess,
            bracket,
            args=(np.arange(len(rows)),),
            tolerances={"xatol": _NEAR, "fatol": _NEAR},
        )
        safe_end = np.where(root.f_bracket[0] < 0, root.bracket[0], root.bracket[1])
        solved = np.exp(np.where(np.abs(root.f_x) <= _NEAR, root.x, safe_end))
        return np.where(root.status == -1, np.where(root.f_bracket[1] < 0, high, low), solved)

    def _chances(self, rows: IntArray, multiples: FloatArray) -> FloatArray:
        """(modes, levels, n) Pf at multiples of some rows, from the curves that cover them."""
        chance = np.empty((len(self._modes), len(self._levels), len(rows)))
        asked = np.ones((len(self._modes), len(rows)), dtype=bool)
        for index, curve in enumerate(self._curves):
            chance[index], asked[index] = curve.probability(rows, multiples), ~curve.covered[rows]
        for column, level in enumerate(self._levels):
            for index, own in enumerate(asked):
                if own.any():
                    chance[index, column, own] = self._ask(index, rows[own], multiples[own], level)
            if column == 0 and asked.any():  # The strictest Pf is the greatest.
                negligible = asked & (chance[:, 0] <= _NEGLIGIBLE * chance[:, 0].max(axis=0))
                chance = np.where(negligible[:, None], chance[:, :1], chance)
                asked &= ~negligible
        return chance

    def _ask(self, index: int, rows: IntArray, multiples: FloatArray, level: Level) -> FloatArray:
        """One mode's own Pf. It is prepared once, on the rays that its curves do not cover."""
        if index not in self._prepared:
            own = np.arange(len(self._points))
            if self._curves:
                own = own[~self._curves[index].covered]
            self._prepared[index] = own, self._modes[index].on_rays(self._points[own])
        own, on_rays = self._prepared[index]
        return on_rays(np.searchsorted(own, rows), multiples, level)

    def _corrections(self, rows: IntArray, multiples: FloatArray, chance: FloatArray) -> FloatArray:
        """Each mode's own Pf over that of its curves, where their error would show in the sum."""
        errors = chance * np.array([curve.error(rows, multiples) for curve in self._curves])
        corrections = np.ones(chance.shape)
        for _ in range(2):  # as a correction can change which split is best
            corrected = chance * corrections
            used = _in_best_split(corrected)
            total = corrected.sum(axis=(0, 1), where=used)
            rough = used & (errors > total / np.sqrt(len(chance))) & (total < _SURELY_ONE)
            if not rough.any():
                break
            for index, column in np.argwhere(rough.any(axis=2)):
                mode, own = self._modes[index], rough[index, column]
                loads = mode.space.along(self._points[rows[own]], multiples[own])
                exact = mode.probability(loads, self._levels[column])
                corrections[index, column, own] = exact / chance[index, column, own]
            errors[rough] = 0.0
        return corrections


def _levels(level: Level, count: int) -> list[Level]:
    """A mode's levels, strictest first: where another leads, all are even, or it leads."""
    # A confidence below a half is the outer edge of a band, and promises nothing.
    if level.confidence is None or level.confidence < 0.5 or count == 1:
        return [level]
    shares = [1 / count]
    if level.scope == "direction":
        shares = [(1 - _LEADING_SHARE) / (count - 1), 1 / count, _LEADING_SHARE]
    return [level._replace(confidence=1 - (1 - level.confidence) * share) for share in shares]


def _in_best_split(chance: FloatArray) -> BoolArray:
    """Which of (modes, levels, n) probabilities are in the split of the risk with the least sum."""
    if chance.shape[1] == 1:
        return np.ones(chance.shape, dtype=bool)
    strict, even, leading = chance.transpose(1, 0, 2)
    leads = np.arange(len(chance))[:, None] == (strict - leading).argmax(axis=0)
    uneven = np.where(leads, leading, strict).sum(axis=0) < even.sum(axis=0)
    return np.stack([uneven & ~leads, np.broadcast_to(~uneven, leads.shape), uneven & leads], 1)


def _best_split(chance: FloatArray) -> FloatArray:
    return np.einsum("ijk,ijk->k", chance, _in_best_split(chance))


class _Curves:
    """One mode's Pf along many rays, read from its curves on a few of them.

    Rays differ mostly in the location and the width of their strength, so log Pf is tabulated in

        x = (log multiple − log upper) / width,    width = log(upper / lower)

    where ``upper`` and ``lower`` are the mode's two reserve factors. The table has a row for each
    of some reference rays, and is interpolated by width. Its error is estimated by predicting each
    row from its neighbours. Their knots are staggered, so that this shows the splines' error too.
    """

    def __init__(
        self,
        mode: Boundary,
        upper: Crossing,
        lower: Crossing,
        points: FloatArray,
        levels: list[Level],
    ) -> None:
        self.allowed = _CALCULATED_ERROR if mode.tests.points is None else _FITTED_ERROR
        self.covered = upper.found & lower.found & (lower.factor > 0)
        self.covered &= (upper.factor > lower.factor) & (upper.factor < NEVER_FAILS)
        self._location = np.log(np.where(self.covered, upper.factor, 2.0))
        self._width = self._location - np.log(np.where(self.covered, lower.factor, 1.0))
        order = np.flatnonzero(self.covered)[np.argsort(self._width[self.covered])]
        self._cells, self._row = 1, np.zeros(len(points))
        self._logs = self._errors = np.zeros((len(levels), 2))
        if not len(order):
            return
        widths = self._width[order]
        wanted = np.geomspace(widths[0], widths[-1], _REFERENCE_RAYS)
        references = order[np.unique(np.searchsorted(widths, wanted).clip(max=len(order) - 1))]
        if widths[-1] < widths[0] * (1 + _CALCULATED_ERROR) or len(references) < 3:
            references, before = order[[0, -1, 0]], np.zeros(1)  # the first row serves every ray
        else:
            widths = self._width[references]
            self._row = np.interp(self._width, widths, np.arange(len(widths)) * (1 - 1e-12))
            before = (widths[1:-1] - widths[:-2]) / (widths[2:] - widths[:-2]).clip(1e-300)
        self._cells = _CELLS_A_KNOT * _KNOTS // len(references)
        grid = np.linspace(-_SPAN, _SPAN, self._cells + 1)
        logs = self._log_pf(mode, points, references, levels, grid)

        predicted = logs[:, :-2] + before[:, None] * (logs[:, 2:] - logs[:, :-2])
        errors = np.pad(np.abs(predicted - logs[:, 1:-1]), [(0, 0), (1, 1), (0, 0)], mode="edge")
        # A difference in log Pf, over its slope, is an error in the log of the load.
        log_loads = self._width[references, None] * np.sinh(grid)
        errors /= 1 + np.abs(np.gradient(logs, axis=2)) / np.gradient(log_loads, axis=1)
        errors = maximum_filter1d(errors, _CELLS_A_KNOT + 1, axis=2)
        errors[..., 0], errors[..., -1] = 1.0, -logs[..., -1]  # beyond the grid, unless Pf is 1
        errors[logs < np.log(_LEAST_PF) / 2] = 0.0
        errors /= self.allowed
        self._logs, self._errors = logs.reshape(len(levels), -1), errors.reshape(len(levels), -1)

    def probability(self, rows: IntArray, multiples: FloatArray) -> FloatArray:
        """(levels, n) Pf. It means nothing on rays that are not ``covered``."""
        return np.exp(self._read(self._logs, rows, multiples))

    def error(self, rows: IntArray, multiples: FloatArray) -> FloatArray:
        """(levels, n) the error of that Pf, as a multiple of the error that is allowed."""
        return self._read(self._errors, rows, multiples) * self.covered[rows]

    def _read(self, table: FloatArray, rows: IntArray, multiples: FloatArray) -> FloatArray:
        x = (np.log(multiples) - self._location[rows]) / self._width[rows]
        place = np.clip((np.arcsinh(x) / _SPAN + 1) * (self._cells / 2), 0, self._cells - 1e-9)
        cell, row = place.astype(np.intp), self._row[rows].astype(np.intp)

        def along(row: IntArray) -> FloatArray:
            left = table.take(columns := row * (self._cells + 1) + cell, axis=1)
            return left + (place - cell) * (table.take(columns + 1, axis=1) - left)

        values, share = along(row), self._row[rows] - row
        return values + share * (along(row + 1) - values) if share.any() else values

    def _log_pf(
        self,
        mode: Boundary,
        points: FloatArray,
        references: IntArray,
        levels: list[Level],
        grid: FloatArray,
    ) -> FloatArray:
        """(levels, references, grid) values of log Pf, from cubic splines in asinh(x)."""
        knots, step = np.linspace(-_SPAN, _SPAN, _KNOTS // len(references), retstep=True)
        knots = knots + step / 2 * (np.arange(len(references))[:, None] % 2)
        logs = self._location[references, None] + self._width[references, None] * np.sinh(knots)
        through = points[references].repeat(knots.shape[1], axis=0)
        loads = mode.space.along(through, np.exp(logs.clip(-50, 50)).ravel())
        chance = np.array([mode.probability(loads, level) for level in levels])
        values = np.log(chance.clip(_LEAST_PF)).reshape(len(levels), *knots.shape)
        curves = np.empty((len(levels), len(references), len(grid)))
        for side in (0, 1):
            curves[:, side::2] = CubicSpline(knots[side], values[:, side::2], axis=2)(grid)
        return curves.clip(max=0.0)
