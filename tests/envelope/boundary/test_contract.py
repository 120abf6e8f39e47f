"""The promises that every kind of envelope keeps. A new kind is one more entry in KINDS."""

import copy
import pickle
import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score

from envelope import (
    AssumptionWarning,
    CorrectedEnvelope,
    CouponStrength,
    Envelope,
    ErrorFunctionGP,
    FailurePointEnvelope,
    LimitState,
    LinearStress,
    MarginEnvelope,
    SafetyEnvelope,
    SystemEnvelope,
    envelope_scorer,
)
from envelope.boundary.core import Level, boundary_of, end_at_bounds, level_of
from experiments import own_rows
from surrogates import GPRegressor, SparseGPClassifier

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

SCATTER = 0.06
LEVEL = {"pf": 0.1, "confidence": 0.95}


@dataclass(frozen=True)
class Part:
    """A generated part with an elliptical envelope, tested under N >= 0 only, and its records.

    Loads are made in units of the part's capacity, and then written down in ``units``.
    """

    units: tuple[float, float] = (100.0, 2.0)
    columns: tuple[str, str] = ("N", "V")
    backwards: bool = False
    shear_matters: bool = True

    def utilisation(self, x):
        return np.hypot(x[:, 0], x[:, 1] * self.shear_matters)

    def table(self, x):
        return pd.DataFrame(np.multiply(x, self.units), columns=["N", "V"])[list(self.columns)]

    def records(self, x, *results):
        rows = slice(None, None, -1 if self.backwards else 1)
        return self.table(x)[rows], *(result[rows] for result in results)

    def runs(self, n):
        """Loads over the half plane, and the strength of the part that each was put on."""
        rng = np.random.default_rng(n)
        return rng.uniform([0, -1.5], 1.5, (n, 2)), rng.lognormal(0, SCATTER, n)

    def samples(self):
        x, strength = self.runs(400)
        return self.records(x, self.utilisation(x) > strength)

    def specimens(self):
        x, strength = self.runs(40)
        multiple = strength / self.utilisation(x)
        stop = 3 / np.hypot(*x.T)
        return self.records(x * np.minimum(multiple, stop)[:, None], multiple < stop)

    def indices(self, n=40):
        x, strength = self.runs(n)
        return self.records(x, self.utilisation(x) / strength)

    def coupons(self):
        return CouponStrength(self.records(*self.runs(30))[1], "lognormal")

    def linear_stress(self):
        unit = {"N": [1, 0, 0, 0, 0, 0], "V": [0, 0, 0, self.shear_matters / 3**0.5, 0, 0]}
        per_unit = dict(zip("NV", self.units, strict=True))
        stresses = [[np.divide(unit[name], per_unit[name]) for name in self.columns]]
        return LinearStress(stresses, load_names=self.columns)

    def bounds(self):
        return self.table([[0, -1.5], [1.5, 1.5]])


def samples(part):
    return SafetyEnvelope(random_state=0, **LEVEL).fit(*part.samples())


def sparse_classifier(part):
    return SafetyEnvelope(SparseGPClassifier(), random_state=0, **LEVEL).fit(*part.samples())


def failure_points(part):
    return FailurePointEnvelope(**LEVEL).fit(*part.specimens())


def margins(part):
    return MarginEnvelope(kind="failure_index", **LEVEL).fit(*part.indices())


def coupons(part):
    error = ErrorFunctionGP(0.03)
    state = LimitState(part.linear_stress(), part.coupons(), error, bounds=part.bounds())
    return state.envelope(**LEVEL)


def coupons_and_a_surrogate(part):
    x, _ = part.runs(60)
    stress = GPRegressor(random_state=0).fit(*part.records(x, part.utilisation(x)))
    return LimitState(stress, part.coupons()).envelope(**LEVEL)


def system(part):
    yielding = LimitState(part.linear_stress(), part.coupons(), bounds=part.bounds()).envelope()
    return SystemEnvelope({"rupture": fitted(failure_points, part), "yield": yielding}, **LEVEL)


def corrected(part):
    return CorrectedEnvelope(fitted(margins, part), **LEVEL).fit(*part.specimens())


