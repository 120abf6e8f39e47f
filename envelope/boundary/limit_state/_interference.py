"""Stress-strength interference: Pf under an uncertain stress, and the stress that gives a Pf.

The true stress, or demand, is D = (centre + std·T)·(1 + cv·Z). T is Student's t, for a surrogate's
uncertainty, and Z is standard normal, for the model error. With S one part's strength and Q(p) the
population's p-quantile, which coupons leave uncertain:

    predictive Pf            = P(S ≤ D)    = ∫ f_D(x)·F_S(x) dx
    P(the true Pf exceeds p) = P(Q(p) ≤ D) = ∫ f_D(x)·F_Q(p)(x) dx

The bound at a confidence c is the p at which the second is 1 − c. Both integrals run over
Gauss-Legendre panels. The edges are the demand's quantiles merged with the capacity's, so each
panel is narrow for both, however far out in the tails they meet.

A load matters only through centre, std and cv. So the integrals are tabulated over those three
numbers, and a million loads cost little more than a thousand.
A capacity supplies F_S and F_Q(p). It names the quantile by an ``index`` that rises with p.
"""

from collections.abc import Callable
from copy import copy
from typing import Any, Self

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy import special

from envelope.boundary.limit_state._table import Table
from envelope.probability._posterior import NormalPosterior, Posterior
from envelope.probability._roots import solve_increasing
from envelope.probability._scipy import quantiles_at
from surrogates.base._typing import FloatArray, IntArray

_KNOTS = np.sinh(0.6 * np.arange(-13, 10))
_QUANTILE_KNOTS = np.sinh(0.7 * np.arange(-11, 12))
_KNOWN_SCORES = np.array([-12, -10, *range(-8, 8)], dtype=np.float64)

_ROWS_AT_ONCE = 2000
_SMALL = 0.03  # a relative uncertainty; tables are linear in those below it, logarithmic above
_INDEX_UNIT = 4.0  # likewise for the index of a quantile
_SNAP = 1.0  # in those coded units

_NODES, _WEIGHTS = legendre.leggauss(6)
_SCORES = np.array([-7, -5, -3.5, *range(-2, 13)], dtype=np.float64)
_INNER_EDGES = np.array([-14, -11, -8, -4.5, -2, 0, 2, 4, 6, 8, 11, 14], dtype=np.float64)
_DENSITY_NODES = legendre.leggauss(8)[0]
_TO_SERIES = np.linalg.inv(polynomial.polyvander(_DENSITY_NODES, 7))
_PRODUCTS_AT_ONCE = 20


