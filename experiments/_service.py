"""Pf under random loads by quadrature, with none of the product's code."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

from surrogates.base._typing import FloatArray

SCORES = np.linspace(-9, 9, 721)
WEIGHTS = stats.norm.pdf(SCORES) * (SCORES[1] - SCORES[0])


def quantile(distribution: Any, scores: FloatArray) -> FloatArray:
    """The values at these normal scores."""
    tail = special.ndtr(-np.abs(scores))
    return np.where(scores < 0, distribution.ppf(tail), distribution.isf(tail))


def lifetime(chance: FloatArray, events: float) -> float:
    """Pf, from the chance of an overload in one event at each of the strength's `SCORES`."""
    return float(WEIGHTS @ -np.expm1(events * np.log1p(-chance.clip(max=1 - 1e-16))))


def plane_pf(
    utilisation: Callable[[FloatArray, FloatArray], FloatArray],
    loads: tuple[Any, Any],
    rho: float,
    strength: Any,
    events: float = 1,
) -> float:
    """Pf of a part that fails when its utilisation under two loads exceeds its strength.

    The utilisation must rise with the first load wherever it matters. Its root is then found for
    each value of the second, which leaves a normal tail. A ``strength`` of None is exactly 1.
    """
    first, second = quantile(loads[0], SCORES), quantile(loads[1], SCORES)
    levels = np.ones(len(SCORES)) if strength is None else quantile(strength, SCORES)
    rising = np.maximum.accumulate(utilisation(first.clip(0), second[:, None]), axis=1)
    roots = np.array([np.interp(levels, row, SCORES, -40, 40) for row in rising])
    beyond = special.ndtr((rho * SCORES[:, None] - roots) / np.sqrt(1 - rho**2))
    return lifetime(WEIGHTS @ beyond, events)
