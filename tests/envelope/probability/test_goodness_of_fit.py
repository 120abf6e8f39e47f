import numpy as np
import pytest
from scipy import stats

from envelope.probability._goodness_of_fit import anderson_darling

POPULATIONS = {
    "normal": stats.norm(100, 5),
    "lognormal": stats.lognorm(0.5, scale=3e8),
    "weibull": stats.weibull_min(20, scale=1e-6),
}


@pytest.mark.parametrize("name", POPULATIONS)
def test_statistic_matches_scipy(name):
    sample = POPULATIONS[name].rvs(25, random_state=0)
    scaled = sample if name == "normal" else np.log(sample)
    family = "gumbel_l" if name == "weibull" else "norm"
    expected = stats.goodness_of_fit(getattr(stats, family), scaled, n_mc_samples=1).statistic
    assert anderson_darling(sample, name).statistic == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", POPULATIONS)
def test_a_true_distribution_is_rejected_about_once_in_twenty(name):
    samples = POPULATIONS[name].rvs((400, 20), random_state=1)
    assert 0.02 < np.mean([anderson_darling(s, name).p_value <= 0.05 for s in samples]) < 0.09


@pytest.mark.parametrize(
    ("sample", "cause"),
    [([1, 2, 3], "at least 4"), ([2, 2, 2, 2], "equal"), ([0, 1, 2, 3], "above zero")],
)
def test_untestable_samples_are_refused_with_the_reason(sample, cause):
    with pytest.raises(ValueError, match=cause):
        anderson_darling(np.array(sample, dtype=float), "weibull")
