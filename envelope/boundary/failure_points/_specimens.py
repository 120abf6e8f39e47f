"""What a user says of the specimens: their outcomes, their load paths, and a criterion."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import column_or_1d

from envelope.boundary.core import first_crossing
from surrogates.base._columns import named_in_order, names_of, positions
from surrogates.base._labels import failure_index, means_failure
from surrogates.base._space import LoadSpace
from surrogates.base._typing import BoolArray, FloatArray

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


def raised(rays: FloatArray, held: BoolArray) -> FloatArray:
    """The loads that rose. A specimen that carried only held loads broke as they were applied."""
    path = np.where(held, 0.0, rays)
    return np.where(path.any(axis=1, keepdims=True), path, rays)


def outcomes(y: ArrayLike | None, count: int, failure_label: Any = None) -> tuple[BoolArray, Any]:
    """Which specimens broke, and the label that says so where it took two classes to tell."""
    if y is None or not count:
        return np.ones(count, dtype=bool), None
    labels = column_or_1d(y)
    if len(labels) != count:
        raise ValueError(f"y must hold one outcome for each of {count} rows, got {len(labels)}.")
    if pd.isna(labels).any():
        raise ValueError("y holds NaN or missing values: write each as 1 (broke) or 0 (run-out).")
    codes, classes = pd.factorize(labels, sort=True)
    meanings = [means_failure(label) for label in classes.tolist()]
    if None not in meanings:
        if failure_label is None and not any(meanings):
            failure_index(classes[:1], None)  # raises, and says what to test next
        if failure_label is None or means_failure(failure_label):
            return np.array(meanings)[codes], 1
    if failure_label is None or (len(classes) > 1 and failure_label not in classes.tolist()):
        failure_label = classes.tolist()[failure_index(classes, None)]
    return labels == failure_label, failure_label


def loaded(rays: FloatArray, broke: BoolArray) -> BoolArray:
    """The specimens that left the origin: a survivor that did not says nothing."""
    moved: BoolArray = np.count_nonzero(rays, axis=1) > 0
    if np.any(broke & ~moved):
        raise ValueError(
            f"The specimen in row {np.argmax(broke & ~moved)} broke at the origin, under no added "
            "load. Correct that row, or set origin to the load from which the tests started."
        )
    return moved


def last_steps(
    last_survived: Any, space: LoadSpace, rays: FloatArray, broke: BoolArray
) -> FloatArray:
    """The step in which each specimen broke: zeros for a run-out, or a failure at a known load."""
    if last_survived is None:
        return np.zeros_like(rays)
    before = _by_load(last_survived, space, len(rays), "last_survived") - space.origin[space.loads]
    blank = np.isnan(before).all(axis=1) | ~broke
    if (wrong := ~blank & ~np.isfinite(before).all(axis=1)).any():
        raise ValueError(
            f"last_survived is incomplete in row {wrong.argmax()}. Give every load, or leave the "
            "whole row blank where the failure load itself was measured."
        )
    step = np.where(blank[:, None] | np.isclose(before, rays, 1e-12, 0), 0.0, rays - before)
    if (wrong := np.all(step * rays <= 0, axis=1) & np.any(step * rays < 0, axis=1)).any():
        raise ValueError(
            f"The specimen in row {wrong.argmax()} survived more than the load at which it broke. "
            "Give the last load that it carried as last_survived, and the next one as its loads."
        )
    # A step from the other side of the origin says only that the specimen broke on the way out.
    reverses = np.sum((rays - step) * rays / space.scale[space.loads] ** 2, axis=1) <= 0
    return np.where(reverses[:, None], rays, step)


def held_mask(mask: Any, space: LoadSpace, rays: FloatArray) -> BoolArray:
    """The ``held`` of a fit, checked."""
    values = _by_load(mask, space, len(rays), "held")
    if not np.isin(values, (0, 1)).all():
        raise ValueError("held must hold True where a load was held, and False elsewhere.")
    if (wrong := values.all(axis=1) & (np.count_nonzero(rays, axis=1) > 1)).any():
        raise ValueError(f"held marks every load in row {wrong.argmax()}. One must have risen.")
    return values == 1


def held_columns(held: Any, space: LoadSpace) -> BoolArray:
    """Which loads the ``held`` of an envelope names."""
    columns = positions(held, space.names, space.width, "held")
    if not set(columns) <= set(space.loads):
        raise ValueError(
            "held and conditions name the same column. A held load grows with the others in a "
            "reserve factor, and a condition does not: keep it in one of the two."
        )
    if len(columns) == len(space.loads):
        raise ValueError("held names every load. At least one must have risen until failure.")
    return np.isin(space.loads, columns)


def _by_load(table: Any, space: LoadSpace, count: int, argument: str) -> FloatArray:
    """A table with the columns of X, or with its loads alone, as (count, n_loads) numbers."""
    names = names_of(table)
    if names is not None:
        wanted = space.names if len(names) == space.width else space.load_names
        try:
            table = named_in_order(table, wanted)
        except ValueError as error:
            raise ValueError(f"{argument} must have the columns of X. {error}") from error
    values = np.asarray(table, dtype=object)
    values = values[:, None] if values.ndim == 1 else values
    if values.shape not in {(count, space.width), (count, len(space.loads))}:
        raise ValueError(
            f"{argument} must have the shape of X, ({count}, {space.width}); got {np.shape(table)}."
        )
    values = values[:, space.loads] if values.shape[1] == space.width else values
    try:
        return np.where(pd.isna(values), np.nan, values).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must hold numbers only: {error}.") from error
