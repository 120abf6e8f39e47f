"""A linear stress model, from a table of unit load cases or from a solver's own files."""

import hashlib
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from envelope.elements._stress import LinearStress
from envelope.io.solvers._deck import STORED_DECK
from envelope.io.solvers._results import HEAD_BYTES, SolverFile, solver_of
from envelope.io.solvers._unit_cases import read_unit_cases
from envelope.io.tables._table import Table
from envelope.names._spelling import listed, name_key, quoted, split_unit
from envelope.study.routes._fitted import Findings
from envelope.study.routes._inputs import Input, Inputs, find_load, require_same_unit, stated_unit
from envelope.study.routes._regions import REGIONS
from envelope.study.routes.stress._stress import Stress
from envelope.study.schema._keys import Key, numbers_by_name, refuse, require
from envelope.study.schema._toml import READER_KEYS, Section
from surrogates.base._typing import FloatArray, IntArray
from surrogates.base._warnings import NOT_RUN, warn

# Each component's subscripts as solvers write them. A lone x would be a coordinate.
_COMPONENTS = {
    "xx": "xx|11|(?<=.)x",
    "yy": "yy|22|(?<=.)y",
    "zz": "zz|33|(?<=.)z",
    "xy": "xy|yx|12",
    "yz": "yz|zy|23",
    "zx": "zx|xz|13|31",
}
CRITERIA = {
    "von_mises": "the von Mises stress",
    "tresca": "the Tresca stress",
    "max_principal": "the greatest tension (so failure in compression is not seen)",
}


class UnitCases(NamedTuple):
    """The stresses under one unit of each load."""

    stresses: FloatArray  # (locations, loads, 6)
    locations: Any
    units: dict[str, str | None]  # of the loads
    source: str  # where the loads are named
    stress: Stress  # as yet without its model


def _applied(section: Section, key: str) -> dict[str, Any]:
    loads = section.section(key)
    if any(isinstance(size, list) for size in loads.values.values()):
        cases = len(loads.array(next(iter(loads))))
        return {name: loads.array(name, shape=(cases,)).tolist() for name in loads}
    return numbers_by_name(section, key)


KEYS = {
    "applied": Key(_applied, "each load's size, in the order of the solver's cases", since=2),
    "skip": Key(Section.texts, "types of element that you check in another way", since=2),
    "regions": REGIONS,
}


def check(section: Section) -> None:
    """Refuse the keys of a table beside those of a solver's files."""
    if "applied" in section:
        refuse(section, [*READER_KEYS, "ignore"], "a solver's files")
    elif "skip" in section:
        require(section, ["applied"], "a solver's files, which skip is for")


def read(section: Section, inputs: Inputs, findings: Findings) -> Stress:
    """Return the linear stress of the study's loads."""
    cases = (_from_solver if "applied" in section else _from_table)(section, inputs, findings)
    units, part = cases.units, inputs.part
    names = [find_load(text, units, part, "loads")[0] for text in part.values.get("loads", units)]
    if len(set(names)) < len(names):
        raise part.error("loads", "names a load twice.")
    if not inputs.loads:
        inputs.define_loads({name: units[name] for name in names}, cases.source)
    for own, name in zip(inputs.loads, names, strict=True):
        inputs.agree(own, units[name], cases.source)
    if left_out := [name for name in units if name not in names]:
        warn(
            f"{cases.source} also has {listed(left_out)}, held at zero as they are not in loads.",
            "loads_left_out",
        )
    criterion = section.text("criterion")
    findings.assumptions.append(
        f"The structure is linear, and fails by {CRITERIA[criterion]} at one of the locations "
        "listed. This model does not see buckling, fatigue or other locations."
    )
    stresses = cases.stresses
    if names != list(units):  # a copy of a large model is costly
        stresses = stresses[:, [list(units).index(name) for name in names]]
    model = LinearStress(stresses, criterion, locations=cases.locations, load_names=inputs.loads)
    return cases.stress._replace(model=model)


def _from_table(section: Section, inputs: Inputs, findings: Findings) -> UnitCases:
    try:
        cases = _read_table(section, inputs)
    except ValueError as error:
        path = section.path("file")
        if not path.is_file():
            raise
        with path.open("rb") as stream:
            program = solver_of(stream.read(HEAD_BYTES))
        if not program:
            raise
        raise section.error(
            "applied",
            f"is missing. {path.name} holds {program} results, which do not say what loads caused "
            'them. Give those in the order of the cases, as in applied = { "N [kN]" = 10, '
            '"V [kN]" = 1 }, in a study with format = 2.',
        ) from error
    findings.evidence.append(
        f"Stress model: {len(cases.units)} unit load case(s) at {len(cases.locations):,} "
        "location(s)."
    )
    return cases


