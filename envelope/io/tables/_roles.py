"""Roles: what each column is for, and the evidence that a table holds once that is known."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from envelope.io.tables._cells import Cells
from envelope.names._spelling import quoted
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._warnings import Diagnostic

_ONE = ("column", "outcome", "tested", "failed", "count", "batch", "specimen")
_SEVERAL = ("loads", "conditions", "margin", "last_survived", "ignore")


@dataclass(frozen=True)
class Roles:
    """Columns by role. Each field is an option and a study key; None leaves it to be found."""

    loads: Sequence[str] | None = None
    column: str | None = None  # of strengths, or of values
    margin: Sequence[str] | None = None
    last_survived: Sequence[str] | None = None
    outcome: str | None = None
    failure_label: str | int | bool | None = None
    survival_label: str | int | bool | None = None
    tested: str | None = None
    failed: str | None = None
    count: str | None = None  # how many specimens each row stands for
    batch: str | None = None
    batch_columns: bool | None = None  # each column of numbers is a batch of strengths
    conditions: Sequence[str] | None = None  # empty for none
    specimen: str | None = None
    ignore: Sequence[str] | None = None

    def spelt_as_in(self, table: Cells) -> Self:
        """Return these roles under the table's spelling; refuse a column that has two."""
        spelt: dict[str, Any] = {}
        for key, value in self.given().items():
            if key in _ONE:
                spelt[key] = table.find(value)
            elif key in _SEVERAL:
                names = [value] if isinstance(value, str) else value
                spelt[key] = [own for name in names for own in _columns_in(table, name)]
        roles = replace(self, **spelt)
        named = roles.columns()
        if twice := [name for name in named if named.count(name) > 1]:
            raise ValueError(
                f"{table.source}: column {quoted(twice[0])} is named for two uses. One column "
                "cannot serve two purposes."
            )
        return roles

    def given(self) -> dict[str, Any]:
        """Return the roles that are set, by key, as a study file records them."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return {key: value for key, value in values.items() if value is not None}

    def columns(self) -> list[str]:
        """Return every column that is named, the ignored ones included."""
        given = self.given()
        names = [[v] if key in _ONE else v for key, v in given.items() if key in _ONE + _SEVERAL]
        return [name for group in names for name in group]


def _columns_in(table: Cells, text: str) -> list[str]:
    """Split a list of names, unless it is one column's name with a comma in it."""
    whole = table.get(text)
    return [whole] if whole else [table.find(name.strip()) for name in text.split(",")]


@dataclass(frozen=True, eq=False)
class Reading:
    """A table as evidence. A row of counts gives up to two entries: failures and survivors."""

    roles: Roles  # as named or found
    used: list[str]  # the columns that play a part
    rows: IntArray  # the position in the table that each entry comes from
    loads: pd.DataFrame  # named without their units; the one column of strengths or values
    conditions: pd.DataFrame  # numbers or text; no columns if there are none
    failed: BoolArray  # False for a survivor or a run-out; all True beside margins and values
    weight: FloatArray | None = None  # how many samples each stands for, where they are counted
    batch: NDArray[Any] | None = None
    specimen: NDArray[Any] | None = None  # only where some specimen has several rows
    margins: pd.DataFrame | None = None  # ratios, never per cent; NaN for a run that collapsed
    last_survived: pd.DataFrame | None = None  # NaN where the cell is blank
    groups: NDArray[Any] | None = None  # each entry's conditions as written, such as "ETW / warp"
    understood: str = ""  # such as "20 failures, 4 run-outs (Comment = RunOut)."
    diagnostics: dict[str, Diagnostic] = field(default_factory=dict)  # for the caller to warn of

    def at(self, entries: IntArray) -> Self:
        """Return these entries of the reading."""
        taken: dict[str, Any] = {}
        for key, value in vars(self).items():
            if isinstance(value, pd.DataFrame):
                taken[key] = value.iloc[entries].reset_index(drop=True)
            elif isinstance(value, np.ndarray):
                taken[key] = value[entries]
        return replace(self, **taken)

    @property
    def inputs(self) -> pd.DataFrame:
        """The loads, then the conditions: what an envelope is fitted on."""
        return pd.concat([self.loads, self.conditions], axis=1)

    @property
    def group_codes(self) -> IntArray:
        """A number for each entry's combination of batch and conditions."""
        conditions = (column for _, column in self.conditions.items())
        return joint_codes(len(self.rows), self.batch, *conditions)

    @property
    def outcome_columns(self) -> tuple[str, ...]:
        """The columns of outcomes or of counts."""
        roles = self.roles
        return tuple(filter(None, (roles.outcome, roles.failed, roles.tested, roles.count)))


def joint_codes(count: int, *columns: Any) -> IntArray:
    """Return a number for each distinct combination of the columns that are not None."""
    codes = np.zeros(count, dtype=np.intp)
    for column in columns:
        if column is not None:
            own, levels = pd.factorize(np.asarray(column))
            codes = pd.factorize(codes * len(levels) + own)[0]
    return codes
