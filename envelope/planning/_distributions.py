"""Users' distributions as tables of quantiles, and sums of independent ones."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from scipy.special import ndtr, ndtri

from envelope.probability._scipy import frozen, quantiles_at
from surrogates.base._typing import FloatArray

#: A frozen scipy distribution of one variable or, where the argument allows it, a number.
Distribution: TypeAlias = Any

#: The normal scores at which quantiles are tabulated. They reach probabilities of 1e-16.
SCORES: FloatArray = np.linspace(-8.2, 8.2, 1641)
MEDIAN = len(SCORES) // 2
_FARTHEST = 20.0  # Sums are of logarithms, and no part is e²⁰ times the usual size.


def check_distribution(value: Any, name: str, *, allow_number: bool = True) -> Distribution:
    """Return one scipy distribution, frozen, or a finite number where allowed."""
    if isinstance(value, Real) and allow_number and np.isfinite(float(value)):
        return value
    value = frozen(value)
    methods = ("ppf", "isf", "cdf", "sf", "support", "mean")
    if hasattr(value, "freeze") or not all(hasattr(value, method) for method in methods):
        raise ValueError(
            f"{name} must be a frozen scipy distribution, such as scipy.stats.norm(0, 0.05)"
            f"{', or a finite number' if allow_number else ''}; got {value!r}."
            + " Freeze it by calling it with its parameters, if any."
            * hasattr(value, "freeze")
        )
    limits = np.array(value.support())
    if limits.shape != (2,) or not limits[0] <= limits[1]:  # Bad parameters give NaN.
        raise ValueError(
            f"{name} is not one valid distribution: its parameters must be single numbers that "
            "scipy accepts, with a scale above zero. scipy's uniform takes (lower limit, width)."
        )
    return value


def check_relative_error(value: Any, name: str, *, allow_number: bool = True) -> Distribution:
    """Return an error, unless it is written as a factor near 1 or as a percentage."""
    value = check_distribution(value, name, allow_number=allow_number)
    low, median, high = at_scores(value, np.array([-3.0, 0.0, 3.0]))
    if abs(median) > 0.5 or low <= -1 or high >= 1:
        raise ValueError(
            f"{name} must be a fraction around zero, well within ±1, such as "
            f"scipy.stats.uniform(-0.1, 0.2) for ±10%; it runs from {low:.3g} to {high:.3g}."
        )
    return value


def at_scores(distribution: Distribution, scores: FloatArray) -> FloatArray:
    """Return the values that are as rare as the standard normal ``scores``."""
    if isinstance(distribution, Real):
        return np.full(scores.shape, float(distribution))
    return quantiles_at(distribution, scores)


def mean_of(distribution: Distribution, name: str) -> float:
    """Return the mean, which stands for the nominal value."""
    mean = float(distribution if isinstance(distribution, Real) else distribution.mean())
    if not np.isfinite(mean):
        raise ValueError(f"{name} has no finite mean: give a distribution with lighter tails.")
    return mean


def log_of(values: FloatArray) -> FloatArray:
    """Take logarithms, with a finite value far below any other for zero and negative numbers."""
    return np.log(np.clip(values, 1e-200, 1e200))


def exceedance_score(quantiles: FloatArray, threshold: FloatArray) -> FloatArray:
    """Return β such that the tabulated variable reaches ``threshold`` with probability Φ(−β)."""
    return np.interp(threshold, quantiles, SCORES)


def add_independent(terms: Sequence[FloatArray], cells: int = 128) -> FloatArray:
    """Return the quantiles of a sum of independent variables, each tabulated at ``SCORES``.

    The terms are convolved on a lattice of ``cells`` to a standard deviation. The convolution
    adds positive numbers only, so the tails keep their relative accuracy, as an FFT's would not.
    """
    varying = [term - term[MEDIAN] for term in terms if term[-1] > term[0]]
    centre = sum(term[MEDIAN] for term in terms)
    if len(varying) < 2:
        return centre + sum(varying, np.zeros_like(SCORES))
    spreads = [np.ptp(np.interp([-1, 1], SCORES, term)) / 2 or np.ptp(term) for term in varying]
    step = min(float(np.linalg.norm(spreads)), 2.0) / cells
    reach = 50 * cells
    quantiles = _convolve(varying, step, reach)
    # A rare event, such as an overload or a flaw, can lie beyond that lattice: take coarser ones.
    while step * reach < _FARTHEST and (far := quantiles > 0.8 * step * reach).any():
        step *= 8
        quantiles = np.maximum.accumulate(np.where(far, _convolve(varying, step, reach), quantiles))
    return centre + quantiles


def _convolve(terms: Sequence[FloatArray], step: float, reach: int) -> FloatArray:
    """Add terms whose medians are zero, each on a lattice of up to ``reach`` steps either way."""
    masses, first, beyond = np.ones(1), 0.0, 0.0
    for term in terms:
        # A node lies on the term's highest value, so that rounding never lowers a hard limit.
        shift = term[-1] / step - np.round(term[-1] / step)
        low, high = np.clip(np.round(term[[0, -1]] / step - shift), -reach, reach).astype(int)
        scores = exceedance_score(term, step * (np.arange(low, high + 1) + shift + 0.5))
        masses = np.convolve(masses, _normal_masses(np.r_[-np.inf, scores]))
        # What lies above the lattice exceeds every threshold; what lies below was moved up to it.
        first, beyond = first + low + shift, beyond + ndtr(-scores[-1])
    edges = step * (first + np.arange(len(masses) + 1) - 0.5)
    below, above = np.r_[0, np.cumsum(masses)], np.r_[np.cumsum(masses[::-1])[::-1], 0] + beyond
    scores = np.where(below < above, 1, -1) * ndtri(np.minimum(below, above))
    return np.interp(SCORES, np.maximum(scores, -40), edges, right=edges[-1] + 1000)


def _normal_masses(scores: FloatArray) -> FloatArray:
    return np.where(scores[1:] > 0, -np.diff(ndtr(-scores)), np.diff(ndtr(scores)))
