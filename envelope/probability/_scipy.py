"""SciPy's two interfaces to a distribution as one, and quantiles that reach its far tails."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from envelope.probability._roots import solve_increasing
from surrogates.base._parallel import generator
from surrogates.base._typing import FloatArray, Seed

_RENAMED = {
    "ppf": "icdf",
    "isf": "iccdf",
    "sf": "ccdf",
    "logsf": "logccdf",
    "std": "standard_deviation",
    "var": "variance",
}


def frozen(distribution: Any) -> Any:
    """Give a random variable such as ``scipy.stats.Normal`` the methods of a frozen distribution.

    Anything else is returned as it is, for the caller to accept or refuse.
    """
    if isinstance(distribution, type) or not hasattr(type(distribution), "icdf"):
        return distribution
    if isinstance(distribution, stats.Normal):  # the same draws and answers, to the last digit
        return stats.norm(distribution.mean(), distribution.standard_deviation())
    return _Frozen(distribution)


def check_parameters(distribution: Any, name: str) -> None:
    """Refuse a distribution whose parameters are arrays, or values that SciPy does not accept."""
    with np.errstate(invalid="ignore"):
        median = distribution.ppf(0.5)
    if np.size(median) != 1 or not np.isfinite(median):
        raise ValueError(
            f"{name} must be one distribution with valid parameters, but its median is {median}. "
            "Give single numbers, and a scale above zero. A uniform takes (lower limit, width)."
        )


def quantiles_at(distribution: Any, scores: FloatArray) -> FloatArray:
    """The values that are as rare as standard normal scores, each from the nearer tail.

    For a family with no formula for its quantiles, SciPy searches for one at a time, and its
    search fails far out. Some of its formulas overflow there too. Those are found here instead.
    """
    if _has_quantile_formula(getattr(distribution, "dist", None)):
        tail, upper = special.ndtr(-np.abs(scores)), scores > 0
        values = np.empty(scores.shape)
        with suppress(OverflowError, RuntimeError):
            values[upper] = distribution.isf(tail[upper])
            values[~upper] = distribution.ppf(tail[~upper])
            return values
    low, median, high = distribution.ppf([0.25, 0.5, 0.75])

    def value(y: FloatArray) -> FloatArray:
        return median + (high - low) * np.sinh(y)

    def excess(y: FloatArray, wanted: FloatArray) -> FloatArray:
        found = scores_at(distribution, value(y))
        return np.clip(np.where(np.isnan(found), 40 * np.sign(y), found), -40, 40) - wanted

    with np.errstate(all="ignore"):
        roots = solve_increasing(excess, np.arcsinh(scores.ravel()), scores.ravel())
    support = distribution.support() if hasattr(distribution, "support") else (-np.inf, np.inf)
    return np.clip(value(roots), *support).reshape(scores.shape)


def _has_quantile_formula(family: Any) -> bool:
    """Whether a SciPy family defines ``_ppf``, the documented method for subclasses to override."""
    if not isinstance(family, stats.rv_continuous):
        return True
    subclasses = set(type(family).__mro__) - set(stats.rv_continuous.__mro__)
    return any("_ppf" in vars(subclass) for subclass in subclasses)


def scores_at(distribution: Any, values: FloatArray) -> FloatArray:
    """The normal scores of values, each from the nearer tail."""
    below = distribution.cdf(values)
    return np.where(below < 0.5, special.ndtri(below), -special.ndtri(distribution.sf(values)))


class _Frozen:
    def __init__(self, variable: Any) -> None:
        self._variable = variable

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # pickle asks for these before there is a variable
            raise AttributeError(name)
        return getattr(self._variable, _RENAMED.get(name, name))

    def __repr__(self) -> str:
        return str(self._variable)

    def rvs(self, size: int | tuple[int, ...] = (), random_state: Seed = None) -> FloatArray:
        return self._variable.sample(size, rng=generator(random_state))


@dataclass(frozen=True)
class Tails:
    """Both tails of a distribution and their inverses."""

    cdf: Callable[[Any], FloatArray]
    sf: Callable[[Any], FloatArray]
    ppf: Callable[[Any], FloatArray]
    isf: Callable[[Any], FloatArray]
    source: Any

    @classmethod
    def of(cls, distribution: Any, name: str) -> "Tails":
        """Read a frozen scipy distribution, a scipy random variable, or any ``cdf`` and ``ppf``."""
        d = frozen(distribution)
        if d is getattr(stats, str(getattr(d, "name", "")), False):
            raise ValueError(f"{name} has no parameters: call it, as in stats.norm(100, 5).")
        try:
            sf = getattr(d, "sf", lambda x: 1 - d.cdf(x))
            tails = cls(d.cdf, sf, d.ppf, getattr(d, "isf", lambda p: d.ppf(1 - p)), d)
            check_parameters(d, name)
        except (AttributeError, TypeError) as error:
            raise ValueError(
                f"{name} is not a distribution with its parameters set, such as "
                f"scipy.stats.norm(100, 5): {error}"
            ) from error
        return tails

    def value(self, scores: FloatArray) -> FloatArray:
        """The quantiles at normal scores."""
        return quantiles_at(self.source if hasattr(self.source, "dist") else self, scores)

    def score(self, values: FloatArray) -> FloatArray:
        """The normal scores of values."""
        return scores_at(self, values)
