"""A model and the tests of the part, as the core takes them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from envelope.boundary.core import Level, RouteBoundary
from envelope.boundary.core._scope import probes
from envelope.boundary.corrected._models import EnvelopeModel, Model
from envelope.boundary.failure_points._route import FailureRoute, scatter_prior, specimen_route
from envelope.boundary.failure_points._specimens import loaded
from envelope.coupons._strength import CouponStrength
from surrogates.base._design import GreedyDesign
from surrogates.base._families import Family
from surrogates.base._parallel import one_blas_thread
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import NOT_RUN, PASSED, Diagnostic
from surrogates.radial._correction import CorrectionModel
from surrogates.radial._failures import ScatterPrior
from surrogates.radial._likelihood import Observations
from surrogates.radial._model import RadialPosterior, without_strays
from surrogates.radial._posterior import below_median

# With no coupons and no scatter in the model, σ lies between 2% and 30% in 19 parts of 20.
_UNKNOWN_SCATTER = ScatterPrior(0.08, 0.7)
_LEAST_SCATTER = 0.003  # a model's scatter below this is rounding, and no part's
# No model is out by this factor, or by this many times model_error, while many units are.
_OTHER_UNITS, _OTHER_UNITS_SCORE = 4.0, 5.0
_CONTRADICTED = 3.0  # a correction of this many times model_error has 1 chance in 370
_ASYMMETRY = 0.02  # in log load; a mesh can cause this much
_PROBES, _DRAWS = 200, 2000
_INTERVAL = (0.025, 0.975)
# The model's checks of these are about its own scatter, which the correction has taken over.
_OF_SCATTER = ("tail", "batches", "distribution", "scatter")


class CorrectedBoundary(RouteBoundary):
    """The corrected envelope, with the model's own checks, modes and directions."""

    route: FailureRoute

    def __init__(
        self,
        model: Model,
        points: FloatArray,
        specimens: Observations,
        families: Mapping[str, Family],
        *,
        coupons: CouponStrength | None,
        model_error: float,
        batch: Any,
    ) -> None:
        self.model, self._model_error = model, model_error
        self.space = space = model.space
        everywhere = probes(space, model.tests)
        self.on_model = _on_boundary(model, everywhere[:: 1 + len(everywhere) // _PROBES])
        used = specimens.take(loaded(specimens.rays, specimens.failed))
        used = _check_tests(model, points[used.row], used, model_error)

        _check_symmetry(model, self.on_model)
        prior, own = scatter_prior(coupons), None
        if prior is None and (own := _own_scatter(model, self.on_model)):
            prior = ScatterPrior.of_sample(own, model.tests.count or np.inf)
        correct = partial(
            CorrectionModel,
            space,
            predict=model.along,
            probes=(space.rays(self.on_model), space.settings(self.on_model)),
            capacity=model.capacities(),
            model_error=model_error,
            scatter=prior or _UNKNOWN_SCATTER,
            own_scatter=own,
        )
        with one_blas_thread():
            self.correction, strays = without_strays(correct, used)
        posterior = RadialPosterior(space, (self.correction,), (strays,))
        route = specimen_route(posterior, points, specimens, families, coupons, batch, prior)
        known = coupons.n if coupons is not None else model.tests.count if own else 0
        route.tests = replace(route.tests, count=len(used) + (known or 0))
        route.diagnostics = {
            **route.diagnostics,
            "model_error": self._check_error(route, points[used.row], used),
        }
        super().__init__(route)
        self._probes = everywhere

    def assumptions(self, level: Level, *, of_fit: bool = False) -> dict[str, Diagnostic]:
        own = super().assumptions(level, of_fit=of_fit)
        if not isinstance(self.model, EnvelopeModel):
            return own
        inherited = self.model.boundary.assumptions(level.at(level.confidence), of_fit=of_fit)
        return own | {n: d for n, d in inherited.items() if d.failed and n not in _OF_SCATTER}

    def beyond_runs(self, level: Level, loads: FloatArray | None = None) -> dict[str, Diagnostic]:
        """Tests that all survived leave the boundary to the model, so nothing is extrapolated."""
        return {}

    def details(
        self, points: FloatArray, factor: FloatArray, level: Level
    ) -> dict[str, NDArray[Any]]:
        model, columns = self.model, {}
        if isinstance(model, EnvelopeModel):
            median = model.boundary.crossing(points, Level(0.5)).factor
            columns = model.boundary.details(points, median, Level(0.5))
        if len(model.modes) > 1:
            modes, moving = np.zeros(len(points), np.intp), self.space.rays(points).any(axis=1)
            modes[moving] = self._governing(points[moving]) if moving.any() else 0
            columns["mode"] = np.array(model.modes, dtype=object)[modes]
        return columns

    def estimates(self) -> pd.DataFrame:
        """Return the bias, each mode's bias and the scatter, with their intervals.

        A bias is the part's median strength over the model's, less 1, as a geometric mean over the
        boundary or over the part of it where a mode governs.
        """
        points, rng = self.on_model, np.random.default_rng(0)
        draws = self._as_bias(points, np.exp(self.route.estimate.draws(points, 0.5, _DRAWS, rng)))
        modes, shares = self._governing(points), (0.5, *_INTERVAL)
        parts = {"bias": draws}
        if len(self.model.modes) > 1:
            parts |= {f"bias of {n}": draws[:, modes == k] for k, n in enumerate(self.model.modes)}
        rows = {
            name: np.expm1(np.quantile(part.mean(axis=1), shares)) if part.size else [np.nan] * 3
            for name, part in parts.items()
        }
        weights = self.route.estimate.widest
        cumulative = weights.weights.cumsum() - weights.weights / 2
        rows["scatter"] = np.exp(np.interp(shares, cumulative, weights.log_scatter))
        return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "lower", "upper"])

    def suggest(self, n: int, loads: FloatArray | None, pf: float) -> FloatArray:
        """Return the tests that most reduce the variance of the tolerances in some directions."""
        targets = candidates = self.on_model
        if loads is not None:
            targets = _on_boundary(self.model, loads[:: 1 + len(loads) // _PROBES])
            candidates = np.vstack([targets, candidates])
        candidates = candidates[
            np.arange(max(len(candidates), n) + n * len(targets)) % len(candidates)
        ]
        posterior, correction = self.route.estimate, self.correction
        _, rows, scatter, of_scatter = posterior.linear_form(candidates)
        cuts = correction.on(
            self.space.rays(candidates), self.space.settings(candidates)
        ).support.alternatives
        rows = np.hstack([rows, (cuts - cuts.mean(axis=1, keepdims=True)) / np.sqrt(cuts.shape[1])])
        wanted = rows[: len(targets)].copy()
        level = below_median(posterior.family, pf, scatter)[:, None]
        wanted[:, : of_scatter.shape[1]] -= (level * of_scatter)[: len(targets)]
        picks = GreedyDesign(wanted).pick(rows, scatter**-2, n)
        tests = candidates[picks]
        return self.space.along(tests, posterior.reserve_factor(tests, 0.5, None))

    def _as_bias(self, points: FloatArray, ratio: FloatArray) -> FloatArray:
        """The log of the part's strength over the model's, from that ratio along rays."""
        gain = self.correction.amplification(self.space.rays(points), self.space.settings(points))
        return np.log1p(np.maximum((ratio - 1) / gain, -0.999))

    def _governing(self, points: FloatArray) -> NDArray[np.intp]:
        rays, settings = self.space.rays(points), self.space.settings(points)
        return self.correction.governing(rays, settings).argmin(axis=1)

    def _check_error(
        self, route: FailureRoute, points: FloatArray, tests: Observations
    ) -> Diagnostic:
        if not len(tests):
            return Diagnostic(NOT_RUN, "There is no test, so the model's error is the prior's.")
        reserve, _, std, _ = self.model.along(tests.rays, tests.settings)
        modes = np.arange(len(tests)), reserve.argmin(axis=1)
        median = route.estimate.reserve_factor(points, 0.5, None)
        change = self._as_bias(points, median / np.exp(reserve[modes]))
        scores = np.abs(change) / np.hypot(self._model_error, std[modes])
        largest = float(np.expm1(change[scores.argmax()]))
        found = (
            f"At the tests, the part's strength differs from the model's by up to {largest:+.0%}"
        )
        if scores.max() < _CONTRADICTED:
            return Diagnostic(PASSED, f"{found}, which model_error allows.", largest)
        failure = Diagnostic.failure(
            f"{found}, far more than model_error={self._model_error:g} allows. Away from the tests "
            "the model may be out by as much, and the bound may not hold there.",
            "Check the units and the model, or raise model_error.",
        )
        return replace(failure, statistic=largest)


def _on_boundary(model: Model, points: FloatArray) -> FloatArray:
    """Where these rays meet the model's median boundary, or else leave its evidence."""
    points = points[model.space.rays(points).any(axis=1)]
    reserve, found, _, _ = model.predict(points)
    least = reserve.min(axis=1)
    usable = np.isfinite(least)
    if (met := usable & (found & (reserve == least[:, None])).any(axis=1)).any():
        usable = met
    if not usable.any():
        raise ValueError(
            "model gives no failure load in any of these directions, so there is nothing to "
            "correct or to test. Check the model's own diagnostics, its units and its range."
        )
    return model.space.along(points[usable], np.exp(least[usable]))


def _own_scatter(model: Model, points: FloatArray) -> float | None:
    """The model's typical scatter on its boundary, if it has any."""
    reserve, _, _, scatter = model.predict(points)
    typical = float(np.median(scatter[np.arange(len(points)), reserve.argmin(axis=1)]))
    return typical if typical > _LEAST_SCATTER else None


def _check_symmetry(model: Model, points: FloatArray) -> None:
    """Refuse a symmetry that the model itself denies, by more than its own uncertainty."""
    space = model.space
    for flip in space.symmetry:
        mirrored = points * np.where(np.isin(range(space.width), flip), -1.0, 1.0)
        (_, _, std, _), (reserve, found, other_std, _) = map(model.predict, (points, mirrored))
        allowed = _ASYMMETRY + _CONTRADICTED * np.hypot(std, other_std)
        if (weaker := found & (reserve < -allowed)).any():
            loss = -np.expm1(reserve[weaker].min())
            raise ValueError(
                f"symmetry does not hold in the model, which is {loss:.0%} weaker on one side of a "
                "mirror. Leave that symmetry out."
            )


def _check_tests(
    model: Model, points: FloatArray, tests: Observations, model_error: float
) -> Observations:
    """Refuse tests that cannot be of this model. Return those that it speaks of."""
    if not len(tests):
        return tests
    reserve = model.predict(points).log_reserve.min(axis=1)
    if (unknown := tests.failed & ~np.isfinite(reserve)).any():
        what = "never fails" if reserve[unknown][0] > 0 else "has no evidence"
        raise ValueError(
            f"The test in row {tests.row[unknown][0]} broke in a direction, or at conditions, "
            f"where the model {what}. Check its loads and their signs, or extend the model."
        )
    typical = np.median(reserve[tests.failed]) if tests.failed.any() else min(reserve.min(), 0.0)
    if abs(typical) > max(np.log(_OTHER_UNITS), _OTHER_UNITS_SCORE * model_error):
        raise ValueError(
            f"The tests reach about {np.exp(-typical):.3g} times the model's failure load, so they "
            "seem to be in other units, or of other loads. Give them in the model's units and "
            "order. If the model really is that far out, raise model_error."
        )
    return tests.take(np.isfinite(reserve))
