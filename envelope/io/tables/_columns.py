"""Roles: the columns of loads, values and margins, and those that group the rows."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from envelope.io._limits import MAX_COLUMNS
from envelope.io.tables._cells import Cells, could_be_id, is_counter, looks_measured
from envelope.io.tables._numbers import holds_numbers, is_number
from envelope.io.tables._roles import Roles, joint_codes
from envelope.names._spelling import (
    forward_filled,
    is_load_unit,
    listed,
    name_key,
    option,
    quoted,
    same_quantity,
    same_unit,
    split_unit,
    unescaped,
    words,
)
from envelope.names._vocabulary import (
    LOCATIONS,
    NO_UNITS,
    PERCENT,
    ends_in_batch,
    hints_at_group,
    hints_at_margin,
    is_missing,
    is_note,
    names_condition,
    names_dimension,
    names_group,
    names_load,
    names_margin,
    names_modulus,
    names_response,
    names_specimen,
    names_strength,
)
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._warnings import warn

_HEAD = 50_000  # rows in which an ID that repeats will have done so
_STEPPED_SPECIMENS = 5  # so many that each end in their one failure are no chance
_ROWS_EACH_SIDE = 5  # fewer could part at 0 or 1 by chance
_LARGEST_RATIO = 200  # of a median, which leaves room for percentages
_ROWS_A_CONDITION = 3  # a column named "condition" with fewer names load cases
_LEAST_PERCENT = 5  # numbers in per cent that mostly lie below this could be ratios
_ACROSS = 5  # rows that differ so many times more than columns do are quantities, not cases

# Loads and values


def load_columns(table: Cells, exclude: set[str]) -> list[str]:
    """Return the columns of loads, at least one. Warn of any other that could be one."""
    loads, counters = _loads_and_counters(table, exclude)
    for name in table.carried_columns(exclude):
        if not table.columns[name].unnamed:
            _warn_of_column(table, name, loads, counters)
        elif name in loads:
            raise ValueError(
                f"{table.source}: {name} holds numbers but has no name. Give it one in the header, "
                f"or name it as {quoted(name)} in --loads, --column or --ignore."
            )
    if len(loads) > len(table):
        refuse_transposed(table, loads)
    if not loads:
        raise ValueError(
            f"{table.source} has no column of numbers to use, apart from IDs, notes and outcomes. "
            f"Its columns are {listed(table.names)}. Name the one to use, or give it a unit in "
            "the header, as in 'Px [kN]'. Name a column of passes and failures with --outcome."
        )
    return loads


def _loads_and_counters(table: Cells, exclude: set[str]) -> tuple[list[str], list[str]]:
    numeric = [name for name in table.numeric_names() if name not in exclude]
    counters = [name for name in numeric if is_counter(table, name)]
    if counters == numeric:
        counters = [name for name in counters if table.columns[name].unnamed]
    return [name for name in numeric if name not in counters], counters


def _warn_of_column(table: Cells, name: str, loads: list[str], counters: list[str]) -> None:
    column, ignore = f"{table.source}: column {quoted(name)}", option("ignore", name)
    measured = f"If it is a measured quantity, give it a unit in the header, as in '{name} [kN]'."
    if_id = f"If it is an ID, add {ignore}; if not, give it a unit."
    if table.is_label(name):
        if looks_measured(table, name):
            warn(f"{column} is named like an ID, so is not used.", "column_left_out", measured)
    elif name in counters:
        # Rows are numbered from 1 in the first column, and real loads that have units show it.
        first = name == table.names[0] and next(table.cells(name)) == "1"
        if not (first and all(map(table.units.get, loads))):
            warn(f"{column} only counts the rows, so it is not used.", "column_left_out", measured)
    elif name not in loads:
        if all(map(is_missing, table.cells(name))):
            remedy = f"Fill it in, or add {ignore}."
            warn(f"{column} holds no values, so it is not used.", "column_left_out", remedy)
    elif any(map(table.units.get, loads)) and could_be_id(table, name):
        detail = f"{column} is taken for a load, though it has no unit and only whole numbers."
        warn(detail, "id_as_load", if_id)
    elif not names_load(name, table.units[name]) and _could_be_code(table, name):
        warn(f"{column} is taken for a load, with 1.5-3 read as 0.0015.", "id_as_load", if_id)


def _could_be_code(table: Cells, name: str) -> bool:
    return all(re.fullmatch(r"\d+\.\d+-\d+", cell) for cell in table.head(name))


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


def value_column(table: Cells, exclude: set[str], *, strengths: bool = False) -> str:
    """Return the only column of numbers or, of ``strengths``, the one among a coupon's readings."""
    if len(table.names) == 1:
        return table.names[0]
    found, _ = _loads_and_counters(table, exclude)
    if strengths and len(found) > 1 and (strength := _only_strength(table, found)):
        return strength
    if len(found) > 1 and not any(table.columns[name].unnamed for name in found):
        refuse_transposed(table, found)
        raise ValueError(
            f"{table.source} has several columns of numbers: {listed(found)}. "
            f"{_how_to_choose(table, found, strengths)}"
        )
    return load_columns(table, exclude)[0]


