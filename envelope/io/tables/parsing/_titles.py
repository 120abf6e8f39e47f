"""The rows above the header. Titles and settings are skipped; what could be data is refused."""

import re

from envelope.io.tables.parsing._doubt import doubt
from envelope.io.tables.parsing._header import Header, least_filled, touches_next
from envelope.io.tables.parsing._numbers import is_number, loose_number
from envelope.io.tables.parsing._rows import (
    Record,
    filled,
    has_an_id,
    holds_data,
    is_comment,
    may_be_setting,
    names_columns,
)
from envelope.names._headings import is_label
from envelope.names._spelling import is_known_unit, is_load_unit, name_key, quoted, split_unit
from surrogates.base._warnings import warn

_ALIKE = 3  # a number within this factor of a column's could be one of them
_STATED_UNIT = re.compile(r"(?i:\bin |\bunits?\W*|[\[(])([^\s\[\](),;]+)")


def check_titles(
    sample: list[Record], header: Header, source: str, *, cases: bool, recorded: bool
) -> None:
    """Refuse a row of data above the header, and warn of a title that is much like one."""
    rows, numeric = [cells for _, cells in sample], header.numeric
    least, data = least_filled(rows), rows[header.body :]
    skipped = f"above the header at row {sample[header.titles][0]}"
    doubtful = []
    for i, (number, cells) in enumerate(sample[: header.titles]):
        if is_comment(cells):
            continue
        row = f"{source}, row {number} ({quoted(' '.join(cells))})"
        fits = holds_data(cells, numeric) and filled(cells) >= least
        shared = _shared_names(rows[:i], cells, header)
        unexplained = any(map(is_number, cells)) and not may_be_setting(cells)
        numbers = [[cell] * len(header.cells) for cell in cells if is_number(cell)]
        near = any(_is_alike(anywhere, data, [j]) for anywhere in numbers for j in numeric)
        alike = holds_data(cells, numeric) and (
            cases or has_an_id(cells, data, numeric) or (fits and _is_alike(cells, data, numeric))
        )
        if (
            any(shared.values())
            or _repeats_data(cells, data, least)
            or (unexplained and (alike or (shared and (cases or near))))
        ):
            return doubt(
                f"{row} could be data, but stands {skipped}.",
                "Put all the data in one table, under one header. If the row is a setting, end "
                "its name with a colon.",
                recorded=recorded,
            )
        is_header = names_columns(cells, numeric) and filled(cells) == filled(header.cells)
        may_be_case = cases and unexplained and filled(cells) > 1
        if fits or may_be_case or (is_header and touches_next(sample, i)):
            doubtful.append(row)
    if doubtful:
        detail = f"{doubtful[0]} is skipped, like all that is {skipped}."
        warn(detail, "skipped_rows", "If it is no title, correct it.")


def _shared_names(above: list[list[str]], cells: list[str], header: Header) -> dict[str, bool]:
    """The header's names that also stand just above a row, and whether each heads its number."""
    keys = {_key(cell) for cell in header.cells} - {""}
    measured = {
        _key(header.cells[j]) for j in header.numeric if not is_label(header.cells[j], None)
    }
    found: dict[str, bool] = {}
    for earlier in above[-3:]:
        if not any(map(is_number, earlier)) and filled(earlier) >= min(filled(cells), 2):
            for name, cell in zip(map(_key, earlier), cells, strict=False):
                if name in keys:
                    found[name] = name in measured and is_number(cell)
    return found


def _repeats_data(cells: list[str], data: list[list[str]], least: int) -> bool:
    """Say whether a full row has a word that the data have in the same column."""
    if filled(cells) < max(least, 3) or may_be_setting(cells):
        return False
    return any(
        cell.strip() and sum(row[j : j + 1] == [cell] for row in data) > 1
        for j, cell in enumerate(cells)
        if not is_number(cell) and not is_known_unit(cell)
    )


def _key(cell: str) -> str:
    return name_key(split_unit(cell)[0])


def _is_alike(cells: list[str], data: list[list[str]], numeric: list[int]) -> bool:
    for j in numeric:
        sizes = [abs(loose_number(row[j])) for row in data if j < len(row) and is_number(row[j])]
        if j < len(cells) and is_number(cells[j]) and sizes:
            size = abs(loose_number(cells[j]))
            if not min(sizes) / _ALIKE <= size <= max(sizes) * _ALIKE:
                return False
    return True


def stated_units(titles: list[Record]) -> tuple[str, ...]:
    """Return the units of load that titles such as "All loads in kN" state."""
    text = " ".join(cell for _, cells in titles for cell in cells)
    found = (unit.rstrip(".") for unit in _STATED_UNIT.findall(text))
    return tuple(dict.fromkeys(filter(is_load_unit, found)))
