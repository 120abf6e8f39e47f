"""The scatter of the failure load: how large it is, and which families the runs leave open."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import optimize, special

from surrogates.base._families import WEIBULL, Family
from surrogates.base._response import Misses
from surrogates.base._typing import FloatArray

_LEAST = 1e-7  # keeps Pf continuous across the boundary of a part with no scatter
_NODES = np.linspace(-3.5, 3.5, 29)
_LEVELS = (np.arange(400) + 0.5) / 400
_MOST_MISSES = 5000


@dataclass(frozen=True)
class Spread:
    """The posterior of the standard deviation of the log failure load, by its quantiles."""

    scores: FloatArray  # normal scores, rising
    logs: FloatArray
    skew: float  # times half the variance: how far the mean response is off the median
    seen: float  # the share of the variance that the runs show

    @classmethod
    def of(
        cls, nodes: FloatArray, weights: FloatArray, skew: float = 0.0, seen: float = 1.0
    ) -> Self:
        order = np.argsort(nodes)
        order = order[weights[order] > 1e-7]
        middles = np.cumsum(weights[order]) - weights[order] / 2
        scores, logs = special.ndtri(middles), np.log(nodes[order].clip(_LEAST))
        # Beyond the nodes the log goes on as it did over the last standard deviation.
        inner = np.interp([scores[0] + 1, scores[-1] - 1], scores, logs)
        ends = logs[[0, -1]] + 10 * (logs[[0, -1]] - inner).clip(-0.3, 0.3)
        scores = np.r_[scores[0] - 10, scores, scores[-1] + 10]
        return cls(scores, np.r_[ends[0], logs, ends[1]], skew, seen)

    def under(self, family: Family) -> Self:
        """The same for a family's own variates, whose standard deviation may be harder to measure.

        The variance of that estimate goes with the kurtosis less 1, which is 2 for a normal curve
        and 4.4 for the log of a Weibull strength.
        """
        return replace(self, scores=self.scores / np.sqrt(2.2)) if family == WEIBULL else self

    def at(self, score: FloatArray | float) -> FloatArray:
        """The quantile at a normal score."""
        return np.exp(np.interp(score, self.scores, self.logs))

    @cached_property
    def median(self) -> float:
        return float(self.at(0.0))

    def shift(self, family: Family, std: FloatArray) -> FloatArray:
        """The log utilisation, as fitted, at which the family's own variate is zero.

        A fit follows the mean of scatter that the runs show. Of scatter that is given, a solver's
        part is the median one.
        """
        mean = family.quantile(_LEVELS, std[..., None] / family.std).mean(axis=-1)
        median = family.quantile(0.5, std / family.std)
        shown = self.skew * np.minimum(std, 0.3) ** 2 / 2 - mean
        return self.seen * shown - (1 - self.seen) * median

    def quantiles(self, family: Family, scores: FloatArray, std: FloatArray) -> FloatArray:
        """The log utilisation at which Pf has each normal score, for one known scatter."""
        tail = special.ndtr(-np.abs(scores))
        variates = np.where(scores < 0, family.link.ppf(tail), family.link.isf(tail))
        return family.unwarp(std / family.std * variates) + self.shift(family, std)

    def predictive(self, family: Family, scores: FloatArray) -> FloatArray:
        """The same, with the doubt about the scatter averaged over."""
        stds, weights = self.at(_NODES), special.softmax(-(_NODES**2) / 2)
        knots = np.unique([self.quantiles(family, scores[::4], std) for std in stds[::7]])
        chance = family.cdf(knots[:, None] - self.shift(family, stds), stds / family.std) @ weights
        reached = np.maximum.accumulate(special.ndtri(chance.clip(1e-300, 1 - 1e-15)))
        return np.interp(scores, reached, knots)


def log_std(family: Family, variation: float) -> float:
    """The scatter, as `Spread` holds it, of a strength with this coefficient of variation."""
    if family == WEIBULL and variation:

        def excess(scale: float) -> float:
            spread = special.gammaln(1 + 2 * scale) - 2 * special.gammaln(1 + scale)
            return float(spread - np.log1p(variation**2))

        return family.std * float(optimize.brentq(excess, 0.0, 2.0))
    return float(np.sqrt(np.log1p(variation**2))) if family.logarithmic else variation


def at_kinks(misses: Misses) -> float:
    """By how much the errors beside a kink exceed what a doubt that is even all round allows.

    Smooth faces that meet at a few corners give many tiny misses and some large ones. The root
    mean square of the misses over their mean size, 1.25 for a normal curve, measures that. Where
    many misses are even, the doubt is a little too wide, as the largest errors are safe ones.
    """
    sizes = np.abs(misses.excess / np.hypot(misses.doubt, misses.scatter))[~misses.exceeded]
    if not sizes.any():
        return 1.0
    least = 0.9 if len(sizes) > 60 else 1.0
    return float(np.clip((np.sqrt(np.mean(sizes**2)) / sizes.mean() / 1.33) ** 2.7, least, 2.2))


def log_evidence(family: Family, misses: Misses) -> float:
    """The likelihood of the runs' misses, with their centre and scale integrated out.

    It leaves out runs on which the scatter hardly acts, and those that the others cannot predict.
    """
    typical = np.median(misses.scatter) if len(misses.scatter) else 0.0
    rows = np.flatnonzero((misses.scatter < 1.5 * typical) & (misses.doubt < misses.scatter))
    if len(rows) < 10:
        return 0.0
    rows = rows[:: 1 + len(rows) // _MOST_MISSES]
    ratio = typical / misses.scatter[rows]
    f, variance = -misses.excess[rows] * ratio, (misses.doubt[rows] * ratio) ** 2
    beyond = misses.exceeded[rows]
    mean = family.quantile(_LEVELS, typical / family.std).mean()
    nodes, step = np.linspace(-3, 3, 5), 1 / np.sqrt(len(rows))
    scales = typical / family.std * np.exp(step * nodes)
    totals = []
    for scale in scales:
        terms = [family.averaged(Family.failure_terms, f[~beyond] + mean, variance[~beyond], scale)]
        if beyond.any():
            known = f[beyond] + mean, variance[beyond], scale, beyond[beyond]
            terms.append(family.averaged(Family.outcome_terms, *known))
        value, slope, curvature = np.hstack(terms).sum(axis=1)
        curvature = max(curvature, 0.25 * len(rows) / typical**2)
        totals.append(value + slope**2 / curvature / 2)
    return float(special.logsumexp(totals))
