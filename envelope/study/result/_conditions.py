"""The conditions at which a result states its tolerances."""

from itertools import product
from math import prod
from typing import Any

import numpy as np

from envelope.boundary.core import Boundary
from surrogates.base._conditions import Condition
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray

_FEW = 6  # with no more combinations than this, each is shown
_STEPS = 9  # tried on the way from the end of a range to its middle


def shown_conditions(boundary: Boundary) -> FloatArray:
    """Coded conditions, a row each: all that were tested or, of many, the middle and each end."""
    space, tests = boundary.space, boundary.tests
    # The tests of several modes have no outcomes, and their conditions may be mere fillers.
    points = None if tests.failed is None else tests.points
    if not space.conditions:
        return np.empty((1, 0))
    middle = np.array([_middle(condition, points) for condition in space.conditions])
    if points is not None:
        tested = np.unique(points[:, [c.column for c in space.conditions]], axis=0)
    elif prod(len(c.tested) for c in space.conditions) <= _FEW**3:
        tested = _within(space, list(product(*(c.tested for c in space.conditions))))
    else:
        tested = np.empty((0, len(middle)))
    if 0 < len(tested) <= _FEW:
        return tested
    if len(tested) and not len(_within(space, [middle])):
        spans = [np.ptp(c.tested) or 1.0 for c in space.conditions]
        middle = tested[np.abs((tested - middle) / spans).sum(axis=1).argmin()]
    rows = [middle]
    for k, condition in enumerate(space.conditions):
        for values in _ends(condition, middle[k]):
            way = np.tile(middle, (len(values), 1))
            way[:, k] = values
            rows += list(_within(space, way)[:1])
    return np.unique(rows, axis=0)


def as_given(space: LoadSpace, coded: FloatArray) -> list[Any]:
    """One row of coded conditions, as numbers and words."""
    return [c.decoded(coded[k : k + 1]).tolist()[0] for k, c in enumerate(space.conditions)]


def _middle(condition: Condition, points: FloatArray | None) -> float:
    values = condition.tested if points is None else np.sort(points[:, condition.column])
    return float(values[(len(values) - 1) // 2])


def _ends(condition: Condition, middle: float) -> list[FloatArray]:
    """Values to try in turn: each word, or the tested values from each end towards the middle."""
    tested = condition.tested
    if condition.words is not None:
        return list(tested[:, None])
    ways = tested[tested <= middle], tested[tested >= middle][::-1]
    return [way[:: 1 + len(way) // _STEPS] for way in ways]


def _within(space: LoadSpace, rows: Any) -> FloatArray:
    points = np.tile(space.origin, (len(rows), 1))
    points[:, [condition.column for condition in space.conditions]] = rows
    return np.asarray(rows)[space.tested(points)]
