"""An envelope's boundary in the plane of two loads, traced by its own ray search."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import elementwise

from envelope.boundary.core import Crossing
from surrogates.base._typing import BoolArray, FloatArray

_RAYS_A_QUADRANT = 24
_REFINEMENTS = 4
_SHARP_TURN = np.radians(7)
_SEARCH_GRID = 21
# The walk across a slice that misses the origin, in half-widths of the view.
_STEPS, _ACCURACY = (0.15, 0.3, 0.5, 0.75, 1.0, 1.5, 2.5, 8.0, 64.0), 2e-4


class Edge(NamedTuple):
    """One envelope at one Pf and confidence."""

    origin: FloatArray
    crossing: Callable[[FloatArray], Crossing]


class Outline(NamedTuple):
    """Boundary points in order round a centre. Empty where the plane holds no safe load."""

    loads: FloatArray  # (k, d)
    found: BoolArray  # False where a point marks the end of the evidence
    centre: FloatArray  # (d,)


@dataclass(frozen=True)
class Plane:
    """Two loads that vary, and the values at which all others are held."""

    pair: tuple[int, int]
    held: FloatArray  # (d,), with the origin's values for the pair
    limits: FloatArray  # (2, 2) the view

    def loads(self, points: FloatArray) -> FloatArray:
        """Return (k, d) loads from (k, 2) points in the plane."""
        loads = np.tile(self.held, (len(points), 1))
        loads[:, list(self.pair)] = points
        return loads


def trace(boundary: Edge, plane: Plane, *, refine: bool = True) -> Outline:
    """Return the points of the plane whose reserve factor is 1.

    Corners get further rays. Without ``refine``, one batch of denser rays serves instead, which is
    much quicker where every search calls hundreds of bootstrap refits.
    """
    pair = list(plane.pair)
    through_origin = np.array_equal(np.delete(plane.held, pair), np.delete(boundary.origin, pair))
    centre = boundary.origin if through_origin else _deepest_load(boundary, plane)
    size = np.ptp(plane.limits, axis=1) / 2

    def shoot(angles: FloatArray) -> tuple[FloatArray, BoolArray]:
        # Rounding puts a ray exactly on an axis, and so within a one-sided load's range.
        steps = np.round(np.column_stack([np.cos(angles), np.sin(angles)]), 15) * size
        loads = plane.loads(centre[pair] + steps)
        if through_origin:
            factor, found = boundary.crossing(loads)
        else:
            factor, found = _off_origin_crossing(boundary, centre, loads)
        return np.minimum(factor, 1e9)[:, None] * steps / size, found

    start, quadrants = _sector(centre[pair], plane.limits) if through_origin else (0, 4)
    count = quadrants * _RAYS_A_QUADRANT * (2 if through_origin and not refine else 1)
    angles = np.pi / 2 * np.linspace(start, start + quadrants, count + 1)
    points, found = shoot(angles)
    if not points.any():
        return Outline(np.empty((0, len(centre))), np.zeros(0, dtype=bool), centre)
    for _ in range((_REFINEMENTS if through_origin else 2) * refine):
        coarse = np.flatnonzero(_needs_more_rays(points, found))
        if not coarse.size:
            break
        between = (angles[coarse] + angles[coarse + 1]) / 2
        new_points, new_found = shoot(between)
        angles = np.insert(angles, coarse + 1, between)
        points = np.insert(points, coarse + 1, new_points, axis=0)
        found = np.insert(found, coarse + 1, new_found)
    return Outline(plane.loads(centre[pair] + points * size), found, centre)


def _sector(centre: FloatArray, limits: FloatArray) -> tuple[int, int]:
    """The first quadrant in view from the centre, and how many are: fewer for one-sided loads."""
    left, down = limits[:, 0] < centre
    right, up = limits[:, 1] > centre
    seen = [right and up, left and up, left and down, right and down]
    start = next((k for k in range(4) if seen[k] and not seen[k - 1]), 0)
    return start, int(sum(seen))


def _needs_more_rays(points: FloatArray, found: BoolArray) -> BoolArray:
    """Segments beside a corner, and those on which the evidence ends."""
    segments = np.diff(points[:, 0] + 1j * points[:, 1])
    sharp = np.abs(np.angle(segments[1:] * segments[:-1].conj())) > _SHARP_TURN
    beside = np.r_[sharp, sharp[0]] | np.r_[sharp[-1], sharp]
    return (beside | (found[1:] != found[:-1])) & (np.abs(segments) > 0.004)


def _deepest_load(boundary: Edge, plane: Plane) -> FloatArray:
    """The load furthest inside a slice, which need not hold the origin's values for the pair."""
    x, y = np.meshgrid(*(np.linspace(low, high, _SEARCH_GRID) for low, high in plane.limits))
    loads = plane.loads(np.column_stack([x.ravel(), y.ravel()]))
    factor = boundary.crossing(loads).factor
    if factor.max() <= 1:
        return plane.held  # a slice too small for the grid, or none at all
    depth = ndimage.distance_transform_edt(np.pad((factor > 1).reshape(x.shape), 1))
    return loads[np.argmax(depth[1:-1, 1:-1])]


def _off_origin_crossing(boundary: Edge, centre: FloatArray, loads: FloatArray) -> Crossing:
    """Walk from the centre to a reserve factor of 1, which is measured from the true origin.

    Every step is a ray search of its own, so the walk stops at the accuracy of a picture.
    """
    rays = loads - centre

    def crossing(multiple: FloatArray, rows: Any) -> Crossing:
        return boundary.crossing(centre + multiple[:, None] * rays[rows.astype(np.intp)])

    def excess(multiple: FloatArray, rows: Any) -> FloatArray:
        return 1 / np.maximum(crossing(multiple, rows).factor, 0.5) - 1

    safe, unsafe = np.zeros(len(rays)), np.full(len(rays), np.inf)
    found = np.zeros(len(rays), dtype=bool)
    if boundary.crossing(centre[None]).factor[0] <= 1:
        return Crossing(safe, found)
    for step in _STEPS:
        rows = np.flatnonzero(np.isinf(unsafe))
        if rows.size:
            outside = excess(np.full(rows.size, step), rows) >= 0
            unsafe[rows[outside]], safe[rows[~outside]] = step, step
    rows = np.flatnonzero(np.isfinite(unsafe))
    if rows.size:
        root = elementwise.find_root(
            excess, (safe[rows], unsafe[rows]), args=(rows,), tolerances={"xatol": _ACCURACY}
        )
        safe[rows] = np.where(root.f_x == 0, root.x, root.bracket[0])
        found[rows] = crossing(safe[rows], rows).found & crossing(root.bracket[1], rows).found
    return Crossing(safe, found)
