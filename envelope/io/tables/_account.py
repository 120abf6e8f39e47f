"""Saying what was understood of a table, and checking the columns that play no part."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from envelope.io.tables import _groups, _lookalikes
from envelope.io.tables._cells import Cells
from envelope.io.tables._other_modes import other_modes
from envelope.io.tables._outcome_words import NO
from envelope.io.tables._outcomes import named_as_outcomes
from envelope.io.tables._roles import Reading
from envelope.io.tables._run_outs import first_run_out
from envelope.io.tables._unused import unused_columns
from envelope.names._headings import hints_at_group
from envelope.names._spelling import listed, name_key, option, quoted
from surrogates.base._typing import BoolArray
from surrogates.base._warnings import Diagnostic

_REJECTED = re.compile(r"^void|invalid|not valid|discard|exclude|disregard|ungültig", re.IGNORECASE)
_MOST_REMARKS = 20_000


def account_for(table: Cells, reading: Reading, result: str, *, guessed: bool = False) -> Reading:
    """Add the sentence and the diagnostics.

    ``result`` says what the table's rows measure, and ``guessed`` that nobody named the loads.
    """
    roles = reading.roles
    if result == "values" or (result == "outcomes" and not roles.loads):
        # One Pf takes its values as independent, so a batch is checked like any other column.
        used = [name for name in reading.used if name != roles.batch]
        reading = replace(reading, used=used, batch=None)
    spare = table.without([*reading.used, *(roles.ignore or ())])
    for name in reading.used:
        table.require_sound(name)
    checks = _rejected_rows(spare)
    if roles.loads:
        whole = result == "outcomes" and len(reading.rows) == len(table) and reading.weight is None
        found = _lookalikes.margin_columns(spare, reading.failed if whole else None)
        unused = spare.carried_columns(found) if result == "margins" else []
        alike = other_modes(table, reading, [*unused, *(roles.loads if guessed else ())])
        found += [name for name in alike if name in unused]
        doubts = [_margins_left_out(table, found, result)] if found else []
        if as_loads := [name for name in alike if name not in unused]:
            doubts.append(_margins_as_loads(table, as_loads, roles.loads))
        if doubts:
            detail, remedy = zip(*((doubt.detail, doubt.remedy) for doubt in doubts), strict=True)
            checks["margin_column"] = Diagnostic.failure(" ".join(detail), " ".join(remedy))
        spare = spare.without(found)
    if result == "values" and (place := first_run_out(spare, spare.names)):
        checks["run_outs"] = Diagnostic.failure(
            f"{place}: this specimen did not break, but its value is taken as it stands.",
            "For strengths with run-outs, use envelope basis or envelope fit --failure-points.",
        )
    if result != "strengths":  # other outcomes follow from the result, and do not explain it
        spare = spare.without(named_as_outcomes(spare))
    if not roles.batch_columns:
        checks |= _hints(spare, reading, result)
        checks["unused_columns"] = unused_columns(spare, reading, result)
    if roles.conditions and not roles.loads:
        labels = zip(*(_groups.group_labels(table, name) for name in roles.conditions), strict=True)
        groups = np.array(list(map(" / ".join, labels)), dtype=object)
        reading = replace(reading, groups=groups[reading.rows])
    return replace(reading, understood=_understood(table, reading, result), diagnostics=checks)


def _rejected_rows(spare: Cells) -> dict[str, Diagnostic]:
    """A row that the laboratory has struck out is still read, so say so."""
    for name in spare.names if len(spare) <= _MOST_REMARKS else ():
        asks = re.fullmatch(r"(?:is|test)?valid(?:ity|test)?\W?", name_key(name))
        for row, cell in enumerate(spare.cells(name)):
            if _REJECTED.search(cell) or (asks and cell.casefold() in NO):
                detail = f"{spare.place(row, name)} says {quoted(cell)}, but the row is used."
                remedy = (
                    f"If the test is not valid, remove it; if it is, add {option('ignore', name)}."
                )
                return {"rejected_rows": Diagnostic.failure(detail, remedy)}
    return {}


def _margins_left_out(table: Cells, names: list[str], result: str) -> Diagnostic:
    if result == "outcomes":
        return _lookalikes.margin_left_out(table, names)
    return Diagnostic.failure(
        f"{table.source}: {listed(names)} looks like a failure index or a margin, and is not used.",
        f"If it is a mode of failure, name it in --margin; if not, add {option('ignore', *names)}, "
        "or name it in --loads.",
    )


def _margins_as_loads(table: Cells, names: list[str], loads: Sequence[str]) -> Diagnostic:
    return Diagnostic.failure(
        f"{table.source}: {listed(names)} is taken for a load, but its numbers look like a failure "
        "index or a margin.",
        f"If {listed(names)} is a mode of failure, name it in --margin; if it is a load, add "
        f"{option('loads', *loads)}; if neither, add {option('ignore', *names)}.",
    )


def _hints(spare: Cells, reading: Reading, result: str) -> dict[str, Diagnostic]:
    """Spare columns whose names hint at a role that no column has."""
    found = {}
    roles = reading.roles
    for kind, flag in (("batch", "batch"), ("condition", "conditions")):
        names = [n for n in spare.names if hints_at_group(n, kind) and not getattr(roles, flag)]
        if names := [name for name in names if 1 < len(set(spare.cells(name))) < len(spare)]:
            found[f"possible_{kind}"] = Diagnostic.failure(
                f"{listed(names)} is not used.",
                f"If it tells each {kind} apart, name it with --{flag} ({flag} in a study file).",
            )
    if result in ("strengths", "values") and not roles.count and roles.batch not in spare.names:
        conditions = (column for _, column in reading.conditions.items())
        cells = _groups.joint_codes(len(spare), reading.batch, *conditions)
        if name := _groups.repeated_ids(spare, cells):
            found["repeated_specimens"] = Diagnostic.failure(
                f"{spare.source}: IDs repeat in {quoted(name)}, and each row counts as a specimen.",
                "Remove any row that was entered twice. If the IDs start afresh in each group, "
                "name the groups with --batch or --conditions.",
            )
    return found


def _understood(table: Cells, reading: Reading, result: str) -> str:
    roles, failed = reading.roles, reading.failed
    weight = np.ones(len(failed)) if reading.weight is None else reading.weight
    failures, others = weight[failed].sum(), weight[~failed].sum()
    if result == "strengths":
        text = f"{_many(failures, 'failure')}, {_many(others, 'run-out')}"
        text += _marked(table, reading, ~failed)
    elif result == "outcomes":
        text = f"{_many(failures, 'failure')}{_marked(table, reading, failed)}, "
        text += _many(others, "survival")
    else:
        text = _many(len(failed), "run" if result == "margins" else "value")
    if counts := [name for name in (roles.tested, roles.failed, roles.count) if name]:
        text += f", counted in {' and '.join(counts)}"
    parts = [text]
    if reading.specimen is not None:
        parts.append(f"steps of {_many(len(set(reading.specimen)), 'specimen')} ({roles.specimen})")
    if reading.batch is not None:
        batches = _many(len(set(reading.batch)), "batch", "batches")
        parts.append(f"{batches} ({roles.batch or 'a column each'})")
    if roles.conditions:
        count = len(reading.conditions.drop_duplicates())
        parts.append(f"{_many(count, 'condition')} ({', '.join(roles.conditions)})")
    return "; ".join(parts) + "."


def _marked(table: Cells, reading: Reading, chosen: BoolArray) -> str:
    """Such as " (Comment = RunOut)"."""
    roles = reading.roles
    if not roles.outcome or roles.tested or not chosen.any():
        return ""
    marked = np.bincount(reading.rows[chosen], minlength=len(table)).tolist()
    cells = dict.fromkeys(compress(table.cells(roles.outcome), marked))
    marks = [cell or "blank" for cell in cells]
    return f" ({roles.outcome} = {' or '.join(marks[:5])}{' or others' * (len(marks) > 5)})"


def _many(count: float, noun: str, plural: str = "") -> str:
    return f"1 {noun}" if count == 1 else f"{count:,.0f} {plural or noun + 's'}"
