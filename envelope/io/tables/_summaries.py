"""Parse: rows of means, scatter and closing remarks, which would otherwise pass for specimens.

Two things can set a row apart: its label, which is unlike the other IDs or names a statistic, and
its numbers, which equal a statistic of other rows. A row is left out where both show it to be a
summary. Where only one does, the table is refused. A row whose ID is like the others is a specimen,
whatever it holds.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from enum import Enum, IntEnum, auto
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from envelope.io.tables._cells import Cells
from envelope.io.tables._header import filled, is_setting, shape
from envelope.io.tables._numbers import (
    NATIVE,
    SEPARATOR,
    is_number,
    last_digit,
    loose_number,
    word_of,
)
from envelope.names._spelling import quoted, row_ranges, words
from envelope.names._vocabulary import (
    ORDER_STATISTICS,
    is_missing,
    is_note,
    names_specimen,
    names_summary,
    outcome_of,
)
from surrogates.base._typing import FloatArray, IntArray
from surrogates.base._warnings import warn

_PHRASE = re.compile(r"[%=±σ]|^9+ [^\W\d]{4}")  # "5% fractile" has a number, but is not numbered
_NINES = str.maketrans("012345678", "9" * 9, NATIVE)
_PATTERNED = 0.8  # the share of IDs that must have one of two shapes, for an odd one to count
_ROUND = 50  # in steps of the last digit, so that one measured value in fifty is round by chance
_PRECISE = (
    15  # steps of the last digit in a standard deviation: a value then seldom equals the mean
)
_MOST, _NEARLY_ALL = (
    0.5,
    0.8,
)  # of a row's numbers must agree, with and without a word such as "mean"
_CLOSING_ROWS = 10
# These bound the work on a large table.
_MOST_FORMS, _MOST_VARIANTS, _MOST_SUSPECTS, _MOST_GROUPS, _SMALL = 2000, 30, 500, 30, 20_000


class _Label(IntEnum):
    """How a row's label differs from the others."""

    USUAL = 0
    VARIANT = 1  # it is only put together in another way, as P1 is among P1-1, P1-2...
    ODD = 2  # it has words that the others lack
    BLANK = 3
    UNNUMBERED = 4  # it has no number, where the IDs have


class _Holds(IntEnum):
    """Which statistic of other rows a row holds."""

    NOTHING = 0
    ORDER_STATISTIC = 1  # an extreme, the median, the range or the count: easily so by chance
    SCATTER = 2  # a measure of scatter, or the sum
    MEAN = 3


class _Verdict(Enum):
    SUMMARY = auto()  # left out
    AMBIGUOUS = auto()  # refused
    ODD = auto()  # read, with a warning


class _Row(NamedTuple):
    """A row that stands out by its label."""

    cells: list[str]
    label: _Label
    named: bool  # it has a word such as "mean" or "max"
    holds: _Holds
    as_named: bool  # each of its numbers is the order statistic that it names
    has_outcome: bool
    has_numbers: bool


def refuse_closing_summary(table: Cells) -> Cells:
    """Among load cases no row is left out, so refuse a last one that is named like a mean."""
    tails = [SEPARATOR.join(blocks[-2:]).split(SEPARATOR) for blocks in table.blocks.values()]
    last = list(zip(*(tail[-_CLOSING_ROWS:] for tail in tails), strict=True))
    verdicts = {}
    for row, cells in enumerate(last, len(table) - len(last)):
        name = _name(cells)
        if names_summary(name, surely=True) and sum(name in other for other in last) == 1:
            verdicts[row] = _Verdict.AMBIGUOUS
    return _apply(table, verdicts)


