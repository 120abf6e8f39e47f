"""Nastran .f06: a table of stresses for each type of element and subcase, cut into pages."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from envelope.io.solvers._results import (
    MOST_DIGITS,
    UNIFORM,
    Case,
    Entry,
    Loading,
    Results,
    SolverFile,
    not_static,
    one_face,
)

_SOLIDS = {"HEXA", "PENTA", "TETRA", "PYRAM", "PYRA"}
_SHELLS = {"QUAD4", "QUAD8", "QUADR", "TRIA3", "TRIA6", "TRIAR"}
_STRUCTURAL = _SOLIDS | _SHELLS | {"BAR", "BEAM", "BEND", "ROD", "ONROD", "TUBE", "SHEAR"}
_NONLINEAR_SOLUTIONS = re.compile(r"106|129|153|159|40[012]|60[01]|70[01]|\w*NL\w*")
_LINEAR_SOLUTIONS = {"101", "SESTATIC", "SESTATICS", "1", "24", "STATICS"}
# Commands of the case control. Four letters are enough to name one.
_COMMAND = re.compile(r" +(\d+ +)?([A-Z]{3,})\w* *(?:\((\w+).*\))? *(=?) *(\w*)")
_CONTACT = {"BCSE": "BCSET", "BCON": "BCONTACT"}
_PRELOADS = {"STAT": "STATSUB", "BOLT": "BOLTLD", "NLPA": "NLPARM", "NLST": "NLSTEP"}
_LOADS, _SUPPORTS = {"LOAD", "TEMP", "DEFO"}, {"SPC", "MPC"}
# What stands above a table in place of a static load.
_PAGE_MARKS = {
    "EIGENVALUE": "a vibration or buckling mode",
    "CYCLES": "a vibration mode",
    "FREQUENCY": "a frequency response",
    "TIME": "a time step of a transient or nonlinear analysis",
    "LOAD STEP": "an increment of a nonlinear analysis",
    "LOAD FACTOR": "an increment of a nonlinear analysis",
    "ELEMENT-ID": "a history of one element (SORT2)",
}
_PAGE_MARK = re.compile(rf"[ 0] *(?:COMPLEX )?({'|'.join(_PAGE_MARKS)}) *= *[-+]?[\d.]")
_TITLE = re.compile(r"[ 0] *(?:[A-Z] ){5}")
_SUBCASE = re.compile(r"   ((?:SUBCASE|SUBCOM|SYMCOM|SYM|REPCASE) +\d+)(?: +STEP +\d+)?\s*$")
_COUNT = re.compile(r" +(?:NUMBER OF +)?C(\w+) +(?:ELEMENTS = +)?(\d+)\s*$")
_QUADRATIC = "Use quadratic elements or QUAD4, or show that a finer mesh gives the same stress."
_REAL = re.compile(r"[-+]?\d*\.\d+(?:E[-+]\d+)?")
_SOLID_ROW = re.compile(r" *(\w+)?? +([XYZ]) +(\S+) +(?:XY|YZ|ZX) +(\S+) +[ABC] ")


@dataclass
class _Subcase:
    names: list[str] = field(default_factory=list)
    stresses: list[list[float]] = field(default_factory=list)


def read_f06(file: SolverFile) -> Results:
    """Read the stresses in the solids and shells of every subcase."""
    reader = _Reader(file)
    with file.text() as lines:
        for line in lines:
            reader.take(line)
    if not reader.ended:
        raise file.truncated("it does not reach MSC and NX Nastran's closing line, END OF JOB")
    return reader.finish()


class _Reader:
    def __init__(self, file: SolverFile) -> None:
        self.file, self.number, self.ended = file, 0, False
        self.results = Results(file)
        self.subcases: dict[str, _Subcase] = {}
        self.in_model: Counter[str] = Counter()
        self.listed: dict[str, set[str]] = {}
        # An element, and even one point of it, runs on from a page to the next.
        self.element = self.point = ""
        self.rows_due = ""
        self.last: list[float] = []
        self.unread_as: tuple[str, ...] = ()  # the words for the present table, if it is not read
        self.corners, self.lists_plies, self.fibre = False, False, 0.0
        self.read: set[str] = set()  # the types of element
        self.with_corners: set[str] = set()
        self.solution = ""
        self.in_case_control: bool
        self.commands: list[tuple[str, str, str]] = []  # of the case control: name, option, value
        self._new_page()

    def take(self, line: str) -> None:
        self.number += 1
        if line[0] in "1\f":
            self.ended = "END OF JOB" in line
            self._new_page()
        elif "*" in line and re.match(r"[ 0] *\* ?\* ?\*", line):
            self._message(line)
        elif _TITLE.match(line):
            self._title(line)
        elif self.in_case_control:
            self._preamble(line)
        elif match := _SUBCASE.search(line.rstrip()[-50:]):
            self.subcase, self.kind = " ".join(match[1].lower().split()), ""
        elif match := _PAGE_MARK.match(line):
            self.mark = _PAGE_MARKS[match[1]]
        elif not self.kind:
            self._preamble(line)
        elif self.unread_as:
            self._unread(line)
        elif self.kind in _SOLIDS:
            self._solid(line)
        else:
            self._shell(line)

    def finish(self) -> Results:
        self._require_whole_point()
        loadings = dict(_loadings(self.commands))
        for name, subcase in self.subcases.items():
            where, stresses = f"{self.file.path}, {name}", np.array(subcase.stresses)
            names, axes = pd.Index(subcase.names), "the axes in which Nastran prints each element"
            case = Case(where, names, stresses, MOST_DIGITS, axes, loadings.get(name))
            self.results.cases.append(case)
            if corners := [k for k, name in enumerate(subcase.names) if ", grid " in name]:
                owners = [re.sub(r", grid \d+", "", subcase.names[k]) for k in corners]
                numbers = pd.factorize(np.array(owners, dtype=object))[0]
                self.results.check_constant_stress(numbers, stresses[corners], _QUADRATIC)
        if self.subcases:
            self._check_analysis()
            self._check_positions()
            self._check_counts()
        return self.results

    def _check_analysis(self) -> None:
        results, names = self.results, {command[0] for command in self.commands}
        for name in sorted(names & _CONTACT.keys()):
            results.refuse(
                "linear_analysis",
                f"{self.file.path} has contact ({_CONTACT[name]}), which is nonlinear even in SOL "
                "101, so its subcases do not add up.",
                "Glue the parts instead, or run a campaign with envelope run.",
            )
        unverified = [_PRELOADS[name] for name in sorted(names & _PRELOADS.keys())]
        if self.solution not in _LINEAR_SOLUTIONS:
            unverified.append(f"SOL {self.solution}" if self.solution else "no echo of its SOL")
        if unverified:
            results.warn(
                "linear_analysis",
                f"{self.file.path.name} has {' and '.join(unverified)}, so its subcases are not "
                "verified to be linear and without a preload.",
                "Run the unit loads in SOL 101, and add a combined case.",
            )
        results.passed("linear_analysis", "The run is SOL 101, with no contact or preload.")

    def _check_positions(self) -> None:
        results, name = self.results, self.file.path.name
        read = self.read
        if centres := sorted(read - self.with_corners - {"TRIA3"}):
            results.warn(
                "stress_output",
                f"{name} has the stresses of {', '.join(centres)} elements at their centres only. "
                "Those at the corners can be 50% higher, or more.",
                "Ask for STRESS(PRINT,CORNER) = ALL.",
            )
        if "TRIA3" in read:
            detail = f"{name} has TRIA3 elements, whose one stress misses a peak at their edge."
            results.warn("one_point_elements", detail, _QUADRATIC)
        results.passed("stress_output", "Stresses are at the corners, and on both faces of shells.")
        results.passed("element_types", f"The elements are {', '.join(sorted(read))}.")

    def _check_counts(self) -> None:
        """Compare the elements that have stresses with those in the summary of the model."""
        unread = self.results.unread
        others = set().union(*(words for name, words in unread.items() if name != "ply"))
        missing = []
        for kind, count in self.in_model.items():
            absent = count - len(self.listed.get(kind, ()))
            if absent <= 0 or kind.lower() in others:
                continue
            if kind.lower() in unread.get("ply", ()):  # to skip the plies must not hide these
                advice = f"{absent:,} of {count:,} C{kind} have no stresses printed, of any kind."
                self.results.leave_out(f"C{kind}", kind, advice=advice)
            else:
                missing.append(f"{absent:,} of {count:,} C{kind}")
        if missing:
            self.results.warn(
                "stresses_not_listed",
                f"{self.file.path.name} prints no stresses for {', '.join(missing)} elements, so "
                "they are not checked. They may be composite, or outside the set asked for.",
                "If they could govern, ask for STRESS(PRINT,CORNER) = ALL. Check plies separately.",
            )

    def _new_page(self) -> None:
        self.subcase, self.part, self.mark, self.kind = "subcase 1", "", "", ""
        self.in_case_control = False

    def _message(self, line: str) -> None:
        if re.search(r"(?:USER|SYSTEM) FATAL MESSAGE", line):
            raise ValueError(
                f"{self.file.path}, line {self.number}: the run failed ({line[1:].strip()}). "
                "Mend the model and run it again."
            )
        self.ended = self.ended or "END OF JOB" in line
        self.kind = ""

    def _preamble(self, line: str) -> None:
        self.in_case_control |= bool(re.search("C A S E +C O N T R O L", line))
        if match := _COMMAND.match(line.upper()):
            count, name, option, equals, value = match.groups("")
            if (self.in_case_control and count) or (name[:4] in _CONTACT and equals):
                self.commands.append((name[:4], option, value))
            self.in_case_control &= name != "BEGIN"
        if match := re.match(r" +SOL +(\w+)", line.upper()):
            self.solution = match[1]
            if _NONLINEAR_SOLUTIONS.fullmatch(match[1]):
                found = f"from a nonlinear solution (SOL {match[1]})"
                raise not_static(str(self.file.path), found, "Run the unit loads in SOL 101.")
        elif match := re.search(r"  SUPERELEMENT +([1-9]\d*)", line):
            self.part = f"superelement {match[1]}, "
        elif (match := _COUNT.match(line)) and match[1] in _STRUCTURAL:
            self.in_model[match[1]] = int(match[2])

    def _title(self, line: str) -> None:
        title, self.kind = line[1:].replace(" ", "").strip(), ""
        of_plies = "COMPOSITE" in title and not re.match("STRAINS|FORCES", title)
        if not (of_plies or re.search("STRESS(?:ES|DISTRIBUTION)IN", title)):
            return
        where = f"{self.file.path}, {self.subcase}"
        if self.mark or re.search("COMPLEX|NONLINEAR", title):
            other = "a frequency response" if "COMPLEX" in title else "from a nonlinear analysis"
            raise not_static(where, self.mark or other, "Run the unit loads in SOL 101.")
        words = re.search(r"IN(\w*?)(?:ELEMENTS|\(|$)", title.rpartition("STRESS")[2])
        code = re.search(r"\((\w+)\)", title)
        name = code[1] if code else words[1] if words else title
        self.kind = name.removeprefix("C")
        self.unread_as, self.corners = (), False
        self.lists_plies = of_plies and title.startswith("STRESSES")
        if of_plies:
            self.unread_as = ("ply", "PCOMP", self.kind, f"C{self.kind}")
        elif self.kind not in _SOLIDS | _SHELLS:
            self.unread_as = (name, self.kind, f"C{self.kind}", words[1] if words else name)

    def _unread(self, line: str) -> None:
        if self.lists_plies and (match := re.match(r" *(\d+) +\d+ ", line[1:])):
            self.listed.setdefault(self.kind, set()).add(f"{self.part}{self.kind} {match[1]}")
        if re.search(r"[1-9]\d*\.\d+E[-+]\d|\.0*[1-9]\d*E[-+]\d", line):
            name, *words = self.unread_as
            if name == "ply":
                self.results.leave_out_plies(*words)
            else:
                self.results.leave_out(name, *words)

    def _solid(self, line: str) -> None:
        if match := re.match(r" *(\d+) +-?\d+ ?GRID CS", line[1:]):
            self._start(match[1])
        elif match := _SOLID_ROW.match(line, 1):
            point, axis, *numbers = match.groups()
            if axis == "X" and point and not self.rows_due:
                self._add(_point(point), [0.0] * 6)
                self.rows_due = "XYZ"
            if not self.rows_due.startswith(axis):
                raise self.file.damaged(self.number, line)
            self.rows_due = self.rows_due[1:]
            self.last["XYZ".index(axis) :: 3] = self._reals(numbers, line)
        elif _REAL.search(line):
            raise self.file.damaged(self.number, line)

    def _shell(self, line: str) -> None:
        cells = line[1:].split()
        if not cells or not re.match(r"[-.\d]|CEN", cells[0]):
            self.corners = self.corners or "GRID-ID" in cells
            return
        labels, values = cells[:-8], self._reals(cells[-8:], line)
        first = bool(labels)  # only the row of the first fibre has labels
        if len(values) < 8 or len(labels) > 1 + self.corners or first == bool(self.rows_due):
            raise self.file.damaged(self.number, line)
        if len(labels) > self.corners:
            self._start(labels[0])
        if first:
            self.point = _point(labels[-1]) if self.corners else "centre"
        self.rows_due = "2" if first else ""
        fibre, xx, yy, xy = values[:4]
        if not first:
            self._check_fibres(self.fibre, fibre)
        self.fibre = fibre
        self._add(f"{self.point}, fibre {'Z1' if first else 'Z2'}", [xx, yy, 0.0, xy, 0.0, 0.0])

    def _check_fibres(self, z1: float, z2: float) -> None:
        """The two faces of a shell are equally far from its middle, on opposite sides."""
        if abs(z1 + z2) < UNIFORM * abs(z1 - z2):
            return
        detail = one_face(f"{self.file.path} at {self.element}", f"Z1 = {z1:g} and Z2 = {z2:g}")
        note = self.results.refuse if z1 * z2 >= 0 else self.results.warn
        note("stress_output", detail, "Leave Z1 and Z2 blank on its PSHELL.")

    def _start(self, element: str) -> None:
        self._require_whole_point()
        self.element = f"{self.part}{self.kind} {element}"
        self.listed.setdefault(self.kind, set()).add(self.element)

    def _add(self, point: str, stress: list[float]) -> None:
        subcase = self.subcases.setdefault(self.subcase, _Subcase())
        subcase.names.append(f"{self.element}, {point}")
        subcase.stresses.append(stress)
        self.read.add(self.kind)
        if point.startswith("grid"):
            self.with_corners.add(self.kind)
        self.last = stress

    def _reals(self, cells: list[str], line: str) -> list[float]:
        if not all(map(_REAL.fullmatch, cells)):
            raise self.file.damaged(self.number, line)
        return [float(cell) for cell in cells]

    def _require_whole_point(self) -> None:
        if self.rows_due:
            raise self.file.truncated(f"the rows of {self.element} stop early")


def _point(label: str) -> str:
    return f"grid {label}" if label.isdigit() and int(label) else "centre"


def _loadings(commands: list[tuple[str, str, str]]) -> Iterator[tuple[str, Loading]]:
    """The sets of loads and supports of each subcase. Those above the first apply to all."""
    chosen: dict[str, dict[str, str]] = {"": {}}
    present = chosen[""]
    for name, option, value in commands:
        if name in ("SUBC", "SYM", "SYMC", "REPC"):
            present = chosen.setdefault(f"subcase {value}", {})
        elif name in _SUPPORTS or (name in _LOADS and option[:3] not in ("INI", "MAT")):
            present[name] = value
    for subcase, own in chosen.items():
        entries = [Entry(name, "", value) for name, value in (chosen[""] | own).items()]
        loads = {entry: 1.0 for entry in entries if entry.keyword in _LOADS}
        if own:  # a combination of other subcases has none
            yield subcase, Loading(loads, [e for e in entries if e.keyword in _SUPPORTS])
