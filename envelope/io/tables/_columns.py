"""Which columns are loads, and which are IDs or notes to be carried along."""

import re
from collections.abc import Collection, Mapping
from itertools import islice

import pandas as pd

from envelope.io.tables._cells import Cells
from envelope.io.tables.parsing._numbers import is_missing, is_number, parse_number
from envelope.names._headings import (
    names_condition,
    names_dimension,
    names_load,
    names_response,
    names_strength,
)
from envelope.names._spelling import (
    is_load_unit,
    listed,
    name_key,
    option,
    quoted,
    same_quantity,
    same_unit,
)
from surrogates.base._warnings import warn

_SERIAL_ROWS = 6  # fewer steps of one, from any start but 0 or 1, could well be loads
_SIZE = re.compile("temp|length|depth")


def load_columns(table: Cells, exclude: set[str]) -> list[str]:
    """Return the columns of loads, at least one."""
    loads, counters = _loads_and_counters(table, exclude)
    for name in table.names:
        if name in loads and name in table.unnamed:
            raise ValueError(
                f"{table.source}: {name} holds numbers but has no name. Give it one in the header: "
                "'note' if it is not to be used."
            )
        if name not in exclude and name not in table.unnamed:
            _warn_if_doubtful(table, name, loads, counters)
    if not loads:
        raise ValueError(
            f"{table.source} has no column of numbers to use, apart from IDs, notes and outcomes. "
            f"Its columns are {listed(table.names)}. Name the one to use, or give it a unit in "
            "the header, as in 'Px [kN]'."
        )
    return loads


def _loads_and_counters(table: Cells, exclude: set[str]) -> tuple[list[str], list[str]]:
    numeric = [name for name in table.numeric_names() if name not in exclude]
    counters = [name for name in numeric if is_counter(table, name)]
    if counters == numeric:
        counters = [name for name in counters if name in table.unnamed]
    return [name for name in numeric if name not in counters], counters


def _warn_if_doubtful(table: Cells, name: str, loads: list[str], counters: list[str]) -> None:
    column, ignore = f"{table.source}: column {quoted(name)}", option("ignore", name)
    measured = f"If it is a measured quantity, give it a unit in the header, as in '{name} [kN]'."
    if table.is_label(name):
        if looks_measured(table, name):
            warn(f"{column} is named like an ID, so is not used.", "column_left_out", measured)
    elif name in counters:
        warn(f"{column} only counts the rows, so it is not used.", "column_left_out", measured)
    elif name in loads and any(map(table.units.get, loads)) and could_be_id(table, name):
        warn(
            f"{column} is taken for a load, though it has no unit and only whole numbers.",
            "id_as_load",
            f"If it is an ID, add {ignore}; if not, give it a unit.",
        )
    elif name in loads and not names_load(name, table.units[name]) and _could_be_code(table, name):
        warn(
            f"{column} is taken for a load, with 1.5-3 read as 0.0015.",
            "id_as_load",
            f"If it is an ID, add {ignore}; if not, give it a unit.",
        )
    elif name not in loads and all(map(is_missing, table.cells(name))):
        remedy = f"Fill it in, or add {ignore}."
        warn(f"{column} holds no values, so it is not used.", "column_left_out", remedy)


def value_column(table: Cells, exclude: set[str], *, strengths: bool = False) -> str:
    """Return the only column of numbers or, of ``strengths``, the one among a coupon's readings."""
    if len(table.names) == 1:
        return table.names[0]
    found, _ = _loads_and_counters(table, exclude)
    if strengths and len(found) > 1 and (strength := _only_strength(table, found)):
        return strength
    if len(found) > 1 and table.unnamed.isdisjoint(found):
        raise ValueError(
            f"{table.source} has several columns of numbers: {listed(found)}. "
            f"{_how_to_choose(table, found, strengths)}"
        )
    return load_columns(table, exclude)[0]


def _how_to_choose(table: Cells, found: list[str], strengths: bool) -> str:
    """Choosing the column alone would pool the conditions, so those come first."""
    remedy = "Choose one with --column (column in a study file)."
    sizes = [name for name in found if names_dimension(name) or name_key(name) == "thk"]
    conditions = [n for n in found if names_condition(n, table.units[n]) and n not in sizes]
    conditions = conditions or (sizes if len(sizes) == len(found) - 1 else [])
    if 0 < len(conditions) < len(found):
        at = option("at", *(f"{name}=VALUE" for name in conditions))
        advice = (
            f"{listed(conditions)} looks like a condition: add {option('conditions', *conditions)} "
            f"for a value at each level{f', or in envelope basis {at} for a trend' * strengths}. "
            f"If it has no bearing, add {option('ignore', *conditions)}."
        )
        return advice if len(conditions) == len(found) - 1 else f"{remedy} {advice}"
    if strengths and len({table.units[name] for name in found} - {None}) < 2:
        remedy += " If each is a batch of one strength, add --batch-columns."
    return f"{remedy} Name any condition with --conditions{' or --at' * strengths}."


