"""A distribution of one variable, known through a log density that lacks its constant."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from scipy import optimize

from surrogates.base._typing import FloatArray

LogDensity = Callable[[FloatArray], FloatArray]

_ORDER = 8
_POINTS, _WEIGHTS = legendre.leggauss(_ORDER)
# Projects values at the points on the two highest Legendre polynomials, which vanish in a cell
# that resolves its integrand.
_ROUGHNESS = _WEIGHTS[:, None] * legendre.legvander(_POINTS, _ORDER - 1)[:, -2:]


def gauss_points(lower: FloatArray, upper: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the Gauss-Legendre points and weights of each cell, along a new last axis."""
    half = (upper - lower)[..., None] / 2
    return lower[..., None] + half * (1 + _POINTS), half * _WEIGHTS


def integrate(log_density: LogDensity, edges: FloatArray) -> tuple[FloatArray, FloatArray, float]:
    """Halve cells until each resolves the density.

    Returns the new edges, each cell's share of the integral, and the logarithm of the integral.
    """
    for halvings_left in range(12, -1, -1):
        points, weights = gauss_points(edges[:-1], edges[1:])
        logs = log_density(points)
        peak = logs.max()
        if peak == -np.inf:
            return edges, np.zeros(len(points)), -np.inf
        density = np.exp(logs - peak)
        mass = (density * weights).sum(axis=1)
        rough = np.abs(density @ _ROUGHNESS).sum(axis=1) * np.diff(edges) > 2e-5 * mass.sum()
        if not rough.any() or not halvings_left:
            break
        edges = np.union1d(edges, points[rough].mean(axis=1))
    return edges, mass / mass.sum(), float(peak + np.log(mass.sum()))


class Marginal:
    """A posterior distribution, with the methods of a frozen SciPy one."""

    def __init__(self, log_density: LogDensity, edges: FloatArray) -> None:
        edges, mass, self._log_total = integrate(log_density, np.unique(edges))
        first, last = np.flatnonzero(mass > 1e-18)[[0, -1]]
        self._edges = edges[first : last + 2]
        self._below = np.concatenate([[0.0], np.cumsum(mass[first : last + 1])])
        self._log_density = log_density

    def pdf(self, x: ArrayLike) -> Any:
        """The probability density at ``x``."""
        x = np.asarray(x, dtype=np.float64)
        inside = np.clip(x, self._edges[0], self._edges[-1])
        return (x == inside) * np.exp(self._log_density(inside) - self._log_total)

    def cdf(self, x: ArrayLike) -> Any:
        """The probability of a value no greater than ``x``."""
        x = np.clip(np.asarray(x, dtype=np.float64), self._edges[0], self._edges[-1])
        cell = np.searchsorted(self._edges, x, side="right") - 1
        points, weights = gauss_points(self._edges[cell], x)
        return np.minimum(self._below[cell] + (self.pdf(points) * weights).sum(axis=-1), 1.0)

    def ppf(self, q: ArrayLike) -> Any:
        """The value with probability ``q`` below it."""
        q = np.asarray(q, dtype=np.float64)
        if not np.all((q >= 0) & (q <= 1)):
            raise ValueError(f"q must lie between 0 and 1, got {q}.")
        return np.vectorize(self._quantile, otypes=[float])(q)[()]

    def mean(self) -> float:
        """The expected value."""
        points, shares = self._quadrature()
        return float(shares @ points)

    def std(self) -> float:
        """The standard deviation."""
        points, shares = self._quadrature()
        return float(np.sqrt(shares @ (points - shares @ points) ** 2))

    def __repr__(self) -> str:
        low, median, high = self.ppf([0.05, 0.5, 0.95])
        return f"Marginal(median={median:.5g}, 5%={low:.5g}, 95%={high:.5g})"

    def _quadrature(self) -> tuple[FloatArray, FloatArray]:
        points, weights = gauss_points(self._edges[:-1], self._edges[1:])
        return points.ravel(), (self.pdf(points) * weights).ravel()

    def _quantile(self, q: float) -> float:
        cell = np.clip(np.searchsorted(self._below, q), 1, self._edges.size - 1)
        lower, upper = self._edges[cell - 1 : cell + 1]
        return solve_rising(lambda x: float(self.cdf(x)) - q, lower, upper)


def chance_below(first: Marginal, second: Marginal) -> float:
    """The probability that ``first`` is below ``second``, the two being independent."""
    edges = np.union1d(second._edges, np.clip(first._edges, *second._edges[[0, -1]]))
    points, weights = gauss_points(edges[:-1], edges[1:])
    return float(np.sum(np.interp(points, edges, first.cdf(edges)) * second.pdf(points) * weights))


def solve_rising(function: Callable[[float], float], lower: float, upper: float) -> float:
    """Find where a rising function crosses zero; at an end, where rounding hides the crossing."""
    ends = {lower: function(lower), upper: function(upper)}
    if ends[lower] >= 0 or ends[upper] <= 0:
        return float(lower if ends[lower] >= 0 else upper)
    return float(
        optimize.brentq(
            lambda x: ends[x] if x in ends else function(x),
            lower,
            upper,
            xtol=1e-9 * (upper - lower),
        )
    )
