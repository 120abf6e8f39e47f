"""The joint posterior of an element's mean strength and scatter (Park et al. 2014, Eq. 13)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from envelope.elements._element_evidence import ConvolutionPrior, ElementTests
from envelope.elements._marginal import Marginal, gauss_points, integrate, solve_rising
from surrogates.base._typing import FloatArray


@dataclass(frozen=True)
class ElementPosterior:
    """The prior updated on the tests. With no ``prior``, every positive mean is equally likely."""

    prior: ConvolutionPrior | None
    tests: ElementTests

    @cached_property
    def mean(self) -> Marginal:
        """The distribution of the true mean (Eq. 15)."""
        edges = self.tests.edges()
        if self.prior is not None:
            edges = np.concatenate([edges, self.prior.edges()])
        return Marginal(self._log_mean_density, edges)

    @cached_property
    def scatter(self) -> Marginal:
        """The distribution of the true standard deviation (Eq. 16)."""
        lower, upper = self.tests.lower, self.tests.upper
        edges = np.geomspace(max(lower, 1e-9 * upper), upper, 25)
        return Marginal(self._log_scatter_density, np.append(edges, lower))

    def allowable(self, content: float, confidence: float) -> float:
        """The lower confidence bound on mean − z·σ, which ``content`` of elements exceed."""
        z, risk = float(special.ndtri(content)), 1 - confidence
        lowest = float(self.mean.ppf(risk))
        if z == 0:
            return lowest
        ends = lowest - z * self.tests.upper, lowest - z * self.tests.lower
        return solve_rising(lambda value: self._chance_below(value, z) - risk, *ends)

    def _chance_below(self, value: float, z: float) -> float:
        """P(mean − z·σ ≤ value): certain for a mean below ``start``, impossible above ``stop``."""
        start, stop = value + z * self.tests.lower, value + z * self.tests.upper

        def log_density(mean: FloatArray) -> FloatArray:
            return self._log_prior(mean) + self.tests.log_likelihood(mean, (mean - value) / z)

        edges = np.unique(np.clip(self.mean._edges, start, stop))
        between = integrate(log_density, edges)[2] if edges.size > 1 else -np.inf
        return float(self.mean.cdf(start) + np.exp(between - self.mean._log_total))

    def _log_prior(self, mean: FloatArray) -> FloatArray:
        return np.zeros_like(mean) if self.prior is None else self.prior.log_density(mean)

    def _log_mean_density(self, mean: FloatArray) -> FloatArray:
        return self._log_prior(mean) + self.tests.log_likelihood(mean)

    def _log_scatter_density(self, scatter: FloatArray) -> FloatArray:
        means, weights = gauss_points(self.mean._edges[:-1], self.mean._edges[1:])
        log_weights = (self._log_prior(means) + np.log(weights)).ravel()
        scatter = np.maximum(scatter, 1e-12 * self.tests.upper)
        exponents = self.tests.squares_about(means.ravel()) / (2 * scatter[..., None] ** 2)
        return special.logsumexp(log_weights - exponents, axis=-1) - self.tests.n * np.log(scatter)
