"""Pass/fail outcomes in a table: as words, as 1 and 0, or as counts of tested and failed."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from envelope.study._names import listed, name_key, quoted, tidy, words
from envelope.study._numbers import is_missing, parse_number
from surrogates._labels import FAILURE_WORDS, SURVIVAL_WORDS, means_failure
from surrogates._typing import BoolArray, FloatArray, IntArray
from surrogates._warnings import warn

if TYPE_CHECKING:
    from envelope.study._tables import Table

# Answers, whose meaning depends on the question that the header asks.
_YES = frozenset({"1", "true", "yes", "y", "wahr", "vrai", "verdadero", "ja", "oui"})
_NO = frozenset({"0", "false", "no", "n", "falsch", "faux", "falso", "nein", "non"})
_PLAIN_ANSWERS = frozenset({"1", "0", "true", "false", "wahr", "falsch", "vrai", "faux"})
_OUTCOME_NAMES = frozenset({"outcome", "result", "status", "verdict", "state", "hit", "class"})
_COUNT_PREFIXES = ("", "n", "no", "no.", "num", "number", "numberof", "no.of", "#", "count")
_TESTED = ("tested", "tests", "trials", "specimens", "total", "runs", "samples", "samplesize")
_FAILED = ("failed", "failures", "fails", "fail", "failing", "broken", "broke", "hits")
_SURVIVED = ("passed", "passes", "pass", "survived", "survivors", "safe", "misses")
_REMEDY = "Write fail and pass, or say which value is a failure with failure_label in a study file."


@dataclass(frozen=True, eq=False)
class Samples:
    """Pass/fail samples. A row of counts gives up to two: its failures and its survivors."""

    loads: pd.DataFrame  # columns named without their units
    failed: BoolArray
    weight: FloatArray | None  # how many specimens each stands for; None without counts
    rows: IntArray  # the position in the table that each comes from
    outcome_columns: tuple[str, ...]


def read_samples(
    table: "Table",
    loads: Sequence[str] | None,
    outcome: str | None,
    tested: str | None,
    failure_label: str | int | bool | None,
) -> Samples:
    """Return the loads and outcomes of a table, in whichever form it holds them."""
    outcome = outcome and table.find(outcome)
    named = [table.find(name) for name in loads or ()]
    tested = table.find(tested) if tested else _count_column(table, _TESTED, named)
    failures = outcome or _count_column(table, _FAILED, named)
    survivors = _count_column(table, _SURVIVED, named)
    if failures and not tested and not survivors and "n" in table.names and "n" not in named:
        tested = "n" if _exceeds_one(table, failures) else None
    counted = [name for name in dict.fromkeys((tested, failures, survivors)) if name]
    if len(counted) > 1 and _all_numeric(table, counted) and failure_label is None:
        n_failed, n_survived = _split_counts(table, tested, failures, survivors)
        weight = np.column_stack([n_failed, n_survived]).astype(np.float64).ravel()
        rows, survived = np.divmod(np.flatnonzero(weight), 2)
        frame = _loads(table, named, counted).iloc[rows].reset_index(drop=True)
        return Samples(frame, survived == 0, weight[weight > 0], rows, tuple(counted))
    outcome = outcome or outcome_column(table)
    if outcome is None:
        raise ValueError(
            f"{table.source}: no column of outcomes was found among {listed(table.names)}. Name it "
            "with --outcome (outcome in a study file), or give counts as 'tested' and 'failed'."
        )
    failed = read_outcomes(table, outcome, failure_label)
    others = [] if named else [name for name in _named_as_outcomes(table) if name != outcome]
    frame = _loads(table, named, [outcome, *others])
    return Samples(frame, failed, None, np.arange(len(table)), (outcome,))


def outcome_column(table: "Table") -> str | None:
    """Return the one column that is named as outcomes or holds their words; None if none does."""
    named = _named_as_outcomes(table)
    worded = [name for name in table.names if _holds_outcome_words(table, name)]
    found = [name for name in table.names if name in named or name in worded]
    found = found or [name for name in table.names if _is_headed_as_outcomes(name)]
    if len(found) > 1:
        raise ValueError(
            f"{table.source}: any of {listed(found)} could hold the outcomes. "
            "Choose one with --outcome (outcome in a study file)."
        )
    return found[0] if found else None


def read_outcomes(table: "Table", name: str, failure_label: str | int | bool | None) -> BoolArray:
    """Return True for each row that failed."""
    codes, cells = pd.factorize(np.array(table.text(name), dtype=object))

    def refuse(position: int, cause: str) -> ValueError:
        place = table.place(int(np.argmax(codes == position)), name)
        return ValueError(f"{place}: {quoted(cells[position])} {cause}")

    values = [_word(cell) for cell in cells[:100]]
    for position, value in enumerate(values):
        if is_missing(value) and value != _word(str(failure_label or 0)):
            raise refuse(position, "gives no outcome. Fill it in, or remove the row.")
    if failure_label is None:
        meanings = _meanings(table, name, values)
    else:
        meanings = _labelled_meanings(table, name, values, _word(str(failure_label)))
    if None in meanings:
        raise refuse(meanings.index(None), f"is not clearly a failure or a survival. {_REMEDY}")
    if len(cells) > len(values):
        raise refuse(len(values), f"is one of too many different outcomes. {_REMEDY}")
    return np.array(meanings, dtype=bool)[codes]


def read_counts(table: "Table", tested: str, part: str) -> tuple[IntArray, IntArray]:
    """Return the number tested on each row, and a part of it."""
    total, some = _whole_numbers(table, tested), _whole_numbers(table, part)
    if np.any(some > total):
        row = int(np.argmax(some > total))
        raise ValueError(
            f"{table.place(row, part)}: {some[row]} is more than the {total[row]} in "
            f"{quoted(tested)}. Correct the counts."
        )
    return total, some


def _split_counts(
    table: "Table", tested: str | None, failures: str | None, survivors: str | None
) -> tuple[IntArray, IntArray]:
    """The numbers failed and survived, from any two of the three counts."""
    if failures == survivors:
        failures = None
    if failures and survivors:
        failed, survived = _whole_numbers(table, failures), _whole_numbers(table, survivors)
        if tested and np.any(wrong := _whole_numbers(table, tested) != failed + survived):
            raise ValueError(
                f"{table.place(int(wrong.argmax()), tested)}: this is not the sum of "
                f"{quoted(failures)} and {quoted(survivors)}. Correct the counts."
            )
    else:
        total, part = read_counts(table, str(tested), str(failures or survivors))
        failed, survived = (part, total - part) if failures else (total - part, part)
    if np.any(empty := failed + survived == 0):
        raise ValueError(f"{table.place(int(empty.argmax()))}: nothing was tested. Remove the row.")
    return failed, survived


def _whole_numbers(table: "Table", name: str) -> IntArray:
    values = table.numbers(name)
    bad = (values < 0) | (values != np.round(values)) | (values > 1e15)
    if bad.any():
        row = int(bad.argmax())
        raise ValueError(
            f"{table.place(row, name)}: {values[row]:g} is not a count. "
            "Write a whole number of specimens, zero or more."
        )
    return values.astype(np.intp)


def _loads(table: "Table", named: list[str], outcomes: list[str]) -> pd.DataFrame:
    if both := [name for name in named if name in outcomes or named.count(name) > 1]:
        raise ValueError(f"{table.source}: column {quoted(both[0])} is named for two uses.")
    names = named or table.load_columns(outcomes)
    try:
        return table.frame(names)
    except ValueError as error:
        if named or len(names) == 1:
            raise
        raise ValueError(
            f"{error} The loads were taken to be {listed(names)}; to use fewer, name the loads."
        ) from None


def _count_column(table: "Table", nouns: Sequence[str], loads: list[str]) -> str | None:
    keys = {prefix + noun for prefix in _COUNT_PREFIXES for noun in nouns}
    keys |= {noun + "count" for noun in nouns}
    found = (name for name in table.names if name_key(name) in keys and not table.units[name])
    return next((name for name in found if name not in loads), None)


def _all_numeric(table: "Table", names: list[str]) -> bool:
    return set(names) <= set(table.numeric_names())


def _exceeds_one(table: "Table", name: str) -> bool:
    return any(parse_number(cell, ".") > 1 for cell in table.cells(name))


def _word(cell: str) -> str:
    number = parse_number(cell.replace(",", "."), ".")
    return f"{number + 0:g}" if number in (0, 1, -1) else tidy(cell).casefold().strip(".")


def _header_sense(name: str) -> set[bool]:
    """What a yes means under this header: {True} a failure, {False} a survival; both or neither."""
    parts = words(name.replace("-", " "))
    text = " ".join(parts).replace("run out", "runout").replace("no go", "nok")
    senses, negated = set(), False
    for word in text.split():
        if word in FAILURE_WORDS or word in SURVIVAL_WORDS or word == "censored":
            senses.add((word in FAILURE_WORDS) != negated)
        negated = word in ("not", "no", "non")
    return senses


def _meanings(table: "Table", name: str, values: list[str]) -> list[bool | None]:
    if "p" in values and set(values) <= {"p", "f"}:
        return [value == "f" for value in values]
    sense = _header_sense(name)
    legend = f"{name} {table.units[name] or ''}"
    if "=" in legend:
        sense = _legend_sense(legend)
    meanings: list[bool | None] = []
    for value in values:
        if value not in _YES | _NO:
            meanings.append(means_failure(value))
        elif len(sense) == 1 or (not sense and value in _PLAIN_ANSWERS):
            meanings.append((value in _YES) == (sense != {False}))
        else:
            meanings.append(None)
    answers = [value for value in values if value in _YES]
    if sense == {False} and answers:
        warn(f"{table.source}: under {quoted(name)}, {answers[0]!r} is taken to mean a survival.")
    return meanings


def _legend_sense(legend: str) -> set[bool]:
    """What 1 means in a header such as ``result (1 = pass)``; both senses if it is not clear."""
    stated = re.findall(r"\b([01]) ?= ?([^\W\d][^01=,;/()]*)", legend)
    senses = {(digit == "1") == sense for digit, word in stated for sense in _header_sense(word)}
    return senses or {True, False}


def _labelled_meanings(
    table: "Table", name: str, values: list[str], label: str
) -> list[bool | None]:
    """The label fails, and one other value survives; with more, each must be a known survival."""
    label = {"true": "1", "false": "0"}.get(label, label)
    values = [{"true": "1", "false": "0"}.get(value, value) for value in values]
    others = set(values) - {label}
    if label not in values and (len(others) > 1 or means_failure(values[0]) is not False):
        raise ValueError(
            f"{table.source}, column {quoted(name)}: failure_label is {label!r}, but the column "
            f"holds {listed(dict.fromkeys(values))}."
        )
    clear = len(others) == 1
    return [
        True if value == label else False if clear or means_failure(value) is False else None
        for value in values
    ]


def _is_headed_as_outcomes(name: str) -> bool:
    return bool(_OUTCOME_NAMES.intersection(words(name))) or all(
        _header_sense(word) for word in words(name) or [""]
    )


def _named_as_outcomes(table: "Table") -> list[str]:
    """Columns with a name such as ``failed`` or ``result`` that mostly hold outcomes."""
    return [
        name
        for name in table.names
        if (_header_sense(name) or _is_headed_as_outcomes(name) or name_key(name) == "label")
        and _mostly(table, name, _YES | _NO | FAILURE_WORDS | SURVIVAL_WORDS | {"p", "f"})
    ]


def _holds_outcome_words(table: "Table", name: str) -> bool:
    is_note = name_key(name).startswith(("note", "comment", "remark"))
    return not is_note and _mostly(table, name, (FAILURE_WORDS | SURVIVAL_WORDS) - {"0", "1"})


def _mostly(table: "Table", name: str, known: frozenset[str]) -> bool:
    cells = list(islice(table.cells(name), 200))
    return 2 * sum(_word(cell) in known for cell in cells) > len(cells)
