"""Checks of arguments that many estimators and functions take."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surrogates.base._columns import values_by_name
from surrogates.base._limits import MAX_COUNT, MAX_DRAWS
from surrogates.base._typing import FloatArray, IntArray


def check_fraction(value: Any, name: str) -> float:
    """Return a probability that lies strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0.0 < float(value) < 1.0:
        raise ValueError(
            f"{name} must be a number strictly between 0 and 1, got {value!r}. "
            "Write a percentage as a fraction: 10% is 0.1."
        )
    return float(value)


def check_positive(value: Any, name: str, *, allow_zero: bool = False) -> float:
    """Return a finite number above zero (or at it, with ``allow_zero``)."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if not np.isfinite(number) or number < 0 or (number == 0 and not allow_zero):
        wanted = "zero or more" if allow_zero else "above zero"
        raise ValueError(f"{name} must be a finite number, {wanted}; got {value!r}.")
    return number


def check_count(value: Any, name: str, minimum: int = 1, maximum: int | None = MAX_COUNT) -> int:
    """Return a whole number in the range. A count that costs nothing needs no ``maximum``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    if maximum is not None and int(value) > maximum:
        raise ValueError(
            f"{name} is {value:,}, above the limit of {maximum:,}. Check it, or ask for fewer."
        )
    return int(value)


def check_draws(size: int, samples: int, names: str) -> None:
    """Refuse a simulation of ``samples`` samples of ``size`` values that would not end."""
    if (draws := int(size) * int(samples)) > MAX_DRAWS:
        raise ValueError(
            f"{names} ask for {draws:,} values, above the limit of {MAX_DRAWS:,}. Ask for fewer."
        )


def check_choice(value: Any, name: str, choices: Collection[Any]) -> None:
    """Refuse a value that is not one of ``choices``."""
    if not any(value is c or (isinstance(value, str) and value == c) for c in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_sample(values: ArrayLike, name: str, minimum: int = 1) -> FloatArray:
    """Return one finite sample, given as a vector or as a single column."""
    try:
        sample = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers only: {error}.") from error
    if sample.ndim == 2 and sample.shape[1] == 1:
        sample = sample[:, 0]
    if sample.ndim != 1:
        raise ValueError(f"{name} must be one list of values, shape (n,); got {sample.shape}.")
    bad = np.flatnonzero(~np.isfinite(sample))
    if bad.size:
        raise ValueError(
            f"{name} holds {bad.size} NaN or infinite value(s), the first at position {bad[0]}. "
            "Correct or remove them."
        )
    if sample.size < minimum:
        raise ValueError(f"{name} needs at least {minimum} value(s), got {sample.size}.")
    return sample


def check_weights(sample_weight: ArrayLike | None, n_rows: int) -> FloatArray:
    """Return how many times each row counts."""
    if sample_weight is None:
        return np.ones(n_rows)
    weights = np.asarray(sample_weight, dtype=np.float64)
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise ValueError(f"sample_weight must have shape ({n_rows},), got {weights.shape}.")
    if not np.all(np.isfinite(weights) & (weights >= 0)):
        raise ValueError("sample_weight counts repeated rows: it must be finite and not negative.")
    if not weights.any():
        raise ValueError("Every sample_weight is zero: at least one weight must be above zero.")
    return weights


def check_groups(
    labels: ArrayLike | None, n_rows: int, name: str, each: str = "value"
) -> IntArray | None:
    """Return the batch or specimen of each row as a number from 0, in order of first appearance."""
    if labels is None:
        return None
    column = np.asarray(labels, dtype=object)
    if column.shape not in {(n_rows,), (n_rows, 1)}:
        raise ValueError(f"{name} needs one label a {each}, shape ({n_rows},); got {column.shape}.")
    codes = pd.factorize(column.ravel())[0]
    if (codes < 0).any():
        row = np.argmax(codes < 0)
        raise ValueError(
            f"{name} is missing at position {row}: there is no label in row {row}. Give every "
            f"{each} one."
        )
    return codes


def check_bounds(bounds: ArrayLike, name: str = "bounds") -> FloatArray:
    """Return a (d, 2) array of finite lower and upper limits."""
    try:
        box = np.atleast_2d(np.asarray(bounds, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold one (lower, upper) pair a variable: {error}") from error
    if box.ndim != 2 or box.shape[1] != 2 or not np.isfinite(box).all():
        raise ValueError(
            f"{name} must hold one finite (lower, upper) pair a variable, shape (d, 2); "
            f"got shape {box.shape}: {box.tolist()}."
        )
    wrong = np.flatnonzero(box[:, 0] >= box[:, 1])
    if wrong.size:
        raise ValueError(
            f"{name}[{wrong[0]}] is {box[wrong[0]].tolist()}: "
            "give the lower limit first, below the upper one."
        )
    return box


def check_origin(origin: ArrayLike | None, n_loads: int, names: Any = None) -> FloatArray:
    """Return the load from which rays start. Values labelled by load are matched to ``names``."""
    if origin is None:
        return np.zeros(n_loads)
    given = values_by_name(origin, None if names is None else list(names), "origin")
    preload = check_sample(np.ravel(given), "origin")
    if len(preload) != n_loads:
        raise ValueError(
            f"origin must hold one value for each of the {n_loads} load(s), got {preload.tolist()}."
        )
    return preload.copy()
