"""Checks of the values and of the regressor that a `MarginEnvelope` is given."""

from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.utils import check_array, check_consistent_length

from envelope.boundary.margins._kinds import Kind
from surrogates import RadialGPRegressor
from surrogates.base._columns import as_frame, names_of
from surrogates.base._parallel import generator
from surrogates.base._typing import FloatArray, Seed


def check_values(
    y: Any, points: FloatArray, kind: Kind
) -> tuple[FloatArray, tuple[str, ...] | None]:
    """Return (n, modes) values, and the modes' names if y has columns."""
    if y is None:
        raise ValueError("MarginEnvelope requires y to be passed, but the target y is None.")
    y = as_frame(y)
    collapse = "+inf" if kind.name == "failure_index" else "-inf"
    try:
        values = check_array(
            y, ensure_2d=False, dtype=np.float64, ensure_all_finite=False, ensure_min_samples=2
        )
    except ValueError as error:
        raise ValueError(
            f"y must hold a number for each run, with {collapse} for one that collapsed: {error}"
        ) from error
    check_consistent_length(points, values)
    names = None
    if values.ndim == 2:
        names = names_of(y) or tuple(f"mode {k}" for k in range(values.shape[1]))
        if len(set(names)) < len(names):
            raise ValueError(f"Each mode needs a name of its own, got {list(names)}.")
    values = values.reshape(len(points), -1)
    response = kind.response(values)
    if (wrong := np.isnan(response) | (response == -np.inf)).any():
        raise ValueError(
            f"y holds {values[wrong][0]} in row {wrong.any(axis=1).argmax()}, and a NaN or that "
            f"infinity is no {kind.name!r}. Give {collapse} for a run that collapsed, and leave "
            "out one in which the solver failed."
        )
    if np.isfinite(response).sum(axis=0).min() < 2 or not np.isfinite(values).any():
        raise ValueError(
            f"Fewer than 2 runs have a value: y is {collapse} or infinity in the others, which "
            "means a collapse. Add runs at smaller loads."
        )
    return values, names


def other_regressor(regressor: Any, random_state: Seed) -> Any:
    """A seeded clone of the regressor; None for a radial one, which is fitted in any case."""
    if regressor is None or type(regressor) is RadialGPRegressor:
        return None
    if not hasattr(regressor, "fit") or not hasattr(regressor, "predict"):
        raise ValueError(
            f"regressor must have fit and predict, got {regressor!r}. State the kind by name, "
            "as in MarginEnvelope(kind='margin')."
        )
    if is_classifier(regressor):
        raise ValueError("regressor is a classifier. For pass/fail samples use SafetyEnvelope.")
    if isinstance(regressor, FrozenEstimator):
        raise ValueError(
            "A frozen regressor cannot be refitted without some runs, so its error cannot be "
            "measured. Pass the regressor itself, which is cloned."
        )
    regressor = clone(regressor)
    if random_state is not None:
        seed = int(generator(random_state).integers(2**31))
        unset = [k for k, v in regressor.get_params().items() if v is None]
        regressor.set_params(**{k: seed for k in unset if k.split("__")[-1] == "random_state"})
    return regressor
