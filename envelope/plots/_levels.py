"""The levels that a plot shows: of an envelope's conditions, and of its promise."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from envelope.boundary.core import NO_SCATTER, Boundary, Level
from surrogates.base._columns import position
from surrogates.base._conditions import Condition
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray

MOST_LEVELS = 6


def condition_of(space: LoadSpace, name: Any, argument: str) -> Condition:
    """Return the condition that is given by name or by position."""
    column = position(name, space.names, space.width, argument)
    for condition in space.conditions:
        if condition.column == column:
            return condition
    names = [condition.name for condition in space.conditions]
    raise ValueError(f"{argument} names {name!r}, which is a load. The conditions are {names}.")


def chosen_levels(boundary: Boundary, given: Mapping[Any, Any], *, vary: bool) -> FloatArray:
    """Return the coded conditions to draw, a row a level.

    A condition that is not given is held at a typical value. With ``vary`` and none given, the
    first is shown across its tested range.
    """
    space = boundary.space
    values = {c.column: [_typical(boundary, c)] for c in space.conditions}
    if vary and space.conditions and not given:
        values[space.conditions[0].column] = _across(space.conditions[0])
    for name, levels in given.items():
        condition = condition_of(space, name, "conditions")
        codes = condition.coded(np.atleast_1d(np.asarray(levels, dtype=object)))
        if not len(codes) or not condition.covers(codes).all():
            raise ValueError(
                f"conditions asks for {condition.name} at {levels!r}, but the tests have "
                f"{condition}. Choose within those."
            )
        values[condition.column] = codes.tolist()
    rows = np.array(list(product(*values.values())), dtype=np.float64)
    if len(rows) > MOST_LEVELS:
        raise ValueError(f"conditions asks for {len(rows)} levels; one plot shows {MOST_LEVELS}.")
    return rows


def level_text(
    conditions: tuple[Condition, ...], codes: FloatArray, labels: list[str], shown: Any
) -> str:
    """Say at what values the conditions marked in ``shown`` stand."""
    parts = []
    for condition, code, wanted in zip(conditions, codes, shown, strict=True):
        value = f"{code:.4g}" if condition.words is None else condition.words[int(code)]
        parts += [f"{labels[condition.column]} = {value}"] * bool(wanted)
    return ", ".join(parts)


def level_words(boundary: Boundary, level: Level) -> str:
    """Say what a boundary promises. A part with no scatter has no Pf to promise."""
    if boundary.families(level) == [NO_SCATTER]:
        return f"no scatter, margin above zero{level.sureness or f' with a doubt of {level.pf:g}'}"
    return f"Pf = {level.pf:g}{level.sureness}"


def _typical(boundary: Boundary, condition: Condition) -> float:
    """The median test's value, or the commonest word."""
    points = boundary.tests.points
    values = condition.tested if points is None else points[:, condition.column]
    if condition.words is None:
        return float(np.quantile(values, 0.5, method="lower"))
    return float(np.bincount(values.astype(np.intp)).argmax())


def _across(condition: Condition) -> list[float]:
    if condition.words is not None or len(condition.tested) < MOST_LEVELS:
        return condition.tested[:MOST_LEVELS].tolist()
    return np.linspace(condition.tested[0], condition.tested[-1], 3).tolist()
