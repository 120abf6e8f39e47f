"""Failure points as laboratories record them: held loads, steps, batches and conditions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from envelope import FailurePointEnvelope, Laminate
from envelope.boundary.core import boundary_of
from envelope.boundary.failure_points._levels import find_held
from experiments._shapes import BEAM, BOLT, CORNERS, TSAI_WU
from experiments._specimens import CIRCLE, SPHERE, Campaign, HeldCampaign, batched
from experiments.conditions_failure_points import HeatedPart, b_basis
from surrogates.base._warnings import collected

pytestmark = pytest.mark.filterwarnings(
    "ignore::surrogates.AssumptionWarning", "error::RuntimeWarning"
)

HELD = HeldCampaign(CIRCLE, (0.2, 0.5), 10)
POINTS = pd.DataFrame(HELD.records(np.random.default_rng(0)).loads, columns=["N", "M"])
STRENGTHS = np.random.default_rng(0).lognormal(0, 0.08, (15, 1))


def lognormal(**options):
    return FailurePointEnvelope(confidence=0.95, distribution="lognormal", **options)


def failed(envelope):
    return {name for name, found in envelope.diagnose().items() if found.failed}


def direct_bound(log_likelihood, quantile, knees=()):
    """The 95% bound on a quantile, by summing a posterior over a log median and a log scatter."""
    scatter, score = np.meshgrid(np.geomspace(0.01, 0.6, 200), np.linspace(-2, 2, 200))
    median = score * scatter
    weights = np.exp(log_likelihood(median[..., None], scatter[..., None]).sum(axis=-1)) * scatter
    for knee in knees:
        weights /= np.hypot(1, knee / scatter)
    values = np.exp(median + quantile(scatter)).ravel()
    return np.quantile(values, 0.05, weights=weights.ravel(), method="inverted_cdf")


def test_a_held_load_does_not_pass_scatter_off_as_shape():
    fits = [lognormal().fit(HELD.records(np.random.default_rng(seed)).loads) for seed in range(12)]
    factors = np.array([envelope.reserve_factor(HELD.truth()) for envelope in fits])
    assert np.mean(factors <= 1) >= 0.92
    assert factors.mean() > 0.88
    assert np.median([envelope.scatter_ for envelope in fits]) == pytest.approx(0.08, rel=0.25)


@pytest.mark.parametrize(("scatter", "level", "count"), [(0.15, 0.7, 10), (0.3, 0.5, 30)])
def test_one_held_level_is_not_read_as_the_edge_of_the_envelope(scatter, level, count):
    campaign = HeldCampaign(replace(CIRCLE, scatter=scatter), (level,), count)
    records = [campaign.records(np.random.default_rng(seed)) for seed in range(12)]
    fits = [lognormal(held=[0]).fit(each.loads) for each in records]
    factors = np.array([envelope.reserve_factor(campaign.truth()) for envelope in fits])
    assert np.mean(factors <= 1) >= 0.9
    assert np.median(factors) > 0.5


@pytest.mark.parametrize(
    ("shape", "levels", "measured"),
    [
        (CIRCLE, (0.4,), False),
        (CIRCLE, (0.0, 0.4), True),
        (CIRCLE, (0.3, 0.4), True),
        (SPHERE, [(0.4, 0.1), (0.1, 0.4), (0.25, 0.25)], False),
        (SPHERE, [(0.4, 0.2), (0.2, 0.1)], True),
    ],
)
def test_scatter_is_measured_only_if_the_held_loads_change_in_size(shape, levels, measured):
    loads = HeldCampaign(shape, levels, 8, noise=0.01).records(np.random.default_rng(0)).loads
    fitted = lognormal(held=list(range(loads.shape[1] - 1))).fit(loads)
    assert ("scatter_measured" not in failed(fitted)) == measured


def test_held_loads_are_found_named_or_marked_alike():
    found = lognormal().fit(POINTS)
    assert "N (20 of 20 failures)" in found.diagnose()["held_loads"].detail
    assert not failed(found)
    mask = pd.DataFrame({"M": [False] * 20, "N": [True] * 20})
    for told in (
        lognormal(held=["N"]).fit(POINTS),
        lognormal(held=0).fit(POINTS),
        lognormal(held=()).fit(POINTS, held=mask),
        lognormal(held=()).fit(POINTS, last_survived=POINTS * [1, 1 - 1e-4]),
    ):
        assert_allclose(told.reserve_factor(POINTS), found.reserve_factor(POINTS), rtol=2e-3)
    assert not lognormal(held=()).fit(POINTS).diagnose()["held_loads"].positions


def test_held_specimens_are_scored_in_the_load_that_rose():
    fitted = lognormal().fit(HeldCampaign(CIRCLE, (0.6,), 60).records(np.random.default_rng(0))[0])
    log_loads = np.linspace(-1.2, 0.4, 41)
    density = np.exp([fitted.score([[0.6, np.exp(size)]]) for size in log_loads])
    assert np.trapezoid(density, log_loads) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("campaign", "expected"),
    [
        (HeldCampaign(CIRCLE, (0.1, 0.3, 0.5), 5, noise=0.01), [True, False]),
        (HeldCampaign(CIRCLE, (0.3,), 6), [True, False]),
        (HeldCampaign(CIRCLE, (0.40, 0.42), 8, rising=0), [False, True]),
        (HeldCampaign(CIRCLE, (-0.3, 0.1, 0.4), 10, step=0.05), [True, False]),
        (HeldCampaign(SPHERE, [(0.2, 0.1), (0.2, 0.4), (0.5, 0.4)], 5), [True, True, False]),
    ],
    ids=["noisy", "one level", "close levels", "in steps", "two of three"],
)
def test_levels_are_found(campaign, expected):
    assert (find_held(campaign.records(np.random.default_rng(1)).loads) == expected).all()


def test_specimens_may_differ_in_what_was_held():
    loads = np.vstack([POINTS, POINTS.to_numpy()[:, ::-1]])
    assert (find_held(loads) == np.repeat([[True, False], [False, True]], 20, axis=0)).all()


@pytest.mark.parametrize(
    "campaign",
    [Campaign(CORNERS, 20, 4), Campaign(BEAM, 40, 8), Campaign(CORNERS, 60), Campaign(TSAI_WU, 30)],
    ids=["axes", "few rays", "flat sides", "three loads"],
)
def test_proportional_specimens_are_not_taken_as_held_even_when_rounded(campaign):
    for seed in range(5):
        loads = campaign.specimens(np.random.default_rng(seed))[0]
        assert not find_held(loads).any()
        assert not find_held(loads.round()).any()


def test_steps_match_direct_integration_of_their_likelihood():
    top = np.ceil(STRENGTHS / 0.1) * 0.1
    low, high = np.log([top - 0.1, top])[..., 0]

    def log_likelihood(median, scatter):
        chance = special.ndtr((high - median) / scatter) - special.ndtr((low - median) / scatter)
        return np.log(chance + 1e-300)

    expected = direct_bound(log_likelihood, lambda s: s * stats.norm.ppf(0.1), (0.03, 0.15))
    fitted = lognormal().fit(top, last_survived=top[:, 0] - 0.1)
    assert fitted.reserve_factor([1.0])[0] == pytest.approx(expected, rel=3e-3)


def test_a_blank_step_is_a_measured_load_and_a_first_step_only_an_upper_limit():
    blank = np.full((15, 1), np.nan)
    exact = lognormal().fit(STRENGTHS).reserve_factor([1.0])
    assert lognormal().fit(STRENGTHS, last_survived=blank).reserve_factor([1.0]) == exact
    more = lognormal().fit(np.r_[STRENGTHS, [[3.0]]], last_survived=np.r_[blank, [[0.0]]])
    assert more.reserve_factor([1.0]) == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("family", ["normal", "weibull"])
def test_other_families_match_direct_integration(family):
    def strength(median, scatter):
        if family == "normal":
            return stats.norm(np.exp(median), np.exp(median) * scatter)
        modulus = np.pi / np.sqrt(6) / scatter
        return stats.weibull_min(modulus, scale=np.exp(median) / np.log(2) ** (1 / modulus))

    expected = direct_bound(
        lambda median, scatter: strength(median, scatter).logpdf(STRENGTHS[:, 0]),
        lambda scatter: np.log(strength(0, scatter).ppf(0.1)),
    )
    fitted = FailurePointEnvelope(confidence=0.95, distribution=family).fit(STRENGTHS)
    assert fitted.reserve_factor([1.0])[0] == pytest.approx(expected, rel=4e-3)
    for confidence in (0.95, None):
        edge = fitted.set_params(confidence=confidence).load_tolerance([1.0])
        assert fitted.failure_probability(edge) == pytest.approx(0.1)


def test_the_default_is_the_lowest_bound_that_the_data_leave():
    def factor(loads, **options):
        return FailurePointEnvelope(pf=0.001, **options).fit(loads).reserve_factor([1.0])

    weibull = {"confidence": 0.95, "distribution": "weibull"}
    assert factor(STRENGTHS, confidence=0.95) == factor(STRENGTHS, **weibull)
    assert factor(STRENGTHS) == factor(STRENGTHS, distribution="lognormal")
    many = np.random.default_rng(0).lognormal(0, 0.08, (400, 1))
    assert factor(many, confidence=0.95) > 1.1 * factor(many, **weibull)


@pytest.mark.parametrize("error", [0.3, 2.0])
def test_a_misrecorded_load_gives_no_family_a_runaway_fit(error):
    loads = Campaign(TSAI_WU, 40).specimens(np.random.default_rng(0))[0]
    loads[0] *= error
    factors = FailurePointEnvelope(confidence=0.95).fit(loads).reserve_factor(TSAI_WU.boundary(0.1))
    assert 0.3 < np.median(factors) < 1


def test_joint_draws_reproduce_the_bound():
    fitted = FailurePointEnvelope(confidence=0.95, distribution="weibull").fit(POINTS)
    strength = boundary_of(fitted).route.families["weibull"]
    draws = strength.draws(POINTS.to_numpy(), 0.1, 20_000, np.random.default_rng(0))
    assert_allclose(np.exp(np.quantile(draws, 0.05, axis=0)), fitted.reserve_factor(POINTS), 0.01)


def test_the_bound_is_for_a_part_from_a_new_batch():
    means = np.random.default_rng(0).normal(0, 0.08, 8)
    loads = np.exp(means.repeat(5) + np.random.default_rng(1).normal(0, 0.01, 40))[:, None]
    # With next to no scatter within batches, their means are the only sample.
    factor = stats.nct.ppf(0.95, 7, stats.norm.isf(0.1) * np.sqrt(8)) / np.sqrt(8)
    logs = np.log(loads).reshape(8, 5).mean(axis=1)
    fitted = lognormal().fit(loads, batch=np.array(list("abcdefgh")).repeat(5))
    expected = np.exp(logs.mean() - factor * logs.std(ddof=1))
    assert fitted.reserve_factor([1.0])[0] == pytest.approx(expected, rel=0.02)
    assert fitted.reserve_factor([1.0]) < 0.97 * lognormal().fit(loads).reserve_factor([1.0])
    assert "batches" in failed(lognormal().fit(loads, batch=np.arange(40) % 2))


@pytest.mark.parametrize("routing", [False, True])
def test_batches_reach_the_fit_through_a_search_and_a_pipeline(routing):
    loads, given = batched(BEAM, 3, 4, 0.5, np.random.default_rng(0))
    expected = lognormal().fit(loads, **given).reserve_factor(loads)
    key = "batch" if routing else "failurepointenvelope__batch"
    with sklearn.config_context(enable_metadata_routing=routing):
        search = GridSearchCV(lognormal(), {"pf": [0.1]}, cv=2).fit(loads, **given)
        pipeline = make_pipeline("passthrough", lognormal()).fit(loads, **{key: given["batch"]})
    assert_allclose(search.best_estimator_.reserve_factor(loads), expected)
    assert_allclose(pipeline[-1].reserve_factor(loads), expected)


def test_conditions_change_the_size_and_shape_whatever_their_unit():
    part = HeatedPart(BEAM, wet=True)
    tests = part.table(Campaign(BEAM, 48).specimens(np.random.default_rng(0))[0], (20, 70, 120))
    truth = part.table(BEAM.boundary(0.1, 60), (20, 45, 120))
    options = {"distribution": "lognormal", "conditions": ["T", "state"]}
    celsius = FailurePointEnvelope(**options).fit(tests)
    assert np.abs(celsius.reserve_factor(truth) - 1).mean() < 0.05
    fahrenheit = FailurePointEnvelope(**options).fit(tests.assign(T=1.8 * tests["T"] + 32))
    assert_allclose(
        fahrenheit.reserve_factor(truth.assign(T=1.8 * truth["T"] + 32)),
        celsius.reserve_factor(truth),
        rtol=1e-6,
    )
    assert set(celsius.check(truth.assign(state="oily"))["verdict"]) == {"unknown"}


def test_doubt_grows_between_tested_levels():
    fitted = lognormal(conditions=[1]).fit(np.c_[np.tile(STRENGTHS, (2, 1)), np.repeat([0, 9], 15)])
    cold, midway, hot = fitted.reserve_factor([[1, 0], [1, 4.5], [1, 9]])
    assert cold == pytest.approx(hot)
    assert midway < 0.95 * cold


def test_real_coupons_have_a_b_basis_between_their_temperatures(reference):
    table = pd.read_csv(reference("coupon_tape_compression_temperature.csv")).drop(columns="batch")
    assert 800 < b_basis(table, 0) < 1000
    taken_for_a_load = FailurePointEnvelope(confidence=0.95).fit(table)
    assert taken_for_a_load.reserve_factor([1, 0]) < 1000


@pytest.mark.parametrize(
    ("thickness", "power", "name"),
    [
        (np.repeat([2, 3, 6], 5), 1, "load_response"),
        (np.repeat([2, 3, 6], 5), 0.5, "strengthening_load"),
        (np.linspace(2, 6, 15), 2, "strengthening_load"),
    ],
)
def test_a_thickness_taken_for_a_load_is_never_silent(thickness, power, name):
    loads = np.c_[STRENGTHS[:, 0] * thickness**power, thickness]
    with collected() as warned:
        fitted = lognormal().fit(loads)
    assert name in {warning.diagnostic for warning in warned}
    assert (fitted.reserve_factor([3**power / 1.1, 3]) == 0) == (name == "load_response")
    assert not {"load_response", name} & failed(lognormal(conditions=[1]).fit(loads))


def test_a_laminate_as_the_criterion_takes_its_loads_by_name():
    ply = {"E1": 181, "E2": 10.3, "G12": 7.17, "nu12": 0.28}
    ply |= {"Xt": 1500, "Xc": 1500, "Yt": 40, "Yc": 246, "S": 68}
    tests = pd.DataFrame(STRENGTHS[:4] * [68, 0], columns=["Nxy", "Nx"])
    fitted = lognormal(criterion=Laminate(ply, [0], 1.0)).fit(tests)
    assert 200 < fitted.reserve_factor([0, 1])[0] < 1500  # along the fibres, not across them


@pytest.mark.parametrize(
    ("options", "given", "message"),
    [
        ({"distribution": "gamma"}, {}, "distribution must be"),
        ({"held": ["V"]}, {}, "held names 'V'"),
        ({"held": ["N", "M"]}, {}, "every load"),
        ({"held": ["N"], "conditions": ["N"]}, {}, "same column"),
        ({}, {"held": np.ones((20, 2))}, "every load in row 0"),
        ({}, {"held": np.full((20, 2), 0.5)}, "True where"),
        ({}, {"held": np.zeros((3, 2))}, "shape of X"),
        ({}, {"batch": [1, 2]}, "one label"),
        ({}, {"last_survived": POINTS * 1.1}, "survived more"),
        ({}, {"last_survived": POINTS * [1, np.nan]}, "incomplete in row 0"),
        ({}, {"last_survived": POINTS * 0}, "Start the steps"),
        ({}, {"last_survived": POINTS.add_suffix(" before")}, "columns of X"),
    ],
)
def test_bad_paths_are_named(options, given, message):
    with pytest.raises(ValueError, match=message):
        FailurePointEnvelope(**options).fit(POINTS, **given)


def test_a_fit_that_breaks_specimens_under_loads_that_they_carried_is_refused():
    """One high level and a wide scatter let a dent at the axis pass for a small scatter."""
    campaign = HeldCampaign(replace(BOLT, scatter=0.3), [36e3], 80)
    refused = 0
    for seed in range(4):
        envelope = lognormal().fit(campaign.records(np.random.default_rng(seed)).loads)
        refused += envelope.diagnose()["load_response"].failed
        assert envelope.reserve_factor(campaign.truth()).max() < 1.1
    assert refused
