"""A zero-mean Gaussian process conditioned on data, exactly or through inducing points."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg, sparse

from surrogates.base._typing import FloatArray, IntArray

_CELLS_IN_CACHE = 2**15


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
