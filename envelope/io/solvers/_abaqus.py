"""Abaqus field reports, annotated (.rpt) or comma-separated.

Either layout is first turned into tables with a row for each location and section point. Their
columns are labels ("part", "element", "node", "point" and "section") and numbers ("S11" to "S23",
"Mises", "X", "Y" and "Z"). The tables of one frame then make a case.
"""

import csv
import io
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from envelope.elements._criteria import von_mises
from envelope.io.solvers._results import (
    HEAD_BYTES,
    Case,
    Results,
    SolverFile,
    components_missing,
    joined,
    not_static,
    numbered_repeats,
    one_face,
    printed_digits,
)
from surrogates.base._typing import BoolArray

_COMPONENTS = ["S11", "S22", "S33", "S12", "S23", "S13"]  # in our order; Abaqus has S13 first
_COORDINATES = ["X", "Y", "Z"]
_STRESS = re.compile(r"(?:S[.-])?(S(?:11|22|33|12|13|23)|Mises)", re.IGNORECASE)
_OTHER_STRESS = re.compile(r"S[.-]\w.*")
_LABELS = {
    "part": "partinstancename|instance(?:name)?|part",
    "element": "element(?:label|id)?",
    "node": "node(?:label|id)?",
    "point": "int(?:pt)?|ipointid|integrationpoint",
    "section": "sectionpoint",
    "region": "sectionname",
    "odb": "odbname",
    "step": "step",
    "frame": "frame",
}
_NO_VALUE = re.compile(r"No ?Value", re.IGNORECASE)
_NUMBERED = ("element", "node", "point")
_END_MARK = "|"  # added to each line of a CSV, where a short or a long row would move it
_PIECE_BYTES = 1 << 23
_NO_TIME = 1e-12  # a perturbation step lasts 2.2e-16
_ONE_INCREMENT = (
    "Use a static perturbation step for each load, or a linear static step of period 1 that is "
    "solved in one increment."
)


class Frame(NamedTuple):
    """Where in the output database a table is from."""

    odb: str = ""
    step: str = ""
    frame: str = ""


def read_report(file: SolverFile) -> Results:
    """Read the stresses of every frame in an annotated or a comma-separated report."""
    results, tables, frames = Results(file), [], {}
    for frame, table in _tables(file):
        title = ", ".join(filter(None, [frame.odb, frame.step and f"step {frame.step}"]))
        if frame.frame.startswith("Load Case"):
            title += f", {frame.frame}"
        where = f"{file.path} ({title})" if title else str(file.path)
        if _is_loaded(frame, where):
            frames[where] = frame
            tables.append((where, _located(table, where, results, from_abaqus=bool(frame.step))))
    for where, table in joined(tables):
        case, frame = _case(where, table, results), frames[where]
        if frame.frame.startswith("Load Case") or _step_time(frame) < _NO_TIME:
            results.passed("linear_analysis", "The steps are linear perturbations.")
        else:
            results.unknown("linear_analysis", "The report does not show that a step is linear.")
            case = case._replace(step=(frame.odb, frame.step))
        results.cases.append(case)
    results.unknown("element_types", "An Abaqus report does not name its types of element.")
    return results


def _step_time(frame: Frame) -> float:
    time = re.search(r"Step Time = *(\d*\.?\d+(?:E[-+]\d+)?)", frame.frame)
    return float(time[1]) if time else 1.0


def _is_loaded(frame: Frame, where: str) -> bool:
    """False for the state before a step, and an error for anything but one static solution."""
    if frame.frame.startswith("Load Case"):
        return True
    if re.match(r"Increment 0\b|.*Base State", frame.frame):
        return False
    if re.search(r"Mode|Freq|Eigen", frame.frame):
        raise not_static(where, f"a mode or a frequency response ({frame.frame})")
    increment = re.match(r"Increment (\d+)", frame.frame)
    part_way = _NO_TIME < _step_time(frame) != 1
    if part_way or (increment and int(increment[1]) > 1) or "Arc Length" in frame.frame:
        found = f"an increment of a step that may be nonlinear ({frame.frame})"
        raise not_static(where, found, _ONE_INCREMENT)
    return True


