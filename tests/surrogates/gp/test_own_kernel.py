import pickle

import gpytorch
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, KFold

from surrogates import GPRegressor, QuadraticResponseSurface

kernels = gpytorch.kernels
X = np.random.default_rng(0).uniform(0, 6, (30, 2))
FRESH = np.random.default_rng(1).uniform(1, 5, (20, 2))


def wave(x):
    return np.sin(x[:, 0]) + 0.5 * x[:, 1]


def test_a_kernel_is_tuned_as_a_copy_and_the_users_is_left_as_it_was():
    kernel = kernels.ScaleKernel(kernels.RQKernel(ard_num_dims=2))
    before = {name: value.clone() for name, value in kernel.state_dict().items()}
    model = GPRegressor(kernel).fit(X, wave(X))
    assert all(torch.equal(before[name], value) for name, value in kernel.state_dict().items())
    assert kernel.training
    assert kernel.raw_outputscale.dtype == torch.float32
    assert kernel.raw_outputscale.grad is None
    assert model.length_scale_[1] > 2 * model.length_scale_[0]
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(FRESH), wave(FRESH), atol=0.03)


@pytest.mark.parametrize("n_inducing", ["auto", 10])
def test_a_linear_kernel_gives_least_squares_with_its_uneven_standard_errors(n_inducing):
    y = X @ [2, -1] + np.random.default_rng(2).normal(0, 0.1, 30)
    model = GPRegressor(kernels.LinearKernel(), n_inducing=n_inducing).fit(X, y)
    mean, std = model.predict(FRESH, return_std=True)
    plane = QuadraticResponseSurface(degree=1).fit(X, y)
    expected, error = plane.predict(FRESH, return_std=True)
    assert_allclose(mean, expected, atol=0.01)
    assert_allclose(std / model.noise_std_, error / plane.residual_std_, rtol=0.02)


def test_a_kernels_own_prior_and_frozen_parameters_are_respected():
    held = kernels.RBFKernel(lengthscale_prior=gpytorch.priors.NormalPrior(0.5, 1e-3))
    assert_allclose(GPRegressor(held).fit(X, wave(X)).kernel_.lengthscale.item(), 0.5, atol=0.01)
    frozen = kernels.RBFKernel().requires_grad_(False)
    assert_allclose(GPRegressor(frozen).fit(X, wave(X)).kernel_.lengthscale.item(), np.log(2))


@pytest.mark.filterwarnings("ignore::surrogates.AssumptionWarning")
def test_a_search_finds_the_kernel_that_suits_the_data():
    summed = kernels.RBFKernel(active_dims=[0]) + kernels.LinearKernel(active_dims=[1])
    search = GridSearchCV(GPRegressor(), {"kernel": [kernels.LinearKernel(), summed]}, cv=KFold(2))
    assert search.fit(X, wave(X)).best_params_["kernel"] is summed


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (kernels.RBFKernel, "an instance of a GPyTorch kernel"),
        (kernels.RBFKernel(ard_num_dims=3), "does not suit 2 feature"),
        (kernels.RBFKernel(batch_shape=torch.Size([2])), "one covariance"),
    ],
)
def test_a_kernel_that_cannot_serve_is_refused(kernel, message):
    with pytest.raises(ValueError, match=message):
        GPRegressor(kernel).fit(X, wave(X))


@pytest.mark.parametrize("model", [GPRegressor(), QuadraticResponseSurface()], ids=repr)
def test_frames_of_any_kind_in_another_order_are_refused(model):
    levels = pd.DataFrame(X, columns=pd.MultiIndex.from_tuples([("N", "kN"), ("V", "kN")]))
    with pytest.raises(ValueError, match="same order"):
        model.fit(levels, wave(X)).predict(levels.iloc[:, ::-1])
    polar = pl.DataFrame({"N": X[:, 0], "V": X[:, 1]})
    with pytest.raises(ValueError, match="same order"):
        model.fit(polar, wave(X)).predict(polar[["V", "N"]])
