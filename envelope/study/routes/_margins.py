"""[margins]: a solver's margins, failure indices or reserve factors, a column a mode."""

import numpy as np
import pandas as pd

from envelope.boundary.core import NO_SCATTER, boundary_of, level_of
from envelope.boundary.margins._envelope import MarginEnvelope
from envelope.io.tables._table import Table
from envelope.study.routes import _solver_errors, _tests
from envelope.study.routes._fitted import Findings, Fitted
from envelope.study.routes._inputs import Inputs
from envelope.study.routes._route import Route
from envelope.study.schema._keys import TABLE_KEYS, Form, Key, choice, require, spread
from envelope.study.schema._toml import Section
from surrogates.base._typing import FloatArray

_KINDS = {  # what each is called, the value at which it fails, and the side that does
    "margin": ("a margin", 0, "less"),
    "failure_index": ("a failure index", 1, "more"),
    "reserve_factor": ("a reserve factor", 1, "less"),
    "margin_of_safety": ("a margin of safety", 0, "less"),
}
_KEYS = {
    **TABLE_KEYS,
    "margin": Key(Section.texts, "the columns of values, one a mode of failure"),
    "kind": Key(choice(*_KINDS), "margin, failure_index, reserve_factor or margin_of_safety"),
    "scatter": Key(spread, "the coefficient of variation of the failure load", example=0.05),
    "batch": _tests.BATCH_KEY,
    "distribution": _tests.DISTRIBUTION_KEY._replace(default="auto"),
}


def _check(section: Section) -> None:
    section.path("file")
    require(section, ["margin"], "margins, to name their columns")
    require(section, ["kind"], f"margins, to say what they are: {', '.join(_KINDS)}")


def _fit(inputs: Inputs) -> Fitted:
    """Fit the default regressor to the runs, a mode at a time."""
    section, findings = inputs.part.section("margins"), Findings()
    table, runs = _tests.read_tests(inputs, section, Table.margins, findings)
    kind, values = section.text("kind"), pd.DataFrame(runs.margins)
    values = values.fillna(np.inf if kind == "failure_index" else -np.inf)  # collapses
    spare = table.without([*runs.used, *(runs.roles.ignore or ())])
    _compare_with_outcomes(spare, values, kind, findings)
    envelope = MarginEnvelope(
        kind=kind,
        **inputs.level,
        scatter=section.number("scatter", None),
        origin=inputs.origin(),
        conditions=inputs.conditions or None,
        distribution=section.text("distribution"),
        random_state=inputs.study.values["seed"],
    ).fit(runs.inputs, values if values.shape[1] > 1 else values.iloc[:, 0], batch=runs.batch)

    beyond = _beyond(values, kind)
    collapses = np.isposinf(beyond).sum()
    findings.evidence.append(
        f"{len(values):,} runs, of which {np.sum(beyond >= 0):,} failed"
        f"{f', {collapses:,} of them by collapse' if collapses else ''}. "
        f"{'Each of ' * (values.shape[1] > 1)}{', '.join(values)} is {_described(kind)}."
    )
    covers = ", and covers every way in which the part can fail"
    findings.assumptions.append(
        f"The solver's model is right{covers * (inputs.part is inputs.study)}. Its "
        "response grows with the load, and is smooth except where the mode changes."
    )
    if section.values.get("scatter"):
        findings.assumptions.append(
            f"The failure load of a real part scatters by {100 * section.values['scatter']:g}%, "
            "besides any scatter in the runs. This is given, and not measured."
        )
    families = boundary_of(envelope).families(level_of(envelope))
    return Fitted(envelope, findings, NO_SCATTER not in families)


def _described(kind: str) -> str:
    return "{}, which fails at {} or {}".format(*_KINDS[kind])


def _beyond(values: pd.DataFrame, kind: str) -> FloatArray:
    """How far each run is past failure in its worst mode."""
    _, limit, side = _KINDS[kind]
    return ((values - limit) * (1 if side == "more" else -1)).max(axis=1).to_numpy()


def _compare_with_outcomes(
    spare: Table, values: pd.DataFrame, kind: str, findings: Findings
) -> None:
    """A column of outcomes beside the values shows a wrong kind, or a mode that is left out."""
    try:
        if (name := spare.outcome_column()) is None:
            return
        stated = spare.outcomes(name)
    except ValueError:  # they play no part, so they need not be clear
        return
    beyond = _beyond(values, kind)
    differ = np.flatnonzero((stated != (beyond > 0)) & (beyond != 0))
    findings.judge(
        "margins_against_outcomes",
        not len(differ),
        f"{spare.place(differ[0], name)} is the first of {len(differ):,} outcome(s) that disagree "
        f"with the values, taken as {_described(kind)}."
        if len(differ)
        else f"The values agree with the outcomes in {name!r}.",
        "Check --kind, and that --margin names every mode of failure.",
    )


_FORM = Form("margins", "The values that a solver gave at each load.", _KEYS, _check)
ROUTE = Route(_FORM, _fit, "margins (--margin)", (_solver_errors.FORM,), since=2)
