import numpy as np
import pytest
from scipy import integrate, stats

from surrogates.base._families import FAMILY_OF_LINK, Family
from surrogates.base._links import LINKS

PEERS = {"probit": stats.norm, "logit": stats.logistic, "weibull": stats.gumbel_l}
each_link = pytest.mark.parametrize("name", PEERS)


def averaged(peer, mean, std):
    def integrand(z):
        return stats.norm.pdf(z) * peer.cdf(mean + std * z)

    step = [np.clip(-mean / std, -11, 11)]
    return integrate.quad(integrand, -12, 12, points=step, epsabs=0, epsrel=1e-12, limit=200)[0]


@each_link
def test_a_link_is_scipys_distribution_far_into_the_tail(name):
    link, peer = LINKS[name], PEERS[name]
    probabilities = np.array([1e-15, 1e-6, 0.1, 0.5, 0.99])
    assert link.ppf(probabilities) == pytest.approx(peer.ppf(probabilities))
    assert link.cdf(peer.ppf(probabilities)) == pytest.approx(probabilities, rel=1e-9, abs=0)
    assert link.std == pytest.approx(peer.std())
    assert link.kurtosis == pytest.approx(peer.stats(moments="k") + 3)
    scores = np.array([-9.0, -1.0, 0.2, 6.0])
    assert link.at_score(scores[:3]) == pytest.approx(peer.ppf(stats.norm.cdf(scores[:3])))
    assert link.score(link.at_score(scores)) == pytest.approx(scores)


@each_link
@pytest.mark.parametrize(("mean", "std"), [(0.3, 0.2), (-7, 1), (-25, 3), (4, 20)])
def test_averages_and_their_derivatives_match_adaptive_quadrature(name, mean, std):
    family, step = FAMILY_OF_LINK[name], 1e-2
    below, at, above = np.log([averaged(PEERS[name], mean + h, std) for h in (-step, 0, step)])
    arguments = np.array([mean], float), np.array([std**2], float), 1.0
    value, slope, curvature = family.averaged(Family.outcome_terms, *arguments, np.array([True]))
    assert np.log(family.average(*arguments)) == pytest.approx(at, abs=1e-3)
    assert value == pytest.approx(at, abs=1e-3)
    assert slope == pytest.approx((above - below) / (2 * step), rel=5e-3)
    assert curvature == pytest.approx((2 * at - above - below) / step**2, abs=5e-3)


@pytest.mark.parametrize(
    ("name", "strength"),
    [("probit", stats.lognorm(0.3)), ("weibull", stats.weibull_min(4)), ("logit", stats.fisk(10))],
)
def test_the_scatter_of_a_coefficient_of_variation_is_that_of_scipy(name, strength):
    shape = strength.args[0]
    scatter = FAMILY_OF_LINK[name].scatter_for(strength.std() / strength.mean())
    assert scatter == pytest.approx(shape if name == "probit" else 1 / shape)
