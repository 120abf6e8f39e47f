"""Verdicts on a table of load cases, and what a result records of its design loads."""

from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from envelope.boundary.core import Envelope, boundary_of
from envelope.elements._stress import LinearStress
from envelope.io.tables._table import Table
from envelope.study.result._record import (
    MARGIN_EDGES,
    Basis,
    Case,
    DesignLoads,
    Governing,
    Spot,
    Step,
)
from envelope.study.routes._fitted import Fitted
from envelope.study.routes._inputs import Inputs
from surrogates.base._thresholds import NEVER_FAILS
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.base._warnings import collected, issue, warn

_ROWS_NAMED = 8  # in a warning
_WORST_CASES, _WORST_PLACES = 20, 6
_MOST_PRINTED = 500  # about eight pages


class Checked(NamedTuple):
    """A table of load cases, checked against a whole part or against one of its modes."""

    fitted: Fitted
    table: Table
    cases: pd.DataFrame  # the loads and conditions
    names: list[str]
    factor: float
    answers: pd.DataFrame

    def points(self, rows: Any = slice(None), multiple: Any = 1.0) -> FloatArray:
        """Some cases as points of the envelope, times the factor of safety and ``multiple``."""
        space = boundary_of(self.fitted.envelope).space
        given = space.points(self.cases.iloc[rows][list(space.names or ())])
        return space.along(given, self.factor * np.asarray(multiple))

    def stress(self, rows: Any, multiple: Any = 1.0) -> FloatArray:
        """The stress model's value at those points."""
        stress, space = self.fitted.stress, boundary_of(self.fitted.envelope).space
        assert stress is not None
        loads = pd.DataFrame(self.points(rows, multiple)[:, space.loads], columns=space.load_names)
        conditions = {name: self.cases[name].to_numpy()[rows] for name in stress.conditions}
        with collected():  # the envelope has warned of these loads already
            return stress.at(loads.assign(**conditions))


def case_names(table: Table, cases: pd.DataFrame) -> list[str]:
    """Each case's name: its first cell that is no load or condition, or else its row."""
    column = next(iter(table.carried_columns(cases)), None)
    cells = table.text(column) if column else [""] * len(table)
    return [cell or f"row {row}" for cell, row in zip(cells, table.rows, strict=True)]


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
            warn(f"{_named_rows(table, rows)}: {detail}", warning.diagnostic, remedy)
        else:
            issue(warning)
    return answers


def answer_columns(
    table: Table, cases: pd.DataFrame, answers: pd.DataFrame
) -> dict[str, Iterable[Any]]:
    """The table's own columns in its own order, with loads as numbers, and then the answers."""
    numbers = {table.find(name): cases[name] for name in cases.select_dtypes("number")}
    added = {
        name: column.astype(object).where(column.notna(), "") if column.hasnans else column
        for name, column in answers.items()
    }
    columns: dict[str, Iterable[Any]] = {}
    for name in table.names:
        label = table.label(name)
        while label in added or label in columns:  # an earlier check's output, say
            label = f"input_{label}"
        columns[label] = numbers[name] if name in numbers else table.cells(name)
    return columns | added


class Design(NamedTuple):
    """A study's design loads, checked."""

    whole: Checked
    modes: dict[str, Checked]  # each mode alone; the whole part is its only mode if it has none
    governing_mode: pd.Series  # of each case

    @property
    def governing_row(self) -> int | None:
        """The case with the least reserve, of those that lie within the evidence."""
        answers = self.whole.answers
        factors = answers.loc[answers["verdict"] != "unknown", "reserve_factor"]
        return int(factors.idxmin()) if np.isfinite(factors).any() else None

    def limiting(self, row: int) -> Checked:
        """The mode that governs a case."""
        return self.modes[self.governing_mode[row]]


