"""Loads that look like conditions."""

from collections.abc import Callable

import numpy as np

from envelope.boundary.core._route import Tests
from envelope.names._headings import names_condition, names_load
from envelope.names._spelling import is_load_unit, listed, option, split_unit
from surrogates.base._space import LoadSpace
from surrogates.base._thresholds import FEW_LEVELS, ROWS_A_LEVEL
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import PASSED, Diagnostic

LOAD_OR_CONDITION = "load_or_condition"


def load_or_condition(
    space: LoadSpace, tests: Tests, unit: Callable[[str], str | None] | None = None
) -> dict[str, Diagnostic]:
    """Check each load's name, unit and number of levels. ``unit`` gives units that names lack."""
    if tests.points is None:
        return {}
    columns, names = space.loads.tolist(), space.names
    found = _lookalikes(tests, columns, names, unit) if len(columns) > 1 else []
    if not found:
        return {LOAD_OR_CONDITION: Diagnostic(PASSED, "No load looks like a condition.")}
    chosen = [condition.column for condition in space.conditions] + found[: len(columns) - 1]
    keys = [names[j] for j in chosen] if names else chosen
    subject = listed(names[j] for j in found) if names else f"Column {', '.join(map(str, found))}"
    verbs = "are taken for loads, but look like conditions"
    verbs = verbs if len(found) > 1 else "is taken for a load, but looks like a condition"
    failure = Diagnostic.failure(
        f"{subject} {verbs}. A reserve factor scales every load, and takes less of it to be safer.",
        f"If so, set conditions={keys}.",
        f"If so, add {option('conditions', *map(str, keys))} (conditions in a study file).",
    )
    return {LOAD_OR_CONDITION: failure}


def _lookalikes(
    tests: Tests,
    columns: list[int],
    names: tuple[str, ...] | None,
    unit: Callable[[str], str | None] | None,
) -> list[int]:
    points = np.asarray(tests.points)
    titles = {j: split_unit(names[j]) if names else ("", None) for j in columns}
    if names and unit:
        titles = {j: (names[j], unit(names[j])) for j in columns}
    forces = any(is_load_unit(own) for _, own in titles.values())
    levels = {j: _levels(points[:, j]) for j in columns}
    few = min(FEW_LEVELS, len(points) / ROWS_A_LEVEL, max(levels.values()) / 2)
    return [
        j
        for j, title in titles.items()
        if names_condition(*title, beside_forces=forces)
        or (1 < levels[j] <= few and j not in tests.held and not names_load(*title))
    ]


def _levels(column: FloatArray) -> int:
    """How many distinct values there are; with many, only enough to show that."""
    first = len(np.unique(column[:1000]))
    return first if first > 2 * FEW_LEVELS else len(np.unique(column))
