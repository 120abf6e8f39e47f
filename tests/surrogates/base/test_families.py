import numpy as np
import pytest
from scipy import integrate, stats

from surrogates.base._ellipsoid import AxisEllipsoid
from surrogates.base._families import FAMILIES, LOGNORMAL, Family
from surrogates.base._sites import Cavity

S = 0.12
PEERS = {
    "lognormal": stats.lognorm(S),
    "normal": stats.norm(1, S),
    "weibull": stats.weibull_min(1 / S),
    "loglogistic": stats.fisk(1 / S),
}
F = np.array([-0.7, -0.2, 0.0, 0.15, 0.3])
each_family = pytest.mark.parametrize("name", PEERS)


def likelihoods(peer):
    def between(f):
        low, high = np.exp(f - 0.1), np.exp(f)
        return np.where(f < 0, peer.cdf(high) - peer.cdf(low), peer.sf(low) - peer.sf(high))

    return [
        (Family.outcome_terms, [np.array(True)], lambda f: peer.cdf(np.exp(f))),
        (Family.outcome_terms, [np.array(False)], lambda f: peer.sf(np.exp(f))),
        (Family.failure_terms, [], lambda f: peer.pdf(np.exp(f)) * np.exp(f)),
        (Family.interval_terms, [np.array(0.1)], between),
    ]


def differences(likelihood, f, step):
    below, at, above = (np.log(likelihood(f + h)) for h in (-step, 0, step))
    return np.array([at, (above - below) / (2 * step), (2 * at - above - below) / step**2])


@each_family
def test_a_family_is_scipys_distribution_of_strength(name):
    chances = np.array([1e-9, 1e-3, 0.5, 0.99])
    assert np.exp(FAMILIES[name].quantile(chances, S)) == pytest.approx(PEERS[name].ppf(chances))
    assert FAMILIES[name].cdf(F, S) == pytest.approx(PEERS[name].cdf(np.exp(F)))


@each_family
def test_likelihood_terms_match_scipys_and_their_finite_differences(name):
    for terms, data, likelihood in likelihoods(PEERS[name]):
        ours = np.array(terms(FAMILIES[name], F, S, *data))
        assert ours == pytest.approx(differences(likelihood, F, 1e-4), rel=1e-4, abs=1e-4)


@each_family
def test_an_interval_from_no_load_is_a_plain_failure(name):
    ours = FAMILIES[name].interval_terms(F, S, np.array(np.inf))
    plain = FAMILIES[name].outcome_terms(F, S, np.array(True))
    assert np.array(ours) == pytest.approx(np.array(plain), rel=1e-5, abs=1e-6)


@each_family
@pytest.mark.parametrize("std", [0.04, 0.5])
def test_averaged_terms_match_a_fine_sum(name, std):
    z = np.linspace(-9, 9, 3001)[:, None]
    for terms, data, likelihood in likelihoods(PEERS[name]):

        def average(f, likelihood=likelihood):
            return integrate.trapezoid(stats.norm.pdf(z) * likelihood(f + std * z), z, axis=0)

        ours = np.array(FAMILIES[name].averaged(terms, F[1:], np.array(std**2), S, *data))
        assert ours == pytest.approx(differences(average, F[1:], 1e-3), rel=5e-3, abs=5e-3)


def test_a_survivor_far_above_a_weibull_strength_is_averaged_accurately():
    f = np.linspace(-1, 2, 20_001)[:, None]

    def average(mean):
        return integrate.trapezoid(
            stats.norm.pdf(f, mean, 0.06) * np.exp(-np.exp(f / S)), f, axis=0
        )

    mean = np.array([0.6, 1.0, 1.5])
    ours = FAMILIES["weibull"].averaged(Family.outcome_terms, mean, 0.06**2, S, np.array(False))
    assert np.array(ours) == pytest.approx(differences(average, mean, 1e-3), rel=0.01)


def test_the_site_of_a_normal_likelihood_is_that_likelihood():
    cavity = Cavity.of(*np.array([[0.2], [0.01], [30.0], [4.0]]))
    assert 1 / cavity.variance == pytest.approx(100 - 30)
    assert cavity.mean / cavity.variance == pytest.approx(20 - 4)
    value, *slopes = LOGNORMAL.averaged(Family.failure_terms, cavity.mean, cavity.variance, S)
    site = cavity.site(*slopes)
    assert np.ravel(site) == pytest.approx([S**-2, 0])
    assert value - cavity.log_mass(*site) == pytest.approx(stats.norm(0, S).logpdf(0))


def test_both_forms_of_an_ellipsoid_are_one_surface():
    rng = np.random.default_rng(0)
    ellipsoid, rays = AxisEllipsoid(rng.normal(0, 0.4, 9), 3), rng.normal(size=(5, 3))
    assert ellipsoid.geometry.locate(rays)[0] == pytest.approx(-ellipsoid.linearise(rays)[0])
