"""Columns of numbers that pass for loads, but look like margins."""

import numpy as np

from envelope.io.tables._cells import Cells
from envelope.io.tables.parsing._numbers import holds_numbers
from envelope.names._headings import hints_at_margin, names_load, names_margin
from envelope.names._spelling import listed, option, words
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.base._warnings import Diagnostic

_ROWS_EACH_SIDE = 5  # fewer could part at 0 or 1 by chance
_NO_UNITS = (None, "%", "1", "x", "ratio", "nd")
_LARGEST_RATIO = 200  # of a median, which leaves room for percentages


def margin_columns(spare: Cells, failed: BoolArray | None) -> list[str]:
    """Return the columns that are named like a margin, or that part the outcomes at 0 or 1."""
    found = []
    for name in spare.names:
        if not holds_numbers(spare.blocks[name]):
            continue
        named, unit = names_margin(name), spare.units[name]
        surely = named and unit in (None, "%") and names_margin(name, surely=True)
        if surely or (named and failed is None) or _is_named_ratio(spare, name):
            found.append(name)
        elif failed is not None and (named or not (unit or names_load(name, None))):
            least = 1 if named else _ROWS_EACH_SIDE
            found += [name] * _parts_outcomes(spare, name, failed, least)
    return found


def is_ratio(values: FloatArray, unit: str | None) -> bool:
    """Say whether finite numbers have the unit and the size of a failure index or the like."""
    return unit in _NO_UNITS and len(values) > 0 and bool(np.median(abs(values)) < _LARGEST_RATIO)


def _is_named_ratio(table: Cells, name: str) -> bool:
    """Initials or a mode of failure may also name a load: RF1 is a reaction if it is negative."""
    if table.units[name] not in _NO_UNITS or not any(map(hints_at_margin, table.titles(name))):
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


def margin_left_out(table: Cells, names: list[str]) -> Diagnostic:
    """Point out margins that stand beside the outcomes, and tell far more than they do."""
    return Diagnostic.failure(
        f"{table.source}: {listed(names)} looks like a failure index or a margin, so it is not "
        "taken for a load. Only the outcomes are used.",
        f"For a far closer envelope, {margin_remedy(names)}. If it is a load, name it in --loads.",
    )
