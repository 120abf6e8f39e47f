"""A solver that is a program: fill in its deck, run it, and read what it wrote.

A deck's placeholders are ``{{N}}`` for a load, ``{{N / 9}}`` for a formula of the loads, and
``{{N:8}}`` for either in a field of eight characters.
"""

from __future__ import annotations

import ast
import hashlib
import math
import operator
import re
import shutil
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from os import PathLike, fspath
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from envelope.io._limits import MAX_FILE_BYTES, read_bytes
from envelope.names._spelling import listed, split_unit, suggestion
from envelope.study.result._folder import COMMAND, FILE
from envelope.study.routes._inputs import file_sha256
from envelope.study.running._process import LOG, means_killed, run_command
from surrogates.base._validation import check_positive

File = str | PathLike[str]
Row = list[float | str]  # a run's loads and conditions, in the order of their names
TIMEOUT = 3600.0

_PLACEHOLDER = re.compile(rb"\{\{\{\{|\{\{(?:([^{}\r\n]*?)(?::\s*(\d{1,3})\s*)?\}\})?")
_ESCAPE = b"{{{{"
_TOKEN = re.compile(
    r'(?P<number>(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)|(?P<name>"[^"]*"|[^\W\d]\w*)|[^-+*/(),\s]'
)
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
_FUNCTIONS: dict[str, Callable[..., float]] = {
    "abs": abs,
    "min": min,
    "max": max,
    **{name: getattr(math, name) for name in ("sqrt", "sin", "cos", "tan", "radians")},
}
_NARROWEST = len("-1.E-10")
# A load is rounded, and recorded as written. A formula's value is not recorded, so it keeps more
# digits than a solver prints, and a narrow field may change it by only a small share.
_LOAD_DIGITS, _FORMULA_DIGITS, _MOST_ROUNDING = 6, 9, 1e-3
# A queue that ends a job kills the solver and the worker in any order. A worker that is still
# alive after so many seconds knows that the fault was the run's own.
_WORKER_MAY_FOLLOW = 1.0


class AbandonedError(ValueError):
    """The campaign cannot go on. The run is not at fault, so nothing is recorded of it."""


@dataclass
class Attempt:
    """What passes between a worker and a `DeckSolver`, which a user's function may wrap."""

    permit: Path | None = None  # a file that exists while the run is still wanted
    exit_code: int | None = None

    def check_in(self) -> None:
        """Raise if the campaign that asked for this run has ended."""
        if self.permit and not self.permit.exists():
            raise AbandonedError(
                f"A worker cannot find {self.permit}. Every worker must see the campaign's folder "
                "under the same path, so put it on a shared file system."
            )


current_attempt: ContextVar[Attempt | None] = ContextVar("attempt", default=None)


