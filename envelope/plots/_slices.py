"""What `EnvelopeDisplay` draws: a Pf curve for one load, or slices through two loads.

A slice's boundary is traced with the envelope's own ray search, so the picture shows the same
answers as ``check`` gives.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from envelope.boundary.core import Boundary, Crossing, Level, Tests
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._validation import check_fraction

_RAYS_A_QUADRANT = 24
_REFINEMENTS = 4
_SHARP_TURN = np.radians(7)
_SEARCH_GRID = 13
# The search across a slice that misses the origin, in half-widths of the view.
_FIRST_STEP, _FURTHEST, _SHORTEST, _MOST_STEPS = 0.5, 64.0, 1e-3, 16
_ACCURACY = 2e-4  # of a reserve factor on the boundary
_NEAR = 0.05  # a sample shows in a slice if each held load is this near, as a share of its range
_MOST_SAMPLES = 3000
_CURVE_POINTS = 301
_MARGIN = 0.07
Modes = NDArray[Any] | None  # the one that governs at each point of a boundary
OUTCOMES = ("Survived", "Failed", "Diverged", "Solver error")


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


def trace(
    boundary: Edge, plane: Plane, *, refine: bool = True, centre: FloatArray | None = None
) -> Outline:
    """Return the points of the plane whose reserve factor is 1, round a centre that is inside.

    Corners get further rays. Without ``refine``, one batch of denser rays serves instead, which is
    much quicker where every search calls hundreds of bootstrap refits.
    """
    pair = list(plane.pair)
    through_origin = np.array_equal(np.delete(plane.held, pair), np.delete(boundary.origin, pair))
    if through_origin:
        centre = boundary.origin
    elif centre is None:
        centre = _deepest_load(boundary, plane)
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
    count = quadrants * _RAYS_A_QUADRANT
    if not through_origin:  # each of these rays costs several searches
        count //= 2
    elif not refine:
        count *= 2
    angles = np.pi / 2 * np.linspace(start, start + quadrants, count + 1)
    points, found = shoot(angles)
    if not points.any():
        return Outline(np.empty((0, len(centre))), np.zeros(0, dtype=bool), centre)
    refinements = _REFINEMENTS if through_origin else _REFINEMENTS // 2
    for _ in range(refinements if refine else 0):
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
    """Go from the centre towards each load, to a reserve factor of 1 from the true origin.

    Each step is a ray search of its own, so the steps are few: the secant method on 1/factor, which
    is nearly linear, with bisection where that leaves the bracket or meets the end of the evidence.
    """
    count = len(loads)
    safe, unsafe, found = np.zeros(count), np.full(count, np.inf), np.zeros(count, dtype=bool)
    (start,) = boundary.crossing(centre[None]).factor
    if start <= 1:
        return Crossing(safe, found)
    rows, trial = np.arange(count), np.full(count, _FIRST_STEP)
    last, last_excess = np.zeros(count), np.full(count, (1 + _ACCURACY / 2) / start - 1)
    for _ in range(_MOST_STEPS):
        factor, is_boundary = boundary.crossing(centre + trial[:, None] * (loads[rows] - centre))
        inside = factor > 1
        safe[rows[inside]], unsafe[rows[~inside]] = trial[inside], trial[~inside]
        settled = inside & (factor < 1 + _ACCURACY)
        found[rows[settled | ~inside]] = is_boundary[settled | ~inside]
        low, high = safe[rows], unsafe[rows]
        with np.errstate(divide="ignore", invalid="ignore"):
            excess = (1 + _ACCURACY / 2) / factor - 1
            secant = trial - excess * (trial - last) / (excess - last_excess)
        usable = (secant > low) & (secant < np.minimum(high, 3 * trial)) & np.isfinite(last_excess)
        step = np.where(usable, secant, np.where(np.isinf(high), 3 * trial, (low + high) / 2))
        going = ~settled & (high - low > _SHORTEST * low) & (low < _FURTHEST)
        rows, last, last_excess, trial = rows[going], trial[going], excess[going], step[going]
        if not len(rows):
            break
    return Crossing(safe, found)


class Source(NamedTuple):
    """An envelope's boundary and level, and the plotted column that each of its own loads is."""

    boundary: Boundary
    level: Level
    order: IntArray

    def edge(self, level: Level | None = None) -> Edge:
        """Return its boundary at a level, by default its own, in the plotted order of loads."""
        return Edge(
            self.boundary.space.origin[np.argsort(self.order)],
            lambda loads: self.boundary.crossing(loads[:, self.order], level or self.level),
        )

    def modes(self, outline: Outline) -> Modes:
        """Return the mode that governs at each point of its boundary, if it names them."""
        if not len(outline.loads):
            return None
        return self.boundary.details(outline.loads, np.ones(len(outline.loads)), self.level).get(
            "mode"
        )