def _how_to_choose(table: Cells, found: list[str], strengths: bool) -> str:
    """Say how to choose the column. To choose it alone would pool any conditions."""
    remedy = "Choose one with --column (column in a study file)."
    sizes = [name for name in found if names_dimension(name)]
    conditions = [n for n in found if names_condition(n, table.units[n]) and n not in sizes]
    conditions = conditions or (sizes if len(sizes) == len(found) - 1 else [])
    if 0 < len(conditions) < len(found):
        at = option("at", *(f"{name}=VALUE" for name in conditions))
        trend = f", or in envelope basis {at} for a trend" if strengths else ""
        advice = (
            f"{listed(conditions)} looks like a condition: add {option('conditions', *conditions)} "
            f"for a value at each level{trend}. If it has no bearing, add "
            f"{option('ignore', *conditions)}."
        )
        return advice if len(conditions) == len(found) - 1 else f"{remedy} {advice}"
    if strengths and len({table.units[name] for name in found} - {None}) < 2:
        remedy += " If each is a batch of one strength, add --batch-columns."
    return remedy


def _only_strength(table: Cells, found: list[str]) -> str | None:
    """Return the strength, if every other number is a constant, a size or another reading."""
    constant = [name for name in found if len(set(table.cells(name))) == 1]
    found = [name for name in found if name not in constant]
    if len(found) == 1 and is_load_unit(table.units[found[0]]):
        return found[0]
    strengths = [name for name in found if names_strength(name)]
    if len(strengths) != 1 or not (unit := table.units[strengths[0]]):
        return None
    for name in set(found) - set(strengths):
        rival = table.units[name] in (unit, None) and not names_modulus(name)
        if rival or not (names_dimension(name) or names_response(name)):
            return None
    return strengths[0]


def refuse_transposed(table: Cells, names: list[str]) -> None:
    """Refuse columns that could be specimens, because each row holds a quantity of its own.

    The rows then state units, or differ far more than the cells within a row do.
    """
    labels = table.carried_columns(names)
    if not labels or len(names) < 3 or len(table) > MAX_COLUMNS:
        return
    units = {split_unit(cell)[1] for cell in table.cells(labels[0])}
    values = pd.DataFrame({name: table.loose_numbers(name) for name in names})
    apart = values.mean(axis=1).std() > _ACROSS * values.std(axis=1).max()
    if None not in units or len(units) > 2 or (apart and not could_be_id(table, labels[0])):
        raise ValueError(
            f"{table.source}: each row seems to hold one quantity: "
            f"{listed(table.head(labels[0]))}. If each column is a specimen, add --transposed "
            "(transposed in a study file). If not, name the columns to use."
        )


