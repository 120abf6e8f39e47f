"""What reading a stress model gives."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from surrogates.base._typing import FloatArray


class Stress(NamedTuple):
    """A stress model as ``LimitState`` takes it, with its unit and where that was stated."""

    model: Any
    unit: tuple[str | None, str]
    # A model that gives a utilisation reaches 1 where the material has this strength.
    nominal_strength: float | None = None
    conditions: tuple[str, ...] = ()  # those that it takes after the loads

    def at(self, loads: pd.DataFrame) -> FloatArray:
        """The calculated stress at each load."""
        if hasattr(self.model, "predict"):
            return self.model.predict(loads)
        return np.ravel(self.model(loads.to_numpy()))
