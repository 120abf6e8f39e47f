"""[samples]: loads that passed and failed."""

import numpy as np
import pandas as pd

from envelope.boundary.samples._envelope import SafetyEnvelope
from envelope.io.tables._roles import Reading
from envelope.io.tables._table import Table
from envelope.study.routes import _solver_errors, _tests
from envelope.study.routes._fitted import Findings, Fitted
from envelope.study.routes._inputs import Inputs
from envelope.study.routes._route import Route
from envelope.study.schema._keys import TABLE_KEYS, Form, Key, choice, refuse, require
from envelope.study.schema._toml import Section
from surrogates import RadialGPClassifier
from surrogates.base._typing import BoolArray

_KEYS = {
    **TABLE_KEYS,
    **_tests.OUTCOME_KEYS,
    "tested": Key(Section.text, "the column of numbers tested"),
    "failed": Key(Section.text, "the column of numbers failed", replaces=("outcome",)),
    "batch": _tests.BATCH_KEY,
    "specimen": Key(Section.text, "the column of IDs, whose rows are steps of one test", since=2),
    "distribution": _tests.DISTRIBUTION_KEY._replace(replaces=("link",)),
    "link": Key(
        choice("probit", "logit", "weibull"), "probit, logit or weibull", in_format_1="probit"
    ),
}


def _check(section: Section) -> None:
    section.path("file")
    if "failed" in section:
        refuse(section, _tests.OUTCOME_KEYS, "counts")
    elif "tested" in section and "outcome" not in section:
        require(section, ["failed"], "counts")
    if "link" in section:
        refuse(section, ["distribution"], "link, which names one too")
    else:
        section.values.setdefault("distribution", "auto")


def _fit(inputs: Inputs) -> Fitted:
    """Fit the default classifier to loads that passed and failed."""
    section, findings = inputs.part.section("samples"), Findings()
    _, samples = _tests.read_tests(inputs, section, Table.samples, findings)
    link = section.text("link", None)
    envelope = SafetyEnvelope(
        RadialGPClassifier(link=link) if link else None,
        **inputs.level,
        origin=inputs.origin(),
        conditions=inputs.conditions or None,
        distribution=section.text("distribution", "auto"),
        random_state=inputs.study.values["seed"],
    ).fit(
        samples.inputs,
        np.where(samples.failed, "fail", "pass"),
        sample_weight=samples.weight,
        batch=samples.batch,
        specimen=samples.specimen,
    )

    everything = np.ones(len(samples.failed), dtype=bool)
    tests = "pass/fail samples" if samples.specimen is None else "specimens loaded in steps"
    findings.evidence.append(
        f"{_count(samples, everything):,.0f} {tests}, of which "
        f"{_count(samples, samples.failed):,.0f} failed."
    )
    findings.assumptions += [
        _tests.independence(samples, "samples" if samples.specimen is None else "specimens"),
        "More of the same load is never safer than less.",
        "The scatter of strength has one size in every direction, unless the samples clearly show "
        "otherwise. Strength varies smoothly with direction.",
    ]
    inside = _tests.inside(envelope, samples)
    counts = _count(samples, inside & samples.failed), _count(samples, inside)
    _tests.judge_failures_inside(envelope, *counts, findings)
    return Fitted(envelope, findings)


def _count(samples: Reading, chosen: BoolArray) -> float:
    """How many specimens these rows stand for."""
    if samples.specimen is not None:
        return len(pd.unique(samples.specimen[chosen]))
    return float(chosen.sum() if samples.weight is None else samples.weight[chosen].sum())


_FORM = Form("samples", "Loads that passed and failed.", _KEYS, _check)
ROUTE = Route(_FORM, _fit, "pass/fail samples", (_solver_errors.FORM,))
