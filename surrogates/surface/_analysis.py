"""What a fitted surface says of itself: lack of fit, uneven scatter, its stationary point."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, special

from surrogates.base._typing import FloatArray, IntArray
from surrogates.surface._polynomial import CodedPolynomial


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
