"""Parse: the rows of a text file. Its encoding and its separator are found from its content."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from enum import IntEnum
from itertools import chain, islice, repeat
from pathlib import Path
from typing import NamedTuple

import numpy as np

from envelope.io._limits import MAX_COLUMNS, MAX_LINE_CHARACTERS, MAX_ROWS
from envelope.io.tables._header import (
    SAMPLE_ROWS,
    Header,
    Layout,
    Record,
    find_header,
    is_comment,
    is_rule,
    transpose,
)
from envelope.io.tables._numbers import SEPARATOR, is_number
from surrogates.base._typing import IntArray
from surrogates.base._warnings import warn

SPACES, WIDE_SPACES, ONE_COLUMN = " ", "  ", ""
_SEPARATORS = ("\t", ";", "|", ",", SPACES, WIDE_SPACES, ONE_COLUMN)
_CHARACTERS_AT_ONCE, _BYTES_AT_ONCE = 50_000, 1 << 20
_ROWS_AT_ONCE = 200  # so few that they are freed before the garbage collector looks at them
_DECLARED = re.compile(r'"?sep=(.)"?[\s,;]*', re.IGNORECASE)  # Excel's first line
_TOKEN = re.compile(r'"([^"]*)"(?![^ \t])|(\[[^\[\]]*\]|\([^()]*\))(?![^ \t])|([^ \t]+)')
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # begins as the UTF-16 mark does, so it comes first
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROLS = [chr(code) for code in range(32) if chr(code) not in "\t\n\v\f\r\x1a"]
_SOME_UTF8 = re.compile(rb"[\xc2\xc3][\xa0-\xbf]|\xe2[\x80\x88][\x80-\xbf]")  # such as é, ° or −


def find_encoding(data: bytes, path: Path, encoding: str | None = None) -> str:
    """Return an encoding that turns all of ``data`` into text.

    A byte-order mark decides; then the user's choice; then UTF-16 by its zero bytes, UTF-8, and
    last the Western Windows code page, which is a guess and warns.
    """
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    stated = marked or encoding or _unmarked_utf16(data[:4096])
    line = _undecodable_line(data, stated or "utf-8", path)
    if line is None:
        return stated or "utf-8"
    remedy = "Save it as UTF-8, or name a table's code page, as in --encoding cp1251."
    if stated or _SOME_UTF8.search(data) or _undecodable_line(data, "cp1252", path):
        raise ValueError(f"{path}, row {line}: the text is not valid {stated or 'UTF-8'}. {remedy}")
    warn(
        f"{path}, row {line} is not UTF-8, so the file is read as Windows-1252. Numbers are not "
        f"affected, but letters may look wrong.",
        "encoding",
        remedy,
    )
    return "cp1252"


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _undecodable_line(data: bytes, encoding: str, path: Path) -> int | None:
    """Return the first line that the encoding cannot read, if any. Refuse a binary file."""
    try:
        "".encode(encoding)  # refuses codecs that are not for text, such as "zip"
        decoder = codecs.getincrementaldecoder(encoding)()
    except (LookupError, ValueError):
        raise ValueError(
            f"{encoding!r} is not a known text encoding. Try utf-8, utf-16, cp1252 or cp1251."
        ) from None
    line = 1
    for start in range(0, len(data), _BYTES_AT_ONCE):
        try:
            end = start + _BYTES_AT_ONCE
            text = decoder.decode(data[start:end], end >= len(data))
        except UnicodeError as error:
            return line + data.count(b"\n", start, start + getattr(error, "start", 0))
        if control := next((character for character in _CONTROLS if character in text), None):
            line += text.count("\n", 0, text.index(control))
            raise ValueError(
                f"{path}, row {line}: this is not a text file, or it is damaged (it holds the "
                f"control character {control!r}). Save it again as UTF-8 text."
            )
        line += text.count("\n")
    return None


class Block(NamedTuple):
    """Rows of data, by column."""

    numbers: IntArray
    columns: list[str]  # each one's cells, joined


class _Fit(IntEnum):
    """How well a separator explains the first rows, from worst to best."""

    ABSENT = 0
    LAST_RESORT = 1
    PRESENT = 2
    HAS_HEADER = 3
    FITS = 4


class TextFile:
    """A text table. Its rows are those that are not blank."""

    def __init__(self, data: bytes, path: Path, encoding: str | None, layout: Layout) -> None:
        if max(data.count(b"\n"), data.count(b"\r")) > MAX_ROWS + SAMPLE_ROWS:
            raise ValueError(f"{path} has more than the limit of {MAX_ROWS:,} rows. Split it.")
        self._data, self._path, self._layout = data, path, layout
        self._encoding = find_encoding(data, path, encoding)
        declared = _DECLARED.fullmatch(next(self._lines(1), ""))
        if declared and declared[1] in _SEPARATORS:
            self._first, self._separator = 2, declared[1]
        else:
            self._first = 1
            self._separator = self._best_separator()
        self.separator = self._separator[:1]  # both kinds of spaces count as SPACES

    def __iter__(self) -> Iterator[Record]:
        return _split(self._lines(self._first), self._separator, self._path, self._first)

    def body(self, first: int, width: int) -> Iterator[Block | list[Record]]:
        """Yield the rows from this line on, as columns while they are plain and of this width."""
        lines = self._lines(first)
        while batch := list(islice(lines, _ROWS_AT_ONCE)):
            if columns := _plain_columns(batch, self._separator, width):
                yield Block(np.arange(first, first + len(batch)), columns)
            else:  # a quoted cell may run on into the next batch
                rest = chain(batch, lines) if '"' in "".join(batch) else batch
                yield from in_batches(_split(rest, self._separator, self._path, first))
            first += len(batch)

    def _best_separator(self) -> str:
        ranks = {}
        for separator in _SEPARATORS:
            rows: Iterable[Record] = _until_error(_split(self._lines(1), separator, self._path, 1))
            if self._layout.transposed:
                rows = transpose(list(islice(rows, MAX_COLUMNS)))[1]
            ranks[separator] = _rank(self._layout.sample(rows), separator, self._layout)
            if ranks[separator] == _Fit.FITS:
                break
        return max(ranks, key=ranks.__getitem__)

    def _lines(self, first: int) -> Iterator[str]:
        return islice(chain.from_iterable(self._line_batches()), first - 1, None)

    def _line_batches(self) -> Iterator[list[str]]:
        stream, number = io.TextIOWrapper(io.BytesIO(self._data), self._encoding), 1
        while text := stream.read(_CHARACTERS_AT_ONCE):
            text += stream.readline(MAX_LINE_CHARACTERS + 1)
            # Files that were joined keep their byte-order marks, and DOS ends one with Ctrl-Z.
            lines = text.replace("\ufeff", "").replace("\x1a", "").removesuffix("\n").split("\n")
            longest = max(lines, key=len)
            if len(longest) > MAX_LINE_CHARACTERS:
                raise ValueError(
                    f"{self._path}, row {number + lines.index(longest)} is longer than the limit "
                    f"of {MAX_LINE_CHARACTERS:,} characters. A table has one case a row."
                )
            number += len(lines)
            yield lines


def in_batches(records: Iterator[Record]) -> Iterator[list[Record]]:
    """Yield a few rows at a time."""
    while batch := list(islice(records, _ROWS_AT_ONCE)):
        yield batch


def may_hold_remarks(text: str) -> bool:
    """Say whether any of this text could be a comment or a ruled line."""
    return any(map(text.__contains__, ("#", "---", "===", "___", "─", "━", "═")))


def lacks_only_a_note(cells: list[str], header: Header) -> bool:
    """Say whether a row has all its numbers, and stops just before a last column of words."""
    ends_there = header.numeric[-1:] == [len(cells) - 1] == [len(header.cells) - 2]
    return ends_there and all(is_number(cells[j]) for j in header.numeric)


def _until_error(records: Iterator[Record]) -> Iterator[Record]:
    with suppress(ValueError):  # raised again if the rows are read with this separator
        yield from records


def _rank(sample: list[Record], separator: str, layout: Layout) -> _Fit:
    data = [cells for number, cells in sample if number >= layout.start]
    later = [cells for cells in data[len(data) // 2 :] if not is_rule(cells)]
    split = len(later) if layout.transposed and sample[1:] else sum(len(c) > 1 for c in later)
    if separator and 2 * split < max(len(later), 1):
        return _Fit.ABSENT
    is_mark = bool(separator.strip(" "))
    header = find_header(sample, layout)
    body = [cells for _, cells in sample[header.body :]] if header else []
    body = [cells for cells in body if not is_comment(cells) and not is_rule(cells)]
    if header is None or not any(is_number(cell) for cells in body for cell in cells):
        return _Fit.PRESENT if is_mark else _Fit.ABSENT if separator else _Fit.LAST_RESORT
    width = len(header.cells)
    if width > MAX_COLUMNS:
        fits = is_mark  # it is refused as soon as it is read
    elif is_mark:
        fits = not any("".join(cells[width:]).strip() for cells in body)
    else:
        full = [cells for cells in body if not lacks_only_a_note(cells, header)]
        fits = 2 * len(full) > len(body) and all(
            len(cells) == width and all(is_number(cells[j]) for j in header.numeric)
            for cells in full
        )
    return _Fit.FITS if fits and any(header.cells) else _Fit.HAS_HEADER


def _plain_columns(lines: list[str], separator: str, width: int) -> list[str]:
    """Split many lines at once, with no list for each. Return nothing if any is irregular."""
    if not separator.strip(" ") or set(map(str.count, lines, repeat(separator))) != {width - 1}:
        return []
    text = separator.join(lines)
    if '"' in text or may_hold_remarks(text):
        return []
    cells = text.split(separator)
    if not text.isascii() or any(space in text for space in " \t\v\f" if space != separator):
        cells = list(map(str.strip, cells))
    columns = [cells[j::width] for j in range(width)]
    return list(map(SEPARATOR.join, columns)) if any(map(all, columns)) else []


def _split(lines: Iterable[str], separator: str, path: Path, first: int) -> Iterator[Record]:
    """Yield the rows that are not blank, of lines that are numbered from ``first``."""
    if not separator.strip(" "):
        for number, line in enumerate(lines, first):
            if "".join(cells := _split_spaces(line.strip(), separator)).strip():
                yield number, cells
        return
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    number = first
    try:
        for cells in reader:
            following = first + reader.line_num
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


def _split_spaces(line: str, separator: str) -> list[str]:
    if separator == ONE_COLUMN:
        return [line[1:-1] if len(line) > 1 and line[0] == line[-1] == '"' else line]
    if separator == WIDE_SPACES:
        return re.split(r"[ \t]{2,}|\t", line)
    if line.isascii() and not re.search(r'["[(#]', line):
        return line.split()
    cells: list[str] = []
    for in_quotes, bracketed, bare in _TOKEN.findall(line):
        if bracketed and cells and cells[-1][-1:].isalnum() and not is_number(cells[-1]):
            cells[-1] += f" {bracketed}"  # Px [kN] is one name
        else:
            cells.append(in_quotes or bracketed or bare)
    return [f"# {cells[1]}", *cells[2:]] if len(cells) > 1 and cells[0] == "#" else cells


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
