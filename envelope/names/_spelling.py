"""Column names and keys: units in them, matching in any case or spacing, and suggestions."""

import re
import unicodedata
from collections.abc import Iterable
from difflib import get_close_matches

_PREFIXED = (
    r"[kMGdmµμu]?(?:N|Pa)|daN|[kmµμu]?m|cm|k?gf?|t|lbf?s?|kips?|[kM]?psi|ksi|Msi|m?bar|in|inch|ft"
    r"|deg|rad|°|(?:°|º|deg ?)[CF]|C|K|m?s|sec|min|h|k?Hz|rpm|k?J|k?W|[µμu][εe]|%"
    r"|(?i:kn|mpa|gpa|kpa|ksi|psi|lbf|nm|knm|nmm|(?:micro)?strain|cycles|(?:kilo)?newtons?|ton(?:ne|f)?s?)"
)
_UNIT = re.compile(rf"(?:(?:{_PREFIXED})(?:\^?[234]|[²³⁴])?[ ·⋅*./-]?){{1,4}}")
_LOAD_UNIT = re.compile(
    r"(?:[kMGm]?(?:N|Pa)|daN|kgf|(?i:kn|[kmg]pa|lbf?s?|kips?|[km]?si|k?psi|k?nmm?|m?bar))"
    r"(?:[ ·⋅*./-]?(?:[cm]?m|in|ft)(?:\^?2|²)?)?|(?:in|ft)[ ·⋅*.-]?(?:lbf?s?|kips?)"
)
_BRACKETED = re.compile(r"(.*?) ?(?:\[([^\[\]]*)\]|\(([^()]*)\))")
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[^\W\d_]+|#")


def tidy(text: str) -> str:
    """Return text with single spaces, in one Unicode form, and without invisible marks."""
    visible = re.sub("[\ufeff\u200b\u200e\u200f\x01]", "", text)
    return " ".join(unicodedata.normalize("NFC", visible).split())


def unescaped(text: str) -> str:
    """Drop the apostrophe that keeps a spreadsheet from running text such as ``+45 ply``."""
    return re.sub(r"^'(?=\s*[=+@＝＋－＠-])", "", text)


def name_key(name: str) -> str:
    """Return what two spellings of one name share: no case, spaces, underscores or inner dashes."""
    folded = unicodedata.normalize("NFKC", tidy(name)).casefold()
    return re.sub(r"[\s_]+|(?<=\w)-(?=\w)", "", folded)


def forward_filled(cells: Iterable[str]) -> list[str]:
    """Return cells with each blank given the value before it, as if they were merged."""
    last = ""
    return [last := cell or last for cell in cells]


def words(name: str) -> list[str]:
    """Return the lower-case words of ``Test No.``, ``test_no`` or ``TestNo``."""
    return [word.casefold() for word in _WORD.findall(name)]


def split_unit(header: str) -> tuple[str, str | None]:
    """Split ``Px [kN]``, ``Px (kN)`` or ``Px / kN`` into a name and a unit.

    Anything in square brackets is a unit. Elsewhere only a known unit is, so that ``Load (left)``
    and ``Load (right)`` stay two names.
    """
    header = tidy(header)
    match = _BRACKETED.fullmatch(header)
    if match and match[1] and (match[2] is not None or is_unit(match[3])):
        return match[1].rstrip("_ ") or match[1], unit_of(header[match.end(1) :])
    name, *unit = re.split(r" / |, ", header, maxsplit=1)
    return (name, unit[0]) if name and unit and _UNIT.fullmatch(unit[0]) else (header, None)


def is_unit(cell: str) -> bool:
    """Say whether a cell could stand in a row of units."""
    cell = tidy(cell)
    match = _BRACKETED.fullmatch(cell)
    return unit_of(cell) is None or bool(match and not match[1]) or bool(_UNIT.fullmatch(cell[:40]))


def is_known_unit(text: str) -> bool:
    """Say whether text is a unit that is known by sight."""
    return bool(_UNIT.fullmatch(text[:40]))


def is_load_unit(unit: str | None) -> bool:
    """Say whether a unit is that of a force, a moment or a stress."""
    return bool(unit and _LOAD_UNIT.fullmatch(unit))


def same_quantity(first: str, second: str) -> bool:
    """Say whether two units are both of force, or both of stress."""
    kinds = (r"[kM]?N|daN|kgf|lbf?s?|kips?", r"[kMG]?Pa|[kM]?p?si|N/mm\^?[2²]")
    return any(all(re.fullmatch(kind, unit, re.I) for unit in (first, second)) for kind in kinds)


def unit_of(cell: str) -> str | None:
    """Return a unit without its brackets; None for a dash or a blank."""
    cell = tidy(cell)
    unit = cell[1:-1].strip() if cell[:1] + cell[-1:] in ("[]", "()") else cell
    return unit if unit.strip("-–—−/=_: ") else None


def same_unit(first: str, second: str) -> bool:
    """Compare units apart from their punctuation and case; but mN is not MN."""
    one, other = (
        re.sub(r"[\s·⋅*^]|(?<=[^\W\d])[.-](?=[^\W\d])", "", unicodedata.normalize("NFKC", unit))
        for unit in (first, second)
    )
    prefixes = {unit[0] for unit in (one, other) if re.match(r"[mM](?:N|Pa|J|W)", unit)}
    return one.casefold() == other.casefold() and len(prefixes) < 2


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the nearest known name, or "" if none is near."""
    by_key = {name_key(candidate): candidate for candidate in known}
    nearest = get_close_matches(name_key(name)[:100], by_key, n=1, cutoff=0.6)
    return f" Did you mean {by_key[nearest[0]]!r}?" if nearest else ""


def quoted(text: str) -> str:
    """Quote a user's text for a message, cut short if it is long."""
    text = tidy(text[:200])
    return repr(text if len(text) <= 60 else text[:57] + "...")


def option(flag: str, *values: str) -> str:
    """Return an option as it is typed, such as ``--loads "Max P,Q"``."""
    value = ",".join(values)
    return f"--{flag} {value}" if re.fullmatch(r"\w[\w,.-]*", value) else f'--{flag} "{value}"'


def listed(names: Iterable[str]) -> str:
    """Quote names for a message, leaving off the end of a long list."""
    shown = [quoted(name) for name in names]
    return ", ".join(shown[:20]) + (f" and {len(shown) - 20} more" if len(shown) > 20 else "")


def row_ranges(rows: Iterable[int]) -> str:
    """Write rising row numbers as ``--data-rows`` takes them, such as ``2-7,9``."""
    runs: list[list[int]] = []
    for row in rows:
        if runs and row == runs[-1][1] + 1:
            runs[-1][1] = row
        else:
            runs.append([row, row])
    return ",".join(f"{first}-{last}" if last > first else str(first) for first, last in runs)
