"""How many coupon and element tests to buy (Park, Kim and Haftka 2014, section 4).

Many campaigns of tests are simulated at once. Each sizes its element on the conservative mean of
`element_allowable`, and its weight penalty is true mean / conservative mean − 1 (Eq. 19).

Strengths are fractions of the element strength that perfect knowledge of the coupons predicts. A
campaign is drawn as its sufficient statistics. The elements' standard deviation is integrated out
in closed form, and their mean is integrated on a few cells that are placed for that campaign.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from envelope.coupons._coupon_sample import check_cautious
from envelope.elements._element_posterior import (
    check_error_bound,
    check_scatter_bounds,
    default_scatter_limit,
    log_scatter_integral,
)
from surrogates.base._parallel import run_chunks, seed_sequence
from surrogates.base._typing import FloatArray, Seed
from surrogates.base._validation import (
    check_choice,
    check_count,
    check_fraction,
    check_positive,
    check_sample,
)
from surrogates.base._warnings import warn

MEASURES = ("mean_penalty", "p95_penalty", "unsafe_probability")
_CHUNK = 20_000
_LARGEST_CV = 0.25  # beyond this a normal strength is negative often enough to matter

_BLOCK = 180  # campaigns at a time, so that the work arrays stay in the cache
_SHOULDER = np.array([-7.0, -4.0, -2.4, -1.2, 0.0, 1.2, 2.4, 4.0])  # in standard errors, inward
_TAIL = 30.0  # standard errors
_STEPS = np.linspace(-1.0, 1.0, 15)
_GAUSS = (0.5 + np.array([-0.5, 0.5]) / np.sqrt(3))[:, None, None]


def plan_tests(
    n_coupons: ArrayLike,
    n_elements: ArrayLike,
    *,
    coupon_cv: float,
    element_cv: float,
    error_bound: float,
    true_ratio: float | None = None,
    scatter_bounds: tuple[float, float] | None = None,
    confidence: float = 0.95,
    costs: tuple[float, float] | None = None,
    target: Mapping[str, float] | None = None,
    n_campaigns: int = 100_000,
    n_jobs: int | None = None,
    random_state: Seed = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Simulate the weight and the risk that follow from each number of coupon and element tests.

    Each campaign draws its test results and sizes the element on the conservative mean of
    `element_allowable`. Its weight penalty is true mean / conservative mean − 1, and the design is
    unsafe if that is negative (Park, Kim and Haftka 2014, Eqs. 18 to 21).

    Parameters
    ----------
    n_coupons, n_elements : int or array-like of int
        The counts to try, in every combination: at least 2 coupons, and 0 or more elements.
    coupon_cv, element_cv : float
        The true standard deviation of each strength over its mean.
    error_bound : float
        The largest error of the failure theory, as a fraction.
    true_ratio : float, optional
        The element's true mean strength over the theory's: 0.95 is an unconservative theory.
        By default each campaign draws its own, uniformly within 1 ± ``error_bound``.
    scatter_bounds : (float, float), optional
        The analyst's bounds on the element's standard deviation, as fractions of its predicted
        strength. By default each campaign sets them from its coupons, as `element_allowable` does.
    confidence : float, default=0.95
        The confidence of the conservative mean.
    costs : (float, float), optional
        The cost of one coupon test and of one element test.
    target : mapping, optional
        Upper limits on any of the three measures, such as ``{"mean_penalty": 0.03}``.
    n_campaigns : int, default=100_000
        The campaigns simulated for each plan.
    n_jobs : int, optional
        Parallel workers. The result does not depend on it.
    random_state : int, Generator or None
        The seed. A plan's result does not depend on which other plans are in the grid.
    progress : bool, default=False
        Whether to show progress on stderr.

    Returns
    -------
    DataFrame
        One row a plan: ``n_coupons``, ``n_elements``, and as fractions ``mean_penalty``,
        ``p95_penalty``, ``unsafe_probability`` and its ``unsafe_std_error``. ``costs`` adds
        ``cost`` and ``target`` adds ``meets_target``. With both, ``cheapest`` marks the cheapest
        plan that meets the target; if none does, there is a warning.

    Examples
    --------
    >>> plans = plan_tests(
    ...     30, [1, 3], coupon_cv=0.07, element_cv=0.03, error_bound=0.1, random_state=0
    ... )
    >>> plans["mean_penalty"].round(2).tolist()
    [0.09, 0.05]
    """
    grid = list(product(_counts(n_coupons, "n_coupons", 2), _counts(n_elements, "n_elements", 0)))
    truth = Campaign(
        *grid[-1],
        coupon_cv=_check_cv(coupon_cv, "coupon_cv"),
        element_cv=_check_cv(element_cv, "element_cv"),
        true_ratio=None if true_ratio is None else check_positive(true_ratio, "true_ratio"),
        error_bound=check_error_bound(error_bound),
        scatter_bounds=None if scatter_bounds is None else check_scatter_bounds(scatter_bounds),
        confidence=check_cautious(confidence, "confidence"),
    )
    n_campaigns = check_count(n_campaigns, "n_campaigns", minimum=100)
    prices, limits = _check_costs(costs), _check_target(target)
    _check_assumptions(truth)
    seed, rows = seed_sequence(random_state), []
    for coupons, elements in grid:
        chunks = run_chunks(
            replace(truth, n_coupons=coupons, n_elements=elements).weight_penalties,
            n_campaigns,
            _CHUNK,
            random_state=seed,
            n_jobs=n_jobs,
            progress=progress and f"{coupons} coupons, {elements} elements",
        )
        rows.append({"n_coupons": coupons, "n_elements": elements, **_measures(chunks)})
    return _choose(pd.DataFrame(rows), prices, limits)


