"""Finding the header among a table's first rows, with any title above it and units below it."""

import re
from collections import Counter
from itertools import zip_longest
from typing import NamedTuple

from envelope.io._limits import MAX_COLUMNS
from envelope.io.tables.parsing._numbers import is_marked_number, is_number, resembles_number
from envelope.io.tables.parsing._rows import (
    Record,
    filled,
    has_an_id,
    holds_data,
    is_comment,
    is_rule,
    is_spoilt,
    is_units_row,
    is_wordy,
    may_be_setting,
    names_columns,
)
from envelope.names._headings import names_load, names_strength
from envelope.names._spelling import split_unit, tidy
from surrogates.base._labels import means_failure

SAMPLE_ROWS, _SAMPLE_CELLS = 300, 6000
_HEADINGS = ("failed", "failure", "passed")  # outcome words that often name a column


class Header(NamedTuple):
    """Where a table starts, as positions in the sample of rows that are not blank."""

    titles: int  # how many rows stand above the header
    body: int  # the first row of data
    cells: list[str]
    units: list[str]
    numeric: list[int]  # the columns that mostly hold numbers
    upper: list[str] = []  # noqa: RUF012  # the line of words that touches it from above
    two_lines: bool = False  # that line is surely part of it
    ruled: bool = False


def find_header(sample: list[Record]) -> Header | None:
    """Return the header: a row with a name over every column of numbers. None if there is none."""
    rows = [cells[: MAX_COLUMNS + 1] for _, cells in sample]  # enough to show there are too many
    numeric = _numeric_columns(rows)
    if not numeric:
        return _plain_header(rows)
    if (split := _split_header(sample, numeric)) is not None:
        pairs = zip_longest(rows[split], rows[split - 1], fillvalue="")
        rows[split] = [lower if lower.strip() else upper for lower, upper in pairs]
    named = [i for i, cells in enumerate(rows) if names_columns(cells, numeric)]
    if not named:
        if all(len(cells) == 1 for cells in rows) and is_number(rows[0][0]):
            return Header(0, 0, ["value"], [], numeric)  # a bare list of numbers
        return None
    least = least_filled(rows)
    named = [i for i in named if filled(rows[i]) + (not rows[i][0]) >= least] or named
    named = named[_after_settings(sample, named, numeric) :]
    data = (i for i in range(named[0], len(rows)) if holds_data(rows[i], numeric))
    first_data = next(data, len(rows))
    if first_data == len(rows) and any(holds_data(cells, numeric) for cells in rows):
        return None
    at, below = named[0], rows[first_data:]
    for i in named[1:]:
        if i < first_data and (i == split or _replaces(sample[at], sample[i], below, numeric)):
            at = i
    if any(holds_data(cells, numeric) and is_number(cells[0]) for cells in rows[:at]):
        return None  # data with no header, and a spoilt row further down
    if has_an_id(rows[at], below, numeric) and any(is_spoilt(rows[at][j]) for j in numeric if j):
        return None
    return _header_at(sample, rows, at, numeric, split=at == split)


def _after_settings(sample: list[Record], named: list[int], numeric: list[int]) -> int:
    """Which of the ``named`` rows opens the table, past a block of settings as wide as it is."""
    for k, i in enumerate(named[1:], 1):
        numbered = [cells for _, cells in sample[:i] if holds_data(cells, numeric)]
        if not all(map(may_be_setting, numbered)):
            break
        differ = len({cells[0][:4] for cells in numbered}) == len(numbered)
        if numbered and differ and not touches_next(sample, i - 1):
            return k
    return 0


