import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

from envelope import AssumptionWarning, BootstrapPf, ClassicalPf, ConstrainedFitPf, ExactPf
from envelope.probability._bootstrap import cvar, percentile

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore::envelope.AssumptionWarning"
)

ESTIMATORS = [
    ClassicalPf(),
    ExactPf(),
    BootstrapPf(n_resamples=200, random_state=0),
    ConstrainedFitPf(),
]
each_estimator = pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda e: type(e).__name__)
each_side = pytest.mark.parametrize("fails", ["below", "above"])


def strengths(n, columns=1, seed=0):
    return np.random.default_rng(seed).normal(100, 8, (n, columns))


def ideal(population, n):
    return population.ppf((np.arange(n)[:, None] + 0.5) / n)


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(ESTIMATORS)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@each_side
@pytest.mark.parametrize("distribution", ["normal", "lognormal", "weibull"])
def test_classical_pf_and_score_are_those_of_the_fitted_distribution(distribution, fails):
    x = np.array([95.0, 98, 100, 102, 105])
    fitted = {
        "normal": stats.norm(100, x.std(ddof=1)),
        "lognormal": stats.lognorm(np.log(x).std(ddof=1), scale=stats.gmean(x)),
        "weibull": stats.weibull_min(32.5485, scale=101.6457),
    }[distribution]
    threshold, tail = (75, fitted.cdf) if fails == "below" else (109, fitted.sf)
    model = ClassicalPf(threshold=threshold, fails=fails, distribution=distribution).fit(x[:, None])
    assert_allclose(model.pf_, tail(threshold), rtol=3e-4)
    assert_allclose(model.beta_, stats.norm.isf(model.pf_))
    assert model.score(x[:, None]) == pytest.approx(fitted.logpdf(x).mean(), rel=1e-5)


@pytest.mark.parametrize("n", [2, 3, 10, 1000, 100_000])
@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.999])
def test_exact_pf_inverts_the_noncentral_t(n, confidence):
    pfs = np.array([0.999, 0.6, 0.1, 1e-3, 1e-9, 1e-30])
    factors = stats.nct.ppf(confidence, n - 1, np.sqrt(n) * stats.norm.isf(pfs)) / np.sqrt(n)
    X = stats.zscore(strengths(n), ddof=1) + factors
    assert_allclose(ExactPf(confidence).fit(X).pf_, pfs, rtol=1e-6)


def test_exact_pf_at_the_tabulated_b_basis_is_ten_percent():
    x = np.log(strengths(10))
    basis = np.exp(x.mean() - 2.355 * x.std(ddof=1))
    model = ExactPf(threshold=basis, distribution="lognormal").fit(np.exp(x))
    assert_allclose(model.pf_, 0.1, rtol=1e-3)


@each_side
def test_exact_weibull_pf_matches_integrating_the_likelihood(fails):
    x, threshold = np.array([95.0, 98, 100, 102, 105]), 90 if fails == "below" else 108
    pf = ExactPf(threshold=threshold, fails=fails, distribution="weibull").fit(x[:, None]).pf_
    # The prior is flat in log shape and in k, the log hazard at the threshold, over 1/shape.
    shape = np.geomspace(0.1, 200, 80)[:, None]
    k = np.linspace(-40, 5, 4001)
    z = k[..., None] + shape[..., None] * np.log(x / threshold)
    mass = (shape**4 * np.exp((z - np.exp(z)).sum(axis=-1))).sum(axis=0)
    limit = np.log(-np.log1p(-pf) if fails == "below" else -np.log(pf))
    below = np.interp(limit, k, np.cumsum(mass) - mass / 2) / mass.sum()
    assert_allclose(below, 0.95 if fails == "below" else 0.05, atol=1e-4)


@pytest.mark.parametrize("distribution", ["normal", "weibull"])
def test_bootstrap_matches_scipy(distribution):
    X, options = strengths(30), {"threshold": 80, "distribution": distribution}

    def pf(resamples, axis):
        return ClassicalPf(**options).fit(resamples.T).pf_

    pfs = stats.bootstrap((X[:, 0],), pf, n_resamples=5000, method="percentile", rng=1)
    pfs = np.sort(pfs.bootstrap_distribution)
    for statistic, level, expected in [
        ("percentile", None, pfs[4750]),
        ("percentile", 0.5, pfs[2500]),
        ("cvar", None, pfs[4500:].mean()),
    ]:
        model = BootstrapPf(statistic, level, random_state=0, **options).fit(X)
        assert_allclose(model.pf_, expected, rtol=0.06)


