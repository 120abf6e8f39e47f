"""Study files: checking one, changing it with a command's options, and writing it.

Each route declares its own sections, and is listed in `ROUTES`. A checked study holds every
default, also those that format 1 implies for keys that it lacks, so no route needs to know the
format. An option sets the key of its own name.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

from envelope.names._spelling import name_key, split_unit
from envelope.study.routes._coupons import COUPONS
from envelope.study.routes._failure_points import FAILURE_POINTS, PART_TESTS
from envelope.study.routes._fitted import Route
from envelope.study.routes._hold_out import HOLD_OUT
from envelope.study.routes._runs import MARGINS, SAMPLES
from envelope.study.schema._keys import (
    TABLE_KEYS,
    Form,
    Key,
    checked_keys,
    choice,
    inline,
    key_lines,
    names,
    newer_than,
    numbers_by_name,
    refuse,
    require,
)
from envelope.study.schema._toml import Section, read_toml
from envelope.study.service._section import SERVICE

ROUTES = {route.evidence.name: route for route in (SAMPLES, FAILURE_POINTS, MARGINS, COUPONS)}
FORMAT = 3
MODES = "modes"
TOP = {
    "format": Key(Section.integer, "", 1),
    "title": Key(Section.text, "heads the report", example="Bracket, issue C"),
    "notes": Key(Section.text, "shown in the report", example="Room temperature, dry."),
    "pf": Key(Section.fraction, "the chance that one part fails, on the boundary", 0.1),
    "confidence": Key(Section.fraction, "how sure to be that Pf is no higher", example=0.95),
    "scope": Key(
        choice("direction", "envelope"),
        "direction, or envelope for all directions at once",
        example="envelope",
        since=2,
    ),
    "factor": Key(
        Section.positive, "the factor of safety on the loads that are checked", None, 1.5, since=2
    ),
    "loads": Key(Section.texts, "the load columns"),
    "conditions": Key(names, "columns that a reserve factor does not scale", since=2),
    "symmetry": Key(names, 'the loads whose sign does not matter, or "reversal"', since=3),
    "preload": Key(numbers_by_name, "reserve factors are measured from here"),
    "seed": Key(Section.integer, "for any random step", 0),
}
MODE = {
    "factor": Key(Section.positive, "this mode's factor of safety", 1.0, since=2),
    "loads": TOP["loads"],
    "conditions": TOP["conditions"],
    "symmetry": TOP["symmetry"],
}
_SHARED = ("loads", "conditions", "symmetry")  # at the top, these serve a mode that lacks them
_DESIGN_LOADS = Form(
    "design_loads",
    "Optional: load cases on which the report gives its verdict.",
    TABLE_KEYS,
    lambda section: section.path("file"),
)
_EVIDENCE = {name: route.evidence for name, route in ROUTES.items()}
_EVIDENCE |= {form.name: form for route in ROUTES.values() for form in route.companions}
QUESTIONS = {question.form.name: question for question in (SERVICE, HOLD_OUT)}
_EVIDENCE[PART_TESTS.name] = PART_TESTS
SECTIONS = {**_EVIDENCE, _DESIGN_LOADS.name: _DESIGN_LOADS}
SECTIONS |= {name: question.form for name, question in QUESTIONS.items()}
_OF_THE_STUDY = {*TOP, *QUESTIONS}  # the options that are not for a table of evidence
_ROLES = {"loads", "conditions", "outcome", "count", "batch", "specimen", "ignore"}
_PREAMBLE = """\
# A study for safety-envelope. Edit it, or a copy of its folder, and run
#     envelope fit study.toml --out FOLDER
"""


def checked_study(raw: Section) -> Section:
    """Return the study with every value checked and the defaults filled in. No file is opened."""
    version = raw.check_format(FORMAT)
    if "solver" in raw:
        raise raw.error("solver", "is for envelope run, which makes the runs and then fits them.")
    raw.allow(*TOP, *SECTIONS, MODES)
    study = replace(raw, values=checked_keys(raw, TOP, version) | _checked_sections(raw, version))
    if MODES in raw:
        study.values[MODES] = _checked_modes(raw, version)
        for key in (*_SHARED, "stress"):  # each mode has them now
            study.values.pop(key, None)
    if study.values.get("scope") == "envelope":
        require(study, ["confidence"], 'the scope "envelope", which says where a confidence holds')
    for part in modes_of(study).values() or [study]:
        if PART_TESTS.name in part or PART_TESTS.name in study:
            _check_corrected(part, study)
        _check_route(part, version)
    for section, form in sections(study):
        form.check(section)
    return study


def route_of(part: Section) -> Route:
    """Return the route of a study, or of one of its modes."""
    present = [ROUTES[name] for name in ROUTES if name in part]
    companions = {form.name for route in present for form in route.companions}
    if PART_TESTS.name in part and len(present) > 1:
        companions.add("coupons")
    found = [route.evidence.name for route in present if route.evidence.name not in companions]
    if len(found) != 1:
        *others, last = (f"[{name}]" for name in ROUTES)
        has = " and ".join(f"[{name}]" for name in found) or "none"
        raise part.error(
            None, f"needs exactly one of {', '.join(others)} and {last}; it has {has}."
        )
    return ROUTES[found[0]]


def modes_of(study: Section) -> dict[str, Section]:
    """Return a study's modes by name, if it has any."""
    modes = study.section(MODES, None)
    return {name: modes.section(name) for name in modes} if modes else {}


