"""The distribution of the true stress, and the chance that it exceeds a capacity.

The integral of density × CDF runs over Gauss-Legendre panels. Their edges are the demand's own
quantiles merged with the capacity's, so each panel is narrow for both, whichever is the wider and
however far out in the tails they meet.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy import special

from surrogates.base._typing import FloatArray, IntArray

_NODES, _WEIGHTS = legendre.leggauss(6)
_SCORES = np.array([-7, -5, -3.5, *range(-2, 13)], dtype=np.float64)
_INNER_EDGES = np.array([-14, -11, -8, -4.5, -2, 0, 2, 4, 6, 8, 11, 14], dtype=np.float64)
_DENSITY_NODES = legendre.leggauss(8)[0]
_TO_SERIES = np.linalg.inv(polynomial.polyvander(_DENSITY_NODES, 7))
_PRODUCTS_AT_ONCE = 20


class Demand:
    """Rows of D = (centre + std·T)·(1 + cv·Z), with T Student's t and Z standard normal.

    ``std`` is a surrogate's uncertainty and ``cv`` the model error's. A centre below zero carries
    no model error, so that more compression never looks like more tension. Probabilities
    much below ``smallest`` lose their relative accuracy.
    """

    def __init__(
        self, centre: FloatArray, std: FloatArray, cv: FloatArray, df: float, smallest: float = 0.0
    ) -> None:
        scores = _SCORES[1 - special.ndtri(1e-7 * smallest) > _SCORES]
        from_error = np.maximum(centre, 0) * cv
        self._centre, self._spread = centre, np.hypot(from_error, std)
        unit = np.where(self._spread > 0, self._spread, 1.0)
        # X = (D − centre) / spread = α·T·(1 + cv·Z) + γ·Z, held as its log density in asinh X.
        alpha, gamma = std / unit, np.where(self._spread > 0, from_error / unit, 1.0)
        alpha[alpha < 1e-9] = 0.0
        t_part = alpha[:, None] * _t_quantile(scores, df) * (1 + np.outer(cv, scores.clip(0)) / 2)
        edges = np.sign(scores) * np.hypot(t_part, np.outer(gamma, scores))
        both = np.flatnonzero((alpha > 0) & (cv > 0))
        if len(both) and np.isfinite(df):  # the bend where t's tail takes over from the normal core
            edges = np.sort(np.hstack([edges, np.outer(gamma, [-4.6, 4.6])]), axis=1)
        self._edges = np.arcsinh(edges)
        y = _spread_over(self._edges[:, :-1], self._edges[:, 1:], _DENSITY_NODES)
        x = np.sinh(y)
        heights = _t_log_density(x, np.inf)
        alone = (alpha > 0) & (cv == 0)
        heights[alone] = _t_log_density(x[alone], df)
        z_edges = _INNER_EDGES[np.abs(_INNER_EDGES) <= max(scores[-1], 6) + 2]
        for start in range(0, len(both), _PRODUCTS_AT_ONCE):
            rows = both[start : start + _PRODUCTS_AT_ONCE]
            heights[rows] = _product_log_density(
                x[rows], alpha[rows], gamma[rows], cv[rows], df, z_edges
            )
        heights += np.log(np.cosh(y))
        self._series, self._ceiling = heights @ _TO_SERIES.T, heights.max(axis=2) + 2

    def __len__(self) -> int:
        return len(self._centre)

    def exceeds(
        self,
        cdf: Callable[[FloatArray, IntArray], FloatArray],
        knots: FloatArray,
        rows: IntArray,
    ) -> FloatArray:
        """P(capacity ≤ D) for some rows.

        ``cdf(x, i)`` is the CDF of the capacity of the i-th of those rows, and ``knots[i]`` are
        stresses between which it is smooth.
        """
        centre, spread = self._centre[rows], self._spread[rows]
        result = np.empty(len(rows))
        sure, unsure = np.flatnonzero(spread == 0), np.flatnonzero(spread > 0)
        if len(sure):
            result[sure] = cdf(centre[sure], sure)
        if not len(unsure):
            return result
        knots = np.broadcast_to(knots, (len(rows), knots.shape[-1]))[unsure]
        own = self._edges[rows[unsure]]
        with np.errstate(over="ignore"):
            extra = np.arcsinh((knots - centre[unsure, None]) / spread[unsure, None])
        owner, low, high = _panels(own, extra)
        y = _spread_over(low, high, _NODES)

        panel = np.sum(own[owner, 1:-1] <= low[:, None], axis=1)
        left, right = own[owner, panel, None], own[owner, panel + 1, None]
        local, row = unsure[owner], rows[unsure[owner]]
        series = self._series[row, panel].T[..., None]
        height = polynomial.polyval(2 * (y - left) / (right - left) - 1, series, tensor=False)
        density = np.exp(np.minimum(height, self._ceiling[row, panel, None]))

        stress = centre[local, None] + spread[local, None] * np.sinh(y)
        below = cdf(stress.ravel(), np.repeat(local, len(_NODES))).reshape(y.shape)
        masses = density * _WEIGHTS * (high - low)[:, None]
        total = np.bincount(owner, masses.sum(axis=1))
        result[unsure] = np.bincount(owner, (masses * below).sum(axis=1)) / total
        return np.clip(result, 0.0, 1.0)


def _panels(own: FloatArray, extra: FloatArray) -> tuple[IntArray, FloatArray, FloatArray]:
    """The row and the ends of each panel, once ``extra`` edges have divided the ``own`` ones."""
    edges = np.sort(np.hstack([own, np.clip(extra, own[:, :1], own[:, -1:])]), axis=1)
    row, column = np.nonzero(edges[:, 1:] > edges[:, :-1])
    return row, edges[row, column], edges[row, column + 1]


def _spread_over(low: FloatArray, high: FloatArray, nodes: FloatArray) -> FloatArray:
    return low[..., None] + (high - low)[..., None] * ((nodes + 1) / 2)


def _t_quantile(score: FloatArray, df: float) -> FloatArray:
    """The quantile of Student's t that has a given normal score."""
    if np.isinf(df):
        return score
    return -np.sign(score) * special.stdtrit(df, special.ndtr(-np.abs(score)))


