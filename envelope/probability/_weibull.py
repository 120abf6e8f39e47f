"""The two-parameter Weibull distribution: its fit, and exact inference given the sample.

The log of a Weibull value is μ + σ·W, with μ = log scale, σ = 1/shape and W the smallest extreme
value. Conditioning on the standardised sample gives exact bounds (Lawless's conditional method).
They stay exact when a test stops at a set number of failures, and are close for other run-outs.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from envelope.probability._posterior import Posterior
from surrogates.base._typing import BoolArray, FloatArray


def fit_weibull(values: FloatArray, run_out: BoolArray | None = None) -> tuple[float, float]:
    """Return the maximum-likelihood shape and scale. Run-outs are censored on the right."""
    posterior = WeibullPosterior(values, run_out)
    return 1 / posterior.scale, float(np.exp(posterior.location))


def weibull_lower_bound(
    values: FloatArray, content: float, confidence: float, run_out: BoolArray | None = None
) -> float:
    """Return the value that ``content`` of the population exceeds, with that confidence."""
    return float(np.exp(WeibullPosterior(values, run_out).lower_bound(1 - content, confidence)))


class WeibullPosterior(Posterior):
    """The posterior of log strength. Each value counts as ``weight`` independent ones."""

    def __init__(
        self, values: FloatArray, run_out: BoolArray | None = None, weight: float = 1.0
    ) -> None:
        failed = np.ones(len(values), dtype=bool) if run_out is None else ~run_out
        if np.any(values <= 0):
            raise ValueError(
                f"A Weibull distribution needs values above zero, but the least is {values.min():g}"
                ". Give magnitudes, or use the normal distribution."
            )
        logs = np.log(values)
        if failed.sum() < 2 or logs[failed].min() == logs.max():
            raise ValueError(
                "A Weibull fit needs at least 2 failures, and values that are not all equal. "
                "Test more specimens to failure, or record more digits."
            )
        location, scale = _fit_extreme_value(logs, failed)
        super().__init__(location, scale, weight * failed.sum())
        self._residuals, counts = np.unique((logs - location) / scale, return_counts=True)
        self._counts = weight * counts
        self._failed_mean = (logs[failed].mean() - location) / scale

    def index(self, probability: ArrayLike) -> FloatArray:
        return np.log(-np.log1p(-np.asarray(probability)))

    def probability(self, index: ArrayLike) -> FloatArray:
        return -np.expm1(-np.exp(np.minimum(index, 700.0)))

    def cdf(self, t: FloatArray) -> FloatArray:
        return self._average(lambda vt: -np.expm1(-self.n * np.logaddexp(0, vt)), t)

    def sf(self, t: FloatArray) -> FloatArray:
        return self._average(lambda vt: np.exp(-self.n * np.logaddexp(0, vt)), t)

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> FloatArray:
        # The same mixture that cdf sums, so the two agree to the accuracy of the rule.
        v, shift, weights = self._rule(1, 200)
        node = rng.choice(len(v), size, p=weights)
        return (np.log(np.expm1(rng.exponential(1 / self.n, size))) + shift[node]) / v[node]

    def log_evidence(self) -> float:
        v = self._rule(1, 200)[0]
        integral = special.logsumexp(self._profile(v)[0]) + np.log(np.log(v[1] / v[0]))
        return float(special.gammaln(self.n) - (self.n - 1) * np.log(self.scale) + integral)

    def _profile(self, v: FloatArray) -> tuple[FloatArray, FloatArray]:
        top = self._residuals[-1]
        parts = np.array_split(v, 1 + len(v) * len(self._residuals) // 500_000)
        sums = [np.exp(np.outer(part, self._residuals - top)) @ self._counts for part in parts]
        shift = v * top + np.log(np.concatenate(sums))
        return (self.n - 1) * np.log(v) + self.n * (v * self._failed_mean - shift), shift

    def _pivot_cdf(self, value: FloatArray) -> FloatArray:
        # Given V, exp(shift − (μ − location)/σ) has the gamma distribution of shape n.
        return special.gammaincc(self.n, np.exp(-value))

    def _pivot_range(self) -> tuple[float, float]:
        largest, least = special.gammainccinv(self.n, 1e-20), special.gammaincinv(self.n, 1e-20)
        return -np.log(largest), -np.log(least)


def _fit_extreme_value(logs: FloatArray, failed: BoolArray) -> tuple[float, float]:
    """Maximum-likelihood μ and σ. The profile score rises with 1/σ, so it has one root."""
    top = logs.max()
    unit = top - logs[failed].mean()
    scaled = (logs - top) / unit

    def score(log_rate: float) -> float:
        weights = np.exp(np.exp(log_rate) * scaled)
        return float(weights @ scaled / weights.sum() + 1 - np.exp(-log_rate))

    rate = np.exp(optimize.brentq(score, -1.0, 2 + np.log(len(logs)), xtol=1e-14))
    sigma = unit / rate
    return float(top + sigma * np.log(np.exp(rate * scaled).sum() / failed.sum())), float(sigma)
