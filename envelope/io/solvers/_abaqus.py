"""Abaqus field reports: which frames are load cases, and what each row's stresses mean."""

import re

import numpy as np
import pandas as pd

from envelope.elements._criteria import von_mises
from envelope.io.solvers._abaqus_tables import Frame, csv_tables, report_tables
from envelope.io.solvers._cases import (
    Case,
    Results,
    components_missing,
    joined,
    not_static,
    numbered_repeats,
    one_face,
    printed_digits,
)
from envelope.io.solvers._files import SolverFile
from surrogates.base._typing import BoolArray
from surrogates.base._warnings import warn

_COMPONENTS = ["S11", "S22", "S33", "S12", "S23", "S13"]  # in our order; Abaqus has S13 first
_SHELL_POINT = re.compile(r", (?:SNEG|SPOS|Mid|Loc \d+|fraction ?=[^,]*)(?:, row \d+)?$")
_ONE_INCREMENT = (
    "Use a static perturbation step for each load, or a linear static step of period 1 that is "
    "solved in one increment."
)


def read_report(file: SolverFile) -> Results:
    """Read the stresses of every frame in an annotated or a comma-separated report."""
    with file.text() as stream:
        text = stream.read()
    annotated = re.search("Field Output (?:Report|reported at)", text)
    results, tables = Results(), []
    for frame, table in (report_tables if annotated else csv_tables)(file, text):
        title = ", ".join(filter(None, [frame.odb, frame.step and f"step {frame.step}"]))
        if frame.frame.startswith("Load Case"):
            title += f", {frame.frame}"
        where = f"{file.path} ({title})" if title else str(file.path)
        if _is_loaded(frame, where):
            tables.append((where, _located(table, where, results, from_abaqus=bool(frame.step))))
    for where, table in joined(tables):
        results.cases.append(_case(where, table, results))
    return results


def _is_loaded(frame: Frame, where: str) -> bool:
    """False for the state before a step, and an error for anything but one static solution."""
    if frame.frame.startswith("Load Case"):
        return True
    if re.match(r"Increment 0\b|.*Base State", frame.frame):
        return False
    if re.search(r"Mode|Freq|Eigen", frame.frame):
        raise not_static(where, f"a mode or a frequency response ({frame.frame})")
    increment = re.match(r"Increment (\d+)", frame.frame)
    time = re.search(r"Step Time = *(\d*\.?\d+(?:E[-+]\d+)?)", frame.frame)
    # A perturbation step takes no time.
    part_way = time and 1e-12 < float(time[1]) != 1
    if part_way or (increment and int(increment[1]) > 1) or "Arc Length" in frame.frame:
        found = f"an increment of a step that may be nonlinear ({frame.frame})"
        raise not_static(where, found, _ONE_INCREMENT)
    return True


def _located(table: pd.DataFrame, where: str, results: Results, from_abaqus: bool) -> pd.DataFrame:
    """The stresses of the rows that can be read, under the names of their locations."""
    stresses = table.select_dtypes("number").dropna(how="all")
    table = table.loc[stresses.index]
    labels = [label for label in ("element", "node", "point") if label in table]
    if not labels:
        raise ValueError(f"{where} has no column of element or node labels. Report them too.")
    section = table["section"] if "section" in table else pd.Series("", table.index)
    fibres = {text: _fibre(text) for text in section.unique()}
    kind = section.map(fibres)
    stressed = set(kind[stresses.fillna(0).any(axis=1)])
    if "ply" in stressed:
        results.leave_out_plies()
    if "beam" in stressed:
        results.leave_out("beam")
    parts = [table["part"]] if "part" in table else []
    parts += [f"{label} " + table[label] for label in labels]
    names = pd.Index([", ".join(filter(None, row)) for row in zip(*parts, kind, strict=True)])
    # A node on the border of two sections has a value in each.
    stresses = stresses.set_axis(numbered_repeats(names) if from_abaqus else names)
    if stresses.index.has_duplicates:
        raise ValueError(
            f"{where} lists {names[names.duplicated()][0]} twice. Give each case its own file, or "
            "keep the columns Step and Frame that Abaqus writes."
        )
    return stresses[~kind.isin(["ply", "beam"]).to_numpy()]


