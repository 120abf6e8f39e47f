"""The radial model of one response: its prior, its linearisation, and its posterior at new loads.

With r the size of a load in the pilot's frame, and *channels* that depend only on its direction
and its conditions,

    response = g(r · SHAPE · exp(FACTOR)) + OFFSET + r · LINEAR + r² · SQUARE + r · DETAIL(r),

where g is the law and DETAIL is a short series in r. Each channel, and the law, is a sum of
independent Gaussian processes: the `TERMS`.

The first part suits most responses: one law for every direction. The evidence brings in the rest
where the law changes with the direction, as Tsai and Wu's index does, or with the conditions.

The response is not linear in SHAPE and FACTOR. To first order about a `State` it is (the
`Tangent`), and so it is an ordinary Gaussian process with the covariance

    k(x, x') = Σ over terms of amplitude² · gain(x) · gain(x') · ρ(x, x'),

where a term's gain is the derivative of the response in its channel, and ρ is its correlation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.polynomial import chebyshev

from surrogates.base._conditions import ConditionBasis
from surrogates.base._ellipsoid import products
from surrogates.base._kernels import profile
from surrogates.base._typing import FloatArray, IntArray
from surrogates.radial.regression._pilot import (
    LAW_GROUPS,
    LAW_WIDTH,
    Pilot,
    law_features,
    law_slope,
    law_value,
    squeezed,
)

SHAPE, FACTOR, OFFSET, LINEAR, SQUARE, DETAIL, LAW = range(7)
_DETAILS = 8
CHANNELS = DETAIL + _DETAILS
_DECAY = np.arange(1, _DETAILS + 1) ** -1.0
NEW_BATCH = -1
STEP = 0.05  # in log load, for slopes and bends
STEPS = np.exp([[-STEP], [0.0], [STEP]])
_LENGTH_SCALE = 1.9  # as a chord of the unit sphere
Views = Mapping[str, Any]


class Term(NamedTuple):
    """One part of the prior. Its amplitude is lognormal about ``std``; fixed if ``spread`` is 0."""

    channel: int
    view: str
    kernel: str  # "dot" on features, "matern" on unit vectors, or "same" on labels
    std: float
    spread: float = 0.0


# The amplitudes are for values that rise by about 1 from a small load to a typical one. A spread of
# 2 or more lets the evidence shrink a term to nothing.
# A ridge where two modes meet has the spectrum of a Matérn 3/2 process. Many parts are as strong
# when the whole load is reversed, or any one load, so a process has each of those symmetries.
TERMS = (
    Term(LAW, "straight", "dot", 3.0),
    Term(LAW, "powers", "dot", 0.1, 2.5),
    Term(LAW, "bends", "dot", 0.2, 2.5),
    Term(SHAPE, "ellipsoid", "dot", 0.15),
    Term(SHAPE, "direction", "matern", 0.09, 1.7),
    Term(SHAPE, "axis", "matern", 0.03, 2.0),
    Term(SHAPE, "folded", "matern", 0.03, 2.0),
    Term(LINEAR, "direction", "dot", 0.01, 2.5),
    Term(SQUARE, "axis", "dot", 0.01, 2.5),
    Term(DETAIL, "direction", "matern", 0.005, 2.5),
)
CONDITION_TERMS = (
    Term(FACTOR, "trend", "dot", 0.3),
    Term(FACTOR, "curves", "dot", 0.06, 1.0),
    Term(FACTOR, "crossed", "dot", 0.02, 1.5),
    Term(FACTOR, "joint", "dot", 0.04, 1.5),
    Term(FACTOR, "rough joint", "scaled matern", 0.02, 2.0),
    Term(OFFSET, "conditions", "dot", 0.02, 2.5),
    Term(SQUARE, "conditions", "dot", 0.005, 2.5),
)
BATCH_TERM = Term(FACTOR, "batch", "same", 0.03, 1.0)


@dataclass(frozen=True)
class Rays:
    """Loads as the terms see them. Only ``size`` changes along a ray."""

    size: FloatArray
    trend: FloatArray  # the pilot's SHAPE
    views: Views


@dataclass(frozen=True)
class Geometry:
    """From loads of about unit size, and the settings of their conditions, to `Rays`."""

    pilot: Pilot
    typical: float  # the runs' root-mean-square size in the pilot's frame
    conditions: ConditionBasis
    batches: int
    reversible: bool  # the response is the same when the whole load is reversed

    def rays(self, loads: FloatArray, settings: FloatArray, batch: IntArray | None = None) -> Rays:
        log_size, direction = self.pilot.frame.polar(loads)
        size, axis = np.exp(log_size) / self.typical, products(direction)
        tilt = np.linalg.solve(self.pilot.frame.matrix, self.pilot.tilt)
        trend = self.typical * (1 + direction @ tilt)
        if self.reversible:  # no term may then tell a direction from its opposite
            direction = axis
        codes = np.full(len(size), NEW_BATCH) if batch is None else batch
        views = {
            "direction": direction,
            "axis": axis,
            "folded": self.pilot.folded(loads),
            "ellipsoid": np.hstack([2 * direction, 1.5 * axis]),
            "batch": np.column_stack([codes, np.full(len(size), 1 / self.batches)]),
        }
        if settings.shape[1]:
            views |= self._condition_views(settings, direction, axis)
        return Rays(size, trend, views)

    def _condition_views(
        self, settings: FloatArray, direction: FloatArray, axis: FloatArray
    ) -> dict[str, FloatArray]:
        basis = self.conditions
        trend, curves = basis.trend(settings), basis.curves(settings)
        i, j = np.triu_indices(trend.shape[1], 1)
        factors = basis.joint(settings, np.ones((len(settings), 1)))
        return {
            "trend": trend,
            "curves": curves,
            "crossed": trend[:, i] * trend[:, j],
            "conditions": np.hstack([trend, curves / 2]),
            "joint": basis.joint(settings, np.hstack([direction, axis])),
            "rough joint": factors,
        }


def channel_rows(channel: int) -> slice:
    """Where a channel lies among the rows of a state and of a tangent's gains."""
    return slice(channel, CHANNELS if channel == DETAIL else channel + 1)


