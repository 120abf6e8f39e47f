import numpy as np
import pytest
from scipy import stats

from envelope.coupons._diagnostics import fit
from envelope.probability._fits import anderson_darling
from surrogates.base._families import FAMILIES

POPULATIONS = {
    "normal": stats.norm(100, 5),
    "lognormal": stats.lognorm(0.5, scale=3e8),
    "weibull": stats.weibull_min(20, scale=1e-6),
    "loglogistic": stats.fisk(20),
}


@pytest.mark.parametrize("name", POPULATIONS)
def test_statistic_matches_scipy(name):
    sample = POPULATIONS[name].rvs(25, random_state=0)
    scaled = sample if name == "normal" else np.log(sample)
    family = {"weibull": "gumbel_l", "loglogistic": "logistic"}.get(name, "norm")
    expected = stats.goodness_of_fit(getattr(stats, family), scaled, n_mc_samples=1).statistic
    assert fit(sample, name).statistic == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", POPULATIONS)
def test_a_true_distribution_is_rejected_about_once_in_twenty(name):
    samples = POPULATIONS[name].rvs((400, 20), random_state=1)
    assert 0.02 < np.mean(anderson_darling(samples, FAMILIES[name])[1] <= 0.05) < 0.09


@pytest.mark.parametrize(
    ("sample", "cause"),
    [([1, 2, 3], "at least 4"), ([2, 2, 2, 2], "equal"), ([0, 1, 2, 3], "above zero")],
)
def test_untestable_samples_are_not_tested_and_give_the_reason(sample, cause):
    found = fit(np.array(sample, dtype=float), "weibull")
    assert found.status == "not run"
    assert cause in found.detail
