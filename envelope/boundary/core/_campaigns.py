"""Where a solver campaign's evidence ends: at its bounds, and at runs that gave no answer."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from envelope.boundary.core._boundary import BEYOND_RUNS, Boundary, BoundaryView
from envelope.boundary.core._envelope import EnvelopeEstimator
from envelope.boundary.core._posterior import Crossing, Level
from surrogates.base._conditions import UNSEEN
from surrogates.base._design import Box
from surrogates.base._regions import Polytope
from surrogates.base._thresholds import CONDITION_WEIGHT
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.base._warnings import PASSED, Diagnostic

SOLVER_ERRORS = "solver_errors"
CAMPAIGN_BOUNDS = "campaign_bounds"
_TIE = 1e-6
_RAYS_AT_ONCE, _REASONS_SHOWN, _RAYS_IN_BOUNDS = 4096, 3, 256


def end_at_bounds(envelope: EnvelopeEstimator, bounds: Any) -> None:
    """Make a fitted envelope call unknown the loads beyond the bounds of its campaign."""
    inner = envelope._boundary()
    envelope._fitted = _WithinBounds(inner, Box.of(bounds, inner.space))


def mark_errors(envelope: EnvelopeEstimator, loads: Any, reasons: Sequence[str]) -> None:
    """Make a fitted envelope call unknown the loads at which the solver gave no answer."""
    inner = envelope._boundary()
    envelope._fitted = _WithErrors(inner, inner.space.points(loads), reasons)


class _Ended(BoundaryView):
    """A boundary whose rays are unknown from some multiple on."""

    @abstractmethod
    def _end(self, points: FloatArray) -> FloatArray:
        """The multiple of each point from which on it is unknown; inf if there is none."""

    def crossing(self, points: FloatArray, level: Level) -> Crossing:
        (factor, found), end = self.inner.crossing(points, level), self._end(points)
        return Crossing(np.minimum(factor, end), found & (factor <= end))

    def probability(self, points: FloatArray, level: Level) -> FloatArray:
        return np.where(self._end(points) <= 1, 1.0, self.inner.probability(points, level))


class _WithinBounds(_Ended):
    """A ray's evidence ends where it leaves the bounds. A ray that misses them has none.

    A campaign looks for failure only within its bounds. So the values say nothing of a mode that
    begins beyond them, however accurately they are fitted.
    """

    def __init__(self, inner: Boundary, box: Box) -> None:
        super().__init__(inner)
        self._box, self._region = box, Polytope.box(box.ray_limits)

    def assumptions(self, level: Level, *, of_fit: bool = False) -> dict[str, Diagnostic]:
        found = self.inner.assumptions(level, of_fit=of_fit)
        if BEYOND_RUNS in found:
            found |= self.beyond_runs(level)
        if of_fit:
            found[CAMPAIGN_BOUNDS] = self._holds_boundary(level)
        return found

    def examine(
        self, points: FloatArray, chance: FloatArray, level: Level
    ) -> dict[str, Diagnostic]:
        found = self.inner.examine(points, chance, level)
        if count := np.sum(self._end(points) <= 1):
            found["beyond_evidence"] = Diagnostic.failure(
                f"{count} of {len(points)} load(s) lie beyond the bounds of the campaign, so their "
                "Pf is given as 1.",
                "Run it again with wider bounds.",
            )
        return found

    def _end(self, points: FloatArray) -> FloatArray:
        rays, end = self.space.rays(points), np.zeros(len(points))
        for signs in self.space.mirrors:
            enters, leaves = self._region.span(signs * rays)
            end = np.where(enters <= leaves, np.maximum(end, leaves), end)
        return np.where(rays.any(axis=1), end, np.inf)

    def _holds_boundary(self, level: Level) -> Diagnostic:
        points = self._box.fill(_RAYS_IN_BOUNDS, np.random.default_rng(0))
        share = float(self.crossing(points, level.at(level.confidence)).found.mean())
        if share > 0 or np.any(self.tests.failed):
            detail = f"A boundary lies within the bounds in about {share:.0%} of the directions."
            return Diagnostic(PASSED, f"{detail} Loads beyond the bounds are unknown.", share)
        return Diagnostic.failure(
            "No boundary lies within the bounds of the campaign: no run failed. Each reserve "
            "factor only reaches to the bounds, and loads beyond them are unknown.",
            "Run it again with wider bounds.",
        )


class _WithErrors(_Ended):
    """A ray's evidence ends where it first comes nearer to an error than to any finished run.

    The origin counts as finished. So that an error at a small load does not hide all that lies
    behind it, a ray is spared if a larger finished run is nearer to it in direction.
    """

    def __init__(self, inner: Boundary, errors: FloatArray, reasons: Sequence[str]) -> None:
        super().__init__(inner)
        words = [c.column for c in self.space.conditions if c.words is not None]
        self._errors = errors[(errors[:, words] != UNSEEN).all(axis=1)]  # the rest are untested
        self.tests = replace(inner.tests, errors=self._errors)
        shown = " ".join(reasons[:_REASONS_SHOWN])
        if len(reasons) > _REASONS_SHOWN:
            shown += f" There are {len(reasons) - _REASONS_SHOWN} more."
        self._finding = Diagnostic.failure(
            f"{len(errors)} run(s) ended in an error, which is neither a pass nor a failure. Their "
            "loads are unknown, as are larger ones and those around them that no finished run "
            f"vouches for. {shown}",
            "Mend the cause, and run the campaign again with retry_errors=True.",
            "Mend the cause, and repeat envelope run with --retry-errors.",
        )

    def outside(self, points: FloatArray, crossing: Crossing, level: Level) -> BoolArray:
        return self.inner.outside(points, crossing, level) & (self._end(points) > 1)

    def assumptions(self, level: Level, *, of_fit: bool = False) -> dict[str, Diagnostic]:
        own = {SOLVER_ERRORS: self._finding} if of_fit else {}
        return self.inner.assumptions(level, of_fit=of_fit) | own

    def examine(
        self, points: FloatArray, chance: FloatArray, level: Level
    ) -> dict[str, Diagnostic]:
        own = {SOLVER_ERRORS: self._finding} if np.any(self._end(points) <= 1) else {}
        return self.inner.examine(points, chance, level) | own

    def _end(self, points: FloatArray) -> FloatArray:
        end = np.full(len(points), np.inf)
        for start in range(0, len(points), _RAYS_AT_ONCE):
            rows = slice(start, start + _RAYS_AT_ONCE)
            for error in self._errors:
                end[rows] = np.minimum(end[rows], self._entry(points[rows], error[None]))
        return end

    def _entry(self, points: FloatArray, error: FloatArray) -> FloatArray:
        """Where rays enter one error's Voronoi cell, whose faces are ``slope·multiple ≤ room``."""
        assert self.tests.points is not None
        rays, settings, aims = self._placed(points)
        own, own_settings, own_aim = self._placed(error)
        runs, run_settings, run_aims = self._placed(self.tests.points)
        sizes, own_size = np.sum(runs**2, axis=1), np.sum(own**2)

        def apart(others: FloatArray) -> FloatArray:
            return np.sum((settings[:, None] - others) ** 2, axis=2)

        slope = 2 * rays @ (np.vstack([runs, 0 * own]) - own).T
        room = np.column_stack([sizes + apart(run_settings), np.zeros(len(rays))])
        room += _TIE**2 - own_size - apart(own_settings)
        with np.errstate(divide="ignore", invalid="ignore"):
            limit = room / slope
        enters = np.where(slope < 0, limit, 0.0).max(axis=1).clip(0)
        leaves = np.where(slope > 0, limit, np.inf).min(axis=1)
        meets = (enters <= leaves + _TIE) & ~np.any((slope == 0) & (room < 0), axis=1)
        vouched = cdist(aims, run_aims[sizes >= own_size]).min(axis=1, initial=np.inf)
        spared = vouched + _TIE < cdist(aims, own_aim)[:, 0]
        return np.where(meets & ~spared, enters * (1 - _TIE), np.inf)

    def _placed(self, points: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Loads and conditions free of their units, and directions with those conditions."""
        space = self.space
        rays = space.rays(points) / space.scale[space.loads]
        settings = CONDITION_WEIGHT * space.settings(points)
        directions = rays / np.linalg.norm(rays, axis=1, keepdims=True).clip(1e-300)
        return rays, settings, np.hstack([directions, settings])
