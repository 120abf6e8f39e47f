"""The posterior of a GP classifier on inducing points, and its predictions."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg
from sklearn.utils import gen_batches

from surrogates.base._kernels import InducingBasis, Kernel
from surrogates.base._links import Link
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.classification._laplace import fit_laplace
from surrogates.classification.sparse._propagation import ROWS_AT_ONCE, log_average, propagate


class Samples(NamedTuple):
    """Distinct rows in a fixed order, their outcomes, and how many times each counts."""

    points: FloatArray
    event: BoolArray
    weights: FloatArray

    def take(self, rows: IntArray) -> "Samples":
        return Samples(self.points[rows], self.event[rows], self.weights[rows])


def merge_rows(points: FloatArray, event: BoolArray, weights: FloatArray) -> Samples:
    """Sort the rows and merge repeats, so that neither order nor repetition can matter."""
    rows, position = np.unique(np.column_stack([points, event]), axis=0, return_inverse=True)
    counts = np.bincount(position.ravel(), weights).astype(np.float64)
    return Samples(rows[:, :-1], rows[:, -1] > 0, counts)


@dataclass(frozen=True)
class Posterior:
    """The latent function given the data: Rasmussen and Williams (2006), Eqs. 3.21 and 8.27."""

    basis: InducingBasis
    centre: FloatArray  # the posterior mean of the features' coefficients
    spread: FloatArray  # their posterior covariance is spreadᵀ spread
    log_evidence: float

    def latent(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The mean and variance at each row."""
        mean, variance = np.empty((2, len(points)))
        for rows in gen_batches(len(points), ROWS_AT_ONCE):
            features, unexplained = self.basis(points[rows])
            doubt = features @ self.spread.T
            mean[rows] = features @ self.centre
            variance[rows] = unexplained + np.einsum("ij,ij->i", doubt, doubt)
        return self.basis.kernel.amplitude * mean, self.basis.kernel.variance * variance

    def draws(self, points: FloatArray, count: int, rng: np.random.Generator) -> FloatArray:
        """Return (n, count) joint draws. What the basis leaves out is drawn row by row."""
        weights = self.centre + rng.standard_normal((count, len(self.centre))) @ self.spread
        draws = rng.standard_normal((len(points), count))
        for rows in gen_batches(len(points), ROWS_AT_ONCE):
            features, unexplained = self.basis(points[rows])
            draws[rows] = features @ weights.T + np.sqrt(unexplained)[:, None] * draws[rows]
        return self.basis.kernel.amplitude * draws


def fit_posterior(
    samples: Samples, inducing: FloatArray, kernel: Kernel, link: Link, *, laplace: bool
) -> Posterior:
    """Condition on the samples, by Laplace's approximation or by expectation propagation."""
    points, event, weights = samples
    basis = InducingBasis.on(kernel, inducing)
    features = np.empty((len(points), len(inducing)))
    for rows in gen_batches(len(points), ROWS_AT_ONCE):
        features[rows] = basis(points[rows])[0]
    features *= kernel.amplitude
    fit = fit_laplace(features, event, weights, link, tolerance=1e-13 if laplace else 1e-6)
    if laplace:
        centre = fit.mode
        spread = linalg.solve_triangular(fit.cholesky, np.eye(len(inducing)), lower=True)
    else:
        centre, spread = propagate(features, event, weights, link, features @ fit.mode)
    return Posterior(basis, centre, spread, fit.log_evidence)


def class_probabilities(link: Link, mean: FloatArray, variance: FloatArray) -> FloatArray:
    """Both classes' probabilities under a symmetric link, the smaller one to full accuracy."""
    smaller = np.exp(log_average(link, -np.abs(mean), variance)[0])
    pair = np.column_stack([1 - smaller, smaller])
    return np.where(mean[:, None] > 0, pair[:, ::-1], pair)
