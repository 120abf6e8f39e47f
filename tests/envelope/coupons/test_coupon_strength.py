import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from envelope import AssumptionWarning, CouponStrength
from envelope.coupons import _diagnostics
from envelope.coupons._strength import coupon_scatter, material_of
from envelope.probability._posterior import NormalPosterior, Sample, posterior_of
from surrogates.base._families import LOGNORMAL, NORMAL, WEIBULL
from surrogates.base._warnings import Diagnostic, collected

VALUES = np.array([95.0, 98, 100, 102, 105])
FAMILIES = ["normal", "lognormal", "weibull"]
LEVELS = np.array([1e-15, 1e-9, 1e-3, 0.1, 0.5, 0.9, 1 - 1e-6])


def test_normal_coupons_predict_with_students_t():
    expected = stats.t(4, 100, VALUES.std(ddof=1) * np.sqrt(1.2))
    for strength in (
        CouponStrength(VALUES),
        CouponStrength.from_summary(100, VALUES.std(ddof=1), 5),
    ):
        assert_allclose(strength.ppf(LEVELS), expected.ppf(LEVELS), rtol=1e-12)
        assert_allclose(strength.cdf(expected.ppf(LEVELS)), LEVELS, rtol=1e-10)


def test_lognormal_coupons_predict_with_students_t_in_logs():
    logs, strength = np.log(VALUES), CouponStrength(VALUES, "lognormal")
    expected = stats.t(4, logs.mean(), logs.std(ddof=1) * np.sqrt(1.2))
    assert_allclose(strength.cdf([1, 90, 101]), expected.cdf(np.log([1, 90, 101])), rtol=1e-10)
    assert strength.cdf([-np.inf, -1, 0, np.inf]).tolist() == [0, 0, 0, 1]
    assert strength.ppf([0, 1]).tolist() == [0, np.inf]


def fit_weibull(values, run_out=None):
    fit = posterior_of(WEIBULL, np.array(values, dtype=float), run_out)
    return 1 / fit.scale, np.exp(fit.location)


def test_weibull_fit_has_two_parameters():
    assert_allclose(fit_weibull(VALUES), (32.5485, 101.6457), rtol=1e-6)


def test_censored_weibull_fit_agrees_with_scipy():
    values, run_out = np.array([0.7, 0.9, 1.0, 1.1, 1.2, 1.2]), np.arange(6) > 3
    shape, _, scale = stats.weibull_min.fit(
        stats.CensoredData.right_censored(values, run_out), floc=0
    )
    assert_allclose(fit_weibull(values, run_out), (shape, scale), rtol=1e-4)


@pytest.mark.parametrize("x", [1e-3, 40.0, 90.0, 104.0])
def test_weibull_tail_agrees_with_adaptive_quadrature_over_the_shape(x):
    values = stats.weibull_min(20, scale=100).ppf((np.arange(12) + 0.5) / 12)
    logs = np.log(values / 100)

    def density(shape):
        return np.exp(
            10 * np.log(shape) + shape * logs.sum() - 12 * special.logsumexp(shape * logs)
        )

    def below(shape):
        return -np.expm1(-12 * np.log1p((x / 100) ** shape / np.exp(shape * logs).sum()))

    def total(function):
        return integrate.quad(function, 0, 150, points=[1, 5, 20], epsabs=0, epsrel=1e-11)[0]

    expected = total(lambda shape: density(shape) * below(shape)) / total(density)
    assert_allclose(CouponStrength(values, "weibull").cdf(x), expected, rtol=1e-8)


def test_weibull_predictions_and_bounds_hold_their_level_in_repeated_samples():
    population, rng = stats.weibull_min(8, scale=50), np.random.default_rng(0)
    true_quantile, shares, confidences = np.log(population.ppf(0.1)), [], []
    for *values, one_more in population.rvs((600, 5), random_state=rng):
        posterior = posterior_of(WEIBULL, np.array(values))
        t = (np.array([np.log(one_more), true_quantile]) - posterior.location) / posterior.scale
        shares.append(posterior.tail(t[:1])[0])
        confidences.append(posterior.quantile_cdf(t[1:], posterior.link.ppf(0.1))[0])
    assert stats.kstest(shares, "uniform").pvalue > 0.01
    assert stats.kstest(confidences, "uniform").pvalue > 0.01


