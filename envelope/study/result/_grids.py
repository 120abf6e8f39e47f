"""A result's tables, for the terminal and the report alike."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from envelope.study.result._formats import (
    Results,
    Row,
    chance,
    change,
    labels,
    margin,
    number,
    percent,
    place,
    reserve,
)
from envelope.study.result._tolerances import NO_LOAD, REFERENCE_CONFIDENCE
from surrogates.base._thresholds import NEVER_FAILS

_LEADING_CASES = 3


class Grid(NamedTuple):
    """A table of text. Its ``numeric`` columns align right."""

    header: list[str]
    rows: list[list[str]]
    numeric: Sequence[int]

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


def margin_grid(results: Results, *, stresses: bool = False) -> Grid | None:
    """The least margins: of each mode, or at each governing place, or else of all the cases."""
    design = results["design_loads"]
    if not design:
        return None
    unknown = [case for case in design["worst"] if case["verdict"] == "unknown"]
    leading = [case for case in design["worst"] if case not in unknown[1:]][:_LEADING_CASES]
    cases = design["by_place"] or leading
    if design["by_mode"]:
        cases = [design["worst"][0] | {"mode": "All together", "location": None}]
        cases += design["by_mode"]
    compared = _stress_columns(cases) if stresses else {}
    columns: dict[str, Callable[[Row], str]] = {
        "Mode": lambda case: _text(case, "mode"),
        "Location": lambda case: _text(case, "location"),
        "Worst case" if design["by_place"] else "Case": lambda case: case["case"],
        "Factor of safety": lambda case: f"{case['factor']:g}" if "factor" in case else "",
        "Cases governed": lambda case: f"{case['governs']:,}" if "governs" in case else "",
        **compared,
        "Margin of safety": lambda case: _at_least(case) + margin(case["reserve_factor"]),
        "Verdict": lambda case: case["verdict"],
    }
    header = [name for name, cell in columns.items() if any(map(cell, cases))]
    cells = [[columns[name](case) for name in header] for case in cases]
    figures = {"Factor of safety", "Cases governed", *compared, "Margin of safety"}
    return Grid(header, cells, [k for k, name in enumerate(header) if name in figures])


def design_grid(results: Results) -> Grid | None:
    """The design loads with the least reserve."""
    if not results["design_loads"]:
        return None
    cases = results["design_loads"]["worst"]
    limited = any(map(place, cases))
    pf = "Pf" if results["promise"]["scatter"] else "Chance"
    compared = _stress_columns(cases)
    header = ["Case", *labels(results), *labels(results, "conditions"), *compared]
    header += ["Reserve factor", pf]
    cells = [
        [
            case["case"],
            *map(number, [*case["loads"], *case["conditions"]]),
            *(cell(case) for cell in compared.values()),
            _at_least(case) + reserve(case["reserve_factor"]),
            "n/a" if case["verdict"] == "unknown" else chance(case["failure_probability"]),
            *[place(case)] * limited,
            case["verdict"],
        ]
        for case in cases
    ]
    return Grid([*header, *["Limited by"] * limited, "Verdict"], cells, range(1, len(header)))


def tolerance_grid(results: Results) -> Grid:
    """The loads on the boundary, in each direction that has any evidence."""
    rows, size = supported(results), _size_label(results)
    confident = "confidence" in results["settings"]
    other = "predictive_factor" if confident else "confident_factor"
    header = ["Direction", *labels(results, "conditions"), *labels(results), *size]
    header.append("Predictive" if confident else f"At {REFERENCE_CONFIDENCE:.0%} confidence")
    cells = [
        [
            row["direction"],
            *map(number, row["conditions"]),
            *map(number, [*row["loads"], *[math.hypot(*row["loads"])] * len(size)]),
            change(row[other], row["reserve_factor"]),
            (place(row) or "boundary") if row["boundary_found"] else "end of data",
        ]
        for row in rows
    ]
    return Grid([*header, "Limited by"], cells, range(1, len(header)))


def gain_grid(results: Results) -> Grid | None:
    """Each tolerance before and after the element tests, and what is known of the error there."""
    if "element_tests" not in results["settings"]:
        return None
    origin, size, cells = np.array(results["origin"]), _size_label(results), []
    for row in supported(results):
        ends = origin + row["untested_factor"] * (row["through"] - origin), row["loads"]
        # Loads in different units have no resultant, so the one that changes most stands for all.
        main = int(np.argmax(np.abs(row["through"] - origin)))
        cells.append(
            [
                row["direction"],
                *map(number, row.get("conditions", ())),
                *[labels(results)[main]] * (not size),
                *(number(math.hypot(*loads) if size else loads[main]) for loads in ends),
                change(row["reserve_factor"], row["untested_factor"]),
                f"{percent(row['error_mean'])} ± {row['error_std']:.1%}",
            ]
        )
    shown = [f"{size[0]} before", f"{size[0]} after"] if size else ["Load", "Before", "After"]
    header = ["Direction", *labels(results, "conditions"), *shown, "Gain", "Model error"]
    return Grid(header, cells, range(len(header) - 4, len(header)))


def supported(results: Results) -> list[Row]:
    """The tolerances of which the evidence says anything, with those of a direction together."""
    rows = [row for row in results["tolerances"] if not _lack(row)]
    order = list(dict.fromkeys(row["direction"] for row in results["tolerances"]))
    return sorted(rows, key=lambda row: order.index(row["direction"]))


def unsupported(results: Results) -> str:
    """What there is to say of the other directions, or ""."""
    elsewhere = {row["direction"] for row in supported(results)}
    findings: dict[str, dict[str, None]] = {}
    for row in filter(_lack, results["tolerances"]):
        name = row["direction"] + " (at some conditions)" * (row["direction"] in elsewhere)
        findings.setdefault(_lack(row), {})[name] = None
    return " ".join(f"{words} towards {', '.join(names)}." for words, names in findings.items())


def _stress_columns(cases: Sequence[Row]) -> dict[str, Callable[[Row], str]]:
    """What is calculated and what is allowed. Where the modes' units differ, each cell has one."""
    kinds = {(case["quantity"], case["unit"]) for case in cases if "quantity" in case}
    if not kinds:
        return {}
    mixed = len(kinds) > 1
    quantity, unit = ("calculated", None) if mixed else kinds.pop()

    def cell(key: str, case: Row) -> str:
        if case.get(key) is None:
            return "n/a"
        own = case["unit"] or f"({case['quantity']})"
        return number(case[key]) + f" {own}" * mixed

    suffix = f" [{unit}]" if unit else ""
    return {
        f"{quantity.capitalize()}{suffix}": partial(cell, "calculated"),
        f"Allowed{suffix}": partial(cell, "allowed"),
    }


def _lack(row: Row) -> str:
    if row["reserve_factor"] > NEVER_FAILS:
        return "The model predicts no failure"
    has_tolerance = row["boundary_found"] or row["reserve_factor"] > NO_LOAD
    return "" if has_tolerance else "The evidence supports no load"


def _text(case: Row, key: str) -> str:
    return "" if case.get(key) is None else str(case[key])


def _at_least(case: Row) -> str:
    return "" if case["boundary_found"] or case["reserve_factor"] is None else "≥ "


def _size_label(results: Results) -> list[str]:
    """Loads in one unit have a resultant; others have none."""
    units = {load["unit"] for load in results["loads"]}
    shared = len(results["loads"]) > 1 and len(units) == 1 and None not in units
    return [f"Resultant [{units.pop()}]"] if shared else []
