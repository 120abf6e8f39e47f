"""Strength and basis values that change with temperature and environment."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from envelope import AssumptionWarning, CouponStrength, basis_value, element_allowable
from surrogates.base._warnings import collected

SCORES = stats.norm.ppf((np.arange(12) + 0.5) / 12)
T = np.repeat([20.0, 80.0, 140.0], 12)


def coupons(*means, cv=0.04):
    return np.outer(means, np.exp(cv * SCORES)).ravel()


@pytest.fixture
def tape(reference):
    return pd.read_csv(reference("coupon_tape_compression_temperature.csv"))


@pytest.mark.parametrize("family", ["normal", "lognormal", "weibull", "auto"])
@pytest.mark.parametrize("means", [(500, 450, 350), (300, 400, 450), (400, 520, 380)])
def test_strength_may_fall_rise_or_peak_with_more_doubt_between_the_levels(family, means):
    strength = CouponStrength(coupons(*means), family, conditions={"T": T})
    assert_allclose([strength.at(T=t).mean for t in (20, 80, 140)], means, rtol=0.01)
    spread = {t: strength.at(T=t).ppf(0.1) / strength.at(T=t).mean for t in (20, 50, 80)}
    assert spread[50] < min(spread[20], spread[80])


def test_at_a_tested_level_the_strength_is_students_t_with_the_pooled_scatter():
    strength = CouponStrength(coupons(500, 450, 350), "lognormal", conditions={"T": T})
    expected = stats.t(33, np.log(350), 0.04 * SCORES.std(ddof=1) * np.sqrt(1 + 1 / 12))
    levels = [1e-4, 0.1, 0.5, 0.99]
    assert_allclose(strength.at(T=140).ppf(levels), np.exp(expected.ppf(levels)), rtol=3e-3)


@pytest.mark.parametrize("family", ["normal", "weibull"])
def test_cdf_ppf_and_draws_at_a_condition_describe_one_distribution_in_any_unit(family):
    values, levels = coupons(500, 450, 350), np.array([1e-9, 0.1, 0.9])
    strength = pickle.loads(pickle.dumps(CouponStrength(values, family, conditions={"T": T})))
    at = strength.at(T=110)
    assert_allclose(at.cdf(at.ppf(levels)), levels, rtol=1e-8)
    assert_allclose(at.sf(400) + at.cdf(400), 1)
    assert_allclose(np.mean(at.rvs(40_000, random_state=0) < at.ppf(0.1)), 0.1, atol=0.005)
    other = CouponStrength(values * 145, family, conditions=pd.Series(1.8 * T + 32, name="F"))
    assert_allclose(other.at(F=230).ppf(0.1), 145 * at.ppf(0.1), rtol=1e-8)


def test_a_word_and_a_number_may_act_together():
    table = pd.DataFrame({"T": np.repeat([20, 120] * 2, 12), "air": np.repeat(["dry", "wet"], 24)})
    strength = CouponStrength(coupons(500, 470, 490, 330), conditions=table)
    assert_allclose(strength.at(T=120, air="wet").mean, 330, rtol=0.01)
    assert_allclose(strength.at(air="wet", T=20).mean, 490, rtol=0.01)
    partial = CouponStrength(coupons(500, 470, 490), conditions=table[:36])
    untested, tested = partial.at(T=120, air="wet"), partial.at(T=120, air="dry")
    assert untested.ppf(0.1) / untested.mean < tested.ppf(0.1) / tested.mean - 0.02


def test_one_level_gives_the_plain_strength_also_with_batches():
    batch = np.tile([0, 1, 2], 12)
    values = np.random.default_rng(0).normal(100, 3, 36) + np.array([-2, 0, 3])[batch]
    with collected():
        plain = CouponStrength(values, "lognormal", batch=batch)
        level = CouponStrength(values, "lognormal", batch=batch, conditions={"T": [20] * 36})
    assert_allclose(level.effective_n, plain.effective_n, rtol=0.02)
    assert_allclose(level.at(T=20).ppf(0.1), plain.ppf(0.1), rtol=1e-3)


def test_batches_and_scatter_that_differ_are_named(tape):
    with collected() as held:
        values, tested = tape.strength_MPa, tape[["temperature_F"]]
        batched = CouponStrength(values, batch=tape.batch, conditions=tested)
    assert "coupon_batches" in [warning.diagnostic for warning in held]
    with collected():
        plain = CouponStrength(values, conditions=tested)
    assert batched.at(temperature_F=0).ppf(0.1) < plain.at(temperature_F=0).ppf(0.1) < 1000
    uneven = np.r_[coupons(500, 450, cv=0.02), coupons(350, cv=0.08)]
    with collected():
        assert CouponStrength(uneven, conditions={"T": T}).diagnostics["coupon_scatter"].failed
    with pytest.warns(AssumptionWarning, match="one batch at each condition"):
        CouponStrength(coupons(500, 450, 350), batch=T, conditions={"T": T})


def test_a_condition_that_scatters_more_is_not_rated_by_the_others():
    uneven = np.r_[coupons(500, cv=0.02), coupons(450), coupons(350, cv=0.08)]
    with collected():
        strength = CouponStrength(uneven, "lognormal", conditions={"T": T})
    true_quantile = stats.lognorm(0.08, scale=350).ppf(0.1)
    assert_allclose(strength.at(T=140).ppf(0.1), true_quantile, rtol=0.015)


def test_an_element_allowable_carries_the_doubt_between_levels():
    strength = CouponStrength(coupons(400, 520, 380), conditions={"T": T})
    between = strength.at(T=50)
    sure = CouponStrength.from_summary(between.mean, between.std, round(between.effective_n))
    assert element_allowable(between, []).value < 0.995 * element_allowable(sure, []).value
    with pytest.raises(ValueError, match="Choose the conditions"):
        element_allowable(strength, [])


def test_auto_keeps_the_families_that_the_coupons_do_not_rule_out():
    assert CouponStrength(coupons(100), "auto").families == ("lognormal", "normal", "weibull")
    brittle = stats.weibull_min(10, scale=100).ppf((np.arange(200) + 0.5) / 200)
    auto = CouponStrength(brittle, "auto")
    assert auto.families == ("weibull",)
    assert auto.ppf(1e-3) == CouponStrength(brittle, "weibull").ppf(1e-3)


def test_a_straight_line_gives_the_noncentral_t_bound_in_any_unit(tape):
    values, fahrenheit = tape.strength_MPa, tape.temperature_F
    line = stats.linregress(fahrenheit, values)
    std = np.std(values - line.intercept - line.slope * fahrenheit, ddof=2)
    shift = stats.norm.isf(0.1) * std / line.intercept_stderr
    expected = line.intercept - line.intercept_stderr * stats.nct.ppf(0.95, 43, shift)
    with collected():
        result = basis_value(values, conditions={"T": fahrenheit}, at={"T": 0})
        celsius = basis_value(values, conditions={"T": (fahrenheit - 32) / 1.8}, at={"T": -160 / 9})
        logs = basis_value(values, method="lognormal", conditions={"T": fahrenheit}, at={"T": 0})
        batched = basis_value(values, batch=tape.batch, conditions={"T": fahrenheit}, at={"T": 0})
    assert_allclose([result.value, celsius.value], expected, rtol=1e-9)
    assert round(logs.value) == 943
    assert batched.value < expected - 100
    assert result.diagnostics["equal_variance"].failed


def test_with_one_level_the_regression_is_the_handbooks_anova():
    batch = np.repeat(range(5), 4)
    values = np.random.default_rng(1).normal(100, 2, 20) + np.array([-4, 0, 3, 5, -2])[batch]
    with collected():
        expected = basis_value(values, method="anova", batch=batch)
        result = basis_value(values, batch=batch, conditions={"T": [20] * 20}, at={"T": 20})
    assert_allclose(result.value, expected.value, rtol=1e-9)


def test_a_line_that_misses_the_means_is_named_and_a_parabola_mends_it():
    values, asked = coupons(500, 380, 350), {"conditions": {"T": T}, "at": {"T": 80}}
    with collected() as held:
        line = basis_value(values, **asked)
    assert "trend" in [warning.diagnostic for warning in held]
    parabola = basis_value(values, method="lognormal", degree=2, **asked)
    assert_allclose(np.exp(parabola.parameters["log_mean"]), 380)
    assert (line.method, parabola.method) == ("regression", "log_regression")


STRENGTH = CouponStrength(coupons(500, 450, 350), conditions={"T": T})
WORDS = CouponStrength(coupons(500, 350), conditions={"env": ["RTD"] * 12 + ["ETW"] * 12})
TIED = {"T": T, "humidity": T / 2}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: STRENGTH.at(T=141), "beyond the tested conditions .T from 20 to 140"),
        (lambda: STRENGTH.at(T=np.nan), "beyond the tested"),
        (lambda: WORDS.at(env="CTD"), "beyond the tested"),
        (lambda: STRENGTH.at(temperature=50), "one value for each"),
        (lambda: STRENGTH.at(T="hot"), "must be a number"),
        (lambda: STRENGTH.ppf(0.1), "Choose the conditions"),
        (lambda: STRENGTH.at(T=50).at(T=60), "no conditions"),
        (lambda: CouponStrength(coupons(5, 4, 3), conditions=T), "own name"),
        (lambda: CouponStrength(coupons(5, 4), conditions={"T": T}), "one row a coupon"),
        (lambda: CouponStrength([5, 4, 3], conditions={"T": [1, 2, 3]}), "no scatter"),
        (lambda: CouponStrength([5, 4, 3], conditions={"T": [1, None, 3]}), "missing"),
        (lambda: CouponStrength(coupons(5, 4, 3), conditions=TIED).at(T=20, humidity=70), "combin"),
        (lambda: basis_value(coupons(5, 4, 3), conditions={"T": T}), "one value for each"),
        (lambda: basis_value(coupons(5, 4, 3), conditions={"T": T}, at={"T": 0}), "beyond"),
        (lambda: basis_value(coupons(5), at={"T": 0}), "need conditions"),
        (lambda: basis_value(T, "B", "weibull", conditions={"T": T}, at={"T": 20}), "method"),
        (lambda: basis_value(T, conditions={"T": T}, at={"T": 20}, degree=3), "Lower the degree"),
        (lambda: basis_value(T, run_out=T > 99, conditions={"T": T}, at={"T": 20}), "run-outs"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def as_measured(nominal, rng):
    return (nominal + rng.normal(0, 1.5, len(nominal))).round(1)


def checks_at_80(values, temperatures, **options):
    with collected():
        asked = {"conditions": {"T": temperatures}, "at": {"T": 80}}
        return basis_value(values, **asked, **options).diagnostics


def test_set_levels_get_the_textbook_test_of_lack_of_fit():
    values = coupons(500, 440, 400)
    pure = sum(np.var(group) * 12 for group in values.reshape(3, 12))
    line = np.sum((values - np.polyval(np.polyfit(T, values, 1), T)) ** 2)
    expected = stats.f.sf((line - pure) / (pure / 33), 1, 33)
    assert checks_at_80(values, T)["trend"].p_value == pytest.approx(expected)


@pytest.mark.parametrize("decimals", [0, 1, 6])
def test_temperatures_as_measured_hide_neither_a_bend_nor_unequal_scatter(decimals):
    measured = (T + np.random.default_rng(0).normal(0, 1.5, 36)).round(decimals)
    assert checks_at_80(coupons(500, 480, 400), measured)["trend"].p_value < 1e-3
    groups = [500 + std * SCORES for std in (5, 5, 25)]
    found = checks_at_80(np.concatenate(groups), measured)["equal_variance"]
    assert found.p_value == pytest.approx(stats.levene(*groups).pvalue, rel=0.05)
    strength = checked_quietly(np.concatenate(groups), conditions={"T": measured})
    assert strength["coupon_scatter"].failed


def checked_quietly(values, **options):
    with collected():
        return CouponStrength(values, **options).diagnostics


def test_a_bend_is_found_with_no_replicates_at_all():
    even = np.linspace(20, 140, 36)
    scatter = np.random.default_rng(0).normal(0, 10, 36)
    assert checks_at_80(500 - 0.01 * (even - 20) ** 2 + scatter, even)["trend"].failed


def test_a_true_line_through_measured_temperatures_fails_no_more_often_than_stated():
    rng = np.random.default_rng(0)
    tables = ((rng.normal(500 - T, 10), as_measured(T, rng)) for _ in range(200))
    alarms = sum(checks_at_80(*table)["trend"].failed for table in tables)
    assert alarms <= stats.binom.ppf(0.99, 200, 0.05)


def test_the_scatter_of_a_reading_frees_no_batch_from_the_trend():
    measured, values = as_measured(T, np.random.default_rng(0)), coupons(500, 450, 400)
    found = checks_at_80(values, measured, batch=T)
    assert found["number_of_batches"].statistic == 3 - 1  # the slope takes one
    assert found["trend"].status == "not run"
    strength = checked_quietly(values, batch=T, conditions={"T": measured})
    assert "one batch at each condition" in strength["coupon_batches"].detail
