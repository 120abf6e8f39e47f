"""Links from a latent value to a probability, in forms that stay accurate in both tails."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from surrogates._typing import BoolArray, FloatArray

_NODES, _WEIGHTS = special.roots_hermitenorm(32)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum())


class Link(ABC):
    """A distribution function F, with P(event) = F(latent)."""

    std: float  # of the distribution, to put priors on one scale for every link

    @abstractmethod
    def cdf(self, latent: FloatArray) -> FloatArray:
        """F(latent)."""

    @abstractmethod
    def ppf(self, probability: float | FloatArray) -> FloatArray:
        """The inverse of F."""

    @abstractmethod
    def terms(
        self, latent: FloatArray, event: BoolArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each row's log-likelihood, its first derivative, and minus its second."""

    def average(self, mean: FloatArray, variance: FloatArray) -> FloatArray:
        """E[F(latent)] for a normal latent value, by Gauss-Hermite quadrature."""
        points = mean[..., None] + np.sqrt(variance)[..., None] * _NODES
        return self.cdf(points) @ np.exp(_LOG_WEIGHTS)


class Probit(Link):
    std = 1.0

    def cdf(self, latent: FloatArray) -> FloatArray:
        return special.ndtr(latent)

    def ppf(self, probability: float | FloatArray) -> FloatArray:
        return special.ndtri(probability)

    def terms(
        self, latent: FloatArray, event: BoolArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        sign = np.where(event, 1.0, -1.0)
        z = sign * latent
        log_cdf = special.log_ndtr(z)
        hazard = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
        return log_cdf, sign * hazard, np.clip(hazard * (hazard + z), 0.0, 1.0)

    def average(self, mean: FloatArray, variance: FloatArray) -> FloatArray:
        return special.ndtr(mean / np.sqrt(1 + variance))


class Logit(Link):
    std = np.pi / np.sqrt(3)

    def cdf(self, latent: FloatArray) -> FloatArray:
        return special.expit(latent)

    def ppf(self, probability: float | FloatArray) -> FloatArray:
        return special.logit(probability)

    def terms(
        self, latent: FloatArray, event: BoolArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        sign = np.where(event, 1.0, -1.0)
        z = sign * latent
        miss = special.expit(-z)
        return special.log_expit(z), sign * miss, miss * special.expit(z)


class Weibull(Link):
    """The complementary log-log link: F = 1 − exp(−exp(latent))."""

    std = np.pi / np.sqrt(6)

    def cdf(self, latent: FloatArray) -> FloatArray:
        return -np.expm1(-np.exp(np.minimum(latent, 50.0)))

    def ppf(self, probability: float | FloatArray) -> FloatArray:
        return np.log(-np.log1p(-np.asarray(probability)))

    def terms(
        self, latent: FloatArray, event: BoolArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        hazard = np.exp(np.clip(latent, -700.0, 50.0))
        slope = 1 / special.exprel(np.minimum(hazard, 700.0))
        log_cdf = np.where(latent < -30, latent, np.log(-np.expm1(-hazard)))
        return (
            np.where(event, log_cdf, -hazard),
            np.where(event, slope, -hazard),
            np.where(event, np.maximum(slope * (hazard + slope - 1), 0.0), hazard),
        )


LINKS: dict[str, Link] = {"probit": Probit(), "logit": Logit(), "weibull": Weibull()}
