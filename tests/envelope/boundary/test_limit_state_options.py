"""A limit state with conditions, several families, a confidence over the envelope, and new runs."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline

from envelope import (
    AssumptionWarning,
    CouponStrength,
    ErrorFunctionGP,
    Laminate,
    LimitState,
    LinearStress,
    basis_value,
)
from envelope.boundary.core import Level, boundary_of
from surrogates import GPRegressor, QuadraticResponseSurface
from surrogates.base._warnings import collected

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

SCORES = stats.norm.ppf((np.arange(15) + 0.5) / 15)
VALUES, KNOWN = 100 + 5 * SCORES, stats.norm(100, 5)
HOT = CouponStrength(
    np.outer([1, 0.9, 0.7], VALUES).ravel(), conditions={"T": np.repeat([20, 80, 140], 15)}
)
UNIT = np.array([[[1.0, 0, 0, 0, 0, 0], [0, 0, 0, 3**-0.5, 0, 0]]])
ROUND = LinearStress(UNIT, load_names=["N", "V"], locations=["root"])
ANGLES = np.linspace(0, 2 * np.pi, 90, endpoint=False)
CIRCLE = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


def length(loads):
    return np.hypot(loads[:, 0], loads[:, 1])


@pytest.mark.parametrize("stress", [ROUND, length])
@pytest.mark.parametrize("confidence", [None, 0.95])
def test_each_load_case_is_judged_at_its_own_conditions(stress, confidence):
    envelope = pickle.loads(pickle.dumps(LimitState(stress, HOT).envelope(0.1, confidence)))
    cases = pd.DataFrame({"T": [20, 110, 140], "N": 30.0, "V": 40.0})
    alone = [LimitState(stress, HOT.at(T=t)).envelope(0.1, confidence) for t in cases["T"]]
    factors = envelope.reserve_factor(cases)
    assert_allclose(factors, [each.reserve_factor([30, 40])[0] for each in alone], rtol=1e-5)
    assert_allclose(envelope.reserve_factor(cases[["N", "V", "T"]].to_numpy()), factors)
    boundary = envelope.load_tolerance(cases)
    assert boundary["T"].tolist() == [20, 110, 140]
    assert_allclose(envelope.failure_probability(boundary), 0.1, rtol=1e-3)
    if confidence is None:
        assert_allclose(50 * factors, [HOT.at(T=t).ppf(0.1) for t in cases["T"]], rtol=1e-5)


def test_conditions_that_no_coupon_had_are_unknown():
    words = {"air": ["dry"] * 15 + ["wet"] * 15}
    state = LimitState(ROUND, CouponStrength(np.r_[VALUES, 0.6 * VALUES], conditions=words))
    cases = pd.DataFrame({"N": 70, "V": 0, "air": ["dry", "wet", "salt"]})
    with pytest.warns(AssumptionWarning, match="beyond those tested"):
        assert state.envelope().check(cases).verdict.tolist() == ["inside", "outside", "unknown"]
    assert state.sample(cases[:2], random_state=0).tolist() == [0, 1]
    with pytest.raises(ValueError, match="beyond those tested"):
        state.sample(cases)
    with pytest.raises(ValueError, match="the conditions"):
        LimitState(length, HOT).envelope().check(cases[["N", "V"]])


def test_a_stress_model_that_names_a_condition_reads_it_and_rays_leave_it_alone():
    runs = pd.DataFrame([(t, n) for t in (0, 50, 100) for n in (0, 60, 120)], columns=["T", "N"])
    surface = QuadraticResponseSurface().fit(runs, runs.N + 0.2 * runs["T"])
    envelope = LimitState(surface, HOT).envelope()
    with pytest.warns(AssumptionWarning, match="T from 20 to 100"):
        table = envelope.check(pd.DataFrame({"N": 10, "T": [80, 120]}))
    assert_allclose(10 * table.reserve_factor[0], HOT.at(T=80).ppf(0.1) - 16, rtol=1e-5)
    assert table.verdict[1] == "unknown"


def test_auto_takes_the_lowest_bound_and_a_lognormal_estimate():
    state = LimitState(ROUND, CouponStrength(VALUES, "auto"))
    with collected():
        each = [basis_value(VALUES, method=m).value for m in ("normal", "lognormal", "weibull")]
    assert_allclose(state.envelope(0.1, 0.95).reserve_factor([1, 0]), min(each))
    estimate = CouponStrength(VALUES, "lognormal").ppf(0.1)
    assert_allclose(state.envelope(0.1).reserve_factor([1, 0]), estimate)


def test_diagnose_lists_the_checks_of_the_coupons_the_error_and_the_tail():
    with collected() as held:
        strength = CouponStrength(np.r_[VALUES, VALUES[1:], 75])
        error = ErrorFunctionGP(0.01).fit([[30, 30], [60, 60]], [0.1, 0.1])
        found = LimitState(ROUND, strength, error).envelope(1e-6, 0.95).diagnose()
    failed = sorted(name for name, diagnostic in found.items() if diagnostic.failed)
    assert failed == sorted(warning.diagnostic for warning in held)
    assert {"coupon_outliers", "error_prior", "tail"} <= set(failed)
    assert found["coupon_batches"].status == "not run"


def test_with_an_exact_model_one_direction_speaks_for_the_whole_envelope():
    state = LimitState(ROUND, CouponStrength(VALUES, "weibull"))
    whole = state.envelope(0.1, 0.95, scope="envelope").reserve_factor([1, 1])
    assert_allclose(whole, state.envelope(0.1, 0.95).reserve_factor([1, 1]), rtol=2e-4)


def test_a_confidence_over_the_envelope_holds_for_errors_drawn_from_the_prior():
    envelope = LimitState(ROUND, KNOWN, ErrorFunctionGP()).envelope(0.1, 0.95, scope="envelope")
    chords = 3**0.5 * np.linalg.norm(CIRCLE[:, None] - CIRCLE, axis=2) / 0.45
    prior = stats.multivariate_normal(cov=0.01 * (1 + chords) * np.exp(-chords))
    true = KNOWN.ppf(0.1) / (1 - prior.rvs(4000, random_state=1))
    assert_allclose((envelope.reserve_factor(CIRCLE) <= true).all(axis=1).mean(), 0.95, atol=0.015)


@pytest.mark.parametrize("errors", [[0.05, 0.06, 0.06, 0.07], [0.1, -0.25, 0.2, 0.2]])
def test_many_loads_get_the_reserve_factors_that_a_few_do(errors):
    with collected():
        error = ErrorFunctionGP(load_scale=100).fit(np.outer([40, 50, 60, 70], [1, 1]), errors)
    envelope = LimitState(ROUND, HOT, error).envelope(0.1, 0.95)
    cases = np.random.default_rng(0).uniform([-90, -90, 20], [90, 90, 140], (5200, 3))
    cases[0, :2] = 0
    assert_allclose(
        envelope.reserve_factor(cases)[:300], envelope.reserve_factor(cases[:300]), 1e-5
    )


@pytest.mark.parametrize("wrap", [lambda s: make_pipeline("passthrough", s), FrozenEstimator])
def test_a_wrapped_regressor_still_matches_loads_by_name(wrap):
    runs = pd.DataFrame([(a, b) for a in (0, 60, 120) for b in (0, 60, 120)], columns=["a", "b"])
    surface = wrap(QuadraticResponseSurface().fit(runs, runs.a + 0.1 * runs.b))
    factor = LimitState(surface, KNOWN).envelope().reserve_factor(pd.DataFrame({"b": [1], "a": 9}))
    assert_allclose(factor, KNOWN.ppf(0.1) / 9.1)


def test_a_laminate_matches_loads_by_name_and_names_the_ply_and_the_mode():
    ply = {"E1": 181e3, "E2": 10.3e3, "G12": 7.17e3, "nu12": 0.28, "S": 68}
    laminate = Laminate(ply | {"Xt": 1500, "Xc": 1500, "Yt": 40, "Yc": 246}, [0, 90, 0], 5.0)
    state, cases = LimitState(laminate, stats.norm(1, 0.05)), pd.DataFrame({"Ny": [0], "Nx": 1e3})
    table = state.envelope(0.5).check(cases, details=True)
    assert_allclose(table.reserve_factor, 7.277, rtol=1e-3)
    assert "90°" in table.location[0]
    assert table["mode"][0] == laminate.governing_mode([[1, 0, 0]])[0]
    assert_allclose(state.envelope(0.5).reserve_factor([1e3, 0, 0]), 7.277, rtol=1e-3)
    with pytest.raises(ValueError, match="own order"):
        state.envelope(origin=[10, 0, 0]).check(cases.assign(Nxy=0))


def test_scipys_random_variables_serve_as_a_strength():
    for strength, known in [
        (stats.Normal(mu=100, sigma=5), KNOWN),
        (stats.Uniform(a=90, b=110), stats.uniform(90, 20)),
        (stats.foldnorm(20, scale=5), KNOWN),
    ]:
        given, expected = (LimitState(ROUND, s, ErrorFunctionGP()) for s in (strength, known))
        factor = given.envelope().reserve_factor([1, 0])
        assert_allclose(factor, expected.envelope().reserve_factor([1, 0]), rtol=1e-5)
        assert given.sample([[1, 0], [500, 0]]).tolist() == [0, 1]


def test_suggested_runs_lie_near_the_boundary_and_win_back_load():
    bounds, runs = [[0, 130], [0, 130]], np.random.default_rng(0).uniform(0, 130, (12, 2))
    runs[0] = 0
    with collected():
        before = LimitState(GPRegressor().fit(runs, length(runs)), KNOWN).envelope(0.1, 0.95)
        new = before.suggest(8, bounds)
        runs = np.vstack([runs, new])
        after = LimitState(GPRegressor().fit(runs, length(runs)), KNOWN).envelope(0.1, 0.95)
        lost = [1 - e.reserve_factor(CIRCLE[1:22]).mean() / KNOWN.ppf(0.1) for e in (before, after)]
    assert_allclose(length(new), KNOWN.ppf(0.1), rtol=0.12)
    assert -0.002 < lost[1] < lost[0] / 2
    with pytest.raises(ValueError, match="regressor's uncertainty"):
        LimitState(ROUND, KNOWN).envelope().suggest(4, bounds)


def test_an_answer_does_not_depend_on_what_was_asked_before():
    error = ErrorFunctionGP(load_scale=100).fit([[30, 30], [70, 70]], [0.05, 0.06])
    envelope = LimitState(ROUND, CouponStrength(VALUES, "weibull"), error).envelope(0.1, 0.95)
    first = envelope.check(80 * CIRCLE[:12])
    envelope.check(70 * CIRCLE)
    assert first.equals(envelope.check(80 * CIRCLE[:12]))
    assert first.equals(pickle.loads(pickle.dumps(envelope)).check(80 * CIRCLE[:12]))


def test_a_clone_answers_alike_and_has_its_own_level():
    envelope = LimitState(ROUND, KNOWN).envelope(0.1)
    twin = clone(envelope).set_params(pf=0.2)
    assert_allclose(twin.reserve_factor([[1, 0]]), KNOWN.ppf(0.2))
    assert_allclose(envelope.reserve_factor([[1, 0]]), KNOWN.ppf(0.1))
    with pytest.raises(ValueError, match="must be one of 'pf'"):
        twin.set_params(origin=[1, 0])


@pytest.mark.parametrize("family", ["normal", "weibull", "loglogistic"])
@pytest.mark.parametrize("stress", [ROUND, lambda x: length(x) + length(x) ** 2 / 100])
def test_draws_with_a_pf_for_each_point_are_one_population_and_match_the_bounds(family, stress):
    part = LimitState(stress, CouponStrength(VALUES, family), ErrorFunctionGP(0.03))
    points, pfs = np.tile([30.0, 20.0], (3, 1)), np.array([1e-6, 0.1, 0.999])
    boundary = boundary_of(part.envelope(), points)
    draws = np.exp(boundary.draws(points, pfs, 8000, np.random.default_rng(0)))
    assert np.all(np.diff(draws, axis=1) > 0)
    bounds = [boundary.crossing(points[:1], Level(pf, 0.9)).factor[0] for pf in pfs]
    assert_allclose(np.quantile(draws, 0.1, axis=0), bounds, rtol=0.01)


def test_allowances_for_batches_and_model_error_can_be_left_out():
    values = np.add.outer([0, 2, 4], VALUES).ravel()
    with pytest.warns(AssumptionWarning, match="batches differ"):
        batched = CouponStrength(values, batch=np.repeat([0, 1, 2], 15))
    boundary = boundary_of(LimitState(ROUND, batched, ErrorFunctionGP()).envelope())
    level, point = Level(0.1, 0.95), np.array([[1.0, 0.0]])
    plain = boundary.under(level, "batches", "model_error").crossing(point, level).factor
    assert_allclose(plain, basis_value(values, method="normal").value)
    assert boundary.under(level, "model_error").crossing(point, level).factor < plain


def test_pf_on_prepared_rays_is_the_normal_interference():
    boundary = boundary_of(LimitState(ROUND, KNOWN, ErrorFunctionGP(0.05)).envelope())
    multiples = np.array([70.0, 95.0])
    found = boundary.on_rays(CIRCLE)(np.array([3, 40]), multiples, Level(0.1))
    assert_allclose(found, stats.norm.cdf(multiples, 100, np.hypot(5, 0.05 * multiples)), 1e-4)


def test_a_load_that_only_compresses_never_fails_in_any_draw():
    points = np.array([[-1.0], [1.0]])
    boundary = boundary_of(LimitState(lambda loads: loads[:, 0], KNOWN).envelope(), points)
    draws = boundary.draws(points, np.array([1e-9, 0.5]), 5, np.random.default_rng(0))
    assert_allclose(np.exp(draws), [[np.inf, 100]] * 5)


def test_suggested_runs_can_keep_the_names_of_the_loads():
    runs = pd.DataFrame(np.random.default_rng(0).uniform(0, 120, (12, 2)), columns=["N", "V"])
    with collected():
        surface = QuadraticResponseSurface().fit(runs, length(runs.to_numpy()))
        envelope = LimitState(surface, KNOWN).envelope()
    named = envelope.suggest(2, [(0, 120)] * 2, as_frame=True)
    assert list(named) == ["N", "V"]
    assert_allclose(named, envelope.suggest(2, [(0, 120)] * 2))
