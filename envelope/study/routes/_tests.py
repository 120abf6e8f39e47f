"""What the routes with a table of tests or runs share: the roles of its columns, and checks."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

import pandas as pd
from scipy import stats

from envelope.boundary._hold_out import hold_out
from envelope.boundary.core import LOAD_RESPONSE, Envelope, boundary_of, level_of
from envelope.io.tables._roles import Reading, Roles
from envelope.io.tables._table import Table
from envelope.study.routes._fitted import Findings, Fitted
from envelope.study.routes._inputs import Inputs, find_load
from envelope.study.routes._wording import say
from envelope.study.schema._keys import Key
from envelope.study.schema._toml import Section
from surrogates.base._families import distribution_choices
from surrogates.base._thresholds import FEWEST_BATCHES, SURPRISING_FAILURES_INSIDE
from surrogates.base._typing import BoolArray


def _label(section: Section, key: str) -> str | int:
    value = section.values[key]
    return value if isinstance(value, int) else section.text(key)


OUTCOME_KEYS = {
    "outcome": Key(Section.text, "the column that says which failed", replaces=("failed",)),
    "failure_label": Key(_label, "the value in it that means a failure"),
    "survival_label": Key(_label, "the value in it that means a survival", since=2),
    "count": Key(Section.text, "the column of how many specimens a row stands for", since=2),
}
BATCH_KEY = Key(Section.text, "the column of batches", since=2)
DISTRIBUTION_KEY = Key(
    lambda section, key: section.text(key, choices=distribution_choices()),
    "of strength: auto, lognormal, normal or weibull",
    since=2,
)
_FOUND = ("column", "outcome", "batch", "specimen")  # written into the study, so that they stay


def roles_in(section: Section) -> dict[str, Any]:
    """The roles that a section gives to its table's columns."""
    return {role.name: section.values[role.name] for role in fields(Roles) if role.name in section}


def record(reading: Reading, section: Section, inputs: Inputs, findings: Findings) -> None:
    """Note how a section's table was understood, and write the columns found into the study."""
    found = reading.roles.given()
    for key in _FOUND:
        if key in found and not (key == "outcome" and reading.weight is not None):
            section.values.setdefault(key, found[key])
    inputs.use(section, reading.used, f"Understood: {reading.understood}")
    findings.add(reading.diagnostics)


def read_tests(
    inputs: Inputs, section: Section, read: Callable[..., Reading], findings: Findings
) -> tuple[Table, Reading]:
    """Read, with a method of `Table`, the table that defines the study's loads and conditions."""
    part = inputs.part.values
    # Format 1 looks for no conditions, since its tables of load cases have none.
    conditions = part.get("conditions", [] if inputs.study.values["format"] < 2 else None)
    roles = roles_in(section) | {"loads": part.get("loads"), "conditions": conditions}
    table, reading = inputs.reading(section, partial(read, **roles))
    record(reading, section, inputs, findings)
    inputs.define_loads({name: table.units[name] for name in reading.loads}, table.source)
    conditions = inputs.define_conditions(table, reading.conditions)
    named = reading.loads.set_axis(inputs.loads, axis=1)
    return table, replace(reading, loads=named, conditions=conditions)


def independence(reading: Reading | None, tests: str) -> str:
    """Say what is assumed of the tests' likeness."""
    batches = 0 if reading is None or reading.batch is None else len(pd.unique(reading.batch))
    enough = batches >= FEWEST_BATCHES
    return say("findings.independence", tests=tests, batches=batches, enough=enough)


def fitted_to(envelope: Any, reading: Reading, y: Any, findings: Findings, **params: Any) -> Fitted:
    """Fit an envelope to a table, and keep the table for an audit. ``params`` go to ``fit``."""
    envelope.fit(reading.inputs, y, batch=reading.batch, **params)
    if envelope.symmetry:
        findings.assumptions.append(say("findings.symmetry", loads=envelope.symmetry))
    audit = partial(hold_out, envelope, reading.inputs, y, batch=reading.batch, params=params)
    return Fitted(envelope, findings, audit=audit)


def settings(inputs: Inputs, section: Section) -> dict[str, Any]:
    """The arguments that every envelope of a table takes from its study."""
    symmetry = inputs.part.values.get("symmetry") or None
    if symmetry and symmetry != ["reversal"]:
        symmetry = [find_load(text, inputs.loads, inputs.part, "symmetry")[0] for text in symmetry]
    return {
        **inputs.level,
        "origin": inputs.origin(),
        "conditions": inputs.conditions or None,
        "symmetry": symmetry,
        "distribution": section.text("distribution", "auto"),
    }


def inside(envelope: Envelope, reading: Reading) -> BoolArray:
    """Which of the tests lie inside the envelope."""
    boundary = boundary_of(envelope)
    return boundary.crossing(boundary.space.points(reading.inputs), level_of(envelope)).factor > 1


def judge_failures_inside(
    envelope: Envelope, failures: float, exposed: float, findings: Findings
) -> None:
    """Each specimen fails inside a true envelope with a chance of at most ``pf``."""
    pf, response = (
        envelope.pf,
        boundary_of(envelope).assumptions(level_of(envelope)).get(LOAD_RESPONSE),
    )
    if response and response.failed:  # nothing is inside, and that diagnostic says why
        return
    if not exposed:
        detail = "No sample lies inside the envelope, so all of it is an extrapolation."
        findings.judge("failures_inside", False, detail, "Add samples at lower loads.")
        return
    findings.judge(
        "failures_inside",
        bool(
            stats.binom.sf(failures - 1, exposed, pf) > SURPRISING_FAILURES_INSIDE or not failures
        ),
        f"{failures:,.0f} of the {exposed:,.0f} that were loaded within the envelope failed "
        f"there; Pf = {pf:g} allows up to about {pf * exposed:,.1f}.",
        "The model does not fit these data: look for mislabelled rows or a second failure mode.",
    )
