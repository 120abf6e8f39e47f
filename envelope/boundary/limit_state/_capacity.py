"""A strength as the limit-state integrals need it, whether known or estimated from coupons.

The predictive Pf is the chance that the demand exceeds a part's strength. The chance that the true
Pf is above p is the chance that the demand exceeds the population's p-quantile, which coupons
leave uncertain. Such a quantile is named by an ``index`` that rises with p.
"""

from abc import ABC, abstractmethod
from copy import copy
from typing import Any, Self

import numpy as np
from scipy import special, stats

from envelope.boundary.limit_state._table import Table
from envelope.coupons._material import Material
from envelope.coupons._population import Population
from envelope.coupons._strength import CouponStrength, material_of
from envelope.probability._interference import quantiles_at
from envelope.probability._scipy import frozen
from surrogates.base._typing import FloatArray

_KNOTS = np.sinh(0.6 * np.arange(-13, 10))
_QUANTILE_KNOTS = np.sinh(0.7 * np.arange(-11, 12))
_SCORES = np.array([-12, -10, *range(-8, 8)], dtype=np.float64)


class Capacity(ABC):
    """A strength's predictive distribution, and the uncertainty of its population's quantiles."""

    median: float
    width: float
    knots: FloatArray  # stresses between which cdf is smooth
    index_limits: tuple[float, float]
    indices_that_matter: tuple[float, float]

    def anew(self) -> Self:
        """The same capacity, with answers that do not depend on what was asked before."""
        return self

    @abstractmethod
    def cdf(self, stress: FloatArray) -> FloatArray:
        """The predictive probability of failure under a known stress."""

    @abstractmethod
    def allowable(self, pf: float, confidence: float | None) -> float:
        """The known stress at which Pf, or its bound, is ``pf``."""

    @abstractmethod
    def index(self, pf: float) -> float:
        """The index of the population's ``pf`` quantile."""

    @abstractmethod
    def index_near(self, stress: FloatArray) -> FloatArray:
        """The index of the quantile that is estimated to lie at a stress."""

    @abstractmethod
    def probability(self, index: FloatArray) -> FloatArray:
        """The inverse of ``index``."""

    @abstractmethod
    def quantile_cdf(self, stress: FloatArray, index: FloatArray) -> FloatArray:
        """The chance that the population's quantile is at or below a stress."""

    @abstractmethod
    def quantile_knots(self, index: FloatArray) -> FloatArray:
        """For each index, the stresses between which ``quantile_cdf`` is smooth."""

    @abstractmethod
    def quantiles(self, pf: float, count: int) -> FloatArray:
        """Equally likely values of the population's ``pf`` quantile, in rising order."""


class KnownCapacity(Capacity):
    """A SciPy distribution, taken as the truth."""

    def __init__(self, distribution: Any) -> None:
        self._distribution = distribution
        low, self.median, high = distribution.ppf([0.25, 0.5, 0.75])
        self.width = high - low
        knots = quantiles_at(distribution, _SCORES)
        self.knots = knots[np.isfinite(knots)]
        self.index_limits = self.indices_that_matter = (-1e80, 1e80)

    def cdf(self, stress: FloatArray) -> FloatArray:
        with np.errstate(over="ignore"):
            return self._distribution.cdf(stress)

    def allowable(self, pf: float, confidence: float | None) -> float:
        return float(self._distribution.ppf(pf))

    def index(self, pf: float) -> float:
        return (self.allowable(pf, None) - self.median) / self.width

    def index_near(self, stress: FloatArray) -> FloatArray:
        return (stress - self.median) / self.width

    def probability(self, index: FloatArray) -> FloatArray:
        return self.cdf(self.median + self.width * index)

    def quantile_cdf(self, stress: FloatArray, index: FloatArray) -> FloatArray:
        return (stress >= self.median + self.width * index).astype(np.float64)

    def quantile_knots(self, index: FloatArray) -> FloatArray:
        return self.median + self.width * index[:, None]

    def quantiles(self, pf: float, count: int) -> FloatArray:
        return np.full(count, self.allowable(pf, None))