def correlations(terms: Sequence[Term], a: Views, b: Views) -> list[FloatArray | None]:
    """Each term's covariance at a standard deviation of 1; None for the law's, which moves."""

    @cache
    def matrix(view: str, kernel: str) -> FloatArray:
        if kernel == "same":
            return _batches(a[view], b[view])
        if kernel == "matern":
            return _matern(a[view], b[view])
        product = a[view] @ b[view].T
        return product if kernel == "dot" else product * matrix("direction", "matern")

    found = [None if term.channel == LAW else matrix(term.view, term.kernel) for term in terms]
    matrix.cache_clear()
    return found


def _diagonal(term: Term, views: Views) -> FloatArray:
    """The diagonal of its covariance."""
    view = views[term.view]
    if term.kernel == "same":
        return np.where(view[:, 0] == NEW_BATCH, view[:, 1], 1 - view[:, 1])
    return np.einsum("ij,ij->i", view, view)


def _batches(a: FloatArray, b: FloatArray) -> FloatArray:
    """From rows of a batch's code and 1 / the number of batches.

    The runs show only how their batches differ from the mean of those batches. That this mean is
    not the mean of all batches is an error that every new load shares, and that no run reduces.
    """
    new, others_new = a[:, :1] == NEW_BATCH, b[:, 0] == NEW_BATCH
    among_runs = (a[:, :1] == b[:, 0]) - a[:, 1:]
    return np.where(new, a[:, 1:], among_runs) * (new == others_new)


def _matern(a: FloatArray, b: FloatArray) -> FloatArray:
    rate = 2 / _LENGTH_SCALE**2
    return profile("matern32", rate - a @ (rate * b.T))


@dataclass(frozen=True)
class State:
    """The channels at some rays, and the law."""

    channels: FloatArray  # (CHANNELS, n)
    law: FloatArray

    def utilisation(self, size: FloatArray) -> FloatArray:
        return size * self.channels[SHAPE] * self.factor

    @property
    def factor(self) -> FloatArray:
        return np.exp(self.channels[FACTOR].clip(-10, 10))

    def response(self, size: FloatArray) -> FloatArray:
        """The response at (n,) or (k, n) sizes."""
        offset, linear, square = self.channels[OFFSET:DETAIL]
        series = self.channels[DETAIL:] * _DECAY[:, None]
        detail = chebyshev.chebval(squeezed(size), series, tensor=False)
        added = offset + size * (linear + detail + size * square)
        return law_value(self.law, self.utilisation(size)) + added

    def towards(self, other: Self, share: float) -> Self:
        """The state that lies this share of the way to another."""
        channels = self.channels + share * (other.channels - self.channels)
        return type(self)(channels, self.law + share * (other.law - self.law))


@dataclass(frozen=True)
class Gauge:
    """The rule ``row @ law = value``, which keeps the runs' mean utilisation where it is.

    A steeper law on a smaller utilisation is the same response, and would make every departure from
    an ellipsoid look smaller. The rule leaves one way to write each response.
    """

    row: FloatArray
    value: float

    @classmethod
    def at(cls, law: FloatArray, f: FloatArray) -> Self:
        weights = (np.maximum(f, 0.0) + 1e-9) / (np.abs(law_slope(law, f)) + 0.3)
        row = weights @ law_features(f)
        row /= max(row[1], 1e-6)
        row[1] = 1.0
        return cls(row, float(row @ law))

    def features(self, f: FloatArray) -> FloatArray:
        """`law_features`, changed so that any weights on them keep to the rule."""
        return law_features(f) - np.outer(np.maximum(f, 0.0), self.row)

    def law(self, weights: FloatArray) -> FloatArray:
        """The law that has these weights on those features."""
        law = weights.copy()
        law[1] += self.value - self.row @ weights
        return law


