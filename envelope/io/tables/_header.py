"""Parse: where a table stands in its file, and what its columns are called.

The columns of numbers are found first, from the later rows. The header is then the last row above
the data that has a name over each of them. Above it stand titles, and below it may stand units. A
`Layout` that the user names takes the place of these guesses.
"""

import re
from bisect import bisect
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from itertools import islice, zip_longest
from typing import NamedTuple

from envelope.io._limits import MAX_COLUMNS
from envelope.io.tables._numbers import (
    SEPARATOR,
    is_marked_number,
    is_number,
    loose_number,
    resembles_number,
)
from envelope.names._spelling import (
    forward_filled,
    is_known_unit,
    is_load_unit,
    is_unit,
    name_key,
    quoted,
    same_unit,
    split_unit,
    tidy,
    unescaped,
    unit_of,
)
from envelope.names._vocabulary import (
    OUTCOME_HEADINGS,
    TEST_SETTING,
    is_label,
    is_missing,
    names_condition,
    names_load,
    names_strength,
)
from surrogates.base._labels import means_failure
from surrogates.base._warnings import warn

Record = tuple[int, list[str]]  # a row's number in its file, and its cells
SAMPLE_ROWS, _SAMPLE_CELLS = 300, 6000
_LEGEND = re.compile(r"[01] ?[/=]")  # such as 1/0 or 1=fail, over a column of outcomes
_RULE = re.compile(r"(?=.*[-=_─━═]{3})[-=_─━═+|:\s]{5,}")
_BARE_NUMBER = re.compile(r"[^\w\s]* ?[0-9][0-9.,]*[^\w\s°%]*")  # such as (1010.2) or >500
_STATED_UNIT = re.compile(r"(?i:\bin |\bunits?\W*|[\[(])([^\s\[\](),;]+)")
_ALIKE = 3  # a number within this factor of a column's could be one of them
_SYMBOL = 3  # characters: under "Batch", X2 is a symbol for it and not a part of its name
NAME_THE_LAYOUT = "name the layout with --header-row, --data-rows or --transposed"


class Layout:
    """What the user says of a table's place in its file. Rows count from 1, as an editor's do."""

    def __init__(self, header_row: int | None, data_rows: str | None, transposed: bool) -> None:
        self.header_row, self.data_rows, self.transposed = header_row, data_rows, transposed
        self._edges: list[float] = []  # the first row of each range, and the row after its last
        for part in [] if data_rows is None else data_rows.split(","):
            match = re.fullmatch(r"\s*([0-9]{1,9})\s*(?:([-–:])\s*([0-9]{1,9})?\s*)?", part)
            if match:
                last = float(match[3] or "inf") if match[2] else int(match[1])
                self._edges += [int(match[1]), last + 1]
            if not match or self._edges != sorted(self._edges) or last < int(match[1]):
                raise ValueError(
                    f"--data-rows takes rising rows, such as 5-24 or 5-10,12-, not {data_rows!r}."
                )
        # The first row that may be data; 0 where that is left to be found.
        self.start = self._edges[0] if self._edges else header_row + 1 if header_row else 0
        if self._edges and self.start <= (header_row or 0):
            raise ValueError(f"--data-rows must start below row {header_row or 0}, the header.")

    def select(self, records: Iterable[Record]) -> Iterator[Record]:
        """Yield the rows above the data, and those of the data."""
        for record in records:
            if not self._edges or record[0] < self.start or bisect(self._edges, record[0]) % 2:
                yield record
            if self._edges and record[0] + 1 >= self._edges[-1]:
                return

    def sample(self, records: Iterable[Record]) -> list[Record]:
        """Return the rows in which to look for the header: the first data, and words above it."""
        above: deque[Record] = deque(maxlen=SAMPLE_ROWS)
        rest = self.select(records)
        for number, cells in rest:
            if number >= self.start:
                return [*above, (number, cells), *islice(rest, SAMPLE_ROWS - 1)]
            if number == self.header_row or not any(map(is_number, cells)):
                above.append((number, cells))
        return list(above)


