"""The conditions at which coupons were tested, and the groups of coupons that share them.

Conditions may be written as they were set or as they were measured. The groups depend on the
conditions alone, so a test between the groups keeps its stated level.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from surrogates.base._columns import as_frame, names_of
from surrogates.base._conditions import Condition
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray, IntArray

_FEW_LEVELS, _REPLICATES, _COUPONS_A_CELL = 6, 3, 6
_SPREADS = (0.2, 0.3, 0.45, 0.7)  # within a level, as a share of the condition's own
_CLEAN_SPLIT = 0.95  # the share of a group's variance; halving an even spread explains 0.75


def read_conditions(conditions: Any, n: int) -> tuple[LoadSpace, FloatArray]:
    """Return a space that has conditions and no loads, and the point of each coupon in it."""
    if isinstance(conditions, Mapping) and any(np.shape(v) != (n,) for v in conditions.values()):
        shapes = {name: np.shape(values) for name, values in conditions.items()}
        raise ValueError(f"conditions needs one row a coupon, {n} in all; got the shapes {shapes}.")
    if isinstance(conditions, Mapping):
        conditions = pd.DataFrame({name: _column(v) for name, v in conditions.items()})
    frame = as_frame(conditions.to_frame() if hasattr(conditions, "to_frame") else conditions)
    names = names_of(frame)
    if not names or len(set(names)) < len(names):
        raise ValueError(
            "conditions must be a table whose columns each have their own name, such as a "
            "DataFrame or {'temperature': [...]}, with one row a coupon."
        )
    if len(frame) != n:
        raise ValueError(f"conditions needs one row a coupon, {n} in all; got {len(frame)}.")
    found = tuple(Condition.of(k, name, frame.iloc[:, k]) for k, name in enumerate(names))
    points = np.column_stack([c.coded(frame.iloc[:, c.column]) for c in found])
    if not np.isfinite(points).all():
        row, column = np.argwhere(~np.isfinite(points))[0]
        raise ValueError(f"The condition {names[column]} is infinite in row {row}. Correct it.")
    space = LoadSpace(np.zeros(len(names)), np.ones(len(names)), names, found)
    return space.measured_on(points), points


def tested_point(space: LoadSpace, values: Any) -> FloatArray:
    """Return one value of each condition as a (1, k) point; refuse one beyond the tests."""
    names = list(space.names or ())
    given = dict(values) if hasattr(values, "keys") else {}
    if set(given) != set(names) or any(np.ndim(value) for value in given.values()):
        raise ValueError(
            f"Give one value for each of the conditions {names}, as in at={{name: value}} for a "
            f"basis value or .at(name=value) for a strength; got {values!r}."
        )
    point = np.column_stack([c.coded([given[c.name]]) for c in space.conditions])
    if not space.tested(point)[0]:
        tested = "; ".join(map(str, space.conditions))
        each = all(c.covers(point[:, c.column])[0] for c in space.conditions)
        raise ValueError(
            f"{described(given)} is beyond the tested conditions ({tested}"
            f"{', but in no such combination' if each else ''}), so the strength there is "
            "unknown. Check the unit, or test coupons there."
        )
    return point


def described(values: Mapping[str, Any]) -> str:
    """Conditions in words, as in "T = 20, environment = wet"."""
    return ", ".join(
        f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in values.items()
    )


def _column(values: Any) -> pd.Series:
    """A column that pairs with the strengths by position, whatever its index."""
    typed = isinstance(values, pd.Series | pd.Categorical)
    return pd.Series(values if typed else list(values)).reset_index(drop=True)


def cell_rows(space: LoadSpace, points: FloatArray) -> list[IntArray]:
    """The rows at each combination of levels. An even spread is cut into ranges."""
    for spread in _SPREADS:
        levels = [
            values if condition.words is not None else _levels(values, spread)
            for condition, values in zip(space.conditions, points.T, strict=True)
        ]
        table = np.column_stack(levels)
        _, cells, counts = np.unique(table, axis=0, return_inverse=True, return_counts=True)
        if _COUPONS_A_CELL * len(counts) <= len(points):
            break
    return np.split(np.argsort(cells.ravel(), kind="stable"), np.cumsum(counts)[:-1])


def _levels(values: FloatArray, spread: float) -> FloatArray:
    """The lowest value of each coupon's level."""
    _, counts = np.unique(values, return_counts=True)
    if len(counts) <= min(_FEW_LEVELS, len(values) / 2) or counts.min() >= _REPLICATES:
        return values
    starts, groups = [], [np.sort(values)]
    while groups:
        group = groups.pop()
        size, explained = _best_split(group)
        clean = explained > _CLEAN_SPLIT and min(size, len(group) - size) >= _REPLICATES
        if size and (clean or group.std() > spread * values.std()):
            groups += [group[size:], group[:size]]
        else:
            starts.append(group[0])
    return np.array(starts)[np.searchsorted(starts, values, side="right") - 1]


def _best_split(ordered: FloatArray) -> tuple[int, float]:
    """The size of the lower part, or 0, and the share of the variance that the split explains."""
    if ordered[0] == ordered[-1]:
        return 0, 0.0
    n, centred = len(ordered), ordered - ordered.mean()
    sizes = np.arange(1, n)
    between = np.cumsum(centred)[:-1] ** 2 * n / (sizes * (n - sizes)) * (np.diff(ordered) > 0)
    return int(between.argmax()) + 1, float(between.max() / (centred @ centred))
