"""The posterior of an element's mean strength and scatter (Park, Kim and Haftka 2014).

Element strength is normal, with mean μ and standard deviation σ. Before any element test, μ is the
coupons' true mean times the theory's factor times (1 + e), with e uniform within ±error_bound
(Eq. 10), and σ is uniform between two bounds. The tests update both (Eq. 13). σ is integrated out
in closed form, and μ by adaptive Gauss-Legendre cells.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from scipy import optimize, special

from surrogates.base._typing import FloatArray
from surrogates.base._validation import check_positive, check_sample

LogDensity = Callable[[FloatArray], FloatArray]

_ORDER = 8
_CELL_POINTS, _CELL_WEIGHTS = legendre.leggauss(_ORDER)
# Projects values at the points on the two highest Legendre polynomials, which vanish in a cell
# that resolves its integrand.
_ROUGHNESS = _CELL_WEIGHTS[:, None] * legendre.legvander(_CELL_POINTS, _ORDER - 1)[:, -2:]

_STEPS = np.concatenate([[1, 2, 3, 4.5, 6, 8], 12 * 3.0 ** np.arange(4), [1e3, 1e4, 1e5, 1e6]])
_POINTS, _WEIGHTS = legendre.leggauss(16)


def _gauss_points(lower: FloatArray, upper: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the Gauss-Legendre points and weights of each cell, along a new last axis."""
    half = (upper - lower)[..., None] / 2
    return lower[..., None] + half * (1 + _CELL_POINTS), half * _CELL_WEIGHTS


def integrate(log_density: LogDensity, edges: FloatArray) -> tuple[FloatArray, FloatArray, float]:
    """Halve cells until each resolves the density.

    Returns the new edges, each cell's share of the integral, and the logarithm of the integral.
    """
    for halvings_left in range(12, -1, -1):
        points, weights = _gauss_points(edges[:-1], edges[1:])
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
        points, weights = _gauss_points(self._edges[cell], x)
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
        points, weights = _gauss_points(self._edges[:-1], self._edges[1:])
        return points.ravel(), (self.pdf(points) * weights).ravel()

    def _quantile(self, q: float) -> float:
        cell = np.clip(np.searchsorted(self._below, q), 1, self._edges.size - 1)
        lower, upper = self._edges[cell - 1 : cell + 1]
        return _solve_rising(lambda x: float(self.cdf(x)) - q, lower, upper)


def chance_below(first: Marginal, second: Marginal) -> float:
    """The probability that ``first`` is below ``second``, the two being independent."""
    edges = np.union1d(second._edges, np.clip(first._edges, *second._edges[[0, -1]]))
    points, weights = _gauss_points(edges[:-1], edges[1:])
    return float(np.sum(np.interp(points, edges, first.cdf(edges)) * second.pdf(points) * weights))


def _solve_rising(function: Callable[[float], float], lower: float, upper: float) -> float:
    """Find where a rising function crosses zero; at an end, where rounding hides the crossing."""
    function = cache(function)  # so that the search does not evaluate the ends again
    if function(lower) >= 0 or function(upper) <= 0:
        return float(lower if function(lower) >= 0 else upper)
    return float(optimize.brentq(function, lower, upper, xtol=1e-9 * (upper - lower)))


def check_error_bound(error_bound: float) -> float:
    """Return the failure theory's largest error, a fraction from 0 up to but not including 1."""
    bound = check_positive(error_bound, "error_bound", allow_zero=True)
    if bound >= 1:
        raise ValueError(f"error_bound must be below 1, got {bound:g}. Write 10% as 0.1.")
    return bound


def check_scatter_bounds(scatter_bounds: ArrayLike) -> tuple[float, float]:
    """Return bounds on a standard deviation; equal ones, a known scatter, are eased apart."""
    bounds = check_sample(scatter_bounds, "scatter_bounds")
    if bounds.size != 2 or not 0 <= bounds[0] <= bounds[1] or bounds[1] == 0:
        raise ValueError(
            "scatter_bounds must be (lower, upper) with 0 ≤ lower ≤ upper and upper above zero, "
            f"got {bounds.tolist()}."
        )
    return float(min(bounds[0], (1 - 1e-6) * bounds[1])), float(bounds[1])