def transpose(records: list[Record]) -> tuple[list[Record], list[Record]]:
    """Return a file's titles, and the columns of the rows below them as rows."""
    widest = max((filled(cells) for _, cells in records), default=0)
    first = next((i for i, (_, cells) in enumerate(records) if 2 * filled(cells) > widest), 0)
    columns = zip_longest(*(cells for _, cells in records[first:]), fillvalue="")
    return records[:first], [(j, list(c)) for j, c in enumerate(columns, 1) if "".join(c).strip()]


# What one row looks like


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
    return bool(TEST_SETTING.search(text[0])) or any(map(is_known_unit, units))


def has_only_words(cells: list[str]) -> bool:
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


def is_bad_value(cell: str) -> bool:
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
        is_data = bool(numbers) or any(map(is_bad_value, others))
        return any(map(unit_of, known)) and len(known) >= len(others) and not is_data
    # Dashes alone: no units, or a rule under the header. A lone dash could be a missing value.
    return not any(map(unit_of, cells)) and len("".join(cells)) + len(cells) > 2


def least_filled(rows: list[list[str]]) -> int:
    """Return how many cells the emptiest row of data has."""
    return min((filled(row) for row in rows[len(rows) // 2 :] if not is_rule(row)), default=1)


def touches_next(sample: list[Record], i: int) -> bool:
    """Say whether no blank line follows a row."""
    return sample[i + 1][0] - sample[i][0] == 1


# The header


class Header(NamedTuple):
    """Where a table starts, as positions in the sample of rows that are not blank."""

    titles: int  # how many rows stand above the header
    body: int  # the first row of data
    cells: list[str]
    numeric: list[int]  # the columns that mostly hold numbers
    units: Record = (0, [])  # the row of units
    above: tuple[list[str], ...] = ()  # the lines of words that touch it, the nearest first
    two_lines: bool = False  # the nearest of them is surely part of it
    ruled: bool = False  # the two lines are full, and stand over a ruled line


def find_header(sample: list[Record], layout: Layout) -> Header | None:
    """Return the header: a row with a name over every column of numbers. None if there is none."""
    rows = [cells[: MAX_COLUMNS + 1] for _, cells in sample]  # enough to show there are too many
    start = sum(number < layout.start for number, _ in sample)
    numeric = _numeric_columns(rows[start:])
    if (split := _split_header(sample, numeric)) is not None:
        pairs = zip_longest(rows[split], rows[split - 1], fillvalue="")
        rows[split] = [lower if lower.strip() else upper for lower, upper in pairs]
    body = start if layout.data_rows else None
    if layout.header_row:
        at = next((i for i, row in enumerate(sample) if row[0] == layout.header_row), None)
    elif numeric:
        at = _guessed_header(sample, rows, numeric, split, body)
    else:  # with no numbers to go by, the first of the fullest rows
        at = max(range(len(rows[:body])), key=lambda i: filled(rows[i]), default=None)
        if at is not None:
            numeric = [j for j in _numeric_columns(rows[at + 1 :]) if j < len(rows[at])]
            return Header(at, body or at + 1, rows[at], numeric)
    if at is not None:
        return _header_at(sample, rows, at, numeric, body, split=at == split)
    if layout.header_row or not rows[start:]:
        return None
    if layout.data_rows:
        return Header(start, start, [""] * max(map(len, rows[start:])), numeric)
    is_list = all(len(cells) == 1 and not names_columns(cells, [0]) for cells in rows)
    return Header(0, 0, ["value"], numeric) if is_list and is_number(rows[0][0]) else None


def _guessed_header(
    sample: list[Record],
    rows: list[list[str]],
    numeric: list[int],
    split: int | None,
    body: int | None,
) -> int | None:
    """Return the last row of names above the first data; None if data stand above every one.

    ``split`` is the lower line of a header of two, and ``body`` the first row that the user named.
    """
    named = [i for i, cells in enumerate(rows[:body]) if names_columns(cells, numeric)]
    if not named:
        return None
    least = least_filled(rows)
    named = [i for i in named if filled(rows[i]) + (not rows[i][0]) >= least] or named
    named = named[_after_settings(sample, named, numeric) :]
    data = [i for i, cells in enumerate(rows) if holds_data(cells, numeric)]
    if data and data[-1] < named[0]:
        return None
    first_data = next((i for i in data if i >= named[0]), len(rows))
    at, below = named[0], rows[first_data:]
    for i in named[1:]:
        if i < first_data and (i == split or _replaces(sample[at], sample[i], below, numeric)):
            at = i
    if any(is_number(rows[i][0]) for i in data if i < at):
        return None  # data with no header, and a damaged row further down
    if has_an_id(rows[at], below, numeric) and any(is_bad_value(rows[at][j]) for j in numeric if j):
        return None
    return at


def _after_settings(sample: list[Record], named: list[int], numeric: list[int]) -> int:
    """Return which of the ``named`` rows opens the table, after a block of settings as wide."""
    for k, i in enumerate(named[1:], 1):
        numbered = [cells for _, cells in sample[:i] if holds_data(cells, numeric)]
        if not all(map(may_be_setting, numbered)):
            break
        differ = len({cells[0][:4] for cells in numbered}) == len(numbered)
        if numbered and differ and not touches_next(sample, i - 1):
            return k
    return 0


def _header_at(
    sample: list[Record],
    rows: list[list[str]],
    at: int,
    numeric: list[int],
    named_body: int | None,
    *,
    split: bool,
) -> Header:
    """Return the header at this row, with the units and ruled lines below it."""
    cells = [rows[at][0].removeprefix("# "), *rows[at][1:]]
    if len(cells) > MAX_COLUMNS and not "".join(sample[at][1][MAX_COLUMNS:]).strip():
        cells = cells[:MAX_COLUMNS]  # a spreadsheet can save thousands of empty columns
    body, ruled = at + 1, False
    units: Record = (0, [])
    for i, row in enumerate(rows[at + 1 : named_body or at + 4], at + 1):
        if is_rule(row):
            ruled = True
        elif not (units[1] or has_an_id(row, rows[i + 1 :], numeric)) and is_units_row(
            row, numeric
        ):
            units = sample[i][0], row
        elif named_body is None:
            break
        body += 1
    top = at
    while top and touches_next(sample, top - 1) and has_only_words(rows[top - 1]):
        top -= 1
    above = tuple(reversed(rows[top:at]))
    upper = above[0] if above else []
    ruled = ruled and len(upper) == len(cells) > 1 and filled(upper) == filled(cells)
    return Header(at - (split or ruled), body, cells, numeric, units, above, split or ruled, ruled)


def _split_header(sample: list[Record], numeric: list[int]) -> int | None:
    """Return the lower of two lines that name the columns only together, as merged cells do."""
    rows = [cells for _, cells in sample]
    first_data = next((i for i, cells in enumerate(rows) if holds_data(cells, numeric)), 0)
    starts = [
        first_data,
        *(i for i in range(first_data, len(rows)) if has_only_words(rows[i - 1])),
    ][:20]
    for i in sorted({i for start in starts for i in range(max(start - 3, 1), start)}):
        upper, lower = rows[i - 1], rows[i]
        if not (touches_next(sample, i - 1) and has_only_words(upper) and has_only_words(lower)):
            continue
        pairs = [(a.strip(), b.strip()) for a, b in zip_longest(upper, lower, fillvalue="")]
        under = {pairs[j][1] for j in numeric if j < len(pairs)} - {""}
        alone = any(a and not b for a, b in pairs)
        if (
            len(under) > 1
            and alone
            and any(a and b for a, b in pairs[1:] or pairs)
            and not any(map(is_bad_value, under))
            and not is_units_row(lower, numeric)
            and not has_an_id(lower, rows[i + 1 :], numeric)
            and not any(means_failure(c) is not None for c in set(lower) - set(OUTCOME_HEADINGS))
            and names_columns([b or a for a, b in pairs], numeric)
        ):
            return i
    return None


def _numeric_columns(rows: list[list[str]]) -> list[int]:
    """Return the columns that hold numbers in most of the later rows."""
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
    """Say whether the later row is the header, rather than units or a damaged row of data."""
    cells = later[1]
    if any(cells[j].strip() and is_bad_value(cells[j]) for j in numeric):
        return False
    if (is_comment(cells) and not earlier[1][0].startswith("#")) or has_an_id(cells, data, numeric):
        return False
    if is_units_row(cells, numeric) and later[0] - earlier[0] <= 2 and not is_comment(earlier[1]):
        return later[0] - earlier[0] == 2 and filled(earlier[1]) < filled(cells)
    remarks = all(
        re.fullmatch("[a-z ]{4,}", cells[j]) and not _is_measured(cells[j]) for j in numeric
    )
    if (
        remarks
        and later[0] - earlier[0] == 1
        and filled(earlier[1]) == filled(cells) > 1
        and all(_is_measured(earlier[1][j]) for j in numeric)
    ):
        return False  # a word such as "slipped" in place of the first value
    for j, cell in enumerate(cells):
        below = [row[j] for row in data[:20] if j < len(row)]
        is_outcome = (
            means_failure(cell) is not None and tidy(cell).casefold() not in OUTCOME_HEADINGS
        )
        if j not in numeric and cell.strip() and (cell in below or is_outcome):
            return False
    return filled(cells) >= min(filled(earlier[1]), max(map(filled, data), default=0))


def _is_measured(cell: str) -> bool:
    name, unit = split_unit(cell)
    return bool(unit) or names_load(name, None) or names_strength(name)


# The rows above the header


def check_titles(
    sample: list[Record], header: Header, source: str, *, cases: bool, recorded: bool
) -> None:
    """Refuse a row of data above the header, and warn of a title that is much like one."""
    rows, numeric = [cells for _, cells in sample], header.numeric
    least, data = least_filled(rows), rows[header.body :]
    skipped = f"above the header at row {sample[header.titles][0]}"
    confirm = f"--header-row {sample[header.titles + header.two_lines][0]}"
    unclear = []
    for i, (number, cells) in enumerate(sample[: header.titles]):
        if is_comment(cells):
            continue
        row = f"{source}, row {number} ({quoted(' '.join(cells))})"
        fits = holds_data(cells, numeric) and filled(cells) >= least
        shared = _shared_names(rows[:i], cells, header)
        unexplained = any(map(is_number, cells)) and not may_be_setting(cells)
        near = any(_is_like(cell, data, j) for cell in cells if is_number(cell) for j in numeric)
        in_range = all(_is_like(cell, data, j) for j, cell in enumerate(cells) if j in numeric)
        alike = holds_data(cells, numeric) and (
            cases or has_an_id(cells, data, numeric) or (fits and in_range)
        )
        if (
            any(shared.values())
            or _repeats_data(cells, data, least)
            or (unexplained and (alike or (shared and (cases or near))))
        ):
            return refuse_ambiguous(
                f"{row} could be data, but stands {skipped}.",
                "Put all the data in one table, under one header. If nothing above the header is "
                f"data, add {confirm} (header_row in a study file).",
                recorded=recorded,
            )
        is_header = names_columns(cells, numeric) and filled(cells) == filled(header.cells)
        may_be_case = cases and unexplained and filled(cells) > 1
        if fits or may_be_case or (is_header and touches_next(sample, i)):
            unclear.append(row)
    if unclear:
        detail = f"{unclear[0]} is skipped, like all that is {skipped}."
        warn(detail, "skipped_rows", f"If that is right, add {confirm}.")


def refuse_ambiguous(cause: str, remedy: str, *, recorded: bool) -> None:
    """Refuse a table that could be read in two ways. A stored one must open, so it only warns."""
    if not recorded:
        raise ValueError(f"{cause} {remedy}")
    warn(
        f"{cause} A new fit would refuse this table; it is read as its study records.",
        "ambiguous_table",
        f"Check it, and fit again. {remedy}",
    )


def _shared_names(above: list[list[str]], cells: list[str], header: Header) -> dict[str, bool]:
    """Return the header's names that also stand just above a row, and if each heads a number."""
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


def _is_like(cell: str, data: list[list[str]], j: int) -> bool:
    """Say whether a cell could belong in column ``j`` by its size. A word always could."""
    sizes = [abs(loose_number(row[j])) for row in data if j < len(row) and is_number(row[j])]
    if not (sizes and is_number(cell)):
        return True
    return min(sizes) / _ALIKE <= abs(loose_number(cell)) <= max(sizes) * _ALIKE


def stated_units(titles: list[Record]) -> tuple[str, ...]:
    """Return the units of load that titles such as "All loads in kN" state."""
    text = " ".join(cell for _, cells in titles for cell in cells)
    found = (unit.rstrip(".") for unit in _STATED_UNIT.findall(text))
    return tuple(dict.fromkeys(filter(is_load_unit, found)))


# The names of the columns


class Column(NamedTuple):
    """One column that has a name or a value."""

    position: int
    unit: str | None
    titles: tuple[str, ...] = ()  # what the lines of a header of two lines call it
    above: tuple[str, ...] = ()  # the words over it in other lines, by which it can be asked for
    unnamed: bool = False


def name_columns(
    header: Header, blocks: list[list[str]], source: str, layout: Layout
) -> dict[str, Column]:
    """Return the columns by name. One with values and no name is given "column 3" or the like."""
    own = [split_unit(unescaped(cell)) for cell in header.cells]
    repeats = Counter(name for name, _ in own)
    upper = [*map(tidy, header.above[0] if header.above else []), *[""] * len(own)]
    spread, units = forward_filled(upper), [*header.units[1], *[""] * len(own)]
    is_title = filled(upper) == 1 and bool(upper[0])
    columns: dict[str, Column] = {}
    for j, (name, unit) in enumerate(own):
        below = unit_of(units[j])
        if j not in header.numeric and not is_known_unit(below or ""):  # numbers may be sparse
            below = None
        if unit and below and not same_unit(unit, below):
            raise ValueError(
                f"{source}, column {quoted(name)}: the header says {unit} and the row below it "
                f"says {below}. Keep the right one."
            )
        if not name:
            if any(block.strip(SEPARATOR) for block in blocks[j]):
                columns[f"column {j + 1}"] = Column(j, below, unnamed=True)
            continue
        over, above = _name_and_unit(spread[j])
        if (
            j not in header.numeric
            or is_label(name, None)
            or (is_title and not names_load(name, None))
            or (not upper[j] and names_condition(name, None))  # it may lie beyond a merged cell
        ):
            above = None
        titles: tuple[str, ...] = ()
        if over and over != name and not is_title:
            titles = (f"{over} {name}",)
            if header.ruled or repeats[name] > 1:
                name, titles = titles[0], (name, over) if len(name) <= _SYMBOL else (name,)
        if name in columns and not layout.header_row:
            remedy = f"Rename one, or add --header-row to have it called '{name} {j + 1}'."
            if min(count for each, count in repeats.items() if each) > 1:
                remedy = "If two tables stand side by side, put one under the other."
            raise ValueError(
                f"{source}: two columns are named {quoted(name)} (the second is column {j + 1}). "
                f"{remedy}"
            )
        while name in columns:
            name = f"{name} {j + 1}"
        lines = [line[j] for line in header.above if j < len(line) and filled(line) > 1]
        columns[name] = Column(j, unit or below or above, titles, tuple(map(_key, lines)))
    return columns


def _name_and_unit(cell: str) -> tuple[str, str | None]:
    """Split a cell over the header, such as ``Load [kN]``, ``Load in kN`` or ``kN``."""
    if is_known_unit(unit_of(cell) or "") and cell not in ("C", "K"):  # those may be grades
        return "", unit_of(cell)
    name, unit = split_unit(re.sub(r" in (\S+)$", r" (\1)", cell))
    return (name, unit) if unit and (is_known_unit(unit) or cell.endswith("]")) else (cell, None)
