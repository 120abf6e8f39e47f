"""Links from a latent value to a probability, in forms that stay accurate in both tails."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from surrogates.base._typing import BoolArray, FloatArray

Terms = tuple[FloatArray, FloatArray, FloatArray]


class Link(ABC):
    """A distribution function F, with P(event) = F(latent)."""

    mean = 0.0
    std: float  # of the distribution, to put priors on one scale for every link

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    @abstractmethod
    def cdf(self, latent: FloatArray) -> FloatArray:
        """F(latent)."""

    @abstractmethod
    def ppf(self, probability: float | FloatArray) -> FloatArray:
        """The inverse of F."""

    @abstractmethod
    def isf(self, probability: FloatArray) -> FloatArray:
        """The inverse of 1 − F."""

    @abstractmethod
    def terms(self, latent: FloatArray, event: BoolArray) -> Terms:
        """Each row's log-likelihood, its first derivative, and minus its second."""

    @abstractmethod
    def density_terms(self, latent: FloatArray) -> Terms:
        """The log of F's density, its first derivative, and minus its second."""


class Probit(Link):
    std = 1.0

    def cdf(self, latent: FloatArray) -> FloatArray:
        return special.ndtr(latent)

    def ppf(self, probability: float | FloatArray) -> FloatArray:
        return special.ndtri(probability)

    def isf(self, probability: FloatArray) -> FloatArray:
        return -special.ndtri(probability)

    def terms(self, latent: FloatArray, event: BoolArray) -> Terms:
        sign = np.where(event, 1.0, -1.0)
        z = sign * latent
        log_cdf = special.log_ndtr(z)
        hazard = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
        return log_cdf, sign * hazard, np.clip(hazard * (hazard + z), 0.0, 1.0)

    def density_terms(self, latent: FloatArray) -> Terms:
        return -(latent**2 + np.log(2 * np.pi)) / 2, -latent, np.ones_like(latent)


class Logit(Link):
    std = np.pi / np.sqrt(3)

    def cdf(self, latent: FloatArray) -> FloatArray:
        return special.expit(latent)

    def ppf(self, probability: float | FloatArray) -> FloatArray:
        return special.logit(probability)

    def isf(self, probability: FloatArray) -> FloatArray:
        return -special.logit(probability)

    def terms(self, latent: FloatArray, event: BoolArray) -> Terms:
        sign = np.where(event, 1.0, -1.0)
        z = sign * latent
        miss = special.expit(-z)
        return special.log_expit(z), sign * miss, miss * special.expit(z)

    def density_terms(self, latent: FloatArray) -> Terms:
        value = special.log_expit(latent) + special.log_expit(-latent)
        return value, -np.tanh(latent / 2), 2 * np.exp(value)


class Weibull(Link):
    """The complementary log-log link: F = 1 − exp(−exp(latent))."""

    mean, std = -np.euler_gamma, np.pi / np.sqrt(6)

    def cdf(self, latent: FloatArray) -> FloatArray:
        return -np.expm1(-np.exp(np.minimum(latent, 50.0)))

    def ppf(self, probability: float | FloatArray) -> FloatArray:
        return np.log(-np.log1p(-np.asarray(probability)))

    def isf(self, probability: FloatArray) -> FloatArray:
        return np.log(-np.log(probability))

    def terms(self, latent: FloatArray, event: BoolArray) -> Terms:
        hazard = np.exp(np.clip(latent, -700.0, 50.0))
        slope = 1 / special.exprel(np.minimum(hazard, 700.0))
        log_cdf = np.where(latent < -30, latent, np.log(-np.expm1(-hazard)))
        return (
            np.where(event, log_cdf, -hazard),
            np.where(event, slope, -hazard),
            np.where(event, np.maximum(slope * (hazard + slope - 1), 0.0), hazard),
        )

    def density_terms(self, latent: FloatArray) -> Terms:
        hazard = np.exp(np.minimum(latent, 50.0))
        return latent - hazard, 1 - hazard, hazard


LINKS: dict[str, Link] = {"probit": Probit(), "logit": Logit(), "weibull": Weibull()}