def _only_strength(table: Cells, found: list[str]) -> str | None:
    """The strength, where every other number is a constant, a size or another kind of reading."""
    constant = [name for name in found if len(set(table.cells(name))) == 1]
    found = [name for name in found if name not in constant]
    if len(found) == 1 and is_load_unit(table.units[found[0]]):
        return found[0]
    strengths = [name for name in found if names_strength(name)]
    if len(strengths) != 1 or not (unit := table.units[strengths[0]]):
        return None
    for name in set(found) - set(strengths):
        rival = table.units[name] in (unit, None) and "modulus" not in name_key(name)
        if rival or not (names_dimension(name) or names_response(name)):
            return None
    return strengths[0]


def read_loads(table: Cells, names: list[str]) -> pd.DataFrame:
    """Read columns that were taken for loads unasked; a refusal says how to leave one out."""
    columns, faults = {}, {}
    for name in names:
        try:
            columns[name] = table.numbers(name)
        except ValueError as error:
            faults[name] = str(error)
    if not faults:
        return pd.DataFrame(columns)
    message = next(iter(faults.values()))
    if columns:
        message += (
            f"\nEvery column of numbers is taken for a load. To leave out {listed(faults)}, add "
            f"{option('loads', *columns)} (loads in a study file)."
        )
    raise ValueError(message)


def matching_loads(
    table: Cells, units: Mapping[str, str | None], other_source: str, text: Collection[str]
) -> pd.DataFrame:
    """Return the loads that another file defines, under its names and in its order."""
    own = {name: table.find(name) for name in units}
    if len(set(own.values())) < len(own):
        raise ValueError(
            f"{table.source} needs a column for each of {listed(units)}, spelt exactly so. "
            f"Its columns are {listed(table.names)}."
        )
    for name, unit in units.items():
        table.require_unit(own[name], unit, other_source)
        _require_title_unit(table, own[name], unit, other_source)
        if bool(unit) != bool(table.units[own[name]]):
            here, there = (table.source, other_source)[:: -1 if unit else 1]
            warn(
                f"{name!r} is in {unit or table.units[own[name]]} in {here}, and has no unit in "
                f"{there}. The same unit is assumed.",
                "unit_assumed",
                "State it in both headers.",
            )
    others = table.without(own.values()).numeric_names()
    if unused := [name for name in others if not is_counter(table, name)]:
        warn(
            f"{table.source}: the numbers in {listed(unused)} play no part in the answer, because "
            f"the loads of {other_source} are {listed(units)}.",
            "column_left_out",
            f"If they load the part, fit with them; if not, add {option('ignore', *unused)}.",
        )
    return pd.DataFrame(
        {
            name: table.text(column, allow_blank=False) if name in text else table.numbers(column)
            for name, column in own.items()
        }
    )


def _require_title_unit(table: Cells, name: str, unit: str | None, other_source: str) -> None:
    stated = [own for own in table.title_units if unit and same_quantity(own, unit)]
    if stated and not table.units[name] and not any(same_unit(own, str(unit)) for own in stated):
        table.doubt(
            f"{name!r} is in {stated[0]} by the title of {table.source}, but in {unit} in "
            f"{other_source}.",
            "Units are not converted: use the same one in both, and state it in the header.",
        )


def looks_measured(table: Cells, name: str) -> bool:
    """Say whether a column starts with numbers that are not all whole, unlike IDs."""
    cells = list(islice(table.cells(name), 100))
    return all(map(is_number, cells)) and any(
        parse_number(c.replace(",", "."), ".") % 1 > 0 for c in cells
    )


def _could_be_code(table: Cells, name: str) -> bool:
    return all(re.fullmatch(r"\d+\.\d+-\d+", cell) for cell in islice(table.cells(name), 100))


def could_be_id(table: Cells, name: str) -> bool:
    """Say whether a column starts with plain whole numbers, and has no sign that it is measured."""
    if table.units[name] or names_load(name, None) or _SIZE.search(name_key(name)):
        return False
    return all(cell.removesuffix(".0").isdecimal() for cell in islice(table.cells(name), 100))


def is_counter(table: Cells, name: str) -> bool:
    """Say whether a column goes up in ones, as 1, 2, 3... or 101, 102, 103... do."""
    if not could_be_id(table, name):
        return False
    if name in table.unnamed and name == table.names[0]:  # a pandas index, perhaps shuffled
        return all(cell.isdecimal() for cell in table.cells(name))
    first = next(table.cells(name)).removesuffix(".0")
    if len(first) > 18 or len(table) < (3 if first in ("0", "1") else _SERIAL_ROWS):
        return False
    return all(
        cell.removesuffix(".0") == str(count)
        for count, cell in enumerate(table.cells(name), int(first))
    )
