"""One family of strength, as far as coupons show it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from envelope.probability._posterior import NormalPosterior, Posterior
from envelope.probability._roots import solve_increasing
from envelope.probability._weibull import WeibullPosterior
from surrogates.base._typing import FloatArray

_LEAST_DIVISOR = 0.05  # of 1 + doubt·Z, which keeps every strength finite
_REACH = 9.0  # standard deviations of Z


@dataclass(frozen=True)
class Population:
    """The posterior of a family's location and scale, and the next specimen's distribution."""

    family: str
    posterior: Posterior
    mean: float  # of the coupons
    std: float

    @classmethod
    def of(cls, values: FloatArray, family: str, effective_n: float) -> Self:
        """Fit strengths that are worth ``effective_n`` independent ones."""
        posterior: Posterior
        if family == "weibull":
            posterior = WeibullPosterior(values, weight=effective_n / len(values))
        else:
            y = values if family == "normal" else np.log(values)
            spread = y.std() * np.sqrt(effective_n / (effective_n - 1))
            posterior = NormalPosterior(y.mean(), spread, effective_n)
        return cls(family, posterior, float(values.mean()), float(values.std(ddof=1)))

    def cdf(self, x: FloatArray) -> FloatArray:
        """The chance that one more specimen is no stronger than x."""
        return self._tail(self.posterior.cdf, x, at_infinity=1.0)

    def sf(self, x: FloatArray) -> FloatArray:
        """The chance that it is stronger."""
        return self._tail(self.posterior.sf, x, at_infinity=0.0)

    def ppf(self, levels: FloatArray) -> FloatArray:
        """The inverse of `cdf`."""
        t = np.where(levels == 0, -np.inf, np.inf)
        inner = (levels > 0) & (levels < 1)
        t[inner] = self.posterior.ppf(levels[inner])
        return self.from_standard(t)

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> FloatArray:
        """The strengths of independent specimens."""
        return self.from_standard(self.posterior.draw(shape, rng))

    def to_standard(self, x: FloatArray) -> FloatArray:
        """Strengths in the posterior's units."""
        if self.family != "normal":
            with np.errstate(divide="ignore"):
                x = np.log(np.maximum(x, 0.0))
        return np.asarray((x - self.posterior.location) / self.posterior.scale)

    def from_standard(self, t: FloatArray) -> FloatArray:
        """The inverse of `to_standard`."""
        y = self.posterior.location + self.posterior.scale * t
        with np.errstate(over="ignore"):
            return np.asarray(y if self.family == "normal" else np.exp(y))

    def _tail(
        self, tail: Callable[[FloatArray], FloatArray], x: FloatArray, at_infinity: float
    ) -> FloatArray:
        t = self.to_standard(x)
        result = np.where(t > 0, at_infinity, 1 - at_infinity)
        result[np.isfinite(t)] = tail(t[np.isfinite(t)])
        return result


@dataclass(frozen=True)
class Scaled:
    """A population at some conditions: its strength × factor / (1 + doubt·Z), Z standard normal."""

    population: Population
    factor: float
    doubt: float

    def cdf(self, x: FloatArray) -> FloatArray:
        """The chance that one more specimen is no stronger than x."""
        return self._average(self.population.cdf, x)

    def sf(self, x: FloatArray) -> FloatArray:
        """The chance that it is stronger."""
        return self._average(self.population.sf, x)

    def ppf(self, levels: FloatArray) -> FloatArray:
        """The inverse of `cdf`."""

        def strength(y: FloatArray) -> FloatArray:
            return self.factor * self.population.from_standard(np.sinh(y))

        def gap(y: FloatArray, p: FloatArray) -> FloatArray:
            tail = np.where(p > 0.5, self.sf(strength(y)), self.cdf(strength(y)))
            return np.where(p > 0.5, -1, 1) * np.log(tail.clip(1e-300) / np.minimum(p, 1 - p))

        result = np.array(self.factor * self.population.ppf(levels))
        inner = (levels > 0) & (levels < 1)
        if self.doubt and inner.any():
            guess = np.arcsinh(self.population.posterior.index(levels[inner]))
            result[inner] = strength(solve_increasing(gap, guess, levels[inner]))
        return result

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> FloatArray:
        """The strengths of independent specimens."""
        strengths = self.factor * self.population.draw(shape, rng)
        if not self.doubt:
            return strengths
        return strengths / divisor(self.doubt, rng.standard_normal(shape))

    def _average(self, tail: Callable[[FloatArray], FloatArray], x: FloatArray) -> FloatArray:
        """The trapezoid rule over Z, in steps that are small beside the population's scatter."""
        if not self.doubt:
            return tail(x / self.factor)
        step = np.clip(0.4 * self.population.std / self.population.mean / self.doubt, 0.02, 0.6)
        z = step * np.arange(-int(_REACH / step), int(_REACH / step) + 1)
        stresses = np.multiply.outer(x / self.factor, divisor(self.doubt, z))
        return np.asarray(np.minimum(tail(stresses) @ special.softmax(-(z**2) / 2), 1.0))


def divisor(doubt: FloatArray | float, z: FloatArray) -> FloatArray:
    """1 + doubt·z, held above zero."""
    return np.maximum(1 + doubt * z, _LEAST_DIVISOR)
