"""Confidence from pass/fail samples."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from envelope import SafetyEnvelope
from experiments import _pass_fail as campaigns
from experiments._coverage import Score, calibration, repeat
from experiments._pass_fail import NOTCHED, ROUND, WELD, Campaign
from experiments._runner import Known, Run
from experiments._shapes import BAR, BEAM, BOLT, CORNERS, PANEL, TSAI_WU, Shape
from surrogates import RadialGPClassifier

Rng = np.random.Generator
_SHAPES = (BEAM, CORNERS, PANEL, NOTCHED)  # each campaign takes one of these two-load parts
_ONE_PRIOR = Known("stepped specimens take the more cautious prior of failure points", 14)
_LEVELS = (0.1, 0.01, 0.001)
_FAMILIES = ("lognormal", "normal", "weibull")


def run(run: Run) -> None:
    for part in (_tails, _batches, _steps, _shots, _load_response):
        part(run)


def _fit(campaign: Campaign, **options: Any) -> SafetyEnvelope:
    loads, failed, others = campaign
    return SafetyEnvelope(confidence=0.95, **options).fit(loads, failed, **others)


def _any_shape(rng: Rng) -> Shape:
    return _SHAPES[rng.integers(len(_SHAPES))]


def _score(envelope: SafetyEnvelope, shape: Shape, pf: float = 0.1, **level: Any) -> Score:
    return Score.of(envelope.set_params(pf=pf, **level), shape.boundary(pf, 200))


def _tail_campaign(family: str, rng: Rng) -> dict[Any, Score]:
    shape = _any_shape(rng).with_scatter(family)
    campaign = campaigns.uniform(shape, 2000, rng)
    envelope = _fit(campaign)
    scores: dict[Any, Score] = {pf: _score(envelope, shape, pf) for pf in _LEVELS}
    if family == "lognormal":
        scores["scope"] = _score(envelope, shape, scope="envelope")
        for name, pf in (("lognormal", 0.1), ("weibull", 0.001)):
            scores[name] = _score(_fit(campaign, distribution=name), shape, pf)
    return scores


def _plain_campaign(shape: Shape | None, n: int, pf: float, rng: Rng) -> Score:
    shape = shape or _any_shape(rng)
    return _score(_fit(campaigns.uniform(shape, n, rng)), shape, pf)


def _tails(run: Run) -> None:
    run.section(
        "The tail and the whole envelope",
        "Unless a row names its part, each campaign takes one of four generated two-load parts "
        "(beam, corners, panel and three lobes) with 5% to 9% scatter, and samples its box "
        "uniformly. The coverages are in the table of calibration.",
    )
    count = run.size(100, 4)
    scores = {f: repeat(run, partial(_tail_campaign, f), count, f, seed=1) for f in _FAMILIES}
    means = {}
    for family in _FAMILIES:
        for pf in _LEVELS:
            name = f"2,000 {family} samples, Pf = {pf:g}"
            means[family, pf] = calibration(run, name, [s[pf] for s in scores[family]], holds=90)
    plain = scores["lognormal"]
    for named, pf, most in (("lognormal", 0.1, 2), ("weibull", 0.001, 1)):
        extra = [s[pf].given_away - s[named].given_away for s in plain]
        quantity = f'Lognormal samples, Pf = {pf:g}: points given away beyond `"{named}"`'
        run.target(quantity, float(np.mean(extra)), at_most=most, slack=run.slack(extra))
    whole = calibration(
        run, "2,000 samples, whole envelope", [s["scope"] for s in plain], all_hold=90
    )
    ratio = whole.given_away / means["lognormal", 0.1].given_away
    run.target("Load given away, whole envelope over one direction", ratio, at_most=2.2)

    name = "20,000 lognormal samples, Pf = 0.001"
    many = repeat(run, partial(_plain_campaign, None, 20_000, 0.001), run.size(100, 3), name, 2)
    calibration(run, name, many, holds=90, given_away=6)
    name, brittle = (
        "2,000 Weibull samples of a three-load weld, Pf = 0.001",
        WELD.with_scatter("weibull"),
    )
    calibration(
        run,
        name,
        repeat(run, partial(_plain_campaign, brittle, 2000, 0.001), count, name, 3),
        holds=90,
    )


def _batch_campaign(count: int, share: float, rng: Rng) -> Score:
    shape = _any_shape(rng)
    return _score(_fit(campaigns.in_batches(shape, 600, count, share, rng)), shape)


def _batches(run: Run) -> None:
    for count, share in [(3, 0.5), (5, 0.5), (10, 0.5), (3, 0.0), (10, 0.0)]:
        name = f"600 samples, {count} batches that {'hold half the variance' if share else 'agree'}"
        scores = repeat(run, partial(_batch_campaign, count, share), run.size(100, 4), name, 4)
        calibration(run, name, scores, holds=90, given_away=12 if count == 10 else None)


def _step_campaign(make: Callable[[Rng], Campaign], truth: Any, rng: Rng) -> Score:
    return Score.of(_fit(make(rng)), truth)


def _steps(run: Run) -> None:
    bolt, arc = replace(BOLT, scatter=0.07), ROUND.boundary(0.1, 2000)
    arc = arc[(arc[:, 1] > 0) & (arc[:, 0] > 0.1) & (arc[:, 0] < 0.5)]
    designs = {
        "15 bolts, every step logged": (
            partial(campaigns.in_steps, bolt, 15, 1),
            bolt.boundary(0.1),
        ),
        "40 specimens with corners, every step logged": (
            partial(campaigns.in_steps, CORNERS, 40, 1),
            CORNERS.boundary(0.1),
        ),
        "21 specimens, one load held at 3 levels, every step logged": (
            partial(campaigns.in_held_steps, (0.1, 0.3, 0.5), 7),
            arc,
        ),
    }
    for name, design in designs.items():
        scores = repeat(run, partial(_step_campaign, *design), run.size(100, 4), name, seed=5)
        known = {"given_away": _ONE_PRIOR} if "bolts" in name else None
        calibration(run, name, scores, holds=92, given_away=12, known=known)


def _shot_campaign(n: int, scatter: float, rng: Rng) -> tuple[Score, Score]:
    campaign = campaigns.shots(n, scatter, rng)
    truth = replace(BAR, scatter=scatter).strength.ppf(0.1)
    classical = campaigns.profile_bound(*campaign[:2], 0.1, 0.95)
    return Score.of(_fit(campaign), [[truth]]), Score.of_ratios([classical / truth])


def _shots(run: Run) -> None:
    run.section(
        "A few shots",
        "One load, with shots spread uniformly over 2.5 standard deviations on each side of the "
        "median. The peer is the profile-likelihood bound of a probit regression on the log load.",
    )
    for n, scatter in ((20, 0.2), (30, 0.3)):
        name = f"{n} shots with {scatter:.0%} scatter"
        ours, peer = zip(
            *repeat(run, partial(_shot_campaign, n, scatter), run.size(400, 20), name, 6),
            strict=True,
        )
        mean, classical = calibration(run, name, ours, holds=92), Score.mean(peer)
        quantity = f"{name}: load given away over the peer's, which holds in {classical.holds:.0f}%"
        run.target(
            quantity, mean.given_away / classical.given_away, at_most=1.5, slack=run.size(0, 0.5)
        )


def _suitable(rng: Rng) -> Campaign:
    """Any part, family and size of campaign; a quarter of them hold one load at a few levels."""
    shapes = (*_SHAPES, BAR, BOLT, TSAI_WU, WELD)
    shape = shapes[rng.integers(len(shapes))].with_scatter(rng.choice(_FAMILIES))
    shape = replace(shape, scatter=rng.choice([0.03, 0.08, 0.15, 0.25]))
    while True:
        loads = campaigns.uniform(shape, rng.choice([20, 50, 150, 600]), rng)[0]
        if loads.shape[1] > 1 and rng.random() < 0.25:
            loads[:, 0] = rng.choice(loads[:3, 0] / 2, len(loads))
        if 0 < (failed := shape.fails(loads, rng)).sum() < len(loads):
            return loads, failed, {}


def _with_thickness(n_loads: int, power: float, n: int, rng: Rng) -> Campaign:
    loads, thickness = rng.uniform(0, 200 / n_loads**0.5, (n, n_loads)), rng.choice([2, 3, 4, 6], n)
    strength = 88 * (thickness / 3.5) ** power * rng.lognormal(0, 0.06, n)
    return np.column_stack([loads, thickness]), np.linalg.norm(loads, axis=1) > strength, {}


def _refused(make: Callable[[Rng], Campaign], rng: Rng) -> float:
    return 100.0 * RadialGPClassifier().fit(*make(rng)[:2]).diagnose()["load_response"].failed


def _load_response(run: Run) -> None:
    run.section(
        "Outcomes that do not follow the load",
        "While `load_response` fails, no load is inside. Suitable campaigns have 20 to 600 samples "
        "of one to three loads, with 3% to 25% lognormal, normal or Weibull scatter. The others "
        "take a thickness of 2 to 6 mm for a load, where the strength grows as a power of it.",
    )
    alarms = repeat(run, partial(_refused, _suitable), run.size(600, 30), "Suitable", seed=7)
    run.target(
        "Suitable campaigns refused, %", float(np.mean(alarms)), at_most=1, slack=run.slack(alarms)
    )
    rows = []
    for n_loads, power in ((1, 1.0), (2, 1.0), (1, 2.0)):
        row = {"Loads": n_loads, "Power": power}
        for n in (60, 200, 600):
            make = partial(_refused, partial(_with_thickness, n_loads, power, n))
            row[f"Refused at {n} samples, %"] = float(
                np.mean(repeat(run, make, run.size(30, 2), seed=8))
            )
        rows.append(row)
    run.table(pd.DataFrame(rows))
