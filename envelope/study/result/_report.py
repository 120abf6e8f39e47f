"""A result as its readers see it: the terminal's summary, and ``report.html``.

The tables are made here, for both. The sentences are in ``envelope/study/templates``.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from envelope.study.result._record import (
    MARGIN_EDGES,
    REFERENCE_CONFIDENCE,
    Case,
    Column,
    DesignLoads,
    Governing,
    Result,
    Tolerance,
)
from envelope.study.routes._wording import (
    chance,
    change,
    margin,
    number,
    page,
    percent,
    reserve,
    say,
)

_LEADING_CASES = 3
_COMPONENTS = ("xx", "yy", "zz", "xy", "yz", "zx")


class Cells(NamedTuple):
    """One column of a table. A ``numeric`` one aligns right."""

    header: str
    texts: Iterable[str]
    numeric: bool = True


class Grid(NamedTuple):
    """A table of text."""

    header: list[str]
    rows: list[list[str]]
    numeric: Sequence[int]

    @classmethod
    def of(cls, *columns: Cells) -> "Grid":
        """Put columns side by side, and leave out those that are empty."""
        listed = [column._replace(texts=list(column.texts)) for column in columns]
        shown = [column for column in listed if any(column.texts)]
        return cls(
            [column.header for column in shown],
            [list(row) for row in zip(*(column.texts for column in shown), strict=True)],
            [k for k, column in enumerate(shown) if column.numeric],
        )

    def __str__(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            "  ".join(
                cell.rjust(width) if k in self.numeric else cell.ljust(width)
                for k, (cell, width) in enumerate(zip(line, widths, strict=True))
            ).rstrip()
            for line in lines
        )


def summary(result: Result) -> list[str]:
    """The paragraphs that a command prints: the verdict, the margins and the tolerances."""
    verdict = [say(f"summary.{part}", result=result) for part in ("headline", "meaning")]
    failed = ", ".join(dict.fromkeys(check.name for check in result.failed))
    blocks = [
        "\n".join([*verdict, *result.not_checked]),
        result.design_loads and _margins(result.design_loads, stresses=False),
        _tolerances(result),
        say("summary.unsupported", result=result),
        _gains(result),
        *(say(name, answer=answer, result=result) for name, answer in result.answers.items()),
        failed and f"Diagnostic failed: {failed}. See the warnings.",
    ]
    return [text for block in blocks if block and (text := str(block))]


def report(result: Result, pictures: Mapping[str, bytes], hashes: Mapping[str, str]) -> str:
    """One page that needs no other file, network or script. ``hashes`` are those of outputs."""
    grids = {"tolerances": _tolerances(result), "gains": _gains(result)}
    if design := result.design_loads:
        grids["margins"] = _margins(design, stresses=True)
        grids["worst"] = _cases(result, design.worst)
        grids["every"] = _cases(result, design.every)
        grids["spots"] = _spots(design.spots)
        if design.governing:
            grids["governing"] = _cases(result, [design.governing.case])
            grids["steps"] = _steps(design.governing)
    return page(
        "report", result=result, grids=grids, pictures=pictures, hashes=hashes, edges=MARGIN_EDGES
    )


def load_cells(columns: Sequence[Column], values: Iterable[Iterable[float | str]]) -> list[Cells]:
    """A column of cells for each load or condition, from a row of values for each case."""
    by_column = zip(*values, strict=True)
    return [Cells(c.label, map(number, own)) for c, own in zip(columns, by_column, strict=False)]


def at_least(boundary_found: bool, reserve_factor: float) -> str:
    """The mark before a reserve factor or a margin at which the evidence ends."""
    return "" if boundary_found or math.isinf(reserve_factor) else "≥ "


def _margins(design: DesignLoads, *, stresses: bool) -> Grid:
    """The least margins: of each mode, or at each governing place, or else of all the cases."""
    unknown = [case for case in design.worst if case.verdict == "unknown"]
    cases = design.by_place or [c for c in design.worst if c not in unknown[1:]][:_LEADING_CASES]
    if design.by_mode:
        cases = [replace(design.worst[0], mode="All together", location=None), *design.by_mode]
    return Grid.of(
        Cells("Mode", (case.mode or "" for case in cases), False),
        Cells("Location", ("" if c.location is None else str(c.location) for c in cases), False),
        Cells("Worst case" if design.by_place else "Case", (case.case for case in cases), False),
        Cells("Factor of safety", (f"{c.factor:g}" if c.factor else "" for c in cases)),
        Cells("Cases governed", (f"{c.governs:,}" if c.governs else "" for c in cases)),
        *(_stresses(cases) if stresses else ()),
        Cells("Margin of safety", (_bound(case) + margin(case.reserve_factor) for case in cases)),
        Cells("Verdict", (case.verdict for case in cases), False),
    )


def _cases(result: Result, cases: Sequence[Case]) -> Grid:
    chances = ("n/a" if c.verdict == "unknown" else chance(c.failure_probability) for c in cases)
    return Grid.of(
        Cells("Case", (case.case for case in cases), False),
        *load_cells(result.loads, (case.loads for case in cases)),
        *load_cells(result.conditions, (case.conditions for case in cases)),
        *_stresses(cases),
        Cells("Reserve factor", (_bound(case) + reserve(case.reserve_factor) for case in cases)),
        Cells("Pf" if result.promise.scatter else "Chance", chances),
        Cells("Limited by", (case.place for case in cases), False),
        Cells("Verdict", (case.verdict for case in cases), False),
    )


def _stresses(cases: Sequence[Case]) -> list[Cells]:
    """What is calculated and what is allowed. Where the modes' units differ, each cell has one."""
    kinds = {(case.quantity, case.unit) for case in cases if case.quantity}
    if not kinds:
        return []
    mixed = len(kinds) > 1
    quantity, unit = ("calculated", None) if mixed else kinds.pop()

    def cell(value: float | None, case: Case) -> str:
        if value is None:
            return "n/a"
        return f"{number(value)} {case.unit or f'({case.quantity})'}" if mixed else number(value)

    return [
        Cells(Column(quantity.capitalize(), unit).label, (cell(c.calculated, c) for c in cases)),
        Cells(Column("Allowed", unit).label, (cell(case.allowed, case) for case in cases)),
    ]


