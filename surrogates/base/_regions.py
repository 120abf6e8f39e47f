"""The shapes at which evidence ends: a polytope of loads, and a cone of directions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np
from scipy import special
from scipy.spatial import ConvexHull, QhullError

from surrogates.base._directions import Frame, largest_entries, spread_out
from surrogates.base._thresholds import (
    NARROWEST_CAP,
    NEAR_ORIGIN,
    OBLIQUE_MARGIN,
    SAMPLES_IN_A_CAP,
    WIDEST_CAP,
)
from surrogates.base._typing import BoolArray, FloatArray

_ENTRIES_AT_ONCE, _ENTRIES_IN_CACHE = 500_000, 65_536
_ROUNDING = 1e-9  # by which every face is moved out, as a share of the scale
_NO_LOAD = 1e-5  # a ray that leaves within this share of the scale was let in by rounding alone
_FLAT = 1e-7
_FIRST_ANCHORS = 48
_MOST_DIRECTIONS = 20_000


@dataclass(frozen=True)
class Polytope:
    """The points with ``points @ normals <= limits``.

    The first 2d faces are its box: the upper limit of each column, and then the lower.
    """

    normals: FloatArray  # (d, k)
    limits: FloatArray  # (k,)
    scale: FloatArray  # (d,)

    @classmethod
    def box(cls, bounds: FloatArray) -> Self:
        """All of a (d, 2) box."""
        return cls._supporting(bounds.T, np.empty((len(bounds), 0)), _extent(bounds.T))

    @classmethod
    def around(cls, points: FloatArray, margin: float = 0.0) -> Self:
        """The range of (n, d) runs: their box, cut down where columns moved together.

        The box is widened by ``margin``, a share of each column's range.
        """
        d, extent = points.shape[1], _extent(points)
        spread = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), extent)
        standard = (points - points.mean(axis=0)) / spread
        region = cls._supporting(points, np.linalg.eigh(standard.T @ standard)[1], spread)
        widths = np.ptp(points @ region.normals, axis=0)
        margins = np.r_[margin * widths[: 2 * d], OBLIQUE_MARGIN * widths[2 * d :] + 1e-4]
        return replace(region, limits=region.limits + margins, scale=extent)

    @classmethod
    def enclosing(cls, rays: FloatArray) -> Self:
        """The origin and (n, d) samples: their box, less the corners that they leave empty.

        Its further faces are normal to the sum and the difference of each pair of loads, and to
        the axes along which the samples are thin.
        """
        scale = _extent(rays)
        pairs = [a + sign * b for a, b in combinations(np.eye(len(scale)), 2) for sign in (1, -1)]
        distinct = (np.unique(rays, axis=0) if len(rays) < 100_000 else rays) / scale
        spreads, principal = np.linalg.eigh(distinct.T @ distinct)
        axes = np.column_stack([*pairs, principal[:, spreads < 0.05 * spreads.max()]])
        return cls._supporting(np.vstack([rays, 0 * scale]), axes, scale)

    @classmethod
    def hull(cls, rays: FloatArray) -> Self:
        """The convex hull of the origin and some loads, which may span fewer than d dimensions."""
        scale = _extent(rays)
        corners = np.vstack([rays, 0 * scale])
        _, sizes, axes = np.linalg.svd(corners / scale)
        span = axes[: np.sum(sizes > _FLAT * sizes[0])].T
        if span.shape[1] < 2:
            return cls._supporting(corners, axes.T, scale)
        try:
            faces = span @ ConvexHull(corners / scale @ span).equations[:, :-1].T
        except QhullError:  # too nearly flat to resolve: claim nothing
            return cls._supporting(corners[-1:], axes.T, scale)
        return cls._supporting(corners, axes[span.shape[1] :].T, scale, faces)

    @classmethod
    def _supporting(
        cls, points: FloatArray, axes: FloatArray, scale: FloatArray, *faces: FloatArray
    ) -> Self:
        """Planes that touch the points, on both sides of each column and axis, and behind faces."""
        box = np.eye(len(scale))
        normals = np.hstack([box, -box, axes, -axes, *faces]) / scale[:, None]
        reach = [(points[rows] @ normals).max(axis=0) for rows in _batches(points, normals)]
        return cls(normals, np.max(reach, axis=0) + _ROUNDING, scale)

    @property
    def bounds(self) -> FloatArray:
        """The (d, 2) least and greatest value of each column."""
        d = len(self.scale)
        upper, lower = (self.limits[: 2 * d] - _ROUNDING).reshape(2, d) / np.diag(self.normals)
        return np.column_stack([0.0 - lower, upper])

    def measured_from(self, origin: FloatArray) -> Self:
        """The same region, for loads that are measured from ``origin``."""
        return replace(self, limits=self.limits - origin @ self.normals)

    def stretched_to(self, point: FloatArray) -> Self:
        """Take in a point that the box just misses, as a random design does zero load."""
        faces = 2 * len(self.scale)
        limits, needed = self.limits.copy(), point @ self.normals[:, :faces] + _ROUNDING
        widths = limits[:faces] + np.roll(limits[:faces], faces // 2)
        near = needed <= limits[:faces] + NEAR_ORIGIN * widths
        limits[:faces] = np.where(near, np.maximum(limits[:faces], needed), limits[:faces])
        return replace(self, limits=limits)

    def contains(self, points: FloatArray) -> BoolArray:
        """Which points lie within it."""
        inside = np.empty(len(points), dtype=bool)
        for rows in _batches(points, self.normals):
            inside[rows] = (points[rows] @ self.normals <= self.limits).all(axis=1)
        return inside

    def exceeded(self, points: FloatArray) -> BoolArray:
        """Which columns of these points go beyond its box."""
        low, high = self.bounds.T
        slack = _ROUNDING / np.diag(self.normals)
        return (points.min(axis=0) < low - slack) | (points.max(axis=0) > high + slack)

    def span(self, rays: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The multiples at which each ray from zero enters and leaves; a miss leaves first."""
        facing = self.limits <= 0  # the faces that have zero on their outside
        gauges = (self.normals / np.where(self.limits == 0, -1e-300, self.limits)).T
        ahead, behind = gauges[~facing], gauges[facing]
        fastest, slowest = np.empty((2, len(rays)))
        for rows in _batches(rays, self.normals):
            fastest[rows] = (ahead @ rays[rows].T).max(axis=0, initial=0.0)
            slowest[rows] = (behind @ rays[rows].T).min(axis=0, initial=np.inf)
        fastest[fastest * _NO_LOAD > largest_entries(rays / self.scale)] = np.inf
        with np.errstate(divide="ignore", over="ignore"):
            enters, leaves = 1 / slowest, 1 / np.abs(fastest)
        return np.where(slowest > 0, enters, np.inf), np.where(slowest > 0, leaves, -np.inf)


