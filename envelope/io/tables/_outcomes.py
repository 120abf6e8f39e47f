"""Roles: which specimens failed, from a column of outcomes, of run-outs or of counts.

Beside strengths, "Pass" may only mean that a specimen broke above the specified load. So there a
row is a run-out only where the table says that it did not break, or an option does.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from envelope.io._limits import MAX_COUNT
from envelope.io.tables._cells import Cells, could_be_id, is_counter
from envelope.io.tables._columns import load_sizes
from envelope.io.tables._numbers import is_number, parse_number, word_of
from envelope.io.tables._roles import Roles
from envelope.names._spelling import listed, name_key, option, quoted, words
from envelope.names._vocabulary import (
    ANSWERS,
    BREAKAGE_NAME,
    FAILURE_MODE_NAME,
    FAILURES,
    MENTIONS_FAILURE,
    PERCENT,
    PERHAPS_REPEATS,
    PERHAPS_TESTED,
    PLAIN_ANSWERS,
    REPEATS,
    SAYS_FAILED,
    SHARE,
    STATUS_NAME,
    SURVIVORS,
    TESTED,
    VERDICTS,
    YES,
    header_sense,
    is_headed_as_outcomes,
    is_missing,
    is_neutral,
    legend_sense,
    names_count,
    names_remarks,
    outcome_of,
    says_unbroken,
)
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._warnings import warn

_MOST_WORDS = 100
_CLEARLY = 0.025  # the chance of such an order of outcomes by load, if load had no effect
_MOST_CODES = 3  # more values than this under "Result" are results, not outcomes
_MOST_REMARKS = 1000
_TALLY_ROWS = 5  # fewer values fall in order by chance
_LABEL_REMEDY = "Say which value is a failure with --failure-label (failure_label in a study file)."

# A column of outcomes


def outcome_column(table: Cells) -> str | None:
    """Return the one column that is named as outcomes or holds their words; None if none does."""
    named = named_as_outcomes(table)
    worded = [name for name in table.names if _holds_outcome_words(table, name)]
    found = [name for name in table.names if name in named or name in worded]
    found = [name for name in found if not table.is_label(name)] or found  # not "failure mode"
    return _only_one(table, found or [name for name in table.names if is_headed_as_outcomes(name)])


def _only_one(table: Cells, found: list[str]) -> str | None:
    """Return the column of outcomes, if there is one; refuse several."""
    if len(found) > 1:
        raise ValueError(
            f"{table.source}: any of {listed(found)} could hold the outcomes. "
            "Choose one with --outcome (outcome in a study file)."
        )
    return found[0] if found else None


def named_as_outcomes(table: Cells) -> list[str]:
    """Return the columns with a name such as ``failed`` or ``result`` that mostly hold outcomes."""
    return [
        name
        for name in table.names
        if (header_sense(name) or is_headed_as_outcomes(name) or is_neutral(name))
        and _mostly(table, name, ANSWERS | {"p", "f"})
    ]


def _holds_outcome_words(table: Cells, name: str) -> bool:
    return not names_remarks(name) and _mostly(table, name, frozenset({"true", "false"}))


def _mostly(table: Cells, name: str, also: frozenset[str]) -> bool:
    """Say whether most cells are words for outcomes, or are among these."""
    values = list(map(word_of, table.head(name)))
    return 2 * sum(value in also or outcome_of(value) is not None for value in values) > len(values)


def read_outcomes(
    table: Cells,
    name: str,
    roles: Roles,
    loads: pd.DataFrame | None = None,
    *,
    run_outs: bool = False,
) -> BoolArray:
    """Return True for each row that failed.

    Words such as "fail" speak for themselves, and 1, true and yes answer the header. Where it asks
    no clear question, the ``loads`` of pass/fail samples may show which way round they are. Among
    ``run_outs``, a column may mark those alone.
    """
    codes, cells = table.levels(name)

    def refuse(position: int, cause: str) -> ValueError:
        place = table.place(int(np.argmax(codes == position)), name)
        cell = quoted(cells[position]) if cells[position] else "an empty cell"
        return ValueError(f"{place}: {cell} {cause}")

    values = [word_of(cell) for cell in cells[:_MOST_WORDS]]
    labelled = roles.failure_label is not None or roles.survival_label is not None
    marks_only = run_outs and not labelled and any(map(says_unbroken, values))
    if not (marks_only or (run_outs and roles.survival_label is not None)):
        for position, value in enumerate(values):
            if is_missing(value) and value not in _labels(roles):
                raise refuse(position, "gives no outcome. Fill it in, or remove the row.")
    meanings: list[bool | None]
    if labelled:
        meanings = _labelled_meanings(table, name, values, roles)
    elif marks_only:
        meanings = [not says_unbroken(value) and outcome_of(value) is not False for value in values]
    else:
        meanings = _meanings(table, name, values)
    remedy = f"{_LABEL_REMEDY} Or write fail and pass."
    if None in meanings:
        raise refuse(meanings.index(None), f"is not clearly a failure or a survival. {remedy}")
    if len(cells) > len(values):
        raise refuse(len(values), f"is one of too many different outcomes. {remedy}")
    failed = np.array(meanings, dtype=bool)[codes]
    answers = [cell for cell, value in zip(cells, values, strict=True) if value in ANSWERS]
    if answers and not labelled and not _sense_of(table, name):
        _require_support(table, name, answers, failed, loads, run_outs=run_outs)
    return failed


def _sense_of(table: Cells, name: str) -> set[bool]:
    """Return what "yes" means in a column, by its name or by a legend in its header."""
    legend = f"{name} {table.units[name] or ''}"
    return legend_sense(legend) if "=" in legend else header_sense(name)


def _meanings(table: Cells, name: str, values: list[str]) -> list[bool | None]:
    """Return True for each value that is a failure, False for a survival, and None if not clear."""
    if "p" in values and set(values) <= {"p", "f"}:
        return [value == "f" for value in values]
    sense = _sense_of(table, name)
    meanings: list[bool | None] = []
    for value in values:
        if value not in ANSWERS:
            meanings.append(outcome_of(value))
        elif len(sense) == 1 or (not sense and value in PLAIN_ANSWERS):
            meanings.append((value in YES) == (sense != {False}))
        else:
            meanings.append(None)
    answers = [value for value in values if value in YES]
    if sense == {False} and answers:
        detail = (
            f"{table.source}: under {quoted(name)}, {answers[0]!r} is taken to mean a survival."
        )
        warn(detail, "outcome_label", _LABEL_REMEDY)
    return meanings


def _require_support(
    table: Cells,
    name: str,
    answers: list[str],
    failed: BoolArray,
    loads: pd.DataFrame | None,
    *,
    run_outs: bool,
) -> None:
    """Refuse 1 as a failure, under a header that does not say so, unless the loads show it."""
    column = f"{table.source}, column {quoted(name)}"
    cause = f"{column}: its name does not say which of {listed(answers)} is a failure."
    if loads is not None and loads.shape[1] and failed.any() and not failed.all():
        chance, apart = _order_by_load(loads, failed)
        if chance > 1 - _CLEARLY:
            table.refuse_ambiguous(
                f"{cause} The rows with 1 or true have the lower loads.", _LABEL_REMEDY
            )
        elif not (is_neutral(name) or apart or chance < _CLEARLY):
            table.refuse_ambiguous(f"{cause} Nor do the loads show it.", _LABEL_REMEDY)
    elif not is_neutral(name) or (not run_outs and failed.mean() > 0.5):
        table.refuse_ambiguous(cause, _LABEL_REMEDY)
    else:
        warn(f"{cause} 1 and true are taken for failures.", "outcome_label", _LABEL_REMEDY)


def _order_by_load(loads: pd.DataFrame, failed: BoolArray) -> tuple[float, bool]:
    """Return the rank-sum test's p-value for failures at higher loads, and if all lie higher."""
    size = load_sizes(loads)
    n, k = len(failed), int(failed.sum())
    excess = size.rank()[failed].sum() - k * (n + 1) / 2
    chance = ndtr(-excess / np.sqrt(k * (n - k) * (n + 1) / 12))
    return float(chance), bool(size[failed].min() > size[~failed].max())


