"""Stationary kernels, and their low-rank features on a set of inducing points."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from surrogates.base._typing import FloatArray, IntArray

_JITTER = 1e-10
_RESOLVED = 1e-9  # a point with less of its variance left over adds nothing
_TIE = 1e-6  # so that rounding, and with it the units, never decides between equal candidates
_RATES = {"matern32": 3.0, "matern52": 5.0}


def profile(shape: str, squared: FloatArray) -> FloatArray:
    """The correlation at squared distances in length scales, which it overwrites.

    The shapes are those of Rasmussen and Williams (2006), Eqs. 4.9 and 4.17.
    """
    if shape == "rbf":
        squared *= -0.5
        return np.exp(squared, out=squared)
    s = _matern_distance(shape, squared)
    fall = np.negative(s)
    np.exp(fall, out=fall)
    if shape == "matern52":
        s *= s / 3 + 1
    s += 1.0
    return np.multiply(s, fall, out=s)


def _matern_distance(shape: str, squared: FloatArray) -> FloatArray:
    squared *= _RATES[shape]
    np.clip(squared, 0.0, 4e4, out=squared)  # nothing is left by then, and the powers stay finite
    return np.sqrt(squared, out=squared)


@dataclass(frozen=True)
class Kernel:
    """``constant + variance · ρ(d)``, with d the distance in length scales.

    ``last`` gives the last column a correlation of its own, by which that of the others is
    multiplied.
    """

    shape: str  # "rbf", "matern32" or "matern52"
    length: FloatArray  # one for each column, or one for all
    variance: float = 1.0
    constant: float = 0.0
    last: str | None = None

    @property
    def amplitude(self) -> float:
        return float(np.sqrt(self.variance))

    @property
    def diagonal(self) -> float:
        """The prior variance at any point."""
        return self.variance + self.constant

    def variance_at(self, points: FloatArray) -> FloatArray:
        """The prior variance at each point."""
        return np.full(len(points), self.diagonal)

    def __call__(self, a: FloatArray, b: FloatArray) -> FloatArray:
        """Return the (len(a), len(b)) covariance."""
        covariance = self.correlation(a, b)
        covariance *= self.variance
        covariance += self.constant
        return covariance

    def correlation(self, a: FloatArray, b: FloatArray) -> FloatArray:
        """Return ρ between each row of ``a`` and each of ``b``."""
        a, b = a / self.length, b / self.length
        if self.last is None:
            return profile(self.shape, cdist(a, b, "sqeuclidean"))
        first = profile(self.shape, cdist(a[:, :-1], b[:, :-1], "sqeuclidean"))
        return first * profile(self.last, cdist(a[:, -1:], b[:, -1:], "sqeuclidean"))

    def correlation_and_decay(self, a: FloatArray, b: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return ρ and −2 dρ/d(d²), for gradients in the length scales. It ignores ``last``."""
        squared = cdist(a / self.length, b / self.length, "sqeuclidean")
        if self.shape == "rbf":
            correlation = profile(self.shape, squared)
            return correlation, correlation
        s = _matern_distance(self.shape, squared)
        fall = np.exp(-s)
        linear = (1 + s) * fall
        if self.shape == "matern32":
            return linear, 3 * fall
        return linear + s**2 / 3 * fall, 5 / 3 * linear


@dataclass(frozen=True)
class InducingBasis:
    """Features whose weights are N(0, I), and whose inner products approach a correlation."""

    kernel: Kernel
    inducing: FloatArray
    whiten: FloatArray

    @classmethod
    def on(cls, kernel: Kernel, inducing: FloatArray) -> Self:
        return cls(kernel, inducing, whitening(kernel.correlation(inducing, inducing)))

    def __call__(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the features, and the share of the prior variance that they leave out."""
        features = self.kernel.correlation(points, self.inducing) @ self.whiten.T
        return features, left_out(features)


def left_out(features: FloatArray) -> FloatArray:
    """The share of a unit prior variance that each row of features does not carry."""
    return np.maximum(1 - np.einsum("ij,ij->i", features, features), 0.0)


def whitening(correlation: FloatArray) -> FloatArray:
    """L⁻¹, where L Lᵀ is the inducing points' correlation matrix."""
    identity = np.eye(len(correlation))
    root = linalg.cholesky(correlation + _JITTER * identity, lower=True, check_finite=False)
    return linalg.solve_triangular(root, identity, lower=True, check_finite=False)


def choose_inducing(
    points: FloatArray,
    importance: FloatArray | None,
    kernel: Kernel,
    most: int,
    tolerance: float = 0.0,
    fewest: int = 1,
) -> IntArray:
    """Pick rows by a pivoted Cholesky factorisation, weighted by each row's importance.

    It stops at ``most`` rows, or from ``fewest`` on once Σ importance · (unexplained variance)
    is within ``tolerance``; with no ``importance``, once every row's unexplained variance is. Of
    equal candidates it takes the first.
    """
    factor = np.empty((min(most, len(points)), len(points)))
    unexplained = np.full(len(points), kernel.diagonal)
    chosen: list[int] = []
    for rank in range(len(factor)):
        if importance is None:
            gain, remaining = unexplained, unexplained.max()
        else:
            gain = np.where(unexplained > _RESOLVED * kernel.diagonal, importance * unexplained, 0)
            remaining = gain.sum()
        if remaining <= (tolerance if rank >= fewest else 0.0):
            break
        row = int(np.argmax(gain >= gain.max() * (1 - _TIE)))
        column = kernel(points[[row]], points)[0] - factor[:rank, row] @ factor[:rank]
        factor[rank] = column / np.sqrt(unexplained[row])
        unexplained -= factor[rank] ** 2
        chosen.append(row)
    return np.array(chosen, dtype=np.intp)
