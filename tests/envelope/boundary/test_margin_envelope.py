import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from envelope import AssumptionWarning, CouponStrength, LimitState, MarginEnvelope, envelope_scorer
from surrogates import QuadraticResponseSurface, RadialGPRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

BOUNDS = [(-150, 150), (-3, 3)]
ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)
EDGE = np.column_stack([100 * np.cos(ANGLES), 2 * np.sin(ANGLES)])
NEIGHBOURS = make_pipeline(StandardScaler(), KNeighborsRegressor(3))
VALUES = {
    "margin": lambda u: 350 * (1 - u),
    "failure_index": lambda u: u,
    "reserve_factor": lambda u: 1 / u,
    "margin_of_safety": lambda u: 1 / u - 1,
}


def runs(n, seed=0):
    X = np.random.default_rng(seed).uniform(*np.transpose(BOUNDS), (n, 2))
    return X, utilisation(X)


def utilisation(X):
    return np.hypot(X[:, 0] / 100, X[:, 1] / 2)


def of_index(regressor=None, **options):
    return MarginEnvelope(regressor, "failure_index", **options)


@pytest.mark.parametrize("kind", VALUES)
def test_every_kind_gives_the_boundary_and_predicts_its_own_values(kind):
    X, u = runs(20)
    envelope = MarginEnvelope(kind=kind, confidence=0.95).fit(X, VALUES[kind](u))
    assert_allclose(envelope.reserve_factor(EDGE), 1, atol=5e-3)
    assert_allclose(envelope.predict(EDGE / 2), VALUES[kind](0.5), rtol=2e-3)
    assert_allclose(envelope.regressor_.predict(EDGE / 2), 175 if kind == "margin" else 0.5, 2e-3)
    assert envelope.scatter_ == 0
    assert "only the chance that the true margin" in envelope.diagnose()["scatter"].detail


@pytest.mark.parametrize("stated", VALUES)
@pytest.mark.parametrize("true", VALUES)
def test_a_wrong_kind_is_refused_unless_it_fails_at_the_same_value(true, stated):
    X, u = runs(30)
    if true == stated or (true, stated) == ("margin_of_safety", "margin"):
        envelope = MarginEnvelope(kind=stated).fit(X, VALUES[true](u))
        assert_allclose(envelope.reserve_factor(EDGE), 1, atol=0.01)
    else:
        with pytest.raises(ValueError, match=f"look like the kind .*'{true}'"):
            MarginEnvelope(kind=stated).fit(X, VALUES[true](u))


def test_too_few_runs_to_be_sure_of_a_wrong_kind_put_no_load_inside():
    with pytest.warns(AssumptionWarning, match="no load is called inside"):
        answers = of_index().fit([[1], [2], [3], [4]], [0.4, 0.3, 0.2, 0.1]).check([[2]])
    assert answers["verdict"].item() == "unknown"


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({"kind": None}, [0.1, 0.2, 0.3], "kind must say what the values are"),
        ({}, [0.1, np.nan, 0.3], r"row 1.*Give \+inf for a run that collapsed"),
        ({"kind": "margin"}, [3, 2, np.inf], "Give -inf"),
        ({}, [0.1, np.inf, np.inf], "Fewer than 2 runs"),
        ({}, [0.1, 0.2, "collapsed"], r"\+inf for one that collapsed"),
        ({"scatter": 5}, [0.1, 0.2, 0.3], "10% is 0.1"),
        ({"regressor": "margin"}, [0.1, 0.2, 0.3], "State the kind by name"),
        ({"regressor": RadialGPRegressor([1]), "origin": [0]}, [0.1, 0.2, 0.3], "differ in origin"),
    ],
)
def test_bad_input_is_refused_with_a_remedy(options, y, message):
    with pytest.raises(ValueError, match=message):
        of_index().set_params(**options).fit([[1], [2], [3]], y)


