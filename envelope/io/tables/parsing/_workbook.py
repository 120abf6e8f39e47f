"""Rows of one sheet of an xlsx workbook."""

import io
import warnings
import zipfile
from bisect import bisect
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from envelope.io._limits import MAX_COLUMNS, MAX_ROWS, MAX_SHEET_CELLS, MAX_UNPACKED_BYTES, MEGABYTE
from envelope.io.tables.parsing._header import SAMPLE_ROWS
from envelope.io.tables.parsing._numbers import NATIVE, is_number
from envelope.io.tables.parsing._rows import Record
from envelope.io.tables.parsing._sheet_marks import SheetMarks, format_unit, inspect
from envelope.names._spelling import listed, name_key, suggestion
from surrogates.base._warnings import warn


class _Refusal(ValueError):
    """Our own message, as opposed to a library's error on a damaged file."""


def is_workbook(data: bytes, path: Path) -> bool:
    """Say whether a file is a workbook, by its content; refuse the kinds that cannot be read."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            f"{path} is an old .xls workbook, or one with a password. "
            "Save it as .xlsx without a password, or as CSV."
        )
    if data.startswith(b"PK") and b"application/vnd.oasis.opendocument" in data[:200]:
        raise ValueError(
            f"{path} is an OpenDocument file (.ods), which is not read. Save it as .xlsx or CSV."
        )
    return data.startswith(b"PK\x03\x04")


def sheet_records(
    data: bytes, sheet: str | int | None, path: Path
) -> tuple[str, list[Record], SheetMarks]:
    """Return the chosen sheet's name, its rows that are not blank, and what else it says."""
    import openpyxl  # slow to load, and most tables are text

    try:
        _check_archive(data, path)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it leaves out
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            chosen = _choose(book.worksheets, sheet, path)
            marks = inspect(data, chosen._worksheet_path)
            if marks.unsaved or marks.stale:
                formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[chosen.title]
                _check_formulas(chosen, formulas, marks, path)
            records = list(_records(chosen, path, marks))
    except _Refusal as refusal:
        raise ValueError(str(refusal)) from None
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl each have their own
        raise ValueError(
            f"{path} is not an xlsx workbook, or it is damaged ({type(error).__name__}). "
            "Open it in a spreadsheet program and save it as .xlsx or CSV."
        ) from error
    if marks.stale and not marks.placeholders:
        detail = f"{path} asks to be recalculated, so the results of its formulas may be old."
        warn(detail, "stale_formulas", "Open it in a spreadsheet program and save it again.")
    width = max((len(cells) for _, cells in records), default=0)
    return chosen.title, [(n, cells + [""] * (width - len(cells))) for n, cells in records], marks


def fill_merged(body: list[Record], merges: set[str]) -> None:
    """Give each row the value of a cell that is merged down over it."""
    from openpyxl.utils import range_boundaries

    rows, numbers = dict(body), [number for number, _ in body]
    for column, top, _, bottom in map(range_boundaries, merges):
        value = rows[top][column - 1] if top in rows and column <= len(rows[top]) else ""
        for number in numbers[bisect(numbers, top) : bisect(numbers, bottom)] if value else ():
            # A number is no second specimen on a row that only carries on a note.
            if not is_number(value) or any(map(is_number, rows[number])):
                rows[number][column - 1] = value


def _check_archive(data: bytes, path: Path) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # zipfile unpacks no more than the size that a member declares.
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise _Refusal(
                f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES / MEGABYTE:g} MB. "
                "Save the sheet as CSV."
            )


def _choose(sheets: list[Any], wanted: str | int | None, path: Path) -> Any:
    titles = [sheet.title for sheet in sheets]
    for sheet in sheets:
        sheet.reset_dimensions()  # a wrong stated size would cut rows off
    if wanted is None:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        starts = [list(islice(_records(sheet, path), SAMPLE_ROWS)) for sheet in visible]
        pairs = list(zip(visible, starts, strict=True))
        used = [sheet for sheet, start in pairs if any(any(map(is_number, c)) for _, c in start)]
        used = used or [sheet for sheet, start in pairs if start]
        if len(used) > 1:
            raise _Refusal(
                f"{path} has several sheets: {listed(sheet.title for sheet in used)}. "
                "Choose one with --sheet (sheet in a study file)."
            )
        return (used or visible or sheets)[0]
    text = str(wanted)
    if text in titles:
        return sheets[titles.index(text)]
    matches = [sheet for sheet in sheets if name_key(sheet.title) == name_key(text)]
    if len(matches) == 1:
        return matches[0]
    if text.isdecimal() and 1 <= int(text) <= len(sheets):
        return sheets[int(text) - 1]
    raise _Refusal(
        f"{path} has no sheet {text!r}.{suggestion(text, titles)} Its sheets are {listed(titles)}."
    )


def _records(sheet: Any, path: Path, marks: SheetMarks | None = None) -> Iterator[Record]:
    from openpyxl.utils import get_column_letter

    total, formatted = 0, bool(marks and marks.formatted)
    for number, values in enumerate(sheet.iter_rows(values_only=not formatted), 1):
        if marks and formatted:
            for j, cell in enumerate(values):
                if isinstance(cell.value, int | float) and (unit := format_unit(cell)):
                    marks.units[number, j] = unit
            values = [cell.value for cell in values]
        total += len(values)
        if number > MAX_ROWS or total > MAX_SHEET_CELLS:
            raise _Refusal(
                f"{path}, sheet {sheet.title!r} has more than the limit of {MAX_ROWS:,} rows or "
                f"{MAX_SHEET_CELLS:,} cells. Save its data as CSV."
            )
        cells = [_text(value) for value in values]
        while cells and not cells[-1].strip():
            cells.pop()
        if marks and len(cells) > MAX_COLUMNS:
            raise _Refusal(
                f"{path}, sheet {sheet.title!r}, cell {get_column_letter(len(cells))}{number} lies "
                f"beyond the limit of {MAX_COLUMNS:,} columns. If it is a stray, delete it."
            )
        if cells:
            yield number, cells


def _text(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{NATIVE}{value!r}"
    return "" if value is None else str(value).removesuffix(" 00:00:00")


def _check_formulas(values: Any, formulas: Any, marks: SheetMarks, path: Path) -> None:
    formulas.reset_dimensions()
    for results, cells in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        for result, cell in zip(results, cells, strict=True):
            if cell.data_type == "f" and marks.stale and result.value in (0, "0"):
                marks.placeholders[cell.row, cell.column - 1] = cell.coordinate
            if cell.data_type == "f" and result.value is None and result.data_type == "n":
                raise _Refusal(
                    f"{path}, sheet {values.title!r}, cell {cell.coordinate}: the formula has no "
                    "saved result. Open the workbook in a spreadsheet program and save it again."
                )