class CouponCapacity:
    """A population known through coupons. Its costly CDFs are tabulated as they are called."""

    def __init__(self, posterior: Posterior, confidence: float | None, one_index: bool) -> None:
        self._posterior, self._student = posterior, isinstance(posterior, NormalPosterior)
        self.median, self.width = posterior.mean, posterior.std
        self.knots = self._knots(_KNOTS)  # stresses between which the CDF is smooth
        self.index_limits = (-28.0, 28.0) if self._student else (-60.0, 28.0)
        self.indices_that_matter = (self.index(1e-16), self.index(1 - 1e-7))
        self._log_cdf = Table(
            lambda y: np.log(posterior.tail(np.sinh(y)) + 1e-300),
            tolerance=1e-8,
            snap=[4.0],
            matters=(np.log(1e-40), np.inf),
        )
        tolerance = max(4e-6 * min(confidence, 1 - confidence), 1e-13) if confidence else 1e-13
        # A quantile's posterior has the tails of Student's t; this many widths out, it is 0 or 1.
        self._reach = -3 * special.stdtrit(posterior.n - 1, tolerance / 100)
        snap = [4.0, 0.0 if one_index else 2.0]
        self._quantile_cdf = Table(self._coded_quantile_cdf, tolerance, snap, reuse=4)

    def fresh(self) -> Self:
        """The same capacity, with answers that do not depend on what was asked before."""
        capacity = copy(self)
        capacity._log_cdf = self._log_cdf.fresh()
        capacity._quantile_cdf = self._quantile_cdf.fresh()
        return capacity

    def cdf(self, stress: FloatArray) -> FloatArray:
        """The predictive probability of failure under a known stress."""
        t = self._posterior.to_standard(stress)
        if self._student:
            return self._posterior.tail(t)
        result, finite = (t > 0).astype(np.float64), np.isfinite(t)
        result[finite] = np.exp(self._log_cdf(np.arcsinh(t[finite])).clip(max=0))
        return result

    def allowable(self, pf: float, confidence: float | None) -> float:
        """The known stress at which Pf, or its bound, is ``pf``."""
        if confidence is not None:
            return self._posterior.lower_bound(pf, confidence)
        return float(self._posterior.from_standard(self._posterior.standard_ppf(np.array([pf])))[0])

    def index(self, pf: float) -> float:
        """The index of the population's ``pf`` quantile."""
        return float(self._posterior.link.ppf(pf))

    def index_near(self, stress: FloatArray) -> FloatArray:
        """The index of the quantile that is estimated to lie at a stress."""
        return self._posterior.to_standard(stress)

    def probability(self, index: FloatArray) -> FloatArray:
        """The inverse of `index`."""
        return self._posterior.link.cdf(index)

    def quantile_cdf(self, stress: FloatArray, index: FloatArray) -> FloatArray:
        """The chance that the population's quantile is at or below a stress."""
        offset = (self.index_near(stress) - index) / self._posterior.quantile_width(index)
        result = (offset > 0).astype(np.float64)
        near = np.abs(offset) < self._reach
        if near.any():
            result[near] = self._quantile_cdf(np.arcsinh(offset[near]), np.arcsinh(index[near]))
        return result

    def quantile_knots(self, index: FloatArray) -> FloatArray:
        """For each index, the stresses between which `quantile_cdf` is smooth."""
        offsets = _QUANTILE_KNOTS[np.abs(_QUANTILE_KNOTS) < self._reach]
        widths = self._posterior.quantile_width(index)
        return self._knots(index[:, None] + np.outer(widths, offsets))

    def quantile_draws(self, pf: FloatArray, count: int, rng: np.random.Generator) -> FloatArray:
        """(count, len(pf)) draws of the population's quantiles; each row is one population.

        The draws of a single quantile are evenly spaced in probability, and so have no noise.
        """
        posterior, index = self._posterior, self._posterior.link.ppf(pf)
        if len(pf) > 1:
            theta, v = posterior.draw_parameters((count, 1), rng)
            return posterior.from_standard((theta + index) / v)
        t = index + posterior.quantile_width(index) * np.sinh(np.linspace(-9, 5, 400))
        scores = special.ndtri(posterior.quantile_cdf(t, index).clip(1e-12, 1 - 1e-12))
        wanted = special.ndtri((np.arange(count) + 0.5) / count)
        return posterior.from_standard(np.interp(wanted, scores, t))[:, None]

    def _coded_quantile_cdf(self, offset: FloatArray, index: FloatArray) -> FloatArray:
        index = np.sinh(index)
        t = index + self._posterior.quantile_width(index) * np.sinh(offset)
        return self._posterior.quantile_cdf(t, index)

    def _knots(self, t: FloatArray) -> FloatArray:
        """Standard values as stresses, with zero, where a distribution of logs begins."""
        stress = self._posterior.from_standard(t)
        return np.concatenate([stress, np.zeros_like(stress[..., :1])], axis=-1)


class KnownCapacity:
    """A SciPy distribution, taken as the truth. Its methods are those of `CouponCapacity`."""

    index_limits = indices_that_matter = (-1e80, 1e80)

    def __init__(self, distribution: Any) -> None:
        self._distribution = distribution
        low, self.median, high = distribution.ppf([0.25, 0.5, 0.75])
        self.width = high - low
        knots = quantiles_at(distribution, _KNOWN_SCORES)
        self.knots = knots[np.isfinite(knots)]

    def fresh(self) -> Self:
        return self

    def cdf(self, stress: FloatArray) -> FloatArray:
        with np.errstate(over="ignore"):
            return self._distribution.cdf(stress)

    def allowable(self, pf: float, confidence: float | None) -> float:
        return float(self._distribution.ppf(pf))

    def index(self, pf: float) -> float:
        return (self.allowable(pf, None) - self.median) / self.width

    def index_near(self, stress: FloatArray) -> FloatArray:
        return (stress - self.median) / self.width

    def probability(self, index: FloatArray) -> FloatArray:
        return self.cdf(self.median + self.width * index)

    def quantile_cdf(self, stress: FloatArray, index: FloatArray) -> FloatArray:
        return (stress >= self.median + self.width * index).astype(np.float64)

    def quantile_knots(self, index: FloatArray) -> FloatArray:
        return self.median + self.width * index[:, None]

    def quantile_draws(self, pf: FloatArray, count: int, rng: np.random.Generator) -> FloatArray:
        return np.tile(self._distribution.ppf(pf), (count, 1))


