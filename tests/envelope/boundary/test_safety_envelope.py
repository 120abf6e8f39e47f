import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.calibration import CalibratedClassifierCV
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, PolynomialFeatures, StandardScaler
from sklearn.svm import SVC, LinearSVC
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.estimator_checks import parametrize_with_checks

from envelope import AssumptionWarning, SafetyEnvelope
from experiments._shapes import BAR, BEAM, BOLT, CORNERS
from surrogates import RadialGPClassifier, SparseGPClassifier
from surrogates.base._warnings import collected

# scikit-learn 1.8 warns of its own deprecated default when C is infinite.
pytestmark = pytest.mark.filterwarnings("error", "ignore:Setting penalty=None")
LOADS, FAILED = BEAM.sample(500, 0)
RAYS = BEAM.boundary(0.1, 20)
LINE = np.linspace(0, 2, 40)[:, None]
AT_PF = "predict decides at pf, not at a probability of 0.5"


def quadratic():
    return make_pipeline(StandardScaler(), PolynomialFeatures(2), LogisticRegression(C=100))


def unpenalised():
    return LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-10)


@pytest.fixture(scope="module", params=["radial", "sparse"])
def beam(request):
    classifier = SparseGPClassifier() if request.param == "sparse" else None
    return SafetyEnvelope(classifier).fit(LOADS, FAILED)


@parametrize_with_checks(
    [SafetyEnvelope()], expected_failed_checks=lambda _: {"check_classifiers_train": AT_PF}
)
def test_scikit_learn_checks(estimator, check):
    warnings.simplefilter("ignore", AssumptionWarning)
    check(estimator)


@pytest.mark.parametrize("confidence", [None, 0.95])
def test_every_answer_agrees_on_the_boundary(beam, confidence):
    beam.set_params(pf=0.1, confidence=confidence)
    boundary = beam.load_tolerance(RAYS * 1e4)
    assert beam.failure_probability(boundary) == pytest.approx(0.1)
    assert beam.predict_proba(boundary)[:, 1] == pytest.approx(0.1)
    assert beam.reserve_factor(boundary / 2) == pytest.approx(2)
    assert not beam.predict(0.999 * boundary).any()
    assert beam.predict(1.001 * boundary).all()
    assert beam.reserve_factor([0, 0]) == np.inf
    assert np.abs(beam.reserve_factor(RAYS) - 1).mean() < 0.08


@settings(max_examples=10)
@given(st.floats(1e-6, 0.5), st.floats(0.01, 1), st.floats(0.05, 0.999), st.floats(0, 1))
def test_a_lower_pf_or_a_higher_confidence_never_enlarges_it(beam, pf, shrink, confidence, rise):
    warnings.simplefilter("ignore", AssumptionWarning)

    def factors(pf, confidence):
        return beam.set_params(pf=pf, confidence=confidence).reserve_factor(RAYS)

    surer = confidence + rise * (0.9999 - confidence)
    assert np.all(factors(pf * shrink, None) <= factors(pf, None) + 1e-9)
    assert np.all(factors(pf * shrink, confidence) <= factors(pf, confidence) + 1e-9)
    assert np.all(factors(pf, surer) <= factors(pf, confidence) + 1e-9)


@pytest.mark.parametrize("shape", [BEAM, CORNERS], ids=lambda shape: shape.name)
def test_a_95_percent_bound_holds_in_simulated_campaigns(shape):
    warnings.simplefilter("ignore", AssumptionWarning)
    truth = shape.boundary(0.1, 100)
    envelope = SafetyEnvelope(confidence=0.95, distribution="lognormal")
    fits = (envelope.fit(*shape.sample(200, seed)) for seed in range(30))
    assert 0.90 <= np.mean([fit.reserve_factor(truth) <= 1 for fit in fits]) < 0.995


def test_a_logistic_regression_gives_its_closed_form_and_delta_method_bound():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, (600, 1))
    failed = x[:, 0] > rng.logistic(6, 0.7, 600)
    envelope = SafetyEnvelope(unpenalised(), random_state=0).fit(x, failed)
    a, b = envelope.classifier_.intercept_[0], envelope.classifier_.coef_[0, 0]
    tolerance = (np.log(0.1 / 0.9) - a) / b
    assert envelope.reserve_factor([1.0]) == pytest.approx(tolerance, rel=1e-9)

    p, design = envelope.predict_proba(x)[:, 1], np.column_stack([np.ones(600), x])
    covariance = np.linalg.inv((design.T * p * (1 - p)) @ design)
    margin = 1.645 * np.sqrt([1, tolerance] @ covariance @ [1, tolerance]) / b
    bound = envelope.set_params(confidence=0.95).reserve_factor([1.0])
    assert tolerance - bound == pytest.approx(margin, rel=0.3)


