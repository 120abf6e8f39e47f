import gpytorch
import numpy as np
import pytest
import torch
from scipy import optimize, stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from surrogates.base._gp import (
    Observations,
    exact_posterior,
    inducing_points,
    sparse_posterior,
)
from surrogates.base._kernels import Kernel
from surrogates.gp._tuning import LEVEL_VARIANCE, Likelihood

RNG = np.random.default_rng(0)
POINTS, QUERIES = RNG.uniform(-1, 1, (60, 2)), RNG.uniform(-2, 2, (700, 2))
DATA = Observations(POINTS, np.sin(2 * POINTS).sum(axis=1), RNG.integers(7, size=60))
LENGTH = np.array([0.7, 1.9])
PEERS = {
    "rbf": kernels.RBF(LENGTH),
    "matern32": kernels.Matern(LENGTH, nu=1.5),
    "matern52": kernels.Matern(LENGTH, nu=2.5),
}


@pytest.mark.parametrize("shape", PEERS)
def test_exact_posterior_matches_scikit_learn(shape):
    ours = exact_posterior(Kernel(shape, LENGTH, 2.0, 0.5), DATA, noise=0.01, offset=0.0)
    peer = GaussianProcessRegressor(2.0 * PEERS[shape] + 0.5, alpha=0.01, optimizer=None)
    mean, covariance = peer.fit(POINTS, DATA.values).predict(QUERIES, return_cov=True)
    np.testing.assert_allclose(ours.moments(QUERIES), [mean, covariance.diagonal()], atol=1e-9)
    np.testing.assert_allclose(ours.covariance(QUERIES), covariance, atol=1e-9)


def test_exact_posterior_matches_gpytorch():
    class Model(gpytorch.models.ExactGP):
        def forward(self, x):
            covariance = gpytorch.kernels.RBFKernel().double().forward(x, x)
            return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], covariance)

    likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
    model = Model(torch.tensor(POINTS), torch.tensor(DATA.values), likelihood).eval()
    with torch.no_grad():
        peer = model(torch.tensor(QUERIES[:20]))
    default = np.log(2)  # GPyTorch's starting length scale
    ours = exact_posterior(Kernel("rbf", np.full(2, default)), DATA, likelihood.noise.item(), 0.0)
    np.testing.assert_allclose(ours.moments(QUERIES[:20]), [peer.mean, peer.variance], atol=1e-7)


@pytest.mark.parametrize("offset", [0.0, 0.3])
def test_enough_inducing_points_give_the_exact_posterior(offset):
    kernel = Kernel("rbf", LENGTH, 2.0, 0.5)
    basis = inducing_points(kernel, POINTS, most=60, tolerance=1e-10)
    assert len(basis) < len(POINTS)
    np.testing.assert_allclose(
        sparse_posterior(kernel, DATA, 0.01, offset, basis).moments(QUERIES / 2),
        exact_posterior(kernel, DATA, 0.01, offset).moments(QUERIES / 2),
        atol=1e-5,
    )


@pytest.mark.parametrize("shape", ["rbf", "matern52"])
def test_likelihood_is_the_normal_density_and_its_gradient_is_right(shape):
    logs = np.log([*LENGTH, 1.5, 0.2, 0.4])
    covariance = 1.5**2 * PEERS[shape](POINTS) + LEVEL_VARIANCE + 0.2**2 * np.eye(60)
    density = stats.multivariate_normal(cov=covariance + 0.4**2 * DATA.same_group())
    likelihood = Likelihood(DATA, shape)
    value, gradient = likelihood(logs)
    assert value + 30 * np.log(2 * np.pi) == pytest.approx(-density.logpdf(DATA.values), abs=1e-5)
    differences = optimize.approx_fprime(logs, lambda at: likelihood(at)[0], 1e-6)
    np.testing.assert_allclose(gradient, differences, atol=1e-3)
