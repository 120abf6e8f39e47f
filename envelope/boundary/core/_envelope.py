"""What every envelope answers: a boundary at the user's level, with verdicts and warnings."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import copy
from os import PathLike
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted

from envelope.boundary.core._boundary import Boundary
from envelope.boundary.core._checks import LOAD_OR_CONDITION, UNSAFE_ORIGIN, origin
from envelope.boundary.core._posterior import Crossing, Level
from envelope.boundary.core._route import LOAD_RESPONSE
from surrogates.base._columns import as_frame as to_pandas
from surrogates.base._columns import column_order
from surrogates.base._space import LoadSpace
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.base._validation import check_positive
from surrogates.base._warnings import Diagnostic, warn, warn_of

VERDICTS = ("inside", "outside", "unknown")
# The parameters that a fit does not depend on. A change in any other needs a new fit.
_LIVE = ("pf", "confidence", "scope", "n_jobs", "random_state")
_CHANGED = "changed"  # stands for the fitted value of a parameter whose own settings have changed


class Envelope(ABC):
    """The loads at which Pf stays below ``pf``: the base class of every envelope.

    Loads are an (n, d) array, or any data frame, whose columns are then matched by name. Where
    the envelope has conditions, each row holds its own.

    Attributes
    ----------
    pf : float
        The probability that one part fails, on the boundary.
    confidence : float or None
        How sure the answers are that the true Pf is no higher. None gives the predictive Pf, which
        promises no confidence.
    scope : {"direction", "envelope"}
        Whether that confidence holds for each direction by itself, or for all of them at once.

    Examples
    --------
    >>> from envelope import Envelope, FailurePointEnvelope
    >>> broke_at = [[95.0], [98.0], [100.0], [102.0], [105.0]]
    >>> envelope = FailurePointEnvelope(confidence=0.95, distribution="lognormal").fit(broke_at)
    >>> isinstance(envelope, Envelope)
    True
    >>> envelope.check([50.0, 60.0], factor=1.5)["verdict"].tolist()
    ['inside', 'outside']
    """

    pf: float
    confidence: float | None
    scope: str

    @abstractmethod
    def _boundary(self, loads: ArrayLike | None = None) -> Boundary:
        """The boundary, or ``NotFittedError``. Only one that takes any width looks at ``loads``."""

    def failure_probability(self, loads: ArrayLike) -> FloatArray:
        """Return Pf at each of (n, d) loads: predictive, or its bound if ``confidence`` is set.

        A load beyond the evidence gets a warning.
        """
        boundary = self._boundary(self._renamed(loads))
        return self._warned_probability(boundary, self._points(boundary, loads))

    def reserve_factor(self, loads: ArrayLike) -> FloatArray:
        """Return the multiple of each load, from the origin, at which Pf first reaches ``pf``.

        It is inf at the origin, and 0 where the origin is already unsafe. Where the evidence ends
        before the boundary, it is the largest factor that the evidence supports, with a warning.
        """
        boundary = self._boundary(self._renamed(loads))
        return self._warned_crossing(boundary, self._points(boundary, loads)).factor

    def load_tolerance(self, directions: ArrayLike, *, as_frame: bool = False) -> Any:
        """Return the (n, d) loads on the boundary, on the rays from the origin through each row.

        The columns are in the order given, and conditions are left as they are. A pandas DataFrame
        gives one with the same index and columns. Anything else gives an array, unless ``as_frame``
        is set: another kind of data frame then gives its own kind, and the rest a pandas DataFrame.
        """
        boundary = self._boundary(self._renamed(directions))
        space = boundary.space
        through = self._points(boundary, directions)
        if (still := np.flatnonzero(~space.rays(through).any(axis=1))).size:
            start = space.origin[space.loads].tolist()
            raise ValueError(
                f"Row {still[0]} of directions is the origin, {start}, "
                "so it points nowhere. Give any other load on the ray that you want."
            )
        loads = space.along(through, self._warned_crossing(boundary, through).factor)
        named = to_pandas(self._renamed(directions))
        if not isinstance(named, pd.DataFrame):
            return space.result(loads, as_frame)
        order = column_order(named, space.names)
        return _with_columns(directions, {order[j]: loads[:, j] for j in space.loads}, as_frame)

    def check(
        self, loads: ArrayLike, *, factor: float = 1.0, details: bool = False
    ) -> pd.DataFrame:
        """Return each load's ``reserve_factor``, ``failure_probability`` and ``verdict``.

        The verdict is "inside", "outside", or "unknown" for a load beyond the evidence, whose Pf
        is given as 1. ``boundary_found`` is False where the factor marks the end of the evidence.

        Parameters
        ----------
        loads : array-like or data frame of shape (n, d)
        factor : float, default=1.0
            A factor of safety. Every column describes the load times it, measured from the origin.
        details : bool, default=False
            Add ``margin_of_safety``, which is the reserve factor less 1, and the governing
            ``mode`` and ``location`` where the envelope knows them.

        Returns
        -------
        DataFrame
        """
        boundary, level = self._boundary(self._renamed(loads)), level_of(self)
        points = self._points(boundary, loads)
        if check_positive(factor, "factor") != 1:
            points = boundary.space.along(points, factor)
        crossing, chance = boundary.assess(points, level)
        reserve, found = crossing = self._warned(boundary, points, crossing)
        verdict = np.where(
            reserve > 1, 0, np.where(boundary.outside(points, crossing, level), 1, 2)
        )
        columns = {
            "reserve_factor": reserve,
            # Nothing bounds Pf beyond the evidence, and a small extrapolated one would reassure.
            "failure_probability": np.where(verdict == 2, 1.0, chance),
            "verdict": pd.Categorical.from_codes(verdict, VERDICTS),
            "boundary_found": found,
        }
        if details:
            columns |= {"margin_of_safety": reserve - 1} | boundary.details(points, reserve, level)
        return pd.DataFrame(columns, loads.index if isinstance(loads, pd.DataFrame) else None)

    def allowances(self, loads: ArrayLike) -> pd.DataFrame:
        """Return the steps from each load's median reserve factor to the one that is reported.

        Each column is the reserve factor once that allowance and all before it are made, so the
        last is `reserve_factor`. A step that does not apply repeats the one before it.

        - ``median``: half of all parts fail, in the weakest mode, with its factor of safety.
        - ``scatter``: a share ``pf`` fail, by the predictive distribution of the first family.
        - ``tail``: the lowest among the families that the data do not rule out.
        - ``batches``: the part may come from a new batch.
        - ``model_error``: the bias and uncertainty of a stress model or a surrogate.
        - ``modes``: the Pf of all the modes is summed.
        - ``confidence``: the bound at ``confidence``, in place of the predictive Pf.
        - ``scope``: that confidence holds over the whole envelope.

        Every step stops where the evidence ends. A step can raise the factor, as where tests show
        that a stress model is cautious.

        Parameters
        ----------
        loads : array-like or data frame of shape (n, d)

        Returns
        -------
        DataFrame
        """
        boundary, level = self._boundary(self._renamed(loads)), level_of(self)
        points, estimate = self._points(boundary, loads), Level(level.pf)
        reported = self._warned_crossing(boundary, points).factor

        def factor(part: Boundary, at: Level) -> FloatArray:
            crossing = part.crossing(points, at)
            return np.where(part.never_fails(points, crossing), np.inf, crossing.factor)

        def weakest_mode(part: Boundary, at: Level = estimate) -> FloatArray:
            return np.min([factor(mode, at) for mode in part.modes().values()], axis=0)

        plain = boundary.under(estimate, "batches", "model_error")
        steps = {
            "median": weakest_mode(plain, Level(0.5)),
            "scatter": weakest_mode(plain),
            "tail": weakest_mode(boundary.under(level, "batches", "model_error")),
            "batches": weakest_mode(boundary.under(level, "model_error")),
            "model_error": weakest_mode(boundary.under(level)),
            "modes": factor(boundary.under(level), estimate),
            "confidence": factor(boundary, level.at(level.confidence)),
            "scope": reported,
        }
        return pd.DataFrame(steps, loads.index if isinstance(loads, pd.DataFrame) else None)

    def diagnose(self) -> dict[str, Diagnostic]:
        """Return the checks of the envelope's assumptions at its present level, by name.

        Each has a ``status`` ("passed", "failed" or "not run"), a ``detail`` and a ``remedy``. One
        that fails also gives an `AssumptionWarning`, whose ``diagnostic`` is its name.
        """
        return self._boundary().diagnose(level_of(self))

    def to_excel(
        self,
        path: str | PathLike[str],
        cases: Any = None,
        *,
        conditions: Mapping[str, Any] | None = None,
    ) -> None:
        """Write a workbook, with formulas and no macros, that checks the load cases pasted into it.

        The formulas never allow more than the envelope, and the workbook says how much load they
        give away. Its sheet "Cases" has the loads, any conditions, ``reserve_factor`` and
        ``verdict``.

        Parameters
        ----------
        path : path
            It ends in .xlsx.
        cases : array-like or data frame of shape (n, d), optional
            Load cases to put into it.
        conditions : mapping, optional
            The value or values of each condition at which to export, as in ``{"T": [20, 80]}``.
            By default they are those of ``cases``, or else those tested.
        """
        from envelope.export._workbook import export  # the exporter stands on this package

        export(self, path, self._renamed(cases), conditions=conditions)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return ``pf``, ``confidence`` and ``scope``, as an estimator gives its parameters."""
        return {name: getattr(self, name) for name in Level._fields}

    def set_params(self, **params: Any) -> Self:
        """Set ``pf``, ``confidence`` or ``scope``, and return the envelope."""
        if others := sorted(set(params) - set(Level._fields)):
            raise ValueError(
                f"Only pf, confidence and scope of a {type(self).__name__} can be set. For another "
                f"{others[0]}, make a new envelope."
            )
        vars(self).update(params)
        return self

    def __sklearn_clone__(self) -> Self:
        """An envelope that has no ``fit`` keeps its model, as a frozen estimator does."""
        return copy(self)

    def _points(self, boundary: Boundary, loads: Any) -> FloatArray:
        return boundary.space.points(self._renamed(loads))

    def _renamed(self, loads: Any) -> Any:
        """An envelope from a result folder also knows its columns by the files' headings."""
        labels = getattr(self, "source_", {}).get("labels")
        if not labels or not isinstance(frame := to_pandas(loads), pd.DataFrame):
            return loads
        return frame.rename(columns={label: name for name, label in labels.items()})

    def _warned_probability(self, boundary: Boundary, points: FloatArray) -> FloatArray:
        level = level_of(self)
        chance = boundary.probability(points, level)
        warn_of(boundary.examine(points, chance, level))
        _warn_of_conditions(boundary.space, points)
        return chance

    def _warned_crossing(self, boundary: Boundary, points: FloatArray) -> Crossing:
        return self._warned(boundary, points, boundary.crossing(points, level_of(self)))

    def _warned(self, boundary: Boundary, points: FloatArray, crossing: Crossing) -> Crossing:
        """Warn of what bears on these reserve factors, and make those that never fail infinite."""
        level, (factor, found) = level_of(self), crossing
        warn_of(assumptions := boundary.assumptions(level))
        if LOAD_RESPONSE in assumptions and assumptions[LOAD_RESPONSE].failed:
            return crossing
        endless, tested = boundary.never_fails(points, crossing), boundary.space.tested(points)
        _warn_of_conditions(boundary.space, points)
        if UNSAFE_ORIGIN not in assumptions and np.any(found & (factor == 0)):
            warn_of(origin(1.0, level.pf))
        _warn_of_rays(~found & ~endless & tested, endless, level.pf)
        return Crossing(np.where(endless, np.inf, factor), found)


