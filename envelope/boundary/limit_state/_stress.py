"""The two kinds of stress model: a function of the loads, and a regressor fitted to runs."""

import inspect
from copy import deepcopy
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils.validation import check_is_fitted

from envelope.boundary.core import unwrap
from envelope.elements._laminate import Laminate
from envelope.elements._stress import LinearStress
from surrogates.base._columns import Names
from surrogates.base._conditions import Condition
from surrogates.base._regions import Polytope
from surrogates.base._typing import FloatArray, IntArray
from surrogates.base._warnings import Diagnostic, collected

_MOST_LOADS_TRIED = 24


class FunctionStress:
    """A function of (n, d) loads, taken as exact."""

    uncertain, df = False, np.inf
    conditions: tuple[Condition, ...] = ()

    def __init__(self, function: Any) -> None:
        self.function = function
        self.n_loads: int | None = getattr(function, "n_loads", None)
        self.names: tuple[str, ...] | None = getattr(function, "load_names", None)
        self.load_counts: tuple[int, ...] = getattr(function, "load_counts", ())
        self.takes_names = hasattr(function, "with_loads")
        self.convex = isinstance(function, LinearStress)
        self.proportional = isinstance(function, LinearStress | Laminate)  # from zero load

    def __call__(self, loads: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The stress at each load, and its standard deviation."""
        n_cases, n_loads = loads.shape
        # On a square table, a function that takes rows for columns would return the right shape.
        given = loads[np.r_[:n_cases, 0]] if n_cases == n_loads > 1 else loads
        try:
            stress = self.function(given.copy())
        except (IndexError, TypeError) as error:
            raise ValueError(
                f"stress raised {type(error).__name__}: {error}. It is called with one array of "
                "shape (n, d), a row a load case: take each load by position, as in loads[:, 0]."
            ) from error
        return checked_stress(stress, given)[:n_cases], np.zeros(n_cases)

    def of_loads(self, names: Names) -> "FunctionStress":
        """The same model for loads with these names, if it can tell them apart by name."""
        if self.names or not names or not self.takes_names:
            return self
        return FunctionStress(self.function.with_loads(names))

    def governing(self, loads: FloatArray) -> dict[str, NDArray[Any]]:
        """The ``mode`` and ``location`` of the highest stress, as far as the model names them."""
        asked = {n: getattr(self.function, f"governing_{n}", None) for n in ("mode", "location")}
        return {name: np.asarray(method(loads)) for name, method in asked.items() if method}

    @cached_property
    def loads_read(self) -> int | None:
        """How many columns the function reads, found by trial; None if it reads all it is given."""
        if self.load_counts:
            return None
        for n_loads in range(1, _MOST_LOADS_TRIED):
            loads = np.ones((_MOST_LOADS_TRIED + 1, n_loads))
            stress = self._attempt(loads)
            if stress is not None:
                wider = self._attempt(np.column_stack([loads, np.full(len(loads), np.nan)]))
                ignored = wider is None or (np.isfinite(stress).all() and np.all(wider == stress))
                return n_loads if ignored else None
        return None

    def _attempt(self, loads: FloatArray) -> FloatArray | None:
        try:
            with np.errstate(all="ignore"):
                stress = np.asarray(self.function(loads.copy()), dtype=np.float64)
        except Exception:  # a trial of the wrong width; a real call shows any real fault
            return None
        return stress.ravel() if stress.shape in {(len(loads),), (len(loads), 1)} else None


def checked_stress(values: Any, loads: FloatArray) -> FloatArray:
    """Return one number a load case, or say what the stress model did wrong."""
    stress = np.asarray(values)
    if stress.dtype.kind not in "fiu" or stress.shape not in {(len(loads),), (len(loads), 1)}:
        raise ValueError(
            f"stress must return one real number a load case, shape ({len(loads)},) for loads of "
            f"shape {loads.shape}; got {stress.dtype} of shape {stress.shape}. Work on columns, "
            "as in loads[:, 0], and return the governing stress only."
        )
    stress = stress.astype(np.float64).ravel()
    if np.isnan(stress).any():
        raise ValueError(
            f"stress returned NaN at the load {loads[np.isnan(stress).argmax()].tolist()}. The "
            "search runs from the origin to beyond the boundary: return inf where the part has "
            "collapsed, or give LimitState the bounds within which the model holds."
        )
    return stress.clip(-1e150, 1e150)


class RegressorStress:
    """A copy of a fitted regressor, with the uncertainty and the range that it reports."""

    loads_read, load_counts = None, ()
    takes_names = convex = proportional = False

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
        """The joint covariance. A variance reported only load by load gets ``correlation``."""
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
        """The regressor's own checks, and whether it reports an uncertainty."""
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