def _fibre(section: str) -> str:
    """The name of a section point; "ply" or "beam" for one that is not read; "" in a solid."""
    if re.search(r"\bLayer *=|\bPly\b *[=:]|< *composite *>", section, re.IGNORECASE):
        return "ply"
    # Names of materials and sets stand in angle brackets, and may be any word.
    plain = re.sub(r"<[^>]*>", "", section)
    if re.search(r"\bbeam\b|-fraction|\bangle *=", plain, re.IGNORECASE):
        return "beam"
    if match := re.search(r"SNEG|SPOS|\bMid\b|fraction *= *[-\d.]+", plain):
        return " ".join(match[0].split())
    return section if section.startswith("Loc ") else ""


def _case(where: str, table: pd.DataFrame, results: Results) -> Case:
    has = table.reindex(columns=_COMPONENTS).notna()
    axial = has["S11"] & ~has[["S22", "S33", "S23"]].any(axis=1)
    if not axial.all():  # if all are, the other components were more likely not asked for
        if table[axial].fillna(0).to_numpy().any():
            results.leave_out("truss", "rod", "bar", "beam")
        table, has = table[~axial], has[~axial]
    on_shell = np.array([bool(_SHELL_POINT.search(name)) for name in table.index], dtype=bool)
    whole = has[["S11", "S22", "S12"]].all(axis=1) & (has["S13"] == has["S23"])
    _refuse_rows(where, table[~(whole & (has["S33"] | ~has["S13"] | on_shell))])
    _require_both_faces(where, table.index[on_shell])
    stresses = table.reindex(columns=_COMPONENTS).fillna(0.0).to_numpy()
    case = Case(where, table.index, stresses, printed_digits(stresses))
    if (planar := ~has["S13"].to_numpy() & ~on_shell).any():
        _check_planar(case, table, planar)
    return case


def _check_planar(case: Case, table: pd.DataFrame, planar: BoolArray) -> None:
    """Only the von Mises stress tells a plane model from a solid that was reported in part."""
    gap = np.abs(table.reindex(columns=["Mises"])["Mises"].to_numpy() - von_mises(case.stresses))
    rounding = 10.0 ** (2 - case.digits) * np.abs(case.stresses).max()
    # At a node Abaqus averages the von Mises stress itself, so it need not match the components.
    at_node = table.index.str.contains(r"\bnode \d")
    _refuse_rows(case.name, table[planar & ~at_node & (gap > rounding)])
    if not np.all(gap[planar] <= rounding):
        warn(
            f"{case.name} has no S13 and S23. They are taken as zero, as is an absent S33, which "
            "is right only for a plane or axisymmetric model.",
            "components_not_listed",
            "Report every component of S at the integration points, and Mises, which shows "
            "whether any is missing.",
        )


def _refuse_rows(where: str, incomplete: pd.DataFrame) -> None:
    if len(incomplete):
        row = incomplete.iloc[0].dropna()
        raise components_missing(f"{where} at {row.name}", row.index, "Report all of S.")


def _require_both_faces(where: str, names: pd.Index) -> None:
    """Every point of a shell needs its bottom and its top."""
    faces: dict[str, set[str]] = {}
    for name in names:
        point, _, face = re.sub(r", row \d+$", "", name).rpartition(", ")
        faces.setdefault(point, set()).add(face)
    for point, found in faces.items():
        if not (found >= {"SNEG", "SPOS"} or found >= {"Loc 1", "Loc 2"}):
            remedy = "Under Section Points, choose the top and the bottom, or all."
            raise one_face(f"{where} at {point}", " and ".join(sorted(found)), remedy)