def checked_design(inputs: Inputs, fitted: Fitted) -> Design | None:
    """Check the study's design loads, if it has any."""
    section = inputs.study.section("design_loads", None)
    if section is None:
        return None
    table, factor = inputs.table(section, cases=True), inputs.study.number("factor", 1.0)
    cases = inputs.cases_in(table, section.values.get("ignore", ()))
    inputs.use(section, map(table.find, cases))
    answers = check_cases(fitted.envelope, table, cases, factor, details=True)
    if "location" in answers:  # none governs where the boundary is not known
        known = answers["verdict"] != "unknown"
        answers["location"] = answers["location"].astype(object).where(known)
    whole = Checked(fitted, table, cases, case_names(table, cases), factor, answers)
    governing = pd.Series("", cases.index)
    if not fitted.modes:
        return Design(_with_stresses(whole, [(whole, governing == "")]), {"": whole}, governing)

    modes = {}
    for name, mode in fitted.modes.items():
        columns = list(boundary_of(mode.envelope).space.names or ())
        with collected():  # the whole part has warned already
            own = mode.envelope.check(cases[columns], factor=factor * mode.factor, details=True)
        modes[name] = whole._replace(fitted=mode, factor=factor * mode.factor, answers=own)
        inner = own["mode"].unique() if "mode" in own else ()
        governing[answers["mode"].isin([name, *(f"{name}: {each}" for each in inner)])] = name
    governed = [(mode, governing == name) for name, mode in modes.items()]
    return Design(_with_stresses(whole, governed), modes, governing)


def design_record(design: Design) -> DesignLoads:
    """The count of each verdict, and the least margins: by case, by place and by mode."""
    whole, answers = design.whole, design.whole.answers
    ranked = answers.sort_values("reserve_factor", kind="stable")
    known = answers.loc[answers["verdict"] != "unknown", "margin_of_safety"]
    bands = np.bincount(np.searchsorted(MARGIN_EDGES, known), minlength=len(MARGIN_EDGES) + 1)
    by_place = [
        replace(_case(whole, row, design.limiting(row)), governs=count)
        for row, count in _worst_by_place(ranked).items()
    ]
    return DesignLoads(
        counts=answers["verdict"].value_counts(sort=False).to_dict(),
        factor=whole.factor,
        margin_counts=bands.tolist(),
        worst=[_case(whole, row) for row in _worst(ranked)],
        by_place=by_place,
        by_mode=sorted(_worst_by_mode(design), key=lambda case: case.reserve_factor),
        governing=_governing(design),
        every=[_case(whole, row) for row in answers.index if len(answers) <= _MOST_PRINTED],
    )


def _named_rows(table: Table, chosen: BoolArray) -> str:
    rows = table.rows[chosen]
    named = ", ".join(map(str, rows[:_ROWS_NAMED]))
    if len(rows) > _ROWS_NAMED:
        named += f" and {len(rows) - _ROWS_NAMED:,} more"
    return f"{table.source}, {'rows' if len(rows) > 1 else 'row'} {named}"


def _with_stresses(checked: Checked, governed: Iterable[tuple[Checked, pd.Series]]) -> Checked:
    """Add the stress under each case, and the stress on the boundary in its direction.

    ``governed`` pairs each mode with the cases that take their stress from it. There is none for a
    mode with no stress model, or for a case beyond the evidence.
    """
    answers, parts = checked.answers, []
    reserve = answers["reserve_factor"].to_numpy()
    bounded = answers["boundary_found"].to_numpy() & (reserve > 0) & (reserve < NEVER_FAILS)
    for mode, chosen in governed:
        rows = np.flatnonzero(chosen & (answers["verdict"] != "unknown"))
        if (stress := mode.fitted.stress) is None or not len(rows):
            continue
        part = pd.DataFrame({"calculated": mode.stress(rows), "allowed": np.nan}, index=rows)
        if len(rows := rows[bounded[rows]]):
            part.loc[rows, "allowed"] = mode.stress(rows, reserve[rows])
        if stress.nominal_strength is None:
            parts.append(part.assign(quantity="stress", unit=stress.unit[0]))
        else:
            parts.append(part.assign(quantity="utilisation", unit=None))
    return checked._replace(answers=answers.join(pd.concat(parts))) if parts else checked