def without_summaries(table: Cells) -> Cells:
    """Return the table less its summaries, with a note of them; refuse a row that may be one."""
    bare = table.without_percent_signs(table.names)
    if not (measured := _measured_columns(bare)):
        return table
    labels = _Labels(bare, measured)
    suspects = sorted(labels.kinds.keys() | labels.named)
    if len(suspects) > _MOST_SUSPECTS:  # then they are no exceptions
        suspects = [row for row in suspects if row in labels.named][-_MOST_SUSPECTS:]
    unlabelled = not labels.are_ids and len(table) <= _SMALL
    if not suspects and not unlabelled:
        return table
    numbers = _Numbers(bare, measured)
    rows = _compared(bare, labels, numbers, suspects)
    if specimens := _specimens_among(rows):  # they count towards the statistics that others hold
        rows = _compared(bare, labels, numbers, [row for row in rows if row not in specimens])
    verdicts = _unlabelled(bare.without(measured), numbers, list(rows)) if unlabelled else {}
    for run in np.split(list(rows), np.flatnonzero(np.diff(list(rows)) > 1) + 1) if rows else ():
        verdicts |= _judge(table, run.tolist(), rows, labels, numbers)
    return _apply(table, verdicts)


def _apply(table: Cells, verdicts: dict[int, _Verdict]) -> Cells:
    """Leave out, refuse or warn of each row. Rows that the user has named are always read."""
    rows = sorted(verdicts)
    summaries, ambiguous, odd = ([row for row in rows if verdicts[row] is v] for v in _Verdict)

    def called(row: int) -> str:
        name = _name(next(islice(table.cells(own), row, None)) for own in table.names)
        return f"{table.place(row)}: {quoted(name) if name else 'this'}"

    if table.data_rows:
        if not table.data_rows.strip()[
            -1
        ].isdigit():  # an open range: its end may not have been seen
            summaries = sorted(summaries + ambiguous)
        if summaries:
            detail = f"{called(summaries[0])} looks like a summary, but is read as data."
            warn(detail, "odd_row", f"To leave it out, use {table.rows_option(summaries)}.")
        return table
    if ambiguous:
        more = f" So does row {row_ranges(table.rows[ambiguous[1:]])}." if ambiguous[1:] else ""
        table.refuse_ambiguous(
            f"{called(ambiguous[0])} looks like a summary of other rows, or like a limit.{more}",
            f"If it is, remove it, or add {table.rows_option(summaries + ambiguous)}. If it is "
            f"data, add {table.rows_option(summaries)} (data_rows in a study file).",
        )
    for row in odd:
        warn(
            f"{called(row)} is unlike the other rows, but is read as data.",
            "odd_row",
            f"If it is a summary or a limit, add {table.rows_option([*summaries, row])}. If it is "
            f"data, add {table.rows_option(summaries)}.",
        )
    if len(summaries) in (0, len(table)):
        return table
    listing = ", ".join(map(str, table.rows[summaries[:8]])) + (", ..." if summaries[8:] else "")
    note = f"{len(summaries)} row(s) of summaries or remarks are left out: {listing}."
    return replace(table.without_rows(summaries), notes=(*table.notes, note))


def _name(cells: Iterable[str]) -> str:
    return next((cell for cell in cells if cell and not is_number(cell)), "")


def _measured_columns(table: Cells) -> list[str]:
    """Return the columns that mostly hold numbers, apart from IDs."""
    found = []
    for name in table.names:
        cells = list(filter(None, table.head(name)))
        numbers = list(filter(is_number, cells))
        counts = numbers[:3] in (["1", "2", "3"], ["0", "1", "2"]) and not table.units[name]
        is_id = table.is_label(name) or (counts and name == table.names[0])
        if 2 * len(numbers) > len(cells) and not is_id:
            found.append(name)
    return found


# What the labels show


class _Labels:
    """The column that names a table's rows, and the rows that stand out by their labels."""

    def __init__(self, table: Cells, measured: list[str]) -> None:
        text = [name for name in table.names if name not in measured]
        self.column, self.are_ids = _label_column(table, text)
        self.kinds: dict[int, _Label] = {}
        self.named: set[int] = set()
        for name in table.names if len(table) <= _SMALL else text:
            forms = Counter(_forms(table, name))
            if len(forms) > _MOST_FORMS:
                continue
            named = {form for form in forms if names_summary(form)}
            kinds = _label_kinds(forms) if name == self.column else {}
            for row, form in enumerate(_forms(table, name) if named or kinds else ()):
                if form in named:
                    self.named.add(row)
                if form in kinds:
                    self.kinds[row] = kinds[form]
        variants = {row for row, kind in self.kinds.items() if kind == _Label.VARIANT}
        if not self.are_ids or len(variants) > _MOST_VARIANTS or len(table) > _SMALL:
            self.kinds = {row: kind for row, kind in self.kinds.items() if row not in variants}
        if self.are_ids:  # a specimen's note may say "average" or "max"
            self.named &= self.kinds.keys() - variants
        else:  # among sources or batches, a label with no number is only odd
            odd = [row for row, kind in self.kinds.items() if kind == _Label.UNNUMBERED]
            self.kinds |= {row: _Label.ODD for row in odd if row not in self.named}