def sections(study: Section) -> Iterator[tuple[Section, Form]]:
    """Yield each section of a study and of its modes, with its form."""
    for part in (*modes_of(study).values(), study):
        for name in filter(part.__contains__, SECTIONS):
            yield part.section(name), SECTIONS[name]


def as_stored(study: Section) -> Section:
    """Return a copy to write: in its own format, or in the first that has all the keys it uses."""
    stored = replace(study, values=deepcopy(study.values))
    newer = [
        (section.values, name, key)
        for section, keys in [(stored, TOP), *((s, form.keys) for s, form in sections(stored))]
        for name, key in keys.items()
        if name in section and key.since > study.values["format"]
    ]
    used = [k.since for values, name, k in newer if values[name] != (k.in_format_1 or k.default)]
    used += [form.since for _, form in sections(stored)]
    stored.values["format"] = max(study.values["format"], *used)
    for values, name, key in newer:
        if key.since > stored.values["format"]:
            del values[name]
    return stored


def study_text(values: Mapping[str, Any]) -> str:
    """Write a study's values as TOML, with a comment on each key."""
    version = values["format"]
    lines = [_PREAMBLE, *key_lines(values, TOP, version)]
    for name, mode in values.get(MODES, {}).items():
        header = f"{MODES}.{name if re.fullmatch('[A-Za-z0-9_-]+', name) else inline(name)}"
        lines += ["", f"[{header}]", *key_lines(mode, MODE, version)]
        lines += _section_lines(mode, version, f"{header}.")
    return "\n".join(lines + _section_lines(values, version)) + "\n"


def _section_lines(values: Mapping[str, Any], version: int, prefix: str = "") -> list[str]:
    present = filter(values.__contains__, SECTIONS)
    return [
        line for name in present for line in SECTIONS[name].lines(values[name], version, prefix)
    ]


def _checked_sections(part: Section, version: int) -> dict[str, Any]:
    values = {}
    for name in filter(part.__contains__, SECTIONS):
        section = part.section(name)
        _refuse_misplaced(section, part, SECTIONS[name].keys)
        if SECTIONS[name].since > version:
            raise part.error(name, newer_than(version, SECTIONS[name].since))
        values[name] = SECTIONS[name].checked(section, version)
    return values


def _refuse_misplaced(section: Section, part: Section, own: Collection[str]) -> None:
    for key in (key for key in section if key not in own):
        if part.name and key in MODE:
            raise section.error(key, f"belongs under [{part.name}].")
        if key in TOP:
            raise section.error(key, "belongs at the top, above the first [section].")


def _checked_modes(raw: Section, version: int) -> dict[str, Any]:
    """Each mode's values. The top has the loads, conditions and stress of one that lacks them."""
    if version < 2:
        raise raw.error(MODES, newer_than(version, 2))
    at_top = ("stress", PART_TESTS.name, "coupons") if PART_TESTS.name in raw else ("stress",)
    refuse(
        raw,
        [name for name in _EVIDENCE if name not in at_top],
        f"[{MODES}], each of which has its own evidence",
    )
    shared = {key: raw.values[key] for key in _SHARED if key in raw}
    values, borrowed = {}, False
    for name, mode in modes_of(raw).items():
        if not name.strip() or not name.isprintable():
            raise raw.error(MODES, f"has a mode named {name!r}. Name it as the report should.")
        _refuse_misplaced(mode, raw, MODE)
        mode.allow(*MODE, *_EVIDENCE)
        keys = checked_keys(replace(mode, values=deepcopy(shared) | mode.values), MODE, version)
        has_model = route_of(mode) is COUPONS
        if has_model and not {"symmetry", PART_TESTS.name} & set(mode):  # nothing is fitted
            keys.pop("symmetry", None)
        if has_model and "stress" in raw and "stress" not in mode:
            mode = replace(mode, values=mode.values | {"stress": deepcopy(raw.values["stress"])})
            borrowed = True
        values[name] = keys | _checked_sections(mode, version)
    if not borrowed:
        refuse(raw, ["stress"], f"[{MODES}] unless one has coupons and no stress of its own")
    if not values:
        raise raw.error(
            MODES, f"is empty. Give each mode a section, as in [{MODES}.yield.coupons]."
        )
    return values


