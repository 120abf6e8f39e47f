"""One response's fit: Gauss-Newton steps on the state, each with a Newton step on the evidence."""

from dataclasses import replace

import numpy as np

from surrogates.base._thresholds import LEAST_SCATTER, RULED_OUT
from surrogates.base._typing import FloatArray
from surrogates.regression.radial import _law
from surrogates.regression.radial._evidence import Problem, Solution
from surrogates.regression.radial._posterior import Posterior
from surrogates.regression.radial._runs import LeftOut, Noise, Runs, Sites
from surrogates.regression.radial._terms import (
    CHANNELS,
    DETAIL,
    LAW,
    SHAPE,
    Rays,
    State,
    Tangent,
    Term,
    correlations,
    rows,
)

_MOST_STEPS = 25
_MISFITS = (0.05, 0.18)  # shares of a value's distance from the level that matters


class Fit:
    """The state at some runs, and the sizes of the terms, brought to agree with each other."""

    def __init__(self, runs: Runs, rays: Rays, terms: tuple[Term, ...], law: FloatArray) -> None:
        self.runs, self.rays, self.terms = runs, rays, terms
        self.tuned = [k for k, term in enumerate(terms) if term.spread]
        self._correlations = correlations(terms, rays.views, rays.views)
        self.forgiven = 0.0, 0.0  # a share of each value's distance from a level
        self._parts = np.empty((len(self.tuned), len(runs), len(runs)))
        channels = np.zeros((CHANNELS, len(runs)))
        channels[SHAPE] = rays.trend
        self._prior_mean = channels
        self.state, self.sites = State(channels, law), Sites.of(runs)
        self._linearise()
        slopes = np.abs(self.tangent.slope[~runs.exceeded])
        self.noise = Noise(max(float(slopes.mean()), 0.05))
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
        best, forgiven = self._exact(first.problem, detailed), None
        for share, centre in [(each, level) for each in _MISFITS if level is not None]:
            misses = share * np.abs(self.runs.values - centre) * ~self.runs.exceeded
            problem = replace(first.problem, fixed=first.problem.fixed + np.diag(misses**2))
            if (other := self._exact(problem, logs)).log_density > best.log_density:
                best, forgiven = other, (share, centre)
        if best.log_density > first.log_density + RULED_OUT:
            self.solution, self.forgiven = best, forgiven or self.forgiven
            self.settle()

    def _exact(self, problem: Problem, logs: FloatArray) -> Solution:
        exact = Solution(problem, logs)
        for hopeless in (np.inf, 60, 20, 10, 5):
            if exact.log_density > self.solution.log_density - hopeless:
                exact = exact.improved(held=slice(-2, None))
        return exact

    def forgiven_variance(self, runs: Runs) -> FloatArray:
        """Misses that are no scatter: those of a few extreme values, or far from the level."""
        (share, level), values = self.forgiven, runs.values
        extreme = 0.05 * np.maximum(np.abs(values) - 4, 0.0)
        return (extreme**2 + (share * (values - level)) ** 2) * ~runs.exceeded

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
        """The log density of each value given the others, as Student's t on 4 degrees of freedom.

        What the tangent fails to deliver counts as a miss too, so it suits any state of the fit.
        """
        others = self.left_out()
        expected = self.sites.values - self.solution.weights * others.noise
        squares = (self.runs.values - others.mean) ** 2 + (self.tangent.value - expected) ** 2
        return -2.5 * np.log1p(squares / others.variance / 4) - np.log(others.variance) / 2

    def posterior(self) -> Posterior:
        solution = self.solution
        return Posterior(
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
        channels, law = self._prior_mean.copy(), np.zeros(_law.WIDTH)
        for term, variance, matrix in zip(
            self.terms, self._variances(), self._correlations, strict=True
        ):
            pull = variance * solution.weights
            if matrix is None:
                law[_law.GROUPS[term.view]] = pull @ self.tangent.views[term.view]
            else:
                channels[rows(term.channel)] += gains[rows(term.channel)] * pull @ matrix
        proposed = State(channels, self.gauge.law(law))
        variance = solution.noise + self._added_variance()
        expected = self.sites.values - variance * solution.weights
        error = proposed.response(self.rays.size) - expected
        # Far from its tangent a full step overshoots. The error is quadratic in the step.
        worst = np.abs(error / np.sqrt(self.noise.shapes(self.tangent.slope).sum(axis=0))).max()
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
        self.gauge = _law.Gauge.at(self.state.law, f[~self.runs.exceeded])
        self.tangent = Tangent.at(self.rays, self.state, self.gauge)

    def _added_variance(self) -> FloatArray:
        return (
            self.sites.variance
            + self.forgiven_variance(self.runs)
            + self.noise.floor(self.tangent.slope)
        )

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
        target, noises = self.sites.values - tangent.shift, self.noise.shapes(tangent.slope)
        return Problem(target, fixed, self._parts, noises, np.log(centres), spreads)
