"""Gathering the rows under a header into columns."""

from collections.abc import Iterable, Iterator
from itertools import islice
from statistics import mode
from typing import NamedTuple

import numpy as np

from envelope.io._limits import MAX_CELLS, MAX_COLUMNS
from envelope.io.tables.parsing._header import Header
from envelope.io.tables.parsing._numbers import SEPARATOR, is_number
from envelope.io.tables.parsing._rows import Record, is_comment, is_rule
from surrogates.base._typing import IntArray

_ROWS_AT_ONCE = 200  # so few that they are freed before the garbage collector looks at them
_ALIGNED_REMEDY = "With spaces between columns, fill every cell and quote any that holds a space."
_SEPARATOR_REMEDY = (
    "Name every column, and put quotation marks round a cell that holds the separator, "
    "such as a number with a comma."
)


class Block(NamedTuple):
    """Rows of data, by column."""

    numbers: IntArray
    columns: list[str]  # each one's cells, joined


def in_batches(records: Iterator[Record]) -> Iterator[list[Record]]:
    """Yield a few rows at a time."""
    while batch := list(islice(records, _ROWS_AT_ONCE)):
        yield batch


def may_hold_remarks(text: str) -> bool:
    """Say whether any of this text could be a comment or a ruled line."""
    return any(map(text.__contains__, ("#", "---", "===", "___", "─", "━", "═")))


def lacks_only_a_note(cells: list[str], header: Header) -> bool:
    """Say whether a row has all its numbers, and stops just before a last column of words."""
    ends_there = header.numeric[-1:] == [len(cells) - 1] == [len(header.cells) - 2]
    return ends_there and all(is_number(cells[j]) for j in header.numeric)


def gather(
    batches: Iterable[Block | list[Record]], header: Header, source: str, *, aligned: bool
) -> tuple[list[list[str]], IntArray, list[int]]:
    """Return each column's blocks of cells, each row's number, and the numbers of comment rows.

    In ``aligned`` text a blank cell leaves no trace, so a short row is refused, unless it can
    only be a closing note that it lacks.
    """
    width = len(header.cells)
    if width > MAX_COLUMNS:
        raise ValueError(
            f"{source} has more than the limit of {MAX_COLUMNS:,} columns. "
            "A table has one case a row."
        )
    if aligned and len(header.units) not in (0, width):
        raise ValueError(
            f"{source}: the row of units has {len(header.units)} cell(s), but the header has "
            f"{width}. Write - under each column that has no unit."
        )
    columns: list[list[str]] = [[] for _ in range(width)]
    numbers, total = [np.zeros(0, dtype=np.intp)], 0
    comments: list[int] = []
    for batch in batches:
        block = batch if isinstance(batch, Block) else _block(batch, width)
        if block is None or (block is not batch and may_hold_remarks("".join(block.columns[:2]))):
            assert isinstance(batch, list)
            comments += [number for number, cells in batch if is_comment(cells)]
            data = [row for row in batch if not is_comment(row[1]) and not is_rule(row[1])]
            if (block := _block(_evened(data, header, source, aligned), width)) is None:
                continue
        total += len(block.numbers) * width
        if total > MAX_CELLS:
            raise ValueError(f"{source} has more than the limit of {MAX_CELLS:,} cells. Split it.")
        numbers.append(block.numbers)
        for blocks, column in zip(columns, block.columns, strict=True):
            blocks.append(column)
    return columns, np.concatenate(numbers), comments


def _block(batch: list[Record], width: int) -> Block | None:
    """None unless there are rows, and all have this width."""
    places, rows = zip(*batch, strict=True) if batch else ((), ())
    if set(map(len, rows)) != {width}:
        return None
    columns = [SEPARATOR.join(map(str.strip, column)) for column in zip(*rows, strict=True)]
    return Block(np.array(places, dtype=np.intp), columns)


def _evened(batch: list[Record], header: Header, source: str, aligned: bool) -> list[Record]:
    """Rows of the header's width. They may differ from it only by blank cells at their end."""
    width = len(header.cells)
    usual = mode([len(cells) for _, cells in batch] or [0])
    for number, cells in batch:
        if len(cells) == width:
            continue
        # An unquoted 1,234 can push the last number into an empty column of notes.
        pushed = len(cells) > max(usual, width) and width - 1 not in header.numeric
        shifted = aligned and not (usual == width and lacks_only_a_note(cells, header))
        if shifted or "".join(cells[width:]).strip() or (pushed and is_number(cells[width - 1])):
            raise ValueError(
                f"{source}, row {number} has {len(cells)} cell(s), but the header has {width}. "
                + (_ALIGNED_REMEDY if aligned else _SEPARATOR_REMEDY)
            )
        cells[width:] = [""] * (width - len(cells))
    return batch