def _located(table: pd.DataFrame, where: str, results: Results, from_abaqus: bool) -> pd.DataFrame:
    """The rows that can be read, under the names of their locations.

    A shell's row also gets its "face", and the "site" that it shares with the other faces.
    """
    labels = [label for label in _NUMBERED if label in table]
    if not labels:
        raise ValueError(f"{where} has no column of element or node labels. Report them too.")
    stresses = table[[name for name in table if _stress_name(name)]]
    table = table[stresses.notna().any(axis=1)]
    section = table["section"] if "section" in table else pd.Series("", table.index, dtype=object)
    face = section.map({text: _fibre(text) for text in section.unique()}).astype(object)
    if (unread := face.isin(["ply", "beam"])).any():
        stressed = set(face[stresses.loc[table.index].fillna(0).any(axis=1)])
        if "ply" in stressed:
            results.leave_out_plies()
        if "beam" in stressed:
            results.leave_out("beam")
        table, face = table[~unread], face[~unread]

    form = "%s" + ", ".join(f"{label} %s" for label in labels)
    part = table["part"] if "part" in table else pd.Series("", table.index, dtype=object)
    prefix = part.map({name: name and f"{name}, " for name in part.unique()})
    columns = [column.tolist() for column in (prefix, *(table[label] for label in labels))]
    names = np.array([form % row for row in zip(*columns, strict=True)], dtype=object)
    table = table.drop(columns=["section", "region", "point"], errors="ignore")
    if (on_shell := (face != "").to_numpy()).any():
        table = table.assign(face=face.where(on_shell), site=names.copy())
        names[on_shell] += ", " + face.to_numpy(object)[on_shell]
    index = pd.Index(names, dtype=object)
    if index.has_duplicates:
        if not from_abaqus:
            raise ValueError(
                f"{where} lists {index[index.duplicated()][0]} twice. Give each case its own file, "
                "or keep the columns Step and Frame that Abaqus writes."
            )
        index = numbered_repeats(index)  # a node on the border of two sections has a value in each
    return table.set_axis(index)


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
    if re.search(r"\bEnvelope\b", plain):
        return "envelope"
    return section if section.startswith("Loc ") else ""


def _case(where: str, table: pd.DataFrame, results: Results) -> Case:
    has = table.reindex(columns=_COMPONENTS).notna()
    axial = has["S11"] & ~has[["S22", "S33", "S23"]].any(axis=1)
    if axial.any():
        if table.loc[axial, "S11"].any() or axial.all():
            advice = "Trusses and beams have S11 without S22. Of other elements, report all of S."
            results.leave_out("truss", "rod", "bar", "beam", advice=advice)
        table, has = table[~axial], has[~axial]
    on_shell = table.reindex(columns=["face"])["face"].notna().to_numpy()
    whole = has[["S11", "S22", "S12"]].all(axis=1) & (has["S13"] == has["S23"])
    _refuse_rows(where, table[~(whole & (has["S33"] | ~has["S13"] | on_shell))])
    if on_shell.any():
        _require_both_faces(where, table[on_shell], results)
    stresses = table.reindex(columns=_COMPONENTS).fillna(0.0).to_numpy(np.float64)
    case = Case(where, table.index, stresses, printed_digits(stresses))
    if (planar := ~has["S13"].to_numpy() & ~on_shell).any():
        _check_planar(case, table, planar, results)
    if len(table):
        _check_position(case, table, results)
    if results.cases:
        return case
    parts = table.groupby("part", sort=False, observed=True).indices if "part" in table else {}
    places = table[_COORDINATES].to_numpy(np.float64) if set(_COORDINATES) <= set(table) else None
    return case._replace(coordinates=places, sets={name: parts[name] for name in parts if name})


def _check_position(case: Case, table: pd.DataFrame, results: Results) -> None:
    """Only values at nodes reach the surface, where the stress of bending is highest."""
    if "node" not in table or table["node"].isna().any():
        results.warn(
            "stress_output",
            f"{results.file.path.name} has stresses at integration points or centres, which lie "
            "inside the elements. The stress at a surface or an edge can be 20% higher, or more.",
            "Report S at the position Element Nodal.",
        )
        return
    results.passed("stress_output", "Stresses are at the nodes, and on both faces of any shell.")
    if "element" in table:
        keys = [key for key in ("part", "element", "face") if key in table]
        elements = table.groupby(keys, sort=False, dropna=False, observed=True).ngroup().to_numpy()
        known = table["element"].notna().to_numpy()
        remedy = "Use C3D8I, C3D20R, C3D10, S4 or S8R, or show that a finer mesh agrees."
        results.check_constant_stress(elements[known], case.stresses[known], remedy)


