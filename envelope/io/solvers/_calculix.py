"""CalculiX .frd: a block of nodal stresses for each step."""

import re
from typing import BinaryIO, NamedTuple

import numpy as np
import pandas as pd

from envelope.io.solvers._cases import MOST_DIGITS, Case, Results, components_missing, not_static
from envelope.io.solvers._files import SolverFile
from envelope.io.solvers._frd_blocks import pass_over, pieces, rows
from envelope.io.solvers._one_point import note_lost_bending
from surrogates.base._typing import FloatArray, IntArray
from surrogates.base._warnings import warn

_COMPONENTS = ["SXX", "SYY", "SZZ", "SXY", "SYZ", "SZX"]
_ANALYSES = {1: "a time step of a dynamic analysis", 2: "a vibration mode", 4: "a buckling mode"}
_LAST_SOLID, _LAST_SURFACE = 6, 10  # element types; lines follow
_NOISE = 1e-7  # of the largest value in a block
_LINEAR = "Give each load its own *STATIC step, without NLGEOM, plasticity or contact."


class _Header(NamedTuple):
    """What the lines above a block of results say of it."""

    step: int
    increment: int
    analysis: int


def read_frd(file: SolverFile) -> Results:
    """Read the stresses of every step."""
    with file.ascii() as stream:
        reader = _Reader(file, stream)
        try:
            reader.read()
        except EOFError:
            raise file.truncated("it does not end with CalculiX's closing line, 9999") from None
    _refuse_iterations(file, len(reader.cases))
    results = reader.results()
    note_lost_bending(results, file.path, *reader.mesh)
    return results


