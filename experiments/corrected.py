"""A model corrected by a few tests."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from envelope import CorrectedEnvelope, CouponStrength, FailurePointEnvelope, MarginEnvelope
from experiments._coverage import Score, calibration, repeat
from experiments._runner import Known, Run
from surrogates.base._typing import FloatArray

_SCATTER, _COUPONS = 0.06, 30
_TARGETS = {3: (92, 13), 6: (93, 10.5), 12: (93, 8), 30: (92, 5)}  # holds, and given away
_HIGH = ("Holds where the model is over 10% too high, %", "The same, by a missing mode, %")
_MISSED_MODE = Known("few tests fall within a narrow cut, and they look like scatter", 82)
_Modes = Callable[[FloatArray], FloatArray]
KINDS = ("10% weaker", "±15% by direction", "one mode 20% weaker", "a missing mode")


def _plate(x: FloatArray) -> FloatArray:
    a, b = x.T
    return np.c_[np.hypot(a / 100, b / 70), -a / 65 + np.abs(b) / 220]


def _lug(x: FloatArray) -> FloatArray:
    a, b = x.T
    return np.c_[np.abs(a / 8e3 + b / 90), np.abs(b) / 35, np.hypot(a / 6e3 - 0.1 * b / 35, b / 60)]


def _joint(x: FloatArray) -> FloatArray:
    a, b = x.T
    cubic = np.cbrt(np.abs(a / 0.4) ** 3 + np.abs(b / 12) ** 3)
    return np.c_[cubic, a / 0.5 + b / 16, -a / 0.3]


def _shaft(x: FloatArray) -> FloatArray:
    axial, moment, torque = x.T
    normal = np.abs(axial) / 900 + np.abs(moment) / 40
    return np.c_[np.hypot(normal, torque / 50), -axial / 600 + (torque / 90) * 0.3]


@dataclass(frozen=True)
class Part:
    """A generated part whose model is wrong in one of four ways, drawn anew for each campaign."""

    modes: _Modes
    capacity: tuple[float, ...]

    def directions(self, count: int, rng: np.random.Generator) -> FloatArray:
        """Directions that are spread evenly, and turned at random."""
        if (width := len(self.capacity)) == 2:
            angles = 2 * np.pi * (np.arange(count) + rng.random()) / count
            return np.c_[np.cos(angles), np.sin(angles)] * self.capacity
        height, angle = 1 - (2 * np.arange(count) + 1) / count, 2.39996 * np.arange(count)
        radius = np.sqrt(1 - height**2)
        rays = np.c_[radius * np.cos(angle), radius * np.sin(angle), height]
        return rays @ stats.special_ortho_group.rvs(width, random_state=rng) * self.capacity

    def truth(self, kind: str, rng: np.random.Generator) -> _Modes:
        """The true utilisation."""
        normal, mode = rng.normal(size=len(self.capacity)), rng.integers(2)
        normal /= np.linalg.norm(normal)
        probes = self.directions(200, rng)
        reach = np.max(probes / self.model(probes)[:, None] / self.capacity @ normal)

        def utilisation(x: FloatArray) -> FloatArray:
            modes, scaled = self.modes(x), x / self.capacity
            if kind == KINDS[0]:
                return modes.max(axis=1) / 0.9
            if kind == KINDS[1]:
                cosine = scaled @ normal / np.linalg.norm(scaled, axis=1)
                return modes.max(axis=1) / (1 + 0.15 * (2 * cosine**2 - 1 if mode else cosine))
            if kind == KINDS[2]:
                modes[:, mode] /= 0.8
                return modes.max(axis=1)
            return np.maximum(modes.max(axis=1), scaled @ normal / (0.75 * reach))

        return utilisation

    def model(self, x: FloatArray) -> FloatArray:
        return self.modes(x).max(axis=1)


# The priors were set on other parts, except for the chance and the form of a missing mode.
TWO_LOADS = (Part(_plate, (80, 70)), Part(_lug, (6e3, 35)), Part(_joint, (0.35, 12)))
_THREE_LOADS = (Part(_shaft, (750, 40, 50)),)


def campaign(
    parts: tuple[Part, ...], count: int, kind: str, rng: np.random.Generator, method: str = "model"
) -> dict[Any, Any]:
    """The bound over the truth in 60 directions at each Pf, and where the model is 10% too high."""
    part = parts[rng.integers(len(parts))]
    truth, rays, asked = (
        part.truth(kind, rng),
        part.directions(count, rng),
        part.directions(60, rng),
    )
    tests = rays * (rng.lognormal(0, _SCATTER, count) / truth(rays))[:, None]
    coupons = CouponStrength(rng.lognormal(0, _SCATTER, _COUPONS), "lognormal")
    asked = asked / truth(asked)[:, None]
    found: dict[Any, Any] = {"too high": part.model(asked) < 1 / 1.1}
    if method == "one factor":  # as in EN 1990 Annex D, but at our confidence
        logs, z = np.log(part.model(tests)), stats.norm.isf
        std = np.std(logs, ddof=1)
        factor = stats.nct.ppf(0.95, count - 1, z(0.1) * count**0.5) / count**0.5
        found[0.1] = np.exp(logs.mean() - factor * std + z(0.1) * _SCATTER) / part.model(asked)
        return found
    options: dict[str, Any] = {"confidence": 0.95, "distribution": "lognormal"}
    model: Any = part.modes
    if method == "runs":
        runs = part.directions(24, rng) * rng.uniform(0.5, 1.5, (24, 1))
        model = MarginEnvelope(kind="failure_index").fit(runs, part.modes(runs))
    envelope = (
        FailurePointEnvelope(**options)
        if method == "tests alone"
        else CorrectedEnvelope(model, coupons=coupons, **options)
    ).fit(tests)
    for pf in (0.1, 0.001):
        true = np.exp(stats.norm.ppf(pf) * _SCATTER)
        found[pf] = envelope.set_params(pf=pf).reserve_factor(asked) / true
    return found


def run(run: Run) -> None:
    run.section(
        "Four kinds of wrong model",
        f"Each campaign takes one of three generated two-load parts with {_SCATTER:.0%} lognormal "
        f"scatter, {_COUPONS} coupons, and tests that are spread evenly. The part is "
        f"{', '.join(KINDS[:2])}, has {KINDS[2]}, or has {KINDS[3]} that cuts 25% off. Cells give "
        "the share of directions in which a 95% bound at Pf = 0.1 holds, and the load given away.",
    )
    each, table, given_away = run.size(50, 2), [], {}

    def campaigns(parts: tuple[Part, ...], count: int, method: str, each: int) -> dict[str, Any]:
        trials = {kind: partial(campaign, parts, count, kind, method=method) for kind in KINDS}
        return {
            k: repeat(run, t, each, f"{count} tests", KINDS.index(k)) for k, t in trials.items()
        }

    for count, (holds, most) in _TARGETS.items():
        found = campaigns(TWO_LOADS, count, "model", each)
        every = [result for results in found.values() for result in results]
        name = f"{count} tests and a model"
        mean = calibration(run, name, _scores(every), holds=holds, given_away=most, found=None)
        given_away[count] = mean.given_away
        if count == 6:
            for kind, results in found.items():
                calibration(
                    run,
                    f"{name}, {kind}",
                    _scores(results),
                    holds=93,
                    found=None,
                )
            tail = _scores(every, 0.001)
            calibration(run, f"{name}, Pf = 0.001", tail, holds=93, given_away=14, found=None)
        row: dict[str, Any] = {"Tests": count, "Corrected": _cell(every)}
        for method in ("tests alone", "one factor"):
            others = campaigns(TWO_LOADS, count, method, run.size(15, 1))
            row[method.capitalize()] = _cell([r for results in others.values() for r in results])
        high = _where_too_high(every), _where_too_high(found[KINDS[3]])
        table.append(row | dict(zip(_HIGH, np.round(high, 1), strict=True)))
    run.table(pd.DataFrame(table))
    for row in table[2:] if not run.quick else ():
        for column, known in zip(_HIGH, (None, _MISSED_MODE), strict=True):
            run.target(f"{row['Tests']} tests. {column}", row[column], at_least=85, known=known)

    run.section("What a model is worth", "The load given away, in %, at Pf = 0.1.")
    for parts, alone in ((TWO_LOADS, 16), (_THREE_LOADS, 40)):
        ours, theirs = (
            [r for results in campaigns(parts, *design, run.size(15, 1)).values() for r in results]
            for design in ((6, "model"), (alone, "tests alone"))
        )
        loads, limit = len(parts[0].capacity), Score.mean(_scores(theirs)).given_away
        mean = calibration(
            run, f"6 tests and a model, {loads} loads", _scores(ours), holds=90, found=None
        )
        quantity = f"{loads} loads: 6 tests and a model, against {alone} tests alone"
        run.target(quantity, mean.given_away, at_most=round(limit, 1), slack=run.size(0, 4))
    runs = campaigns(TWO_LOADS, 6, "runs", run.size(15, 1))
    scores = _scores([result for results in runs.values() for result in results])
    calibration(run, "6 tests and a model from 24 solver runs", scores, holds=90, found=None)


def _scores(results: list[dict[Any, Any]], pf: float = 0.1) -> list[Score]:
    return [Score.of_ratios(result[pf]) for result in results]


def _cell(results: list[dict[Any, Any]]) -> str:
    mean = Score.mean(_scores(results))
    return f"{mean.holds:.0f} / {mean.given_away:.1f}"


def _where_too_high(results: list[dict[Any, Any]]) -> float:
    return 100 * float(np.mean(np.concatenate([r[0.1][r["too high"]] <= 1 for r in results])))
