"""Gaussian-process regression on NumPy: conditioning on data, and kriging.

`exact_posterior` and `sparse_posterior` condition a zero-mean process with any covariance.
`fit_kriging` also chooses the covariance. With x the d inputs and y the values, each scaled to a
mean of 0 and a standard deviation of 1, its model is

    y = f(x) + noise,
    cov(f(x), f(x')) = 1 + a₁² x·x'/d + a₂² (x²)·(x'²)/d + a₃² (x·x'/d)² + s² ρ(x, x').

The terms are a constant, a plane, the squares, every product, and a stationary correlation ρ with
a length scale for each input. The amplitudes, the lengths, the noise and the smoothness of ρ are
those of the greatest marginal likelihood under weak priors (Rasmussen and Williams 2006, section
5.4.1). A term that the values do not need shrinks to nothing, so a quadratic is found exactly.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg, optimize, sparse

from surrogates.base._kernels import Kernel
from surrogates.base._typing import FloatArray, IntArray

_CELLS_IN_CACHE = 2**15
# A posterior variance rests on one smoothness holding everywhere, and on hyperparameters that were
# fitted. Responses have peaks and kinks, so errors over their standard deviation have heavy tails.
# They are taken as Student's t with these degrees of freedom, as is usual in robust fits.
ERROR_DF = 4

# Kriging's priors are Student's t on the logs. Each row is a median, a spread, and two limits.
_AMPLITUDE_PRIORS = (
    (1.0, 1.5, 1e-6, 1e2),  # a₁: most responses have a slope
    (0.1, 2.5, 1e-6, 1e2),  # a₂
    (0.1, 2.5, 1e-6, 1e2),  # a₃
    (0.5, 2.0, 1e-6, 1e2),  # s
    (1e-4, 3.0, 1e-6, 1.0),  # the noise: a solver's values have all but none
)
_LENGTH_PRIOR = (1.0, 1.0, 0.03, 300.0)  # its median is multiplied by √d, as distances are
_LOG_LENGTH_SHIFTS = {"rbf": -0.5, "matern32": 0.5}  # about how lengths differ from Matérn 5/2's
_JITTER = 1e-13  # of the prior variance, for each row; it keeps the Cholesky factor real
_ROWS_TO_TUNE = 300


class Covariance(Protocol):
    """A prior covariance between (n, d) points."""

    def __call__(self, a: FloatArray, b: FloatArray) -> FloatArray: ...

    def variance_at(self, points: FloatArray) -> FloatArray: ...


@dataclass(frozen=True)
class Observations:
    """Values = function + an offset that each group shares + independent noise."""

    points: FloatArray  # (n, d)
    values: FloatArray  # (n,)
    groups: IntArray  # (n,) codes from 0

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: IntArray) -> "Observations":
        """Return some of the rows."""
        return Observations(self.points[rows], self.values[rows], self.groups[rows])

    def in_order(self) -> "Observations":
        """Sort the rows by their content, so that nothing depends on the order they came in."""
        return self.take(np.lexsort((self.values, *self.points.T)))

    def same_group(self) -> FloatArray:
        """Return the (n, n) matrix that is 1 where two rows share a group."""
        return np.equal.outer(self.groups, self.groups).astype(np.float64)


@dataclass(frozen=True)
class Posterior:
    """With k = kernel(x, basis): mean = k·weights, variance = prior − |k·reduction|²."""

    kernel: Covariance
    basis: FloatArray
    weights: FloatArray
    reduction: FloatArray

    def mean(self, points: FloatArray) -> FloatArray:
        """Return the mean at each point."""
        return np.concatenate([k @ self.weights for _, k in _rows(self.kernel, points, self.basis)])

    def moments(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the mean and variance at each point, in bounded memory."""
        mean, explained = np.empty(len(points)), np.empty(len(points))
        for rows, k in _rows(self.kernel, points, self.basis):
            mean[rows] = k @ self.weights
            reduced = k @ self.reduction
            explained[rows] = np.einsum("ij,ij->i", reduced, reduced)
        return mean, np.maximum(self.kernel.variance_at(points) - explained, 0.0)

    def covariance(self, points: FloatArray) -> FloatArray:
        """Return the joint covariance of the points."""
        reduced = self.kernel(points, self.basis) @ self.reduction
        covariance = self.kernel(points, points) - reduced @ reduced.T
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0.0))
        return covariance