class Samples(NamedTuple):
    """Tests or runs to draw, out of ``total`` that belong in the panel."""

    loads: FloatArray
    outcomes: IntArray  # places in OUTCOMES
    total: int

    @classmethod
    def of(cls, tests: Tests) -> "Samples | None":
        """All of them, with the runs that gave no answer. None if the outcomes are not known."""
        if tests.points is None or tests.failed is None:
            return None
        outcomes = tests.failed.astype(np.intp)
        if tests.collapsed is not None:
            outcomes[tests.collapsed] = OUTCOMES.index("Diverged")
        errors = tests.points[:0] if tests.errors is None else tests.errors
        outcomes = np.append(outcomes, np.full(len(errors), OUTCOMES.index("Solver error")))
        return cls(np.vstack([tests.points, errors]), outcomes, len(outcomes))

    def where(self, chosen: BoolArray) -> "Samples":
        """Those chosen, thinned evenly if they are many. A rare outcome keeps enough to be seen."""
        rows = np.flatnonzero(chosen)
        if len(rows) > _MOST_SAMPLES:
            rng, share = np.random.default_rng(0), _MOST_SAMPLES / len(rows)
            groups = [rows[self.outcomes[rows] == outcome] for outcome in range(len(OUTCOMES))]
            kept = [
                rng.permutation(group)[: max(round(share * len(group)), 100)] for group in groups
            ]
            rows = np.concatenate(kept)
        return Samples(self.loads[rows], self.outcomes[rows], int(chosen.sum()))


@dataclass(frozen=True)
class Slice:
    """One panel of two loads."""

    plane: Plane
    boundary: Outline
    before: Outline | None
    band: tuple[Outline, Outline] | None  # the inner edge, then the outer
    contours: dict[float, Outline]
    samples: Samples | None
    modes: Modes

    def without(self, loads: FloatArray, factors: FloatArray) -> "Slice":
        """Notch the boundary at any of these loads, which are not inside, that it would enclose.

        A narrow pocket of failure can lie between two of the rays that were traced.
        """
        from matplotlib.path import Path

        pair, (edge, found, centre) = list(self.plane.pair), self.boundary
        in_plane = np.isclose(loads, self.plane.loads(loads[:, pair]), 1e-9, 0).all(axis=1)
        polygon = Path(np.vstack([centre, edge, centre])[:, pair])
        enclosed = in_plane & polygon.contains_points(loads[:, pair])
        if not len(edge) or not enclosed.any():
            return self
        tips = centre + factors[enclosed, None].clip(1e-6, 0.999) * (loads[enclosed] - centre)
        angles = [np.arctan2(*(points - centre)[:, pair[::-1]].T) for points in (edge, tips)]
        turns = [(each - angles[0][0]) % (2 * np.pi) for each in angles]
        turns[0][-1] = turns[0][-1] or 2 * np.pi
        order = np.argsort(np.concatenate(turns), kind="stable")
        found = np.append(found, np.ones(len(tips), dtype=bool))[order]
        modes = None if self.modes is None else np.append(self.modes, [""] * len(tips))[order]
        outline = Outline(np.vstack([edge, tips])[order], found, centre)
        return replace(self, boundary=outline, modes=modes)


@dataclass(frozen=True)
class Curve:
    """Pf against the only load."""

    loads: FloatArray
    probability: FloatArray
    boundary: Outline
    before: tuple[FloatArray, Outline] | None
    band: tuple[FloatArray, FloatArray] | None  # the upper bound on Pf, then the lower
    samples: Samples | None
    modes: Modes


def band_width(band: float | str | None, confidence: float | None) -> float | None:
    """Return the two-sided level of the band that the argument ``band`` asks for."""
    if band == "auto":
        return 2 * confidence - 1 if confidence and confidence > 0.5 else None
    if isinstance(band, bool):
        return 0.9 if band else None
    return None if band is None else check_fraction(band, "band")


def band_levels(level: Level, width: float | None) -> list[Level]:
    """Return the levels of a band's inner and outer edges. It holds direction by direction."""
    if not width:
        return []
    inner = level.confidence if np.isclose((1 + width) / 2, level.confidence or 0) else None
    return [level.at(inner or (1 + width) / 2), level.at((1 - width) / 2)]


