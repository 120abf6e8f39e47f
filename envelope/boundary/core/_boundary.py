"""The interface that plots, studies, commands and systems use: an envelope at any level."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from envelope.boundary.core._evidence import Tests
from envelope.boundary.core._level import Level
from envelope.boundary.core._rays import Crossing
from surrogates.base._space import LoadSpace
from surrogates.base._thresholds import NEVER_FAILS
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.base._warnings import Diagnostic

_NEAR = 0.1  # a test counts as made at a condition if its setting is this near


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
    def families(self, level: Level) -> list[str]:
        """The families in an answer: one for an estimate, and for a bound all not ruled out."""

    @abstractmethod
    def diagnose(self, level: Level) -> dict[str, Diagnostic]:
        """Every check of the fit and of the level."""

    @abstractmethod
    def doubts(self, level: Level, *, of_fit: bool = False) -> dict[str, Diagnostic]:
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

    def outside(self, points: FloatArray, crossing: Crossing, level: Level) -> BoolArray:
        """Which points are known to lie outside. The rest of those not inside are unknown."""
        return crossing.found & (crossing.factor <= 1)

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


class _AtConditions(Boundary):
    def __init__(self, whole: Boundary, conditions: FloatArray) -> None:
        space, loads = whole.space, whole.space.loads
        self._whole, self._start = whole, space.origin.copy()
        self._start[[condition.column for condition in space.conditions]] = conditions
        self.space = LoadSpace(space.origin[loads], space.scale[loads], space.load_names)
        tests = whole.tests
        self.tests = replace(tests, load_paths=tuple(path[:, loads] for path in tests.load_paths))
        if tests.points is not None and tests.failed is not None:
            apart = np.abs(space.settings(tests.points) - space.settings(self._start[None]))
            near = (apart <= _NEAR).all(axis=1)
            # With no test near, those at other conditions still say which loads to show.
            rows, failed = (near, tests.failed[near]) if near.any() else (slice(None), None)
            self.tests = replace(self.tests, points=tests.points[rows][:, loads], failed=failed)
        elif tests.points is not None:
            self.tests = replace(self.tests, points=tests.points[:, loads])

    def crossing(self, points: FloatArray, level: Level) -> Crossing:
        return self._whole.crossing(self._points(points), level)

    def probability(self, points: FloatArray, level: Level) -> FloatArray:
        return self._whole.probability(self._points(points), level)

    def families(self, level: Level) -> list[str]:
        return self._whole.families(level)

    def diagnose(self, level: Level) -> dict[str, Diagnostic]:
        return self._whole.diagnose(level)

    def doubts(self, level: Level, *, of_fit: bool = False) -> dict[str, Diagnostic]:
        return self._whole.doubts(level, of_fit=of_fit)

    def examine(
        self, points: FloatArray, chance: FloatArray, level: Level
    ) -> dict[str, Diagnostic]:
        return self._whole.examine(self._points(points), chance, level)

    def details(
        self, points: FloatArray, factor: FloatArray, level: Level
    ) -> dict[str, NDArray[Any]]:
        return self._whole.details(self._points(points), factor, level)

    def _points(self, loads: FloatArray) -> FloatArray:
        points = np.tile(self._start, (len(loads), 1))
        points[:, self._whole.space.loads] = loads
        return points