class CouponCapacity(Capacity):
    """A population known through coupons. Its costly CDFs are tabulated as they are called."""

    def __init__(self, strength: Population, confidence: float | None, one_index: bool) -> None:
        self._strength, self._posterior = strength, strength.posterior
        self._weibull = strength.family == "weibull"
        self.median, self.width = strength.mean, strength.std
        self.knots = self._knots(_KNOTS)
        self.index_limits = (-60.0, 28.0) if self._weibull else (-28.0, 28.0)
        self.indices_that_matter = (self.index(1e-16), self.index(1 - 1e-7))
        self._log_cdf = Table(
            lambda y: np.log(self._posterior.cdf(np.sinh(y)) + 1e-300),
            tolerance=1e-8,
            snap=[4.0],
            matters=(np.log(1e-40), np.inf),
        )
        tolerance = max(4e-6 * min(confidence, 1 - confidence), 1e-13) if confidence else 1e-13
        # A quantile's posterior has the tails of Student's t; this many widths out, it is 0 or 1.
        self._reach = -3 * special.stdtrit(strength.posterior.n - 1, tolerance / 100)
        self._quantile_cdf = Table(
            self._coded_quantile_cdf,
            tolerance,
            snap=[4.0, 0.0 if one_index else 2.0],
            reuse=4,
        )

    def anew(self) -> Self:
        capacity = copy(self)
        capacity._log_cdf, capacity._quantile_cdf = self._log_cdf.anew(), self._quantile_cdf.anew()
        return capacity

    def cdf(self, stress: FloatArray) -> FloatArray:
        if not self._weibull:
            return self._strength.cdf(stress)
        t = self._strength.to_standard(stress)
        result = (t > 0).astype(np.float64)
        finite = np.isfinite(t)
        result[finite] = np.exp(self._log_cdf(np.arcsinh(t[finite])).clip(max=0))
        return result

    def allowable(self, pf: float, confidence: float | None) -> float:
        if confidence is None:
            return float(self._strength.ppf(np.asarray(pf)))
        bound = self._posterior.lower_bound(pf, confidence)
        return bound if self._strength.family == "normal" else float(np.exp(bound))

    def index(self, pf: float) -> float:
        return float(self._posterior.index(pf))

    def index_near(self, stress: FloatArray) -> FloatArray:
        return self._strength.to_standard(stress)

    def probability(self, index: FloatArray) -> FloatArray:
        return self._posterior.probability(index)

    def quantile_cdf(self, stress: FloatArray, index: FloatArray) -> FloatArray:
        offset = (self.index_near(stress) - index) / self._posterior.quantile_width(index)
        result = (offset > 0).astype(np.float64)
        near = np.abs(offset) < self._reach
        if near.any():
            result[near] = self._quantile_cdf(np.arcsinh(offset[near]), np.arcsinh(index[near]))
        return result

    def quantile_knots(self, index: FloatArray) -> FloatArray:
        offsets = _QUANTILE_KNOTS[np.abs(_QUANTILE_KNOTS) < self._reach]
        return self._knots(
            index[:, None] + np.outer(self._posterior.quantile_width(index), offsets)
        )

    def quantiles(self, pf: float, count: int) -> FloatArray:
        index = self.index(pf)
        t = index + self._posterior.quantile_width(index) * np.sinh(np.linspace(-9, 5, 400))
        scores = special.ndtri(self._posterior.quantile_cdf(t, index).clip(1e-12, 1 - 1e-12))
        wanted = special.ndtri((np.arange(count) + 0.5) / count)
        return self._strength.from_standard(np.interp(wanted, scores, t))

    def _coded_quantile_cdf(self, offset: FloatArray, index: FloatArray) -> FloatArray:
        index = np.sinh(index)
        t = index + self._posterior.quantile_width(index) * np.sinh(offset)
        return self._posterior.quantile_cdf(t, index)

    def _knots(self, t: FloatArray) -> FloatArray:
        """Standard values as stresses, with zero, where a distribution of logs begins."""
        stress = self._strength.from_standard(t)
        return np.concatenate([stress, np.zeros_like(stress[..., :1])], axis=-1)


def capacity_of(strength: Any, confidence: float | None, one_index: bool = False) -> Capacity:
    """Wrap a strength for one calculation, which may be about a single quantile."""
    if isinstance(strength, Population):
        return CouponCapacity(strength, confidence, one_index)
    return KnownCapacity(strength)


def check_strength(strength: Any) -> Material:
    """Refuse what is neither coupons nor one continuous distribution."""
    if isinstance(strength, CouponStrength):
        return material_of(strength)
    known = frozen(strength)
    continuous = isinstance(getattr(known, "dist", None), stats.rv_continuous)
    if not (continuous or (known is not strength and not _is_discrete(strength))):
        raise ValueError(
            "strength must be a CouponStrength or a frozen continuous SciPy distribution, such as "
            f"CouponStrength(values) or scipy.stats.norm(500, 20); got {type(strength).__name__}."
        )
    with np.errstate(invalid="ignore"):
        median = known.ppf(0.5)
    if np.ndim(median) or not np.isfinite(median):
        raise ValueError(
            f"strength must be one distribution with valid parameters, but its median is {median}. "
            "Give single numbers, and a scale above zero."
        )
    return Material({"known": known})


def _is_discrete(variable: Any) -> bool:
    """Whether one of SciPy's random variables has mass at its median."""
    try:
        return bool(np.any(variable.pmf(variable.median()) > 0))
    except (AttributeError, NotImplementedError):
        return False
