"""The [service] section of a study, which may also stand in a file of its own."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from envelope.names._spelling import listed
from envelope.plots._reliability import ReliabilityDisplay
from envelope.reliability._result import Reliability
from envelope.reliability._service import service_reliability
from envelope.study.routes._fitted import Answer, Fitted, Question
from envelope.study.routes._inputs import Inputs, find_load
from envelope.study.schema._distributions import read_distribution
from envelope.study.schema._keys import TABLE_KEYS, Form, Key, refuse
from envelope.study.schema._toml import Section, read_toml
from envelope.study.service._record import Record, record_of

_FORMAT = 3


def read_inputs(parent: Section, key: str) -> dict[str, Any]:
    """Read a table with a distribution, a number or a word for each name."""
    table = parent.section(key)
    if not table.values:
        raise parent.error(key, 'is empty. Add lines such as N = { distribution = "normal", ... }.')
    readers: dict[type, Any] = {dict: read_distribution, str: Section.text}
    return {n: readers.get(type(v), Section.number)(table, n) for n, v in table.values.items()}


def read_correlation(section: Section, names: dict[str, str]) -> dict[tuple[str, str], Any]:
    """Read ``[["N", "V", 0.5], ...]``. ``names`` gives the label of each input's bare name."""
    rows, pairs = section.values.get("correlation", []), {}
    for row in rows if isinstance(rows, list) else [rows]:
        if not isinstance(row, list) or [type(cell) for cell in row[:-1]] != [str, str]:
            raise section.error("correlation", 'must be a list such as [["N", "V", 0.5]].')
        a, b = (names[find_load(text, names, section, "correlation")[0]] for text in row[:2])
        if (a, b) in pairs:
            raise section.error("correlation", f"gives {a!r} and {b!r} twice. Give each pair once.")
        pairs[a, b] = row[2]
    return pairs


def _loads(section: Section, key: str) -> Any:
    read_inputs(section, key)
    return section.values[key]


def _events(section: Section, key: str) -> float:
    if section.number(key) < 1:
        raise section.error(key, "is how many loads a part meets, so it must be at least 1.")
    return section.number(key)


def _check(section: Section) -> None:
    if ("loads" in section) == ("file" in section):
        raise section.error(
            None, "needs either loads, with a distribution for each, or a file of load cases."
        )
    if "file" in section:
        refuse(section, ["correlation"], "a table of cases, which holds its own")


_FORM = Form(
    "service",
    "The random loads that a part meets in its life.",
    {
        "events": Key(_events, "how many independent loads one part meets", 1),
        "confidence": Key(Section.fraction, "of the bound; by default the study's"),
        "correlation": Key(lambda section, key: section.values[key], "of the normal copula"),
        "loads": Key(_loads, "a distribution or a value for each load and condition"),
        **TABLE_KEYS,
    },
    _check,
    since=_FORMAT,
)


def read_service(path: Path) -> Section:
    """Read a file that has the keys of [service], in that section or at its top."""
    root = read_toml(path)
    root.check_format(_FORMAT)
    if "service" in root:  # as in a study, whose other sections are not for this
        refuse(root, [key for key in _FORM.keys if key not in ("confidence", "loads")], "[service]")
        section = root.section("service")
        above = {"confidence": root.fraction("confidence")} if "confidence" in root else {}
        section = replace(section, values=above | section.values)
    else:
        section = replace(root, values={k: v for k, v in root.values.items() if k != "format"})
    section = replace(section, values=_FORM.checked(section, _FORMAT))
    _check(section)
    return section


def arguments(section: Section, inputs: Inputs, sized: str | None = None) -> dict[str, Any]:
    """Return the arguments of `service_reliability`, under the envelope's own names."""
    values, conditions = section.values, [name for name in inputs.conditions if name != sized]
    options = {"events": values["events"], "random_state": inputs.study.values["seed"]}
    options["confidence"] = values.get("confidence")
    if "file" in section:
        table = inputs.table(section, cases=True)
        ignored = [*values.get("ignore", ()), sized if sized and table.get(sized) else None]
        cases = inputs.cases_in(table, ignored, conditions)
        inputs.use(section, map(table.find, cases))
        return options | {"loads": cases}

    loads = {}
    for text, value in read_inputs(section, "loads").items():
        name, unit = find_load(text, inputs.loads + inputs.conditions, section, "loads")
        if name == sized and isinstance(value, float):
            del values["loads"][text]  # the size takes its place, in the report too
        if name in loads:
            raise section.error("loads", f"names {name!r} twice.")
        inputs.agree(name, unit, str(section.file))
        loads[name] = value
    if missing := [name for name in inputs.loads + conditions if name not in loads]:
        raise section.error(
            "loads",
            f"lacks {listed(missing)}. Give each a distribution or a value, which may be 0.",
        )
    correlation = read_correlation(section, {name: name for name in loads})
    return options | {"loads": loads, "correlation": correlation}


def answer_of(
    result: Reliability, section: Section, inputs: Inputs, fitted: Fitted
) -> tuple[Record, Any]:
    """Return the record of a result, and a function that draws it."""
    labels = {name: inputs.label(name) for name in inputs.loads + inputs.conditions}
    record = record_of(result, section, "loads", labels, fitted.has_scatter)
    display = partial(ReliabilityDisplay.from_result, result, labels=labels)
    return record, lambda: display().figure_


def _answer(inputs: Inputs, fitted: Fitted) -> Answer:
    section = inputs.study.section("service")
    result = service_reliability(fitted.envelope, **arguments(section, inputs))
    return Answer(*answer_of(result, section, inputs, fitted))


SERVICE = Question(_FORM, _answer)
