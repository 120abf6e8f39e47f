"""A table as one kind of evidence. Every kind finds and names its columns in the same way."""

from dataclasses import replace

import numpy as np
import pandas as pd

from envelope.io._limits import MAX_ROWS
from envelope.io.tables import _counts, _groups, _lookalikes
from envelope.io.tables._account import account_for
from envelope.io.tables._batch_columns import batch_columns, stacked
from envelope.io.tables._cells import Cells
from envelope.io.tables._columns import load_columns, read_loads, value_column
from envelope.io.tables._outcomes import named_as_outcomes, outcome_column, read_outcomes
from envelope.io.tables._roles import Reading, Roles
from envelope.io.tables._run_outs import doubt_capped, doubt_verdicts, run_out_column
from envelope.io.tables._starting_roles import starting_roles
from envelope.names._spelling import listed, option, quoted
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._warnings import collected

_OUTCOMES = {"outcome", "failure_label", "survival_label", "count", "specimen"}


def samples(table: Cells, roles: Roles) -> Reading:
    """Return loads that passed and failed. ``loads=()`` reads the outcomes alone."""
    roles = starting_roles(
        table, roles, "pass/fail samples", {"loads", "tested", "failed", *_OUTCOMES}
    )
    counts = _counts.count_columns(table, roles)
    if sum(map(bool, counts)) > 1:
        return account_for(table, _counted_samples(table, roles, counts), "outcomes")
    outcome = roles.failed or roles.outcome or outcome_column(_spare(table, roles))
    if outcome is None:
        raise ValueError(_no_outcomes(table, roles))
    if counts.tested:
        raise ValueError(
            f"{table.source}: {quoted(counts.tested)} counts specimens, but {quoted(outcome)} does "
            f"not. If each row stands for that many, add {option('count', counts.tested)}."
        )
    roles = replace(roles, outcome=outcome, failed=None)
    spare = _spare(table, roles)
    if not roles.count:
        _counts.doubt_repeats(spare)
    aside = named_as_outcomes(spare) + _lookalikes.margin_columns(spare, None)
    with collected():  # a first look, before the outcomes can show up IDs and margins among them
        loads = _loads(table, roles, aside)
    failed = read_outcomes(table, outcome, roles, loads)
    if not roles.specimen and not roles.count:
        cells = _cells(_grouped(table, roles, loads, failed))
        roles = replace(roles, specimen=_groups.stepped_specimens(spare, cells, loads, failed))
    aside = named_as_outcomes(spare) + _lookalikes.margin_columns(spare, failed)
    reading = _grouped(table, roles, _loads(table, roles, aside, loads), failed)
    if roles.specimen:
        specimen = _groups.specimen_codes(table, roles.specimen, _cells(reading))
        reading = replace(reading, specimen=specimen)
    if roles.count:
        weight = _counts.whole_numbers(table, roles.count).astype(np.float64)
        reading = replace(reading.at(np.flatnonzero(weight)), weight=weight[weight > 0])
    return account_for(table, reading, "outcomes", guessed=roles.loads is None)


def has_outcomes(table: Cells, roles: Roles) -> bool:
    """Say whether a column with no other role holds outcomes, or counts of them."""
    counted = sum(map(bool, _counts.count_columns(table, roles))) > 1
    return counted or outcome_column(_spare(table, roles)) is not None


def _counted_samples(table: Cells, roles: Roles, counts: _counts.Counts) -> Reading:
    named = [name for name in counts if name]
    for key in roles.given().keys() & (_OUTCOMES - {"outcome"}):
        raise ValueError(
            f"{table.source}: {listed(named)} are counts, so {key} has no meaning. Leave it out."
        )
    weight = np.column_stack(_counts.split_counts(table, counts)).astype(np.float64).ravel()
    rows, survived = np.divmod(np.flatnonzero(weight), 2)
    part = {"failed": counts.failures, "outcome": None if counts.failures else counts.survivors}
    roles = replace(roles, tested=counts.tested, **part)  # type: ignore[arg-type]
    loads = _loads(table, roles, named)
    reading = _grouped(table, roles, loads, np.ones(len(table), dtype=bool)).at(rows)
    used = list(dict.fromkeys([*loads, *named, *reading.used]))
    return replace(reading, used=used, failed=survived == 0, weight=weight[weight > 0])


