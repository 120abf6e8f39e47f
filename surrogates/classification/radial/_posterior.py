"""Failure probabilities and tolerances from the radial model's posterior."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from surrogates.base._families import Family
from surrogates.base._thresholds import WIDEST_NORMAL_SCATTER
from surrogates.base._typing import FloatArray
from surrogates.classification.radial._batches import Batches

_RAREST, _SUREST = 1e-300, 1 - 1e-16
_ARRAYS = ("scatter", "spread", "mean", "variance", "tilt", "absorbed")


def plausible(family: Family, scatter: FloatArray, ratio: FloatArray | float) -> FloatArray | float:
    """Limit a ratio by which the scatter may be larger than it seems, for normal strength."""
    if family.logarithmic:
        return ratio
    return np.minimum(ratio, np.maximum(WIDEST_NORMAL_SCATTER / scatter, 1.0))


def with_batches(
    family: Family, scatter: FloatArray, between: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The scatter of a part from a new batch, and the shift that keeps its mean log strength.

    It is taken to follow the same family, which for Weibull is the more cautious.
    """
    if not between.any():
        return scatter, 0 * scatter
    total = np.hypot(scatter, between / family.std)
    return total, (scatter - total) * family.link.mean


@dataclass(frozen=True)
class Belief:
    """The posterior of f = log U at n loads, jointly with the scatter s.

    s = ``scatter``·exp(``spread``·ζ) with ζ standard normal. Given s, f is normal with variance
    ``variance`` and mean ``mean + tilt·(s / scatter − 1)``. Scaling a load by λ adds log λ to
    ``mean`` and changes nothing else, and s is positive, so no answer falls along a ray.

    ``absorbed`` is the part of ``variance`` that is detail too fine for the basis. The fit sees
    such detail as scatter, so the predictive Pf already holds it and must not count it twice.

    Arrays are (n, 1), but ``mean`` and ``variance`` have a column for each node of ``batches``.
    """

    family: Family
    n_nodes: int  # of the quadrature over s
    scatter: FloatArray
    spread: FloatArray
    mean: FloatArray
    variance: FloatArray
    tilt: FloatArray
    absorbed: FloatArray
    batches: Batches = field(default_factory=Batches.none)

    def probability(self, confidence: float | None) -> FloatArray:
        """The predictive Pf, or the posterior quantile of Pf at ``confidence``."""
        if confidence is None:
            return self._predictive(0.0)
        z, link = special.ndtri(confidence), self.family.link
        if self.family.logarithmic and not self.batches.count:
            return link.cdf(self._bounding_variate(z))[:, 0]
        guess = self.family.warp(self.mean + z * np.sqrt(self.variance)) / self.scatter
        ends = float(link.ppf(_RAREST)), float(link.ppf(_SUREST))
        guess = np.clip(guess @ self.batches.shares, ends[0] + 1, ends[1] - 1)
        variate = self._solve(lambda part, v: part._sureness(v, 0.0, z) - z, guess, 0.5, ends)
        return link.cdf(variate)

    def log_factor(self, pf: float, confidence: float | None) -> FloatArray:
        """The log of the multiple of each load at which ``probability`` is ``pf``."""
        link, shares = self.family.link, self.batches.shares
        variate = link.ppf(pf)
        if confidence is None:
            width = np.sqrt(self.scatter**2 + (self.variance - self.absorbed) / link.std**2)
            guess = (variate * width - self.mean) @ shares

            def excess(part: Belief, shift: FloatArray) -> FloatArray:
                return link.ppf(np.clip(part._predictive(shift), _RAREST, _SUREST)) - variate

            return self._solve(excess, guess, 0.3 * width @ shares)
        z = special.ndtri(confidence)
        centre, std = self._reserve(variate, z)
        guess = (centre - z * std) @ shares
        if not self.batches.count:
            return guess
        return self._solve(lambda part, by: z - part._sureness(variate, by, z), guess, std @ shares)

    def _reserve(self, variate: FloatArray, z: float) -> tuple[FloatArray, FloatArray]:
        """The median log reserve at a standard variate, and its distance to a bound, over z.

        It is a normal variate plus a function of s. Its quantile is that of the method of variance
        estimates recovery: each part's distance to its own quantile, in quadrature.
        """
        z = z or 1e-6

        def level(ratio: FloatArray | float) -> FloatArray:
            ratio = plausible(self.family, self.scatter, ratio)
            total, shift = with_batches(self.family, self.scatter * ratio, self.batches.scatter)
            return self.family.unwarp(shift + total * variate) - self.tilt * (ratio - 1)

        middle, ratio = level(1.0), np.exp(z * self.spread)
        fall = np.maximum((middle - level(ratio)) / z, (middle - level(1 / ratio)) / z)
        return middle - self.mean, np.sqrt(self.variance + fall.clip(0) ** 2)

    def _sureness(self, variate: FloatArray, shift: FloatArray | float, z: float) -> FloatArray:
        """The normal score of the chance that the log reserve is above ``shift``."""
        centre, std = self._reserve(variate, z)
        scores = (centre - shift) / std
        if not self.batches.count:
            return scores[:, 0]
        return -special.ndtri(
            np.clip(special.ndtr(-scores) @ self.batches.shares, _RAREST, _SUREST)
        )

    def _bounding_variate(self, z: float) -> FloatArray:
        """The inverse of the bound where `_reserve` is linear in s: the root of a quadratic."""
        sign = 1.0 if z >= 0 else -1.0
        target, margin = sign * (self.mean - self.tilt), abs(z) * np.sqrt(self.variance)
        above, reach = target > -margin, abs(z) * self.spread
        slack = np.where(above, np.expm1(-reach), np.expm1(reach)) ** 2
        root = np.sqrt(np.maximum(slack * target**2 + (1 - slack) * margin**2, 0.0))
        coefficient = np.where(above, target + root, target**2 - margin**2) / np.where(
            above, 1 - slack, target - root
        )
        return (sign * coefficient + self.tilt) / self.scatter

    def _predictive(self, shift: FloatArray | float) -> FloatArray:
        """The predictive Pf, once ``shift`` is added to the log of each load."""
        nodes, weights = special.roots_hermitenorm(self.n_nodes)
        mean, variance = self.mean + shift, self.variance - self.absorbed
        total = np.zeros(mean.shape)
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            ratio = plausible(self.family, self.scatter, np.exp(self.spread * node))
            scatter, offset = with_batches(self.family, self.scatter * ratio, self.batches.scatter)
            total += weight * self.family.average(
                mean + self.tilt * (ratio - 1) - offset, variance, scatter
            )
        return np.minimum(total @ self.batches.shares, 1.0)

    def _solve(
        self,
        excess: Callable[[Self, FloatArray], FloatArray],
        guess: FloatArray,
        width: FloatArray | float,
        ends: tuple[float, float] = (-700.0, 700.0),
    ) -> FloatArray:
        """Each load's root of a rising function of a column, or the end beyond which it lies."""

        def function(x: FloatArray, rows: FloatArray) -> FloatArray:
            index = rows.astype(np.intp).ravel()
            part = replace(self, **{name: getattr(self, name)[index] for name in _ARRAYS})
            return excess(part, x.reshape(-1, 1)).reshape(x.shape)

        roots, rows = np.empty(len(guess)), np.arange(len(guess))
        while len(rows):  # The first bracket holds nearly every root.
            low, high = np.clip([guess - width, guess + width], *ends)[:, rows]
            found = elementwise.find_root(
                function, (low, high), args=(rows.astype(np.float64),), tolerances={"xatol": 1e-12}
            )
            above = found.f_bracket[1] < 0
            roots[rows] = np.where(found.success, found.x, np.where(above, ends[1], ends[0]))
            further = np.where(above, high < ends[1], low > ends[0])
            rows, width = rows[~found.success & further], 8 * width + 1e-9
        return roots
