"""Failure points."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from envelope import FailurePointEnvelope
from experiments import _specimens as specimens
from experiments._coverage import Score, calibration, repeat
from experiments._runner import Known, Run
from experiments._shapes import BEAM, BOLT, CORNERS, PANEL, TSAI_WU, Shape
from experiments._specimens import CIRCLE, SPHERE, HeldCampaign, Records
from surrogates.base._typing import FloatArray

_PFS = (0.1, 0.01, 0.001)
_GRID = [(first, second) for first in (0.1, 0.3, 0.5) for second in (-0.3, 0.0, 0.3)]
_GAPPED = "3 loads, 2 of them held, 6 levels × 6 with a wide gap"
_THIN = Known("30 specimens in three loads leave gaps that no failure speaks for", 88)
_GAP = Known("the evidence ends within the gap, where only the specimens' hull is claimed", 22.5)
_HELD = {
    "3 levels of both signs × 15": HeldCampaign(CIRCLE, (-0.15, 0.15, 0.4), 15),
    "3 levels × 5": HeldCampaign(CIRCLE, (0.1, 0.3, 0.5), 5),
    "2 levels × 10": HeldCampaign(CIRCLE, (0.2, 0.5), 10),
    "3 loads, 2 of them held, 9 levels × 5": HeldCampaign(SPHERE, _GRID, 5),
    _GAPPED: HeldCampaign(SPHERE, [level for level in _GRID if level[1]], 6),
    "3 levels × 8, recorded with 1% noise": HeldCampaign(CIRCLE, (0.1, 0.3, 0.5), 8, noise=0.01),
    "corners, 3 levels × 6": HeldCampaign(CORNERS, (300, 1100, 1900), 6),
    "bolt, 3 levels × 6": HeldCampaign(BOLT, (10e3, 25e3, 40e3), 6),
    "panel, 3 levels × 8": HeldCampaign(PANEL, (-100, -50, 60), 8),
    "corners, Weibull, 3 levels × 6": HeldCampaign(
        CORNERS.with_scatter("weibull"), (15, 40, 65), 6, rising=0
    ),
    "3 levels × 10, raised in steps": HeldCampaign(CIRCLE, (-0.15, 0.15, 0.4), 10, step=0.08),
}
_WIDE = replace(CIRCLE, scatter=0.3)
_SCANT = {
    "1 level × 10": HeldCampaign(CIRCLE, (0.7,), 10),
    "1 level × 10, 15% scatter": HeldCampaign(replace(CIRCLE, scatter=0.15), (0.7,), 10),
    "1 level × 30, 30% scatter": HeldCampaign(_WIDE, (0.5,), 30),
    "1 level × 8, 30% scatter": HeldCampaign(_WIDE, (0.5,), 8),
    "2 levels × 4, 30% scatter": HeldCampaign(_WIDE, (0.3, 0.7), 4),
    "corners, 1 level × 10": HeldCampaign(CORNERS, (1100,), 10),
    "bolt, 1 level × 8, 30% scatter": HeldCampaign(replace(BOLT, scatter=0.3), (40e3,), 8),
    "3 loads, 2 of them held, 2 levels × 4, 30% scatter": HeldCampaign(
        replace(SPHERE, scatter=0.3), ((0.5, 0.4), (-0.2, 0.7)), 4
    ),
}
_Make = Callable[[np.random.Generator], Records]
_Repeat = Callable[..., list[Any]]


def run(run: Run) -> None:
    def campaigns(campaign: Callable[..., Any], *arguments: Any) -> list[Any]:
        return repeat(run, partial(campaign, *arguments), run.size(100, 4), campaign.__name__)

    for part in (_held_loads, _scant_levels, _batches, _steps, _tails, _whole_envelope):
        part(run, campaigns)


def _fit(records: Records, **options: Any) -> FailurePointEnvelope:
    return FailurePointEnvelope(confidence=0.95, **options).fit(records.loads, **records.others)


def _plain(make: _Make, truth: FloatArray, rng: np.random.Generator) -> Score:
    return Score.of(_fit(make(rng)), truth)


def _held(campaign: HeldCampaign, rng: np.random.Generator) -> tuple[Score, float]:
    records, truth = campaign.records(rng), campaign.truth()
    envelope = _fit(records)
    tested = specimens.on_boundary(campaign.shape, records.loads)
    checked = envelope.check(np.vstack([truth, tested]))
    factor, found = checked["reserve_factor"][: len(truth)], checked["boundary_found"][len(truth) :]
    return Score.of_ratios(factor, found), envelope.scatter_ / campaign.shape.scatter


def _held_loads(run: Run, campaigns: _Repeat) -> None:
    run.section(
        "Held loads",
        "The default fit finds the held loads by itself, and its rows are in the table of "
        "calibration. The shape is a circle with 8% scatter unless stated. Directions run across "
        "the tested levels and between them, and a boundary is sought in the specimens' own.",
    )
    for name, campaign in _HELD.items():
        scores, ratios = zip(*campaigns(_held, campaign), strict=True)
        known = {"given_away": _GAP} if name == _GAPPED else None
        calibration(run, f"Held, {name}", scores, holds=92, given_away=12, known=known)
        quantity, ratio = f"{name}: median scatter over the true", float(np.median(ratios))
        run.target(quantity, ratio, at_least=0.75, at_most=1.25, slack=run.slack(ratios))


def _scant(campaign: HeldCampaign, rng: np.random.Generator) -> Score | None:
    loads = campaign.records(rng).loads
    envelope = _fit(Records(loads, {}), held=list(range(loads.shape[1] - 1)))
    if envelope.diagnose()["load_response"].failed:
        return None
    tested = specimens.on_boundary(campaign.shape, loads)
    return Score.of(envelope, np.vstack([campaign.truth(), tested]))


def _scant_levels(run: Run, campaigns: _Repeat) -> None:
    run.section(
        "Too few levels or specimens",
        "These campaigns can hardly tell scatter from shape, so only the confidence is judged, at "
        "the tested levels and in the specimens' directions. The held loads are named. A refused "
        "fit claims no load, and is left out of the table of calibration.",
    )
    for name, campaign in _SCANT.items():
        results = campaigns(_scant, campaign)
        scores = [score for score in results if score is not None]
        calibration(run, f"Held, {name}", scores, holds=90, found=None)
        refused = [100.0 * (score is None) for score in results]
        quantity = f"{name}: refused, %"
        run.target(quantity, float(np.mean(refused)), at_most=20, slack=run.slack(refused))


def _batches(run: Run, campaigns: _Repeat) -> None:
    for shape, count, each, share in (
        (BEAM, 3, 10, 0.5),
        (BEAM, 5, 6, 0.5),
        (BEAM, 10, 3, 0.5),
        (CORNERS, 10, 6, 0.5),
        (CORNERS, 3, 6, 0.9),
        (BEAM, 5, 6, 0.0),
    ):
        make = partial(specimens.batched, shape, count, each, share)
        calibration(
            run,
            f"{count} batches of {each} with {share:.0%} of the variance, {shape.name}",
            campaigns(_plain, make, shape.boundary(0.1, 60)),
            holds=90,
            given_away=12 if count == 10 else None,
        )


def _steps(run: Run, campaigns: _Repeat) -> None:
    for shape, count, size in ((BEAM, 30, 1), (BEAM, 30, 3), (CORNERS, 60, 1), (TSAI_WU, 60, 1)):
        make = partial(specimens.stepped, shape, count, size)
        scores = campaigns(_plain, make, shape.boundary(0.1, 60))
        label = f"{count} specimens in steps of {size} sd, {shape.name}"
        calibration(run, label, scores, holds=92, given_away=12)


def _tail(shape: Shape, rng: np.random.Generator) -> dict[tuple[str, float], Score]:
    records, scores = specimens.proportional(shape, 30, rng), {}
    fits: dict[str, tuple[float, ...]] = {"auto": _PFS}
    if shape.distribution == "lognormal":
        fits |= {"lognormal": (0.1,), "weibull": (0.001,)}
    for distribution, pfs in fits.items():
        envelope = _fit(records, distribution=distribution)
        for pf in pfs:
            scores[distribution, pf] = Score.of(envelope.set_params(pf=pf), shape.boundary(pf, 40))
    return scores


def _tails(run: Run, campaigns: _Repeat) -> None:
    run.section(
        "The price of not naming a family",
        "The points of load that the default gives away beyond a named family, from 30 lognormal "
        "specimens.",
    )
    for shape in (BEAM, CORNERS):
        for family in ("lognormal", "normal", "weibull"):
            results = campaigns(_tail, replace(shape, distribution=family))
            for pf in _PFS:
                label = f"30 specimens, {family} strength, Pf = {pf:g}, {shape.name}"
                calibration(run, label, [scores["auto", pf] for scores in results], holds=90)
            for named, pf, most in (("lognormal", 0.1, 6), ("weibull", 0.001, 1)):
                if (named, pf) in results[0]:
                    more = [s["auto", pf].given_away - s[named, pf].given_away for s in results]
                    quantity = f"{shape.name}, Pf = {pf:g}: beyond `{named}`"
                    run.target(quantity, float(np.mean(more)), at_most=most, slack=run.slack(more))


def _scopes(make: _Make, truth: FloatArray, rng: np.random.Generator) -> tuple[Score, Score]:
    envelope = _fit(make(rng))
    return Score.of(envelope, truth), Score.of(envelope.set_params(scope="envelope"), truth)


def _whole_envelope(run: Run, campaigns: _Repeat) -> None:
    run.section(
        "The price of the whole envelope",
        'The load given away with `scope="envelope"`, over that given away direction by direction.',
    )
    for shape, count in ((CORNERS, 30), (TSAI_WU, 30)):
        make = partial(specimens.proportional, shape, count)
        each, whole = zip(*campaigns(_scopes, make, shape.boundary(0.1, 200)), strict=True)
        label = f"{count} specimens, {shape.name}"
        known = {"found": _THIN} if shape is TSAI_WU else None
        mean = calibration(run, f"Whole envelope, {label}", whole, all_hold=90, known=known)
        ratios = [a.given_away / b.given_away for a, b in zip(whole, each, strict=True)]
        ratio = mean.given_away / Score.mean(each).given_away
        run.target(label, ratio, at_most=2.2, slack=run.slack(ratios))
