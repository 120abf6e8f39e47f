"""The coupons that share their conditions, whether those are written as set or as measured.

The groups depend on the conditions alone, so a test between them keeps its stated level.
"""

import numpy as np

from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray, IntArray

_FEW_LEVELS, _REPLICATES, _COUPONS_A_CELL = 6, 3, 6
_SPREADS = (0.2, 0.3, 0.45, 0.7)  # within a level, as a share of the condition's own
_CLEAN_SPLIT = 0.95  # the share of a group's variance; halving an even spread explains 0.75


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
