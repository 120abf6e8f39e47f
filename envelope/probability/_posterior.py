"""What one sample says about its population: predictions, tolerance bounds and evidence.

The model is y = μ + σ·W, where y is a value or its logarithm, and W follows the family's link. The
prior is dμ·dσ/σ. The posterior is then the distribution of the pivotal quantities given the
sample's shape, so a bound holds its confidence exactly in repeated samples. This is the conditional
method of Lawless (Statistical Models and Methods for Lifetime Data). It stays exact when a test
stops at a set number of failures, and is close for other run-outs.

With the fitted ``location`` and ``scale``, the calculation uses

    t = (y − location) / scale,    V = scale / σ,    θ = (μ − location) / σ,

so that W = V·t − θ. V is integrated out by the trapezoid rule in log V, which converges
geometrically. Given V, the integral over θ has a closed form for the normal and Weibull links,
and is numerical for any other link or for normal run-outs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import interpolate, special, stats

from envelope.probability._fits import maximum_likelihood
from envelope.probability._roots import around_peak, solve_increasing
from surrogates.base._families import Family
from surrogates.base._links import Probit, Weibull
from surrogates.base._typing import BoolArray, FloatArray, IntArray

_CELLS_AT_ONCE = 500_000
_STEPS = 160  # of the numerical integral over θ


class Sample(NamedTuple):
    """The mean and standard deviation of the values as given, and how many failures they count."""

    mean: float
    std: float
    n: float


class _Nodes(NamedTuple):
    """The trapezoid rule in log V."""

    v: FloatArray
    weights: FloatArray
    log_integral: float
    given: Any  # what a subclass needs to know of θ at each node


class Posterior(ABC):
    """The distribution of one more value, and the posterior of each quantile of the population.

    A quantile of the population is named by its ``index``: the matching quantile of W.
    """

    def __init__(self, family: Family, sample: Sample, location: float, scale: float) -> None:
        self.family, self.link, self.location, self.scale = family, family.link, location, scale
        self.mean, self.std, self.n = sample
        self._rules: dict[tuple[int, float], _Nodes] = {}

    @abstractmethod
    def _given(self, v: FloatArray) -> tuple[FloatArray, Any]:
        """The log of Vⁿ⁻¹·∫ (the likelihood of W) dθ at each V, and what describes θ given V."""

    @abstractmethod
    def _theta_cdf(self, theta: FloatArray, given: Any) -> FloatArray:
        """The distribution function of θ, with a column for each V."""

    @abstractmethod
    def _draw_theta(self, node: IntArray, given: Any, rng: np.random.Generator) -> FloatArray:
        """A draw of θ for each of some nodes in V."""

    def to_standard(self, values: ArrayLike) -> FloatArray:
        """Values as t."""
        y = np.asarray(values, dtype=np.float64)
        if self.family.logarithmic:
            with np.errstate(divide="ignore"):
                y = np.log(np.maximum(y, 0.0))
        return np.asarray((y - self.location) / self.scale)

    def from_standard(self, t: FloatArray) -> FloatArray:
        """The inverse of `to_standard`."""
        y = self.location + self.scale * t
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(y) if self.family.logarithmic else y)

    @abstractmethod
    def tail(self, t: FloatArray, below: bool = True) -> FloatArray:
        """The predictive probability of a value at or below t, or else above it."""

    def standard_ppf(self, probability: FloatArray) -> FloatArray:
        """The inverse of `tail`, for probabilities strictly between 0 and 1."""
        return invert_tails(self.tail, probability, self.link.ppf(probability))

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> FloatArray:
        """Independent predictive values of t."""
        theta, v = self.draw_parameters(size, rng)
        return (theta + self.link.at_score(rng.standard_normal(size))) / v

    def draw_parameters(
        self, size: tuple[int, ...], rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray]:
        """Joint draws of θ and V. The population's quantile is then at t = (θ + index) / V."""
        nodes = self._rule(level=4, depth=45)
        node = np.asarray(rng.choice(len(nodes.v), size, p=nodes.weights))
        return self._draw_theta(node, nodes.given, rng), nodes.v[node]

    def quantile_cdf(self, t: ArrayLike, index: ArrayLike) -> FloatArray:
        """The posterior probability that the population's quantile is at or below t."""
        t, index = np.broadcast_arrays(np.asarray(t, dtype=np.float64), index)
        result = np.empty(t.shape)
        # Given V this is a step in log V. A far quantile makes it sharp, and needs a finer rule.
        halvings = np.ceil(np.log2(np.abs(index) + 3)).astype(int)
        for level in np.unique(halvings):
            rows = halvings == level
            result[rows] = self._average(self._theta_cdf, t[rows], index[rows], level, depth=45)
        return result

    def quantile_width(self, index: ArrayLike) -> FloatArray:
        """Roughly the posterior standard deviation of a population quantile, in t."""
        return np.sqrt((1 + np.square(index) / 2) / self.n)

    def lower_bound(self, probability: float, confidence: float) -> float:
        """The value that the population's quantile exceeds with the given confidence."""
        index = self.link.ppf(probability)
        width = self.quantile_width(index)
        root = solve_increasing(
            lambda y: self.quantile_cdf(index + width * np.sinh(y), index) - (1 - confidence),
            np.arcsinh(special.ndtri([1 - confidence])),
        )
        return float(self.from_standard(index + width * np.sinh(root[0])))

    def log_scale(self) -> tuple[float, float]:
        """The posterior mean and variance of log σ."""
        nodes = self._rule()
        logs = np.log(self.scale / nodes.v)
        mean = float(nodes.weights @ logs)
        return mean, float(nodes.weights @ (logs - mean) ** 2)

    def log_evidence(self) -> float:
        """The log of the likelihood of the y, integrated over dμ·dσ/σ."""
        return float(self._rule().log_integral - (self.n - 1) * np.log(self.scale))

    def _average(
        self,
        chance: Callable[[FloatArray, Any], FloatArray],
        t: FloatArray,
        index: FloatArray | float = 0.0,
        level: int = 1,
        depth: float = 200,
    ) -> FloatArray:
        """The mean over V of ``chance`` at V·t − index, for a vector of t."""
        nodes, index = self._rule(level, depth), np.broadcast_to(index, t.shape)
        result, size = np.empty(len(t)), max(1, _CELLS_AT_ONCE // len(nodes.v))
        for start in range(0, len(t), size):
            rows = slice(start, start + size)
            at = t[rows, None] * nodes.v - index[rows, None]
            result[rows] = chance(at, nodes.given) @ nodes.weights
        return np.minimum(result, 1.0)

    def _rule(self, level: int = 1, depth: float = 200) -> _Nodes:
        """Nodes whose step is halved ``level`` times, out to a density of exp(−depth)."""
        if (level, depth) not in self._rules:
            width = self.n**-0.5
            scan = np.clip(width * np.sinh(np.linspace(-9, 5, 113)), -100, 8)
            height = self._given(np.exp(scan))[0]
            kept = np.flatnonzero(height > height.max() - depth)
            low, high = scan[max(kept[0] - 1, 0)], scan[min(kept[-1] + 1, len(scan) - 1)]
            step = 0.7 * width / 2**level
            v = np.exp(np.arange(low, high, step))
            height, given = self._given(v)
            log_integral = special.logsumexp(height) + np.log(step)
            self._rules[level, depth] = _Nodes(v, special.softmax(height), log_integral, given)
        return self._rules[level, depth]


class NormalPosterior(Posterior):
    """A normal y, fitted by its mean and standard deviation (n − 1). Predictions are Student's t.

    Given V, θ is normal with variance 1/n.
    """

    def tail(self, t: FloatArray, below: bool = True) -> FloatArray:
        return special.stdtr(self.n - 1, (t if below else -t) / np.sqrt(1 + 1 / self.n))

    def standard_ppf(self, probability: FloatArray) -> FloatArray:
        return stats.t.ppf(probability, self.n - 1) * np.sqrt(1 + 1 / self.n)

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> FloatArray:
        return rng.standard_t(self.n - 1, size) * np.sqrt(1 + 1 / self.n)

    def _given(self, v: FloatArray) -> tuple[FloatArray, Any]:
        log_each = np.log(v) - (v**2 + np.log(2 * np.pi)) / 2
        return (self.n - 1) * log_each - np.log(self.n) / 2, None

    def _theta_cdf(self, theta: FloatArray, given: Any) -> FloatArray:
        return special.ndtr(np.sqrt(self.n) * theta)

    def _draw_theta(self, node: IntArray, given: Any, rng: np.random.Generator) -> FloatArray:
        return rng.standard_normal(node.shape) / np.sqrt(self.n)


class _FittedPosterior(Posterior):
    """A posterior that needs every value, as t at the maximum-likelihood fit."""

    def __init__(
        self, family: Family, sample: Sample, y: FloatArray, failed: BoolArray, weight: float
    ) -> None:
        location, scale = maximum_likelihood(family.link, y[None], failed)
        super().__init__(family, sample, float(location[0]), float(scale[0]))
        t = (y - self.location) / self.scale
        self._failures, self._run_outs, self._weight = t[failed], t[~failed], weight

    @abstractmethod
    def _tail_given(self, vt: FloatArray, given: Any, below: bool) -> FloatArray:
        """The chance that θ + W is below V·t, or above it, with a column for each V."""

    def tail(self, t: FloatArray, below: bool = True) -> FloatArray:
        result, finite = np.array((t > 0) == below, dtype=np.float64), np.isfinite(t)
        result[finite] = self._average(partial(self._tail_given, below=below), t[finite])
        return result


class WeibullPosterior(_FittedPosterior):
    """Given V, exp(shift − θ) is a gamma variable of shape n, with shift = log Σ exp(V·t)."""

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> FloatArray:
        v, weights, _, shift = self._rule()
        node = rng.choice(len(v), size, p=weights)
        return (np.log(np.expm1(rng.exponential(1 / self.n, size))) + shift[node]) / v[node]

    def _given(self, v: FloatArray) -> tuple[FloatArray, Any]:
        t, counts = np.unique(np.r_[self._failures, self._run_outs], return_counts=True)
        parts = np.array_split(v, 1 + len(v) * len(t) // _CELLS_AT_ONCE)
        sums = np.concatenate([np.exp(np.outer(part, t - t[-1])) @ counts for part in parts])
        shift = v * t[-1] + np.log(self._weight * sums)
        log_integral = special.gammaln(self.n) + self.n * (v * self._failures.mean() - shift)
        return (self.n - 1) * np.log(v) + log_integral, shift

    def _theta_cdf(self, theta: FloatArray, given: Any) -> FloatArray:
        # The incomplete gamma function is slow, so it is not called where it is 0 or 1 to 1e-20.
        high, low = np.log(
            [special.gammainccinv(self.n, 1e-20), special.gammaincinv(self.n, 1e-20)]
        )
        log_gamma = given - theta
        chance = (log_gamma < high).astype(np.float64)
        between = (log_gamma > low) & (log_gamma < high)
        chance[between] = special.gammaincc(self.n, np.exp(log_gamma[between]))
        return chance

    def _tail_given(self, vt: FloatArray, given: Any, below: bool) -> FloatArray:
        log_survival = -self.n * np.logaddexp(0, vt - given)
        return -np.expm1(log_survival) if below else np.exp(log_survival)

    def _draw_theta(self, node: IntArray, given: Any, rng: np.random.Generator) -> FloatArray:
        return given[node] - np.log(rng.gamma(self.n, size=node.shape))


class _Grid(NamedTuple):
    """θ given V, on an even grid across its peak. Each array has a row for each V."""

    theta: FloatArray
    masses: FloatArray
    cdf: FloatArray  # (5, steps, V) the coefficients of a spline, in units of the grid's step


class NumericalPosterior(_FittedPosterior):
    """Any link, with or without run-outs."""

    def _draw_theta(self, node: IntArray, given: Any, rng: np.random.Generator) -> FloatArray:
        below = given.masses.cumsum(axis=1) + np.arange(len(given.masses))[:, None]
        return given.theta.ravel()[np.searchsorted(below.ravel(), node + rng.random(node.shape))]

    def _given(self, v: FloatArray) -> tuple[FloatArray, Any]:
        v, t = v[:, None], np.r_[self._failures, self._run_outs]
        log_likelihood = partial(self._log_likelihood, v)
        low, high = v * self._failures.min() - 60, v * t.max() + 60
        theta = around_peak(log_likelihood, low, high, _STEPS, zooms=4)
        logs = log_likelihood(theta)
        masses = special.softmax(logs, axis=1)
        spline = interpolate.CubicSpline(np.arange(_STEPS + 1), masses, axis=1).antiderivative()
        log_integral = special.logsumexp(logs, axis=1) + np.log(theta[:, 1] - theta[:, 0])
        grid = _Grid(theta, masses, spline.c / spline(_STEPS))
        return (self.n - 1) * np.log(v[:, 0]) + log_integral, grid

    def _log_likelihood(self, v: FloatArray, theta: FloatArray) -> FloatArray:
        failures, counts = np.unique(self._failures, return_counts=True)
        if isinstance(self.link, Probit):  # two points with the same mean and variance are enough
            failures = self._failures.mean() + self._failures.std() * np.array([-1, 1])
            counts = np.full(2, counts.sum() / 2)
        logs = np.zeros(theta.shape)
        for t, count in zip(failures, counts, strict=True):
            logs += count * self.link.density_terms(v * t - theta)[0]
        for t, count in zip(*np.unique(self._run_outs, return_counts=True), strict=True):
            logs += count * self.link.log_tail(v * t - theta, np.array(False))
        return self._weight * logs

    def _theta_cdf(self, theta: FloatArray, given: Any) -> FloatArray:
        first, second = given.theta[:, :2].T
        position = np.clip((theta - first) / (second - first), 0, _STEPS - 1e-9)
        coefficients = given.cdf[::-1, position.astype(np.intp), np.arange(len(first))]
        return np.polynomial.polynomial.polyval(position % 1, coefficients, tensor=False).clip(0)

    def _tail_given(self, vt: FloatArray, given: Any, below: bool) -> FloatArray:
        chance = np.zeros(vt.shape)
        for theta, mass in zip(given.theta.T, given.masses.T, strict=True):
            chance += mass * np.exp(self.link.log_tail(vt - theta, np.array(below)))
        return chance


def posterior_of(
    family: Family, values: FloatArray, run_out: BoolArray | None = None, weight: float = 1.0
) -> Posterior:
    """Return the posterior from at least two failures that differ.

    Each value counts as ``weight`` independent ones, which is less than 1 where batches differ.
    """
    failed = np.ones(len(values), dtype=bool) if run_out is None else ~run_out
    y = np.log(values) if family.logarithmic else values
    sample = Sample(float(values.mean()), float(values.std(ddof=1)), weight * failed.sum())
    if isinstance(family.link, Probit) and failed.all():
        scale = y.std() * np.sqrt(sample.n / (sample.n - 1))
        return NormalPosterior(family, sample, y.mean(), scale)
    kind = WeibullPosterior if isinstance(family.link, Weibull) else NumericalPosterior
    return kind(family, sample, y, failed, weight)


def log_evidence(family: Family, values: FloatArray, weight: float = 1.0) -> float:
    """The log marginal likelihood of values above zero, on a scale that all families share.

    The prior is flat in the logarithms of the typical value and of the relative scatter. So a
    difference between families depends on no unit and on no true parameter.
    """
    # In units of the geometric mean, the Jacobian of the logarithm is 1.
    values = np.exp(np.log(values) - np.log(values).mean())
    evidence = posterior_of(family, values, weight=weight).log_evidence()
    return evidence if family.logarithmic else evidence - float(np.log(values.mean()))


def invert_tails(
    tail: Callable[[FloatArray, bool], FloatArray], probability: FloatArray, guess: FloatArray
) -> FloatArray:
    """The t at which ``tail(t, below=True)`` is ``probability``, solved in the nearer tail."""

    def excess(y: FloatArray, p: FloatArray) -> FloatArray:
        t, upper = np.sinh(y), p > 0.5
        found = np.empty_like(t)
        found[upper], found[~upper] = tail(t[upper], False), tail(t[~upper], True)
        ratio = np.log(np.maximum(found, 1e-320)) - np.log(np.minimum(p, 1 - p))
        return np.where(upper, -ratio, ratio)

    return np.sinh(solve_increasing(excess, np.arcsinh(guess), probability, limits=(-700, 700)))


def binomial_upper_bound(failures: int, trials: int, confidence: float) -> float:
    """The one-sided Clopper-Pearson bound. With no failure it is 1 − (1 − confidence)^(1/n)."""
    if failures == trials:
        return 1.0
    return float(special.betaincinv(failures + 1, trials - failures, confidence))
