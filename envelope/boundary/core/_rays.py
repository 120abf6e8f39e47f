"""The ray search: where each ray from the origin first becomes unsafe.

`bounded_crossing` and `bounded_probability` give one family's answers, held to the evidence. Where
the family has no closed form, `first_crossing` scans each ray for its first unsafe step, and
refines that step by Chandrupatla's bracketing method, as SciPy implements it.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import elementwise

from envelope.boundary.core._posterior import Crossing, Excess, StrengthPosterior
from envelope.boundary.core._route import Reach, Route
from surrogates.base._typing import FloatArray, IntArray

_RAYS_AT_ONCE = 20_000
_POINTS_A_CALL = 2048
_MAX_DOUBLINGS = 200
_HUGE = 1e100
_SCANNED_OCTAVES = 40
_FIRST_STEP = 1e-9  # of the way to the end of the evidence


def lowest(crossings: Sequence[Crossing]) -> Crossing:
    """Return the nearest of several crossings of the same rays."""
    factors, found = (np.array(part) for part in zip(*crossings, strict=True))
    first = factors.argmin(axis=0), np.arange(factors.shape[1])
    return Crossing(factors[first], found[first])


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
        crossing = _scan_within(
            route, strength, points, reach, limit, strength.excess(pf, confidence)
        )
    factor, found = crossing
    return Crossing(np.minimum(factor, limit), found & (factor <= limit) & reach.broken)


def _scan_within(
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


def first_crossing(
    excess: Callable[[FloatArray], FloatArray],
    origin: FloatArray,
    loads: FloatArray,
    limit: FloatArray | float = np.inf,
    steps: int = 64,
) -> Crossing:
    """Find the least λ in (0, limit] with ``excess(origin + λ·(load − origin)) >= 0``.

    ``origin`` is one load, or one for each ray.
    ``excess`` maps (n, d) loads to (n,) values, and NaN counts as unsafe. Each ray is scanned in
    ``steps`` equal steps, so an unsafe pocket narrower than a step can be missed, though never one
    that holds the load itself; one step is enough where ``excess`` never falls along a ray. With
    no limit, steps beyond the load are also at most about 8/``steps`` of the way gone. The first
    unsafe step is refined, and its safe end is returned. A ray that stays safe returns its limit,
    as not found.
    """
    rays = loads - origin
    factor = np.array(np.broadcast_to(limit, len(rays)), dtype=np.float64)
    found = np.ones(len(rays), dtype=bool)
    safe = np.broadcast_to(excess(np.atleast_2d(origin)) < 0, len(rays))

    def along(multiple: FloatArray, rows: IntArray) -> FloatArray:
        """The excess on some rays: finite, and never zero, so that a plateau counts as unsafe."""
        start = origin[rows] if origin.ndim > 1 else origin
        values = excess(start + multiple[:, None] * rays[rows])
        values = np.clip(np.nan_to_num(values, nan=_HUGE), -_HUGE, _HUGE)
        return np.where(values == 0, 1 / _HUGE, values)

    moving = rays.any(axis=1)
    factor[~moving] = np.inf
    factor[~safe] = 0.0
    searched = np.flatnonzero(moving & safe)
    for start in range(0, len(searched), _RAYS_AT_ONCE):
        rows = searched[start : start + _RAYS_AT_ONCE]
        ends = factor[rows]
        open_ended = np.isinf(ends)
        ends[open_ended] = _first_pocket(along, rows[open_ended], steps // 8)
        factor[rows], found[rows] = _search(along, rows, ends, steps)
        passed = rows[(factor[rows] > 1) & ~open_ended]
        if len(passed):
            missed = passed[along(np.ones(len(passed)), passed) > 0]
            factor[missed], found[missed] = _search(along, missed, np.ones(len(missed)), steps)
    return Crossing(factor, found)


_Along = Callable[[FloatArray, IntArray], FloatArray]


def _unsafe_power(along: _Along, rows: IntArray) -> FloatArray:
    """An unsafe power of two whose half is safe, on each ray that has one."""
    ends = np.ones(len(rows))
    if not len(rows):
        return ends
    unsafe = along(ends, rows) > 0
    active = np.arange(len(rows))
    for _ in range(_MAX_DOUBLINGS):
        trial = ends[active] * np.where(unsafe[active], 0.5, 2.0)
        crossed = (along(trial, rows[active]) > 0) != unsafe[active]
        ends[active] = np.where(crossed & unsafe[active], ends[active], trial)
        active = active[~crossed]
        if not len(active):
            break
    return ends


def _first_pocket(along: _Along, rows: IntArray, per_octave: int) -> FloatArray:
    """As `_unsafe_power`, or a nearer unsafe multiple that equal steps to it could miss."""
    ends = _unsafe_power(along, rows)
    for octave in range(_SCANNED_OCTAVES if per_octave > 1 else 0):
        far = np.flatnonzero(ends > 8 * 2.0**octave)
        if not len(far):
            break
        multiples = 2.0**octave * (1 + np.arange(1, per_octave) / per_octave)
        unsafe = along(np.tile(multiples, len(far)), np.repeat(rows[far], len(multiples))) > 0
        unsafe = unsafe.reshape(len(far), -1)
        ends[far] = np.where(unsafe.any(axis=1), multiples[unsafe.argmax(axis=1)], ends[far])
    return ends


def _search(along: _Along, rows: IntArray, ends: FloatArray, steps: int) -> Crossing:
    first_unsafe = np.zeros(len(rows))
    active = np.flatnonzero(ends > 0)
    done = 0
    while len(active) and done < steps:
        # With few rays a call's overhead is most of its cost, so each takes several steps.
        ahead = np.arange(done, min(done + max(1, _POINTS_A_CALL // len(active)), steps)) + 1
        multiples = np.outer(ends[active], ahead / steps)
        unsafe = along(multiples.ravel(), np.repeat(rows[active], len(ahead))) > 0
        unsafe = unsafe.reshape(multiples.shape)
        crossed = unsafe.any(axis=1)
        first_unsafe[active[crossed]] = ahead[unsafe[crossed].argmax(axis=1)]
        active, done = active[~crossed], ahead[-1]
    found = first_unsafe > 0
    factor = ends.copy()
    if found.any():
        upper = ends[found] * (first_unsafe[found] / steps)
        lower = ends[found] * ((first_unsafe[found] - 1) / steps)
        root = elementwise.find_root(
            lambda multiple, row: along(multiple, row.astype(np.intp)),
            (lower, upper),
            args=(rows[found],),
            tolerances={"xrtol": 1e-11, "xatol": 0.0, "fatol": 0.0, "frtol": 0.0},
            maxiter=200,
        )
        safe_end = np.where(root.f_bracket[0] < 0, root.bracket[0], root.bracket[1])
        factor[found] = np.where(root.status == -1, lower, safe_end)
    return Crossing(factor, found)
