"""A solver's file, what every reader makes of it, and the rules that the readers share.

A reader accepts what has been verified, and names the rest. It gives each finding to `Results`
under one of these names, and the worst finding of each name becomes a diagnostic:

    solver_deck          the input deck is beside the results, and belongs to them
    linear_analysis      the analysis is linear and static
    element_types        each type of element and section has been checked against a closed form
    one_point_elements   no element reads low in bending
    coarse_mesh          no element at a peak is long (only where that fails)
    stress_output        the stresses are at the surface, and are not averaged across a jump
    separate_cases       no load or support of one case acts in another
"""

import codecs
import io
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple, TextIO

import numpy as np
import pandas as pd

from surrogates.base._typing import FloatArray, IntArray
from surrogates.base._warnings import NOT_RUN, PASSED, Diagnostic

HEAD_BYTES = 1_000_000  # a Nastran banner, or a log with a listing in it, can be long
_MARKS = {
    "MYSTRAN": r"^\s*MYSTRAN Version",
    "CalculiX": r"\A\s*1C.*\n\s*(?:1U|1P|2C)|^    2C +\d+.*\n -1|^  100C.*\n -4 ",
    "Nastran": r"N A S T R A N|S T R E S S E S +I N |^1.*(?i:nastran).* PAGE +\d+\s*$",
    "Abaqus": r"^\s*Field Output (?:Report|reported at)|^\W*ODB Name\W",
    "Ansys": r"POST1 .* LISTING|^\s*PRINT \w+ +(?:NODAL|ELEMENT) SOLUTION|^ *NODE +SX +SY ",
}
_LABELS = r"(?:element|node)[ _]?(?:label|id)"

# Solvers keep results in single precision, so digits beyond the sixth are noise. Fewer than four
# more likely come from round values whose zeros were dropped than from a coarse format.
FEWEST_DIGITS, MOST_DIGITS = 4, 6
# Stresses that differ by less than this share of the highest count as equal.
UNIFORM = 0.02


class SolverFile(NamedTuple):
    """A file of results. It is read from the disk, a piece at a time, unless it has ``content``."""

    path: Path
    content: bytes | None = None
    stored: bool = False  # a result folder was fitted on it, so it must be read again

    def open(self) -> BinaryIO:
        """Return the file's bytes as a stream."""
        if self.content is not None:
            return io.BytesIO(self.content)
        if self.path.is_dir():
            raise ValueError(f"{self.path} is a folder. Name a file.")
        try:
            return self.path.open("rb")
        except FileNotFoundError:
            raise ValueError(
                f"{self.path}: there is no such file. Check its name and folder."
            ) from None
        except OSError as error:
            raise ValueError(f"{self.path} cannot be read: {error.strerror}.") from error

    def text(self) -> TextIO:
        """Return the file's lines as a stream. A stray byte can spoil a name, but no number."""
        stream = self.open()
        encoding = _encoding(stream.read(4))
        stream.seek(0)
        return io.TextIOWrapper(stream, encoding, errors="backslashreplace")

    def utf8(self) -> BinaryIO:
        """Return the file as a stream of UTF-8, also if it was saved as UTF-16."""
        stream = self.open()
        start = stream.read(4)
        stream.seek(0)
        if _encoding(start) != "utf-16":
            return stream
        with stream:
            return io.BytesIO(stream.read().decode("utf-16", "replace").encode())

    def truncated(self, sign: str) -> ValueError:
        """Return the error for a file that stops early."""
        return ValueError(
            f"{self.path} is truncated: {sign}. The highest stress may be in the missing part. "
            "Check that the program finished, and write or copy the file again."
        )

    def damaged(self, line: int, text: str) -> ValueError:
        """Return the error for a row that does not fit its table."""
        return ValueError(
            f"{self.path}, line {line} does not hold the numbers that its table should: "
            f"{text.strip()[:80]!r}. The file is truncated or damaged, or the solution failed. "
            "Write it again."
        )