def _check_planar(case: Case, table: pd.DataFrame, planar: BoolArray, results: Results) -> None:
    """Only the von Mises stress tells a plane model from a solid that was reported in part."""
    known = table.reindex(columns=["Mises", "node"])
    gap = np.abs(known["Mises"].to_numpy() - von_mises(case.stresses))
    rounding = 10.0 ** (2 - case.digits) * np.abs(case.stresses).max()
    # At a node Abaqus averages the von Mises stress itself, so it need not match the components.
    _refuse_rows(case.name, table[planar & known["node"].isna().to_numpy() & (gap > rounding)])
    if not np.all(gap[planar] <= rounding):
        results.warn(
            "components_not_listed",
            f"{case.name} has no S13 and S23. They are taken as zero, as is an absent S33, which "
            "is right only for a plane or axisymmetric model.",
            "Report every component of S, and Mises, which shows whether any is missing.",
        )


def _refuse_rows(where: str, incomplete: pd.DataFrame) -> None:
    if len(incomplete):
        row = incomplete.iloc[0].dropna()
        found = filter(_stress_name, row.index)
        raise components_missing(f"{where} at {row.name}", found, "Report all of S.")


def _require_both_faces(where: str, shells: pd.DataFrame, results: Results) -> None:
    """Every point of a shell needs its bottom and its top."""
    site, face = shells["site"], shells["face"]
    bottoms, tops = site[face.isin(["SNEG", "Loc 1"])], site[face.isin(["SPOS", "Loc 2"])]
    if len(alone := site[~(site.isin(bottoms) & site.isin(tops))]):
        found = " and ".join(sorted(set(face[site == alone.iloc[0]])))
        remedy = "Under Section Points, choose the top and the bottom, or all."
        results.refuse("stress_output", one_face(f"{where} at {alone.iloc[0]}", found), remedy)


def _tables(file: SolverFile) -> Iterator[tuple[Frame, pd.DataFrame]]:
    with file.utf8() as stream:
        content = stream.read().removeprefix(b"\xef\xbb\xbf")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if re.search(b"Field Output (?:Report|reported at)", content[:HEAD_BYTES]):
        return _report_tables(file, content.decode("utf-8", "backslashreplace"))
    return _csv_tables(file, content)


def _report_tables(file: SolverFile, text: str) -> Iterator[tuple[Frame, pd.DataFrame]]:
    """The tables of stresses in an annotated report."""
    lines, source, sections = text.split("\n"), {}, {}
    waiting = False  # for the first table of a report
    for number, line in enumerate(lines):
        if "Field Output Report" in line:
            waiting = True
        elif match := re.match(r"\s*(ODB|Step|Frame): *(.*)", line):
            source[match[1].lower()] = " ".join(match[2].split())
        elif match := re.match(r"\s*Loc (\d+) *: *(.*)", line):
            sections[match[1]] = match[2].strip()
        elif re.match(r"\s*Source 2", line):
            raise ValueError(
                f"{file.path}, line {number + 1}: the report sets several steps or frames side by "
                "side. Write one report for each, appended to one file."
            )
        elif match := re.match(r"\s*Field Output reported at [^:]*:? *(.*)", line):
            waiting = False
            for table in _report_table(file, lines, number + 1, sections):
                yield Frame(**source), table.assign(part=match[1].strip())
    if waiting or lines[-1].strip().startswith(("*", "Field")):
        raise file.truncated("its last report has no table")


