import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats
from sklearn.pipeline import make_pipeline

from envelope import (
    AssumptionWarning,
    BootstrapPf,
    ClassicalPf,
    ExactPf,
    estimate_pf,
    simulate_pf_estimator,
)

pytestmark = pytest.mark.filterwarnings("error")
MARGINS = [3.1, 4.0, 4.6, 5.2, 6.3]


def test_the_default_is_the_exact_95_percent_bound():
    result = estimate_pf(MARGINS)
    t = stats.ttest_1samp(MARGINS, 0).statistic
    assert stats.nct.cdf(t, 4, np.sqrt(5) * result.beta) == pytest.approx(0.95)
    assert result.pf == pytest.approx(stats.norm.sf(result.beta))
    assert (result.confidence, result.n, result.failures) == (0.95, 5, 0)


def test_no_failure_in_thirty_trials_is_not_zero():
    assert estimate_pf(failures=0, trials=30).pf == pytest.approx(0.0950, abs=5e-5)
    assert estimate_pf([7.0] * 30, "counts").pf == pytest.approx(0.0950, abs=5e-5)


@pytest.mark.parametrize("failures", [1, 3, 5])
def test_counts_match_scipy_and_a_tie_fails(failures):
    expected = stats.binomtest(failures, 5, alternative="less").proportion_ci(0.9).high
    result = estimate_pf(
        MARGINS, "counts", threshold=MARGINS[-failures], fails="above", confidence=0.9
    )
    assert (result.failures, result.pf) == (failures, pytest.approx(expected))


@pytest.mark.parametrize("method", ["exact", "counts"])
def test_strengths_given_as_margins_warn_until_the_threshold_is_set(method):
    strengths = np.add(MARGINS, 20)
    with pytest.warns(AssumptionWarning, match="read as margins"):
        assumed = estimate_pf(strengths, method)
    assert estimate_pf(strengths, method, threshold=0) == assumed


def test_outcomes_given_as_margins_warn():
    with pytest.warns(AssumptionWarning, match="only 0 and 1"):
        estimate_pf([1, 1, 0], "counts")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Give a sample"),
        ({"sample": [[1, 2], [3, 4]]}, "one list"),
        ({"sample": MARGINS, "method": "best"}, "method must"),
        ({"sample": MARGINS, "level": 0.9}, "takes no level"),
        ({"failures": 4, "trials": 3}, "cannot exceed"),
        ({"failures": 0, "trials": 3, "threshold": 1}, "takes no threshold"),
    ],
)
def test_bad_calls_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        estimate_pf(**arguments)


@pytest.mark.parametrize(("n", "pf"), [(3, 1e-9), (3, 1e-2), (100, 1e-9)])
def test_exact_pf_holds_its_confidence(n, pf):
    result = simulate_pf_estimator(ExactPf(), n, pf, n_repeats=5000, random_state=0)
    assert 0.94 <= result.conservative_share <= 0.96


def test_the_bootstrap_is_76_percent_conservative_at_ten_values():
    result = simulate_pf_estimator(BootstrapPf(n_resamples=1000), 10, 0.01, random_state=0)
    assert result.conservative_share == pytest.approx(0.76, abs=0.03)
    assert "With 10 values" in str(result)


def test_simulated_classical_pf_follows_the_noncentral_t():
    estimator = ClassicalPf(threshold=300, fails="above", distribution="lognormal")
    result = simulate_pf_estimator(estimator, 10, 1e-3, n_repeats=20_000, random_state=0)
    delta = np.sqrt(10) * stats.norm.isf(1e-3)
    t = stats.nct(9, delta)
    assert result.conservative_share == pytest.approx(t.cdf(delta), abs=3 * result.std_error)
    ratios = stats.norm.sf(t.ppf([0.5, 0.05]) / np.sqrt(10)) / 1e-3
    assert [result.median_ratio, result.high_ratio] == pytest.approx(ratios, rel=0.06)


def test_a_wrong_distribution_shows_as_lost_confidence():
    population = stats.weibull_min(20, scale=100)
    result = simulate_pf_estimator(
        ExactPf(threshold=70), 100, population=population, n_repeats=100, random_state=0
    )
    assert result.true_pf == pytest.approx(1 - np.exp(-(0.7**20)))
    assert result.conservative_share < 0.5


def test_any_function_or_estimator_can_be_simulated():
    class Mine:
        def fit(self, X):
            self.pf_ = stats.norm.cdf(0, X.mean(), X.std(ddof=1))
            return self

    options = {"n": 8, "pf": 0.01, "n_repeats": 20, "random_state": 0}
    expected = simulate_pf_estimator(ClassicalPf(), **options).estimates
    for estimator in (Mine(), lambda sample: estimate_pf(sample, "classical")):
        assert simulate_pf_estimator(estimator, **options).estimates == pytest.approx(expected)
    with pytest.raises(ValueError, match="Wrap a pipeline"):
        simulate_pf_estimator(make_pipeline(ClassicalPf()), **options)
    with pytest.raises(ValueError, match="Give the true pf"):
        simulate_pf_estimator(ClassicalPf(), 8)
    with pytest.raises(ValueError, match="cannot be shifted"):
        simulate_pf_estimator(ClassicalPf(), population=stats.poisson(20), **options)


def test_the_simulation_is_the_same_in_parallel():
    one, two = (
        simulate_pf_estimator(
            BootstrapPf(n_resamples=40), 8, 0.01, n_repeats=600, random_state=0, n_jobs=jobs
        )
        for jobs in (1, 2)
    )
    assert_array_equal(one.estimates, two.estimates)
