"""Verdicts on a table of load cases, for ``envelope check`` and for a study's design loads."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from envelope.boundary.core import Envelope, boundary_of
from envelope.io.tables._table import Table
from surrogates.base._typing import BoolArray
from surrogates.base._warnings import collected, issue, warn

_ROWS_NAMED = 8


def check_cases(
    envelope: Envelope, table: Table, cases: pd.DataFrame, factor: float, *, details: bool
) -> pd.DataFrame:
    """Return ``envelope.check`` of a table's cases, with warnings that name the table's rows."""
    with collected() as held:
        answers = envelope.check(cases, factor=factor, details=details)
    space, open_ended = boundary_of(envelope).space, ~answers["boundary_found"].to_numpy()
    untested = np.zeros(len(cases), dtype=bool)
    if space.conditions:
        untested = ~space.tested(space.points(cases))
    endless = open_ended & np.isinf(answers["reserve_factor"].to_numpy())
    by_row = {
        "never_fails": (
            endless,
            "the model predicts no failure at any multiple of the load.",
            "Check by other means how the part fails in that direction.",
        ),
        "untested_conditions": (
            untested,
            f"the conditions are beyond those tested ({'; '.join(map(str, space.conditions))}).",
            "Add tests at those conditions.",
        ),
        "beyond_evidence": (
            open_ended & ~endless & ~untested,
            "the evidence ends before the boundary, so the reserve factor is the largest that it "
            "supports.",
            "Add data in that direction.",
        ),
    }
    for warning in held:
        rows, detail, remedy = by_row.get(warning.diagnostic, (None, "", ""))
        if rows is not None and rows.any():
            warn(f"{_rows(table, rows)}: {detail}", warning.diagnostic, remedy)
        else:
            issue(warning)
    return answers


def answer_columns(
    table: Table, cases: pd.DataFrame, answers: pd.DataFrame
) -> dict[str, Iterable[Any]]:
    """The table's own columns in its own order, loads as numbers, and then the answers."""
    numbers = {table.find(name): cases[name] for name in cases.select_dtypes("number")}
    added = {name: answers[name] for name in answers if name != "boundary_found"}
    for name in added.keys() & {"mode", "location"}:  # one mode of several may not know these
        added[name] = added[name].astype(object).fillna("")
    columns: dict[str, Iterable[Any]] = {}
    for name in table.names:
        label = table.label(name)
        while label in added or label in columns:  # an earlier check's output, say
            label = f"input_{label}"
        columns[label] = numbers[name] if name in numbers else table.cells(name)
    return columns | added


def _rows(table: Table, chosen: BoolArray) -> str:
    rows = table.rows[chosen]
    more = f" and {len(rows) - _ROWS_NAMED:,} more" * (len(rows) > _ROWS_NAMED)
    named = ", ".join(map(str, rows[:_ROWS_NAMED]))
    return f"{table.source}, row{'s' * (len(rows) > 1)} {named}{more}"
