"""Coupon and element tests (Park, Kim and Haftka 2014)."""

import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from envelope import AssumptionWarning, CouponStrength, PlanDisplay, element_allowable, plan_tests
from envelope.elements._element_posterior import ConvolutionPrior, Marginal
from envelope.planning._test_counts import Campaign
from experiments._park2014 import (
    COUPON_CV,
    COUPONS,
    ELEMENT_CV,
    ELEMENTS,
    SCENARIOS,
    SINGLE_SETS,
    TABLE_5,
)
from experiments._runner import Known, Run
from surrogates.base._parallel import run_chunks
from surrogates.base._typing import FloatArray

# Each measure's name, its tolerance, and its largest standard deviation in one campaign; in points.
_MEASURES = {
    "mean_penalty": ("mean penalty", 0.15, 3.0),
    "p95_penalty": ("95th-percentile penalty", 0.15, 6.5),
    "unsafe_probability": ("unsafe designs", 1.5, 30.0),
}


def run(run: Run) -> None:
    run.note(
        "Cells give the computed value, and the printed one in brackets. The upper bound on the "
        "element's standard deviation is 0.04 for Tables 5, 7 and 8 and the 5% rows of C1, and "
        "0.4 for the rest: Table 4 prints only 0.4, which does not give the former."
    )
    campaigns = run.size(100_000, 5_000)
    if run.quick:
        run.note("This quick run widens each simulated tolerance by three standard errors.")
    _single_sets(run)
    _many_sets(run, campaigns)
    _convolution(run)
    _lowest_of_three(run, campaigns)
    _coverage(run)


def _allowed(run: Run, tolerance: float, spread: float, campaigns: int) -> float:
    return round(tolerance + run.size(0.0, 3 * spread / np.sqrt(campaigns)), 2)


def _single_sets(run: Run) -> None:
    run.section("Table 5: the conservative mean from one set of tests")
    rows, worst = [], 0.0
    for n, (mean, std, tests) in SINGLE_SETS.items():
        coupons, row = CouponStrength.from_summary(mean, std, n), {"Coupons": str(n)}
        for count, printed in zip(ELEMENTS, TABLE_5[n], strict=True):
            result = element_allowable(coupons, tests[:count], scatter_bounds=(0, 0.04))
            row[f"Elements: {count}"] = f"{result.conservative_mean:.4f} ({printed:.3f})"
            worst = max(worst, abs(result.conservative_mean - printed))
        rows.append(row)
    run.table(pd.DataFrame(rows))
    run.target("Table 5: largest difference", worst, at_most=0.002)


def _many_sets(run: Run, campaigns: int) -> None:
    run.section(
        "Tables 7 to 10: weight penalty and unsafe designs",
        f"{campaigns:,} campaigns a cell, in percent, for 0, 1, 3 and 5 element tests. Ratio is "
        "the element's true strength over the predicted one.",
    )
    rows, worst = [], dict.fromkeys(_MEASURES, 0.0)
    for case in run.progress(SCENARIOS, "Tables 7 to 10"):
        plans = plan_tests(
            COUPONS,
            ELEMENTS,
            coupon_cv=COUPON_CV,
            element_cv=ELEMENT_CV,
            error_bound=case.error_bound,
            true_ratio=case.true_ratio,
            scatter_bounds=(0, case.scatter_limit),
            n_campaigns=campaigns,
            n_jobs=run.n_jobs,
            random_state=case.table,
        )
        run.save(PlanDisplay.from_result(plans).figure_, f"table-{case.table}")
        for index, n in enumerate(COUPONS):
            row = {"Table": case.table, "Ratio": case.true_ratio, "Coupons": str(n)}
            for measure, (name, _, _) in _MEASURES.items():
                computed = 100 * plans.loc[plans["n_coupons"] == n, measure].to_numpy()
                printed = getattr(case, measure)[index]
                row[name.capitalize()] = _beside(computed, printed)
                worst[measure] = max(worst[measure], np.abs(computed - printed).max())
            rows.append(row)
    run.table(pd.DataFrame(rows))
    for measure, (name, tolerance, spread) in _MEASURES.items():
        allowed = _allowed(run, tolerance, spread, campaigns)
        run.target(f"Tables 7 to 10, {name}: largest difference", worst[measure], at_most=allowed)


def _beside(computed: FloatArray, printed: tuple[float, ...]) -> str:
    return ", ".join(f"{c:.1f} ({p})" for c, p in zip(computed, printed, strict=True))


def _convolution(run: Run) -> None:
    run.section(
        "Table 11: the tail of the convolution",
        "P(XY ≤ z) for X normal and Y uniform on 0.9 to 1.1. X has mean 1.1 and standard "
        "deviation 0.068/√50, which the paper rounds to 0.0096.",
    )
    prior = ConvolutionPrior(1.1, 0.068 / np.sqrt(50), np.inf, 0.1)
    product = Marginal(prior.log_density, prior.edges())
    for z, printed in [(0.955, 2.40e-7), (0.975, 6.78e-4)]:
        run.compare(f"z = {z}", printed, float(product.cdf(z)), rel=0.005)


