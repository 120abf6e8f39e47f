"""Simulated test campaigns, against the 200 × 200 grid of Park, Kim and Haftka (2014)."""

from functools import partial

import numpy as np
import pandas as pd

from envelope.elements._element_posterior import ConvolutionPrior, ElementPosterior, ElementTests
from envelope.planning._test_counts import Statistics, conservative_means, plan_tests
from experiments._park2014 import COUPON_CV, ELEMENT_CV, SCENARIOS, Scenario
from experiments._runner import Run
from experiments.benchmarks._measure import in_new_process, seconds
from surrogates.base._typing import FloatArray

_COUPONS = 50
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_SEGMENTS = ((np.arange(200)[:, None] + (1 + _POINTS) / 2) / 200).ravel()


def run(run: Run) -> None:
    plain_count, fast_count = run.size((40, 20_000), (10, 5_000))
    run.section(
        "Time and accuracy of one campaign",
        "The plain version is the paper's scheme in vectorised NumPy: Eq. 10 on 200 segments of 3 "
        "points for each of 200 means, then one likelihood on the grid for each test. Ours is "
        "`plan_tests` on one core, drawing included. Errors are the largest in the conservative "
        f"mean over {plain_count} campaigns of {_COUPONS} coupons, against adaptive quadrature.",
    )
    cases = [(SCENARIOS[0], 0), (SCENARIOS[0], 1), (SCENARIOS[0], 3), (SCENARIOS[2], 5)]
    table = pd.DataFrame(
        _compare(case, n, plain_count, fast_count) for case, n in run.progress(cases, "Campaigns")
    )
    run.table(table)
    run.target("Smallest speed-up", float(table["Speed-up"].min()), at_least=100)
    ratio = (table["Our error"] / table["Plain error"]).max()
    run.target("Our error over the plain grid's, at worst", float(ratio), at_most=1)
    _, peak = in_new_process(_plan, SCENARIOS[0], 3, 100_000)
    run.target("Peak GB for 100,000 campaigns, imports included", peak, at_most=1)


def _plan(case: Scenario, n: int, campaigns: int) -> pd.DataFrame:
    return plan_tests(
        _COUPONS,
        n,
        coupon_cv=COUPON_CV,
        element_cv=ELEMENT_CV,
        error_bound=case.error_bound,
        true_ratio=case.true_ratio,
        scatter_bounds=(0, case.scatter_limit),
        n_campaigns=campaigns,
        random_state=0,
    )


def _compare(case: Scenario, n: int, count: int, fast_count: int) -> dict[str, float]:
    rng = np.random.default_rng(n)
    coupons = rng.normal(1, COUPON_CV, (count, _COUPONS))
    tests = case.true_ratio * rng.normal(1, ELEMENT_CV, (count, n))
    predicted, error = coupons.mean(axis=1), coupons.std(axis=1, ddof=1) / np.sqrt(_COUPONS)
    mean = tests.sum(axis=1) / max(n, 1)
    squares = np.sum((tests - mean[:, None]) ** 2, axis=1)
    statistics = Statistics(predicted, error, mean, squares, np.full(count, case.scatter_limit))
    ours = conservative_means(statistics, n, case.error_bound, 0.0, 0.95)
    exact = [
        ElementPosterior(
            ConvolutionPrior(predicted[i], error[i], np.inf, case.error_bound),
            ElementTests(n, mean[i], squares[i], 0.0, case.scatter_limit),
        ).mean.ppf(0.05)
        for i in range(count)
    ]

    def plain() -> FloatArray:
        return np.array(list(map(partial(_plain_grid, case), predicted, error, tests)))

    plain_time = seconds(plain) / count
    our_time = seconds(partial(_plan, case, n, fast_count)) / fast_count
    return {
        "Table": case.table,
        "Element tests": n,
        "Plain, µs": 1e6 * plain_time,
        "Ours, µs": 1e6 * our_time,
        "Speed-up": plain_time / our_time,
        "Plain error": float(np.abs(plain() - exact).max()),
        "Our error": float(np.abs(ours - exact).max()),
    }


def _plain_grid(case: Scenario, predicted: float, error: float, tests: FloatArray) -> float:
    """Appendix B, at the middle of each cell so that a standard deviation of zero is avoided."""
    edges, bound = np.linspace(0.78, 1.22, 201), case.error_bound
    means = (edges[1:] + edges[:-1])[:, None] / 2
    stds = case.scatter_limit * (np.arange(200) + 0.5) / 200
    span = means / (1 - bound) - means / (1 + bound)
    coupon = means / (1 + bound) + span * _SEGMENTS
    prior = (span * np.exp(-0.5 * ((coupon - predicted) / error) ** 2) / coupon) @ np.tile(
        _WEIGHTS, 200
    )
    joint = np.outer(prior, np.ones(200))
    for test in tests:
        joint *= np.exp(-0.5 * ((test - means) / stds) ** 2) / stds
    below = np.concatenate([[0.0], np.cumsum(joint.sum(axis=1))])
    return float(np.interp(0.05 * below[-1], below, edges))