def _labels(roles: Roles) -> list[str | None]:
    given = (roles.failure_label, roles.survival_label)
    return [None if label is None else _as_digit(word_of(str(label))) for label in given]


def _as_digit(word: str) -> str:
    return {"true": "1", "false": "0"}.get(word, word)


def _labelled_meanings(
    table: Cells, name: str, values: list[str], roles: Roles
) -> list[bool | None]:
    """Apply the user's label. It settles one other value; more must be words for the opposite."""
    failure, survival = _labels(roles)
    values = list(map(_as_digit, values))
    fails = failure is not None
    label, key = (failure, "failure_label") if fails else (survival, "survival_label")
    others = set(values) - {label}
    opposite = {v for v in others if v == survival or outcome_of(v) is (not fails) or v == "0"}
    if label not in values and (len(others) > 1 or not opposite):
        raise ValueError(
            f"{table.source}, column {quoted(name)}: {key} is {label!r}, but the column "
            f"holds {listed(dict.fromkeys(values))}."
        )
    if not fails:  # the rest may name the modes of failure
        return [value != label and outcome_of(value) is not False for value in values]
    clear = others if len(others) == 1 and survival is None else opposite
    return [True if value == label else False if value in clear else None for value in values]


# Run-outs beside strengths


def run_out_column(table: Cells) -> str | None:
    """Return the column that plainly tells failures from run-outs; refuse one that only may."""
    columns = {name: found for name in table.names if (found := _words_in(table, name))}
    plain = [name for name, values in columns.items() if _is_plain(table, name, values)]
    telling = [name for name in plain if not all(map(outcome_of, columns[name]))]
    if telling and not table.recorded:
        return _only_one(table, telling)
    for name, values in columns.items():
        _refuse_unclear_run_outs(table, name, values)
    return next((name for name in plain if not table.is_label(name) and not telling), None)