def _report_table(
    file: SolverFile, lines: list[str], start: int, sections: dict[str, str]
) -> Iterator[pd.DataFrame]:
    """One printed table, as a table for each of its section points."""
    rule = next((i for i in range(start, len(lines)) if re.match(r"\s*-{10}", lines[i])), None)
    if rule is None:
        raise file.truncated("its last table has no rows")
    header = [line for line in lines[start:rule] if line.strip()]
    # Above the header there may be notes on the averaging of nodal values.
    header = header[next((i for i, h in enumerate(header) if _is_header(h)), 0) :] or [""]
    names = re.split(r"\s{2,}|\t|\s(?=[A-Z]+\d*\.\w|Int\b|Node\b)", header[0].strip())
    if not any(_stress_name(name) for name in names):
        return
    places = re.findall(r"@Loc +(\d+)", header[-1])
    labels = [_label(name) for name in names[: len(names) - len(places)]]
    if not places or not labels or None in labels:
        raise file.damaged(rule, header[0])
    cells = _report_rows(file, lines, rule + 1, len(names))
    tables: dict[str, dict[str, object]] = {}
    for column, place in enumerate(places, len(labels)):
        if name := _stress_name(names[column]):
            tables.setdefault(place, {})[name] = _report_numbers(file, cells[column], rule + 2)
    described = len({sections.get(place) for place in tables}) == len(tables)
    for place, stresses in tables.items():
        section = sections.get(place, "") if described else f"Loc {place}"
        located = {label: cells[column] for column, label in enumerate(labels)}
        yield pd.DataFrame(located | stresses).assign(section=section)


def _is_header(line: str) -> bool:
    return bool(re.match(r"\s*(?:Element|Node)\b", line))


def _report_rows(file: SolverFile, lines: list[str], start: int, width: int) -> pd.DataFrame:
    rows: list[list[str]] = []
    for number in range(start, len(lines) - 1):
        cells = _NO_VALUE.sub("NoValue", lines[number]).split()
        if not cells or cells[0] in ("Minimum", "Maximum", "Total"):
            following = next((line for line in lines[number : number + 5] if line.strip()), "")
            if not rows or following.strip()[:1].isdigit():
                raise file.damaged(number + 1, lines[number])
            return pd.DataFrame(rows, dtype=object)
        if len(cells) != width or not cells[0].isdigit():
            raise file.damaged(number + 1, lines[number])
        rows.append(cells)
    raise file.truncated("its last table has neither the blank lines nor the totals that close it")


def _report_numbers(file: SolverFile, cells: pd.Series, first_line: int) -> pd.Series:
    values, is_bad = _numbers(cells)
    if is_bad.any():
        raise file.damaged(first_line + int(is_bad.argmax()), cells[is_bad].iloc[0])
    return values


def _csv_tables(file: SolverFile, content: bytes) -> Iterator[tuple[Frame, pd.DataFrame]]:
    """The tables of stresses in a comma-separated report. Each appended one has its own header."""
    if not content.endswith(b"\n"):
        raise file.truncated("its last line has no line end, so its last number may be cut")
    first = re.match(rb"\s*(.*)", content)
    assert first is not None
    delimiter = max(",;\t", key=first[1].decode("ascii", "replace").count)
    # Every row has a numbered label, so a header is a line in which no cell starts as a number.
    number = r'[ "]*[-+.\d]'
    header = re.compile(rf"\n(?!{number}|.*{delimiter}{number})(.*[A-Za-z].*)".encode())
    spans = [first.span(1), *(line.span(1) for line in header.finditer(content, first.end()))]
    in_stresses = False
    for (start, end), (stop, _) in pairwise([*spans, (len(content), 0)]):
        line = content[start:end].decode("utf-8", "backslashreplace")
        names = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if in_stresses and not any(_label(name) in _NUMBERED for name in names):
            raise file.damaged(content.count(b"\n", 0, start) + 1, line)
        if not (in_stresses := any(map(_stress_name, names))):
            continue
        table = _csv_block(file, content, range(end, stop - 1), names, delimiter)
        keys = [key for key in Frame._fields if key in table]
        groups = table.groupby(keys, sort=False, observed=True) if keys else [((), table)]
        for source, rows in groups:
            yield Frame(**dict(zip(keys, source, strict=True))), rows.drop(columns=keys)