def batch_columns(table: Cells, roles: Roles) -> list[str]:
    """Return the columns that are batches: as asked, or named as ``Lot 1`` and ``Lot 2`` are."""
    unused = table.without(roles.columns())
    found = [
        name
        for name in unused.names
        if holds_numbers(table.blocks[name])
        and not (is_counter(table, name) or names_specimen(name))
    ]
    others = roles.given().keys() - {"batch_columns", "conditions", "ignore"}
    if roles.batch_columns and (others or len(found) < 2):
        raise ValueError(
            f"{table.source}: --batch-columns needs two or more columns of strengths, and no other "
            f"role but --conditions and --ignore. The columns of numbers are {listed(found)}."
        )
    tags = [name_key(name) for name in found if hints_at_group(name, "batch")]
    numbered = len(tags) == len(found) > 1 and len({tag[:3] for tag in tags}) == 1
    if not (roles.batch_columns or (numbered and not others)):
        return []
    if not roles.conditions and not table.recorded:
        refuse_transposed(unused, found)
    return found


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
        if own[name] in table.fractions and unit == "%":
            warn(
                f"{name!r} is in % in {other_source}, but {table.source} holds 85% as 0.85.",
                "unit_assumed",
                "Write plain numbers in both, with the same unit in both headers.",
            )
        elif bool(unit) != bool(table.units[own[name]]):
            here, there = (other_source, table.source) if unit else (table.source, other_source)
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
    columns: dict[str, Any] = {}
    for name, column in own.items():
        if name in text:
            cells = table.text(column, allow_blank=False)
            columns[name] = list(map({cell: unescaped(cell) for cell in set(cells)}.get, cells))
        else:
            columns[name] = table.numbers(column)
    return pd.DataFrame(columns)


def _require_title_unit(table: Cells, name: str, unit: str | None, other_source: str) -> None:
    stated = [own for own in table.title_units if unit and same_quantity(own, unit)]
    if stated and not table.units[name] and not any(same_unit(own, str(unit)) for own in stated):
        table.refuse_ambiguous(
            f"{name!r} is in {stated[0]} by the title of {table.source}, but in {unit} in "
            f"{other_source}.",
            "Units are not converted: use the same one in both, and state it in the header.",
        )


# Margins


def read_ratios(table: Cells, name: str) -> FloatArray:
    """Return a column of margins as ratios, whether its cells or its header are in per cent."""
    values = table.without_percent_signs([name]).numbers(name, allow_infinite=True)
    if table.has_percent_signs(name):
        return values / 100
    if name in table.fractions or not any(
        map(PERCENT.search, (table.label(name), *table.titles(name)))
    ):
        return values
    if np.mean(np.abs(values) < _LEAST_PERCENT) > 0.75:
        table.refuse_ambiguous(
            f"{table.source}: the header of {quoted(name)} says per cent, but its numbers are as "
            "small as ratios.",
            "If 1 means 100%, take per cent out of the header. If it means 1%, write % after each "
            "number.",
        )
        return values
    return values / 100


def margin_columns(unused: Cells, failed: BoolArray | None) -> list[str]:
    """Return the columns that are named like a margin, or that part the outcomes at 0 or 1."""
    found = []
    for name in unused.names:
        if not holds_numbers(unused.blocks[name]):
            continue
        named, unit = names_margin(name), unused.units[name]
        surely = named and unit in (None, "%") and names_margin(name, surely=True)
        if surely or (named and failed is None) or _is_named_ratio(unused, name):
            found.append(name)
        elif failed is not None and (named or not (unit or names_load(name, None))):
            least = 1 if named else _ROWS_EACH_SIDE
            if _parts_outcomes(unused, name, failed, least):
                found.append(name)
    return found


def is_ratio(values: FloatArray, unit: str | None) -> bool:
    """Say whether finite numbers have the unit and the size of a failure index or the like."""
    return unit in NO_UNITS and len(values) > 0 and bool(np.median(abs(values)) < _LARGEST_RATIO)