def test_the_tail_mean_counts_part_of_a_value():
    betas = stats.norm.isf(np.array([0, 1, 2, 3, 4]) / 10)
    assert stats.norm.sf(cvar(betas, 0.75)) == pytest.approx(0.38)
    assert stats.norm.sf(percentile(betas, 0.8)) == pytest.approx(0.3)


def test_bootstrap_columns_do_not_depend_on_their_block():
    X, model = strengths(20, 250), BootstrapPf(random_state=0, threshold=80)
    assert_allclose(clone(model).fit(X).pf_[[0, 249]], model.fit(X[:, [0, 249]]).pf_)


@pytest.mark.parametrize("distribution", ["normal", "weibull"])
@pytest.mark.parametrize("distance", ["rms", "ks"])
@pytest.mark.parametrize("constraint", [None, "csp", "cec"])
@pytest.mark.parametrize("n", [5, 30])
def test_constrained_fits_solve_the_papers_problem(n, constraint, distance, distribution):
    X = np.sort(strengths(n, 3), axis=0)
    model = ConstrainedFitPf(
        constraint, distance, threshold=125, fails="above", distribution=distribution
    )
    model.fit(X)
    cdf = special.ndtr if distribution == "normal" else lambda z: -np.expm1(-np.exp(z.clip(max=9)))
    rank = np.arange(1, n + 1)
    cap = np.where((rank >= n / 2) & bool(constraint), (rank - (constraint == "cec")) / n, 1)
    values = X if distribution == "normal" else np.log(X)
    for x, location, scale in zip(values.T, model.location_, model.scale_, strict=True):
        z = (x - location) / scale

        def error(p, z=z):
            gap = cdf(p[0] + p[1] * z) - (rank - 0.5) / n
            return gap @ gap if distance == "rms" else np.abs(gap).max()

        def slack(p, z=z):
            return cap - cdf(p[0] + p[1] * z)

        limits = {"type": "ineq", "fun": slack}
        peer = optimize.minimize(error, [-0.3, 0.8], method="SLSQP", constraints=limits, tol=1e-10)
        assert slack([0, 1]).min() > -1e-9
        assert error([0, 1]) <= peer.fun + 1e-6


def test_an_outlier_does_not_trap_the_rms_fit():
    X = np.vstack([ideal(stats.norm(100, 1), 19), [[1e4]]])
    model = ConstrainedFitPf(None).fit(X)
    assert_allclose([model.location_[0], model.scale_[0]], [100, 1], atol=0.1)


@each_estimator
def test_units_order_and_mirroring_change_nothing(estimator):
    X = strengths(25, 2)
    pf = clone(estimator).set_params(threshold=[75, 80]).fit(X).pf_
    for factor in (1e-200, 1e9, -1.0):
        fails = "below" if factor > 0 else "above"
        moved = clone(estimator).set_params(threshold=factor * np.array([80, 75]), fails=fails)
        assert_allclose(moved.fit(factor * X[::-1, ::-1]).pf_[::-1], pf, rtol=1e-6)


@each_estimator
@each_side
@pytest.mark.parametrize("distribution", ["normal", "weibull"])
def test_far_thresholds_never_give_zero_or_nan(estimator, distribution, fails):
    X = 100 + 1e-6 * strengths(3).repeat(2, axis=1)
    model = clone(estimator).set_params(threshold=[1, 1e4], distribution=distribution, fails=fails)
    safe, failed = model.fit(X).pf_[:: 1 if fails == "below" else -1]
    assert 0 < safe < 1e-100
    assert failed == 1
    assert np.isfinite(model.beta_).all()


@each_estimator
def test_weights_count_repeated_rows(estimator):
    X, weights = strengths(12), np.arange(12) % 3
    model = clone(estimator).set_params(threshold=80)
    assert_allclose(clone(model).fit(X, None, weights).pf_, model.fit(X.repeat(weights, 0)).pf_)
    with pytest.raises(ValueError, match="whole numbers"):
        model.fit(X, sample_weight=weights + 0.5)


