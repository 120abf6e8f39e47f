import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern

from surrogates.base._gp import fit_kriging


def points(n, d=2, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (n, d))


def wavy(x):
    return np.sin(3 * x[:, 0]) + np.exp(x[:, 1])


@pytest.mark.parametrize(
    ("n", "d", "function"),
    [(20, 3, lambda x: 1 + x[:, 0] ** 2 - x[:, 1] * x[:, 2]), (30, 20, lambda x: x.sum(axis=1))],
)
def test_a_quadratic_is_found_exactly(n, d, function):
    X, fresh = points(n, d), points(50, d, seed=1)
    assert_allclose(fit_kriging(X, function(X)).mean(fresh), function(fresh), atol=1e-6)


def test_a_smooth_function_is_found_and_its_errors_lie_within_the_intervals():
    X, fresh = points(40), points(200, seed=1)
    model = fit_kriging(X, wavy(X), start=fit_kriging(X[:20], wavy(X[:20])))
    mean, std = model.moments(fresh)
    assert np.abs(mean - wavy(fresh)).mean() < 2e-3
    assert np.mean(np.abs(mean - wavy(fresh)) < 2.57 * std) > 0.9


def test_units_and_order_do_not_matter():
    X, fresh, units = points(25), points(20, seed=1), np.array([1e-5, 1e6])
    other = fit_kriging((X * units + units)[::-1], 3e7 * wavy(X)[::-1])
    expected = fit_kriging(X, wavy(X)).moments(fresh)
    assert_allclose(np.array(other.moments(fresh * units + units)) / 3e7, expected, atol=1e-4)


def test_the_posterior_and_the_left_out_errors_are_those_of_scikit_learn():
    X, fresh = points(60, 1), points(5, 1, seed=1)
    y = np.sin(4 * X[:, 0]) + np.random.default_rng(2).normal(0, 0.1, 60)
    model = fit_kriging(X, y)
    assert_allclose(model.noise_std, 0.1, rtol=0.25)
    length, plane, square, product, signal, noise = np.exp(model.logs)
    dot = DotProduct(1e-12)
    stationary = RBF(length) if model.shape == "rbf" else Matern(length, nu=2.5)
    kernel = 1 + plane**2 * dot + (square**2 + product**2) * dot**2 + signal**2 * stationary
    peer = GaussianProcessRegressor(kernel, alpha=noise**2, optimizer=None)
    x, fresh_x, values = (X - X.mean()) / X.std(), (fresh - X.mean()) / X.std(), y - y.mean()
    mean, covariance = peer.fit(x, values).predict(fresh_x, return_cov=True)
    assert_allclose(model.mean(fresh), y.mean() + mean, atol=1e-6)
    assert_allclose(model.covariance(fresh), y.var() * covariance, atol=1e-8)
    left_out = values[0] - peer.fit(x[1:], values[1:]).predict(x[:1])
    assert_allclose(model.left_out_errors[0], left_out, atol=1e-6)