def test_bootstrap_bounds_are_the_same_for_any_n_jobs_and_after_pickling():
    tree = DecisionTreeClassifier(min_samples_leaf=20, max_features=1)
    serial, parallel = (
        SafetyEnvelope(tree, confidence=0.9, n_jobs=n_jobs, random_state=1).fit(LOADS, FAILED)
        for n_jobs in (1, 2)
    )
    again = pickle.loads(pickle.dumps(parallel))
    assert np.array_equal(serial.predict_proba(LOADS), again.predict_proba(LOADS))


@pytest.mark.parametrize("classifier", [None, quadratic(), KNeighborsClassifier(25)])
def test_weights_count_repeated_rows(classifier):
    counts = np.random.default_rng(0).integers(0, 4, len(LOADS))
    weighted = SafetyEnvelope(classifier).fit(LOADS, FAILED, counts)
    repeated = SafetyEnvelope(classifier).fit(LOADS.repeat(counts, 0), FAILED.repeat(counts))
    assert weighted.reserve_factor(RAYS) == pytest.approx(repeated.reserve_factor(RAYS))


def test_fractional_weights_warn_of_the_bound_or_are_refused():
    halves = np.full(len(LOADS), 0.5)
    with pytest.warns(AssumptionWarning, match="not exact"):
        SafetyEnvelope(confidence=0.9).fit(LOADS, FAILED, halves)
    with pytest.raises(ValueError, match="whole numbers"):
        SafetyEnvelope(KNeighborsClassifier()).fit(LOADS, FAILED, halves)
    halved = SafetyEnvelope(make_pipeline(LogisticRegression(C=2))).fit(LINE, LINE[:, 0] > 1, 0.5)
    whole = SafetyEnvelope(LogisticRegression(C=1)).fit(LINE, LINE[:, 0] > 1)
    assert halved.reserve_factor([1]) == pytest.approx(whole.reserve_factor([1]), rel=1e-3)


@pytest.mark.parametrize("classifier", [None, SparseGPClassifier()])
def test_separated_data_give_a_tolerance_at_the_gap_and_nothing_safe_beyond(classifier):
    envelope = SafetyEnvelope(classifier).fit(LINE, LINE[:, 0] > 1)
    assert 0.85 < envelope.load_tolerance([1.0]).item() < 1
    assert envelope.predict([[0.0], [200.0]]).tolist() == [False, True]
    assert envelope.failure_probability([0.0]) < 0.1


@pytest.mark.parametrize("classifier", [None, SparseGPClassifier(), quadratic()])
@pytest.mark.parametrize("words", [("fail", "pass"), ("unsafe", "safe")])
def test_words_give_the_same_envelope_as_ones_and_zeros(classifier, words):
    confidence = None if hasattr(classifier, "steps") else 0.9
    plain = SafetyEnvelope(classifier, confidence=confidence).fit(LOADS, FAILED.astype(int))
    worded = SafetyEnvelope(classifier, confidence=confidence).fit(LOADS, np.where(FAILED, *words))
    assert worded.reserve_factor(RAYS) == pytest.approx(plain.reserve_factor(RAYS), rel=1e-3)
    assert worded.predict([[0, 0], [2900, 0]]).tolist() == [words[1], words[0]]


def test_unknown_labels_take_the_greater_with_a_warning_unless_one_is_named():
    with pytest.warns(AssumptionWarning, match="'b' is taken to mean failure"):
        guessed = SafetyEnvelope().fit(LOADS, np.where(FAILED, "b", "a"))
    named = SafetyEnvelope(failure_label=0).fit(LOADS, (~FAILED).astype(int))
    assert named.reserve_factor(RAYS) == pytest.approx(guessed.reserve_factor(RAYS))


