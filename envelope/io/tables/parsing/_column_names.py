"""Each column's name and unit, from a header of one or two lines and any row of units."""

import re
from collections import Counter
from typing import NamedTuple

from envelope.io.tables.parsing._header import Header
from envelope.io.tables.parsing._numbers import SEPARATOR
from envelope.io.tables.parsing._rows import filled
from envelope.names._headings import is_label, names_condition, names_load
from envelope.names._spelling import (
    filled_on,
    is_known_unit,
    quoted,
    same_unit,
    split_unit,
    tidy,
    unit_of,
)

_SYMBOL = 3  # characters: under "Batch", X2 is a symbol for it and not a part of its name


class Column(NamedTuple):
    """One column that has a name or a value."""

    position: int
    unit: str | None
    aliases: tuple[str, ...]
    unnamed: bool


def name_columns(header: Header, blocks: list[list[str]], source: str) -> dict[str, Column]:
    """Return the columns by name. One with values and no name is given "column 3" or the like."""
    own = [split_unit(cell) for cell in header.cells]
    repeats = Counter(name for name, _ in own)
    upper = [*map(tidy, header.upper), *[""] * len(own)]
    spread = filled_on(upper)
    columns: dict[str, Column] = {}
    for j, (name, unit) in enumerate(own):
        below = unit_of(header.units[j]) if j < len(header.units) else None
        if j not in header.numeric and not is_known_unit(below or ""):  # numbers may be sparse
            below = None
        if unit and below and not same_unit(unit, below):
            raise ValueError(
                f"{source}, column {quoted(name)}: the header says {unit} and the row below it "
                f"says {below}. Keep the right one."
            )
        if not name:
            if any(block.strip(SEPARATOR) for block in blocks[j]):
                columns[f"column {j + 1}"] = Column(j, below, (), unnamed=True)
            continue
        over, above = _name_and_unit(spread[j])
        is_title = filled(header.upper) == 1 and bool(upper[0])
        if (
            j not in header.numeric
            or is_label(name, None)
            or (is_title and not names_load(name, None))
        ):
            above = None
        if not upper[j] and names_condition(name, None):  # it may stand beyond the merged cell
            above = None
        aliases: tuple[str, ...] = ()
        if over and over != name and not is_title:
            aliases = (f"{over} {name}",)
            if header.ruled or repeats[name] > 1:
                name, aliases = aliases[0], (name, *[over] * (len(name) <= _SYMBOL))
        if name in columns:
            raise ValueError(
                f"{source}: two columns are named {quoted(name)} (the second is column {j + 1}). "
                "Rename or remove one."
            )
        columns[name] = Column(j, unit or below or above, aliases, unnamed=False)
    return columns


def _name_and_unit(cell: str) -> tuple[str, str | None]:
    """Of a cell over the header, such as ``Load [kN]``, ``Load in kN`` or ``kN``."""
    if is_known_unit(unit_of(cell) or "") and cell not in ("C", "K"):  # those may be grades
        return "", unit_of(cell)
    name, unit = split_unit(re.sub(r" in (\S+)$", r" (\1)", cell))
    return (name, unit) if unit and (is_known_unit(unit) or cell.endswith("]")) else (cell, None)