def _t_log_density(x: FloatArray, df: float) -> FloatArray:
    if np.isinf(df):
        return -(x**2 + np.log(2 * np.pi)) / 2
    return -(df + 1) / 2 * np.log1p(x**2 / df) - special.betaln(0.5, df / 2) - np.log(df) / 2


def _product_log_density(
    x: FloatArray,
    alpha: FloatArray,
    gamma: FloatArray,
    cv: FloatArray,
    df: float,
    z_edges: FloatArray,
) -> FloatArray:
    """The log density of α·T·(1 + cv·Z) + γ·Z at each row's values x, integrated over Z."""
    at = x.reshape(-1, 1)
    alpha, gamma, cv = (np.repeat(column, x[0].size)[:, None] for column in (alpha, gamma, cv))
    reach = int(np.ceil(np.arcsinh(_t_quantile(np.array(5.5), df)) / 0.8))
    t = np.sinh(0.8 * np.arange(-reach, reach + 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        extra = np.nan_to_num((at - alpha * t) / (gamma + alpha * cv * t))
    row, low, high = _panels(np.broadcast_to(z_edges, (len(at), len(z_edges))), extra)
    z = _spread_over(low, high, _NODES)
    width = alpha[row] * (np.abs(1 + cv[row] * z) + 1e-30)
    terms = np.exp(_t_log_density((at[row] - gamma[row] * z) / width, df) - z**2 / 2) / width
    density = np.bincount(row, terms @ _WEIGHTS * (high - low)) / np.sqrt(8 * np.pi)
    return np.log(density + 1e-300).reshape(x.shape)
