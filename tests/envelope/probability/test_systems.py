import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.special import bdtrc, ndtr

from envelope import system_failure_probability


def close_to(expected, rel=1e-8):
    return pytest.approx(expected, rel=rel, abs=0)


def test_both_members_fail_as_tabulated():
    table = [
        [7.147502181e-11, 2.385151575e-5, 8.188966183e-5, 6.104043853e-4],
        [3.432573480e-25, 4.495196015e-11, 8.247086433e-10, 6.721906367e-8],
    ]
    system = system_failure_probability(ndtr([[-3], [-5]]), [-0.5, 0.3, 0.5, 0.9])
    assert system == close_to(np.array(table))


def test_independent_members_keep_their_tail():
    assert system_failure_probability(ndtr(-6)) == close_to(9.7336e-19, 1e-5)
    assert system_failure_probability(1e-5, members=4, failures=2) == close_to(6.0e-10, 1e-4)


@pytest.mark.parametrize("rho", [-1, -1 + 1e-12, -0.999, -0.4, -1e-9, 1e-9, 0.4, 1 - 1e-12, 1])
def test_even_odds_follow_sheppards_formula(rho):
    assert system_failure_probability(0.5, rho) == close_to(np.arccos(-rho) / (2 * np.pi))


@pytest.mark.parametrize(("members", "failures"), [(3, 3), (7, 2), (1000, 1), (1000, 1000)])
def test_at_half_correlation_and_even_odds_every_count_is_equally_likely(members, failures):
    expected = (members - failures + 1) / (members + 1)
    assert system_failure_probability(0.5, 0.5, members, failures) == close_to(expected)


@pytest.mark.parametrize("rho", [0.01, 0.3, 0.6, 0.98])
@pytest.mark.parametrize(
    ("beta", "members", "failures"), [(11.4, 3, 1), (7, 4, 2), (5, 5, 5), (3, 40, 12), (-1, 9, 8)]
)
def test_k_of_n_matches_adaptive_quadrature(beta, members, failures, rho):
    def integrand(z):
        member = ndtr((np.sqrt(rho) * z - beta) / np.sqrt(1 - rho))
        return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) * bdtrc(failures - 1, members, member)

    expected, _ = integrate.quad(integrand, -15, 20, points=range(-14, 20), epsabs=0, limit=500)
    assert system_failure_probability(ndtr(-beta), rho, members, failures) == close_to(expected)


@pytest.mark.parametrize(("beta", "rho"), [(0.3, -0.999), (2.5, -0.9), (7, -0.2), (-1, -0.7)])
def test_opposed_members_match_adaptive_quadrature(beta, rho):
    def integrand(x):
        return stats.norm.pdf(x) * ndtr((rho * x - beta) / np.sqrt(1 - rho**2))

    points = beta + np.geomspace(0.01, 4, 12)
    both, _ = integrate.quad(integrand, beta, beta + 9, points=points, epsabs=0)
    pf = ndtr(-beta)
    assert system_failure_probability(pf, rho) == close_to(both)
    assert system_failure_probability(pf, rho, failures=1) == close_to(2 * pf - both)


@given(st.floats(-30, -0.01), st.floats(0, 1), st.integers(1, 8))
def test_the_expected_number_of_failures_does_not_depend_on_correlation(exponent, rho, members):
    pf = 10**exponent
    tails = [system_failure_probability(pf, rho, members, k + 1) for k in range(members)]
    assert sum(tails) == close_to(members * pf)


def test_certain_outcomes_stay_certain():
    assert system_failure_probability([0, 1], 0.4, 3, 2).tolist() == [0, 1]
    assert system_failure_probability([0.3, 0.75], -1).tolist() == [0, 0.5]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((5,), "fraction"),
        ((np.nan,), "from 0 to 1"),
        ((0.1, 1.2), "correlation"),
        ((0.1, -0.2, 3), "from 0 to 1 for more"),
        ((0.1, 0.0, 2, 3), "never happen"),
        ((0.1, 0.0, 2.5), "whole number"),
    ],
)
def test_impossible_systems_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        system_failure_probability(*arguments)