@pytest.mark.parametrize("pf", [0.1, 1e-4])
@pytest.mark.parametrize(
    ("family", "strength"),
    [
        ("lognormal", stats.lognorm(np.sqrt(np.log1p(0.08**2)))),
        ("normal", stats.norm(1, 0.08)),
        ("weibull", stats.weibull_min(15.35)),
    ],
)
def test_a_given_scatter_has_the_quantiles_of_its_family_about_the_median(family, strength, pf):
    assert_allclose(strength.std() / strength.mean(), 0.08, rtol=1e-3)
    envelope = of_index(scatter=0.08, distribution=family).fit(*runs(20)).set_params(pf=pf)
    expected = strength.ppf(pf) / strength.median()
    assert_allclose(envelope.failure_probability(expected * EDGE), pf, rtol=0.01)
    assert envelope.diagnose()["tail"].failed == (pf < 0.05)
    assert_allclose(envelope.scatter_, 0.08, rtol=1e-3)


def test_scatter_that_is_found_is_in_doubt_until_the_user_says_whose_it_is():
    X, u = runs(30)
    y = u * np.random.default_rng(0).lognormal(0, 0.03, 30)
    with pytest.warns(AssumptionWarning, match="Pf rests on that alone") as caught:
        doubted = of_index().fit(X, y)
    assert [warning.message.diagnostic for warning in caught] == ["scatter"]
    assert not of_index(scatter=0.05).fit(X, y).diagnose()["scatter"].failed
    tests = of_index(scatter=0).fit(X, y)
    assert tests.scatter_ == doubted.scatter_ == pytest.approx(0.03, rel=0.4)


def test_on_one_ray_the_bound_is_near_the_lognormal_basis_value():
    strength = np.random.default_rng(1).lognormal(0, 0.06, 60)
    X = np.linspace(80, 100, 60)[:, None]
    envelope = of_index(confidence=0.95, scatter=0, distribution="lognormal")
    envelope.fit(X, X[:, 0] / 100 / strength)
    factor = stats.nct.ppf(0.95, 59, stats.norm.ppf(0.9) * np.sqrt(60)) / np.sqrt(60)
    basis = 100 * np.exp(np.log(strength).mean() - factor * np.log(strength).std(ddof=1))
    assert 0.975 * basis < envelope.load_tolerance([[1.0]]).item() < 1.002 * basis


@pytest.mark.parametrize(("family", "other"), [("lognormal", "weibull"), ("weibull", "lognormal")])
def test_many_runs_rule_out_the_wrong_family(family, other):
    X, u = runs(300)
    shape = stats.lognorm(0.08) if family == "lognormal" else stats.weibull_min(16)
    envelope = of_index(confidence=0.95, scatter=0).fit(X, u / shape.rvs(300, random_state=0))
    assert other in envelope.diagnose()["distribution"].detail.partition("scatter.")[0]
    assert_allclose(envelope.reserve_factor(EDGE).mean(), 0.98 * shape.ppf(0.1), rtol=0.025)


@pytest.mark.parametrize("routing", [False, True])
def test_batches_that_differ_lower_the_bound_also_through_a_pipeline(routing):
    (X, u), batch = runs(60), np.arange(60) % 4
    y = u / np.exp(0.06 * np.array([-1, -0.3, 0.3, 1])[batch] + 0.01 * np.sin(np.arange(60)))
    pipeline = make_pipeline(FunctionTransformer(), of_index(confidence=0.95))
    with sklearn.config_context(enable_metadata_routing=routing):
        pipeline.fit(X, y, **{"batch" if routing else "marginenvelope__batch": batch})
    pooled = of_index(confidence=0.95, scatter=0).fit(X, y).reserve_factor(EDGE).mean()
    assert 0.75 < pipeline[-1].reserve_factor(EDGE).mean() < pooled - 0.02


def test_runs_that_all_passed_speak_for_twice_their_load():
    X, u = runs(30)
    assert u.max() / 2.2 < 1
    with pytest.warns(AssumptionWarning, match="No run failed"):
        factors = of_index(confidence=0.95).fit(X / 2.2, u / 2.2).reserve_factor(EDGE)
    assert_allclose(factors, 1, atol=0.01)
    with pytest.warns(AssumptionWarning, match="evidence ends|No run failed"):
        answers = of_index().fit(X / 10, u / 10).check(EDGE / 2)
    assert set(answers["verdict"]) == {"unknown"}