def _measures(chunks: list[FloatArray]) -> dict[str, float]:
    penalties = np.concatenate(chunks)
    unsafe = float(np.mean(penalties < 0))
    return {
        "mean_penalty": float(penalties.mean()),
        "p95_penalty": float(np.quantile(penalties, 0.95)),
        "unsafe_probability": unsafe,
        # A share of zero is not certain, so its error is that of one unsafe campaign.
        "unsafe_std_error": float(
            np.sqrt(max(unsafe * (1 - unsafe), 1 / penalties.size) / penalties.size)
        ),
    }


def _choose(
    plans: pd.DataFrame, prices: FloatArray | None, limits: dict[str, float]
) -> pd.DataFrame:
    if prices is not None:
        plans["cost"] = plans[["n_coupons", "n_elements"]] @ prices
    if not limits:
        return plans
    plans["meets_target"] = (plans[list(limits)] <= list(limits.values())).all(axis=1)
    if not plans["meets_target"].any():
        best = ", ".join(f"{name} {plans[name].min():.3g}" for name in limits)
        warn(
            f"No plan meets the target (the lowest seen: {best}).",
            "target_not_met",
            "Add tests or ease the target.",
        )
    if prices is not None:
        ranked = plans[plans["meets_target"]].sort_values(["cost", "mean_penalty"])
        plans["cheapest"] = plans.index.isin(ranked.index[:1])
    return plans


def _counts(counts: ArrayLike, name: str, minimum: int) -> list[int]:
    listed = np.atleast_1d(counts).tolist()
    if not listed:
        raise ValueError(f"{name} is empty: give at least one count.")
    return sorted({check_count(count, f"Each of {name}", minimum) for count in listed})


def _check_cv(value: float, name: str) -> float:
    if check_positive(value, name) > _LARGEST_CV:
        raise ValueError(
            f"{name} must be at most {_LARGEST_CV} for strength to be normal, got {value:g}. "
            "Write 7% as 0.07."
        )
    return float(value)


def _check_costs(costs: tuple[float, float] | None) -> FloatArray | None:
    if costs is None:
        return None
    prices = check_sample(costs, "costs")
    if prices.size != 2 or prices.min() < 0:
        raise ValueError(
            f"costs must be those of (one coupon, one element), not negative; got {costs!r}."
        )
    return prices


def _check_target(target: Mapping[str, float] | None) -> dict[str, float]:
    if target is None:
        return {}
    if not isinstance(target, Mapping):
        raise ValueError(f"target must be like {{'mean_penalty': 0.03}}, got {target!r}.")
    for name in target:
        check_choice(name, "Each key of target", MEASURES)
    return {name: check_fraction(limit, f"The target {name}") for name, limit in target.items()}


def _check_assumptions(truth: Campaign) -> None:
    ratio = 1.0 if truth.true_ratio is None else truth.true_ratio
    if truth.scatter_bounds is not None and truth.scatter_bounds[1] > 1:
        raise ValueError(
            f"scatter_bounds reach {truth.scatter_bounds[1]:g} times the predicted strength. "
            "Give them as fractions of it, not in units of strength."
        )
    if ratio >= 2:
        raise ValueError(f"true_ratio must be below 2, got {ratio:g}. Write 95% as 0.95.")
    if abs(ratio - 1) > truth.error_bound + 1e-12:
        warn(
            f"true_ratio={ratio:g} lies outside the error bound of {truth.error_bound:g}: these "
            "plans show what follows if that bound is wrong and nobody notices.",
            "error_bound",
        )
    _, upper = truth.scatter_bounds or (
        0.0,
        default_scatter_limit(truth.coupon_cv, truth.n_coupons - 1, truth.confidence),
    )
    if ratio * truth.element_cv > upper:
        warn(
            f"element_cv={truth.element_cv:g} lies above scatter_bounds, which reach {upper:.3g}: "
            "these plans show what follows if those bounds are wrong and nobody notices.",
            "scatter_bounds",
        )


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
            steps = block.predicted * (1 + self.bound * _STEPS[1:-1:3, None])
        else:
            scatter = np.sqrt(block.squares / self.n) if self.n > 1 else block.upper / 50
            core = np.clip(scatter, max(self.scatter_ratio, 1e-6) * block.upper, block.upper)
            core = core / np.sqrt(self.n)
            span = np.maximum(falling[0] - block.test_mean, block.test_mean - rising[0])
            reach = np.minimum(span, 6 * block.upper / np.sqrt(self.n))
            steps = block.test_mean + core * np.sinh(np.arcsinh(reach / core) * _STEPS[:, None])
        return np.sort(np.maximum(np.concatenate([rising, falling, steps]), 1e-9), axis=0)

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