def _is_named_ratio(table: Cells, name: str) -> bool:
    """Say whether a column has a margin's initials and numbers. A negative RF1 is a reaction."""
    table = table.without_percent_signs([name])
    if table.units[name] not in NO_UNITS or not any(map(hints_at_margin, table.titles(name))):
        return False
    values = table.loose_numbers(name)
    values = values[np.isfinite(values)]
    if not is_ratio(values, table.units[name]) or np.ptp(values) == 0:
        return False
    whole = np.array_equal(values, values.round())
    if whole and table.units[name] != "%" and (table.is_label(name) or values.max() < 20):
        return False  # a flag, or the number of a mode
    return values.min() >= 0 or not (words(name)[:1] == ["rf"] and len("".join(words(name))) < 4)


def _parts_outcomes(table: Cells, name: str, failed: BoolArray, least: int) -> bool:
    """Say whether the failures and the survivals lie on either side of 0 or of 1."""
    if min(failed.sum(), np.sum(~failed)) < least:
        return False
    try:
        values = table.numbers(name, allow_infinite=True)
    except ValueError:
        return False
    if np.array_equal(values, np.round(values)):
        return False
    fell, held = values[failed], values[~failed]
    return bool(held.max() <= 1 <= fell.min() or any(fell.max() <= x <= held.min() for x in (0, 1)))


def margin_remedy(names: list[str]) -> str:
    """Say how to fit these columns as margins."""
    return f"add {option('margin', *names)} and --kind ([margins] in a study file)"


# Batches and conditions, which are found unasked: to overlook one overstates the strength


def starting_roles(table: Cells, roles: Roles, kind: str, keys: set[str]) -> Roles:
    """Return the roles in the table's spelling, with any batch and conditions that it has.

    ``keys`` are the further roles that this ``kind`` of evidence takes. Any other is refused.
    """
    for key in sorted(roles.given().keys() - keys - {"batch", "conditions", "ignore"}):
        flag = key.replace("_", "-")
        raise ValueError(f"{table.source} is read as {kind}, so --{flag} has no use. Leave it out.")
    roles = roles.spelt_as_in(table)
    unused = table.without(replace(roles, column=None).columns())
    if roles.loads is None and "loads" in keys:  # a load may be named "heat" or "charge"
        unused = unused.without(unused.numeric_names())
    batches, conditions = _group_columns(unused, "batch"), _group_columns(unused, "condition")
    if kind != "strengths":  # one that is passed over here is checked as an unused column
        batches = [name for name in batches if _group_count(table, name)]
        batches = batches[:1] if kind == "values" or roles.loads == [] else batches
        most = len(table) / _ROWS_A_CONDITION
        conditions = [name for name in conditions if 1 < _group_count(table, name) <= most]
    elif len(conditions) > 1:
        conditions = [n for n in conditions if len(set(table.cells(n))) > 1] or conditions[:1]
    if not roles.batch and not roles.batch_columns:
        if len(batches) > 1:
            cause = f"{table.source}: each of {listed(batches)} could be the batch."
            table.refuse_ambiguous(cause, "Choose with --batch (batch in a study file).")
        roles = replace(roles, batch=batches[0] if len(batches) == 1 else None)
    if roles.conditions is None and not table.recorded:
        roles = replace(roles, conditions=conditions or None)
    return roles.spelt_as_in(table)


def batch_of_something(table: Cells, roles: Roles) -> str | None:
    """Return the one column such as ``Prepreg lot``, where no other names the batches.

    Studies do not look for it, since a stored one that has no batch must keep its answer.
    """
    unused = table.without(roles.spelt_as_in(table).columns())
    if roles.batch or roles.batch_columns or _group_columns(unused, "batch"):
        return None
    names = [n for n in unused.names if ends_in_batch(n) and not table.units[n]]
    repeats = len(names) == 1 and 0 < _group_count(table, names[0]) <= len(table) / 2
    return names[0] if repeats else None


def _group_columns(table: Cells, kind: str) -> list[str]:
    """Find the "batch" or "condition" columns, under names such as ``Batch #`` or ``Lot No.``."""
    return [
        name
        for name in table.names
        if not table.units[name] and any(names_group(title, kind) for title in table.titles(name))
    ]


def _group_count(table: Cells, name: str) -> int:
    """Return how many groups a column names; 0 if some row has none."""
    try:
        return len(set(group_labels(table, name)))
    except ValueError:
        return 0


