"""Frames in which rays have a size and a direction, and a Gaussian process on directions."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from surrogates.base._kernels import left_out, profile
from surrogates.base._typing import FloatArray, IntArray

_LENGTH_SCALE = 1.3  # as a chord of the unit sphere; the prior on the eigenvalues adapts it
_RIDGE = 0.02  # keeps the wobble of one load path from being blown up into a fan of directions


def unit(x: FloatArray) -> FloatArray:
    """Rows scaled to length 1."""
    return x / np.sqrt(np.einsum("ij,ij->i", x, x))[:, None]


def largest_entries(points: FloatArray) -> FloatArray:
    """The greatest magnitude in each row. NumPy reduces long columns far faster than short rows."""
    return np.abs(points.T, order="C").max(axis=0)


def polar(points: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The log length and unit direction of rows of any size; −inf and zeros for a zero row."""
    largest = largest_entries(points)
    shrunk = points / np.where(largest > 0, largest, 1.0)[:, None]
    length = np.maximum(np.sqrt(np.einsum("ij,ij->i", shrunk, shrunk)), 1.0)
    with np.errstate(divide="ignore"):
        return np.log(largest) + np.log(length), shrunk / length[:, None]


@dataclass(frozen=True)
class Frame:
    """Coordinates without units, ``rays @ matrix``, in which angles between rays have a meaning."""

    matrix: FloatArray
    reversed_gain: FloatArray | None = None  # first multiplies each load where it is negative

    @classmethod
    def scaled(cls, scale: FloatArray) -> Self:
        """Each load over its own scale."""
        return cls(np.diag(1 / scale))

    @classmethod
    def boxed(cls, rays: FloatArray) -> Self:
        """Each sign of each load over the most that it reached, so that any box is even."""
        up, down, most = rays.max(axis=0), -rays.min(axis=0), np.abs(rays).max(axis=0)
        most = np.where(most > 0, most, 1.0)
        up, down = np.where(up > 0, up, most), np.where(down > 0, down, most)
        return cls(np.diag(1 / up), up / down)

    @classmethod
    def decorrelated(cls, rays: FloatArray) -> Self:
        """The symmetric frame that makes columns of unit mean square nearly uncorrelated."""
        moments = rays.T @ rays / len(rays)
        np.fill_diagonal(moments, 1 + _RIDGE)
        values, vectors = np.linalg.eigh(moments)
        return cls(vectors / np.sqrt(values) @ vectors.T)

    def polar(self, rays: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The log size and the unit direction of each ray."""
        if self.reversed_gain is not None:
            rays = np.where(rays < 0, rays * self.reversed_gain, rays)
        return polar(rays @ self.matrix)

    def directions(self, rays: FloatArray) -> FloatArray:
        """The unit direction of each ray."""
        return self.polar(rays)[1]


def spread_out(directions: FloatArray, count: int, closest: float = 1e-3) -> IntArray:
    """Pick up to ``count`` rows, each the farthest from those before, until within ``closest``.

    Near-ties go to the earlier row, so that rounding does not decide between them.
    """
    columns = np.ascontiguousarray(directions.T)
    tie_break = np.linspace(0.0, 1e-7, len(directions))
    chosen = [0]
    nearest = directions[0] @ columns
    while len(chosen) < count:
        row = int((nearest + tie_break).argmin())
        if nearest[row] > np.cos(closest):
            break
        chosen.append(row)
        np.maximum(nearest, directions[row] @ columns, out=nearest)
    return np.array(chosen)


def _matern(a: FloatArray, b: FloatArray) -> FloatArray:
    """The Matérn 3/2 correlation of unit vectors, on the chord between them."""
    rate = 2 / _LENGTH_SCALE**2
    squared = a @ (-rate * b.T)
    squared += rate
    return profile("matern32", squared)


@dataclass(frozen=True)
class DirectionBasis:
    """Nyström eigenfunctions of a Matérn kernel, scaled for weights of unit variance."""

    inducing: FloatArray
    projection: FloatArray
    log_spectrum: FloatArray  # the log eigenvalues, about a typical one

    @classmethod
    def through(cls, directions: FloatArray, count: int) -> "DirectionBasis":
        """Build the basis on up to ``count`` well-spread rows of ``directions``."""
        inducing = directions[spread_out(directions, count, closest=0.02)]
        eigenvalues, vectors = np.linalg.eigh(_matern(inducing, inducing))
        eigenvalues = np.maximum(eigenvalues, 1e-10)
        log_spectrum = np.log(eigenvalues)
        log_spectrum -= np.average(log_spectrum, weights=np.sqrt(eigenvalues))
        return cls(inducing, vectors / np.sqrt(eigenvalues), log_spectrum)

    def __call__(self, directions: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the features, and the share of the prior variance that they leave out."""
        features = _matern(directions, self.inducing) @ self.projection
        return features, left_out(features)
