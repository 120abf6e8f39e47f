"""The boundary of a part that fails when any of its modes does."""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from envelope.boundary.core import (
    BEYOND_RUNS,
    Boundary,
    BoundaryView,
    Crossing,
    Level,
    RayProbability,
    Source,
    Tests,
)
from envelope.boundary.system._sum import ModeSum
from surrogates.base._conditions import UNSEEN, Condition
from surrogates.base._space import LoadSpace
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._warnings import FAILED, PASSED, Diagnostic

_RAYS_AT_ONCE = 100_000


class SystemBoundary(Boundary):
    """Pf is the sum of the modes' (`ModeSum`). ``tests`` are given where they share their runs."""

    def __init__(
        self,
        modes: Mapping[str, Boundary],
        factors: Mapping[str, float] | None = None,
        tests: Tests | None = None,
    ) -> None:
        self._modes = _joined(modes, factors or {})
        self.space = next(iter(self._modes.values())).space
        if tests is None:  # To pass one mode's test says nothing of another, so outcomes stay out.
            each = [m.tests.points for m in self._modes.values() if m.tests.points is not None]
            tests = Tests(np.vstack(each) if each else None)
        self.tests = tests

    def probability(self, points: FloatArray, level: Level) -> FloatArray:
        return np.concatenate([total.probability() for total in self._sums(points, level)])

    def crossing(self, points: FloatArray, level: Level) -> Crossing:
        parts = [total.crossing() for total in self._sums(points, level)]
        return Crossing(*map(np.concatenate, zip(*parts, strict=True)))

    def assess(self, points: FloatArray, level: Level) -> tuple[Crossing, FloatArray]:
        parts = [(*total.crossing(), total.probability()) for total in self._sums(points, level)]
        factor, found, chance = map(np.concatenate, zip(*parts, strict=True))
        return Crossing(factor, found), chance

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
        found: dict[str, Boundary] = {}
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
                alone = mode.crossing(points[unknown], level)
                outside[unknown] = mode.outside(points[unknown], alone, level)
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

    def _sums(self, points: FloatArray, level: Level) -> Iterator[ModeSum]:
        for part in np.array_split(points, 1 + len(points) // _RAYS_AT_ONCE):
            yield ModeSum([*self._modes.values()], part, level)

    def _of_shared_runs(
        self, found: dict[str, Diagnostic], level: Level, loads: FloatArray | None = None
    ) -> dict[str, Diagnostic]:
        """Where the modes are columns of the same runs, a mode that never failed is no surprise."""
        if self.tests.failed is None:
            return found
        found.pop(BEYOND_RUNS, None)
        return found | self.beyond_runs(level, loads)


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


class _Mode(BoundaryView):
    """One mode in the shared space, with its factor of safety. ``columns`` are its own in that."""

    def __init__(
        self, inner: Boundary, factor: float, shared: LoadSpace, columns: IntArray
    ) -> None:
        self.inner, self.factor, self.space, self.columns = inner, factor, shared, columns
        self.tests = Tests(None if inner.tests.points is None else self._tested(inner.tests.points))

    def on_rays(self, points: FloatArray) -> RayProbability:
        return self.inner.on_rays(self.inner_points(points))

    def examine(
        self, points: FloatArray, chance: FloatArray, level: Level
    ) -> dict[str, Diagnostic]:
        found = super().examine(points, chance, level)
        if np.any(self.space.tested(points) & ~self.inner.space.tested(self.inner_points(points))):
            found["untested_conditions"] = Diagnostic.failure(
                "Some loads are at conditions beyond those tested, so their Pf is given as 1.",
                "Add tests at those conditions.",
            )
        return found

    def inner_points(self, points: FloatArray) -> FloatArray:
        """The system's points as this mode's own, with its factor applied."""
        space, own = self.inner.space, points[:, self.columns]
        words = {condition.column: condition.words for condition in self.space.conditions}
        for condition in space.conditions:
            if condition.words is not None:
                codes = np.append(condition.coded(words[self.columns[condition.column]]), UNSEEN)
                own[:, condition.column] = codes[own[:, condition.column].astype(np.intp)]
        return own if self.factor == 1 else space.along(own, self.factor)

    def _tested(self, tests: FloatArray) -> FloatArray:
        """The system's points at which this mode was tested, with any words at their first."""
        own = self.inner.space.along(tests, 1 / self.factor)
        points = np.zeros((len(own), self.space.width))
        points[:, self.columns] = own
        for condition in self.space.conditions:
            if condition.words is not None or condition.column not in self.columns:
                points[:, condition.column] = condition.tested[0]
        return points


def _joined(
    boundaries: Mapping[str, Boundary], factors: Mapping[str, float]
) -> dict[str, Boundary]:
    """Match the modes' loads by name. The conditions are those of any mode."""
    spaces = {name: boundary.space for name, boundary in boundaries.items()}
    labels = _labels(spaces)
    first = next((name for name in spaces if spaces[name].names), next(iter(spaces)))
    shared = list(dict.fromkeys(label for name in (first, *spaces) for label in labels[name]))
    columns = {name: np.array([shared.index(label) for label in labels[name]]) for name in spaces}

    origin = np.zeros(len(shared))
    origin[columns[first]] = spaces[first].origin
    conditions: dict[int, Condition] = {}
    for name, space in spaces.items():
        if set(columns[name][space.loads]) != set(columns[first][spaces[first].loads]):
            raise ValueError(
                f"The modes must have the same loads, but {first!r} has "
                f"{_loads(spaces[first])} and {name!r} has {_loads(space)}. Fit each on the same "
                "columns, with the same names."
            )
        if not np.allclose(origin[columns[name]], space.origin, rtol=1e-9, atol=0):
            raise ValueError(
                f"The modes must have one origin, but {first!r} has "
                f"{spaces[first].origin.tolist()} and {name!r} has {space.origin.tolist()}. "
                "Give each the same."
            )
        for condition in space.conditions:
            moved = replace(condition, column=int(columns[name][condition.column]))
            conditions[moved.column] = _merged(conditions.get(moved.column, moved), moved)

    parts = [(spaces[name], columns[name], factors.get(name, 1.0)) for name in spaces]
    names = tuple(shared) if spaces[first].names else None
    ordered = tuple(conditions[column] for column in sorted(conditions))
    space = LoadSpace(origin, partial(_least_scale, parts, len(shared)), names, ordered)
    return {n: _Mode(b, factors.get(n, 1.0), space, columns[n]) for n, b in boundaries.items()}


def _labels(spaces: Mapping[str, LoadSpace]) -> dict[str, tuple[str, ...]]:
    """Each mode's column names. One without names takes the others', if they have one order."""
    named = {space.names for space in spaces.values() if space.names}
    labels = {}
    for name, space in spaces.items():
        if space.names is None and named and [len(names) for names in named] != [space.width]:
            raise ValueError(
                f"The mode {name!r} has {space.width} unnamed column(s), and the others have "
                f"{' and '.join(str(list(names)) for names in sorted(named))}, so they cannot be "
                "matched. Fit it on a DataFrame, or give its origin as {load name: value}."
            )
        labels[name] = space.names or next(iter(named), tuple(map(str, range(space.width))))
    return labels


def _loads(space: LoadSpace) -> str:
    return str(list(space.load_names)) if space.load_names else f"those at {space.loads.tolist()}"


def _merged(first: Condition, second: Condition) -> Condition:
    """A condition at every level that either mode tested."""
    if first.words is None and second.words is None:
        return replace(first, tested=np.union1d(first.tested, second.tested))
    if first.words is None or second.words is None:
        raise ValueError(
            f"The condition {first.name} is text in one mode and a number in another. Give it in "
            "one form."
        )
    words = tuple(sorted({*first.words, *second.words}))
    return replace(first, tested=np.arange(len(words), dtype=np.float64), words=words)


def _least_scale(parts: list[tuple[LoadSpace, IntArray, float]], width: int) -> FloatArray:
    scale = np.full(width, np.inf)
    for space, columns, factor in parts:
        scale[columns] = np.minimum(scale[columns], space.scale / factor)
    return scale
