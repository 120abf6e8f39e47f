"""Weighted least squares by QR, with aliased terms and a ridge penalty."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from surrogates.base._typing import BoolArray, FloatArray
from surrogates.surface._polynomial import CodedPolynomial

# A coded term is aliased when the terms before it explain it to this root-mean-square error.
_ALIASED = 1e-7
_BLOCK_CELLS = 2**19


@dataclass(frozen=True)
class Solution:
    """Coded coefficients, and what their uncertainty needs."""

    coefficients: FloatArray  # (terms, outputs)
    root: FloatArray  # (terms, k): their covariance is σ²·root·rootᵀ
    aliased: BoolArray  # (terms,)
    unseen: FloatArray  # (terms, aliased terms): polynomials that are zero at every run

    @property
    def rank(self) -> int:
        """How many terms the runs can tell apart."""
        return int((~self.aliased).sum())

    def leverage(self, design: FloatArray) -> FloatArray:
        """The variance of the fitted mean at each row, in units of σ²."""
        whitened = design @ self.root
        return np.einsum("ij,ij->i", whitened, whitened)

    def undetermined(self, design: FloatArray) -> BoolArray:
        """The rows whose prediction depends on how the aliased terms were settled."""
        return np.abs(design @ self.unseen).max(axis=1) > 100 * _ALIASED


def row_blocks(n_rows: int, n_terms: int) -> list[slice]:
    """Blocks of rows whose design matrix takes a few megabytes."""
    step = max(_BLOCK_CELLS // n_terms, 4 * n_terms)
    return [slice(start, start + step) for start in range(0, n_rows, step)]


def solve(
    polynomial: CodedPolynomial, X: FloatArray, Y: FloatArray, weights: FloatArray, alpha: float
) -> Solution:
    """Minimise Σ w·(y − f(x))² + alpha·|coded coefficients but the constant|²."""
    n_terms = len(polynomial.powers)
    level = np.average(Y, axis=0, weights=weights)
    triangle: FloatArray = np.empty((0, n_terms + Y.shape[1]))
    for rows in row_blocks(len(X), n_terms):
        block = np.hstack([polynomial.design(X[rows]), Y[rows] - level])
        block *= np.sqrt(weights[rows, None])
        triangle = linalg.qr(np.vstack([triangle, block]), mode="raw", overwrite_a=True)[1]
    terms, targets = triangle[:, :n_terms], triangle[:, n_terms:]

    aliased = _aliased(terms / np.sqrt(weights.sum()))
    q, r = np.linalg.qr(terms[:, ~aliased])
    unseen = np.eye(n_terms)[:, aliased]
    unseen[~aliased] = -linalg.solve_triangular(r, q.T @ terms[:, aliased])

    kept = ~aliased
    if alpha > 0:
        kept = np.ones(n_terms, dtype=bool)
        q, r = np.linalg.qr(np.vstack([terms, np.sqrt(alpha) * np.eye(n_terms)[1:]]))
    coefficients = np.zeros((n_terms, Y.shape[1]))
    coefficients[kept] = linalg.solve_triangular(r, q[: len(targets)].T @ targets)
    coefficients[0] += level
    root = np.zeros((n_terms, len(r)))
    root[kept] = linalg.solve_triangular(r, np.eye(len(r)))
    return Solution(coefficients, root, aliased, unseen)


def _aliased(terms: FloatArray) -> BoolArray:
    """Gram-Schmidt in the terms' own order, so that a lower power is kept before a higher."""
    aliased = np.ones(terms.shape[1], dtype=bool)
    basis = np.empty((len(terms), len(terms)))
    rank = 0
    for j, column in enumerate(terms.T):
        for _ in range(2):  # the second pass removes what rounding left
            column = column - (basis[:rank] @ column) @ basis[:rank]
        length = np.linalg.norm(column)
        if length > _ALIASED:
            basis[rank], aliased[j] = column / length, False
            rank += 1
            if rank == len(terms):
                break
    return aliased


def evaluate(
    polynomial: CodedPolynomial, solution: Solution, X: FloatArray, with_leverage: bool
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """The mean at each row, its leverage (zero unless asked for), and where it is undetermined."""
    mean = np.empty((len(X), solution.coefficients.shape[1]))
    leverage = np.zeros(len(X))
    undetermined = np.zeros(len(X), dtype=bool)
    for rows in row_blocks(len(X), len(polynomial.powers)):
        design = polynomial.design(X[rows])
        mean[rows] = design @ solution.coefficients
        if with_leverage:
            leverage[rows] = solution.leverage(design)
        if solution.aliased.any():
            undetermined[rows] = solution.undetermined(design)
    return mean, leverage, undetermined


def left_out_residuals(
    residuals: FloatArray, leverage: FloatArray, weights: FloatArray
) -> FloatArray:
    """Each run's error under a fit without it, e / (1 − h); inf where that fit is undetermined.

    A weight counts repeats, so one repeat is left out, or the whole row if it weighs less.
    """
    remaining = (1 - leverage * np.minimum(weights, 1))[:, None]
    undetermined = np.full(residuals.shape, np.inf)
    return np.divide(residuals, remaining, out=undetermined, where=remaining > 1e-10)