def least_filled(rows: list[list[str]]) -> int:
    """Return how many cells the emptiest row of data has."""
    return min((filled(row) for row in rows[len(rows) // 2 :] if not is_rule(row)), default=1)


def touches_next(sample: list[Record], i: int) -> bool:
    """Say whether no blank line follows a row."""
    return sample[i + 1][0] - sample[i][0] == 1


def _header_at(
    sample: list[Record], rows: list[list[str]], at: int, numeric: list[int], *, split: bool
) -> Header:
    cells = [rows[at][0].removeprefix("# "), *rows[at][1:]]
    if len(cells) > MAX_COLUMNS and not "".join(sample[at][1][MAX_COLUMNS:]).strip():
        cells = cells[:MAX_COLUMNS]  # a spreadsheet can save thousands of empty columns
    body, ruled = at + 1, False
    units: list[str] = []
    for row in rows[at + 1 : at + 4]:
        if is_rule(row):
            ruled = True
        elif units or not is_units_row(row, numeric) or has_an_id(row, rows[body + 1 :], numeric):
            break
        else:
            units = row
        body += 1
    upper = rows[at - 1] if at and touches_next(sample, at - 1) and is_wordy(rows[at - 1]) else []
    ruled = ruled and len(upper) == len(cells) > 1 and filled(upper) == filled(cells)
    return Header(at - (split or ruled), body, cells, units, numeric, upper, split or ruled, ruled)


def _split_header(sample: list[Record], numeric: list[int]) -> int | None:
    """The lower of two lines that name the columns only together, as merged cells leave them."""
    rows = [cells for _, cells in sample]
    first_data = next((i for i, cells in enumerate(rows) if holds_data(cells, numeric)), 0)
    starts = [first_data, *(i for i in range(first_data, len(rows)) if is_wordy(rows[i - 1]))][:20]
    for i in sorted({i for start in starts for i in range(max(start - 3, 1), start)}):
        upper, lower = rows[i - 1], rows[i]
        if not (touches_next(sample, i - 1) and is_wordy(upper) and is_wordy(lower)):
            continue
        pairs = [(a.strip(), b.strip()) for a, b in zip_longest(upper, lower, fillvalue="")]
        under = {pairs[j][1] for j in numeric if j < len(pairs)} - {""}
        alone = any(a and not b for a, b in pairs)
        if (
            len(under) > 1
            and alone
            and any(a and b for a, b in pairs[1:] or pairs)
            and not any(map(is_spoilt, under))
            and not is_units_row(lower, numeric)
            and not has_an_id(lower, rows[i + 1 :], numeric)
            and not any(means_failure(cell) is not None for cell in set(lower) - set(_HEADINGS))
            and names_columns([b or a for a, b in pairs], numeric)
        ):
            return i
    return None


def _plain_header(rows: list[list[str]]) -> Header | None:
    """With no numbers to go by, the first of the fullest rows."""
    if not rows:
        return None
    at = max(range(len(rows)), key=lambda i: filled(rows[i]))
    numeric = [j for j in _numeric_columns(rows[at + 1 :]) if j < len(rows[at])]
    return Header(at, at + 1, rows[at], [], numeric)


def _numeric_columns(rows: list[list[str]]) -> list[int]:
    enough = max(_SAMPLE_CELLS // max(map(len, rows), default=1), 10)
    for test in (resembles_number, is_marked_number):
        found = [[j for j, c in enumerate(cells) if c and test(c)] for cells in rows[-enough:]]
        found = [columns for columns in found if columns]
        later = found[len(found) // 2 :]  # titles hold numbers too
        counts = Counter(j for columns in later for j in columns)
        if numeric := sorted(j for j, count in counts.items() if 2 * count > len(later)):
            return numeric
    return []


def _replaces(earlier: Record, later: Record, data: list[list[str]], numeric: list[int]) -> bool:
    """Say whether the later row is the header, rather than units or a spoilt row of data."""
    cells = later[1]
    if any(cells[j].strip() and is_spoilt(cells[j]) for j in numeric):
        return False
    if (is_comment(cells) and not earlier[1][0].startswith("#")) or has_an_id(cells, data, numeric):
        return False
    if is_units_row(cells, numeric) and later[0] - earlier[0] <= 2 and not is_comment(earlier[1]):
        return later[0] - earlier[0] == 2 and filled(earlier[1]) < filled(cells)
    remarks = all(re.fullmatch("[a-z ]{4,}", cells[j]) and not _is_named(cells[j]) for j in numeric)
    if (
        remarks
        and later[0] - earlier[0] == 1
        and filled(earlier[1]) == filled(cells) > 1
        and all(_is_named(earlier[1][j]) for j in numeric)
    ):
        return False  # a word such as "slipped" in place of the first value
    for j, cell in enumerate(cells):
        below = [row[j] for row in data[:20] if j < len(row)]
        is_outcome = means_failure(cell) is not None and tidy(cell).casefold() not in _HEADINGS
        if j not in numeric and cell.strip() and (cell in below or is_outcome):
            return False
    return filled(cells) >= min(filled(earlier[1]), max(map(filled, data), default=0))


def _is_named(cell: str) -> bool:
    name, unit = split_unit(cell)
    return bool(unit) or names_load(name, None) or names_strength(name)
