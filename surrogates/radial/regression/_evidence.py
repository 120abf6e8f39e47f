"""The evidence for the amplitude of each term and for the scatter, given the runs.

The linearised model is one of variance components: y ~ N(0, K), with K linear in the variances.
Their logs θ have normal priors, and the log marginal likelihood is

    log p(y | θ) = −yᵀ K⁻¹ y / 2 − log |K| / 2 + a constant.

Newton steps with the average information find the mode of θ (Gilmour, Thompson and Cullis 1995).
`Solution.scan` then traces the posterior of the scatter, which every answer integrates over.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg, special

from surrogates.base._typing import FloatArray

# The prior on the log of the scatter is a mixture of two normals, each a weight, a centre and a
# spread: a part's scatter is a few percent, and a solver's all but none.
_SCATTER_SHARES, _SCATTER_LOGS, _SCATTER_SPREADS = np.array(
    [(0.4, np.log(0.05), 0.7), (0.6, np.log(1e-4), 2.3)]
).T
# The normal prior on the log of the additive noise over the proportional: strength scatters in
# proportion to the load, so the additive part is expected to be the smaller.
_MIX, _MIX_SPREAD = np.log(0.2), 2.0
_LOWEST, _HIGHEST = np.log(1e-5), np.log(30.0)
_LONGEST_STEP = 1.5


@dataclass(frozen=True)
class Problem:
    """``target ~ N(0, fixed + Σ exp(2·logs[j])·parts[j] + Σ exp(2·logs[k])·diag(noises[k]))``.

    The last two logs belong to the noises: in proportion to the load, and additive.
    """

    target: FloatArray
    fixed: FloatArray  # (n, n)
    parts: FloatArray  # (j, n, n)
    noises: FloatArray  # (2, n)
    centres: FloatArray  # of the parts' normal priors
    spreads: FloatArray

    def prior(self, logs: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """The log prior density, its gradient, and a positive stand-in for minus its Hessian."""
        standard = (logs[:-2] - self.centres) / self.spreads
        mix = (logs[-1] - logs[-2] - _MIX) / _MIX_SPREAD
        shares = special.softmax(2 * logs[-2:])
        scatter = (np.logaddexp(*(2 * logs[-2:])) / 2 - _SCATTER_LOGS) / _SCATTER_SPREADS
        density = _SCATTER_SHARES / _SCATTER_SPREADS * np.exp(-(scatter**2) / 2)
        weights, apart = density / density.sum(), np.array([-1, 1]) / _MIX_SPREAD
        by_noise = -(weights @ (scatter / _SCATTER_SPREADS)) * shares - mix * apart
        curvature = np.diag(np.r_[self.spreads**-2.0, 0.0, 0.0])
        curvature[-2:, -2:] = weights @ _SCATTER_SPREADS**-2.0 * np.outer(shares, shares)
        curvature[-2:, -2:] += np.outer(apart, apart)
        value = np.log(density.sum()) - (standard @ standard + mix**2) / 2
        return float(value), np.r_[-standard / self.spreads, by_noise], curvature


class Solution:
    """The Gaussian model at one choice of the logs (Rasmussen and Williams, Eqs. 5.8 and 5.9)."""

    def __init__(self, problem: Problem, logs: FloatArray) -> None:
        self.problem, self.logs, self.variances = problem, logs, np.exp(2 * logs)
        covariance = np.tensordot(self.variances[:-2], problem.parts, 1)
        covariance += problem.fixed
        self.noise = self.variances[-2:] @ problem.noises
        rounding = 1e-14 * len(covariance) * covariance.diagonal()
        covariance[np.diag_indices(len(covariance))] += self.noise + rounding
        self.factor = linalg.cholesky(covariance.T, lower=True, check_finite=False)
        self.weights = linalg.cho_solve((self.factor, True), problem.target, check_finite=False)
        self._prior = problem.prior(logs)
        misfit = problem.target @ self.weights / 2 + np.log(self.factor.diagonal()).sum()
        self.log_likelihood = -float(misfit)
        self.log_density = self._prior[0] + self.log_likelihood

    @cached_property
    def root(self) -> FloatArray:
        """L⁻¹, where L Lᵀ is the covariance."""
        return linalg.lapack.dtrtri(self.factor, lower=True)[0]

    @cached_property
    def inverse(self) -> FloatArray:
        return self.root.T @ self.root

    @cached_property
    def derivatives(self) -> tuple[FloatArray, FloatArray]:
        """The likelihood's gradient, and its average information (Gilmour et al. 1995)."""
        problem, inverse = self.problem, self.inverse
        columns = np.vstack([problem.parts @ self.weights, problem.noises * self.weights])
        columns *= self.variances[:, None]
        flat = problem.parts.reshape(len(problem.parts), -1)
        traces = np.r_[flat @ inverse.ravel(), problem.noises @ inverse.diagonal()]
        return columns @ self.weights - self.variances * traces, 2 * columns @ inverse @ columns.T

    @property
    def precision(self) -> FloatArray:
        """The curvature of minus the log density in the logs."""
        return self.derivatives[1] + self._prior[2]

    @property
    def residual_df(self) -> float:
        """The runs that the terms of fixed size leave over, which inform the sizes of the rest."""
        return len(self.weights) - float(np.vdot(self.inverse, self.problem.fixed))

    def improved(self, held: slice | None = None) -> Self:
        """Take a Newton step in the logs, but for those that are ``held``."""
        gradient = self.derivatives[0] + self._prior[1]
        free = (self.logs > _LOWEST) | (gradient > 0)
        if held is not None:
            free[held] = False
        precision, step = self.precision[np.ix_(free, free)], np.zeros(len(free))
        # Damping each log by its own gradient shortens the long steps and leaves the others.
        damping = np.diag(np.abs(gradient[free]) / _LONGEST_STEP)
        step[free] = np.linalg.solve(precision + damping, gradient[free])
        if gradient @ step < 0.02:
            return self
        step /= max(1.0, np.abs(step).max() / _LONGEST_STEP)
        for share in (1.0, 0.4, 0.1):
            trial = type(self)(self.problem, (self.logs + share * step).clip(_LOWEST, _HIGHEST))
            if trial.log_density > self.log_density:
                return trial
        return self

    def scan(self, part: slice, power: float) -> tuple[FloatArray, FloatArray]:
        """The posterior of some logs that move together: (k, logs) nodes, and their weights.

        Few runs leave it open whether a miss is scatter or shape, so the other logs are tuned
        again at each node. Where the runs settle it, the nodes are those of a normal curve. The
        likelihood counts only to the power ``power``.
        """
        direction = np.zeros(len(self.logs))
        direction[part] = 1.0
        shares = special.softmax(2 * self.logs[part])
        spread = np.sqrt(shares @ np.linalg.inv(self.precision)[part, part] @ shares / power)
        if spread < 0.12 or (len(self.weights) > 60 and self.logs[part].max() < np.log(5e-4)):
            nodes = np.linspace(-3, 3, 9)
            logs = self.logs + np.outer(nodes * min(spread, 0.5), direction)
            return logs, special.softmax(-(nodes**2) / 2)

        def height(solution: Self) -> float:
            return solution.log_density - (1 - power) * solution.log_likelihood

        found = [self]
        for sign in (1, -1):
            last = self
            while len(found) < 40 and height(last) > max(map(height, found)) - 5:
                size = np.logaddexp.reduce(2 * last.logs[part]) / 2
                step = min(spread, 0.4) if size > np.log(0.01) else 1.0
                if not _LOWEST < size + sign * step < 1.0:
                    break
                last = type(self)(self.problem, last.logs + sign * step * direction)
                last = last.improved(held=part)
                found.append(last)
        found.sort(key=lambda solution: solution.logs[part][0])
        logs = np.array([solution.logs for solution in found])
        widths = np.gradient(logs[:, part][:, 0]) if len(found) > 1 else np.ones(1)
        return logs, special.softmax(np.array([height(s) for s in found]) + np.log(widths))
