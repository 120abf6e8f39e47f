"""Conditioning the radial model on runs.

`Fit` alternates three steps on up to a few hundred runs, the *anchors*, until none changes much:

1. Linearise the response about the present state, and move to the mean of that Gaussian model.
   This is a Gauss-Newton step towards the posterior mode, about which the posterior is normal.
2. Take a Newton step in the amplitudes and the scatter, on the evidence of the linear model.
3. Update the Gaussian site of each value that is only known to be exceeded (expectation
   propagation; Rasmussen and Williams 2006, section 3.6).

`condition_on_all` then brings in any further runs, in time linear in their number.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg

from surrogates.base._families import LOGNORMAL
from surrogates.base._gp import log_scores
from surrogates.base._sites import Cavity
from surrogates.base._thresholds import LEAST_SCATTER, RULED_OUT
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.radial.regression._evidence import Problem, Solution
from surrogates.radial.regression._model import (
    CHANNELS,
    DETAIL,
    LAW,
    SHAPE,
    Gauge,
    Geometry,
    RadialPosterior,
    Rays,
    State,
    Tangent,
    Term,
    channel_rows,
    correlations,
)
from surrogates.radial.regression._pilot import LAW_GROUPS, LAW_WIDTH

_PRECISION = 3e-5  # of a solver's output, as a share of the load
_MOST_STEPS = 25
_MISFITS = (0.05, 0.18)  # shares of a value's distance from the level that matters
_ROWS_AT_ONCE = 1000


@dataclass(frozen=True)
class Runs:
    """Runs with values of about unit spread. One that ``exceeded`` its value has no other."""

    loads: FloatArray
    settings: FloatArray
    batch: IntArray
    values: FloatArray
    exceeded: BoolArray
    index: IntArray  # among the distinct runs that were given; −1 for one added at the origin

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: IntArray | BoolArray | slice) -> Self:
        return type(self)(*(column[rows] for column in vars(self).values()))


@dataclass(frozen=True)
class Sites:
    """Each run as a value and an added variance, which stand in for it where it ``exceeded``."""

    values: FloatArray
    variance: FloatArray

    @classmethod
    def of(cls, runs: Runs) -> Self:
        return cls(runs.values, np.where(runs.exceeded, 1e6, 0.0))

    def updated(self, runs: Runs, mean: FloatArray, variance: FloatArray, share: float) -> Self:
        """Expectation propagation, from each run's prediction by the others."""
        over = runs.exceeded
        if not over.any():
            return self
        cavity = Cavity(mean[over], variance[over], np.ones(over.sum()), 1e-3)
        _, slope, curvature = LOGNORMAL.outcome_terms(
            cavity.mean - runs.values[over], np.sqrt(cavity.variance), over[over]
        )
        precision, shift = cavity.site(slope, curvature)
        precision = share * precision + (1 - share) / self.variance[over] + 1e-6
        shift = share * shift + (1 - share) * self.values[over] / self.variance[over]
        values, added = self.values.copy(), self.variance.copy()
        values[over], added[over] = shift / precision, 1 / precision
        return type(self)(values, added)


@dataclass(frozen=True)
class LeftOut:
    """Each run as the others predict it. The variance includes the noise."""

    mean: FloatArray
    variance: FloatArray
    noise: FloatArray
    slope: FloatArray
    power: FloatArray