def exact_posterior(
    kernel: Covariance, data: Observations, noise: float, offset: float
) -> Posterior:
    """Condition on every row (Rasmussen and Williams, Algorithm 2.1).

    ``noise`` and ``offset`` are variances.
    """
    covariance = kernel(data.points, data.points) + offset * data.same_group()
    covariance[np.diag_indices(len(data))] += noise
    factor = linalg.cholesky(covariance, lower=True, check_finite=False)
    weights = linalg.cho_solve((factor, True), data.values, check_finite=False)
    return Posterior(kernel, data.points, weights, _inverse(factor).T)


def inducing_points(
    kernel: Covariance, points: FloatArray, most: int, tolerance: float
) -> FloatArray:
    """Pick the least explained point in turn, until none has over ``tolerance`` variance left."""
    _, pivots, rank, _ = linalg.lapack.dpstrf(kernel(points, points), tol=tolerance, lower=True)
    return points[pivots[: np.clip(rank, 1, most)] - 1]


def sparse_posterior(
    kernel: Covariance, data: Observations, noise: float, offset: float, basis: FloatArray
) -> Posterior:
    """Condition through inducing points, in time linear in the rows.

    What the basis leaves unexplained at a row counts as that row's noise, and stays in the
    predicted variance (FITC; Snelson and Ghahramani 2006). Offsets are integrated out by groups.
    """
    size = len(basis)
    whiten = _inverse(linalg.cholesky(kernel(basis, basis), lower=True, check_finite=False)).T
    n_groups = data.groups.max() + 1 if offset else 0
    gram = np.zeros((size + 1, size + 1))  # of the features, with the values as a last column
    group_sums, group_precision = np.zeros((n_groups, size + 1)), np.zeros(n_groups)
    for rows, k in _rows(kernel, data.points, basis, at_least=2048):
        features = k @ whiten
        explained = np.einsum("ij,ij->i", features, features)
        unexplained = np.maximum(kernel.variance_at(data.points[rows]) - explained, 0)
        root_precision = 1 / np.sqrt(noise + unexplained)
        weighted = np.column_stack([features, data.values[rows]]) * root_precision[:, None]
        gram += weighted.T @ weighted
        if offset:
            present, codes = np.unique(data.groups[rows], return_inverse=True)
            members = sparse.csr_array((root_precision, (codes, np.arange(len(codes)))))
            group_sums[present] += members @ weighted
            group_precision[present] += members @ root_precision
    group_sums *= np.sqrt(offset / (1 + offset * group_precision))[:, None]
    gram -= group_sums.T @ group_sums

    information, axes = linalg.eigh(gram[:size, :size], check_finite=False, driver="evd")
    information = np.maximum(information, 0.0)
    rotated = whiten @ axes
    weights = rotated @ (axes.T @ gram[:size, size] / (1 + information))
    return Posterior(kernel, basis, weights, rotated * np.sqrt(information / (1 + information)))


def _inverse(factor: FloatArray) -> FloatArray:
    return linalg.lapack.dtrtri(factor, lower=True)[0]