@dataclass(frozen=True)
class Cone:
    """The directions that lie within ``reach`` radians of an anchor.

    ``frame`` takes non-zero rays to the unit directions in which angles are measured. Without one
    the methods take such directions themselves.
    """

    anchors: FloatArray
    reach: float
    frame: Callable[[FloatArray], FloatArray] | None = None

    @classmethod
    def around(cls, directions: FloatArray) -> Self:
        """The directions for which samples in these unit directions speak."""
        anchors = directions[spread_out(directions, 1000, closest=np.radians(4))]
        share = min(SAMPLES_IN_A_CAP / min(len(directions), 1000), 0.5)
        d = max(directions.shape[1], 2)
        angle = np.arcsin(np.sqrt(special.betaincinv((d - 1) / 2, 0.5, 2 * share)))
        return cls(anchors, float(np.clip(angle, NARROWEST_CAP, WIDEST_CAP)))

    @classmethod
    def of_samples(cls, rays: FloatArray) -> Self:
        """The rays for which these samples speak, where no model gives a frame."""
        frame, rays = Frame.boxed(rays), np.unique(rays[rays.any(axis=1)], axis=0)
        directions = frame.directions(rays[:: 1 + len(rays) // _MOST_DIRECTIONS])
        return cls.around(directions).seen_through(frame.directions)

    def seen_through(self, frame: Callable[[FloatArray], FloatArray]) -> Self:
        """The same cone, for rays that ``frame`` takes to its directions."""
        return replace(self, frame=frame)

    def angle(self, rays: FloatArray) -> FloatArray:
        """The angle from each ray to the nearest anchor."""
        return _nearest(self._directions(rays), self.anchors)

    def gap(self, rays: FloatArray) -> FloatArray:
        """The angle by which each ray lies outside the cone."""
        directions = self._directions(rays)
        # Anchors are spread out in order, so the first few settle most rays.
        angle = _nearest(directions, self.anchors[:_FIRST_ANCHORS])
        if len(self.anchors) > _FIRST_ANCHORS and (far := angle > self.reach).any():
            angle[far] = _nearest(directions[far], self.anchors)
        return np.maximum(angle - self.reach, 0.0)

    def _directions(self, rays: FloatArray) -> FloatArray:
        return rays if self.frame is None else self.frame(rays)


def _nearest(directions: FloatArray, anchors: FloatArray) -> FloatArray:
    cosine = np.empty(len(directions))
    for rows in _batches(directions, anchors.T, _ENTRIES_IN_CACHE):
        cosine[rows] = (anchors @ directions[rows].T).max(axis=0)
    return np.arccos(np.clip(cosine, -1.0, 1.0))


def _extent(points: FloatArray) -> FloatArray:
    extent = np.abs(points).max(axis=0)
    return np.where(extent > 0, extent, 1.0)


def _batches(
    points: FloatArray, normals: FloatArray, entries: int = _ENTRIES_AT_ONCE
) -> Iterator[slice]:
    size = max(1, entries // max(normals.shape[1], 1))
    return (slice(start, start + size) for start in range(0, len(points), size))