@pytest.mark.parametrize("regressor", [None, NEIGHBOURS, QuadraticResponseSurface()])
def test_a_load_that_collapsed_is_never_inside(regressor):
    X, u = runs(60)
    buckled = (X[:, 0] < -50) & (np.abs(X[:, 1]) < 1)
    with pytest.warns(AssumptionWarning, match="collapsed at loads that the other values call"):
        envelope = of_index(regressor, pf=0.5).fit(X, np.where(buckled, np.inf, u**2))
    answers = envelope.check(X[buckled])
    assert (u[buckled] < 0.9).any()
    assert (answers["reserve_factor"] <= 1).all()
    # The cut puts the median at the run, and a rough regressor is unsure of its median.
    assert (answers["failure_probability"] > (0.5 if regressor is NEIGHBOURS else 0.999)).all()
    assert envelope.check([[70, 0]])["verdict"].item() == "inside"


@pytest.mark.parametrize("no_value", [np.inf, 999.0])
def test_the_boundary_is_found_when_every_failure_is_a_collapse(no_value):
    X, u = runs(50)
    envelope = of_index(confidence=0.95).fit(X, np.where(u < 1, u, no_value))
    assert_allclose(envelope.reserve_factor(EDGE), 1, atol=0.005)


def test_a_column_a_mode_keeps_corners_sharp_and_names_the_governing_mode():
    X = runs(24)[0]
    a, b = X[:, 0] / 100, X[:, 1] / 2
    y = pd.DataFrame({"tension": 1 - a, "buckling": 5 + 5 * a.clip(max=0), "shear": 1 - abs(b)})
    envelope = MarginEnvelope(kind="margin", confidence=0.95).fit(X, y)
    assert_allclose(envelope.reserve_factor([[50, 1], [-50, -1]]), 2, rtol=0.015)
    modes = envelope.check([[80, 1], [-80, 1], [10, 1]], details=True)["mode"]
    assert modes.tolist() == list(envelope.modes_) == ["tension", "buckling", "shear"]


@pytest.mark.parametrize(
    "regressor",
    [
        QuadraticResponseSurface(),
        make_pipeline(StandardScaler(), PolynomialFeatures(), LinearRegression()),
        GridSearchCV(
            QuadraticResponseSurface(), {"degree": [1, 2]}, scoring=envelope_scorer(kind="margin")
        ),
    ],
    ids=["surface", "pipeline with no std", "search"],
)
def test_any_regressor_that_is_exact_gives_the_exact_boundary(regressor):
    X, u = runs(40)
    frame = pd.DataFrame(X, columns=["N", "V"])
    envelope = MarginEnvelope(regressor, "margin", confidence=0.95).fit(frame, 1 - u**2)
    assert_allclose(envelope.reserve_factor(EDGE), 1, atol=1e-4)
    assert_allclose(envelope.regressor_.predict(frame), 1 - u**2, atol=1e-9)
    assert not hasattr(regressor, "n_features_in_")


def test_a_regressor_that_misfits_gives_load_away_and_the_scorer_finds_the_better_one():
    X, u = runs(40)
    rough = of_index(NEIGHBOURS, confidence=0.95).fit(X, u)
    assert np.mean(rough.reserve_factor(EDGE) < 1) > 0.9
    grid = {"regressor": [NEIGHBOURS, None]}
    scoring = {"values": envelope_scorer(), "cost": envelope_scorer(kind="cost")}
    search = GridSearchCV(of_index(), grid, scoring=scoring, refit="values", cv=KFold(2))
    search.fit(X, np.where(u < 1.6, u, np.inf))
    assert search.best_params_ == {"regressor": None}
    assert search.cv_results_["mean_test_cost"][1] == 0


def test_the_scorer_ignores_errors_far_from_failure():
    X, y = np.arange(5.0)[:, None], np.array([0.0, 0.5, 1.0, 1.5, 2.0])
    line, scorer = LinearRegression().fit(X, y), envelope_scorer(kind="failure_index")
    assert_allclose(scorer(line, X, np.array([0, 0.5, 1, 1.5, np.inf])), 0, atol=1e-12)
    assert_allclose(scorer(line, X, np.array([0, 0.5, 1.25, 1.5, 2])), -(0.5**2) / 5)


def test_suggested_runs_lie_on_the_boundary_and_beat_uniform_ones():
    def index(x):
        return np.maximum(np.abs(x[:, 0]) / 100, np.abs(x[:, 1] / 2 + x[:, 0] / 300))

    envelope = of_index(random_state=0, confidence=0.95)
    X = envelope.suggest(20, BOUNDS)
    more = envelope.fit(X, index(X)).suggest(16, BOUNDS)
    assert_allclose(np.median(index(more)), 1, atol=0.02)
    truth, gaps = EDGE / index(EDGE)[:, None], []
    for loads in (np.vstack([X, more]), runs(36)[0]):
        gaps.append(np.abs(envelope.fit(loads, index(loads)).reserve_factor(truth) - 1).mean())
    assert gaps[0] < 0.7 * gaps[1]


