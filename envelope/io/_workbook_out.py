"""Writing a workbook, in which nothing but a `Formula` is ever run."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from openpyxl import Workbook
from openpyxl.formatting.rule import FormulaRule
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter
from openpyxl.workbook.defined_name import DefinedName

MAX_ROWS, MAX_COLUMNS = 1_048_576, 16_384  # of a sheet
_TALLEST_ROW = 409  # points
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class Formula(str):
    """A formula, without its equals sign. Any other text stays text, however it begins."""


class Heading(str):
    """Text in bold."""


@dataclass
class Sheet:
    """Rows of cells, and how to show them. Columns are counted from 0."""

    rows: Iterable[Sequence[Any]]
    widths: Sequence[float] = ()
    has_header: bool = False  # its first row stays in view, and is repeated in print
    wraps: bool = False  # the text in its last column
    formats: Mapping[int, str] = field(default_factory=dict)  # of the numbers in a column
    colours: Sequence[tuple[str, str, str]] = ()  # (cells, the formula that turns it on, RGB)


def cell(column: int, row: int) -> str:
    """The address of a cell whose column and row are counted from 0. The column is fixed."""
    return f"${get_column_letter(column + 1)}{row + 1}"


def block(sheet: str, column: int, row: int, columns: int = 1, rows: int = 1) -> str:
    """The fixed address of a block of cells, from its top left one."""
    first, last = get_column_letter(column + 1), get_column_letter(column + columns)
    return f"{sheet}!${first}${row + 1}:${last}${row + rows}"


def write_workbook(path: Path, sheets: Mapping[str, Sheet], names: Mapping[str, str]) -> None:
    """Write the sheets and the named blocks, whole or not at all."""
    book = Workbook()
    book.remove(book.active)
    for title, sheet in sheets.items():
        _fill(book.create_sheet(title), sheet)
    for name, address in names.items():
        book.defined_names[name] = DefinedName(name, attr_text=address)
    book.calculation.fullCalcOnLoad = True  # the file holds no results of its formulas
    part = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        book.save(part)
        os.replace(part, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        part.unlink(missing_ok=True)


def _fill(page: Any, sheet: Sheet) -> None:
    wrapped = Alignment(wrap_text=True, horizontal="left", vertical="top")
    centred = Alignment(horizontal="center")
    for row, values in enumerate(sheet.rows, start=1):
        if sheet.wraps and not isinstance(values[-1], Formula):  # not every program fits the height
            lines = 1 + len(str(values[-1])) // (0.9 * sheet.widths[-1])
            page.row_dimensions[row].height = min(15 * lines + 3, _TALLEST_ROW)
        for column, value in enumerate(values):
            if value is None:
                continue
            target = page.cell(row, column + 1)
            if isinstance(value, Formula):
                target.value = f"={value}"
            elif isinstance(value, str):
                target.value = _NOT_IN_XML.sub(" ", value)
                target.data_type, target.quotePrefix = "s", value.lstrip()[:1] in tuple("=+-@")
            else:
                target.value = value
            if isinstance(value, Heading):
                target.font = Font(name="Calibri", size=11, bold=True)
            if sheet.wraps:
                target.alignment = wrapped
            elif sheet.has_header:
                target.alignment = centred
            if column in sheet.formats:
                target.number_format = sheet.formats[column]
    for column, width in enumerate(sheet.widths, start=1):
        page.column_dimensions[get_column_letter(column)].width = width
    for cells, formula, colour in sheet.colours:
        fill = PatternFill("solid", bgColor=colour)
        page.conditional_formatting.add(cells, FormulaRule([formula], fill=fill, stopIfTrue=True))
    if sheet.has_header:
        page.freeze_panes, page.print_title_rows = "A2", "1:1"
    page.sheet_properties.pageSetUpPr.fitToPage = True
    page.page_setup.fitToHeight = 0
