"""Parse: the cells of a table by column, as text or as numbers, whatever they are for."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, compress, islice
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from envelope.io.tables._header import NAME_THE_LAYOUT, Column, refuse_ambiguous
from envelope.io.tables._numbers import (
    NATIVE,
    SEPARATOR,
    DecimalMarks,
    either_mark,
    holds_numbers,
    is_number,
    parse_block,
    parse_number,
    short_exponent,
)
from envelope.names._spelling import (
    is_known_unit,
    listed,
    name_key,
    quoted,
    row_ranges,
    same_unit,
    split_unit,
    suggestion,
    unit_of,
)
from envelope.names._vocabulary import is_label, is_missing, names_whole_quantity
from surrogates.base._typing import FloatArray, IntArray

_SECOND_TABLE = (
    "a second table starts here. Put all the data in one table, under one header, or read just "
    "one of them with --data-rows."
)
_INFINITE = {
    sign + word: -np.inf if sign in ("-", "−") else np.inf
    for sign in ("", "+", "-", "−")
    for word in ("inf", "infinity", "∞")
}
_LONGEST_OPTION = 80  # characters
_SERIAL_ROWS = 6  # fewer steps of one, from any start but 0 or 1, could well be loads


@dataclass(frozen=True, eq=False)
class Cells:
    """The columns of a file. Methods take a column's name in any case or spacing."""

    path: Path
    source: str  # the file, and its sheet, as messages name them
    units: dict[str, str | None]  # by column name, for every column
    rows: IntArray = field(repr=False)  # each row's number as an editor or spreadsheet shows it
    notes: tuple[str, ...]  # what was skipped or assumed in reading, for a log or a report
    blocks: dict[str, list[str]] = field(repr=False)
    columns: dict[str, Column] = field(repr=False)
    marks: DecimalMarks = field(repr=False)
    recorded: bool  # it belongs to a stored result, which must open
    data_rows: str | None  # as the user named them
    title_units: tuple[str, ...]  # of load, stated above the header
    fractions: set[str] = field(default_factory=set)  # columns that a workbook shows as percentages
    faults: dict[str, tuple[str, str]] = field(default_factory=dict)  # why to refuse one, if used

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def names(self) -> tuple[str, ...]:
        """The columns' names, without their units, in the file's order."""
        return tuple(self.blocks)

    def titles(self, name: str) -> tuple[str, ...]:
        """Return a column's name and, under a header of two lines, what each line calls it."""
        return (name, *self.columns[name].titles)

    def get(self, *names: str) -> str | None:
        """Return the file's spelling of the first of these columns that it has, or None."""
        for name in names:
            if name in self.blocks:
                return name
            bare, unit = split_unit(name)
            key = name_key(bare)
            found = [own for own in self.names if name_key(own) == key]
            found = found or [own for own in self.names if key in map(name_key, self.titles(own))]
            if len(found) > 1 and bare not in found:
                raise ValueError(
                    f"{self.source}: {name!r} could be any of {listed(found)}. Spell it exactly."
                )
            if found:
                own = bare if bare in found else found[0]
                self.require_unit(own, unit, "the name asked for")
                return own
        return None

    def find(self, name: str) -> str:
        """Return the file's spelling of a column; refuse an absent one, with the nearest name.

        A column may also be asked for by a word that stands over it alone, in a longer header.
        """
        if found := self.get(name):
            return found
        key = name_key(split_unit(name)[0])
        if len(under := [own for own in self.names if key in self.columns[own].above]) == 1:
            self.require_unit(under[0], split_unit(name)[1], "the name asked for")
            return under[0]
        hint = suggestion(name, self.names)
        for own in self.names:
            if key in (keys := [name_key(split_unit(cell)[0]) for cell in self.head(own)]):
                row = self.rows[keys.index(key)]
                hint = (
                    f" Row {row} has that name. If each column is a case, add --transposed. If "
                    f"that row is the header, add --header-row {row}."
                )
        raise ValueError(
            f"{self.source} has no column {name!r}.{hint} Its columns are {listed(self.names)}."
        )

    def label(self, name: str) -> str:
        """Return a column's name with its unit, as in ``Px [kN]``."""
        name = self.find(name)
        return f"{name} [{self.units[name]}]" if self.units[name] else name

    def place(self, row: int, name: str | None = None) -> str:
        """Return "file, row 7, column 'Px'" for the row at this position, counted from 0."""
        column = "" if name is None else f", column {quoted(name)}"
        return f"{self.source}, row {self.rows[row]}{column}"

    def rows_option(self, left_out: Any = ()) -> str:
        """Return the option that reads every row but those at these positions."""
        ranges = row_ranges(np.delete(self.rows, list(left_out)).tolist())
        return f"--data-rows {ranges}" if len(ranges) < _LONGEST_OPTION else "--data-rows"

    def require_unit(self, name: str, unit: str | None, other_source: str) -> None:
        """Refuse a column whose unit differs from the one it has in another file."""
        own = self.units[self.find(name)]
        if own and unit and not same_unit(own, unit):
            raise ValueError(
                f"{name!r} is in {own} in {self.source}, but in {unit} in {other_source}. "
                "Units are not converted: use the same one in both."
            )

    def require_sound(self, name: str) -> None:
        """Refuse a column whose units are not clear, or whose formulas were never calculated."""
        if name in self.faults:
            self.refuse_ambiguous(*self.faults[name])

    def refuse_ambiguous(self, cause: str, remedy: str) -> None:
        """Refuse what could be read in two ways; in a stored result, warn of it."""
        refuse_ambiguous(cause, remedy, recorded=self.recorded)

    def cells(self, name: str) -> Iterator[str]:
        """Yield a column's cells as text, without holding them all in memory."""
        blocks = self.blocks[self.find(name)]
        return chain.from_iterable(b.replace(NATIVE, "").split(SEPARATOR) for b in blocks)

    def head(self, name: str) -> list[str]:
        """Return a column's first cells, which are enough to show what kind of column it is."""
        return list(islice(self.cells(name), 200))

    def text(self, name: str, *, allow_blank: bool = True) -> list[str]:
        """Return a column's cells as text. For batches or groups, set ``allow_blank=False``."""
        cells = list(self.cells(name))
        if not allow_blank and "" in cells:
            place = self.place(cells.index(""), self.find(name))
            raise ValueError(f"{place}: the cell is empty. Fill it in on every row.")
        return cells

    def levels(self, name: str) -> tuple[IntArray, list[str]]:
        """Return each row's position among a column's distinct cells, and those cells."""
        codes, cells = pd.factorize(np.array(self.text(name), dtype=object))
        return codes, list(cells)

    def numbers(
        self, name: str, *, allow_blank: bool = False, allow_infinite: bool = False
    ) -> FloatArray:
        """Return a column as finite numbers, or with NaN for a blank, or with ``inf``."""
        name = self.find(name)
        self.require_sound(name)
        mark = self.marks.of(name, self.numeric_names, self.place)
        values = np.concatenate([parse_block(block, mark) for block in self.blocks[name]])
        if mark == "." and np.isnan(values).any():
            values = np.where(np.isnan(values), self._short_exponents(name), values)
        if allow_infinite and np.isnan(values).any():
            endless = np.array([_INFINITE.get(c.casefold(), np.nan) for c in self.cells(name)])
            values = np.where(np.isnan(values), endless, values)
        bad = np.isnan(values)
        if allow_blank and bad.any():
            bad &= np.fromiter(map(bool, self.cells(name)), dtype=bool)
        if bad.any():
            row = int(bad.argmax())
            message = f"{self.place(row, name)}: {self._why_no_number(name, row, mark)}"
            if bad.sum() > 1:
                message += f" This column has {bad.sum() - 1:,} more such cell(s)."

            raise ValueError(f"{message} If the row is not part of the data, {NAME_THE_LAYOUT}.")
        return values

    def loose_numbers(self, name: str) -> FloatArray:
        """Return a column's numbers as written, to compare but never to use; NaN for the rest."""
        return either_mark(self.without_percent_signs([name]).blocks[name])

    def frame(self, names: Iterable[str]) -> pd.DataFrame:
        """Return columns of numbers, under the file's spelling of their names."""
        return pd.DataFrame({self.find(name): self.numbers(name) for name in names})

    def is_label(self, name: str) -> bool:
        """Say whether a column's name marks it as an ID or a note."""
        return any(is_label(title, self.units[name]) for title in self.titles(name))

    def has_percent_signs(self, name: str) -> bool:
        """Say whether every number in a column is written as ``85%`` is."""
        if not any("%" in block for block in self.blocks[name]):
            return False
        return all(cell.endswith("%") for cell in self.cells(name) if re.search(r"\d", cell))

    def numeric_names(self) -> list[str]:
        """Return the columns that hold numbers, or were meant to, apart from IDs and notes."""
        return [
            name
            for name in self.names
            if not self.is_label(name) and (self.units[name] or holds_numbers(self.blocks[name]))
        ]

    def carried_columns(self, used: Iterable[str | None]) -> list[str]:
        """Return every other column, to be carried along as text."""
        taken = {self.find(name) for name in used if name}
        return [name for name in self.names if name not in taken]

    def without(self, names: Iterable[str | None]) -> Self:
        """Return the table less these columns."""
        return replace(self, blocks={n: self.blocks[n] for n in self.carried_columns(names)})

    def without_rows(self, positions: Any) -> Self:
        """Return the table less the rows at these positions."""
        kept = np.ones(len(self), dtype=bool)
        kept[positions] = False
        blocks = {}
        for name, own in self.blocks.items():
            block = SEPARATOR.join(compress(SEPARATOR.join(own).split(SEPARATOR), kept))
            if block.strip(SEPARATOR) or not self.columns[name].unnamed:
                blocks[name] = [block]
        return replace(self._with_blocks(blocks), rows=self.rows[kept])

    def without_percent_signs(self, names: Iterable[str]) -> Self:
        """Return the table with ``85%`` written as 85, in any of these columns."""
        bare = {
            name: [re.sub(r"\s?%", "", block) for block in self.blocks[name]]
            for name in names
            if self.has_percent_signs(name)
        }
        if not bare:
            return self
        units = self.units | dict.fromkeys(bare, "%")
        return replace(self._with_blocks(self.blocks | bare), units=units)

    def _with_blocks(self, blocks: dict[str, list[str]]) -> Self:
        marks = DecimalMarks(blocks, self.marks.separator, self.marks.stated)
        return replace(self, blocks=blocks, marks=marks)

    def _short_exponents(self, name: str) -> FloatArray:
        values, ranges = np.array([short_exponent(cell) for cell in self.cells(name)]).T
        if ranges.any() and ranges.sum() == np.isfinite(values).sum():
            row = int(ranges.argmax())
            raise ValueError(
                f"{self.place(row, name)}: {quoted(self.text(name)[row])} could be a range, or "
                f"{values[row]:g}. Write one number, with an E before any exponent."
            )
        return np.asarray(values, dtype=np.float64)

    def _why_no_number(self, name: str, row: int, mark: str) -> str:
        cells = {own: next(islice(self.cells(own), row, None)) for own in self.names}
        cell = cells[name]
        if name_key(split_unit(cell)[0]) == name_key(name):
            return _SECOND_TABLE
        if not cell:
            cause = "the cell is empty. Fill it in, or remove the row."
        elif is_missing(cell):
            cause = f"{quoted(cell)} is not a finite number. Fill in the value, or remove the row."
        elif is_number(cell):
            cause = (
                f"{quoted(cell)} is not a number with {mark!r} as the decimal mark, which this "
                "column is read with. Use one decimal mark throughout."
            )
        else:
            cause = (
                f"{quoted(cell)} is not a number. Write the number alone, with any unit in the "
                "header."
            )
            if re.search(r"\d", cell):
                cause += (
                    " If the mark means that a specimen did not break, write run-out in a new "
                    "column."
                )
        # A lone word or unit may say something of the rows below it, which removing it would lose.
        said = [cell] if is_known_unit(cell) else [] if cell else [*filter(unit_of, cells.values())]
        if len(said) == 1 and not re.search(r"\d$", said[0]):
            cause += (
                f" If {quoted(said[0])} heads the rows below, first convert them to the header's "
                "unit, or name their group in a column of its own."
            )
        return cause


def looks_measured(table: Cells, name: str) -> bool:
    """Say whether a column starts with numbers that are not all whole, unlike IDs."""
    cells = table.head(name)
    return all(map(is_number, cells)) and any(
        parse_number(c.replace(",", "."), ".") % 1 > 0 for c in cells
    )


def could_be_id(table: Cells, name: str) -> bool:
    """Say whether a column starts with plain whole numbers, and has no sign that it is measured."""
    if table.units[name] or names_whole_quantity(name):
        return False
    return all(cell.removesuffix(".0").isdecimal() for cell in table.head(name))


def is_counter(table: Cells, name: str) -> bool:
    """Say whether a column goes up in ones, as 1, 2, 3... or 101, 102, 103... do."""
    if not could_be_id(table, name):
        return False
    if table.columns[name].unnamed and name == table.names[0]:  # a pandas index, perhaps shuffled
        return all(cell.isdecimal() for cell in table.cells(name))
    first = next(table.cells(name)).removesuffix(".0")
    if len(first) > 18 or len(table) < (3 if first in ("0", "1") else _SERIAL_ROWS):
        return False
    return all(
        cell.removesuffix(".0") == str(count)
        for count, cell in enumerate(table.cells(name), int(first))
    )
