import numpy as np
import pytest
from scipy import stats

from surrogates.base._families import FAMILIES
from surrogates.radial._posterior import RayPosterior

pytestmark = pytest.mark.filterwarnings("error")
WEIGHTS, SCATTER = np.array([0.2, 0.5, 0.3]), np.array([0.04, 0.06, 0.1])
MEAN, VARIANCE = np.array([[0.0, 0.01, 0.03]]), np.array([[2e-4, 4e-4, 9e-4]])


def strength(name, scatter):
    """SciPy's distribution with a median of 1."""
    modulus = np.pi / np.sqrt(6) / scatter
    return {
        "lognormal": stats.lognorm(scatter),
        "normal": stats.norm(1, scatter),
        "weibull": stats.weibull_min(modulus, scale=np.log(2) ** (-1 / modulus)),
    }[name]


@pytest.mark.parametrize("name", ["lognormal", "normal", "weibull"])
@pytest.mark.parametrize("confidence", [None, 0.1, 0.95])
@pytest.mark.parametrize("pf", [1e-6, 0.1, 0.9])
def test_it_matches_a_sum_over_the_posterior(name, confidence, pf):
    posterior = RayPosterior(FAMILIES[name], WEIGHTS, SCATTER, MEAN, VARIANCE)
    boundary = posterior.quantile(pf, confidence)[0]
    on_boundary = posterior._replace(mean=MEAN - boundary)
    assert on_boundary.probability(confidence) == pytest.approx(pf, rel=1e-6)

    scores = np.linspace(-8, 8, 20_001)[:, None]
    shares = stats.norm.pdf(scores) * WEIGHTS
    chance = strength(name, SCATTER).cdf(np.exp(boundary - MEAN - scores * VARIANCE**0.5))
    if confidence is None:
        assert np.average(chance, weights=shares) == pytest.approx(pf, rel=1e-4)
    else:
        assert np.average(chance <= pf, weights=shares) == pytest.approx(confidence, abs=1e-3)


@pytest.mark.parametrize("name", ["lognormal", "normal", "weibull"])
def test_loads_far_from_the_boundary_are_sure(name):
    mean = MEAN + np.array([[300.0], [-300.0]])
    posterior = RayPosterior(FAMILIES[name], WEIGHTS, SCATTER, mean, VARIANCE + 0 * mean)
    assert posterior.probability(0.95) == pytest.approx([0, 1], abs=1e-12)
