"""Confidence from coupons, a stress model and element tests."""

from collections.abc import Callable
from functools import partial

import pandas as pd

from envelope import CouponStrength, LimitState, basis_value
from experiments import _coupon_campaigns as campaigns
from experiments._coupon_campaigns import BAR, LEVELS, TRENDS, Chain, Rng, Temperatures
from experiments._coverage import Score, calibration, repeat
from experiments._runner import Known, Run, reference_data
from experiments._shapes import CORNERS, PANEL
from surrogates.base._warnings import collected

_HIDDEN_STEP = Known("three levels lie on a line, and the step between them is not seen", 60)
_ONE_TEST = Known("one test often cannot tell a shared error from a local one", 84)
_FEW_BATCHES = Known("the handbook's factor falls short with three batches", 89)


def run(run: Run) -> None:
    for part in (_tails, _batches, _conditions, _regression, _tape, _shared_error, _scope, _chain):
        part(run)


def _tails(run: Run) -> None:
    run.section(
        "The tail",
        "Each campaign has 30 generated coupons with 6% scatter, and an exact stress model. The "
        'table of calibration gives the bound of `"auto"`. These are the same campaigns with the '
        'default, `"normal"`.',
    )
    rows = []
    for family in ("lognormal", "normal", "weibull"):
        scores = repeat(run, partial(campaigns.tail, family), run.size(100, 8), family, seed=1)
        for pf in LEVELS:
            name = f'30 {family} coupons, `"auto"`, Pf = {pf:g}'
            calibration(run, name, [s[pf, "auto"] for s in scores], holds=90)
            mean = Score.mean(s[pf, "normal"] for s in scores)
            rows.append({"Strength": family, "Pf": pf} | _columns(mean))
    run.table(pd.DataFrame(rows))


def _batches(run: Run) -> None:
    for count, share in [(3, 0.5), (5, 0.5), (10, 0.5), (3, 0.0), (10, 0.0)]:
        name = f"30 coupons, {count} batches that {'hold half the variance' if share else 'agree'}"
        scores = repeat(run, partial(campaigns.batches, count, share), run.size(300, 20), name, 2)
        calibration(run, name, scores, holds=90, given_away=12 if count == 10 else None)


def _conditions(run: Run) -> None:
    designs = {f"45 coupons on {trend}": Temperatures(trend) for trend in TRENDS} | {
        "45 normal coupons on a parabola": Temperatures("a parabola", "normal"),
        "45 Weibull coupons on a parabola": Temperatures("a parabola", "weibull"),
        "45 coupons from 3 batches on a parabola": Temperatures("a parabola", batches=3),
        "42 coupons on a knee": Temperatures("a knee", levels=7, each=6),
    }
    for name, design in designs.items():
        scores = repeat(run, design, run.size(100, 4), name, seed=3)
        known = {"holds": _HIDDEN_STEP} if design.trend == "a step" else None
        midway = f"{name}, midway between {design.levels} temperatures"
        calibration(run, midway, [s["midway"] for s in scores], holds=92, known=known)
        if design.trend == "a parabola":
            calibration(run, f"{name}, at those", [s["at"] for s in scores], holds=92)
    name = "45 coupons that scatter 1.5 times as much when hot, at the 3 temperatures"
    scores = repeat(run, Temperatures("a line", widening=1.5), run.size(100, 4), name, seed=3)
    calibration(run, name, [s["at"] for s in scores], holds=92)


def _regression(run: Run) -> None:
    run.section(
        "Basis values by regression",
        "The share of B-basis values that hold, from 15 generated coupons at each of three "
        "temperatures on a straight line. Like the handbook's ANOVA factor, to which it reduces, "
        "the factor is approximate where batches differ.",
    )
    for name, design in {
        "3 batches that agree": (3, 0.0, False),
        "3 batches that hold half the variance": (3, 0.5, False),
        "5 batches that hold 90% of it": (5, 0.9, False),
        "3 other batches at each temperature": (3, 0.5, True),
    }.items():
        scores = repeat(run, partial(campaigns.regression, *design), run.size(500, 30), name, 4)
        slack = Score(*run.slack(scores)).holds
        known = _FEW_BATCHES if design == (3, 0.5, False) else None
        run.target(f"{name}, %", Score.mean(scores).holds, at_least=92, slack=slack, known=known)