class Fit:
    """The state at some runs, and the sizes of the terms, brought to agree with each other."""

    def __init__(self, runs: Runs, rays: Rays, terms: tuple[Term, ...], law: FloatArray) -> None:
        self.runs, self.rays, self.terms = runs, rays, terms
        self.tuned = [k for k, term in enumerate(terms) if term.spread]
        self._correlations = correlations(terms, rays.views, rays.views)
        self.allowed_misfit = 0.0, 0.0  # a share of each value's distance from a level
        self._parts = np.empty((len(self.tuned), len(runs), len(runs)))
        channels = np.zeros((CHANNELS, len(runs)))
        channels[SHAPE] = rays.trend
        self._prior_mean = channels
        self.state, self.sites = State(channels, law), Sites.of(runs)
        self._linearise()
        slopes = np.abs(self.tangent.slope[~runs.exceeded])
        self.typical_slope = max(float(slopes.mean()), 0.05)
        logs = np.log([*(terms[k].std for k in self.tuned), 0.03, 0.01])
        self.solution = Solution(self._problem(), logs)

    def settle(self, tune: bool = True) -> None:
        """Step until the tangent is good to a fraction of the noise, and the evidence is level."""
        for step in range(_MOST_STEPS):
            before = self.solution
            if tune:
                self.solution = before.improved()
            gain = self.solution.log_density - before.log_density
            miss = self._advance(0.7 if step > 8 else 1.0)
            if gain < 0.1 and miss < 0.3:
                break

    def try_exact(self, level: float | None) -> None:
        """Read the runs again as free of scatter, where the law differs among the directions.

        If only one ``level`` of the response matters, the model may also miss runs far from it.
        Steps from the first reading seldom get there. False scatter is the safer mistake, so the
        second reading must be clearly the better.
        """
        first, logs = self.solution, self.solution.logs.copy()
        if logs[-2:].max() < np.log(LEAST_SCATTER):
            return
        scatter, logs[-2:] = logs[-2:].max(), np.log([5e-4, 1e-4])
        detailed = logs.copy()
        detailed[[self.terms[k].channel for k in self.tuned].index(DETAIL)] = np.log(10) + scatter
        best, allowed_misfit = self._exact(first.problem, detailed), None
        for share, centre in [(each, level) for each in _MISFITS if level is not None]:
            misses = share * np.abs(self.runs.values - centre) * ~self.runs.exceeded
            problem = replace(first.problem, fixed=first.problem.fixed + np.diag(misses**2))
            if (other := self._exact(problem, logs)).log_density > best.log_density:
                best, allowed_misfit = other, (share, centre)
        if best.log_density > first.log_density + RULED_OUT:
            self.solution, self.allowed_misfit = best, allowed_misfit or self.allowed_misfit
            self.settle()

    def _exact(self, problem: Problem, logs: FloatArray) -> Solution:
        exact = Solution(problem, logs)
        for hopeless in (np.inf, 60, 20, 10, 5):
            if exact.log_density > self.solution.log_density - hopeless:
                exact = exact.improved(held=slice(-2, None))
        return exact

    def noise_shapes(self, slope: FloatArray) -> FloatArray:
        """(2, n) variances of unit scatter: in proportion to the load, and additive."""
        return np.array([slope**2, np.full(len(slope), self.typical_slope**2)])

    def nugget(self, runs: Runs, slope: FloatArray) -> FloatArray:
        """Variance that is no scatter: rounding, and the misfit of extreme or distant values."""
        (share, level), values = self.allowed_misfit, runs.values
        extreme = 0.05 * np.maximum(np.abs(values) - 4, 0.0)
        misfit = (extreme**2 + (share * (values - level)) ** 2) * ~runs.exceeded
        return misfit + _PRECISION**2 * self.noise_shapes(slope).sum(axis=0)

    def at(self, logs: FloatArray) -> None:
        """Hold the sizes of the terms and of the noise at these."""
        self.solution = Solution(self.solution.problem, logs)
        self.settle(tune=False)

    def left_out(self) -> LeftOut:
        variance = 1 / self.solution.inverse.diagonal()
        mean = self.sites.values - self.solution.weights * variance
        noise = self.solution.noise + self._added_variance() - self.sites.variance
        variance = np.maximum(variance - self.sites.variance, noise)
        return LeftOut(mean, variance, noise, self.tangent.slope, self.tangent.power)

    def log_scores(self) -> FloatArray:
        """The log density of each value given the others.

        What the tangent fails to deliver counts as a miss too, so it suits any state of the fit.
        """
        others = self.left_out()
        expected = self.sites.values - self.solution.weights * others.noise
        squares = (self.runs.values - others.mean) ** 2 + (self.tangent.value - expected) ** 2
        return log_scores(np.sqrt(squares), np.sqrt(others.variance))

    def posterior(self) -> RadialPosterior:
        solution = self.solution
        return RadialPosterior(
            self.terms,
            self._variances(),
            self.gauge,
            self.tangent,
            solution.weights,
            solution.root.T,
        )

    def _variances(self) -> FloatArray:
        variances = np.array([term.std**2 for term in self.terms])
        variances[self.tuned] = self.solution.variances[:-2]
        return variances

    def _advance(self, share: float) -> float:
        """Move to the solution's state. Return how far off its tangent was, over the noise."""
        solution, gains = self.solution, self.tangent.gains
        channels, law = self._prior_mean.copy(), np.zeros(LAW_WIDTH)
        for term, variance, matrix in zip(
            self.terms, self._variances(), self._correlations, strict=True
        ):
            weights = variance * solution.weights
            if matrix is None:
                law[LAW_GROUPS[term.view]] = weights @ self.tangent.views[term.view]
            else:
                channels[channel_rows(term.channel)] += (
                    gains[channel_rows(term.channel)] * weights @ matrix
                )
        proposed = State(channels, self.gauge.law(law))
        variance = solution.noise + self._added_variance()
        expected = self.sites.values - variance * solution.weights
        error = proposed.response(self.rays.size) - expected
        # Far from its tangent a full step overshoots. The error is quadratic in the step.
        worst = np.abs(error / np.sqrt(self.noise_shapes(self.tangent.slope).sum(axis=0))).max()
        share = min(share, np.sqrt(0.1 / max(worst, 1e-9)))
        moved = 0.0
        if self.runs.exceeded.any():
            before, others = self.sites, self.left_out()
            self.sites = before.updated(self.runs, others.mean, others.variance, 0.7)
            change = np.abs(np.log((variance - before.variance + self.sites.variance) / variance))
            moved = float((change * (self.sites.variance < 100 * solution.noise + 1e-3)).max())
        self.state = self.state.towards(proposed, share)
        self._linearise()
        self.solution = Solution(self._problem(), solution.logs)
        return max(float(np.sqrt(np.mean(error**2 / (variance + 1e-8)))), moved)

    def _linearise(self) -> None:
        f = self.state.utilisation(self.rays.size)
        self.gauge = Gauge.at(self.state.law, f[~self.runs.exceeded])
        self.tangent = Tangent.at(self.rays, self.state, self.gauge)

    def _added_variance(self) -> FloatArray:
        return self.sites.variance + self.nugget(self.runs, self.tangent.slope)

    def _problem(self) -> Problem:
        tangent, fixed = self.tangent, np.diag(self._added_variance())
        channels = {term.channel for term in self.terms} - {LAW}
        scales = {k: tangent.scales(k, tangent) for k in channels}
        for k, (term, matrix) in enumerate(zip(self.terms, self._correlations, strict=True)):
            out = self._parts[self.tuned.index(k)] if term.spread else None
            if matrix is None:
                part = np.matmul(
                    tangent.views[term.view], tangent.views[term.view].T.copy(), out=out
                )
            else:
                part = np.multiply(matrix, scales[term.channel], out=out)
            if not term.spread:
                fixed += term.std**2 * part
        centres, spreads = np.array([self.terms[k][3:] for k in self.tuned]).T
        target, noises = self.sites.values - tangent.shift, self.noise_shapes(tangent.slope)
        return Problem(target, fixed, self._parts, noises, np.log(centres), spreads)


