"""An envelope from a model of any kind, corrected by a few tests of the part."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.exceptions import NotFittedError

from envelope.boundary.core import Envelope, Level, boundary_of, level_of, unwrap
from envelope.boundary.corrected._models import EnvelopeModel, FunctionModel, Model
from envelope.boundary.corrected._route import CorrectedBoundary
from envelope.boundary.failure_points._envelope import SpecimenEstimator
from envelope.boundary.system._envelope import SystemEnvelope
from envelope.coupons._strength import CouponStrength
from surrogates.base._columns import as_frame as to_pandas
from surrogates.base._columns import names_of, positions
from surrogates.base._families import FAMILIES, Family, families_named
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray
from surrogates.base._validation import check_count, check_positive
from surrogates.base._warnings import collected


class CorrectedEnvelope(SpecimenEstimator):
    """A model of the part, corrected by a few tests of it.

    The model gives the shape of the envelope, coupons give the scatter, and the tests give the
    model's error. That error is a bias in all directions, a bias for each mode, a smooth remainder,
    and perhaps a mode that the model lacks. A few tests cannot be sure to find such a mode.

    Parameters
    ----------
    model : fitted envelope or callable
        An envelope of any kind gives its median boundary, its modes, its conditions, its own
        uncertainty and its scatter. Its ``pf`` and ``confidence`` play no part. A function takes an
        (n, d) array with all the columns of ``X``, and returns failure indices that reach 1 at
        failure: (n,), (n, modes), or a dict by mode. A clone keeps the model as it is.
    pf : float, default=0.1
        The probability of failure on the envelope.
    confidence : float, optional
        How sure to be that the true Pf is no higher. None gives the predictive probability.
    coupons : CouponStrength, optional
        Coupons of the part's material. They inform its scatter and its tail, in place of the
        model's. Their strength plays no part.
    model_error : float, default=0.1
        The standard deviation of the model's relative error, before any test.
    origin : array-like of shape (n_loads,), optional
        The preload, for a function. An envelope brings its own.
    conditions : list of names or positions, optional
        The columns that are not loads, for a function. An envelope brings its own.
    symmetry : names or positions of loads, or "reversal", optional
        The loads whose sign does not matter. By default it is the model's.
    distribution : {"auto", "lognormal", "normal", "weibull"}, default="auto"
        The family of the scatter. "auto" gives the lowest bound among those that the coupons and
        the tests do not rule out. Without coupons it starts from the model's own families.
    scope : {"direction", "envelope"}, default="direction"
        Whether the confidence holds for each direction by itself, or for all of them at once.
    held : "auto" or list of names or positions, default="auto"
        The loads that were held while the others rose, as in `FailurePointEnvelope`.

    Attributes
    ----------
    estimates_ : DataFrame
        The bias, each mode's bias and the scatter, with the columns ``estimate``, ``lower`` and
        ``upper`` of a 95% interval.
    bias_ : float
        The part's median strength over the model's, less 1, averaged over the boundary.
    scatter_ : float
        The standard deviation of a new part's log strength.
    missing_mode_ : float
        The probability that the model lacks a mode. Before any test it is 1/3.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_columns,)
        Only where the columns have names.

    Examples
    --------
    >>> import numpy as np
    >>> from envelope import CorrectedEnvelope, CouponStrength
    >>> def index(loads):
    ...     return np.hypot(loads[:, 0] / 100, loads[:, 1] / 60)
    >>> coupons = CouponStrength.from_summary(mean=400, std=16, n=30)
    >>> envelope = CorrectedEnvelope(index, confidence=0.95, coupons=coupons)
    >>> envelope = envelope.fit([[88, 0], [0, 52], [-63, 38]])  # each about 12% low
    >>> envelope.check([[60, 0], [85, 0]])["verdict"].tolist()
    ['inside', 'outside']
    """

    def __init__(
        self,
        model: Any,
        pf: float = 0.1,
        confidence: float | None = None,
        *,
        coupons: CouponStrength | None = None,
        model_error: float = 0.1,
        origin: ArrayLike | None = None,
        conditions: Any = None,
        symmetry: Any = None,
        distribution: str = "auto",
        scope: str = "direction",
        held: Any = "auto",
    ) -> None:
        self.model = model
        self.pf = pf
        self.confidence = confidence
        self.coupons = coupons
        self.model_error = model_error
        self.origin = origin
        self.conditions = conditions
        self.symmetry = symmetry
        self.distribution = distribution
        self.scope = scope
        self.held = held

    def __sklearn_clone__(self) -> Self:
        return type(self)(**self.get_params(deep=False))

    def fit(
        self,
        X: ArrayLike | None = None,
        y: ArrayLike | None = None,
        *,
        batch: ArrayLike | None = None,
        last_survived: ArrayLike | None = None,
        held: ArrayLike | None = None,
    ) -> Self:
        """Correct the model by tests of the part.

        Parameters
        ----------
        X : array-like of shape (n_tests, n_columns)
            The loads at which each part broke, or at which its test was stopped, and any
            conditions. It may have no rows.
        y : array-like of shape (n_tests,), optional
            1 or "broke" for a failure, 0 or "run-out" for a survivor, as of a proof test. By
            default all broke.
        batch, last_survived, held : array-like, optional
            As in `FailurePointEnvelope.fit`.

        Returns
        -------
        self
        """
        self._begin_fit()
        error = check_positive(self.model_error, "model_error")
        model, points = self._read_model(X)
        self.n_features_in_ = model.space.width
        if model.space.names:
            self.feature_names_in_ = np.array(model.space.names, dtype=object)
        specimens = self._read(model.space, points, y, batch, last_survived, held, any_failed=False)
        families = self._families(model)
        boundary = CorrectedBoundary(
            model, points, specimens, families, coupons=self.coupons, model_error=error, batch=batch
        )
        self._keep(boundary, boundary.route)
        self._corrected, self.missing_mode_ = boundary, boundary.correction.missing_mode
        self.estimates_ = boundary.estimates()
        self.bias_ = float(self.estimates_["estimate"].iloc[0])
        return self

    def suggest(self, n: int, loads: ArrayLike | None = None, *, as_frame: bool = False) -> Any:
        """Return the ``n`` tests to buy next, each as the load at which it is expected to break.

        Parameters
        ----------
        n : int
        loads : array-like or data frame of shape (n_cases, n_columns), optional
            Design loads. The tests are those that narrow the tolerances in their directions most.
            By default they are for the whole envelope.
        as_frame : bool, default=False
            Return a DataFrame, with the names of the columns.

        Returns
        -------
        ndarray of shape (n, n_columns)
        """
        n, pf, fitted = check_count(n, "n"), level_of(self).pf, self
        if not self.__sklearn_is_fitted__():
            table = to_pandas(loads)
            if table is not None:
                table = (table if isinstance(table, pd.DataFrame) else np.atleast_2d(table))[:0]
            with collected():
                fitted = copy(self).fit(table)
        space = fitted._boundary().space
        targets = None if loads is None else space.points(loads)
        return space.result(fitted._corrected.suggest(n, targets, pf), as_frame)

    def _read_model(self, X: Any) -> tuple[Model, FloatArray]:
        """The model in its load space, and the tests' points there."""
        transformers, given = unwrap(self.model)
        empty = X is None or not len(X)
        if isinstance(given, Envelope) and not transformers:
            _check_factors(given)
            model: Model = EnvelopeModel(self._model_boundary(given, X, empty))
            model.space = space = self._agreed(model.space)
            try:
                return model, np.empty((0, space.width)) if empty else space.points(X)
            except ValueError as error:
                raise ValueError(f"The tests must have the model's columns. {error}") from error
        if not callable(given) or transformers:
            raise ValueError(
                "model must be a fitted envelope, or a function from (n, d) loads to failure "
                f"indices; got {self.model!r}. For a LimitState, pass its envelope()."
            )
        if empty and (np.ndim(X) != 2 or self.conditions is not None):
            raise ValueError(
                "A function does not show its columns, nor the range of its conditions. With no "
                "test and no conditions, pass X of shape (0, n_loads), or an empty DataFrame."
            )
        rows = pd.DataFrame(np.ones((1, np.shape(X)[1])), columns=names_of(X)) if empty else X
        space, points = LoadSpace.of(rows, self.origin, self.conditions, symmetry=self.symmetry)
        model = FunctionModel(given, space, points)
        scale = space.scale.copy()
        scale[space.loads] = model.capacities()
        model.space = replace(space, sizes=scale)
        return model, points[:0] if empty else points

    def _model_boundary(self, model: Envelope, X: Any, empty: bool) -> Any:
        """A stress function of any width takes that of the tests."""
        sample = np.zeros((1, np.shape(X)[1])) if empty and np.ndim(X) == 2 else None
        try:
            return boundary_of(model, sample if empty else X)
        except NotFittedError as error:
            raise NotFittedError(
                "model is not fitted. Call its fit first. To search over several models, wrap each "
                "in sklearn.frozen.FrozenEstimator, as a search clones them."
            ) from error

    def _agreed(self, space: LoadSpace) -> LoadSpace:
        """An envelope's own space, if ``origin`` and ``conditions`` do not contradict it."""
        own = [condition.column for condition in space.conditions]
        named = positions(self.conditions, space.names, space.width, "conditions")
        if self.conditions is not None and sorted(named) != own:
            raise ValueError(
                f"conditions must be the model's own, {[c.name for c in space.conditions]}. Leave "
                "the argument out."
            )
        if self.origin is not None and np.any(
            space.from_origin(self.origin).origin != space.origin
        ):
            raise ValueError(
                f"origin must be the model's own, {space.origin[space.loads].tolist()}. Leave the "
                "argument out, or fit the model from that preload."
            )
        return space if self.symmetry is None else space.with_symmetry(self.symmetry)

    def _families(self, model: Model) -> dict[str, Family]:
        families = families_named(self.distribution)
        if (
            self.distribution == "auto"
            and self.coupons is None
            and isinstance(model, EnvelopeModel)
        ):
            own = model.boundary.families(Level(0.1, 0.95))
            if set(own) <= set(FAMILIES):
                return {name: FAMILIES[name] for name in own}
        return families


def _check_factors(model: Any) -> None:
    """Tests would take a factor of safety for an error of the model, and cancel it."""
    if isinstance(model, SystemEnvelope):
        if any(factor != 1 for factor in (model.factors or {}).values()):
            raise ValueError(
                "model has factors of safety, which the tests would cancel. Correct each mode by "
                "itself, and give the factors to a SystemEnvelope of the corrected modes."
            )
        for mode in model.modes.values():
            _check_factors(unwrap(mode)[1])
