"""What a fitted surface says of itself: its tests, its stationary point and its printed summary."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, special

from surrogates.base._typing import FloatArray, IntArray
from surrogates.surface._least_squares import CodedPolynomial


@dataclass(frozen=True)
class LackOfFit:
    """The F test of the surface's misfit against the scatter between repeated runs."""

    statistic: float
    p_value: float
    df: tuple[float, float]


@dataclass(frozen=True)
class StationaryPoint:
    """Where a quadratic surface has no slope, and how it curves there.

    ``eigenvalues`` (descending) and ``eigenvectors`` (columns) are those of B in b·x + xᵀBx, in
    the user's units. ``coded_eigenvalues`` are for inputs scaled to ±1: compare sizes by these.
    """

    location: pd.Series
    response: float
    kind: str
    inside: bool
    eigenvalues: FloatArray
    eigenvectors: FloatArray
    coded_eigenvalues: FloatArray


def number_settings(X: FloatArray) -> IntArray:
    """Number the distinct rows from zero, so that repeated runs share a number."""
    return pd.DataFrame(X).groupby(list(range(X.shape[1])), sort=False).ngroup().to_numpy()


def lack_of_fit(
    setting: IntArray, residuals: FloatArray, weights: FloatArray, rank: int
) -> list[LackOfFit | None]:
    """Test each output. None where no setting was repeated, or the repeats agree exactly."""
    totals = np.bincount(setting, weights)
    df = float(totals.size - rank), float(totals.sum() - totals.size)
    tests: list[LackOfFit | None] = []
    for errors in residuals.T:
        means = np.bincount(setting, weights * errors) / totals
        misfit, scatter = totals @ means**2, weights @ (errors - means[setting]) ** 2
        if min(df) < 1 or scatter <= 1e-12 * misfit or np.ptp(errors) == 0:
            tests.append(None)
            continue
        statistic = float(misfit / df[0] / (scatter / df[1]))
        tests.append(LackOfFit(statistic, float(special.fdtrc(*df, statistic)), df))
    return tests


def uneven_scatter(coded: FloatArray, squares: FloatArray, weights: FloatArray) -> FloatArray:
    """Each output's p-value in Cook and Weisberg's (1983) test that scatter follows the inputs.

    ``squares`` holds e²/(1 − h). Over their mean, they are regressed on the inputs, and half the
    explained sum of squares is χ².
    """
    if not len(coded):
        return np.ones(squares.shape[1])
    root = np.sqrt(weights)[:, None]
    inputs = linalg.orth(root * (coded - np.average(coded, axis=0, weights=weights)), rcond=1e-7)
    mean = np.average(squares, axis=0, weights=weights)
    relative = np.divide(squares, mean, out=np.ones_like(squares), where=mean > 0)
    explained = np.sum((inputs.T @ (root * (relative - 1))) ** 2, axis=0)
    return special.chdtrc(max(inputs.shape[1], 1), explained / 2)


def stationary_point(
    polynomial: CodedPolynomial, coefficients: FloatArray, inputs: Sequence[str]
) -> StationaryPoint | None:
    """Solve b + 2Bu = 0 in the curved inputs, with the others at mid-range.

    None where some direction has no curvature, so that there is no single such point.
    """
    curved = polynomial.powers.max(axis=0) == 2
    slope, curvature = polynomial.quadratic_form(coefficients)
    slope, curvature = slope[curved], curvature[np.ix_(curved, curved)]
    coded_eigenvalues = np.linalg.eigvalsh(curvature)[::-1]
    rounding = 1e-10 * np.abs(coefficients[1:]).max() + 1e-14 * abs(coefficients[0])
    if not curved.any() or np.abs(coded_eigenvalues).min() <= rounding:
        return None
    coded = np.linalg.solve(curvature, -slope / 2)
    half_range = polynomial.half_range[curved]
    eigenvalues, eigenvectors = np.linalg.eigh(curvature / np.outer(half_range, half_range))
    rising = coded_eigenvalues > 0
    return StationaryPoint(
        location=pd.Series(
            polynomial.centre[curved] + half_range * coded, index=np.array(inputs)[curved]
        ),
        response=float(coefficients[0] + slope @ coded / 2),
        kind="minimum" if rising.all() else "saddle" if rising.any() else "maximum",
        inside=bool(np.abs(coded).max() <= 1),
        eigenvalues=eigenvalues[::-1],
        eigenvectors=eigenvectors[:, ::-1],
        coded_eigenvalues=coded_eigenvalues,
    )