def _forms(table: Cells, name: str) -> Iterator[str]:
    """Yield each cell with its digits made alike, which leaves few different ones."""
    return chain.from_iterable(b.translate(_NINES).split(SEPARATOR) for b in table.blocks[name])


def _label_column(table: Cells, text: list[str]) -> tuple[str | None, bool]:
    """Return the column with most numbered labels, or else the first, and if it holds IDs."""
    heads = {name: table.head(name) for name in text if not is_note(name)}
    heads = {n: cells for n, cells in heads.items() if 2 * sum(map(bool, cells)) > len(cells)}
    numbered = {n: [c for c in cells if re.search(r"\d", c)] for n, cells in heads.items()}
    series = [
        n for n in heads if len(set(numbered[n])) >= 3 and 3 * len(numbered[n]) >= len(heads[n])
    ]
    if not series:
        return next(iter(heads), None), False
    best = max(series, key=lambda name: (names_specimen(name), len(set(numbered[name]))))
    shapes = Counter(map(shape, numbered[best])).most_common(2)
    patterned = sum(count for _, count in shapes) >= _PATTERNED * len(numbered[best])
    distinct = len(set(numbered[best])) == len(numbered[best])
    return best, patterned and (names_specimen(best) or distinct)


def _label_kinds(forms: Counter[str]) -> dict[str, _Label]:
    """Return how each unusual form of label differs from the usual one."""
    shapes: Counter[str] = Counter()
    for form, count in forms.items():
        shapes[shape(form) if "9" in form else form] += count
    numbered = Counter({own: count for own, count in shapes.items() if "9" in own})
    total, found = forms.total(), {"": _Label.BLANK} if "" in forms else {}
    if 3 * numbered.total() < total or numbered.total() < 3:
        usual = max(forms.values())  # levels that repeat, such as batches, and one that does not
        return {f: _Label.ODD for f, count in forms.items() if count == 1 and usual >= 3} | found
    usual_shape = numbered.most_common(1)[0][0]
    usual_words = {word for form in forms if shape(form) == usual_shape for word in words(form)}
    for form in filter(None, forms):
        foreign = any(len(word) > 1 or "=" in form for word in set(words(form)) - usual_words)
        named = names_summary(form) and 2 * forms[form] < total
        if "9" not in form or (foreign and not named and _PHRASE.search(form)):
            found[form] = _Label.UNNUMBERED
        elif named or (foreign and not shape(form).startswith(usual_shape)):
            found[form] = _Label.ODD
        elif (own := shape(form)) != usual_shape and (shapes[own] > 1 or usual_shape not in own):
            found[form] = _Label.VARIANT
    return found


# What the numbers show

_STATISTICS = np.array([_Holds.MEAN] + [_Holds.SCATTER] * 6 + [_Holds.ORDER_STATISTIC] * 5)


def _statistics(values: FloatArray) -> FloatArray:
    """Return the mean, the sum and measures of scatter, then the ``ORDER_STATISTICS``."""
    with np.errstate(all="ignore"):
        mean, std = values.mean(), values.std(ddof=1)
        moments = [mean, values.sum(), std, values.std(), std**2, std / mean, 100 * std / mean]
        others = [values.min(), values.max(), np.median(values), np.ptp(values), len(values)]
    return np.array(moments + others)


