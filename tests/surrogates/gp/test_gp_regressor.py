import pickle
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from scipy import stats
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from experiments._punching_shear import held_out
from surrogates import AssumptionWarning, GPRegressor

quietly = pytest.mark.filterwarnings("ignore::surrogates.AssumptionWarning")


def wave(rows, noise=0.1, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (rows, 2))
    return X, np.sin(3 * X[:, 0]) + rng.normal(0, noise, rows)


def in_groups(n_groups, each, seed=0):
    X, y = wave(n_groups * each, seed=seed)
    groups = np.repeat(np.arange(n_groups), each)
    return X, y + np.random.default_rng(seed + 9).normal(0, 0.5, n_groups)[groups], groups


@pytest.fixture(scope="module")
def fitted():
    return GPRegressor().fit(*wave(120))


@quietly
@parametrize_with_checks([GPRegressor()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_noise_is_learned_and_an_idle_feature_gets_a_long_length_scale(fitted):
    assert fitted.noise_std_ == pytest.approx(0.1, rel=0.2)
    assert fitted.length_scale_[1] > 10 * fitted.length_scale_[0]


@pytest.mark.parametrize("kernel", ["rbf", "matern"])
def test_units_and_row_order_change_nothing(kernel):
    X, y = wave(30)
    units, queries = np.array([1e6, 1e-6]), X[:5] / 2
    mean, std = GPRegressor(kernel).fit(X, y).predict(queries, return_std=True)
    other = GPRegressor(kernel).fit(X[::-1] * units, 1e-9 * y[::-1])
    np.testing.assert_allclose(
        other.predict(queries * units, return_std=True), [1e-9 * mean, 1e-9 * std], rtol=1e-7
    )


def test_a_narrow_range_far_from_zero_is_resolved():
    u = np.linspace(-1, 1, 7)
    model = GPRegressor().fit(1.05e6 + 5e4 * u[:, None], 1 + 2 * u + 3 * u**2)
    np.testing.assert_allclose(model.predict([[1.05e6], [1.075e6]]), [1, 2.75], atol=1e-3)


def test_given_noise_is_kept_and_zero_interpolates():
    X, y = wave(15)
    assert GPRegressor(noise=3.0).fit(X, 100 * y).noise_std_ == pytest.approx(3.0)
    np.testing.assert_allclose(GPRegressor("matern", noise=0).fit(X, y).predict(X), y, atol=1e-5)


def test_t_intervals_hold_from_few_rows_and_are_all_but_normal_from_many(fitted):
    shares = []
    for seed in range(12):
        X, y = wave(408, seed=seed)
        model = GPRegressor().fit(X[:8], y[:8])
        with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
            mean, std = model.predict(X[8:], return_std=True, include_noise=True)
        shares.append(np.mean(np.abs(y[8:] - mean) < stats.t.ppf(0.95, model.df_resid_) * std))
    assert np.mean(shares) > 0.85
    assert fitted.df_resid_ > 100


def test_repeated_rows_are_averaged_and_contradict_zero_noise():
    X, y = [[1], [1], [2]], [0.02, 0.04, 0.05]
    assert GPRegressor().fit(X, y).predict([[1]]) == pytest.approx(0.03, abs=0.005)
    with pytest.warns(AssumptionWarning, match="more than the noise explains"):
        GPRegressor(noise=0).fit(X, y)


@quietly
@pytest.mark.parametrize(("X", "y"), [([[1]], [0.02]), ([[1], [2]], [0, 0])])
def test_a_constant_target_warns_and_stays_unsure_elsewhere(X, y):
    with pytest.warns(AssumptionWarning, match="y is constant"):
        model = GPRegressor().fit(X, y)
    mean, std = model.predict([[1], [10]], return_std=True)
    np.testing.assert_allclose(mean, y[0])
    assert std[1] > 100 * std[0]


def test_dense_float32_rows_on_a_line_leave_the_rest_unknown():
    t = np.linspace(0, 1, 500, dtype=np.float32)
    model = GPRegressor().fit(np.column_stack([t, t]), np.sin(12 * t))
    with pytest.warns(AssumptionWarning, match="combination of features"):
        mean, std = model.predict([[0.5, 0.5], [1, 0]], return_std=True)
    assert mean.dtype == np.float64
    assert mean[0] == pytest.approx(np.sin(6), abs=1e-4)
    assert std[1] > 0.9 * model.signal_std_


def test_extrapolation_names_the_feature():
    X, y = wave(20)
    model = GPRegressor().fit(pd.DataFrame(X, columns=["depth", "span"]), y)
    with pytest.warns(AssumptionWarning, match=r"1 of 2 .* \['span'\]"):
        model.predict(pd.DataFrame({"depth": [0, 0], "span": [0, 5]}))


@quietly
@pytest.mark.parametrize("n_inducing", ["auto", 40])
def test_intervals_for_a_new_group_carry_its_offset(n_inducing):
    model = GPRegressor(n_inducing=n_inducing).fit(*in_groups(40, 4))
    assert model.group_std_ == pytest.approx(0.5, rel=0.3)
    assert model.noise_std_ == pytest.approx(0.1, rel=0.2)
    X, y, _ = in_groups(2000, 1, seed=1)
    mean, std = model.predict(X, return_std=True, include_noise=True)
    assert np.mean(np.abs(y - mean) < 1.645 * std) == pytest.approx(0.9, abs=0.06)
    # The mean of 40 offsets is known to 1/√40 of their scatter, however many rows each has.
    assert model.predict(X, return_std=True)[1].min() > model.group_std_ / np.sqrt(41)


def test_two_groups_warn():
    with pytest.warns(AssumptionWarning, match="2 group"):
        GPRegressor().fit(*in_groups(2, 5))


@quietly
def test_many_rows_go_through_inducing_points_and_keep_fine_detail():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 1, (4000, 1))
    truth = np.sin(300 * X[:, 0])
    model = GPRegressor().fit(X, truth + rng.normal(0, 0.1, len(X)))
    mean, std = model.predict(X, return_std=True)
    assert model.n_inducing_ < 1000
    assert np.std(mean - truth) < 0.04
    assert np.mean(np.abs(mean - truth) < 1.645 * std) > 0.85


def test_too_few_inducing_points_warn():
    with pytest.warns(AssumptionWarning, match="Raise n_inducing"):
        GPRegressor(n_inducing=3).fit(*wave(40, noise=0.01))


def test_draws_follow_the_predicted_covariance(fitted):
    X = [[0.0, 0.0], [0.1, 0.0], [0.8, 0.5]]
    mean, covariance = fitted.predict(X, return_cov=True)
    draws = fitted.sample_y(X, 20_000)
    np.testing.assert_allclose(draws.mean(axis=1), mean, atol=1e-3)
    np.testing.assert_allclose(np.cov(draws), covariance, atol=0.05 * covariance.max())
    noisy = fitted.predict(X, return_cov=True, include_noise=True)[1]
    np.testing.assert_allclose(noisy - covariance, fitted.noise_std_**2 * np.eye(3), atol=1e-12)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_fit_is_repeatable_and_leaves_torch_as_it_was(fitted, mode):
    state = torch.get_rng_state(), torch.get_default_dtype(), torch.get_num_threads()
    with mode():
        again = GPRegressor().fit(*wave(120))
        assert not torch.is_grad_enabled()
    assert torch.equal(state[0], torch.get_rng_state())
    assert state[1:] == (torch.get_default_dtype(), torch.get_num_threads())
    assert again.predict([[0.3, 0.1]]) == fitted.predict([[0.3, 0.1]])
    assert b"torch" not in pickle.dumps(again)


@quietly
def test_groups_are_routed_through_a_pipeline_and_a_parallel_search():
    X, y, groups = in_groups(10, 4)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), GPRegressor().set_fit_request(groups=True))
        folds = cross_validate(
            pipeline, X, y, cv=GroupKFold(2), params={"groups": groups}, return_estimator=True
        )
        grid = {"gpregressor__kernel": ["rbf", "matern"]}
        with joblib.parallel_config(backend="threading"):
            search = GridSearchCV(pipeline, grid, cv=GroupKFold(2), n_jobs=2)
            search.fit(X, y, groups=groups)
    for model in [*folds["estimator"], search.best_estimator_]:
        assert model[-1].group_std_ > 0.1


