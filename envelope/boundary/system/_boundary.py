"""The boundary of a part that fails when any of its modes does."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import elementwise

from envelope.boundary.core import BEYOND_RUNS, Boundary, Crossing, Level, Source, Tests, lowest
from envelope.boundary.system._modes import joined
from surrogates.base._thresholds import NEVER_FAILS
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._warnings import FAILED, PASSED, Diagnostic

_LEADING_SHARE = 0.8  # of the doubt, 1 − confidence, for a mode that governs alone
_NEGLIGIBLE = 1e-8  # beside the likeliest mode, so that no split would change the sum
_NEAR = 1e-7  # the relative accuracy of a reserve factor, and of Pf there


class SystemBoundary(Boundary):
    """Pf is the sum of the modes', which bounds it for any dependence between them.

    The sum of the modes' bounds holds with a confidence if their doubts add up to 1 − confidence
    (Boole's inequality). Any split of the doubt will do, so each load takes the best of an even
    split and those that give most of it to one mode. Over a whole envelope the split must be the
    same everywhere, so it is even.
    """

    def __init__(
        self,
        modes: Mapping[str, Boundary],
        factors: Mapping[str, float] | None = None,
        tests: Tests | None = None,
    ) -> None:
        self._modes: Mapping[str, Boundary] = joined(modes, factors or {})
        self.space = next(iter(self._modes.values())).space
        if tests is None:  # To pass one mode's test says nothing of another, so outcomes stay out.
            each = [m.tests.points for m in self._modes.values() if m.tests.points is not None]
            tests = Tests(np.vstack(each) if each else None)
        self.tests = tests

    def probability(self, points: FloatArray, level: Level) -> FloatArray:
        (strictest, *others), splits = self._splits(level)
        own = [(mode, points) for mode in self._modes.values()]
        most = np.array([boundary.probability(loads, strictest) for boundary, loads in own])
        chance = np.repeat(most[:, None], 1 + len(others), axis=1)
        for index, (boundary, loads) in enumerate(own):
            if (rows := most[index] > _NEGLIGIBLE * most.max(axis=0)).any():
                for column, each in enumerate(others, start=1):
                    chance[index, column, rows] = boundary.probability(loads[rows], each)
        return np.minimum(chance[np.arange(len(own)), splits].sum(axis=1).min(axis=0), 1.0)

    def crossing(self, points: FloatArray, level: Level) -> Crossing:
        """The sum reaches ``pf`` after one mode reaches an even share of it, and before all."""
        levels = self._splits(level)[0]
        factor, found = self._first_mode(points, levels[-1])

        def excess(multiple: FloatArray, rows: FloatArray) -> FloatArray:
            loads = self.space.along(points[rows.astype(np.intp)], multiple)
            return np.log(np.maximum(self.probability(loads, level) / level.pf, 1e-6))

        rows = np.flatnonzero((factor > 0) & (factor < NEVER_FAILS) & (len(self._modes) > 1))
        if len(rows):  # Just short of that mode's boundary, as its Pf may jump there.
            rows = rows[excess(factor[rows] * (1 - _NEAR), rows.astype(np.float64)) > _NEAR]
        if len(rows):
            even = levels[len(levels) // 2]._replace(pf=level.pf / len(self._modes))
            low = self._first_mode(points[rows], even).factor
            bracket = np.maximum(low * (1 - _NEAR), _NEAR * factor[rows]), factor[rows]
            tolerances = {"xrtol": _NEAR, "fatol": _NEAR}
            root = elementwise.find_root(excess, bracket, args=(rows,), tolerances=tolerances)
            safe_end = np.where(root.f_bracket[0] < 0, root.bracket[0], root.bracket[1])
            settled = np.where(np.abs(root.f_x) <= _NEAR, root.x, safe_end)
            factor[rows] = np.where(root.status == -1, low, settled)
        return Crossing(factor, found)

    def draws(
        self,
        points: FloatArray,
        pf: float | FloatArray,
        count: int,
        rng: np.random.Generator,
        family: str | None = None,
    ) -> FloatArray:
        each = (mode.draws(points, pf, count, rng, family) for mode in self._modes.values())
        return reduce(np.minimum, each)

    def modes(self) -> dict[str, Boundary]:
        found = {}
        for name, mode in self._modes.items():
            inner = mode.modes()
            found |= {name if len(inner) == 1 else f"{name}: {key}": inner[key] for key in inner}
        return found

    def under(self, level: Level, *left_out: Source) -> Boundary:
        reduced = copy(self)
        reduced._modes = {name: mode.under(level, *left_out) for name, mode in self._modes.items()}
        return reduced

    def outside(self, points: FloatArray, crossing: Crossing, level: Level) -> BoolArray:
        outside = super().outside(points, crossing, level)
        for mode in self._modes.values():
            if (unknown := ~outside & (crossing.factor <= 1)).any():
                own = points[unknown]
                alone = mode.crossing(own, level)
                outside[unknown] = mode.outside(own, alone, level)
        return outside

    def families(self, level: Level) -> list[str]:
        each = (mode.families(level) for mode in self._modes.values())
        return list(dict.fromkeys(name for names in each for name in names))

    def diagnose(self, level: Level) -> dict[str, Diagnostic]:
        found = _gathered({name: mode.diagnose(level) for name, mode in self._modes.items()})
        return self._of_shared_runs(found, level)

    def assumptions(self, level: Level, *, of_fit: bool = False) -> dict[str, Diagnostic]:
        found = {name: m.assumptions(level, of_fit=of_fit) for name, m in self._modes.items()}
        return self._of_shared_runs(_gathered(found), level)

    def examine(
        self, points: FloatArray, chance: FloatArray, level: Level
    ) -> dict[str, Diagnostic]:
        found = _gathered({n: m.examine(points, chance, level) for n, m in self._modes.items()})
        return self._of_shared_runs(found, level, points[chance < level.pf])

    def details(
        self, points: FloatArray, factor: FloatArray, level: Level
    ) -> dict[str, NDArray[Any]]:
        each = [mode.crossing(points, level) for mode in self._modes.values()]
        # A mode that puts the load outside governs before one that knows nothing of it.
        rank = [np.where(c.found & (c.factor <= 1), c.factor - 2, c.factor) for c in each]
        governing = np.argmin(rank, axis=0)
        columns = {"mode": np.array(list(self._modes), dtype=object)[governing]}
        for index, (name, mode) in enumerate(self._modes.items()):
            if (rows := governing == index).any():
                own = mode.details(points[rows], each[index].factor[rows], level)
                if "mode" in own:
                    own["mode"] = np.array([f"{name}: {inner}" for inner in own["mode"]], object)
                for key, values in own.items():
                    columns.setdefault(key, np.full(len(points), None))[rows] = values
        return columns

    def _of_shared_runs(
        self, found: dict[str, Diagnostic], level: Level, loads: FloatArray | None = None
    ) -> dict[str, Diagnostic]:
        """Where the modes are columns of the same runs, a mode that never failed is no surprise."""
        if self.tests.failed is None:
            return found
        found.pop(BEYOND_RUNS, None)
        return found | self.beyond_runs(level, loads)

    def _splits(self, level: Level) -> tuple[list[Level], IntArray]:
        """Some levels, strictest first, and for each split of the doubt, the one of each mode."""
        count = len(self._modes)
        # A confidence below a half is the outer edge of a band, and promises nothing.
        if level.confidence is None or level.confidence < 0.5 or count == 1:
            return [level], np.zeros((1, count), dtype=np.intp)
        shares, splits = [1 / count], np.zeros((1, count), dtype=np.intp)
        if level.scope == "direction":
            shares = [(1 - _LEADING_SHARE) / (count - 1), 1 / count, _LEADING_SHARE]
            splits = np.vstack([splits + 1, 2 * np.eye(count, dtype=np.intp)])
        return [level._replace(confidence=1 - (1 - level.confidence) * s) for s in shares], splits

    def _first_mode(self, points: FloatArray, level: Level) -> Crossing:
        """Where the first mode alone reaches a level."""
        each = (mode.crossing(points, level) for mode in self._modes.values())
        return lowest(list(each))


def _gathered(by_mode: Mapping[str, Mapping[str, Diagnostic]]) -> dict[str, Diagnostic]:
    """One diagnostic a name: the worst status among the modes, and what each of those found."""
    gathered = {}
    for name in dict.fromkeys(name for found in by_mode.values() for name in found):
        each = {mode: found[name] for mode, found in by_mode.items() if name in found}
        worst = max(each.values(), key=lambda d: (d.status == FAILED, d.status == PASSED))
        modes_by_detail: dict[str, list[str]] = {}
        for mode, diagnostic in each.items():
            if diagnostic.status == worst.status:
                modes_by_detail.setdefault(diagnostic.detail, []).append(mode)
        detail = " ".join(f"{', '.join(modes)}: {text}" for text, modes in modes_by_detail.items())
        gathered[name] = replace(worst, detail=detail)
    return gathered
