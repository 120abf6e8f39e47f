"""Columns that count specimens: how many were tested and failed, or how many a row stands for."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from envelope.io._limits import MAX_COUNT
from envelope.io.tables._cells import Cells
from envelope.io.tables._columns import could_be_id, is_counter
from envelope.io.tables._outcome_words import header_sense
from envelope.io.tables._outcomes import holds_words
from envelope.io.tables._roles import Roles
from envelope.io.tables.parsing._numbers import parse_number
from envelope.names._spelling import name_key, option, quoted
from surrogates.base._typing import FloatArray, IntArray

_PREFIXES = ("", "n", "no", "no.", "num", "number", "numberof", "no.of", "#", "count")
_TESTED = ("tested", "tests", "trials", "specimens", "samplesize")
_PERHAPS_TESTED = ("n", "total", "ntotal", "count", "runs", "samples")  # or loads, or IDs
_FAILED = ("failed", "failures", "fails", "fail", "failing", "broken", "broke", "hits")
_SURVIVED = ("passed", "passes", "pass", "survived", "survivors", "safe", "misses")
_REPEATS = ("count", "counts", "repeats", "quantity", "qty", "pcs", "pieces", "anzahl")
_PERHAPS_REPEATS = (*_PERHAPS_TESTED, *_TESTED, "freq", "frequency", "number", "occurrences")
_PERCENT = re.compile(r"%|percent|pct", re.IGNORECASE)
_SHARE = re.compile(rf"{_PERCENT.pattern}|fraction|proportion|share|(?<![a-z])rat(?:e|io)", re.I)
_TALLY_ROWS = 5  # fewer values fall in order by chance


class Counts(NamedTuple):
    """The columns of numbers tested, failed and survived, as far as a table has them."""

    tested: str | None
    failures: str | None
    survivors: str | None


def count_columns(table: Cells, roles: Roles) -> Counts:
    """Return the columns of counts, found by their names where they are not given."""
    outcome = roles.failed or roles.outcome
    free = table.without(set(roles.columns()) - {outcome})
    failures, survivors = _named(free, _FAILED), _named(free, _SURVIVED)
    if outcome and (outcome == survivors or header_sense(outcome) == {False}):
        survivors = outcome
    elif outcome:
        failures, survivors = outcome, survivors if outcome == failures else None
    if any(name and holds_words(table, name) for name in (failures, survivors)):
        failures = survivors = None
    tested, part = roles.tested or _named(free, _TESTED), failures or survivors
    if not tested and part and any(parse_number(cell, ".") > 1 for cell in table.cells(part)):
        possible = (name for name in free.names if name_key(name) in _PERHAPS_TESTED)
        tested = next((name for name in possible if not table.units[name]), None)
    return Counts(tested, failures, survivors)


def split_counts(table: Cells, counts: Counts) -> tuple[IntArray, IntArray]:
    """Return the numbers failed and survived, from any two of the three counts."""
    tested, failures, survivors = counts
    if failures and survivors:
        failed, survived = whole_numbers(table, failures), whole_numbers(table, survivors)
        if tested and np.any(wrong := whole_numbers(table, tested) != failed + survived):
            raise ValueError(
                f"{table.place(int(wrong.argmax()), tested)}: this is not the sum of "
                f"{quoted(failures)} and {quoted(survivors)}. Correct the counts."
            )
    else:
        total, name = whole_numbers(table, str(tested)), str(failures or survivors)
        part = (
            _of_total(table, name, total) if _is_share(table, name) else whole_numbers(table, name)
        )
        if np.any(part > total):
            row = int(np.argmax(part > total))
            raise ValueError(
                f"{table.place(row, name)}: {part[row]} is more than the {total[row]} in "
                f"{quoted(str(tested))}. Correct the counts."
            )
        failed, survived = (part, total - part) if failures else (total - part, part)
    if np.any(empty := failed + survived == 0):
        raise ValueError(f"{table.place(int(empty.argmax()))}: nothing was tested. Remove the row.")
    return failed, survived


def _is_share(table: Cells, name: str) -> bool:
    return name in table.fractions or bool(_SHARE.search(table.label(name)))


def _of_total(table: Cells, name: str, total: IntArray) -> IntArray:
    """The counts that a column of shares stands for."""
    shares = table.numbers(name)
    if name not in table.fractions and (shares.max() > 1 or _PERCENT.search(table.label(name))):
        if 0 < shares.max() <= 1 and total.max() < 100:
            raise ValueError(
                f"{table.source}: {quoted(name)} could hold fractions or percentages. Give the "
                "number that failed."
            )
        shares = shares / 100
    counts = np.round(shares * total)
    if np.any(bad := (counts < 0) | (np.abs(counts - shares * total) > 0.0051 * total)):
        raise ValueError(
            f"{table.place(int(bad.argmax()), name)}: this share is no whole number of the "
            "specimens tested. Give the number that failed."
        )
    return counts.astype(np.intp)


def whole_numbers(table: Cells, name: str) -> IntArray:
    """Return a column of counts."""
    if _is_share(table, name):
        table.doubt(
            f"{table.source}: {quoted(name)} holds percentages, not counts.",
            "Give the numbers tested and failed.",
        )
    values = table.numbers(name)
    bad = (values < 0) | (values != np.round(values))
    if bad.any():
        row = int(bad.argmax())
        raise ValueError(
            f"{table.place(row, name)}: {values[row]:g} is not a count. "
            "Write a whole number of specimens, zero or more."
        )
    if values.sum() > MAX_COUNT:
        raise ValueError(
            f"{table.source}, column {quoted(name)}: the counts come to more than the limit of "
            f"{MAX_COUNT:,}. Check that it is the right column."
        )
    return values.astype(np.intp)


def doubt_repeats(spare: Cells, values: FloatArray | None = None) -> None:
    """Refuse a spare column that may say how many specimens each row stands for.

    It is known by its name, or by standing beside ``values`` that are laid out as a tally.
    """
    for name in spare.names:
        if not could_be_id(spare, name) or is_counter(spare, name):
            continue
        cells = spare.text(name)
        varied = values is not None and len(set(cells)) > 1 and not _number_rows(cells)
        by_name = _named(spare, _PERHAPS_REPEATS) == name and len(set(cells)) < max(len(cells), 9)
        by_layout = _is_tally(values) and not spare.is_label(name)
        certain = _named(spare, _REPEATS) == name and set(cells) != {"1"}
        if certain or (varied and (by_name or by_layout)):
            spare.doubt(
                f"{spare.source}: {quoted(name)} looks as if it counts specimens, but each row "
                "would be taken for one.",
                f"If it does, add {option('count', name)} (count in a study file); if not, add "
                f"{option('ignore', name)}.",
            )


def _number_rows(cells: list[str]) -> bool:
    """Say whether numbers rise throughout, or mostly by one, as IDs do."""
    steps = np.diff([parse_number(cell, ".") for cell in cells])
    return bool(np.all(steps > 0) or np.mean(steps == 1) > 0.6)


def _is_tally(values: FloatArray | None) -> bool:
    """Say whether each value stands once, in order or on a grid that it nearly fills."""
    if values is None or len(values) < _TALLY_ROWS:
        return False
    gaps, steps = np.diff(np.sort(values)), np.diff(values)
    if not gaps.all():
        return False
    return bool(np.all(steps > 0) or np.all(steps < 0) or gaps.mean() < 1.5 * gaps.min())


def _named(table: Cells, nouns: Sequence[str]) -> str | None:
    keys = {prefix + noun for prefix in _PREFIXES for noun in nouns}
    keys |= {noun + "count" for noun in nouns}
    return next((n for n in table.names if name_key(n) in keys and not table.units[n]), None)
