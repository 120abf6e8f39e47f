"""What the envelopes that are fitted to a table have in common."""

from __future__ import annotations

import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted

from envelope.boundary.core._boundary import Boundary
from envelope.boundary.core._envelope import Envelope, level_of
from surrogates.base._columns import as_frame
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import warn_of


class EnvelopeEstimator(Envelope, BaseEstimator):
    """An envelope whose ``pf``, ``confidence`` and ``scope`` can change after its fit."""

    _fitted: Boundary

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def _begin_fit(self) -> None:
        """Check the level, and forget any earlier fit: one that fails must leave no answers."""
        level_of(self)
        self.__dict__.pop("_fitted", None)

    def _end_fit(self, boundary: Boundary) -> None:
        """Warn of every check that failed, and then answer from this boundary."""
        warn_of(boundary.assumptions(level_of(self), of_fit=True))
        self._fitted = boundary

    def _boundary(self, loads: ArrayLike | None = None) -> Boundary:
        check_is_fitted(self)
        return self._fitted

    def _validated(self, X: ArrayLike) -> FloatArray:
        """Points for scikit-learn's own methods, which refuse a bare vector."""
        space = self._boundary().space
        if isinstance(as_frame(X), pd.DataFrame | pd.Series) or space.has_words:
            return space.points(X)
        points = check_array(X, dtype="float64", input_name="X")
        if points.shape[1] != space.width:
            raise ValueError(
                f"X has {points.shape[1]} features, but {type(self).__name__} is expecting "
                f"{space.width} features as input: one column a load."
            )
        return points
