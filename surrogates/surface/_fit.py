"""A polynomial fitted to runs, with everything that its predictions and summary need."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from surrogates.base._regions import Polytope
from surrogates.base._typing import FloatArray, IntArray
from surrogates.surface._analysis import (
    lack_of_fit,
    number_settings,
    stationary_point,
    uneven_scatter,
)
from surrogates.surface._least_squares import evaluate, left_out_residuals, solve
from surrogates.surface._polynomial import CodedPolynomial, term_names
from surrogates.surface._summary import SurfaceSummary, coefficient_table, explained

_TEST_LEVEL = 0.01
# A row is remote from the runs if its standard error is this many times that of any run.
REMOTE = 10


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
        self.remote_leverage = REMOTE**2 * leverage.max()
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

    def doubts(self, output: int, name: str) -> dict[str, str]:
        """Say what the runs of one output hold against a tolerance bound, by the check's name."""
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
        found |= self.doubts(output, name) if self.df_resid else {}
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
