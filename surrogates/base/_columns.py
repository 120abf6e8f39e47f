"""Matching columns to loads by name, for every kind of data frame."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from surrogates.base._typing import FloatArray

Names = tuple[str, ...] | None


def as_frame(table: Any) -> Any:
    """Return any data frame, or a mapping of columns, as a pandas frame with flat labels.

    The levels of a MultiIndex are joined by spaces. What has no columns is returned as it is.
    """
    if isinstance(table, pd.DataFrame):
        if not any(isinstance(label, tuple) for label in table.columns):
            return table
        return table.set_axis([_flat(label) for label in table.columns], axis=1)
    if isinstance(table, Mapping) and not sparse.issparse(table):
        return as_frame(pd.DataFrame({name: np.atleast_1d(table[name]) for name in table}))
    labels = getattr(table, "column_names", getattr(table, "columns", None))
    if labels is not None and not callable(labels):
        return pd.DataFrame({label: np.asarray(table[label]) for label in labels})
    if hasattr(table, "__dataframe__"):
        return pd.api.interchange.from_dataframe(table)
    return table


def names_of(table: Any) -> Names:
    """Return the names of a frame's columns, or None where it has only positions."""
    frame = as_frame(table)
    if isinstance(frame, pd.DataFrame) and any(isinstance(label, str) for label in frame.columns):
        return tuple(map(str, frame.columns))
    return None


def named_in_order(loads: Any, names: Names) -> Any:
    """Put a frame's columns, or a series labelled by load, in the order of ``names``."""
    if isinstance(loads, pd.Series) and names:
        labels = [_flat(label) for label in loads.index]
        labelled = len(names) > 1 and all(isinstance(label, str) for label in labels)
        if labelled or set(labels) == set(names):
            loads = loads.to_frame().T
    frame = as_frame(loads)
    if not isinstance(frame, pd.DataFrame):
        return frame
    return frame.iloc[:, column_order(frame, names)]


def column_order(frame: pd.DataFrame, names: Names) -> list[int]:
    """Return the position in a frame of each of ``names``. Unnamed columns keep their order."""
    given = names_of(frame)
    if names is None or given is None:
        return list(range(frame.shape[1]))
    if sorted(given) != sorted(names):
        raise ValueError(
            f"The load columns are {list(given)}, but the model's feature names are "
            f"{list(names)}. Pass exactly those columns, in any order."
        )
    return [given.index(name) for name in names]


def values_by_name(values: Any, names: Sequence[str] | None, argument: str) -> Any:
    """Return values that are labelled by load as a list in the order of ``names``.

    Values with no labels are returned as they are.
    """
    labelled = labelled_values(values)
    if labelled is None:
        return values
    if names is None or sorted(labelled) != sorted(names):
        raise ValueError(
            f"{argument} names the loads {list(labelled)}, but the columns of X are "
            f"{'unnamed' if names is None else list(names)}. Use the same names, or a list."
        )
    return [labelled[name] for name in names]


def labelled_values(values: Any) -> dict[str, Any] | None:
    """Return a mapping, a series or a frame's columns by name; None where there are no names."""
    if not isinstance(values, Mapping):
        values = as_frame(values)
    if not hasattr(values, "items"):
        return None
    labelled = {_flat(label): value for label, value in values.items()}
    return labelled if labelled and all(isinstance(key, str) for key in labelled) else None


def position(column: Any, names: Names, width: int, argument: str) -> int:
    """Return the position of a column that is given by name or by position."""
    if names and (label := _flat(column)) in names:
        return names.index(label)
    whole = isinstance(column, int | np.integer) and not isinstance(column, bool)
    if whole and 0 <= column < width:
        return int(column)
    known = f"one of {list(names)}, or " if names else ""
    raise ValueError(
        f"{argument} names {column!r}, but {argument} must give {known}a position from 0 to "
        f"{width - 1}."
    )


def positions(columns: Any, names: Names, width: int, argument: str) -> list[int]:
    """Return the sorted positions of none, one or several columns."""
    if columns is None:
        return []
    several = not isinstance(columns, str) and hasattr(columns, "__iter__")
    return sorted(
        {position(c, names, width, argument) for c in (columns if several else [columns])}
    )


def check_loads(loads: ArrayLike, n_loads: int) -> FloatArray:
    """Return finite (n, d) loads. A vector is one load case, or with one load a list of cases."""
    try:
        array = np.asarray(loads, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Loads must hold numbers only: {error}.") from error
    given = array.shape
    if array.ndim < 2:
        array = array.reshape((-1, 1) if n_loads == 1 else (1, -1))
    if array.ndim != 2 or array.shape[1] != n_loads or not len(array):
        raise ValueError(
            f"Loads must have shape (n, {n_loads}), one row a load case; got shape {given}."
        )
    if not np.isfinite(array).all():
        bad = np.flatnonzero(~np.isfinite(array).all(axis=1))
        raise ValueError(
            f"{bad.size} load case(s) hold NaN or infinite values, the first in row {bad[0]}. "
            "Correct or remove them."
        )
    return array


def _flat(label: Any) -> Any:
    return " ".join(map(str, label)).strip() if isinstance(label, tuple) else label