Capacity = CouponCapacity | KnownCapacity


def capacity_of(
    strength: Any, confidence: float | None = None, one_index: bool = False
) -> Capacity:
    """Wrap a strength for one calculation, which may be about a single quantile."""
    if isinstance(strength, Posterior):
        return CouponCapacity(strength, confidence, one_index)
    return KnownCapacity(strength)


class Demand:
    """The distribution of the true stress, a row a load.

    A centre below zero carries no model error, so that more compression never looks like more
    tension. Probabilities much below ``smallest`` lose their relative accuracy.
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


class FailureProbability:
    """The predictive Pf of a demand, or the quantile ``confidence`` of the true one.

    ``varying`` says whether its std, and its cv, differ from load to load.
    """

    def __init__(
        self, strength: Any, confidence: float | None, df: float, varying: tuple[bool, bool]
    ) -> None:
        self._capacity = capacity = capacity_of(strength, confidence)
        self._confidence, self._df = confidence, df
        self._unit = abs(capacity.median) + capacity.width
        function, tolerance, matters = self._log_predictive, 2e-4, (np.log(1e-16), np.inf)
        if confidence is not None:
            function, tolerance = self._coded_index, 2e-5
            matters = tuple(np.arcsinh(np.divide(capacity.indices_that_matter, _INDEX_UNIT)))
        snap = [_SNAP, _SNAP * varying[0], _SNAP * varying[1]]
        reuse: float = 1 if any(varying) else 3
        if confidence is not None and not any(varying):
            reuse = np.inf  # a bound costs a search at each load, but here it is one curve
        # Two uncertain factors cost a double integral a point, so their table is coarser.
        self._fine, self._coarse = (
            Table(_in_chunks(function), tolerance * slack, snap, reuse, matters)
            for slack in (1, 30)
        )

    def __call__(self, centre: FloatArray, std: FloatArray, cv: FloatArray) -> FloatArray:
        capacity, certain = self._capacity, not (std.any() or cv.any())
        if certain and (self._confidence is None or isinstance(capacity, KnownCapacity)):
            return capacity.fresh().cdf(centre)
        middle = (centre - capacity.median) / self._width(std, cv)
        table = (self._coarse if std.any() and cv.any() else self._fine).fresh()
        values = table(*np.arcsinh([middle, std / (self._unit * _SMALL), cv / _SMALL]))
        if self._confidence is None:
            return np.exp(values.clip(max=0))
        return capacity.probability(_INDEX_UNIT * np.sinh(values))

    def _width(self, std: FloatArray, cv: FloatArray) -> FloatArray:
        """The combined spread. With the centre in this unit, Pf varies little with std and cv."""
        return np.hypot(np.hypot(self._capacity.width, std), self._capacity.median * cv)

    def _decoded(self, *coded: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        middle, first, second = np.sinh(coded)
        std, cv = self._unit * _SMALL * first, _SMALL * second
        return self._capacity.median + self._width(std, cv) * middle, std, cv

    def _log_predictive(self, *coded: FloatArray) -> FloatArray:
        demand = Demand(*self._decoded(*coded), self._df)
        return np.log(_predictive(self._capacity.fresh(), demand) + 1e-300)

    def _coded_index(self, *coded: FloatArray) -> FloatArray:
        assert self._confidence is not None
        capacity, demand = self._capacity.fresh(), self._decoded(*coded)
        index = _bounding_index(capacity, self._confidence, *demand, self._df)
        return np.arcsinh(index / _INDEX_UNIT)


class CriticalStress:
    """The centre of a demand at which Pf, or its bound, reaches ``pf``, given its std and cv.

    ``varying`` says for each of those two whether it differs from load to load.
    """

    def __init__(
        self,
        strength: Any,
        pf: float,
        confidence: float | None,
        df: float,
        varying: tuple[bool, bool],
    ) -> None:
        self._capacity = capacity_of(strength, confidence, one_index=True)
        self._index = None if confidence is None else np.array([self._capacity.index(pf)])
        self._score = special.ndtri(pf) if confidence is None else -special.ndtri(confidence)
        self._df, self._smallest = df, special.ndtr(-abs(self._score))
        self._allowable = self._capacity.allowable(pf, confidence)
        self.unit = abs(self._allowable) or self._capacity.width
        self._table = Table(
            _in_chunks(self._solve),
            tolerance=2e-6,
            snap=[2.0 * varies for varies in varying],
            reuse=50 if sum(varying) == 1 else 15,
            matters=(-1.0, 10.0),
        )

    def fresh(self) -> Self:
        """The same, for a search whose answers must not depend on the searches before it."""
        critical = copy(self)
        critical._table = self._table.fresh()
        return critical

    def __call__(self, std: FloatArray, cv: FloatArray) -> FloatArray:
        critical = np.full(len(std), self._allowable)
        unsure = (std > 0) | (cv > 0)
        if unsure.any():
            coded = np.arcsinh([std[unsure] / (self.unit * _SMALL), cv[unsure] / _SMALL])
            critical[unsure] = self.unit * np.sinh(self._table(*coded))
        return critical

    def _solve(self, coded_std: FloatArray, coded_cv: FloatArray) -> FloatArray:
        """The asinh of the critical centre, in units of the allowable."""
        std, cv = self.unit * _SMALL * np.sinh(coded_std), _SMALL * np.sinh(coded_cv)
        width, capacity = np.hypot(self.unit * np.hypot(_SMALL, cv), std), self._capacity.fresh()

        def gap(y: FloatArray, rows: IntArray) -> FloatArray:
            centre = self._allowable + width[rows] * np.sinh(y)
            demand = Demand(centre, std[rows], cv[rows], self._df, self._smallest)
            if self._index is None:
                return _score(_predictive(capacity, demand)) - self._score
            index, each = np.repeat(self._index, len(y)), np.arange(len(y))
            return _score(_above(capacity, demand, index, each)) - self._score

        guess = np.arcsinh(0.6 * self._score * np.hypot(self.unit * cv, std) / width)
        root = solve_increasing(gap, guess, np.arange(len(std)), tolerance=1e-9)
        return np.arcsinh((self._allowable + width * np.sinh(root)) / self.unit)


def _predictive(capacity: Capacity, demand: Demand) -> FloatArray:
    return demand.exceeds(lambda x, _: capacity.cdf(x), capacity.knots, np.arange(len(demand)))


def _above(capacity: Capacity, demand: Demand, index: FloatArray, rows: IntArray) -> FloatArray:
    """The chance that the demand of each row exceeds the population quantile of its index."""
    return demand.exceeds(
        lambda x, i: capacity.quantile_cdf(x, index[i]), capacity.quantile_knots(index), rows
    )


def _bounding_index(
    capacity: Capacity,
    confidence: float,
    centre: FloatArray,
    std: FloatArray,
    cv: FloatArray,
    df: float,
) -> FloatArray:
    """The index whose quantile is above the demand with that confidence."""
    demand = Demand(centre, std, cv, df, min(confidence, 1 - confidence))
    score = special.ndtri(confidence)
    low, high = np.arcsinh(capacity.index_limits)
    root = solve_increasing(
        lambda y, rows: -score - _score(_above(capacity, demand, np.sinh(y), rows)),
        np.arcsinh(capacity.index_near(centre + score * np.hypot(centre.clip(0) * cv, std))),
        np.arange(len(centre)),
        limits=(low, high),
        tolerance=1e-7,
    )
    return np.sinh(root)


def _score(probability: FloatArray) -> FloatArray:
    """The normal score, in which these probabilities are close to straight lines."""
    return special.ndtri(np.clip(probability, 1e-300, 1 - 1e-16))


def _in_chunks(function: Callable[..., FloatArray]) -> Callable[..., FloatArray]:
    def chunked(*columns: FloatArray) -> FloatArray:
        parts = np.array_split(np.array(columns), 1 + len(columns[0]) // _ROWS_AT_ONCE, axis=1)
        return np.concatenate([function(*part) for part in parts])

    return chunked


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
