"""A column of pass/fail outcomes: finding it, and what its words, or its 1 and 0, mean."""

from itertools import islice

import numpy as np
import pandas as pd
from scipy.special import ndtr

from envelope.io.tables._cells import Cells
from envelope.io.tables._outcome_words import (
    ANSWERS,
    PLAIN_ANSWERS,
    YES,
    header_sense,
    is_headed_as_outcomes,
    is_neutral,
    legend_sense,
    meaning,
    says_unbroken,
    word_of,
)
from envelope.io.tables._roles import Roles
from envelope.io.tables.parsing._numbers import is_missing
from envelope.names._spelling import listed, name_key, quoted
from surrogates.base._typing import BoolArray
from surrogates.base._warnings import warn

_MOST_WORDS = 100
_CLEARLY = 0.025  # the chance of such an order of outcomes by load, if load had no effect
LABEL_REMEDY = "Say which value is a failure with --failure-label (failure_label in a study file)."


def outcome_column(table: Cells) -> str | None:
    """Return the one column that is named as outcomes or holds their words; None if none does."""
    named = named_as_outcomes(table)
    worded = [name for name in table.names if _holds_outcome_words(table, name)]
    found = [name for name in table.names if name in named or name in worded]
    found = [name for name in found if not table.is_label(name)] or found  # not "failure mode"
    return only_one(table, found or [name for name in table.names if is_headed_as_outcomes(name)])


def only_one(table: Cells, found: list[str]) -> str | None:
    """Return the column of outcomes, if there is one; refuse several."""
    if len(found) > 1:
        raise ValueError(
            f"{table.source}: any of {listed(found)} could hold the outcomes. "
            "Choose one with --outcome (outcome in a study file)."
        )
    return found[0] if found else None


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
        meanings = [not says_unbroken(value) and meaning(value) is not False for value in values]
    else:
        meanings = _meanings(table, name, values)
    remedy = f"Write fail and pass, or s{LABEL_REMEDY[1:]}"
    if None in meanings:
        raise refuse(meanings.index(None), f"is not clearly a failure or a survival. {remedy}")
    if len(cells) > len(values):
        raise refuse(len(values), f"is one of too many different outcomes. {remedy}")
    failed = np.array(meanings, dtype=bool)[codes]
    answers = [cell for cell, value in zip(cells, values, strict=True) if value in ANSWERS]
    if answers and not labelled and not sense_of(table, name):
        _require_support(table, name, answers, failed, loads, run_outs=run_outs)
    return failed


def sense_of(table: Cells, name: str) -> set[bool]:
    """What a yes means in a column, by its name or by a legend in its header."""
    legend = f"{name} {table.units[name] or ''}"
    return legend_sense(legend) if "=" in legend else header_sense(name)


def _meanings(table: Cells, name: str, values: list[str]) -> list[bool | None]:
    if "p" in values and set(values) <= {"p", "f"}:
        return [value == "f" for value in values]
    sense = sense_of(table, name)
    meanings: list[bool | None] = []
    for value in values:
        if value not in ANSWERS:
            meanings.append(meaning(value))
        elif len(sense) == 1 or (not sense and value in PLAIN_ANSWERS):
            meanings.append((value in YES) == (sense != {False}))
        else:
            meanings.append(None)
    answers = [value for value in values if value in YES]
    if sense == {False} and answers:
        detail = (
            f"{table.source}: under {quoted(name)}, {answers[0]!r} is taken to mean a survival."
        )
        warn(detail, "outcome_label", LABEL_REMEDY)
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
    """1 was taken for a failure under a header that does not say so."""
    column = f"{table.source}, column {quoted(name)}"
    cause = f"{column}: its name does not say which of {listed(answers)} is a failure."
    if loads is not None and loads.shape[1] and failed.any() and not failed.all():
        chance, apart = _order_by_load(loads, failed)
        if chance > 1 - _CLEARLY:
            table.doubt(f"{cause} The rows with 1 or true have the lower loads.", LABEL_REMEDY)
        elif not (is_neutral(name) or apart or chance < _CLEARLY):
            table.doubt(f"{cause} Nor do the loads show it.", LABEL_REMEDY)
    elif not is_neutral(name) or (not run_outs and failed.mean() > 0.5):
        table.doubt(cause, LABEL_REMEDY)
    else:
        warn(f"{cause} 1 and true are taken for failures.", "outcome_label", LABEL_REMEDY)


def _order_by_load(loads: pd.DataFrame, failed: BoolArray) -> tuple[float, bool]:
    """The rank-sum chance of failures at loads so high, and whether all lie above the survivals."""
    size = np.square(loads / loads.abs().max().replace(0, 1)).sum(axis=1)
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
    """A label settles one other value; with more, each must be a word for the other outcome."""
    failure, survival = _labels(roles)
    values = list(map(_as_digit, values))
    fails = failure is not None
    label, key = (failure, "failure_label") if fails else (survival, "survival_label")
    others = set(values) - {label}
    opposite = {v for v in others if v == survival or meaning(v) is (not fails) or v == "0"}
    if label not in values and (len(others) > 1 or not opposite):
        raise ValueError(
            f"{table.source}, column {quoted(name)}: {key} is {label!r}, but the column "
            f"holds {listed(dict.fromkeys(values))}."
        )
    if not fails:  # the rest may name the modes of failure
        return [value != label and meaning(value) is not False for value in values]
    clear = others if len(others) == 1 and survival is None else opposite
    return [True if value == label else False if value in clear else None for value in values]


def named_as_outcomes(table: Cells) -> list[str]:
    """Columns with a name such as ``failed`` or ``result`` that mostly hold outcomes."""
    return [
        name
        for name in table.names
        if (header_sense(name) or is_headed_as_outcomes(name) or is_neutral(name))
        and _mostly(table, name, ANSWERS | {"p", "f"})
    ]


def holds_words(table: Cells, name: str) -> bool:
    """Say whether a column's outcomes are mostly words, which cannot be counts."""
    return _mostly(table, name, (ANSWERS | {"p", "f"}) - {"0", "1"})


def _holds_outcome_words(table: Cells, name: str) -> bool:
    is_note = name_key(name).startswith(("note", "comment", "remark"))
    return not is_note and _mostly(table, name, frozenset({"true", "false"}))


def _mostly(table: Cells, name: str, also: frozenset[str]) -> bool:
    values = list(map(word_of, islice(table.cells(name), 200)))
    return 2 * sum(value in also or meaning(value) is not None for value in values) > len(values)
