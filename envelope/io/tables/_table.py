"""The one reader of tables, for CSV, TSV, aligned text and xlsx as people save them.

Each kind of evidence has a method, which takes the keys of `Roles` and returns a `Reading`::

    table = read_table(path, **reader_options)
    reading = table.samples(outcome="result", ignore=["operator"])
    warn_of(reading.diagnostics)

Load cases are matched to an earlier fit::

    loads = read_table(path, cases=True).matching_loads({"Px": "kN", "Py": None}, "samples.csv")

What the reader cannot account for, it does not guess. Every refusal is a ValueError that names
the file, and the row and column where it has them.
"""

from collections.abc import Collection, Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from envelope.io._limits import MAX_FILE_BYTES, read_bytes
from envelope.io.tables import _columns, _evidence, _locations, _outcomes
from envelope.io.tables._cells import Cells
from envelope.io.tables._roles import Reading, Roles
from envelope.io.tables._stated_units import with_sheet_marks, with_unit_columns
from envelope.io.tables._summary_rows import refuse_closing_summary, without_summaries
from envelope.io.tables.parsing._body import gather, in_batches
from envelope.io.tables.parsing._column_names import name_columns
from envelope.io.tables.parsing._decimal_mark import DecimalMarks
from envelope.io.tables.parsing._decoding import find_encoding
from envelope.io.tables.parsing._delimited import SPACES, TextFile
from envelope.io.tables.parsing._header import SAMPLE_ROWS, Header, find_header
from envelope.io.tables.parsing._rows import Record
from envelope.io.tables.parsing._titles import check_titles, stated_units
from envelope.io.tables.parsing._workbook import fill_merged, is_workbook, sheet_records
from surrogates.base._typing import BoolArray
from surrogates.base._warnings import warn

DECIMAL_MARKS = {".": ".", "point": ".", ",": ",", "comma": ","}


class Table(Cells):
    """A file's columns, and the ways to read them as evidence."""

    def samples(self, **roles: Any) -> Reading:
        """Return loads that passed and failed, one outcome a row or as counts."""
        return _evidence.samples(self, Roles(**roles))

    def failure_points(self, **roles: Any) -> Reading:
        """Return the loads at which specimens broke or ran out."""
        return _evidence.failure_points(self, Roles(**roles))

    def margins(self, **roles: Any) -> Reading:
        """Return loads, and the columns named by ``margin``, which may hold ``inf``."""
        return _evidence.margins(self, Roles(**roles))

    def strengths(self, **roles: Any) -> Reading:
        """Return one column of strengths, with any run-outs."""
        return _evidence.strengths(self, Roles(**roles))

    def values(self, **roles: Any) -> Reading:
        """Return one column of numbers that has no run-outs, such as a sample of margins."""
        return _evidence.values(self, Roles(**roles))

    def has_outcomes(self, **roles: Any) -> bool:
        """Say whether a column with no other role holds pass/fail outcomes, or counts of them."""
        return _evidence.has_outcomes(self, Roles(**roles).spelt_as_in(self))

    def outcomes(self, name: str, failure_label: str | int | bool | None = None) -> BoolArray:
        """Return True for each row that failed."""
        return _outcomes.read_outcomes(self, self.find(name), Roles(failure_label=failure_label))

    def outcome_column(self, name: str | None = None) -> str | None:
        """Return the column of outcomes, found by its name or words if ``name`` is None."""
        return _outcomes.outcome_column(self) if name is None else self.find(name)

    def load_columns(self, exclude: Iterable[str | None] = ()) -> list[str]:
        """Return the columns of loads: numbers that are not IDs, notes, counters or excluded."""
        return _columns.load_columns(self, {self.find(name) for name in exclude if name})

    def value_column(self, name: str | None = None, exclude: Iterable[str | None] = ()) -> str:
        """Return the named column or, with None, the only column of numbers."""
        if name is not None:
            return self.find(name)
        return _columns.value_column(self, {self.find(name) for name in exclude if name})

    def matching_loads(
        self, units: Mapping[str, str | None], other_source: str, text: Collection[str] = ()
    ) -> pd.DataFrame:
        """Return the loads and conditions that another file defines, under its names, in its order.

        ``units`` maps each name to its unit there, and ``text`` names the conditions that are
        words. A different unit is refused, naming both. A unit in one file only, or a further
        column that looks like a load, gets a warning.
        """
        return _columns.matching_loads(self, units, other_source, text)

    def locations(self, load: str, used: Iterable[str | None]) -> tuple[list[str], list[str]]:
        """Return each row's location in a table of unit cases, and the columns that name it."""
        return _locations.locations(self, self.find(load), used)


