"""Parse: numbers as people write them, with either decimal mark, thousands, or exponents."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain

import numpy as np

from envelope.names._spelling import quoted, tidy
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import warn

# A column is kept as blocks of cells joined by SEPARATOR, in a fraction of the memory of
# one string a cell. NATIVE leads a workbook's numeric cell, which no decimal mark applies to.
# Decoding refuses both characters in a file.
SEPARATOR = "\x00"
NATIVE = "\x01"

_PLAIN = str.maketrans(
    dict.fromkeys("−–‒‐‑－﹣", "-")
    | dict(zip("０１２３４５６７８９．，＋", "0123456789.,+", strict=True))
    | dict.fromkeys("\u00a0\u202f\u2009\u2007'’", " ")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f", "")
)
_GRAMMAR = {
    mark: re.compile(
        rf"(?P<sign>[+-]?) ?(?=[{mark}]?[0-9])"
        rf"(?P<whole>[0-9]*|[1-9][0-9]{{0,2}}(?P<gap>[ {group}])(?:[0-9]{{3}}(?P=gap))*[0-9]{{3}}"
        rf"|[1-9][0-9]?(?:[{group}][0-9]{{2}})+[{group}][0-9]{{3}})"  # 12,34,567 in India
        rf"(?:[{mark}](?P<fraction>[0-9]*))?"
        # Fortran writes 1.5D+03, and drops the letter from a three-digit exponent: 0.15-100.
        rf"(?:[eEdD](?P<power>[+-]?[0-9]+)|(?<=[0-9]{{3}})(?P<bare>[+-][123][0-9]{{2}}))?"
    )
    for mark, group in (".,", ",.")
}
_SIMPLE = {mark: f"0123456789eEdD+-{mark}{SEPARATOR}".encode() for mark in ".,"}
_GROUPED = {
    mark: re.compile(
        rf"(?:[+-]?+(?:[1-9][0-9]{{0,2}}+(?:[ {group}][0-9]{{3}})++|[0-9]++)"
        rf"(?:[{mark}][0-9]*+)?+\x00)++"
    )
    for mark, group in (".,", ",.")
}
_WITH_UNIT = re.compile(r"[<>~≈≤≥$€£(=\"]* ?[+-]?[.,]?[0-9][0-9., ]*[^0-9]{0,12}(?<![0-9])")
_SHORT_EXPONENT = re.compile(r"([+-]?(?:[0-9]+\.[0-9]*|\.[0-9]+))([+-][0-9]{1,2})")  # Nastran's
_DECIMAL = re.compile(r"(?<![\w.,:/])(?<!\w-)\d+[.,٫]\d+(?![-.,:/_]?\d)")
_MARKED = re.compile(
    r"(?:[^\w\s]{0,3} ?|[^\W\d]{1,14}(?:\.? |[.=:] ?)[^\w\s]?(?=[0-9]*[.,][0-9])|\w{1,8} ?= ?)"
    r"(?:(?:[0-9]+ )?[0-9]+/(?:2|4|8|16|32|64)|[+-]?[0-9]*[.,]?[0-9]+(?:[eE][+-]?[0-9]+)?)"
    r"(?: ?(?:±|\+/?-) ?[0-9.,]+|(?<=[.,][0-9]) ?[-–] ?[0-9.,]+)?"
    r"(?![0-9]|[-.,/:_][0-9]|[-_][^\W\d])"
    r"(?:(?: |(?<=[0-9]))[^\d\s_]{1,12}(?:(?<=[mn^])[234])?){0,2}\)?"
)
_STATE_THE_MARK = (
    "State the decimal mark: --decimal point or --decimal comma (decimal in a study file)."
)


def parse_number(cell: str, decimal: str) -> float:
    """Return a cell's value with this decimal mark, or NaN if it is not a finite number."""
    if cell.startswith(NATIVE):
        value = float(cell[1:])
    else:
        match = _GRAMMAR[decimal].fullmatch(cell.translate(_PLAIN).strip())
        if not match or (match["bare"] and not match["fraction"]):
            return math.nan
        whole = re.sub("[ .,]", "", match["whole"])
        power = match["power"] or match["bare"] or 0
        if power and whole != match["whole"]:  # 1.234E+03 has no thousands to group
            return math.nan
        value = float(f"{match['sign']}0{whole}.{match['fraction'] or 0}e{power}")
    return value if math.isfinite(value) else math.nan


def parse_block(block: str, decimal: str) -> FloatArray:
    """Return ``parse_number`` of each cell in a joined block, quickly where all are simple."""
    simple = block if block.isascii() and "'" not in block else block.translate(_PLAIN)
    group = "," if decimal == "." else "."
    if (group in simple) != (" " in simple) and _GROUPED[decimal].fullmatch(simple + SEPARATOR):
        simple = simple.replace(group, "").replace(" ", "")
    if not simple.encode(errors="replace").translate(None, _SIMPLE[decimal]):
        cells = simple.replace(",", ".").replace("D", "e").replace("d", "e").split(SEPARATOR)
        with suppress(ValueError):
            values = np.fromiter(map(float, cells), np.float64, len(cells))
            return np.where(np.isfinite(values), values, np.nan)
    return np.array([parse_number(cell, decimal) for cell in block.split(SEPARATOR)])


def marks_that_fit(cell: str) -> str:
    """Return the decimal marks with which a cell is a number: "", ".", "," or ".,"."""
    return "".join(mark for mark in ".," if not math.isnan(parse_number(cell, mark)))


@lru_cache(maxsize=4096)  # finding the header asks of the same cells many times
def is_number(cell: str) -> bool:
    """Say whether a cell is a number with either decimal mark."""
    return bool(marks_that_fit(cell) or _SHORT_EXPONENT.fullmatch(cell.strip()))


