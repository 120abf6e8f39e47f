"""Batches, steps, families of scatter and the whole envelope, from pass/fail samples."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from scipy import optimize, stats
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler

from envelope import AssumptionWarning, SafetyEnvelope
from experiments._pass_fail import ROUND, in_batches, in_held_steps, in_steps
from experiments._shapes import BAR, BEAM, CORNERS
from surrogates import RadialGPClassifier, SparseGPClassifier
from surrogates.base._warnings import collected

pytestmark = pytest.mark.filterwarnings("error")
TENSION = replace(BAR, box=((20, 60),))
LOADS, FAILED, BATCHES = in_batches(TENSION, 240, 12, 0.7, np.random.default_rng(3))
BATCH = BATCHES["batch"]


def tolerance(envelope):
    return envelope.reserve_factor([1.0]).item()


@pytest.mark.parametrize("count", [3, 10])
def test_large_batches_give_the_tolerance_bound_of_their_own_strengths(count):
    """With next to no scatter within a batch, each batch is one coupon."""
    strengths = np.exp(
        0.03 * stats.zscore(stats.norm.ppf((np.arange(count) + 0.5) / count), ddof=1)
    )
    levels = np.exp(np.linspace(-0.08, 0.08, 81))
    broke = np.round(200 * stats.norm.cdf(np.log(levels / strengths[:, None]) / 0.004)).ravel()
    loads, batch = np.tile(levels, 2 * count), np.tile(np.arange(count).repeat(81), 2)
    envelope = SafetyEnvelope(confidence=0.95, distribution="lognormal")
    envelope.fit(
        loads[:, None], np.repeat([1, 0], len(broke)), np.r_[broke, 200 - broke], batch=batch
    )
    k = stats.nct.ppf(0.95, count - 1, stats.norm.ppf(0.9) * count**0.5) / count**0.5
    assert k <= -np.log(tolerance(envelope)) / 0.03 < (1.6 if count == 3 else 1.15) * k
    assert envelope.classifier_.scatter_ == pytest.approx(0.004, rel=0.1)


@pytest.mark.parametrize("confidence", [None, 0.95])
@pytest.mark.parametrize("distribution", ["normal", "weibull"])
def test_pf_and_reserve_factor_agree_with_batches(distribution, confidence):
    envelope = SafetyEnvelope(confidence=confidence, distribution=distribution)
    envelope.fit(LOADS, FAILED, batch=BATCH)
    assert envelope.failure_probability([tolerance(envelope)]) == pytest.approx(0.1)
    assert envelope.failure_probability([1e-6, 1e6]) == pytest.approx([0, 1], abs=1e-3)


def test_two_batches_cannot_give_a_confidence():
    with pytest.warns(AssumptionWarning, match="confidence cannot be had"):
        SafetyEnvelope(confidence=0.95).fit(LOADS, FAILED, batch=BATCH % 2)


@pytest.mark.parametrize("routing", [False, True])
def test_batches_pass_through_searches_and_pipelines(routing):
    direct = SafetyEnvelope(RadialGPClassifier()).fit(LOADS, FAILED, batch=BATCH)
    assert direct.classifier_.batch_scatter_ == pytest.approx(0.1 * 0.7**0.5, rel=0.4)
    inner = GridSearchCV(make_pipeline(MaxAbsScaler(), RadialGPClassifier()), {}, cv=2)
    outer = GridSearchCV(make_pipeline(SafetyEnvelope(RadialGPClassifier())), {}, cv=2)
    with sklearn.config_context(enable_metadata_routing=routing), collected():
        outer.fit(LOADS, FAILED, **{"batch" if routing else "safetyenvelope__batch": BATCH})
        inside = SafetyEnvelope(inner).fit(LOADS, FAILED, batch=BATCH)
        assert tolerance(outer.best_estimator_[-1]) == pytest.approx(tolerance(direct))
        assert tolerance(inside) == pytest.approx(tolerance(direct), rel=1e-6)


@pytest.mark.parametrize("routing", [False, True])
def test_groups_reach_a_search_inside(routing):
    search = GridSearchCV(LogisticRegression(), {"C": [1, 10]}, cv=GroupKFold(3))
    with sklearn.config_context(enable_metadata_routing=routing), collected():
        ours = SafetyEnvelope(search).fit(LOADS, FAILED, groups=BATCH).classifier_.cv_results_
        peer = search.fit(LOADS, FAILED, groups=BATCH).cv_results_
        assert ours["split0_test_score"] == pytest.approx(peer["split0_test_score"])
        for classifier in (search, GaussianNB()) * routing:
            envelope, given = SafetyEnvelope(classifier), {"groups": BATCH}
            cross_validate(
                envelope, LOADS, FAILED, cv=GroupKFold(2), params=given, error_score="raise"
            )


def test_another_classifier_resamples_whole_batches():
    def bound(**batch):
        envelope = SafetyEnvelope(GaussianNB(), confidence=0.95, random_state=0)
        return envelope.fit(LOADS, FAILED, **batch).failure_probability([36.0])

    assert bound(batch=BATCH) > 1.1 * bound()


@pytest.mark.parametrize(
    ("classifier", "given", "message"),
    [
        (GaussianNB(), {"batch": BATCH % 5}, "at least 10; batch names 5"),
        (SparseGPClassifier(), {"batch": BATCH % 5}, "Use the default classifier"),
        (GaussianNB(), {"specimen": BATCH}, "each step of a specimen"),
        (FrozenEstimator(GaussianNB().fit(LOADS, FAILED)), {"batch": BATCH}, "ignores fit"),
        (None, {"groups": BATCH}, "pass batch"),
        (None, {"specimen": BATCH}, "survived a larger load"),
        (None, {"batch": BATCH[1:]}, "one label a value"),
    ],
)
def test_groupings_that_cannot_be_honoured_are_refused(classifier, given, message):
    with pytest.raises(ValueError, match=message):
        SafetyEnvelope(classifier, confidence=0.95).fit(LOADS, FAILED, **given)


@pytest.mark.parametrize("distribution", ["lognormal", "weibull"])
def test_steps_give_the_interval_censored_fit_in_any_order_of_rows(distribution):
    rng = np.random.default_rng(0)
    loads, failed, steps = in_steps(TENSION.with_scatter(distribution), 300, 1, rng)
    high, low = np.log(loads[failed, 0]), np.log(loads[np.flatnonzero(failed) - 1, 0])
    high, low = high[low < high], low[low < high]
    peer = stats.norm if distribution == "lognormal" else stats.gumbel_l

    def loss(p):
        return -np.log(peer.cdf(high, *p) - peer.cdf(low, *p) + 1e-300).sum()

    best = optimize.minimize(loss, [3.7, 0.1], method="Nelder-Mead").x
    rows = rng.permutation(len(loads))
    envelope = SafetyEnvelope(distribution=distribution)
    envelope.fit(loads[rows], failed[rows], specimen=steps["specimen"][rows])
    assert tolerance(envelope) == pytest.approx(np.exp(peer.ppf(0.1, *best)), rel=0.004)
    assert envelope.classifier_.scatter_ == pytest.approx(best[1] * peer.std(), rel=0.03)


def test_the_steps_before_the_last_add_nothing_and_names_restart_in_each_batch():
    loads, failed, steps = in_steps(TENSION, 15, 0.5, np.random.default_rng(1))
    names, last = steps["specimen"], failed | np.roll(failed, -1)
    envelope = SafetyEnvelope(confidence=0.95)
    logged = tolerance(envelope.fit(loads, failed, specimen=names % 5, batch=names // 5))
    envelope.fit(loads[last], failed[last], specimen=names[last], batch=names[last] // 5)
    assert logged == pytest.approx(tolerance(envelope), rel=1e-6)


def test_steps_with_a_held_load_do_not_pass_scatter_off_as_shape():
    found = []
    for seed in range(5):
        loads, failed, steps = in_held_steps((0.2, 0.5), 10, np.random.default_rng(seed))
        found.append(RadialGPClassifier().fit(loads, failed, **steps).scatter_)
    assert np.median(found) == pytest.approx(ROUND.scatter, rel=0.25)


def test_the_default_bound_is_the_lowest_of_the_named_ones():
    samples, rays = CORNERS.sample(150, 0), CORNERS.boundary(0.1, 20)

    def factors(distribution, confidence):
        envelope = SafetyEnvelope(confidence=confidence, distribution=distribution).fit(*samples)
        return pickle.loads(pickle.dumps(envelope)).reserve_factor(rays)

    named = [factors(name, 0.95) for name in ("lognormal", "normal", "weibull")]
    assert factors("auto", 0.95) == pytest.approx(np.min(named, axis=0))
    assert factors("auto", None) == pytest.approx(factors("lognormal", None))


@pytest.mark.parametrize("family", ["lognormal", "normal", "weibull"])
def test_many_samples_single_out_their_family(family):
    strength = replace(BAR, scatter=0.15).with_scatter(family).strength
    levels = np.linspace(0.5, 1.4, 19)
    broke = np.round(20_000 * strength.cdf(levels))
    envelope = SafetyEnvelope(pf=0.001, confidence=0.95)
    envelope.fit(np.tile(levels, 2)[:, None], np.repeat([1, 0], 19), np.r_[broke, 20_000 - broke])
    assert tolerance(envelope) == pytest.approx(strength.ppf(0.001), rel=0.01)
    assert f"for {family} scatter" in envelope.diagnose()["distribution"].detail


def test_one_stray_survivor_does_not_rule_out_the_heaviest_tail():
    loads, failed = TENSION.with_scatter("weibull").sample(300, 0)
    with pytest.warns(AssumptionWarning, match="carried far more"):
        envelope = SafetyEnvelope(confidence=0.95).fit(
            np.vstack([loads, [58]]), np.append(failed, False)
        )
    assert "rule out weibull" not in envelope.diagnose()["distribution"].detail


def test_a_classifier_keeps_its_own_link():
    with pytest.warns(AssumptionWarning, match="keeps its own link"):
        kept = SafetyEnvelope(RadialGPClassifier(), distribution="weibull").fit(LOADS, FAILED)
    assert kept.classifier_.link == "probit"


@pytest.mark.parametrize(
    "classifier", [RadialGPClassifier(), GaussianNB()], ids=["radial", "other"]
)
def test_a_whole_envelope_of_one_direction_is_that_directions_bound(classifier):
    envelope = SafetyEnvelope(classifier, confidence=0.9, random_state=0)
    with collected():
        envelope.fit(LOADS, FAILED, batch=None if isinstance(classifier, GaussianNB) else BATCH)
        one = envelope.failure_probability([34.0])
        whole = envelope.set_params(scope="envelope").failure_probability([34.0])
    assert one <= whole <= 1.15 * one


def test_frames_are_matched_by_name_through_every_wrapper():
    loads, failed = CORNERS.sample(200, 0)
    frame, cases = (
        pd.DataFrame(loads, columns=["N", "M"]),
        pd.DataFrame({"N": [80, 900], "M": [120, 20]}),
    )
    plain = SafetyEnvelope(RadialGPClassifier()).fit(frame, failed).check(cases)
    assert plain["verdict"].tolist() == ["outside", "inside"]
    frozen = FrozenEstimator(RadialGPClassifier().fit(frame[["M", "N"]], failed))
    for classifier in (frozen, make_pipeline("passthrough", RadialGPClassifier())):
        envelope = SafetyEnvelope(classifier).fit(frame, failed)
        pd.testing.assert_frame_equal(envelope.check(cases[["M", "N"]]), plain, rtol=1e-6)


@pytest.mark.parametrize("model", [SafetyEnvelope(), RadialGPClassifier(), SparseGPClassifier()])
def test_multiindex_and_polars_frames_are_matched_by_name(model):
    loads, failed = CORNERS.sample(100, 0)
    layered = pd.DataFrame(loads, columns=pd.MultiIndex.from_tuples([("N", "kN"), ("M", "Nm")]))
    expected = model.fit(layered, failed).predict_proba(layered)
    assert np.array_equal(model.predict_proba(layered.iloc[:, ::-1]), expected)
    polar = pl.DataFrame(loads, schema=["N", "M"])
    assert np.array_equal(model.fit(polar, failed).predict_proba(polar[["M", "N"]]), expected)


def test_the_sparse_classifier_warns_in_a_quadrant_with_no_sample():
    loads, failed = BEAM.sample(300, 0)
    kept = (loads > 0).any(axis=1)
    model = SparseGPClassifier().fit(loads[kept], failed[kept])
    model.predict_proba([[1500, -1500], [0, 0]])
    with pytest.warns(AssumptionWarning, match="beyond the samples") as caught:
        model.predict_proba([[-1500, -1500]])
    assert caught[0].message.diagnostic == "beyond_evidence"


def test_latent_draws_have_the_posteriors_moments():
    model, rows = SparseGPClassifier().fit(LOADS, FAILED), [[35.0], [35.1], [50.0]]
    mean, variance = model.latent_mean_and_variance(rows)
    draws = model.sample_latent(rows, 4000)
    assert draws.mean(axis=1) == pytest.approx(mean, abs=0.06 * variance.max() ** 0.5)
    assert draws.var(axis=1) == pytest.approx(variance, rel=0.08)
    assert np.corrcoef(draws)[0, 1] > 0.99
