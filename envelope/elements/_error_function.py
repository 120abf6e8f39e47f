"""The error of a stress model as a function of the loads (Park 2016), and its checks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags, check_array, check_consistent_length, column_or_1d
from sklearn.utils.validation import validate_data

from envelope.elements._error_frame import may_be_wobble
from envelope.elements._error_model import ErrorModel, fit_error_model, prior_correlation
from surrogates.base._columns import as_frame
from surrogates.base._gp import Observations
from surrogates.base._thresholds import ALL_BUT_EXCLUDED
from surrogates.base._typing import FloatArray
from surrogates.base._validation import check_choice, check_groups, check_positive, check_sample
from surrogates.base._warnings import PASSED, Diagnostic, warn_of

_ROWS_AT_ONCE = 50_000

_NOTABLE_SCATTER = 0.05  # of the prior's standard deviation
_FEWEST_DIRECTIONS = 3  # from which a length scale can be estimated


class ErrorFunctionGP(RegressorMixin, BaseEstimator):
    """The relative error e of a stress model, where true = calculated × (1 − e).

    Before a fit it predicts the prior: zero, with standard deviation ``prior_std``. Element tests
    make it sure along their load paths, and leave it unsure in other directions and far beyond
    the tested magnitudes. If the tests agree that the model is unconservative, that shortfall is
    applied to every load. A favourable error is applied only near the tests.

    Parameters
    ----------
    prior_std : float, default=0.1
        The error's standard deviation before any test, as a fraction.
    noise : float, default=0.0
        The standard deviation of one measured error, independent between readings.
    load_scale : float or array-like of shape (n_loads,), default=None
        Each load's typical size, such as the load that alone would break the part. It defines
        the angle between two loads. With None it is the largest size that each load reached in
        the tests, and any amount of a load that they did not exercise is unknown.
    kernel : {"polar", "rbf"}, default="polar"
        "polar" is a Matérn kernel in direction times one in log magnitude. "rbf" is the
        paper's Gaussian kernel in the loads with maximum-likelihood length scales, which is
        overconfident away from the tested paths.

    Attributes
    ----------
    load_paths_ : tuple of ndarray of shape (k, n_loads)
        The loads of each test, as given.
    scatter_ : float
        The standard deviation by which readings or repeated tests disagree beyond ``noise``.
        It is part of the predicted standard deviation.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only after a fit on a DataFrame.

    Examples
    --------
    >>> error = ErrorFunctionGP().fit([[500, 500], [1000, 1000]], [0.06, 0.06])
    >>> error.predict([[1000, 1000], [1000, -1000]], return_std=True)[1].round(2)
    array([0. , 0.1])
    """

    def __init__(
        self,
        prior_std: float = 0.1,
        noise: float = 0.0,
        load_scale: ArrayLike | None = None,
        *,
        kernel: str = "polar",
    ) -> None:
        self.prior_std = prior_std
        self.noise = noise
        self.load_scale = load_scale
        self.kernel = kernel

    def fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Update the prior on the errors measured in element tests.

        Parameters
        ----------
        X : array-like of shape (n, n_loads)
            The loads at each reading. Rows at zero load are ignored, whatever their error.
        y : array-like of shape (n,)
            The errors: 1 − measured/calculated for a stress or strain, and
            1 − predicted/measured for a failure load.
        groups : array-like of shape (n,), default=None
            The load path of each row. None means one path.

        Returns
        -------
        self
        """
        prior_std = check_positive(self.prior_std, "prior_std")
        noise = check_positive(self.noise, "noise", allow_zero=True)
        check_choice(self.kernel, "kernel", ("polar", "rbf"))
        if y is None:
            raise ValueError("ErrorFunctionGP requires y to be passed, but the target y is None.")
        X = as_frame(X)
        loads = check_array(X, dtype=np.float64, input_name="X")
        errors = column_or_1d(y, dtype=np.float64, warn=True)
        check_consistent_length(loads, errors)
        loaded = loads.any(axis=1)
        errors = check_sample(np.where(loaded, errors, 0.0), "y")
        if not loaded.any():
            raise ValueError(
                "Every row of X is at zero load, where the error is 0/0. Give readings under "
                "load, or leave the model unfitted to use the prior."
            )
        paths = check_groups(groups, len(loads), "groups")
        paths = np.zeros(len(loads), dtype=np.intp) if paths is None else paths
        load_scale = self._checked_scale(X, loads.shape[1])
        validate_data(self, X, skip_check_array=True)

        tests = Observations(loads, errors / prior_std, paths).take(np.flatnonzero(loaded))
        self._model, wobbling = self._update(tests, noise / prior_std, load_scale)
        self._prior_std = prior_std
        self.load_paths_ = tuple(loads[paths == path] for path in range(paths.max() + 1))
        self.scatter_ = self._model.scatter * prior_std
        self._diagnostics = _diagnose(self._model, tests, prior_std, noise, wobbling)
        warn_of(self._diagnostics)
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """Return the mean error at each of (n, n_loads) loads.

        With ``return_std``, return its standard deviation too. That includes ``scatter_``, and
        not ``noise``, which belongs to the gauge rather than to the part.
        """
        if hasattr(self, "_model"):
            loads = validate_data(self, as_frame(X), dtype=np.float64, reset=False)
        else:
            loads = check_array(X, dtype=np.float64, input_name="X")
        mean, std = error_moments(self, loads)
        return (mean, std) if return_std else mean

    def diagnose(self) -> dict[str, Diagnostic]:
        """Return the checks of the element tests by name. Before a fit there are none."""
        return dict(getattr(self, "_diagnostics", {}))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        tags.regressor_tags.poor_score = True  # on targets ten times the size of the prior
        return tags

    def _checked_scale(self, X: ArrayLike, n_loads: int) -> FloatArray | None:
        given: Any = self.load_scale
        if given is None:
            return None
        given = pd.Series(given) if isinstance(given, Mapping) else given
        named = isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex)
        if named and isinstance(X, pd.DataFrame):
            if set(given.index) != set(X.columns):
                raise ValueError(
                    f"load_scale names {list(given.index)}, but the loads are {list(X.columns)}."
                )
            given = given[X.columns]
        scale = check_sample([given] * n_loads if np.ndim(given) == 0 else given, "load_scale")
        if len(scale) != n_loads or scale.min() <= 0:
            raise ValueError(
                f"load_scale must hold one size above zero for each of the {n_loads} load(s); "
                f"got {scale.tolist()}."
            )
        return scale.copy()

    def _update(
        self, tests: Observations, noise: float, scale: FloatArray | None
    ) -> tuple[ErrorModel, list[Any]]:
        """Fit; a load that looks like a wobble is left out unless the errors depend on it."""
        polar = self.kernel == "polar"
        none = np.zeros(tests.points.shape[1], dtype=bool)
        model = fit_error_model(tests, noise, scale, none, polar)
        wobbling = may_be_wobble(tests.points, tests.groups) if scale is None else none
        if not wobbling.any():
            return model, []
        simpler = fit_error_model(tests, noise, scale, wobbling, polar)
        if simpler.log_evidence < model.log_evidence:
            return model, []
        return simpler, getattr(self, "feature_names_in_", np.arange(len(none)))[wobbling].tolist()