def condition_on_all(fit: Fit, runs: Runs, geometry: Geometry) -> tuple[RadialPosterior, LeftOut]:
    """Correct the anchors' posterior with every run, to first order about its state.

    What the anchors leave unexplained at a run counts as that run's noise, and stays in the
    predicted variance (FITC; Snelson and Ghahramani 2006).
    """
    posterior = fit.posterior()
    among = posterior.cross(fit.tangent, posterior.links(fit.rays))
    spectrum, axes = linalg.eigh(among, check_finite=False, driver="evd")
    kept = spectrum > 1e-13 * spectrum[-1]
    whiten = axes[:, kept] / np.sqrt(spectrum[kept])
    for _ in range(3 if runs.exceeded.any() else 1):
        gram = np.zeros((kept.sum() + 1,) * 2)  # of the features, with the targets as a last column
        for part in _parts(fit, posterior, whiten, runs, geometry):
            sites = Sites.of(part.runs)
            if part.runs.exceeded.any():
                sites = sites.updated(part.runs, part.mean, part.variance + part.noise, 1.0)
            rows = np.column_stack([part.features, sites.values - part.tangent.shift])
            rows /= np.sqrt(part.noise + sites.variance + part.unexplained)[:, None]
            gram += rows.T @ rows
        information, turn = linalg.eigh(gram[:-1, :-1], check_finite=False, driver="evd")
        information, rotated = np.maximum(information, 0.0), whiten @ turn
        corrected = rotated @ (turn.T @ gram[:-1, -1] / (1 + information))
        reduction = rotated * np.sqrt(information / (1 + information))
        posterior = replace(posterior, corrected=corrected, reduction=reduction)
    columns = [part.left_out() for part in _parts(fit, posterior, whiten, runs, geometry)]
    return posterior, LeftOut(*np.hstack(columns))


class _Part:
    """Some of the runs, against the posterior so far."""

    def __init__(
        self, fit: Fit, posterior: RadialPosterior, whiten: FloatArray, runs: Runs, rays: Rays
    ) -> None:
        links = posterior.links(rays)
        tangent = Tangent.at(rays, posterior.state(rays, links), posterior.gauge)
        self._cross = posterior.cross(tangent, links)
        self._prior = posterior.prior_variance(tangent)
        self._reduction, self.runs, self.tangent = posterior.reduction, runs, tangent
        weights = posterior.weights if posterior.corrected is None else posterior.corrected
        self.mean, self.features = tangent.shift + self._cross @ weights, self._cross @ whiten
        self.unexplained = self._less(self.features)
        self.noise = fit.solution.variances[-2:] @ fit.noise_shapes(tangent.slope)
        self.noise += fit.nugget(runs, tangent.slope)

    @property
    def variance(self) -> FloatArray:
        return self._less(self._cross @ self._reduction)

    def left_out(self) -> FloatArray:
        """The columns of `LeftOut`, from each run's leverage."""
        own, values = self.noise + self.unexplained, self.runs.values
        kept = (
            1 - np.clip((self.variance - self.unexplained) / own, 0.0, 0.99) * ~self.runs.exceeded
        )
        mean, tangent = values + (self.mean - values) / kept, self.tangent
        return np.array([mean, own / kept, self.noise, tangent.slope, tangent.power])

    def _less(self, rows: FloatArray) -> FloatArray:
        return np.maximum(self._prior - np.einsum("ij,ij->i", rows, rows), 0.0)


def _parts(
    fit: Fit, posterior: RadialPosterior, whiten: FloatArray, runs: Runs, geometry: Geometry
) -> Iterator[_Part]:
    for start in range(0, len(runs), _ROWS_AT_ONCE):
        some = runs.take(slice(start, start + _ROWS_AT_ONCE))
        rays = geometry.rays(some.loads, some.settings, some.batch)
        yield _Part(fit, posterior, whiten, some, rays)
