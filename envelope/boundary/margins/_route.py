"""One mode's runs as a route of the core."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from envelope.boundary.core import LOAD_RESPONSE, NO_SCATTER, Evidence, Level, Route, Tests
from envelope.boundary.margins._checks import load_response
from envelope.boundary.margins._collapses import Collapses
from envelope.boundary.margins._contour import Contour
from envelope.boundary.margins._modes import Mode, Runs
from envelope.boundary.margins._regressors import RegressorResponse
from envelope.boundary.margins._scatter import Spread, log_std
from envelope.boundary.margins._strength import MarginStrength
from surrogates.base._families import FAMILIES, LOGNORMAL, Family
from surrogates.base._regions import Cone, Polytope
from surrogates.base._thresholds import LEAST_SCATTER, ORDINARY_PF
from surrogates.base._typing import BoolArray
from surrogates.base._warnings import PASSED, Diagnostic, collected, finding_of


@dataclass(kw_only=True)
class MarginRoute(Route):
    """What a mode's values say of strength."""

    regressor: Any
    contour: Contour
    collapses: Collapses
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


def margin_route(
    mode: Mode, is_reversed: bool, regressor: Any, families: Sequence[str], stated: float | None
) -> MarginRoute:
    """Build a mode's route around its radial fit, or around a clone of ``regressor``."""
    runs, scatter, given = mode.runs, mode.radial.scatter, stated or 0.0
    failed, collapsed = mode.values >= runs.kind.threshold, np.isinf(mode.values)
    (nodes, skew), contour = mode.scatter, mode.contour
    diagnostics: dict[str, Diagnostic] = {}
    if regressor is None:
        regressor = copy(mode.regressor)
        if runs.kind.sign < 0:
            regressor.responses_ = [mode.radial.negated()]
    else:
        noise = float(np.median(mode.radial.noise_std(mode.on_contour))) + 1e-300
        response, diagnostics = _fit_other(mode, clone(regressor), noise)
        regressor, contour = response.regressor, runs.contour(response, reach=1.0)
        nodes = nodes * min(1.0, 1.5 * response.held_out / noise)  # no more than it leaves over

    seen = Spread.of(nodes, scatter.weights).median
    diagnostics[LOAD_RESPONSE] = load_response(mode, seen, is_reversed)
    seen *= seen > LEAST_SCATTER
    share = seen**2 / (seen**2 + given**2 or 1)

    def spread(family: Family) -> Spread:
        total = Spread.of(np.hypot(nodes, log_std(family, given)), scatter.weights, skew, share)
        return total.under(family) if seen else total

    points = runs.points
    collapses = Collapses.of(
        runs.space, points[collapsed], mode.unexplained[collapsed], points[~failed]
    )
    misses, exact = mode.radial.misses, not (seen or given)
    offered = {NO_SCATTER: LOGNORMAL} if exact else {name: FAMILIES[name] for name in families}
    unsure = seen and stated is None and runs.batch is None
    claimed = not diagnostics[LOAD_RESPONSE].failed
    diagnostics["scatter"] = _maybe_kink(seen) if unsure and claimed else _scatter(seen, given)
    diagnostics["collapse"] = _collapse(mode, collapsed)
    batches = None if runs.batch is None else len(np.unique(runs.batch))
    return MarginRoute(
        runs.space,
        {
            n: MarginStrength(contour, collapses, f, spread(f), misses, bool(seen), exact)
            for n, f in offered.items()
        },
        _evidence(runs, contour.reach),
        Tests(points, failed, count=len(points) if seen else None, batches=batches),
        diagnostics,
        regressor=regressor,
        contour=contour,
        collapses=collapses,
        seen=seen,
        scatter=float(np.hypot(seen, given)),
    )


def _fit_other(
    mode: Mode, regressor: Any, noise: float
) -> tuple[RegressorResponse, dict[str, Diagnostic]]:
    """Fit a user's regressor. Where most failures collapsed, the radial fit stands in for them."""
    runs, values = mode.runs, mode.values.copy()
    threshold, sign = runs.kind.threshold, runs.kind.sign
    missing = np.isinf(values) & ~mode.unexplained
    if 2 * missing.sum() > np.sum(values >= threshold):
        values[missing] = mode.radial.along(runs.points[missing])(np.ones(1)).clip(threshold)
    points, values = runs.points[np.isfinite(values)], values[np.isfinite(values)]
    with collected() as held:
        regressor.fit(runs.space.table(points), sign * values)
    held = [warning for warning in held if warning.diagnostic != "fitted_range"]  # a search's folds
    response = RegressorResponse(regressor, sign, runs.space, mode.radial)
    diagnostics = {warning.diagnostic or "regressor": finding_of(warning) for warning in held}
    return response.validated(points, values, threshold, noise), diagnostics


def _evidence(runs: Runs, reach: float) -> Evidence:
    rays = runs.space.rays(runs.points)
    region, cone = Polytope.enclosing(reach * rays), Cone.of_samples(rays)
    return Evidence(region, (cone,), beyond="too far beyond the runs")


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


def _collapse(mode: Mode, collapsed: BoolArray) -> Diagnostic:
    if not mode.unexplained.any():
        return Diagnostic(PASSED, f"{collapsed.sum()} run(s) collapsed, none against the values.")
    rows = np.flatnonzero(mode.unexplained)
    found = Diagnostic.failure(
        f"{len(rows)} run(s) collapsed at loads that the other values call safe, the first in row "
        f"{rows[0]}. Around them the envelope is cut back to the runs that passed, and there it "
        "has no stated confidence.",
        "Check that those runs broke the part and not the solver, and give that failure a column "
        "of its own.",
    )
    return replace(found, positions=tuple(rows.tolist()))
