"""The four kinds of value, each turned into a response that rises with the load."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils import check_array, check_consistent_length

from surrogates.base._columns import as_frame, names_of
from surrogates.base._typing import FloatArray

_NO_LOAD = 1e-12  # the least index whose reciprocal is taken


@dataclass(frozen=True)
class Kind:
    """A response fails at ``threshold`` or more, and is +inf for a run that collapsed."""

    name: str
    meaning: str
    sign: float = 1.0
    shift: float | None = None  # the response is 1 / (value + shift), which is zero at no load

    @property
    def threshold(self) -> float:
        return 0.0 if self.sign < 0 else 1.0

    def response(self, values: FloatArray) -> FloatArray:
        if self.shift is None:
            return self.sign * values
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / np.maximum(values + self.shift, 0.0)

    def values(self, response: FloatArray) -> FloatArray:
        """The inverse of `response`."""
        if self.shift is None:
            return self.sign * response
        return 1 / np.maximum(response, _NO_LOAD) - self.shift


KINDS = {
    kind.name: kind
    for kind in (
        Kind("margin", "falls with the load, and fails at 0 or less", sign=-1.0),
        Kind("failure_index", "rises with the load, and fails at 1 or more"),
        Kind("reserve_factor", "falls with the load, and fails at 1 or less", shift=0.0),
        Kind("margin_of_safety", "is a reserve factor less 1, and fails at 0 or less", shift=1.0),
    )
}


def kind_named(name: Any) -> Kind:
    """Return the kind that a user states."""
    if not isinstance(name, str) or name not in KINDS:
        choices = "; ".join(f"{kind.name!r} {kind.meaning}" for kind in KINDS.values())
        raise ValueError(f"kind must say what the values are, got {name!r}: {choices}.")
    return KINDS[name]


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
