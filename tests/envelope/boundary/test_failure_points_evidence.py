"""Unequal and wide scatter, strays, coupons and symmetry, on the one radial engine."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from envelope import CouponStrength, FailurePointEnvelope, SafetyEnvelope, basis_value
from experiments._shapes import BEAM
from experiments._specimens import CIRCLE, HeldCampaign, logged, proportional
from experiments.calibration_knowledge import disagreement
from surrogates.radial._propagation import Propagation

pytestmark = pytest.mark.filterwarnings(
    "ignore::surrogates.AssumptionWarning", "error::RuntimeWarning"
)
CASES = Path(__file__).parents[2] / "fixtures" / "cases"
UNEQUAL = pd.read_csv(CASES / "unequal-scatter.csv")


def b_basis(**options):
    return FailurePointEnvelope(confidence=0.95, **options)


def true_b_basis(degrees):
    rays = np.c_[np.cos(np.radians(degrees)), np.sin(np.radians(degrees))].round(12)
    quantile = np.exp(stats.norm.ppf(0.1) * np.where(rays[:, 1] > 0, 0.2, 0.1))
    return rays * (quantile / np.maximum(rays @ [1, 0.75], rays[:, 1]))[:, None]


@pytest.fixture(scope="module")
def unequal():
    return b_basis().fit(UNEQUAL)


def test_stepped_specimens_get_one_bound_by_either_route():
    rng = np.random.default_rng(0)
    assert max(abs(disagreement(rng)) for _ in range(4)) < 0.05


def test_so_do_steps_with_a_held_load():
    campaign = HeldCampaign(CIRCLE, (0.1, 0.3, 0.5), 7, step=0.08)
    records = campaign.records(np.random.default_rng(0))
    loads, failed, others = logged(records)
    samples = SafetyEnvelope(confidence=0.95).fit(loads, failed, **others)
    points = b_basis().fit(records.loads, **records.others)
    truth = campaign.truth()[1:-1]
    assert_allclose(samples.reserve_factor(truth), points.reserve_factor(truth), rtol=0.01)


def test_unequal_scatter_holds_in_each_region_and_past_the_last_test(unequal):
    assert 0.95 < unequal.reserve_factor(true_b_basis([0]))[0] <= 1
    assert np.mean(unequal.reserve_factor(true_b_basis(np.arange(5, 70))) <= 1) > 0.75
    assert unequal.reserve_factor(true_b_basis([90]))[0] <= 1


def test_strong_strays_are_named_and_move_no_bound(unequal):
    fitted = b_basis().fit(np.vstack([UNEQUAL, [[0.62, 2.9], [0.66, 3.0]]]))
    assert fitted.diagnose()["influence"].positions == (200, 201)
    loads = true_b_basis(np.arange(0, 91, 10))
    assert_allclose(fitted.reserve_factor(loads), unequal.reserve_factor(loads), rtol=0.03)


@pytest.mark.parametrize(("count", "slip"), [(12, 10), (24, 100), (24, 2)])
def test_a_slipped_decimal_point_does_not_drag_the_envelope_out(count, slip):
    loads = proportional(BEAM, count, np.random.default_rng(count)).loads
    fitted = b_basis().fit(np.vstack([slip * loads[0], loads[1:]]))
    assert fitted.diagnose()["influence"].positions == (0,)
    assert_allclose(fitted.reserve_factor(loads), b_basis().fit(loads[1:]).reserve_factor(loads))


def test_a_stray_survivor_among_samples_is_named_and_moves_no_bound():
    (loads, failed), truth = BEAM.sample(200, 0), BEAM.boundary(0.1, 20)
    clean = SafetyEnvelope(confidence=0.95).fit(loads, failed)
    fitted = SafetyEnvelope(confidence=0.95).fit(
        np.vstack([loads, 10 * truth[0]]), np.r_[failed, 0]
    )
    assert fitted.diagnose()["influence"].positions == (200,)
    assert_allclose(fitted.reserve_factor(truth), clean.reserve_factor(truth), rtol=0.03)


def test_batches_that_alone_separate_the_outcomes_give_a_finite_bound():
    loads = np.r_[1:6, 16:21.0][:, None]
    fitted = SafetyEnvelope(confidence=0.95).fit(loads, loads[:, 0] > 10, batch=loads[:, 0] > 10)
    assert 0 < fitted.reserve_factor([1.0])[0] < 16


def test_a_weak_specimen_is_named_and_counts():
    loads = proportional(BEAM, 40, np.random.default_rng(0)).loads
    fitted = b_basis().fit(np.vstack([loads, 0.6 * loads[:1]]))
    assert fitted.diagnose()["influence"].positions == (40,)
    assert fitted.reserve_factor(0.6 * loads[0]) < 1.1


def test_a_weak_batch_is_named():
    rng, batch = np.random.default_rng(0), np.repeat(list("ABCDEFGHIJKL"), 5)
    loads = rng.lognormal(0, 0.04, 60) * rng.lognormal(0, 0.03, 12).repeat(5)
    fitted = b_basis().fit(np.c_[np.where(batch == "G", 0.6, 1) * loads], batch=batch)
    assert fitted.diagnose()["influence"].positions == tuple(range(30, 35))
    assert "Batch G" in fitted.diagnose()["influence"].detail


def test_the_source_on_which_real_columns_hang_is_named(reference):
    data = pd.read_csv(reference("built_up_columns.csv"))
    table = data[["global_slenderness", "local_slenderness"]]
    ratios = table.assign(ratio=data["P_test_kN"] / data["P_predicted_kN"])
    fitted = b_basis(conditions=list(table)).fit(ratios, batch=data["source"])
    assert "Batch 20 " in fitted.diagnose()["influence"].detail


def test_wide_scatter_gives_a_wide_bound():
    data = pd.read_csv(CASES / "wide-scatter.csv")
    fitted = SafetyEnvelope(pf=0.5).fit(data.iloc[:, :1], data["failed"])
    assert fitted.reserve_factor([1.0])[0] == pytest.approx(13.9, rel=0.03)  # by probit regression
    assert 0 < fitted.set_params(pf=0.1, confidence=0.95).reserve_factor([1.0])[0] < 3


@pytest.mark.parametrize("distribution", ["normal", "weibull"])
def test_three_failures_give_no_more_than_the_basis_value(distribution):
    for values in 100 * np.random.default_rng(0).lognormal(0, 0.06, (3, 3)):
        fitted, exact = (
            b_basis(distribution=distribution).fit(values[:, None]),
            basis_value(values, method=distribution),
        )
        assert 0.95 < fitted.reserve_factor([1.0])[0] / exact.value <= 1 + 1e-9


def test_any_thirty_tests_of_a_real_sandstone_are_fitted(reference):
    rocks = pd.read_csv(reference("rock_true_triaxial.csv")).set_index("rock")
    for seed in range(4):
        tests = rocks.loc["Zigong sandstone"].sample(30, random_state=seed)
        assert 0.6 < np.median(b_basis().fit(tests).reserve_factor(tests)) < 1


def test_a_fit_that_does_not_settle_falls_back_on_laplaces_method(monkeypatch):
    loads, truth = proportional(BEAM, 30, np.random.default_rng(0)).loads, BEAM.boundary(0.1, 20)
    settled = b_basis(distribution="weibull").fit(loads).reserve_factor(truth)
    sweep = Propagation.sweep
    monkeypatch.setattr(Propagation, "sweep", lambda *a, **k: sweep(*a, **k) + 2.0)
    assert_allclose(b_basis(distribution="weibull").fit(loads).reserve_factor(truth), settled, 0.02)


def test_coupons_inform_the_scatter_as_a_lognormal_prior():
    logs = 0.05 * stats.norm.ppf([0.2, 0.5, 0.8])
    coupons = CouponStrength(
        np.exp(0.05 * stats.zscore(stats.norm.ppf(np.linspace(0.02, 0.98, 30)), ddof=1))
    )
    scatter, score = np.meshgrid(np.geomspace(0.01, 0.3, 300), np.linspace(-4, 4, 300))
    weights = stats.norm.pdf(logs, (score * scatter)[..., None], scatter[..., None]).prod(axis=-1)
    weights *= scatter * stats.norm.pdf(np.log(scatter / 0.05), 0, np.sqrt(1 / 58 + 0.25**2))
    quantiles = np.exp((score + stats.norm.ppf(0.1)) * scatter).ravel()
    expected = np.quantile(quantiles, 0.05, weights=weights.ravel(), method="inverted_cdf")
    fitted = b_basis(coupons=coupons, distribution="lognormal").fit(np.exp(logs)[:, None])
    assert fitted.reserve_factor([1.0])[0] == pytest.approx(expected, rel=0.005)


def test_many_coupons_rule_out_a_tail_that_few_specimens_cannot():
    rng = np.random.default_rng(0)
    loads, coupons = proportional(BEAM, 15, rng).loads, CouponStrength(rng.lognormal(0, 0.05, 300))
    assert (
        "rule out weibull" in b_basis(coupons=coupons).fit(loads).diagnose()["distribution"].detail
    )


@pytest.mark.parametrize(("symmetry", "signs"), [([1], [1, -1]), ("reversal", [-1, -1])])
def test_specimens_speak_for_their_mirror_images(symmetry, signs):
    angles = np.linspace(0.1, 3.0, 20)
    loads = np.c_[np.cos(angles), np.sin(angles)] * np.resize([0.96, 1.0, 1.04], (20, 1))
    checked = b_basis(symmetry=symmetry).fit(loads).check(np.vstack([loads, loads * signs]))
    assert checked["boundary_found"].all()
    assert_allclose(*checked["reserve_factor"].to_numpy().reshape(2, -1), rtol=1e-6)
