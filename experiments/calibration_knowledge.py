"""Failure points with unequal scatter, coupons and symmetry."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from envelope import CouponStrength, FailurePointEnvelope, SafetyEnvelope
from experiments import _specimens as specimens
from experiments._coverage import Score, calibration, repeat
from experiments._pass_fail import NOTCHED, shots
from experiments._runner import Known, Run
from experiments._shapes import BEAM, BOLT_GROUP, CORNERS, PANEL, TSAI_WU, Shape
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import collected

Rng = np.random.Generator
_SCATTER = 0.06
_FEW = "60 specimens show a sudden change of scatter only roughly, so it is smoothed"
_CORNERS = "the panel's corners cost load that no knowledge of the scatter wins back"
_WIDE = Known("the prior expects a scatter near 8%, and draws a wide one down", 87)
_KNOWN = {
    "30 with a moment": {"holds": Known(_FEW, 74)},
    "12 even specimens and 30 coupons, panel": {"given_away": Known(_CORNERS, 11.5)},
    "30 specimens and 100 coupons, Pf = 0.001, panel": {"given_away": Known(_CORNERS, 13)},
}


def _box_section(x: FloatArray) -> FloatArray:
    """A force and two moments that add at a corner, unless one of them buckles a wall first."""
    shares = np.abs(x) / [500, 30, 12]
    return np.maximum(shares.sum(axis=1) / 1.5, shares.max(axis=1))


_BOX = Shape("box section", _box_section, ((-600, 600), (-36, 36), (-14.4, 14.4)), _SCATTER)


def run(run: Run) -> None:
    for part in (_agreement, _unequal, _knowledge, _wide, _warnings):
        part(run)


def _bound(**options: Any) -> FailurePointEnvelope:
    return FailurePointEnvelope(confidence=0.95, **options)


def disagreement(rng: Rng) -> float:
    """The median ratio of two routes' bounds at Pf = 0.01 from 24 stepped specimens, less 1."""
    shape = (BEAM, CORNERS, PANEL, NOTCHED)[rng.integers(4)]
    records, truth = specimens.stepped(shape, 24, 1, rng), shape.boundary(0.01, 60)
    loads, failed, others = specimens.logged(records)
    samples = SafetyEnvelope(pf=0.01, confidence=0.95).fit(loads, failed, **others)
    points = _bound(pf=0.01).fit(records.loads, **records.others)
    return float(
        np.median(samples.reserve_factor(truth)) / np.median(points.reserve_factor(truth)) - 1
    )


def _agreement(run: Run) -> None:
    run.section(
        "One answer by either route",
        "24 specimens that were loaded in steps go to `SafetyEnvelope` with `specimen`, and to "
        "`FailurePointEnvelope` with `last_survived`.",
    )
    gaps = np.abs(repeat(run, disagreement, run.size(40, 3), "agreement"))
    run.target("Largest gap between their median bounds, %", 100 * gaps.max(), at_most=5)


def _on_column(angles: FloatArray, strength: FloatArray) -> FloatArray:
    rays = np.c_[np.cos(angles), np.sin(angles)].round(12)
    return rays * (strength / np.maximum(rays @ [1, 0.75], rays[:, 1]))[:, None]


def unequal(axial: int, bent: int, scatter: tuple[float, float], rng: Rng) -> list[Score]:
    """The scores along the axis and off it: of one fit, and then of a fit for each region."""
    angles = np.r_[np.zeros(axial), rng.uniform(0.03, np.radians(70), bent)]
    loads = _on_column(angles, rng.lognormal(0, np.where(angles > 0, *scatter[::-1])))
    asked = np.r_[0, np.radians(np.linspace(3, 68, 30))]
    truth = _on_column(asked, np.exp(stats.norm.ppf(0.1) * np.where(asked > 0, *scatter[::-1])))
    whole, *apart = (
        _bound(distribution="lognormal").fit(loads[rows])
        for rows in (slice(None), angles == 0, angles > 0)
    )
    return [
        Score.of(*pair)
        for pair in zip([whole, whole, *apart], 2 * [truth[:1], truth[1:]], strict=True)
    ]


