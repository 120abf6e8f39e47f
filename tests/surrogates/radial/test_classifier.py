import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from sklearn.preprocessing import RobustScaler, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from experiments._shapes import BAR, BEAM, BOLT, CORNERS, FRAME, TSAI_WU
from surrogates import AssumptionWarning, RadialGPClassifier
from surrogates.base._ellipsoid import AxisEllipsoid

pytestmark = pytest.mark.filterwarnings("error")
LOADS, FAILED = CORNERS.sample(300, 0)


@pytest.fixture(scope="module")
def corners():
    return RadialGPClassifier().fit(LOADS, FAILED)


def pf(model, loads):
    return model.predict_proba(loads)[:, 1]


@parametrize_with_checks([RadialGPClassifier()])
def test_scikit_learn_checks(estimator, check):
    warnings.simplefilter("ignore", AssumptionWarning)
    check(estimator)


@pytest.mark.parametrize(
    ("link", "peer"),
    [("probit", stats.norm), ("logit", stats.logistic), ("weibull", stats.gumbel_l)],
)
def test_with_one_load_and_many_samples_it_is_maximum_likelihood(link, peer):
    rng = np.random.default_rng(0)
    x = np.repeat(np.linspace(60.0, 140.0, 21), 2)
    tested = np.full(21, 2000)
    broke = rng.binomial(tested, peer.cdf(np.log(x[::2] / 100) / 0.1))
    counts, failed = np.column_stack([broke, tested - broke]).ravel(), np.tile([True, False], 21)

    def loss(p):
        latent = np.log(x / p[0]) / p[1]
        return -counts @ np.where(failed, peer.logcdf(latent), peer.logsf(latent))

    median, scatter = optimize.minimize(loss, [100, 0.1], method="Nelder-Mead").x
    model = RadialGPClassifier(link).fit(x[:, None], failed, counts)
    assert pf(model, x[:, None]) == pytest.approx(peer.cdf(np.log(x / median) / scatter), abs=1e-3)
    assert model.scatter_ == pytest.approx(scatter * peer.std(), rel=0.01)


@pytest.mark.parametrize(
    ("shape", "n", "error"), [(BAR, 2000, 0.03), (BOLT, 2000, 0.02), (FRAME, 1000, 0.05)]
)
def test_it_finds_the_true_median_boundary(shape, n, error):
    model = RadialGPClassifier().fit(*shape.sample(n, 1))
    factor = model.posterior_.reserve_factor(shape.boundary(0.5), 0.5, None)
    assert np.abs(factor - 1).mean() < error


def test_more_rows_than_the_pilot_all_count():
    model = RadialGPClassifier().fit(*BEAM.sample(60_000, 0))
    factor = model.posterior_.reserve_factor(BEAM.boundary(0.001), 0.001, None)
    assert np.abs(factor - 1).mean() < 0.007
    assert model.scatter_ == pytest.approx(BEAM.scatter, rel=0.04)


@given(st.floats(0, 2 * np.pi))
def test_pf_is_zero_at_the_origin_and_never_falls_along_a_ray(corners, angle):
    ray = np.outer([0, *np.geomspace(1e-9, 1e9, 300)], [2000 * np.cos(angle), 90 * np.sin(angle)])
    for confidence in (None, 0.05, 0.99):
        along = corners.posterior_.probability(ray, confidence)
        assert along[0] == 0
        assert along[-1] == pytest.approx(1)
        assert np.all(np.diff(along) >= -1e-15)


@settings(max_examples=5)
@given(st.integers(0, 1000), st.lists(st.floats(-6, 6), min_size=3, max_size=3))
def test_units_and_the_order_of_rows_and_columns_change_nothing(seed, powers):
    rng = np.random.default_rng(seed)
    loads, failed = TSAI_WU.sample(200, seed)
    units, rows, columns = 10.0 ** np.array(powers), rng.permutation(200), rng.permutation(3)
    moved = (loads * units)[:, columns]
    plain = RadialGPClassifier().fit(loads, failed)
    other = RadialGPClassifier().fit(moved[rows], failed[rows])
    assert pf(other, moved) == pytest.approx(pf(plain, loads), abs=1e-6)


def test_a_grid_of_loads_is_also_free_of_units_and_order():
    axes = np.linspace(-2300, 3400, 15), np.linspace(-140, 140, 15)
    loads = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    failed = CORNERS.utilisation(loads) > 1
    moved = (loads * [1e-3, 7.1])[::-1, ::-1]
    plain = RadialGPClassifier().fit(loads, failed)
    other = RadialGPClassifier().fit(moved, failed[::-1])
    assert pf(other, moved)[::-1] == pytest.approx(pf(plain, loads), abs=1e-6)


def test_a_preload_shifts_the_answer_and_may_be_given_by_name(corners):
    shifted = pd.DataFrame(LOADS + np.array([5000, -300]), columns=["N", "M"])
    model = RadialGPClassifier(origin={"M": -300, "N": 5000}).fit(shifted, FAILED)
    assert pf(model, shifted) == pytest.approx(pf(corners, LOADS), abs=1e-6)


