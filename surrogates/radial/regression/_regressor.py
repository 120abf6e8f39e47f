"""Regression of a response that grows along rays, as a scikit-learn estimator."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags, check_array, check_consistent_length
from sklearn.utils.validation import check_is_fitted, validate_data

from surrogates.base._columns import as_frame
from surrogates.base._limits import MAX_LOADS
from surrogates.base._parallel import one_blas_thread
from surrogates.base._regions import Polytope
from surrogates.base._response import check_joint, draw
from surrogates.base._space import LoadSpace
from surrogates.base._thresholds import RANGE_MARGIN
from surrogates.base._typing import BoolArray, FloatArray, Seed
from surrogates.base._validation import check_groups
from surrogates.base._warnings import warn
from surrogates.radial.regression._fit import fit_response


class RadialGPRegressor(RegressorMixin, BaseEstimator):
    """Gaussian-process regression of a response that grows along rays from an origin.

    The response is a smooth law of a utilisation that is linear along every ray. The utilisation
    is an ellipsoid plus Gaussian processes on the direction, which take up the kinks where the
    governing mode changes. Where ordinary kriging predicts the runs better, as it does for a wavy
    response, it takes over in part or in whole. The fit tells scatter from shape, and needs no
    tuning. It does not depend on the unit or the offset of y, nor on the units or the order of
    the loads.

    Parameters
    ----------
    origin : array-like or mapping, default=None
        The load from which rays start. None is zero.
    conditions : list of names or positions, default=None
        The columns that are not loads, such as a temperature or an environment. They may be text.
    symmetry : list of names or positions, or "reversal", default=None
        The loads whose sign does not matter, or "reversal" for all at once.

    Attributes
    ----------
    scatter_ : float, or an array with one an output
        The scatter that the runs show, as a share of the load; all but 0 for a solver's results.
    df_resid_ : float
        Errors over their predicted standard deviation are about Student's t with these degrees
        of freedom.
    responses_ : list
        Each output's fit, through which an envelope reads it along rays.
    space_ : LoadSpace
        The origin, the names and the conditions.
    X_train_ : ndarray of shape (n, n_features)
        With text conditions as numbers.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only after a fit on a data frame.

    Examples
    --------
    >>> import numpy as np
    >>> loads = np.random.default_rng(0).uniform(-1, 1, (20, 2))
    >>> stress = 50 + 200 * np.hypot(loads[:, 0], 2 * loads[:, 1]) ** 2
    >>> RadialGPRegressor().fit(loads, stress).predict([[0.5, 0.25]]).round(1)
    array([150.])
    """

    def __init__(
        self, origin: ArrayLike | None = None, conditions: Any = None, *, symmetry: Any = None
    ) -> None:
        self.origin = origin
        self.conditions = conditions
        self.symmetry = symmetry

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        batch: ArrayLike | None = None,
        exceeded: ArrayLike | None = None,
        at_origin: float | None = None,
        level: float | None = None,
    ) -> Self:
        """Fit each output alone.

        Parameters
        ----------
        X : array-like or data frame of shape (n, n_features)
        y : array-like of shape (n,) or (n, outputs)
        batch : array-like of shape (n,), default=None
            Labels of runs whose parts are stronger or weaker together.
        exceeded : array-like of bool, with the shape of y, default=None
            Marks values that the response is only known to have reached, which may be −inf.
        at_origin : float, default=None
            The response expected at no load. It is used unless the runs speak against it.
        level : float, default=None
            The one value near which the fit must be right. Where the model misses only runs far
            from it, that is then not taken for scatter.

        Returns
        -------
        self
        """
        self.__dict__.pop("responses_", None)
        space, points = LoadSpace.of(
            X, self.origin, self.conditions, symmetry=self.symmetry, estimator=self
        )
        if len(space.loads) > MAX_LOADS:
            raise ValueError(
                f"X has {len(space.loads)} loads, and the most is {MAX_LOADS}. Use GPRegressor."
            )
        values, beyond = _check_target(y, exceeded, points)
        codes = check_groups(batch, len(points), "batch")
        columns = zip(*(a.reshape(len(points), -1).T for a in (values, beyond)), strict=True)
        with one_blas_thread():
            responses = [
                fit_response(space, points, column, over, codes, at_origin=at_origin, level=level)
                for column, over in columns
            ]
        self._vector = values.ndim == 1
        rays = np.vstack([space.mirrored(space.rays(points)), 0 * space.loads])
        self._range = Polytope.around(rays, RANGE_MARGIN)
        self.space_, self.X_train_, self.responses_ = space, points, responses
        scatter = np.array([response.scatter.typical for response in responses])
        self.scatter_ = float(scatter[0]) if self._vector else scatter
        self.df_resid_ = min(response.df for response in responses)
        return self

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = False,
    ) -> Any:
        """Return the mean at each row, and optionally its uncertainty.

        Parameters
        ----------
        X : array-like or data frame of shape (n, n_features)
            Rows outside the fitted range get a warning.
        return_std, return_cov : bool, default=False
            Also return the (n,) standard deviation, or the (n, n) covariance. With several outputs
            each result has a last axis for them.
        include_noise : bool, default=False
            False describes the mean response. True describes one new run, from a new batch.

        Returns
        -------
        mean, or (mean, std), or (mean, covariance)
        """
        points = self._points(X)
        check_joint(len(points), return_std, return_cov)
        means, uncertainties = [], []
        for response in self.responses_:
            means.append(response.along(points)(np.ones(1)))
            noise = response.noise_std(points) if include_noise else np.zeros(len(points))
            if return_std:
                uncertainties.append(np.hypot(response.std(points), noise))
            elif return_cov:
                uncertainties.append(response.covariance(points) + np.diag(noise**2))
        mean, *uncertainty = (
            a[0] if self._vector else np.stack(a, -1) for a in (means, uncertainties) if a
        )
        return (mean, *uncertainty) if uncertainty else mean

    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Seed = 0) -> FloatArray:
        """Draw mean responses from the posterior: (n, n_samples), or (n, outputs, n_samples)."""
        mean, covariance = self.predict(X, return_cov=True)
        return draw(mean, covariance, n_samples, random_state)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "responses_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _points(self, X: ArrayLike) -> FloatArray:
        check_is_fitted(self)
        space = self.space_
        if not space.has_words and not hasattr(as_frame(X), "columns"):
            validate_data(self, X, dtype=np.float64, reset=False)
        points = space.points(X)
        outside = ~(self._range.contains(space.rays(points)) & space.tested(points))
        if outside.any():
            warn(
                f"{outside.sum()} of {len(points)} row(s) lie outside the fitted range. There the "
                "prediction is an extrapolation.",
                "fitted_range",
                "Add data there.",
            )
        return points


def _check_target(y: Any, exceeded: Any, points: FloatArray) -> tuple[FloatArray, BoolArray]:
    if y is None:
        raise ValueError("RadialGPRegressor requires y to be passed, but the target y is None.")
    finite = exceeded is None
    values = check_array(
        y, ensure_2d=False, dtype=np.float64, ensure_all_finite=finite, input_name="y"
    )
    check_consistent_length(points, values)
    beyond = np.zeros(values.shape, dtype=bool) if finite else np.asarray(exceeded, dtype=bool)
    if beyond.shape != values.shape:
        raise ValueError(f"exceeded must have the shape of y, {values.shape}; got {beyond.shape}.")
    if not (np.isfinite(values) | beyond & (values == -np.inf)).all():
        raise ValueError("y holds NaN or infinity. Only a value that was exceeded may be -inf.")
    if (count := (~beyond).sum(axis=0).min()) < 2:
        raise ValueError(f"At least 2 runs with values are needed, got {count} sample(s).")
    return values, beyond
