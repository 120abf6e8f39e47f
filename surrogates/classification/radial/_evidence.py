"""How well each family of strength predicts the outcomes, judged from one family's fit.

Each sample's cavity says where it lies from the boundary without using its own outcome, so the
product of the outcomes' probabilities there is a leave-one-out likelihood. Another family needs
only its own location and scatter to be judged by it, which costs far less than a fit.
"""

import numpy as np
from scipy import special

from surrogates.base._families import FAMILIES, Family
from surrogates.base._links import Terms
from surrogates.base._selection import AUTO_FAMILIES
from surrogates.base._thresholds import WIDEST_NORMAL_SCATTER
from surrogates.base._typing import FloatArray, IntArray
from surrogates.classification.radial._sites import Sites

_PRIOR_STD = np.array([0.5, 0.3])  # of the change in location, in scatters, and in log scatter
_CERTAIN = 6.0  # standard deviations from the boundary, on the side of the outcome
_FINENESS = 8  # bins a standard deviation
_MOST_STEPS = 6
_NUDGE = 1e-4  # in log s, for a difference quotient
# The least chance of surviving any load. Weibull's upper tail is so thin that one wrong row would
# otherwise rule it out, and with it the cautious lower tail.
_STRAY_SURVIVOR = 1e-3


def log_evidence(sites: Sites, fitted: Family, unresolved: float) -> dict[str, float]:
    """The log likelihood of each usual family, up to a constant.

    ``unresolved`` is the variance of detail that the basis leaves out and the fit sees as scatter.
    """
    spread = sites.scatter * fitted.std
    noise = np.minimum(unresolved, spread**2 / 2)
    variance, spread = sites.doubt + noise, np.sqrt(spread**2 - noise)
    middle = sites.cavity - sites.scatter * fitted.link.ppf(0.5)
    rows, counts, moments = _binned(sites, middle, variance, spread)
    found = {name: _best(sites, FAMILIES[name], rows, counts, *moments) for name in AUTO_FAMILIES}
    return (
        found | {"normal": -np.inf} if np.quantile(spread, 0.9) > WIDEST_NORMAL_SCATTER else found
    )


def _binned(
    sites: Sites, mean: FloatArray, variance: FloatArray, spread: FloatArray
) -> tuple[IntArray, FloatArray, list[FloatArray]]:
    """Pool rows that are nearly alike; return one row of each bin, its weight and its means."""
    data, total = sites.data, spread**2 + variance
    score = np.where(data.failed, 1.0, -1.0) * mean / np.sqrt(total)
    rows = np.flatnonzero((score < _CERTAIN) | data.stepped)
    measures = [score * _FINENESS, _FINENESS * variance / total, 4 * np.log(spread), data.failed]
    key = np.where(data.stepped[rows], rows + 1, 0)
    for measure in measures:
        level = np.round(measure[rows]).astype(np.intp)
        key = key * (np.ptp(level) + 1) + level - level.min() if len(rows) else key
    _, first, place = np.unique(key, return_index=True, return_inverse=True)
    weights = data.weights[rows]
    counts = np.bincount(place, weights).astype(np.float64)
    moments = [np.bincount(place, weights * v[rows]) / counts for v in (mean, variance, spread)]
    return rows[first], counts, moments


def _best(
    sites: Sites,
    family: Family,
    rows: IntArray,
    counts: FloatArray,
    middle: FloatArray,
    variance: FloatArray,
    spread: FloatArray,
) -> float:
    """The most that a family's log likelihood reaches, by scoring in its location and scatter."""
    stray = np.where(sites.data.failed[rows], -np.inf, np.log(_STRAY_SURVIVOR))

    def terms(centred: FloatArray, scatter: FloatArray) -> Terms:
        mean = centred + scatter * family.link.ppf(0.5)
        value, slope, curvature = sites.likelihood(family, rows, mean, variance, scatter)
        share = special.expit(value - stray)
        return np.logaddexp(value, stray), share * slope, share * curvature

    change, best = np.zeros(2), -np.inf
    for _ in range(_MOST_STEPS):
        scatter, centred = spread * np.exp(change[1]) / family.std, middle + change[0] * spread
        value, slope, curvature = terms(centred, scatter)
        pull = (terms(centred, scatter * (1 + _NUDGE))[0] - value) / _NUDGE
        lever = centred / (1 + variance / (scatter * family.std) ** 2)
        columns = np.array([spread, -lever])
        gradient = np.array([slope * spread, pull]) @ counts - change / _PRIOR_STD**2
        information = (columns * (counts * curvature.clip(0))) @ columns.T + np.diag(_PRIOR_STD**-2)
        information[1, 1] += counts @ sites.sharpness[rows]
        step = np.linalg.solve(information, gradient)
        gain = gradient @ step / 2
        best = max(best, counts @ value - np.sum((change / _PRIOR_STD) ** 2) / 2 + min(gain, 0.5))
        if gain < 0.5:
            break
        change += step / max(1.0, 2 * np.abs(step).max())
    return float(best)
