"""The load space: which columns are loads and which conditions, and how a ray moves through it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from surrogates.base._columns import (
    Names,
    as_frame,
    check_loads,
    labelled_values,
    named_in_order,
    names_of,
    positions,
)
from surrogates.base._conditions import Condition
from surrogates.base._regions import Polytope
from surrogates.base._thresholds import CONDITION_SLACK
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._validation import check_origin

REVERSAL = "reversal"  # the symmetry under which all loads change their sign at once


@dataclass(frozen=True)
class LoadSpace:
    """The columns of a model. A *point* is one row of all of them, as numbers, in their order.

    A ray starts at the origin in the loads, and at the point's own values in the conditions.
    """

    origin: FloatArray  # (d,), with zero for a condition
    sizes: FloatArray | Callable[[], FloatArray]  # the scale, or a way to find it when it is needed
    names: Names = None
    conditions: tuple[Condition, ...] = ()
    together: Polytope | None = None  # the range of the settings, where several are numeric
    symmetry: tuple[tuple[int, ...], ...] = ()  # sets of columns whose signs may change together

    @classmethod
    def of(
        cls,
        X: Any,
        origin: Any = None,
        conditions: Any = None,
        *,
        symmetry: Any = None,
        estimator: Any = None,
    ) -> tuple[Self, FloatArray]:
        """Return the space of a table, and its (n, d) points.

        An ``estimator`` that is being fitted gets ``n_features_in_`` and ``feature_names_in_``.
        """
        X = as_frame(X)
        found: tuple[Condition, ...] = ()
        if conditions is not None and np.ndim(X) == 2:
            found = _find_conditions(X, conditions)
            X = _coded(X, found)
        if estimator is None:
            points = check_array(X, dtype=np.float64, copy=True, input_name="X")
        else:
            points = validate_data(estimator, X, dtype=np.float64, copy=True)
        width = points.shape[1]
        space = cls(np.zeros(width), np.ones(width), names_of(X), found)
        return space.from_origin(origin).with_symmetry(symmetry).measured_on(points), points

    def from_origin(self, origin: Any) -> Self:
        """Return it with another origin, given for the loads alone or for every column."""
        if self.conditions and (labelled := labelled_values(origin)):
            unused = {condition.name for condition in self.conditions}
            origin = {name: value for name, value in labelled.items() if name not in unused}
        elif self.conditions and origin is not None and np.size(origin) == self.width:
            origin = np.ravel(origin)[self.loads]
        start = np.zeros(self.width)
        start[self.loads] = check_origin(origin, len(self.loads), self.load_names)
        return replace(self, origin=start)

    def with_symmetry(self, symmetry: Any) -> Self:
        """Return it with a user's ``symmetry``: loads whose sign does not matter, or "reversal"."""
        if isinstance(symmetry, list | tuple) and list(symmetry) == [REVERSAL]:
            symmetry = REVERSAL
        if isinstance(symmetry, str) and symmetry == REVERSAL:
            flips = [tuple(self.loads.tolist())]
        else:
            flips = [(j,) for j in positions(symmetry, self.names, self.width, "symmetry")]
        for column in (column for flip in flips for column in flip):
            name = self.names[column] if self.names else f"column {column}"
            if column not in self.loads:
                raise ValueError(f"symmetry names {name}, which is a condition. Name only loads.")
            if self.origin[column]:
                raise ValueError(
                    f"symmetry changes the sign of {name}, but rays start from a preload of "
                    f"{self.origin[column]:g} in it, so they are not mirrored. Name only loads "
                    "whose origin is zero."
                )
        return replace(self, symmetry=tuple(flips))

    def measured_on(self, points: FloatArray) -> Self:
        """Return it with the scale and the tested conditions of these points."""
        sizes = np.abs(points - self.origin).max(axis=0)
        tested = (replace(c, tested=np.unique(points[:, c.column])) for c in self.conditions)
        space = replace(self, sizes=np.where(sizes > 0, sizes, 1.0), conditions=tuple(tested))
        if sum(condition.words is None for condition in self.conditions) < 2:
            return space
        settings = space._numeric_settings(points)
        return replace(space, together=Polytope.around(settings, margin=2 * CONDITION_SLACK))

    @cached_property
    def scale(self) -> FloatArray:
        """(d,) each load's typical size, measured from the origin."""
        return self.sizes() if callable(self.sizes) else self.sizes

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.origin)

    @cached_property
    def loads(self) -> IntArray:
        """The positions of the columns that are loads."""
        return np.delete(np.arange(self.width), [condition.column for condition in self.conditions])

    @property
    def load_names(self) -> Names:
        """The names of those columns."""
        return self.names and tuple(self.names[column] for column in self.loads)

    @property
    def has_words(self) -> bool:
        """Whether a condition is text."""
        return any(condition.words is not None for condition in self.conditions)

    @cached_property
    def mirrors(self) -> FloatArray:
        """(m, n_loads) the signs that take a ray to each of its mirror images, itself first."""
        signs = np.ones((1, self.width))
        for flip in self.symmetry:
            signs = np.vstack([signs, np.where(np.isin(range(self.width), flip), -signs, signs)])
        return signs[:, self.loads]

    def mirrored(self, rays: FloatArray) -> FloatArray:
        """The (m·n, n_loads) mirror images of some rays, with the rays themselves first."""
        return (self.mirrors[:, None] * rays).reshape(-1, rays.shape[1])

    def folded(self, points: FloatArray) -> FloatArray:
        """The points, with each load whose sign does not matter by itself made positive."""
        alone = [flip[0] for flip in self.symmetry if len(flip) == 1]
        return (
            np.where(np.isin(range(self.width), alone), np.abs(points), points) if alone else points
        )

    def points(self, X: Any) -> FloatArray:
        """Return a user's load cases as finite (n, d) points, with columns matched by name."""
        table = named_in_order(X, self.names)
        if self.has_words:
            if not isinstance(table, pd.DataFrame):
                table = np.atleast_2d(np.asarray(table, dtype=object))
            if table.ndim == 2 and table.shape[1] == self.width:
                table = _coded(table, self.conditions)
        return check_loads(table, self.width)

    def table(self, points: FloatArray) -> Any:
        """Return points in the form in which they were given: a DataFrame if they have names."""
        if self.names is None and not self.has_words:
            return points
        frame = pd.DataFrame(points, columns=self.names and list(self.names))
        for condition in self.conditions:
            frame.isetitem(condition.column, condition.decoded(points[:, condition.column]))
        return frame if self.names else frame.to_numpy(dtype=object)

    def result(self, points: FloatArray, as_frame: bool = False) -> Any:
        """Return points for the user: an array, unless they hold words or a frame is asked for."""
        if as_frame:
            return pd.DataFrame(self.table(points)).infer_objects()
        return self.table(points) if self.has_words else points

    def starts(self, points: FloatArray) -> FloatArray:
        """Where the ray of each point starts: (n, d), or just the origin without conditions."""
        if not self.conditions:
            return self.origin
        starts = points.copy()
        starts[:, self.loads] = self.origin[self.loads]
        return starts

    def rays(self, points: FloatArray) -> FloatArray:
        """The (n, n_loads) loads, measured from the origin."""
        rays = points - self.origin
        return rays[:, self.loads] if self.conditions else rays

    def along(self, points: FloatArray, multiple: FloatArray | float) -> FloatArray:
        """The points whose loads are a multiple of these, at the same conditions."""
        starts = self.starts(points)
        steps = points - starts
        with np.errstate(invalid="ignore"):  # an infinite multiple of no load is no load
            return starts + np.where(steps == 0, 0.0, np.reshape(multiple, (-1, 1)) * steps)

    def settings(self, points: FloatArray) -> FloatArray:
        """The (n, k) conditions, free of their units."""
        columns = [condition.setting(points[:, condition.column]) for condition in self.conditions]
        return np.column_stack(columns) if columns else np.empty((len(points), 0))

    def tested(self, points: FloatArray) -> BoolArray:
        """Which points have conditions within those tested, each alone and all together."""
        inside = np.ones(len(points), dtype=bool)
        for condition in self.conditions:
            inside &= condition.covers(points[:, condition.column])
        if self.together is not None:
            inside &= self.together.contains(self._numeric_settings(points))
        return inside

    def _numeric_settings(self, points: FloatArray) -> FloatArray:
        return self.settings(points)[:, [condition.words is None for condition in self.conditions]]


def _find_conditions(X: Any, conditions: Any) -> tuple[Condition, ...]:
    names, frame = names_of(X), _framed(X)
    columns = positions(conditions, names, frame.shape[1], "conditions")
    if len(columns) == frame.shape[1]:
        raise ValueError("conditions names every column. At least one column must be a load.")
    return tuple(
        Condition.of(column, names[column] if names else f"column {column}", frame.iloc[:, column])
        for column in columns
    )


def _coded(X: Any, conditions: tuple[Condition, ...]) -> pd.DataFrame:
    """The table with numbers in place of its conditions' words."""
    frame = _framed(X).copy(deep=False)
    for condition in conditions:
        frame.isetitem(condition.column, condition.coded(frame.iloc[:, condition.column]))
    return frame


def _framed(X: Any) -> pd.DataFrame:
    if isinstance(X, pd.DataFrame):
        return X
    return pd.DataFrame(X if isinstance(X, np.ndarray) else np.asarray(X, dtype=object))
