"""A plate in bending, stress = moment / thickness², with everything lognormal: closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

from envelope import AssumptionWarning, simulate_redesign, sweep_redesign
from envelope.planning._redesign import mark_efficient
from surrogates import QuadraticResponseSurface

MOMENT, GAUGE, CAPACITY, MODEL, NOISE = 0.08, 0.01, 0.04, 0.1, 0.03  # sd of the logs
SCATTER = np.linalg.norm([MOMENT, 2 * GAUGE, CAPACITY])
MARGIN = 0.4  # log(median capacity / median stress)
TESTED = 5 * np.exp(GAUGE**2 / 2)
TRUST = MODEL**2 / (MODEL**2 + NOISE**2)
DOUBT = np.sqrt(SCATTER**2 + TRUST * NOISE**2)
NEVER = (0, np.inf)


class OneMinusLognormal(stats.rv_continuous):
    def _cdf(self, e):
        return ndtr(-np.log1p(-e) / MODEL)

    def _sf(self, e):
        return ndtr(np.log1p(-e) / MODEL)

    def _ppf(self, q):
        return -np.expm1(-MODEL * ndtri(q))

    def _isf(self, q):
        return -np.expm1(MODEL * ndtri(q))


def plate(unit=1.0, **changes):
    arguments = {
        "response": lambda x: x[:, 0] / x[:, 1] ** 2,
        "inputs": {
            "moment": stats.lognorm(MOMENT, scale=2500 * unit**2),
            "thickness": stats.lognorm(GAUGE, scale=5 * unit),
        },
        "capacity": stats.lognorm(CAPACITY, scale=100 * np.exp(MARGIN)),
        "design": "thickness",
        "bounds": (3 * unit, 8 * unit),
        "mass": lambda thickness: 7.8 * thickness / unit,
        "model_error": OneMinusLognormal(b=1)(),
        "measurement_error": stats.lognorm(NOISE, loc=-1),
        "accept": (0.9, 1.05),
        "n_outcomes": 4096,
        "n_samples": 4096,
        "random_state": 0,
    }
    return simulate_redesign(**arguments | changes)


def margin(outcomes):
    return MARGIN + 2 * np.log(outcomes["design"].to_numpy() / TESTED)


@pytest.fixture(scope="module")
def deterministic():
    return plate()


@pytest.fixture(scope="module")
def probabilistic():
    return plate(accept=(0.5, 2), target_pf=1e-6)


def test_the_deterministic_rule_restores_the_calculated_stress(deterministic):
    outcomes, spread = deterministic.outcomes, np.hypot(MODEL, NOISE)
    ratio = outcomes["correction_factor"].to_numpy()
    expected = TESTED * np.where((ratio < 0.9) | (ratio > 1.05), np.sqrt(ratio), 1)
    assert outcomes["design"].to_numpy() == pytest.approx(expected, rel=1e-5)
    assert outcomes["mass"].to_numpy() == pytest.approx(7.8 * expected, rel=1e-5)
    rate = ndtr(np.log(0.9) / spread) + ndtr(-np.log(1.05) / spread)
    assert deterministic.redesign_rate == pytest.approx(rate, abs=0.01)
    assert deterministic.infeasible == 0


def test_true_and_estimated_pf_match_the_closed_forms(deterministic):
    outcomes = deterministic.outcomes
    true = (margin(outcomes) - np.log1p(-outcomes["model_error"].to_numpy())) / SCATTER
    shift = TRUST * np.log(outcomes["correction_factor"].to_numpy())
    assert -ndtri(outcomes["true_pf"].to_numpy()) == pytest.approx(true, abs=0.02)
    assert -ndtri(outcomes["estimated_pf"].to_numpy()) == pytest.approx(
        (margin(outcomes) - shift) / DOUBT, abs=0.02
    )
    assert outcomes["estimated_error"].to_numpy() == pytest.approx(
        -np.expm1(shift + TRUST * NOISE**2 / 2), abs=1e-4
    )
    initial = deterministic.summary.loc["true_pf", "initial"]
    assert initial == pytest.approx(ndtr(-MARGIN / np.hypot(SCATTER, MODEL)), rel=0.01)


def test_the_probabilistic_rule_meets_a_target_far_below_one_over_samples(probabilistic):
    changed = probabilistic.outcomes.query("redesigned")
    needed = TRUST * np.log(changed["correction_factor"].to_numpy()) - ndtri(1e-6) * DOUBT
    assert margin(changed) == pytest.approx(needed, abs=1e-3)
    assert changed["estimated_pf"].to_numpy() == pytest.approx(1e-6, rel=1e-6)
    kept = probabilistic.outcomes.query("not redesigned")
    assert kept["estimated_pf"].between(0.5e-6, 2e-6).all()


def test_a_small_saving_is_not_worth_a_redesign_but_an_unsafe_design_always_is():
    outcomes = plate(accept=(1, 1), min_saving=0.04).outcomes
    ratio = outcomes["correction_factor"]
    assert outcomes["redesigned"].equals((ratio > 1) | (ratio < 0.96**2))


def test_outcomes_with_no_feasible_design_are_counted_and_take_the_closest():
    with pytest.warns(AssumptionWarning, match="no design within the bounds"):
        result = plate(bounds=(4.8, 5.3), n_outcomes=16_384)
    outcomes = result.outcomes
    stuck = outcomes["correction_factor"] > (5.3 / TESTED) ** 2
    assert outcomes["feasible"].equals(~stuck)
    assert result.infeasible == stuck.sum() > 0
    assert outcomes.loc[stuck, "design"].to_numpy() == pytest.approx(5.3)
    assert outcomes["design"].min() == pytest.approx(4.8)


@pytest.mark.parametrize(("growth", "power"), [("linear", 1), ("quadratic", 2)])
def test_extrapolation_error_widens_the_estimate_and_moves_the_truth(growth, power):
    result = plate(extrapolation=(0.06, 0.1, growth))
    outcomes = result.outcomes[:300]
    width = 0.06 * (np.abs(outcomes["design"].to_numpy() / TESTED - 1) / 0.1) ** power
    drift = np.log1p(np.linspace(-0.999, 0.999, 1000)[:, None] * width)
    shift = TRUST * np.log(outcomes["correction_factor"].to_numpy())
    expected = ndtr((shift + drift - margin(outcomes)) / DOUBT).mean(axis=0)
    assert outcomes["estimated_pf"].to_numpy() == pytest.approx(expected, rel=0.04)
    true, estimated = result.summary.loc["true_pf"], result.summary.loc["estimated_pf"]
    assert true["mean"] == pytest.approx(estimated["mean"], abs=3 * true["mean_error"])
    assert true["mean"] > result.outcomes["true_pf_constant_error"].mean()


def test_a_variable_that_is_safer_when_smaller_works_too():
    inputs = {"moment": stats.lognorm(MOMENT, scale=10), "spacing": 10.0}
    changed = plate(
        response=lambda x: x[:, 0] * x[:, 1], inputs=inputs, design="spacing", bounds=(5, 20),
        mass=lambda spacing: 100 / spacing,
    ).outcomes.query("redesigned")  # fmt: skip
    expected = 10 / changed["correction_factor"].to_numpy()
    assert changed["design"].to_numpy() == pytest.approx(expected, rel=1e-5)


def test_a_response_with_no_slope_at_the_nominal_is_sampled_without_bias():
    inputs = {"x": stats.norm(), "y": stats.norm(), "thickness": 5.0}
    found = plate(
        response=lambda x: (10 + x[:, 0] ** 2 + x[:, 1] ** 2) * 5 / x[:, 2], inputs=inputs,
        capacity=20.0, model_error=stats.uniform(-1e-4, 2e-4), accept=NEVER, n_samples=16_384,
    ).summary.loc["true_pf"]  # fmt: skip
    assert found["mean_error"] < 0.15 * found["mean"]
    assert found["mean"] == pytest.approx(np.exp(-5), abs=3 * found["mean_error"])


def test_a_second_way_of_failing_that_hides_behind_the_first_is_found():
    inputs = {"static": stats.norm(100, 3), "gust": stats.norm(60, 12), "thickness": 5.0}
    found = plate(
        response=lambda x: x[:, :2].max(axis=1) / x[:, 2], inputs=inputs, capacity=23.0,
        model_error=stats.uniform(-1e-4, 2e-4), accept=NEVER, n_samples=16_384,
    ).summary.loc["true_pf", "mean"]  # fmt: skip
    assert found == pytest.approx(ndtr(-15 / 3) + ndtr(-55 / 12), rel=0.1)


@pytest.mark.filterwarnings("ignore:.*few rare draws")  # Each true Pf is 0 or 1.
def test_with_no_scatter_and_bounded_errors_a_redesign_errs_on_the_safe_side():
    outcomes = plate(
        inputs={"moment": 2500.0, "thickness": 5.0}, capacity=115.0, accept=(1, 1), target_pf=1e-3,
        model_error=stats.uniform(-0.2, 0.4), measurement_error=stats.uniform(-0.03, 0.06),
    ).outcomes  # fmt: skip
    ratio, limit = outcomes["correction_factor"], 115 * outcomes["design"] ** 2 / 2500
    low, high = np.maximum(ratio / 1.03, 0.8), np.minimum(ratio / 0.97, 1.2)
    assert np.mean(np.maximum(np.log(high / limit) / np.log(high / low), 0)) <= 1e-3
    assert (limit / high).max() < 1.02


def test_a_fitted_surface_gets_its_columns_by_name_and_warns_once():
    runs = pd.DataFrame(np.random.default_rng(0).uniform(size=(20, 2)) * [8, 3000] + [2, 500])
    runs.columns = ["thickness", "moment"]
    surface = QuadraticResponseSurface().fit(runs, runs["moment"] * (10 - runs["thickness"]) / 125)
    with pytest.warns(AssumptionWarning, match="Extrapolation") as caught:
        fitted = plate(response=surface, bounds=(2, 7))
    direct = plate(response=lambda x: x[:, 0] * (10 - x[:, 1]) / 125, bounds=(2, 7))
    assert len(caught) == 1
    pd.testing.assert_frame_equal(fitted.summary, direct.summary, rtol=1e-4)


def test_results_do_not_depend_on_units(deterministic):
    scaled = plate(1e-3).summary
    scaled.loc["design"] *= 1e3
    pd.testing.assert_frame_equal(scaled, deterministic.summary, rtol=1e-4)


def test_a_sweep_reuses_the_outcomes_and_shows_the_trade(deterministic, probabilistic):
    sweep = sweep_redesign(deterministic, accept=[NEVER, (0.5, 2)], target_pf=[1e-4, 1e-6])
    never, _, loose, strict = (row for _, row in sweep.iterrows())
    assert never["redesign_rate"] == 0
    assert strict["true_pf"] == probabilistic.summary.loc["true_pf", "mean"]
    assert strict["mass"] > loose["mass"]
    assert strict["true_pf"] < loose["true_pf"] < never["true_pf"]
    rules = pd.DataFrame({"mass": [1, 2, 2], "true_pf": [2, 1, 2], "redesign_rate": 0.5})
    assert mark_efficient(rules)["efficient"].tolist() == [True, True, False]
    with pytest.raises(ValueError, match="list of the values"):
        sweep_redesign(deterministic, target_pf=1e-4)
    with pytest.raises(ValueError, match="pair of ratios"):
        sweep_redesign(deterministic, accept=(0.9, 1.1))


def test_a_target_beyond_the_sample_warns():
    with pytest.warns(AssumptionWarning, match="beyond the sampled"):
        plate(target_pf=1e-11, bounds=(3, 12))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"response": lambda x: np.where(x[:, 0] > 3300, np.nan, 1.0)}, "NaN.*moment = "),
        ({"response": lambda moment, thickness: moment}, "must take one array"),
        ({"response": lambda x: x["moment"]}, "must take one array"),
        ({"response": lambda x: x}, "one value a row"),
        ({"response": lambda x: -x[:, 0]}, "magnitude"),
        ({"bounds": (8, 3)}, "lower limit first"),
        ({"bounds": (6, 8)}, "holds the tested design"),
        ({"design": "thicknes"}, "one of the names"),
        ({"mass": lambda thickness: np.nan}, "mass"),
        ({"accept": (1.05, 0.95)}, "either side of 1"),
        ({"min_saving": 4.5}, "fraction"),
        ({"extrapolation": (0.02, 0.1, "cubic")}, "growth"),
        ({"target_pf": 1e-25}, "unreachable"),
        ({"target_pf": 1e-7, "capacity": stats.norm(150, 40)}, "unreachable"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        plate(**changes)
