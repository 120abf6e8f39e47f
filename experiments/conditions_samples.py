"""Conditions with pass/fail samples."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import log_loss
from sklearn.model_selection import GroupKFold, StratifiedKFold

from envelope import SafetyEnvelope
from experiments._coverage import Score, calibration, repeat
from experiments._pass_fail import ROUND, HotPart
from experiments._runner import Known, Run, reference_data
from experiments._shapes import CORNERS
from surrogates.base._warnings import collected

_CORNERS = Known("corners cost 2.1% from as many samples with no condition at all", 2.8)
_PARTS = {
    "smooth part, a temperature": HotPart(ROUND),
    "smooth part, a temperature and a thickness": HotPart(ROUND, ("T", "t")),
    "smooth part that peaks, a temperature and dry or wet": HotPart(
        ROUND, ("T", "state"), peaks=True
    ),
    "part with corners, a temperature": HotPart(CORNERS),
    "smooth part, midway between 3 temperatures": HotPart(ROUND, temperatures=(20, 70, 120)),
}


def run(run: Run) -> None:
    _generated(run)
    _shields(run)


def _campaign(part: HotPart, rng: np.random.Generator) -> tuple[Score, Score]:
    table, failed, _ = part.sample(2000, rng)
    envelope = SafetyEnvelope(confidence=0.95, conditions=part.conditions).fit(table, failed)
    truth = part.boundary(0.1, part.temperatures and (45, 95))
    return Score.of(envelope, truth), Score.of(envelope.set_params(confidence=None), truth)


def _generated(run: Run) -> None:
    run.section(
        "Generated parts",
        "Each campaign has 2,000 uniform samples of two loads, with 7% or 8% scatter. Warming "
        "weakens the part along a curve, and takes a further quarter from its second load alone. "
        "The errors are of the estimate at Pf = 0.1; the bounds are in the table of calibration.",
    )
    for name, part in _PARTS.items():
        bounds, estimates = zip(
            *repeat(run, partial(_campaign, part), run.size(100, 3), name), strict=True
        )
        calibration(run, f"2,000 samples, {name}", bounds, holds=92, given_away=8)
        errors, known = [s.error for s in estimates], _CORNERS if part.shape is CORNERS else None
        mean, slack = float(np.mean(errors)), run.slack(errors)
        run.target(f"Mean error, %: {name}", mean, at_most=2.5, known=known, slack=slack)


def _held_out(table: pd.DataFrame, failed: Any, folds: Any, batch: Any = None) -> dict[str, Any]:
    chance, inside = np.empty(len(table)), np.empty(len(table), dtype=bool)
    for train, test in folds:
        envelope = SafetyEnvelope(conditions=list(table.columns[1:]))
        with collected():
            envelope.fit(
                table.iloc[train], failed[train], batch=None if batch is None else batch[train]
            )
            chance[test] = envelope.predict_proba(table.iloc[test])[:, 1]
            inside[test] = envelope.check(table.iloc[test])["verdict"] == "inside"
    return {
        "Log loss": log_loss(failed, chance),
        "Rows inside": int(inside.sum()),
        "Of which failed, %": 100 * failed[inside].mean(),
    }


def _shields(run: Run) -> None:
    if (path := reference_data("whipple_shield.csv")) is None:
        return
    data = pd.read_csv(path)
    source, failed = data.pop("source").to_numpy(), data.pop("failed").to_numpy()
    logged = data.assign(**np.log(data[["bumper_cm", "standoff_cm", "wall_cm"]]))
    rows = list(StratifiedKFold(10, shuffle=True, random_state=0).split(data, failed))
    sources = list(GroupKFold(10).split(data, groups=source))
    run.section(
        "Debris shields",
        "These are 1,135 impact tests from 21 sources, compiled by S. Ryan. The particle's "
        "diameter is the load. Its speed and angle and the logs of three lengths are the "
        "conditions. Every figure is for held-out rows, over 10 folds, at Pf = 0.1.",
    )
    loss, inside, share = _held_out(logged, failed, rows).values()
    run.target("Log loss", loss, at_most=0.45)
    run.target("Rows inside", inside, at_least=150)
    run.target("Of which failed, %", share, at_most=10)
    if not run.quick:
        others = {
            "Lengths as they are": _held_out(data, failed, rows),
            "Whole sources held out": _held_out(logged, failed, sources),
            "Whole sources held out, and given as `batch`": _held_out(
                logged, failed, sources, source
            ),
        }
        run.table(pd.DataFrame([{"Variant": name} | row for name, row in others.items()]))
