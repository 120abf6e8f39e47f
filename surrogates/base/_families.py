"""The one registry of families of strength, and the likelihood of a test's result under each.

A family is a location-scale distribution of strength, or of its logarithm (Meeker and Escobar 1998,
Statistical Methods for Reliability Data, chapter 4). With F a standard distribution (a `Link`),

    Pf = F(f / s)           if the family is logarithmic,
    Pf = F((eᶠ − 1) / s)    otherwise.

f = log(load / characteristic strength) is the log utilisation. s is the ``scatter``, and s·``std``
is about the coefficient of variation. "Terms" are a log likelihood, its derivative in f, and minus
its second derivative.

To add a tail, write a subclass of `Link`, and add one `Family` to `FAMILIES`. Every
``distribution`` argument reads that registry, through `families_named`.
"""

from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from surrogates.base._links import LINKS, NODES, WEIGHTS, Link, Terms, normal_rule
from surrogates.base._thresholds import RULED_OUT
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.base._validation import check_choice

_COARSE = normal_rule(10)  # enough where f is well known, and not far in a tail
_LARGEST_SHIFT = 5.0  # of f by one outcome, in standard deviations, that the nodes can follow
_WEAKEST = 1e-12  # stands for a normal strength of zero or less, as a share of the mean
_NARROWEST = 1e-6  # of an interval, in the standard variate; any less is lost to rounding

Scatter = float | FloatArray


