import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from envelope import AssumptionWarning, basis_value
from envelope.coupons._bounds import BOUNDS
from envelope.coupons._coupon_sample import CouponSample

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore::surrogates.base._warnings.AssumptionWarning"
)


def ideal(distribution, n):
    return distribution.ppf((np.arange(n) + 0.5) / n)


NORMAL = ideal(stats.norm(100, 5), 18)
ALIKE, APART = np.arange(18) % 3, np.arange(18) // 6


def test_sound_coupons_give_the_printed_factor_and_no_warning():
    with warnings.catch_warnings(action="error"):
        result = basis_value(pd.Series(NORMAL, index=range(5, 23)), batch=ALIKE)
    assert result.method == "normal"
    assert result.value == pytest.approx(100 - 1.974 * NORMAL.std(ddof=1), abs=0.005)
    assert "failed" not in {d.status for d in result.diagnostics.values()}
    assert pickle.loads(pickle.dumps(result)) == result
    assert str(result).startswith(f"B-basis {result.value:.6g} (normal")


def test_any_content_and_confidence():
    median = basis_value(NORMAL, content=0.5, confidence=0.99)
    interval = stats.ttest_1samp(NORMAL, 0, alternative="greater").confidence_interval(0.99)
    assert median.value == pytest.approx(interval.low)
    assert basis_value(NORMAL, "A").value == basis_value(NORMAL, content=0.99).value


@pytest.mark.parametrize(
    ("values", "batch", "method", "why"),
    [
        (ideal(stats.lognorm(0.6), 60), None, "lognormal", "normal does not fit"),
        (ideal(stats.weibull_min(40), 200), None, "weibull", "normal does not fit"),
        (np.r_[NORMAL, NORMAL + 60], None, "nonparametric", "No distribution fits"),
        (NORMAL, APART, "anova", "batches differ"),
        (NORMAL, None, "normal", "Weibull cannot be ruled out"),
    ],
)
def test_auto_follows_the_flow_and_says_why(values, batch, method, why):
    result = basis_value(values, batch=batch)
    assert result.method == method
    assert why in result.reason
    assert result.value == basis_value(values, method=method, batch=batch).value


def test_auto_gives_each_lower_value_that_a_missed_departure_would_call_for():
    values = NORMAL + 2.0 * ALIKE
    result = basis_value(values, batch=ALIKE)
    assert result.method == "normal"
    assert result.diagnostics["between_batch_variability"].p_value > 0.25
    assert "confidence falls short" in result.reason
    for method in ("anova", "weibull"):
        rival = basis_value(values, method=method, batch=ALIKE).value
        assert (f"would give {rival:.6g}" in result.reason) == (rival < result.value)
    assert "falls short" not in basis_value(values, method="normal", batch=ALIKE).reason


def test_auto_takes_the_lowest_value_where_the_fit_cannot_be_tested():
    values = [95, 100, 104]
    each = [basis_value(values, method=m).value for m in ("normal", "lognormal", "weibull")]
    assert basis_value(values).value == min(each)


@pytest.mark.parametrize("method", BOUNDS)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_results_scale_with_the_units(method, unit):
    flags = None if method == "anova" else NORMAL > 104
    plain, scaled = (basis_value(u * NORMAL, "B", method, ALIKE, flags) for u in (1, unit))
    assert scaled.value == pytest.approx(unit * plain.value, rel=1e-7, abs=0)


def test_an_override_silences_a_failure_and_steers_auto():
    with warnings.catch_warnings(action="error"):
        result = basis_value(NORMAL, batch=APART, override="between_batch_variability")
    assert result.method == "normal"
    assert result.diagnostics["between_batch_variability"].status == "overridden"
    assert f"ANOVA would give {basis_value(NORMAL, batch=APART).value:.6g}" in result.reason


def test_a_requested_method_warns_if_the_batches_differ():
    with pytest.warns(AssumptionWarning, match="batches differ"):
        basis_value(NORMAL, method="normal", batch=APART)


def test_outliers_are_reported_and_kept():
    values = np.append(NORMAL, 50)
    with pytest.warns(AssumptionWarning, match="kept in the calculation: 50"):
        result = basis_value(values, method="normal")
    assert result.diagnostics["outliers"].positions == (18,)
    assert result.parameters["mean"] == pytest.approx(values.mean())


def test_batches_with_no_scatter_of_their_own():
    with pytest.warns(AssumptionWarning, match="number of batches is 3"):
        result = basis_value(np.repeat([100, 110, 120], 3), batch=np.repeat(list("abc"), 3))
    assert (result.method, round(result.value, 2)) == ("anova", 48.45)


@pytest.mark.parametrize("batch", [np.zeros(18), np.arange(18)])
def test_one_batch_or_batches_of_one_cannot_be_compared(batch):
    result = basis_value(NORMAL, batch=batch)
    assert result.value == basis_value(NORMAL).value
    assert result.diagnostics["between_batch_variability"].status == "not run"
    with pytest.raises(ValueError, match="at least 2 batches"):
        basis_value(NORMAL, method="anova", batch=batch)