def _from_solver(section: Section, inputs: Inputs, findings: Findings) -> UnitCases:
    applied, source = section.values["applied"], f"{section.file} ({section.name}.applied)"
    units = dict(map(split_unit, applied))
    if len(set(map(name_key, units))) < len(applied):
        raise section.error("applied", "names a load twice.")
    copies = inputs.large_files(section)
    files = [SolverFile(file.path, stored=file.sha256 in inputs.recorded) for file in copies]
    read = read_unit_cases(
        files, dict(zip(units, applied.values(), strict=True)), skip=section.values.get("skip", ())
    )
    if all(read._decks):  # so that the result folder can be verified again
        for file, deck in zip(files, filter(None, read._decks), strict=True):
            path, digest = file.path.with_suffix(STORED_DECK), hashlib.sha256(deck).hexdigest()
            inputs.files.append(Input(section.name, path, digest, deck))
    findings.evidence.append(f"Stress model: {read.summary}")
    findings.add(read.verified)
    if read.superposition.status == NOT_RUN:
        findings.not_checked.append(
            "No combined case tests the solver's results, so a wrong size or order in applied "
            "would not be seen."
        )
    if read.skipped:
        findings.not_checked.append(
            f"Elements of type {', '.join(read.skipped)} are skipped. They carry stress and could "
            "govern, so check them in another way."
        )
    unit = stated_unit(section, None)
    stress = Stress(
        None,
        unit,
        coordinates=read._coordinates,
        sets=read._sets,
        axes=read._axes,
        verified=read.verified,
    )
    return UnitCases(read.unit_stresses, read.locations, units, source, stress)


def _read_table(section: Section, inputs: Inputs) -> UnitCases:
    """A table with a row for each location and load."""
    table = inputs.table(section, cases=True)
    load, applied = table.find("load"), table.get("applied")
    components = [_component_column(table, name) for name in _COMPONENTS]
    stated = max(components, key=lambda name: bool(table.units[name]))
    for name in components:
        pairs = [(table.units[c], f"{table.source}, column {c!r}") for c in (stated, name)]
        require_same_unit("The stress", *pairs)

    cases, units = _load_cases(table, load, applied)
    spots, columns = table.locations(
        load, [applied, *components, *section.values.get("ignore", ())]
    )
    places, locations = pd.factorize(np.array(spots, dtype=object))
    _require_each_once(table, places, list(locations), cases, list(units))
    size = table.numbers(applied) if applied else np.ones(len(table))
    if not size.all():
        place = table.place(int(np.argmax(size == 0)), applied)
        raise ValueError(f"{place}: the applied load is 0. Give the load that caused the stresses.")
    stresses = np.zeros((len(locations), len(units), len(components)))
    stresses[places, cases] = table.frame(components).to_numpy() / size[:, None]
    axes = _coordinate_columns(table)
    inputs.use(section, [*columns, *axes, load, applied, *components])
    coordinates = np.zeros((len(locations), 3)) if axes else None
    if coordinates is not None:
        coordinates[places, : len(axes)] = table.frame(axes).to_numpy()
    stress = Stress(None, stated_unit(section, table, stated), coordinates=coordinates)
    return UnitCases(stresses, locations, units, table.source, stress)


def _coordinate_columns(table: Table) -> list[str]:
    """The columns x and y, and z if there is one, where they are all numbers."""
    axes = [name for axis in "xyz" if (name := table.get(axis))]
    try:
        table.frame(axes)
    except ValueError:
        return []
    return axes if table.get("x") and table.get("y") else []


def _component_column(table: Table, component: str) -> str:
    pattern = re.compile(rf"(?:s|sig|sigma|σ|t|tau|τ|stress)?(?:{_COMPONENTS[component]})")
    found = [name for name in table.names if pattern.fullmatch(name_key(name))]
    if len(found) != 1:
        raise ValueError(
            f"{table.source} needs one column for the stress {component}, and has "
            f"{listed(found) or 'none'}. Give all of {', '.join(_COMPONENTS)}, with zeros where "
            "a component is absent."
        )
    return found[0]


def _load_cases(
    table: Table, load: str, applied: str | None
) -> tuple[IntArray, dict[str, str | None]]:
    """Each row's load as a position, and the loads' units, from cells such as ``Px [N]``."""
    codes, cells = pd.factorize(np.array(table.text(load, allow_blank=False), dtype=object))
    named = [split_unit(cell) for cell in cells]
    shared = table.units[applied] if applied else table.units[load]
    units: dict[str, str | None] = {}
    for code, (name, unit) in enumerate(named):
        here = unit, table.place(int(np.argmax(codes == code)), load)
        require_same_unit(repr(name), (units.get(name) or shared, table.source), here)
        units[name] = units.get(name) or unit or shared
    return np.array([list(units).index(name) for name, _ in named])[codes], units


def _require_each_once(
    table: Table, places: IntArray, locations: list[str], cases: IntArray, loads: list[str]
) -> None:
    pairs = pd.Index(places * len(loads) + cases)
    if pairs.has_duplicates:
        row = int(pairs.duplicated().argmax())
        raise ValueError(
            f"{table.place(row)} repeats the load {quoted(loads[cases[row]])} at one location. "
            "Give one row for each location and load, with a column named location, and "
            "another for any integration point or fibre."
        )
    short = np.flatnonzero(np.bincount(places) < len(loads))
    if short.size:
        missing = min(set(range(len(loads))) - set(cases[places == short[0]]))
        raise ValueError(
            f"{table.source} has no row for the load {quoted(loads[missing])} at the location "
            f"{quoted(locations[short[0]])}. Add one, with zeros if that load causes no stress."
        )
