"""Nastran .f06: a table of stresses for each type of element and subcase, cut into pages."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from envelope.io.solvers._cases import MOST_DIGITS, Case, Results, damaged, not_static
from envelope.io.solvers._files import SolverFile
from surrogates.base._warnings import warn

_SOLIDS = {"HEXA", "PENTA", "TETRA", "PYRAM", "PYRA"}
_SHELLS = {"QUAD4", "QUAD8", "QUADR", "TRIA3", "TRIA6", "TRIAR"}
_STRUCTURAL = _SOLIDS | _SHELLS | {"BAR", "BEAM", "BEND", "ROD", "ONROD", "TUBE", "SHEAR"}
_NONLINEAR_SOLUTIONS = re.compile(r"106|129|153|159|40[012]|60[01]|70[01]|\w*NL\w*")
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
        raise file.truncated("it does not reach Nastran's closing line, END OF JOB")
    return reader.finish()


class _Reader:
    def __init__(self, file: SolverFile) -> None:
        self.file, self.number, self.ended = file, 0, False
        self.results = Results()
        self.subcases: dict[str, _Subcase] = {}
        self.in_model: Counter[str] = Counter()
        self.listed: dict[str, set[str]] = {}
        # An element, and even one point of it, runs on from a page to the next.
        self.element = self.point = ""
        self.rows_due = ""
        self.last: list[float] = []
        self.unread_as: tuple[str, ...] = ()  # the words for the present table, if it is not read
        self.corners = False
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
        for name, subcase in self.subcases.items():
            where = f"{self.file.path}, {name}"
            stresses = np.array(subcase.stresses)
            self.results.cases.append(Case(where, pd.Index(subcase.names), stresses, MOST_DIGITS))
        unread = set().union(*self.results.unread.values())
        missing = [
            f"{count - len(self.listed.get(kind, ())):,} of {count:,} C{kind}"
            for kind, count in self.in_model.items()
            if count > len(self.listed.get(kind, ())) and kind.lower() not in unread
        ]
        if missing and self.subcases:
            warn(
                f"{self.file.path} prints no stresses for {', '.join(missing)} elements, so they "
                "are not checked. They may be composite, or outside the set that was asked for.",
                "stresses_not_listed",
                "If they could govern, ask for STRESS(PRINT) = ALL, and check plies separately.",
            )
        return self.results

    def _new_page(self) -> None:
        self.subcase, self.part, self.mark, self.kind = "subcase 1", "", "", ""

    def _message(self, line: str) -> None:
        if re.search(r"(?:USER|SYSTEM) FATAL MESSAGE", line):
            raise ValueError(
                f"{self.file.path}, line {self.number}: the run failed ({line[1:].strip()}). "
                "Mend the model and run it again."
            )
        self.ended = self.ended or "END OF JOB" in line
        self.kind = ""

    def _preamble(self, line: str) -> None:
        if match := re.match(r" +SOL +(\w+)", line):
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
        if of_plies:
            self.unread_as = ("ply", "PCOMP", self.kind, f"C{self.kind}")
        elif self.kind not in _SOLIDS | _SHELLS:
            self.unread_as = (name, self.kind, f"C{self.kind}", words[1] if words else name)

    def _unread(self, line: str) -> None:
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
                raise damaged(self.file, self.number, line)
            self.rows_due = self.rows_due[1:]
            self.last["XYZ".index(axis) :: 3] = self._reals(numbers, line)
        elif _REAL.search(line):
            raise damaged(self.file, self.number, line)

    def _shell(self, line: str) -> None:
        cells = line[1:].split()
        if not cells or not re.match(r"[-.\d]|CEN", cells[0]):
            self.corners = self.corners or "GRID-ID" in cells
            return
        labels, values = cells[:-8], self._reals(cells[-8:], line)
        first = bool(labels)  # only the row of the first fibre has labels
        if len(values) < 8 or len(labels) > 1 + self.corners or first == bool(self.rows_due):
            raise damaged(self.file, self.number, line)
        if len(labels) > self.corners:
            self._start(labels[0])
        if first:
            self.point = _point(labels[-1]) if self.corners else "centre"
        self.rows_due = "2" if first else ""
        _, xx, yy, xy = values[:4]
        self._add(f"{self.point}, fibre {'Z1' if first else 'Z2'}", [xx, yy, 0.0, xy, 0.0, 0.0])

    def _start(self, element: str) -> None:
        self._require_whole_point()
        self.element = f"{self.part}{self.kind} {element}"
        self.listed.setdefault(self.kind, set()).add(self.element)

    def _add(self, point: str, stress: list[float]) -> None:
        subcase = self.subcases.setdefault(self.subcase, _Subcase())
        subcase.names.append(f"{self.element}, {point}")
        subcase.stresses.append(stress)
        self.last = stress

    def _reals(self, cells: list[str], line: str) -> list[float]:
        if not all(map(_REAL.fullmatch, cells)):
            raise damaged(self.file, self.number, line)
        return [float(cell) for cell in cells]

    def _require_whole_point(self) -> None:
        if self.rows_due:
            raise self.file.truncated(f"the rows of {self.element} stop early")


def _point(label: str) -> str:
    return f"grid {label}" if label.isdigit() and int(label) else "centre"
