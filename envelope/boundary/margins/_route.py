"""One mode's runs as a route of the core."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone

from envelope.boundary.core import LOAD_RESPONSE, NO_SCATTER, Evidence, Level, Route, Tests
from envelope.boundary.margins._checks import CLEARLY, MOSTLY
from envelope.boundary.margins._contour import SCORE, Contour, RegressorResponse, sizes
from envelope.boundary.margins._modes import Mode
from envelope.boundary.margins._posterior import MarginPosterior
from surrogates.base._families import LOGNORMAL, Family
from surrogates.base._gp import ERROR_DF
from surrogates.base._regions import Cone, Polytope
from surrogates.base._thresholds import LEAST_SCATTER, NEAR_ORIGIN, ORDINARY_PF
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.base._warnings import PASSED, Diagnostic, collected, finding_of

_OUTWARDS = np.geomspace(1, 4, 9)[:, None]  # multiples of the load at which the runs begin
_MOST_RAYS = 200


@dataclass(kw_only=True)
class MarginRoute(Route):
    """What a mode's values say of strength."""

    mode: Mode
    regressor: Any
    contour: Contour
    explored: Contour  # the one that chooses runs: it keeps the strays, so runs go to them
    seen: float  # the scatter that the runs show; 0 if none
    scatter: float  # with that which was given

    def diagnose(self, level: Level) -> dict[str, Diagnostic]:
        if self.seen or not self.scatter:
            return {}
        if level.pf >= ORDINARY_PF:
            detail = f"At Pf = {level.pf:g} the usual distributions of strength agree."
            return {"tail": Diagnostic(PASSED, detail)}
        detail = (
            f"The scatter is given and no run shows it, so at pf={level.pf:g} the envelope rests "
            "on the assumed tail. No confidence level covers a heavier one."
        )
        remedy = "Unless you know that the tail is right, {}."
        cautious = "weibull" in self.families and (level.confidence or len(self.families) == 1)
        remedies = () if cautious else map(remedy.format, self.tail_remedy)
        return {"tail": Diagnostic.failure(detail, *remedies)}

    def origin_probability(self, points: FloatArray) -> FloatArray | float:
        """1 where the fit clearly fails at the origin, and otherwise 0."""
        if not self._origin_may_fail:
            return 0.0
        mean, std = self._at_origin(points)
        return (mean - CLEARLY * std >= self.contour.threshold).astype(np.float64)

    def too_near(self, points: FloatArray) -> BoolArray:
        if not self._rises_inwards:
            return super().too_near(points)
        return self._first_run(points) > 1

    @cached_property
    def _rays(self) -> FloatArray:
        """Some runs under load, whose rays stand for all."""
        points = self.mode.runs.points[np.argsort(self.mode.values)]
        points = points[self.space.rays(points).any(axis=1)]
        return points[:: 1 + len(points) // _MOST_RAYS]

    @cached_property
    def _origin_may_fail(self) -> bool:
        """Whether the fit fails there, and a run bears that out. Otherwise it is unknown.

        Such a run lies near the origin, or on a ray that has failed before the runs begin.
        """
        if np.all(self._at_origin(self._rays)[0] < self.contour.threshold):
            return False
        failed_from_the_start = np.isinf(self.contour.locate(self._rays).utilisation)
        return self.contour.nearest <= NEAR_ORIGIN or bool(failed_from_the_start.any())

    @cached_property
    def _rises_inwards(self) -> bool:
        """Whether the response climbs towards the origin where the runs begin, as a seal's does.

        It does if that is so on nearly every ray, or on half of them and the origin may fail. A fit
        that is exact and safe at the origin speaks for the loads in between.
        """
        response, threshold = self.contour.response, self.contour.threshold
        mean, std = map(np.median, self._at_origin(self._rays))
        if not self.contour.nearest or std < LEAST_SCATTER * (threshold - mean):
            return False
        first = self.space.along(self._rays, self._first_run(self._rays))
        values = response.along(first)(_OUTWARDS.clip(max=(1 / sizes(self.space, first)).clip(1)))
        share = np.mean(values[0] - values.min(axis=0) > SCORE * response.std(first))
        return bool(share >= MOSTLY or (share > 0 and mean + SCORE * std >= threshold))

    def _at_origin(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        response, starts = self.contour.response, self.space.along(points, 0.0)
        return response.along(starts)(np.ones(1)), response.std(starts)

    def _first_run(self, points: FloatArray) -> FloatArray:
        """The multiple of each load at which its ray comes among the runs."""
        enters = self._range.span(self.space.rays(points))[0]
        nearest = self.contour.nearest / sizes(self.space, points).clip(1e-300)
        return np.maximum(np.nan_to_num(enters, posinf=0.0), nearest)

    @cached_property
    def _range(self) -> Polytope:
        return Polytope.around(self.space.mirrored(self.space.rays(self.mode.runs.points)))


def margin_route(
    mode: Mode,
    checks: Mapping[str, Diagnostic],
    regressor: Any,
    families: Mapping[str, Family],
    stated: float | None,
) -> MarginRoute:
    """Build a mode's route around its own fit, or around a clone of ``regressor``."""
    runs, scatter, contour, given = mode.runs, mode.scatter, mode.contour, stated or 0.0
    diagnostics, df = dict(checks), mode.response.df
    if regressor is None:
        regressor = copy(mode.regressor)
        regressor.responses_ = [replace(mode.response, sign=runs.kind.sign)]
    else:
        noise = float(np.median(mode.response.noise_std(mode.on_contour))) + 1e-300
        response, warned = _fit_other(mode, clone(regressor), noise)
        diagnostics |= warned
        if response.misfit:  # it gathers at corners
            df = ERROR_DF
        regressor, contour = response.regressor, runs.contour(response, reach=1.0)
        share = min(1.0, 1.5 * response.held_out / noise)  # no more scatter than it leaves over
        scatter = replace(scatter, total=share * scatter.total, between=share * scatter.between)

    seen = scatter.typical
    unsure = seen and stated is None and runs.batch is None
    claimed = not diagnostics[LOAD_RESPONSE].failed
    diagnostics["scatter"] = _maybe_kink(seen) if unsure and claimed else _scatter(seen, given)
    if mode.strong.any():
        diagnostics["influence"] = _strong_strays(mode.strong)
    if not (seen or given):
        families = {NO_SCATTER: LOGNORMAL}
    rays = runs.space.mirrored(runs.space.rays(runs.points))
    region, cone = Polytope.enclosing(contour.reach * rays), Cone.of_samples(rays)
    return MarginRoute(
        runs.space,
        {
            name: MarginPosterior(contour, family, scatter, given, mode.response.residuals, df)
            for name, family in families.items()
        },
        Evidence(region, (cone,), beyond="too far beyond the runs"),
        _tests(mode, seen),
        diagnostics,
        mode=mode,
        regressor=regressor,
        contour=contour,
        explored=contour if mode.with_strays is None else runs.contour(mode.with_strays),
        seen=seen,
        scatter=float(np.hypot(seen, given)),
    )


def _tests(mode: Mode, seen: float) -> Tests:
    """The runs, each with the multiple of its load at which its value says that its part fails."""
    points, batch, collapsed = mode.runs.points, mode.runs.batch, np.isinf(mode.values)
    known = mode.contour.met(points) & ~collapsed
    excess = mode.contour.excess(points, np.where(known, mode.values, np.nan))
    strength = np.exp(-excess) / mode.contour.locate(points).utilisation.clip(1e-300)
    return Tests(
        points,
        mode.failed,
        count=len(points) if seen else None,
        batches=None if batch is None else len(np.unique(batch)),
        strength=np.where(mode.failed, strength.clip(max=1), strength.clip(1)),
        exact=not seen,
        collapsed=collapsed,
        unexplained=mode.weak,
    )


def _fit_other(
    mode: Mode, regressor: Any, noise: float
) -> tuple[RegressorResponse, dict[str, Diagnostic]]:
    """Fit a user's regressor. Where most failures collapsed, the mode's fit stands in for them."""
    runs, values, threshold = mode.runs, mode.values.copy(), mode.runs.kind.threshold
    missing = np.isinf(values) & ~mode.weak
    if 2 * missing.sum() > np.sum(values >= threshold):
        values[missing] = mode.response.along(runs.points[missing])(np.ones(1)).clip(threshold)
    rows = np.isfinite(values) & ~mode.weak & ~mode.strong
    response = RegressorResponse(regressor, runs.kind.sign, runs.space, mode.response)
    with collected() as held:
        response = response.fitted(runs.points[rows], values[rows], threshold, noise)
    held = [warning for warning in held if warning.diagnostic != "fitted_range"]  # a search's folds
    return response, {warning.diagnostic or "regressor": finding_of(warning) for warning in held}


def _scatter(seen: float, given: float) -> Diagnostic:
    found = f"The runs show a scatter of {seen:.1%} in the failure load, which counts as the part's"
    found = found if seen else "The runs show no scatter"
    if given:
        return Diagnostic(PASSED, f"{found}, and {given:.1%} is added as given.", seen)
    meaning = "" if seen else ", so Pf is only the chance that the true margin is negative"
    return Diagnostic(PASSED, f"{found}{meaning}.", seen)


def _maybe_kink(seen: float) -> Diagnostic:
    remedy = "Give a real part's scatter, as in {}0.05, or 0 if the runs are tests of real parts."
    found = Diagnostic.failure(
        f"The runs seem to scatter by {seen:.1%} in the failure load, and Pf rests on that alone. "
        "If they come from a solver, it is only the misfit at a change of mode, and a real part "
        "may scatter far more.",
        remedy.format("scatter="),
        remedy.format("--scatter "),
    )
    return replace(found, statistic=seen)


def _strong_strays(strong: BoolArray) -> Diagnostic:
    rows = np.flatnonzero(strong)
    found = Diagnostic.failure(
        f"{len(rows)} run(s) are far safer than the other runs allow, the first in row {rows[0]}, "
        "counting from 0. They are left out, so that they raise no answer.",
        "Check those runs.",
    )
    return replace(found, positions=tuple(rows.tolist()))
