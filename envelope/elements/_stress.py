"""The governing stress of a linear structure, from unit load cases."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from envelope.elements._criteria import CRITERIA
from envelope.elements._governing import GoverningSearch
from surrogates.base._columns import check_loads, named_in_order
from surrogates.base._typing import FloatArray, IntArray
from surrogates.base._validation import check_choice, check_positive


class LinearStress:
    """The highest equivalent stress over all locations, by superposing unit load cases.

    Call it on (n, d) loads for (n,) stresses, or give it to `LimitState` as ``stress``.

    Parameters
    ----------
    unit_stresses : array-like of shape (locations, loads, 6)
        The stress at each location under one unit of each load, as xx, yy, zz, xy, yz, zx.
    criterion : {"von_mises", "max_principal", "tresca"}, default="von_mises"
        Each is compared with the strength in tension: "tresca" is σ₁ − σ₃. "max_principal" is
        σ₁, the greatest tension, so it sees no failure in compression.
    locations : sequence of shape (locations,), optional
        A name or number for each location. By default its position.
    load_names : sequence of str of shape (loads,), optional
        With these, the columns of a DataFrame of loads are matched by name.

    Attributes
    ----------
    n_loads : int

    Examples
    --------
    >>> unit = [[[2, 0, 0, 0, 0, 0], [0, 0, 0, 1, 0, 0]]]  # one location: tension and shear
    >>> LinearStress(unit, "tresca")([[3, 4]])
    array([10.])
    """

    def __init__(
        self,
        unit_stresses: ArrayLike,
        criterion: str = "von_mises",
        *,
        locations: Sequence[Any] | None = None,
        load_names: Sequence[str] | None = None,
    ) -> None:
        check_choice(criterion, "criterion", CRITERIA)
        self.unit_stresses, self.criterion = _check_unit_stresses(unit_stresses), criterion
        n_locations, self.n_loads, _ = self.unit_stresses.shape
        self.locations = np.arange(n_locations)
        if locations is not None:
            self.locations = _check_names(locations, n_locations, "locations").to_numpy()
        self.load_names = None
        if load_names is not None:
            names = _check_names(load_names, self.n_loads, "load_names").astype(str)
            if names.has_duplicates:
                raise ValueError(f"load_names must all differ, got {list(names)}.")
            self.load_names = tuple(names)
        self._search = GoverningSearch()

    def __call__(self, loads: ArrayLike) -> FloatArray:
        """Return the governing stress under each of (n, d) loads."""
        return self._governing(loads)[0]

    def governing_location(self, loads: ArrayLike) -> NDArray[Any]:
        """Return the location with the highest stress under each of (n, d) loads."""
        return self.locations[self._governing(loads)[1]]

    def load_scale(self, stress: float = 1.0) -> Any:
        """Return the size at which each load alone, with its worse sign, causes ``stress``.

        It suits the ``load_scale`` of `ErrorFunctionGP`, and is a Series if the loads have names.
        A load that causes no stress takes the largest of the others' sizes.
        """
        axes = np.eye(self.n_loads)
        per_unit = np.maximum(self(axes), self(-axes))
        per_unit[per_unit <= 0] = min(per_unit[per_unit > 0], default=1.0)
        scale = check_positive(stress, "stress") / per_unit
        return scale if self.load_names is None else pd.Series(scale, index=self.load_names)

    def __repr__(self) -> str:
        loads = self.n_loads if self.load_names is None else list(self.load_names)
        return f"LinearStress({self.criterion}, locations={len(self.locations)}, loads={loads})"

    def _governing(self, loads: ArrayLike) -> tuple[FloatArray, IntArray]:
        checked = check_loads(named_in_order(loads, self.load_names), self.n_loads)
        return self._search(self.unit_stresses, checked, self.criterion)


def _check_unit_stresses(unit_stresses: ArrayLike) -> FloatArray:
    try:
        unit = np.array(unit_stresses, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"unit_stresses must be a full array of numbers: {error}") from error
    if unit.ndim != 3 or unit.shape[2] != 6 or not unit.size:
        raise ValueError(
            "unit_stresses must have shape (locations, loads, 6), the last axis being xx, yy, zz, "
            f"xy, yz, zx; got {unit.shape}. Fill components that are absent with zeros."
        )
    if not np.isfinite(unit).all():
        location, load, _ = np.argwhere(~np.isfinite(unit))[0]
        raise ValueError(
            f"unit_stresses holds NaN or infinite values, the first at location {location} under "
            f"load {load}. Correct them, or leave that location out."
        )
    if not unit.any():
        raise ValueError("Every unit stress is zero, so no load could cause a failure.")
    return unit


def _check_names(names: Sequence[Any], count: int, argument: str) -> pd.Index:
    index = pd.Index([names] if isinstance(names, str) else list(names))
    if len(index) != count:
        raise ValueError(f"{argument} has {len(index)} name(s), but unit_stresses has {count}.")
    return index