def test_a_batch_of_one_among_others_is_used():
    result = basis_value(NORMAL, method="anova", batch=np.r_[APART[:-1], 9])
    assert result.value < basis_value(NORMAL, method="normal").value
    assert "1 group(s) too small" in result.diagnostics["outliers_within_batch"].detail


def test_two_values_give_a_bound_and_say_what_was_not_checked():
    result = basis_value([100, 101], method="normal")
    assert result.parameters["factor"] == pytest.approx(20.581, abs=1e-3)
    outliers = result.diagnostics["outliers"]
    assert (outliers.status, "at least 3" in outliers.detail) == ("not run", True)


@pytest.mark.parametrize(
    ("values", "message"), [([0, *NORMAL], "zero or negative"), ([50, 100], "no positive strength")]
)
def test_zeros_in_the_data_or_the_result_warn(values, message):
    with pytest.warns(AssumptionWarning, match=message):
        basis_value(values, method="normal")


def test_fits_of_small_samples():
    censored = basis_value([95, 98, 100, 102, 102], method="normal", run_out=[0, 0, 0, 1, 1])
    assert censored.parameters["mean"] == pytest.approx(100.50, abs=5e-3)
    assert censored.parameters["std"] == pytest.approx(4.063, abs=5e-4)
    weibull = basis_value([95, 98, 100, 102, 105], method="weibull")
    assert weibull.parameters == pytest.approx({"shape": 32.5485, "scale": 101.6457}, abs=1e-4)


def test_censored_fit_matches_scipy_under_heavy_mixed_censoring():
    values = np.array([90, 97, 93, *np.linspace(80, 130, 40)])
    flags = np.arange(43) > 2
    fit = basis_value(values, method="normal", run_out=flags).parameters
    expected = stats.norm.fit(stats.CensoredData.right_censored(values, flags))
    assert (fit["mean"], fit["std"]) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("n", [2, 5, 200])
def test_a_run_out_at_a_trivial_load_changes_nothing(n):
    values = ideal(stats.norm(1e6, 1), n)
    censored = basis_value([*values, 1], "A", "normal", run_out=np.arange(n + 1) == n)
    margin = 1e6 - basis_value(values, "A", "normal").value
    assert 1e6 - censored.value == pytest.approx(margin, rel=1e-5)


def test_run_outs_above_the_rank_leave_a_rank_bound_alone():
    values = ideal(stats.norm(100, 5), 46)
    result = basis_value(np.minimum(values, 100), run_out=values > 100)
    assert (result.method, result.value) == ("nonparametric", values[1])


@pytest.mark.parametrize(
    ("method", "population"),
    [("normal", stats.norm(100, 5)), ("weibull", stats.weibull_min(15, scale=100))],
)
def test_bounds_with_run_outs_hold_their_confidence(method, population):
    # A confidence of 0.7 is checked far more sharply than 0.95 by the same number of samples.
    samples, stop = population.rvs((150, 10), random_state=0), population.ppf(0.7)
    bounds = [
        BOUNDS[method](CouponSample.checked(np.minimum(s, stop), None, s > stop), 0.9, 0.7).value
        for s in samples
    ]
    assert np.mean(np.array(bounds) <= population.ppf(0.1)) == pytest.approx(0.7, abs=0.1)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([100], {}, "at least 2"),
        ([100] * 10, {}, "no scatter"),
        ([100, np.nan, 90], {}, "position 1"),
        (-NORMAL, {}, "magnitudes"),
        ([0, *NORMAL], {"method": "lognormal"}, "above zero"),
        ([0, *NORMAL], {"method": "weibull"}, "above zero"),
        ([0, *NORMAL], {"method": "nonparametric"}, "above zero"),
        ([5, 5, 5, 5, 6], {"method": "nonparametric"}, "test 29 specimens"),
        ([1, 2, 3], {"method": "nonparametric", "run_out": [1, 0, 0]}, "lowest run-out"),
        (NORMAL, {"method": "anova"}, "Give batch"),
        (NORMAL, {"batch": APART, "run_out": NORMAL > 105}, "cannot use run-outs"),
        (NORMAL, {"run_out": NORMAL > 92}, "at least 2 failures"),
        (NORMAL, {"run_out": ["no"] * 18}, "True or 1"),
        (NORMAL, {"run_out": [3, 7]}, "one flag a value"),
        (NORMAL, {"batch": [1, 2]}, "one label a value"),
        (NORMAL, {"batch": [None, *ALIKE[1:]]}, "missing at position 0"),
        (NORMAL, {"override": ["outlier"]}, "Did you mean 'outliers'"),
        (NORMAL, {"basis": "C"}, "basis must be"),
        (NORMAL, {"basis": 0.95}, "set content"),
        (NORMAL, {"basis": "A", "content": 0.9}, "one of the two"),
        (NORMAL, {"content": 0.1}, "Did you mean 0.9"),
        (NORMAL, {"confidence": 95}, "fraction"),
        (NORMAL, {"method": "gauss"}, "method must be"),
    ],
)
def test_bad_input_is_refused_with_its_cause(values, options, message):
    with pytest.raises(ValueError, match=message):
        basis_value(values, **options)
