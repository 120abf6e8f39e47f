"""What reading a stress model gives."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from surrogates.base._typing import FloatArray, IntArray
from surrogates.base._warnings import Diagnostic


class Stress(NamedTuple):
    """A stress model as ``LimitState`` takes it, with its unit and where that was stated."""

    model: Any
    unit: tuple[str | None, str]
    # A model that gives a utilisation reaches 1 where the material has this strength.
    nominal_strength: float | None = None
    conditions: tuple[str, ...] = ()  # those that it takes after the loads
    # Of unit cases, where their file shows them:
    coordinates: FloatArray | None = None  # (locations, 3); NaN where unknown
    sets: Mapping[str, IntArray] = {}  # the positions of each named set or part in the locations
    axes: str = ""  # those of the six components, in a few words
    verified: Mapping[str, Diagnostic] = {}  # the checks of a solver's results

    def at(self, loads: pd.DataFrame) -> FloatArray:
        """The calculated stress at each load."""
        if hasattr(self.model, "predict"):
            return self.model.predict(loads)
        return np.ravel(self.model(loads.to_numpy()))