class EnvelopeEstimator(BaseEstimator, Envelope):
    """An envelope whose ``pf``, ``confidence`` and ``scope`` can change after its fit.

    After a change in any parameter on which the fit depends, it answers nothing until it is fitted
    again.
    """

    _fitted: Boundary
    _fitted_params: dict[str, Any]

    def predict(self, X: ArrayLike) -> NDArray[Any]:
        """Return 0 for each load that is inside, and 1 for one that is outside or unknown."""
        points, boundary, level = self._validated(X), self._boundary(), level_of(self)
        warn_of(boundary.assumptions(level))
        return (boundary.crossing(points, level).factor <= 1).astype(int)

    def set_params(self, **params: Any) -> Self:
        """Set parameters, and return the envelope. Only the level acts without a new fit."""
        if "conditions" in params and _called_by_a_search():
            warn(
                "A search over conditions compares different questions: a column that is left out "
                "of them becomes a load, which a reserve factor scales. It may win, and be wrong.",
                LOAD_OR_CONDITION,
                "Always name every column that is not a load. To see whether one matters, drop it "
                "from X.",
            )
        if self.__sklearn_is_fitted__():
            before = self.get_params()
            inner = (k for k in params if "__" in k and not _same(params[k], before.get(k)))
            changed = dict.fromkeys((key.partition("__")[0] for key in inner), _CHANGED)
            self._fitted_params = self._fitted_params | changed
        return super().set_params(**params)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def _begin_fit(self) -> None:
        """Check the level, and forget any earlier fit: one that fails must leave no answers."""
        level_of(self)
        self.__dict__.pop("_fitted", None)
        self.__dict__.pop("source_", None)  # the files that load_result fitted it to

    def _end_fit(self, boundary: Boundary) -> None:
        """Warn of every check that failed, and then answer from this boundary."""
        warn_of(boundary.assumptions(level_of(self), of_fit=True))
        self._fitted = boundary
        self._fitted_params = {k: v for k, v in self.get_params(False).items() if k not in _LIVE}

    def _boundary(self, loads: ArrayLike | None = None) -> Boundary:
        check_is_fitted(self)
        for name, value in self._fitted_params.items():
            if not _same(getattr(self, name), value):
                raise NotFittedError(
                    f"{name} has changed since this {type(self).__name__} was fitted, so its "
                    "answers would be for the old value. Call fit again. Only pf, confidence and "
                    "scope act at once."
                )
        return self._fitted

    def _validated(self, X: ArrayLike) -> FloatArray:
        """Points for scikit-learn's own methods, which refuse a bare vector."""
        space = self._boundary().space
        if isinstance(to_pandas(X), pd.DataFrame | pd.Series) or space.has_words:
            return space.points(X)
        points = check_array(X, dtype="float64", input_name="X")
        if points.shape[1] != space.width:
            raise ValueError(
                f"X has {points.shape[1]} features, but {type(self).__name__} is expecting "
                f"{space.width} features as input: one column a load."
            )
        return points


