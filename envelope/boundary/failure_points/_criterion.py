"""A user's failure criterion, as a first guess at the envelope."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from envelope.boundary.core import first_crossing
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray

Criterion = Callable[[FloatArray], ArrayLike]

_HORIZON = 1e4  # a criterion that is not met at this multiple of a typical specimen never is


@dataclass(frozen=True)
class UserCriterion:
    """A failure index of the loads, which reaches 1 at failure."""

    function: Criterion
    origin: FloatArray

    @classmethod
    def of(cls, function: Any, space: LoadSpace) -> Self:
        """Check a user's criterion. One that knows its loads by name is given theirs."""
        if not callable(function):
            raise ValueError(
                "criterion must be a function from (n, d) loads to (n,) failure indices, or None; "
                f"got {function!r}."
            )
        if space.load_names and hasattr(function, "with_loads"):
            function = function.with_loads(space.load_names)
        return cls(function, space.origin[space.loads])

    def index(self, loads: FloatArray) -> FloatArray:
        values = np.asarray(self.function(loads.copy()), dtype=np.float64)
        if values.shape not in {(len(loads),), (len(loads), 1)}:
            raise ValueError(
                f"criterion must return one failure index a row, shape ({len(loads)},), for loads "
                f"of shape {loads.shape}; it returned shape {values.shape}."
            )
        if np.isnan(values).any():
            raise ValueError(
                f"criterion returned NaN at the load {loads[np.isnan(values).argmax()].tolist()}. "
                "It must give a failure index for every load between the origin and failure."
            )
        return values.ravel()

    def multiple(self, rays: FloatArray, unit: FloatArray) -> FloatArray:
        """The multiple of each ray at which the index first reaches 1, or inf if it never does.

        Rays are about as long as a typical specimen's, and ``rays @ unit`` are loads.
        """
        if not self.index(self.origin[None])[0] < 1:
            raise ValueError(
                f"criterion is already 1 or more at the origin, {self.origin.tolist()}. It must be "
                "a failure index: below 1 where the part is safe, and 1 at failure."
            )

        def excess(points: FloatArray) -> FloatArray:
            lost = np.linalg.norm(points, axis=1) > _HORIZON
            return np.where(lost, 1.0, self.index(self.origin + points @ unit) - 1)

        factor = first_crossing(excess, np.zeros(rays.shape[1]), rays, steps=8).factor
        return np.where(factor > _HORIZON / 2, np.inf, factor)

    def capacity(self, column: int) -> float:
        """The least size of one load alone at which the index reaches 1, or 0 if it never does."""
        axis = np.eye(len(self.origin))[column]
        ends = self.origin + np.outer([1, -1], axis)
        with np.errstate(over="ignore"):
            factor, found = first_crossing(lambda x: self.index(x) - 1, self.origin, ends, steps=8)
        return float(factor[found].min()) if found.any() else 0.0
