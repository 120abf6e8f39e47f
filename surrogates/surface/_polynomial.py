"""The terms of a polynomial in coded inputs, and its coefficients in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from scipy import special

from surrogates.base._typing import BoolArray, FloatArray, IntArray

MAX_TERMS = 5000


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