def check_stored_verdicts(table: Cells, name: str) -> None:
    """Warn where a stored study took verdicts for run-outs, since it may have done so unasked."""
    values = _words_in(table, name)
    if table.recorded and not (_is_plain(table, name, values) or any(map(says_unbroken, values))):
        _refuse_unclear_run_outs(table, name, values)


def refuse_unnamed_run_outs(unused: Cells, values: FloatArray) -> None:
    """Refuse a column that, in whatever words, marks just the specimens stopped at one top load."""
    top = values == values.max()
    for name in unused.names if 1 < top.sum() < len(values) / 2 else ():
        codes, cells = unused.levels(name)
        marked = codes == codes[top.argmax()]
        is_text = not all(map(is_number, cells)) or len(cells) == 2
        is_id = len(cells) > len(values) / 2 or len(cells) == len(set(values)) > 2
        if is_text and not is_id and np.array_equal(marked, top):
            unused.refuse_ambiguous(
                f"{unused.source}, column {quoted(name)}: {quoted(cells[codes[top.argmax()]])} "
                f"marks just the specimens at {values.max():g}, as if stopped there unbroken.",
                f"If so, add {option('outcome', name)} and --survival-label with that value. If "
                f"they broke, add {option('ignore', name)}.",
            )


def first_run_out(table: Cells, names: Iterable[str]) -> str | None:
    """Return the place of a cell in these columns that says that a specimen did not break."""
    for name in names:
        values = _words_in(table, name)
        marks = {value for value in values if says_unbroken(value)}
        if set(values) <= ANSWERS and _is_plain(table, name, values):
            marks = {v for v in values if (v in YES) != (_sense_of(table, name) == {True})}
        if marks:
            row = np.argmax([word_of(cell) in marks for cell in table.cells(name)])
            return table.place(int(row), name)
    return None


def _words_in(table: Cells, name: str) -> list[str]:
    """Return a column's distinct words; none if it is a measurement."""
    if table.units[name] and "=" not in str(table.units[name]):
        return []
    cells = list(dict.fromkeys(table.cells(name)))[:_MOST_REMARKS]
    if len(cells) > _MOST_CODES and all(map(is_number, cells[:20])):
        return []
    return list(dict.fromkeys(map(word_of, cells)))


def _is_plain(table: Cells, name: str, values: list[str]) -> bool:
    """Say whether a column surely tells if the specimen broke, as "Grip failure" does not."""
    if set(values) <= ANSWERS:
        header = " ".join(words(f"{name} {table.units[name] or ''}"))
        asks = BREAKAGE_NAME.fullmatch(header) or says_unbroken(header)
        return bool(asks) and len(_sense_of(table, name)) == 1
    if FAILURE_MODE_NAME.fullmatch(name_key(name)) and all(values):  # one may be "no failure"
        unbroken = list(filter(says_unbroken, values))
        if unbroken and all(outcome_of(value) is False for value in unbroken):
            return True
    if any(outcome_of(value) is None for value in values):
        return False
    if all(map(outcome_of, values)) or any(says_unbroken(v) and v != "intact" for v in values):
        return True
    return not set(values) <= VERDICTS and is_headed_as_outcomes(name)


