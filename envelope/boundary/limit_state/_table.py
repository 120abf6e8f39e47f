"""A costly smooth function of a few variables, replaced by piecewise Chebyshev interpolation.

A patch is a tensor product of Chebyshev polynomials on a box, through the function's values at
Chebyshev points. Its error is estimated by its last two coefficients along each side (Trefethen,
Approximation Theory and Approximation Practice, 2013). Patches are made only where points are asked
for, and only if they need fewer calls of the function than those points would.
"""

from collections.abc import Callable, Sequence
from copy import copy
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from surrogates.base._typing import FloatArray, IntArray

_MOST_NODES = {0: 1, 1: 21, 2: 16, 3: 12}  # along one side, by the number of sides
_ROWS_AT_ONCE = 3000
_FITS_KEPT = 2000
_DEEPEST = 8  # halvings, beyond which later calls are not expected to use a patch again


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
                basis = _polynomials(coded[:, side], size)
                if sums.shape[-1] == 1:
                    sums = (sums.reshape(size, -1).T @ basis).reshape(*sums.shape[1:-1], -1)
                else:
                    sums = np.einsum("i...n,in->...n", sums, basis)
            values[start : start + _ROWS_AT_ONCE] = sums
        return values


class Table:
    """An approximation of ``function(*columns)``, to within an absolute ``tolerance``.

    A box that holds enough of the points asked for gets a polynomial. If its last coefficients are
    too large, the box is halved. Where a box holds few points, the function itself is called.

    ``snap`` rounds each side of a box outward, so that later calls fall inside it; use 0 for a
    column that will not change. ``reuse`` is how many such calls to expect. If it is
    infinite, the first column is cut into fixed tiles, so that every call uses the same patches.
    Values outside ``matters`` need only be accurate enough to stay outside.
    """

    def __init__(
        self,
        function: Callable[..., FloatArray],
        tolerance: float,
        snap: Sequence[float],
        reuse: float = 1,
        matters: tuple[float, float] = (-np.inf, np.inf),
    ) -> None:
        self._function, self._tolerance = function, tolerance
        self._snap, self._reuse, self._matters = np.array(snap, dtype=np.float64), reuse, matters
        self._patches: list[_Patch] = []
        self._fits: dict[bytes, tuple[_Patch, float, int]] = {}

    def fresh(self) -> Self:
        """A table whose answers do not depend on earlier calls. It reuses this one's fits."""
        if len(self._fits) > _FITS_KEPT:
            self._fits = {}
        table = copy(self)
        table._patches = []
        return table

    def __call__(self, *columns: FloatArray) -> FloatArray:
        points = np.array(np.broadcast_arrays(*columns)).T
        values, owner = np.empty(len(points)), _owners(self._patches, points)
        order = np.argsort(owner, kind="stable")
        ends = np.cumsum(np.bincount(owner, minlength=len(self._patches) + 1))
        uncovered, *covered = np.split(order, ends[:-1])
        for patch, rows in zip(self._patches, covered, strict=True):
            if len(rows):
                values[rows] = patch(points[rows])
        groups = [uncovered] if len(uncovered) else []
        if self._reuse == np.inf:
            tiles = np.floor(points[uncovered, 0] / self._snap[0])
            groups = [uncovered[tiles == tile] for tile in np.unique(tiles)]
        direct, pending = [], [(rows, self._snap, 0, np.inf) for rows in groups]
        while pending:
            rows, snap, depth, earlier_error = pending.pop()
            chosen = points[rows]
            low, high = _box(chosen, snap)
            n_nodes = _sizes(low, high).prod()
            uses = len(rows) * (self._reuse if depth < _DEEPEST else 1)
            if n_nodes > 1 and uses < 2 * n_nodes:
                direct.append(rows)
                continue
            if (box := np.r_[low, high].tobytes()) not in self._fits:
                self._fits[box] = self._fit(low, high)
            patch, error, worst = self._fits[box]
            # An error that halving hardly lowers is the function's own, from a kink or its rule.
            if error <= 1 or earlier_error / 3 < error < 10:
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
                halves = (rows[upper], rows[~upper])
                pending += [(half, snap, depth + 1, error) for half in halves if len(half)]
        if direct:
            rows = np.concatenate(direct)
            values[rows] = self._function(*points[rows].T)
        return values

    def _fit(self, low: FloatArray, high: FloatArray) -> tuple[_Patch, float, int]:
        """A patch, and its error as a multiple of what is allowed, and the side to halve."""
        sizes = _sizes(low, high)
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
        error = sum(errors) / max(self._tolerance, 0.2 * clearance)
        if values.min() < self._matters[0] or values.max() > self._matters[1]:
            # First separate the values that matter from the rest, which need not be smooth.
            errors = [np.ptp(values, axis=side).mean() for side in range(len(sizes))]
        return _Patch(low, high, series), error, int(np.argmax(errors))


def _owners(patches: list[_Patch], points: FloatArray) -> NDArray[np.uint16]:
    """The patch that holds each point, counted from 1; 0 where there is none."""
    if not patches:
        return np.zeros(len(points), dtype=np.uint16)
    boxes = np.array([[p.low, np.nextafter(p.high, np.inf)] for p in patches])
    edges = [np.unique(boxes[..., side]) for side in range(points.shape[1])]
    cells = np.zeros([len(side) + 1 for side in edges], dtype=np.uint16)

    def cell(places: FloatArray) -> tuple[IntArray, ...]:
        return tuple(e.searchsorted(x, "right") for e, x in zip(edges, places.T, strict=True))

    for number, ends in enumerate(np.transpose(cell(boxes)), start=1):
        cells[tuple(map(slice, *ends))] = number
    return cells[cell(points)]


def _polynomials(x: FloatArray, size: int) -> FloatArray:
    """The first Chebyshev polynomials at x, a row each. NumPy's own takes twice as long."""
    basis, twice = np.empty((size, len(x))), 2 * x
    basis[0], basis[1] = 1.0, x
    for degree in range(2, size):
        row = np.multiply(twice, basis[degree - 1], out=basis[degree])
        row -= basis[degree - 2]
    return basis


def _sizes(low: FloatArray, high: FloatArray) -> IntArray:
    """The nodes along each side. Columns are scaled so that a width of 1 is a notable change."""
    most = _MOST_NODES[int(np.sum(high > low))]
    return np.where(high > low, np.minimum(most // 2 + 5 * (high - low), most), 1).astype(np.intp)


def _box(points: FloatArray, snap: FloatArray) -> tuple[FloatArray, FloatArray]:
    low, high = points.min(axis=0), points.max(axis=0)
    sides = snap > 0
    low[sides] = np.floor(low[sides] / snap[sides]) * snap[sides]
    high[sides] = (np.floor(high[sides] / snap[sides]) + 1) * snap[sides]
    return low, high