def boundary_of(envelope: Envelope, loads: ArrayLike | None = None) -> Boundary:
    """Return an envelope's boundary. A stress function of any width takes that of ``loads``."""
    return envelope._boundary(loads)


def level_of(envelope: Envelope) -> Level:
    """Return an envelope's present level, checked."""
    return Level.checked(envelope.pf, envelope.confidence, envelope.scope)


def unwrap(model: Any) -> tuple[list[Any], Any]:
    """The transformers and the last step inside any pipelines, searches and frozen estimators."""
    transformers = []
    while True:
        if isinstance(model, FrozenEstimator):
            model = model.estimator
        elif isinstance(model, Pipeline):
            *front, model = (step for _, step in model.steps)
            transformers += [step for step in front if hasattr(step, "transform")]
        elif hasattr(model, "best_estimator_"):
            model = model.best_estimator_
        else:
            return transformers, model


def _same(first: Any, second: Any) -> bool:
    """Whether two values of a parameter are equal, be they numbers, arrays or estimators."""
    return first is second or np.array_equal(np.asarray(first, object), np.asarray(second, object))


def _called_by_a_search() -> bool:
    """A search shows an estimator one candidate at a time, so only the caller gives it away."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("envelope.", "sklearn.")):
        if frame.f_globals["__name__"].startswith("sklearn.model_selection"):
            return True
        frame = frame.f_back
    return False


def _warn_of_conditions(space: LoadSpace, points: FloatArray) -> None:
    if untested := np.sum(~space.tested(points)):
        warn(
            f"{untested} of {len(points)} load(s) are at conditions beyond those tested "
            f"({'; '.join(map(str, space.conditions))}), where the evidence ends. Their Pf is "
            "given as 1, and their reserve factor as 0.",
            "untested_conditions",
            "Add tests at those conditions.",
        )


def _warn_of_rays(cut_short: BoolArray, endless: BoolArray, pf: float) -> None:
    if cut_short.any():
        warn(
            f"In {cut_short.sum()} of {len(endless)} direction(s) the evidence ends before the "
            f"boundary at pf={pf:g} is found. Their reserve factors are the largest that it "
            "supports; more would be extrapolation.",
            "beyond_evidence",
            "check() says which they are. Add data in those directions.",
            "Add data in those directions.",
        )
    if endless.any():
        warn(
            f"In {endless.sum()} of {len(endless)} direction(s) the evidence ends with no failure "
            "at any multiple of the load, so the reserve factor is inf.",
            "never_fails",
            "Check by other means how the part fails in those directions.",
        )


def _with_columns(given: Any, columns: Mapping[int, FloatArray], as_frame: bool) -> Any:
    """A data frame with the columns at some positions replaced, as `load_tolerance` returns it."""
    result = (given if isinstance(given, pd.DataFrame) else to_pandas(given)).copy()
    for position, values in columns.items():
        result.isetitem(position, values)
    if isinstance(given, pd.DataFrame):
        return result
    if not as_frame:
        return result.to_numpy()
    by_name = result.to_dict("list")
    if hasattr(given, "from_pydict"):  # an Arrow table
        return given.from_pydict(by_name)
    return type(given)(by_name) if hasattr(given, "columns") else result
