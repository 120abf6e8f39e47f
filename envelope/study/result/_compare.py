"""Several result folders against one table of load cases."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from envelope.boundary.core import boundary_of, level_of
from envelope.boundary.system._envelope import SystemEnvelope
from envelope.io.tables._table import Table
from envelope.names._spelling import listed, name_key
from envelope.plots._common import GREY, INK, RED
from envelope.plots._envelope import overlaid
from envelope.study.result._cases import Checked, case_names, check_cases
from envelope.study.result._figures import draw_cases, png, slice_through
from envelope.study.result._folder import RESULTS, sha256
from envelope.study.result._refit import refit
from envelope.study.result._report import Cells, Grid, at_least
from envelope.study.routes._fitted import Fitted
from envelope.study.routes._inputs import Inputs, file_sha256, require_same_unit
from envelope.study.routes._wording import margin, page, say
from surrogates.base._typing import BoolArray
from surrogates.base._warnings import collected, command_text, finding_of, warn

_MOST_LISTED = 200  # cases in each table of the report


class Part(NamedTuple):
    """One result folder, and its answers."""

    name: str
    folder: Path
    inputs: Inputs
    checked: Checked
    warnings: list[str]

    @property
    def preload(self) -> dict[str, float]:
        """Where its reserve factors are measured from."""
        return dict(zip(self.inputs.loads, self.inputs.origin(), strict=True))

    @property
    def inside(self) -> BoolArray:
        """Which cases it carries."""
        return (self.checked.answers["verdict"] == "inside").to_numpy()

    def margins(self, rows: Sequence[int]) -> list[str]:
        """The margin of safety of some cases, as a report shows it."""
        cells = []
        for case in self.checked.answers.iloc[rows].itertuples():
            shown = at_least(case.boundary_found, case.reserve_factor) + margin(case.reserve_factor)
            cells.append("unknown" if case.verdict == "unknown" else shown)
        return cells


class Comparison(NamedTuple):
    """The parts, in the order given, and how their levels differ."""

    parts: list[Part]
    differences: list[str]

    @property
    def changes(self) -> BoolArray:
        """Which cases do not have the same verdict on every part."""
        verdicts = np.array([part.checked.answers["verdict"].cat.codes for part in self.parts])
        return np.ptp(verdicts, axis=0) > 0

    @property
    def carriers(self) -> list[str]:
        """The parts that carry every case."""
        return [part.name for part in self.parts if part.inside.all()]

    def answers(self) -> pd.DataFrame:
        """A row for each case, with each part's answers."""
        columns = {
            f"{part.name} {column}": part.checked.answers[column]
            for part in self.parts
            for column in ("reserve_factor", "margin_of_safety", "verdict")
        }
        return pd.DataFrame(columns).assign(verdict_changes=self.changes)

    def overview(self) -> Grid:
        """A row for each part, with its count of each verdict and its least margin."""
        answers = [part.checked.answers for part in self.parts]
        worst = [
            np.lexsort([own["reserve_factor"], own["verdict"] == "unknown"])[0] for own in answers
        ]
        least = [part.margins([row])[0] for part, row in zip(self.parts, worst, strict=True)]
        return Grid.of(
            Cells("Part", (part.name for part in self.parts), False),
            *(
                Cells(kind.capitalize(), [f"{(own['verdict'] == kind).sum():,}" for own in answers])
                for kind in ("inside", "outside", "unknown")
            ),
            Cells("Least margin", least),
            Cells("Worst case", (self.parts[0].checked.names[row] for row in worst), False),
            Cells("Carries all", ("yes" if p.inside.all() else "no" for p in self.parts), False),
        )


def compared(
    folders: Sequence[Path],
    table: Table,
    *,
    factor: float | None,
    ignore: Sequence[str],
    run_code: bool,
) -> Comparison:
    """Check a table against each folder, at its own level. ``factor`` replaces each study's."""
    names = _names(folders)
    opened = []
    for folder in folders:
        with collected() as held:
            opened.append((*refit(folder, run_code=run_code), held))
    _require_same_loads(folders, [inputs for _, inputs, _ in opened])
    # A condition that only some parts have is no stray column to the others.
    conditions = [table.get(name) for _, inputs, _ in opened for name in inputs.conditions]
    parts = []
    for name, folder, (fitted, inputs, of_fit) in zip(names, folders, opened, strict=True):
        with collected() as of_check:
            checked = _checked(fitted, inputs, table, factor, [*ignore, *conditions])
        for warning in (*of_fit, *of_check):
            found = finding_of(warning)
            warn(f"{name}: {found.detail}", warning.diagnostic, found.remedy, found.command_remedy)
        warned = list(dict.fromkeys(map(command_text, (*of_fit, *of_check))))
        parts.append(Part(name, folder, inputs, checked, warned))
    differences = _differences(parts)
    for difference in differences:
        warn(difference, "different_levels", "Their margins do not mean the same.")
    return Comparison(parts, differences)