def _check_corrected(part: Section, study: Section) -> None:
    """Tests measure the real part, so they would undo any factor that is inside their model."""
    if part is not study and PART_TESTS.name in study:
        refuse(part, [PART_TESTS.name], "another at the top")
        if part.values["factor"] != 1:
            raise part.error(
                "factor",
                f"would be undone by [{PART_TESTS.name}] at the top. Put the tests in the mode "
                "that they are of, or put the factor at the top.",
            )
    if stress := part.section("stress", None):
        refuse(stress, ["regions"], f"[{PART_TESTS.name}], which would undo their factors")
        if route_of(part) is COUPONS and "element_tests" not in part:
            stress.values.setdefault("prior_std", 0.0)  # or model_error would count it twice


def _check_route(part: Section, version: int) -> None:
    route = route_of(part)
    name = route.evidence.name
    own = {name, *(form.name for form in route.companions)}
    if PART_TESTS.name in part:
        own |= {PART_TESTS.name, "coupons"}
    refuse(part, [other for other in _EVIDENCE if other not in own], f"[{name}]")
    if route.check:
        route.check(part, version)


def study_of_table(file: Path, route: str, options: Mapping[str, Any]) -> Section:
    """Return a study, in the newest format, whose evidence is one table."""
    bare = Section({"format": FORMAT, route: {"file": file.name}}, file, from_options=True)
    return checked_study(_overridden(bare, ROUTES[route], options))


def study_with_options(file: Path, options: Mapping[str, Any]) -> Section:
    """Read a study, and put options in the place of its values. Its other defaults stay."""
    study = checked_study(read_toml(file))
    # Only a table of tests can tell a list from a name with a comma in it.
    lists = options.keys() & set(_SHARED)
    options = {**options, **{key: split_names(options[key]) for key in lists}}
    options |= {name: study.values[name] for name in QUESTIONS if name in study}
    if not modes_of(study):
        return checked_study(as_stored(_overridden(study, route_of(study), options)))
    for name in options:
        if name not in _OF_THE_STUDY or name in MODE:
            raise ValueError(f"{_option(name)} is for one kind of evidence. Give it in each mode.")
    return checked_study(as_stored(replace(study, values=study.values | options)))


def split_names(texts: Iterable[str]) -> list[str]:
    """Return the names in an option that may be repeated, and may list several."""
    return [name for text in texts for name in map(str.strip, text.split(",")) if name]


def _overridden(study: Section, route: Route, options: Mapping[str, Any]) -> Section:
    form = route.evidence
    top = {name: value for name, value in options.items() if name in _OF_THE_STUDY}
    own = {name: value for name, value in options.items() if name not in _OF_THE_STUDY}
    values = _freed(study.values, options)
    section = _freed(study.values[form.name], options)
    for name in own:
        if name not in form.keys:
            takers = [other for other in ROUTES.values() if name in other.evidence.keys]
            kinds = (f"{r.called} ({r.option})" if r.option else r.called for r in takers)
            raise ValueError(
                f"{_option(name)} is for {' or '.join(kinds)}, but {study.file.name} is read as "
                f"{route.called}."
            )
        if name in route.not_options:
            raise ValueError(f"{_option(name)} is for one table. Here each section has its own.")
        for replaced in form.keys[name].replaces:
            section.pop(replaced, None)
    return replace(study, values={**values, **top, form.name: section | own})


def _freed(values: Mapping[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """A copy in which no column keeps the role that the study gave it, if an option names it."""

    def columns(value: Any) -> list[str]:
        return [value] if isinstance(value, str) else value

    def key(text: str) -> str:
        return name_key(split_unit(text)[0])

    named = {
        key(text)
        for role in options.keys() & _ROLES
        for text in split_names(columns(options[role]))
    }
    freed = dict(values)
    for role in values.keys() & _ROLES:
        kept = [text for text in columns(values[role]) if key(text) not in named]
        if kept != columns(values[role]):
            freed[role] = kept
            if not kept:
                del freed[role]
    return freed


def _option(key: str) -> str:
    return f"--{key.replace('_', '-')}"
