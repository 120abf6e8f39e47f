"""The cells of a table by column, as text or as numbers, with no thought of what they are for."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, compress, islice
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from envelope.io.tables.parsing._decimal_mark import DecimalMarks
from envelope.io.tables.parsing._doubt import doubt
from envelope.io.tables.parsing._numbers import (
    NATIVE,
    SEPARATOR,
    either_mark,
    holds_numbers,
    is_missing,
    is_number,
    parse_block,
    short_exponent,
)
from envelope.names import _headings
from envelope.names._spelling import (
    is_known_unit,
    listed,
    name_key,
    quoted,
    same_unit,
    split_unit,
    suggestion,
    unit_of,
)
from surrogates.base._typing import FloatArray, IntArray

_SECOND_TABLE = "a second table starts here. Put all the data in one table, under one header."
_INFINITE = {
    sign + word: -np.inf if sign in ("-", "−") else np.inf
    for sign in ("", "+", "-", "−")
    for word in ("inf", "infinity", "∞")
}


@dataclass(frozen=True, eq=False)
class Cells:
    """The columns of a file. Methods take a column's name in any case or spacing."""

    path: Path
    source: str  # the file, and its sheet, as messages name them
    units: dict[str, str | None]  # by column name, for every column
    rows: IntArray = field(repr=False)  # each row's number as an editor or spreadsheet shows it
    notes: tuple[str, ...]  # what was skipped or assumed in reading, for a log or a report
    blocks: dict[str, list[str]] = field(repr=False)
    unnamed: set[str] = field(repr=False)
    marks: DecimalMarks = field(repr=False)
    recorded: bool = False  # it belongs to a stored result, which must open
    aliases: dict[str, tuple[str, ...]] = field(default_factory=dict, repr=False)
    title_units: tuple[str, ...] = ()  # of load, stated above the header
    fractions: frozenset[str] = frozenset()  # the columns that a workbook shows as percentages
    faults: dict[str, tuple[str, str]] = field(default_factory=dict)  # a cause and a remedy

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def names(self) -> tuple[str, ...]:
        """The columns' names, without their units, in the file's order."""
        return tuple(self.blocks)

    def titles(self, name: str) -> tuple[str, ...]:
        """Return a column's name and, under a header of two lines, what each line calls it."""
        return (name, *self.aliases.get(name, ()))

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
        """Return the file's spelling of a column; refuse an absent one, with the nearest name."""
        found = self.get(name)
        if found is None:
            raise ValueError(
                f"{self.source} has no column {name!r}.{suggestion(name, self.names)} "
                f"Its columns are {listed(self.names)}."
            )
        return found

    def label(self, name: str) -> str:
        """Return a column's name with its unit, as in ``Px [kN]``."""
        name = self.find(name)
        return f"{name} [{self.units[name]}]" if self.units[name] else name

    def place(self, row: int, name: str | None = None) -> str:
        """Return "file, row 7, column 'Px'" for the row at this position, counted from 0."""
        column = "" if name is None else f", column {quoted(name)}"
        return f"{self.source}, row {self.rows[row]}{column}"

    def require_unit(self, name: str, unit: str | None, other_source: str) -> None:
        """Refuse a column whose unit differs from the one it has in another file."""
        own = self.units[self.find(name)]
        if own and unit and not same_unit(own, unit):
            raise ValueError(
                f"{name!r} is in {own} in {self.source}, but in {unit} in {other_source}. "
                "Units are not converted: use the same one in both."
            )

    def cells(self, name: str) -> Iterator[str]:
        """Yield a column's cells as text, without holding them all in memory."""
        blocks = self.blocks[self.find(name)]
        return chain.from_iterable(b.replace(NATIVE, "").split(SEPARATOR) for b in blocks)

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
            cell = next(islice(self.cells(name), row, None))
            again = name_key(split_unit(cell)[0]) == name_key(name)
            cause = _SECOND_TABLE if again else _cause(cell, mark) + self._if_heading(row, cell)
            more = f" This column has {bad.sum() - 1:,} more such cell(s)." * bool(bad.sum() > 1)
            raise ValueError(f"{self.place(row, name)}: {cause}{more}")
        return values

    def loose_numbers(self, name: str) -> FloatArray:
        """Return what numbers a column has, with either decimal mark, and NaN for other cells."""
        return either_mark(self.blocks[self.find(name)])

    def _if_heading(self, row: int, cell: str) -> str:
        """A row of words or units may say something of those below, which removing it loses."""
        others = (next(islice(self.cells(name), row, None)) for name in self.names)
        said = [cell] if is_known_unit(cell) else list(filter(unit_of, others))
        if len(said) != 1 or (cell and not is_known_unit(cell)) or re.search(r"\d$", said[0]):
            return ""
        return (
            f" If {quoted(said[0])} heads the rows below, first convert them to the header's unit, "
            "or name their group in a column of its own."
        )

    def _short_exponents(self, name: str) -> FloatArray:
        values, ranges = np.array([short_exponent(cell) for cell in self.cells(name)]).T
        if ranges.any() and ranges.sum() == np.isfinite(values).sum():
            row = int(ranges.argmax())
            raise ValueError(
                f"{self.place(row, name)}: {quoted(self.text(name)[row])} could be a range, or "
                f"{values[row]:g}. Write one number, with an E before any exponent."
            )
        return np.asarray(values, dtype=np.float64)

    def require_sound(self, name: str) -> None:
        """Refuse a column that mixes units, or whose formulas were never calculated."""
        if name in self.faults:
            self.doubt(*self.faults[name])

    def frame(self, names: Iterable[str]) -> pd.DataFrame:
        """Return columns of numbers, under the file's spelling of their names."""
        return pd.DataFrame({self.find(name): self.numbers(name) for name in names})

    def is_label(self, name: str) -> bool:
        """Say whether a column's name marks it as an ID or a note."""
        return any(_headings.is_label(title, self.units[name]) for title in self.titles(name))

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

    def less_rows(self, positions: list[int], note: str) -> Self:
        """Return the table less the rows at these positions, with a note that says why."""
        kept = np.ones(len(self), dtype=bool)
        kept[positions] = False
        blocks = {
            name: [SEPARATOR.join(compress(SEPARATOR.join(own).split(SEPARATOR), kept))]
            for name, own in self.blocks.items()
        }
        blocks = {n: b for n, b in blocks.items() if n not in self.unnamed or b[0].strip(SEPARATOR)}
        marks = DecimalMarks(blocks, self.marks.separator, self.marks.stated)
        notes = (*self.notes, note)
        return replace(self, rows=self.rows[kept], blocks=blocks, marks=marks, notes=notes)

    def doubt(self, cause: str, remedy: str) -> None:
        """Refuse what could be read in two ways; in a stored result, warn of it."""
        doubt(cause, remedy, recorded=self.recorded)


def _cause(cell: str, mark: str) -> str:
    if not cell:
        return "the cell is empty. Fill it in, or remove the row."
    if is_missing(cell):
        return f"{quoted(cell)} is not a finite number. Fill in the value, or remove the row."
    if is_number(cell):
        return (
            f"{quoted(cell)} is not a number with {mark!r} as the decimal mark, which this column "
            "is read with. Use one decimal mark throughout."
        )
    cause = f"{quoted(cell)} is not a number. Write the number alone, with any unit in the header."
    run_out = " If the mark means that a specimen did not break, write run-out in a new column."
    return cause + run_out * bool(re.search(r"\d", cell))
