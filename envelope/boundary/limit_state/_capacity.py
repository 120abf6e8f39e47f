"""A strength as the limit state's integrals need it, whether known or estimated from coupons.

The predictive Pf is the chance that the demand exceeds one part's strength. The chance that the
true Pf is above p is the chance that the demand exceeds the population's p-quantile, which coupons
leave uncertain. Such a quantile is named by an ``index`` that rises with p.
"""

from copy import copy
from typing import Any, Self

import numpy as np
from scipy import special

from envelope.boundary.limit_state._table import Table
from envelope.probability._posterior import NormalPosterior, Posterior
from envelope.probability._scipy import quantiles_at
from surrogates.base._typing import FloatArray

_KNOTS = np.sinh(0.6 * np.arange(-13, 10))
_QUANTILE_KNOTS = np.sinh(0.7 * np.arange(-11, 12))
_SCORES = np.array([-12, -10, *range(-8, 8)], dtype=np.float64)


class CouponCapacity:
    """A population known through coupons. Its costly CDFs are tabulated as they are called."""

    def __init__(self, posterior: Posterior, confidence: float | None, one_index: bool) -> None:
        self._posterior, self._student = posterior, isinstance(posterior, NormalPosterior)
        self.median, self.width = posterior.mean, posterior.std
        self.knots = self._knots(_KNOTS)  # stresses between which the CDF is smooth
        self.index_limits = (-28.0, 28.0) if self._student else (-60.0, 28.0)
        self.indices_that_matter = (self.index(1e-16), self.index(1 - 1e-7))
        self._log_cdf = Table(
            lambda y: np.log(posterior.tail(np.sinh(y)) + 1e-300),
            tolerance=1e-8,
            snap=[4.0],
            matters=(np.log(1e-40), np.inf),
        )
        tolerance = max(4e-6 * min(confidence, 1 - confidence), 1e-13) if confidence else 1e-13
        # A quantile's posterior has the tails of Student's t; this many widths out, it is 0 or 1.
        self._reach = -3 * special.stdtrit(posterior.n - 1, tolerance / 100)
        snap = [4.0, 0.0 if one_index else 2.0]
        self._quantile_cdf = Table(self._coded_quantile_cdf, tolerance, snap, reuse=4)

    def fresh(self) -> Self:
        """The same capacity, with answers that do not depend on what was asked before."""
        capacity = copy(self)
        capacity._log_cdf = self._log_cdf.fresh()
        capacity._quantile_cdf = self._quantile_cdf.fresh()
        return capacity

    def cdf(self, stress: FloatArray) -> FloatArray:
        """The predictive probability of failure under a known stress."""
        t = self._posterior.to_standard(stress)
        if self._student:
            return self._posterior.tail(t)
        result, finite = (t > 0).astype(np.float64), np.isfinite(t)
        result[finite] = np.exp(self._log_cdf(np.arcsinh(t[finite])).clip(max=0))
        return result

    def allowable(self, pf: float, confidence: float | None) -> float:
        """The known stress at which Pf, or its bound, is ``pf``."""
        if confidence is not None:
            return self._posterior.lower_bound(pf, confidence)
        return float(self._posterior.from_standard(self._posterior.standard_ppf(np.array([pf])))[0])

    def index(self, pf: float) -> float:
        """The index of the population's ``pf`` quantile."""
        return float(self._posterior.link.ppf(pf))

    def index_near(self, stress: FloatArray) -> FloatArray:
        """The index of the quantile that is estimated to lie at a stress."""
        return self._posterior.to_standard(stress)

    def probability(self, index: FloatArray) -> FloatArray:
        """The inverse of `index`."""
        return self._posterior.link.cdf(index)

    def quantile_cdf(self, stress: FloatArray, index: FloatArray) -> FloatArray:
        """The chance that the population's quantile is at or below a stress."""
        offset = (self.index_near(stress) - index) / self._posterior.quantile_width(index)
        result = (offset > 0).astype(np.float64)
        near = np.abs(offset) < self._reach
        if near.any():
            result[near] = self._quantile_cdf(np.arcsinh(offset[near]), np.arcsinh(index[near]))
        return result

    def quantile_knots(self, index: FloatArray) -> FloatArray:
        """For each index, the stresses between which `quantile_cdf` is smooth."""
        offsets = _QUANTILE_KNOTS[np.abs(_QUANTILE_KNOTS) < self._reach]
        widths = self._posterior.quantile_width(index)
        return self._knots(index[:, None] + np.outer(widths, offsets))

    def quantile_draws(self, pf: FloatArray, count: int, rng: np.random.Generator) -> FloatArray:
        """(count, len(pf)) draws of the population's quantiles; each row is one population.

        The draws of a single quantile are evenly spaced in probability, and so have no noise.
        """
        posterior, index = self._posterior, self._posterior.link.ppf(pf)
        if len(pf) > 1:
            theta, v = posterior.draw_parameters((count, 1), rng)
            return posterior.from_standard((theta + index) / v)
        t = index + posterior.quantile_width(index) * np.sinh(np.linspace(-9, 5, 400))
        scores = special.ndtri(posterior.quantile_cdf(t, index).clip(1e-12, 1 - 1e-12))
        wanted = special.ndtri((np.arange(count) + 0.5) / count)
        return posterior.from_standard(np.interp(wanted, scores, t))[:, None]

    def _coded_quantile_cdf(self, offset: FloatArray, index: FloatArray) -> FloatArray:
        index = np.sinh(index)
        t = index + self._posterior.quantile_width(index) * np.sinh(offset)
        return self._posterior.quantile_cdf(t, index)

    def _knots(self, t: FloatArray) -> FloatArray:
        """Standard values as stresses, with zero, where a distribution of logs begins."""
        stress = self._posterior.from_standard(t)
        return np.concatenate([stress, np.zeros_like(stress[..., :1])], axis=-1)


class KnownCapacity:
    """A SciPy distribution, taken as the truth. Its methods are those of `CouponCapacity`."""

    index_limits = indices_that_matter = (-1e80, 1e80)

    def __init__(self, distribution: Any) -> None:
        self._distribution = distribution
        low, self.median, high = distribution.ppf([0.25, 0.5, 0.75])
        self.width = high - low
        knots = quantiles_at(distribution, _SCORES)
        self.knots = knots[np.isfinite(knots)]

    def fresh(self) -> Self:
        return self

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

    def quantile_draws(self, pf: FloatArray, count: int, rng: np.random.Generator) -> FloatArray:
        return np.tile(self._distribution.ppf(pf), (count, 1))


Capacity = CouponCapacity | KnownCapacity


def capacity_of(
    strength: Any, confidence: float | None = None, one_index: bool = False
) -> Capacity:
    """Wrap a strength for one calculation, which may be about a single quantile."""
    if isinstance(strength, Posterior):
        return CouponCapacity(strength, confidence, one_index)
    return KnownCapacity(strength)
