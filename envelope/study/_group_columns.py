"""Columns of batches and conditions, found unasked: to overlook one overstates the strength."""

import re
from collections.abc import Iterable

from envelope.study._names import name_key, words
from envelope.study._tables import Table

_WORDS = {"batch": "batch|batches|lots?|heat", "condition": "conditions?|environment|env"}
_FILLERS = r"(id|no|nr|num|number|code|name|material|test|environmental|\W)*"


def group_column(table: Table, kind: str, taken: Iterable[str | None] = ()) -> str | None:
    """Find the "batch" or "condition" column, under a name such as ``Batch #`` or ``Lot No.``."""
    pattern = re.compile(f"{_FILLERS}({_WORDS[kind]}){_FILLERS}")
    found = [name for name in table.carried_columns(taken) if pattern.fullmatch(name_key(name))]
    if len(found) > 1:
        raise ValueError(
            f"Each of {found} could be the {kind}. "
            f"Choose with --{kind}, or with the key {kind} in a study."
        )
    return found[0] if found else None


def possible_group_columns(table: Table, kind: str, taken: Iterable[str | None]) -> list[str]:
    """Return the other columns whose names only hint at it, such as ``Resin lot``."""
    pattern = re.compile(_WORDS[kind])
    return [
        name for name in table.carried_columns(taken) if any(map(pattern.fullmatch, words(name)))
    ]