class _Reader:
    def __init__(self, file: SolverFile, stream: BinaryIO) -> None:
        self.file, self.stream = file, stream
        self.cases: list[Case] = []
        self.steps: set[int] = set()
        self.mesh: tuple[IntArray, FloatArray] = np.empty(0, np.intp), np.empty((0, 3))
        self.n_lines, self.node_width = 0, 10  # of the present block
        self.in_plane = True  # nothing so far lies, moves or shears out of the plane z = 0
        self.nodes_of: dict[str, list[int]] = {}  # by kind of element, unless all are solids

    def read(self) -> None:
        step_line = b""
        for line in iter(self.stream.readline, b""):
            if line.strip() == b"9999":
                if self.stream.read(1000).strip(b" \t\r\n\x1a"):
                    raise ValueError(
                        f"{self.file.path} goes on after its closing line, 9999. Give the file of "
                        "each run separately, in a list."
                    )
                return
            if not line.endswith(b"\n"):
                break
            if line.startswith(b"    1PSTEP"):
                step_line = line
            elif line.startswith(b"    2C"):
                self._set_format(line)
                self.mesh = self._rows(3)
                self._note_plane(self.mesh[1], slice(2, 3))
            elif line.startswith(b"    3C"):
                self._elements()
            elif line.startswith(b"  100C"):
                self._set_format(line)
                self._block(self._header(step_line, line))
        raise EOFError

    def results(self) -> Results:
        advice = "CalculiX writes shells and beams as solids, which are read, with OUTPUT=3D."
        results, left_out = Results(advice=advice if self.nodes_of else ""), []
        if "beam" in self.nodes_of:
            results.leave_out("beam", "truss", "rod", "bar", "spring")
            left_out.append("beam")
        # Plane stress, plane strain and axisymmetric elements look like shells written with
        # OUTPUT=2D, whose faces are averaged. Only bending tells them apart, or matters.
        if "shell" in self.nodes_of and not self.in_plane:
            results.leave_out("shell")
            results.advice = f"Shells written with OUTPUT=2D have lost their bending. {advice}"
            left_out.append("shell")
        kept = [nodes for kind, nodes in self.nodes_of.items() if kind not in left_out]
        for case in self.cases:
            if left_out:
                read = case.locations.isin(np.concatenate([[], *kept]))
                case = case._replace(locations=case.locations[read], stresses=case.stresses[read])
            results.cases.append(case)
        if self.cases and (listed := len(self.cases[0].locations)) < (total := len(self.mesh[0])):
            warn(
                f"{self.file.path} has stresses at {listed:,} of its {total:,} nodes. The "
                "others are not checked.",
                "stresses_not_listed",
                "If they could govern, leave NSET out of *EL FILE.",
            )
        return results

    def _set_format(self, line: bytes) -> None:
        if line[73:75].strip() in (b"2", b"3"):
            raise ValueError(
                f"{self.file.path} is a binary .frd file. Ask for the results with *NODE FILE and "
                "*EL FILE, which write text, in place of *NODE OUTPUT and *ELEMENT OUTPUT."
            )
        self.node_width = 5 if line[73:75].strip() == b"0" else 10
        self.n_lines = int(line[24:36]) if line[24:36].strip().isdigit() else 0

    def _header(self, step_line: bytes, line: bytes) -> _Header:
        try:
            _, _, increment, step = step_line.split() or (0, 0, 1, line[58:63])
            return _Header(int(step), int(increment), int(line[56:58]))
        except ValueError:
            raise self._damaged((step_line + line).decode("ascii", "replace").strip()) from None

    def _elements(self) -> None:
        start, width = self.stream.tell(), self.node_width
        not_solid = re.compile(rb"-1.{%d}   (?: [7-9]|1[0-2])" % width)
        if not sum(bool(not_solid.search(piece)) for piece in pieces(self.stream)):
            return
        self.stream.seek(start)
        nodes: list[int] = []
        for piece in pieces(self.stream):
            for line in map(bytes.rstrip, piece.splitlines()):
                if line.startswith(b" -1"):
                    code = int(line[3 + width : 8 + width])
                    kind = "shell" if code <= _LAST_SURFACE else "beam"
                    nodes = self.nodes_of.setdefault("solid" if code <= _LAST_SOLID else kind, [])
                else:
                    nodes += [int(line[i : i + width]) for i in range(3, len(line), width)]

    def _block(self, header: _Header) -> None:
        variable, names = self.stream.readline()[5:13].strip(), []
        while (line := self.stream.readline()).startswith(b" -5"):
            names.append(line[5:13].strip().decode("ascii", "replace"))
        self.stream.seek(-len(line), 1)
        where = f"{self.file.path}, step {header.step}"
        if variable == b"STRESS":
            self._stresses(header, names, where)
        elif variable == b"PE":
            if self._rows(1)[1].any():
                raise not_static(where, "nonlinear, with plastic strain", _LINEAR)
        elif variable == b"DISP" and "shell" in self.nodes_of:
            self._note_plane(self._rows(3)[1], slice(2, 3))
        else:
            pass_over(self.stream, self.n_lines)

    def _stresses(self, header: _Header, names: list[str], where: str) -> None:
        if header.analysis:
            raise not_static(where, _ANALYSES.get(header.analysis, "not a static step"))
        if header.increment > 1 or header.step in self.steps:
            raise not_static(where, "nonlinear, with several increments", _LINEAR)
        nodes, stresses = self._rows(len(names))
        if sorted(names) != sorted(_COMPONENTS):
            raise components_missing(where, names, "Ask for S under *EL FILE.")
        if len(nodes) < self.n_lines:
            raise self.file.truncated(
                f"step {header.step} has stresses at {len(nodes):,} of {self.n_lines:,} nodes"
            )
        if names != _COMPONENTS:
            stresses = stresses[:, [names.index(name) for name in _COMPONENTS]]
        if "shell" in self.nodes_of:
            self._note_plane(stresses, slice(4, 6))
        self.steps.add(header.step)
        self.cases.append(Case(where, pd.Index(nodes), stresses, MOST_DIGITS))

    def _note_plane(self, values: FloatArray, out_of_plane: slice) -> None:
        sizes = np.abs(values)
        self.in_plane &= bool(np.all(sizes[:, out_of_plane] <= _NOISE * sizes.max(initial=0)))

    def _rows(self, n_values: int) -> tuple[IntArray, FloatArray]:
        try:
            return rows(self.stream, self.n_lines, n_values, self.node_width)
        except ValueError as error:
            raise self._damaged(str(error)) from None

    def _damaged(self, text: str) -> ValueError:
        return ValueError(
            f"{self.file.path} has a line without the numbers that it should hold: {text!r}. The "
            "file is damaged, or the solution failed. Run CalculiX again."
        )


def _refuse_iterations(file: SolverFile, n_cases: int) -> None:
    """A nonlinear step of one increment leaves no mark in the .frd, but does in the run's .sta."""
    try:
        status = file.path.with_suffix(".sta").read_text("ascii", "replace")
    except OSError:
        return
    attempts = re.findall(r"^ *(\d+) +\d+ +\d+U? +(\d+) ", status, re.MULTILINE)
    if len({step for step, _ in attempts}) < n_cases:
        return  # it is of another run
    for step, iterations in attempts:
        if int(iterations) > 1:
            found = f"nonlinear ({file.path.stem}.sta shows {iterations} iterations)"
            raise not_static(f"{file.path}, step {step}", found, _LINEAR)