def _unequal(run: Run) -> None:
    run.section(
        "Unequal scatter",
        "A generated column scatters by 10% under an axial load, and by 20% with any moment.",
    )
    for axial, bent in ((120, 80), (30, 30)):
        trial = partial(unequal, axial, bent, (0.1, 0.2))
        scores = list(zip(*repeat(run, trial, run.size(100, 3), "unequal"), strict=True))
        for place, region in enumerate((f"{axial} axial", f"{bent} with a moment")):
            name = f"Unequal scatter, {axial + bent} specimens: the {region}"
            mean = calibration(run, name, scores[place], holds=90, known=_KNOWN.get(region))
            ratio = mean.given_away / Score.mean(scores[place + 2]).given_away
            quantity = f"{name}: load given away over a separate fit's"
            known = Known(_FEW, 1.55) if axial == bent else None
            run.target(quantity, ratio, at_most=1.3, known=known, slack=run.size(0, 3))


def _with_coupons(shape: Shape, count: int, coupons: int, named: str, pf: float, rng: Rng) -> Score:
    shape = replace(shape, scatter=_SCATTER)
    strength = CouponStrength(shape.strength.rvs(coupons, random_state=rng)) if coupons else None
    loads = specimens.Campaign(shape, count, count if count < 30 else None).specimens(rng)[0]
    envelope = _bound(pf=pf, coupons=strength, distribution=named).fit(loads)
    return Score.of(envelope, shape.boundary(pf, 60))


def _symmetric(symmetry: Any, rng: Rng) -> Score:
    envelope = _bound(distribution="lognormal", symmetry=symmetry)
    return Score.of(
        envelope.fit(specimens.proportional(_BOX, 30, rng).loads), _BOX.boundary(0.1, 100)
    )


def _knowledge(run: Run) -> None:
    def few(shape: Shape, coupons: int) -> Any:
        return partial(_with_coupons, shape, 12, coupons, "lognormal", 0.1)

    def tail(shape: Shape) -> Any:
        return partial(_with_coupons, shape, 30, 100, "auto", 0.001)

    run.section(
        "Coupons and symmetry",
        "The parts have 6% scatter. Twelve specimens are spread evenly, and thirty lie in random "
        "directions. The tail is named, except at Pf = 0.001. See the table of calibration.",
    )
    many = "30 specimens and 100 coupons, Pf = 0.001"
    for name, trial, holds, most in (
        ("12 even specimens, beam", few(BEAM, 0), 94, None),
        ("12 even specimens and 30 coupons, beam", few(BEAM, 30), 94, 10),
        ("12 even specimens, panel", few(PANEL, 0), 94, None),
        ("12 even specimens and 30 coupons, panel", few(PANEL, 30), 94, 10),
        (f"{many}, beam", tail(BEAM), 94, 11),
        (f"{many}, panel", tail(PANEL), 94, 11),
        (f"{many}, Weibull beam", tail(BEAM.with_scatter("weibull")), 92, None),
        ("30 specimens, three loads with corners", partial(_symmetric, None), 94, None),
        ("The same, with their reversal declared", partial(_symmetric, "reversal"), 94, None),
        ("The same, with every symmetry declared", partial(_symmetric, [0, 1, 2]), 94, 9),
    ):
        scores = repeat(run, trial, run.size(100, 3), name)
        known = _KNOWN.get(name)
        calibration(run, name, scores, holds=holds, given_away=most, found=None, known=known)


def _wide_shots(rng: Rng) -> tuple[Score, bool]:
    envelope = SafetyEnvelope(confidence=0.95, distribution="lognormal").fit(
        *shots(90, 0.9, rng)[:2]
    )
    score = Score.of(envelope, [[np.exp(0.9 * stats.norm.ppf(0.1))]])
    return score, envelope.diagnose()["load_response"].failed


def _wide(run: Run) -> None:
    run.section("Wide scatter", "90 pass/fail samples of one load, with a scatter of 90%.")
    scores, refused = zip(*repeat(run, _wide_shots, run.size(200, 5), "wide"), strict=True)
    calibration(
        run, "90 samples with 90% scatter", scores, holds=90, found=None, known={"holds": _WIDE}
    )
    run.target("Envelopes set to zero, %", 100 * float(np.mean(refused)), at_most=1)


def _warns(rng: Rng) -> float:
    shape = (BEAM, CORNERS, PANEL, TSAI_WU, BOLT_GROUP)[rng.integers(5)]
    shape = shape.with_scatter(rng.choice(["lognormal", "normal", "weibull"]))
    with collected() as warned:
        _bound().fit(specimens.proportional(shape, rng.choice([20, 50, 150]), rng).loads)
    return 100.0 * bool(warned)


def _warnings(run: Run) -> None:
    run.section("Clean data", "20 to 150 specimens of five parts, with three kinds of tail.")
    warned = repeat(run, _warns, run.size(200, 5), "clean")
    run.target("Fits that warn, %", float(np.mean(warned)), at_most=10, slack=run.slack(warned))
