"""A tail that is added here, as one class and one line, works wherever a distribution is named."""

import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import stats

from envelope import (
    ClassicalPf,
    CouponStrength,
    ExactPf,
    FailurePointEnvelope,
    LimitState,
    MarginEnvelope,
    SafetyEnvelope,
)
from envelope.cli._main import main
from envelope.probability._posterior import posterior_of
from surrogates.base._families import FAMILIES, Family
from surrogates.base._links import Link

pytestmark = pytest.mark.filterwarnings("ignore::envelope.AssumptionWarning")


class Secant(Link):
    """The hyperbolic secant distribution: F = (2/π)·arctan(exp(z))."""

    def log_tail(self, latent, event):
        z = np.where(event, latent, -latent)
        return np.log(2 / np.pi * np.arctan(np.exp(z.clip(-30, 30)))) + np.minimum(z + 30, 0)

    def density_terms(self, latent):
        value = np.log(2 / np.pi) - np.logaddexp(latent, -latent)
        return value, -np.tanh(latent), (np.pi * np.exp(value)) ** 2

    def ppf(self, probability):
        return np.log(np.tan(np.pi / 2 * probability))

    def isf(self, probability):
        return -self.ppf(probability)


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(FAMILIES, "logsecant", Family("logsecant", Secant()))


LOG_STRENGTH = stats.hypsecant(np.log(100), 0.05)
PF = 1e-4
TRUTH = np.exp(LOG_STRENGTH.ppf(PF))  # 64.5, where a lognormal of the same scatter gives 74.7


def strengths(n):
    even = np.exp(LOG_STRENGTH.ppf((np.arange(n) + 0.5) / n))
    return np.random.default_rng(0).permutation(even)


def test_failure_points():
    envelope = FailurePointEnvelope(pf=PF, distribution="logsecant")
    envelope.fit(strengths(200)[:, None])
    assert_allclose(envelope.reserve_factor([[1.0]]), TRUTH, rtol=0.03)


def test_pass_fail_samples():
    loads = np.repeat(np.linspace(80, 125, 10), 100)
    failed = np.tile(strengths(100), 10) <= loads
    envelope = SafetyEnvelope(pf=PF, distribution="logsecant").fit(loads[:, None], failed)
    assert_allclose(envelope.reserve_factor([[1.0]]), TRUTH, rtol=0.03)


def test_margins():
    loads, variation = np.linspace(10, 130, 13), stats.variation(strengths(100_000))
    envelope = MarginEnvelope(
        pf=PF, kind="failure_index", scatter=variation, distribution="logsecant"
    ).fit(loads[:, None], loads / 100)
    assert_allclose(envelope.reserve_factor([[1.0]]), TRUTH, rtol=0.01)


def test_coupons_and_their_limit_state():
    coupons = CouponStrength(strengths(100), "logsecant")
    assert coupons.diagnostics["coupon_distribution"].status == "passed"
    assert_allclose(coupons.ppf(PF), TRUTH, rtol=0.03)
    assert_allclose(coupons.cdf(coupons.ppf(PF)), PF)
    levels, draws = np.array([0.01, 0.3, 0.9]), coupons.rvs(200_000, random_state=0)
    assert_allclose(np.quantile(draws, levels), coupons.ppf(levels), rtol=5e-3)
    part = LimitState(lambda loads: abs(loads[:, 0]), coupons)
    bound = part.envelope(PF, 0.95).reserve_factor([1.0])[0]
    assert 0.9 * TRUTH < bound < TRUTH
    exact = ExactPf(threshold=bound, distribution="logsecant").fit(strengths(100)[:, None])
    assert_allclose(exact.pf_, PF, rtol=1e-4)


def test_the_fit_is_scipys():
    fitted = ClassicalPf(threshold=70, distribution="logsecant").fit(strengths(9)[:, None])
    expected = stats.hypsecant.fit(np.log(strengths(9)))
    assert_allclose([fitted.location_[0], fitted.scale_[0]], expected, rtol=2e-3)


def test_its_tolerance_bound_holds_its_confidence_from_three_values():
    shares = []
    for logs in LOG_STRENGTH.rvs((60, 3), random_state=0):
        posterior = posterior_of(FAMILIES["logsecant"], np.exp(logs))
        shares.append(posterior.quantile_cdf(posterior.to_standard([100.0]), 0.0)[0])
    assert stats.kstest(shares, "uniform").pvalue > 0.01


def test_a_study(tmp_path):
    pd.DataFrame({"Pull [kN]": strengths(200)}).to_csv(tmp_path / "pull.csv", index=False)
    (study := tmp_path / "pull.toml").write_text(
        f'format = 2\npf = {PF}\n[failure_points]\nfile = "pull.csv"\ndistribution = "logsecant"\n'
    )
    result = CliRunner().invoke(main, ["fit", str(study), "--out", str(tmp_path / "out")])
    assert result.exit_code == 0, result.output
    assert "logsecant" in result.output
    carried = re.search(r"from 0 to ([\d.]+) kN", result.output)[1]
    assert_allclose(float(carried), TRUTH, rtol=0.03)
