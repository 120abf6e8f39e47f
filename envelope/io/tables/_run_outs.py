"""Which specimens in a table of strengths did not break.

There, "Pass" may only mean that a specimen broke above the specified load. So a row is a run-out
only where the table says that it did not break, or an option does.
"""

import re
from collections.abc import Iterable

import numpy as np

from envelope.io.tables._cells import Cells
from envelope.io.tables._outcome_words import (
    ANSWERS,
    VERDICTS,
    YES,
    is_headed_as_outcomes,
    is_neutral,
    meaning,
    says_unbroken,
    word_of,
)
from envelope.io.tables._outcomes import only_one, sense_of
from envelope.io.tables.parsing._numbers import is_number
from envelope.names._spelling import listed, name_key, option, quoted, words
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import warn

_ASKS = re.compile(
    r"^(?:test)?(?:r[eé]sult(?:at|ado)?|outcome|status|verdict|event|delta|ergebnis|befund|esito)$"
    r"|^cens|censor|susp|^(?:результат|wynik|結果|结果|判定)$"
)
_DID_IT_BREAK = re.compile(
    r"(?:(?:specimen|sample|is|has|did|it|result|status|outcome|event) )*"
    r"(?:fail(?:ed|ure)?|broken?|fractured?|ruptured?)(?: flag| y n)?"
)
_MODES = re.compile(r"(?:failure|fracture)(?:mode|type)?|(?:mode|type)offailure")
_MOST_CODES = 3  # more values than this under "Result" are results, not outcomes
_MOST_REMARKS = 1000


def run_out_column(table: Cells) -> str | None:
    """Return the column that plainly tells failures from run-outs; refuse one that only may."""
    columns = {name: found for name in table.names if (found := _words_in(table, name))}
    plain = [name for name, values in columns.items() if _is_plain(table, name, values)]
    telling = [name for name in plain if not all(map(meaning, columns[name]))]
    if telling and not table.recorded:
        return only_one(table, telling)
    for name, values in columns.items():
        _doubt_column(table, name, values)
    return next((name for name in plain if not table.is_label(name) and not telling), None)


def doubt_verdicts(table: Cells, name: str) -> None:
    """Warn where a stored study took verdicts for run-outs, since it may have done so unasked."""
    values = _words_in(table, name)
    if table.recorded and not (_is_plain(table, name, values) or any(map(says_unbroken, values))):
        _doubt_column(table, name, values)


def doubt_capped(spare: Cells, values: FloatArray) -> None:
    """Refuse a column that, in whatever words, marks just the specimens stopped at one top load."""
    top = values == values.max()
    for name in spare.names if 1 < top.sum() < len(values) / 2 else ():
        codes, cells = spare.levels(name)
        marked = codes == codes[top.argmax()]
        is_text = not all(map(is_number, cells)) or len(cells) == 2
        if is_text and len(cells) <= len(values) / 2 and np.array_equal(marked, top):
            spare.doubt(
                f"{spare.source}, column {quoted(name)}: {quoted(cells[codes[top.argmax()]])} "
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
            marks = {v for v in values if (v in YES) != (sense_of(table, name) == {True})}
        if marks:
            row = np.argmax([word_of(cell) in marks for cell in table.cells(name)])
            return table.place(int(row), name)
    return None


def _words_in(table: Cells, name: str) -> list[str]:
    """A column's distinct words; none if it is a measurement."""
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
        asks = _DID_IT_BREAK.fullmatch(header) or says_unbroken(header)
        return bool(asks) and len(sense_of(table, name)) == 1
    if _MODES.fullmatch(name_key(name)) and all(values):  # "no failure" among the ways of failing
        unbroken = list(filter(says_unbroken, values))
        if unbroken and all(meaning(value) is False for value in unbroken):
            return True
    if any(meaning(value) is None for value in values):
        return False
    if all(map(meaning, values)) or any(says_unbroken(v) and v != "intact" for v in values):
        return True
    return not set(values) <= VERDICTS and is_headed_as_outcomes(name)


def _doubt_column(table: Cells, name: str, values: list[str]) -> None:
    ignore, outcome = option("ignore", name), option("outcome", name)
    column = f"{table.source}, column {quoted(name)}"
    if place := first_run_out(table, [name]):
        table.doubt(
            f"{place}: this specimen did not break, but would count as one that did.",
            f"If that column marks every run-out, add {outcome} (outcome in a study file). If "
            f"every specimen broke, add {ignore}.",
        )
    elif _is_plain(table, name, values):
        return
    elif len(values) > 1 and _may_be_outcomes(table, name, values):
        table.doubt(
            f"{column}: {listed(values)} could tell failures from run-outs, or could only judge "
            "specimens that all broke.",
            f"If every specimen broke, add {ignore} (ignore in a study file). If not, add "
            f"{outcome} and --failure-label with the value that means a break.",
        )
    elif is_headed_as_outcomes(name) and meaning(values[0]) is False and len(values) == 1:
        warn(
            f"{column}: every row says {values[0]!r}, and every specimen is taken to have broken.",
            "outcome_label",
            f"If so, add {ignore}. If none broke, their strength is not known.",
        )


def _may_be_outcomes(table: Cells, name: str, values: list[str]) -> bool:
    asks = bool(_ASKS.search(name_key(name)))
    if set(values) - {""} <= ANSWERS:
        return asks or is_neutral(name) or bool(sense_of(table, name))
    if set(values) in ({"f", "s"}, {"f", "c"}):  # failed, and suspended or censored
        return True
    senses = {meaning(value) for value in values if value}
    if senses == {True, False} or set(values) - {""} == {"p", "f"}:
        return True
    says_failed = any(re.fullmatch("fail(?:ed|ure)?|broken?", value) for value in values)
    unknown = [v for v in values if v and not meaning(v) and not re.search("fail|br[eo]", v)]
    few = len(values) <= _MOST_CODES and len(table) > 2 * len(values)
    return few and (asks or (says_failed and bool(unknown)))
