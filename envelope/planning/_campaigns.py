"""Many simulated campaigns of coupon and element tests at once (Park et al. 2014, section 4).

Strengths are fractions of the element strength that perfect knowledge of the coupons predicts.
A campaign is drawn as its sufficient statistics, the elements' standard deviation is integrated
out in closed form, and the mean is integrated on a few cells placed for that campaign.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from envelope.elements._element_posterior import default_scatter_limit, log_scatter_integral
from surrogates.base._typing import FloatArray

_BLOCK = 180  # campaigns at a time, so that the work arrays stay in the cache
_SHOULDER = np.array([-7.0, -4.0, -2.4, -1.2, 0.0, 1.2, 2.4, 4.0])  # in standard errors, inward
_TAIL = 30.0  # standard errors
_LADDER = np.linspace(-1.0, 1.0, 15)
_GAUSS = (0.5 + np.array([-0.5, 0.5]) / np.sqrt(3))[:, None, None]


@dataclass(frozen=True)
class Campaign:
    """The counts of tests, the truth behind them, and what the analyst assumes."""

    n_coupons: int
    n_elements: int
    coupon_cv: float
    element_cv: float
    true_ratio: float | None
    error_bound: float
    scatter_bounds: tuple[float, float] | None
    confidence: float

    def weight_penalties(self, size: int, rng: np.random.Generator) -> FloatArray:
        """Eq. 19 for ``size`` campaigns: true mean / conservative mean − 1."""
        # Plans of different counts share all the numbers they can, so their differences are clear.
        (element_rng,) = rng.spawn(1)
        coupon_noise, element_noise = rng.standard_normal((2, size))
        true_mean = 1 + self.error_bound * rng.uniform(-1, 1, size)
        if self.true_ratio is not None:
            true_mean = np.full(size, self.true_ratio)
        dof, n, scatter = self.n_coupons - 1, self.n_elements, self.element_cv * true_mean
        coupon_std = self.coupon_cv * np.sqrt(rng.chisquare(dof, size) / dof)
        if self.scatter_bounds is None:
            ratio, upper = 0.0, default_scatter_limit(coupon_std, dof, self.confidence)
        else:
            ratio = self.scatter_bounds[0] / self.scatter_bounds[1]
            upper = np.full(size, self.scatter_bounds[1])
        statistics = Statistics(
            predicted=1 + self.coupon_cv / np.sqrt(self.n_coupons) * coupon_noise,
            std_error=coupon_std / np.sqrt(self.n_coupons),
            test_mean=true_mean + scatter / np.sqrt(max(n, 1)) * element_noise,
            squares=scatter**2 * (element_rng.chisquare(n - 1, size) if n > 1 else 0.0),
            upper=upper,
        )
        means = conservative_means(statistics, n, self.error_bound, ratio, self.confidence)
        return true_mean / means - 1


@dataclass(frozen=True)
class Statistics:
    """All that the update needs of each campaign; every field has one entry a campaign."""

    predicted: FloatArray
    std_error: FloatArray
    test_mean: FloatArray
    squares: FloatArray  # Σ (result − test_mean)²
    upper: FloatArray  # the upper bound on the elements' standard deviation


def conservative_means(
    campaigns: Statistics, n: int, error_bound: float, scatter_ratio: float, confidence: float
) -> FloatArray:
    """Eq. 17 for each campaign of ``n`` element tests; ``scatter_ratio`` is lower/upper bound."""
    columns = np.array(list(vars(campaigns).values()))
    result = np.empty(columns.shape[1])
    for start in range(0, result.size, _BLOCK):
        block = Statistics(*columns[:, start : start + _BLOCK])
        posterior = _Posteriors(block, n, max(error_bound, 1e-6), scatter_ratio)
        result[start : start + _BLOCK] = posterior.quantile(1 - confidence, posterior.edges())
    return result


@dataclass(frozen=True)
class _Posteriors:
    """The posterior of the mean in a block of campaigns, which run along the last axis."""

    block: Statistics
    n: int
    bound: float
    scatter_ratio: float

    def edges(self) -> FloatArray:
        """Cell edges on the prior's two shoulders and in widening steps from the tests' mean."""
        block, offsets = self.block, _SHOULDER[:, None] * self.block.std_error
        rising = (1 - self.bound) * (block.predicted + offsets)
        falling = (1 + self.bound) * (block.predicted - offsets)
        if self.n == 0:
            ladder = block.predicted * (1 + self.bound * _LADDER[1:-1:3, None])
        else:
            scatter = np.sqrt(block.squares / self.n) if self.n > 1 else block.upper / 50
            core = np.clip(scatter, max(self.scatter_ratio, 1e-6) * block.upper, block.upper)
            core = core / np.sqrt(self.n)
            span = np.maximum(falling[0] - block.test_mean, block.test_mean - rising[0])
            reach = np.minimum(span, 6 * block.upper / np.sqrt(self.n))
            ladder = block.test_mean + core * np.sinh(np.arcsinh(reach / core) * _LADDER[:, None])
        return np.sort(np.maximum(np.concatenate([rising, falling, ladder]), 1e-9), axis=0)

    def quantile(self, risk: float, edges: FloatArray, refinements: int = 6) -> FloatArray:
        """Integrate by two-point Gauss rules, then solve within the cell that holds the answer."""
        widths = np.diff(edges, axis=0)
        logs = self.log_density(edges[:-1] + widths * _GAUSS)
        peak = logs.max(axis=(0, 1))
        density = np.exp(np.maximum(logs - peak, -100.0))
        mass = (density[0] + density[1]) * widths / 2
        below = np.cumsum(mass, axis=0)
        wanted = risk * below[-1]
        cell = (below < wanted).sum(axis=0), np.arange(edges.shape[1])
        left, width, rest = edges[cell], widths[cell], wanted - below[cell] + mass[cell]

        # Take the density as exponential within the cell, then correct by one Newton step.
        slopes = np.sqrt(3) * (logs[1] - logs[0])
        slope = np.where(np.abs(slopes[cell]) < 1e-9, 1e-9, np.clip(slopes[cell], -30, 30))
        step = width * np.log1p(rest / mass[cell] * np.expm1(slope)) / slope
        near = np.exp(self.log_density(left + step * np.append(_GAUSS, 1)[:, None]) - peak) + 1e-99
        step -= ((near[0] + near[1]) * step / 2 - rest) / near[2]
        result = left + np.clip(step, 0, width)

        # Tests far from the prior put the posterior between the two sets of edges: halve the cells.
        coarse = (mass * np.minimum(slopes**2, 100) ** 2).sum(axis=0) > 25 * below[-1]
        coarse |= mass.max(axis=0) > below[-1] / 2
        if refinements and coarse.any():
            finer = np.repeat(edges[:, coarse], 2, axis=0)[:-1]
            finer[1::2] += widths[:, coarse] / 2
            block = Statistics(*(column[coarse] for column in vars(self.block).values()))
            again = _Posteriors(block, self.n, self.bound, self.scatter_ratio)
            result[coarse] = again.quantile(risk, finer, refinements - 1)
        return result

    def log_density(self, mean: FloatArray) -> FloatArray:
        """Eq. 10 times the likelihood, less a constant."""
        block = self.block
        centre = block.predicted / block.std_error
        lower = mean * (1 / ((1 + self.bound) * block.std_error)) - centre
        upper = mean * (1 / ((1 - self.bound) * block.std_error)) - centre
        # ∫ φ(z)/(centre + z) dz is close to the mass over the mean of centre + z within it.
        # Mirroring an interval into the lower tail keeps its small mass exact.
        near, far = np.minimum(upper, -lower), np.minimum(lower, -upper)
        beyond = np.minimum(near + _TAIL, 0.0)  # past the table, only the exponent changes
        near_cdf, near_pdf = _normal_table()(near - beyond)
        far_cdf, far_pdf = _normal_table()(far - beyond)
        mass = near_cdf - far_cdf + 1e-300
        offset = np.copysign((near_pdf - far_pdf) / mass, lower + upper)
        logs = np.log(mass / (centre + np.maximum(offset, lower))) + beyond * (_TAIL - beyond / 2)
        if self.n:
            squares = (mean - block.test_mean) ** 2 * (self.n / block.upper**2)
            squares += block.squares / block.upper**2 + 1e-300
            logs += _likelihood_table(self.n, self.scatter_ratio)(np.log(squares))[0]
        return logs


class _Table:
    """Functions on one even grid, joined by straight lines: several times as fast as ``ndtr``."""

    def __init__(self, grid: FloatArray, *functions: FloatArray) -> None:
        self.start, self.stop, self.step = grid[0], grid[-2], np.ptp(grid) / (grid.size - 1)
        self.lines = [(values, np.diff(values)) for values in functions]

    def __call__(self, x: FloatArray) -> list[FloatArray]:
        position = (np.clip(x, self.start, self.stop) - self.start) * (1 / self.step)
        row = position.astype(np.intp)
        position -= row
        return [values[row] + rises[row] * position for values, rises in self.lines]


@lru_cache(maxsize=1)
def _normal_table() -> _Table:
    z = np.linspace(-36, 9, 45 * 256 + 1)
    return _Table(z, special.ndtr(z), np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))


@lru_cache(maxsize=32)
def _likelihood_table(n: int, scatter_ratio: float) -> _Table:
    """The log likelihood against ln(Q/upper²)."""
    grid = np.linspace(-50, 25, 7501)
    return _Table(grid, log_scatter_integral(n, np.exp(grid), scatter_ratio, 1.0))