class _Numbers:
    """The measured columns of a table, to compare single rows with."""

    def __init__(self, table: Cells, measured: list[str]) -> None:
        self.names = measured
        self.cells = [table.text(name) for name in measured]
        self.values = [table.loose_numbers(name) for name in measured]
        self.steps = [
            np.median([last_digit(c) for c in own[:50] if c] or [0]) for own in self.cells
        ]

    def agreement(self, row: int, groups: Iterable[IntArray], *, loosely: bool) -> FloatArray:
        """Return, for each statistic, the share of a row's numbers that equal it in some group.

        They must be equal to the row's last digit or, ``loosely``, to that of the others too.
        """
        best = np.zeros(len(_STATISTICS))
        for rows in groups:
            votes, varied = [], False
            for cells, values, step in zip(self.cells, self.values, self.steps, strict=True):
                own, others = loose_number(cells[row]), values[rows][~np.isnan(values[rows])]
                if np.isfinite(own) and len(others) > (1 if loosely else 2):
                    slack = 0.51 * (last_digit(cells[row]) + loosely * step) + 1e-9 * abs(own)
                    outside = not others.min() <= own <= others.max()
                    near = np.abs(_statistics(others) - own) <= slack
                    votes.append(near & (outside | loosely | (_STATISTICS != _Holds.SCATTER)))
                    varied |= bool(np.ptp(others) and near.any())
            if varied:
                best = np.maximum(best, np.mean(votes, axis=0))
        return best

    def held(self, row: int, groups: Iterable[IntArray]) -> _Holds:
        """Return the statistic that nearly all of a row's numbers equal."""
        agreed = self.agreement(row, groups, loosely=False) > _NEARLY_ALL
        return _Holds(_STATISTICS[agreed].max(initial=0))

    def of(self, row: int) -> Iterator[tuple[FloatArray, float, str]]:
        """Yield each column in which a row has a number, its usual last digit, and the cell."""
        for cells, values, step in zip(self.cells, self.values, self.steps, strict=True):
            if np.isfinite(values[row]):
                yield values, step, cells[row]

    def is_precise(self, row: int) -> bool:
        """Say whether a row has too many digits to equal a statistic by chance."""
        odds = 1.0
        for values, step, cell in self.of(row):
            if np.sum(values == values[row]) <= 2:
                # Closing zeros count as digits only as far as the other rows have digits too.
                digit = max(last_digit(cell), min(step, last_digit(re.sub(r"[.,]0+$", "", cell))))
                odds *= max(np.nanstd(values) / digit, 1)
        return odds > _PRECISE

    def is_extreme(self, row: int) -> bool:
        """Say whether a row's numbers all lie beyond those of the others, as a limit's would."""
        return all(
            own[row] in (np.nanmin(own), np.nanmax(own)) and np.sum(own == own[row]) == 1
            for own, _, _ in self.of(row)
        )

    def is_round(self, row: int) -> bool:
        """Say whether a row's numbers are rounder than most, as specified ones are."""
        rounder = [
            np.abs(np.remainder(own / (_ROUND * step) + 0.5, 1) - 0.5) < 1e-6
            for own, step, _ in self.of(row)
            if step
        ]
        return all(own[row] for own in rounder) and any(own.mean() < 0.4 for own in rounder)

    def has_extra_digits(self, row: int) -> bool:
        """Say whether a row has more decimals than any other, as a calculated one may."""
        return any(
            last_digit(own[row]) < min(map(last_digit, own[:row] + own[row + 1 :]), default=0) / 5
            for own in self.cells
        )


