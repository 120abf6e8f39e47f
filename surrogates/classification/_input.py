"""The rows that a fitted classifier is asked about."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import validate_data

from surrogates.base._columns import as_frame
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray


def check_rows(estimator: Any, space: LoadSpace, X: Any) -> FloatArray:
    """Return (n, d) points. Any kind of frame is matched by name, and a bare vector is refused."""
    if space.has_words or (space.names and isinstance(as_frame(X), pd.DataFrame)):
        return space.points(X)
    return validate_data(estimator, X, dtype=np.float64, reset=False)