class DeckSolver:
    """A solver for `run_campaign` that fills in a deck, runs a command and reads the result.

    Parameters
    ----------
    template : path, or a list of them
        The deck, which keeps its name in each run's folder. ``{{N}}`` stands for the load N,
        ``{{N / 9}}`` for a formula of the loads, and ``{{N:8}}`` for either in a field of eight
        characters. Every load must appear.
    command : list of str
        The program and its arguments. It runs in the run's folder, with no shell, and what it
        prints goes to solver.log there.
    result : callable
        A function of that folder which returns the run's value or "collapse", or raises.
    files : list of paths, default=()
        Further files, which are copied beside the deck.
    timeout : float, default=3600
        The seconds after which the command, and all that it started, is ended.
    exit_codes : list of int, optional
        The exit codes after which the result is read. Any other is an error. By default it is
        read after every code but those that a kill or a crash leaves, such as 137.

    Examples
    --------
    >>> import sys, tempfile
    >>> from pathlib import Path
    >>> folder = Path(tempfile.mkdtemp())
    >>> deck = Path(tempfile.mkdtemp()) / "rod.py"
    >>> _ = deck.write_text("print(100 / {{P}})")
    >>> def read(folder):
    ...     return float((folder / "solver.log").read_text())
    >>> DeckSolver(deck, [sys.executable, "rod.py"], read)({"P": 80.0}, folder)
    1.25
    """

    def __init__(
        self,
        template: File | Sequence[File],
        command: Sequence[File],
        result: Callable[[Path], Any],
        *,
        files: File | Sequence[File] = (),
        timeout: float = TIMEOUT,
        exit_codes: Collection[int] | None = None,
    ) -> None:
        if isinstance(command, str | PathLike) or not command:
            raise ValueError(
                'command must be a list of arguments, such as ["ccx", "part"], since no shell '
                f"splits it; got {command!r}."
            )
        if not callable(result):
            raise ValueError(f"result must be a function of a run's folder; got {result!r}.")
        self.command, self.result = [fspath(part) for part in command], result
        self.timeout = check_positive(timeout, "timeout")
        self.exit_codes = None if exit_codes is None else checked_exit_codes(exit_codes)
        self._templates = [Template(path) for path in _paths(template)]
        self._files = {path.absolute(): file_sha256(path) for path in _paths(files)}
        names = [LOG, *(path.name.casefold() for path in (*_paths(template), *self._files))]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"A run's folder would hold two files named {twice[0]}. Rename one.")

    def __call__(self, loads: Any, folder: Path) -> Any:
        """Make one run in an empty folder, at loads that are given by name."""
        names, row, folder = list(dict(loads)), list(dict(loads).values()), Path(folder)
        for name, deck in self.decks(row, names).items():
            (folder / name).write_bytes(deck)
        for path, digest in self._files.items():
            if not path.is_file() or file_sha256(Path(shutil.copy(path, folder))) != digest:
                raise AbandonedError(f"{path} changed or went during the campaign. Restore it.")
        attempt = current_attempt.get() or Attempt()
        code = attempt.exit_code = run_command(self.command, folder, self.timeout, attempt.check_in)
        self._check_exit(code)
        try:
            return self.result(folder)
        except Exception as error:
            raise ValueError(f"{reason_of(error)} (the command's exit code was {code})") from error

    def decks(self, row: Row, names: Sequence[str]) -> dict[str, bytes]:
        """The filled templates of one run, by their file names."""
        row = self.as_written(row, names)
        return {template.path.name: template.filled(row, names) for template in self._templates}

    def as_written(self, row: Row, names: Sequence[str]) -> Row:
        """Round loads to what their narrowest fields hold. Refuse a deck that lacks one."""
        fields = [field for template in self._templates for field in template.fields(names)]
        rounded: Row = []
        for column, (name, value) in enumerate(zip(names, row, strict=True)):
            if not (own := [field for field in fields if column in field.columns]):
                raise ValueError(
                    f"{' and '.join(str(each.path) for each in self._templates)} never uses the "
                    f"load {name!r}. Write {{{{{split_unit(name)[0]}}}}} where its value belongs."
                )
            widths = [field.width for field in own if field.width and not field.formula]
            text = written(value, min(widths, default=None))
            rounded.append(value if isinstance(value, str) else float(text))
        return rounded

    def setup(self) -> dict[str, Any]:
        """What a run's output depends on, besides its loads."""
        decks = {t.path.name: hashlib.sha256(t.content).hexdigest() for t in self._templates}
        files = decks | {path.name: digest for path, digest in self._files.items()}
        return {COMMAND: self.command} | {FILE + name: digest for name, digest in files.items()}

    def _check_exit(self, code: int) -> None:
        """Refuse a run that did not end by itself: a value that it left may be a partial one."""
        if code in (self.exit_codes or ()):
            return
        if means_killed(code):
            time.sleep(_WORKER_MAY_FOLLOW)
            if code < 0:
                raise ChildProcessError(f"the command was killed by signal {-code}")
            raise ChildProcessError(
                f"the command ended with the exit code {code}, as one that was killed does. If the "
                "solver ends so by itself, list all its codes in exit_codes"
            )
        if self.exit_codes:
            raise ChildProcessError(
                f"the command ended with the exit code {code}, which is not in exit_codes "
                f"({self.exit_codes}). See {LOG}"
            )


def checked_exit_codes(given: Any) -> list[int]:
    """Return one or more exit codes as a list."""
    codes = list(given) if np.iterable(given) else [given]
    if not codes or not all(type(code) is int for code in codes):
        raise ValueError(f"exit_codes must be whole numbers, such as [0, 1]; got {given!r}.")
    return codes


def reason_of(error: Exception) -> str:
    """What went wrong, with the type of any exception that is not a plain refusal."""
    return str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"


def position(name: str, names: Sequence[str]) -> int | None:
    """Find a load by its name, with or without its unit."""
    for spellings in (list(names), [split_unit(each)[0] for each in names]):
        if spellings.count(name) == 1:
            return spellings.index(name)
    return None


def _paths(given: File | Sequence[File]) -> list[Path]:
    return [Path(given)] if isinstance(given, str | PathLike) else [Path(path) for path in given]


class Field(NamedTuple):
    """One placeholder: the positions of its loads, and its formula and width if it has them."""

    columns: list[int]
    formula: ast.expr | None
    width: int | None

    def text(self, row: Row) -> str:
        """What stands in its place at these loads."""
        if self.formula is None:
            return written(row[self.columns[0]], self.width)
        try:
            value = _value(self.formula, row)
        except (ArithmeticError, TypeError, ValueError):
            value = math.nan
        if not math.isfinite(value):
            raise ValueError(f"has no value at {row}. A formula takes numbers, and must give one.")
        text = written(value, self.width, _FORMULA_DIGITS)
        if not math.isclose(float(text), value, rel_tol=_MOST_ROUNDING):
            raise ValueError(f"would hold {text} for {value:g}. Widen the field.")
        return text