def _tape(run: Run) -> None:
    if (path := reference_data("coupon_tape_compression_temperature.csv")) is None:
        return
    run.section(
        "Graphite/epoxy tape at 0 °F",
        "The B-basis in MPa from Vangel's 45 compression coupons, tested at −75, 75 and 200 °F in "
        "three batches. `CouponStrength` lets the trend bend between those, and so gives less than "
        "a straight line. The coupons scatter more when cold, and both methods warn of that.",
    )
    tape, rows = pd.read_csv(path), []
    values, conditions = tape["strength_MPa"], {"T": tape["temperature_F"]}
    for family in ("normal", "lognormal"):
        for batch in (None, tape["batch"]):
            with collected():
                line = basis_value(values, "B", family, batch, conditions=conditions, at={"T": 0})
                strength = CouponStrength(values, family, batch=batch, conditions=conditions)
                free = LimitState(BAR, strength).envelope(0.1, 0.95).reserve_factor([1, 0])
            rows.append(
                {
                    "Scatter": family,
                    "Batches": "ignored" if batch is None else "used",
                    "`basis_value`": round(line.value),
                    "`CouponStrength`": round(free[0]),
                }
            )
    run.table(pd.DataFrame(rows))


def _shared_error(run: Run) -> None:
    for bias, n_paths in [(0.0, 1), (0.0, 3), (-0.12, 1), (-0.12, 3), (-0.12, 6)]:
        name = f"30 coupons, {n_paths} element test(s), a shared error of {bias:g}"
        campaign = partial(campaigns.shared_error, bias, n_paths)
        scores = repeat(run, campaign, run.size(200, 6), name, seed=7)
        known = {"holds": _ONE_TEST} if bias and n_paths == 1 else None
        calibration(run, name, scores, holds=90, known=known)


def _scope(run: Run) -> None:
    run.section(
        "The whole envelope",
        'The load that `scope="envelope"` gives away, over that given away direction by direction. '
        "A random error has a standard deviation of 10% and a Gaussian correlation over 0.5 rad of "
        "direction, which is not the form that the model assumes.",
    )
    designs: dict[str, Callable[[Rng], dict[str, Score]]] = {
        "Cantilever, 50 coupons, 1 element test": campaigns.cantilever,
        "Random error, 3 element tests": partial(campaigns.random_error, 2, 3, 0.5),
        "45 coupons on a parabola, every temperature": Temperatures("a parabola", scope=True),
        "Panel, a regressor on 30 chosen runs": Chain(PANEL, scope=True),
    }
    for name, design in list(designs.items())[: run.size(len(designs), 2)]:
        scores = repeat(run, design, run.size(100, 3), name, seed=5)
        each = calibration(run, name, [s["direction"] for s in scores], holds=92)
        whole = [s["envelope"] for s in scores]
        mean = calibration(run, f'{name}, `scope="envelope"`', whole, all_hold=90)
        run.target(name, mean.given_away / each.given_away, at_most=2.2, slack=run.size(0, 0.5))


def _chain(run: Run) -> None:
    run.section(
        "A costly nonlinear model",
        "The stress is a `RadialGPRegressor` on runs of a generated model that stiffens with the "
        "load, and the strength comes from 30 coupons. `suggest` "
        "chooses two thirds of the runs, in two batches. "
        "Each row is the mean of 20 campaigns.",
    )
    rows = []
    designs = {
        "Corners, 30 chosen runs": Chain(CORNERS),
        "Corners, 30 even runs": Chain(CORNERS, chosen=False),
        "Beam, 30 chosen runs, random error, 1 element test": Chain(element_test=True),
    }
    for name, design in list(designs.items())[: run.size(len(designs), 1)]:
        scores = [s["direction"] for s in repeat(run, design, run.size(20, 3), name, seed=6)]
        rows.append({"Campaigns": name} | _columns(Score.mean(scores)))
    run.table(pd.DataFrame(rows))


def _columns(score: Score) -> dict[str, float]:
    return {"Holds, %": round(score.holds, 1), "Given away, %": round(score.given_away, 1)}
