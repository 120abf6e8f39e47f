"""One family of a limit state, as the core takes it: Pf by integration, and its boundary."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from envelope.boundary.core import Crossing, Strength, first_crossing
from envelope.boundary.limit_state._capacity import capacity_of
from envelope.boundary.limit_state._draws import boundary_draws
from envelope.boundary.limit_state._interference import CriticalStress, FailureProbability
from envelope.boundary.limit_state._part import Known, Part
from envelope.boundary.limit_state._proportional import crosses_once, fixed_points
from surrogates.base._typing import FloatArray, IntArray

_STEPS, _STEPS_IF_TESTED = 48, 16  # of the scan along a ray; a tested error is costly to evaluate
_MANY_RAYS, _RAYS_EXAMINED = 5000, 400
_NEAR_THE_BAND = 0.99  # the confidence at whose boundary joint draws are made
_LEVELS_KEPT = 64

Tables = TypeVar("Tables")


class LimitStrength(Strength):
    """The chance that the true stress exceeds a strength of one family.

    ``search`` is the core's search of this family, held to the evidence.
    """

    def __init__(self, part: Part, family: str, search: Callable[..., Crossing]) -> None:
        self._part, self._family, self._search = part, family, search
        self._population = part.material.families[family]
        self.steps = _STEPS_IF_TESTED if part.tested else _STEPS
        self._tables: dict[Hashable, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_tables": {}}

    @property
    def log_evidence(self) -> float:
        return self._part.material.log_evidence.get(self._family, 0.0)

    def probability(self, points: FloatArray, confidence: float | None) -> FloatArray:
        probability = self._kept(FailureProbability, confidence)
        return probability(*self._part.demand(points))

    def excess(self, pf: float, confidence: float | None) -> Callable[..., FloatArray]:
        return self._excess(self._critical(pf, confidence))

    def crossing(self, points: FloatArray, pf: float, confidence: float | None) -> Crossing | None:
        part = self._part
        if part.region is not None or not (part.stress.proportional or part.material.trend):
            return None
        critical, scaling = self._critical(pf, confidence), part.scaling(points)
        if not part.proportional:
            return self._scan(critical, points, None, scaling)
        stress = part.calculated(points)[0]
        factor = self._without_scan(critical, points, stress, scaling)
        found = (stress > 0) | ~part.loads(points).any(axis=1)
        if (left := np.isnan(factor)).any():
            known = stress[left], scaling[:, left]
            factor[left], found[left] = self._scan(critical, points[left], *known)
        return Crossing(factor, found)

    def draws(
        self, points: FloatArray, pf: float, count: int, rng: np.random.Generator
    ) -> FloatArray:
        near = self._search(self, points, pf, _NEAR_THE_BAND).factor
        if (lost := ~((near > 0) & np.isfinite(near))).any():
            near[lost] = self._search(self, points[lost], pf, 0.5).factor
        near[~((near > 0) & np.isfinite(near))] = 1.0
        strengths = capacity_of(self._population, None).quantiles(pf, count)
        return np.log(near) + boundary_draws(
            self._part, self._part.space.along(points, near), strengths, rng
        )

    def _critical(self, pf: float, confidence: float | None) -> CriticalStress:
        return self._kept(CriticalStress, pf, confidence).anew()

    def _kept(self, kind: Callable[..., Tables], *level: float | None) -> Tables:
        """The tables of a level, which later calls at that level use again."""
        if len(self._tables) > _LEVELS_KEPT:
            self._tables = {}
        tables, part = self._tables, self._part
        if level not in tables:
            varying = part.stress.uncertain, part.tested or part.material.trend is not None
            tables[level] = kind(self._population, *level, part.stress.df, varying)
        return tables[level]

    def _excess(self, critical: CriticalStress) -> Callable[..., FloatArray]:
        def excess(points: FloatArray, known: Known | None = None) -> FloatArray:
            centre, std, cv = self._part.demand(points, known)
            return (centre - critical(std, cv)) / critical.unit

        return excess

    def _scan(
        self,
        critical: CriticalStress,
        points: FloatArray,
        stress: FloatArray | None,
        scaling: FloatArray,
    ) -> Crossing:
        """Search the rays, with what is known along them riding as further columns."""
        part, excess, width = self._part, self._excess(critical), points.shape[1]
        ends = np.column_stack([points, 0 * scaling[0] if stress is None else stress, scaling.T])
        starts = ends.copy()
        starts[:, :width], starts[:, width] = part.space.starts(points), 0.0

        def along(rows: FloatArray) -> FloatArray:
            calculated = None if stress is None else rows[:, width]
            return excess(rows[:, :width], Known(calculated, rows[:, width + 1 :].T))

        # A linear structure's stress is convex, so only a tested error can hide an unsafe pocket.
        steps = 1 if part.stress.convex and not part.tested else self.steps
        factor, found = first_crossing(along, starts, ends, steps=steps)
        inside = np.flatnonzero((factor > 1) & np.isfinite(factor))
        if len(inside) and not part.stress.proportional:  # a closer look at the way to each load
            nearer, unsafe = first_crossing(along, starts[inside], ends[inside], 1.0, steps // 6)
            factor[inside[unsafe]], found[inside[unsafe]] = nearer[unsafe], True
        return Crossing(factor, found)

    def _without_scan(
        self, critical: CriticalStress, points: FloatArray, stress: FloatArray, scaling: FloatArray
    ) -> FloatArray:
        """The reserve factors of a proportional stress; NaN for those that need a scan."""
        part, factor = self._part, np.full(len(points), np.nan)
        if part.tested and len(points) < _MANY_RAYS:
            return factor
        prior_std = part.error_at(part.space.origin[None])[1]  # no test speaks for zero load
        if part.material.trend is None:
            limit = critical(np.zeros(1), np.hypot(prior_std, part.material.doubt))
        else:
            limit = critical(np.zeros(len(points)), np.hypot(prior_std, scaling[1]))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            untested = limit * scaling[0] / stress
        factor[(limit > 0) & (stress <= 0)] = np.inf
        rays = np.flatnonzero((limit > 0) & (stress > 0) & np.isfinite(untested))
        if not part.tested or not len(rays):
            factor[rays] = untested[rays] * (1 - 1e-14)
            return factor

        # The error changes fastest on the tested paths, so those are examined with the rest.
        peaks = np.array([path[np.abs(path).sum(axis=1).argmax()] for path in part.load_paths()])
        peaks = peaks[part.calculated(peaks)[0] > 0]
        through = np.vstack([points[rays], peaks])
        stresses = np.r_[stress[rays], part.calculated(peaks)[0] if len(peaks) else []]
        scalings = np.hstack([scaling[:, rays], part.scaling(peaks)])

        def log_multiple(log: FloatArray, rows: IntArray) -> FloatArray:
            at = part.space.along(through[rows], np.exp(log))
            centre, std, cv = part.demand(at, Known(stresses[rows], scalings[:, rows]))
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.log(critical(std, cv) / centre)

        typical = np.median(untested[rays] * stress[rays] / scaling[0, rays])
        guess = np.log(np.r_[untested[rays], (typical * scalings[0] / stresses)[len(rays) :]])
        examined = np.r_[: len(rays) : 1 + len(rays) // _RAYS_EXAMINED, len(rays) : len(through)]
        if crosses_once(log_multiple, guess, examined):
            factor[rays] = np.exp(fixed_points(log_multiple, guess[: len(rays)]))
        return factor