def default_scatter_limit(coupon_std: ArrayLike, dof: float, confidence: float) -> FloatArray:
    """The most that elements are taken to scatter: twice the coupons' upper confidence limit."""
    return 2 * np.asarray(coupon_std) * np.sqrt(dof / special.chdtri(dof, confidence))


@dataclass(frozen=True)
class ConvolutionPrior:
    """The mean strength before any element test: (1 ± error_bound) times the predicted mean.

    The predicted mean is Student's t with ``dof`` degrees of freedom; the paper's has ``inf``.
    """

    predicted: float
    std_error: float
    dof: float
    error_bound: float

    def log_density(self, mean: FloatArray) -> FloatArray:
        """Eq. 10: ∫ f(c)/c dc from mean/(1 + b) to mean/(1 − b), less its constant."""
        dof, bound = min(self.dof, 1e15), max(self.error_bound, 1e-8)
        cv = self.std_error / self.predicted
        ratio = np.maximum(mean / self.predicted, 1e-9)
        lower, upper = (ratio / (1 + bound) - 1) / cv, (ratio / (1 - bound) - 1) / cv
        # Integrate outward from the highest point, in asinh z, until f has fallen by e⁻³⁰.
        top = np.clip(0.0, lower, upper)
        reach = np.sqrt(top**2 + (dof + top**2) * np.expm1(60 / (dof + 1)))
        start = np.arcsinh(top)[..., None, None]
        ends = np.stack([np.maximum(lower, -reach), np.minimum(upper, reach)], axis=-1)
        half = (np.arcsinh(ends)[..., None] - start) / 2
        z = np.sinh(start + half * (1 + _POINTS))
        log_top = -(dof + 1) / 2 * np.log1p(top**2 / dof)
        density = np.exp(-(dof + 1) / 2 * np.log1p(z**2 / dof) - log_top[..., None, None])
        terms = density * np.sqrt(1 + z**2) / (1 + cv * z) * np.abs(half)
        with np.errstate(divide="ignore"):
            return log_top + np.log((terms @ _WEIGHTS).sum(axis=-1))

    def edges(self) -> FloatArray:
        """Cell edges that resolve both shoulders of the density."""
        means = self.predicted + self.std_error * np.concatenate([-_STEPS, [0.0], _STEPS])
        return np.maximum(np.outer([1 - self.error_bound, 1 + self.error_bound], means).ravel(), 0)


@dataclass(frozen=True)
class ElementTests:
    """Normal test results whose standard deviation is uniform from ``lower`` to ``upper``."""

    n: int
    mean: float
    squares: float  # Σ (result − mean)²
    lower: float
    upper: float

    def squares_about(self, mean: FloatArray) -> FloatArray:
        """Σ (result − mean)² for each supposed true mean."""
        return self.squares + self.n * (mean - self.mean) ** 2

    def log_likelihood(self, mean: FloatArray, lower: FloatArray | None = None) -> FloatArray:
        """Eqs. 11 and 14 with the standard deviation integrated out: all, or from ``lower`` up."""
        start = (self.lower if lower is None else lower) / self.upper
        return log_scatter_integral(self.n, self.squares_about(mean) / self.upper**2, start, 1.0)

    def edges(self) -> FloatArray:
        """Cell edges that close in on the tests' mean, where one test leaves a log singularity."""
        if self.n == 0:
            return np.empty(0)
        core = max(np.sqrt(self.squares / self.n), self.lower, 1e-6 * self.upper)
        core = min(core, self.upper) / np.sqrt(self.n)
        steps = core * 3.0 ** np.arange(np.log(40 * self.upper / core) / np.log(3))
        return np.maximum(self.mean + np.concatenate([-steps, [0.0], steps]), 0)


