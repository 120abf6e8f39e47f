"""What ``EnvelopeDisplay`` draws, computed from the envelopes: a Pf curve, or slices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from envelope.boundary.core import Boundary, Level
from envelope.plots._outlines import Edge, Outline, Plane, trace
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._validation import check_fraction

_NEAR = 0.05  # a sample shows in a slice if each held load is this near, as a share of its range
_MOST_SAMPLES = 3000
_CURVE_POINTS = 301
_MARGIN = 0.07
Modes = NDArray[Any] | None  # the one that governs at each point of a boundary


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
    """The samples in one panel, out of ``total`` that belong there."""

    loads: FloatArray
    failed: BoolArray
    total: int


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


def thinned(rows: IntArray, failed: BoolArray) -> IntArray:
    """Thin many rows evenly, but let a rare outcome keep enough of them to be seen."""
    if len(rows) <= _MOST_SAMPLES:
        return rows
    rng, share = np.random.default_rng(0), _MOST_SAMPLES / len(rows)
    groups = [rows[failed[rows] == outcome] for outcome in (True, False)]
    return np.concatenate([rng.permutation(g)[: max(round(share * len(g)), 100)] for g in groups])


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
        edges = [
            boundary if level == source.level else trace(source.edge(level), plane, refine=False)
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
    tests = boundary.tests
    if tests.points is None or tests.failed is None:
        return None
    distance = np.abs(tests.points - held) - _NEAR * np.ptp(tests.points, axis=0)
    near = np.flatnonzero((np.delete(distance, varying, axis=1) <= 0).all(axis=1))
    shown = thinned(near, tests.failed)
    return Samples(tests.points[shown], tests.failed[shown], len(near))
