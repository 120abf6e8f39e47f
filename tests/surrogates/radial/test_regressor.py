import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.utils.estimator_checks import check_estimator

from surrogates import AssumptionWarning, RadialGPRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def loads(n, d=2, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (n, d))


def oval(x):
    return np.hypot(x[:, 0], 2 * x[:, 1]) + 0.3 * x[:, 0]


def kinked(x):
    return np.maximum(oval(x), 1.4 * np.abs(x[:, 0] + x[:, 1]))


FRESH = 0.8 * loads(200, seed=1)


@pytest.mark.parametrize(
    "response",
    [
        lambda x: 80 + 300 * oval(x),
        lambda x: 5 - oval(x) - oval(x) ** 3,
        lambda x: np.tanh(oval(x)),
        lambda x: oval(x) ** 6,
        lambda x: x[:, 0] - 2 * x[:, 1],
        lambda x: np.maximum(x[:, 0] + x[:, 1], 0) ** 2,
        lambda x: 2 * x[:, 0] + x[:, 0] ** 2 + 3 * x[:, 1] ** 2,
        lambda x: np.abs(x[:, 0]) + x[:, 1] ** 2,
    ],
    ids=["offset", "falling", "level", "steep", "signed", "unloaded", "Tsai-Wu", "interaction"],
)
def test_any_smooth_law_is_found_from_40_runs_and_shows_no_scatter(response):
    X = loads(40)
    model = RadialGPRegressor().fit(X, response(X))
    assert np.abs(model.predict(FRESH) - response(FRESH)).mean() < 0.015 * response(FRESH).std()
    assert model.scatter_ < 0.003


def test_kinks_are_not_taken_for_scatter_and_intervals_cover_them():
    X = loads(60)
    model = RadialGPRegressor().fit(X, kinked(X))
    mean, std = model.predict(FRESH, return_std=True)
    assert model.scatter_ < 0.003
    assert np.abs(mean / kinked(FRESH) - 1).mean() < 0.01
    assert np.mean(np.abs(mean - kinked(FRESH)) < stats.t.ppf(0.975, model.df_resid_) * std) > 0.88


@pytest.mark.parametrize("n", [150, 1000])
def test_scatter_is_measured_and_predicted_for_a_new_run(n):
    X, rng = loads(n), np.random.default_rng(2)
    model = RadialGPRegressor().fit(X, (oval(X) / rng.lognormal(0, 0.05, n)) ** 2)
    assert_allclose(model.scatter_, 0.05, rtol=2 / np.sqrt(n))
    mean, std = model.predict([[0.0, 0.5]], return_std=True, include_noise=True)
    assert_allclose(mean, np.exp(2 * 0.05**2), atol=0.5 / np.sqrt(n))
    assert_allclose(std, 0.1, rtol=0.2)


def test_directions_that_leave_a_mode_unloaded_do_not_hide_its_scatter():
    X, strength = loads(150), np.random.default_rng(2).lognormal(0, 0.06, 150)
    model = RadialGPRegressor().fit(X, np.maximum(X[:, 0] + X[:, 1], 0) / strength)
    assert_allclose(model.scatter_, 0.06, rtol=0.2)


@pytest.mark.parametrize("d", [1, 10])
def test_it_takes_one_load_or_ten(d):
    X, fresh, weights = loads(12 * d + 4, d), 0.5 * loads(50, d, seed=1), np.linspace(1, 3, d)
    model = RadialGPRegressor().fit(X, np.linalg.norm(X * weights, axis=1))
    assert_allclose(model.predict(fresh), np.linalg.norm(fresh * weights, axis=1), rtol=0.01)


def test_units_offsets_and_order_do_not_matter():
    X = loads(50)
    y = kinked(X) * np.random.default_rng(3).lognormal(0, 0.03, 50)
    mean, std = RadialGPRegressor().fit(X, y).predict(FRESH, return_std=True)
    units = np.array([1e-4, 1e7])
    other = RadialGPRegressor().fit((X * units)[::-1, ::-1], 7e8 - 3e6 * y[::-1])
    other_mean, other_std = other.predict((FRESH * units)[:, ::-1], return_std=True)
    assert_allclose((7e8 - other_mean) / 3e6, mean, atol=1e-5)
    assert_allclose(other_std / 3e6, std, rtol=1e-3)


