"""Rows of means, scatter and closing remarks, which would otherwise pass for specimens.

A row is left out where both its label and its numbers show it to be a summary. Where only one of
them does, the table is refused. A row whose ID is like the others is a specimen, whatever it holds.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np

from envelope.io.tables._cells import Cells
from envelope.io.tables._outcome_words import meaning, word_of
from envelope.io.tables._row_labels import Break, Labels, measured_columns, names_summary
from envelope.io.tables._statistics import Holds, Statistics
from envelope.io.tables.parsing._numbers import SEPARATOR, is_missing, is_number
from envelope.io.tables.parsing._rows import is_setting, shape
from envelope.names._spelling import quoted, words
from surrogates.base._typing import BoolArray, IntArray
from surrogates.base._warnings import warn

Self = TypeVar("Self", bound=Cells)
_LAST_ROWS, _MOST_SUSPECTS, _MOST_GROUPS, _SMALL = 10, 500, 30, 20_000
_REMEDY = "Remove the row or, if it is data, give it another name, like those of the other rows."
_IF_NO_SPECIMEN = "If it is a summary or a limit, remove the row."


class _Suspect(NamedTuple):
    cells: list[str]
    broken: Break
    named: bool
    holds: Holds
    has_outcome: bool
    is_telling: bool  # its numbers have too many digits to equal a statistic by chance
    has_numbers: bool
    is_unlike: bool  # its numbers lie beyond the others
    is_round: bool
    is_as_named: bool  # its label names an extreme or the like, and all its numbers are that

    @property
    def is_mean(self) -> bool:
        return self.broken == Break.UNNUMBERED and self.holds == Holds.MEAN and self.is_telling

    @property
    def is_odd_specimen(self) -> bool:
        odd = self.broken in (Break.ODD, Break.UNNUMBERED)
        return odd and self.has_numbers and not self.has_outcome

    @property
    def label(self) -> str:
        return _label(self.cells)

    @property
    def is_remark(self) -> bool:
        if self.has_numbers:
            return self.broken != Break.BLANK and is_setting(self.cells)
        return not any(map(is_missing, filter(None, self.cells)))


def refuse_closing_summary(table: Cells) -> None:
    """Among load cases no row is left out, so refuse a last one that is named like a mean."""
    tails = [SEPARATOR.join(blocks[-2:]).split(SEPARATOR) for blocks in table.blocks.values()]
    last = list(zip(*(tail[-_LAST_ROWS:] for tail in tails), strict=True))
    for row, cells in enumerate(last, len(table) - len(last)):
        label = _label(cells)
        if names_summary(label, surely=True) and sum(label in other for other in last) == 1:
            _doubt(table, row, label)


def without_summaries(table: Self) -> Self:
    """Return the table less its summaries, with a note of them; refuse a row that may be one."""
    if not (measured := measured_columns(table)):
        return table
    labels = Labels(table, measured)
    rows = sorted(labels.breaks.keys() | labels.named)
    if len(rows) > _MOST_SUSPECTS:  # then they are no exceptions
        rows = [row for row in rows if row in labels.named][-_MOST_SUSPECTS:]
    unlabelled = not labels.are_ids and len(table) <= _SMALL
    if not rows and not unlabelled:
        return table
    statistics = Statistics(table, measured)
    suspects = _suspects(table, measured, labels, statistics, rows)
    if real := _specimens_among(suspects):  # they count towards the statistics that others hold
        rows = [row for row in rows if row not in real]
        suspects = _suspects(table, measured, labels, statistics, rows)
    runs = _runs(list(suspects))
    skipped = [row for run in runs for row in _settle(table, labels, run, suspects)]
    if unlabelled:
        _doubt_unlabelled(table.without(measured), statistics, _all_but(rows, len(table)))
    if not skipped or len(skipped) == len(table):
        return table
    numbers = ", ".join(map(str, table.rows[skipped[:8]])) + ", ..." * (len(skipped) > 8)
    note = f"{len(skipped)} row(s) of summaries or remarks are left out: {numbers}."
    return table.less_rows(skipped, note)


def _label(cells: Iterable[str]) -> str:
    return next((cell for cell in cells if cell and not is_number(cell)), "")


def _all_but(rows: list[int], count: int) -> BoolArray:
    return ~np.isin(np.arange(count), rows)


def _suspects(
    table: Cells, measured: list[str], labels: Labels, statistics: Statistics, rows: list[int]
) -> dict[int, _Suspect]:
    """Compare each of these rows with the rest."""
    regular, text = _all_but(rows, len(table)), [table.text(name) for name in table.names]
    levels = _levels(table, measured, regular) if rows else []
    names = table.text(labels.column) if labels.column else [""] * len(table)
    series = Counter(_series(names[row]) for row in rows)
    suspects = {}
    for row in rows:
        named, broken = row in labels.named, labels.breaks.get(row, Break.NONE)
        cells, groups = [own[row] for own in text], [*_neighbours(regular, row), *levels * named]
        holds, telling = statistics.held_by(row, groups, loosely=named), statistics.is_telling(row)
        # In coarse data one row may well equal a mean, but hardly every row of a series.
        repeats = labels.are_ids and series[_series(names[row])] > 1
        by_chance = broken <= Break.ODD and not (telling or (repeats and holds == Holds.MEAN))
        if (by_chance or statistics.is_common(row)) and not named:
            holds = Holds.NOTHING
        has_outcome = _states_outcome(cells)
        has_outcome |= not (holds and named) and statistics.has_outcome(row)
        signs = statistics.has_numbers(row), statistics.is_unlike(row), statistics.is_round(row)
        as_named = named and statistics.is_as_named(row, _label(cells), groups)
        suspects[row] = _Suspect(
            cells, broken, named, holds, has_outcome, telling, *signs, as_named
        )
    return suspects


def _states_outcome(cells: list[str]) -> bool:
    return any(meaning(word_of(cell)) is not None for cell in cells)


def _series(label: str) -> tuple[str, ...]:
    """What the labels of one series share: their words, or else their shape."""
    return tuple(word for word in words(label) if len(word) > 1) or (shape(label),)


def _specimens_among(suspects: dict[int, _Suspect]) -> set[int]:
    """A series such as SD-1 to SD-6, or a variant such as S-3b, unless it holds statistics."""
    series = defaultdict(list)
    for row, this in suspects.items():
        if this.broken == Break.VARIANT or (this.broken <= Break.ODD and this.has_numbers):
            series[_series(this.label), this.broken == Break.VARIANT].append(row)
    real: set[int] = set()
    for (_, variant), rows in series.items():
        least = Holds.MEAN if variant else Holds.ONE_OF_THEM
        if (variant or len(rows) > 1) and np.mean([suspects[r].holds >= least for r in rows]) < 0.7:
            real.update(rows)
    return real


def _runs(rows: list[int]) -> list[list[int]]:
    breaks = np.flatnonzero(np.diff(rows) > 1) + 1
    return [run.tolist() for run in np.split(np.array(rows, dtype=int), breaks) if len(run)]


def _neighbours(regular: BoolArray, row: int) -> Iterator[IntArray]:
    """The rows that a summary could be of: the runs before and after it, all above it, and all."""
    everything = np.flatnonzero(regular)
    above, below = everything[everything < row], everything[everything > row]
    yield from (above, everything)
    yield above[np.flatnonzero(np.diff(above, prepend=-2) > 1).max(initial=0) :]
    yield below[: np.flatnonzero(np.diff(below, append=-1) != 1).min(initial=len(below)) + 1]


def _levels(table: Cells, measured: list[str], regular: BoolArray) -> list[IntArray]:
    """The rows of each batch or condition."""
    found = []
    for name in islice(table.carried_columns(measured), 10):
        codes, cells = table.levels(name)
        if len(cells) <= _MOST_GROUPS:
            found += [np.flatnonzero(regular & (codes == code)) for code in range(len(cells))]
    return [rows for rows in found if len(rows) > 1]


def _settle(table: Cells, labels: Labels, run: list[int], found: dict[int, _Suspect]) -> list[int]:
    """Return the rows to leave out, of some suspects that stand together."""
    plain = [row for row in run if not found[row].has_outcome]
    moments = [row for row in plain if found[row].holds >= Holds.SCATTER]
    unlike = [row for row in moments if found[row].broken >= Break.BLANK]
    closes = run[-1] == len(table) - 1 and run[0] > 0
    certain = len(unlike) > 1 or any(
        found[row].named or (closes and found[row].is_mean) for row in moments
    )
    apart = run[0] > 0 and table.rows[run[0]] - table.rows[run[0] - 1] > 1
    skipped = []
    for row in run:
        this = found[row]
        stands_out = this.broken >= Break.BLANK and (labels.are_ids or certain)
        odd = stands_out or bool(labels.are_ids and this.broken and not this.has_numbers)
        summary = certain and (this.named or (stands_out and bool(this.holds)))
        summary |= this.is_as_named and (closes or this.broken >= Break.BLANK)
        # Between specimens, a line of words may open another group or table, so it is not skipped.
        brief = odd and sum(map(bool, this.cells)) <= 2 and not (this.named or this.holds > 1)
        footer = closes and this.is_remark and (certain or brief)
        if row in plain and ((summary and this.has_numbers) or footer):
            skipped.append(row)
        elif _is_doubtful(this, found, labels, stands_out, at_an_end=closes or apart or certain):
            _doubt(table, row, this.label)
        elif labels.are_ids and this.is_odd_specimen and len(found) < 4:
            detail = f"{table.place(row)}: {quoted(this.label)} is unlike the other IDs."
            warn(f"{detail} It is read as data.", "odd_row", _IF_NO_SPECIMEN)
    return skipped


def _is_doubtful(
    this: _Suspect, found: dict[int, _Suspect], labels: Labels, stands_out: bool, *, at_an_end: bool
) -> bool:
    if not this.has_numbers:
        return False  # it is refused when its numbers are read
    once = sum(other.label == this.label for other in found.values()) == 1
    if this.named and names_summary(this.label, surely=True) and (once or this.broken):
        return True
    if this.holds >= Holds.SCATTER:
        return this.named or not this.has_outcome
    if this.has_outcome:
        return False
    unnumbered = this.broken == Break.UNNUMBERED
    if this.named and (unnumbered or (this.holds and once)):
        return True
    if labels.are_ids and this.is_odd_specimen and this.is_round:
        return True
    return stands_out and (bool(this.holds) or (unnumbered and (at_an_end or this.is_unlike)))


def _doubt_unlabelled(table: Cells, statistics: Statistics, regular: BoolArray) -> None:
    """With no IDs, a mean shows by a gap before it, an sd after it, a remark or extra digits."""
    steps = np.diff(table.rows, prepend=table.rows[0])
    starts = np.flatnonzero(steps > np.median(steps))
    ends = np.append(starts, len(table))
    rows = {*starts.tolist(), *(ends - 1).tolist(), *range(len(table) - 5, len(table))}
    for row in sorted(row for row in rows if row >= 4 and regular[row])[-_MOST_SUSPECTS:]:
        above = np.flatnonzero(regular[:row])
        groups = [above, above[above >= starts[starts < row].max(initial=0)]]
        if statistics.held_by(row, groups) != Holds.MEAN:
            continue
        alone = row in starts and ends[ends > row].min() - row <= 5 and len(starts) < len(table) / 5
        later = range(row + 1, min(row + 5, len(table)))
        scatter = any(statistics.held_by(k, groups) == Holds.SCATTER for k in later)
        label, fits = _own_label(table, row)
        closing = all(statistics.held_by(k, groups) for k in later)
        closing &= not _states_outcome([table.text(name)[row] for name in table.names])
        differs = bool(label) and (fits is False or (fits is None and closing))
        telling = statistics.is_telling(row)
        if alone or scatter or (telling and (differs or statistics.is_finer(row))):
            _doubt(table, row, label)
        elif differs and closing:
            detail = f"{table.place(row)}: {quoted(label)} equals the mean of the rows above it."
            warn(f"{detail} It is read as data.", "odd_row", _IF_NO_SPECIMEN)


def _own_label(table: Cells, row: int) -> tuple[str, bool | None]:
    """A word that this row alone has, and whether it is as long as the others, if they agree."""
    for cells in map(table.text, table.names):
        if cells[row] and not is_number(cells[row]) and cells.count(cells[row]) == 1:
            usual, count = Counter(map(len, cells)).most_common(1)[0]
            return cells[row], usual == len(cells[row]) if 4 * count > 3 * len(cells) else None
    return "", None


def _doubt(table: Cells, row: int, label: str) -> None:
    what = quoted(label) if label else "this"
    cause = f"{what} looks like a summary of the rows above it, or like a limit."
    table.doubt(f"{table.place(row)}: {cause}", _REMEDY)