@dataclass(frozen=True)
class Family:
    """A distribution of strength: that of ``link``, for the strength or for its logarithm."""

    name: str
    link: Link
    logarithmic: bool = True

    @property
    def std(self) -> float:
        return self.link.std

    def warp(self, f: FloatArray) -> FloatArray:
        """The scatter times the link's standard variate."""
        return f if self.logarithmic else np.expm1(np.minimum(f, 50.0))

    def unwarp(self, warped: FloatArray) -> FloatArray:
        """The inverse of ``warp``."""
        return warped if self.logarithmic else np.log1p(np.maximum(warped, _WEAKEST - 1))

    def cdf(self, f: FloatArray, scatter: Scatter) -> FloatArray:
        """The probability of failure."""
        return self.link.cdf(self.warp(f) / scatter)

    def quantile(self, pf: float | FloatArray, scatter: Scatter) -> FloatArray:
        """The f at which the probability of failure is ``pf``."""
        return self.unwarp(scatter * self.link.ppf(pf))

    def scatter_for(self, variation: float) -> float:
        """The scatter at which the strength has this coefficient of variation."""

        def excess(scatter: float) -> float:
            steps = scatter * self.link.variates
            strengths = np.exp(steps) if self.logarithmic else 1 + steps
            mean = strengths @ WEIGHTS
            return float(np.sqrt((strengths - mean) ** 2 @ WEIGHTS) - variation * mean)

        if variation < _NARROWEST:
            return variation / self.std
        return float(optimize.brentq(excess, 0.0, 3 * min(variation, 2.0) / self.std, xtol=1e-15))

    def outcome_terms(self, f: FloatArray, scatter: Scatter, failed: BoolArray) -> Terms:
        """A part failed at or below f, or it survived f."""
        return self._in_f(self.link.terms(self.warp(f) / scatter, failed), f, scatter)

    def failure_terms(self, f: FloatArray, scatter: Scatter) -> Terms:
        """A part broke at exactly f. The density is in f, so families can be compared by it."""
        value, slope, curvature = self._in_f(
            self.link.density_terms(self.warp(f) / scatter), f, scatter
        )
        if self.logarithmic:
            return value - np.log(scatter), slope, curvature
        return value + f - np.log(scatter), slope + 1, curvature

    def interval_terms(self, f: FloatArray, scatter: Scatter, width: FloatArray) -> Terms:
        """A part survived f − ``width`` and had broken by f; the two ends move together."""
        value, slopes, curvatures = self.interval_end_terms(f - width, f, scatter)
        return value, slopes.sum(axis=0), curvatures.sum(axis=(0, 1))

    def interval_end_terms(self, low: FloatArray, high: FloatArray, scatter: Scatter) -> Terms:
        """A part survived ``low``, which may be −inf, and had broken by ``high``.

        The slopes are (2, ...), in ``low`` and in ``high``, and the curvatures (2, 2, ...).
        """
        low, high, scatter = np.broadcast_arrays(low, high, scatter)
        ends = np.array([low, high])
        z = np.maximum(self.warp(ends) / scatter, -1e4)
        z[0] = np.minimum(z[0], z[1] - _NARROWEST)
        # F(b) − F(a) is taken in the tail that holds the interval: the whole times a share.
        lower = z.sum(axis=0) < 0
        log_tail, tail_slope, _ = self.link.terms(z, lower)
        gap = np.maximum(np.abs(log_tail[1] - log_tail[0]), 1e-300)
        share, whole = -np.expm1(-gap), np.array([~lower, lower])
        slopes = tail_slope * np.where(whole, 1.0, -np.exp(-gap)) / share
        rate = (1.0 if self.logarithmic else np.exp(np.minimum(ends, 50.0))) / scatter
        bend = self.link.density_terms(z)[1] * rate + (not self.logarithmic)
        slopes *= rate
        curvatures = slopes[:, None] * slopes
        curvatures[[0, 1], [0, 1]] -= slopes * bend
        return log_tail.max(axis=0) + np.log(share), slopes, curvatures

    def average(self, mean: FloatArray, variance: FloatArray, scatter: Scatter) -> FloatArray:
        """The probability of failure where f is normal."""
        if self == LOGNORMAL:
            return special.ndtr(mean / np.sqrt(scatter**2 + variance))
        mean, std, scatter = np.broadcast_arrays(mean, np.sqrt(variance), scatter)
        wide, result = std > scatter * self.std, np.empty(mean.shape)
        m, d, s = (part[~wide, None] for part in (mean, std, scatter))
        result[~wide] = self.cdf(m + d * NODES, s) @ WEIGHTS
        m, d, s = (part[wide, None] for part in (mean, std, scatter))
        result[wide] = special.ndtr((m - self.unwarp(s * self.link.variates)) / d) @ WEIGHTS
        return np.minimum(result, 1.0)

    def averaged(
        self,
        terms: Callable[..., Terms],
        mean: FloatArray,
        variance: FloatArray,
        scatter: Scatter,
        *data: FloatArray | BoolArray,
    ) -> Terms:
        """The terms of a likelihood averaged over a normal f, as a function of its mean.

        ``terms`` is `Family.outcome_terms`, `Family.failure_terms` or `Family.interval_terms`, and
        ``data`` is its last argument, if it has one. Gauss-Hermite quadrature runs over the
        narrower of f and the log strength, so that the integrand is always the smoother one.
        """
        if self == LOGNORMAL:
            return terms(self, mean, np.sqrt(scatter**2 + variance), *data)
        arrays = np.broadcast_arrays(mean, np.sqrt(variance), scatter, *data)
        spread = arrays[2] * self.std
        wide = arrays[1] > spread
        smooth = (arrays[1] < 0.45 * spread) & (np.abs(arrays[0]) < 5 * spread)
        result = np.zeros((3, *wide.shape))
        for rows, (nodes, weights) in ((smooth, _COARSE), (~smooth & ~wide, (NODES, WEIGHTS))):
            if rows.any():
                m, d, s, *rest = (part[rows, None] for part in arrays)
                result[:, rows] = _mixture(terms(self, m + d * nodes, s, *rest), weights)
        if (far := ~wide & (np.abs(result[1]) * arrays[1] > _LARGEST_SHIFT)).any():
            result[:, far] = self._at_mode(terms, *(part[far] for part in arrays))
        if wide.any():
            m, d, s, *rest = (part[wide, None] for part in arrays)
            strengths = self.unwarp(s * self.link.variates)
            result[:, wide] = _mixture(terms(LOGNORMAL, m - strengths, d, *rest), WEIGHTS)
        return result[0], result[1], result[2]

    def _at_mode(
        self,
        terms: Callable[..., Terms],
        mean: FloatArray,
        std: FloatArray,
        scatter: FloatArray,
        *data: FloatArray | BoolArray,
    ) -> Terms:
        """The average by Laplace's method, for an outcome that moves f beyond the nodes.

        A survivor far above a Weibull strength does, as that tail falls doubly exponentially.
        """
        f, variance = mean, std**2
        for _ in range(200):
            value, slope, curvature = terms(self, f, scatter, *data)
            widening = 1 + variance * np.maximum(curvature, 0.0)
            step = (mean + variance * slope - f) / widening
            if np.all(np.abs(step) < 1e-8 * std):
                break
            f = f + step
        value = value - (f - mean) ** 2 / (2 * variance) - np.log(widening) / 2
        return value, (f - mean) / variance, (1 - 1 / widening) / variance

    def _in_f(self, terms: Terms, f: FloatArray, scatter: Scatter) -> Terms:
        """Terms in the standard variate as terms in f."""
        value, slope, curvature = terms
        if self.logarithmic:
            return value, slope / scatter, curvature / scatter**2
        rate = np.exp(np.minimum(f, 50.0)) / scatter
        return value, slope * rate, (curvature * rate - slope) * rate


