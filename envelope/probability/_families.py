"""Every model here as one problem: a location-scale variable that fails below a limit.

Lognormal and Weibull values are taken as logarithms, and values that fail above a threshold
change sign. That leaves three standard shapes, whose CDFs and densities are the core's links. The
core's families are not used: they describe a log utilisation, where a value here may be a margin
of either sign, may fail when high, and is fitted without a prior.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from surrogates.base._links import LINKS, Link
from surrogates.base._typing import FloatArray

# Cells of a working array: small enough to stay in cache, large enough to hide Python's overhead.
CELLS = 2**16


class Shape(ABC):
    """A standard distribution, with location 0 and scale 1: a link, or its mirror image."""

    link: ClassVar[Link]
    sign: int

    def cdf(self, z: FloatArray) -> FloatArray:
        return self.link.cdf(z)

    def ppf(self, p: FloatArray) -> FloatArray:
        with np.errstate(divide="ignore"):
            return self.link.ppf(p) if self.sign > 0 else -self.link.isf(p)

    def log_pdf(self, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The log density, and its slope."""
        value, slope, _ = self.link.density_terms(z if self.sign > 0 else -z)
        return value, slope if self.sign > 0 else -slope

    @abstractmethod
    def beta(self, z: FloatArray) -> FloatArray:
        """The reliability index −Φ⁻¹(cdf(z)), right in both tails."""

    @abstractmethod
    def fit(self, samples: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The usual location and scale of each row."""


class Normal(Shape):
    link, sign = LINKS["probit"], 1

    def beta(self, z: FloatArray) -> FloatArray:
        return -z

    def fit(self, samples: FloatArray) -> tuple[FloatArray, FloatArray]:
        return samples.mean(axis=1), samples.std(axis=1, ddof=1)


@dataclass(frozen=True)
class ExtremeValue(Shape):
    """The logarithm of a Weibull variable (``sign`` 1), or its negative (``sign`` −1)."""

    link = LINKS["weibull"]
    sign: int

    def cdf(self, z: FloatArray) -> FloatArray:
        return super().cdf(z) if self.sign > 0 else np.exp(-self._hazard(z))

    def beta(self, z: FloatArray) -> FloatArray:
        w = self.sign * z
        # Far down, the Weibull CDF is exp(w) to rounding, and that would underflow.
        index = -special.ndtri_exp(np.where(w < -40, w, -self._hazard(z)))
        return self.sign * np.where(w < -40, index, -index)

    def fit(self, samples: FloatArray) -> tuple[FloatArray, FloatArray]:
        location, scale = extreme_value_fits(self.sign * samples)
        return self.sign * location, scale

    def _hazard(self, z: FloatArray) -> FloatArray:
        return np.exp(np.minimum(self.sign * z, 700.0))


def extreme_value_fits(samples: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Maximum-likelihood location and scale of many rows at once; scale 0 for a constant row.

    With r = 1/scale, h = log(r·(the mean weighted by exp(r·y), less the plain mean)) is zero at
    the fit. Its slope in log r is at least 1, which brackets each Newton step.
    """
    top = samples.max(axis=1)
    location, scale = top.copy(), np.zeros(len(top))
    varied = top > samples.min(axis=1)
    y = samples[varied] - top[varied, None]
    mean = y.mean(axis=1)
    log_rate = np.log(np.pi / np.sqrt(6) / y.std(axis=1))
    low, high = np.full(len(y), -np.inf), np.full(len(y), np.inf)
    for _ in range(100):
        rate = np.exp(log_rate)
        weights = np.exp(rate[:, None] * y)
        total = weights.sum(axis=1)
        weights *= y
        tilted = weights.sum(axis=1) / total
        variance = np.einsum("ij,ij->i", weights, y) / total - tilted**2
        h = np.log(rate * (tilted - mean))
        if np.all(np.abs(h) < 1e-10):
            break
        low = np.maximum(low, log_rate - np.maximum(h, 0))
        high = np.minimum(high, log_rate - np.minimum(h, 0))
        log_rate = log_rate - h / (1 + rate * variance / (tilted - mean))
        log_rate = np.where((log_rate < low) | (log_rate > high), (low + high) / 2, log_rate)
    location[varied] += np.log(total / y.shape[1]) / rate
    scale[varied] = 1 / rate
    return location, scale


@dataclass(frozen=True)
class Model:
    """A distribution, and the side of the threshold on which it fails."""

    distribution: str
    fails: str

    @property
    def sign(self) -> int:
        return 1 if self.fails == "below" else -1

    @property
    def logarithmic(self) -> bool:
        return self.distribution != "normal"

    @property
    def shape(self) -> Shape:
        return ExtremeValue(self.sign) if self.distribution == "weibull" else Normal()

    def orient(self, values: FloatArray) -> FloatArray:
        """From the user's values to the location-scale variable, which fails when low."""
        return self.sign * (np.log(values) if self.logarithmic else values)

    def log_density(
        self, values: FloatArray, location: FloatArray, scale: FloatArray
    ) -> FloatArray:
        """In the user's units, for a location and scale of the values or of their logarithms."""
        possible = values > 0 if self.logarithmic else np.full(values.shape, True)
        values = np.where(possible, values, 1.0)
        density = self.shape.log_pdf((self.orient(values) - self.sign * location) / scale)[0]
        jacobian = scale * values if self.logarithmic else scale
        return np.where(possible, density - np.log(jacobian), -np.inf)

    def restore(self, oriented: FloatArray) -> FloatArray:
        """The inverse of ``orient``."""
        return np.exp(self.sign * oriented) if self.logarithmic else self.sign * oriented


def standardise(samples: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Each row sorted and scaled to mean 0 and sd 1, with the mean and sd that it had."""
    ordered = np.sort(np.ascontiguousarray(samples), axis=1)
    mean, extent = ordered.mean(axis=1), ordered[:, -1] - ordered[:, 0]
    ordered -= mean[:, None]
    ordered /= extent[:, None]  # so that squares neither overflow nor underflow in any units
    spread = ordered.std(axis=1, ddof=1)
    ordered /= spread[:, None]
    return ordered, mean, extent * spread


def probability(beta: FloatArray) -> FloatArray:
    """Φ(−β), held above zero where it would underflow."""
    return np.maximum(special.ndtr(-beta), np.finfo(np.float64).tiny)