def _compared(
    table: Cells, labels: _Labels, numbers: _Numbers, suspects: list[int]
) -> dict[int, _Row]:
    """Compare each of these rows with the rest."""
    regular = np.setdiff1d(np.arange(len(table)), suspects)
    text = {name: table.text(name) for name in table.names}
    levels = _level_groups(table.without(numbers.names), regular) if labels.named else []
    ids = text[labels.column] if labels.column else [""] * len(table)
    series = Counter(_series(ids[row]) for row in suspects)
    rows = {}
    for row in suspects:
        cells, groups = [own[row] for own in text.values()], _neighbours(regular, row)
        label, named, as_named = labels.kinds.get(row, _Label.USUAL), row in labels.named, False
        if named:
            shares = numbers.agreement(row, groups + levels, loosely=True)
            holds = _Holds(_STATISTICS[shares > _MOST].max(initial=0))
            said = [any(re.fullmatch(s, w) for w in words(_name(cells))) for s in ORDER_STATISTICS]
            as_named = shares[-len(said) :][said].tolist() == [1]
        else:
            holds = numbers.held(row, groups)
            # In coarse data one row may well equal a mean, but hardly every row of a series.
            in_series = labels.are_ids and series[_series(ids[row])] > 1 and holds == _Holds.MEAN
            by_chance = label <= _Label.ODD and not (numbers.is_precise(row) or in_series)
            if by_chance or all(np.sum(own == own[row]) > 3 for own, _, _ in numbers.of(row)):
                holds = _Holds.NOTHING
        has_flag = any(np.isin(own, (0, 1)).all() for own, _, _ in numbers.of(row))
        has_outcome = _states_outcome(cells) or (has_flag and not (holds and named))
        has_numbers = any(re.search(r"\d", own[row]) for own in numbers.cells)
        rows[row] = _Row(cells, label, named, holds, as_named, has_outcome, has_numbers)
    return rows


def _states_outcome(cells: list[str]) -> bool:
    return any(outcome_of(word_of(cell)) is not None for cell in cells)


def _series(label: str) -> tuple[str, ...]:
    """Return what the labels of one series share: their words, or else their shape."""
    return tuple(word for word in words(label) if len(word) > 1) or (shape(label),)


def _neighbours(regular: IntArray, row: int) -> list[IntArray]:
    """Return the rows that a summary could be of: all, all above it, and the run on each side."""
    above, below = regular[regular < row], regular[regular > row]
    before = above[np.flatnonzero(np.diff(above, prepend=-2) > 1).max(initial=0) :]
    after = below[: np.flatnonzero(np.diff(below, append=-1) != 1).min(initial=len(below)) + 1]
    return [regular, above, before, after]


def _level_groups(text: Cells, regular: IntArray) -> list[IntArray]:
    """Return the rows of each batch or condition."""
    found = []
    for codes, cells in map(text.levels, text.names[:10]):
        if len(cells) <= _MOST_GROUPS:
            found += [regular[codes[regular] == code] for code in range(len(cells))]
    return found


# The verdicts


def _specimens_among(rows: dict[int, _Row]) -> set[int]:
    """Return the rows of a series (SD-1 to SD-6) or variant (S-3b) that holds no statistics."""
    series = defaultdict(list)
    for row, this in rows.items():
        if this.label == _Label.VARIANT or (this.label <= _Label.ODD and this.has_numbers):
            series[_series(_name(this.cells)), this.label == _Label.VARIANT].append(row)
    found: set[int] = set()
    for (_, variant), members in series.items():
        least = _Holds.MEAN if variant else _Holds.ORDER_STATISTIC
        share = np.mean([rows[row].holds >= least for row in members])
        if (variant or len(members) > 1) and share < 0.7:
            found.update(members)
    return found


