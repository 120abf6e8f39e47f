"""Parse: from a file to its columns of cells, each with a name and any unit.

The steps are the rows of the file (`_text.py` or `_workbook.py`), the header among them
(`_header.py`), the cells under it, the rows that are no data (`_summaries.py`), and last the units
that stand outside the header.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from statistics import mode

import numpy as np

from envelope.io._limits import MAX_CELLS, MAX_COLUMNS, MAX_FILE_BYTES, read_bytes
from envelope.io.tables._cells import Cells, is_counter
from envelope.io.tables._header import (
    NAME_THE_LAYOUT,
    Header,
    Layout,
    Record,
    check_titles,
    find_header,
    is_comment,
    is_rule,
    name_columns,
    stated_units,
    transpose,
)
from envelope.io.tables._numbers import SEPARATOR, DecimalMarks, is_number
from envelope.io.tables._summaries import refuse_closing_summary, without_summaries
from envelope.io.tables._text import (
    SPACES,
    Block,
    TextFile,
    in_batches,
    lacks_only_a_note,
    may_hold_remarks,
)
from envelope.io.tables._workbook import (
    FRACTION,
    SCALED,
    Sheet,
    is_workbook,
    read_sheet,
)
from envelope.names._spelling import (
    is_known_unit,
    is_load_unit,
    listed,
    name_key,
    quoted,
    row_ranges,
    same_unit,
    split_unit,
    unit_of,
    words,
)
from envelope.names._vocabulary import UNIT_WORDS
from surrogates.base._typing import IntArray
from surrogates.base._warnings import warn

_DECIMAL_MARKS = {".": ".", "point": ".", ",": ",", "comma": ","}
_ALIGNED_REMEDY = "With spaces between columns, fill every cell and quote any that holds a space."
_SEPARATOR_REMEDY = (
    "Name every column, and put quotation marks round a cell that holds the separator, "
    "such as a number with a comma."
)


def parse(
    path: Path,
    sheet: str | int | None,
    decimal: str | None,
    encoding: str | None,
    layout: Layout,
    *,
    cases: bool,
    recorded: bool,
) -> Cells:
    """Return the cells of a table. `read_table` describes the arguments."""
    if decimal is not None and decimal not in _DECIMAL_MARKS:
        raise ValueError(f'decimal must be "point" or "comma", got {decimal!r}.')
    data = read_bytes(path, MAX_FILE_BYTES)
    source, separator, worksheet = str(path), None, Sheet("")
    records: TextFile | list[Record]
    if is_workbook(data, path):
        worksheet = read_sheet(data, sheet, path)
        source, records = f"{source}, sheet {worksheet.title!r}", worksheet.records
    elif sheet is not None:
        raise ValueError(f"{path} is a text file, so it has no sheet {sheet!r}. Leave that out.")
    else:
        records = TextFile(data, path, encoding, layout)
        separator = records.separator
    titles: list[Record] = []
    if layout.transposed:
        titles, records = transpose(list(records))
        source, worksheet = f"{source}, transposed", worksheet.transposed(len(titles))

    sample = layout.sample(records)
    header = _header_of(sample, source, layout)
    if not layout.start:
        check_titles(sample, header, source, cases=cases, recorded=recorded)
    first = sample[header.body][0]
    worksheet.fill_merged(first)
    batches: Iterable[Block | list[Record]]
    if isinstance(records, TextFile) and not layout.data_rows:
        batches = records.body(first, len(header.cells))
    else:
        rows_seen = iter(records)
        if layout.data_rows:
            rows_seen = _checking_units(records, header, sample[header.titles][0], source)
        batches = in_batches(record for record in layout.select(rows_seen) if record[0] >= first)
    blocks, rows = _gather(batches, header, source, aligned=separator == SPACES)
    if not len(rows):
        raise ValueError(f"{source} has no rows of data below row {sample[header.titles][0]}.")

    columns = name_columns(header, blocks, source, layout)
    named = {name: blocks[column.position] for name, column in columns.items()}
    table = Cells(
        path,
        source,
        {name: column.unit for name, column in columns.items()},
        rows,
        _notes(sample, header, layout),
        named,
        columns,
        DecimalMarks(named, separator, _DECIMAL_MARKS[decimal] if decimal else None),
        recorded,
        layout.data_rows,
        stated_units([*titles, *sample[: header.titles]]),
    )
    table = refuse_closing_summary(table) if cases else without_summaries(table)
    if not cases and len(void := np.flatnonzero(np.isin(table.rows, list(worksheet.void)))):
        warn(
            f"{source}, row {row_ranges(table.rows[void[:50]])}: this is hidden or struck through, "
            "but is used.",
            "rejected_rows",
            f"If it is not valid, add {table.rows_option(void)}. If it is, show it plainly.",
        )
    _add_formats(table, worksheet)
    _add_unit_columns(table)
    return table


def _header_of(sample: list[Record], source: str, layout: Layout) -> Header:
    if not sample:
        raise ValueError(f"{source} is empty. It needs a row of column names, then the data.")
    header = find_header(sample, layout)
    if header is None and layout.start:
        raise ValueError(
            f"{source}, row {layout.header_row or layout.start} is blank, or lies beyond the end. "
            "Count the rows from 1, as an editor or a spreadsheet shows them."
        )
    if header is None:
        raise ValueError(
            f"{source}, row {sample[0][0]}: no header was found. Above the data, put one row with "
            "a name for every column of numbers, and the same separator as in the data. Between "
            f"commas, a number with a comma needs quotation marks. Or {NAME_THE_LAYOUT}."
        )
    if header.body >= len(sample):
        raise ValueError(f"{source} has no rows of data below row {sample[header.titles][0]}.")
    return header


def _notes(sample: list[Record], header: Header, layout: Layout) -> tuple[str, ...]:
    first, notes = sample[header.titles][0], []
    rows = f"rows {first} and {first + 1}" if header.two_lines else f"row {first}"
    if header.titles == header.body:
        notes.append("There is no header.")
    elif header.titles:
        notes.append(f"The header is {rows}; what is above it is a title.")
    elif header.two_lines:
        notes.append(f"The header is {rows}.")
    if header.units[1]:
        notes.append(f"Row {header.units[0]} is read as units.")
    if layout.data_rows:
        notes.append(f"Only rows {layout.data_rows} are read.")
    return tuple(notes)


def _checking_units(
    records: Iterable[Record], header: Header, top: int, source: str
) -> Iterator[Record]:
    """Yield the rows, and warn if the user's rows pass a line that states other units."""
    stated = [split_unit(cell)[1] or unit_of(cell) for cell in (*header.cells, *header.units[1])]
    for number, cells in records:
        own = [cells[j] for j in header.numeric if j < len(cells)] if number > top + 1 else []
        units = [split_unit(cell)[1] or unit_of(cell) or "" for cell in own if not is_number(cell)]
        if other := [unit for unit in units if is_load_unit(unit) and unit not in stated]:
            detail = f"{source}, row {number} states {other[0]}, but the header's units are used."
            warn(detail, "unit_assumed", "Read the rows of one table, under its own header.")
        yield number, cells


