"""Pf from few runs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.linear_model import LinearRegression

from envelope import AssumptionWarning, ReliabilityDisplay, learn_reliability
from surrogates import QuadraticResponseSurface

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
NORMAL = {"a": stats.norm(), "b": stats.norm()}


def learn(margin, inputs=NORMAL, **options):
    return learn_reliability(margin, inputs, random_state=0, **options)


def test_a_rod_of_correlated_lognormal_inputs_matches_its_closed_form():
    inputs = {"P": stats.lognorm(0.2, scale=2e4), "d": stats.lognorm(0.05, scale=0.012), "S": 4e8}
    result = learn(
        lambda x: x.S - x.P / (np.pi * x.d**2 / 4), inputs, correlation={("P", "d"): -0.4}
    )
    beta = np.log(4e8 * np.pi * 0.012**2 / 8e4) / np.sqrt(0.2**2 + 0.1**2 + 2 * 0.4 * 0.2 * 0.1)
    assert result.interval[0] < special.ndtr(-beta) < result.interval[1] < 1.05 * result.pf
    assert result.pf < result.bound < result.interval[1]
    assert result.design_points.loc[0, "beta"] == pytest.approx(beta, abs=0.02)
    assert list(result.runs) == ["P", "d", "S", "margin", "error"]
    assert len(result.runs) == result.history.index[-1] <= 30
    line = ReliabilityDisplay.from_result(result).ax_[0].lines[0]
    assert line.get_ydata()[-1] == result.pf


def test_modes_are_learned_apart_and_named():
    result = learn(lambda x: pd.DataFrame({"yield": 3 - x.a, "buckling": 1e6 * (3.2 + x.b)}))
    chances = special.ndtr([-3, -3.2])
    assert result.pf == pytest.approx(chances.sum(), rel=0.015)
    assert_allclose(result.modes[["yield", "buckling"]], chances / chances.sum(), atol=0.01)
    assert result.design_points["mode"].tolist() == ["yield", "buckling"]


def test_a_crash_is_never_a_pass():
    def margin(x):
        if x.b[0] < -1.5:
            raise RuntimeError("no licence")
        return 3 - x.a

    with pytest.warns(AssumptionWarning) as caught:
        result = learn(margin, max_runs=24)
    assert "solver_errors" in {warning.message.diagnostic for warning in caught}
    assert 1 / 3 < result.unknown / special.ndtr(-1.5) < 3  # a few runs outline the region
    assert result.bound > result.unknown > 10 * result.pf
    assert "RuntimeError: no licence" in set(result.runs["error"])


def test_a_crash_that_does_not_come_again_costs_one_run():
    values = iter([np.nan])
    with pytest.warns(AssumptionWarning, match="1 run.s. crashed"):
        result = learn(lambda x: next(values, 3 - x.a))
    assert result.unknown == 0
    assert result.pf == pytest.approx(special.ndtr(-3), rel=0.015)


def test_a_collapse_is_a_failure_though_the_margins_give_no_sign_of_it():
    with pytest.warns(AssumptionWarning, match="short of the accuracy"):
        result = learn(lambda x: np.where(x.b > 1.5, -np.inf, 5 - x.a), max_runs=24)
    assert result.interval[0] < special.ndtr(-1.5) < result.interval[1] < 0.3
    assert result.modes["collapse"] > 0.99


def test_a_regressor_stands_in_and_is_named_where_it_cannot_be_trusted():
    def margin(x):
        return 12 - x.a**2 - x.b**2

    assert learn(margin, regressor=QuadraticResponseSurface()).pf == pytest.approx(
        np.exp(-6), rel=0.015
    )
    with pytest.warns(AssumptionWarning, match="cannot be trusted"):
        result = learn(margin, regressor=LinearRegression())
    assert result.interval[0] < np.exp(-6) < 1.01 * result.bound


def test_a_fitted_regressor_is_integrated_as_it_is():
    runs = pd.DataFrame({"b": [0, 1, 0], "a": [0, 0, 1]})
    result = learn(LinearRegression().fit(runs, 20 - 3 * runs.a - 4 * runs.b))
    assert result.pf == pytest.approx(special.ndtr(-4), rel=0.015)
    assert_allclose(result.importance[["a", "b"]], [0.36, 0.64], atol=0.02)
    assert (len(result.runs), result.confidence) == (0, None)


def test_a_gumbel_whose_long_tail_points_away_from_failure_is_named():
    plane = LinearRegression().fit([[-100], [0]], [0, 100])
    with pytest.warns(AssumptionWarning, match="gumbel_min"):
        learn(plane, {"N": stats.gumbel_r(-80, 10)})
    result = learn(plane, {"N": stats.gumbel_l(-60, 5)})
    assert result.pf == pytest.approx(-np.expm1(-np.exp(-8)), rel=0.015)


def test_a_margin_that_never_fails_is_warned_of():
    with pytest.warns(AssumptionWarning, match="No failure was found"):
        assert learn(lambda x: np.ones(len(x))).pf == 0


@pytest.mark.parametrize(
    ("margin", "options", "message"),
    [
        (lambda x: x.c, {}, "no attribute 'c'"),
        (lambda x: x.a > 3, {}, "True or False"),
        (3.0, {}, "must be a function"),
        (lambda x: 3 - x.a, {"max_runs": 3}, "at least 4"),
        (lambda x: 3 - x.a, {"accuracy": 5}, "fraction"),
        (lambda x: 3 - x.a, {"regressor": "quadratic"}, "scikit-learn regressor"),
        (lambda x: 3 - x.a, {"inputs": {"a": 1.0}}, "only fixed values"),
    ],
)
def test_bad_input_is_refused(margin, options, message):
    with pytest.raises(ValueError, match=message):
        learn(margin, **options)
