"""What every reader returns, and the rules that they share."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from envelope.io.solvers._files import SolverFile
from surrogates.base._typing import FloatArray

COMPONENTS = ["xx", "yy", "zz", "xy", "yz", "zx"]
# Solvers keep results in single precision, so digits beyond the sixth are noise. Fewer than four
# more likely come from round values whose zeros were dropped than from a coarse format.
FEWEST_DIGITS, MOST_DIGITS = 4, 6


class Case(NamedTuple):
    """The stresses under one combination of loads."""

    name: str  # the file, and the step or subcase in it
    locations: pd.Index  # names, or the numbers of nodes
    stresses: FloatArray  # (locations, 6), in the order of COMPONENTS
    digits: int  # the significant digits that can be relied on
    axes: str = ""  # the coordinate system, where the file states one for the whole case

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
    """All that one file holds."""

    cases: list[Case] = field(default_factory=list)
    # Stressed elements that are not read: each type's name, and other words for it.
    unread: dict[str, set[str]] = field(default_factory=dict)
    advice: str = ""  # how to make the program write them in a form that is read

    def leave_out(self, name: str, *words: str) -> None:
        """Note a type of element that carries stress and is not read."""
        self.unread.setdefault(name, set()).update(word.lower() for word in (name, *words))

    def leave_out_plies(self, *words: str) -> None:
        """Note the plies of a composite, which have no one strength to compare a stress with."""
        self.leave_out("ply", "plies", "composite", "laminate", "layered", *words)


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


def one_face(where: str, face: str, remedy: str) -> ValueError:
    """Return the error for a shell whose bending is not seen."""
    return ValueError(
        f"{where} has shell stresses at {face} only. Under bending the other face may govern, so "
        f"both are needed. {remedy}"
    )


def printed_digits(values: FloatArray) -> int:
    """The fewest significant digits in which all the values can be written."""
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
            old, new = earlier.align(table, join="inner")
            if not ((old != new) & old.notna() & new.notna()).to_numpy().any():
                both = pd.concat([earlier, table])
                cases[latest[title]] = title, both.groupby(level=0, sort=False).first()
                continue
        latest[title] = len(cases)
        cases.append((title, table))
    return cases


def damaged(file: SolverFile, line: int, text: str) -> ValueError:
    """Return the error for a row that does not fit its table."""
    return ValueError(
        f"{file.path}, line {line} does not hold the numbers that its table should: "
        f"{text.strip()[:80]!r}. The file is truncated or damaged, or the solution failed. "
        "Write it again."
    )
