"""The one reader of tables, for CSV, TSV, aligned text and xlsx as people save them.

A table is read in three stages.

1. **Parse** (`_parse.py`) turns a file into named columns of cells. `read_table` does this.
2. **Roles** (`_columns.py`, `_outcomes.py`) say what each column is for. Each kind of evidence has
   a method of `Table`, which takes the keys of `Roles`, finds the rest, and returns a `Reading`.
3. **Checks** (`_checks.py`) test those roles against the numbers, and give named diagnostics.

::

    table = read_table(path, **reader_options)
    reading = table.samples(outcome="result", ignore=["operator"])
    warn_of(reading.diagnostics)

What the reader cannot account for, it does not guess. Every refusal is a ValueError that names
the file, and the row and column where it has them. The words that it knows are all in
`envelope/names/_vocabulary.py`.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from envelope.io._limits import MAX_ROWS
from envelope.io.tables._cells import Cells
from envelope.io.tables._checks import checked
from envelope.io.tables._columns import (
    batch_columns,
    group_labels,
    load_columns,
    locations,
    margin_columns,
    margin_remedy,
    matching_loads,
    read_conditions,
    read_loads,
    read_ratios,
    repeated_ids,
    specimen_codes,
    starting_roles,
    stepped_specimens,
    value_column,
)
from envelope.io.tables._header import Layout
from envelope.io.tables._outcomes import (
    Counts,
    check_stored_verdicts,
    count_columns,
    first_run_out,
    named_as_outcomes,
    outcome_column,
    read_outcomes,
    refuse_unnamed_counts,
    refuse_unnamed_run_outs,
    run_out_column,
    split_counts,
    whole_numbers,
)
from envelope.io.tables._parse import parse
from envelope.io.tables._roles import Reading, Roles
from envelope.names._spelling import listed, option, quoted
from envelope.names._vocabulary import COLLAPSES
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.base._warnings import collected

_OUTCOMES = {"outcome", "failure_label", "survival_label", "count", "specimen"}


def read_table(
    path: str | PathLike[str],
    *,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    data_rows: str | None = None,
    transposed: bool | None = None,
    cases: bool = False,
    recorded: bool = False,
) -> "Table":
    """Read a table with at least one row of data. An option that is None is found from the file.

    ``sheet`` is a name, or a position from 1, and is needed where several sheets hold numbers.
    ``decimal`` is "." or "point", "," or "comma". ``header_row`` counts from 1, and ``data_rows``
    is such as "5-10,12-". If ``transposed``, the file's columns are read as rows.
    ``cases`` says that every row is a load case, which is never left out as a summary.
    ``recorded`` says that the table belongs to a stored result, which must open: what would now be
    refused as ambiguous is read as it was then, with a warning.
    """
    layout = Layout(header_row, data_rows, bool(transposed))
    cells = parse(Path(path), sheet, decimal, encoding, layout, cases=cases, recorded=recorded)
    return Table(**vars(cells))


class Table(Cells):
    """A file's columns, and the ways to read them as evidence."""

    def samples(self, **given: Any) -> Reading:
        """Return loads that passed and failed. ``loads=()`` reads the outcomes alone."""
        keys = {"loads", "tested", "failed", *_OUTCOMES}
        roles = starting_roles(self, Roles(**given), "pass/fail samples", keys)
        counts = count_columns(self, roles)
        if sum(map(bool, counts)) > 1:
            return checked(self, _counted_samples(self, roles, counts), "outcomes")
        outcome = roles.failed or roles.outcome or outcome_column(_unused(self, roles))
        if outcome is None:
            raise ValueError(_no_outcomes(self, roles))
        if counts.tested:
            raise ValueError(
                f"{self.source}: {quoted(counts.tested)} counts specimens, but {quoted(outcome)} "
                f"does not. If each row stands for that many, add {option('count', counts.tested)}."
            )
        reading = _single_samples(self, replace(roles, outcome=outcome, failed=None), outcome)
        return checked(self, reading, "outcomes", guessed=roles.loads is None)

    def failure_points(self, **given: Any) -> Reading:
        """Return the loads at which specimens broke or ran out."""
        keys = {"loads", "last_survived", *_OUTCOMES}
        roles, failed = _breaks(self, starting_roles(self, Roles(**given), "failure points", keys))
        refuse_unnamed_counts(_unused(self, roles))
        loads = _loads(self, roles, margin_columns(_unused(self, roles), failed))
        reading = _reading(self, roles, loads, failed)
        if roles.last_survived:
            steps = {name: self.numbers(name, allow_blank=True) for name in roles.last_survived}
            reading = replace(reading, last_survived=pd.DataFrame(steps))
        return checked(
            self, _each_specimen(self, reading), "strengths", guessed=roles.loads is None
        )

    def margins(self, **given: Any) -> Reading:
        """Return loads, and the columns named by ``margin``, which may hold ``inf``."""
        roles = starting_roles(self, Roles(**given), "margins", {"loads", "margin"})
        outcomes = named_as_outcomes(_unused(self, roles))
        loads = _loads(self, roles, outcomes + margin_columns(_unused(self, roles), None))
        margins = pd.DataFrame({name: _margin(self, name, outcomes) for name in roles.margin or ()})
        reading = replace(_reading(self, roles, loads), margins=margins)
        return checked(self, reading, "margins", guessed=roles.loads is None)

    def strengths(self, **given: Any) -> Reading:
        """Return one column of strengths, or a column a batch, with any run-outs."""
        keys = {"column", "batch_columns", *_OUTCOMES}
        roles = starting_roles(self, Roles(**given), "strengths", keys)
        if names := batch_columns(self, roles):
            return checked(self, _stacked(self, roles, names), "strengths")
        return _one_column(self, *_breaks(self, roles), "strengths")

    def values(self, **given: Any) -> Reading:
        """Return one column of numbers that has no run-outs, such as a sample of margins."""
        roles = starting_roles(self, Roles(**given), "values", {"column", "count"})
        return _one_column(self, roles, None, "values")

    def has_outcomes(self, **given: Any) -> bool:
        """Say whether a column with no other role holds pass/fail outcomes, or counts of them."""
        roles = Roles(**given).spelt_as_in(self)
        counted = sum(map(bool, count_columns(self, roles))) > 1
        return counted or outcome_column(_unused(self, roles)) is not None

    def outcomes(self, name: str, failure_label: str | int | bool | None = None) -> BoolArray:
        """Return True for each row that failed."""
        return read_outcomes(self, self.find(name), Roles(failure_label=failure_label))

    def outcome_column(self, name: str | None = None) -> str | None:
        """Return the column of outcomes, found by its name or words if ``name`` is None."""
        return outcome_column(self) if name is None else self.find(name)

    def load_columns(self, exclude: Iterable[str | None] = ()) -> list[str]:
        """Return the columns of loads: numbers that are not IDs, notes, counters or excluded."""
        return load_columns(self, {self.find(name) for name in exclude if name})

    def value_column(self, name: str | None = None, exclude: Iterable[str | None] = ()) -> str:
        """Return the named column or, with None, the only column of numbers."""
        if name is not None:
            return self.find(name)
        return value_column(self, {self.find(name) for name in exclude if name})

    def matching_loads(
        self, units: Mapping[str, str | None], other_source: str, text: Collection[str] = ()
    ) -> pd.DataFrame:
        """Return the loads and conditions that another file defines, under its names, in its order.

        ``units`` maps each name to its unit there, and ``text`` names the conditions that are
        words. A different unit is refused, naming both. A unit in one file only, or a further
        column that looks like a load, gets a warning.
        """
        return matching_loads(self, units, other_source, text)

    def locations(self, load: str, used: Iterable[str | None]) -> tuple[list[str], list[str]]:
        """Return each row's location in a table of unit cases, and the columns that name it."""
        return locations(self, self.find(load), used)


