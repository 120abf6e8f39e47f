"""CalculiX's .frd file: a mesh, then a block of nodal values for each step and variable.

The blocks are read in pieces, so that a large file fits in memory.
"""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import BinaryIO, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from envelope.io.solvers._results import (
    MOST_DIGITS,
    Case,
    SolverFile,
    components_missing,
    not_static,
)
from surrogates.base._typing import FloatArray, IntArray

LINEAR = "Give each load its own *STATIC step, without NLGEOM, plasticity or contact."
LAST_SOLID, LAST_SURFACE = 6, 10  # of the shapes of element; lines follow
_COMPONENTS = ["SXX", "SYY", "SZZ", "SXY", "SYZ", "SZX"]
_ANALYSES = {1: "a time step of a dynamic analysis", 2: "a vibration mode", 4: "a buckling mode"}
_NOISE = 1e-7  # of the largest value in a block
_PIECE_BYTES = 1 << 18
_END = b"\n -3"
_FIELD = 12  # as in -1.23456E+02; a minus sign takes the place of the space between two numbers
# Some Windows builds print three digits of exponent, and then nothing parts two positive numbers.
_NUMBER = re.compile(rb"[-+]?\d\.\d+[Ee][-+]\d+?(?=\d\.|[-+\s]|$)")
_POWERS = np.array([float(f"1e{n}") for n in range(110)])


class Mesh(NamedTuple):
    """The elements as the file draws them, with a row for each node of each element."""

    element: IntArray
    shape: IntArray
    node: IntArray


