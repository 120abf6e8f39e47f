"""The runs of a costly stress model that would do most for a limit state's boundary."""

import numpy as np

from envelope.boundary.core import first_crossing
from envelope.boundary.limit_state._draws import low_rank_root, stress_covariance
from envelope.boundary.limit_state._part import Part
from surrogates.base._design import Box, GreedyDesign
from surrogates.base._typing import FloatArray

_CANDIDATES, _STEPS = 800, 24
_OVERSHOOT = 1.03  # so that the runs enclose the boundary, as the evidence ends with them
_PRECISION = 1e-2  # of an exact run, as a share of the standard deviation before it
_CLEAR = 4.0  # standard deviations by which a point must clear the boundary, to matter little
_LEAST_WEIGHT = 1e-3  # of a ray that surely stays safe within the box


def suggestions(
    part: Part, box: Box, allowable: float, n: int, rng: np.random.Generator
) -> FloatArray:
    """Choose ``n`` points near where the expected true stress is ``allowable``.

    Each most reduces the regressor's summed variance over that boundary, given those before it.
    """
    space, points = part.space, box.fill(max(_CANDIDATES, 3 * n), rng)
    points = points[space.tested(points) & space.rays(points).any(axis=1)]
    if len(points) < n:
        raise ValueError(
            "bounds holds too few conditions that were tested "
            f"({'; '.join(map(str, space.conditions))}). Keep within those."
        )

    def excess(at: FloatArray) -> FloatArray:
        return part.demand(at)[0] - allowable

    enters, leaves = box.span(points)
    entries = space.along(points, enters)
    way = first_crossing(excess, entries, space.along(points, leaves), 1.0, _STEPS).factor
    reached = enters + way.clip(max=1) * (leaves - enters)
    # A ray that is unsafe from the start has no boundary to aim at, so it keeps its own point.
    multiple = np.minimum(np.where(way > 0, _OVERSHOOT * reached, 1.0), leaves)
    # Uncertainty on the way to the boundary can also shrink the envelope, so some points lie there.
    inner = np.arange(len(points)) % 4 == 3
    multiple[inner] = rng.uniform(enters[inner], multiple[inner])
    points = space.along(points, multiple)

    centre, std, _ = part.demand(points)
    clearance = (centre - allowable) / std.clip(1e-12 * abs(allowable))
    near = np.where((way > 0) & (way < 1) & ~inner, 1.0, np.exp(-(clearance**2) / _CLEAR**2))
    rows = low_rank_root(stress_covariance(part, points))
    rows /= np.linalg.norm(rows, axis=1).max()
    targets = rows * np.maximum(near, _LEAST_WEIGHT)[:, None]
    information = 1 / (_PRECISION**2 * np.einsum("ij,ij->i", rows, rows).clip(1e-12))

    # First come the runs that push the evidence out to where the boundary is expected.
    first = _extremes(part, points)[: n // 2]
    design, rest = GreedyDesign(targets), np.delete(np.arange(len(points)), first)
    for row in first:
        design.pick(rows[[row]], information[[row]], 1)
    picks = rest[design.pick(rows[rest], information[rest], n - len(first))]
    return points[[*first, *picks]]


def _extremes(part: Part, points: FloatArray) -> list[int]:
    """The point that lies farthest beyond each face of the runs' range, the worst face first."""
    if part.region is None:
        return []
    region = part.region
    beyond = part.loads(points) @ region.normals - region.limits
    beyond /= np.linalg.norm(region.normals * region.scale[:, None], axis=0)
    farthest = beyond.max(axis=0)
    faces = np.argsort(-farthest)[: np.sum(farthest > (_OVERSHOOT - 1) / 3)]
    return list(dict.fromkeys(beyond.argmax(axis=0)[faces].tolist()))
