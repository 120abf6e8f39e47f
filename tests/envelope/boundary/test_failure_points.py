import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from envelope import AssumptionWarning, FailurePointEnvelope
from experiments._shapes import BEAM, CORNERS, TSAI_WU
from experiments._specimens import Campaign
from experiments.failure_points import held_out_factors

pytestmark = pytest.mark.filterwarnings(
    "ignore::surrogates.AssumptionWarning", "error::RuntimeWarning"
)

LOADS, BROKE = Campaign(TSAI_WU, 16, run_outs=0.2).specimens(np.random.default_rng(0))
QUERIES = TSAI_WU.boundary(0.1, 40)
STRENGTHS = np.random.default_rng(1).lognormal(0, 0.05, (10, 1))
LEVELS = st.floats(1e-9, 0.99)
CONFIDENCES = st.floats(0.01, 0.999)


@pytest.fixture(scope="module")
def envelope():
    return FailurePointEnvelope().fit(LOADS, BROKE)


def circle(loads):
    return np.sum(loads**2, axis=1)


def at_angles(degrees):
    return np.column_stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))]).round(12)


@parametrize_with_checks(
    [FailurePointEnvelope()],
    expected_failed_checks=lambda _: {
        "check_estimators_dtypes": "Its whole-number data hold a specimen that broke under no load."
    },
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@settings(max_examples=10)
@given(pf=LEVELS, confidence=st.none() | CONFIDENCES)
def test_pf_rises_along_rays_and_reaches_its_target_on_the_boundary(envelope, pf, confidence):
    envelope.set_params(pf=pf, confidence=confidence)
    multiples = np.r_[0, np.geomspace(0.01, 50, 9)]
    along = envelope.failure_probability(np.vstack([k * QUERIES for k in multiples]))
    assert not along[: len(QUERIES)].any()
    assert np.diff(along.reshape(len(multiples), -1), axis=0).min() >= -1e-12
    boundary = envelope.load_tolerance(QUERIES)
    assert_allclose(envelope.failure_probability(boundary[boundary.any(axis=1)]), pf, rtol=1e-6)


@settings(max_examples=10)
@given(pf=st.tuples(LEVELS, LEVELS), confidence=st.tuples(CONFIDENCES, CONFIDENCES))
def test_a_lower_pf_or_higher_confidence_never_enlarges_it(envelope, pf, confidence):
    def factor(pf, confidence):
        return envelope.set_params(pf=pf, confidence=confidence).reserve_factor(QUERIES)

    largest = factor(max(pf), min(confidence)) * (1 + 1e-9)
    assert np.all(factor(min(pf), min(confidence)) <= largest)
    assert np.all(factor(max(pf), max(confidence)) <= largest)
    assert np.all(factor(min(pf), None) <= factor(max(pf), None) * (1 + 1e-9))


@settings(max_examples=5)
@given(
    rows=st.permutations(range(16)),
    columns=st.permutations(range(3)),
    units=st.tuples(*[st.sampled_from([1e-6, -1.0, 4.448, 1e9])] * 3),
)
def test_units_signs_and_order_change_nothing(envelope, rows, columns, units):
    other = FailurePointEnvelope(confidence=0.95).fit(
        (LOADS * units)[rows][:, columns], BROKE[rows]
    )
    expected = envelope.set_params(pf=0.1, confidence=0.95).reserve_factor(QUERIES)
    assert_allclose(other.reserve_factor((QUERIES * units)[:, columns]), expected, rtol=1e-5)


def test_a_preload_moves_the_rays_and_the_criterion_sees_whole_loads():
    preload, rays = np.array([0.3, -0.2]), at_angles(36 * np.arange(10)) * STRENGTHS
    plain = FailurePointEnvelope(circle).fit(rays)
    moved = FailurePointEnvelope(lambda x: circle(x - preload), origin=preload).fit(rays + preload)
    assert_allclose(moved.load_tolerance(rays + preload), plain.load_tolerance(rays) + preload)
    assert moved.reserve_factor(preload) == np.inf


def test_a_preload_is_matched_by_name():
    frame = pd.DataFrame(STRENGTHS * [1, 1] + [3, -2], columns=["axial", "shear"])
    fitted = FailurePointEnvelope(origin=pd.Series({"shear": -2, "axial": 3})).fit(frame)
    assert fitted.reserve_factor([3, -2]) == np.inf


@pytest.mark.parametrize(
    "campaign",
    [Campaign(CORNERS, 12), Campaign(BEAM, 24, 8, run_outs=0.3)],
    ids=["few", "run-outs"],
)
def test_confidence_holds_without_giving_the_load_away(campaign):
    rng = np.random.default_rng(0)
    tested, anywhere, _, kept = np.mean([campaign.trial(rng) for _ in range(20)], axis=0)
    assert min(tested, anywhere) >= 0.92
    assert kept > 0.75


def test_many_specimens_find_the_corners_and_the_scatter():
    loads, _ = Campaign(CORNERS, 1000).specimens(np.random.default_rng(0))
    fitted = FailurePointEnvelope().fit(loads)
    assert np.abs(fitted.reserve_factor(CORNERS.boundary(0.1)) - 1).mean() < 0.015
    assert fitted.scatter_ == pytest.approx(CORNERS.scatter, rel=0.07)
    many = fitted.reserve_factor(np.tile(loads, (5, 1)))
    assert_allclose(many[-1000:], many[:1000])


def test_calculated_failure_loads_with_no_scatter_are_interpolated():
    rays = at_angles(9 * np.arange(40))
    fitted = FailurePointEnvelope(pf=0.5).fit(rays / BEAM.utilisation(rays)[:, None])
    assert_allclose(fitted.reserve_factor(BEAM.boundary(0.5)), 1, atol=1e-3)


def test_the_right_criterion_helps_whatever_its_power_or_bias():
    loads, _ = Campaign(CORNERS, 12).specimens(np.random.default_rng(0))
    others, _ = Campaign(CORNERS, 200).specimens(np.random.default_rng(1))
    linear, cubic, none = (
        FailurePointEnvelope(criterion).fit(loads).score(others)
        for criterion in (CORNERS.utilisation, lambda x: 2 * CORNERS.utilisation(x) ** 3, None)
    )
    assert linear == pytest.approx(cubic)
    assert linear > none


def test_between_tested_axes_it_claims_only_the_chord_and_beyond_them_nothing():
    fitted = FailurePointEnvelope().fit(np.vstack([STRENGTHS * [1, 0], STRENGTHS * [0, 1]]))
    with pytest.warns(AssumptionWarning, match="evidence ends"):
        checked = fitted.check([[0.5, 0], [0.5, 0.5], [0.01, -0.01]])
    assert list(checked["verdict"]) == ["inside", "unknown", "unknown"]
    assert 0.5 < checked["reserve_factor"][1] < np.exp(np.log(STRENGTHS).mean())
    assert checked["reserve_factor"][2] == 0
    with pytest.warns(AssumptionWarning, match="1 of 2 load"):
        assert fitted.failure_probability([[0.5, 0], [0.01, -0.01]])[1] == 1


@pytest.mark.parametrize("wobble", [0, 0.01])
def test_one_load_path_says_nothing_of_others(wobble):
    loads = STRENGTHS * np.random.default_rng(0).normal(1, wobble, (10, 2))
    checked = FailurePointEnvelope().fit(loads).check([[1, 1], [1, 0.5], [1, 0], [-1, -1]])
    assert list(checked["boundary_found"]) == [True, False, False, False]
    assert not checked["reserve_factor"][1:].any()


def test_a_load_that_no_specimen_carried_rests_on_the_criterion_alone():
    loads = 1.5 * STRENGTHS * [1, 0]
    alone = FailurePointEnvelope().fit(loads)
    assert alone.reserve_factor([1, 1e-6]) == 0
    assert alone.score([[1, 1]]) == -np.inf
    guided = FailurePointEnvelope(circle).fit(loads).check([[1, 0], [0, 1]])
    assert list(guided["boundary_found"]) == [True, False]
    assert guided["reserve_factor"][0] > 1.3
    assert 0 < guided["reserve_factor"][1] < 1
    milli = FailurePointEnvelope(lambda x: circle(x / [1, 1e3])).fit(loads)
    assert milli.reserve_factor([0, 1e3]) == pytest.approx(guided["reserve_factor"][1])


def test_a_direction_with_only_run_outs_is_held_below_them():
    loads = np.vstack([STRENGTHS * [1, 0], np.tile([0, 2.0], (5, 1))])
    checked = FailurePointEnvelope().fit(loads, [1] * 10 + [0] * 5).check([0, 2.0])
    assert 0.5 < checked["reserve_factor"][0] < 1
    assert checked["verdict"][0] == "unknown"


def test_a_criterion_that_is_never_met_is_not_taken_for_safety():
    loads = at_angles(np.linspace(-30, 30, 10)) * STRENGTHS
    checked = FailurePointEnvelope(lambda x: x[:, 0]).fit(loads).check([[-1, 0], [0, 1]])
    assert not checked["reserve_factor"].any()
    assert set(checked["verdict"]) == {"unknown"}


def test_failed_assumptions_warn_and_sound_data_do_not(recwarn):
    rng = np.random.default_rng(0)
    axes = np.repeat(np.eye(2), 40, axis=0)
    FailurePointEnvelope().fit(axes * rng.lognormal(0, 0.05, (80, 1)))
    assert not recwarn
    unequal = FailurePointEnvelope().fit(axes * rng.lognormal(0, [0.02, 0.1], (80, 2)))
    assert not recwarn
    assert "changes with the direction" in unequal.diagnose()["equal_scatter"].detail
    with pytest.warns(AssumptionWarning, match="weakest specimens"):
        FailurePointEnvelope(distribution="lognormal").fit(brittle := rng.weibull(20, (200, 1)))
    checks = FailurePointEnvelope().fit(brittle).diagnose()
    assert "rule out lognormal" in checks["distribution"].detail
    assert "suit weibull" in checks["weak_tail"].detail
    with pytest.warns(AssumptionWarning, match="cannot tell scatter"):
        FailurePointEnvelope().fit(np.eye(3))


@pytest.mark.parametrize("dtype", [np.float32, np.uint8])
def test_narrow_types_are_fitted_in_float64(dtype):
    loads = np.array([[95], [98], [100], [250]])
    factors = [
        FailurePointEnvelope().fit(x).reserve_factor(x) for x in (loads, loads.astype(dtype))
    ]
    assert_array_equal(*factors)


def test_outcomes_may_be_words(envelope):
    words = FailurePointEnvelope().fit(LOADS, np.where(BROKE, "broke", "run-out"))
    expected = envelope.set_params(pf=0.1, confidence=None).reserve_factor(QUERIES)
    assert_array_equal(words.reserve_factor(QUERIES), expected)
    assert words.score(LOADS[:2], ["run-out"] * 2) == envelope.score(LOADS[:2], [0, 0])


def test_it_composes_with_frames_searches_and_routed_groups():
    rays = at_angles(18 * np.arange(20)) * np.tile(STRENGTHS, (2, 1))
    frame = pd.DataFrame(rays, columns=["axial", "shear"])
    grid = {"criterion": [lambda x: np.abs(x * [1, 3]).sum(axis=1), circle]}
    search = GridSearchCV(FailurePointEnvelope(), grid, cv=2, n_jobs=2).fit(frame)
    assert search.best_params_["criterion"] is circle
    fitted = pickle.loads(pickle.dumps(FailurePointEnvelope().fit(frame)))
    assert fitted.score(frame[["shear", "axial"]]) == fitted.score(frame)
    assert list(fitted.load_tolerance(frame)) == ["axial", "shear"]
    with sklearn.config_context(enable_metadata_routing=True):
        scores = [
            cross_validate(model, frame, cv=GroupKFold(2), params={"groups": np.arange(20) % 2})
            for model in (fitted, make_pipeline(MaxAbsScaler(), fitted))
        ]
    assert_allclose(scores[0]["test_score"], scores[1]["test_score"], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "loads", "outcomes", "message"),
    [
        ({}, [[1], [2]], [0, 0], "No failure was seen"),
        ({}, [[1], [2]], [1, 0], "at least 2 specimens that broke"),
        ({}, [[1], [1], [1]], None, "same load"),
        ({}, [[1], [0], [2]], None, "row 1 broke at the origin"),
        ({}, [[1], [np.nan]], None, "NaN"),
        ({}, [[1], [2]], [1, np.nan], "missing"),
        ({}, [[1], [2]], [1], "one outcome for each of 2"),
        ({}, [[1], [2], [3]], [0, 1, 2], "3 different outcomes"),
        ({"pf": 10}, [[1], [2]], None, "pf must be"),
        ({"origin": [0, 0]}, [[1], [2]], None, "origin must hold one value"),
        ({"criterion": "tsai-wu"}, [[1], [2]], None, "must be a function"),
        ({"criterion": lambda x: 0.5}, [[1], [2]], None, "one failure index a row"),
        ({"criterion": lambda x: 1 + x[:, 0]}, [[1], [2]], None, "at the origin"),
        ({"criterion": lambda x: -x[:, 0]}, [[1], [2]], None, "never reaches 1"),
        ({"criterion": lambda x: x[:, 0] * np.nan}, [[1], [2]], None, "returned NaN"),
    ],
)
def test_bad_input_is_named_and_leaves_no_fit(options, loads, outcomes, message):
    unfit = FailurePointEnvelope(**options)
    with pytest.raises(ValueError, match=message):
        unfit.fit(loads, outcomes)
    with pytest.raises(NotFittedError):
        unfit.reserve_factor([1])


def test_held_out_rock_failures_are_predicted(reference):
    rocks = pd.read_csv(reference("rock_true_triaxial.csv")).set_index("rock")
    lower, median = held_out_factors(rocks.loc["Dunham dolomite"].to_numpy(), 10)
    assert 0.05 <= np.mean(lower > 1) <= 0.15
    assert np.abs(median - 1).mean() <= 0.1