@pytest.mark.parametrize("classifier", [None, quadratic()])
def test_a_direction_that_never_fails_ends_where_the_samples_do(classifier):
    loads, _ = BAR.sample(200, 0)
    envelope = SafetyEnvelope(classifier).fit(loads / 2, loads[:, 0] > 40)
    with pytest.warns(AssumptionWarning) as caught:
        result = envelope.check([-1.0, -100.0, 25.0])
    assert "evidence ends" in str(caught[0].message)
    assert result["reserve_factor"][0] <= -loads.min() / 2 * (1 + 1e-6)
    assert result["verdict"].tolist() == ["inside", "unknown", "outside"]
    assert result["boundary_found"].tolist() == [False, False, True]
    assert result["failure_probability"][1] == 1


@pytest.mark.parametrize("classifier", [None, quadratic()])
def test_a_direction_without_samples_carries_nothing(classifier):
    envelope = SafetyEnvelope(classifier).fit(*BOLT.sample(300, 0))
    with pytest.warns(AssumptionWarning, match="evidence ends"):
        assert envelope.reserve_factor([[-1e3, 5], [1e3, -5]]).tolist() == [0, 0]
    assert envelope.reserve_factor([[48e3, 0], [0, 31]]) == pytest.approx(0.95, abs=0.12)


def test_a_general_classifier_claims_nothing_between_tested_axes():
    loads = np.vstack([np.linspace(0, 1.5, 150)[:, None] * axis for axis in np.eye(2)])
    envelope = SafetyEnvelope(quadratic()).fit(loads, loads.sum(axis=1) > 1)
    with pytest.warns(AssumptionWarning) as caught:
        result = envelope.check([[0.6, 0.6], [0.6, 0]])  # the first would fail
    assert result["verdict"].tolist() == ["unknown", "inside"]
    assert "extrapolation" in str(caught[-1].message)


@pytest.mark.parametrize("unit", [1, 1000])
def test_samples_far_above_zero_load_still_give_a_general_classifier_a_tolerance(unit):
    loads = np.linspace(1e5, 5e5, 20)[:, None]
    with pytest.warns(AssumptionWarning, match="do not reach down to the origin"):
        envelope = SafetyEnvelope(SparseGPClassifier()).fit(loads / unit, loads[:, 0] > 3e5)
    with pytest.warns(AssumptionWarning, match="no worse than those at which they start"):
        result = envelope.check(np.array([0, 5e4, 1e5, 4.9e5]) / unit)
    assert result["verdict"].tolist() == ["inside", "inside", "inside", "outside"]
    assert 2.6 < result["reserve_factor"][2] < 3
    assert result["failure_probability"][:3].max() < 0.1 < 0.95 < result["failure_probability"][3]


def test_a_ray_that_is_unsafe_where_its_samples_start_gives_zero():
    loads = np.r_[np.linspace(-5, -1, 20), np.linspace(0.9, 5, 20)][:, None]
    failed = (loads[:, 0] > 3) | ((loads[:, 0] < 0) & (loads[:, 0] > -3))
    with pytest.warns(AssumptionWarning) as caught:
        result = SafetyEnvelope(SparseGPClassifier(), pf=0.2).fit(loads, failed).check([2, -4])
    assert "do not reach down" in str(caught[0].message)
    assert result["verdict"].tolist() == ["inside", "outside"]
    assert result["reserve_factor"][1] == 0


def test_samples_on_one_line_support_no_other_direction():
    envelope = SafetyEnvelope().fit(LINE * [3.0, 0.7, -2.0], LINE[:, 0] > 1)
    assert envelope.reserve_factor([3.0, 0.7, -2.0]) == pytest.approx(0.93, abs=0.07)
    with pytest.warns(AssumptionWarning, match="evidence ends"):
        assert envelope.reserve_factor([3.0, 0.5, -2.0]) == 0


@pytest.mark.parametrize("classifier", [None, quadratic()])
def test_an_unsafe_origin_gives_zero(classifier):
    warnings.filterwarnings("ignore", "The data contradict")
    envelope = SafetyEnvelope(classifier).fit(LOADS, ~FAILED)
    with pytest.warns(AssumptionWarning, match="at the origin"):
        assert not envelope.reserve_factor([[0, 0], [2500, 0]]).any()
    assert envelope.failure_probability([0, 0]) > 0.5


