"""What one row looks like: a comment, a ruled line, a setting, units, names or data."""

import re

from envelope.io.tables.parsing._numbers import (
    is_marked_number,
    is_missing,
    is_number,
    resembles_number,
)
from envelope.names._spelling import is_known_unit, is_unit, split_unit, tidy, unit_of
from surrogates.base._labels import means_failure

Record = tuple[int, list[str]]  # a row's number in its file, and its cells
_LEGEND = re.compile(r"[01] ?[/=]")  # such as 1/0 or 1=fail, over a column of outcomes
_RULE = re.compile(r"(?=.*[-=_─━═]{3})[-=_─━═+|:\s]{5,}")
_BARE_NUMBER = re.compile(r"[^\w\s]* ?[0-9][0-9.,]*[^\w\s°%]*")  # such as (1010.2) or >500
_SETTING = re.compile(
    r"temp|humid|speed|\brate\b|date|time|operator|version|revision|issue|ga(?:u)?ge|width|thick"
    r"|length|diam|\barea\b|cell|preload|project|order|\bjob\b|report|page|machine|standard"
    r"|number|count|\bno\b|\bnr\b|year|batch|\blot\b|factor|frequency",
    re.IGNORECASE,
)


def filled(cells: list[str]) -> int:
    """Return how many cells are not blank."""
    return sum(bool(cell.strip()) for cell in cells)


def shape(label: str) -> str:
    """Return what IDs of one series share: ``a-9`` for S-01 and for T-120."""
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", tidy(label)))


def is_comment(cells: list[str]) -> bool:
    """Say whether a row is a remark that starts with #, rather than data such as ``#12, 5.0``."""
    if not cells[0].startswith("#") or is_missing(cells[0]):
        return False
    return not is_number(cells[0][1:]) and not any(map(is_number, cells[1:]))


def is_rule(cells: list[str]) -> bool:
    """Say whether a row is only a ruled line."""
    return bool(_RULE.fullmatch("".join(cells)))


def is_setting(cells: list[str]) -> bool:
    """Say whether a row reads like "Temperature:, 23"."""
    keys = [cell.rstrip().endswith(":") for cell in cells if cell.strip()]
    return keys[0] and (len(keys) == 1 or not all(keys))


def may_be_setting(cells: list[str]) -> bool:
    """Say whether a row's words or unit account for its number, as in "Speed, 2, mm/min"."""
    text = [tidy(cell) for cell in cells if cell.strip() and not is_number(cell)]
    if not text or text[0].startswith("#") or text[0].endswith((":", "=")):
        return bool(text)
    units = [split_unit(text[0])[1] or "", *text[1:]]
    return bool(_SETTING.search(text[0])) or any(map(is_known_unit, units))


def is_wordy(cells: list[str]) -> bool:
    """Say whether a row could be a line of a header."""
    if is_comment(cells) or is_rule(cells) or is_setting(cells):
        return False
    return not any(map(is_number, cells))


def names_columns(cells: list[str], numeric: list[int]) -> bool:
    """Say whether a row has a name over every column of numbers."""
    if len(cells) <= max(numeric, default=0) or is_setting(cells) or is_rule(cells):
        return False
    # pandas leaves the column of row numbers without a name.
    names = [cells[j].strip() for j in numeric if j or cells[j].strip()]
    return bool(names) and not any(
        is_missing(name) or is_number(name) or _BARE_NUMBER.fullmatch(name) for name in names
    )


def holds_data(cells: list[str], numeric: list[int]) -> bool:
    """Say whether a row has numbers in most of the columns of numbers."""
    if is_setting(cells):
        return False
    return 2 * sum(j < len(cells) and is_number(cells[j]) for j in numeric) > len(numeric)


def has_an_id(cells: list[str], data: list[list[str]], numeric: list[int]) -> bool:
    """Say whether a row's label is a numbered one like those of the data, as S00 is like S1."""
    for j, cell in enumerate(cells):
        if j not in numeric and "9" in (own := shape(cell)):
            below = [shape(row[j]) for row in data[:20] if j < len(row)]
            if 2 * below.count(own) > len(below):
                return True
    return False


def is_spoilt(cell: str) -> bool:
    """Say whether a cell is a number with marks on it, or a word for no value."""
    return is_missing(cell) or resembles_number(cell) or is_marked_number(cell)


def is_units_row(cells: list[str], numeric: list[int]) -> bool:
    """Say whether a row gives the units of the columns of numbers."""
    if any(is_number(cell) or means_failure(cell) is not None for cell in cells):
        return False
    units = [tidy(cells[j]).removeprefix("# ") for j in numeric if j < len(cells)]
    if any(map(unit_of, units)):
        units = [unit for unit in units if not _LEGEND.match(unit.lstrip("(["))]
        # (1010.2) is a number with a mark on it, but [1] and (10^6 psi) are units.
        numbers = [u for u in units if u[1:-1] != "1" and _BARE_NUMBER.fullmatch(u)]
        numbers += [u for u in units if re.match(r"\W*\d+[.,]\d|\W*\d*[2-9]\d", u)]
        known = [unit for unit in units if is_unit(unit)]
        others = [unit for unit in units if not is_unit(unit)]
        spoilt = bool(numbers) or any(map(is_spoilt, others))
        return any(map(unit_of, known)) and len(known) >= len(others) and not spoilt
    # Dashes alone: no units, or a rule under the header. A lone dash could be a missing value.
    return not any(map(unit_of, cells)) and len("".join(cells)) + len(cells) > 2
