"""How many coupon and element tests to buy."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from envelope.coupons._coupon_sample import check_cautious
from envelope.elements._element_posterior import (
    check_error_bound,
    check_scatter_bounds,
    default_scatter_limit,
)
from envelope.planning._campaigns import Campaign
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
        # Where none was seen, the error of seeing one: a share of zero is not certain.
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