def pf_curve(
    source: Source, before: Source | None, bounds: FloatArray | None, band: float | None
) -> Curve:
    """Compute the plot of an envelope of one load."""
    space, tests = source.boundary.space, source.boundary.tests
    first_view = _first_view(source.boundary, bounds)
    steps = first_view[0][first_view[0] != space.origin[0], None] - space.origin
    if bounds is not None and not bounds[0, 0] <= space.origin[0] <= bounds[0, 1]:
        steps = steps[:1]  # both ends of the view lie on one ray

    def tolerances(boundary: Edge) -> Outline:
        crossing = boundary.crossing(boundary.origin + steps)
        loads = boundary.origin + crossing.factor[:, None] * steps
        return Outline(loads, crossing.found, boundary.origin)

    boundary = tolerances(source.edge())
    earlier = tolerances(before.edge()) if before else None
    if bounds is None:
        upper_tail = tolerances(source.edge(Level(0.99))) if tests.points is None else None
        bounds = _fitted_view(source.boundary, first_view, [boundary, earlier, upper_tail])
    grid = np.linspace(bounds[0, 0], bounds[0, 1], _CURVE_POINTS)
    tolerance = boundary.loads[:, 0]
    grid = np.union1d(grid, tolerance[(tolerance > grid[0]) & (tolerance < grid[-1])])

    def curve(of: Source, level: Level) -> FloatArray:
        return of.boundary.probability(grid[:, None], level)

    edges = [curve(source, level) for level in band_levels(source.level, band)]
    return Curve(
        grid,
        curve(source, source.level),
        boundary,
        (curve(before, before.level), earlier) if before and earlier else None,
        (edges[0], edges[1]) if edges else None,
        _samples_near(source.boundary, space.origin, [0]),
        source.modes(boundary),
    )


def slices(
    source: Source,
    before: Source | None,
    bounds: FloatArray | None,
    band: float | None,
    contours: Sequence[float],
    pairs: Sequence[tuple[int, int]],
    held: FloatArray,
) -> list[Slice]:
    """Compute a panel for each pair of loads. A load has the same range in every panel."""
    space = source.boundary.space
    first_view = _first_view(source.boundary, bounds)
    views = []
    for pair in pairs:
        varies = np.isin(np.arange(len(held)), pair)
        plane = Plane(pair, np.where(varies, space.origin, held), first_view[list(pair)])
        boundary = trace(source.edge(), plane)
        beside = partial(trace, plane=plane, centre=boundary.centre)
        edges = [
            boundary if level == source.level else beside(source.edge(level), refine=False)
            for level in band_levels(source.level, band)
        ]
        views.append(
            Slice(
                plane,
                boundary,
                trace(before.edge(), plane) if before else None,
                (edges[0], edges[1]) if edges else None,
                {pf: trace(source.edge(source.level._replace(pf=pf)), plane) for pf in contours},
                _samples_near(source.boundary, plane.held, list(pair)),
                source.modes(boundary),
            )
        )
    if bounds is not None:
        return views
    outlines = [
        outline
        for view in views
        for outline in (view.boundary, view.before, *(view.band or ()), *view.contours.values())
    ]
    box = _fitted_view(source.boundary, first_view, outlines)
    return [replace(v, plane=replace(v.plane, limits=box[list(v.plane.pair)])) for v in views]


def _first_view(boundary: Boundary, bounds: FloatArray | None) -> FloatArray:
    """Each load's typical range, on the sides of the origin that the samples reach."""
    if bounds is not None:
        return bounds
    space, tests = boundary.space, boundary.tests
    sides = np.tile([-1.0, 1.0], (len(space.origin), 1))
    size = space.scale
    if tests.points is not None:
        offsets = tests.points - space.origin
        reached = np.column_stack([offsets.min(axis=0) < 0, offsets.max(axis=0) > 0])
        sides *= reached | ~reached.any(axis=1, keepdims=True)
        size = np.maximum(size, np.abs(offsets).max(axis=0))
    return space.origin[:, None] + sides * size[:, None]


def _fitted_view(
    boundary: Boundary, first_view: FloatArray, outlines: Sequence[Outline | None]
) -> FloatArray:
    """A box round the evidence and the outlines, leaving out stretches that run off far away."""
    space, tests = boundary.space, boundary.tests
    points = [space.origin[None], *tests.load_paths]
    if tests.errors is not None:
        points.append(tests.errors)
    if tests.points is not None:
        points.append(np.array([tests.points.min(axis=0), tests.points.max(axis=0)]))
    for outline in outlines:
        if outline is not None and len(outline.loads):
            radius = np.abs((outline.loads - space.origin) / space.scale).max(axis=1)
            typical = np.quantile(radius[outline.found], 0.25) if outline.found.any() else 1.0
            points.append(outline.loads[radius <= 6 * typical])
    stacked = np.vstack(points)
    view = np.column_stack([stacked.min(axis=0), stacked.max(axis=0)])
    shown = first_view != space.origin[:, None]
    nothing_there = shown & (view == space.origin[:, None])
    view = np.where(nothing_there, first_view, view)
    view += np.ptp(view, axis=1, keepdims=True) * [-_MARGIN, _MARGIN]
    return np.where(shown, view, first_view)


def _samples_near(boundary: Boundary, held: FloatArray, varying: list[int]) -> Samples | None:
    if (samples := Samples.of(boundary.tests)) is None:
        return None
    distance = np.abs(samples.loads - held) - _NEAR * np.ptp(samples.loads, axis=0)
    return samples.where((np.delete(distance, varying, axis=1) <= 0).all(axis=1))