def _mixture(terms: Terms, weights: FloatArray) -> Terms:
    """The terms of a weighted mean of likelihoods, from theirs at the nodes."""
    value, slope, curvature = terms
    peak = value.max(axis=1, keepdims=True)
    share = np.exp(value - peak) * weights
    total = share.sum(axis=1, keepdims=True)
    share /= total
    mean_slope = np.einsum("ij,ij->i", share, slope)
    bend = curvature - (slope - mean_slope[:, None]) ** 2
    return (peak + np.log(total))[:, 0], mean_slope, np.einsum("ij,ij->i", share, bend)


LOGNORMAL = Family("lognormal", LINKS["probit"])
NORMAL = Family("normal", LINKS["probit"], logarithmic=False)
WEIBULL = Family("weibull", LINKS["weibull"])
LOGLOGISTIC = Family("loglogistic", LINKS["logit"])
FAMILIES = {family.name: family for family in (LOGNORMAL, NORMAL, WEIBULL, LOGLOGISTIC)}

# The families that ``distribution="auto"`` compares, in order of preference for an estimate.
AUTO_FAMILIES = ("lognormal", "normal", "weibull")
# A radial classifier's ``link`` is the name of a family, or the usual name of its link function.
FAMILY_OF_LINK = ChainMap({"probit": LOGNORMAL, "logit": LOGLOGISTIC}, FAMILIES)


def distribution_choices() -> tuple[str, ...]:
    """The values that a ``distribution`` argument takes."""
    return ("auto", *FAMILIES)


def families_named(distribution: str) -> dict[str, Family]:
    """Check a ``distribution`` argument, and return the families that it offers, by name."""
    check_choice(distribution, "distribution", distribution_choices())
    names = AUTO_FAMILIES if distribution == "auto" else (distribution,)
    return {name: FAMILIES[name] for name in names}


def surviving(log_evidence: Mapping[str, float]) -> list[str]:
    """Return the families that the data do not rule out, the one to estimate with first.

    That is the first one given, unless it is ruled out, and then the best supported. A bound is
    the most cautious over all of them: an average by posterior weight would fall short whenever
    the heaviest tail is the true one.
    """
    best = max(log_evidence.values())
    kept = [name for name, value in log_evidence.items() if not value < best - RULED_OUT]
    if kept[0] != next(iter(log_evidence)):
        kept.sort(key=lambda name: -log_evidence[name])
    return kept
