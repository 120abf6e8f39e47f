"""A cable with lognormal strength, load and errors, for which every answer is a normal integral."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import ndtr, ndtri

from envelope import AssumptionWarning, simulate_certification
from surrogates import QuadraticResponseSurface

STRENGTH, LOAD, WIRE, LOAD_ERROR, MODEL_ERROR = 0.06, 0.15, 0.02, 0.05, 0.12  # sd of the logs
FACTOR = 1.8
PART = np.hypot(STRENGTH, WIRE)
KNOCKDOWN = STRENGTH * ndtri(0.99)
OVERLOADS = np.bincount([0, 100, 400], [1000, 1, 0.1]), np.linspace(10, 50.1, 402)


def relative(sd):
    return stats.lognorm(sd, loc=-1)


def cable(unit=1.0, **changes):
    arguments = {
        "strength": stats.lognorm(STRENGTH, scale=1770 * unit),
        "load": stats.lognorm(LOAD, scale=40 / unit),
        "errors": {"load": relative(LOAD_ERROR), "stress": relative(MODEL_ERROR)},
        "safety_factor": FACTOR,
        "basis": "A",
        "design_load": 40 / unit,
        "geometry": relative(WIRE),
        "n_fleets": 8192,
        "random_state": 0,
    }
    return simulate_certification(**arguments | changes)


def certified_pf(factor=FACTOR, power=1):
    """Average over the model error, which sets both the chance of passing and the Pf."""
    service = np.sqrt(PART**2 + (power * LOAD) ** 2 + (power * LOAD_ERROR) ** 2)

    def integrand(z):
        margin = KNOCKDOWN + MODEL_ERROR * z
        fails = ndtr(-(power * np.log(factor) + margin) / service)
        return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) * ndtr(margin / PART) * fails

    passing = ndtr(KNOCKDOWN / np.hypot(PART, MODEL_ERROR))
    return integrate.quad(integrand, -9, 9, epsabs=0)[0] / passing


@pytest.fixture(scope="module")
def result():
    return cable(n_fleets=65_536)


TOTAL = np.linalg.norm([PART, LOAD, LOAD_ERROR, MODEL_ERROR])


def test_rejection_rate_weight_and_pf_match_the_closed_forms(result):
    margin, errors = np.log(FACTOR) + KNOCKDOWN, LOAD_ERROR**2 + MODEL_ERROR**2
    weight = np.exp(margin + STRENGTH**2 / 2 + errors / 2)
    assert result.rejection_rate == pytest.approx(
        ndtr(-KNOCKDOWN / np.hypot(PART, MODEL_ERROR)), rel=1e-3
    )
    assert result.before.loc["total_safety_factor", ["mean", "std"]].tolist() == pytest.approx(
        [weight, weight * np.sqrt(np.expm1(errors))], rel=1e-3
    )
    assert result.before.loc["pf", "mean"] == pytest.approx(ndtr(-margin / TOTAL), rel=0.02)
    assert result.after.loc["pf", "mean"] == pytest.approx(certified_pf(), rel=0.003)


def test_sampling_errors_match_the_scatter_between_runs():
    runs = [cable(n_fleets=1024, safety_factor=1.3, random_state=seed) for seed in range(12)]
    for value in ("mean", "std"):
        found = np.array([run.after.loc["pf", [value, f"{value}_error"]] for run in runs])
        assert np.sqrt(np.mean(found[:, 1] ** 2)) == pytest.approx(found[:, 0].std(), rel=0.4)


def test_a_pf_of_1e_12_keeps_its_accuracy():
    factor = np.exp(-ndtri(1e-12) * np.hypot(PART, LOAD) - KNOCKDOWN)
    found = cable(errors={}, safety_factor=factor, n_fleets=64)
    assert found.before.loc["pf", "mean"] == pytest.approx(1e-12, rel=1e-3, abs=0)


@pytest.mark.filterwarnings("ignore:.*not resolved")  # After the test, nothing fails.
def test_fleets_far_rarer_than_one_in_the_number_drawn_still_count():
    spread = np.linalg.norm([PART, 0.02, 0.2])
    factor = np.exp(-ndtri(1e-8) * spread - KNOCKDOWN)
    found = cable(load=stats.lognorm(0.02, scale=40), errors=relative(0.2), safety_factor=factor)
    assert found.before.loc["pf", "mean"] == pytest.approx(1e-8, rel=0.01)


def test_normal_strength_and_load_follow_the_interference_formula():
    found = simulate_certification(
        stats.norm(300, 30), stats.norm(10, 2), 0.0, safety_factor=2.5, basis=None, n_fleets=64
    )
    assert found.before.loc["pf", "mean"] == pytest.approx(ndtr(-15 / np.hypot(2.5, 2)), rel=1e-3)
    assert found.rejection_rate == pytest.approx(0.5)


@pytest.mark.filterwarnings("ignore:.*below zero")
@pytest.mark.parametrize(
    ("load", "factor"),
    [
        (stats.norm(0, 5), 1.5),
        (stats.norm(-5, 5), 1.0),
        (stats.bernoulli(0.05), 0.101),
        (stats.rv_histogram(OVERLOADS, density=False)(), 2.5),
    ],
    ids=["gust", "mostly reversed", "mostly none", "rare overloads"],
)
def test_loads_far_from_the_usual_one_keep_their_own_chance(load, factor):
    strength = stats.norm(1, 0.005)
    found = simulate_certification(
        strength, load, {}, safety_factor=factor, basis=None, design_load=10, n_fleets=64
    )
    expected = load.sf(10 * factor * strength.ppf(np.linspace(0, 1, 200_001)[1::2])).mean()
    smooth = load.dist.name == "norm"  # A jump is placed only to a step of the table of quantiles.
    assert found.before.loc["pf", "mean"] == pytest.approx(expected, rel=0.005 if smooth else 0.07)


def test_match_solves_for_the_safety_factor(result):
    untested = result.match(1e-3, certified=False)
    assert untested.safety_factor == pytest.approx(np.exp(-ndtri(1e-3) * TOTAL - KNOCKDOWN), 1e-3)
    assert untested.before.loc["pf", "mean"] == pytest.approx(1e-3)
    assert result.match(certified_pf(2.4)).safety_factor == pytest.approx(2.4, rel=1e-3)


def test_a_test_cannot_reveal_a_load_error_but_can_a_single_error():
    hidden, seen = cable(errors={"load": relative(0.1)}), cable(errors=relative(0.1))
    assert hidden.after.loc["pf", "mean"] == pytest.approx(hidden.before.loc["pf", "mean"])
    assert seen.rejection_rate == pytest.approx(ndtr(-KNOCKDOWN / np.hypot(PART, 0.1)), rel=0.01)


def test_positive_errors_are_conservative():
    errors = {"load": 0.1, "stress": [0.1, 0.1], "failure": 0.2, "geometry": 0.05}
    found = cable(errors=errors, safety_factor=1)
    assert found.before.loc["total_error", "mean"] == pytest.approx(1.1**3 * 1.05 / 0.8 - 1)


def test_redundancy_applies_to_each_fleet_before_the_mean():
    fleets = cable(members=3, failures=2, safety_factor=1.2).fleets
    p = fleets["member_pf"].to_numpy()
    assert fleets["pf"].to_numpy() == pytest.approx(3 * p**2 - 2 * p**3, rel=1e-5, abs=0)


@pytest.mark.parametrize(
    "strength",
    [stats.norm(80, 4), stats.lognorm(0.1, scale=80), stats.weibull_min(18, scale=80)],
    ids=lambda strength: strength.dist.name,
)
@pytest.mark.parametrize(("basis", "tail", "coupons"), [("B", 0.1, 6), ("A", 0.01, 30)])
def test_95_percent_of_companies_get_a_conservative_basis_value(strength, basis, tail, coupons):
    found = simulate_certification(
        strength, stats.norm(1, 0.2), {}, safety_factor=1, basis=basis, n_coupons=coupons,
        n_fleets=8192, random_state=0,
    )  # fmt: skip
    allowables = strength.mean() / found.fleets["total_safety_factor"]
    assert found.fleets["share"][allowables < strength.ppf(tail)].sum() == pytest.approx(
        0.95, abs=0.012
    )


def test_stress_may_be_a_function_or_a_fitted_surface():
    runs = pd.DataFrame({"wind": np.linspace(0, 150, 7)})
    surface = QuadraticResponseSurface().fit(runs, 3 * runs["wind"] ** 2)
    for stress in (lambda wind: 3 * wind**2, surface):
        found = cable(stress=stress)
        assert found.after.loc["pf", "mean"] == pytest.approx(certified_pf(power=2), rel=0.01)


def test_results_do_not_depend_on_units_and_survive_pickling():
    found = pickle.loads(pickle.dumps(cable(1e6, n_coupons=20)))
    pd.testing.assert_frame_equal(found.after, cable(n_coupons=20).after, rtol=1e-4)
    assert "after test" in repr(found.match(1e-4))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"strength": stats.norm}, "frozen.*Freeze it"),
        ({"strength": stats.norm(5, -1)}, "scale above zero"),
        ({"errors": {"lode": 0.1}}, "unknown key 'lode'"),
        ({"errors": stats.uniform(-10, 20)}, "fraction around zero"),
        ({"geometry": stats.norm(1, 0.02)}, "fraction around zero"),
        ({"stress": lambda load: np.where(load > 60, np.nan, load)}, "NaN.*load = 60"),
        ({"stress": lambda load: load * (120 - load)}, "must rise"),
        ({"strength": stats.norm(100, 15), "n_coupons": 3}, "more coupons"),
        ({"basis": None, "n_coupons": 10}, "set basis"),
        ({"errors": -0.49, "basis": None}, "No design passes"),
        ({"errors": [0.1, 0.1]}, "a dict with any of the keys"),
        ({"members": 2, "correlation": [0.0, 0.5]}, "one number"),
        ({"members": 2, "failures": 3}, "never happen"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        cable(**changes)


def test_a_pf_that_no_size_reaches_is_refused():
    with pytest.raises(ValueError, match="unreachable"):
        cable(strength=stats.norm(100, 25), basis="B").match(1e-7)


def test_unresolved_probabilities_warn():
    with pytest.warns(AssumptionWarning, match="not resolved"):
        assert cable(safety_factor=20).after.loc["pf", "mean"] > 0
    with pytest.warns(AssumptionWarning, match="few rare fleets"):
        cable(safety_factor=3, n_fleets=64)