def short_exponent(cell: str) -> tuple[float, bool]:
    """Return the value of Nastran's ``29.8-1``, or NaN; and whether it may be a range instead."""
    if not (match := _SHORT_EXPONENT.fullmatch(cell)):
        return math.nan, False
    is_range = cell[0].isdigit() and match[1][-1] != "." and float(match[1]) < -int(match[2])
    return float(f"{match[1]}e{match[2]}"), is_range


def loose_number(cell: str) -> float:
    """Return the number that a cell most likely holds, to compare but never to use; or NaN."""
    bare = re.sub(r"^[^0-9+−.,-]*|[^0-9]*$", "", cell)
    for mark in ",." if bare.rfind(",") > bare.rfind(".") else ".,":
        if not math.isnan(value := parse_number(bare, mark)):
            return value
    return short_exponent(bare)[0]


def is_marked_number(cell: str) -> bool:
    """Say whether a cell is a number however it is marked: ``2.98 N/mm2``, ``±2.98``, ``ca. 2.9``.

    Dates, times and codes such as ``S-01`` or ``3-12`` are not.
    """
    return bool(_MARKED.fullmatch(cell[:60].translate(_PLAIN).strip()))


def resembles_number(cell: str) -> bool:
    """Say whether a cell is a number, or one with something attached: ``12 kN``, ``>500``."""
    return is_number(cell) or bool(_WITH_UNIT.fullmatch(cell[:60].translate(_PLAIN).strip()))


def holds_numbers(blocks: list[str]) -> bool:
    """Say whether a column has any number, or is mostly numbers with marks on them.

    One number is enough, since a damaged column of loads must be refused, not taken for notes.
    """
    starts = re.compile(r"\x00([^\w\x00]{0,3}[0-9][^\x00]*)")
    if any(resembles_number(c) for b in blocks for c in starts.findall(SEPARATOR + b)[:20]):
        return True
    cells = list(filter(None, blocks[0].split(SEPARATOR, 200)[:200]))
    if len(set(cells)) == 1 and cells[0][0].isalpha():  # such as "Rev. 1.2" on every row
        return False
    forms = Counter(re.sub(r"[-+−]?\d+", "9", cell) for cell in cells if _DECIMAL.search(cell))
    templated = max(forms.values(), default=0) if len(set(cells)) > 2 else 0  # as 2.98 x 10^3
    return 2 * max(sum(map(is_marked_number, cells)), templated) > len(cells)


def either_mark(blocks: list[str]) -> FloatArray:
    """Return a column's numbers by the decimal mark that reads most of them; NaN for the rest."""
    point = np.concatenate([parse_block(block, ".") for block in blocks])
    if not any("," in block for block in blocks):
        return point
    comma = np.concatenate([parse_block(block, ",") for block in blocks])
    return comma if np.isnan(comma).sum() <= np.isnan(point).sum() else point


def last_digit(cell: str) -> float:
    """Return the value of a number's last digit: 0.01 for 12.50."""
    match = re.search(r"\d+(?:[.,](\d+))?(?:[eE]([+-]?\d{1,2}))?\D*$", cell)
    return 10.0 ** (int(match[2] or 0) - len(match[1] or "")) if match else 1.0


def word_of(cell: str) -> str:
    """Return a cell in the one spelling by which outcomes are compared."""
    text = tidy(unicodedata.normalize("NFKC", cell))
    number = parse_number(cell.replace(",", "."), ".")
    return f"{number + 0:g}" if number in (0, 1, -1) else text.casefold().strip(".")


@dataclass
class DecimalMarks:
    """Decides, for each column of one file, whether 1,234 is about one or about a thousand."""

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
        writes_points = self.separator in (",", " ")  # as programs and English locales do
        if writes_points and not any("," in b for blocks in self.blocks.values() for b in blocks):
            return "."
        shown, ambiguous = self._evidence(name)
        if shown or ambiguous is None:
            return shown or "."
        others = {self._evidence(other)[0] for other in numeric() if other != name} - {""}
        if len(others) == 1:
            return others.pop()
        row, cell = ambiguous
        cause = (
            f"{place(row, name)}: {quoted(cell)} could be {parse_number(cell, '.'):g} or "
            f"{parse_number(cell, ','):g}, and nothing else in the file says which."
        )
        if not others and not any("," in block for block in self.blocks[name]):
            if writes_points:
                return "."
            hundreds = re.compile(r"(?:^|\x00)[-−]?[0-9]{3}(?:\x00|$)")  # 950 beside 1.200
            if self.separator != ";" and not any(map(hundreds.search, self.blocks[name])):
                detail = f"{cause} The point is taken as the decimal mark."
                warn(detail, "decimal_mark", _STATE_THE_MARK)
                return "."
        raise ValueError(f"{cause} {_STATE_THE_MARK}")

    def _evidence(self, name: str) -> tuple[str, tuple[int, str] | None]:
        if name not in self._seen:
            self._seen[name] = _first_marks(self.blocks[name])
        return self._seen[name]


def _first_marks(blocks: list[str]) -> tuple[str, tuple[int, str] | None]:
    """Return the mark of the first cell that allows only one; or else the first to allow both."""
    ambiguous = None
    either = re.compile(r"-?[1-9][0-9]{0,2}[.,][0-9]{3}")  # far quicker than parsing it twice
    for row, cell in enumerate(chain.from_iterable(block.split(SEPARATOR) for block in blocks)):
        if ("." in cell or "," in cell) and not cell.startswith(NATIVE):
            marks = ".," if either.fullmatch(cell) else marks_that_fit(cell)
            if len(marks) == 1:
                return marks, None
            if marks and ambiguous is None:
                ambiguous = row, cell
    return "", ambiguous
