"""Loads that a CalculiX deck leaves on from one step to the next, which a .frd does not show."""

from collections.abc import Iterator
from itertools import dropwhile
from pathlib import Path

from surrogates.base._typing import FloatArray

_KEYWORDS = ("*CLOAD", "*DLOAD")
_Load = tuple[str, ...]  # its keyword, its node, element or set, and its direction or type


def refuse_carried_loads(results: Path, sizes: FloatArray) -> None:
    """Refuse results if the deck beside them keeps a load on where ``sizes`` takes one off."""
    deck = results.with_suffix(".inp")
    try:
        steps = list(_carried_into_each_step(deck))
    except OSError:
        return
    if len(steps) != len(sizes):  # it is of another run, or keeps its steps in other files
        return
    for step in range(1, len(steps)):
        if steps[step] and sizes[step - 1, sizes[step] == 0].any():
            keyword = steps[step][0][0]
            raise ValueError(
                f"In {deck.name}, a {keyword} of an earlier step stays on in step {step + 1}, "
                "where applied takes a load off. The unit stresses are then wrong, and a margin "
                f"could be far too high. Write {keyword}, OP=NEW in every step. If the load is "
                "taken off in another way, add a step that combines the loads, to show it."
            )


def _carried_into_each_step(deck: Path) -> Iterator[list[_Load]]:
    carried: set[_Load] = set()
    given: set[_Load] = set()
    keyword = ""
    with deck.open(encoding="ascii", errors="replace") as stream:
        lines = ("".join(line.upper().split()) for line in stream)
        for line in dropwhile(lambda line: not line.startswith("*STEP"), lines):
            fields = line.split(",")
            if line.startswith("**"):
                continue
            if line.startswith("*"):
                keyword = fields[0].replace("*DSLOAD", "*DLOAD")
                if "OP=NEW" in fields:
                    carried = {load for load in carried if load[0] != keyword}
                if keyword == "*ENDSTEP":
                    yield sorted(carried)
                    carried, given = carried | given, set()
            elif keyword in _KEYWORDS and len(fields) > 2:
                load = (keyword, *fields[:2])
                carried.discard(load)
                if fields[2].partition("E")[0].strip("+-.0"):
                    given.add(load)