def solver_of(content: bytes) -> str | None:
    """The program whose results begin with ``content``, or None for any other file."""
    head = content[:HEAD_BYTES].decode(_encoding(content), errors="replace")
    head = head.replace("\r\n", "\n").replace("\r", "\n")
    for program, mark in _MARKS.items():
        if re.search(mark, head, re.MULTILINE):
            return program
    # Scripts export Abaqus stresses with labels and components alone. A table of unit cases,
    # which may name its components in the same way, also has a column for the load.
    columns = [cell.strip('" ') for cell in re.split("[,;\t]", head.lstrip().partition("\n")[0])]
    labelled, stressed, loaded = (
        any(re.fullmatch(pattern, column, re.IGNORECASE) for column in columns)
        for pattern in (_LABELS, r"(?:S[.-])?(?:S11|Mises)", r"load\b.*")
    )
    return "Abaqus" if labelled and stressed and not loaded else None


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return "utf-8-sig"


class Entry(NamedTuple):
    """One load or support of a deck."""

    keyword: str  # such as "*CLOAD"
    label: str  # its direction or its type
    place: int | str  # its node, element or set


class Loading(NamedTuple):
    """What a deck says acts in one case."""

    loads: Mapping[Entry, float]
    supports: Collection[Entry]
    carried: Collection[Entry] = ()  # given in an earlier step, and not again in this one
    perturbs: bool = False  # the structure has the stiffness that the step before left it with


class Case(NamedTuple):
    """The stresses under one combination of loads."""

    name: str  # the file, and the step or subcase in it
    locations: pd.Index  # names, or the numbers of nodes
    stresses: FloatArray  # (locations, 6): xx, yy, zz, xy, yz, zx
    digits: int  # the significant digits that can be relied on
    axes: str = ""  # the coordinate system, where the file states one for the whole case
    loading: Loading | None = None  # None where the file does not show it
    step: tuple[str, str] | None = None  # its job and step, if it may keep earlier steps' loads
    coordinates: FloatArray | None = None  # (locations, 3)
    sets: Mapping[str, IntArray] = {}  # the rows of each named set or part

    def location(self, row: int) -> str:
        """Return the name of one location."""
        return self._replace(locations=self.locations[[row]]).location_names()[0]

    def location_names(self) -> list[str]:
        """Return the names of all locations."""
        if self.locations.dtype.kind == "i":
            return [f"node {number}" for number in self.locations.tolist()]
        return self.locations.tolist()


@dataclass
class Results:
    """All that one file holds, and what was verified of it."""

    file: SolverFile
    cases: list[Case] = field(default_factory=list)
    findings: list[tuple[str, Diagnostic]] = field(default_factory=list)
    # Stressed elements that are not read: each type's name, and other words for it.
    unread: dict[str, set[str]] = field(default_factory=dict)
    advice: dict[str, str] = field(default_factory=dict)  # for each, how to have it read
    deck: bytes | None = None  # with the files that it includes

    def passed(self, name: str, detail: str) -> None:
        """Note what was verified."""
        self.findings.append((name, Diagnostic(PASSED, detail)))

    def unknown(self, name: str, detail: str) -> None:
        """Note what the file cannot show."""
        self.findings.append((name, Diagnostic(NOT_RUN, detail)))

    def warn(self, name: str, detail: str, remedy: str) -> None:
        """Note a reason why the stresses may be too low."""
        self.findings.append((name, Diagnostic.failure(detail, remedy)))

    def refuse(self, name: str, detail: str, remedy: str) -> None:
        """Refuse the file. One that a result folder was fitted on gets a warning instead."""
        if not self.file.stored:
            raise ValueError(f"{detail} {remedy}")
        self.warn(name, detail, remedy)

    def leave_out(self, name: str, *words: str, advice: str = "") -> None:
        """Note a type of element that carries stress and is not read."""
        self.unread.setdefault(name, set()).update(word.lower() for word in (name, *words))
        self.advice[name] = advice

    def leave_out_plies(self, *words: str) -> None:
        """Note the plies of a composite, which have no one strength to compare a stress with."""
        advice = "A ply has a strength for each direction: check it with Laminate."
        self.leave_out("ply", "plies", "composite", "laminate", "layered", *words, advice=advice)

    def check_constant_stress(self, elements: IntArray, stresses: FloatArray, remedy: str) -> None:
        """Warn of elements whose nodes all have one stress, though the elements differ.

        ``elements`` numbers the element of each row. Such an element has one integration point.
        """
        order = np.argsort(elements, kind="stable")
        elements, stresses = elements[order], stresses[order]
        starts = np.flatnonzero(np.diff(elements, prepend=-1))
        within = np.count_nonzero(np.diff(stresses, axis=0, prepend=0), axis=1) > 0
        within[starts] = False
        constant = ~np.logical_or.reduceat(within, starts)
        constant &= np.diff(starts, append=len(elements)) > 2
        # Where the stress is uniform, every type of element gives its nodes one value.
        values = stresses[starts[constant]]
        if len(values) and np.ptp(values, axis=0).max() > UNIFORM * np.abs(stresses).max():
            self.warn(
                "one_point_elements",
                f"In {self.file.path.name}, some elements have the same stress at all their nodes, "
                "as those with one integration point do. With n of them through a wall, 1/n or "
                "more of its bending stress is missed.",
                remedy,
            )


