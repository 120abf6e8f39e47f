"""The user's distributions, functions and fitted regressors: checked, and evaluated."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from envelope.probability._scipy import check_parameters, frozen, quantiles_at
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import AssumptionWarning, collected, issue

#: A frozen scipy distribution of one variable or, where the argument allows it, a number.
Distribution: TypeAlias = Any


def check_distribution(value: Any, name: str, *, allow_number: bool = True) -> Distribution:
    """Return one scipy distribution, frozen, or a finite number where allowed."""
    if isinstance(value, Real) and allow_number and np.isfinite(float(value)):
        return value
    value = frozen(value)
    methods = ("ppf", "isf", "cdf", "sf", "support", "mean")
    if hasattr(value, "freeze") or not all(hasattr(value, method) for method in methods):
        hint = " Freeze it by calling it with its parameters, if any."
        raise ValueError(
            f"{name} must be a frozen scipy distribution, such as scipy.stats.norm(0, 0.05)"
            f"{', or a finite number' if allow_number else ''}; got {value!r}."
            f"{hint if hasattr(value, 'freeze') else ''}"
        )
    check_parameters(value, name)
    return value


def check_relative_error(value: Any, name: str, *, allow_number: bool = True) -> Distribution:
    """Return an error, unless it is written as a factor near 1 or as a percentage."""
    value = check_distribution(value, name, allow_number=allow_number)
    low, median, high = at_scores(value, np.array([-3.0, 0.0, 3.0]))
    if abs(median) > 0.5 or low <= -1 or high >= 1:
        raise ValueError(
            f"{name} must be a fraction around zero, well within ±1, such as "
            f"scipy.stats.uniform(-0.1, 0.2) for ±10%; it runs from {low:.3g} to {high:.3g}."
        )
    return value


def at_scores(distribution: Distribution, scores: FloatArray) -> FloatArray:
    """Return the values that are as rare as the standard normal ``scores``."""
    if isinstance(distribution, Real):
        return np.full(scores.shape, float(distribution))
    return quantiles_at(distribution, scores)


def mean_of(distribution: Distribution, name: str) -> float:
    """Return the mean, which stands for the nominal value."""
    mean = float(distribution if isinstance(distribution, Real) else distribution.mean())
    if not np.isfinite(mean):
        raise ValueError(f"{name} has no finite mean: give a distribution with lighter tails.")
    return mean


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
    """Inside this context, a surrogate that warns on every call warns once for each check."""
    first: dict[str, AssumptionWarning] = {}
    try:
        with collected() as held:
            yield
    finally:
        for warning in held:
            first.setdefault(warning.diagnostic, warning)
        for warning in first.values():
            issue(warning)