def test_rays_start_from_the_origin_given():
    X = pd.DataFrame(loads(20) + np.array([5, -3]), columns=["N", "V"])
    model = RadialGPRegressor(origin={"V": -3, "N": 5}).fit(X, oval(loads(20)))
    swapped = pl.DataFrame({"V": FRESH[:5, 1] - 3, "N": FRESH[:5, 0] + 5})
    assert_allclose(model.predict(swapped), oval(FRESH[:5]), atol=1e-3)


def test_each_output_is_fitted_alone_and_draws_follow_the_covariance():
    X = loads(25)
    both = RadialGPRegressor().fit(X, np.column_stack([kinked(X), X[:, 0]]))
    mean, covariance = RadialGPRegressor().fit(X, kinked(X)).predict(FRESH[:4], return_cov=True)
    assert_allclose(both.predict(FRESH[:4]), np.column_stack([mean, FRESH[:4, 0]]), atol=2e-3)
    assert_allclose(both.predict(FRESH[:4], return_std=True)[1][:, 0] ** 2, covariance.diagonal())
    draws = both.sample_y(FRESH[:4], 20_000)
    assert_allclose(np.cov(draws[:, 0]), covariance, atol=0.05 * covariance.max())


def test_conditions_may_be_numbers_or_words_and_their_unit_does_not_matter():
    def table(n, size, seed):
        x = size * loads(n, 3, seed)
        frame = pd.DataFrame({"N": x[:, 0], "T": 50 * x[:, 2], "V": x[:, 1]})
        frame["air"] = np.resize(["dry", "wet"], n)
        return frame, oval(x) / (1 - 0.2 * x[:, 2] ** 2) * np.resize([1, 1.2], n)

    (X, y), (fresh, truth) = table(60, 1, 0), table(10, 0.8, 1)
    celsius = RadialGPRegressor(conditions=["T", "air"]).fit(X, y).predict(fresh)
    assert_allclose(celsius, truth, rtol=0.005)
    X["T"], fresh["T"] = 1.8 * X["T"] + 32, 1.8 * fresh["T"] + 32
    fahrenheit = RadialGPRegressor(conditions=["T", "air"]).fit(X, y).predict(fresh)
    assert_allclose(fahrenheit, celsius, rtol=1e-4)


@pytest.mark.parametrize("n", [200, 600])
def test_values_that_were_only_exceeded_remove_the_bias_of_leaving_them_out(n):
    rng = np.random.default_rng(4)
    X = rng.uniform(0.5, 1.2, (n, 1))
    y = X[:, 0] * rng.lognormal(0, 0.1, n)
    model = RadialGPRegressor().fit(X, np.minimum(y, 1), exceeded=y > 1)
    assert_allclose(model.predict([[1.0]]), 1, atol=0.03)
    assert RadialGPRegressor().fit(X[y <= 1], y[y <= 1]).predict([[1.0]]) < 0.96


def test_a_row_that_is_listed_twice_does_not_hide_the_scatter():
    X = loads(40)
    y = oval(X) * np.random.default_rng(5).lognormal(0, 0.05, 40)
    twice = RadialGPRegressor().fit(np.vstack([X, X]), np.r_[y, y])
    assert_allclose(twice.scatter_, RadialGPRegressor().fit(X, y).scatter_, rtol=1e-6)


def test_a_row_beyond_the_runs_warns():
    X = loads(12)
    with pytest.warns(AssumptionWarning, match="1 of 2 row") as caught:
        RadialGPRegressor().fit(X, oval(X)).predict([[0.1, 0.1], [3, 0]])
    assert caught[0].message.diagnostic == "fitted_range"


def test_it_passes_the_checks_of_scikit_learn():
    with warnings.catch_warnings(action="ignore"):  # its data are no loads
        check_estimator(RadialGPRegressor())