KINDS = [
    margins,
    samples,
    sparse_classifier,
    failure_points,
    coupons,
    coupons_and_a_surrogate,
    system,
    corrected,
]
PLAIN = Part()
ANGLES = np.radians([-60, -25, 0, 15, 50])
TESTED = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])  # on the median boundary
LOADS = PLAIN.table(np.vstack([0.6 * TESTED, 1.1 * TESTED]))


@cache
def fitted(kind, part=PLAIN):
    with warnings.catch_warnings(action="ignore"):
        return kind(part)


@pytest.fixture(params=KINDS, ids=lambda kind: kind.__name__)
def kind(request):
    return request.param


@pytest.fixture
def envelope(kind):
    return fitted(kind)


def at(envelope, **level):
    changed = copy.copy(envelope)
    vars(changed).update(level)
    return changed


def warned(call):
    """The result of a call, and the names of the checks behind its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AssumptionWarning)
        result = call()
    return result, {warning.message.diagnostic for warning in caught}


def test_it_is_an_envelope_a_little_inside_the_true_one(envelope):
    assert isinstance(envelope, Envelope)
    true = np.exp(-1.2816 * SCATTER)
    assert_allclose(envelope.reserve_factor(PLAIN.table(TESTED)), 0.93 * true, rtol=0.1)


def test_units_do_not_matter(kind, envelope):
    other = Part(units=(1e8, 2e-3))
    answer = fitted(kind, other).reserve_factor(other.table(0.6 * TESTED))
    assert_allclose(answer, envelope.reserve_factor(LOADS[:5]), rtol=1e-4)


def test_the_order_of_rows_and_columns_in_the_evidence_does_not_matter(kind, envelope):
    other = fitted(kind, Part(columns=("V", "N"), backwards=True))
    assert_allclose(other.reserve_factor(LOADS), envelope.reserve_factor(LOADS), rtol=2e-3)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_the_columns_of_any_frame_are_matched_by_name(envelope, frame):
    swapped = frame({"V": LOADS["V"].to_numpy(), "N": LOADS["N"].to_numpy()})
    pd.testing.assert_frame_equal(envelope.check(swapped), envelope.check(LOADS.to_numpy()))
    assert_array_equal(envelope.failure_probability(swapped), envelope.failure_probability(LOADS))
    assert_array_equal(envelope.load_tolerance(swapped), envelope.load_tolerance(LOADS)[["V", "N"]])
    with pytest.raises(ValueError, match="names"):
        envelope.check(frame({"N": [1.0], "T": [1.0]}))


def test_columns_with_two_levels_are_never_read_by_position(envelope):
    loads = LOADS[["V", "N"]].set_axis(
        pd.MultiIndex.from_tuples([("V", "kN"), ("N", "kN")]), axis=1
    )
    with pytest.raises(ValueError, match="names"):
        envelope.check(loads)


@pytest.mark.parametrize(
    "level", [{"confidence": None}, {"confidence": 0.95}, {"scope": "envelope"}], ids=str
)
def test_pf_and_the_reserve_factor_describe_one_boundary(envelope, level):
    envelope = at(envelope, **level)
    boundary = envelope.load_tolerance(LOADS[:5])
    assert_allclose(envelope.failure_probability(boundary), 0.1, rtol=5e-3)
    assert_allclose(envelope.reserve_factor(boundary), 1, rtol=1e-5)
    answers = envelope.check(LOADS)
    assert answers["verdict"].tolist() == ["inside"] * 5 + ["outside"] * 5
    assert_array_equal(answers["failure_probability"] < 0.1, answers["reserve_factor"] > 1)


def test_a_stricter_level_never_enlarges_it(envelope):
    levels = [
        {"confidence": 0.6},
        {"confidence": 0.95},
        {"scope": "envelope"},
        {"scope": "envelope", "pf": 0.05},
    ]
    factors = [at(envelope, **level).reserve_factor(LOADS[:5]) for level in levels]
    assert (np.diff(factors, axis=0) < 0).all()


def test_the_whole_envelope_does_not_depend_on_what_is_asked(envelope):
    whole = at(envelope, scope="envelope")
    assert_allclose(whole.reserve_factor(LOADS[:1]), whole.reserve_factor(LOADS)[:1], rtol=1e-5)
    with pytest.raises(ValueError, match="no confidence is set"):
        at(whole, confidence=None).check(LOADS)


def test_a_factor_of_safety_multiplies_the_loads_and_details_add_the_margin(envelope):
    plain = envelope.check(LOADS[:5] * 1.25)
    assert list(plain) == ["reserve_factor", "failure_probability", "verdict", "boundary_found"]
    answers = envelope.check(LOADS[:5], factor=1.25, details=True)
    pd.testing.assert_frame_equal(answers[list(plain)], plain)
    assert_array_equal(answers["margin_of_safety"], plain["reserve_factor"] - 1)


def test_no_load_has_an_infinite_reserve(envelope):
    assert envelope.reserve_factor([0.0, 0.0]) == np.inf


def test_a_ray_that_never_fails_gets_no_boundary_and_a_warning(kind):
    part = Part(shear_matters=False)
    answers, names = warned(lambda: fitted(kind, part).check(part.table([[0, 0.5], [0, 30]])))
    assert names & {"beyond_evidence", "never_fails"}
    assert not answers["boundary_found"].any()
    assert answers["verdict"].tolist() in (["inside", "unknown"], ["unknown", "unknown"])


def test_an_untested_tail_warns(envelope):
    assert envelope.diagnose()["tail"].status == "passed"
    far = at(envelope, pf=1e-6)
    assert "tail" in warned(lambda: far.check(LOADS))[1]
    assert far.diagnose()["tail"].status == "failed"


def test_a_question_beyond_the_evidence_warns(envelope):
    compression = PLAIN.table([[-0.5, 0.0]])
    answers, names = warned(lambda: envelope.check(compression))
    assert names == {"beyond_evidence"}
    assert answers.iloc[0].tolist()[1:] == [1.0, "unknown", False]
    assert warned(lambda: envelope.failure_probability(compression))[1] == {"beyond_evidence"}


def test_a_fit_warns_of_just_the_diagnostics_that_fail(kind, monkeypatch):
    monkeypatch.setitem(LEVEL, "pf", 1e-5)
    envelope, names = warned(lambda: kind(PLAIN))
    found = envelope.diagnose()
    assert names == {name for name, check in found.items() if check.status == "failed"}
    assert {check.status for check in found.values()} <= {"passed", "failed", "not run"}
    assert all(check.detail for check in found.values())


def test_it_survives_pickling_and_cloning(envelope):
    copied = pickle.loads(pickle.dumps(envelope))
    pd.testing.assert_frame_equal(copied.check(LOADS), envelope.check(LOADS))
    if isinstance(envelope, BaseEstimator):
        assert clone(envelope).get_params(deep=False).keys() == envelope.get_params(False).keys()
        with pytest.raises(NotFittedError):
            clone(envelope).check(LOADS)
    else:
        cloned = clone(envelope).set_params(pf=0.2)
        assert (cloned.reserve_factor(LOADS) > envelope.reserve_factor(LOADS)).all()


@pytest.mark.parametrize("kind", [margins, samples, sparse_classifier])
def test_the_evidence_of_a_campaign_ends_at_its_bounds(kind):
    envelope = copy.copy(fitted(kind))
    end_at_bounds(envelope, PLAIN.table([[0.1, -0.5], [1.5, 0.5]]).T)
    loads = PLAIN.table([[0.6, 0], [1.2, 0], [0.2, 0.4], [0.2, 0.6], [0.01, 0.4]])
    answers, names = warned(lambda: envelope.check(loads))
    assert answers["verdict"].tolist() == ["inside", "outside", "inside", "unknown", "unknown"]
    assert answers["reserve_factor"][2] == pytest.approx(0.5 / 0.4)
    assert names == {"beyond_evidence"}
    assert envelope.diagnose()["campaign_bounds"].status == "passed"


def test_a_campaign_says_when_no_boundary_lies_within_its_bounds():
    x = PLAIN.runs(30)[0] / 3
    envelope = MarginEnvelope(kind="failure_index", scatter=0.05, **LEVEL)
    assert warned(lambda: envelope.fit(PLAIN.table(x), PLAIN.utilisation(x)))[1] == {"beyond_runs"}
    assert "beyond_runs" in warned(lambda: envelope.check(LOADS[:5]))[1]
    end_at_bounds(envelope, PLAIN.bounds().T / 3)
    assert envelope.diagnose()["campaign_bounds"].failed
    assert warned(lambda: envelope.check(LOADS[2:3]))[0]["verdict"].item() == "unknown"


def test_its_draws_agree_with_its_bound_in_every_mode(envelope):
    whole, level = boundary_of(envelope), level_of(envelope)
    points = whole.space.points(LOADS[:5])
    for mode in whole.modes().values():
        draws = [
            mode.draws(points, level.pf, 1000, np.random.default_rng(0), family)
            for family in mode.families(level)
        ]
        bound = np.exp(np.quantile(draws, 0.05, axis=1).min(axis=0))
        assert_allclose(bound, mode.crossing(points, level).factor, rtol=0.03)


@pytest.mark.parametrize("scope", ["direction", "envelope"])
def test_the_allowances_lead_from_the_median_to_the_reported_factor(envelope, scope):
    envelope = at(envelope, scope=scope)
    steps = envelope.allowances(LOADS[:5])
    assert " ".join(steps) == "median scatter tail batches model_error modes confidence scope"
    assert_array_equal(steps["scope"], envelope.reserve_factor(LOADS[:5]))
    assert_allclose(steps["median"], 1 / 0.6, rtol=0.08)
    assert_allclose(steps["scatter"] / steps["median"], np.exp(-1.2816 * SCATTER), rtol=0.06)
    assert_array_equal(steps["batches"], steps["tail"])
    assert (steps["confidence"] < steps["modes"]).all()
    assert (steps["scope"] < steps["confidence"]).all() == (scope == "envelope")


def test_a_new_level_acts_at_once_and_any_other_setting_needs_a_new_fit(envelope):
    changed = copy.deepcopy(envelope).set_params(pf=0.2)
    assert (changed.reserve_factor(LOADS) > envelope.reserve_factor(LOADS)).all()
    with pytest.raises(ValueError, match="origin"):
        changed.set_params(origin=[10.0, 0.0]).check(LOADS)
    if isinstance(changed, BaseEstimator):
        assert len(changed.set_params(origin=None).check(LOADS)) == len(LOADS)


def test_a_setting_of_the_classifier_inside_needs_a_new_fit():
    changed = copy.deepcopy(fitted(sparse_classifier)).set_params(classifier__link="weibull")
    with pytest.raises(NotFittedError, match="classifier has changed"):
        changed.check(LOADS)


def test_names_are_kept_on_request(envelope):
    loads = pl.DataFrame({"V": [0.5], "N": [50.0]})
    plain, named = envelope.load_tolerance(loads), envelope.load_tolerance(loads, as_frame=True)
    assert isinstance(plain, np.ndarray)
    assert named.equals(pl.DataFrame(plain, ["V", "N"], orient="row"))
    assert list(envelope.load_tolerance([50.0, 0.5], as_frame=True)) == ["N", "V"]


FITTED_TO_A_TABLE = {
    margins: Part.indices,
    samples: Part.samples,
    failure_points: Part.specimens,
    corrected: Part.specimens,
}


@pytest.mark.parametrize("kind", FITTED_TO_A_TABLE)
def test_it_is_cross_validated_as_any_estimator(kind):
    X, y = FITTED_TO_A_TABLE[kind](PLAIN)
    scores, _ = warned(lambda: cross_val_score(fitted(kind), X, y, scoring=envelope_scorer(), cv=2))
    assert np.all((scores < 0) & (scores > -1))
    assert warned(lambda: cross_val_predict(fitted(kind), X, y, cv=2))[0].shape == y.shape


def test_a_search_over_conditions_warns():
    X, y = PLAIN.specimens()
    search = GridSearchCV(
        FailurePointEnvelope(distribution="lognormal"), {"conditions": [None]}, cv=2
    )
    assert "load_or_condition" in warned(lambda: search.fit(X, y))[1]


def test_one_draw_holds_every_pf_of_a_load(envelope):
    mode = next(iter(boundary_of(envelope).modes().values()))
    points, pf = mode.space.points(LOADS.iloc[[2, 2, 2]]), np.array([0.01, 0.1, 0.5])
    families = mode.families(level_of(envelope))
    draws = np.array([mode.draws(points, pf, 400, np.random.default_rng(0), f) for f in families])
    assert (np.diff(draws, axis=2) >= 0).all()
    medians = [mode.crossing(points[:1], Level(each, 0.5)).factor[0] for each in pf]
    assert_allclose(np.exp(np.median(draws, axis=1).min(axis=0)), medians, rtol=0.03)


ROUTES = pytest.mark.parametrize("fit", own_rows.ROUTES.values(), ids=own_rows.ROUTES)


def superellipse(power):
    return lambda x: np.linalg.norm(x, power, axis=1)


@ROUTES
@settings(max_examples=3, phases=[Phase.generate])
@given(seed=st.integers(0, 1000), power=st.floats(1.5, 4))
def test_a_row_that_the_model_cannot_explain_is_named_and_is_not_inside(fit, seed, power):
    rng = np.random.default_rng(seed)
    (envelope, loads), names = warned(lambda: fit(superellipse(power), rng, weak=True))
    assert "unexplained_rows" in names
    assert 0 in envelope.diagnose()["unexplained_rows"].positions
    answers = warned(lambda: envelope.check([loads[0], -loads[0] / 2]))[0]
    assert answers["verdict"].tolist() == ["outside", "inside"]


@ROUTES
@settings(max_examples=2, phases=[Phase.generate])
@given(seed=st.integers(0, 1000), power=st.floats(1.5, 4))
def test_a_symmetry_is_imposed_and_is_checked_against_the_rows(fit, seed, power):
    sound, rng = superellipse(power), np.random.default_rng(seed)
    envelope = warned(lambda: fit(sound, rng, symmetry=[0]))[0][0]
    assert envelope.diagnose()["symmetry"].status == "passed"
    assert_allclose(
        envelope.reserve_factor(TESTED * [-1, 1]), envelope.reserve_factor(TESTED), rtol=1e-5
    )
    assert (
        "symmetry" in warned(lambda: fit(lambda x: sound(x) + 0.25 * x[:, 0], rng, symmetry=[0]))[1]
    )


@pytest.mark.parametrize("kind", ["runs", "samples", "coupons"])
@settings(max_examples=2, phases=[Phase.generate])
@given(angle=st.floats(-1, 1))
def test_nothing_is_inside_from_a_preload_that_breaks_the_part(kind, angle):
    preload = 1.2 * np.array([np.cos(angle), np.sin(angle)])
    x = np.vstack([PLAIN.runs(60)[0], preload])
    origin, index = PLAIN.table([preload]).iloc[0], PLAIN.utilisation(x)
    build = {
        "runs": lambda: MarginEnvelope(kind="failure_index", scatter=0.05, origin=origin).fit(
            PLAIN.table(x[:-1]), index[:-1]
        ),
        "samples": lambda: SafetyEnvelope(origin=origin).fit(PLAIN.table(x), index > 1),
        "coupons": lambda: LimitState(PLAIN.linear_stress(), PLAIN.coupons()).envelope(
            origin=origin
        ),
    }
    answers, names = warned(lambda: build[kind]().check(PLAIN.table(np.outer([0.5, 0.9], preload))))
    assert not answers["reserve_factor"].any()
    assert "unsafe_origin" in names or "load_response" in names


def test_the_headings_of_its_source_files_name_its_columns_too(envelope):
    loaded = at(envelope, source_={"labels": {"N": "N [kN]", "V": "V [kN]"}})
    headed = LOADS.add_suffix(" [kN]").iloc[:, ::-1]
    pd.testing.assert_frame_equal(loaded.check(headed), envelope.check(LOADS))
    assert_array_equal(loaded.load_tolerance(headed)["N [kN]"], envelope.load_tolerance(LOADS)["N"])
    with pytest.raises(ValueError, match="names"):
        loaded.check(LOADS.add_suffix(" [N]"))
