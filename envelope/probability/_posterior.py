"""What a sample says about a location-scale population y = μ + σ·W.

With the prior 1/σ the posterior is the distribution of the pivots, so its bounds hold their
confidence exactly in repeated samples. Everything here is in units t = (y − location) / scale of
the fitted values. V = scale / σ is integrated out by the trapezoid rule in log V, which converges
geometrically; given V, the rest has a closed form.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from envelope.probability._roots import solve_increasing
from surrogates.base._typing import FloatArray

_CELLS_AT_ONCE = 500_000


class Posterior(ABC):
    """The predictive distribution of one more value, and the posterior of each quantile.

    A population quantile is named by its ``index`` k, the matching quantile of W.
    """

    def __init__(self, location: float, scale: float, n: float) -> None:
        self.location, self.scale, self.n = location, scale, n
        self._rules: dict[tuple[int, float], tuple[FloatArray, ...]] = {}

    @abstractmethod
    def index(self, probability: ArrayLike) -> FloatArray:
        """The quantile of W."""

    @abstractmethod
    def probability(self, index: ArrayLike) -> FloatArray:
        """The CDF of W."""

    @abstractmethod
    def cdf(self, t: FloatArray) -> FloatArray:
        """The predictive probability of a value at or below t."""

    @abstractmethod
    def sf(self, t: FloatArray) -> FloatArray:
        """The predictive probability of a value above t."""

    @abstractmethod
    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> FloatArray:
        """Independent predictive values."""

    @abstractmethod
    def log_evidence(self) -> float:
        """The log of the likelihood of the y, integrated over dμ·dσ/σ."""

    @abstractmethod
    def _profile(self, v: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The log density of log V, up to a constant, and the shift that V gives the location."""

    @abstractmethod
    def _pivot_cdf(self, value: FloatArray) -> FloatArray:
        """The CDF of (μ − location)/σ − shift, which is independent of V."""

    @abstractmethod
    def _pivot_range(self) -> tuple[float, float]:
        """The values beyond which ``_pivot_cdf`` is within 1e-20 of 0 or 1."""

    def ppf(self, probability: FloatArray) -> FloatArray:
        """The predictive quantile, for probabilities strictly between 0 and 1."""

        def gap(y: FloatArray, p: FloatArray) -> FloatArray:
            t, upper = np.sinh(y), p > 0.5
            tail = np.empty_like(t)
            tail[upper], tail[~upper] = self.sf(t[upper]), self.cdf(t[~upper])
            ratio = np.log(np.maximum(tail, 1e-320)) - np.log(np.minimum(p, 1 - p))
            return np.where(upper, -ratio, ratio)

        guess = np.arcsinh(self.index(probability))
        return np.sinh(solve_increasing(gap, guess, probability, limits=(-700, 700)))

    def quantile_cdf(self, t: ArrayLike, index: ArrayLike) -> FloatArray:
        """The posterior probability that the population quantile μ + σ·index is at or below t."""

        def given_v(vt: FloatArray, index: FloatArray) -> FloatArray:
            pivot = vt - index
            chance = (pivot > low).astype(np.float64)
            rising = (pivot > low) & (pivot < high)
            chance[rising] = self._pivot_cdf(pivot[rising])
            return chance

        low, high = self._pivot_range()
        t, index = np.broadcast_arrays(np.asarray(t, dtype=np.float64), index)
        result = np.empty(t.shape)
        # Given V the probability is a step in log V, sharper the farther out the quantile is.
        halvings = np.ceil(np.log2(np.abs(index) + 3)).astype(int)
        for level in np.unique(halvings):
            rows = halvings == level
            result[rows] = self._average(given_v, t[rows], index[rows], level=level, depth=45)
        return result

    def quantile_width(self, index: ArrayLike) -> FloatArray:
        """Roughly the posterior standard deviation of a population quantile."""
        return np.sqrt((1 + np.square(index) / 2) / self.n)

    def lower_bound(self, probability: float, confidence: float) -> float:
        """The y that the population's quantile exceeds with the given confidence."""
        index = self.index(probability)
        width = self.quantile_width(index)
        root = solve_increasing(
            lambda y: self.quantile_cdf(index + width * np.sinh(y), index) - (1 - confidence),
            np.arcsinh(special.ndtri([1 - confidence])),
        )
        return float(self.location + self.scale * (index + width * np.sinh(root[0])))

    def _average(
        self,
        given_v: Callable[..., FloatArray],
        t: FloatArray,
        *others: FloatArray,
        level: int = 1,
        depth: float = 200,
    ) -> FloatArray:
        """The mean over V of the probability ``given_v(V·t − shift, *others)``."""
        v, shift, weights = self._rule(level, depth)
        columns = [np.reshape(values, (-1, 1)) for values in (t, *others)]
        result = np.empty(t.size)
        size = max(1, _CELLS_AT_ONCE // len(v))
        for start in range(0, t.size, size):
            first, *rest = (column[start : start + size] for column in columns)
            result[start : start + size] = given_v(first * v - shift, *rest) @ weights
        return np.minimum(result, 1.0).reshape(t.shape)

    def _rule(self, level: int, depth: float) -> tuple[FloatArray, ...]:
        """V, its shift and its weight, out to where the density has fallen by exp(−depth)."""
        if (level, depth) not in self._rules:
            width = self.n**-0.5
            scan = np.clip(width * np.sinh(np.linspace(-9, 5, 113)), -100, 8)
            height = self._profile(np.exp(scan))[0]
            kept = np.flatnonzero(height > height.max() - depth)
            low, high = scan[max(kept[0] - 1, 0)], scan[min(kept[-1] + 1, len(scan) - 1)]
            v = np.exp(np.arange(low, high, 0.7 * width / 2**level))
            height, shift = self._profile(v)
            self._rules[level, depth] = v, shift, special.softmax(height)
        return self._rules[level, depth]


class NormalPosterior(Posterior):
    """A normal population: ``location`` and ``scale`` are the sample's mean and sd (n − 1)."""

    def index(self, probability: ArrayLike) -> FloatArray:
        return special.ndtri(probability)

    def probability(self, index: ArrayLike) -> FloatArray:
        return special.ndtr(index)

    def cdf(self, t: FloatArray) -> FloatArray:
        return special.stdtr(self.n - 1, t / np.sqrt(1 + 1 / self.n))

    def sf(self, t: FloatArray) -> FloatArray:
        return self.cdf(-t)

    def ppf(self, probability: FloatArray) -> FloatArray:
        return stats.t.ppf(probability, self.n - 1) * np.sqrt(1 + 1 / self.n)

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> FloatArray:
        return rng.standard_t(self.n - 1, size) * np.sqrt(1 + 1 / self.n)

    def log_evidence(self) -> float:
        half = (self.n - 1) / 2
        squares = 2 * half * self.scale**2
        return float(
            special.gammaln(half) - half * np.log(np.pi * squares) - np.log(4 * self.n) / 2
        )

    def _profile(self, v: FloatArray) -> tuple[FloatArray, FloatArray]:
        return (self.n - 1) * (np.log(v) - v**2 / 2), np.zeros_like(v)

    def _pivot_cdf(self, value: FloatArray) -> FloatArray:
        return special.ndtr(np.sqrt(self.n) * value)

    def _pivot_range(self) -> tuple[float, float]:
        return -9.3 / np.sqrt(self.n), 9.3 / np.sqrt(self.n)
