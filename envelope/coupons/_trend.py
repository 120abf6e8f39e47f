"""How strength varies with the conditions of the coupons: Bayesian regression with random batches.

    log strength = a linear trend + a curve in each condition + a joint term for each pair
                   + a batch's offset + scatter

The weights have normal priors with one amplitude, which is integrated out. So a condition that
matters much may also bend much between its tested levels. A condition scales the whole population,
and every family keeps its coefficient of variation. Where coupons scatter more than the rest, the
excess is added to the uncertainty of that factor. Where they scatter less, no credit is taken.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from envelope.coupons._statistics import residuals
from surrogates.base._conditions import ConditionBasis
from surrogates.base._space import LoadSpace
from surrogates.base._thresholds import CAUTIOUS_BATCH_QUANTILE
from surrogates.base._typing import FloatArray, IntArray

# The amplitude is how far log strength may leave a straight line, midway through the tested range.
# Three levels that happen to lie on a line do not prove it straight, so it has a floor.
_AMPLITUDES = np.geomspace(0.7, 300, 26)  # in standard deviations of the scatter
_PRIOR_MEDIAN, _PRIOR_LOG_STD = 0.03, 0.8
_SLOPE = 4.0  # the amplitude of the linear trend, as a multiple of that of the curves
_SCATTER_SLOPE = 0.2  # the prior standard deviation of the log scatter, from mid-range to an end
_BATCH_STEPS = 40
_MATCHED_LEVEL = 0.95  # the level at which a normal uncertainty is matched to the true one
_ROWS_AT_ONCE = 20_000


@dataclass(frozen=True)
class Trend:
    """Strength = the reference population × factor / (1 + cv·Z), with Z standard normal.

    The reference population has its own uncertainty. ``cv`` is what the conditions add to it.
    """

    space: LoadSpace
    weights: FloatArray
    root: FloatArray  # of the weights' covariance
    middle: FloatArray  # the coupons' mean features
    counted: float  # the variance that the reference population already holds
    widening: float  # Student's t over the normal quantile, as the scatter is estimated too
    scatter: float  # the standard deviation of log strength, over all conditions
    scatter_slopes: FloatArray  # the weights of the log scatter

    def __call__(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The factor and its cv at (n, k) conditions."""
        logs, variance = np.empty((2, len(points)))
        for start in range(0, len(points), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            terms = features(self.space, points[rows])
            spread = terms @ self.root
            own = np.einsum("ij,ij->i", spread, spread) - self.counted
            excess = self.scatter**2 * np.expm1(2 * (terms - self.middle) @ self.scatter_slopes)
            logs[rows], variance[rows] = terms @ self.weights, own.clip(0) + excess.clip(0)
        std, z = self.widening * np.sqrt(variance), special.ndtri(_MATCHED_LEVEL)
        return np.exp(logs), np.expm1(z * std) / z

    def scores(self, points: FloatArray, count: int, rng: np.random.Generator) -> FloatArray:
        """(count, n) joint draws of Z."""
        spread = (features(self.space, points) - self.middle) @ self.root
        spread /= np.linalg.norm(spread, axis=1, keepdims=True).clip(1e-300)
        return rng.standard_normal((count, len(self.root))) @ spread.T


class Regressed(NamedTuple):
    """A trend, and the coupons as they would have been at one reference condition."""

    trend: Trend
    values: FloatArray
    effective_n: float  # the number of independent coupons that would be as informative
    n_batches: int  # less any that the trend alone can fit


def features(space: LoadSpace, points: FloatArray) -> FloatArray:
    """A constant, and then the terms whose weights share one amplitude."""
    # Conditions beyond the tests get no answer, so the curves are not extended there.
    numeric = [condition.words is None for condition in space.conditions]
    settings, ones = space.settings(points), np.ones((len(points), 1))
    settings[:, numeric] = settings[:, numeric].clip(-1.01, 1.01)
    basis = ConditionBasis(space.conditions)
    owners = basis.curve_owners
    # The finer curves are larger than those of a smooth process, so that the trend can have a knee.
    sizes = np.maximum(np.arange(len(owners)) - np.searchsorted(owners, owners), 1)
    columns = [ones, _SLOPE * basis.trend(settings), sizes * basis.curves(settings)]
    for (i, first), (j, second) in combinations(enumerate(space.conditions), 2):
        other = ConditionBasis([second]).joint(settings[:, [j]], ones)
        columns.append(ConditionBasis([first]).joint(settings[:, [i]], other))
    return np.hstack(columns)


def regress(
    values: FloatArray, space: LoadSpace, points: FloatArray, batches: Sequence[IntArray]
) -> Regressed:
    """Fit the trend. The share of the variance that is between batches is a cautious estimate."""
    n, logs, terms = len(values), np.log(values), features(space, points)
    y = logs - logs.mean()
    total, within = residuals(y, terms), residuals(y, terms, batches)
    if total.dof < 1 or total.squares < 1e-20:
        raise ValueError(
            f"A trend could pass through all {n} strengths, so they show no scatter. Test several "
            "coupons at the same conditions, or give fewer conditions."
        )
    n_batches = total.dof - within.dof + 1 if batches else 0
    model = _MixedModel(
        np.column_stack([terms, y]), batches if n_batches > 1 and within.dof else []
    )
    ratio = model.cautious_ratio()
    weights, covariance, inverse = model.posterior(ratio)

    # The share of the variance that the residuals keep gives their degrees of freedom.
    hat, plain = inverse @ model.gram(ratio)[:-1, :-1], inverse @ model.gram(0.0)[:-1, :-1]
    kept = 1 - (2 * np.trace(plain) - np.trace(hat @ plain)) / (n * (1 + ratio))
    independent = n * (1 + ratio) / (1 + ratio * model.sizes @ model.sizes / n)
    effective_n = max(2.0, 1 + independent * kept)
    stretch = np.sqrt((1 - 1 / effective_n) / kept)
    middle, errors = terms.mean(axis=0), y - terms @ weights
    linear = slice(1, 1 + ConditionBasis(space.conditions).trend(points[:1]).shape[1])
    slopes = np.zeros_like(weights)
    slopes[linear] = (
        _scatter_slopes((terms - middle)[:, linear] / _SLOPE, errors / errors.std()) / _SLOPE
    )
    trend = Trend(
        space,
        weights,
        linalg.cholesky(covariance, lower=True),
        middle,
        counted=middle @ covariance @ middle * min(independent / effective_n, n),
        widening=special.stdtrit(n - np.trace(hat), _MATCHED_LEVEL) / special.ndtri(_MATCHED_LEVEL),
        scatter=float(errors.std()),
        scatter_slopes=slopes,
    )
    reference = np.exp(logs.mean() + stretch * errors)
    return Regressed(trend, reference, float(effective_n), n_batches)


def _scatter_slopes(terms: FloatArray, scores: FloatArray) -> FloatArray:
    """The likeliest linear trend in the log scatter of standardised residuals."""

    def loss(slopes: FloatArray) -> tuple[float, FloatArray]:
        squares = scores**2 * np.exp(-2 * terms @ slopes)  # the terms add up to zero
        prior = slopes / _SCATTER_SLOPE**2
        return (squares.sum() + slopes @ prior) / 2, prior - squares @ terms

    start = np.zeros(terms.shape[1])
    return optimize.minimize(loss, start, jac=True, tol=1e-9).x if len(start) else start


class _MixedModel:
    """Sums of squares of the terms, with y as a last column, in units of the scatter in a batch.

    ``ratio`` is the variance between batches over that within them.
    """

    def __init__(self, table: FloatArray, batches: Sequence[IntArray]) -> None:
        self.n, self._gram = len(table), table.T @ table
        self.sizes = np.array([len(rows) for rows in batches], dtype=np.float64)
        self._sums = np.reshape([table[rows].sum(axis=0) for rows in batches], (-1, table.shape[1]))
        penalised = np.r_[0, np.ones(table.shape[1] - 2), 0]
        self._precisions = np.diag(penalised) / _AMPLITUDES[:, None, None] ** 2

    def gram(self, ratio: float) -> FloatArray:
        """The sums of squares of generalised least squares."""
        return self._gram - self._sums.T * (ratio / (1 + ratio * self.sizes)) @ self._sums

    def cautious_ratio(self) -> float:
        """An upper limit, which with one condition and even batches is that from the F test."""
        if not len(self.sizes):
            return 0.0
        logs = np.linspace(np.log(0.01), np.log(1e3 * self.sizes.max()), _BATCH_STEPS)
        ratios = np.expm1(logs) / self.sizes.max()
        mass = special.softmax(
            [special.logsumexp(self._log_posterior(ratio)[0]) for ratio in ratios]
        )
        upper = np.interp(CAUTIOUS_BATCH_QUANTILE, np.cumsum(mass) - mass / 2, logs)
        return max(float(np.expm1(upper) / self.sizes.max()), 0.0)

    def posterior(self, ratio: float) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The weights' mean and covariance, and the mean inverse of the normal equations."""
        log_mass, variance = self._log_posterior(ratio)
        mass, gram = special.softmax(log_mass), self.gram(ratio)
        inverses = np.linalg.inv((gram + self._precisions)[:, :-1, :-1])
        means = inverses @ gram[:-1, -1]
        apart = means - mass @ means
        covariance = np.tensordot(mass * variance, inverses, 1) + apart.T * mass @ apart
        return mass @ means, covariance, np.tensordot(mass, inverses, 1)

    def _log_posterior(self, ratio: float) -> tuple[FloatArray, FloatArray]:
        """The log posterior of each amplitude, and the variance of the scatter that it leaves."""
        roots = np.linalg.cholesky(self.gram(ratio) + self._precisions).diagonal(0, 1, 2)
        variance = roots[:, -1] ** 2 / (self.n - 1)
        log_mass = (
            -np.log(roots[:, :-1]).sum(axis=1)
            - (roots.shape[1] - 2) * np.log(_AMPLITUDES)
            - np.log1p(ratio * self.sizes).sum() / 2
            - (self.n - 1) / 2 * np.log(variance)
        )
        prior = np.log(_AMPLITUDES * np.sqrt(variance) / _PRIOR_MEDIAN) / _PRIOR_LOG_STD
        return log_mass - prior**2 / 2, variance