def not_static(where: str, found: str, remedy: str = "") -> ValueError:
    """Return the error for results that do not add up."""
    return ValueError(
        f"{where} is {found}, so it is not a unit case: only the results of linear static "
        f"analyses can be superposed. {remedy or 'Give one linear static step for each load.'}"
    )


def components_missing(where: str, found: Iterable[str], remedy: str) -> ValueError:
    """Return the error for a table without the components of stress."""
    return ValueError(
        f"{where} has {', '.join(found)}, but not all the components of stress. Von Mises and "
        f"principal stresses of separate loads cannot be added up. {remedy}"
    )


def one_face(where: str, face: str) -> str:
    """Say that a shell's bending is not seen."""
    return (
        f"{where} has shell stresses at {face} only. Under bending the other face may govern, so "
        "both are needed."
    )


def printed_digits(values: FloatArray) -> int:
    """The fewest significant digits in which all the values can be written."""
    if len(values) > 1000 and printed_digits(values[:1000]) == MOST_DIGITS:
        return MOST_DIGITS
    sizes = np.abs(values[np.abs(values) > 1e-30])
    mantissas = sizes / 10 ** np.floor(np.log10(sizes))
    for digits in range(FEWEST_DIGITS, MOST_DIGITS):
        if np.allclose(mantissas, mantissas.round(digits - 1), rtol=0, atol=1e-9):
            return digits
    return MOST_DIGITS


def numbered_repeats(names: Iterable[str]) -> pd.Index:
    """Tell apart the rows of a location that is listed more than once."""
    series = pd.Series(list(names), dtype=object)
    repeated = series.duplicated(keep=False)
    if repeated.any():
        row = series[repeated].groupby(series[repeated]).cumcount() + 1
        series[repeated] += ", row " + row.astype(str)
    return pd.Index(series)


def joined(tables: Iterable[tuple[str, pd.DataFrame]]) -> list[tuple[str, pd.DataFrame]]:
    """Join the tables that have one title into a case, in the order of first appearance.

    Reports are appended to a file, a part or a variable at a time. A table that contradicts the
    earlier ones of its title comes from another run, and starts a new case.
    """
    cases: list[tuple[str, pd.DataFrame]] = []
    latest: dict[str, int] = {}
    for title, table in tables:
        if title in latest:
            earlier = cases[latest[title]][1]
            old, new = (each.astype(object) for each in earlier.align(table, join="inner"))
            if not ((old != new) & old.notna() & new.notna()).to_numpy().any():
                both = pd.concat([earlier, table])
                cases[latest[title]] = title, both.groupby(level=0, sort=False).first()
                continue
        latest[title] = len(cases)
        cases.append((title, table))
    return cases