@pytest.mark.parametrize(
    "options",
    [
        {"origin": [9e3, -4e3]},
        {"classifier": RadialGPClassifier(origin=[9e3, -4e3])},
        {"classifier": make_pipeline(RadialGPClassifier(origin=[9e3, -4e3]))},
    ],
)
def test_rays_start_at_a_preload(options):
    preload = np.array([9e3, -4e3])
    plain = SafetyEnvelope().fit(LOADS, FAILED)
    moved = SafetyEnvelope(**options).fit(LOADS + preload, FAILED)
    assert moved.load_tolerance(RAYS + preload) - preload == pytest.approx(
        plain.load_tolerance(RAYS), rel=1e-6
    )


def test_a_scaler_is_warned_of_only_where_it_moves_the_origin():
    def fit(scaler):
        pipeline = make_pipeline(scaler, RadialGPClassifier())
        return SafetyEnvelope(pipeline, confidence=0.9).fit(LOADS, FAILED)

    plain = fit("passthrough").reserve_factor(RAYS)
    assert fit(MaxAbsScaler()).reserve_factor(RAYS) == pytest.approx(plain, rel=1e-6)
    with pytest.warns(AssumptionWarning) as caught:
        fit(MinMaxScaler())
    assert any("moved the origin" in str(warning.message) for warning in caught)


def test_a_search_over_our_classifier_keeps_its_posterior_bound():
    search = GridSearchCV(RadialGPClassifier(), {"link": ["logit"]}, cv=2)
    searched = SafetyEnvelope(search, confidence=0.9).fit(LOADS, FAILED)
    direct = SafetyEnvelope(RadialGPClassifier("logit"), confidence=0.9).fit(LOADS, FAILED)
    assert searched.reserve_factor(RAYS) == pytest.approx(direct.reserve_factor(RAYS))


def test_columns_are_matched_by_name():
    envelope = SafetyEnvelope().fit(pd.DataFrame(LOADS, columns=["Px", "Py"]), FAILED)
    rays = pd.DataFrame(RAYS, columns=["Px", "Py"])
    swapped = envelope.load_tolerance(rays[["Py", "Px"]])
    pd.testing.assert_frame_equal(swapped, envelope.load_tolerance(rays)[["Py", "Px"]])
    for loads in (rays[["Py", "Px"]], RAYS):
        assert np.array_equal(envelope.predict_proba(loads), envelope.predict_proba(rays))
        assert np.array_equal(envelope.predict(loads), envelope.predict(rays))
    with pytest.raises(ValueError, match="feature names"):
        envelope.reserve_factor(rays.rename(columns={"Py": "Pz"}))


@pytest.mark.parametrize(
    ("levels", "message"),
    [({"pf": 1e-3}, "assumed tail"), ({"confidence": 0.9}, "separates the samples")],
)
def test_levels_that_the_samples_cannot_bear_out_warn_whenever_they_are_set(levels, message):
    envelope = SafetyEnvelope(DecisionTreeClassifier()).fit(LINE, LINE[:, 0] > 1)
    with pytest.warns(AssumptionWarning, match=message):
        envelope.set_params(**levels).reserve_factor([0.0])


def test_a_pf_that_the_samples_cannot_test_is_warned_of_at_the_fit():
    with pytest.warns(AssumptionWarning, match="assumed tail"):
        SafetyEnvelope(pf=1e-6).fit(LINE, LINE[:, 0] > 1)


def test_samples_far_from_the_boundary_do_not_vouch_for_the_tail():
    brittle = BEAM.with_scatter("weibull")
    samples, truth = brittle.sample(2000, 0), brittle.boundary(0.001)
    named = SafetyEnvelope(pf=0.001, distribution="lognormal")
    with pytest.warns(AssumptionWarning, match="assumed tail.*link='weibull'"):
        lognormal = named.fit(*samples).reserve_factor(truth)
    weibull = SafetyEnvelope(RadialGPClassifier("weibull"), pf=0.001).fit(*samples)
    assert lognormal.mean() > 1.05
    assert weibull.reserve_factor(truth).mean() == pytest.approx(1, abs=0.03)