# The cells under the header


def _gather(
    batches: Iterable[Block | list[Record]], header: Header, source: str, *, aligned: bool
) -> tuple[list[list[str]], IntArray]:
    """Return each column's blocks of cells, and each row's number."""
    width = len(header.cells)
    if width > MAX_COLUMNS:
        raise ValueError(
            f"{source} has more than the limit of {MAX_COLUMNS:,} columns. If each column is a "
            "case, add --transposed."
        )
    if aligned and len(header.units[1]) not in (0, width):
        raise ValueError(
            f"{source}: the row of units has {len(header.units[1])} cell(s), but the header has "
            f"{width}. Write - under each column that has no unit."
        )
    blocks = [Block(np.zeros(0, dtype=np.intp), [])]
    comments: list[int] = []
    total = 0
    for batch in batches:
        if not isinstance(batch, Block):
            if may_hold_remarks("".join(["".join(cells[:2]) for _, cells in batch])):
                comments += [number for number, cells in batch if is_comment(cells)]
                batch = [row for row in batch if not is_comment(row[1]) and not is_rule(row[1])]
            if not batch:
                continue
            batch = _block(batch, header, source, aligned)
        blocks.append(batch)
        if (total := total + len(batch.numbers) * width) > MAX_CELLS:
            raise ValueError(f"{source} has more than the limit of {MAX_CELLS:,} cells. Split it.")
    if comments:
        detail = f"{source}: {len(comments)} row(s) starting with # are skipped as comments"
        remedy = "If one is data, remove its #."
        warn(f"{detail}, the first at row {comments[0]}.", "skipped_rows", remedy)
    columns = [[block.columns[j] for block in blocks[1:]] for j in range(width)]
    return columns, np.concatenate([block.numbers for block in blocks])


