"""The interface that plots, studies, commands and systems use: an envelope at any level."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from envelope.boundary.core._posterior import Crossing, Level, Source
from envelope.boundary.core._route import Tests
from surrogates.base._regions import Polytope
from surrogates.base._space import LoadSpace
from surrogates.base._thresholds import NEVER_FAILS, WELL_BEYOND_RUNS
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._warnings import PASSED, Diagnostic

BEYOND_RUNS = "beyond_runs"
_RAYS_OF_RUNS = 256
ONLY_MODE = "part"  # the name of the one mode of a part that has no others
_NEAR = 0.1  # a test counts as made at a condition if its setting is this near

# (rows, multiples, level) -> Pf at those multiples of those rows of some points
RayProbability = Callable[[IntArray, FloatArray, Level], FloatArray]


class Boundary(ABC):
    """An envelope's answers for checked (n, d) points. They come with no warnings."""

    space: LoadSpace
    tests: Tests

    @abstractmethod
    def crossing(self, points: FloatArray, level: Level) -> Crossing:
        """The reserve factors, and which of them mark a boundary and not the evidence's end."""

    @abstractmethod
    def probability(self, points: FloatArray, level: Level) -> FloatArray:
        """Pf: predictive, or its bound at the level's confidence."""

    @abstractmethod
    def draws(
        self,
        points: FloatArray,
        pf: float | FloatArray,
        count: int,
        rng: np.random.Generator,
        family: str | None = None,
    ) -> FloatArray:
        """(count, n) joint posterior draws of the true log reserve factor, the least over modes.

        ``pf`` is a number, or one for each point. ``family`` is by default the one to estimate
        with. A draw is inf at the origin, and −inf where no load is inside. It goes on past the end
        of the evidence, which `crossing` reports.
        """

    @abstractmethod
    def families(self, level: Level) -> list[str]:
        """The families in an answer: one for an estimate, and for a bound all not ruled out."""

    @abstractmethod
    def diagnose(self, level: Level) -> dict[str, Diagnostic]:
        """Every check of the fit and of the level."""

    @abstractmethod
    def assumptions(self, level: Level, *, of_fit: bool = False) -> dict[str, Diagnostic]:
        """Those of `diagnose` that bear on every answer; with ``of_fit``, all that can fail."""

    @abstractmethod
    def examine(
        self, points: FloatArray, chance: FloatArray, level: Level
    ) -> dict[str, Diagnostic]:
        """Checks of the loads at which `probability` gave ``chance``."""

    @abstractmethod
    def details(
        self, points: FloatArray, factor: FloatArray, level: Level
    ) -> dict[str, NDArray[Any]]:
        """The governing ``mode`` and ``location`` at these reserve factors, as far as known."""

    @abstractmethod
    def under(self, level: Level, *left_out: Source) -> "Boundary":
        """The boundary with some allowances left out, and always with the families of ``level``."""

    def modes(self) -> "dict[str, Boundary]":
        """Each failure mode apart, in the same space and with its factor of safety applied."""
        return {ONLY_MODE: self}

    def assess(self, points: FloatArray, level: Level) -> tuple[Crossing, FloatArray]:
        """`crossing` and `probability` together, so that they can share their work."""
        return self.crossing(points, level), self.probability(points, level)

    def on_rays(self, points: FloatArray) -> RayProbability:
        """`probability` along the rays of these points, for a search that asks many times."""
        return lambda rows, multiples, level: self.probability(
            self.space.along(points[rows], multiples), level
        )

    def outside(self, points: FloatArray, crossing: Crossing, level: Level) -> BoolArray:
        """Which points are known to lie outside. The rest of those not inside are unknown."""
        return crossing.found & (crossing.factor <= 1)

    def beyond_runs(self, level: Level, loads: FloatArray | None = None) -> dict[str, Diagnostic]:
        """If no run failed: whether these loads, or else the boundary, lie well beyond the runs."""
        space, points, failed = self.space, self.tests.points, self.tests.failed
        if points is None or failed is None or failed.any():
            return {}
        if loads is None:
            some = points[:: 1 + len(points) // _RAYS_OF_RUNS]
            factor = self.crossing(some, level.at(level.confidence)).factor
            loads = space.along(some, np.minimum(factor, NEVER_FAILS))
        runs = Polytope.enclosing(space.mirrored(space.rays(points)))
        if runs.contains(space.rays(loads) / WELL_BEYOND_RUNS).all():
            return {
                BEYOND_RUNS: Diagnostic(PASSED, "No run failed, and the answers lie near them.")
            }
        failure = Diagnostic.failure(
            f"No run failed, and the answers reach more than {WELL_BEYOND_RUNS - 1:.0%} beyond the "
            "runs. They extrapolate the values, and cannot foresee a mode that the runs never met.",
            "Add runs at larger loads, until some fail.",
        )
        return {BEYOND_RUNS: failure}

    def never_fails(self, points: FloatArray, crossing: Crossing) -> BoolArray:
        """Which rays the search gave up on, because no multiple of them fails."""
        endless = ~crossing.found & (crossing.factor > 0)
        if endless.any():
            space = self.space
            sizes = np.abs(space.rays(points) / space.scale[space.loads]).max(axis=1)
            endless[endless] = crossing.factor[endless] * sizes[endless] > NEVER_FAILS
        return endless

    def at(self, conditions: FloatArray) -> "Boundary":
        """The boundary of the loads alone, at one coded value of each condition."""
        return _AtConditions(self, conditions) if self.space.conditions else self


class BoundaryView(Boundary):
    """A boundary that answers through another one. A subclass overrides what it changes."""

    def __init__(self, inner: Boundary) -> None:
        self.inner, self.space, self.tests = inner, inner.space, inner.tests

    def inner_points(self, points: FloatArray) -> FloatArray:
        """These points as the inner boundary takes them. Multiples along a ray must carry over."""
        return points

    def crossing(self, points: FloatArray, level: Level) -> Crossing:
        return self.inner.crossing(self.inner_points(points), level)

    def probability(self, points: FloatArray, level: Level) -> FloatArray:
        return self.inner.probability(self.inner_points(points), level)

    def draws(
        self,
        points: FloatArray,
        pf: float | FloatArray,
        count: int,
        rng: np.random.Generator,
        family: str | None = None,
    ) -> FloatArray:
        return self.inner.draws(self.inner_points(points), pf, count, rng, family)

    def outside(self, points: FloatArray, crossing: Crossing, level: Level) -> BoolArray:
        return self.inner.outside(self.inner_points(points), crossing, level)

    def families(self, level: Level) -> list[str]:
        return self.inner.families(level)

    def diagnose(self, level: Level) -> dict[str, Diagnostic]:
        return self.inner.diagnose(level) | self.assumptions(level, of_fit=True)

    def assumptions(self, level: Level, *, of_fit: bool = False) -> dict[str, Diagnostic]:
        return self.inner.assumptions(level, of_fit=of_fit)

    def examine(
        self, points: FloatArray, chance: FloatArray, level: Level
    ) -> dict[str, Diagnostic]:
        return self.inner.examine(self.inner_points(points), chance, level)

    def details(
        self, points: FloatArray, factor: FloatArray, level: Level
    ) -> dict[str, NDArray[Any]]:
        return self.inner.details(self.inner_points(points), factor, level)

    def under(self, level: Level, *left_out: Source) -> Boundary:
        return self._through(self.inner.under(level, *left_out))

    def modes(self) -> dict[str, Boundary]:
        return {name: self._through(mode) for name, mode in self.inner.modes().items()}

    def _through(self, inner: Boundary) -> Boundary:
        """The same view of another boundary in the inner one's space."""
        view = copy(self)
        view.inner = inner
        return view


class _AtConditions(BoundaryView):
    """The loads alone, with the tests that were made near these conditions."""

    def __init__(self, whole: Boundary, conditions: FloatArray) -> None:
        super().__init__(whole)
        space, loads, tests = whole.space, whole.space.loads, whole.tests
        self._start = space.origin.copy()
        self._start[[condition.column for condition in space.conditions]] = conditions
        self.space = LoadSpace(space.origin[loads], space.scale[loads], space.load_names)

        def near(points: FloatArray) -> BoolArray:
            apart = np.abs(space.settings(points) - space.settings(self._start[None]))
            return apart.max(axis=1) <= _NEAR

        if tests.points is not None and tests.failed is not None:
            rows = near(tests.points)
            # With no test near, those at other conditions still say which loads to show.
            tests = tests.take(rows) if rows.any() else replace(tests, failed=None, collapsed=None)
        self.tests = replace(
            tests,
            points=None if tests.points is None else tests.points[:, loads],
            errors=None if tests.errors is None else tests.errors[near(tests.errors)][:, loads],
            load_paths=tuple(path[:, loads] for path in tests.load_paths),
        )

    def inner_points(self, points: FloatArray) -> FloatArray:
        whole = np.tile(self._start, (len(points), 1))
        whole[:, self.inner.space.loads] = points
        return whole