def error_moments(error: ErrorFunctionGP, loads: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the error's mean and standard deviation at loads that are checked and in order."""
    mean, variance = np.zeros(len(loads)), np.ones(len(loads))
    if not hasattr(error, "_model"):
        return mean, variance * check_positive(error.prior_std, "prior_std")
    for start in range(0, len(loads), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        mean[rows], variance[rows] = error._model.moments(loads[rows])
    return error._prior_std * mean, error._prior_std * np.sqrt(variance)


def error_correlation(error: ErrorFunctionGP, loads: FloatArray, scale: FloatArray) -> FloatArray:
    """Return the correlation of the error between loads, whose typical sizes are ``scale``."""
    prior = prior_correlation(loads, scale)
    if not hasattr(error, "_model"):
        return prior
    covariance = error._model.covariance(loads, prior)
    std = np.sqrt(covariance.diagonal().clip(1e-300))
    return covariance / std / std[:, None]


def _diagnose(
    model: ErrorModel, tests: Observations, prior_std: float, noise: float, wobbling: list[Any]
) -> dict[str, Diagnostic]:
    """Check readings, whose errors are in units of ``prior_std``, against the model."""
    found = {}
    if wobbling:
        found["error_wobble"] = Diagnostic.failure(
            f"Load column(s) {wobbling} only wobble about zero, so they count as not exercised: "
            "beyond that wobble the error is the prior's.",
            "Set load_scale to say how large each load can be.",
        )
    found["error_prior"] = _check_prior(model, tests, prior_std, noise)
    found["error_scatter"] = _check_scatter(model, prior_std, noise)
    n_directions = model.survey.n_directions
    if not model.polar and tests.points.shape[1] > 1 and n_directions < _FEWEST_DIRECTIONS:
        found["error_kernel"] = Diagnostic.failure(
            f"kernel='rbf' takes its length scales from {n_directions} load direction(s), so "
            "it can claim to know the error in directions that were never tested.",
            "Use kernel='polar' to size a part.",
        )
    return found


def _check_prior(
    model: ErrorModel, tests: Observations, prior_std: float, noise: float
) -> Diagnostic:
    counts = np.bincount(tests.groups).clip(1)
    path_means = np.bincount(tests.groups, tests.values) / counts
    stds = np.hypot(1, noise / prior_std / counts**0.5)
    scores = np.concatenate([model.moments(tests.points)[0], path_means / stds])
    worst = tests.values[np.abs(tests.values).argmax()] * prior_std
    reaches = f"The measured error reaches {worst:.3g}, which prior_std={prior_std:g}"
    shared = ""
    if bias := model.survey.bias * prior_std:
        shared = f" The tests show a shortfall, so the error away from them is taken as {bias:.2g}."
    if np.abs(scores).max() <= ALL_BUT_EXCLUDED:
        return Diagnostic(PASSED, f"{reaches} allows.{shared}")
    return Diagnostic.failure(
        f"{reaches} all but excludes, so the prior cannot be trusted away from the tests.{shared}",
        "Check that errors are fractions (6% is 0.06) and that units agree, or raise prior_std.",
        "Check that the units of the tests agree with the model's, or raise prior_std in [stress].",
    )


def _check_scatter(model: ErrorModel, prior_std: float, noise: float) -> Diagnostic:
    if model.scatter <= _NOTABLE_SCATTER:
        return Diagnostic(PASSED, f"The measured errors agree as well as noise={noise:g} allows.")
    remedy = "If it comes from the gauges and not from the parts, set noise{}."
    return Diagnostic.failure(
        f"The measured errors disagree by a standard deviation of {model.scatter * prior_std:.2g} "
        f"more than noise={noise:g} explains. This scatter is kept in the predicted uncertainty.",
        remedy.format(""),
        remedy.format(" in [element_tests]"),
    )
