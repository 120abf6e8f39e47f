"""A CalculiX input deck as a small model: its elements, sets, sections and steps.

The rules for what a step inherits are those of the CalculiX manual, under *CLOAD, *DLOAD,
*BOUNDARY, *TEMPERATURE and *STEP. ``python -m experiments solver-decks`` runs each of them.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from envelope.io.solvers._results import Entry, Loading
from surrogates.base._typing import IntArray

STORED_DECK = ".whole.inp"  # the suffix of a result folder's copy, with its includes in place
NUMBER_WIDTH = 20  # CalculiX reads no more characters of a number
LOADS = ("*CLOAD", "*DLOAD", "*DSLOAD", "*TEMPERATURE", "*BOUNDARY")
ROTATIONS = ("4", "5", "6")
_INCLUDE = re.compile(rb"\n[ \t]*\*[ \t]*INCLUDE[ \t]*,[ \t]*INPUT[ \t]*=([^\r\n]*)", re.IGNORECASE)
_DIGITS = bytes(code if chr(code) in "0123456789" else ord(" ") for code in range(256))


class Card(NamedTuple):
    """A keyword with its options and its data, in capitals and without blanks."""

    keyword: str
    options: dict[str, str]
    data: str

    def rows(self) -> list[list[str]]:
        """The cells of each line of data, with blank ones added to make six."""
        return [(cells := line.split(",")) + [""] * (6 - len(cells)) for line in self.data.split()]


@dataclass
class Step:
    """One step, and the loads and supports that act at its end."""

    options: dict[str, str]
    cards: list[Card] = field(default_factory=list)
    loading: Loading = Loading({}, ())  # noqa: RUF009
    renews_supports: bool = False  # with *BOUNDARY, OP=NEW


class Deck:
    """The deck beside a file of results. It has no cards if there is none."""

    def __init__(self, results: Path) -> None:
        self.path = results.with_suffix(".inp")
        if not self.path.is_file() and results.with_suffix(STORED_DECK).is_file():
            self.path = results.with_suffix(STORED_DECK)
        self.missing: list[str] = []  # the files that could not be read
        self.text = self._with_includes(self.path, ()) or b""
        self.cards = list(_cards(self.text))
        self.elements: dict[str, list[int]] = {}  # by type
        self.rotating: set[int] = set()  # the nodes of shells and beams
        self.node_sets: dict[str, list[int]] = {}
        self.element_sets: dict[str, list[int]] = {}
        self.materials: dict[str, list[Card]] = {}  # the cards of their elasticity and expansion
        self.couplings: dict[int | str, Card] = {}  # *KINEMATIC or *DISTRIBUTING, by reference node
        self.steps: list[Step] = []
        self._surfaces: dict[str, list[list[str]]] = {}
        self._initial_temperatures: dict[int | str, float] = {}
        self._read_model()
        self._follow_loads()

    def named(self, *keywords: str) -> list[Card]:
        """The cards that have one of these keywords."""
        return [card for card in self.cards if card.keyword in keywords]

    def of_types(self, types: Iterable[str]) -> list[int]:
        """The elements that have one of these types."""
        return [element for kind in types for element in self.elements.get(kind, ())]

    def of_sections(self, sections: Iterable[Card]) -> list[int]:
        """The elements that have one of these sections."""
        names = [section.options.get("ELSET", "") for section in sections]
        return [element for name in names for element in self.element_sets.get(name, ())]

    def _with_includes(self, path: Path, open_files: tuple[Path, ...]) -> bytes | None:
        try:
            text = None if path in open_files else path.read_bytes()
        except (OSError, ValueError):
            text = None
        if text is None:
            self.missing.append(path.name)
            return None

        def included(line: re.Match[bytes]) -> bytes:
            name = line[1].decode("utf-8", "replace").strip(' \t,"').replace("\\", "/")
            text = self._with_includes(self.path.parent / name, (*open_files, path))
            return line[0] if text is None else text

        return _INCLUDE.sub(included, b"\n" + text.removeprefix(b"\xef\xbb\xbf").lstrip(b"\n"))

    def _read_model(self) -> None:
        material, reference, in_step = "", "", False
        for card in self.cards:
            keyword, options, _ = card
            if keyword == "*STEP":
                self.steps.append(Step(options))
            if in_step := keyword == "*STEP" or (in_step and keyword != "*ENDSTEP"):
                self.steps[-1].cards.append(card)
            if keyword == "*NODE" and "NSET" in options:
                self.node_sets.setdefault(options["NSET"], []).extend(_first_numbers(card.data))
            elif keyword == "*ELEMENT":
                self._add_elements(card)
            elif keyword == "*NSET":
                _add_to_set(self.node_sets, options.get("NSET", ""), card)
            elif keyword == "*ELSET":
                _add_to_set(self.element_sets, options.get("ELSET", ""), card)
            elif keyword == "*SURFACE":
                self._surfaces.setdefault(options.get("NAME", ""), []).extend(card.rows())
            elif keyword == "*COUPLING":
                reference = options.get("REFNODE", "")
            elif keyword in ("*KINEMATIC", "*DISTRIBUTING"):
                self.couplings |= dict.fromkeys(_members(self.node_sets, reference), card)
            elif keyword == "*MATERIAL":
                material = options.get("NAME", "")
            elif keyword in ("*ELASTIC", "*EXPANSION"):
                self.materials.setdefault(material, []).append(card)
            elif keyword == "*INITIALCONDITIONS" and options.get("TYPE") == "TEMPERATURE":
                for place, value, *_ in card.rows():
                    nodes = _members(self.node_sets, place)
                    self._initial_temperatures |= dict.fromkeys(nodes, number(value))

    def _add_elements(self, card: Card) -> None:
        kind = card.options.get("TYPE", "")
        numbers = _first_numbers(card.data)
        if solid := re.match(r"C3D(\d+)", kind):  # its nodes may go on in further lines
            cells, width = _integers(card.data), int(solid[1]) + 1
            if len(cells) % width == 0:
                numbers = cells[::width].tolist()
        self.elements.setdefault(kind, []).extend(numbers)
        if "ELSET" in card.options:
            self.element_sets.setdefault(card.options["ELSET"], []).extend(numbers)
        if re.match(r"S\d|B\d|U", kind):
            self.rotating.update(_integers(re.sub(r"\n\d+", ",", card.data)).tolist())

    def _follow_loads(self) -> None:
        """Give each step its loading. A support is a displacement of any size, zero included."""
        active: dict[Entry, float] = {}
        for card in self.cards:
            if card.keyword == "*STEP":
                break
            if card.keyword == "*BOUNDARY":
                active |= self._entries(card)
        permanent = {entry for entry, value in active.items() if not value}
        for step in self.steps:
            given: dict[Entry, float] = {}
            seen, dropped = set(), set()
            if "PERTURBATION" in step.options:
                dropped = {"*CLOAD", "*TEMPERATURE"}
            for card in (card for card in step.cards if card.keyword in LOADS):
                keyword = card.keyword.replace("*DSLOAD", "*DLOAD")
                if card.options.get("OP") == "NEW" and keyword not in seen:  # first cards only
                    dropped.add(keyword)
                seen.add(keyword)
                for entry, value in self._entries(card):
                    adds_up = keyword in ("*CLOAD", "*DLOAD")
                    given[entry] = value + given.get(entry, 0.0) if adds_up else value
            kept = {entry: value for entry, value in active.items() if entry.keyword not in dropped}
            active = kept | given
            permanent -= {entry for entry, value in given.items() if value}
            step.renews_supports = "*BOUNDARY" in dropped
            is_later = step is not self.steps[0]
            step.loading = Loading(
                loads={entry: value for entry, value in active.items() if value},
                supports={entry for entry in active if entry.keyword == "*BOUNDARY"},
                carried=kept.keys() - given.keys() - permanent if is_later else (),
                perturbs=is_later and "PERTURBATION" in step.options,
            )

    def _entries(self, card: Card) -> Iterator[tuple[Entry, float]]:
        for place, *cells in card.rows():
            if card.keyword in ("*DLOAD", "*DSLOAD"):
                yield from self._distributed(place, cells)
                continue
            for node in _members(self.node_sets, place):
                if card.keyword == "*CLOAD":
                    yield Entry("*CLOAD", cells[0], node), number(cells[1])
                elif card.keyword == "*TEMPERATURE":
                    rise = number(cells[0]) - self._initial_temperatures.get(node, 0.0)
                    yield Entry("*TEMPERATURE", "", node), rise
                    for label, cell in (("gradient", cells[1]), ("second gradient", cells[2])):
                        yield Entry("*TEMPERATURE", label, node), number(cell)
                else:
                    first, last = int(number(cells[0])), int(number(cells[1] or cells[0]))
                    for direction in range(first, min(last, 6) + 1):
                        yield Entry("*BOUNDARY", str(direction), node), number(cells[2])

    def _distributed(self, place: str, cells: list[str]) -> Iterator[tuple[Entry, float]]:
        label, size = cells[0], number(cells[1])
        if label in ("GRAV", "CENTRIF"):  # CalculiX tells them apart by their set and direction
            direction = np.array([number(cell) for cell in cells[2 : 5 if label == "GRAV" else 8]])
            direction = (direction / (np.linalg.norm(direction) or 1)).round(6) + 0.0
            yield Entry("*DLOAD", f"{label} {direction}", place), size
            return
        faces = [(place, label)]
        if label == "P" and place in self._surfaces:
            faces = [(row[0], row[1].replace("S", "P", 1)) for row in self._surfaces[place]]
        for owner, face in faces:
            for element in _members(self.element_sets, owner):
                yield Entry("*DLOAD", face, element), size


def number(cell: str, width: int = NUMBER_WIDTH) -> float:
    """A cell's value as Fortran reads it. A blank is 0, and so is what is no number."""
    try:
        value = float(re.sub(r"D|(?<=[\d.])(?=[-+])", "E", cell[:width]))
    except ValueError:
        return 0.0
    return value if np.isfinite(value) else 0.0


