"""A solver that is a program: fill in its deck, run it, and read what it wrote."""

from __future__ import annotations

import hashlib
import shutil
from collections.abc import Callable, Sequence
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from envelope.names._spelling import split_unit
from envelope.study.result._solver import COMMAND, FILE
from envelope.study.routes._inputs import file_sha256
from envelope.study.running._loads import Row
from envelope.study.running._process import LOG, run_command
from envelope.study.running._template import Template, written
from envelope.study.running._worker import AbandonedError, check_in
from surrogates.base._validation import check_positive

File = str | PathLike[str]
TIMEOUT = 3600.0


class DeckSolver:
    """A solver for `run_campaign` that fills in a deck, runs a command and reads the result.

    Parameters
    ----------
    template : path, or a list of them
        The deck, which keeps its name in each run's folder. ``{{N}}`` stands for the load N, and
        ``{{N:8}}`` for the same in a field of eight characters. Every load must appear.
    command : list of str
        The program and its arguments. It runs in the run's folder, with no shell, and what it
        prints goes to solver.log there.
    result : callable
        A function of that folder which returns the run's value or "collapse", or raises. It is
        called whatever the exit code, but not for a command that timed out or was killed.
    files : list of paths, default=()
        Further files, which are copied beside the deck.
    timeout : float, default=3600
        The seconds after which the command, and all that it started, is killed.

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
        self._templates = [Template(path) for path in _paths(template)]
        self._files = {path.absolute(): file_sha256(path) for path in _paths(files)}
        names = [LOG, *(path.name.casefold() for path in (*_paths(template), *self._files))]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"A run's folder would hold two files named {twice[0]}. Rename one.")

    def __call__(self, loads: Any, folder: Path) -> Any:
        """Make one run in an empty folder, at loads that are given by name."""
        names, row, folder = list(dict(loads)), list(dict(loads).values()), Path(folder)
        row = self.as_written(row, names)
        for template in self._templates:
            (folder / template.path.name).write_bytes(template.filled(row, names))
        for path, digest in self._files.items():
            if not path.is_file() or file_sha256(Path(shutil.copy(path, folder))) != digest:
                raise AbandonedError(f"{path} changed or went during the campaign. Restore it.")
        code = run_command(self.command, folder, self.timeout, check_in)
        try:
            return self.result(folder)
        except Exception as error:
            cause = error if type(error) is ValueError else f"{type(error).__name__}: {error}"
            raise ValueError(f"{cause} (the command's exit code was {code})") from error

    def as_written(self, row: Row, names: Sequence[str]) -> Row:
        """Round loads to what their narrowest fields hold. Refuse a deck that lacks one."""
        fields = [field for template in self._templates for field in template.fields(names)]
        rounded: Row = []
        for column, (name, value) in enumerate(zip(names, row, strict=True)):
            if not (widths := [field.width for field in fields if field.column == column]):
                raise ValueError(
                    f"{' and '.join(str(each.path) for each in self._templates)} never uses the "
                    f"load {name!r}. Write {{{{{split_unit(name)[0]}}}}} where its value belongs."
                )
            text = written(value, min(filter(None, widths), default=None))
            rounded.append(value if isinstance(value, str) else float(text))
        return rounded

    def setup(self) -> dict[str, Any]:
        """What a run's output depends on, besides its loads."""
        decks = {t.path.name: hashlib.sha256(t.content).hexdigest() for t in self._templates}
        files = decks | {path.name: digest for path, digest in self._files.items()}
        return {COMMAND: self.command} | {FILE + name: digest for name, digest in files.items()}


def _paths(given: File | Sequence[File]) -> list[Path]:
    return [Path(given)] if isinstance(given, str | PathLike) else [Path(path) for path in given]
