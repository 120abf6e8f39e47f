"""Ansys listings of PRNSOL,S,COMP, and of PRESOL, which has the same rows under each element."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from envelope.io.solvers._results import (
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

_COLUMNS = ["SX", "SY", "SZ", "SXY", "SYZ", "SXZ"]
_INVARIANTS = {"S1", "S2", "S3", "SINT", "SEQV"}
# Numbers run together, and an exponent of three digits can take the place of the E.
_NUMBER = re.compile(r"([-+]?\d*\.\d*)(?:E([-+]\d+)|([-+]\d{3})(?![\d.]))?")
_ROW = re.compile(r" *(\d+)(?![\d.])(.*)")
_FACES = r"SHELL .*RESULTS (?:ARE AT|FOR) (TOP/BOTTOM|TOP|BOTTOM|MIDDLE)"
# The structural solids and shells of the Element Reference that list all components at corners.
_TYPES = re.compile(r"SOLID(?:45|92|95|18[567]|285)|PLANE(?:42|82|18[23])|SHELL(?:63|93|[12]81)")


@dataclass
class _Listing:
    """The rows of one command, over all its pages."""

    title: str = "the listing"
    axes: str = ""
    places: list[tuple[str, str]] = field(default_factory=list)  # each node, and its shell face
    stresses: list[list[float]] = field(default_factory=list)
    elements: dict[str, str] = field(default_factory=dict)  # the type of each, under PRESOL


def read_listing(file: SolverFile) -> Results:
    """Read each listing of stresses, and join those of one load step."""
    reader = _Reader(file)
    with file.text() as lines:
        for number, line in enumerate(lines, 1):
            reader.take(number, line.rstrip())
    if reader.listing.elements:
        reader.close()
    if reader.listing.places or reader.columns == _COLUMNS:
        raise file.truncated("the last listing stops before its MINIMUM and MAXIMUM VALUES")
    if reader.invariants and not reader.listings:
        raise components_missing(str(file.path), reader.invariants, "List PRNSOL,S,COMP.")
    results = Results(file)
    if reader.layered:
        results.leave_out_plies()
    axes = {listing.title: listing.axes for listing in reader.listings}
    for title, table in joined((each.title, _table(each)) for each in reader.listings):
        where, stresses = f"{file.path}, {title}", table.to_numpy()
        _require_both_faces(where, table.index, results)
        step = ("Ansys", title) if title.startswith("load step") else None
        digits = printed_digits(stresses)
        results.cases.append(Case(where, table.index, stresses, digits, axes[title], step=step))
        elements = table.index.str.extract(r"(element \d+), node \d+(, \w+$)?").dropna(subset=0)
        if len(elements):
            numbers = elements.groupby([0, 1], dropna=False).ngroup().to_numpy()
            remedy = "Use SOLID186, SOLID187 or SHELL281, or show that a finer mesh agrees."
            results.check_constant_stress(numbers, stresses[elements.index], remedy)
    _check_listings(reader, results)
    return results


def _check_listings(reader: "_Reader", results: Results) -> None:
    name = results.file.path.name
    results.unknown("linear_analysis", "An Ansys listing does not show that a step is linear.")
    results.unknown("element_types", "An Ansys listing leaves out any beams and links unseen.")
    types = {kind for listing in reader.listings for kind in listing.elements.values() if kind}
    if others := sorted(kind for kind in types if not _TYPES.fullmatch(kind)):
        detail = f"{name} comes from {', '.join(others)}, whose stresses are not verified."
        results.warn("element_types", detail, "Check one stress by hand.")
    if reader.power_graphics:
        results.warn(
            "stress_output",
            f"{name} was listed with PowerGraphics, which gives the model's exterior only. A "
            "higher stress inside a solid would be missed.",
            "List after /GRAPHICS,FULL: for shells, once after SHELL,TOP and once after SHELL,BOT.",
        )
    if any(listing.elements for listing in reader.listings):
        detail = "A PRESOL listing has no closing rows, so a cut between two elements is not seen."
        results.unknown("stress_output", detail)
    results.passed("stress_output", "Stresses are at the nodes, and on both faces of any shell.")


class _Reader:
    def __init__(self, file: SolverFile) -> None:
        self.file, self.listing = file, _Listing()
        self.listings: list[_Listing] = []
        self.columns: list[str] = []
        self.invariants: list[str] = []
        self.step = self.axes = self.mode = self.face = self.group = self.element = ""
        self.substep, self.layer, self.layered = 1, False, False
        self.kind, self.power_graphics = "", False

    def take(self, number: int, line: str) -> None:
        if "ANSYS" in line or "MAPDL" in line:
            self.columns = []  # a page's banner has lines that begin with a number, as rows do
        elif self.columns == _COLUMNS and (row := _ROW.fullmatch(line)):
            if row[2]:  # a midside node has no stresses
                self._row(row[1], row[2], number, line)
        elif re.match(r" *(?:MINIMUM|MAXIMUM) (?:ABSOLUTE )?VALUES", line):
            self.close()
        elif re.match(r" *NODE +[A-Z]", line):
            self.columns = line.split()[1:]
            if self.columns != _COLUMNS and set(self.columns) & {*_INVARIANTS, *_COLUMNS}:
                self.invariants = self.columns
        else:
            self._heading(line)

    def close(self) -> None:
        """End the present listing. The last element of a PRESOL needs as many rows as its like."""
        if elements := self.listing.elements:
            rows = Counter(re.sub(r".*(element \d+, ).*", r"\1", n) for n, _ in self.listing.places)
            *others, last = elements
            alike = [rows[other] for other in others if elements[other] == elements[last]]
            has_no_rows = self.element not in elements and not self.layered
            if has_no_rows or rows[last] < min(alike, default=0):
                raise self.file.truncated(f"the rows of {self.element.rstrip(', ')} stop early")
        if self.listing.places:
            self.listings.append(self.listing)
        self.listing, self.columns, self.element = _Listing(), [], ""

    def _heading(self, line: str) -> None:
        if self.listing.elements and re.match(r" *PRINT .* SOLUTION", line):
            self.close()
        self.power_graphics |= "PowerGraphics Is Currently Enabled" in line
        if re.search("POST1 .*LISTING", line):
            self.face = self.group = self.mode = ""
            self.columns, self.layer = [], False
        elif match := re.search(r"LOAD STEP= *(\d+) +SUBSTEP= *(\d+)", line):
            self.step, self.substep = f"load step {match[1]}", int(match[2])
        elif match := re.search(r"ELEMENT= *(\d+) *(\w*)", line):
            if self.listing.elements and self.listing.title != (self.step or self.listing.title):
                self.close()
            self.element, self.kind = f"element {match[1]}, ", match[2]
        elif match := re.search(r"VALUES ARE IN (?:THE )?(.*)", line):
            self.axes = " ".join(match[1].lower().split())
        if re.search(r"\b(?:FREQ|FACT\w*) *=", line):
            self.mode = "a vibration or buckling mode, or a harmonic response"
        if match := re.search(r"LOAD CASE= *([1-9]\d*)", line):
            self.step, self.substep = f"load case {match[1]}", 1
        if match := re.search(_FACES, line):
            self.face = match[1].lower()
        if match := re.search(r"FOR MATERIAL +(\d+)", line):
            self.group = f"material {match[1]}, "
        self.layer = self.layer or bool(re.search(r"\bLAYER\b\D{0,10}[1-9]", line))

    def _row(self, node: str, cells: str, number: int, line: str) -> None:
        title = self.step or self.listing.title
        where = f"{self.file.path}, {title}"
        if self.mode:
            raise not_static(where, self.mode)
        if self.substep > 1:
            found = f"substep {self.substep}: an increment of a nonlinear analysis, or a mode"
            raise not_static(where, found, "Solve each load in one linear static substep.")
        if self.listing.places and title != self.listing.title:
            raise self.file.truncated(f"{self.listing.title} stops before its MINIMUM VALUES")
        try:
            values = [float(f"{m}E{e or bare or 0}") for m, e, bare in _NUMBER.findall(cells)]
        except ValueError:
            values = []
        if len(values) != len(_COLUMNS) or _NUMBER.sub("", cells).strip():
            raise self.file.damaged(number, line)
        if self.layer:
            self.layered = True
            return
        self.listing.title, self.listing.axes = title, self.axes
        self.listing.places.append((f"{self.group}{self.element}node {node}", self.face))
        self.listing.stresses.append(values)
        if self.element:
            self.listing.elements[self.element] = self.kind


def _table(listing: _Listing) -> pd.DataFrame:
    """Name the rows. A shell's node is listed twice, for the top and then the bottom."""
    counts, seen, names = Counter(listing.places), set(), []
    for place in listing.places:
        node, face = place
        if face == "top/bottom":
            face = "" if counts[place] != 2 else "bottom" if place in seen else "top"
            seen.add(place)
        names.append(f"{node}, {face}" if face else node)
    return pd.DataFrame(np.array(listing.stresses), numbered_repeats(names), _COLUMNS)


def _require_both_faces(where: str, names: pd.Index, results: Results) -> None:
    faces = {name.rpartition(", ")[2] for name in names} & {"top", "middle", "bottom"}
    if faces and not faces >= {"top", "bottom"}:
        remedy = "List once after SHELL,TOP and once after SHELL,BOT."
        detail = one_face(where, f"the {' and '.join(sorted(faces))}")
        results.refuse("stress_output", detail, remedy)
