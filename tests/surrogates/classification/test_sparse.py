import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from experiments._shapes import BEAM, CORNERS
from surrogates import AssumptionWarning, SparseGPClassifier
from surrogates.base._kernels import Kernel
from surrogates.base._links import LINKS
from surrogates.classification.sparse._posterior import class_probabilities, merge_rows
from surrogates.classification.sparse._tuning import Evidence

LOADS, FAILED = CORNERS.sample(120, 0)
QUERIES = CORNERS.sample(50, 1)[0]
BOTH_LINKS = pytest.mark.parametrize("link", ["logit", "probit"])


@parametrize_with_checks([SparseGPClassifier(n_inducing=20)])
@pytest.mark.filterwarnings("ignore::surrogates.AssumptionWarning")
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("name", "kernel"), [("rbf", RBF([2000, 70])), ("matern", Matern([2000, 70], nu=2.5))]
)
def test_fixed_and_dense_it_agrees_with_scikit_learn(name, kernel):
    peer = GaussianProcessClassifier(ConstantKernel(9.0) * kernel, optimizer=None)
    peer.fit(LOADS, FAILED)
    ours = SparseGPClassifier(name, n_inducing=120, amplitude=3.0, length_scale=[2000, 70])
    ours.fit(LOADS, FAILED)
    assert_allclose(
        ours.latent_mean_and_variance(QUERIES), peer.latent_mean_and_variance(QUERIES), atol=1e-5
    )
    # scikit-learn averages the logistic function by a five-term approximation.
    assert_allclose(ours.predict_proba(QUERIES), peer.predict_proba(QUERIES), atol=5e-4)
    assert_allclose(ours.log_marginal_likelihood_value_, peer.log_marginal_likelihood_value_)


@BOTH_LINKS
@pytest.mark.parametrize("kernel", ["rbf", "matern32", "matern52"])
def test_evidence_gradient_matches_finite_differences(link, kernel):
    samples = merge_rows(LOADS / LOADS.std(axis=0), FAILED, 1.0 + np.arange(120) % 3)
    evidence = Evidence(samples, samples.points[::8], LINKS[link], np.zeros(120))

    def at(logs):
        return evidence(Kernel(kernel, np.exp(logs[1:]), np.exp(2 * logs[0])))

    logs = np.array([1.0, 0.2, -0.1])
    slopes = [(at(logs + step)[0] - at(logs - step)[0]) / 0.02 for step in 0.01 * np.eye(3)]
    assert_allclose(at(logs)[1], slopes, rtol=3e-3, atol=1e-2)


@BOTH_LINKS
def test_propagated_mean_matches_importance_sampling_on_separable_data(link):
    x = np.linspace(-1, 1, 10)[:, None]
    failed = x[:, 0] > 0
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(10), 100 * RBF()(x), 100_000)
    chance = LINKS[link].cdf(draws)
    likelihood = np.where(failed, chance, 1 - chance).prod(axis=1)
    model = SparseGPClassifier(link=link, amplitude=10, length_scale=1, inference="ep")
    mean, _ = model.fit(x, failed).latent_mean_and_variance(x)
    expected = np.average(draws, axis=0, weights=likelihood)
    assert_allclose(mean, expected, rtol=0.03, atol=0.05)


@BOTH_LINKS
def test_propagation_is_exact_for_independent_samples(link):
    model = SparseGPClassifier(link=link, amplitude=10, length_scale=0.01, inference="ep")
    mean, variance = model.fit([[0], [1]], [0, 1]).latent_mean_and_variance([[1]])
    f = np.linspace(-80, 80, 4001)
    density = LINKS[link].cdf(f) * stats.norm.pdf(f, scale=10)
    expected = [np.average(f, weights=density), np.cov(f, aweights=density, ddof=0)]
    assert_allclose([mean[0], variance[0]], expected, rtol=3e-3)


@pytest.mark.parametrize("mean", [-300.0, -40.0, -9.0, -0.5])
@pytest.mark.parametrize("deviation", [0.0, 0.7, 4.0, 30.0])
def test_logistic_average_is_accurate_in_both_tails(mean, deviation):
    z = np.linspace(-14, 20, 20_001)
    expected = integrate.trapezoid(special.expit(mean + deviation * z) * stats.norm.pdf(z), z)
    both = class_probabilities(LINKS["logit"], np.array([mean, -mean]), np.full(2, deviation**2))
    assert_allclose([both[0, 1], both[1, 0]], expected, rtol=1e-8)


def test_probit_average_is_its_closed_form():
    mean, variance = np.array([-40.0, -3.0, 0.0, 25.0]), np.array([3.0, 0.0, 1.0, 8.0])
    score = mean / np.sqrt(1 + variance)
    expected = np.column_stack([special.ndtr(-score), special.ndtr(score)])
    assert_allclose(class_probabilities(LINKS["probit"], mean, variance), expected, rtol=1e-12)


@BOTH_LINKS
def test_large_separable_loads_give_the_same_in_any_unit(link):
    newtons = np.linspace(1e5, 5e5, 20)[:, None]
    answers = [
        SparseGPClassifier(link=link)
        .fit(newtons / unit, newtons[:, 0] > 3e5)
        .predict_proba([[1.1e5 / unit], [4.9e5 / unit]])[:, 1]
        for unit in (1, 1000)
    ]
    assert answers[0][0] < 0.05
    assert answers[0][1] > 0.95
    assert_allclose(*answers, rtol=1e-6)


