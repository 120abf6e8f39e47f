"""A table of unit load cases: a row for each location and load."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from envelope.io.tables._table import Table
from envelope.names._spelling import listed, name_key, quoted, split_unit
from envelope.study.routes._inputs import Inputs
from envelope.study.routes._units import require_same_unit, stated_unit
from envelope.study.schema._toml import Section
from surrogates.base._typing import FloatArray, IntArray

# Each component's subscripts as solvers write them. A lone x would be a coordinate.
_COMPONENTS = {
    "xx": "xx|11|(?<=.)x",
    "yy": "yy|22|(?<=.)y",
    "zz": "zz|33|(?<=.)z",
    "xy": "xy|yx|12",
    "yz": "yz|zy|23",
    "zx": "zx|xz|13|31",
}


class UnitCases(NamedTuple):
    """The stresses under one unit of each load."""

    stresses: FloatArray  # (locations, loads, 6)
    locations: Any
    units: dict[str, str | None]  # of the loads
    source: str  # where the loads are named
    stress_unit: tuple[str | None, str]


def read_unit_table(section: Section, inputs: Inputs) -> UnitCases:
    """Read the section's table."""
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
    inputs.use(section, [*columns, load, applied, *components])
    places, locations = pd.factorize(np.array(spots, dtype=object))
    _require_each_once(table, places, list(locations), cases, list(units))
    size = table.numbers(applied) if applied else np.ones(len(table))
    if not size.all():
        place = table.place(int(np.argmax(size == 0)), applied)
        raise ValueError(f"{place}: the applied load is 0. Give the load that caused the stresses.")
    stresses = np.zeros((len(locations), len(units), len(components)))
    stresses[places, cases] = table.frame(components).to_numpy() / size[:, None]
    return UnitCases(stresses, locations, units, table.source, stated_unit(section, table, stated))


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
