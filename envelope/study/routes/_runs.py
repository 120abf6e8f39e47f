"""The sections that a solver's runs can fill: [samples], [margins] and [solver_errors]."""

from dataclasses import replace

import numpy as np
import pandas as pd

from envelope.boundary.core import (
    NO_SCATTER,
    Envelope,
    EnvelopeEstimator,
    boundary_of,
    end_at_bounds,
    level_of,
    mark_errors,
)
from envelope.boundary.margins._envelope import MarginEnvelope
from envelope.boundary.samples._envelope import SafetyEnvelope
from envelope.io.tables._roles import Reading
from envelope.io.tables._table import Table
from envelope.names._spelling import listed
from envelope.study.routes import _tests
from envelope.study.routes._fitted import Findings, Fitted, Route
from envelope.study.routes._inputs import Inputs, find_load
from envelope.study.routes._wording import say
from envelope.study.schema._keys import TABLE_KEYS, Form, Key, choice, refuse, require, spread
from envelope.study.schema._toml import Section
from surrogates import RadialGPClassifier
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.base._warnings import warn

REASON = "error"  # the column that says what went wrong
SOLVER_ERRORS = Form(
    "solver_errors",
    "Optional: loads at which the solver gave no answer. They are unknown.",
    TABLE_KEYS,
    lambda section: section.path("file"),
    since=2,
)


def limit_to_campaign(inputs: Inputs, envelope: Envelope) -> None:
    """Make the envelope call unknown the loads beyond any ``bounds``, and at solver errors."""
    if not isinstance(envelope, EnvelopeEstimator):
        return
    part = inputs.part
    runs = part.section("samples", None) or part.section("margins", None)
    if runs and (bounds := runs.values.get("bounds")):
        names = [find_load(text, inputs.loads, runs, "bounds")[0] for text in bounds]
        end_at_bounds(envelope, dict(zip(names, bounds.values(), strict=True)))
    if section := part.section(SOLVER_ERRORS.name, None):
        table = inputs.table(section, cases=True)
        reason = table.get(REASON)
        loads = inputs.cases_in(table, [reason, *section.values.get("ignore", ())])
        inputs.use(section, [*map(table.find, loads), reason])
        mark_errors(envelope, loads, list(table.text(reason)) if reason else [])


def _ranges(section: Section, key: str) -> dict[str, list[float]]:
    table = section.section(key)
    return {name: table.array(name, shape=(2,)).tolist() for name in table}


_BOUNDS = Key(_ranges, "of the campaign; loads beyond them are unknown", since=3)
_SAMPLE_KEYS = {
    **TABLE_KEYS,
    **_tests.OUTCOME_KEYS,
    "tested": Key(Section.text, "the column of numbers tested"),
    "failed": Key(Section.text, "the column of numbers failed", replaces=("outcome",)),
    "batch": _tests.BATCH_KEY,
    "bounds": _BOUNDS,
    "specimen": Key(Section.text, "the column of IDs, whose rows are steps of one test", since=2),
    "distribution": _tests.DISTRIBUTION_KEY._replace(replaces=("link",)),
    "link": Key(
        choice("probit", "logit", "weibull"), "probit, logit or weibull", in_format_1="probit"
    ),
}


def _check_samples(section: Section) -> None:
    section.path("file")
    if "failed" in section:
        refuse(section, _tests.OUTCOME_KEYS, "counts")
    elif "tested" in section and "outcome" not in section:
        require(section, ["failed"], "counts")
    if "link" in section:
        refuse(section, ["distribution"], "link, which names one too")
    else:
        section.values.setdefault("distribution", "auto")


def _fit_samples(inputs: Inputs) -> Fitted:
    """Fit the default classifier to loads that passed and failed."""
    section, findings = inputs.part.section("samples"), Findings()
    _, samples = _tests.read_tests(inputs, section, Table.samples, findings)
    link = section.text("link", None)
    envelope = SafetyEnvelope(
        RadialGPClassifier(link=link) if link else None,
        **_tests.settings(inputs, section),
        random_state=inputs.study.values["seed"],
    )
    outcomes = np.where(samples.failed, "fail", "pass")
    params = {"sample_weight": samples.weight, "specimen": samples.specimen}
    fitted = _tests.fitted_to(envelope, samples, outcomes, findings, **params)

    in_steps = samples.specimen is not None
    count, failed = _count(samples, np.ones_like(samples.failed)), _count(samples, samples.failed)
    findings.evidence.append(say("findings.samples", count=count, failed=failed, in_steps=in_steps))
    findings.assumptions += [
        _tests.independence(samples, "specimens" if in_steps else "samples"),
        say("findings.samples_assumed"),
    ]
    inside = _tests.inside(envelope, samples)
    counts = _count(samples, inside & samples.failed), _count(samples, inside)
    _tests.judge_failures_inside(envelope, *counts, findings)
    return fitted