@BOTH_LINKS
def test_separable_data_are_safe_at_no_load_and_flagged_far_away(link):
    loads = np.linspace(0, 2, 40)[:, None]
    model = SparseGPClassifier(link=link).fit(loads, loads[:, 0] > 1)
    assert model.predict_proba([[0], [0.5], [0.9]])[:, 1].max() < 0.05
    assert model.predict_proba([[1.1], [2]])[:, 1].min() > 0.95
    with pytest.warns(AssumptionWarning, match="far outside its fitted range, 0 to 2"):
        assert model.predict_proba([[200]])[0, 1] == pytest.approx(0.5)


def test_row_order_and_repetition_change_nothing():
    counts = np.arange(120) % 4
    rows = np.random.default_rng(0).permutation(np.repeat(np.arange(120), counts))
    weighted = SparseGPClassifier().fit(LOADS, FAILED, sample_weight=counts)
    repeated = SparseGPClassifier().fit(LOADS[rows], FAILED[rows])
    assert_array_equal(weighted.predict_proba(QUERIES), repeated.predict_proba(QUERIES))


def test_units_offsets_and_a_constant_column_change_nothing():
    def moved(loads):
        return loads * [1e6, 1e-5] + [4e10, 0]

    plain = SparseGPClassifier("matern").fit(LOADS, FAILED).predict_proba(QUERIES)
    other = SparseGPClassifier("matern").fit(moved(LOADS), FAILED)
    assert_allclose(other.predict_proba(moved(QUERIES)), plain, rtol=1e-5)
    padded = SparseGPClassifier("matern").fit(np.insert(LOADS, 1, 0.1, axis=1), FAILED)
    assert_allclose(padded.predict_proba(np.insert(QUERIES, 1, 0.1, axis=1)), plain, atol=1e-6)


@BOTH_LINKS
def test_heavy_weights_recover_the_observed_shares(link):
    loads, shares = np.arange(4.0)[:, None], np.array([0.001, 0.1, 0.6, 0.99])
    model = SparseGPClassifier(link=link).fit(
        np.vstack([loads, loads]), [1] * 4 + [0] * 4, sample_weight=1e6 * np.r_[shares, 1 - shares]
    )
    assert_allclose(model.predict_proba(loads)[:, 1], shares, rtol=0.01)


def test_many_rows_need_few_inducing_points_and_find_the_true_contour():
    model = SparseGPClassifier(link="probit").fit(*BEAM.sample(15_000, 0))
    assert len(model.inducing_points_) < 100
    within, beyond = (model.predict_proba(k * BEAM.boundary(0.1))[:, 1] for k in (0.975, 1.025))
    assert within.max() < 0.1 < beyond.min()


def test_an_irrelevant_feature_gets_a_long_length_scale():
    points = np.random.default_rng(0).uniform(-1, 1, (300, 2))
    model = SparseGPClassifier(amplitude=5.0).fit(points, np.abs(points[:, 0]) > 0.5)
    assert model.length_scale_[1] > 5 * model.length_scale_[0]
    assert model.amplitude_ == pytest.approx(5.0)


def test_it_composes_with_frames_searches_and_routed_metadata():
    frame = pd.DataFrame(LOADS, columns=["axial", "shear"])
    words = np.where(FAILED, "fail", "pass")
    grid = {"sparsegpclassifier__link": ["logit", "probit"]}
    search = GridSearchCV(make_pipeline(SparseGPClassifier()), grid, cv=2, n_jobs=2)
    best = pickle.loads(pickle.dumps(search.fit(frame, words).best_estimator_))
    assert best.score(frame, words) > 0.9
    with pytest.raises(ValueError, match="feature names"):
        best.predict(frame.rename(columns={"shear": "torque"}))
    with sklearn.config_context(enable_metadata_routing=True):
        model = SparseGPClassifier().set_fit_request(sample_weight=True)
        model.set_score_request(sample_weight=False)
        params = {"groups": np.arange(120) % 6, "sample_weight": np.full(120, 2)}
        scores = cross_validate(model, frame, words, cv=GroupKFold(2), params=params)
    assert scores["test_score"].min() > 0.75


@pytest.mark.parametrize(
    ("options", "outcomes", "message"),
    [
        ({}, np.zeros(120), "No failure was seen"),
        ({}, np.ones(120), "Every sample failed"),
        ({"kernel": "linear"}, FAILED, "kernel must be one of"),
        ({"link": "weibull"}, FAILED, "link must be one of"),
        ({"inference": "exact"}, FAILED, "inference must be one of"),
        ({"n_inducing": "all"}, FAILED, "n_inducing"),
        ({"amplitude": 0}, FAILED, "amplitude must be"),
        ({"length_scale": [1, 2, 3]}, FAILED, "each of the 2 features"),
        ({"length_scale": [1, -2]}, FAILED, "length_scale must be a finite number"),
    ],
)
def test_bad_input_is_named(options, outcomes, message):
    with pytest.raises(ValueError, match=message):
        SparseGPClassifier(**options).fit(LOADS, outcomes)