def log_scatter_integral(
    n: int, squares: FloatArray, lower: ArrayLike, upper: ArrayLike
) -> FloatArray:
    """ln ∫ σ⁻ⁿ exp(−Q/2σ²) dσ from ``lower`` to ``upper``, with Q = ``squares``.

    With a = (n − 1)/2 it is ½ (Q/2)⁻ᵃ [Γ(a, Q/2·upper²) − Γ(a, Q/2·lower²)].
    """
    half, low, high = np.broadcast_arrays(np.maximum(squares, 1e-30) / 2, lower, upper)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if n == 0:
            return np.log(np.maximum(high - low, 0.0))
        a, start, stop = (n - 1) / 2, half / high**2, half / low**2
        if n == 1:
            part, log_whole = special.exp1(start) - special.exp1(stop), 0.0
        else:
            above = special.gammaincc(a, start) - special.gammaincc(a, stop)
            below = special.gammainc(a, stop) - special.gammainc(a, start)
            part, log_whole = np.where(start > a, above, below), special.gammaln(a)
        # Where that underflows, the integrand is all but exponential in ln x from its nearer end.
        end = np.clip(a, start, stop)
        slope = np.abs(a - end)
        far = a * np.log(end) - end + np.log(-np.expm1(-slope * np.log(stop / start)) / slope)
        log_gamma = np.where(part > 1e-280, np.log(part) + log_whole, far)
        valid = (low < high) & ~np.isnan(log_gamma)
        return np.where(valid, log_gamma - a * np.log(half) - np.log(2), -np.inf)


@dataclass(frozen=True)
class ElementPosterior:
    """The prior updated on the tests. With no ``prior``, every positive mean is equally likely."""

    prior: ConvolutionPrior | None
    tests: ElementTests

    @cached_property
    def mean(self) -> Marginal:
        """The distribution of the true mean (Eq. 15)."""
        edges = self.tests.edges()
        if self.prior is not None:
            edges = np.concatenate([edges, self.prior.edges()])
        return Marginal(self._log_mean_density, edges)

    @cached_property
    def scatter(self) -> Marginal:
        """The distribution of the true standard deviation (Eq. 16)."""
        lower, upper = self.tests.lower, self.tests.upper
        edges = np.geomspace(max(lower, 1e-9 * upper), upper, 25)
        return Marginal(self._log_scatter_density, np.append(edges, lower))

    def allowable(self, content: float, confidence: float) -> float:
        """The lower confidence bound on mean − z·σ, which ``content`` of elements exceed."""
        z, risk = float(special.ndtri(content)), 1 - confidence
        lowest = float(self.mean.ppf(risk))
        if z == 0:
            return lowest
        ends = lowest - z * self.tests.upper, lowest - z * self.tests.lower
        return _solve_rising(lambda value: self._chance_below(value, z) - risk, *ends)

    def _chance_below(self, value: float, z: float) -> float:
        """P(mean − z·σ ≤ value): certain for a mean below ``start``, impossible above ``stop``."""
        start, stop = value + z * self.tests.lower, value + z * self.tests.upper

        def log_density(mean: FloatArray) -> FloatArray:
            return self._log_prior(mean) + self.tests.log_likelihood(mean, (mean - value) / z)

        edges = np.unique(np.clip(self.mean._edges, start, stop))
        between = integrate(log_density, edges)[2] if edges.size > 1 else -np.inf
        return float(self.mean.cdf(start) + np.exp(between - self.mean._log_total))

    def _log_prior(self, mean: FloatArray) -> FloatArray:
        return np.zeros_like(mean) if self.prior is None else self.prior.log_density(mean)

    def _log_mean_density(self, mean: FloatArray) -> FloatArray:
        return self._log_prior(mean) + self.tests.log_likelihood(mean)

    def _log_scatter_density(self, scatter: FloatArray) -> FloatArray:
        means, weights = _gauss_points(self.mean._edges[:-1], self.mean._edges[1:])
        log_weights = (self._log_prior(means) + np.log(weights)).ravel()
        scatter = np.maximum(scatter, 1e-12 * self.tests.upper)
        exponents = self.tests.squares_about(means.ravel()) / (2 * scatter[..., None] ** 2)
        return special.logsumexp(log_weights - exponents, axis=-1) - self.tests.n * np.log(scatter)
