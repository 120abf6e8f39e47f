"""Pf in service and sizing, on generated parts whose answers have closed forms."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from envelope import (
    AssumptionWarning,
    CouponStrength,
    LimitState,
    MarginEnvelope,
    ReliabilityDisplay,
    SystemEnvelope,
    from_moments,
    service_reliability,
    size_for,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*assumed tail")
SIGMA = np.sqrt(np.log1p(0.08**2))  # of the log of a strength whose CoV is 8%


@cache
def plate():
    """It carries N up to 50·t, whatever V is."""
    runs = pd.DataFrame(np.random.default_rng(0).uniform(0, 1, (30, 3)), columns=["N", "V", "t"])
    runs = runs * [260, 160, 2] + [0, 0, 2]
    runs.loc[:1, "t"] = 2, 4
    envelope = MarginEnvelope(
        kind="failure_index", scatter=0.08, distribution="lognormal", conditions=["t"]
    )
    return envelope.fit(runs, runs.N / (50 * runs.t))


def carrying(load, strength):
    state = LimitState(lambda loads: np.asarray(loads)[:, "NV".index(load)], strength)
    return state.envelope(origin={"N": 0, "V": 0})


def lognormal(median, sigma=0.15):
    return stats.lognorm(sigma, scale=median)


def beta(capacity, median, sigma=0.15):
    return np.log(capacity / median) / np.hypot(sigma, SIGMA)


def test_pf_design_points_and_shares_of_two_modes_match_closed_forms():
    tension, shear = carrying("N", lognormal(150, SIGMA)), carrying("V", lognormal(90, SIGMA))
    part = SystemEnvelope({"tension": tension, "shear": shear})
    result = service_reliability(part, {"V": lognormal(42), "N": lognormal(75)}, random_state=0)
    betas = np.array([beta(150, 75), beta(90, 42)])
    chances = special.ndtr(-betas)
    shares, of_load = chances / chances.sum(), 0.15**2 / (0.15**2 + SIGMA**2)
    assert result.pf == pytest.approx(chances.sum(), rel=0.015)
    assert result.beta == pytest.approx(-special.ndtri(chances.sum()), abs=0.005)
    assert result.interval[0] < result.pf == result.bound < result.interval[1]
    assert_allclose(result.modes[["tension", "shear"]], shares, atol=0.005)
    assert_allclose(
        result.importance[["N", "V", "strength"]], [*(of_load * shares), 1 - of_load], atol=0.02
    )
    points = result.design_points
    assert points["mode"].tolist() == ["tension", "shear"]
    assert_allclose(points["beta"], betas, atol=0.01)
    assert_allclose(points.loc[0, ["N", "V"]].tolist(), [75 * 2**of_load, 42], rtol=0.01)

    panel = ReliabilityDisplay.from_result(result).ax_[0]
    assert_allclose(panel.collections[-1].get_offsets(), points[["N", "V"]])


@pytest.mark.parametrize(("scatter", "events"), [(0.08, 5), (0.08, 1e6), (0.0, 1e4)])
def test_a_part_keeps_its_strength_over_many_events(scatter, events):
    load, sigma = from_moments("gumbel", 85, cov=0.05), np.sqrt(np.log1p(scatter**2))

    def integrand(z):
        return stats.norm.pdf(z) * -np.expm1(events * load.logcdf(150 * np.exp(sigma * z)))

    part, loads = carrying("N", lognormal(150, SIGMA)), {"N": load, "V": 5.0}
    if not scatter:
        runs = pd.DataFrame(np.random.default_rng(0).uniform(0, 200, (12, 2)), columns=["N", "V"])
        part = MarginEnvelope(kind="failure_index", scatter=0).fit(runs, runs.N / 150)
    result = service_reliability(part, loads, events=events, random_state=0)
    assert result.pf == pytest.approx(integrate.quad(integrand, -9, 9, epsabs=0)[0], rel=0.015)


def test_the_bound_is_the_quantile_of_the_coupons_posterior_under_the_heaviest_tail():
    logs = np.log(150) + SIGMA * special.ndtri((np.arange(20) + 0.5) / 20)
    loads, options = {"N": lognormal(75), "V": 0}, {"confidence": 0.95, "random_state": 0}
    named, free = (
        service_reliability(carrying("N", CouponStrength(np.exp(logs), family)), loads, **options)
        for family in ("lognormal", "auto")
    )
    rng = np.random.default_rng(0)
    sigma = logs.std(ddof=1) * np.sqrt(19 / rng.chisquare(19, 100_000))
    drawn = special.ndtr(
        rng.normal(np.log(75) - logs.mean(), sigma / 20**0.5) / np.hypot(sigma, 0.15)
    )
    assert named.pf == pytest.approx(drawn.mean(), rel=0.03)
    assert_allclose(
        [*named.interval, named.bound], np.quantile(drawn, [0.025, 0.975, 0.95]), rtol=0.2
    )
    assert free.bound > 3 * named.bound


def test_a_table_of_cases_is_summed_exactly():
    cases = pd.DataFrame({"N": [100, 120, 130, 130], "V": 1.0, "t": [3, 3, 3, 9]})
    each = plate().failure_probability(cases[:3])
    with pytest.warns(AssumptionWarning, match="beyond the evidence"):
        result = service_reliability(plate(), cases, events=2)
    # Of the 16 pairs of cases, so many have each of the three as the worst that is known.
    assert result.pf == pytest.approx(each @ [3, 5, 7] / 16)
    assert result.unknown == pytest.approx(7 / 16)
    assert result.design_points.loc[0, "N"] == 130


def test_an_untested_condition_is_in_the_bound_and_not_in_the_estimate():
    thickness = stats.lognorm(0.1, scale=3.2)
    with pytest.warns(AssumptionWarning, match="t from 2 to 4"):
        result = service_reliability(plate(), {"N": 100, "V": 1, "t": thickness}, random_state=0)
    t = np.linspace(2, 4, 401)
    chance = plate().failure_probability(pd.DataFrame({"N": 100, "V": 1, "t": t}))
    assert result.pf == pytest.approx(np.trapezoid(thickness.pdf(t) * chance, t), rel=0.015)
    assert result.unknown == pytest.approx(thickness.sf(4.002), rel=0.02)
    assert result.bound == result.pf + result.unknown


def test_loads_without_names_are_matched_by_position_and_can_be_drawn():
    part = LimitState(lambda loads: loads[:, 0] + 2 * loads[:, 1], stats.norm(100, 4)).envelope()
    for loads in ({1: 20.0, 0: stats.norm(45, 3)}, [stats.norm(45, 3), 20.0]):
        result = service_reliability(part, loads, random_state=0)
        assert result.beta == pytest.approx(3, abs=0.005)
    star = ReliabilityDisplay.from_result(result).ax_[0].collections[-1]
    assert_allclose(star.get_offsets(), [[45 + 15 * 9 / 25, 20]], rtol=0.002)


def test_a_size_has_every_case_inside():
    cases = pd.DataFrame({"V": [10, 30], "N": [90, 70]})
    needed = 1.5 * 90 / (50 * np.exp(SIGMA * special.ndtri(0.1)))
    assert size_for(plate(), "t", cases, factor=1.5) == pytest.approx(needed, rel=0.002)
    assert size_for(plate(), "t", cases / 10) == 2


@pytest.mark.parametrize(
    ("condition", "loads", "options", "message"),
    [
        ("t", {"N": 300, "V": 1}, {}, "No tested value of t is enough .t from 2 to 4"),
        ("t", {"N": 180, "V": 1}, {"pf": 1e-6}, "enough for a Pf of 1e-06.*At best, at 4"),
        ("N", {"t": 3, "V": 1}, {}, "not a numeric condition"),
        ("t", {"N": lognormal(60), "V": 1}, {}, "Random loads need pf"),
        ("t", {"N": 60, "V": 1}, {"events": 10}, "only go with pf"),
        ("t", {"N": 60, "V": 1, "t": lognormal(3)}, {"pf": 0.01}, "cannot be random"),
        ("t", {"N": 60, "Vx": 1}, {"pf": 0.01}, "names 'Vx'.*Did you mean 'V'"),
        ("t", {"N": 60}, {"pf": 0.01}, "lacks 'V'"),
        ("t", {"N": 60, "V": 1}, {"pf": 0.01, "events": 0.5}, "at least 1"),
    ],
)
def test_what_cannot_be_answered_is_refused(condition, loads, options, message):
    with pytest.raises(ValueError, match=message):
        size_for(plate(), condition, loads, **options)
