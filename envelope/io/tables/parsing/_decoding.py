"""Which encoding a text file is in."""

import codecs
import re
from pathlib import Path

from surrogates.base._warnings import warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # begins as the UTF-16 mark does, so it comes first
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROLS = [chr(code) for code in range(32) if chr(code) not in "\t\n\v\f\r\x1a"]
_STEP = 1 << 20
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
    try:
        "".encode(encoding)  # refuses codecs that are not for text, such as "zip"
        decoder = codecs.getincrementaldecoder(encoding)()
    except (LookupError, ValueError):
        raise ValueError(
            f"{encoding!r} is not a known text encoding. Try utf-8, utf-16, cp1252 or cp1251."
        ) from None
    line = 1
    for start in range(0, len(data), _STEP):
        try:
            text = decoder.decode(data[start : start + _STEP], start + _STEP >= len(data))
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