def group_labels(table: Cells, name: str) -> list[str]:
    """Return each row's group. One that is named once, on its first row, holds until the next.

    "dry", "Dry" and "dry." are one group, under the first of them; "a" and "A" are two.
    """
    cells = table.text(name)
    named = list(filter(None, cells))
    if cells[0] and len(named) <= len(cells) / 2 and all(a != b for a, b in pairwise(named)):
        cells = forward_filled(cells)
    elif len(named) < len(cells):
        table.text(name, allow_blank=False)
    first: dict[str, str] = {}
    spelt = {
        cell: first.setdefault(_label_key(cell), unescaped(cell)) for cell in dict.fromkeys(cells)
    }
    return list(map(spelt.__getitem__, cells))


def _label_key(cell: str) -> str:
    text = " ".join(unicodedata.normalize("NFKC", cell).split()).removesuffix(".")
    return text.casefold() if len(text) > 2 else text


def read_conditions(table: Cells, names: Iterable[str], *, as_labels: bool) -> pd.DataFrame:
    """Return conditions as numbers or as text. Only ``as_labels`` may a column mix the two."""
    columns: dict[str, Any] = {}
    for name in names:
        labels = group_labels(table, name)
        numeric = [is_number(label) for label in set(labels)]
        if all(numeric) and "" in table.cells(name):
            columns[name] = pd.Series(table.numbers(name, allow_blank=True)).ffill()
        elif all(numeric) or (not as_labels and 2 * sum(numeric) > len(numeric)):
            columns[name] = table.numbers(name)
        else:
            columns[name] = labels
    return pd.DataFrame(columns, index=range(len(table)))


# Specimens that are loaded in steps


def specimen_codes(table: Cells, name: str, cells: IntArray) -> IntArray:
    """Return a number for each specimen. IDs start afresh in each batch and condition."""
    try:
        ids: NDArray[Any] = np.array(group_labels(table, name), dtype=object)
    except ValueError:  # a row with no ID is a specimen of its own
        ids = np.array([cell or row for row, cell in enumerate(table.cells(name))], dtype=object)
    return joint_codes(len(table), cells, ids)


def repeated_ids(unused: Cells, cells: IntArray) -> str | None:
    """Return the column of specimens' IDs, if every such column repeats one within a batch."""
    named = [name for name in unused.names if names_specimen(name) and not unused.units[name]]
    if any(len(set(unused.cells(name))) == len(unused) for name in named):
        return None
    counts = {name: specimen_codes(unused, name, cells).max() + 1 for name in named}
    best = max(counts, key=counts.__getitem__, default=None)
    return best if best and 1 < counts[best] < len(unused) else None


def stepped_specimens(
    unused: Cells, cells: IntArray, loads: pd.DataFrame, failed: BoolArray
) -> str | None:
    """Return the column whose repeats are the steps of one specimen, by its name or its pattern."""
    if name := repeated_ids(unused, cells):
        steps = _steps(specimen_codes(unused, name, cells), loads, failed)
        if not steps["revived"].any() and loads.shape[1]:
            return name
        if not loads.shape[1]:
            unused.refuse_ambiguous(
                f"{unused.source}: IDs repeat in {quoted(name)}.",
                f"To count each specimen once, add {option('specimen', name)}. If every row is a "
                f"specimen of its own, add {option('ignore', name)}.",
            )
            return None
        unused.refuse_ambiguous(
            f"{unused.place(int(steps['row'][steps['revived']].iloc[0]), name)}: this ID stands on "
            "several rows, which cannot be steps of one test, as it survives a load that it fails.",
            f"If they are different specimens, add {option('ignore', name)} (ignore in a study "
            f"file), or name the batches with --batch. If {quoted(name)} names batches, add "
            f"{option('batch', name)}.",
        )
        return None
    return _steps_by_pattern(unused, cells, loads, failed) if loads.shape[1] else None


