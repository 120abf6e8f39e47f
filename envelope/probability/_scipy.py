"""SciPy's two interfaces to a distribution as one, and quantiles that reach its far tails."""

from contextlib import suppress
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


def quantiles_at(distribution: Any, scores: FloatArray) -> FloatArray:
    """The values that are as rare as standard normal scores, each from the nearer tail.

    For a family with no formula for its quantiles, SciPy searches for one at a time, and its
    search fails far out. Some of its formulas overflow there too. Those are found here instead.
    """
    family = type(getattr(distribution, "dist", None))
    if getattr(family, "_ppf", None) is not stats.rv_continuous._ppf:  # the hook for subclasses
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
