"""Random inputs: their distributions, and the map to them from standard normal space."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from envelope.names._spelling import listed, suggestion
from surrogates.base._typing import FloatArray
from surrogates.base._validation import check_choice, check_positive
from surrogates.base._warnings import Diagnostic

POSITIVE_FAMILIES = ("lognormal", "weibull", "gamma")
FAMILIES = ("normal", "gumbel", "gumbel_min", "uniform", *POSITIVE_FAMILIES)
_SCORES = np.linspace(-12.0, 12.0, 4801)  # the normal scores at which a distribution is tabulated


def from_moments(
    family: str, mean: float, *, cov: float | None = None, std: float | None = None
) -> Any:
    """Return the frozen SciPy distribution that has this mean and this spread.

    Parameters
    ----------
    family : {"normal", "lognormal", "gumbel", "gumbel_min", "weibull", "gamma", "uniform"}
        "gumbel" is the distribution of largest values: its long tail points upwards, whatever the
        sign of the mean. For the peaks of a negative load, such as a compression, use
        "gumbel_min". A lognormal, Weibull or gamma quantity is positive.
    mean : float
        Of the quantity itself, and not of its logarithm.
    cov, std : float
        Give one: the coefficient of variation, ``std / abs(mean)``, or the standard deviation.

    Examples
    --------
    >>> gust = from_moments("gumbel", 40.0, cov=0.2)
    >>> print(f"{gust.mean():.1f} {gust.std():.1f} {gust.isf(1e-6):.1f}")
    40.0 8.0 122.6
    """
    check_choice(family, "family", FAMILIES)
    if not _is_number(mean):
        raise ValueError(f"mean must be a finite number; got {mean!r}.")
    if (cov is None) == (std is None):
        raise ValueError("Give either cov (the standard deviation over the mean) or std, not both.")
    if mean <= 0 and family in POSITIVE_FAMILIES:
        raise ValueError(
            f"A {family} quantity is positive, so its mean cannot be {mean:g}. For a negative "
            "load use 'normal' or 'gumbel_min', or reverse the sign of the load in the model."
        )
    if mean == 0 and std is None:
        raise ValueError("A coefficient of variation has no meaning about a mean of 0. Give std.")
    std = check_positive(cov, "cov") * abs(mean) if std is None else check_positive(std, "std")

    gumbel_scale = std * math.sqrt(6) / math.pi
    if family == "normal":
        return stats.norm(mean, std)
    if family == "gumbel":
        return stats.gumbel_r(mean - np.euler_gamma * gumbel_scale, gumbel_scale)
    if family == "gumbel_min":
        return stats.gumbel_l(mean + np.euler_gamma * gumbel_scale, gumbel_scale)
    if family == "uniform":
        return stats.uniform(mean - math.sqrt(3) * std, math.sqrt(12) * std)
    cov = std / mean
    if not 1e-6 <= cov <= 1e3:
        raise ValueError(f"A {family} needs std / mean from 1e-6 to 1000; got {cov:g}. Check both.")
    if family == "gamma":
        return stats.gamma(cov**-2, scale=mean * cov**2)
    log_variance = math.log1p(cov**2)
    if family == "lognormal":
        return stats.lognorm(math.sqrt(log_variance), scale=mean * math.exp(-log_variance / 2))
    # A Weibull of shape 1/t has 1 + cov² = Γ(1 + 2t) / Γ(1 + t)².
    t = optimize.brentq(
        lambda t: math.lgamma(1 + 2 * t) - 2 * math.lgamma(1 + t) - log_variance, 0.0, 20.0
    )
    return stats.weibull_min(1 / t, scale=mean / math.gamma(1 + t))


class RandomInputs:
    """Named inputs, each random or fixed, as a function of independent standard normal scores.

    Input i is F⁻¹(Φ(zᵢ)), where z = R^½ u, and R is the correlation of the normal copula. The
    symmetric root keeps uᵢ closest to input i, and does not depend on the order of the inputs.
    """

    def __init__(self, inputs: Any, correlation: Any, argument: str) -> None:
        if not isinstance(inputs, Mapping) or not inputs:
            raise ValueError(
                f"{argument} must be a dict with a SciPy distribution or a number for each name, "
                f"such as {{'N': from_moments('gumbel', 40, cov=0.2), 't': 3.0}}; got {inputs!r}."
            )
        self.names = list(inputs)
        self.fixed = {n: v for n, v in inputs.items() if _is_number(v) or isinstance(v, str)}
        self.random = [name for name in inputs if name not in self.fixed]
        self._tables = [_tabulate(inputs[name], name) for name in self.random]
        self.positive = np.array([table(_SCORES[:1])[0] > 0 for table in self._tables])
        self._root, self._given = _correlation_root(correlation, self.random), inputs

    def values(self, scores: FloatArray) -> FloatArray:
        """Return the (n, k) values of the random inputs at (n, k) independent scores."""
        values = self._root @ scores.T
        for row, table in zip(values, self._tables, strict=True):
            row[:] = table(row)
        return values.T

    def scores(self, values: FloatArray) -> FloatArray:
        """The inverse of `values`."""
        columns = zip(values.T, self._tables, strict=True)
        correlated = [np.interp(column, table(_SCORES), _SCORES) for column, table in columns]
        return np.linalg.solve(self._root, correlated).T

    def frame(self, scores: FloatArray) -> pd.DataFrame:
        """Return the same as a table, which also has the fixed inputs."""
        random = dict(zip(self.random, self.values(scores).T, strict=True))
        return pd.DataFrame(random | self.fixed, index=range(len(scores)))[self.names]

    def diagnose(self, design_points: pd.DataFrame) -> dict[str, Diagnostic]:
        """Name a Gumbel that stands for a negative load's peaks, and so has the wrong tail."""
        for name in self.random if len(design_points) else ():
            given = self._given[name]
            is_gumbel = isinstance(getattr(given, "dist", None), type(stats.gumbel_r))
            if is_gumbel and design_points[name].iloc[0] < given.ppf(0.25) and given.mean() < 0:
                check = Diagnostic.failure(
                    f"{name!r} fails the part by being very negative, but a Gumbel's long tail "
                    "points upwards, so Pf may be far too low.",
                    "For the peaks of a negative load, use the family 'gumbel_min'.",
                )
                return {"gumbel_tail": check}
        return {}


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _tabulate(distribution: Any, name: str) -> Callable[[FloatArray], FloatArray]:
    """Return z ↦ F⁻¹(Φ(z)). Each half comes from its own tail, so that neither loses digits."""
    names = ("icdf", "iccdf", "ccdf") if hasattr(distribution, "icdf") else ("ppf", "isf", "sf")
    tail = special.ndtr(-np.abs(_SCORES))
    try:
        lower, upper, survival = (getattr(distribution, method) for method in names)
        with np.errstate(all="ignore"):
            values = np.r_[lower(tail[_SCORES < 0]), upper(tail[_SCORES >= 0])]
        known = np.isfinite(values)  # some distributions give up far out, and are held there
        usable = values.shape == _SCORES.shape and known[np.abs(_SCORES) < 7].all()
    except (AttributeError, TypeError, ValueError):
        usable = False
    if not usable:
        raise ValueError(
            f"{name!r} must be a finite number, or one SciPy distribution with valid parameters, "
            f"such as scipy.stats.norm(40, 8); got {distribution!r}."
        )
    values = np.interp(_SCORES, _SCORES[known], values[known])
    levels = np.unique(values)
    if np.any(np.diff(values[np.abs(_SCORES) < 3]) == 0) and np.all(levels % 1 == 0):  # discrete
        steps = -special.ndtri(survival(levels[:-1]))
        return lambda scores: levels[np.searchsorted(steps, scores)]
    rises = np.diff(values, append=values[-1])

    def interpolate(scores: FloatArray) -> FloatArray:
        """As np.interp, but several times as fast, since the table has equal steps."""
        place = np.clip((scores - _SCORES[0]) / (_SCORES[1] - _SCORES[0]), 0, len(_SCORES) - 1)
        row = place.astype(np.intp)
        return values[row] + (place - row) * rises[row]

    return interpolate


