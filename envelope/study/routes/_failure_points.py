"""The sections of specimens that were loaded until they broke or ran out.

[failure_points] are a study's evidence, about any criterion in [stress]. [part_tests] correct the
envelope of its other evidence.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from envelope.boundary.corrected._envelope import CorrectedEnvelope
from envelope.boundary.failure_points._envelope import FailurePointEnvelope
from envelope.io.tables._roles import Reading
from envelope.io.tables._table import Table
from envelope.names._spelling import listed, name_key, words
from envelope.study.routes import _tests
from envelope.study.routes._coupons import COUPONS, coupons_beside
from envelope.study.routes._fitted import Findings, Fitted, Route
from envelope.study.routes._inputs import Inputs, find_load
from envelope.study.routes._wording import say
from envelope.study.routes.stress._section import STRESS, check_model, read_stress
from envelope.study.routes.stress._stress import Stress
from envelope.study.schema._keys import TABLE_KEYS, Form, Key, names, newer_than, refuse, require
from envelope.study.schema._toml import Section
from surrogates.base._typing import FloatArray

_SPECIMEN_KEYS = {
    **TABLE_KEYS,
    **_tests.OUTCOME_KEYS,
    "batch": _tests.BATCH_KEY,
    "specimen": Key(Section.text, "the column of IDs, none of which may repeat", since=2),
    "held": Key(names, "the loads that were held while the others rose", since=2),
    "last_survived": Key(Section.texts, "the columns of the step before failure", since=2),
    "distribution": _tests.DISTRIBUTION_KEY._replace(default="auto", in_format_1="lognormal"),
}
_FORM = Form(
    "failure_points",
    "The loads at which specimens broke, or were unloaded as run-outs.",
    _SPECIMEN_KEYS
    | {"strength": Key(Section.positive, "the value of [stress] that predicts failure")},
    lambda section: section.path("file"),
)
PART_TESTS = Form(
    "part_tests",
    "Optional: tests of the part, which correct the model above.",
    _SPECIMEN_KEYS | {"model_error": Key(Section.fraction, "its relative error before them", 0.1)},
    lambda section: section.path("file"),
    since=3,
)


def _check_companions(part: Section, version: int) -> None:
    points = part.section("failure_points")
    if "coupons" in part and version < 3:
        raise part.error("coupons", f"beside [failure_points] {newer_than(version, 3)}")
    if "stress" not in part:
        refuse(points, ["strength"], "a study that has no [stress] criterion")
        return
    stress = part.section("stress")
    if stress.values.get("model") == "laminate":
        refuse(points, ["strength"], "a laminate, whose ply has the strengths")
    else:
        require(points, ["strength"], "a [stress] criterion")
    refuse(stress, ["prior_std", "measured", "regions"], "[failure_points]")
    stress.text("model", choices=("unit_cases", "python", "laminate"))
    check_model(part, version, has_loads=stress.values["model"] == "laminate")


def _fit(inputs: Inputs) -> Fitted:
    """Fit the loads at which specimens broke or ran out."""
    section, findings = inputs.part.section("failure_points"), Findings()
    points, held, steps = _read_specimens(inputs, section, findings)
    has_criterion = "stress" in inputs.part
    findings.assumptions.append(say("findings.specimens_assumed", has_criterion=has_criterion))
    stress = _read_criterion(inputs, findings) if has_criterion else None
    envelope = FailurePointEnvelope(
        _criterion(stress, section.number("strength", None)) if stress else None,
        **_tests.settings(inputs, section),
        held=held,
        coupons=coupons_beside(inputs, findings),
    )
    broke = points.failed
    fitted = _tests.fitted_to(envelope, points, broke, findings, last_survived=steps)
    inside = _tests.inside(envelope, points)
    _tests.judge_failures_inside(envelope, sum(inside & broke), sum(broke | ~inside), findings)
    return replace(fitted, stress=stress)


def corrected(inputs: Inputs, model: Fitted, *, own_coupons: bool) -> Fitted:
    """Correct a model by the part's tests. ``own_coupons`` says that it has used any coupons."""
    section, findings = inputs.part.section(PART_TESTS.name), model.findings
    findings.assumptions[:] = [say("findings.model_assumed", assumed=findings.assumptions)]
    columns = {"loads": inputs.loads, "conditions": inputs.conditions}
    own = inputs.of_mode(replace(inputs.part, values=inputs.part.values | columns))
    points, held, steps = _read_specimens(own, section, findings)
    model_error = section.number("model_error")
    findings.assumptions.append(say("findings.correction_assumed", model_error=model_error))
    envelope = CorrectedEnvelope(
        model.envelope,
        **_tests.settings(own, section),
        model_error=model_error,
        held=held,
        coupons=None if own_coupons else coupons_beside(inputs, findings),
    )
    fitted = _tests.fitted_to(envelope, points, points.failed, findings, last_survived=steps)
    findings.evidence.append(say("findings.correction", estimates=envelope.estimates_.dropna()))
    return replace(
        fitted, before=model.envelope, stress=model.stress, plain_basis=model.plain_basis
    )


