"""A stress model that is a function of the loads."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from envelope.elements._laminate import Laminate
from envelope.elements._stress import LinearStress
from surrogates.base._columns import Names
from surrogates.base._conditions import Condition
from surrogates.base._typing import FloatArray

_MOST_LOADS_TRIED = 24


class FunctionStress:
    """A function of (n, d) loads, taken as exact."""

    uncertain, df = False, np.inf
    conditions: tuple[Condition, ...] = ()

    def __init__(self, function: Callable[[FloatArray], Any]) -> None:
        self.function = function
        self.n_loads: int | None = getattr(function, "n_loads", None)
        self.names: tuple[str, ...] | None = getattr(function, "load_names", None)
        self.convex = isinstance(function, LinearStress)
        self.proportional = isinstance(function, LinearStress | Laminate)  # from zero load

    def __call__(self, loads: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The stress at each load, and its standard deviation."""
        n_cases, n_loads = loads.shape
        # On a square table, a function that takes rows for columns would return the right shape.
        given = loads[np.r_[:n_cases, 0]] if n_cases == n_loads > 1 else loads
        try:
            stress = self.function(given.copy())
        except (IndexError, TypeError) as error:
            raise ValueError(
                f"stress raised {type(error).__name__}: {error}. It is called with one array of "
                "shape (n, d), a row a load case: take each load by position, as in loads[:, 0]."
            ) from error
        return checked_stress(stress, given)[:n_cases], np.zeros(n_cases)

    def of_loads(self, names: Names) -> "FunctionStress":
        """The same model for loads with these names, if it can tell them apart by name."""
        if self.names or not names or not hasattr(self.function, "with_loads"):
            return self
        return FunctionStress(self.function.with_loads(names))

    def governing(self, loads: FloatArray) -> dict[str, NDArray[Any]]:
        """The ``mode`` and ``location`` of the highest stress, as far as the model names them."""
        asked = {n: getattr(self.function, f"governing_{n}", None) for n in ("mode", "location")}
        return {name: np.asarray(method(loads)) for name, method in asked.items() if method}

    @cached_property
    def loads_read(self) -> int | None:
        """How many columns the function reads, found by trial; None if it reads all it is given."""
        if hasattr(self.function, "load_counts"):
            return None
        for n_loads in range(1, _MOST_LOADS_TRIED):
            loads = np.ones((_MOST_LOADS_TRIED + 1, n_loads))
            stress = self._attempt(loads)
            if stress is not None:
                wider = self._attempt(np.column_stack([loads, np.full(len(loads), np.nan)]))
                ignored = wider is None or (np.isfinite(stress).all() and np.all(wider == stress))
                return n_loads if ignored else None
        return None

    def _attempt(self, loads: FloatArray) -> FloatArray | None:
        try:
            with np.errstate(all="ignore"):
                stress = np.asarray(self.function(loads.copy()), dtype=np.float64)
        except Exception:  # a trial of the wrong width; a real call shows any real fault
            return None
        return stress.ravel() if stress.shape in {(len(loads),), (len(loads), 1)} else None


def checked_stress(values: Any, loads: FloatArray) -> FloatArray:
    """Return one number a load case, or say what the stress model did wrong."""
    stress = np.asarray(values)
    if stress.dtype.kind not in "fiu" or stress.shape not in {(len(loads),), (len(loads), 1)}:
        raise ValueError(
            f"stress must return one real number a load case, shape ({len(loads)},) for loads of "
            f"shape {loads.shape}; got {stress.dtype} of shape {stress.shape}. Work on columns, "
            "as in loads[:, 0], and return the governing stress only."
        )
    stress = stress.astype(np.float64).ravel()
    if np.isnan(stress).any():
        raise ValueError(
            f"stress returned NaN at the load {loads[np.isnan(stress).argmax()].tolist()}. The "
            "search runs from the origin to beyond the boundary: return inf where the part has "
            "collapsed, or give LimitState the bounds within which the model holds."
        )
    return stress.clip(-1e150, 1e150)