def _judge(
    table: Cells, run: list[int], rows: dict[int, _Row], labels: _Labels, numbers: _Numbers
) -> dict[int, _Verdict]:
    """Judge some suspects that stand together, where one sure summary speaks for the rest."""
    closes = run[0] > 0 and run[-1] == len(table) - 1
    after_gap = run[0] > 0 and table.rows[run[0]] - table.rows[run[0] - 1] > 1
    moments = [
        row for row in run if rows[row].holds >= _Holds.SCATTER and not rows[row].has_outcome
    ]
    means = [row for row in moments if rows[row].holds == _Holds.MEAN and numbers.is_precise(row)]
    sure = (
        any(rows[row].named for row in moments)
        or sum(rows[row].label >= _Label.BLANK for row in moments) > 1
        or (closes and any(rows[row].label == _Label.UNNUMBERED for row in means))
    )
    names = Counter(_name(this.cells) for this in rows.values())
    verdicts = {}
    for row in run:
        this, name = rows[row], _name(rows[row].cells)
        no_id = this.label >= _Label.BLANK and (labels.are_ids or sure)
        unnumbered = this.label == _Label.UNNUMBERED
        odd = labels.are_ids and this.label in (_Label.ODD, _Label.UNNUMBERED)
        summary = sure and (this.named or (no_id and this.holds))
        summary = summary or (this.as_named and (closes or this.label >= _Label.BLANK))
        # Between specimens, a line of words may open another group or table, so it is not skipped.
        footer = closes and _is_remark(this) and (sure or (labels.are_ids and _is_brief(this)))
        if (footer or (summary and this.has_numbers)) and not this.has_outcome:
            verdicts[row] = _Verdict.SUMMARY
        elif not this.has_numbers:
            continue  # it is refused when its numbers are read
        elif this.named and names_summary(name, surely=True) and (names[name] == 1 or this.label):
            verdicts[row] = _Verdict.AMBIGUOUS
        elif this.has_outcome and not (this.named and this.holds >= _Holds.SCATTER):
            continue
        elif (
            this.holds >= _Holds.SCATTER
            or (this.holds and (no_id or (this.named and names[name] == 1)))
            or (unnumbered and this.named)
            or (unnumbered and no_id and (closes or after_gap or sure or numbers.is_extreme(row)))
            or (odd and numbers.is_round(row))
        ):
            verdicts[row] = _Verdict.AMBIGUOUS
        elif odd and len(rows) < 4:
            verdicts[row] = _Verdict.ODD
    return verdicts


def _is_remark(row: _Row) -> bool:
    """Say whether a row is only words, or a setting such as "Temperature:, 23"."""
    if row.has_numbers:
        return row.label != _Label.BLANK and is_setting(row.cells)
    return not any(map(is_missing, filter(None, row.cells)))


def _is_brief(row: _Row) -> bool:
    """Say whether a row is a line such as a signature, with no ID and at most two cells."""
    no_id = row.label >= _Label.BLANK or (row.label != _Label.USUAL and not row.has_numbers)
    return no_id and filled(row.cells) <= 2 and not row.named and row.holds < _Holds.SCATTER


def _unlabelled(text: Cells, numbers: _Numbers, suspects: list[int]) -> dict[int, _Verdict]:
    """With no IDs, find a summary by a gap, scatter below it, a remark or extra digits."""
    steps = np.diff(text.rows, prepend=text.rows[0])
    starts = np.flatnonzero(steps > np.median(steps))
    ends = np.append(starts, len(text))
    regular = np.setdiff1d(np.arange(len(text)), suspects)
    edges = np.intersect1d(regular, [*starts, *(ends - 1), *range(len(text) - 5, len(text))])
    verdicts = {}
    for row in edges[edges >= 4][-_MOST_SUSPECTS:].tolist():
        above = regular[regular < row]
        groups = [above, above[above >= starts[starts < row].max(initial=0)]]
        if (holds := numbers.held(row, groups)) < _Holds.SCATTER:
            continue
        alone = row in starts and ends[ends > row].min() - row <= 5 and len(starts) < len(text) / 5
        later = [numbers.held(k, groups) for k in range(row + 1, min(row + 5, len(text)))]
        closing = all(later) and not _states_outcome([text.text(n)[row] for n in text.names])
        remark = _has_own_remark(text, row, closing=closing)
        calculated = numbers.is_precise(row) and (remark or numbers.has_extra_digits(row))
        if alone or calculated or (holds == _Holds.MEAN and _Holds.SCATTER in later):
            verdicts[row] = _Verdict.AMBIGUOUS
        elif remark and closing:
            verdicts[row] = _Verdict.ODD
    return verdicts


def _has_own_remark(text: Cells, row: int, *, closing: bool) -> bool:
    """Say whether a row alone has some word, which is not just one of many names like it."""
    for cells in map(text.text, text.names):
        if cells[row] and not is_number(cells[row]) and cells.count(cells[row]) == 1:
            usual, count = Counter(map(len, cells)).most_common(1)[0]
            return usual != len(cells[row]) if 4 * count > 3 * len(cells) else closing
    return False
