"""The files that a study reads: their bytes, the columns used, and the loads that they share."""

import hashlib
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from envelope.io._limits import MAX_FILE_BYTES, read_bytes
from envelope.io.tables._table import Table, read_table
from envelope.names._spelling import listed, name_key, same_unit, split_unit, suggestion
from envelope.study.schema._toml import Section
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import collected, issue, warn

Read = TypeVar("Read")


@dataclass
class Input:
    """One file of a section."""

    section: str
    path: Path
    sha256: str
    content: bytes | None = None  # None for a solver's results, which stay on the disk
    table: Table | None = None
    used: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # how its columns were understood


@dataclass
class _Column:
    unit: str | None
    source: str  # of the unit
    is_text: bool = False


class Inputs:
    """Reads a study's files, and holds each column to one name and one unit in all of them.

    ``recorded`` holds the hashes of the files that a stored result was fitted on. These must open
    again, so one that is now refused as ambiguous is read as it was then, with a warning.
    """

    def __init__(self, study: Section, *, run_code: bool, recorded: Collection[str] = ()) -> None:
        self.study, self.run_code, self.recorded = study, run_code, recorded
        self.part = study  # what holds the evidence: the study, or one of its modes
        self.campaign = study.file.parent  # the folder that may record how its runs were made
        self.files: list[Input] = []
        self.loads: list[str] = []
        self.conditions: list[str] = []
        self._columns: dict[str, _Column] = {}  # of every mode

    @property
    def level(self) -> dict[str, Any]:
        """The arguments that give an envelope the study's promise."""
        values = self.study.values
        return {key: values[key] for key in ("pf", "confidence", "scope") if key in values}

    def unit(self, name: str) -> str | None:
        """The unit of a load or a condition."""
        return self._columns[name].unit

    def label(self, name: str) -> str:
        """The name of a load or a condition, with its unit."""
        return f"{name} [{self.unit(name)}]" if self.unit(name) else name

    def of_mode(self, mode: Section) -> Self:
        """Return the inputs of one mode, which share the files and the units with these."""
        own = copy(self)
        own.part, own.loads, own.conditions = mode, [], []
        return own

    def absorb(self, mode: Self) -> None:
        """Take in the loads and conditions of a mode that has been read."""
        if self.loads and set(mode.loads) != set(self.loads):
            raise mode.part.error(
                None,
                f"has the loads {listed(mode.loads)}, but the modes before it have "
                f"{listed(self.loads)}. Give every mode the same loads.",
            )
        self.loads = self.loads or mode.loads
        self.conditions += [name for name in mode.conditions if name not in self.conditions]

    def read(self, section: Section) -> Input:
        """Read a section's file, and keep it to be copied."""
        path = _existing(section, section.path("file"))
        content = read_bytes(path, MAX_FILE_BYTES)
        self.files.append(Input(section.name, path, hashlib.sha256(content).hexdigest(), content))
        return self.files[-1]

    def large_files(self, section: Section) -> list[Input]:
        """Note a section's files, to be copied, without holding them in memory."""
        paths = [_existing(section, path) for path in section.paths("file")]
        files = [Input(section.name, path, file_sha256(path)) for path in paths]
        self.files += files
        return files

    def table(self, section: Section, *, cases: bool = False) -> Table:
        """Read a section's file as a table. No row of load ``cases`` is taken for a summary."""
        return self.reading(section, lambda table: table, cases=cases)[0]

    def reading(
        self, section: Section, read: Callable[[Table], Read], *, cases: bool = False
    ) -> tuple[Table, Read]:
        """Return a section's table, and what ``read`` makes of it."""
        file = self.read(section)

        def attempt(recorded: bool) -> tuple[Table, Read]:
            with collected() as held:
                options = section.reader_options()
                file.table = read_table(file.path, **options, cases=cases, recorded=recorded)
                found = read(file.table)
            for warning in held:
                issue(warning)
            return file.table, found

        if file.sha256 not in self.recorded:
            return attempt(recorded=False)
        if self.study.values["format"] > 1:  # the columns that format 1 records may be guesses
            with suppress(ValueError):
                return attempt(recorded=False)
        return attempt(recorded=True)

    def use(self, section: Section, columns: Iterable[str | None], *notes: str) -> None:
        """Note which columns of a section's table played a part, and how they were understood."""
        file = next(file for file in self.files if file.section == section.name)
        file.used, file.notes = list(dict.fromkeys(filter(None, columns))), list(notes)

    def define_loads(self, units: Mapping[str, str | None], source: str) -> None:
        """Take the loads from the file that defines them, and any unit it lacks from ``loads``."""
        asked = self.part.values["loads"] = _one_each(self.part.values.get("loads"), units)
        self.loads = self._define("loads", units, asked, source)

    def define_named_loads(self) -> None:
        """Take the loads from the key ``loads``, unless a file has defined them."""
        if not self.loads:
            units = dict(map(split_unit, self.part.values["loads"]))
            if len(units) < len(self.part.values["loads"]):
                raise self.part.error("loads", "names a load twice.")
            self.define_loads(units, str(self.study.file))

    def conditions_in(self, table: Table) -> list[str] | None:
        """Those of the study's conditions that a table has; None if the study names none."""
        if "conditions" not in self.part:
            return None
        return [text for text in self.part.values["conditions"] if table.get(text)]

    def define_conditions(self, table: Table, conditions: pd.DataFrame) -> pd.DataFrame:
        """Take conditions from a table of evidence, and return them under the study's names."""
        if not conditions.shape[1]:
            return conditions
        units = {name: table.units[name] for name in conditions}
        asked = _one_each(self.conditions_in(table), units)
        if len(asked) >= len(self.part.values.get("conditions", ())):
            self.part.values["conditions"] = asked
        names = self._define("conditions", units, asked, table.source)
        self.conditions = list(dict.fromkeys(self.conditions + names))
        conditions = conditions.set_axis(names, axis=1)
        for name in conditions.select_dtypes(exclude="number"):
            self._columns[name].is_text = True
        return conditions

    def agree(self, name: str, unit: str | None, source: str) -> None:
        """Refuse a unit other than the column's; a column without one takes this."""
        known = self._columns[name]
        require_same_unit(repr(name), (known.unit, known.source), (unit, source))
        if unit and not known.unit:
            known.unit, known.source = unit, source

    def cases_in(
        self, table: Table, others: Iterable[str | None] = (), conditions: list[str] | None = None
    ) -> pd.DataFrame:
        """Return a further table's loads and conditions, by name. ``others`` are accounted for."""
        names = self.loads + (self.conditions if conditions is None else conditions)
        own, stated = {n: table.find(n) for n in names}, {n: self.unit(n) for n in names}
        source = self._columns[names[0]].source
        for name, column in own.items():
            self.agree(name, table.units[column], table.source)
        hidden = {table.find(name) for name in others if name} - set(own.values())
        words = [name for name in names if self._columns[name].is_text]
        return table.without(hidden).matching_loads(stated, source, words)

    def origin(self) -> FloatArray:
        """The preload, in the order of the loads."""
        origin = dict.fromkeys(self.loads, 0.0)
        for text, value in self.study.values.get("preload", {}).items():
            name, unit = find_load(text, origin, self.study, "preload")
            self.agree(name, unit, str(self.study.file))
            origin[name] = value
        return np.array(list(origin.values()))

    def _define(
        self, key: str, units: Mapping[str, str | None], asked: list[str], source: str
    ) -> list[str]:
        """Declare columns, under the spelling of any file that was read before."""
        others = self.conditions if key == "loads" else self.loads
        earlier = {name_key(name): name for name in self._columns}
        names: list[str] = []
        for (own, unit), text in zip(units.items(), asked, strict=True):
            name = own if own in self._columns else earlier.get(name_key(own), own)
            if name in (*names, *others):
                raise self.part.error(key, f"has {own!r} twice, or as a load and as a condition.")
            column = self._columns.setdefault(name, _Column(unit, source))
            unit_asked = split_unit(text)[1] if text != own else None
            if bool(column.unit) != bool(unit or unit_asked) and column.source != source:
                warn(
                    f"{name!r} has a unit in only one of {column.source} and {source}. The same "
                    "unit is assumed.",
                    "unit_assumed",
                    "State it in both.",
                )
            self.agree(name, unit, source)
            self.agree(name, unit_asked, str(self.study.file))
            names.append(name)
        return names


