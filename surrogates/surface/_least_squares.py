"""A polynomial in coded inputs, and its fit by weighted least squares.

Each input is coded to run from −1 to 1 over the runs, so the fit does not depend on units. With X
the matrix of terms, the coefficients minimise Σ w·(y − X·β)² + α·|β|², by a QR factorisation that
is updated in blocks of rows. Their covariance is σ²·(RᵀR)⁻¹, the leverage of a row x is
h = x·(RᵀR)⁻¹·xᵀ, and its leave-one-out error is e / (1 − h) (Myers and Montgomery, Response Surface
Methodology, chapter 2). A term that the runs cannot tell from earlier ones is aliased.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from scipy import linalg, special

from surrogates.base._typing import BoolArray, FloatArray, IntArray

MAX_TERMS = 5000

# A coded term is aliased when the terms before it explain it to this root-mean-square error.
_ALIASED = 1e-7
_BLOCK_CELLS = 2**19


def term_powers(linear_only: BoolArray, degree: int) -> IntArray:
    """The power of each input in each term: the constant, then ``PolynomialFeatures`` order."""
    curved = np.flatnonzero(~linear_only)
    count = comb(curved.size + degree, degree)
    if count > MAX_TERMS:
        raise ValueError(
            f"A surface of degree {degree} in {curved.size} inputs has {count:,} terms; the limit "
            f"is {MAX_TERMS:,}. Lower the degree, or name some columns in linear_only."
        )
    n_inputs = linear_only.size
    rows = [np.zeros(n_inputs, dtype=np.intp)]
    for order in range(1, degree + 1):
        inputs = range(n_inputs) if order == 1 else curved.tolist()
        for factors in combinations_with_replacement(inputs, order):
            rows.append(np.bincount(factors, minlength=n_inputs))
    return np.array(rows)


def term_names(powers: IntArray, inputs: Sequence[str]) -> list[str]:
    """Name each term as ``PolynomialFeatures`` does: ``x0``, ``x0^2``, ``x0 x1``."""
    return [
        " ".join(
            inputs[i] + (f"^{row[i]}" if row[i] > 1 else "") for i in map(int, np.flatnonzero(row))
        )
        or "intercept"
        for row in powers
    ]


@dataclass(frozen=True)
class CodedPolynomial:
    """Monomials in u = (x − centre) / half_range, which runs from −1 to 1 over the runs."""

    powers: IntArray
    centre: FloatArray
    half_range: FloatArray

    @classmethod
    def over(cls, bounds: FloatArray, powers: IntArray) -> "CodedPolynomial":
        """Code the box ``bounds``. A column that varies by rounding alone counts as constant."""
        centre = bounds[:, 0] / 2 + bounds[:, 1] / 2
        half_range = bounds[:, 1] / 2 - bounds[:, 0] / 2
        constant = half_range <= 1e-15 * np.abs(centre)
        stand_in = np.where(centre == 0, 1.0, np.abs(centre))
        return cls(powers, centre, np.where(constant, stand_in, half_range))

    def code(self, X: FloatArray) -> FloatArray:
        """The coded inputs."""
        return (X - self.centre) / self.half_range

    def design(self, X: FloatArray) -> FloatArray:
        """Each term at each row. A term is one input times a term that came before it."""
        coded = np.ascontiguousarray(self.code(X).T)
        columns = np.ones((len(self.powers), len(X)))
        position = {row.tobytes(): j for j, row in enumerate(self.powers)}
        for j, row in enumerate(self.powers[1:], start=1):
            factor, rest = row.argmax(), row.copy()
            rest[factor] -= 1
            np.multiply(columns[position[rest.tobytes()]], coded[factor], out=columns[j])
        return columns.T

    def decoder(self) -> FloatArray:
        """The matrix that takes coded coefficients to the user's units (binomial theorem)."""
        matrix = np.ones((len(self.powers), len(self.powers)))
        coded = np.arange(self.powers.max() + 1)
        raw = coded[:, None]
        for power, centre, half in zip(self.powers.T, self.centre, self.half_range, strict=True):
            shift = (-centre / half) ** np.maximum(coded - raw, 0)
            matrix *= (special.comb(coded, raw) * shift / half**raw)[np.ix_(power, power)]
        return matrix

    def quadratic_form(self, coefficients: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The b and B of b·u + uᵀBu, from coded coefficients."""
        orders = self.powers.sum(axis=1)
        matrix = np.zeros((self.centre.size, self.centre.size))
        for row, value in zip(self.powers[orders == 2], coefficients[orders == 2], strict=True):
            matrix[tuple(np.flatnonzero(row)[[0, -1]])] = value
        return coefficients[orders == 1], (matrix + matrix.T) / 2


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