def _lowest_of_three(run: Run, campaigns: int) -> None:
    run.section(
        "Table C1: against the lowest of three tests",
        "The conservative mean is scaled to the same mean weight as the lowest of three. In "
        "percent, for 10, 50 and 90 coupons. Eq. C2 as printed is the complement of this figure.",
    )
    lowest = 1 + ELEMENT_CV * np.random.default_rng(0).standard_normal((campaigns, 3)).min(axis=1)
    rows, differences = [], []
    for case in run.progress(SCENARIOS, "Table C1"):
        figures = []
        for n in COUPONS:
            truth = (COUPON_CV, ELEMENT_CV, case.true_ratio, case.error_bound)
            simulate = Campaign(n, 3, *truth, (0, case.scatter_limit), 0.95).weight_penalties
            chunks = run_chunks(simulate, campaigns, 20_000, random_state=1, n_jobs=run.n_jobs)
            weights = 1 + np.concatenate(chunks)
            figures.append(_unsafe_and_p95(weights * np.mean(1 / lowest) / weights.mean()))
        unsafe, p95 = np.transpose(figures)
        differences.append(np.abs([unsafe - case.matched_unsafe, p95 - case.matched_p95]))
        rows.append(
            {
                "Ratio": case.true_ratio,
                "Unsafe designs": _beside(unsafe, case.matched_unsafe),
                "95th-percentile penalty": _beside(p95, case.matched_p95),
            }
        )
    run.table(pd.DataFrame(rows))
    allowed = [_allowed(run, 0.5, 33.0, campaigns), _allowed(run, 0.15, 6.5, campaigns)]
    names = ["unsafe designs", "95th-percentile penalty"]
    for name, worst, limit in zip(names, np.max(differences, axis=(0, 2)), allowed, strict=True):
        run.target(f"Table C1, {name}: largest difference", float(worst), at_most=limit)
    current = zip(names, (12.5, 6.8), _unsafe_and_p95(1 / lowest), allowed, strict=True)
    for name, printed, computed, limit in current:
        run.compare(f"Lowest of three, {name}", printed, computed, tol=limit)


def _unsafe_and_p95(weights: FloatArray) -> tuple[float, float]:
    return 100 * float(np.mean(weights < 1)), 100 * float(np.quantile(weights, 0.95) - 1)


class _Truth(NamedTuple):
    """None draws the ratio or the standard deviation from its prior; for a bound, the default."""

    name: str
    tests: int
    ratio: float | None
    std: float | None
    scatter_bounds: tuple[float, float] | None
    known: Known | None = None


_AT_THE_BOUNDS = Known("95% is an average over the priors, not a worst case", 0.63)
_TRUTHS = (
    _Truth("drawn from the priors", 0, None, None, (0, 0.04)),
    _Truth("drawn from the priors", 1, None, None, (0, 0.04)),
    _Truth("drawn from the priors", 3, None, None, (0, 0.04)),
    _Truth("ratio 0.95, sd 0.07, default scatter bounds", 1, 0.95, 0.07, None),
    _Truth("ratio 0.95, sd 0.07, default scatter bounds", 3, 0.95, 0.07, None),
    _Truth("ratio 0.7 (error bound wrong), sd 0.02, default scatter bounds", 3, 0.7, 0.02, None),
    _Truth("ratio 0.95, sd 0.0285 (Table 7)", 3, 0.95, 0.0285, (0, 0.04)),
    _Truth("ratio 0.9, sd 0.04: both at their bounds", 3, 0.9, 0.04, (0, 0.04), _AT_THE_BOUNDS),
)


def _coverage(run: Run) -> None:
    repeats = run.size(400, 15)
    floor = float(stats.binom.ppf(0.002, repeats, 0.95) / repeats)
    run.section(
        "How often the element allowable holds",
        f"The share of {repeats} generated campaigns of 10 coupons in which `value` lies below the "
        "true 10% quantile. The error bound is 0.1, and the scatter bounds 0 and 0.04 unless "
        "stated. The target is 95% less sampling error. The lowest of three holds in 1 − 0.9³ = "
        "27%.",
    )
    for truth in run.progress(_TRUTHS, "Coverage"):
        held = run_chunks(partial(_held, truth), repeats, 50, random_state=2, n_jobs=run.n_jobs)
        name = f"{truth.tests} element test(s), {truth.name}"
        slack = float(run.slack(np.arange(repeats) < sum(held))) if truth.known else 0.0
        share = sum(held) / repeats
        run.target(name, share, at_least=round(floor, 3), known=truth.known, slack=slack)


def _held(truth: _Truth, size: int, rng: np.random.Generator) -> int:
    held = 0
    for _ in range(size):
        mean, std = truth.ratio or rng.uniform(0.9, 1.1), truth.std or rng.uniform(0, 0.04)
        with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
            coupons = CouponStrength(rng.normal(1, COUPON_CV, 10))
            tests = rng.normal(mean, std, truth.tests)
            result = element_allowable(coupons, tests, scatter_bounds=truth.scatter_bounds)
        held += result.value <= stats.norm.ppf(0.1, mean, std)
    return int(held)