def find_load(text: str, loads: Iterable[str], study: Section, key: str) -> tuple[str, str | None]:
    """Return the load that a study's key names in any case or spacing, and any unit given."""
    (bare, unit), names = split_unit(text), list(loads)
    found = [bare] if bare in names else [n for n in names if name_key(n) == name_key(bare)]
    if len(found) != 1:
        raise study.error(
            key, f"names {text!r}, but the loads are {listed(names)}.{suggestion(bare, names)}"
        )
    return found[0], unit


def require_same_unit(
    quantity: str, first: tuple[str | None, str], second: tuple[str | None, str]
) -> None:
    """Refuse two (unit, source) pairs whose units are both given and differ."""
    if first[0] and second[0] and not same_unit(first[0], second[0]):
        raise ValueError(
            f"{quantity} is in {first[0]} in {first[1]}, but in {second[0]} in {second[1]}. "
            "Units are not converted: use the same one in both."
        )


def stated_unit(section: Section, table: Table | None, column: str = "") -> tuple[str | None, str]:
    """Return the unit of a section's stresses, from its header or its ``unit``, and the source."""
    in_study = section.text("unit", None), f"{section.file} ({section.name}.unit)"
    if table is None or not table.units[column]:
        return in_study if table is None or in_study[0] else (None, table.source)
    require_same_unit(repr(column), (table.units[column], table.source), in_study)
    return table.units[column], table.source


def _one_each(asked: list[str] | None, found: Collection[str]) -> list[str]:
    """The study's words for each column, which may give a unit. A table splits "Px,Py" in two."""
    split = [name.strip() for names in asked or () for name in names.split(",")]
    return next((each for each in (asked, split) if each and len(each) == len(found)), list(found))


def file_sha256(path: Path) -> str:
    """The hash of a file of any size."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _existing(section: Section, path: Path) -> Path:
    if not path.is_file():
        nearby = [near.name for near in path.parent.glob("*")]
        raise section.error(
            "file",
            f"names {path}, and there is no such file.{suggestion(path.name, nearby)} "
            "Paths start from the study's folder.",
        )
    return path