def _correlation_root(correlation: Any, names: list[Any]) -> FloatArray:
    """Return the symmetric square root of the correlation matrix."""
    if isinstance(correlation, pd.DataFrame):
        correlation = {(a, b): rho for b in correlation for a, rho in correlation[b].items()}
    elif correlation is None:
        correlation = {}
    if not isinstance(correlation, Mapping) or any(np.shape(pair) != (2,) for pair in correlation):
        raise ValueError(
            "correlation must be a dict such as {('N', 'V'): 0.5}, or a DataFrame with the names "
            f"as its index and its columns; got {correlation!r}."
        )
    matrix, seen = np.eye(len(names)), set()
    for (a, b), rho in correlation.items():
        for name in (a, b):
            if name not in names:
                raise ValueError(
                    f"correlation names {name!r}, but the random inputs are "
                    f"{listed(map(str, names))}.{suggestion(str(name), map(str, names))}"
                )
        if not _is_number(rho) or not (math.isclose(rho, 1) if a == b else abs(rho) < 1):
            wanted = "1" if a == b else "strictly between -1 and 1"
            raise ValueError(f"The correlation of {a!r} and {b!r} must be {wanted}; got {rho!r}.")
        i, j = names.index(a), names.index(b)
        if (b, a) in seen and not math.isclose(matrix[i, j], rho, abs_tol=1e-9):
            raise ValueError(f"The correlation of {a!r} and {b!r} has two values. Give it once.")
        seen.add((a, b))
        matrix[i, j] = matrix[j, i] = rho
    eigenvalues, vectors = np.linalg.eigh(matrix)
    if np.any(eigenvalues < 1e-10):
        raise ValueError(
            "The correlation matrix is not positive definite: no inputs can have all of these "
            "correlations at once. Check their signs; a pair that is left out counts as 0."
        )
    return (vectors * np.sqrt(eigenvalues)) @ vectors.T
