"""The limit-state integrals against closed forms, adaptive quadrature and simulation."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from envelope import CouponStrength
from envelope.boundary.limit_state._interference import CriticalStress, FailureProbability
from envelope.boundary.limit_state._part import check_strength
from envelope.boundary.limit_state._table import Table

COUPONS = stats.norm(100, 5).ppf((np.arange(12) + 0.5) / 12)


def population(strength):
    return next(iter(check_strength(strength).families.values()))


def probability(strength, centre, std=0.0, cv=0.0, df=np.inf, confidence=None):
    columns = np.array(np.broadcast_arrays(np.atleast_1d(centre), std, cv), dtype=float)
    return FailureProbability(population(strength), confidence, df, (False, False))(*columns)


def critical(strength, pf, confidence, std=0.0, cv=0.0, df=np.inf):
    solve = CriticalStress(population(strength), pf, confidence, df, (False, False))
    return solve(np.array([std]), np.array([cv]))[0]


def adaptive(function, edges):
    pieces = pairwise(edges)
    return sum(integrate.quad(function, a, b, epsabs=1e-22, epsrel=1e-8)[0] for a, b in pieces)


@pytest.mark.parametrize(("sd", "cv"), [(1e-4, 0.1), (5, 0.05), (10, 1e-6), (3, 0.4)])
def test_normal_interference_is_exact_in_the_far_tail_at_any_ratio_of_scatter(sd, cv):
    strength = stats.norm(100, sd)
    for pf in (1e-15, 1e-9, 0.1, 0.9):
        stress = critical(strength, pf, None, cv=cv)
        assert_allclose(special.ndtr((stress - 100) / np.hypot(sd, cv * stress)), pf, rtol=1e-5)
        assert_allclose(probability(strength, stress, cv=cv), pf, rtol=1e-5)


@pytest.mark.parametrize(
    "strength",
    [
        CouponStrength.from_summary(100, 0.01, 2),
        CouponStrength.from_summary(100, 5, 30),
        CouponStrength(COUPONS, "lognormal"),
        CouponStrength(COUPONS, "weibull"),
        stats.uniform(95, 10),
        stats.weibull_min(0.8, 90, 10),
    ],
)
def test_predictive_probability_agrees_with_adaptive_quadrature(strength):
    edges = [0, 40, 60, 80, 90, 95, 99, 99.9, 100, 100.1, 101, 105, 120, 200]
    for stress in (55, 95):
        expected = adaptive(
            lambda x, s=stress: np.exp(-50 * (x / s - 1) ** 2) * strength.cdf(x), edges
        ) / (0.1 * stress * np.sqrt(2 * np.pi))
        assert_allclose(probability(strength, stress, cv=0.1), expected, rtol=1e-4)


@pytest.mark.parametrize("df", [1, 4, 1e6])
@pytest.mark.parametrize(("std", "cv"), [(3, 0), (3, 0.05), (0.01, 0.1), (6, 0.002)])
def test_a_surrogates_doubt_and_the_model_error_multiply(df, std, cv):
    def integrand(y, centre):
        t = np.sinh(y)
        density = (
            np.exp(-(df + 1) / 2 * np.log1p(t**2 / df) - special.betaln(0.5, df / 2)) / df**0.5
        )
        stress = centre + std * t
        return density * np.cosh(y) * special.ndtr((stress - 100) / np.hypot(2, cv * stress))

    for centre in (62, 95):
        expected = adaptive(lambda y, c=centre: integrand(y, c), np.arange(-30, 31, 2))
        computed = probability(stats.norm(100, 2), centre, std, cv, df)
        assert_allclose(computed, expected, rtol=1e-3)


@pytest.mark.parametrize("n", [3, 50])
@pytest.mark.parametrize(("pf", "confidence"), [(0.1, 0.95), (1e-9, 0.999), (0.01, 0.03)])
@pytest.mark.parametrize("cv", [1e-5, 0.1])
def test_confidence_holds_over_the_posterior_of_normal_coupons_and_error(n, pf, confidence, cv):
    strength = CouponStrength.from_summary(100, 0.3, n)
    stress = critical(strength, pf, confidence, cv=cv)

    def unsafe_given_variance(share):
        sigma = 0.3 * np.sqrt((n - 1) / special.chdtri(n - 1, share))
        quantile = 100 + sigma * special.ndtri(pf)
        return special.ndtr((stress - quantile) / np.hypot(sigma / np.sqrt(n), cv * stress))

    unsafe = adaptive(unsafe_given_variance, [0, 0.1, 0.9, 0.99, 0.998, 0.9995, 1])
    assert_allclose(unsafe, 1 - confidence, rtol=1e-4)
    assert_allclose(probability(strength, stress, cv=cv, confidence=confidence), pf, rtol=2e-3)


def test_confidence_with_every_doubt_at_once_agrees_with_simulation():
    strength, rng, n = CouponStrength(COUPONS, "lognormal"), np.random.default_rng(0), 400_000
    sigma = np.log(COUPONS).std(ddof=1) * np.sqrt(11 / rng.chisquare(11, n))
    mu = rng.normal(np.log(COUPONS).mean(), sigma / np.sqrt(12))
    quantile = np.exp(mu + sigma * special.ndtri(0.01))
    tolerance = quantile / rng.normal(1, 0.08, n) - 3 * rng.standard_t(4, n)
    stress = critical(strength, 0.01, 0.95, std=3, cv=0.08, df=4)
    assert_allclose(np.mean(tolerance < stress), 0.05, atol=0.001)
    assert_allclose(probability(strength, stress, 3, 0.08, 4, confidence=0.95), 0.01, rtol=1e-4)


@pytest.mark.parametrize("confidence", [0.001, 0.5, 0.95])
def test_a_known_strength_leaves_only_the_error_in_doubt(confidence):
    strength, factor = stats.weibull_min(15, scale=100), 1 + 0.1 * special.ndtri(confidence)
    assert_allclose(critical(strength, 1e-6, confidence, cv=0.1), strength.ppf(1e-6) / factor, 1e-6)
    stress = np.array([0, 20, 70, 100])
    computed = probability(strength, stress, cv=0.1, confidence=confidence)
    assert_allclose(computed, strength.cdf(stress * factor), rtol=1e-5, atol=1e-40)


def test_many_loads_are_tabulated_without_losing_the_tail():
    rng = np.random.default_rng(0)
    centre, cv = rng.uniform(0, 150, 30_000), rng.uniform(0, 0.1, 30_000)
    expected = special.ndtr((centre - 100) / np.hypot(3, cv * centre))
    assert_allclose(probability(stats.norm(100, 3), centre, cv=cv), expected, 1e-3, atol=1e-18)


def test_a_table_spares_calls_and_does_not_smooth_over_a_jump():
    calls = []

    def function(x, y):
        calls.append(len(x))
        return np.sin(3 * x) * np.exp(y) + (x > 0.7)

    x, y = np.random.default_rng(0).uniform(0, 2, (2, 100_000))
    values = Table(function, 1e-7, snap=[0, 0])(x, y)
    assert sum(calls) < 10_000
    assert_allclose(values, function(x, y), atol=1e-6)
