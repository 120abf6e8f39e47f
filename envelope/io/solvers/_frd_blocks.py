"""The blocks of a CalculiX .frd file, read in pieces so that a large one fits in memory."""

import re
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from surrogates.base._typing import FloatArray, IntArray

_PIECE_BYTES = 1 << 18
_END = b"\n -3"
_FIELD = 12  # as in -1.23456E+02; a minus sign takes the place of the space between two numbers
# Some Windows builds print three digits of exponent, and then nothing parts two positive numbers.
_NUMBER = re.compile(rb"[-+]?\d\.\d+[Ee][-+]\d+?(?=\d\.|[-+\s]|$)")
_POWERS = np.array([float(f"1e{n}") for n in range(110)])


def pieces(stream: BinaryIO, n_lines: int = 0) -> Iterator[bytes]:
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


def pass_over(stream: BinaryIO, n_lines: int) -> None:
    """Move to the end of the present block."""
    stream.seek(_length(stream, n_lines), 1)
    for _ in pieces(stream):
        pass


def rows(
    stream: BinaryIO, n_lines: int, n_values: int, node_width: int
) -> tuple[IntArray, FloatArray]:
    """The nodes of the present block and their values. Raises ValueError with a bad line."""
    nodes, values = [np.empty(0, dtype=np.intp)], [np.empty((0, n_values))]
    for piece in pieces(stream, n_lines):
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
