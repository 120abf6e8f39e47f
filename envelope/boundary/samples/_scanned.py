"""Strength from a classifier that knows nothing of loads, and so has to be scanned."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from sklearn.utils import gen_batches

from envelope.boundary.core import StrengthPosterior
from envelope.boundary.samples._bounds import PfModel
from surrogates.base._regions import Polytope
from surrogates.base._thresholds import NEAR_ORIGIN
from surrogates.base._typing import FloatArray, IntArray

_ROWS_AT_ONCE = 20_000
_DRAW_STEPS = 40  # along each ray of a drawn boundary


@dataclass
class ScannedStrength(StrengthPosterior):
    """Between the origin and its samples a classifier drifts, so Pf there is at most theirs."""

    model: PfModel
    region: Polytope

    @cached_property
    def start(self) -> float:
        """The innermost sample's share of its way out of the region; 0 if it is near the origin."""
        farthest = self._limits.max()
        return float(1 / farthest) if farthest < 1 / NEAR_ORIGIN else 0.0

    def probability(self, points: FloatArray, confidence: float | None) -> FloatArray:
        chance = self.unguarded(points, confidence)
        short, entries = self._entries(points)
        if len(short):
            chance[short] = np.minimum(chance[short], self.unguarded(entries, confidence))
        return chance

    def unguarded(self, points: FloatArray, confidence: float | None) -> FloatArray:
        """The classifier's own Pf, or its bound."""
        model, parts = (
            self.model,
            (points[rows] for rows in gen_batches(len(points), _ROWS_AT_ONCE)),
        )
        return np.concatenate(
            [model.estimate(p) if confidence is None else model.bound(p, confidence) for p in parts]
        ).astype(np.float64)

    def jointly(self) -> StrengthPosterior:
        return replace(self, model=self.model.jointly())

    def draws(
        self, points: FloatArray, pf: float | FloatArray, count: int, rng: np.random.Generator
    ) -> FloatArray:
        """Each draw's first crossing, interpolated on a grid along the rays within the samples."""
        space, rays = self.model.samples.space, np.arange(len(points))
        ends = self.region.span(space.rays(points))[1]
        shares = np.linspace(max(self.start, 0.5 / _DRAW_STEPS), 1.0, _DRAW_STEPS)
        grid = space.along(points.repeat(_DRAW_STEPS, axis=0), np.outer(ends, shares).ravel())
        draws, pf = [], np.broadcast_to(pf, len(points)).repeat(_DRAW_STEPS)
        for excess in self.model.excesses(grid, pf, count, rng):
            excess = excess.reshape(len(points), _DRAW_STEPS)
            step = (excess >= 0).argmax(axis=1)
            below, above = excess[rays, (step - 1).clip(0)], excess[rays, step]
            place = step - above / np.where(step > 0, above - below, np.inf)
            share = np.where(above >= 0, np.interp(place, np.arange(_DRAW_STEPS), shares), 1.0)
            draws.append(np.log(share * ends))
        return np.array(draws)

    @cached_property
    def _limits(self) -> FloatArray:
        samples = self.model.samples
        return self.region.span(samples.space.rays(samples.points))[1]

    def _entries(self, points: FloatArray) -> tuple[IntArray, FloatArray]:
        """The rows that fall short of every sample, and where their rays reach the samples.

        A ray of length zero has no direction, so it goes to the innermost sample.
        """
        if not self.start:
            return np.empty(0, dtype=np.intp), points[:0]
        space, samples = self.model.samples.space, self.model.samples
        stretch = self.start * self.region.span(space.rays(points))[1]
        short = np.flatnonzero(stretch > 1)
        entries = space.along(points[short], stretch[short])
        innermost = space.rays(samples.points[[self._limits.argmax()]])
        entries[np.ix_(np.isinf(stretch[short]), space.loads)] += innermost
        return short, entries
