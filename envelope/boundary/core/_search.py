"""One family's answers, held to the evidence."""

import numpy as np

from envelope.boundary.core._posterior import Excess, StrengthPosterior
from envelope.boundary.core._rays import Crossing, first_crossing
from envelope.boundary.core._route import Reach, Route
from surrogates.base._typing import FloatArray

_FIRST_STEP = 1e-9  # of the way to the end of the evidence


def bounded_probability(
    route: Route, strength: StrengthPosterior, points: FloatArray, confidence: float | None
) -> FloatArray:
    """Return Pf, which a model that cannot extrapolate takes from where the evidence ends.

    Short of the evidence it is the value where the ray enters. Past it a fit can turn back down,
    so it is never less than the value where the ray left.
    """
    space, region = route.space, route.evidence.region
    if strength.extrapolates or region is None:
        return strength.probability(points, confidence)
    enters, leaves = region.span(space.rays(points))
    meets = enters <= leaves
    judged = points
    if not route.evidence.holds_origin:
        judged = space.along(points, np.where(meets, enters.clip(1), 1))
    chance = strength.probability(judged, confidence)
    if (past := meets & (leaves < 1)).any():
        edge = space.along(points[past], leaves[past])
        chance[past] = np.fmax(chance[past], strength.probability(edge, confidence))
    return chance


def bounded_crossing(
    route: Route,
    strength: StrengthPosterior,
    points: FloatArray,
    reach: Reach,
    pf: float,
    confidence: float | None,
) -> Crossing:
    """Return where each ray first reaches ``pf``, or else leaves the evidence."""
    covered = (reach.enters <= reach.leaves) & (reach.sampled | strength.extrapolates)
    limit = np.where(covered, reach.leaves, 0.0)
    if not route.evidence.holds_origin:
        limit[~route.space.rays(points).any(axis=1)] = np.inf
    crossing = strength.crossing(points, pf, confidence)
    if crossing is None:
        crossing = _search(route, strength, points, reach, limit, strength.excess(pf, confidence))
    factor, found = crossing
    return Crossing(np.minimum(factor, limit), found & (factor <= limit) & reach.broken)


def _search(
    route: Route,
    strength: StrengthPosterior,
    points: FloatArray,
    reach: Reach,
    limit: FloatArray,
    excess: Excess,
) -> Crossing:
    space, holds_origin = route.space, route.evidence.holds_origin
    # A ray that is unsafe from its first step carries nothing, and no search would settle on that.
    blocked = np.zeros(len(points), dtype=bool)
    if (bounded := (limit > 0) & np.isfinite(limit)).any():
        first = np.maximum(reach.enters, _FIRST_STEP * limit)[bounded]
        blocked[bounded] = ~(excess(space.along(points[bounded], first)) < 0)
    excess = excess if holds_origin else _from_entry(route, excess)
    limit = np.where(blocked, 0.0, limit)
    factor, found = first_crossing(excess, space.starts(points), points, limit, strength.steps)
    found |= blocked & holds_origin

    # Steps to a distant boundary are long, so look more closely at the way to each load inside it.
    inside = np.flatnonzero((factor > 1) & np.isfinite(factor))
    if len(inside) and (steps := strength.steps // 6):
        near = points[inside]
        nearer, unsafe = first_crossing(excess, space.starts(near), near, 1.0, steps)
        factor[inside[unsafe]], found[inside[unsafe]] = nearer[unsafe], True
    return Crossing(factor, found)


def _from_entry(route: Route, excess: Excess) -> Excess:
    """Judge a load that is short of the evidence by the point where its ray enters."""

    def judged(points: FloatArray) -> FloatArray:
        rays, values = route.space.rays(points), np.full(len(points), -1.0)
        if (moved := rays.any(axis=1)).any():
            stretch = route.evidence.reach(rays[moved]).enters.clip(1)
            values[moved] = excess(route.space.along(points[moved], stretch))
        return values

    return judged
