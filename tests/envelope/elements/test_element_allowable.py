import pickle

import numpy as np
import pytest
from scipy import integrate, stats

from envelope import AssumptionWarning, CouponStrength, element_allowable
from envelope.elements._element_posterior import ConvolutionPrior, Marginal, log_scatter_integral
from experiments._park2014 import ELEMENTS, SINGLE_SETS, TABLE_5

pytestmark = pytest.mark.filterwarnings("error")

COUPONS = CouponStrength.from_summary(1.0, 0.07, 10)
TESTS = [0.945, 0.955, 0.987, 0.93]


@pytest.mark.parametrize("n", SINGLE_SETS)
def test_conservative_means_match_table_5(n):
    mean, std, tests = SINGLE_SETS[n]
    coupons = CouponStrength.from_summary(mean, std, n)
    found = [element_allowable(coupons, tests[:k], scatter_bounds=(0, 0.04)) for k in ELEMENTS]
    assert [r.conservative_mean for r in found] == pytest.approx(TABLE_5[n], abs=0.002)
    assert [r.lowest_of_three for r in found] == [None, None, min(tests[:3]), min(tests[:3])]


def test_the_convolution_matches_table_11():
    prior = ConvolutionPrior(1.1, 0.068 / np.sqrt(50), np.inf, 0.1)
    tails = Marginal(prior.log_density, prior.edges()).cdf([0.955, 0.975])
    assert tails == pytest.approx([2.405881e-7, 6.780180e-4], rel=1e-6)


@pytest.mark.parametrize("n", [0, 1, 2, 7, 400])
@pytest.mark.parametrize("squares", [1e-4, 0.8, 3000.0])
def test_the_closed_form_over_scatter_matches_quadrature(n, squares):
    squares, std = squares * bool(n), np.linspace(0.3, 1, 100_001)
    logs = -n * np.log(std) - squares / (2 * std**2)
    expected = logs.max() + np.log(integrate.simpson(np.exp(logs - logs.max()), x=std))
    assert log_scatter_integral(n, np.array(squares), 0.3, 1) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("n", "content"), [(0, 0.9), (1, 0.9), (4, 0.99), (2, 0.6)])
def test_the_posterior_matches_importance_sampling(n, content):
    rng, size = np.random.default_rng(0), 300_000
    mean = (1 + 0.07 / np.sqrt(10) * rng.standard_t(9, size)) * rng.uniform(0.9, 1.1, size)
    std = rng.uniform(0.002, 0.05, size)
    weights = stats.norm.pdf(np.array(TESTS[:n])[:, None], mean, std).prod(axis=0)
    result = element_allowable(COUPONS, TESTS[:n], 1, 0.1, (0.002, 0.05), content)
    below = mean - stats.norm.ppf(content) * std <= result.value
    assert np.average(below, weights=weights) == pytest.approx(0.05, abs=0.002)
    for posterior, draws in [(result.mean, mean), (result.scatter, std)]:
        centre = np.average(draws, weights=weights)
        spread = np.sqrt(np.average((draws - centre) ** 2, weights=weights))
        assert posterior.mean() == pytest.approx(centre, abs=0.02 * spread)
        assert posterior.std() == pytest.approx(spread, rel=0.02)
        share = np.average(draws <= posterior.ppf(0.3), weights=weights)
        assert share == pytest.approx(0.3, abs=0.007)


def test_with_an_exact_theory_and_known_scatter_the_allowable_has_a_closed_form():
    result = element_allowable(COUPONS, [], error_bound=0, scatter_bounds=(0.03, 0.03))
    error = 0.07 / np.sqrt(10)
    expected = stats.t.ppf(0.05, 9, 1, error) + stats.norm.ppf(0.1) * 0.03
    assert result.value == pytest.approx(expected, abs=1e-6)
    assert result.conservative_mean == pytest.approx(stats.norm.ppf(0.05, 1, error), abs=1e-6)


