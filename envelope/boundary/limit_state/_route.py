"""A limit state as a route: its evidence, its diagnostics and its posterior of strength along rays.

Pf at a load is an integral (`_interference.py`), which stands behind the core's interface as a
closed form. The core chooses among the families by their log evidence, and finds the confidence for
a whole envelope from the joint draws (`_draws.py`).

Where the calculated stress is proportional to the load, a reserve factor needs no scan of the ray.
Let G(λ) be the multiple that would be on the boundary if the model error kept the value that it has
at the multiple λ. The boundary is where G(λ) = λ. If log G rises more slowly than log λ, there is
only one such place, and a few secant steps find it.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from envelope.boundary.core import (
    Crossing,
    Evidence,
    Level,
    PfOnRays,
    Route,
    Source,
    StrengthPosterior,
    Tests,
    bounded_crossing,
    first_crossing,
)
from envelope.boundary.limit_state._draws import boundary_draws
from envelope.boundary.limit_state._interference import (
    CriticalStress,
    FailureProbability,
    capacity_of,
)
from envelope.boundary.limit_state._part import Known, Part
from surrogates.base._typing import FloatArray, IntArray
from surrogates.base._warnings import Diagnostic

_STEPS, _STEPS_IF_TESTED = 48, 16  # of the scan along a ray; a tested error is costly to evaluate
# From this many rays, a sample of them is examined, so that the rest need no scan.
_MANY_RAYS, _RAYS_EXAMINED = 5000, 400
_NEAR_THE_BAND = 0.99  # joint draws are most accurate near the boundary at this confidence
_LEVELS_KEPT = 64  # the most levels whose tables are cached

Tables = TypeVar("Tables")

_STEEPEST = 0.7  # slope of log G in log λ. From 1 up, a ray could cross the boundary again.
_GRID = np.linspace(-1.0, 1.0, 65)
_TOLERANCE, _MOST_STEPS = 1e-6, 12
_RAYS_AT_ONCE = 20_000

LogMultiple = Callable[[FloatArray, IntArray], FloatArray]  # log G at the log λ of some rays


class LimitRoute(Route):
    """Coupons, a stress model and element tests."""

    tail_remedy = (
        "give CouponStrength distribution='auto' and set a confidence",
        'set distribution = "auto" in [coupons], with a confidence',
    )

    def __init__(self, part: Part) -> None:
        self.part, space, material = part, part.space, part.material
        region = part.region and part.region.measured_from(space.origin[space.loads])
        evidence = Evidence(region, beyond="outside the range of the stress model")
        self.of_stress = part.diagnose_stress()
        if not evidence.holds_origin:
            self.of_stress["origin_in_range"] = Diagnostic.failure(
                "The origin lies outside the range of the stress model. A ray that is safe where "
                "it enters that range is taken to be safe before it; other rays are beyond the "
                "evidence.",
                "Add runs down to the origin, or give a preload as the origin.",
            )
        of_error = {} if part.error is None else part.error.diagnose()
        super().__init__(
            space,
            {name: LimitPosterior(part, name, self._search) for name in material.families},
            evidence,
            Tests(load_paths=part.load_paths(), count=material.count, batches=material.batches),
            {**material.diagnostics, **self.of_stress, **of_error},
        )

    def examine(self, points: FloatArray, level: Level) -> dict[str, Diagnostic]:
        return self.part.examine(points)

    def governing(self, points: FloatArray) -> dict[str, NDArray[Any]]:
        return self.part.stress.governing(self.part.inputs(points))

    def _search(
        self, strength: StrengthPosterior, points: FloatArray, pf: float, confidence: float | None
    ) -> Crossing:
        reach = self.evidence.reach(self.space.rays(points))
        return bounded_crossing(self, strength, points, reach, pf, confidence)


class LimitPosterior(StrengthPosterior):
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
        probability = self._cached(FailureProbability, confidence)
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

    def on_rays(self, points: FloatArray) -> PfOnRays | None:
        part = self._part
        if part.region is not None or not part.proportional:
            return None
        stress, scaling = part.calculated(points)[0], part.scaling(points)

        def probability(
            rows: IntArray, multiples: FloatArray, confidence: float | None
        ) -> FloatArray:
            known = Known(stress[rows] * multiples, scaling[:, rows])
            demand = part.demand(part.space.along(points[rows], multiples), known)
            return self._cached(FailureProbability, confidence)(*demand)

        return probability

    def without(self, source: Source) -> "LimitPosterior":
        return LimitPosterior(self._part.without(source), self._family, self._search)

    def draws(
        self, points: FloatArray, pf: float | FloatArray, count: int, rng: np.random.Generator
    ) -> FloatArray:
        levels, level = np.unique(np.broadcast_to(pf, len(points)), return_inverse=True)
        strengths = capacity_of(self._population).quantile_draws(levels, count, rng)
        # Equal loads share one ray. It is searched once, at the middle one of the Pfs.
        ray = pd.factorize(np.unique(points, axis=0, return_inverse=True)[1].ravel())[0]
        points, middle = points[np.unique(ray, return_index=True)[1]], len(levels) // 2
        near = self._search(self, points, levels[middle], _NEAR_THE_BAND).factor
        if (lost := ~((near > 0) & np.isfinite(near))).any():
            near[lost] = self._search(self, points[lost], levels[middle], 0.5).factor
        near[~((near > 0) & np.isfinite(near))] = 1.0
        typical = np.log(np.median(strengths, axis=0).clip(1e-3 * np.abs(strengths).mean()))
        shift = (typical - typical[middle])[level]
        points = self._part.space.along(points, near)
        draws = boundary_draws(self._part, points, ray, shift, strengths[:, level], rng)
        return np.log(near[ray]) + draws

    def _critical(self, pf: float, confidence: float | None) -> CriticalStress:
        return self._cached(CriticalStress, pf, confidence).fresh()

    def _cached(self, kind: Callable[..., Tables], *level: float | None) -> Tables:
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
        """Scan the rays. What is already known along them is passed as further columns."""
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
            limit = critical(np.zeros(1), np.hypot(prior_std, part.material.cv))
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
        if _crosses_once(log_multiple, guess, examined):
            factor[rays] = np.exp(_fixed_points(log_multiple, guess[: len(rays)]))
        return factor


def _crosses_once(log_multiple: LogMultiple, guess: FloatArray, rays: IntArray) -> bool:
    """Whether these rays each cross the boundary once, near the log multiple ``guess``."""
    at = guess[rays, None] + _GRID
    values = log_multiple(at.ravel(), np.repeat(rays, len(_GRID))).reshape(at.shape)
    gentle = np.diff(values, axis=1) < _STEEPEST * (_GRID[1] - _GRID[0])
    return bool(gentle.all() and np.all(np.abs(values - guess[rays, None]) < _GRID[-1]))


def _fixed_points(log_multiple: LogMultiple, guess: FloatArray) -> FloatArray:
    """The log λ of each ray's boundary, from its safe side; NaN where it is not settled."""
    roots = np.full(len(guess), np.nan)
    for start in range(0, len(guess), _RAYS_AT_ONCE):
        rays = np.arange(start, min(start + _RAYS_AT_ONCE, len(guess)))
        at = guess[rays]
        step = gap = log_multiple(at, rays) - at
        for _ in range(_MOST_STEPS):
            settled = np.abs(step) < _TOLERANCE
            roots[rays[settled]] = (at + np.minimum(step, 0.0))[settled]
            going = ~settled & np.isfinite(step)
            if not going.any():
                break
            rays, at, step, before = rays[going], (at + step)[going], step[going], gap[going]
            gap = log_multiple(at, rays) - at
            step = gap / np.clip((before - gap) / step, 1 - _STEEPEST, 10.0)
    return roots