def _read_specimens(
    inputs: Inputs, section: Section, findings: Findings
) -> tuple[Reading, Any, pd.DataFrame | None]:
    """The specimens, and the arguments ``held`` and ``last_survived`` of their fit."""
    table, points = _tests.read_tests(inputs, section, Table.failure_points, findings)
    broke, held = points.failed, _held(section, inputs)
    if np.any(unloaded := broke & (points.loads.to_numpy() == inputs.origin()).all(axis=1)):
        raise ValueError(
            f"{table.place(int(points.rows[unloaded.argmax()]))}: this specimen broke under no "
            "load beyond any preload. Correct the row."
        )
    in_steps = "last_survived" in section
    findings.evidence.append(say("findings.specimens", broke=broke, in_steps=in_steps))
    findings.assumptions.append(_tests.independence(points, "specimens"))
    steps = _last_survived(section, inputs, table, points, held)
    return points, "auto" if held is None else held, steps


def _held(section: Section, inputs: Inputs) -> list[str] | None:
    if "held" not in section:
        return None
    return [find_load(text, inputs.loads, section, "held")[0] for text in section.values["held"]]


def _last_survived(
    section: Section, inputs: Inputs, table: Table, points: Reading, held: list[str] | None
) -> pd.DataFrame | None:
    """Each load at the step before the last. One that was held needs no column."""
    if points.last_survived is None:
        return None
    columns = list(points.last_survived)
    if held is None:
        held = _at_few_levels(points.loads, max(len(inputs.loads) - len(columns), 0))
    raised = [name for name in inputs.loads if name not in held]
    in_order = next((each for each in (inputs.loads, raised) if len(each) == len(columns)), None)
    by_name = [_load_in(column, inputs.loads) for column in columns]
    loads = by_name if all(by_name) else in_order
    agree = loads and all(own in ("", load) for own, load in zip(by_name, loads, strict=True))
    if not loads or not agree or len(set(loads)) < len(loads) or not set(raised) <= set(loads):
        raise section.error(
            "last_survived",
            f"names {listed(columns)}, but needs one column for each load that rose, in the order "
            f"{listed(raised)}. Name any that did not with --held (held in a study file).",
        )
    steps = points.loads.copy()
    for load, column in zip(loads, columns, strict=True):
        inputs.agree(load, table.units[column], f"{table.source}, column {column!r}")
        steps[load] = points.last_survived[column]
    steps[points.last_survived.isna().all(axis=1)] = np.nan
    return steps


def _at_few_levels(loads: pd.DataFrame, count: int) -> list[str]:
    """So many loads that plainly repeat more than all the others do, or else none."""
    levels = loads.nunique().sort_values(kind="stable")
    if not count or levels.iloc[count - 1] > min(len(loads) / 2, levels.iloc[count] - 1):
        return []
    return list(levels.index[:count])


def _load_in(column: str, loads: list[str]) -> str:
    """The load whose name a column such as "last Px" holds, or ""."""
    parts = {*words(column), *map(name_key, column.replace("_", " ").split())}
    found = [name for name in loads if name_key(name) in parts]
    return found[0] if len(found) == 1 else ""


def _read_criterion(inputs: Inputs, findings: Findings) -> Stress:
    """The specimens overrule a criterion, so what it assumes is not assumed of the part."""
    first = len(findings.assumptions)
    stress = read_stress(inputs, findings)
    strength = inputs.part.section("failure_points").number("strength", None)
    assumed = findings.assumptions[first:]
    findings.assumptions[first:] = [say("findings.criterion", strength=strength, assumed=assumed)]
    return stress


def _criterion(stress: Stress, strength: float | None) -> Callable[[FloatArray], FloatArray]:
    """The failure index. A laminate has no ``strength``, as it gives one itself."""
    if strength is None:
        return stress.model
    return lambda loads: stress.at(pd.DataFrame(loads)) / strength


FAILURE_POINTS = Route(
    _FORM,
    _fit,
    "failure points",
    (STRESS, COUPONS.evidence),
    _check_companions,
    option="--failure-points",
)
