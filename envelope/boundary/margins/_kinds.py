"""The four kinds of value, each turned into a response that rises with the load."""

from dataclasses import dataclass
from typing import Any

import numpy as np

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