@pytest.mark.parametrize("n", [2, 5, 1000])
@pytest.mark.parametrize(("pf", "confidence"), [(0.1, 0.95), (1e-9, 0.999), (0.6, 0.05)])
def test_normal_bounds_agree_with_the_noncentral_t(n, pf, confidence):
    factor = stats.nct.ppf(confidence, n - 1, stats.norm.isf(pf) * np.sqrt(n)) / np.sqrt(n)
    posterior = NormalPosterior(NORMAL, Sample(0, 1, n), 0, 1)
    assert_allclose(posterior.lower_bound(pf, confidence), -factor, rtol=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
def test_cdf_sf_ppf_and_draws_describe_one_distribution_in_any_units(family):
    values = stats.norm(100, 4).ppf((np.arange(15) + 0.5) / 15)
    strength = pickle.loads(pickle.dumps(CouponStrength(values, family)))
    assert_allclose(strength.cdf(strength.ppf(LEVELS)), LEVELS, rtol=1e-9)
    assert_allclose(strength.sf(strength.ppf(1 - 2.0**-40)), 2.0**-40, rtol=1e-8)
    assert_allclose(CouponStrength(values * 1e6, family).ppf(0.01), strength.ppf(0.01) * 1e6)
    draws = strength.rvs(3000, random_state=1)
    assert stats.kstest(draws, strength.cdf).pvalue > 0.01
    assert np.array_equal(draws, strength.rvs(3000, random_state=1))
    assert strength.rvs((2, 3)).shape == strength.ppf(np.full((2, 3), 0.2)).shape == (2, 3)
    assert isinstance(strength.rvs(), float)


@pytest.mark.parametrize("family", FAMILIES)
def test_batches_that_differ_warn_and_widen_the_answer(family):
    values = np.add.outer([90, 100, 110], np.linspace(-4, 4, 5)).ravel()
    with pytest.warns(AssumptionWarning, match="3 batches differ"):
        batched = CouponStrength(values, family, batch=np.repeat(list("abc"), 5))
    assert 3 < batched.effective_n < 4
    assert batched.ppf(0.1) < CouponStrength(values, family).ppf(0.1) - 3


def test_a_bound_from_three_batches_holds_its_confidence(monkeypatch):
    for slow in ("outliers", "fit", "same_population"):
        monkeypatch.setattr(_diagnostics, slow, lambda *_, **__: Diagnostic("not run", "slow"))
    rng, batch, z = np.random.default_rng(0), np.repeat(range(3), 6), stats.norm.isf(0.1)
    campaigns = 100 + 3 * rng.normal(size=(600, 3))[:, batch] + 2 * rng.normal(size=(600, 18))
    with collected():
        fits = [material_of(CouponStrength(v, batch=batch)).estimate for v in campaigns]
    mean, spread, n = np.transpose([(fit.location, fit.scale, fit.n) for fit in fits])
    bounds = mean - spread * stats.nct.ppf(0.95, n - 1, z * np.sqrt(n)) / np.sqrt(n)
    assert 0.93 < np.mean(bounds < 100 - z * np.hypot(3, 2)) < 0.98


def test_identical_coupons_in_each_batch_count_as_one():
    with pytest.warns(AssumptionWarning, match="batches differ"):
        batched = CouponStrength(np.repeat([100, 110, 120], 3), batch=np.repeat([1, 2, 3], 3))
    assert_allclose(batched.ppf(0.1), CouponStrength([100, 110, 120]).ppf(0.1))


def test_batches_that_are_alike_change_nothing():
    values = np.tile(VALUES, 2)
    with warnings.catch_warnings(action="error"):
        batched = CouponStrength(values, batch=np.repeat([1, 2], 5))
    assert batched.ppf(0.01) == CouponStrength(values).ppf(0.01)


def test_one_batch_and_a_poor_fit_are_reported():
    with pytest.warns(AssumptionWarning, match="one batch"):
        CouponStrength(VALUES, batch=["a"] * 5)
    with pytest.warns(AssumptionWarning, match="do not fit a normal"):
        CouponStrength(np.r_[np.linspace(99, 101, 20), 60])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CouponStrength([100]), "at least 2"),
        (lambda: CouponStrength([100, 100, 100]), "no scatter"),
        (lambda: CouponStrength([100, np.nan, 90]), "NaN"),
        (lambda: CouponStrength([100, 0, 90], "weibull"), "above zero"),
        (lambda: CouponStrength([-100, -90]), "magnitudes"),
        (lambda: CouponStrength(VALUES, "gauss"), "distribution must be"),
        (lambda: CouponStrength(VALUES, batch=[1, 2]), "batch"),
        (lambda: CouponStrength.from_summary(100, 0, 5), "std"),
        (lambda: CouponStrength.from_summary(100, 3, 1), "at least 2"),
        (lambda: CouponStrength(VALUES).ppf(10), "between 0 and 1"),
        (lambda: CouponStrength(VALUES).cdf(np.nan), "NaN"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_scatter_of_lognormal_coupons_is_that_of_the_chi_square():
    values = stats.lognorm(0.06, scale=400).rvs(30, random_state=0)
    found, half = coupon_scatter(CouponStrength(values), LOGNORMAL), 29 / 2
    bias = (special.digamma(half) - np.log(half)) / 2
    assert_allclose(found.log_scatter, np.log(np.log(values).std(ddof=1)) - bias)
    assert_allclose(1 / (2 * found.dof), special.polygamma(1, half) / 4)


@pytest.mark.parametrize(
    ("family", "population"), [(NORMAL, stats.norm(400, 20)), (WEIBULL, stats.weibull_min(20))]
)
def test_coupons_and_their_summary_give_the_scatter_of_each_family(family, population):
    values = population.ppf((np.arange(400) + 0.5) / 400)
    with collected():  # the screen for outliers assumes a normal tail
        coupons = CouponStrength(values, "auto")
    for strength in (coupons, CouponStrength.from_summary(coupons.mean, coupons.std, 400)):
        assert_allclose(np.exp(coupon_scatter(strength, family).log_scatter), 0.05, rtol=0.01)
    other = coupon_scatter(coupons, LOGNORMAL).log_evidence
    assert coupon_scatter(coupons, family).log_evidence > other
