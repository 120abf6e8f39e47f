"""Whether a column's 1,234 or 1.234 is about one or about a thousand."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

from envelope.io.tables.parsing._numbers import NATIVE, SEPARATOR, marks_that_fit, parse_number
from envelope.names._spelling import quoted
from surrogates.base._warnings import warn

_REMEDY = "State the decimal mark: --decimal point or --decimal comma (decimal in a study file)."


@dataclass
class DecimalMarks:
    """The decimal mark of each column of one file."""

    blocks: Mapping[str, list[str]]
    separator: str | None  # None in a workbook
    stated: str | None
    _seen: dict[str, tuple[str, tuple[int, str] | None]] = field(default_factory=dict)

    def of(
        self, name: str, numeric: Callable[[], list[str]], place: Callable[[int, str], str]
    ) -> str:
        """Return a column's mark, from the user, its own cells, or the ``numeric`` columns."""
        if self.stated:
            return self.stated
        commas = any("," in block for block in self.blocks[name])
        writes_points = self.separator in (",", " ")  # as programs and English locales do
        if writes_points and not any("," in b for blocks in self.blocks.values() for b in blocks):
            return "."
        shown, doubtful = self._evidence(name)
        if shown or doubtful is None:
            return shown or "."
        others = {self._evidence(other)[0] for other in numeric() if other != name} - {""}
        if len(others) == 1:
            return others.pop()
        row, cell = doubtful
        doubt = (
            f"{place(row, name)}: {quoted(cell)} could be {parse_number(cell, '.'):g} or "
            f"{parse_number(cell, ','):g}, and nothing else in the file says which."
        )
        if not others and not commas:
            if writes_points:
                return "."
            hundreds = re.compile(r"(?:^|\x00)[-−]?[0-9]{3}(?:\x00|$)")  # 950 beside 1.200
            if self.separator != ";" and not any(map(hundreds.search, self.blocks[name])):
                warn(f"{doubt} The point is taken as the decimal mark.", "decimal_mark", _REMEDY)
                return "."
        raise ValueError(f"{doubt} {_REMEDY}")

    def _evidence(self, name: str) -> tuple[str, tuple[int, str] | None]:
        """The mark of the first cell that allows only one, and the first cell that allows both."""
        if name not in self._seen:
            self._seen[name] = _scan(self.blocks[name])
        return self._seen[name]


def _scan(blocks: list[str]) -> tuple[str, tuple[int, str] | None]:
    doubtful = None
    for row, cell in _marked_cells(blocks):
        marks = marks_that_fit(cell)
        if len(marks) == 1:
            return marks, None
        if marks and doubtful is None:
            doubtful = row, cell
    return "", doubtful


def _marked_cells(blocks: list[str]) -> Iterator[tuple[int, str]]:
    start, seen = 0, False
    common = re.compile(r"-?[1-9][0-9]{0,2}[.,][0-9]{3}")
    for block in blocks:
        if "." in block or "," in block:
            for row, cell in enumerate(block.split(SEPARATOR), start):
                if ("." not in cell and "," not in cell) or cell.startswith(NATIVE):
                    continue
                if common.fullmatch(cell):  # in doubt: one of these says as much as a million
                    if seen:
                        continue
                    seen = True
                yield row, cell
        start += block.count(SEPARATOR) + 1
