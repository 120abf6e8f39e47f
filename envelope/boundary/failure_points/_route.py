"""What broken specimens imply, as the core takes it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from envelope.boundary.core import (
    LOAD_RESPONSE,
    Crossing,
    Evidence,
    Level,
    Route,
    Source,
    StrengthPosterior,
    Tests,
)
from envelope.boundary.failure_points._checks import check_loads, check_paths, check_scatter
from envelope.boundary.failure_points._specimens import UserCriterion, loaded
from envelope.coupons._strength import CouponStrength, coupon_scatter
from envelope.probability._posterior import Posterior, posterior_of
from envelope.probability._roots import solve_increasing
from surrogates.base._families import LOGNORMAL, Family, surviving
from surrogates.base._parallel import one_blas_thread
from surrogates.base._space import LoadSpace
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.base._warnings import Diagnostic
from surrogates.radial._checks import check_influence, weak_rows
from surrogates.radial._failures import Knowledge, ScatterPrior, fit_failures
from surrogates.radial._likelihood import Observations
from surrogates.radial._model import RadialPosterior

_UNEXPLAINED = 1e-3  # the share of sound campaigns in which the envelope is cut back around a row
_KNOTS = 256  # loads at which an exact bound on Pf is solved; it is interpolated between them
_FARTHEST, _INDICES = 1e6, (-200.0, 30.0)  # the limits of a standardised load, and of a variate
_NUDGE = 1e-4
_SLOWEST = 1e-3  # the least density along a path, as a share of that along the ray


@dataclass
class FailureStrength(StrengthPosterior):
    """The radial model of the specimens under one family, which is fitted on first use."""

    posterior: RadialPosterior
    evidence: float

    extrapolates = keeps_a_block = True

    @property
    def log_evidence(self) -> float:
        return self.evidence

    def probability(self, points: FloatArray, confidence: float | None) -> FloatArray:
        return self.posterior.probability(points, confidence)

    def crossing(self, points: FloatArray, pf: float, confidence: float | None) -> Crossing:
        return Crossing(*self.posterior.crossing(points, pf, confidence))

    def draws(
        self, points: FloatArray, pf: float | FloatArray, count: int, rng: np.random.Generator
    ) -> FloatArray:
        return self.posterior.draws(points, pf, count, rng)

    def without(self, source: Source) -> StrengthPosterior:
        if source != "batches":
            return self
        return replace(self, posterior=replace(self.posterior, new_batch=False))


@dataclass
class ReplicateStrength(FailureStrength):
    """Measured failures under one load have an exact bound, which the engine's may not pass."""

    exact: dict[int, Posterior]  # for each sign of the load that has such failures

    def probability(self, points: FloatArray, confidence: float | None) -> FloatArray:
        chance = super().probability(points, confidence)
        if confidence is None:
            return chance
        for exact, rows, sizes in self._sides(points):
            t = exact.to_standard(sizes).clip(-_FARTHEST, _FARTHEST)
            knots = np.unique(t if len(t) <= _KNOTS else np.quantile(t, np.linspace(0, 1, _KNOTS)))
            index = solve_increasing(
                partial(_sureness, exact, confidence), knots, knots, limits=_INDICES
            )
            chance[rows] = np.maximum(chance[rows], exact.link.cdf(np.interp(t, knots, index)))
        return chance

    def crossing(self, points: FloatArray, pf: float, confidence: float | None) -> Crossing:
        factor, found = super().crossing(points, pf, confidence)
        if confidence is None:
            return Crossing(factor, found)
        for exact, rows, sizes in self._sides(points):
            factor[rows] = np.minimum(
                factor[rows], max(exact.lower_bound(pf, confidence), 0) / sizes
            )
        return Crossing(factor, found)

    def _sides(self, points: FloatArray) -> Iterator[tuple[Posterior, BoolArray, FloatArray]]:
        loads = self.posterior.space.rays(points)[:, 0]
        for sign, exact in self.exact.items():
            if (rows := sign * loads > 0).any():
                yield exact, rows, sign * loads[rows]


def _sureness(exact: Posterior, confidence: float, index: FloatArray, t: FloatArray) -> FloatArray:
    """Zero where the bound on the quantile at this standard variate is t, and rising with it."""
    return 1 - confidence - exact.quantile_cdf(t, index)


@dataclass(kw_only=True)
class FailureRoute(Route):
    """Specimens, and the strength under the family to estimate with."""

    estimate: RadialPosterior

    def examine(self, points: FloatArray, level: Level) -> dict[str, Diagnostic]:
        if (covered := self.estimate.within_evidence(points)).all():
            return {}
        detail = (
            f"{np.sum(~covered)} of {len(covered)} load(s) lie beyond the evidence: far from every "
            "broken specimen, or past the run-outs. Their Pf is a cautious value, up to 1."
        )
        return {"beyond_evidence": Diagnostic.failure(detail)}

    def log_likelihood(self, points: FloatArray, broke: BoolArray, path: FloatArray) -> FloatArray:
        """The log predictive likelihood of other specimens, in the log of the loads that rose."""
        density, survival = self.estimate.log_likelihood(points)
        rows = broke & (path != self.space.rays(points)).any(axis=1) & np.isfinite(density)
        if rows.any():  # off a ray, the density is the rate at which survival falls along the path
            before = points[rows]
            before[:, self.space.loads] -= _NUDGE * path[rows]
            hazard = (self.estimate.log_likelihood(before)[1] - survival[rows]) / _NUDGE
            least = density[rows] + np.log(_SLOWEST)
            density[rows] = np.maximum(survival[rows] + np.log(hazard.clip(1e-300)), least)
        return np.where(broke, density, survival)


