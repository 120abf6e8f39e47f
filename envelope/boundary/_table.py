"""A costly smooth function of a few variables, made cheap by checked Chebyshev patches."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from surrogates._typing import FloatArray

_NODES = {0: 1, 1: 21, 2: 14, 3: 10}  # along each side, by the number of sides
_ROWS_AT_ONCE = 20_000


class _Patch(NamedTuple):
    low: FloatArray
    high: FloatArray
    coefficients: FloatArray

    def __call__(self, points: FloatArray) -> FloatArray:
        half = (self.high - self.low) / 2
        values = np.empty(len(points))
        for start in range(0, len(points), _ROWS_AT_ONCE):
            coded = (points[start : start + _ROWS_AT_ONCE] - self.low) / np.where(half, half, 1) - 1
            sums = self.coefficients[..., None]
            for side, size in enumerate(self.coefficients.shape):
                if size == 1:
                    sums = sums[0]
                    continue
                basis = chebyshev.chebvander(coded[:, side], size - 1).T
                if sums.shape[-1] == 1:
                    sums = np.tensordot(sums[..., 0], basis, axes=(0, 0))
                else:
                    sums = np.einsum("i...n,in->...n", sums, basis)
            values[start : start + _ROWS_AT_ONCE] = sums
        return values


class Table:
    """Stands in for ``function(*columns)``, to within an absolute ``tolerance``.

    A box that holds enough of the points asked for gets a polynomial. If its last coefficients are
    too large it is halved, and points too few to pay for a polynomial go to the function itself.

    ``snap`` rounds each side of a box outward, so that later calls fall inside it; use 0 for a
    column that will not change. ``reuse`` is how many such calls to expect. Values outside
    ``matters`` need only be accurate enough to stay outside.
    """

    def __init__(
        self,
        function: Callable[..., FloatArray],
        tolerance: float,
        snap: Sequence[float],
        reuse: int = 1,
        matters: tuple[float, float] = (-np.inf, np.inf),
    ) -> None:
        self._function, self._tolerance = function, tolerance
        self._snap, self._reuse, self._matters = np.array(snap, dtype=np.float64), reuse, matters
        self._patches: list[_Patch] = []

    def __call__(self, *columns: FloatArray) -> FloatArray:
        points = np.array(np.broadcast_arrays(*columns)).T
        values, rows = np.empty(len(points)), np.arange(len(points))
        for patch in self._patches:
            inside = np.ones(len(rows), dtype=bool)
            for side, low, high in zip(points.T, patch.low, patch.high, strict=True):
                inside &= (side[rows] >= low) & (side[rows] <= high)
            if inside.any():
                values[rows[inside]] = patch(points[rows[inside]])
                rows = rows[~inside]
        direct, pending = [], [(rows, self._snap)] if len(rows) else []
        while pending:
            rows, snap = pending.pop()
            chosen = points[rows]
            low, high = _box(chosen, snap)
            sides = int(np.sum(high > low))
            if sides and len(rows) * self._reuse < 2 * _NODES[sides] ** sides:
                direct.append(rows)
                continue
            patch, worst = self._fit(low, high)
            if worst is None:
                self._patches.append(patch)
                values[rows] = patch(chosen)
            elif high[worst] - low[worst] < 1e-9:
                direct.append(rows)
            else:
                snap = snap.copy()
                snap[worst] = min(snap[worst], (high[worst] - low[worst]) / 2)
                middle = (low[worst] + high[worst]) / 2
                if snap[worst]:
                    middle = np.floor(middle / snap[worst]) * snap[worst]
                upper = chosen[:, worst] >= middle
                pending += [(half, snap) for half in (rows[upper], rows[~upper]) if len(half)]
        if direct:
            rows = np.concatenate(direct)
            values[rows] = self._function(*points[rows].T)
        return values

    def _fit(self, low: FloatArray, high: FloatArray) -> tuple[_Patch, int | None]:
        """A patch, and the side along which to halve it if it is not good enough."""
        sizes = np.where(high > low, _NODES[int(np.sum(high > low))], 1)
        nodes = [chebyshev.chebpts1(size) for size in sizes]
        axes = [a + (b - a) * (x + 1) / 2 for a, b, x in zip(low, high, nodes, strict=True)]
        grid = np.meshgrid(*axes, indexing="ij")
        values = self._function(*(column.ravel() for column in grid)).reshape(sizes)
        series = values
        for x in nodes:
            transform = np.linalg.inv(chebyshev.chebvander(x, len(x) - 1))
            series = np.tensordot(series, transform, axes=(0, 1))
        errors = [
            np.abs(np.take(series, [-2, -1], axis=side)).sum() if size > 1 else 0.0
            for side, size in enumerate(sizes)
        ]
        clearance = max(self._matters[0] - values.max(), values.min() - self._matters[1])
        good = sum(errors) <= max(self._tolerance, 0.03 * clearance)
        return _Patch(low, high, series), None if good else int(np.argmax(errors))


def _box(points: FloatArray, snap: FloatArray) -> tuple[FloatArray, FloatArray]:
    low, high = points.min(axis=0), points.max(axis=0)
    sides = snap > 0
    low[sides] = np.floor(low[sides] / snap[sides]) * snap[sides]
    high[sides] = (np.floor(high[sides] / snap[sides]) + 1) * snap[sides]
    return low, high