def test_conditions_stay_as_they_are_and_suggestions_keep_to_their_levels():
    envelope = of_index(conditions=["T", "air"], random_state=0)
    bounds = {"N": (0, 150), "T": (20, 120), "air": ["dry", "wet"]}
    X = envelope.suggest(30, bounds)
    envelope.fit(X, X["N"] / (110 - X["T"] / 2) * np.where(X["air"] == "wet", 1.25, 1))
    asked = pd.DataFrame({"N": 40, "T": [20, 60, 120], "air": ["dry", "wet", "dry"]})
    assert_allclose(envelope.load_tolerance(asked)["N"], [100, 64, 50], rtol=0.005)
    more = envelope.suggest(6, bounds | {"T": {20, 70}, "air": "wet"})
    assert set(more["T"]) <= {20, 70}
    assert set(more["air"]) == {"wet"}
    with pytest.warns(AssumptionWarning, match="conditions beyond those tested"):
        assert set(envelope.check(asked.assign(T=150))["verdict"]) == {"unknown"}


def test_a_thickness_taken_for_a_load_puts_no_load_inside():
    X = np.random.default_rng(0).uniform([10, 2], [200, 6], (60, 2))
    with pytest.warns(AssumptionWarning, match="no load is called inside"):
        answers = of_index().fit(X, X[:, 0] / X[:, 1] / 23).check([[40, 2]])
    assert answers["verdict"].item() == "unknown"


def test_it_passes_the_checks_of_scikit_learn():
    with warnings.catch_warnings(action="ignore"):  # its data are no loads
        check_estimator(MarginEnvelope(kind="margin"))


def test_buckling_factors_of_loads_of_one_size_place_the_boundary():
    X = 60 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
    factors = 1 / np.hypot(X[:, 0] / 100, X[:, 1] / 50)
    envelope = MarginEnvelope(kind="reserve_factor").fit(X, factors)
    assert_allclose(envelope.reserve_factor(X), factors, rtol=0.02)


def test_a_reserve_factor_that_is_finite_at_no_load_is_believed():
    X, u = runs(25)
    envelope = MarginEnvelope(kind="reserve_factor").fit(X, 1 / (0.4 + 0.6 * u))
    assert_allclose(envelope.predict(EDGE / 10), 1 / 0.46, rtol=0.01)


def test_a_mode_that_is_never_loaded_changes_nothing():
    X, u = runs(20)
    envelope = MarginEnvelope(kind="reserve_factor").fit(X, np.column_stack([1 / u, u + np.inf]))
    assert_allclose(envelope.reserve_factor(EDGE), 1, atol=5e-3)
    assert_allclose(utilisation(envelope.suggest(3, BOUNDS)), 1, atol=0.01)


def test_while_scatter_is_in_doubt_some_suggestions_are_twins_of_earlier_runs():
    X, u = runs(30)
    envelope = of_index(scatter=0, random_state=0)
    envelope.fit(X, u * np.random.default_rng(0).lognormal(0, 0.06, 30))
    ratios = envelope.suggest(10, BOUNDS)[:, None] / X
    assert np.all((ratios > 0.99) & (ratios < 1), axis=2).sum() == 2


def test_the_radial_regressor_serves_a_limit_state_and_its_suggestions():
    X, u = runs(20)
    coupons = CouponStrength(np.random.default_rng(0).normal(400, 20, 30))
    stress = RadialGPRegressor().fit(X, 200 * (u + u**3))
    fitted = LimitState(stress, coupons).envelope(0.1, 0.95)
    exact = LimitState(lambda x: 200 * (utilisation(x) + utilisation(x) ** 3), coupons)
    expected = exact.envelope(0.1, 0.95).reserve_factor(EDGE[:3])
    assert_allclose(fitted.reserve_factor(EDGE[:3]), expected, rtol=0.01)
    assert_allclose(utilisation(fitted.suggest(3, BOUNDS)), expected[0], atol=0.05)