@each_estimator
@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([0.1] * 30, {}, "constant sample"),
        ([5], {}, "needs at least"),
        ([1, 2, np.nan], {}, "NaN"),
        ([1, 2, 0], {"distribution": "lognormal", "threshold": 1}, "positive values"),
        ([1, 2, 3], {"distribution": "weibull"}, "never at or below threshold=0"),
        ([1, 2, 3], {"distribution": "gamma"}, "distribution must"),
        ([1, 2, 3], {"fails": "under"}, "fails must"),
        ([1, 2, 3], {"threshold": [1, 2]}, "threshold must"),
        ([1, 2, 3], {"threshold": np.nan}, "threshold must"),
    ],
)
def test_bad_input_is_refused(estimator, values, options, message):
    with pytest.raises(ValueError, match=message):
        clone(estimator).set_params(**options).fit(np.array(values)[:, None])


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (ExactPf(95), "fraction"),
        (BootstrapPf("mean"), "statistic"),
        (BootstrapPf(level=0.9999), "at least 10000"),
        (ConstrainedFitPf("none"), "constraint"),
        (ConstrainedFitPf(distance="ks"), "ties"),
    ],
)
def test_bad_settings_are_refused(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit([[1], [1], [2]])


@pytest.mark.parametrize("labelled", [dict, pd.Series])
def test_named_thresholds_follow_the_column_names(labelled):
    X = pd.DataFrame(strengths(20, 2), columns=["a", "b"])
    model = ClassicalPf(threshold=labelled({"b": 60, "a": 90}))
    assert_allclose(model.fit(X).pf_, stats.norm.cdf([90, 60], X.mean(), X.std()))
    for other in (X.to_numpy(), X.rename(columns={"a": "c"})):
        with pytest.raises(ValueError, match="threshold names"):
            model.fit(other)


def test_a_poor_fit_warns_and_names_its_column():
    X = pd.DataFrame(
        np.hstack([ideal(stats.norm(5), 80), ideal(stats.expon(), 80)]), columns=["a", "b"]
    )
    with pytest.warns(AssumptionWarning, match="does not fit column 'b'"):
        assert list(ExactPf().fit(X).fit_p_value_ < 0.05) == [False, True]


def test_failures_that_the_fit_cannot_explain_warn():
    X = np.vstack([ideal(stats.norm(6), 2000), [[-0.1]]])
    with pytest.warns(AssumptionWarning, match="1 of 2001"):
        assert ExactPf().fit(X).fit_p_value_ > 0.05


@pytest.mark.parametrize("estimator", ESTIMATORS[2:])
def test_approximate_methods_warn_on_small_samples_only(estimator):
    with warnings.catch_warnings(action="error"):
        clone(estimator).fit(ideal(stats.norm(3), 100))
    with pytest.warns(AssumptionWarning, match="small sample"):
        clone(estimator).fit(ideal(stats.norm(3), 10))


@each_estimator
def test_an_estimator_ends_a_pipeline(estimator):
    X = pd.DataFrame(strengths(24), columns=["strength"])
    alone = clone(estimator).set_params(threshold=80).fit(X, sample_weight=np.full(24, 2))
    with sklearn.config_context(enable_metadata_routing=True):
        last = clone(estimator).set_fit_request(sample_weight=True)
        last.set_score_request(sample_weight=True)
        pipeline = make_pipeline(FunctionTransformer(lambda X: X - 80), last)
        params = {"sample_weight": np.full(24, 2), "groups": np.arange(24) % 2}
        scores = cross_validate(pipeline, X, cv=GroupKFold(2), params=params)["test_score"]
        pipeline.fit(X, sample_weight=params["sample_weight"])
    assert np.isfinite(scores).all()
    assert_allclose(pickle.loads(pickle.dumps(pipeline[-1])).pf_, alone.pf_)


def test_parallel_grid_search_chooses_the_distribution():
    X = 100 * np.random.default_rng(0).weibull(20, (300, 1))
    grid = {"distribution": ["normal", "lognormal", "weibull"]}
    search = GridSearchCV(ExactPf(threshold=60), grid, cv=3, n_jobs=2).fit(X)
    assert search.best_params_ == {"distribution": "weibull"}