def _refuse_unclear_run_outs(table: Cells, name: str, values: list[str]) -> None:
    """Refuse a column that marks run-outs, or may do so, and is not being read as such."""
    ignore, outcome = option("ignore", name), option("outcome", name)
    column = f"{table.source}, column {quoted(name)}"
    if place := first_run_out(table, [name]):
        table.refuse_ambiguous(
            f"{place}: this specimen did not break, but would count as one that did.",
            f"If that column marks every run-out, add {outcome} (outcome in a study file). If "
            f"every specimen broke, add {ignore}.",
        )
    elif _is_plain(table, name, values):
        return
    elif len(values) > 1 and _may_be_outcomes(table, name, values):
        table.refuse_ambiguous(
            f"{column}: {listed(values)} could tell failures from run-outs, or could only judge "
            "specimens that all broke.",
            f"If every specimen broke, add {ignore} (ignore in a study file). If not, add "
            f"{outcome} and --failure-label with the value that means a break.",
        )
    elif is_headed_as_outcomes(name) and outcome_of(values[0]) is False and len(values) == 1:
        warn(
            f"{column}: every row says {values[0]!r}, and every specimen is taken to have broken.",
            "outcome_label",
            f"If so, add {ignore}. If none broke, their strength is not known.",
        )


def _may_be_outcomes(table: Cells, name: str, values: list[str]) -> bool:
    asks = bool(STATUS_NAME.search(name_key(name)))
    if set(values) - {""} <= ANSWERS:
        return asks or is_neutral(name) or bool(_sense_of(table, name))
    if set(values) in ({"f", "s"}, {"f", "c"}):  # failed, and suspended or censored
        return True
    senses = {outcome_of(value) for value in values if value}
    if senses == {True, False} or set(values) - {""} == {"p", "f"}:
        return True
    says_failed = any(map(SAYS_FAILED.fullmatch, values))
    unknown = [v for v in values if v and not outcome_of(v) and not MENTIONS_FAILURE.search(v)]
    few = len(values) <= _MOST_CODES and len(table) > 2 * len(values)
    return few and (asks or (says_failed and bool(unknown)))


# Counts


class Counts(NamedTuple):
    """The columns of numbers tested, failed and survived, as far as a table has them."""

    tested: str | None
    failures: str | None
    survivors: str | None


def count_columns(table: Cells, roles: Roles) -> Counts:
    """Return the columns of counts, found by their names where they are not given."""
    outcome = roles.failed or roles.outcome
    free = table.without(set(roles.columns()) - {outcome})
    failures, survivors = _count_of(free, FAILURES), _count_of(free, SURVIVORS)
    if outcome and (outcome == survivors or header_sense(outcome) == {False}):
        survivors = outcome
    elif outcome:
        failures, survivors = outcome, survivors if outcome == failures else None
    answers = (ANSWERS | {"p", "f"}) - {"0", "1"}  # words cannot be counts
    if any(name and _mostly(table, name, answers) for name in (failures, survivors)):
        failures = survivors = None
    tested, part = roles.tested or _count_of(free, TESTED), failures or survivors
    if not tested and part and any(parse_number(cell, ".") > 1 for cell in table.cells(part)):
        possible = (name for name in free.names if name_key(name) in PERHAPS_TESTED)
        tested = next((name for name in possible if not table.units[name]), None)
    return Counts(tested, failures, survivors)


def _count_of(table: Cells, nouns: Sequence[str]) -> str | None:
    return next((n for n in table.names if names_count(n, nouns) and not table.units[n]), None)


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
    return (
        name in table.fractions
        or table.has_percent_signs(name)
        or bool(SHARE.search(table.label(name)))
    )


def _of_total(table: Cells, name: str, total: IntArray) -> IntArray:
    """Return the counts that a column of shares stands for."""
    shares = table.without_percent_signs([name]).numbers(name)
    if table.has_percent_signs(name):
        shares = shares / 100
    elif name not in table.fractions and (shares.max() > 1 or PERCENT.search(table.label(name))):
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
        table.refuse_ambiguous(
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


def refuse_unnamed_counts(unused: Cells, values: FloatArray | None = None) -> None:
    """Refuse an unused column that may say how many specimens each row stands for.

    It is known by its name, or by standing beside ``values`` that are laid out as a tally.
    """
    for name in unused.names:
        if not could_be_id(unused, name) or is_counter(unused, name):
            continue
        cells = unused.text(name)
        varied = values is not None and len(set(cells)) > 1 and not _number_rows(cells)
        by_name = names_count(name, PERHAPS_REPEATS) and len(set(cells)) < max(len(cells), 9)
        by_layout = _is_tally(values) and not unused.is_label(name)
        certain = names_count(name, REPEATS) and set(cells) != {"1"}
        if certain or (varied and (by_name or by_layout)):
            unused.refuse_ambiguous(
                f"{unused.source}: {quoted(name)} looks as if it counts specimens, but each row "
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
