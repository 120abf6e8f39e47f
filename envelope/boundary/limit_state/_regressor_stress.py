"""A stress model that is a regressor, fitted to runs of a costly one."""

import inspect
from copy import deepcopy
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils.validation import check_is_fitted

from envelope.boundary.core import unwrap
from envelope.boundary.limit_state._function_stress import checked_stress
from surrogates.base._columns import Names
from surrogates.base._conditions import Condition
from surrogates.base._regions import Polytope
from surrogates.base._typing import FloatArray, IntArray
from surrogates.base._warnings import Diagnostic, collected


class RegressorStress:
    """A copy of a fitted regressor, with the uncertainty and the range that it reports."""

    loads_read, convex, proportional = None, False, False

    def __init__(self, regressor: Any) -> None:
        if isinstance(regressor, BaseEstimator):
            check_is_fitted(regressor)
            if is_classifier(regressor):
                raise ValueError(
                    "stress is a classifier, but it must predict a stress. For pass/fail "
                    "samples use SafetyEnvelope."
                )
        self._transformers, self._final = unwrap(deepcopy(regressor))
        # A pipeline that starts with "passthrough" does not pass on the names of its next step.
        steps = (*self._transformers, self._final)
        first = next((step for step in steps if hasattr(step, "n_features_in_")), self._final)
        self.n_loads: int | None = getattr(first, "n_features_in_", None)
        names = getattr(first, "feature_names_in_", None)
        self.names: Names = None if names is None else tuple(names)
        self.conditions: tuple[Condition, ...] = ()  # which say how their words are coded
        if own := getattr(getattr(self._final, "space_", None), "conditions", ()):
            if self._transformers:
                raise ValueError(
                    "The stress regressor has conditions and stands behind transformers, which "
                    "hide the columns that they are. Fit it on the runs as they are."
                )
            self.conditions = own
        self._accepted = set(inspect.signature(self._final.predict).parameters)
        self.uncertain = "return_std" in self._accepted
        self.df = max(1.0, float(np.min(getattr(self._final, "df_resid_", np.inf))))
        self._runs, self._corners = self._fitted_range()

    def __call__(self, loads: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The stress at each load, and its standard deviation."""
        if not self.uncertain:
            return checked_stress(self._predict(loads), loads), np.zeros(len(loads))
        # The residuals of a deterministic model are the surrogate's own misfit, so they count.
        mean, std = self._predict(loads, "return_std", "include_noise")
        return checked_stress(mean, loads), checked_stress(std, loads)

    def covariance(self, loads: FloatArray, correlation: FloatArray) -> FloatArray:
        """The joint doubt. What the regressor gives only load by load gets this correlation."""
        joint = np.zeros_like(correlation)
        if "return_cov" in self._accepted:
            joint = np.reshape(self._predict(loads, "return_cov")[1], joint.shape)
        rest = np.sqrt((self(loads)[1] ** 2 - joint.diagonal()).clip(0))
        return joint + np.outer(rest, rest) * correlation

    def of_loads(self, names: Names) -> Self:
        """A regressor knows its loads already."""
        return self

    def governing(self, loads: FloatArray) -> dict[str, NDArray[Any]]:
        """A regressor names no mode or location."""
        return {}

    def fitted_range(self, columns: IntArray) -> Polytope | None:
        """What the runs span of some columns, if the regressor shows it."""
        if self._runs is not None:
            return Polytope.around(self._runs[:, columns])
        return None if self._corners is None else Polytope.box(self._corners[:, columns].T)

    def diagnose(self) -> dict[str, Diagnostic]:
        """What the regressor does not report, or holds against its own uncertainty."""
        own = self._final.diagnose() if hasattr(self._final, "diagnose") else {}
        found = {f"stress_{name}": diagnostic for name, diagnostic in own.items()}
        if not self.uncertain:
            found["stress_uncertainty"] = Diagnostic.failure(
                "The stress regressor reports no uncertainty (its predict has no return_std), so "
                "it is taken as exact.",
                "Use RadialGPRegressor, GPRegressor or QuadraticResponseSurface.",
            )
        return found

    def table(self, loads: FloatArray) -> Any:
        """Coded loads and conditions in the form that the regressor was fitted on."""
        if self.names is None and all(c.words is None for c in self.conditions):
            return loads
        frame = pd.DataFrame(loads, columns=self.names)
        for condition in self.conditions:
            frame.isetitem(condition.column, condition.decoded(loads[:, condition.column]))
        return frame if self.names else frame.to_numpy(dtype=object)

    def _predict(self, loads: FloatArray, *options: str) -> Any:
        with collected():  # The limit state warns of the range itself, and only once.
            asked = {name: True for name in options if name in self._accepted}
            return self._final.predict(self._transform(loads), **asked)

    def _transform(self, loads: FloatArray) -> Any:
        inputs = self.table(loads)
        for transformer in self._transformers:
            inputs = transformer.transform(inputs)
        return inputs

    def _fitted_range(self) -> tuple[FloatArray | None, FloatArray | None]:
        """The runs, or else two corners of their box, where the steps in front can be undone."""
        if hasattr(self._final, "X_train_"):
            return self._undo(self._final.X_train_), None
        if hasattr(self._final, "bounds_"):
            return None, self._undone_box(np.transpose(self._final.bounds_))
        return None, None

    def _undone_box(self, corners: FloatArray) -> FloatArray | None:
        """Two corners give the box of the loads only if the steps act on each load alone."""
        box = self._undo(corners)
        if box is None:
            return None
        one_high = np.eye(box.shape[1], dtype=bool)
        reached = np.asarray(self._transform(np.where(one_high, box[1], box[0])))
        error = np.abs(reached - np.where(one_high, corners[1], corners[0]))
        separate = np.all(error <= 1e-6 * np.abs(corners).max(axis=0))
        return np.sort(box, axis=0) if separate else None

    def _undo(self, inputs: FloatArray) -> FloatArray | None:
        loads = np.array(inputs)
        for transformer in reversed(self._transformers):
            # A FunctionTransformer that was given no inverse passes its input back unchanged.
            if not hasattr(transformer, "inverse_transform") or (
                getattr(transformer, "func", None)
                and not getattr(transformer, "inverse_func", None)
            ):
                return None
            loads = np.asarray(transformer.inverse_transform(loads), dtype=np.float64)
        return loads if loads.shape == np.shape(inputs) else None