def _no_outcomes(table: Cells, roles: Roles) -> str:
    start = f"{table.source}: no column of outcomes was found among {listed(table.names)}."
    if found := _lookalikes.margin_columns(_spare(table, roles), None):
        return f"{start} To fit the margins in {listed(found)}, {_lookalikes.margin_remedy(found)}."
    return (
        f"{start} Name it with --outcome (outcome in a study file), or name the columns of counts "
        "with --tested and --failed. If each row is the load at which a specimen broke, use "
        "--failure-points. For a failure index or a reserve factor, use --margin."
    )


def failure_points(table: Cells, roles: Roles) -> Reading:
    """Return the loads at which specimens broke or ran out."""
    roles = starting_roles(table, roles, "failure points", {"loads", "last_survived", *_OUTCOMES})
    roles, failed = _breaks(table, roles)
    _counts.doubt_repeats(_spare(table, roles))
    loads = _loads(table, roles, _lookalikes.margin_columns(_spare(table, roles), failed))
    reading = _grouped(table, roles, loads, failed)
    if roles.last_survived:
        steps = {name: table.numbers(name, allow_blank=True) for name in roles.last_survived}
        reading = replace(reading, last_survived=pd.DataFrame(steps))
    return account_for(table, _each_specimen(table, reading), "strengths")


def margins(table: Cells, roles: Roles) -> Reading:
    """Return loads and the margins that a solver gave for them."""
    roles = starting_roles(table, roles, "margins", {"loads", "margin"})
    spare = _spare(table, roles)
    aside = named_as_outcomes(spare) + _lookalikes.margin_columns(spare, None)
    reading = _grouped(table, roles, _loads(table, roles, aside), np.ones(len(table), dtype=bool))
    found = {name: _margin(table, name, named_as_outcomes(spare)) for name in roles.margin or ()}
    reading = replace(reading, margins=pd.DataFrame(found))
    return account_for(table, reading, "margins", guessed=roles.loads is None)


def _margin(table: Cells, name: str, outcomes: list[str]) -> FloatArray:
    """NaN for a run that collapsed: by its cell's word, or by a blank beside a failure."""
    words = np.char.lower(np.array(table.text(name)))
    collapsed = np.isin(words, ("collapse", "collapsed"))
    if len(outcomes) == 1 and np.any(words == ""):
        collapsed |= (words == "") & read_outcomes(table, outcomes[0], Roles())
    values = np.full(len(table), np.nan)
    if not collapsed.all():
        rest = table.less_rows(np.flatnonzero(collapsed).tolist(), "") if collapsed.any() else table
        values[~collapsed] = rest.numbers(name, allow_infinite=True)
    return values


def strengths(table: Cells, roles: Roles) -> Reading:
    """Return one column of strengths, or a column a batch, with any run-outs."""
    roles = starting_roles(table, roles, "strengths", {"column", "batch_columns", *_OUTCOMES})
    if wide := batch_columns(table, roles):
        conditions = _groups.read_conditions(table, roles.conditions or (), as_labels=True)
        return account_for(table, stacked(table, roles, wide, conditions), "strengths")
    roles, failed = _breaks(table, roles)
    return account_for(table, _one_column(table, roles, failed, strengths=True), "strengths")


def values(table: Cells, roles: Roles) -> Reading:
    """Return one column of numbers, each of which is taken as it stands."""
    roles = starting_roles(table, roles, "values", {"column", "count"})
    reading = _one_column(table, roles, np.ones(len(table), dtype=bool), strengths=False)
    return account_for(table, reading, "values")


def _spare(table: Cells, roles: Roles) -> Cells:
    return table.without(roles.columns())