def _rows(
    kernel: Covariance, points: FloatArray, basis: FloatArray, at_least: int = 256
) -> Iterator[tuple[slice, FloatArray]]:
    step = max(at_least, _CELLS_IN_CACHE // len(basis))
    for start in range(0, len(points), step):
        rows = slice(start, start + step)
        yield rows, kernel(points[rows], basis)


@dataclass(frozen=True)
class TrendKernel:
    """The covariance of f. ``trend`` holds a₁², a₂² and a₃²."""

    stationary: Kernel
    trend: FloatArray

    def __call__(self, a: FloatArray, b: FloatArray) -> FloatArray:
        covariance = self.stationary(a, b)
        for variance, term in zip(self.trend, _trend_terms(a, b), strict=True):
            covariance += variance * term
        return covariance

    def variance_at(self, points: FloatArray) -> FloatArray:
        squares = np.mean(points**2, axis=1)
        terms = np.array([squares, np.mean(points**4, axis=1), squares**2])
        return self.stationary.diagonal + self.trend @ terms


@dataclass(frozen=True)
class Kriging:
    """The posterior of f, in the units of the data."""

    posterior: Posterior  # of the scaled data
    x_centre: FloatArray
    x_scale: FloatArray
    y_centre: float
    y_scale: float
    shape: str  # of ρ
    logs: FloatArray  # of the lengths, and then of a₁, a₂, a₃, s and the noise
    left_out_errors: FloatArray  # each value less its prediction from the others
    left_out_std: FloatArray  # of that error

    @property
    def noise_std(self) -> float:
        """The standard deviation of the noise."""
        return self.y_scale * float(np.exp(self.logs[-1]))

    def mean(self, points: FloatArray) -> FloatArray:
        """Return the mean at (n, d) points."""
        return self.y_centre + self.y_scale * self.posterior.mean(self._scaled(points))

    def moments(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the mean and the standard deviation at (n, d) points."""
        mean, variance = self.posterior.moments(self._scaled(points))
        return self.y_centre + self.y_scale * mean, self.y_scale * np.sqrt(variance)

    def covariance(self, points: FloatArray) -> FloatArray:
        """Return the (n, n) joint covariance. Rounding can leave tiny negative eigenvalues."""
        return self.y_scale**2 * self.posterior.covariance(self._scaled(points))

    def _scaled(self, points: FloatArray) -> FloatArray:
        return (points - self.x_centre) / self.x_scale


def fit_kriging(
    points: FloatArray, values: FloatArray, start: Kriging | None = None, *, kinked: bool = False
) -> Kriging:
    """Fit finite values at (n, d) points. The time grows as n³, so n is at most a few thousand.

    ``start`` is a fit to some of the same runs. The search also begins from its hyperparameters.
    ρ is Matérn 5/2 or squared exponential. If ``kinked``, it may also be the rougher Matérn 3/2.
    """
    x_centre, x_scale = centre_and_scale(points)
    y_centre, y_scale = map(float, centre_and_scale(values))
    # Rounded, the data are the same in any units.
    x, y = ((points - x_centre) / x_scale).round(10), ((values - y_centre) / y_scale).round(10)
    data = Observations(x, y, np.zeros(len(y), dtype=np.intp))
    some = data.take(np.argsort(y, kind="stable")[:: 1 + (len(y) - 1) // _ROWS_TO_TUNE])
    shape, logs = _tune(some, start, kinked)
    kernel = _kernel(shape, logs)
    noise = np.exp(2 * logs[-1]) + _JITTER * len(y) * kernel.variance_at(x).mean()
    posterior = exact_posterior(kernel, data, noise, 0.0)
    precision = np.sum(posterior.reduction**2, axis=1)  # Rasmussen and Williams, Eq. 5.12
    errors, std = y_scale * posterior.weights / precision, y_scale / np.sqrt(precision)
    return Kriging(posterior, x_centre, x_scale, y_centre, y_scale, shape, logs, errors, std)


def centre_and_scale(values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return each column's mean and standard deviation. A constant is scaled by its own size."""
    centre, scale = values.mean(axis=0), values.std(axis=0)
    constant = np.ptp(values, axis=0) <= 1e-14 * np.abs(centre)
    return centre, np.where(constant, np.where(centre == 0, 1.0, np.abs(centre)), scale)


def degrees_of_freedom(left: float, share: float) -> float:
    """Those of the error at a new row, by Satterthwaite's rule; at most the rows that are ``left``.

    ``share`` is the part of that error's variance that is not noise, and so has heavy tails.
    """
    return float(max(ERROR_DF, min(left, ERROR_DF / max(share, 1e-6) ** 2)))


def log_scores(errors: FloatArray, std: FloatArray) -> FloatArray:
    """The log density of each error, less a constant, as Student's t on `ERROR_DF`."""
    return -(ERROR_DF + 1) / 2 * np.log1p((errors / std) ** 2 / ERROR_DF) - np.log(std)


def log_student(x: FloatArray, centre: FloatArray, spread: FloatArray) -> tuple[float, FloatArray]:
    """Minus the log density of Student's t on 4 degrees of freedom, and its gradient."""
    standard = (x - centre) / spread
    return float(2.5 * np.log1p(standard**2 / 4).sum()), 5 * standard / (4 + standard**2) / spread


def _trend_terms(a: FloatArray, b: FloatArray) -> list[FloatArray]:
    plane = a @ b.T / a.shape[1]
    return [plane, a**2 @ (b**2).T / a.shape[1], plane**2]


def _kernel(shape: str, logs: FloatArray) -> TrendKernel:
    variances = np.exp(2 * logs[-5:])
    return TrendKernel(Kernel(shape, np.exp(logs[:-5]), variances[3], 1.0), variances[:3])


def _tune(data: Observations, start: Kriging | None, kinked: bool) -> tuple[str, FloatArray]:
    """Return the most probable shape of ρ, and the logs that go with it."""
    x, width = data.points, data.points.shape[1]
    table = np.array([*[_LENGTH_PRIOR] * width, *_AMPLITUDE_PRIORS])
    table[:width, 0] *= np.sqrt(width)
    centre, spread, limits = np.log(table[:, 0]), table[:, 1], np.log(table[:, 2:])
    trend = np.array(_trend_terms(x, x)).reshape(3, -1)

    def objective(logs: FloatArray, shape: str) -> tuple[float, FloatArray]:
        value, gradient = _negative_log_likelihood(data, trend, shape, logs)
        prior_value, prior_gradient = log_student(logs, centre, spread)
        return value + prior_value, gradient + prior_gradient

    def search(shape: str, logs: FloatArray) -> tuple[float, str, FloatArray]:
        options = {"ftol": 1e-4, "gtol": 0.05, "maxiter": 60, "maxls": 8}
        found = optimize.minimize(
            objective, logs, (shape,), "L-BFGS-B", jac=True, bounds=limits, options=options
        )
        return found.fun, shape, found.x

    if start is None:
        detailed = centre + np.log([*[0.3] * width, 1, 1, 1, 1, 100])
        found = [search("matern52", centre), search("matern52", detailed)]
    else:
        found = [search("matern52", centre), search(start.shape, start.logs)]
    best = min(found, key=lambda each: each[0])
    for shape in ("rbf", "matern32") if kinked else ("rbf",):
        shift = np.r_[np.full(width, _LOG_LENGTH_SHIFTS[shape]), np.zeros(5)]
        found.append(search(shape, best[2] + shift))
    return min(found, key=lambda each: each[0])[1:]


def _negative_log_likelihood(
    data: Observations, trend: FloatArray, shape: str, logs: FloatArray
) -> tuple[float, FloatArray]:
    """Rasmussen and Williams, Eqs. 5.8 and 5.9. ``trend`` holds the (3, n²) terms of the trend."""
    x, n, variances = data.points, len(data), np.exp(2 * logs[-5:])
    stationary = _kernel(shape, logs).stationary
    correlation, decay = stationary.correlation_and_decay(x, x)
    covariance = 1.0 + (variances[:3] @ trend).reshape(n, n) + variances[3] * correlation
    covariance.flat[:: n + 1] += variances[4] + _JITTER * covariance.trace()
    factor = linalg.cholesky(covariance, lower=True, check_finite=False)
    root = linalg.lapack.dtrtri(factor, lower=True)[0]
    whitened = root @ data.values
    weights = whitened @ root
    slope = root.T @ root - np.outer(weights, weights)  # twice ∂value/∂covariance
    slope.flat[:: n + 1] += _JITTER * slope.trace()
    by_amplitude = np.r_[trend @ slope.ravel(), np.vdot(correlation, slope), slope.trace()]
    weighted, scaled = slope * decay, x / stationary.length
    by_length = weighted.sum(axis=0) @ scaled**2 - np.sum(scaled * (weighted @ scaled), axis=0)
    value = whitened @ whitened / 2 + np.log(factor.diagonal()).sum()
    return float(value), np.r_[variances[3] * by_length, variances * by_amplitude]
