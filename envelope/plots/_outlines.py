"""An envelope's boundary in the plane of two loads, traced by its own ray search."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from envelope.boundary._rays import Crossing, first_crossing
from surrogates._typing import BoolArray, FloatArray

_RAYS_A_QUADRANT = 24
_REFINEMENTS = 4
_SHARP_TURN = np.radians(7)
_SEARCH_GRID = 15
_FAR = 64.0  # in half-widths of the view; an off-origin slice is searched no further


class Boundary(NamedTuple):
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


def trace(boundary: Boundary, plane: Plane, *, refine: bool = True) -> Outline:
    """Return the points of the plane whose reserve factor is 1."""
    pair = list(plane.pair)
    through_origin = np.array_equal(np.delete(plane.held, pair), np.delete(boundary.origin, pair))
    centre = boundary.origin if through_origin else _safest_load(boundary, plane)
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

    start, quadrants = _sector(centre[pair], plane.limits)
    angles = np.pi / 2 * np.linspace(start, start + quadrants, quadrants * _RAYS_A_QUADRANT + 1)
    points, found = shoot(angles)
    if not points.any():
        return Outline(np.empty((0, len(centre))), np.zeros(0, dtype=bool), centre)
    for _ in range(_REFINEMENTS * refine):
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


def _safest_load(boundary: Boundary, plane: Plane) -> FloatArray:
    """A load deep inside the slice, which need not hold the origin's own values for the pair."""
    x, y = np.meshgrid(*(np.linspace(*limits, _SEARCH_GRID) for limits in plane.limits))
    loads = plane.loads(np.column_stack([x.ravel(), y.ravel()]))
    factor = boundary.crossing(loads).factor
    safest = loads[np.argmax(factor)]
    if factor.max() <= 1:
        return safest
    middle = plane.loads(loads[factor > 1][:, list(plane.pair)].mean(axis=0, keepdims=True))
    for candidate in (plane.held[None], middle):
        if boundary.crossing(candidate).factor[0] - 1 > min(factor.max() - 1, 1) / 2:
            return candidate[0]
    return safest


def _off_origin_crossing(boundary: Boundary, centre: FloatArray, loads: FloatArray) -> Crossing:
    """Walk from the centre to a reserve factor of 1, which is measured from the true origin."""

    def utilisation_over_one(trial: FloatArray) -> FloatArray:
        return 1 / np.maximum(boundary.crossing(trial).factor, 1e-9) - 1

    factor, found = first_crossing(utilisation_over_one, centre, loads, limit=2.0, steps=6)
    if not found.all():
        rest = ~found
        factor[rest], found[rest] = first_crossing(
            utilisation_over_one, centre, loads[rest], limit=_FAR, steps=1
        )
    edge = centre + factor[:, None] * (loads - centre)
    return Crossing(factor, found & boundary.crossing(edge).found)