def _unused(table: Cells, roles: Roles) -> Cells:
    return table.without(roles.columns())


def _reading(
    table: Cells, roles: Roles, loads: pd.DataFrame, failed: BoolArray | None = None
) -> Reading:
    """Return an entry for each row, with its batch and conditions."""
    one_column = roles.column is not None
    roles = roles if one_column else replace(roles, loads=list(loads))
    return Reading(
        roles,
        replace(roles, ignore=None).columns(),
        np.arange(len(table)),
        loads,
        read_conditions(table, roles.conditions or (), as_labels=one_column),
        np.ones(len(table), dtype=bool) if failed is None else failed,
        batch=np.array(group_labels(table, roles.batch), object) if roles.batch else None,
    )


def _loads(
    table: Cells, roles: Roles, aside: list[str], read: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Read the named loads, or all the numbers with no other role. A margin is the last resort."""
    if roles.loads is not None:
        return table.frame(roles.loads).reindex(range(len(table))) if read is None else read
    taken = {*roles.columns(), *aside}
    if not table.without(taken).numeric_names():
        taken -= set(aside) - set(named_as_outcomes(table))
    names = load_columns(table, taken)
    return read[names] if read is not None and set(names) <= set(read) else read_loads(table, names)


def _single_samples(table: Cells, roles: Roles, outcome: str) -> Reading:
    """Read samples that have one outcome a row."""
    unused = _unused(table, roles)
    if not roles.count:
        refuse_unnamed_counts(unused)
    outcomes = named_as_outcomes(unused)
    with collected():  # a first look, before the outcomes can show up IDs and margins among them
        loads = _loads(table, roles, outcomes + margin_columns(unused, None))
    failed = read_outcomes(table, outcome, roles, loads)
    if not roles.specimen and not roles.count:
        groups = _reading(table, roles, loads).group_codes
        roles = replace(roles, specimen=stepped_specimens(unused, groups, loads, failed))
    loads = _loads(table, roles, outcomes + margin_columns(unused, failed), loads)
    reading = _reading(table, roles, loads, failed)
    if roles.specimen:
        specimen = specimen_codes(table, roles.specimen, reading.group_codes)
        reading = replace(reading, specimen=specimen)
    if roles.count:
        weight = whole_numbers(table, roles.count).astype(np.float64)
        reading = replace(reading.at(np.flatnonzero(weight)), weight=weight[weight > 0])
    return reading


def _counted_samples(table: Cells, roles: Roles, counts: Counts) -> Reading:
    """Read rows of counts, each as an entry for its failures and one for its survivors."""
    named = [name for name in counts if name]
    for key in roles.given().keys() & (_OUTCOMES - {"outcome"}):
        raise ValueError(
            f"{table.source}: {listed(named)} are counts, so {key} has no meaning. Leave it out."
        )
    weight = np.column_stack(split_counts(table, counts)).astype(np.float64).ravel()
    rows, survived = np.divmod(np.flatnonzero(weight), 2)
    outcome = None if counts.failures else counts.survivors
    roles = replace(roles, tested=counts.tested, failed=counts.failures, outcome=outcome)
    loads = _loads(table, roles, named)
    reading = _reading(table, roles, loads).at(rows)
    used = list(dict.fromkeys([*loads, *named, *reading.used]))
    return replace(reading, used=used, failed=survived == 0, weight=weight[weight > 0])


def _no_outcomes(table: Cells, roles: Roles) -> str:
    start = f"{table.source}: no column of outcomes was found among {listed(table.names)}."
    if found := margin_columns(_unused(table, roles), None):
        return f"{start} To fit the margins in {listed(found)}, {margin_remedy(found)}."
    return (
        f"{start} Name it with --outcome (outcome in a study file), or name the columns of counts "
        "with --tested and --failed. If each row is the load at which a specimen broke, use "
        "--failure-points. For a failure index or a reserve factor, use --margin. If each "
        "column is a sample, add --transposed."
    )


def _breaks(table: Cells, roles: Roles) -> tuple[Roles, BoolArray]:
    """Return the roles with any column of run-outs, and which specimens broke."""
    labelled = roles.failure_label is not None or roles.survival_label is not None
    if roles.outcome and not labelled:
        check_stored_verdicts(table, roles.outcome)
    elif not roles.outcome:
        find = outcome_column if labelled else run_out_column
        roles = replace(roles, outcome=find(_unused(table, roles)))
    if roles.outcome:
        return roles, read_outcomes(table, roles.outcome, roles, run_outs=True)
    if labelled:
        raise ValueError(
            f"{table.source}: outcome is missing. Name the column that holds failure_label with "
            "--outcome (outcome in a study file)."
        )
    return roles, np.ones(len(table), dtype=bool)


def _margin(table: Cells, name: str, outcomes: list[str]) -> FloatArray:
    """Read one mode. NaN is a collapse: so called, or left blank beside a failure."""
    cells = np.char.lower(np.array(table.text(name)))
    collapsed = np.isin(cells, COLLAPSES)
    if len(outcomes) == 1 and np.any(cells == ""):
        collapsed |= (cells == "") & read_outcomes(table, outcomes[0], Roles())
    values = np.full(len(table), np.nan)
    if not collapsed.all():
        rest = table.without_rows(collapsed) if collapsed.any() else table
        values[~collapsed] = read_ratios(rest, name)
    return values


def _one_column(table: Cells, roles: Roles, failed: BoolArray | None, result: str) -> Reading:
    """Read one column of strengths or values. Cells such as 85% are read in per cent."""
    if not roles.column and not roles.count:
        refuse_unnamed_counts(_unused(table, roles))
    strengths = result == "strengths"
    column = roles.column or value_column(table, set(roles.columns()), strengths=strengths)
    table = table.without_percent_signs([column])
    roles, loads = replace(roles, column=column), table.frame([column])
    if not roles.count:
        refuse_unnamed_counts(_unused(table, roles), loads[column].to_numpy())
    return checked(table, _each_specimen(table, _reading(table, roles, loads, failed)), result)


def _stacked(table: Cells, roles: Roles, names: list[str]) -> Reading:
    """Return the columns as one. A batch that is shorter than the others ends in blank cells."""
    for name in names:
        for other in names:
            table.require_unit(name, table.units[other], f"column {other!r}")
    if place := first_run_out(table, table.carried_columns([*names, *roles.columns()])):
        raise ValueError(f"{place}: a specimen did not break. Give each specimen a row of its own.")
    conditions = read_conditions(table, roles.conditions or (), as_labels=True)
    values = np.array([table.numbers(name, allow_blank=True) for name in names])
    batch, rows = np.nonzero(~np.isnan(values))
    return Reading(
        replace(roles, batch_columns=True),
        [*names, *conditions],
        rows,
        pd.DataFrame({names[0]: values[batch, rows]}),
        conditions.iloc[rows].reset_index(drop=True),
        np.ones(len(rows), dtype=bool),
        batch=np.array(names, dtype=object)[batch],
    )


def _each_specimen(table: Cells, reading: Reading) -> Reading:
    """Return one entry a specimen: a row that counts several is repeated, and steps are refused."""
    roles, cells = reading.roles, reading.group_codes
    if reading.failed.all() and not roles.outcome and reading.loads.shape[1] == 1:
        refuse_unnamed_run_outs(_unused(table, roles), reading.loads.iloc[:, 0].abs().to_numpy())
    if roles.count:
        counts = whole_numbers(table, roles.count)
        if not 0 < counts.sum() <= MAX_ROWS:
            raise ValueError(
                f"{table.source}: {quoted(roles.count)} must count from 1 to {MAX_ROWS:,} "
                "specimens in all. Check that it is the right column."
            )
        return reading.at(np.repeat(reading.rows, counts))
    if name := roles.specimen or repeated_ids(_unused(table, roles), cells):
        codes = specimen_codes(table, name, cells)
        again = pd.Series(codes).duplicated(keep=False).to_numpy()
        if np.any(again := again & (~reading.failed | bool(roles.specimen))):
            table.refuse_ambiguous(
                f"{table.place(int(again.argmax()), name)}: this specimen has several rows, and "
                "each would count as a specimen.",
                f"Keep its last row alone. If they are different, add {option('ignore', name)}.",
            )
    return reading
