"""The load space that several modes share, and each mode's view of it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from envelope.boundary.core import Boundary, BoundaryView, Level, RayProbability, Tests
from surrogates.base._conditions import UNSEEN, Condition
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray, IntArray
from surrogates.base._warnings import Diagnostic


class Mode(BoundaryView):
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


def joined(boundaries: Mapping[str, Boundary], factors: Mapping[str, float]) -> dict[str, Mode]:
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
    return {n: Mode(b, factors.get(n, 1.0), space, columns[n]) for n, b in boundaries.items()}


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