@dataclass(frozen=True, repr=False)
class SurfaceSummary:
    """One output of a fitted response surface.

    Attributes
    ----------
    output : str
        The output's name.
    coefficients : DataFrame
        A row a term: ``estimate``, ``std_error``, ``t`` and ``p_value``, in the user's units.
    runs : DataFrame
        A row a run: ``observed``, ``fitted``, ``left_out`` (predicted by a fit without that
        run; NaN if there is no such fit) and ``weight``.
    residual_std, df_resid, press, r2, r2_adjusted, r2_predicted, f_statistic : float
        ``r2_predicted`` is 1 − PRESS / total sum of squares. ``f_statistic`` tests the surface
        against a constant.
    lack_of_fit : LackOfFit or None
        ``statistic``, ``p_value`` and ``df``. None without repeated runs that differ.
    stationary_point : StationaryPoint or None
        ``location``, ``response``, ``kind``, ``inside``, ``eigenvalues``, ``eigenvectors`` and
        ``coded_eigenvalues``. None unless the surface is a quadratic with one such point.
    notes : tuple of str
        What limits the reading of these figures.
    """

    output: str
    coefficients: pd.DataFrame
    runs: pd.DataFrame
    residual_std: float
    df_resid: float
    press: float
    r2: float
    r2_adjusted: float
    r2_predicted: float
    f_statistic: float
    lack_of_fit: LackOfFit | None
    stationary_point: StationaryPoint | None
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        count = self.runs["weight"].sum()
        formats = {"t": "{:.2f}".format, "p_value": "{:.3g}".format}
        lines = [
            f"Response surface of {self.output}: {count:g} runs, {len(self.coefficients)} terms",
            "",
            self.coefficients.to_string(
                formatters=formats, float_format="{:.6g}".format, na_rep="-"
            ),
            "",
            f"Residual standard deviation {self.residual_std:.4g} "
            f"on {self.df_resid:g} degrees of freedom; F = {self.f_statistic:.4g}",
            f"R² {self.r2:.4f}, adjusted {self.r2_adjusted:.4f}, predicted {self.r2_predicted:.4f}",
            f"PRESS {self.press:.6g}; leave-one-out RMS error {np.sqrt(self.press / count):.4g}",
        ]
        if test := self.lack_of_fit:
            lines.append(
                f"Lack of fit: F = {test.statistic:.4g} on {test.df[0]:g} and {test.df[1]:g} "
                f"degrees of freedom, p = {test.p_value:.3g}"
            )
        else:
            lines.append(
                "Lack of fit: not tested; it needs repeated runs that differ, "
                "and more settings than terms"
            )
        if point := self.stationary_point:
            place = ", ".join(f"{name} = {value:.6g}" for name, value in point.location.items())
            lines += [
                "",
                f"Stationary point: a {point.kind} of {point.response:.6g}, "
                f"{'inside' if point.inside else 'OUTSIDE'} the range of the runs",
                f"  at {place}",
                f"  eigenvalues {_listed(point.eigenvalues)}",
                f"  with inputs coded to ±1: {_listed(point.coded_eigenvalues)}",
            ]
        return "\n".join(lines + [f"\nNote: {note}" for note in self.notes])


class SurfaceSummaries(dict[str, SurfaceSummary]):
    """The summaries of several outputs, by name."""

    def __repr__(self) -> str:
        return "\n\n\n".join(map(repr, self.values()))


def coefficient_table(
    terms: Sequence[str], estimates: FloatArray, std_errors: FloatArray, df_resid: float
) -> pd.DataFrame:
    """Each coefficient with its two-sided t test."""
    with np.errstate(divide="ignore", invalid="ignore"):
        t = estimates / std_errors
    p_value = 2 * special.stdtr(df_resid, -np.abs(t))
    columns = {"estimate": estimates, "std_error": std_errors, "t": t, "p_value": p_value}
    return pd.DataFrame(columns, index=list(terms))


def explained(runs: pd.DataFrame, variance: float, press: float, rank: int) -> dict[str, float]:
    """The three R² and the regression's F. Each is NaN where it has no meaning."""
    observed, fitted, weights = runs[["observed", "fitted", "weight"]].to_numpy().T
    total = weights @ (observed - np.average(observed, weights=weights)) ** 2
    total = total if np.ptp(observed) > 0 else np.float64(np.nan)
    residual = weights @ (observed - fitted) ** 2
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "r2": float(1 - residual / total),
            "r2_adjusted": float(1 - variance * (weights.sum() - 1) / total),
            "r2_predicted": float(1 - press / total),
            "f_statistic": float((total - residual) / ((rank - 1) or np.nan) / variance),
        }


def _listed(values: Iterable[float]) -> str:
    return ", ".join(f"{value:.6g}" for value in values)