def fit_route(
    space: LoadSpace,
    points: FloatArray,
    specimens: Observations,
    families: Mapping[str, Family],
    *,
    criterion: UserCriterion | None,
    coupons: CouponStrength | None,
    batch: Any,
    told: bool,
) -> FailureRoute:
    """Fit the specimens and check the fit. ``told`` says that the user gave their paths."""
    used = loaded(specimens.rays, specimens.failed)
    _check_enough(specimens)
    space = space.measured_on(points[used])
    specimens = replace(specimens, settings=space.settings(points))
    known = Knowledge(criterion, scatter_prior(coupons))
    with one_blas_thread():
        posterior = fit_failures(space, specimens.take(used), known)
    route = specimen_route(posterior, points, specimens, families, coupons, batch, known.scatter)
    scaled = specimens.scaled(space.scale[space.loads])
    found = check_loads(scaled, space.load_names or space.loads.tolist(), told)
    found |= route.diagnostics
    if not found[LOAD_RESPONSE].failed:
        found |= check_paths(specimens, route.estimate)
    strengths = {
        name: _with_exact(strength, specimens) for name, strength in route.families.items()
    }
    return replace(route, families=strengths, diagnostics=found)


def scatter_prior(coupons: CouponStrength | None) -> ScatterPrior | None:
    """Return what coupons say of the part's scatter."""
    if coupons is None:
        return None
    if not isinstance(coupons, CouponStrength):
        raise ValueError(
            f"coupons must be a CouponStrength; got a {type(coupons).__name__}. Pass "
            "CouponStrength(strengths), or CouponStrength.from_summary(mean, std, n)."
        )
    log_scatter, freedom, _ = coupon_scatter(coupons, LOGNORMAL)
    return ScatterPrior.of_sample(float(np.exp(log_scatter)), freedom)


def specimen_route(
    posterior: RadialPosterior,
    points: FloatArray,
    specimens: Observations,
    families: Mapping[str, Family],
    coupons: CouponStrength | None,
    batch: Any,
    prior: ScatterPrior | None,
) -> FailureRoute:
    """Return the route of a fitted model: its families, its tests and the checks of its scatter."""
    space, evidence = posterior.space, dict.fromkeys(families, 0.0)
    for name, family in families.items() if len(families) > 1 else ():
        evidence[name] = sum(model.log_evidence_of(family) for model in posterior.models)
        if coupons is not None:
            evidence[name] += coupon_scatter(coupons, family).log_evidence
    kept = [families[name] for name in surviving(evidence)]
    estimate = posterior.under(kept[0])
    diagnostics = check_scatter(estimate, prior)
    diagnostics["influence"] = check_influence(posterior, kept, batch)

    sides, scaled = [m.data for m in posterior.models], specimens.scaled(space.scale[space.loads])
    step = np.sum(scaled.path * scaled.rays, axis=1) / np.sum(scaled.rays**2, axis=1).clip(1e-300)
    tests = Tests(
        points,
        specimens.failed,
        count=int(specimens.rays.any(axis=1).sum()),
        batches=None if batch is None else min(len(np.unique(s.batch[s.failed])) for s in sides),
        held=tuple(space.loads[specimens.held.any(axis=0)].tolist()),
        strength=np.where(specimens.located, 1 - specimens.bracketed * step / 2, np.nan),
        unexplained=np.isin(specimens.row, weak_rows(posterior, kept, _UNEXPLAINED)),
    )
    strengths = {
        name: FailureStrength(replace(posterior, family=family), evidence[name])
        for name, family in families.items()
    }
    tests = tests if len(points) else Tests()
    return FailureRoute(space, strengths, Evidence(), tests, diagnostics, estimate=estimate)


def _with_exact(strength: Any, specimens: Observations) -> FailureStrength:
    """Add the exact bounds, where there are any. The engine's lognormal bound is itself exact."""
    posterior, exact = strength.posterior, {}
    if len(posterior.space.loads) == 1 and posterior.family != LOGNORMAL:
        for model in posterior.models:
            if model.prior.replicates and model.data.exact.all() and not posterior.space.symmetry:
                loads = specimens.rays[model.data.row, 0]
                exact[int(np.sign(loads[0]))] = posterior_of(posterior.family, np.abs(loads))
    return ReplicateStrength(posterior, strength.evidence, exact) if exact else strength


def _check_enough(specimens: Observations) -> None:
    if (failures := specimens.failed.sum()) < 2:
        raise ValueError(
            f"Scatter needs at least 2 specimens that broke; got {failures} among "
            f"{len(specimens)} sample(s). Test more specimens to failure."
        )
    if specimens.located.sum() < 2:
        raise ValueError(
            "Fewer than 2 specimens survived a load before they broke, so nothing shows how weak "
            "they were. Start the steps at a lower load."
        )
