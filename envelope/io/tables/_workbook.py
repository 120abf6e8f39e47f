"""Parse: the rows of one sheet of an xlsx workbook, and what its formats and formulas say.

Only openpyxl's public interface is used. Its fast, read-only mode does not show merged cells,
hidden rows or formulas without results, so the sheet's XML (ECMA-376) is searched for those.
"""

import io
import posixpath
import re
import warnings
import zipfile
from bisect import bisect
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from envelope.io._limits import MAX_COLUMNS, MAX_ROWS, MAX_SHEET_CELLS, MAX_UNPACKED_BYTES, MEGABYTE
from envelope.io.tables._header import SAMPLE_ROWS, Record
from envelope.io.tables._numbers import NATIVE, is_number
from envelope.names._spelling import is_known_unit, listed, name_key, option, suggestion
from surrogates.base._warnings import warn

_UNSAVED_FORMULA = re.compile(rb"(?:</f>|<f\b[^<>]{0,200}/>)\s*(?:<v\s*/>|<v></v>)?\s*</c>")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_MERGE = re.compile(rb'mergeCell ref="([A-Z]{1,3}[0-9]{1,7}:[A-Z]{1,3}[0-9]{1,7})"')
_HIDDEN_ROW = re.compile(rb'row r="([0-9]{1,7})"[^<>]{0,250}? hidden="(?:1|true)"')
_RECALCULATE = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|\[[^\]]*\]|[_*].')  # in a number format
_BYTES_AT_ONCE = 1 << 20
FRACTION, SCALED = "fraction", "scaled"  # formats that show 0.85 as 85%, and 51200 as 51.2


class _Refusal(ValueError):
    """Our own message, as opposed to a library's error on a damaged file."""


@dataclass
class Sheet:
    """A sheet's rows that are not blank. Cells are keyed by row number and column position."""

    title: str
    records: list[Record] = field(default_factory=list)
    units: dict[tuple[int, int], str] = field(default_factory=dict)  # or FRACTION, or SCALED
    placeholders: dict[tuple[int, int], str] = field(default_factory=dict)  # the cell's name
    merges: set[str] = field(default_factory=set)
    void: set[int] = field(default_factory=set)  # rows that are hidden or struck through
    struck: set[int] = field(default_factory=set)  # columns with a cell struck through, from 1

    def transposed(self, titles: int) -> "Sheet":
        """Return what is known of the cells below so many titles, once columns have become rows."""
        position = {number: j for j, (number, _) in enumerate(self.records, -titles)}
        units, placeholders = (
            {(j + 1, position[row]): value for (row, j), value in known.items()}
            for known in (self.units, self.placeholders)
        )
        return Sheet(self.title, units=units, placeholders=placeholders, void=self.struck)

    def fill_merged(self, first: int) -> None:
        """Give each row, from the ``first`` on, the value of a cell that is merged down over it."""
        rows = {number: cells for number, cells in self.records if number >= first}
        numbers = list(rows)
        for merge in self.merges:
            from openpyxl.utils import range_boundaries

            column, top, _, bottom = range_boundaries(merge)
            value = rows[top][column - 1] if top in rows and column <= len(rows[top]) else ""
            for number in numbers[bisect(numbers, top) : bisect(numbers, bottom)] if value else ():
                # A number is no second specimen on a row that only carries on a note.
                if not is_number(value) or any(map(is_number, rows[number])):
                    rows[number][column - 1] = value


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


def read_sheet(data: bytes, wanted: str | int | None, path: Path) -> Sheet:
    """Return the sheet with this name or number or, with None, the only one that has numbers."""
    import openpyxl  # slow to load, and most tables are text

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            # zipfile unpacks no more than the size that a member declares.
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise _Refusal(
                    f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES / MEGABYTE:g} "
                    "MB. Save the sheet as CSV."
                )
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it leaves out
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            chosen = _choose(book.worksheets, wanted, path)
            sheet = Sheet(chosen.title)
            unsaved, stale = _search_xml(archive, sheet)
            if unsaved or stale:
                formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[chosen.title]
                _check_formulas(chosen, formulas, sheet if stale else None, path)
            records = list(_records(chosen, path, sheet))
    except _Refusal as refusal:
        raise ValueError(str(refusal)) from None
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl each have their own
        raise ValueError(
            f"{path} is not an xlsx workbook, or it is damaged ({type(error).__name__}). "
            "Open it in a spreadsheet program and save it as .xlsx or CSV."
        ) from error
    if stale and not sheet.placeholders:
        detail = f"{path} asks to be recalculated, so the results of its formulas may be old."
        warn(detail, "stale_formulas", "Open it in a spreadsheet program and save it again.")
    width = max((len(cells) for _, cells in records), default=0)
    sheet.records = [(number, cells + [""] * (width - len(cells))) for number, cells in records]
    return sheet


def _choose(sheets: list[Any], wanted: str | int | None, path: Path) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # a wrong stated size would cut rows off
    if wanted is None:
        return _only_sheet(sheets, path)
    text, titles = str(wanted), [sheet.title for sheet in sheets]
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