def _count(samples: Reading, chosen: BoolArray) -> float:
    """How many specimens these rows stand for."""
    if samples.specimen is not None:
        return len(pd.unique(samples.specimen[chosen]))
    return float(chosen.sum() if samples.weight is None else samples.weight[chosen].sum())


_SAMPLES = Form("samples", "Loads that passed and failed.", _SAMPLE_KEYS, _check_samples)
SAMPLES = Route(_SAMPLES, _fit_samples, "pass/fail samples", (SOLVER_ERRORS,))


_LIKE_PER_CENT = 20  # the median of a ratio is hardly so large in every mode
_KINDS = {  # what each is called, the value at which it fails, and the side that does
    "margin": ("a margin", 0, "less"),
    "failure_index": ("a failure index", 1, "more"),
    "reserve_factor": ("a reserve factor", 1, "less"),
    "margin_of_safety": ("a margin of safety", 0, "less"),
}
_MARGIN_KEYS = {
    **TABLE_KEYS,
    "margin": Key(Section.texts, "the columns of values, one a mode of failure"),
    "kind": Key(choice(*_KINDS), "margin, failure_index, reserve_factor or margin_of_safety"),
    "scatter": Key(spread, "the coefficient of variation of the failure load", example=0.05),
    "batch": _tests.BATCH_KEY,
    "bounds": _BOUNDS,
    "distribution": _tests.DISTRIBUTION_KEY._replace(default="auto"),
}


def _check_margins(section: Section) -> None:
    section.path("file")
    require(section, ["margin"], "margins, to name their columns")
    require(section, ["kind"], f"margins, to say what they are: {', '.join(_KINDS)}")


def _fit_margins(inputs: Inputs) -> Fitted:
    """Fit the default regressor to the runs, a mode at a time."""
    section, findings = inputs.part.section("margins"), Findings()
    table, runs = _tests.read_tests(inputs, section, Table.margins, findings)
    kind, values = section.text("kind"), pd.DataFrame(runs.margins)
    values = values.fillna(np.inf if kind == "failure_index" else -np.inf)  # collapses
    if kind != "margin" and values.abs().median().min() > _LIKE_PER_CENT:
        detail = (
            f"{listed(values)} is read as a ratio, but its numbers are as large as percentages."
        )
        warn(detail, "unit_assumed", "If they are in per cent, write [%] in the header.")
    spare = table.without([*runs.used, *(runs.roles.ignore or ())])
    _compare_with_outcomes(spare, values, kind, findings)
    envelope = MarginEnvelope(
        kind=kind,
        scatter=section.number("scatter", None),
        **_tests.settings(inputs, section),
        random_state=inputs.study.values["seed"],
    )
    by_mode = values if values.shape[1] > 1 else values.iloc[:, 0]
    fitted = _tests.fitted_to(envelope, runs, by_mode, findings)

    beyond = _beyond(values, kind)
    counts = {"count": len(beyond), "failed": sum(beyond >= 0), "collapsed": sum(beyond == np.inf)}
    findings.evidence.append(
        say("findings.runs", **counts, columns=list(values), kind=_described(kind))
    )
    findings.assumptions.append(say("findings.runs_assumed", whole=inputs.part is inputs.study))
    if scatter := section.values.get("scatter"):
        findings.assumptions.append(say("findings.given_scatter", scatter=scatter))
    families = boundary_of(envelope).families(level_of(envelope))
    return replace(fitted, has_scatter=NO_SCATTER not in families)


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


_MARGINS = Form(
    "margins", "The values that a solver gave at each load.", _MARGIN_KEYS, _check_margins, since=2
)
MARGINS = Route(_MARGINS, _fit_margins, "margins", (SOLVER_ERRORS,), option="--margin")
