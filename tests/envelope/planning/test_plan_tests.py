import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from envelope import AssumptionWarning, plan_tests
from envelope.elements._element_posterior import ConvolutionPrior, ElementPosterior, ElementTests
from envelope.planning._test_counts import Statistics, conservative_means
from experiments._park2014 import ELEMENTS, SCENARIOS

pytestmark = pytest.mark.filterwarnings("error")

STUDY = {"coupon_cv": 0.07, "element_cv": 0.03, "error_bound": 0.1, "random_state": 0}


@pytest.mark.parametrize("case", SCENARIOS, ids=lambda case: f"table {case.table}")
def test_the_papers_rows_for_ten_coupons(case):
    settings = {"error_bound": case.error_bound, "scatter_bounds": (0, case.scatter_limit)}
    plans = plan_tests(
        10, ELEMENTS, true_ratio=case.true_ratio, n_campaigns=10_000, **STUDY | settings
    )
    # The experiment's tolerances, plus two standard errors of this smaller run.
    for measure, allowed in [
        ("mean_penalty", 0.2),
        ("p95_penalty", 0.28),
        ("unsafe_probability", 2.1),
    ]:
        printed = getattr(case, measure)[0]
        assert (100 * plans[measure]).tolist() == pytest.approx(printed, abs=allowed)


@pytest.mark.parametrize(
    ("error", "n", "bound", "scatter", "mean", "std"),
    [
        (0.02, 0, 0.1, (0, 0.04), 1, 0.03),
        (0.007, 1, 0.1, (0, 0.04), 1.05, 0.03),
        (0.01, 2, 0.1, (0, 0.4), 0.95, 0.03),
        (0.1, 3, 0.3, (0.01, 0.2), 0.8, 0.1),
        (0.002, 40, 0.1, (0, 0.1), 0.9, 0.03),
        (0.01, 5, 0.0, (0.02, 0.04), 1.2, 0.03),
        (0.005, 10, 0.05, (0, 0.04), 0.7, 0.03),
    ],
)
def test_the_fast_update_matches_adaptive_quadrature(error, n, bound, scatter, mean, std):
    rng = np.random.default_rng(n)
    predicted, means = rng.normal(1, error, 6), rng.normal(mean, std / np.sqrt(max(n, 1)), 6)
    squares = std**2 * rng.chisquare(n - 1, 6) if n > 1 else np.zeros(6)
    block = Statistics(predicted, np.full(6, error), means, squares, np.full(6, scatter[1]))
    exact = [
        ElementPosterior(ConvolutionPrior(p, error, np.inf, bound), ElementTests(n, m, s, *scatter))
        for p, m, s in zip(predicted, means, squares, strict=True)
    ]
    fast = conservative_means(block, n, bound, scatter[0] / scatter[1], 0.95)
    assert fast == pytest.approx([posterior.mean.ppf(0.05) for posterior in exact], abs=4e-4)


def test_with_an_exact_theory_the_risk_is_that_of_students_t():
    plan = plan_tests(4, 0, confidence=0.9, n_campaigns=20_000, **STUDY | {"error_bound": 0})
    expected = stats.t.sf(stats.norm.ppf(0.9), 3)
    assert plan["unsafe_probability"][0] == pytest.approx(expected, abs=0.008)
    assert plan["unsafe_std_error"][0] == pytest.approx(0.0025, abs=1e-4)


def test_over_unknown_theory_errors_the_risk_is_one_less_the_confidence():
    plans = plan_tests(60, [0, 3], scatter_bounds=(0.03, 0.03), n_campaigns=10_000, **STUDY)
    assert plans["unsafe_probability"].tolist() == pytest.approx([0.05, 0.05], abs=0.007)


def test_a_plan_does_not_depend_on_workers_or_on_the_rest_of_the_grid():
    alone = plan_tests(20, 2, n_campaigns=21_000, **STUDY)
    with joblib.parallel_config(backend="threading"):
        grid = plan_tests(20, [2, 0], n_campaigns=21_000, n_jobs=2, **STUDY)
    pd.testing.assert_frame_equal(grid[1:].reset_index(drop=True), alone, check_exact=True)


def test_the_cheapest_plan_that_meets_the_target_is_marked():
    target = {"mean_penalty": 0.06, "unsafe_probability": 0.1}
    plans = plan_tests([10, 40], [0, 3, 5], costs=(1, 20), target=target, n_campaigns=500, **STUDY)
    assert plans["cost"].tolist() == [10, 70, 110, 40, 100, 140]
    assert plans["meets_target"].tolist() == [False, True, True] * 2
    assert plans.loc[plans["cheapest"], "cost"].tolist() == [70]


def test_an_unreachable_target_warns_and_marks_no_plan():
    with pytest.warns(AssumptionWarning, match="No plan meets"):
        plans = plan_tests(
            5, 0, costs=(1, 2), target={"p95_penalty": 0.01}, n_campaigns=100, **STUDY
        )
    assert not plans["cheapest"].any()


@pytest.mark.parametrize(
    "wrong", [{"true_ratio": 0.8}, {"scatter_bounds": (0, 0.005)}, {"coupon_cv": 0.002}]
)
def test_a_truth_outside_the_assumptions_warns_and_shows_its_risk(wrong):
    with pytest.warns(AssumptionWarning, match="wrong and nobody notices"):
        plans = plan_tests(30, 1, n_campaigns=300, **STUDY | wrong)
    assert plans["unsafe_probability"][0] > 0.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_coupons": [1]}, "at least 2"),
        ({"n_elements": [1.5]}, "whole number"),
        ({"n_elements": []}, "empty"),
        ({"coupon_cv": 7}, "Write 7% as 0.07"),
        ({"scatter_bounds": (0, 20)}, "fractions"),
        ({"costs": (1, 2, 3)}, "one coupon, one element"),
        ({"target": 0.03}, "target must be like"),
        ({"target": {"penalty": 0.03}}, "mean_penalty"),
        ({"target": {"mean_penalty": 3}}, "fraction"),
        ({"confidence": 0.05}, "Did you mean 0.95"),
        ({"true_ratio": 95}, "Write 95% as 0.95"),
        ({"n_campaigns": 5}, "n_campaigns"),
    ],
)
def test_bad_input_is_refused_with_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        plan_tests(**{"n_coupons": 10, "n_elements": 1} | STUDY | options)