class Frd:
    """The content of a file. A mesh of solids alone is read only if ``with_solids``."""

    def __init__(self, file: SolverFile, *, with_solids: bool) -> None:
        self.file, self._with_solids = file, with_solids
        self.cases: dict[int, Case] = {}  # by step
        self.nodes: IntArray = np.empty(0, np.intp)
        self.coordinates: FloatArray = np.empty((0, 3))
        self.mesh = Mesh(self.nodes, self.nodes, self.nodes)
        self.in_plane = True  # nothing lies, moves or shears out of the plane z = 0
        self._has_surfaces = False
        self._n_lines, self._node_width = 0, 10  # of the present block
        with file.utf8() as self._stream:
            try:
                self._read()
            except EOFError:
                raise file.truncated("it does not end with CalculiX's closing line, 9999") from None

    def places(self, nodes: IntArray | pd.Index) -> FloatArray:
        """The coordinates of these nodes; NaN for one that the file lacks."""
        return self._places.reindex(nodes).to_numpy()

    @cached_property
    def _places(self) -> pd.DataFrame:
        places = pd.DataFrame(self.coordinates, self.nodes, copy=False)
        return places[~places.index.duplicated()]

    def _read(self) -> None:
        step_line = b""
        for line in iter(self._stream.readline, b""):
            if line.strip() == b"9999":
                if self._stream.read(1000).strip(b" \t\r\n\x1a"):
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
                self.nodes, self.coordinates = self._rows(3)
                self._note_plane(self.coordinates, slice(2, 3))
            elif line.startswith(b"    3C"):
                self._elements()
            elif line.startswith(b"  100C"):
                self._set_format(line)
                self._block(step_line, line)
        raise EOFError

    def _set_format(self, line: bytes) -> None:
        if line[73:75].strip() in (b"2", b"3"):
            raise ValueError(
                f"{self.file.path} is a binary .frd file. Ask for the results with *NODE FILE and "
                "*EL FILE, which write text, in place of *NODE OUTPUT and *ELEMENT OUTPUT."
            )
        self._node_width = 5 if line[73:75].strip() == b"0" else 10
        self._n_lines = int(line[24:36]) if line[24:36].strip().isdigit() else 0

    def _elements(self) -> None:
        """Each element is -1, its number, shape, group and material, then lines of -2 and nodes."""
        start = self._stream.tell()
        not_solid = re.compile(rb"-1.{%d}   (?: [7-9]|1[0-2])" % self._node_width)
        found = [not_solid.search(piece) is not None for piece in _pieces(self._stream)]
        if not found or not (self._with_solids or any(found)):
            return
        self._stream.seek(start)
        pieces: Iterator[bytes] = _pieces(self._stream)
        if self._node_width == 5:  # the numbers may touch
            pieces = (b" ".join(re.findall(rb" -[12]|.{5}", piece)) for piece in pieces)
        numbers = np.concatenate([np.fromstring(piece, np.int32, sep=" ") for piece in pieces])
        starts = np.flatnonzero(numbers == -1)
        is_node = numbers > 0
        is_node[starts[:, None] + np.arange(5)] = False
        counts = np.add.reduceat(is_node, starts, dtype=np.int32)
        elements, shapes = numbers[starts + 1], numbers[starts + 2]
        self.mesh = Mesh(elements.repeat(counts), shapes.repeat(counts), numbers[is_node])
        self._has_surfaces = bool(np.any((shapes > LAST_SOLID) & (shapes <= LAST_SURFACE)))

    def _block(self, step_line: bytes, line: bytes) -> None:
        try:
            _, increment, step = map(int, step_line.split()[1:] or [b"0", b"1", line[58:63]])
            analysis = int(line[56:58])
        except ValueError:
            raise self._damaged((step_line + line).decode("ascii", "replace").strip()) from None
        variable, names = self._stream.readline()[5:13].strip(), []
        while (line := self._stream.readline()).startswith(b" -5"):
            names.append(line[5:13].strip().decode("ascii", "replace"))
        self._stream.seek(-len(line), 1)
        where = f"{self.file.path}, step {step}"
        if variable == b"STRESS":
            if analysis:
                raise not_static(where, _ANALYSES.get(analysis, "not a static step"))
            if increment > 1 or step in self.cases:
                raise not_static(where, "nonlinear, with several increments", LINEAR)
            self.cases[step] = self._stresses(step, names, where)
        elif variable == b"PE":
            if self._rows(1)[1].any():
                raise not_static(where, "nonlinear, with plastic strain", LINEAR)
        elif variable == b"DISP" and self._has_surfaces:
            self._note_plane(self._rows(3)[1], slice(2, 3))
        else:
            _pass_over(self._stream, self._n_lines)

    def _stresses(self, step: int, names: list[str], where: str) -> Case:
        nodes, stresses = self._rows(len(names))
        if sorted(names) != sorted(_COMPONENTS):
            raise components_missing(where, names, "Ask for S under *EL FILE.")
        if len(nodes) < self._n_lines:
            raise self.file.truncated(
                f"step {step} has stresses at {len(nodes):,} of {self._n_lines:,} nodes"
            )
        if names != _COMPONENTS:
            stresses = stresses[:, [names.index(name) for name in _COMPONENTS]]
        if self._has_surfaces:
            self._note_plane(stresses, slice(4, 6))
        return Case(where, pd.Index(nodes), stresses, MOST_DIGITS, "global axes")

    def _note_plane(self, values: FloatArray, out_of_plane: slice) -> None:
        sizes = np.abs(values)
        self.in_plane &= bool(np.all(sizes[:, out_of_plane] <= _NOISE * sizes.max(initial=0)))

    def _rows(self, n_values: int) -> tuple[IntArray, FloatArray]:
        try:
            return _rows(self._stream, self._n_lines, n_values, self._node_width)
        except ValueError as error:
            raise self._damaged(str(error)) from None

    def _damaged(self, text: str) -> ValueError:
        return ValueError(
            f"{self.file.path} has a line without the numbers that it should hold: {text!r}. The "
            "file is damaged, or the solution failed. Run CalculiX again."
        )


