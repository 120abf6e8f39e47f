"""Rows of a text table: finding its separator, and splitting its lines."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from enum import IntEnum
from itertools import islice
from pathlib import Path

from envelope.study._header import SAMPLE_ROWS, Record, find_header, is_comment
from envelope.study._limits import MAX_COLUMNS, MAX_LINE_CHARACTERS, MAX_ROWS
from envelope.study._numbers import is_number

SPACES, WIDE_SPACES, ONE_COLUMN = " ", "  ", ""
_SEPARATORS = ("\t", ";", "|", ",", SPACES, WIDE_SPACES, ONE_COLUMN)
_DECLARED = re.compile(r'"?sep=(.)"?[\s,;]*', re.IGNORECASE)  # Excel's first line
_TOKEN = re.compile(r'"([^"]*)"(?![^ \t])|(\[[^\[\]]*\]|\([^()]*\))(?![^ \t])|([^ \t]+)')


class _Fit(IntEnum):
    ABSENT = 0
    LAST_RESORT = 1
    PRESENT = 2
    HAS_HEADER = 3
    FITS = 4


def text_records(data: bytes, encoding: str, path: Path) -> tuple[str, Iterator[Record]]:
    """Return the separator, and the rows that are not blank."""
    if max(data.count(b"\n"), data.count(b"\r")) > MAX_ROWS + SAMPLE_ROWS:
        raise ValueError(f"{path} has more than the limit of {MAX_ROWS:,} rows. Split it.")

    def records(separator: str) -> Iterator[Record]:
        return _split(_lines(data, encoding, path), separator, path)

    declared = _DECLARED.fullmatch(next(_lines(data, encoding, path), ""))
    if declared and declared[1] in _SEPARATORS:
        return declared[1], islice(records(declared[1]), 1, None)
    ranks = {}
    for separator in _SEPARATORS:
        ranks[separator] = _rank(records(separator), separator)
        if ranks[separator] == _Fit.FITS:
            break
    best = max(ranks, key=ranks.__getitem__)
    return best[:1], records(best)  # both kinds of spaces count as SPACES


def _rank(records: Iterator[Record], separator: str) -> _Fit:
    """How well a separator explains the first rows."""
    sample: list[Record] = []
    with suppress(ValueError):  # raised again when the rows are read with this separator
        sample.extend(islice(records, SAMPLE_ROWS))
    later = [cells for _, cells in sample[len(sample) // 2 :]]
    if separator and 2 * sum(len(cells) > 1 for cells in later) < max(len(later), 1):
        return _Fit.ABSENT
    is_mark = bool(separator.strip(" "))
    header = find_header(sample)
    body = [cells for _, cells in sample[header.body :]] if header else []
    body = [cells for cells in body if not is_comment(cells)]
    if header is None or not any(is_number(cell) for cells in body for cell in cells):
        return _Fit.PRESENT if is_mark else _Fit.ABSENT if separator else _Fit.LAST_RESORT
    width = len(header.cells)
    if is_mark:
        fits = not any("".join(cells[width:]).strip() for cells in body)
    else:
        fits = all(
            len(cells) == width and all(is_number(cells[j]) for j in header.numeric)
            for cells in body
        )
    return _Fit.FITS if fits else _Fit.HAS_HEADER


def _lines(data: bytes, encoding: str, path: Path) -> Iterator[str]:
    stream = io.TextIOWrapper(io.BytesIO(data), encoding)
    number = 0
    while line := stream.readline(MAX_LINE_CHARACTERS + 1):
        number += 1
        if len(line) > MAX_LINE_CHARACTERS:
            raise ValueError(
                f"{path}, row {number} is longer than the limit of {MAX_LINE_CHARACTERS:,} "
                f"characters. A table has one case a row, in at most {MAX_COLUMNS:,} columns."
            )
        yield line.lstrip("\ufeff").rstrip("\x1a")  # DOS ends a file with Ctrl-Z


def _split(lines: Iterator[str], separator: str, path: Path) -> Iterator[Record]:
    if separator.strip(" "):
        yield from _split_csv(lines, separator, path)
        return
    for number, line in enumerate(lines, 1):
        if (line := line.strip()).strip('" \t'):
            yield number, _split_spaces(line, separator)


def _split_spaces(line: str, separator: str) -> list[str]:
    if separator == ONE_COLUMN:
        return [line[1:-1] if len(line) > 1 and line[0] == line[-1] == '"' else line]
    if separator == WIDE_SPACES:
        return re.split(r"[ \t]{2,}|\t", line)
    if line.isascii() and not re.search(r'["\[(#]', line):
        return line.split()
    cells: list[str] = []
    for quoted, bracketed, bare in _TOKEN.findall(line):
        if bracketed and cells and cells[-1][-1:].isalnum() and not is_number(cells[-1]):
            cells[-1] += f" {bracketed}"  # Px [kN] is one name
        else:
            cells.append(quoted or bracketed or bare)
    return [f"# {cells[1]}", *cells[2:]] if cells[0] == "#" and len(cells) > 1 else cells


def _split_csv(lines: Iterator[str], separator: str, path: Path) -> Iterator[Record]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            following = reader.line_num + 1
            if following - number > 1 and _swallows_rows(cells, separator):
                raise csv.Error
            if "".join(cells).strip():
                yield number, cells
            number = following
    except csv.Error:
        raise ValueError(
            f'{path}, row {number}: a quotation mark (") opens a cell that runs on over the rows '
            "below it. Close it or remove it."
        ) from None


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Say whether a cell of several lines holds what look like rows of the table."""
    for position, cell in enumerate(cells):
        first, *others = (line.split(separator) for line in cell.split("\n"))
        for parts in others:
            if len(parts) > max(position, 1) and any(map(is_number, parts)):
                return True
        if others and any(map(is_number, first[1:])):
            return True
    return False
