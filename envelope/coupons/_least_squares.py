"""Least squares with and without a fixed effect for each batch or condition."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from envelope.coupons._statistics import GroupTest, Untestable
from surrogates.base._typing import FloatArray, IntArray

_RANK_TOLERANCE = 1e-9


class Residuals(NamedTuple):
    """A residual sum of squares, and its degrees of freedom."""

    squares: float
    dof: int


def residuals(y: FloatArray, design: FloatArray, groups: Sequence[IntArray] = ()) -> Residuals:
    """What is left of y by the columns of ``design`` and a mean for each group of rows."""
    table = np.column_stack([design, y])
    for rows in groups:
        table[rows] -= table[rows].mean(axis=0)
    axes, sizes, _ = linalg.svd(table[:, :-1], full_matrices=False)
    axes = axes[:, sizes > _RANK_TOLERANCE * np.linalg.norm(design)]
    left = table[:, -1] - axes @ (axes.T @ table[:, -1])
    return Residuals(float(left @ left), len(y) - len(groups) - axes.shape[1])


def indicators(groups: Sequence[IntArray], n: int) -> FloatArray:
    """The (n, groups) matrix that is 1 where a row belongs to a group."""
    members = np.zeros((n, len(groups)))
    for column, rows in enumerate(groups):
        members[rows, column] = 1.0
    return members


def free_batches(design: FloatArray, cells: Sequence[IntArray], batches: Sequence[IntArray]) -> int:
    """The number of batches that are not spent on the trend between the cells."""
    y, levels = np.zeros(len(design)), _at_levels(design, cells)
    return residuals(y, levels).dof - residuals(y, levels, batches).dof + 1 if batches else 0


def lack_of_fit(
    y: FloatArray,
    design: FloatArray,
    cells: Sequence[IntArray],
    batches: Sequence[IntArray],
    bends: FloatArray | None = None,
) -> GroupTest:
    """The F test of a trend against an offset for each cell of conditions, allowing for batches.

    Where the coupons of a cell only lie near each other, the trend is also tested against the
    further terms ``bends``, and the smaller p-value is doubled (Bonferroni).
    """
    members, levels = indicators(batches, len(y)), _at_levels(design, cells)
    if residuals(y, levels, batches).dof == residuals(y, np.hstack([levels, members]), cells).dof:
        raise Untestable("the trend can pass through the mean at every tested condition")
    trend = residuals(y, design, batches)
    rivals = [residuals(y, np.hstack([design, members]), cells)]
    if bends is not None and (len(cells) == len(y) or not np.allclose(levels, design)):
        rivals.append(residuals(y, np.hstack([design, bends]), batches))
    tests = [_f_test(trend, r) for r in rivals if 0 < r.dof < trend.dof and r.squares > 0]
    if not tests:
        raise Untestable("the coupons at each condition show no scatter")
    ratio, p_value = min(tests, key=lambda test: test.p_value)
    return GroupTest(ratio, min(len(tests) * p_value, 1.0))


def _f_test(trend: Residuals, free: Residuals) -> GroupTest:
    extra = trend.dof - free.dof
    ratio = max(trend.squares - free.squares, 0.0) / extra / (free.squares / free.dof)
    return GroupTest(ratio, float(special.fdtrc(extra, free.dof, ratio)))


def _at_levels(design: FloatArray, cells: Sequence[IntArray]) -> FloatArray:
    """Each cell's mean terms, since the scatter of a reading says next to nothing of the trend."""
    levels = np.empty(design.shape)
    for rows in cells:
        levels[rows] = design[rows].mean(axis=0)
    return levels
