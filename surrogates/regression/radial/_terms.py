"""The model of one response, and its prior, as a Gaussian process about a given state.

With r the size of a load in the pilot's frame, and *channels* that depend only on its
direction and its conditions,

    response = law(r · SHAPE · exp(FACTOR)) + OFFSET + r · LINEAR + r² · SQUARE + r · DETAIL(r),

where DETAIL is a short series in r.

The first part suits most responses: one law for every direction. The evidence brings in the rest
where the law changes with the direction, as Tsai and Wu's index does, or with the conditions.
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
from surrogates.regression.radial import _law
from surrogates.regression.radial._pilot import Pilot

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
    """One part of the prior. Its standard deviation is lognormal, and fixed if ``spread`` is 0."""

    channel: int
    view: str
    kernel: str  # "dot" on features, "matern" on unit vectors, or "same" on labels
    std: float
    spread: float = 0.0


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

    def rays(self, loads: FloatArray, settings: FloatArray, batch: IntArray | None = None) -> Rays:
        log_size, direction = self.pilot.frame.polar(loads)
        size, axis = np.exp(log_size) / self.typical, products(direction)
        lean = np.linalg.solve(self.pilot.frame.matrix, self.pilot.lean)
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
        return Rays(size, self.typical * (1 + direction @ lean), views)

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


def rows(channel: int) -> slice:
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


def variance(term: Term, views: Views) -> FloatArray:
    """The diagonal of its covariance."""
    view = views[term.view]
    if term.kernel == "same":
        return np.where(view[:, 0] == NEW_BATCH, view[:, 1], 1 - view[:, 1])
    return np.einsum("ij,ij->i", view, view)


def _batches(a: FloatArray, b: FloatArray) -> FloatArray:
    """From rows of a batch's code and 1 / the number of batches.

    The runs show only how their batches differ from the mean of those batches. That this mean is
    not the mean of all batches is a doubt that every new load shares, and that no run reduces.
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
        detail = chebyshev.chebval(_law.squeezed(size), series, tensor=False)
        added = offset + size * (linear + detail + size * square)
        return _law.evaluate(self.law, self.utilisation(size)) + added

    def towards(self, other: Self, share: float) -> Self:
        """The state that lies this share of the way to another."""
        channels = self.channels + share * (other.channels - self.channels)
        return type(self)(channels, self.law + share * (other.law - self.law))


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
    def at(cls, rays: Rays, state: State, gauge: _law.Gauge) -> Self:
        size, f = rays.size, state.utilisation(rays.size)
        features, rate = gauge.features(f), _law.gradient(state.law, f)
        details = chebyshev.chebvander(_law.squeezed(size), _DETAILS - 1) * _DECAY
        added = [np.ones(len(f)), size, size**2, size * details.T]
        gains = np.vstack([rate * size * state.factor, rate * f, *added])
        views = {**rays.views, **{name: features[:, part] for name, part in _law.GROUPS.items()}}
        shift = gains[SHAPE] * (rays.trend - state.channels[SHAPE])
        shift += gauge.value * np.maximum(f, 0.0) - gains[FACTOR] * state.channels[FACTOR]
        below, value, above = state.response(STEPS * size)
        slope, bend = (above - below) / (2 * STEP), (below - 2 * value + above) / STEP**2
        return cls(value, slope, bend / np.where(slope == 0, 1.0, slope), gains, views, shift)

    def scales(self, channel: int, other: Self) -> FloatArray:
        """What multiplies a channel's covariance between these loads and some others."""
        mine, theirs = self.gains[rows(channel)], other.gains[rows(channel)]
        return np.outer(mine, theirs) if len(mine) == 1 else mine.T @ theirs.copy()
