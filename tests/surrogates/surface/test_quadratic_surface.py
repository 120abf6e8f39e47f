import json
import pickle
import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, PolynomialFeatures, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from surrogates import AssumptionWarning, QuadraticResponseSurface

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
quiet = pytest.mark.filterwarnings("ignore::surrogates.AssumptionWarning")


@pytest.fixture
def runs():
    rng = np.random.default_rng(0)
    X = rng.uniform([1, -3, 10], [2, 5, 30], (40, 3))
    return X, 5 + X[:, 0] * X[:, 1] - 0.02 * X[:, 2] ** 2 + rng.normal(0, 0.3, 40)


@pytest.fixture
def published(reference):
    return lambda name: (
        pd.read_csv(reference(f"{name}.csv")),
        json.loads(reference(f"{name}.json").read_text()),
    )


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks([QuadraticResponseSurface(), QuadraticResponseSurface(1, alpha=0.1)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(("name", "degree"), [("longley", 1), ("pontius", 2), ("wampler1", 5)])
def test_nist_coefficients_to_eight_digits(published, name, degree):
    data, certified = published(f"nist_{name}")
    surface = QuadraticResponseSurface(degree).fit(data.drop(columns="y"), data["y"])
    assert_allclose([surface.intercept_, *surface.coef_], certified["coef"], rtol=1e-8)
    errors = surface.summary().coefficients["std_error"]
    assert_allclose(errors, certified["se"], rtol=1e-8, atol=0 if all(certified["se"]) else 1e-8)


def test_blocked_helicopter_matches_rsm(published):
    data, rsm = published("rsm_heli")
    surface = QuadraticResponseSurface(linear_only=["block"])
    summary = surface.fit(data.iloc[:, :5], data[rsm["y"]]).summary()
    assert summary.coefficients.loc["block", "estimate"] == pytest.approx(rsm["coef"]["block2"])
    assert summary.lack_of_fit.df == tuple(rsm["lack_of_fit"]["df"])
    assert summary.lack_of_fit.p_value == pytest.approx(rsm["lack_of_fit"]["p"], abs=5e-5)
    assert_allclose(summary.stationary_point.location, rsm["stationary_coded"], atol=1e-7)
    assert_allclose(summary.stationary_point.eigenvalues, rsm["eigenvalues"], atol=1e-6)
    for text in ("flight_time_csec", "x1 x2", "PRESS", "F = 4.666", "a saddle"):
        assert text in str(summary)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_coefficients_are_in_polynomial_features_order(runs, degree):
    terms = PolynomialFeatures(degree, include_bias=False)
    design = terms.fit_transform(runs[0])
    expected = np.linalg.lstsq(np.column_stack([np.ones(40), design]), runs[1])[0]
    surface = QuadraticResponseSurface(degree).fit(*runs)
    assert_allclose([surface.intercept_, *surface.coef_], expected, rtol=1e-6)
    assert surface.terms_ == list(terms.get_feature_names_out())


def test_ridge_penalises_coded_coefficients(runs):
    terms = PolynomialFeatures(include_bias=False)
    peer = make_pipeline(MinMaxScaler((-1, 1)), terms, Ridge(0.7)).fit(*runs)
    ours = QuadraticResponseSurface(alpha=0.7).fit(*runs)
    assert_allclose(ours.predict(runs[0]), peer.predict(runs[0]))


def test_a_narrow_range_far_from_zero_loses_no_accuracy():
    x = np.linspace(1e6, 1.1e6, 7)
    u = (x - 1.05e6) / 5e4
    surface = QuadraticResponseSurface().fit(x[:, None], 1 + 2 * u + 3 * u**2)
    assert surface.predict([[1.05e6]]) == pytest.approx(1, abs=1e-12)
    assert surface.summary().stationary_point.location["x0"] == pytest.approx(1.05e6 - 5e4 / 3)


def test_units_change_nothing(runs):
    X, y = runs
    units = np.array([1e-9, 1, 1e9])
    plain, scaled = QuadraticResponseSurface().fit(X, y), QuadraticResponseSurface()
    scaled.fit(X * units, y * 1e6)
    assert_allclose(scaled.tolerance_bound(X * units), 1e6 * plain.tolerance_bound(X))
    points = [surface.summary().stationary_point for surface in (plain, scaled)]
    assert points[0].kind == points[1].kind
    assert_allclose(points[1].location, points[0].location * units)


def test_press_equals_refitting_without_each_run(runs):
    X, y = runs
    design = PolynomialFeatures().fit_transform(StandardScaler().fit_transform(X))
    errors = [
        y[i] - design[i] @ np.linalg.lstsq(np.delete(design, i, 0), np.delete(y, i))[0]
        for i in range(40)
    ]
    assert QuadraticResponseSurface().fit(X, y).press_ == pytest.approx(np.sum(np.square(errors)))


def test_prediction_errors_follow_the_straight_line_formulas(runs):
    x, y = runs[0][:, 2], runs[1]
    line = stats.linregress(x, y)
    s = np.sqrt(np.sum((y - line.intercept - line.slope * x) ** 2) / 38)
    leverage = 1 / 40 + (x - x.mean()) ** 2 / (40 * x.var())
    surface = QuadraticResponseSurface(1).fit(x[:, None], y)
    assert surface.df_resid_ == 38
    assert_allclose(surface.predict(x[:, None], True)[1], s * np.sqrt(leverage))
    assert_allclose(
        surface.predict(x[:, None], True, include_noise=True)[1], s * np.sqrt(1 + leverage)
    )
    assert surface.summary().coefficients.loc["x0", "p_value"] == pytest.approx(line.pvalue)


@pytest.mark.parametrize(("content", "factor"), [(0.90, 2.355), (0.99, 3.981)])
def test_degree_zero_gives_the_normal_basis_value(runs, content, factor):
    X, y = runs[0][:10], runs[1][:10]
    surface = QuadraticResponseSurface(0).fit(X, y)
    for side, sign in [("lower", -1), ("upper", 1)]:
        bound = surface.tolerance_bound(X, content, side=side)
        assert_allclose((bound - y.mean()) / y.std(ddof=1), sign * factor, atol=5e-4)


@quiet
@pytest.mark.parametrize("copies", [1, 1500])  # the second spans two blocks of rows
def test_weights_count_repeated_runs(runs, copies):
    X, y = runs
    weights = np.arange(40) % 3 * copies
    weighted = QuadraticResponseSurface().fit(X, y, weights)
    repeated = QuadraticResponseSurface().fit(X.repeat(weights, axis=0), y.repeat(weights))
    seen = X[weights > 0]
    assert_allclose(weighted.tolerance_bound(seen), repeated.tolerance_bound(seen))
    assert_allclose(weighted.bounds_, repeated.bounds_)
    assert weighted.press_ == pytest.approx(repeated.press_)


def test_several_outputs_are_fitted_as_each_alone(runs):
    X, y = runs
    Y = pd.DataFrame({"stress": y, "mass": np.sin(y)})
    both = QuadraticResponseSurface().fit(X, Y)
    for k, name in enumerate(Y):
        alone = QuadraticResponseSurface().fit(X, Y[name])
        assert_allclose(both.coef_[k], alone.coef_)
        assert_allclose(both.tolerance_bound(X)[:, k], alone.tolerance_bound(X))
        assert both.summary()[name].press == pytest.approx(alone.press_)
        assert f"surface of {name}" in str(both.summary())


@pytest.mark.parametrize("count", [1, 7, 10])
def test_too_few_runs_fit_but_give_no_bound(runs, count):
    X, y = runs[0][:count], runs[1][:count]
    with pytest.warns(AssumptionWarning, match="11 (runs|for a bound)"):
        surface = QuadraticResponseSurface().fit(X, y)
    assert_allclose(surface.predict(X), y)
    assert surface.press_ == np.inf
    assert "Note:" in str(surface.summary())
    for refused in (surface.tolerance_bound, lambda X: surface.predict(X, return_std=True)):
        with pytest.raises(ValueError, match="No standard error or bound"):
            refused(X)


def test_aliased_terms_are_named_and_bounds_refused_where_they_matter(runs):
    X = pd.DataFrame(list(product([20, 80], [0, 1, 2])) * 3, columns=["temp", "wet"])
    with pytest.warns(AssumptionWarning, match=r"earlier terms: temp\^2;.*at least 6 distinct"):
        surface = QuadraticResponseSurface().fit(X, runs[1][:18])
    reduced = QuadraticResponseSurface(1).fit(
        Z := X.assign(a=X.wet**2, b=X.temp * X.wet), runs[1][:18]
    )
    assert_allclose(surface.tolerance_bound(X), reduced.tolerance_bound(Z))
    between = X.assign(temp=50)
    with pytest.raises(ValueError, match=r"temp\^2"):
        surface.tolerance_bound(between)
    with pytest.warns(AssumptionWarning, match="arbitrary"):
        surface.predict(between)


def test_identical_repeats_are_no_evidence_of_scatter():
    x = np.repeat([[0.0], [1], [2]], 3, axis=0)
    with pytest.warns(AssumptionWarning, match="no degrees of freedom"):
        surface = QuadraticResponseSurface().fit(x, np.exp(x[:, 0]))
    with pytest.raises(ValueError, match="No standard error or bound"):
        surface.tolerance_bound(x)
    with pytest.warns(AssumptionWarning, match="no scatter"):
        QuadraticResponseSurface(0).fit(x, np.full(9, 0.1)).tolerance_bound(x)


def test_a_constant_column_is_aliased(runs):
    X = np.column_stack([runs[0][:, 0], np.full(40, 293.15)])
    with pytest.warns(AssumptionWarning, match=r"x1, x0 x1, x1\^2"):
        surface = QuadraticResponseSurface().fit(X, runs[1])
    assert_allclose(surface.predict(X), np.polyval(np.polyfit(X[:, 0], runs[1], 2), X[:, 0]))


def test_only_extrapolation_warns_and_it_names_the_input(runs):
    with warnings.catch_warnings(action="error"):
        surface = QuadraticResponseSurface().fit(*runs)
        surface.tolerance_bound(surface.bounds_.T.astype(np.float32))
    with pytest.warns(AssumptionWarning, match=r"outside the fitted range of x2 \("):
        surface.predict([[1.5, 0, 31]])


@pytest.mark.parametrize(("alpha", "weight"), [(0.1, None), (0, 1.5)])
def test_inexact_bounds_say_so(runs, alpha, weight):
    surface = QuadraticResponseSurface(alpha=alpha).fit(*runs, sample_weight=weight)
    with pytest.warns(AssumptionWarning, match="not exact"):
        surface.tolerance_bound(runs[0])
    with pytest.warns(AssumptionWarning, match="not exact"):
        surface.predict(runs[0], return_std=True)


def test_a_bound_that_cannot_be_computed_is_refused(runs, monkeypatch):
    monkeypatch.setattr("scipy.special.nctdtrit", lambda *_: np.nan)  # as it is for 1e10 runs
    with pytest.raises(ValueError, match="No bound can be computed"):
        QuadraticResponseSurface().fit(*runs).tolerance_bound(runs[0])


def test_a_row_far_from_correlated_runs_is_extrapolation(runs):
    X = runs[0][:, :1] + [0, 1e-3] * runs[0][:, 1:2]
    surface = QuadraticResponseSurface().fit(X, runs[1])
    with warnings.catch_warnings(action="error"):
        surface.predict(np.vstack([X, X.mean(axis=0)]))
    with pytest.warns(AssumptionWarning, match="no single input"):
        surface.predict([[1.2, 1.8]])


def test_a_bound_warns_that_a_simulations_repeats_shrink_it():
    x = np.tile(np.linspace(0, 1, 4), 5)[:, None]
    surface = QuadraticResponseSurface().fit(x, np.exp(3 * x[:, 0]))
    with pytest.warns(AssumptionWarning, match="Drop the 16 repeat"):
        surface.tolerance_bound(x)
    assert "agree exactly" in str(surface.summary())


@pytest.mark.parametrize(("growth", "least", "most"), [(1, 0.002, 0.02), (4, 0.85, 1)])
def test_a_bound_warns_of_uneven_scatter_and_seldom_of_even(growth, least, most):
    x = np.repeat([0, 0.5, 1], 18)[:, None]
    Y = growth**x * np.random.default_rng(0).normal(size=(54, 1000))
    with pytest.warns(AssumptionWarning, match="changes with the inputs") as caught:
        QuadraticResponseSurface().fit(x, Y).tolerance_bound([[1]])
    assert least <= len(caught) / 1000 <= most


def test_a_bound_warns_of_lack_of_fit():
    x = np.repeat(np.arange(6.0), 3)[:, None]
    surface = QuadraticResponseSurface(1).fit(x, x[:, 0] ** 2 + np.tile([-0.1, 0, 0.1], 6))
    with pytest.warns(AssumptionWarning, match="lack of fit"):
        surface.tolerance_bound(x)


def test_stationary_point_of_a_bowl_and_none_of_a_plane(runs):
    X = runs[0][:, :2]
    bowl = 7 + 3 * (X[:, 0] - 1.5) ** 2 + 0.5 * (X[:, 1] - 9) ** 2
    point = QuadraticResponseSurface().fit(X, bowl).summary().stationary_point
    assert (point.kind, point.inside) == ("minimum", False)
    assert_allclose([*point.location, point.response, *point.eigenvalues], [1.5, 9, 7, 3, 0.5])
    for flat in (X @ [1, 2], np.full(40, 0.1)):
        assert QuadraticResponseSurface().fit(X, flat).summary().stationary_point is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"degree": 1.5}, "degree"),
        ({"degree": 40}, "limit"),
        ({"alpha": -1}, "alpha"),
        ({"linear_only": [3]}, "no column"),
        ({"linear_only": ["block"]}, "no column"),
    ],
)
def test_bad_settings_are_refused(runs, options, message):
    with pytest.raises(ValueError, match=message):
        QuadraticResponseSurface(**options).fit(*runs)


@quiet
def test_parallel_grid_search_finds_the_degree(runs):
    grid = {"degree": [0, 1, 2], "alpha": [0, 10]}
    search = GridSearchCV(QuadraticResponseSurface(), grid, n_jobs=2).fit(*runs)
    assert search.best_params_ == {"degree": 2, "alpha": 0}
    assert_allclose(pickle.loads(pickle.dumps(search)).predict(runs[0]), search.predict(runs[0]))


@quiet
def test_weights_and_groups_are_routed(runs):
    params = {"sample_weight": 1 + np.arange(40) % 3, "groups": np.arange(40) % 4}
    scores = []
    with sklearn.config_context(enable_metadata_routing=True):
        for model in (QuadraticResponseSurface(1), LinearRegression()):
            model.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
            pipeline = make_pipeline(MinMaxScaler(), model)
            scores.append(cross_validate(pipeline, *runs, cv=GroupKFold(4), params=params))
    assert_allclose(scores[0]["test_score"], scores[1]["test_score"])