def comparison_report(comparison: Comparison, cases: Path) -> str:
    """The page that shows a comparison."""
    parts = comparison.parts
    least = np.min([part.checked.answers["reserve_factor"] for part in parts], axis=0)
    ranked = np.argsort(least, kind="stable")
    changes = comparison.changes[ranked]

    def margins(rows: Any) -> tuple[Grid, list[list[bool]]]:
        rows = rows[:_MOST_LISTED]
        names = Cells("Case", (parts[0].checked.names[row] for row in rows), False)
        grid = Grid.of(names, *(Cells(part.name, part.margins(rows)) for part in parts))
        return grid, [[False, *(not part.inside[row] for part in parts)] for row in rows]

    known = np.all([part.checked.answers["verdict"] != "unknown" for part in parts], axis=0)
    ranked_known = ranked[known[ranked]].tolist()
    with collected():  # the checks have given these warnings
        picture = png(lambda: _overlay(parts, ranked_known)) if ranked_known else b""
    hashes = {f"{part.name}/{RESULTS}": file_sha256(part.folder / RESULTS) for part in parts}
    hashes[cases.name] = file_sha256(cases)
    return page(
        "comparison",
        comparison=comparison,
        changed=margins(ranked[changes]),
        unchanged=margins(ranked[~changes]),
        picture=picture,
        through=ranked_known and parts[0].checked.names[ranked_known[0]],
        hashes=hashes,
        stamp=sha256("".join(hashes.values()).encode())[:16],
    )


def _names(folders: Sequence[Path]) -> list[str]:
    """The last part of each folder's path, or as much more of it as tells them apart."""
    paths = [folder.resolve().parts for folder in folders]
    if len(set(paths)) < len(paths):
        raise ValueError("One folder is named twice. Give each result folder once.")
    depth = 1
    while len({path[-depth:] for path in paths}) < len(paths):
        depth += 1
    return ["/".join(path[-depth:]) for path in paths]


def _require_same_loads(folders: Sequence[Path], studies: Sequence[Inputs]) -> None:
    """Refuse parts whose loads differ, or that give one load or condition two units."""
    stated: dict[str, tuple[str | None, str]] = {}
    for folder, inputs in zip(folders, studies, strict=True):
        if set(map(name_key, inputs.loads)) != set(map(name_key, studies[0].loads)):
            raise ValueError(
                f"{folder} has the loads {listed(inputs.loads)}, but {folders[0]} has "
                f"{listed(studies[0].loads)}. Only parts with the same loads can be compared."
            )
        for name in filter(inputs.unit, (*inputs.loads, *inputs.conditions)):
            unit = inputs.unit(name), str(folder)
            require_same_unit(repr(name), stated.setdefault(name_key(name), unit), unit)


def _checked(
    fitted: Fitted, inputs: Inputs, table: Table, factor: float | None, ignore: Sequence[Any]
) -> Checked:
    cases, factor = inputs.cases_in(table, ignore), factor or inputs.study.number("factor", 1.0)
    answers = check_cases(fitted.envelope, table, cases, factor, details=False)
    answers["margin_of_safety"] = answers["reserve_factor"] - 1
    return Checked(fitted, table, cases, case_names(table, cases), factor, answers)


def _differences(parts: Sequence[Part]) -> list[str]:
    """Say in what the parts' promises differ."""
    aspects: dict[str, dict[str, list[str]]] = {}
    for part in parts:
        for aspect in ("level", "preload", "conditions", "scatter"):
            text = say(f"comparison.{aspect}", part=part)
            aspects.setdefault(aspect, {}).setdefault(text, []).append(part.name)
    return [
        say("comparison.difference", aspect=aspect, names=names)
        for aspect, names in aspects.items()
        if len(names) > 1
    ]


def _overlay(parts: Sequence[Part], ranked: list[int]) -> Any:
    """Each part's boundary, on slices through the first of the ``ranked`` cases.

    A part's factor of safety is put into its boundary, so that the cases are drawn as given.
    """
    curves = {}
    for part in parts:
        envelope, checked = part.checked.fitted.envelope, part.checked
        level = level_of(envelope)
        factored = SystemEnvelope({"": envelope}, factors={"": checked.factor}, **level._asdict())
        boundary = boundary_of(factored)
        point = boundary.space.points(checked.cases.iloc[ranked[:1]])[0]
        curves[part.name] = boundary, level, point
    boundary, level, point = curves[parts[0].name]
    pairs = slice_through(boundary, level, point).get("pairs")
    display = overlaid(curves, pairs, parts[0].inputs.label)
    # A case lies in the slice only if it shares the conditions of every part.
    conditions = pd.concat([part.checked.cases[part.inputs.conditions] for part in parts], axis=1)
    alike = (conditions.to_numpy() == conditions.to_numpy()[ranked[0]]).all(axis=1)
    carried = np.mean([part.inside for part in parts], axis=0)
    marks = {
        "Case that all carry": (alike & (carried == 1), "s", GREY),
        "Case that some carry": (alike & (carried > 0) & (carried < 1), "D", INK),
        "Case that none carries": (alike & (carried == 0), "^", RED),
    }
    first, ranked = parts[0].checked, [row for row in ranked if alike[row]]
    draw_cases(display, boundary, boundary.space.points(first.cases), ranked, marks, first.names)
    return display.figure_
