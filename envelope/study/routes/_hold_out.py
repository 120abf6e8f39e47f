"""[hold_out]: an audit of a study's fit, on rows that were left out of it."""

from dataclasses import dataclass

from envelope.study.routes._fitted import Answer, Fitted, Question
from envelope.study.routes._inputs import Inputs
from envelope.study.routes._wording import say
from envelope.study.schema._keys import Form, Key
from envelope.study.schema._toml import Section
from surrogates.base._thresholds import SURPRISING_FAILURES_INSIDE
from surrogates.base._warnings import warn


@dataclass(frozen=True)
class Group:
    """One row of ``HoldOut.summary``. ``group`` is "all" for the whole of a mode's table."""

    mode: str
    group: str
    rows: int
    failures: int
    failures_inside: int
    failure_rate: float
    promised: float
    p_value: float
    load_given_away: float
    unknown: float


@dataclass(frozen=True)
class Audit:
    """The summary of each table as a whole, and then by the groups that the study asks for."""

    whole: list[Group]
    groups: list[Group]
    not_audited: list[str]  # the modes that are not fitted to a table of tests or runs

    @property
    def broken(self) -> list[Group]:
        """The tables in which more failed inside than a kept promise could explain."""
        return [group for group in self.whole if group.p_value < SURPRISING_FAILURES_INSIDE]


def _audited(inputs: Inputs, fitted: Fitted) -> Answer:
    section, modes = inputs.study.section("hold_out"), fitted.modes or {"": fitted}
    audit = Audit([], [], [name for name, mode in modes.items() if mode.audit is None])
    if len(audit.not_audited) == len(modes):
        raise section.error(
            None, "needs samples, failure points or margins, whose rows it can leave out."
        )
    for name, mode in modes.items():
        if mode.audit is None:
            continue
        held = mode.audit(cv=section.values["folds"])
        tables = [(audit.whole, held.summary())]
        for by in section.values.get("by", ()):
            try:
                tables.append((audit.groups, held.summary(by).add_prefix(f"{by} ", axis=0)))
            except ValueError as error:
                raise section.error("by", f"cannot be {by!r}: {error}") from error
        for groups, table in tables:
            groups += [Group(name, group, **row) for group, row in table.to_dict("index").items()]
    if audit.broken:
        remedy = "Do not rely on the stated Pf. Look for a batch or a direction that differs."
        warn(say("hold_out", answer=audit), "hold_out", remedy)
    return Answer(audit)


_KEYS = {
    "folds": Key(lambda section, key: section.integer(key, minimum=2), "the number of refits", 5),
    "by": Key(Section.texts, "batch, direction or a condition", example=["batch"]),
}
_FORM = Form("hold_out", "Optional: refit without some rows, and check them.", _KEYS, since=3)
HOLD_OUT = Question(_FORM, _audited)