def test_words_give_the_same_model_as_ones_and_zeros(corners):
    model = RadialGPClassifier().fit(LOADS, np.where(FAILED, "fail", "pass"))
    assert model.classes_.tolist() == ["fail", "pass"]
    assert model.predict_proba(LOADS)[:, 0] == pytest.approx(pf(corners, LOADS))


@pytest.mark.parametrize("unit", [1, 1e-3])
def test_large_separated_loads_fail_for_sure(unit):
    loads = np.linspace(1e5, 5e5, 20)[:, None]
    model = RadialGPClassifier().fit(loads * unit, loads[:, 0] > 3e5)
    assert pf(model, [[4.9e5 * unit]]) > 0.99


def test_a_direction_without_samples_is_cautious_and_warned_of():
    model = RadialGPClassifier().fit(*BOLT.sample(300, 0))
    with pytest.warns(AssumptionWarning, match="no samples near"):
        reversed_load = pf(model, [[-24e3, -15]])
    assert pf(model, [[24e3, 15]]) < 1e-4 < 0.5 < reversed_load


@pytest.mark.parametrize(
    "outcomes",
    [~FAILED, FAILED | (CORNERS.utilisation(LOADS) < 0.3), np.arange(300) % 2 == 0],
    ids=["reversed", "unsafe core", "unrelated"],
)
def test_failures_nearer_the_origin_than_survivors_are_warned_of(outcomes):
    with pytest.warns(AssumptionWarning, match="contradict"):
        RadialGPClassifier().fit(LOADS, outcomes)


def test_a_wide_gap_between_survivors_and_failures_is_warned_of():
    with pytest.warns(AssumptionWarning, match="Add samples in the gap"):
        RadialGPClassifier().fit([[1.0], [2.0]], [0, 1], sample_weight=[50, 50])


def test_a_direction_with_more_scatter_gets_its_own_tail():
    rng = np.random.default_rng(0)
    loads = rng.uniform(-2, 2, (3000, 1))
    scatter = np.where(loads[:, 0] > 0, 0.15, 0.03)
    model = RadialGPClassifier().fit(loads, np.log(abs(loads[:, 0])) > rng.normal(0, scatter))
    factor = model.posterior_.reserve_factor(np.array([[1.0], [-1.0]]), 0.01, None)
    assert factor == pytest.approx(np.exp(stats.norm.ppf(0.01) * np.array([0.15, 0.03])), rel=0.05)


def test_one_stray_failure_is_warned_of():
    loads, failed = BEAM.sample(1000, 0)
    with pytest.warns(AssumptionWarning, match="1 failure"):
        RadialGPClassifier().fit(np.vstack([loads, [600, 0]]), np.append(failed, True))


@pytest.mark.parametrize("scaler", [StandardScaler(), RobustScaler()])
def test_centred_loads_are_warned_of(scaler):
    with pytest.warns(AssumptionWarning, match="scaler"):
        RadialGPClassifier().fit(scaler.fit_transform(LOADS), FAILED)


def test_a_load_held_constant_is_taken_for_a_forgotten_preload():
    loads = np.column_stack([np.linspace(0, 2, 40), np.full(40, 7.0)])
    with pytest.warns(AssumptionWarning, match="preload"):
        RadialGPClassifier().fit(loads, loads[:, 0] > 1)


@pytest.mark.parametrize(
    ("options", "outcomes", "message"),
    [
        ({}, np.zeros(300), "No failure was seen.*higher loads"),
        ({}, np.ones(300), "Every sample failed.*lower loads"),
        ({"link": "cauchy"}, FAILED, "link must be one of"),
        ({"origin": [0, 0, 0]}, FAILED, "each of the 2 load"),
        ({"failure_label": "x"}, FAILED, "not among the labels"),
    ],
)
def test_bad_input_names_its_cause(options, outcomes, message):
    with pytest.raises(ValueError, match=message):
        RadialGPClassifier(**options).fit(LOADS, outcomes)


def test_the_ellipsoids_derivatives_match_finite_differences():
    rng = np.random.default_rng(0)
    parameters, loads = rng.normal(0, 0.4, 9), rng.normal(size=(5, 3))
    numeric = optimize.approx_fprime(parameters, lambda p: AxisEllipsoid(p, 3).linearise(loads)[0])
    assert AxisEllipsoid(parameters, 3).linearise(loads)[1] == pytest.approx(numeric, abs=1e-5)


def test_a_survivor_among_far_failures_does_not_upset_a_weibull_fit():
    loads = np.r_[np.linspace(0.47, 0.98, 21), 1.15, 1.25, 1.52, 1.73, 1.78, 1.82, 1.99, 2.0, 2.05]
    failed = np.isin(np.arange(30), [12, 13, 14, 15, 17, 18, 21, 22, 23, 24, 25, 26, 28, 29])
    model = RadialGPClassifier("weibull").fit(loads[:, None], failed)
    assert not any(check.failed for check in model.diagnose().values())
    assert 0.3 < model.scatter_ < 0.75