def _cards(text: bytes) -> Iterator[Card]:
    plain = text.translate(None, b" \t\r").upper().decode("ascii", "replace")
    for block in re.sub(r"\n\*\*[^\n]*", "", plain).split("\n*")[1:]:
        line, _, data = block.partition("\n")
        keyword, *options = line.split(",")
        pairs = (option.partition("=") for option in options if option)
        yield Card(f"*{keyword}", {key: value for key, _, value in pairs}, f"\n{data}")


def _first_numbers(data: str) -> list[int]:
    return list(map(int, re.findall(r"\n(\d+)", data)))


def _integers(data: str) -> IntArray:
    digits = data.encode("ascii", "replace").translate(_DIGITS).strip()
    return np.fromstring(digits, np.intp, sep=" ")


def _members(sets: dict[str, list[int]], name: str) -> list[int] | list[str]:
    """The numbers that a cell stands for. A set that the deck does not define stands for itself."""
    if name.isdigit():
        return [int(name)]
    return sets.get(name, [name])


def _add_to_set(sets: dict[str, list[int]], name: str, card: Card) -> None:
    members: list[int] = []
    for row in card.rows():
        if "GENERATE" in card.options:
            first, last, step = (int(number(cell)) for cell in row[:3])
            members += range(first, last + 1, step or 1)
        else:
            for cell in row:
                members += [int(cell)] if cell.isdigit() else sets.get(cell, [])
    sets.setdefault(name, []).extend(members)
