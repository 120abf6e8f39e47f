"""CSV output that a spreadsheet opens without running any of it."""

import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any, TextIO

import numpy as np

from envelope.io.tables._numbers import is_number

_ROWS_AT_ONCE = 10_000
_QUOTED, _FORMULA_STARTS = ',;"\t\r\n', "=+-@＝＋－＠"
_NEEDS_QUOTES = re.compile(f"[{_QUOTED}]")
_MAY_BE_FORMULA = re.compile(rf"\x00\s*[{re.escape(_FORMULA_STARTS)}]")


def write_csv(stream: TextIO, columns: Mapping[str, Iterable[Any]] | Any) -> None:
    """Write a DataFrame, or a mapping from headers to columns, a batch of rows at a time.

    A column is an array, a Series, or any iterable such as ``Table.cells(name)``. Floats keep every
    digit, so a reserve factor is never rounded up to 1. Open a file with ``newline=""``.
    """
    headers = [str(header) for header in columns]
    stream.write(",".join(_quoted(headers)) + "\n")
    for batch in zip(*(_batches(column) for _, column in columns.items()), strict=True):
        stream.write("\n".join(map(",".join, zip(*batch, strict=True))) + "\n")


def safe_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run. Numbers stay as they are."""
    if text.lstrip().startswith(tuple(_FORMULA_STARTS)) and text != "-" and not is_number(text):
        return "'" + text
    return text


def _quoted(cells: list[str]) -> list[str]:
    """Safe cells. Semicolons and tabs are quoted too, since some spreadsheets split at them."""
    text = "\0" + "\0".join(cells)
    if _MAY_BE_FORMULA.search(text):
        cells = [safe_text(cell) for cell in cells]
    if not any(map(text.__contains__, _QUOTED)):
        return cells
    return ['"' + c.replace('"', '""') + '"' if _NEEDS_QUOTES.search(c) else c for c in cells]


def _batches(column: Any) -> Iterator[list[str]]:
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        values = np.asarray(column)
        for start in range(0, len(values), _ROWS_AT_ONCE):
            yield list(map(repr, values[start : start + _ROWS_AT_ONCE].tolist()))
    else:
        cells = iter(column.tolist() if hasattr(column, "tolist") else column)
        while batch := list(islice(cells, _ROWS_AT_ONCE)):
            if set(map(type, batch)) != {str}:
                batch = ["" if cell is None else str(cell) for cell in batch]
            yield _quoted(batch)