def _only_sheet(sheets: list[Any], path: Path) -> Any:
    """Return the one visible sheet that has numbers, and warn of hidden ones that have some."""
    starts = {sheet: list(islice(_records(sheet, path), SAMPLE_ROWS)) for sheet in sheets}
    numeric = [s for s in sheets if any(any(map(is_number, cells)) for _, cells in starts[s])]
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    used = [s for s in visible if s in numeric] or [s for s in visible if starts[s]]
    if len(used) > 1:
        raise _Refusal(
            f"{path} has several sheets: {listed(sheet.title for sheet in used)}. "
            "Choose one with --sheet (sheet in a study file)."
        )
    chosen = (used or visible or sheets)[0]
    if hidden := [sheet.title for sheet in numeric if sheet is not chosen]:
        warn(
            f"{path} also has numbers on the hidden sheet(s) {listed(hidden)}, which are not read.",
            "skipped_rows",
            f"Read one with {option('sheet', hidden[0])}. If they hold no data, add "
            f"{option('sheet', chosen.title)}.",
        )
    return chosen


def _search_xml(archive: zipfile.ZipFile, sheet: Sheet) -> tuple[bool, bool]:
    """Note merged cells and hidden rows. Say whether formulas may lack results, or be stale."""
    book = next(name for name in archive.namelist() if re.search(r"workbook\d*\.xml$", name))
    folder, name = posixpath.split(book)
    entries = ElementTree.fromstring(archive.read(book)).iterfind(".//{*}sheet")
    entry = next(entry for entry in entries if entry.get("name") == sheet.title)
    key = next(value for attribute, value in entry.items() if attribute.endswith("}id"))
    links = ElementTree.fromstring(archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
    unsaved = has_formulas = False
    with archive.open(posixpath.normpath(posixpath.join(folder, target)).lstrip("/")) as stream:
        tail = b""
        while part := stream.read(_BYTES_AT_ONCE):
            text, tail = tail + part, part[-300:]
            unsaved |= bool(_UNSAVED_FORMULA.search(text))
            has_formulas |= bool(_FORMULA.search(text))
            sheet.void.update(map(int, _HIDDEN_ROW.findall(text)))
            sheet.merges.update(cells.decode() for cells in _MERGE.findall(text))
    return unsaved, has_formulas and bool(_RECALCULATE.search(archive.read(book)))


def _records(worksheet: Any, path: Path, sheet: Sheet | None = None) -> Iterator[Record]:
    """Yield the rows that are not blank. Note the units in their formats in ``sheet``."""
    total = 0
    for number, row in enumerate(worksheet.iter_rows(), 1):
        total += len(row)
        if number > MAX_ROWS or total > MAX_SHEET_CELLS:
            raise _Refusal(
                f"{path}, sheet {worksheet.title!r} has more than the limit of {MAX_ROWS:,} rows "
                f"or {MAX_SHEET_CELLS:,} cells. Save its data as CSV."
            )
        cells = [_text(cell.value) for cell in row]
        while cells and not cells[-1].strip():
            cells.pop()
        if sheet and len(cells) > MAX_COLUMNS:
            raise _Refusal(
                f"{path}, sheet {sheet.title!r}, cell {row[len(cells) - 1].coordinate} lies beyond "
                f"the limit of {MAX_COLUMNS:,} columns. If it is a stray, delete it."
            )
        for j, text in enumerate(cells):
            if sheet and text and (unit := _format_unit(row[j].number_format)) and is_number(text):
                sheet.units[number, j] = unit
            if sheet and text and row[j].font.strike:
                sheet.void.add(number)
                sheet.struck.add(j + 1)
        if cells:
            yield number, cells


def _text(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{NATIVE}{value!r}"
    return "" if value is None else str(value).removesuffix(" 00:00:00")


@lru_cache(maxsize=256)
def _format_unit(number_format: str) -> str | None:
    """Return the unit that a format shows after a number, as ``0.0 "kN"`` and ``0%`` do."""
    code = number_format.split(";")[0]
    digits = _LITERAL.sub("", code)
    if re.search(r"[0#?]\.?,+(?![0#?,])", digits):  # each closing comma divides by 1,000
        return SCALED
    if "%" in digits:
        return FRACTION
    shown = "".join(map("".join, _LITERAL.findall(code))).strip()
    return shown if is_known_unit(shown) else None


def _check_formulas(values: Any, formulas: Any, stale: Sheet | None, path: Path) -> None:
    """Refuse a formula with no result. In a ``stale`` sheet, note those that hold only 0."""
    formulas.reset_dimensions()
    for results, cells in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        for result, cell in zip(results, cells, strict=True):
            if cell.data_type == "f" and stale and result.value in (0, "0"):
                stale.placeholders[cell.row, cell.column - 1] = cell.coordinate
            if cell.data_type == "f" and result.value is None and result.data_type == "n":
                raise _Refusal(
                    f"{path}, sheet {values.title!r}, cell {cell.coordinate}: the formula has no "
                    "saved result. Open the workbook in a spreadsheet program and save it again."
                )