def _breaks(table: Cells, roles: Roles) -> tuple[Roles, BoolArray]:
    """The roles with any column of run-outs, and which specimens broke."""
    labelled = roles.failure_label is not None or roles.survival_label is not None
    if roles.outcome and not labelled:
        doubt_verdicts(table, roles.outcome)
    elif not roles.outcome:
        find = outcome_column if labelled else run_out_column
        roles = replace(roles, outcome=find(_spare(table, roles)))
    if roles.outcome:
        return roles, read_outcomes(table, roles.outcome, roles, run_outs=True)
    if labelled:
        raise ValueError(
            f"{table.source}: outcome is missing. Name the column that holds failure_label with "
            "--outcome (outcome in a study file)."
        )
    return roles, np.ones(len(table), dtype=bool)


def _loads(
    table: Cells, roles: Roles, aside: list[str], read: pd.DataFrame | None = None
) -> pd.DataFrame:
    """The named loads, or all the numbers with no other role. A margin is the last resort."""
    if roles.loads is not None:
        return table.frame(roles.loads).reindex(range(len(table))) if read is None else read
    taken = {*roles.columns(), *aside}
    if not table.without(taken).numeric_names():
        taken -= set(aside) - set(named_as_outcomes(table))
    names = load_columns(table, taken)
    return read[names] if read is not None and set(names) <= set(read) else read_loads(table, names)


def _one_column(table: Cells, roles: Roles, failed: BoolArray, *, strengths: bool) -> Reading:
    if not roles.column and not roles.count:
        _counts.doubt_repeats(_spare(table, roles))
    column = roles.column or value_column(table, set(roles.columns()), strengths=strengths)
    roles, loads = replace(roles, column=column), table.frame([column])
    if not roles.count:
        _counts.doubt_repeats(_spare(table, roles), loads[column].to_numpy())
    return _each_specimen(table, _grouped(table, roles, loads, failed))


def _grouped(table: Cells, roles: Roles, loads: pd.DataFrame, failed: BoolArray) -> Reading:
    one_column = roles.column is not None
    roles = roles if one_column else replace(roles, loads=list(loads))
    return Reading(
        roles,
        replace(roles, ignore=None).columns(),
        np.arange(len(table)),
        loads,
        _groups.read_conditions(table, roles.conditions or (), as_labels=one_column),
        failed,
        batch=np.array(_groups.group_labels(table, roles.batch), object) if roles.batch else None,
    )


def _cells(reading: Reading) -> IntArray:
    conditions = (column for _, column in reading.conditions.items())
    return _groups.joint_codes(len(reading.rows), reading.batch, *conditions)


def _each_specimen(table: Cells, reading: Reading) -> Reading:
    """One entry a specimen: a row of several is repeated, and steps are refused."""
    roles, cells = reading.roles, _cells(reading)
    if reading.failed.all() and not roles.outcome and reading.loads.shape[1] == 1:
        doubt_capped(_spare(table, roles), reading.loads.iloc[:, 0].abs().to_numpy())
    if roles.count:
        counts = _counts.whole_numbers(table, roles.count)
        if not 0 < counts.sum() <= MAX_ROWS:
            raise ValueError(
                f"{table.source}: {quoted(roles.count)} must count from 1 to {MAX_ROWS:,} "
                "specimens in all. Check that it is the right column."
            )
        return reading.at(np.repeat(reading.rows, counts))
    if name := roles.specimen or _groups.repeated_ids(_spare(table, roles), cells):
        codes = _groups.specimen_codes(table, name, cells)
        again = pd.Series(codes).duplicated(keep=False).to_numpy()
        if np.any(again := again & (~reading.failed | bool(roles.specimen))):
            table.doubt(
                f"{table.place(int(again.argmax()), name)}: this specimen has several rows, and "
                "each would count as a specimen.",
                f"Keep its last row alone. If they are different, add {option('ignore', name)}.",
            )
    return reading