def _steps_by_pattern(
    unused: Cells, cells: IntArray, loads: pd.DataFrame, failed: BoolArray
) -> str | None:
    """Return a column, under any name, each of whose values ends in one failure at its top load."""
    numeric = unused.numeric_names()
    for name in unused.names:
        head = list(islice(unused.cells(name), _HEAD))
        if is_note(name) or len(set(head)) == len(head):
            continue
        if name in numeric and not (could_be_id(unused, name) and _go_up_in_ones(head)):
            continue
        codes = specimen_codes(unused, name, cells)
        if np.bincount(codes, failed).max() != 1:
            continue
        steps = _steps(codes, loads.drop(columns=name, errors="ignore"), failed)
        ended = (steps["failures"] == 1) & (steps["rows"] > 1)
        if steps["revived"].any() or ended.sum() < _STEPPED_SPECIMENS:
            continue
        if name not in numeric:
            return name
        unused.refuse_ambiguous(
            f"{unused.source}: {quoted(name)} could be a load, or the ID of a specimen in steps.",
            f"Add {option('specimen', name)}, or name the loads with --loads.",
        )
    return None


def _go_up_in_ones(cells: list[str]) -> bool:
    numbers = set(map(float, filter(str.isdecimal, cells))) or {0.0}
    return max(numbers) - min(numbers) < 2 * len(numbers)


def _steps(codes: IntArray, loads: pd.DataFrame, failed: BoolArray) -> pd.DataFrame:
    """Count each specimen's rows and failures. One that survives a load it fails is "revived"."""
    size = load_sizes(loads)
    rows = pd.DataFrame(
        {"row": range(len(codes)), "fell": size.where(failed), "held": size.where(~failed)}
    ).groupby(codes)
    return pd.DataFrame(
        {
            "row": rows["row"].max(),
            "rows": rows.size(),
            "failures": rows["fell"].count(),
            "revived": rows["held"].max() > rows["fell"].min(),
        }
    )


def load_sizes(loads: pd.DataFrame) -> pd.Series:
    """Return a number for each row that grows with its loads, whatever their units."""
    return np.square(loads / loads.abs().max().replace(0, 1)).sum(axis=1)


# Locations in a table of unit cases


def locations(table: Cells, load: str, used: Iterable[str | None]) -> tuple[list[str], list[str]]:
    """Return each row's location, such as "12, fibre Z1", and the columns that name it.

    Where a load repeats at a node or an element, any further column that tells the rows apart, in
    the same way under every load, joins the name. Failing that, their order does.
    """
    first = table.get(*LOCATIONS)
    if first is None:
        return [""] * len(table), []
    cases = table.levels(load)[0]
    labels, names = table.text(first, allow_blank=False), [first]
    places = joint_codes(len(table), np.array(labels, dtype=object))
    unused = table.carried_columns([load, first, *used])
    for name in sorted(unused, key=lambda name: name in table.numeric_names()):
        if not _order(places, cases).any():
            break
        finer = joint_codes(len(table), places, table.levels(name)[0])
        if finer.max() > places.max() and _under_every_load(finer, cases):
            labels = [f"{a}, {name} {b}" for a, b in zip(labels, table.cells(name), strict=True)]
            places, names = finer, [*names, name]
    order = _order(places, cases)
    if order.any() and _under_every_load(joint_codes(len(table), places, order), cases):
        warn(
            f"{table.source} has several rows for one {quoted(first)} and load. Each is taken for "
            "a point of its own, in the same order under every load.",
            "locations_by_order",
            "Add a column that names the point or the fibre.",
        )
        labels = [f"{label}, point {k + 1}" for label, k in zip(labels, order, strict=True)]
    return labels, names


def _order(places: IntArray, cases: IntArray) -> IntArray:
    """Return how many earlier rows have the same location and load."""
    return pd.Series(cases).groupby(places * (cases.max() + 1) + cases).cumcount().to_numpy()


def _under_every_load(places: IntArray, cases: IntArray) -> bool:
    pairs = len(np.unique(places * (cases.max() + 1) + cases))
    return bool(pairs == (places.max() + 1) * (cases.max() + 1))