@dataclass(frozen=True)
class Tangent:
    """The response at some loads, to first order in the channels and the law."""

    value: FloatArray
    slope: FloatArray  # in the log of the load
    power: FloatArray  # of the load, with which that slope grows
    gains: FloatArray  # (CHANNELS, n): the derivative in each channel
    views: Views
    shift: FloatArray  # what the prior's mean gives, to first order

    @classmethod
    def at(cls, rays: Rays, state: State, gauge: Gauge) -> Self:
        size, f = rays.size, state.utilisation(rays.size)
        features, rate = gauge.features(f), law_slope(state.law, f)
        details = chebyshev.chebvander(squeezed(size), _DETAILS - 1) * _DECAY
        added = [np.ones(len(f)), size, size**2, size * details.T]
        gains = np.vstack([rate * size * state.factor, rate * f, *added])
        views = {**rays.views, **{name: features[:, part] for name, part in LAW_GROUPS.items()}}
        shift = gains[SHAPE] * (rays.trend - state.channels[SHAPE])
        shift += gauge.value * np.maximum(f, 0.0) - gains[FACTOR] * state.channels[FACTOR]
        below, value, above = state.response(STEPS * size)
        slope, bend = (above - below) / (2 * STEP), (below - 2 * value + above) / STEP**2
        return cls(value, slope, bend / np.where(slope == 0, 1.0, slope), gains, views, shift)

    def scales(self, channel: int, other: Self) -> FloatArray:
        """What multiplies a channel's covariance between these loads and some others."""
        mine, theirs = self.gains[channel_rows(channel)], other.gains[channel_rows(channel)]
        return np.outer(mine, theirs) if len(mine) == 1 else mine.T @ theirs.copy()


@dataclass(frozen=True)
class RadialPosterior:
    """For a covariance k with the anchors: mean = k·weights, variance = prior − |k·reduction|²."""

    terms: tuple[Term, ...]
    variances: FloatArray
    gauge: Gauge
    anchors: Tangent
    weights: FloatArray
    reduction: FloatArray
    corrected: FloatArray | None = None  # weights from more runs, which act to first order

    def links(self, rays: Rays) -> dict[int, FloatArray]:
        """The covariance of each channel between these rays and the anchors."""
        return self._by_channel(rays.views, self.anchors.views)

    def state(self, rays: Rays, links: dict[int, FloatArray], step: float = 0.0) -> State:
        """The state at these rays, moved a ``step`` of the way to the corrected one."""
        weights = self.weights
        if step and self.corrected is not None:
            weights = weights + step * (self.corrected - weights)
        channels, law = np.zeros((CHANNELS, len(rays.size))), np.zeros(LAW_WIDTH)
        for channel, link in links.items():
            channels[channel_rows(channel)] = (
                self.anchors.gains[channel_rows(channel)] * weights @ link.T
            )
        channels[SHAPE] += rays.trend
        for term, size in zip(self.terms, self.variances, strict=True):
            if term.channel == LAW:
                law[LAW_GROUPS[term.view]] = size * weights @ self.anchors.views[term.view]
        return State(channels, self.gauge.law(law))

    def cross(self, tangent: Tangent, links: dict[int, FloatArray]) -> FloatArray:
        """The covariance of these responses with the anchors'."""
        cross = self._by_law(tangent, self.anchors)
        for channel, link in links.items():
            cross += tangent.scales(channel, self.anchors) * link
        return cross

    def prior_variance(self, tangent: Tangent) -> FloatArray:
        total = np.zeros(len(tangent.value))
        for term, size in zip(self.terms, self.variances, strict=True):
            scale = (
                1.0
                if term.channel == LAW
                else np.sum(tangent.gains[channel_rows(term.channel)] ** 2, 0)
            )
            total += size * scale * _diagonal(term, tangent.views)
        return total

    def variance(self, tangent: Tangent, links: dict[int, FloatArray]) -> FloatArray:
        reduced = self.cross(tangent, links) @ self.reduction
        explained = np.einsum("ij,ij->i", reduced, reduced)
        return np.maximum(self.prior_variance(tangent) - explained, 0.0)

    def covariance(self, tangent: Tangent, links: dict[int, FloatArray]) -> FloatArray:
        reduced = self.cross(tangent, links) @ self.reduction
        covariance = self._by_law(tangent, tangent) - reduced @ reduced.T
        for channel, part in self._by_channel(tangent.views, tangent.views).items():
            covariance += tangent.scales(channel, tangent) * part
        return covariance

    def _by_channel(self, a: Views, b: Views) -> dict[int, FloatArray]:
        parts: dict[int, FloatArray] = {}
        for term, size, matrix in zip(
            self.terms, self.variances, correlations(self.terms, a, b), strict=True
        ):
            if matrix is not None:
                parts[term.channel] = parts.get(term.channel, 0.0) + size * matrix
        return parts

    def _by_law(self, a: Tangent, b: Tangent) -> FloatArray:
        laws = [
            (t.view, v) for t, v in zip(self.terms, self.variances, strict=True) if t.channel == LAW
        ]
        first = np.hstack([size * a.views[view] for view, size in laws])
        return first @ np.hstack([b.views[view] for view, _ in laws]).T
