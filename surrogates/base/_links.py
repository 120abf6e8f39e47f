"""Standard distributions, with location 0 and scale 1, in forms that are accurate in both tails.

A classifier uses one as its link function, and a family of strength as the shape of its scatter.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import special

from surrogates.base._typing import BoolArray, FloatArray

# A log likelihood, its first derivative, and minus its second derivative.
Terms = tuple[FloatArray, FloatArray, FloatArray]


def normal_rule(count: int) -> tuple[FloatArray, FloatArray]:
    """Gauss-Hermite nodes and weights for a mean over the standard normal distribution."""
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, weights / weights.sum()


NODES, WEIGHTS = normal_rule(32)


class Link(ABC):
    """A distribution function F, with P(event) = F(latent).

    A subclass gives the four abstract methods. The others follow from those, and are overridden
    only where a closed form is faster. The density must be log-concave, as the fits rely on that.
    """

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    @abstractmethod
    def log_tail(self, latent: FloatArray, event: BoolArray) -> FloatArray:
        """log F where ``event`` is true, and log(1 − F) elsewhere."""

    @abstractmethod
    def density_terms(self, latent: FloatArray) -> Terms:
        """The log of F's density, its first derivative, and minus its second."""

    @abstractmethod
    def ppf(self, probability: float | FloatArray) -> FloatArray:
        """The inverse of F."""

    @abstractmethod
    def isf(self, probability: FloatArray) -> FloatArray:
        """The inverse of 1 − F."""

    def cdf(self, latent: FloatArray) -> FloatArray:
        """F(latent)."""
        return np.exp(self.log_tail(latent, np.array(True)))

    def terms(self, latent: FloatArray, event: BoolArray) -> Terms:
        """`log_tail`, its first derivative, and minus its second."""
        log_tail = self.log_tail(latent, event)
        log_density, density_slope, _ = self.density_terms(latent)
        slope = np.where(event, 1.0, -1.0) * np.exp(log_density - log_tail)
        return log_tail, slope, np.maximum(slope * (slope - density_slope), 0.0)

    def score(self, latent: FloatArray) -> FloatArray:
        """The normal score Φ⁻¹(F(latent)), taken from the nearer tail."""
        lower = latent < 0
        return np.where(lower, 1.0, -1.0) * special.ndtri_exp(self.log_tail(latent, lower))

    def at_score(self, score: FloatArray) -> FloatArray:
        """The inverse of `score`."""
        tail = special.ndtr(-np.abs(score))
        return np.where(score < 0, self.ppf(tail), self.isf(tail))

    @cached_property
    def variates(self) -> FloatArray:
        """The values at which to evaluate a function, for its mean with the weights `WEIGHTS`."""
        return self.at_score(NODES)

    @cached_property
    def mean(self) -> float:
        return float(self.variates @ WEIGHTS)

    @cached_property
    def std(self) -> float:
        return float(np.sqrt((self.variates - self.mean) ** 2 @ WEIGHTS))

    @cached_property
    def kurtosis(self) -> float:
        """The fourth standardised moment: 3 for the normal distribution."""
        return float(((self.variates - self.mean) / self.std) ** 4 @ WEIGHTS)


class Probit(Link):
    """The normal distribution."""

    mean, std = 0.0, 1.0

    def log_tail(self, latent: FloatArray, event: BoolArray) -> FloatArray:
        return special.log_ndtr(np.where(event, latent, -latent))

    def density_terms(self, latent: FloatArray) -> Terms:
        return -(latent**2 + np.log(2 * np.pi)) / 2, -latent, np.ones_like(latent)

    def ppf(self, probability: float | FloatArray) -> FloatArray:
        return special.ndtri(probability)

    def isf(self, probability: FloatArray) -> FloatArray:
        return -special.ndtri(probability)

    def cdf(self, latent: FloatArray) -> FloatArray:
        return special.ndtr(latent)

    def terms(self, latent: FloatArray, event: BoolArray) -> Terms:
        sign = np.where(event, 1.0, -1.0)
        z = sign * latent
        hazard = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
        return special.log_ndtr(z), sign * hazard, np.clip(hazard * (hazard + z), 0.0, 1.0)

    def score(self, latent: FloatArray) -> FloatArray:
        return latent


class Logit(Link):
    """The logistic distribution."""

    mean, std = 0.0, np.pi / np.sqrt(3)

    def log_tail(self, latent: FloatArray, event: BoolArray) -> FloatArray:
        return special.log_expit(np.where(event, latent, -latent))

    def density_terms(self, latent: FloatArray) -> Terms:
        value = special.log_expit(latent) + special.log_expit(-latent)
        return value, -np.tanh(latent / 2), 2 * np.exp(value)

    def ppf(self, probability: float | FloatArray) -> FloatArray:
        return special.logit(probability)

    def isf(self, probability: FloatArray) -> FloatArray:
        return -special.logit(probability)

    def cdf(self, latent: FloatArray) -> FloatArray:
        return special.expit(latent)

    def terms(self, latent: FloatArray, event: BoolArray) -> Terms:
        sign = np.where(event, 1.0, -1.0)
        z = sign * latent
        miss = special.expit(-z)
        return special.log_expit(z), sign * miss, miss * special.expit(z)


class Weibull(Link):
    """The logarithm of a Weibull variable: F = 1 − exp(−exp(latent)), or complementary log-log."""

    mean, std = -np.euler_gamma, np.pi / np.sqrt(6)

    def log_tail(self, latent: FloatArray, event: BoolArray) -> FloatArray:
        hazard = np.exp(np.clip(latent, -700.0, 50.0))
        log_cdf = np.where(latent < -30, latent, np.log(-np.expm1(-hazard)))
        return np.where(event, log_cdf, -hazard)

    def density_terms(self, latent: FloatArray) -> Terms:
        hazard = np.exp(np.minimum(latent, 50.0))
        return latent - hazard, 1 - hazard, hazard

    def ppf(self, probability: float | FloatArray) -> FloatArray:
        return np.log(-np.log1p(-np.asarray(probability)))

    def isf(self, probability: FloatArray) -> FloatArray:
        return np.log(-np.log(probability))

    def cdf(self, latent: FloatArray) -> FloatArray:
        return -np.expm1(-np.exp(np.minimum(latent, 50.0)))

    def terms(self, latent: FloatArray, event: BoolArray) -> Terms:
        hazard = np.exp(np.clip(latent, -700.0, 50.0))
        slope = 1 / special.exprel(np.minimum(hazard, 700.0))
        return (
            self.log_tail(latent, event),
            np.where(event, slope, -hazard),
            np.where(event, np.maximum(slope * (hazard + slope - 1), 0.0), hazard),
        )


LINKS: dict[str, Link] = {"probit": Probit(), "logit": Logit(), "weibull": Weibull()}