def test_many_samples_just_inside_the_boundary_test_the_tail():
    levels = np.array([0.005, 0.1, 0.5])
    loads, counts = np.repeat(BAR.strength.ppf(levels), 2)[:, None], np.c_[1 - levels, levels]
    envelope = SafetyEnvelope(pf=0.01).fit(loads, [0, 1] * 3, 2000 * counts.ravel())
    assert envelope.reserve_factor([1.0]) == pytest.approx(BAR.strength.ppf(0.01), rel=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pf": 10}, "pf must be .* between 0 and 1"),
        ({"confidence": 95}, "confidence must be"),
        ({"classifier": LinearSVC()}, "no predict_proba"),
        ({"classifier": 0.1}, "classifier=0.1 has no predict_proba"),
        ({"classifier": quadratic(), "confidence": 0.9999}, "bootstrap refits"),
        (
            {"classifier": FrozenEstimator(quadratic().fit(LOADS, FAILED)), "confidence": 0.9},
            "Frozen",
        ),
        ({"classifier": RadialGPClassifier(origin=[1, 1]), "origin": [0, 0]}, "Set origin"),
    ],
)
def test_bad_settings_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        SafetyEnvelope(**options).fit(LOADS, FAILED)


@pytest.mark.parametrize(
    ("loads", "message"),
    [([[1, np.nan]], "NaN"), ([[np.inf, 1]], "infinite"), ([[1, 2, 3]], r"\(n, 2\)")],
)
def test_bad_loads_name_their_cause(beam, loads, message):
    with pytest.raises(ValueError, match=message):
        beam.reserve_factor(loads)


def test_a_failed_fit_leaves_no_stale_answers():
    envelope = SafetyEnvelope().fit(LOADS, FAILED)
    with pytest.raises(ValueError, match="No failure was seen"):
        envelope.fit(LOADS, np.zeros(len(LOADS)))
    with pytest.raises(NotFittedError):
        envelope.reserve_factor(RAYS)


def test_the_handbooks_hit_miss_points_are_reproduced(reference):
    data = pd.read_csv(reference("pod_mh1823_example3.csv"))
    published = pd.read_json(reference("pod_mh1823_example3.json"), typ="series")
    for classifier, tolerance in [(unpenalised(), 0.005), (None, 0.15)]:
        envelope = SafetyEnvelope(classifier).fit(data[["length_in"]], data["hit"])
        for pf, key in [(0.5, "a50"), (0.9, "a90")]:
            point = envelope.set_params(pf=pf).load_tolerance([1.0]).item()
            assert point == pytest.approx(published[key], rel=tolerance)


def test_a_classifier_that_misfits_unscaled_loads_is_told_to_scale_them():
    x = np.random.default_rng(0).uniform(-1.5, 1.5, (300, 2))
    loads, failed = x * [1e5, 2], np.hypot(*x.T) > 1
    with collected() as warned:
        SafetyEnvelope(CalibratedClassifierCV(SVC())).fit(loads, failed).check([1e4, 0.1])
    texts = [str(warning) for warning in warned if warning.diagnostic == "unsafe_origin"]
    assert texts
    assert all("StandardScaler" in text for text in texts)


@pytest.mark.parametrize("classifier", [None, SparseGPClassifier()], ids=["radial", "sparse"])
@pytest.mark.parametrize(("symmetry", "coupling"), [(["N"], 0.0), ("reversal", 0.5)])
def test_samples_on_one_side_speak_for_their_mirror_images(classifier, symmetry, coupling):
    def utilisation(x):
        return np.sqrt(x[:, 0] ** 2 + x[:, 1] ** 2 + coupling * x[:, 0] * x[:, 1])

    rng = np.random.default_rng(0)
    x = rng.uniform([0, -1.5], 1.5, (400, 2))
    failed = utilisation(x) > rng.lognormal(0, 0.05, 400)
    envelope = SafetyEnvelope(classifier, 0.5, symmetry=symmetry, random_state=0)
    envelope.fit(pd.DataFrame(x, columns=["N", "V"]), failed)
    asked = np.array([[-0.5, 0.5], [-0.5, -0.5], [-0.7, 0.1]])
    np.testing.assert_allclose(envelope.reserve_factor(asked), 1 / utilisation(asked), rtol=0.05)
    images = -asked if coupling else np.abs(asked) * np.c_[np.ones(3), np.sign(asked[:, 1])]
    np.testing.assert_allclose(envelope.reserve_factor(images), envelope.reserve_factor(asked))
