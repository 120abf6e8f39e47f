"""Gaussian-process regression as a scikit-learn estimator."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, check_X_y, validate_data

from surrogates.base._columns import as_frame
from surrogates.base._gp import (
    Observations,
    centre_and_scale,
    degrees_of_freedom,
    exact_posterior,
    inducing_points,
    sparse_posterior,
)
from surrogates.base._parallel import generator
from surrogates.base._regions import Polytope
from surrogates.base._response import check_joint, draw
from surrogates.base._thresholds import RANGE_MARGIN
from surrogates.base._typing import FloatArray, IntArray, Seed
from surrogates.base._validation import check_choice, check_count, check_groups, check_positive
from surrogates.base._warnings import warn

_SHAPES = {"rbf": "rbf", "matern": "matern52"}
_EXACT_ROWS, _AUTO_INDUCING, _CANDIDATES_EACH = 2000, 1000, 3


class GPRegressor(RegressorMixin, BaseEstimator):
    """Gaussian-process regression with a length scale for each feature.

    The model is y = f(x) + offset of the row's group + noise, where f has an unknown constant
    mean. Features and target are scaled inside, so results do not depend on their units.

    Parameters
    ----------
    kernel : {"rbf", "matern"} or GPyTorch kernel, default="rbf"
        "matern" is Matérn 5/2, which assumes less smoothness and gives wider intervals. A GPyTorch
        kernel is copied, and the copy is tuned from its present values and under its priors. It
        acts on features of mean 0 and standard deviation 1.
    random_state : int, NumPy generator or None, default=None
        Chooses the subsets of rows that tune a large fit. None is a fixed choice, so that a fit
        is always repeatable.
    noise : float, default=None
        The standard deviation of the noise in the units of y: 0 interpolates. None learns it.
    n_inducing : int or "auto", default="auto"
        The most inducing points; the fit is exact if there are no more rows than that. "auto" is
        exact up to 2,000 rows, and beyond that takes as many as are needed, up to 1,000.

    Attributes
    ----------
    length_scale_ : ndarray of shape (n_features,)
        In the units of each feature. NaN for a kernel that has no single set of them.
    kernel_ : str or GPyTorch kernel
        The tuned copy of a kernel that was passed in.
    signal_std_, noise_std_, group_std_ : float
        Standard deviations, in the units of y: of f about its mean, of the noise, and of the
        groups' offsets (0 without groups).
    df_resid_ : float
        Errors over their predicted standard deviation are about Student's t with these degrees
        of freedom. They fall to 4 with few rows, and where the fit all but interpolates.
    X_train_ : ndarray of shape (n, n_features)
    n_inducing_ : int
        The inducing points used; for an exact fit, the number of rows.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only after a fit on a DataFrame.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.linspace(0, 6, 12)[:, None]
    >>> GPRegressor().fit(X, np.sin(X[:, 0])).predict([[np.pi / 2]]).round(3)
    array([1.])
    """

    def __init__(
        self,
        kernel: Any = "rbf",
        random_state: Seed = None,
        *,
        noise: float | None = None,
        n_inducing: int | str = "auto",
    ) -> None:
        self.kernel = kernel
        self.random_state = random_state
        self.noise = noise
        self.n_inducing = n_inducing

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        *,
        batch: ArrayLike | None = None,
    ) -> Self:
        """Tune the hyperparameters and condition on the data.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
        y : array-like of shape (n,)
        groups : array-like of shape (n,), default=None
            Labels of rows that share a random offset, such as a specimen or a laboratory.
        batch : array-like of shape (n,), default=None
            The same as ``groups``, by the name that the other estimators use. Give one of the two.

        Returns
        -------
        self
        """
        if isinstance(self.kernel, str):
            check_choice(self.kernel, "kernel", _SHAPES)
        if self.noise is not None:
            check_positive(self.noise, "noise", allow_zero=True)
        if self.n_inducing != "auto":
            check_count(self.n_inducing, 'n_inducing, unless "auto",')
        rng = generator(0 if self.random_state is None else self.random_state)
        X = as_frame(X)
        features, target = check_X_y(X, y, dtype=np.float64, y_numeric=True, estimator=self)
        target = target.astype(np.float64)
        if groups is not None and batch is not None:
            raise ValueError("batch and groups are two names for the same labels. Give one.")
        labels, name = (groups, "groups") if batch is None else (batch, "batch")
        codes = _codes(labels, len(target), name)

        x_centre, x_scale = centre_and_scale(features)
        y_centre, y_scale = map(float, centre_and_scale(target))
        # Rounded and sorted, the data are the same in any units and in any order of rows.
        points = ((features - x_centre) / x_scale).round(10)
        values = ((target - y_centre) / y_scale).round(10)
        data = Observations(points, values, codes).in_order()
        data = Observations(data.points, data.values, _codes(data.groups, len(data)))

        known = None if self.noise is None else round(self.noise / y_scale, 10)
        kernel, noise, offset = _tuned(data, self.kernel, known, rng)
        validate_data(self, X, skip_check_array=True)  # last: a refused refit leaves the old fit
        self._x_centre, self._x_scale = x_centre, x_scale
        self._y_centre, self._y_scale = y_centre, y_scale
        most = _AUTO_INDUCING if self.n_inducing == "auto" else int(self.n_inducing)
        if len(data) <= (_EXACT_ROWS if self.n_inducing == "auto" else most):
            self._posterior = exact_posterior(kernel, data, noise, offset)
        else:
            candidates = rng.permutation(data.points)[: _CANDIDATES_EACH * max(most, 500)]
            tolerance = max(1e-3 * noise, 1e-11 * kernel.variance_at(candidates).max())
            basis = inducing_points(kernel, candidates, most, tolerance)
            self._posterior = sparse_posterior(kernel, data, noise, offset, basis)
        self._range = Polytope.around(points, RANGE_MARGIN)
        self.kernel_ = getattr(kernel, "module", self.kernel)
        self.length_scale_ = kernel.length * self._x_scale
        self.signal_std_, self.noise_std_, self.group_std_ = (
            self._y_scale * np.sqrt([kernel.variance, noise, offset])
        ).tolist()
        self.n_inducing_ = len(self._posterior.basis)
        self.X_train_ = features.copy()

        some = data.take(np.arange(0, len(data), 1 + len(data) // 1000))
        mean, variance = self._posterior.moments(some.points)
        left = len(data) - data.points.shape[1] - 3
        self.df_resid_ = degrees_of_freedom(left, variance.mean() / (noise + offset))
        _warn_of_data(data, labels is not None)
        sparse = self.n_inducing_ if self.n_inducing_ < len(data) else None
        _warn_of_misfit(some.values - mean, variance, noise + offset, sparse)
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
        X : array-like of shape (n, n_features)
            Rows outside the fitted range get a warning.
        return_std, return_cov : bool, default=False
            Also return the (n,) standard deviation, or the (n, n) covariance.
        include_noise : bool, default=False
            False describes f, the average over all groups. True describes a new measurement in a
            new group: each row gains the variances of the noise and of an offset of its own.

        Returns
        -------
        mean, or (mean, std), or (mean, covariance)
        """
        points = self._standardised(X)
        check_joint(len(points), return_std, return_cov)
        added = self.noise_std_**2 + self.group_std_**2 if include_noise else 0.0
        if return_std:
            mean, variance = self._posterior.moments(points)
            std = np.sqrt(self._y_scale**2 * variance + added)
            return self._y_centre + self._y_scale * mean, std
        mean = self._y_centre + self._y_scale * self._posterior.mean(points)
        if not return_cov:
            return mean
        covariance = self._y_scale**2 * self._posterior.covariance(points)
        covariance[np.diag_indices(len(points))] += added
        return mean, covariance

    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Seed = 0) -> FloatArray:
        """Draw functions f from the posterior, and return them at X with shape (n, n_samples)."""
        mean, covariance = self.predict(X, return_cov=True)
        return draw(mean, covariance, n_samples, random_state)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_posterior")

    def _standardised(self, X: ArrayLike) -> FloatArray:
        check_is_fitted(self)
        features = validate_data(self, as_frame(X), dtype=np.float64, reset=False)
        points = (features - self._x_centre) / self._x_scale
        if (rows := ~self._range.contains(points)).any():
            columns = self._range.exceeded(points)
            names = getattr(self, "feature_names_in_", np.arange(len(columns)))[columns].tolist()
            where = f"feature(s) {names}" if names else "a combination of features never seen"
            warn(
                f"{rows.sum()} of {len(rows)} row(s) lie outside the fitted range, in {where}. "
                "There the prediction is an extrapolation, and its standard deviation holds only "
                "if the function stays as smooth as it was.",
                "fitted_range",
                "Add data there.",
            )
        return points


