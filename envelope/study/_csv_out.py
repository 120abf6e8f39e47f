"""CSV output that a spreadsheet opens without running any of it."""

import csv
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TextIO

import numpy as np

from envelope.study._numbers import is_number

_ROWS_AT_ONCE = 10_000
_FORMULA_STARTS = frozenset("=+-@＝＋－＠")


def write_csv(stream: TextIO, columns: Mapping[str, Iterable[Any]] | Any) -> None:
    """Write a DataFrame, or a mapping from headers to columns, row by row.

    A column is an array, a Series, or any iterable such as ``Table.cells(name)``. Floats keep every
    digit, so a reserve factor is never rounded up to 1. Open a file with ``newline=""``.
    """
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow([safe_text(str(header)) for header in columns])
    writer.writerows(zip(*(_cells(column) for _, column in columns.items()), strict=True))


def safe_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run. Numbers stay as they are."""
    text = text.replace("\r", "\n")  # the csv module would leave a bare return unquoted
    if text.lstrip()[:1] in _FORMULA_STARTS and text != "-" and not is_number(text):
        return "'" + text
    return text


def _cells(column: Any) -> Iterator[Any]:
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        values = np.asarray(column)
        for start in range(0, len(values), _ROWS_AT_ONCE):
            yield from values[start : start + _ROWS_AT_ONCE].tolist()
    else:
        for cell in column:
            yield safe_text(cell) if isinstance(cell, str) else cell
