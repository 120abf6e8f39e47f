"""Calling a user's function or fitted regressor, and checking what comes back."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from surrogates.base._typing import FloatArray
from surrogates.base._warnings import AssumptionWarning, collected, issue


def evaluate(model: Any, points: FloatArray, names: Sequence[str], role: str) -> FloatArray:
    """Return one finite value for each row of ``points``, whose columns are ``names``."""
    if hasattr(model, "predict"):
        values = model.predict(_as_fitted(model, points, names, role))
    elif callable(model):
        try:
            values = model(points)
        except (TypeError, IndexError) as error:
            raise ValueError(
                f"{role} must take one array, with a row a point and the columns {list(names)}, "
                f"such as lambda x: 2 * x[:, 0]. It raised {error!r}."
            ) from error
    else:
        raise ValueError(f"{role} must be a function or a fitted regressor, got {model!r}.")
    values = np.asarray(values, dtype=np.float64)
    if values.shape not in [(len(points),), (len(points), 1)]:
        raise ValueError(
            f"{role} must return one value a row, shape ({len(points)},), when given an array of "
            f"shape {points.shape} with the columns {list(names)}; it returned {values.shape}."
        )
    bad = np.flatnonzero(~np.isfinite(values))
    if bad.size:
        where = ", ".join(f"{n} = {x:.6g}" for n, x in zip(names, points[bad[0]], strict=True))
        raise ValueError(
            f"{role} returned NaN or infinity at {bad.size} of {len(points)} points, the first at "
            f"{where}. It is also called far out in the tails: mend it there, or give "
            "distributions and bounds that exclude such values."
        )
    return values.ravel()


def _as_fitted(model: Any, points: FloatArray, names: Sequence[str], role: str) -> Any:
    """Give a regressor that was fitted on a table its columns by name."""
    fitted = list(getattr(model, "feature_names_in_", []))
    if not fitted:
        return points
    if len(fitted) == len(names) == 1:
        return pd.DataFrame(points, columns=fitted)
    if set(fitted) != set(names):
        raise ValueError(
            f"{role} was fitted on the columns {fitted}, but the inputs are {list(names)}. "
            "Give each column a distribution or a number, under the same name."
        )
    return pd.DataFrame(points, columns=list(names))[fitted]


@contextmanager
def warning_once() -> Iterator[None]:
    """Inside this context, a surrogate that warns on every call is heard once for each check."""
    first: dict[str, AssumptionWarning] = {}
    try:
        with collected() as held:
            yield
    finally:
        for warning in held:
            first.setdefault(warning.diagnostic, warning)
        for warning in first.values():
            issue(warning)
