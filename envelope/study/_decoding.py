"""Which encoding a text file is in."""

import codecs
import re
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # begins as the UTF-16 mark does, so it comes first
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
_STEP = 1 << 20
WINDOWS = "cp1252"


def find_encoding(data: bytes, path: Path, encoding: str | None = None) -> str:
    """Return an encoding that turns all of ``data`` into text.

    A byte-order mark decides; then the user's choice; then UTF-16 by its zero bytes, UTF-8, and
    last ``WINDOWS``, which is a guess.
    """
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    stated = marked or encoding or _unmarked_utf16(data[:4096])
    for candidate in [stated] if stated else ["utf-8", WINDOWS]:
        line = _undecodable_line(data, candidate, path)
        if line is None:
            return candidate
    raise ValueError(
        f"{path}, row {line}: the text is not valid {stated or 'UTF-8 or Windows-1252'}. "
        "Save the file as UTF-8, or name a table's encoding, as in --encoding cp1251."
    )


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
        if control := _CONTROL.search(text):
            line += text.count("\n", 0, control.start())
            raise ValueError(
                f"{path}, row {line}: this is not a text file, or it is damaged (it holds the "
                f"control character {control[0]!r}). Save it again as UTF-8 text."
            )
        line += text.count("\n")
    return None