def _steps(governing: Governing) -> Grid:
    """The allowances, from the median's reserve factor to the one reported."""
    steps = [step for step in governing.steps if step not in governing.idle]
    factors = [step.reserve_factor for step in steps]
    allowed = ("" if step.allowed is None else number(step.allowed) for step in steps)
    return Grid.of(
        Cells("Step", (step.name.replace("_", " ").capitalize() for step in steps), False),
        Cells("Allows for", (say("summary.allowance", name=step.name) for step in steps), False),
        Cells("Change", ["", *map(change, factors[1:], factors)]),
        Cells(Column("Allowed", governing.case.unit).label, allowed),
        Cells("Reserve factor", map(reserve, factors)),
    )


def _spots(cases: Sequence[Case]) -> Grid:
    """Where the governing locations are, and the stress tensor at each under its worst case."""
    spots = [case.spot for case in cases if case.spot]
    regions = (f"{s.region} × {s.region_factor:g}" if s.region else "" for s in spots)
    # A component that only rounding has left would hide the others behind its exponent.
    tensors = [
        np.where(np.abs(s.components) > 1e-9 * np.abs(s.components).max(), s.components, 0)
        for s in spots
    ]
    return Grid.of(
        Cells("Location", (case.place for case in cases), False),
        Cells("Case", (case.case for case in cases), False),
        *load_cells(
            [Column(axis, None) for axis in "xyz"], (s.coordinates or [""] * 3 for s in spots)
        ),
        *load_cells([Column(f"σ{name}", None) for name in _COMPONENTS], tensors),
        Cells("Region", regions, False),
    )


def _tolerances(result: Result) -> Grid:
    """The loads on the boundary, in each direction that has any evidence."""
    rows, resultant = result.supported, _resultant(result)
    other = "Predictive" if result.confidence else f"At {REFERENCE_CONFIDENCE:.0%} confidence"
    others = [row.predictive_factor or row.confident_factor or 0.0 for row in rows]
    limits = ((row.place or "boundary") if row.boundary_found else "end of data" for row in rows)
    return Grid.of(
        *_directions(result, rows),
        *load_cells(result.loads, (row.loads for row in rows)),
        Cells(resultant, (number(math.hypot(*row.loads)) for row in rows if resultant)),
        Cells(other, map(change, others, (row.reserve_factor for row in rows))),
        Cells("Limited by", limits, False),
    )


def _gains(result: Result) -> Grid:
    """Each tolerance before and after the element tests, and what is known of the error there."""
    rows = [row for row in result.supported if row.untested_factor is not None]
    origin, resultant = np.array(result.origin), _resultant(result)
    names, before, after = [], [], []
    for row in rows:
        untested = origin + (row.through - origin) * row.untested_factor
        # Loads in different units have no resultant, so the one that changes most stands for all.
        main = int(np.argmax(np.abs(row.through - origin)))
        names.append("" if resultant else result.loads[main].label)
        before.append(number(math.hypot(*untested) if resultant else untested[main]))
        after.append(number(math.hypot(*row.loads) if resultant else row.loads[main]))
    return Grid.of(
        *_directions(result, rows),
        Cells("Load", names, False),
        Cells(f"{resultant} before" if resultant else "Before", before),
        Cells(f"{resultant} after" if resultant else "After", after),
        Cells("Gain", (change(row.reserve_factor, row.untested_factor or 0.0) for row in rows)),
        Cells("Model error", (f"{percent(r.error_mean or 0.0)} ± {r.error_std:.1%}" for r in rows)),
    )


def _directions(result: Result, rows: Sequence[Tolerance]) -> list[Cells]:
    conditions = load_cells(result.conditions, (row.conditions for row in rows))
    return [Cells("Direction", (row.direction for row in rows), False), *conditions]


def _bound(case: Case) -> str:
    return at_least(case.boundary_found, case.reserve_factor)


def _resultant(result: Result) -> str:
    """The header of the loads' resultant, which only loads in one unit have; otherwise ""."""
    units = {load.unit for load in result.loads}
    shared = len(result.loads) > 1 and len(units) == 1 and None not in units
    return f"Resultant [{units.pop()}]" if shared else ""
