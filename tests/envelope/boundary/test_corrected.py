"""A model corrected by tests. The contract test holds what it shares with every envelope."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV

from envelope import (
    CorrectedEnvelope,
    CouponStrength,
    LimitState,
    MarginEnvelope,
    SystemEnvelope,
    hold_out,
)
from experiments.corrected import KINDS, TWO_LOADS, campaign

pytestmark = pytest.mark.filterwarnings(
    "ignore::surrogates.AssumptionWarning", "error::RuntimeWarning"
)
COUPONS = CouponStrength.from_summary(400, 20, 30)


def modes(x):
    return {"yield": np.hypot(x[:, 0] / 100, x[:, 1] / 60), "buckling": -x[:, 0] / 70}


def on_model(degrees):
    rays = np.c_[100 * np.cos(np.radians(degrees)), 60 * np.sin(np.radians(degrees))]
    return pd.DataFrame(rays / np.maximum(*modes(rays).values())[:, None], columns=["N", "V"])


def corrected(model=modes, **options):
    return CorrectedEnvelope(model, **{"coupons": COUPONS, "distribution": "lognormal"} | options)


def failed(envelope):
    return {name for name, found in envelope.diagnose().items() if found.failed}


AROUND = on_model(np.arange(5, 360, 15))


@pytest.fixture(scope="module")
def solver():
    runs = AROUND * np.resize([0.6, 1.3, 0.9], (len(AROUND), 1))
    envelope = MarginEnvelope(kind="failure_index", scatter=0.05, distribution="lognormal")
    return envelope.fit(runs, pd.DataFrame(modes(runs.to_numpy())))


def test_three_low_tests_lower_a_solvers_whole_envelope(solver):
    envelope = CorrectedEnvelope(solver, confidence=0.95).fit(0.88 * on_model([0, 110, 230]))
    factors = envelope.reserve_factor(AROUND) / (0.88 * np.exp(0.05 * stats.norm.ppf(0.1)))
    assert np.all((factors < 1) & (factors > 0.8))
    assert (
        envelope.estimates_.loc["bias", "lower"] < -0.12 < envelope.estimates_.loc["bias", "upper"]
    )
    assert envelope.scatter_ == pytest.approx(0.05, rel=0.2)
    assert envelope.check([[-50, 0], [50, 0]], details=True)["mode"].tolist() == [
        "buckling",
        "yield",
    ]
    assert not failed(envelope)


def test_with_no_test_the_models_error_is_the_priors():
    envelope = corrected(pf=0.5, model_error=0.05).fit(AROUND[:0])
    assert_allclose(envelope.reserve_factor(AROUND), 1, atol=0.02)
    bound = envelope.set_params(confidence=0.95).reserve_factor(AROUND)
    assert np.all((bound < np.exp(-1.645 * 0.05)) & (bound > 0.75))
    assert envelope.missing_mode_ == pytest.approx(1 / 3)


def test_many_replicates_give_their_own_basis_value():
    logs = np.log(0.8) + 0.05 * stats.norm.ppf((np.arange(60) + 0.5) / 60)
    factor = stats.nct.ppf(0.95, 59, stats.norm.isf(0.1) * 60**0.5) / 60**0.5
    envelope = corrected(confidence=0.95).fit(np.exp(logs)[:, None] * [100, 0])
    expected = np.exp(logs.mean() - factor * logs.std(ddof=1))
    assert envelope.reserve_factor([100, 0])[0] == pytest.approx(expected, rel=0.005)


def test_a_weak_mode_is_told_from_a_sound_one():
    weak = np.where(modes(AROUND.to_numpy())["buckling"] > 0.8, 0.8, 1.0)
    tests = (
        AROUND * (weak / np.maximum(modes(AROUND.to_numpy())["buckling"], 1 - (weak < 1)))[:, None]
    )
    estimates = corrected().fit(tests).estimates_["estimate"]
    assert estimates["bias of buckling"] < -0.12
    assert abs(estimates["bias of yield"]) < 0.03


def test_proof_tests_raise_the_bound_and_a_low_step_lowers_it():
    tests, envelope = on_model([0, 120, 240]), corrected(confidence=0.95)
    before = envelope.fit(tests[:0]).reserve_factor(tests)
    assert np.all(
        envelope.fit(0.95 * tests, ["survived"] * 3).reserve_factor(tests) > 1.03 * before
    )
    exact = envelope.fit(0.8 * tests).reserve_factor(tests)
    stepped = envelope.fit(0.81 * tests, last_survived=0.79 * tests).reserve_factor(tests)
    assert_allclose(stepped, exact, rtol=0.01)


def test_held_loads_and_batches_are_taken_as_for_failure_points():
    held = np.repeat([20.0, 50.0], 4)
    strength = 0.9 * np.exp(0.05 * np.tile([-1.2, -0.3, 0.3, 1.2], 2))
    tests = np.c_[held, 60 * np.sqrt(strength**2 - (held / 100) ** 2)]
    envelope = corrected(pf=0.5, held=[0]).fit(tests, batch=np.arange(8) % 4)
    assert_allclose(envelope.reserve_factor(on_model([60, 75]).to_numpy()), 0.9, rtol=0.03)


def test_a_function_takes_its_conditions():
    def index(x):
        return x[:, 0] / (20 * x[:, 1] ** 1.5)

    thickness = np.linspace(2, 6, 12)
    tests = pd.DataFrame(
        {"P": 1.3 * 20 * thickness**1.5 * np.resize([0.96, 1.04], 12), "t": thickness}
    )
    envelope = corrected(index, pf=0.5, conditions="t", model_error=0.2).fit(tests)
    assert envelope.reserve_factor([160, 4])[0] == pytest.approx(1.3, rel=0.02)
    assert envelope.check([160, 9])["verdict"].item() == "unknown"


def test_each_modes_own_scatter_carries_through():
    def mode(column, std):
        strength = CouponStrength.from_summary(100, std, 200)
        return LimitState(
            lambda x: np.abs(x[:, column]), strength, bounds=[(-200, 200)] * 2
        ).envelope()

    part = SystemEnvelope({"even": mode(0, 2), "wide": mode(1, 12)})
    envelope = CorrectedEnvelope(part, 0.001, model_error=0.001).fit(np.empty((0, 2)))
    even, wide = envelope.set_params(confidence=0.5).reserve_factor(np.eye(2))
    assert (even, wide) == pytest.approx(100 - 3.09 * np.array([2, 12]), rel=0.06)


@pytest.mark.parametrize("preload", [-40, 40, 70])
def test_errors_and_scatter_scale_a_preload_too(preload):
    tests = np.c_[[86.0, 90.0, 93.0]]

    def tolerance(**options):
        envelope = corrected(lambda x: x[:, 0] / 100, pf=0.1, confidence=0.95, **options)
        return envelope.fit(tests, last_survived=tests - 2).load_tolerance([[100.0]])

    assert tolerance(origin=[preload]) == pytest.approx(tolerance(), rel=0.01)


def test_factors_of_safety_and_false_symmetries_are_refused(solver):
    with pytest.raises(ValueError, match="factors of safety"):
        corrected(SystemEnvelope({"all": solver}, factors={"all": 1.25})).fit(AROUND)
    with pytest.raises(ValueError, match="30% weaker"):
        corrected(symmetry=["N"]).fit(AROUND)
    assert corrected(symmetry=["V"]).fit(AROUND).bias_ == pytest.approx(0, abs=0.01)


def test_tests_that_contradict_what_was_assumed_are_reported():
    assert "model_error" in failed(corrected(model_error=0.03).fit(0.7 * on_model([0, 120, 240])))
    scattered = AROUND * np.resize([0.8, 1.2], (len(AROUND), 1))
    assert "part_scatter" in failed(corrected().fit(scattered))


def test_it_suggests_tests_near_the_design_loads_or_else_all_round():
    def angles(tests):
        return np.sort(np.degrees(np.arctan2(tests[:, 1] / 60, tests[:, 0] / 100)))

    aimed = corrected().suggest(4, on_model([20, 40, 60]) / 2)
    assert np.all(np.abs(angles(aimed) - 40) < 35)
    assert_allclose(np.maximum(*modes(aimed).values()), 1, rtol=0.05)
    spread = angles(corrected().fit(AROUND[:0]).suggest(5))
    assert np.diff(spread, append=spread[0] + 360).max() < 120


def test_it_keeps_its_model_in_a_search_and_an_audit(solver):
    tests = 0.9 * AROUND[::2] * np.resize([0.96, 1.04, 1.0], (12, 1))
    assert clone(corrected(solver)).model is solver
    search = GridSearchCV(corrected(solver), {"model_error": [0.001, 0.1]}, cv=2).fit(tests)
    assert search.best_params_ == {"model_error": 0.1}
    assert hold_out(corrected(confidence=0.95), tests, cv=2).rows["reserve_factor"].max() < 1


def test_the_bound_holds_on_every_kind_of_wrong_model():
    rng = np.random.default_rng(0)
    ratios = np.array([campaign(TWO_LOADS, 6, kind, rng)[0.1] for kind in 3 * KINDS])
    assert np.mean(ratios <= 1) > 0.9
    assert ratios.mean() > 0.88


@pytest.mark.parametrize(
    ("options", "tests", "message"),
    [
        ({}, 1000 * AROUND, "other units"),
        ({"model": "tsai-wu"}, AROUND, "must be a fitted envelope"),
        ({"model": lambda x: 1 + x[:, 0]}, AROUND, "at the origin"),
        ({"model": lambda x: 0.5}, AROUND, "failure indices of shape"),
        ({"model": lambda x: x[:, 0] / 100}, AROUND, "never fails"),
        ({"model_error": 0}, AROUND, "model_error"),
        ({"coupons": [1, 2, 3]}, AROUND, "must be a CouponStrength"),
        ({}, None, "does not show its columns"),
    ],
)
def test_bad_input_is_named(options, tests, message):
    with pytest.raises(ValueError, match=message):
        corrected(**options).fit(tests)


def test_tests_must_agree_with_an_envelopes_own_loads(solver):
    with pytest.raises(ValueError, match="model's columns"):
        corrected(solver).fit(AROUND.rename(columns={"V": "M"}))
    with pytest.raises(ValueError, match="origin must be the model's"):
        corrected(solver, origin=[5, 0]).fit(AROUND)
    with pytest.raises(NotFittedError, match="FrozenEstimator"):
        corrected(clone(solver)).fit(AROUND)