def _case(checked: Checked, row: int, mode: Checked | None = None) -> Case:
    """The record of one case. Given the ``mode`` that governs it, it says where that is."""
    answers, cases = checked.answers, checked.cases
    known = {
        field.name: plain(answers[field.name].iloc[row])
        for field in fields(Case)
        if field.name in answers
    }
    space = boundary_of(checked.fitted.envelope).space
    return Case(
        case=checked.names[row],
        loads=[float(cases[name][row]) for name in space.load_names or ()],
        conditions=[plain(cases[condition.name][row]) for condition in space.conditions],
        spot=mode and _spot(mode, row, known.get("location")),
        **known,
    )


def plain(value: Any) -> Any:
    """A cell as a Python value, with None for a missing one."""
    value = value.item() if isinstance(value, np.generic) else value
    return None if pd.isna(value) or value == "" else value


def _spot(mode: Checked, row: int, location: Any) -> Spot | None:
    """Superpose the unit cases at one location."""
    stress = mode.fitted.stress
    if stress is None or not isinstance(stress.model, LinearStress) or location is None:
        return None
    at = stress.model.locations.tolist().index(location)
    loads = mode.points([row])[0, boundary_of(mode.fitted.envelope).space.loads]
    regions = [(region.factor, region.name) for region in mode.fitted.regions if region.holds[at]]
    factor, region = max(regions, default=(1.0, None))
    point = np.full(3, np.nan) if stress.coordinates is None else stress.coordinates[at]
    return Spot(
        point.tolist() if np.isfinite(point).all() else None,
        (loads @ stress.model.unit_stresses[at] / factor).tolist(),
        stress.axes,
        region,
        factor,
    )


def _worst(ranked: pd.DataFrame) -> pd.Index:
    """The first cases, among which those beyond the evidence leave room for the others."""
    unknown = ranked["verdict"] == "unknown"
    room = max(_WORST_CASES // 2, _WORST_CASES - (~unknown).sum())
    return ranked.index[~unknown | (unknown.cumsum() <= room)][:_WORST_CASES]


def _worst_by_place(ranked: pd.DataFrame) -> dict[int, int]:
    """The worst case at each governing mode and location, and the number of cases governed."""
    place = ranked.filter(["mode", "location"])
    if place.columns.empty:
        return {}
    place = place.assign(unknown=ranked["verdict"] == "unknown")
    codes = place.groupby(list(place), sort=False, dropna=False, observed=True).ngroup()
    return codes.drop_duplicates().head(_WORST_PLACES).map(codes.value_counts()).to_dict()


def _worst_by_mode(design: Design) -> Iterator[Case]:
    """The worst case of each of a study's modes, as if it were the only one."""
    for name in design.whole.fitted.modes:
        mode = design.modes[name]
        row = int(mode.answers["reserve_factor"].idxmin())
        alone = _with_stresses(mode, [(mode, mode.answers.index == row)])
        case = _case(alone._replace(fitted=design.whole.fitted), row, mode)
        yield replace(case, mode=f"{name} ({case.mode})" if case.mode else name, factor=mode.factor)


def _governing(design: Design) -> Governing | None:
    """Trace the governing case's reserve factor, from the median's to the one reported."""
    if (row := design.governing_row) is None:
        return None
    whole, mode = design.whole, design.limiting(row)
    case, envelope = _case(whole, row, mode), whole.fitted.envelope
    with collected():
        allowances = envelope.allowances(boundary_of(envelope).space.table(whole.points([row])))
    steps = []
    for name, factor in allowances.iloc[0].items():
        has_stress = case.allowed is not None and 0 < factor < NEVER_FAILS
        steps.append(
            Step(name, factor, plain(mode.stress([row], factor)[0]) if has_stress else None)
        )
    plain_basis = mode.fitted.plain_basis
    found = plain_basis(whole.cases.iloc[row]) if plain_basis else []
    return Governing(case, steps, [Basis(*basis) for basis in found])