@pytest.mark.parametrize(
    ("options", "groups", "message"),
    [
        ({"kernel": "cubic"}, None, "kernel must be one of"),
        ({"noise": -1}, None, "noise must be"),
        ({"n_inducing": 0}, None, "n_inducing"),
        ({}, [1, 2], r"one label a row, shape \(3,\)"),
        ({}, ["a", None, "b"], "no label in row 1"),
    ],
)
def test_bad_settings_are_refused(options, groups, message):
    with pytest.raises(ValueError, match=message):
        GPRegressor(**options).fit([[0], [1], [2]], [0, 1, 4], groups)


def test_impossible_requests_are_refused(fitted):
    with pytest.raises(ValueError, match="not for both"):
        fitted.predict([[0, 0]], return_std=True, return_cov=True)
    with pytest.raises(ValueError, match="too large"):
        fitted.sample_y(np.zeros((20_000, 2)))


@quietly
def test_punching_shear_with_whole_series_held_out(reference):
    rmse, share = held_out(reference("punching_shear.csv"))
    assert rmse <= 0.17
    assert 0.85 <= share <= 0.95


def test_batch_is_another_name_for_groups():
    X, y, labels = in_groups(6, 3)
    expected = GPRegressor().fit(X, y, groups=labels).group_std_
    assert GPRegressor().fit(X, y, batch=labels).group_std_ == expected > 0
    with pytest.raises(ValueError, match="Give one"):
        GPRegressor().fit(X, y, labels, batch=labels)
