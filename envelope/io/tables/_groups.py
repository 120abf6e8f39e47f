"""Batches, conditions and specimens, found unasked: to overlook one overstates the strength."""

import unicodedata
from collections.abc import Iterable
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from envelope.io.tables._cells import Cells
from envelope.io.tables._columns import could_be_id
from envelope.io.tables.parsing._numbers import is_number
from envelope.names._headings import is_note, names_group, names_specimen
from envelope.names._spelling import filled_on, option, quoted
from surrogates.base._typing import BoolArray, IntArray

_HEAD = 50_000  # rows in which an ID that repeats will have done so
_STEPPED_SPECIMENS = 5  # so many that each end in their one failure are no chance


def group_columns(table: Cells, kind: str) -> list[str]:
    """Find the "batch" or "condition" columns, under names such as ``Batch #`` or ``Lot No.``."""
    return [
        name
        for name in table.names
        if not table.units[name] and any(names_group(title, kind) for title in table.titles(name))
    ]


def only_batch(table: Cells, found: list[str]) -> str | None:
    """Return the column of batches, if there is one; refuse several."""
    if len(found) > 1:
        table.doubt(
            f"{table.source}: each of {found} could be the batch.",
            "Choose with --batch (batch in a study file).",
        )
    return found[0] if len(found) == 1 else None


def group_labels(table: Cells, name: str) -> list[str]:
    """Return each row's group. One that is named once, on its first row, holds until the next.

    "dry", "Dry" and "dry." are one group, under the first of them; "a" and "A" are two.
    """
    cells = table.text(name)
    named = list(filter(None, cells))
    if cells[0] and len(named) <= len(cells) / 2 and all(a != b for a, b in pairwise(named)):
        cells = filled_on(cells)
    elif len(named) < len(cells):
        table.text(name, allow_blank=False)
    first: dict[str, str] = {}
    spelt = {cell: first.setdefault(_label_key(cell), cell) for cell in dict.fromkeys(cells)}
    return cells if len(first) == len(spelt) else list(map(spelt.__getitem__, cells))


def _label_key(cell: str) -> str:
    text = " ".join(unicodedata.normalize("NFKC", cell).split()).removesuffix(".")
    return text.casefold() if len(text) > 2 else text


def read_conditions(table: Cells, names: Iterable[str], *, as_labels: bool) -> pd.DataFrame:
    """Return conditions as numbers or as text. Only ``as_labels`` may a column mix the two."""
    columns: dict[str, Any] = {}
    for name in names:
        labels = group_labels(table, name)
        numeric = [is_number(label) for label in set(labels)]
        if all(numeric) and "" in table.cells(name):
            columns[name] = pd.Series(table.numbers(name, allow_blank=True)).ffill()
        elif all(numeric) or (not as_labels and 2 * sum(numeric) > len(numeric)):
            columns[name] = table.numbers(name)
        else:
            columns[name] = labels
    return pd.DataFrame(columns, index=range(len(table)))


def joint_codes(count: int, *columns: Any) -> IntArray:
    """Return a number for each distinct combination of the columns that are not None."""
    codes = np.zeros(count, dtype=np.intp)
    for column in columns:
        if column is not None:
            own, levels = pd.factorize(np.asarray(column))
            codes = pd.factorize(codes * len(levels) + own)[0]
    return codes


def specimen_codes(table: Cells, name: str, cells: IntArray) -> IntArray:
    """Return a number for each specimen. IDs start afresh in each batch and condition."""
    try:
        ids: NDArray[Any] = np.array(group_labels(table, name), dtype=object)
    except ValueError:  # a row with no ID is a specimen of its own
        ids = np.array([cell or row for row, cell in enumerate(table.cells(name))], dtype=object)
    return joint_codes(len(table), cells, ids)


def repeated_ids(spare: Cells, cells: IntArray) -> str | None:
    """Return the column of specimens' IDs, if every such column repeats one within a batch."""
    named = [name for name in spare.names if names_specimen(name) and not spare.units[name]]
    if any(len(set(spare.cells(name))) == len(spare) for name in named):
        return None
    counts = {name: specimen_codes(spare, name, cells).max() + 1 for name in named}
    best = max(counts, key=counts.__getitem__, default=None)
    return best if best and 1 < counts[best] < len(spare) else None


def stepped_specimens(
    spare: Cells, cells: IntArray, loads: pd.DataFrame, failed: BoolArray
) -> str | None:
    """Return the column whose repeats are the steps of one specimen, by its name or its pattern."""
    if name := repeated_ids(spare, cells):
        steps = _steps(specimen_codes(spare, name, cells), loads, failed)
        if not steps["revived"].any() and loads.shape[1]:
            return name
        if not loads.shape[1]:
            spare.doubt(
                f"{spare.source}: IDs repeat in {quoted(name)}.",
                f"To count each specimen once, add {option('specimen', name)}. If every row is a "
                f"specimen of its own, add {option('ignore', name)}.",
            )
            return None
        spare.doubt(
            f"{spare.place(int(steps['row'][steps['revived']].iloc[0]), name)}: this ID stands on "
            "several rows, which cannot be steps of one test, as it survives a load that it fails.",
            f"If they are different specimens, add {option('ignore', name)} (ignore in a study "
            f"file), or name the batches with --batch. If {quoted(name)} names batches, add "
            f"{option('batch', name)}.",
        )
        return None
    return _steps_by_pattern(spare, cells, loads, failed) if loads.shape[1] else None


def _steps_by_pattern(
    spare: Cells, cells: IntArray, loads: pd.DataFrame, failed: BoolArray
) -> str | None:
    """A column under any name, each of whose values ends in one failure, at its highest load."""
    numeric = spare.numeric_names()
    for name in spare.names:
        head = list(islice(spare.cells(name), _HEAD))
        if is_note(name) or len(set(head)) == len(head):
            continue
        if name in numeric and not (could_be_id(spare, name) and _go_up_in_ones(head)):
            continue
        codes = specimen_codes(spare, name, cells)
        if np.bincount(codes, failed).max() != 1:
            continue
        steps = _steps(codes, loads.drop(columns=name, errors="ignore"), failed)
        ended = (steps["failures"] == 1) & (steps["rows"] > 1)
        if steps["revived"].any() or ended.sum() < _STEPPED_SPECIMENS:
            continue
        if name not in numeric:
            return name
        spare.doubt(
            f"{spare.source}: {quoted(name)} could be a load, or the ID of a specimen in steps.",
            f"Add {option('specimen', name)}, or name the loads with --loads.",
        )
    return None


def _go_up_in_ones(cells: list[str]) -> bool:
    numbers = set(map(float, filter(str.isdecimal, cells))) or {0.0}
    return max(numbers) - min(numbers) < 2 * len(numbers)


def _steps(codes: IntArray, loads: pd.DataFrame, failed: BoolArray) -> pd.DataFrame:
    """Each specimen's rows and failures, and whether it survives more than a load that it fails."""
    size = np.square(loads / loads.abs().max().replace(0, 1)).sum(axis=1)
    rows = pd.DataFrame(
        {"row": range(len(codes)), "fell": size.where(failed), "held": size.where(~failed)}
    ).groupby(codes)
    return pd.DataFrame(
        {
            "row": rows["row"].max(),
            "rows": rows.size(),
            "failures": rows["fell"].count(),
            "revived": rows["held"].max() > rows["fell"].min(),
        }
    )