def _pieces(stream: BinaryIO, n_lines: int = 0) -> Iterator[bytes]:
    """Whole lines of the present block, up to its end mark. Raises EOFError if there is none.

    If the block has ``n_lines`` of one length, as it should, the mark need not be searched for.
    """
    left = _length(stream, n_lines)
    while left:
        piece = stream.read(min(_PIECE_BYTES, left - 1)) + stream.readline()
        left -= len(piece)
        yield piece
    while piece := stream.read(_PIECE_BYTES) + stream.readline():
        end = (b"\n" + piece).find(_END)
        if end >= 0:
            stream.seek(end - len(piece), 1)
            stream.readline()
            if end:
                yield piece[:end]
            return
        if not piece.endswith(b"\n"):
            break
        yield piece
    raise EOFError


def _length(stream: BinaryIO, n_lines: int) -> int:
    """The bytes in so many lines like the next, if the end mark follows them; otherwise 0."""
    start = stream.tell()
    length = max(n_lines, 0) * len(stream.readline())
    stream.seek(start + length - 1)
    marked = stream.read(len(_END)) == _END
    stream.seek(start)
    return length if marked else 0


def _pass_over(stream: BinaryIO, n_lines: int) -> None:
    """Move to the end of the present block."""
    stream.seek(_length(stream, n_lines), 1)
    for _ in _pieces(stream):
        pass


def _rows(
    stream: BinaryIO, n_lines: int, n_values: int, node_width: int
) -> tuple[IntArray, FloatArray]:
    """The nodes of the present block and their values. Raises ValueError with a bad line."""
    nodes, values = [np.empty(0, dtype=np.intp)], [np.empty((0, n_values))]
    for piece in _pieces(stream, n_lines):
        found = _aligned(piece, n_values, node_width) or _line_by_line(piece, n_values, node_width)
        nodes.append(found[0])
        values.append(found[1])
    return np.concatenate(nodes), np.concatenate(values)


def _aligned(piece: bytes, n_values: int, node_width: int) -> tuple[IntArray, FloatArray] | None:
    """Read all lines at once by the position of each digit; None unless all have the usual form."""
    start, length = 3 + node_width, piece.index(b"\n") + 1
    stop = start + _FIELD * n_values
    if len(piece) % length or length <= stop or piece[stop:length].strip():
        return None
    columns = np.frombuffer(piece, dtype=np.uint8).reshape(-1, length).T.copy()
    fields = columns[start:stop].reshape(n_values, _FIELD, -1).swapaxes(0, 1)
    label = np.where(columns[3:start] == ord(" "), 0, columns[3:start] - ord("0"))
    mantissa, exponent = fields[[1, 3, 4, 5, 6, 7]] - ord("0"), fields[10:] - ord("0")
    negative, small = fields[0] == ord("-"), fields[9] == ord("-")
    if not (
        max(label.max(), mantissa.max(), exponent.max()) <= 9
        and np.all((fields[2] == ord(".")) & (fields[8] == ord("E")))
        and np.all((negative | (fields[0] == ord(" "))) & (small | (fields[9] == ord("+"))))
        and np.all(columns[-1] == ord("\n"))
    ):
        return None
    whole = _integers(mantissa) * (1 - 2 * negative.view(np.int8))
    power = _integers(exponent) * (1 - 2 * small.view(np.int8)) - 5
    # A division by an exact power of ten rounds as reading the text would.
    values = whole * _POWERS[power.clip(0)] / _POWERS[(-power).clip(0)]
    return _integers(label), values.T


def _integers(digits: NDArray[np.uint8]) -> IntArray:
    total = digits[0].astype(np.intp)
    for digit in digits[1:]:
        total *= 10
        total += digit
    return total


def _line_by_line(piece: bytes, n_values: int, node_width: int) -> tuple[IntArray, FloatArray]:
    nodes, values, start = [], [], 3 + node_width
    for line in filter(bytes.strip, piece.splitlines()):
        numbers = _NUMBER.findall(line, start)
        whole = b"".join(numbers) == b"".join(line[start:].split())
        if not (whole and len(numbers) == n_values and line[3:start].strip().isdigit()):
            raise ValueError(line.decode("ascii", "replace").strip()[:100])
        nodes.append(int(line[3:start]))
        values.append([float(number) for number in numbers])
    return np.array(nodes, dtype=np.intp), np.reshape(values, (-1, n_values))
