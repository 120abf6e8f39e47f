import builtins

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.utils.estimator_checks import parametrize_with_checks

from envelope import AssumptionWarning, CouponStrength, ErrorFunctionGP, LimitState
from experiments._error_functions import off_path_coverage

strictly = pytest.mark.filterwarnings("error::surrogates.AssumptionWarning")
quietly = pytest.mark.filterwarnings("ignore::surrogates.AssumptionWarning")
PRIOR = 0.1


def ramp(peak, rows=20):
    return np.linspace(0, 1, rows + 1)[1:, None] * np.array(peak, dtype=float)


def constant(loads, error=0.06, **options):
    return ErrorFunctionGP(**options).fit(loads, np.full(len(loads), error))


def std(model, loads):
    return model.predict(loads, return_std=True)[1]


def at_angles(degrees):
    return 1000 * np.column_stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])


def fan(degrees, errors, **options):
    loads = np.vstack([ramp(peak, 10) for peak in at_angles(degrees)])
    paths = np.repeat(np.arange(len(degrees)), 10)
    return ErrorFunctionGP(load_scale=1000, **options).fit(loads, np.take(errors, paths), paths)


@quietly
@parametrize_with_checks([ErrorFunctionGP()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_unfitted_it_is_the_prior():
    mean, deviation = ErrorFunctionGP(0.2).predict([[1, 2, 3]], return_std=True)
    assert (mean, deviation) == (0, 0.2)


def test_using_it_does_not_import_torch(monkeypatch):
    imported, real = set(), builtins.__import__

    def recorded(name, *arguments, **options):
        imported.add(name)
        return real(name, *arguments, **options)

    monkeypatch.setattr(builtins, "__import__", recorded)
    error = ErrorFunctionGP()
    error.predict([[1]])
    error.fit([[1]], [0.1]).predict([[1]])
    assert not [name for name in imported if "torch" in name or name.endswith("_tuning")]


def test_one_noisy_reading_gives_the_conjugate_normal_update():
    mean, deviation = constant([[3, 4]], noise=0.05).predict([[3, 4]], return_std=True)
    assert mean == pytest.approx(0.06 * 0.01 / 0.0125)
    assert deviation == pytest.approx((1 / 0.01 + 1 / 0.0025) ** -0.5)


@quietly
@pytest.mark.parametrize("load_scale", [None, 1000])
@pytest.mark.parametrize("rows", [10, 500])
@pytest.mark.parametrize("degrees", [0, 10, 45, 200])
def test_a_wobbling_path_is_sure_on_it_and_not_across_or_against_it(degrees, rows, load_scale):
    peak = at_angles([degrees])[0]
    loads = ramp(peak, rows) + np.random.default_rng(0).normal(0, 10, (rows, 2))
    model = constant(loads, load_scale=load_scale)
    mean, deviation = model.predict([0.8 * peak], return_std=True)
    assert mean == pytest.approx(0.06, abs=0.003)
    assert deviation < 0.15 * PRIOR
    away = at_angles(degrees + np.array([90, 180, 270]))
    assert std(model, np.vstack([away, 3 * away])).min() > 0.9 * PRIOR
    assert std(model, 0.2 * away).min() > 0.7 * PRIOR


@quietly
@pytest.mark.parametrize("start", [0, -1])
@pytest.mark.parametrize("degrees", [6, 190])
@pytest.mark.parametrize("seed", range(3))
def test_a_dense_wobble_near_an_axis_says_nothing_of_small_loads_across_it(seed, degrees, start):
    loads = np.linspace(start, 1, 300)[:, None] * at_angles([degrees])
    model = constant(loads + np.random.default_rng(seed).normal(0, 10, loads.shape))
    assert std(model, 0.8 * at_angles([degrees])) < 0.15 * PRIOR
    assert std(model, 0.1 * at_angles([degrees + 90, degrees - 90])).min() > 0.7 * PRIOR


def test_a_lopsided_wobble_is_not_mirrored():
    loads = np.column_stack([ramp([1000]), np.tile([-10, 20, 100, 60], 5)])
    with pytest.warns(AssumptionWarning, match="only wobble"):
        model = constant(loads)
    assert std(model, [[900, 90]]) < 0.01 * PRIOR
    assert std(model, [[900, -90]]) > 0.99 * PRIOR


@quietly
@pytest.mark.parametrize("n_loads", [3, 10])
@pytest.mark.parametrize("wobble", [np.zeros_like, np.positive, np.abs])
def test_loads_that_were_not_exercised_gain_no_confidence(n_loads, wobble):
    peak = np.r_[1000, 500, np.zeros(n_loads - 2)]
    loads = ramp(peak, 30)
    loads[:, 2:] = wobble(np.random.default_rng(1).normal(0, 10, (30, n_loads - 2)))
    model = constant(loads)
    others = 300 * np.eye(n_loads)[2:]
    assert std(model, np.vstack([others, peak + others])).min() > 0.9 * PRIOR
    assert std(model, loads[10:]).max() < 0.05 * PRIOR


def test_a_wobble_is_named_and_leaves_the_nominal_path_known():
    wobble = np.random.default_rng(0).normal(0, 5, 20)
    loads = pd.DataFrame({"Px": ramp([1000])[:, 0], "Py": wobble})
    with pytest.warns(AssumptionWarning, match=r"\['Py'\] only wobble"):
        model = constant(loads)
    assert std(model, pd.DataFrame({"Px": [900], "Py": [0]})) < 0.01 * PRIOR


@strictly
def test_two_paths_given_as_one_are_not_taken_for_a_wobble():
    loads = np.vstack([ramp([1000, 1000]), ramp([1000, -1000]), ramp([1000, 0])])
    assert std(constant(loads), [[1000, 400]]) > 0.4 * PRIOR


@strictly
def test_a_two_sided_load_that_the_error_depends_on_is_kept():
    loads = np.column_stack([np.full(30, 1000), np.linspace(-800, 800, 30)])
    model = ErrorFunctionGP().fit(loads, loads[:, 1] / 1e4)
    assert model.predict([[1000, 500]]) == pytest.approx(0.05, abs=1e-3)


def test_a_rounding_error_does_not_count_as_a_load():
    assert std(constant(ramp([0, 1000])), at_angles([90])) < 0.01 * PRIOR


def test_magnitudes_far_beyond_each_path_are_unknown():
    loads = np.vstack([ramp([1000, 0]), ramp([0, 50])])
    model = ErrorFunctionGP(load_scale=1000).fit(loads, np.full(40, 0.06), [0] * 20 + [1] * 20)
    assert std(model, [[1050, 0]]) < 0.01 * PRIOR
    assert std(model, [[5000, 0], [1e200, 0]]).min() > 0.95 * PRIOR
    assert std(model, [[0, 500]]) > 0.85 * PRIOR


@strictly
def test_an_error_that_changes_along_the_path_is_followed():
    loads = ramp([1000], 25)
    model = ErrorFunctionGP().fit(loads, 0.05 - 0.15 * (loads[:, 0] / 1000) ** 4)
    assert model.predict([[900]]) == pytest.approx(0.05 - 0.15 * 0.9**4, abs=2e-4)


@quietly
@pytest.mark.parametrize("kernel", ["polar", "rbf"])
@pytest.mark.parametrize("scale", [None, np.array([900.0, 700.0, 800.0])])
def test_units_and_row_order_change_nothing(kernel, scale):
    rng, units = np.random.default_rng(0), np.array([1e6, 1.0, 1e-3])
    loads = np.vstack([ramp([1000, 500, 0]), ramp([-300, 900, 0])]) + rng.normal(0, 5, (40, 3))
    errors, paths = 0.05 * loads[:, 0] / 1000, np.repeat([0, 1], 20)
    queries = np.vstack([loads, loads + rng.normal(0, [200, 200, 5], (40, 3))])
    model = ErrorFunctionGP(load_scale=scale, kernel=kernel).fit(loads, errors, paths)
    other = ErrorFunctionGP(load_scale=None if scale is None else scale * units, kernel=kernel)
    other.fit(loads[::-1] * units, errors[::-1], paths[::-1])
    expected = model.predict(queries, return_std=True)
    np.testing.assert_allclose(other.predict(queries * units, return_std=True), expected, atol=1e-7)


@pytest.mark.parametrize("labelled", [pd.Series, dict])
def test_load_scale_is_matched_by_name(labelled):
    loads = pd.DataFrame(ramp([1000, 10]), columns=["N", "M"])
    query = pd.DataFrame({"N": [1000], "M": [20]})
    named = constant(loads, load_scale=labelled({"M": 50, "N": 1000}))
    assert std(named, query) == std(constant(loads, load_scale=[1000, 50]), query)


@pytest.mark.parametrize(("loads", "error"), [([[1]], 0.02), ([[1], [2]], 0.0)])
def test_one_reading_or_no_error_stays_unsure_away_from_the_test(loads, error):
    mean, deviation = constant(loads, error).predict([[1], [-1], [50]], return_std=True)
    assert mean[0] == pytest.approx(error)
    assert deviation[1:].min() > 0.95 * PRIOR


def test_conflicting_readings_are_averaged_and_their_scatter_is_kept():
    with pytest.warns(AssumptionWarning, match="disagree"):
        model = ErrorFunctionGP().fit([[1], [1], [2]], [0.02, 0.04, 0.05])
    mean, deviation = model.predict([[1]], return_std=True)
    assert mean == pytest.approx(0.03, abs=0.002)
    assert deviation > np.std([0.02, 0.04], ddof=1)


@pytest.mark.parametrize("apart", [0.0, 0.5])
def test_scatter_between_specimens_does_not_average_out_over_readings(apart):
    errors = [0.02, 0.05, 0.035]
    with pytest.warns(AssumptionWarning, match="disagree"):
        model = fan([45 - apart, 45, 45 + apart], errors)
    predictive = np.std(errors, ddof=1) * np.sqrt(1 + 1 / 3)
    assert std(model, at_angles([45])) == pytest.approx(predictive, rel=0.1)


@strictly
def test_stated_noise_averages_out_and_unstated_noise_does_not():
    loads, errors = ramp([1000], 400), np.random.default_rng(0).normal(0.06, 0.01, 400)
    assert std(ErrorFunctionGP(noise=0.01).fit(loads, errors), [[700]]) < 0.003
    with pytest.warns(AssumptionWarning, match="set noise"):
        assert ErrorFunctionGP().fit(loads, errors).scatter_ == pytest.approx(0.01, rel=0.2)


@strictly
def test_dense_float32_readings_fit_in_float64():
    model = constant(ramp([1000.1, 333.3], 200).astype(np.float32))
    mean, deviation = model.predict([[600.06, 199.98], [-333.3, 1000.1]], return_std=True)
    assert mean.dtype == np.float64
    assert mean[0] == pytest.approx(0.06, abs=1e-5)
    assert deviation[1] > 0.95 * PRIOR


@strictly
def test_the_zero_load_row_carries_nothing():
    loads = np.vstack([[0, 0], ramp([1000, 500])])
    model = ErrorFunctionGP().fit(loads, np.r_[np.nan, np.full(20, 0.06)])
    np.testing.assert_array_equal(std(model, loads), std(constant(loads[1:]), loads))
    np.testing.assert_array_equal(model.load_paths_[0], loads)


@pytest.mark.parametrize("error", [-0.4, 6.0])
def test_an_error_that_the_prior_excludes_warns(error):
    with pytest.warns(AssumptionWarning, match="all but excludes"):
        constant(ramp([1000]), error)


def on_three_axes(error):
    return ErrorFunctionGP(0.05).fit(np.eye(3), np.full(3, error), groups=range(3))


@strictly
def test_tests_that_agree_on_a_shortfall_lower_the_whole_envelope():
    def b_basis(error):
        coupons = CouponStrength.from_summary(1.0, 0.02, 30)
        part = LimitState(lambda loads: np.linalg.norm(loads, axis=1), coupons, error)
        return part.envelope(0.1, 0.95).reserve_factor([[-1, 0, 0], [0, -0.6, -0.8]])

    error = on_three_axes(1 - 1 / 0.88)
    assert np.all(b_basis(error) < 0.9 * b_basis(ErrorFunctionGP(0.05)))
    assert np.all(b_basis(error) < 0.88)
    assert error.predict(np.eye(3)) == pytest.approx(1 - 1 / 0.88, abs=1e-6)
    assert "shortfall" in error.diagnose()["error_prior"].detail


@pytest.mark.parametrize("error", [-0.02, 0.12])
def test_favourable_tests_and_a_shortfall_within_the_prior_change_nothing_far_away(error):
    mean, deviation = on_three_axes(error).predict([[-1, -1, -1]], return_std=True)
    assert 0 <= mean[0] / error < 0.03  # what the kernel leaves of three tests, each 125° away
    assert deviation[0] == pytest.approx(0.05, rel=0.01)


def test_one_shortfall_is_shared_by_the_james_stein_rule():
    mean, deviation = constant([[1]], -0.2).predict([[-1]], return_std=True)
    assert (mean[0], deviation[0]) == pytest.approx((-0.15, PRIOR * 1.75**0.5), abs=1e-3)


def test_repeats_of_one_direction_add_nothing_elsewhere():
    queries = at_angles([30, 90])
    np.testing.assert_allclose(
        std(fan([0] * 6, [0.06] * 6), queries), std(fan([0], [0.06]), queries), rtol=1e-3
    )


@strictly
def test_only_paths_that_agree_lengthen_the_reach_of_each():
    degrees, between = np.arange(0, 360, 45), at_angles([22.5])
    agreeing, differing = fan(degrees, [0.05] * 8), fan(degrees, [0.15, -0.15] * 4)
    assert std(agreeing, between) < std(fan([0, 45], [0.05] * 2), between) < std(differing, between)


@pytest.mark.parametrize("n_paths", [1, 2, 3, 6])
def test_bounds_hold_off_the_paths(n_paths):
    share, _ = off_path_coverage(np.random.default_rng(0), 2, 0.35, n_paths, campaigns=15)
    assert share >= 0.9


def test_the_papers_kernel_is_overconfident_after_one_path_and_says_so():
    with pytest.warns(AssumptionWarning, match="never\\s+tested"):
        model = constant(ramp([1000, 1000]), kernel="rbf")
    assert std(model, [[1000, -1000]]) < 0.7 * PRIOR


@quietly
def test_paths_are_routed_through_a_parallel_search():
    loads = np.vstack([ramp(peak, 4) for peak in at_angles([0, 30, 60, 90])])
    with sklearn.config_context(enable_metadata_routing=True), joblib.parallel_config("threading"):
        search = GridSearchCV(
            ErrorFunctionGP().set_fit_request(groups=True),
            {"prior_std": [0.05, 0.1]},
            scoring="neg_mean_absolute_error",
            cv=GroupKFold(2),
            n_jobs=2,
        ).fit(loads, np.full(16, 0.05), groups=np.repeat(list("abcd"), 4))
    assert [len(path) for path in search.best_estimator_.load_paths_] == [4] * 4


@pytest.mark.parametrize(
    ("options", "loads", "errors", "message"),
    [
        ({"prior_std": 0}, [[1]], [0], "prior_std must be"),
        ({"noise": -1}, [[1]], [0], "noise must be"),
        ({"kernel": "linear"}, [[1]], [0], "kernel must be"),
        ({"load_scale": [1, 2]}, [[1]], [0], "each of the 1 load"),
        ({"load_scale": 0}, [[1]], [0], "above zero"),
        ({}, [[0], [0]], [0, 0], "at zero load"),
        ({}, [[1], [2]], [0, np.nan], "NaN or infinite value.*position 1"),
        ({}, [[1], [np.inf]], [0, 0], "infinity"),
        ({}, [[1], [2]], [0], "inconsistent numbers"),
    ],
)
def test_bad_input_is_refused(options, loads, errors, message):
    with pytest.raises(ValueError, match=message):
        ErrorFunctionGP(**options).fit(loads, errors)