@pytest.mark.parametrize(("unit", "factor"), [(1e9, 1), (1e-9, 1), (450, 0.003), (1, 2.5e4)])
@pytest.mark.parametrize("n", [0, 1, 3])
def test_results_scale_with_the_units_and_the_theory_factor(unit, factor, n):
    coupons, scale = CouponStrength.from_summary(unit, 0.07 * unit, 10), unit * factor
    plain = element_allowable(COUPONS, TESTS[:n])
    scaled = element_allowable(coupons, scale * np.array(TESTS[:n]), factor)
    assert scaled.value / scale == pytest.approx(plain.value, rel=1e-6)
    assert scaled.conservative_mean / scale == pytest.approx(plain.conservative_mean, rel=1e-6)


def test_many_tests_approach_the_normal_basis_value():
    tests = stats.norm.ppf((np.arange(500) + 0.5) / 500, 0.97, 0.02)
    factor = stats.nct.ppf(0.95, 499, stats.norm.ppf(0.9) * np.sqrt(500)) / np.sqrt(500)
    expected = 0.97 - factor * tests.std(ddof=1)
    assert element_allowable(COUPONS, tests).value == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("tests", [[0.6], [0.70, 0.71, 0.69], [0.001, 0.00101, 0.00102]])
def test_tests_far_below_the_prior_warn_and_set_the_result(tests):
    bounds = (0, 0.04 * tests[0])
    with pytest.warns(AssumptionWarning, match="error bound of 0.1 is wrong"):
        result = element_allowable(COUPONS, tests, scatter_bounds=bounds)
    assert 0.85 * min(tests) < result.value < result.conservative_mean < np.mean(tests)
    assert "tests alone" in str(result)


def test_tests_far_above_the_prior_warn_and_gain_nothing():
    with pytest.warns(AssumptionWarning, match="above the predicted"):
        result = element_allowable(COUPONS, [950], scatter_bounds=(0, 0.04))
    assert result.value == element_allowable(COUPONS, [], scatter_bounds=(0, 0.04)).value


def test_a_low_test_that_only_scatter_can_explain_warns():
    with pytest.warns(AssumptionWarning, match="error bound may be wrong"):
        element_allowable(COUPONS, [0.78])


def test_scatter_beyond_its_bound_warns_and_is_allowed_for():
    with pytest.warns(AssumptionWarning, match="Revise scatter_bounds"):
        result = element_allowable(COUPONS, [0.9, 1.0, 1.1], scatter_bounds=(0, 0.02))
    assert result.scatter_bounds == pytest.approx((0, 0.2))
    assert result.value < 0.9


@pytest.mark.parametrize("tests", [[], [480]])
def test_scatter_bounds_given_as_fractions_warn(tests):
    with pytest.warns(AssumptionWarning, match="not as fractions"):
        element_allowable(CouponStrength.from_summary(500, 25, 18), tests, scatter_bounds=(0, 0.04))


def test_equal_tests_need_a_lower_scatter_bound():
    with pytest.raises(ValueError, match="lower bound above zero"):
        element_allowable(COUPONS, [0.95] * 3)
    result = element_allowable(COUPONS, [0.95] * 3, scatter_bounds=(0.01, 0.04))
    assert result.value < 0.95 + stats.norm.ppf(0.1) * 0.01
    assert pickle.loads(pickle.dumps(result)).scatter.ppf(0) == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coupons": [1, 2, 3]}, "CouponStrength"),
        ({"tests": [0.9, 0]}, "above zero"),
        ({"tests": [np.nan]}, "NaN"),
        ({"theory_factor": 0}, "theory_factor"),
        ({"error_bound": 10}, "Write 10% as 0.1"),
        ({"scatter_bounds": (0.04, 0.01)}, "lower ≤ upper"),
        ({"scatter_bounds": (0, 0)}, "upper above zero"),
        ({"content": 90}, "content"),
        ({"content": 0.1}, "Did you mean 0.9"),
        ({"confidence": 1}, "confidence"),
        ({"confidence": 0.05}, "Did you mean 0.95"),
    ],
)
def test_bad_input_is_refused_with_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        element_allowable(**{"coupons": COUPONS, "tests": TESTS} | options)
