"""Gathering the rows under a header into named columns."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np

from envelope.study._header import Header, Record, is_comment
from envelope.study._limits import MAX_CELLS, MAX_COLUMNS
from envelope.study._names import name_key, quoted, same_unit, split_unit, unit_of
from envelope.study._numbers import SEPARATOR, is_number
from surrogates._typing import IntArray

_CELLS_AT_ONCE = 20_000
_SUMMARIES = frozenset(
    {"total", "totals", "grandtotal", "sum", "mean", "average", "avg", "median", "count"}
    | {"stdev", "stddev", "std", "sd", "standarddeviation", "cv", "cov", "mittelwert", "summe"}
)
_ALIGNED_REMEDY = "With spaces between columns, fill every cell and quote any that holds a space."
_SEPARATOR_REMEDY = (
    "Name every column, and put quotation marks round a cell that holds the separator, "
    "such as a number with a comma."
)


def gather(
    records: Iterator[Record], header: Header, source: str, *, aligned: bool
) -> tuple[list[list[str]], IntArray, list[int]]:
    """Return each column's blocks of cells, each row's number, and the numbers of comment rows.

    In ``aligned`` text a blank cell leaves no trace, so a short row is refused, not padded.
    """
    width = len(header.cells)
    if width > MAX_COLUMNS:
        raise ValueError(
            f"{source} has {width:,} columns, more than the limit of {MAX_COLUMNS:,}. "
            "A table has one case a row."
        )
    if aligned and len(header.units) not in (0, width):
        raise ValueError(
            f"{source}: the row of units has {len(header.units)} cell(s), but the header has "
            f"{width}. Write - under each column that has no unit."
        )
    columns: list[list[str]] = [[] for _ in range(width)]
    numbers, comments, total = [np.zeros(0, dtype=np.intp)], [], 0
    last: list[Record] = []
    while batch := list(islice(records, _CELLS_AT_ONCE // width)):
        kept = []
        usual = Counter(len(cells) for _, cells in batch).most_common(1)[0][0]
        for number, cells in batch:
            if cells[0][:1] == "#" and is_comment(cells):
                comments.append(number)
            elif len(cells) == width:
                kept.append((number, cells))
            elif _fits(cells, header, usual) and not aligned:
                kept.append((number, cells[:width] + [""] * (width - len(cells))))
            else:
                remedy = _ALIGNED_REMEDY if aligned else _SEPARATOR_REMEDY
                raise ValueError(
                    f"{source}, row {number} has {len(cells)} cell(s), but the header has "
                    f"{width}. {remedy}"
                )
        total += len(kept) * width
        if total > MAX_CELLS:
            raise ValueError(f"{source} has more than the limit of {MAX_CELLS:,} cells. Split it.")
        if kept:
            places, rows = zip(*kept, strict=True)
            numbers.append(np.array(places, dtype=np.intp))
            for blocks, column in zip(columns, zip(*rows, strict=True), strict=True):
                blocks.append(SEPARATOR.join(map(str.strip, column)))
            last = (last + kept[-10:])[-10:]
    _refuse_summaries(last, source)
    return columns, np.concatenate(numbers), comments


def name_columns(
    header: Header, columns: list[list[str]], source: str
) -> tuple[dict[str, list[str]], dict[str, str | None], set[str]]:
    """Return blocks and units by name, and the names made up for columns that had none."""
    blocks: dict[str, list[str]] = {}
    units: dict[str, str | None] = {}
    unnamed = set()
    for j, column in enumerate(columns):
        name, unit = split_unit(header.cells[j]) if j < len(header.cells) else ("", None)
        below = unit_of(header.units[j]) if j in header.numeric and j < len(header.units) else None
        if unit and below and not same_unit(unit, below):
            raise ValueError(
                f"{source}, column {quoted(name)}: the header says {unit} and the row below it "
                f"says {below}. Keep the right one."
            )
        if not name:
            if not any(block.strip(SEPARATOR) for block in column):
                continue
            name = f"column {j + 1}"
            unnamed.add(name)
        if name in blocks:
            raise ValueError(
                f"{source}: two columns are named {quoted(name)} (the second is column {j + 1}). "
                "Rename or remove one."
            )
        blocks[name], units[name] = column, unit or below
    return blocks, units, unnamed


def _fits(cells: list[str], header: Header, usual: int) -> bool:
    """Say whether a row differs from the header only by blank cells at its end."""
    width = len(header.cells)
    if "".join(cells[width:]).strip():
        return False
    # An unquoted 1,234 pushes the last number into an empty column of notes.
    pushed = len(cells) > max(width, usual) and width - 1 not in header.numeric
    return not (pushed and is_number(cells[width - 1]))


def _refuse_summaries(last: list[Record], source: str) -> None:
    """A closing row of means or totals would otherwise pass for one more specimen."""
    for number, cells in last:
        label = next((cell for cell in cells if cell.strip() and not is_number(cell)), "")
        once = sum(label in others for _, others in last) == 1
        if once and name_key(label).replace(".", "").rstrip(":=") in _SUMMARIES:
            raise ValueError(
                f"{source}, row {number}: {quoted(label)} looks like a summary of the rows above "
                "it. Remove the row or, if it is data, give it another name."
            )