def _tuned(data: Observations, kernel: Any, noise: float | None, rng: np.random.Generator) -> Any:
    # torch loads only when it is needed.
    from surrogates.gp._tuning import tune, tune_own

    if isinstance(kernel, str):
        return tune(data, _SHAPES[kernel], noise, rng)
    return tune_own(data, kernel, noise, rng)


def _codes(groups: ArrayLike | None, n_rows: int, name: str = "groups") -> IntArray:
    codes = check_groups(groups, n_rows, name, "row")
    return np.zeros(n_rows, dtype=np.intp) if codes is None else codes


def _warn_of_data(data: Observations, grouped: bool) -> None:
    if not data.values.any():
        warn(
            "y is constant, so the data cannot say how much it varies elsewhere. The standard "
            "deviation away from them is a guess of the size of y, or 1 if y is zero.",
            "constant_response",
        )
    if grouped and data.groups.max() < 2:
        warn(
            f"With {data.groups.max() + 1} group(s) the scatter between groups is all but unknown, "
            "and intervals for a new group may be too narrow.",
            "few_groups",
            "Add groups.",
        )


def _warn_of_misfit(
    residuals: FloatArray, variance: FloatArray, scatter: float, n_inducing: int | None
) -> None:
    if np.mean(residuals**2 / (variance + scatter)) > 4:
        warn(
            "The fit misses the data by far more than the noise explains, so its intervals are "
            "too narrow.",
            "misfit",
            "Repeated rows may disagree: leave noise=None to learn it.",
            "Check for repeated rows that disagree.",
        )
    elif n_inducing and variance.mean() > scatter + 1e-4:
        warn(
            f"{n_inducing} inducing points are too few for the detail in the data, so "
            "predictions are less sure than they could be.",
            "inducing_points",
            "Raise n_inducing.",
            'Keep fewer runs, or try model = "radial".',
        )