def read_table(
    path: str | PathLike[str],
    *,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    cases: bool = False,
    recorded: bool = False,
) -> Table:
    """Read a table with at least one row of data.

    ``sheet`` is a name, or a position from 1, and is needed where several sheets hold numbers.
    ``decimal`` is "." or "point", "," or "comma". It and ``encoding`` are found if None.
    ``cases`` says that every row is a load case, which is never left out as a summary.
    ``recorded`` says that the table belongs to a stored result of format 1, which must open: what
    would now be refused as ambiguous is read as it was then, with a warning.
    """
    path = Path(path)
    if decimal is not None and decimal not in DECIMAL_MARKS:
        raise ValueError(f'decimal must be "point" or "comma", got {decimal!r}.')
    data = read_bytes(path, MAX_FILE_BYTES)
    source, text, sheet_marks = str(path), None, None
    if is_workbook(data, path):
        title, rows, sheet_marks = sheet_records(data, sheet, path)
        source, sample = f"{source}, sheet {title!r}", rows[:SAMPLE_ROWS]
    elif sheet is not None:
        raise ValueError(f"{path} is a text file, so it has no sheet {sheet!r}. Leave that out.")
    else:
        text = TextFile(data, find_encoding(data, path, encoding), path)
        sample = text.sample()
    header = _header_of(sample, source)
    check_titles(sample, header, source, cases=cases, recorded=recorded)
    if sheet_marks:
        fill_merged(rows[header.body :], sheet_marks.merges)
    separator = text.separator if text else None
    body = (
        text.body(sample[header.body][0], len(header.cells))
        if text
        else in_batches(iter(rows[header.body :]))
    )
    cells, numbers, comments = gather(body, header, source, aligned=separator == SPACES)
    if not len(numbers):
        raise ValueError(f"{source} has no rows of data below row {sample[header.titles][0]}.")
    if comments:
        detail = f"{source}: {len(comments)} row(s) starting with # are skipped as comments"
        remedy = "If one is data, remove its #."
        warn(f"{detail}, the first at row {comments[0]}.", "skipped_rows", remedy)
    columns = name_columns(header, cells, source)
    table = Table(
        path,
        source,
        {name: column.unit for name, column in columns.items()},
        numbers,
        _notes(sample, header),
        blocks := {name: cells[column.position] for name, column in columns.items()},
        {name for name, column in columns.items() if column.unnamed},
        DecimalMarks(blocks, separator, DECIMAL_MARKS[decimal] if decimal else None),
        recorded,
        {name: column.aliases for name, column in columns.items()},
        stated_units(sample[: header.titles]),
    )
    if cases:
        refuse_closing_summary(table)
    else:
        table = without_summaries(table)
    if sheet_marks:
        positions = {name: column.position for name, column in columns.items()}
        table = with_sheet_marks(table, sheet_marks, positions)
    return with_unit_columns(table)


def _header_of(sample: list[Record], source: str) -> Header:
    if not sample:
        raise ValueError(f"{source} is empty. It needs a row of column names, then the data.")
    header = find_header(sample)
    if header is None:
        raise ValueError(
            f"{source}, row {sample[0][0]}: no header was found. Above the data, put one row with "
            "a name for every column of numbers, and the same separator as in the data. Between "
            "commas, a number with a comma needs quotation marks."
        )
    if header.body >= len(sample):
        raise ValueError(f"{source} has no rows of data below row {sample[header.titles][0]}.")
    return header


def _notes(sample: list[Record], header: Header) -> tuple[str, ...]:
    first, notes = sample[header.titles][0], []
    rows = f"rows {first} and {first + 1}" if header.two_lines else f"row {first}"
    if header.titles or header.two_lines:
        notes.append(
            f"The header is {rows}{'; what is above it is a title' * bool(header.titles)}."
        )
    if header.units:
        number = next(number for number, cells in sample if cells[:5] == header.units[:5])
        notes.append(f"Row {number} is read as units.")
    return tuple(notes)