def _block(batch: list[Record], header: Header, source: str, aligned: bool) -> Block:
    """Turn rows into columns. A row may differ from the header only by blank cells at its end.

    In ``aligned`` text a blank cell leaves no trace, so a short row is refused, unless it can
    only be a closing note that it lacks.
    """
    width = len(header.cells)
    numbers, rows = zip(*batch, strict=True)
    usual = mode(map(len, rows))
    for number, cells in batch:
        if len(cells) == width:
            continue
        # An unquoted 1,234 can push the last number into an empty column of notes.
        pushed = len(cells) > max(usual, width) and width - 1 not in header.numeric
        shifted = aligned and not (usual == width and lacks_only_a_note(cells, header))
        if shifted or "".join(cells[width:]).strip() or (pushed and is_number(cells[width - 1])):
            raise ValueError(
                f"{source}, row {number} has {len(cells)} cell(s), but the header has {width}. "
                f"{_ALIGNED_REMEDY if aligned else _SEPARATOR_REMEDY} If the row is no data, "
                f"{NAME_THE_LAYOUT}."
            )
        cells[width:] = [""] * (width - len(cells))
    columns = [SEPARATOR.join(map(str.strip, column)) for column in zip(*rows, strict=True)]
    return Block(np.array(numbers, dtype=np.intp), columns)


# Units outside the header


def _add_formats(table: Cells, sheet: Sheet) -> None:
    """Add what a workbook's formats and formulas say of each column."""
    for name in table.names if sheet.units or sheet.placeholders else ():
        places = [(row, table.columns[name].position) for row in table.rows.tolist()]
        shown = {sheet.units[place] for place in places if place in sheet.units}
        if cell := next(filter(None, map(sheet.placeholders.get, places)), None):
            table.faults[name] = (
                f"{table.source}, cell {cell}: the workbook asks to be recalculated, and this "
                "formula holds only a placeholder, 0.",
                "Open it in a spreadsheet program, recalculate it, and save it again.",
            )
        elif SCALED in shown:
            table.faults[name] = (
                f"{table.source}: the format of {quoted(table.label(name))} shows its numbers in "
                "thousands or millions, so its unit could be that of either.",
                "Give the cells the format General, and state their true unit in the header.",
            )
        elif FRACTION in shown:
            table.fractions.add(name)
        elif shown and not table.is_label(name):
            _add_unit(table, name, sorted(shown), "the format of its cells")


def _add_unit_columns(table: Cells) -> None:
    """Give a column the unit that stands beside it on each row. Mixed units are a fault."""
    for name in table.names:
        if not _holds_units(table, name):
            continue
        found = list(dict.fromkeys(filter(None, map(unit_of, set(table.cells(name))))))
        described, certain = _described(table, name)
        # Unit cases give the size of each load in that load's own unit.
        described = [other for other in described if name_key(other) != "applied"]
        mixed = not all(same_unit(found[0], unit) for unit in found)
        repeats_header = any(same_unit(found[0], unit or "") for unit in table.units.values())
        if repeats_header and not (mixed or certain):
            continue
        for other in described if mixed and not certain else described[:1]:
            _add_unit(table, other, sorted(found), f"column {quoted(name)}")


def _add_unit(table: Cells, name: str, found: list[str], where: str) -> None:
    own = table.units[name]
    if all(same_unit(own or found[0], unit) for unit in found):
        table.units[name] = own or found[0]
    else:
        stated = f"in {own} by its header, but " if own else ""
        cause = f"{table.source}: {quoted(name)} is {stated}in {listed(found)} by {where}."
        table.faults[name] = cause, "Units are not converted: give the column in one unit."


def _holds_units(table: Cells, name: str) -> bool:
    cells = set(filter(None, map(unit_of, set(table.head(name)))))
    if not cells or any(map(is_number, cells)):
        return False
    if UNIT_WORDS.intersection(words(name)):  # "Unit" may instead name a specimen or a machine
        unnumbered = not any(cell[-1].isdigit() for cell in cells)
        return any((len(c) > 1 and is_known_unit(c)) or c in ("N", "%") for c in cells) or (
            unnumbered and _described(table, name)[1]
        )
    loads = [cell for cell in cells if is_load_unit(cell) and cell != "bar"]
    if len(loads) == 1 and loads[0].isupper():  # initials, or N for no
        return False
    return (
        bool(loads) and not table.is_label(name) and 2 * sum(map(is_known_unit, cells)) > len(cells)
    )


def _described(table: Cells, name: str) -> tuple[list[str], bool]:
    """Return the columns that a column of units may describe, likeliest first, and if surely."""
    numeric = [n for n in table.numeric_names() if n != name and not is_counter(table, n)]
    stem = [word for word in words(name) if word not in UNIT_WORDS and word != "of"]
    if stem and (named := [other for other in numeric if set(stem) <= set(words(other))]):
        return named, True
    at = table.names.index(name)
    left = [other for other in reversed(table.names[:at]) if other in numeric]
    nearest = left + [other for other in table.names[at:] if other in numeric]
    return [other for other in nearest if not table.units[other]] or nearest[:1], False
