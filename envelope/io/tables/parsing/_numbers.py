"""Numbers as people write them: either decimal mark, grouped thousands, Fortran exponents."""

import math
import re
from collections import Counter
from contextlib import suppress
from functools import lru_cache

import numpy as np

from surrogates.base._typing import FloatArray

# A column is kept as blocks of cells joined by SEPARATOR, in a fraction of the memory of
# one string a cell. NATIVE leads a workbook's numeric cell, which no decimal mark applies to.
# Decoding refuses both characters in a file.
SEPARATOR = "\x00"
NATIVE = "\x01"

MISSING = frozenset(
    {"", "-", "--", "–", "—", "?", ".", "na", "n/a", "n.a.", "nan", "null", "none", "nil", "tbd"}
    | {"inf", "-inf", "+inf", "infinity", "-infinity", "missing"}
)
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

    One is enough, since a spoilt column of loads must be refused, not taken for notes.
    """
    starts = re.compile(r"\x00([^\w\x00]{0,3}[0-9][^\x00]*)")
    if any(resembles_number(c) for b in blocks for c in starts.findall(SEPARATOR + b)[:20]):
        return True
    cells = list(filter(None, blocks[0].split(SEPARATOR, 200)[:200]))
    if len(set(cells)) == 1 and cells[0][0].isalpha():  # such as "Rev. 1.2" on every row
        return False
    forms = Counter(re.sub(r"[-+−]?\d+", "9", cell) for cell in cells if _DECIMAL.search(cell))
    templated = max(forms.values(), default=0) * (len(set(cells)) > 2)  # such as 2.98 x 10^3
    return 2 * max(sum(map(is_marked_number, cells)), templated) > len(cells)


def is_missing(cell: str) -> bool:
    """Say whether a cell is blank, a word for "no value", or a spreadsheet error such as #N/A."""
    word = cell.strip().casefold()
    return word in MISSING or bool(re.fullmatch(r"#(?:n/a|nv|\S+[!?]|#+)", word))


def either_mark(blocks: list[str]) -> FloatArray:
    """Return a column's numbers by the decimal mark that reads most of them; NaN for the rest."""
    point = np.concatenate([parse_block(block, ".") for block in blocks])
    if not any("," in block for block in blocks):
        return point
    comma = np.concatenate([parse_block(block, ",") for block in blocks])
    return comma if np.isnan(comma).sum() <= np.isnan(point).sum() else point
