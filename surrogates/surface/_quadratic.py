"""The polynomial response surface, as a scikit-learn regressor."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from surrogates.base._columns import as_frame
from surrogates.base._regions import Polytope
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._validation import (
    check_choice,
    check_count,
    check_fraction,
    check_positive,
    check_weights,
)
from surrogates.base._warnings import Diagnostic, warn
from surrogates.surface._least_squares import (
    CodedPolynomial,
    evaluate,
    left_out_residuals,
    solve,
    term_names,
    term_powers,
)
from surrogates.surface._summary import (
    SurfaceSummaries,
    SurfaceSummary,
    coefficient_table,
    explained,
    lack_of_fit,
    number_settings,
    stationary_point,
    uneven_scatter,
)

_TEST_LEVEL = 0.01
# A row is remote from the runs if its standard error is this many times that of any run.
_REMOTE = 10


class QuadraticResponseSurface(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A least-squares polynomial, solved on inputs coded to ±1 and reported in the user's units.

    Parameters
    ----------
    degree : int, default=2
        The highest total power of a term. 0 fits a constant.
    alpha : float, default=0.0
        Ridge penalty on the coded coefficients, the constant excepted.
    linear_only : list of int or str, optional
        Columns, by position or name, that get a linear term and no other: a block, say.

    Attributes
    ----------
    intercept_ : float or ndarray of shape (n_outputs,)
    coef_ : ndarray of shape (n_terms,) or (n_outputs, n_terms)
        In the order of ``PolynomialFeatures(include_bias=False)``, less the terms that
        ``linear_only`` rules out.
    terms_ : list of str
        The name of each entry of ``coef_``.
    bounds_ : ndarray of shape (n_features, 2)
        The least and greatest value of each input over the runs.
    df_resid_ : float
        The number of runs less the number of terms that they determine.
    residual_std_ : float or ndarray of shape (n_outputs,)
        The scatter of a run about the surface. NaN when ``df_resid_`` is zero.
    press_ : float or ndarray of shape (n_outputs,)
        The sum of squared leave-one-out errors. Infinite if some term rests on one run alone.

    Examples
    --------
    >>> from surrogates import QuadraticResponseSurface, central_composite
    >>> runs = central_composite([[1, 3], [10, 20]], center_runs=1)
    >>> surface = QuadraticResponseSurface().fit(runs, runs[:, 0] ** 2 + runs[:, 1])
    >>> surface.predict([[2.5, 12]]).round(2)
    array([18.25])
    """

    def __init__(
        self, degree: int = 2, alpha: float = 0.0, linear_only: Sequence[int | str] | None = None
    ) -> None:
        self.degree = degree
        self.alpha = alpha
        self.linear_only = linear_only

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the surface, with a warning if the runs cannot determine it.

        Parameters
        ----------
        X : array-like of shape (n_runs, n_features)
        y : array-like of shape (n_runs,) or (n_runs, n_outputs)
        sample_weight : array-like of shape (n_runs,), optional
            How many times each run counts.
        """
        degree = check_count(self.degree, "degree", minimum=0)
        alpha = check_positive(self.alpha, "alpha", allow_zero=True)
        runs, values = validate_data(
            self, as_frame(X), y, dtype=np.float64, multi_output=True, y_numeric=True
        )
        weights = check_weights(sample_weight, len(runs))
        Y = np.asarray(values, dtype=np.float64).reshape(len(runs), -1)
        inputs = list(getattr(self, "feature_names_in_", (f"x{i}" for i in range(runs.shape[1]))))
        powers = term_powers(_columns_named(self.linear_only, inputs), degree)

        self._fit = fit = SurfaceFit(runs, Y, weights, powers, alpha, inputs)
        self._one_output = values.ndim == 1
        self._outputs = _output_names(as_frame(y), Y.shape[1])
        self.intercept_ = self._shaped(fit.coefficients[0])
        self.coef_ = self._shaped(fit.coefficients[1:]).T
        self.terms_ = fit.terms[1:]
        self.bounds_ = fit.bounds
        self.df_resid_ = fit.df_resid
        self.residual_std_ = self._shaped(fit.residual_std)
        self.press_ = self._shaped(fit.press)
        if shortfall := fit.shortfall():
            warn(shortfall, "too_few_runs")
        return self

    def predict(
        self, X: ArrayLike, return_std: bool = False, *, include_noise: bool = False
    ) -> FloatArray | tuple[FloatArray, FloatArray]:
        """Evaluate the surface, with a warning outside the range of the runs.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
        return_std : bool, default=False
            Also return the standard error of the fitted mean, s·√h, where s is
            ``residual_std_`` and h the leverage. The error over it follows Student's t with
            ``df_resid_`` degrees of freedom. Refused where the runs cannot give it.
        include_noise : bool, default=False
            Return s·√(1 + h) instead: the standard error of one new run. Use it for a
            deterministic model too, whose residuals are the surface's own misfit.

        Returns
        -------
        mean, or (mean, std) : ndarray of shape (n,) or (n, n_outputs)
        """
        if include_noise and not return_std:
            raise ValueError("include_noise changes the standard error: set return_std=True too.")
        mean, leverage = self._evaluate(X, uncertainty=return_std)
        if not return_std:
            return self._shaped(mean)
        std = np.outer(np.sqrt(leverage + include_noise), self._fit.residual_std)
        return self._shaped(mean), self._shaped(std)

    def tolerance_bound(
        self, X: ArrayLike, content: float = 0.90, confidence: float = 0.95, side: str = "lower"
    ) -> FloatArray:
        """The value that ``content`` of new runs stay above (or below), with ``confidence``.

        It is mean ∓ s·√h·t′(confidence; ``df_resid_``, z_content / √h), with t′ the noncentral t
        quantile: exact at each row, for normal scatter of one size everywhere.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
        content, confidence : float
            The defaults give a B-basis value; ``content=0.99`` gives an A-basis value.
        side : {"lower", "upper"}, default="lower"

        Returns
        -------
        ndarray of shape (n,) or (n, n_outputs)
        """
        z = special.ndtri(check_fraction(content, "content"))
        confidence = check_fraction(confidence, "confidence")
        check_choice(side, "side", ("lower", "upper"))
        mean, leverage = self._evaluate(X, uncertainty=True)
        for output, name in enumerate(self._outputs):
            for check, note in self._fit.against_bounds(output, name).items():
                warn(note, check)
        spread, row = np.unique(np.sqrt(leverage), return_inverse=True)
        factor = spread * special.nctdtrit(self.df_resid_, z / spread, confidence)
        if np.isnan(factor).any():
            raise ValueError(
                f"No bound can be computed on {self.df_resid_:g} degrees of freedom. "
                "sample_weight counts repeated runs: scale it to add up to their number."
            )
        margin = np.outer(factor[row], self._fit.residual_std)
        return self._shaped(mean - margin if side == "lower" else mean + margin)

    def summary(self) -> SurfaceSummary | SurfaceSummaries:
        """Coefficients with standard errors, R², PRESS, lack of fit and the stationary point.

        Returns
        -------
        SurfaceSummary
            It prints as a report and holds each figure as an attribute. With several outputs,
            a dictionary of them by output name.
        """
        check_is_fitted(self)
        summaries = [self._fit.summary(k, name) for k, name in enumerate(self._outputs)]
        if len(summaries) == 1:
            return summaries[0]
        return SurfaceSummaries(zip(self._outputs, summaries, strict=True))

    def diagnose(self) -> dict[str, Diagnostic]:
        """Return the reasons not to trust the standard errors, as failed checks by name.

        They are the notes of `summary`. An output that the surface fits exactly has none.
        """
        check_is_fitted(self)
        found: dict[str, list[str]] = {}
        for output in np.flatnonzero(~self._fit.exact):
            for check, note in self._fit.notes(int(output), self._outputs[output]).items():
                found.setdefault(check, []).append(note)
        return {k: Diagnostic.failure(" ".join(dict.fromkeys(notes))) for k, notes in found.items()}

    def _evaluate(self, X: ArrayLike, uncertainty: bool) -> tuple[FloatArray, FloatArray]:
        check_is_fitted(self)
        rows = validate_data(self, as_frame(X), dtype=np.float64, reset=False)
        fit = self._fit
        mean, leverage, undetermined = evaluate(
            fit.polynomial, fit.solution, rows, with_leverage=uncertainty or fit.has_gaps
        )
        if uncertainty and (undetermined.any() or not fit.df_resid):
            where = f" at row {undetermined.argmax()}" if undetermined.any() else ""
            raise ValueError(f"No standard error or bound can be given{where}. {fit.shortfall()}")
        if undetermined.any():
            arbitrary = "Some predictions depend on aliased terms and are arbitrary."
            warn(f"{arbitrary} {fit.shortfall()}", "too_few_runs")
        if uncertainty and (approximation := fit.approximation()):
            warn(approximation, "inexact_errors")
        if (outside := fit.range.exceeded(rows)).any():
            low, high = fit.bounds.T
            ranges = (f"{fit.inputs[i]} ({low[i]:g} to {high[i]:g})" for i in outside.nonzero()[0])
            warn(
                f"Extrapolation: some rows lie outside the fitted range of {', '.join(ranges)}.",
                "fitted_range",
                "Add runs that cover them.",
            )
        elif leverage.max() > fit.remote_leverage:
            warn(
                "Extrapolation: some rows lie outside the fitted range, though no single input "
                f"does. Their standard error is over {_REMOTE} times that of any run.",
                "fitted_range",
                "Add runs near them.",
            )
        return mean, leverage

    def _shaped(self, values: FloatArray) -> Any:
        """Drop the last axis, that of the outputs, if ``y`` had none."""
        return values.T[0] if self._one_output else values


def _columns_named(columns: Any, inputs: list[str]) -> BoolArray:
    """Mark the columns that ``linear_only`` gives by position or name."""
    chosen = np.zeros(len(inputs), dtype=bool)
    for column in [] if columns is None else np.array(columns, dtype=object).ravel():
        position = isinstance(column, Integral) and not isinstance(column, bool)
        if isinstance(column, str) and column in inputs:
            chosen[inputs.index(column)] = True
        elif position and -len(inputs) <= column < len(inputs):
            chosen[column] = True
        else:
            raise ValueError(
                f"linear_only holds {column!r}, which is no column of X. "
                f"Give positions from 0 to {len(inputs) - 1}, or names among {inputs}."
            )
    return chosen


def _output_names(y: Any, count: int) -> list[str]:
    names = [str(n) for n in getattr(y, "columns", [getattr(y, "name", None)]) if n is not None]
    if len(set(names)) == count:
        return names
    return ["y"] if count == 1 else [f"y{k}" for k in range(count)]


class SurfaceFit:
    """The least-squares fit of checked arrays. Outputs are always the last axis."""

    def __init__(
        self,
        X: FloatArray,
        Y: FloatArray,
        weights: FloatArray,
        powers: IntArray,
        alpha: float,
        inputs: Sequence[str],
    ) -> None:
        self.rows = np.flatnonzero(weights)
        X, self.observed, self.weights = X[self.rows], Y[self.rows], weights[self.rows]
        self.alpha, self.inputs = alpha, list(inputs)
        self.terms = term_names(powers, inputs)
        self.bounds = np.column_stack([X.min(axis=0), X.max(axis=0)])
        self.polynomial = CodedPolynomial.over(self.bounds, powers)
        slack = 1e-6 * self.polynomial.half_range  # the runs themselves, rounded to float32
        self.range = Polytope.box(self.bounds + np.outer(slack, [-1, 1]))
        self.solution = solve(self.polynomial, X, self.observed, self.weights, alpha)

        fitted, leverage, _ = evaluate(self.polynomial, self.solution, X, with_leverage=True)
        self.residuals = self.observed - fitted
        self.left_out = left_out_residuals(self.residuals, leverage, self.weights)
        self.press = self.weights @ self.left_out**2
        setting, rank = number_settings(X), self.solution.rank
        self.lack_of_fit = lack_of_fit(setting, self.residuals, self.weights, rank)
        self.exact = np.abs(self.residuals).max(axis=0) <= 1e-12 * np.abs(self.observed).max(axis=0)
        # Repeats that agree exactly, as a simulation's do, say nothing of the error between runs.
        self.saturated = len(X) == rank or (setting.max() < rank and bool(self.exact.all()))
        spare = float(self.weights.sum()) - rank
        self.df_resid = 0.0 if self.saturated or spare < 1e-9 else spare
        self.residual_std = np.sqrt(self.weights @ self.residuals**2 / (self.df_resid or np.nan))

        first = np.unique(setting, return_index=True)[1]
        identical = np.array_equal(self.observed, self.observed[first][setting])
        self.copies = len(X) - len(first) if identical and not self.exact.all() else 0
        checked = np.isfinite(self.left_out[:, 0])
        squares = self.residuals[checked] * self.left_out[checked]
        coded = self.polynomial.code(X[checked])
        self.uneven_scatter = uneven_scatter(coded, squares, self.weights[checked])
        self.remote_leverage = _REMOTE**2 * leverage.max()
        # No coded term exceeds 1 within the bounds, which caps the leverage there.
        self.has_gaps = len(powers) * np.sum(self.solution.root**2) > self.remote_leverage

        decoder = self.polynomial.decoder()
        self.coefficients = decoder @ self.solution.coefficients
        spread = np.linalg.norm(decoder @ self.solution.root, axis=1)
        self.std_errors = np.outer(
            np.where(self.solution.aliased, np.nan, spread), self.residual_std
        )

    def shortfall(self) -> str:
        """Say what the runs cannot determine and how many more are needed; empty if nothing."""
        n_terms, n_runs = len(self.terms), len(self.rows)
        aliased = [self.terms[j] for j in np.flatnonzero(self.solution.aliased)]
        if aliased:
            more = f" and {len(aliased) - 12} more" if len(aliased) > 12 else ""
            settled = "only the ridge penalty settles them" if self.alpha else "they are left out"
            return (
                f"The {n_runs} runs determine only {self.solution.rank} of the {n_terms} terms. "
                f"Aliased with earlier terms: {', '.join(aliased[:12])}{more}; {settled}. "
                f"The surface needs at least {n_terms} distinct runs ({len(aliased)} more, at new "
                f"settings), and {n_terms + 1} for a bound. Add runs or lower the degree."
            )
        if self.df_resid:
            return ""
        if not self.saturated:
            return (
                f"sample_weight counts repeated runs, and adds up to {self.weights.sum():g}: too "
                f"few runs to estimate the scatter about {n_terms} terms. Scale the weights to "
                "add up to the number of runs."
            )
        return (
            f"The {n_runs} runs fix the {n_terms} terms exactly and leave no degrees of freedom "
            f"for the scatter. A bound needs at least {n_terms + 1} runs that differ. Add runs or "
            "lower the degree."
        )

    def approximation(self) -> str:
        """Say why standard errors and bounds are not exact; empty if they are."""
        if self.alpha:
            return "The ridge penalty biases the fit, so standard errors and bounds are not exact."
        if (self.weights != np.round(self.weights)).any():
            return (
                "sample_weight counts repeated runs. With fractional weights, standard errors "
                "and bounds are not exact."
            )
        return ""

    def against_bounds(self, output: int, name: str) -> dict[str, str]:
        """Say why a tolerance bound on one output may not hold, by the name of each check."""
        if self.exact[output]:
            note = f"The runs of {name} show no scatter, so a bound is the surface itself."
            return {"no_scatter": note}
        found = {}
        if self.copies:
            found["exact_repeats"] = (
                f"The repeated runs of {name} agree exactly, as a simulation's do. They count as "
                "evidence of small scatter, so standard errors are too small and a bound may not "
                f"hold. Drop the {self.copies} repeat(s)."
            )
        if (test := self.lack_of_fit[output]) and test.p_value < _TEST_LEVEL:
            found["lack_of_fit"] = (
                f"The surface of {name} shows lack of fit (p = {test.p_value:.2g}), so a bound "
                "may not hold. Raise the degree, or transform the output."
            )
        if (p_value := self.uneven_scatter[output]) < _TEST_LEVEL:
            found["uneven_scatter"] = (
                f"The scatter of {name} changes with the inputs (p = {p_value:.2g}), so a bound "
                "may not hold where it is large. Fit the logarithm, or a narrower range."
            )
        return found

    def notes(self, output: int, name: str) -> dict[str, str]:
        """Say all that limits the reading of one output's fit, by the check's name."""
        found = {"too_few_runs": self.shortfall(), "inexact_errors": self.approximation()}
        found |= self.against_bounds(output, name) if self.df_resid else {}
        return {check: note for check, note in found.items() if note}

    def summary(self, output: int, name: str) -> SurfaceSummary:
        """Gather the figures of one output."""
        observed, errors = self.observed[:, output], self.left_out[:, output]
        runs = pd.DataFrame(
            {
                "observed": observed,
                "fitted": observed - self.residuals[:, output],
                "left_out": np.where(np.isfinite(errors), observed - errors, np.nan),
                "weight": self.weights,
            },
            index=self.rows,
        )
        point = None
        if self.polynomial.powers.max() == 2 and not self.solution.aliased.any():
            coded = self.solution.coefficients[:, output]
            point = stationary_point(self.polynomial, coded, self.inputs)
        std, press = float(self.residual_std[output]), float(self.press[output])
        return SurfaceSummary(
            output=name,
            coefficients=coefficient_table(
                self.terms, self.coefficients[:, output], self.std_errors[:, output], self.df_resid
            ),
            runs=runs,
            residual_std=std,
            df_resid=self.df_resid,
            press=press,
            **explained(runs, std**2, press, self.solution.rank),
            lack_of_fit=self.lack_of_fit[output],
            stationary_point=point,
            notes=tuple(self.notes(output, name).values()),
        )