def _csv_block(
    file: SolverFile, content: bytes, span: range, header: list[str], delimiter: str
) -> pd.DataFrame:
    """The rows under one header, with the columns that are known."""
    columns: dict[str, int] = {}
    for position, text in enumerate(header):
        name = _label(text) or _stress_name(text) or text.strip()
        if _stress_name(name) and name in columns:
            raise ValueError(f"{file.path} has two columns for {name}. Keep one.")
        if _stress_name(name) or name in (*_LABELS, *_COORDINATES):
            columns[name] = position
    tables, start = [], span.start
    while start < span.stop:  # each piece starts and ends with a line end
        stop = content.find(b"\n", min(start + _PIECE_BYTES, span.stop))
        piece = re.sub(rb"\n[ ,;\t]*(?=\n)", b"", content[start : stop + 1])
        table, is_bad = _csv_rows(piece, columns, len(header), delimiter)
        if is_bad.any():
            line = piece.split(b"\n")[is_bad.argmax() + 1]
            number = content.count(b"\n", 0, content.find(b"\n%b\n" % line, start)) + 2
            raise file.damaged(number, line.decode("utf-8", "replace"))
        if len(table):
            tables.append(table)
        start = stop
    if not tables:
        raise file.truncated("one of its headers has no rows")
    return pd.concat(tables, ignore_index=True)


def _csv_rows(
    piece: bytes, columns: dict[str, int], width: int, delimiter: str
) -> tuple[pd.DataFrame, BoolArray]:
    """Labels and numbers by name, and the rows that do not hold what they should."""
    texts = [name for name in columns if name in _LABELS and name not in _NUMBERED]
    decimal = "," if delimiter == ";" else "."
    # The first line sets the number of columns, so that no row of the file can.
    marked = piece.replace(b"\n", f"{delimiter}{_END_MARK}\n".encode())
    try:
        cells = pd.read_csv(
            io.BytesIO(delimiter.encode() * (width - 1) + marked),
            sep=delimiter,
            header=0,
            names=range(width + 1),
            index_col=False,
            usecols=[*columns.values(), width],
            dtype={columns[name]: "category" for name in texts} | {width: "category"},
            decimal=decimal,
            skipinitialspace=True,
            keep_default_na=False,
            na_values={columns[name]: ["", "NoValue"] for name in columns if _stress_name(name)},
            encoding_errors="backslashreplace",
            low_memory=False,
        )
    except pd.errors.ParserError:  # a quotation mark is never closed
        return pd.DataFrame(), np.array(
            [line.count(b'"') % 2 for line in piece.split(b"\n")[1:]]
        ) > 0
    table = pd.DataFrame(index=cells.index)
    is_bad = np.array(cells[width] != _END_MARK)
    for name, position in columns.items():
        column = cells[position]
        if name in texts:
            tidy = [" ".join(text.split()) for text in column.cat.categories]
            codes, texts_once = pd.factorize(np.array([*tidy, ""], dtype=object))
            table[name] = pd.Categorical.from_codes(codes[column.cat.codes], texts_once)
        elif name in _NUMBERED:
            table[name] = column if column.dtype.kind == "i" else column.astype(str).str.strip()
            if name != "point" and column.dtype.kind != "i":
                is_bad |= ~table[name].str.fullmatch(r"\d+(?:\.0)?").to_numpy(bool)
        else:
            table[name], not_numbers = _numbers(column, decimal)
            if name not in _COORDINATES:
                is_bad |= not_numbers
    return table, is_bad


def _label(name: str) -> str | None:
    key = re.sub(r"[\W_]", "", name.lower())
    return next((label for label, words in _LABELS.items() if re.fullmatch(words, key)), None)


def _stress_name(name: str) -> str | None:
    if match := _STRESS.fullmatch(name.strip()):
        return match[1].capitalize()
    return name.strip() if _OTHER_STRESS.fullmatch(name.strip()) else None


def _numbers(cells: pd.Series, decimal: str = ".") -> tuple[pd.Series, BoolArray]:
    """A column's values, with NaN where a location has no such component, and its other cells."""
    if cells.dtype.kind in "if":
        return cells.astype(np.float64), np.isinf(cells.to_numpy())
    text = cells.astype(object).where(cells.notna(), "").astype(str).str.strip()
    values = pd.to_numeric(text.str.replace(decimal, "."), errors="coerce").astype(np.float64)
    is_absent = (text == "") | text.str.fullmatch(_NO_VALUE.pattern, case=False)
    return values, (~np.isfinite(values) & ~is_absent).to_numpy(bool)