class Template:
    """The bytes of a deck. All but its placeholders are written as they are."""

    def __init__(self, path: Path) -> None:
        self.path, self.content = path, read_bytes(path, MAX_FILE_BYTES)

    def fields(self, names: Sequence[str]) -> Iterator[Field]:
        """Yield each placeholder, and refuse one that cannot be filled."""
        for match in _PLACEHOLDER.finditer(self.content):
            if match[0] != _ESCAPE:
                try:
                    yield _field(match, names)
                except ValueError as error:
                    raise self._error(match, error) from None

    def filled(self, row: Row, names: Sequence[str]) -> bytes:
        """Return the deck of one run."""

        def text(match: re.Match[bytes]) -> bytes:
            try:
                return b"{{" if match[0] == _ESCAPE else _field(match, names).text(row).encode()
            except ValueError as error:
                raise self._error(match, error) from None

        return _PLACEHOLDER.sub(text, self.content)

    def _error(self, match: re.Match[bytes], problem: ValueError) -> ValueError:
        line = self.content.count(b"\n", 0, match.start()) + 1
        placeholder = match[0].decode(errors="replace")
        return ValueError(f"{self.path}, line {line}: {placeholder} {problem}")


def _field(match: re.Match[bytes], names: Sequence[str]) -> Field:
    """Parse a placeholder. The whole of it is tried as a name first, as a name may be "F-x"."""
    text = (match[1] or b"").decode(errors="replace").strip()
    width = int(match[2]) if match[2] else None
    if width is not None and width < _NARROWEST:
        raise ValueError(f"is too narrow for a number. Give it {_NARROWEST} or more.")
    if (column := position(text, names)) is not None:
        return Field([column], None, width)
    columns = []

    def translated(token: re.Match[str]) -> str:
        if token["number"]:
            return f" {float(token[0])!r} "
        if token[0] == "^":
            return "**"
        if token["name"] and (column := position(token[0].strip('"'), names)) is not None:
            columns.append(column)
            return f" loads[{column}] "
        if token[0] not in ("pi", *_FUNCTIONS):
            raise SyntaxError
        return repr(math.pi) if token[0] == "pi" else token[0]

    try:
        return Field(columns, _formula(_TOKEN.sub(translated, text)), width)
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(
            f"names no load, and is no formula of them.{suggestion(text, names)} The loads are "
            f"{listed(names)}. A formula may hold + - * / ^, pi, {', '.join(_FUNCTIONS)}, and a "
            'name with spaces in "quotation marks". Where the deck itself needs {{, write {{{{.'
        ) from None


def _formula(text: str) -> ast.expr:
    tree = ast.parse(text.strip(), mode="eval").body
    known = (ast.Constant, ast.Subscript, ast.Name, ast.Load, ast.Call, ast.BinOp, ast.UnaryOp)
    if not all(isinstance(node, (*known, *_OPERATORS)) for node in ast.walk(tree)):
        raise SyntaxError
    return tree


def _value(node: ast.expr, row: Row) -> float:
    """Work out a formula. Nothing in it is run as Python."""
    match node:
        case ast.Constant(float(number)):
            return number
        case ast.Subscript(slice=ast.Constant(int(column))) if not isinstance(row[column], str):
            return float(row[column])
        case ast.BinOp(left, sign, right):
            return _OPERATORS[type(sign)](_value(left, row), _value(right, row))
        case ast.UnaryOp(sign, operand):
            return _OPERATORS[type(sign)](_value(operand, row))
        case ast.Call(ast.Name(name), arguments):
            return _FUNCTIONS[name](*(_value(argument, row) for argument in arguments))
    return math.nan


def written(value: float | str, width: int | None, digits: int = _LOAD_DIGITS) -> str:
    """A word, or as many digits as fit. There is always a decimal point, which Nastran needs."""
    for text in [value] if isinstance(value, str) else _spellings(value, digits):
        if width is None or len(text) <= width:
            return text.rjust(width or 0)
    raise ValueError(f"{value!r} does not fit a field of {width} characters. Widen the field.")


def _spellings(value: float, most_digits: int) -> Iterator[str]:
    for digits in range(most_digits, 0, -1):
        rounded = float(f"{value:.{digits}g}") + 0.0
        if not rounded or 1e-4 <= abs(rounded) < 1e10:
            yield np.format_float_positional(rounded, trim="0")
            yield np.format_float_positional(rounded, trim=".")
        yield np.format_float_scientific(rounded, trim=".").upper()
