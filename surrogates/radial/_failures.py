"""The prior for specimens that locate their failure loads, and where their evidence ends.

A load has a size r and a direction u, and is applied at the conditions c. The log of the median
strength is

    guess(u) + constant + trend(u) + g(u) + conditions(u, c) + batch.

The guess is the user's criterion, or else an off-centre ellipsoid fitted to the specimens. The
constant has a flat prior, the trend carries the uncertainty of the guess, and g is a Matérn 3/2
process. Each specimen gives a radius, so few are needed, and they may lie in a narrow fan. Angles
are therefore measured in a frame that makes the specimens round.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from surrogates.base._conditions import ConditionBasis
from surrogates.base._directions import Frame, polar
from surrogates.base._ellipsoid import fit_to_radii, trend_terms
from surrogates.base._families import LOGNORMAL
from surrogates.base._kernels import InducingBasis, Kernel, choose_inducing
from surrogates.base._regions import Cone, Polytope
from surrogates.base._space import LoadSpace
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.radial._likelihood import SAME, Observations
from surrogates.radial._model import (
    FEWEST_TO_JUDGE,
    MOST_BATCHES,
    RadialModel,
    RadialPosterior,
    Support,
    symmetry_of,
    without_strays,
)
from surrogates.radial._propagation import SETTLED, Design, Prior, Propagation

# The priors. Standard deviations are in log load, so 0.2 is about 20%.
_ELLIPSOID_STD, _CRITERION_STD = 0.5, 0.2  # of each linear and quadratic term about the guess
_TREND_STD = 1.5  # of the change over half a condition's range
# The medians of two lognormal amplitudes, whose logs have a standard deviation of 1: that of g, and
# that of the conditions' curves and changes of shape.
_ROUGHNESS, _CURVES = 0.2, 0.07
# Replicates take the prior 1/σ, which gives the classical tolerance bound. Elsewhere a rough
# envelope could pass scatter off as shape, which is unconservative, so below each of these values
# the prior gains a factor of σ. Held loads make such a shape pay already, and keep only the first.
_SCATTER_KNEES = (0.03, 0.15)
_COUPONS_TO_PART = 0.25  # the standard deviation of the log of a part's σ over its coupons'
_BATCH_RATIO = 1.5  # the scale of the half-Cauchy prior on τ/σ
_WIDEST_BATCHES = 0.25  # batches that scatter more than this are seldom one material
_NARROWEST_FAN = 0.4  # a corner can lie between held levels, however close they are

# The end of the evidence. A failure speaks for the directions within the first angle. In many loads
# specimens lie further apart, so it widens to their spacing, by at most the second angle a load.
_REACH, _REACH_A_LOAD, _WIDEST_REACH = np.radians([25, 5, 60])
# A corner can lie just past the last specimen, however smooth they look, so beyond their spacing
# each radian adds the first standard deviation to the log of the failure load. Outside the fan
# of all the specimens only a criterion holds the far side of a corner, and without one it adds the
# second as well.
_STD_A_RADIAN, _STD_OUTSIDE = 0.25, 1.0
_FURTHEST = 1.5  # a boundary this many times as far out as the largest specimen is not evidence

_SUSPECT = 2.5  # robust standard deviations above the rest, at which a row is tested as a stray

# For a Matérn kernel, length scale and amplitude are nearly interchangeable, so one is fixed.
_KERNEL = Kernel("matern32", np.ones(1))
_MOST_INDUCING = 150
_UNEXPLAINED = 3e-5  # the share of the kernel's variance that the inducing directions may miss
_COARSE = 12  # the features of g that may change with the conditions
_SCATTER_INDUCING = 24
_FLAT = 50.0  # the log variance of the constant
_THROUGH_ORIGIN = 1e-7


class _Exponential(Kernel):
    """The roughest Matérn kernel. The scatter can jump where another mode of failure takes over."""

    def correlation(self, a: FloatArray, b: FloatArray) -> FloatArray:
        return np.exp(-cdist(a, b) / self.length)


_SCATTER_KERNEL = _Exponential("matern12", np.ones(1))


class Criterion(Protocol):
    """A first guess at the envelope."""

    def multiple(self, rays: FloatArray, unit: FloatArray) -> FloatArray:
        """The multiple of each load ``rays @ unit`` that fails, or inf if none does."""

    def capacity(self, column: int) -> float:
        """The least size of one load alone that fails, or 0 if none does."""


class ScatterPrior(NamedTuple):
    """A lognormal prior on the part's σ."""

    median: float
    log_std: float

    @classmethod
    def of_sample(cls, scatter: float, freedom: float) -> "ScatterPrior":
        """That from the scatter of coupons, which has so many degrees of freedom."""
        return cls(scatter, float(np.sqrt(0.5 / freedom + _COUPONS_TO_PART**2)))

    def log_density(self, log_scatter: FloatArray) -> FloatArray:
        return -(((log_scatter - np.log(self.median)) / self.log_std) ** 2) / 2


@dataclass(frozen=True)
class Knowledge:
    """What is known before the specimens."""

    criterion: Criterion | None = None
    scatter: ScatterPrior | None = None


def fit_failures(space: LoadSpace, data: Observations, known: Knowledge) -> RadialPosterior:
    """Fit specimens that left the origin."""
    fits = [
        without_strays(partial(FailureModel, space, known=known, sign=sign), side)
        for sign, side in _sides(space, data)
    ]
    return RadialPosterior(space, tuple(m for m, _ in fits), tuple(rows for _, rows in fits))


def _sides(space: LoadSpace, data: Observations) -> Iterator[tuple[int, Observations]]:
    """With one load, tension and then compression if each can stand alone; otherwise all rows."""
    sides = {sign: data.take(sign * data.rays[:, 0] > 0) for sign in (1, -1)}
    apart = data.rays.shape[1] == 1 and not space.symmetry
    if apart and all(len(np.unique(side.rays[side.located])) > 1 for side in sides.values()):
        yield from sides.items()
    else:
        yield 0, data


class FailureModel(RadialModel):
    """The radial model of specimens. With a ``sign``, it speaks for that side of one load."""

    def __init__(self, space: LoadSpace, data: Observations, known: Knowledge, sign: int) -> None:
        super().__init__(*symmetry_of(space))
        self.conditions, self._known, self._sign = ConditionBasis(space.conditions), known, sign
        self._scale = np.hypot.reduce(np.abs(data.rays), axis=0) / np.sqrt(len(data))
        if known.criterion:
            for column in np.flatnonzero(self._scale == 0):
                self._scale[column] = known.criterion.capacity(int(column))
        self._untested = self._scale == 0
        self._scale[self._untested] = 1.0
        data = data.scaled(self._scale)
        mirrors = space.mirrors[:: 1 + len(space.mirrors) // 65]
        self._frame = Frame.decorrelated(np.vstack([data.rays * mirror for mirror in mirrors]))
        # An order that depends on neither that of the rows nor that of the columns.
        log_radius, directions = self._frame.polar(data.rays)
        data = data.take(np.lexsort((*directions.T, data.failed, -log_radius.round(10))))
        self.data = replace(data, batch=pd.factorize(data.batch)[0] % MOST_BATCHES)
        self._largest = log_radius.max()
        self._fit_ellipsoid(mirrors)
        self._suspects = self._far_out()
        self._fit()

    def suspects(self) -> IntArray:
        return self._suspects

    def _far_out(self) -> IntArray:
        """The rows that carried far more than the guess, or than the others in any direction.

        A stray can drag the fitted ellipsoid out to itself, but it cannot move a median.
        """
        data = self.data
        sizes = np.ma.median(np.ma.masked_equal(np.abs(data.rays), 0), axis=0).filled(1.0)
        log_radius, directions = self._frame.polar(self.folded(data.rays))
        misfits = np.c_[log_radius - self._guess(directions)[0], polar(data.rays / sizes)[0]]
        usable = np.isfinite(misfits[:, 0]) & (data.located | ~data.failed)
        if self._is_plain or (broke := usable & data.failed).sum() < FEWEST_TO_JUDGE:
            return data.row[:0]
        trend = np.c_[np.ones(len(data)), self.conditions.trend(data.settings)]
        misfits = misfits[usable] - trend[usable] @ np.linalg.lstsq(trend[broke], misfits[broke])[0]
        typical = misfits[broke[usable]]
        spread = stats.median_abs_deviation(typical, scale="normal") + SAME
        scores = np.max((misfits - np.median(typical, axis=0)) / spread, axis=1)
        order, limit = np.argsort(-scores), max(_SUSPECT, -special.ndtri(0.1 / len(data)))
        return data.row[usable][order[scores[order] > limit]]

    def _fit(self) -> None:
        """Place the features, and fit their weights."""
        everything, self._bias, self._centre = self.data, 0.0, np.zeros(1)
        self._place_features()
        ends = self.design(everything.rays, everything.settings)
        self.data = data = everything.take(guessed := self._check_guess(ends.offset))
        # The constant has a flat prior, so centring changes nothing but the rounding.
        self._bias = float(ends.offset[everything.failed].mean())
        self._centre = np.r_[0.0, ends.features[everything.failed, 1:].mean(axis=0)]
        spread = float(ends.offset[everything.failed].std())
        self._set_prior(spread)

        start = spread if self.prior.replicates else np.clip(spread, 0.02, 0.5)
        blocks, guess = self.blocks(), np.zeros(len(self.prior.loadings))
        self.state = Propagation(self.prior, blocks, guess, start)
        self.state.settle(blocks, 3 * SETTLED)
        self._finish(self._let_scatter_vary(data, blocks))

        weights = self.posterior(LOGNORMAL)
        self._weights = weights.weights @ weights.blend @ weights.mean
        ends = self.design(everything.rays, everything.settings)
        log_radius, directions = self._frame.polar(self.folded(everything.rays))
        f = self._offset(log_radius, ends) + ends.features @ self._weights
        self._headroom = f.max() if f.max() < 0 and not everything.failed.all() else np.inf
        proven = log_radius - np.where(everything.failed & guessed, f, np.maximum(f, 0.0))
        self._proven = np.exp(proven - self._gain(ends))[:, None] * directions, ends.directions
        failures = self.with_reversed(directions[everything.failed])
        self._near = _neighbourhood(failures), _neighbourhood(self._ellipsoid.locate(failures)[1])

    def standard(self, rays: FloatArray, settings: FloatArray) -> tuple[FloatArray, FloatArray]:
        return rays / self._scale, settings

    def covers(self, rays: FloatArray) -> BoolArray:
        return (self._sign * rays[:, 0] >= 0) & ~rays[:, self._untested].any(axis=1)

    def support(self, rays: FloatArray, settings: FloatArray, design: Design) -> Support:
        """Far from every failure, only the specimens' convex hull or the criterion is claimed."""
        log_radius, directions = self._frame.polar(self.folded(rays))
        (cone, _), (turned_cone, spacing) = self._near
        angle = turned_cone.angle(design.directions)
        variance = (_STD_A_RADIAN * np.maximum(angle - spacing, 0.0)) ** 2
        sides = self._hull.normals[:, self._hull.limits < _THROUGH_ORIGIN]
        outside = (directions @ (sides / np.linalg.norm(sides, axis=0))).max(axis=1, initial=0.0)
        # The envelope is smoother within a narrow fan, but not outside it.
        rate = 0.0 if self._known.criterion or self._fan < 1 else _STD_OUTSIDE
        variance += np.maximum(rate * (outside - spacing), (1 - self._fan) * outside) ** 2

        offset, guessed = self._offset(log_radius, design), np.isfinite(design.offset)
        reserve = -offset - design.features @ self._weights
        near = guessed & (cone.gap(directions) == 0) & (angle <= turned_cone.reach)
        near &= log_radius + reserve + min(self._headroom, 0.0) < self._largest + np.log(_FURTHEST)
        supported = np.full(len(rays), np.inf)
        if not near.all():
            gain = self._gain(design)
            with np.errstate(divide="ignore"):
                supported[~near] = np.log(self._hull.span(directions[~near])[1].clip(0))
            supported += gain - log_radius
            if self._known.criterion:
                guess = np.minimum(gain, 0.0) - offset - self._bias
                supported[guessed] = np.maximum(supported, guess)[guessed]
        ceiling = np.where(near, reserve + self._headroom, np.inf)
        return Support(offset, variance, near, supported, ceiling)

    def _fit_ellipsoid(self, mirrors: FloatArray) -> None:
        """The ellipsoid gives the frame of the processes, and is the guess unless one is given."""
        data = self.data.take(np.tile(np.arange(len(self.data)), len(mirrors)))
        signs = mirrors.repeat(len(self.data), axis=0)
        log_radius, directions = self._frame.polar(data.rays * signs)
        share = np.linalg.norm(data.path, axis=1) / np.linalg.norm(data.rays, axis=1)
        paths = (data.path * signs) @ self._frame.matrix / (share * np.exp(log_radius))[:, None]
        # The search for the ellipsoid magnifies the last digits, which a change of units alters.
        self._ellipsoid = fit_to_radii(
            log_radius.round(10),
            directions.round(10),
            data.failed,
            paths if data.off_ray.any() else None,
            self.conditions.trend(data.settings),
        )
        data = self.data
        self._turned = self._ellipsoid.locate(self._frame.directions(self.folded(data.rays)))[1]
        self._held = bool(2 * data.held.any(axis=1).sum() > data.failed.sum())
        # A few levels of a held load lie close together, and the frame pulls them apart. The
        # envelope has less room to bend between them than between specimens all round it.
        widths = np.linalg.eigvalsh(self._frame.matrix)
        self._fan = float(max(widths[0] / widths[1], _NARROWEST_FAN)) if self._held else 1.0
        self._one_direction = bool(np.ptp(self._turned[data.failed], axis=0).max() < SAME)
        alike = not data.batch.any() and not self.conditions.trend(data.settings).size
        self._is_plain = self._one_direction and alike and bool(data.exact[data.failed].all())

    def _place_features(self) -> None:
        turned = self._turned
        if self.reversible:
            turned = np.vstack([turned, self._guess(-self._frame.directions(self.data.rays))[1]])
        each = np.full(len(turned), 1 / len(turned))
        self._rough, self._of_scatter = (
            InducingBasis.on(
                kernel, turned[choose_inducing(turned, each, kernel, most, _UNEXPLAINED)]
            )
            for kernel, most in ((_KERNEL, _MOST_INDUCING), (_SCATTER_KERNEL, _SCATTER_INDUCING))
        )
        self._has_shape = bool(np.ptp(turned, axis=0).max() >= SAME)
        self._widths = [part.shape[1] for part in self._parts(turned[:1], self.data.settings[:1])]

    def _check_guess(self, offset: FloatArray) -> BoolArray:
        """Which specimens the guess reaches. A run-out that it does not reach says nothing."""
        data, guessed = self.data, np.isfinite(offset)
        if (unmet := data.failed & ~guessed).any():
            load = (data.rays[unmet][0] * self._scale).round(12).tolist()
            raise ValueError(
                f"A specimen broke at {load} from the origin, but criterion never reaches 1 in "
                "that direction. Add that failure mode to it, or omit it."
            )
        alike = self._one_direction and np.ptp(offset[data.failed]) < SAME
        if alike and data.exact[data.failed].all() and not self._known.scatter:
            raise ValueError(
                "Every specimen that broke did so at the same load, so their scatter is unknown. "
                "Give the loads unrounded, or test more specimens."
            )
        return guessed

    def _set_prior(self, spread: float) -> None:
        medians = [_ROUGHNESS, _CURVES] if sum(self._widths[4:]) else [_ROUGHNESS]
        owners = np.repeat([-1, -1, 0, -1, 1, 1], self._widths)
        loadings = 2.0 * (owners[:, None] == np.arange(len(medians)))
        replicates = self._is_plain and not self._known.scatter
        knees = () if replicates else _SCATTER_KNEES[: 1 if self._held else 2]
        prior = Prior(
            _FLAT * (np.arange(len(owners)) == 0),
            loadings,
            np.log(medians),
            np.ones(len(medians)),
            2.0 * np.eye(1, len(medians)),
            known.log_density if (known := self._known.scatter) else partial(_scatter, knees),
            batch_prior,
        )
        if replicates:
            prior = replace(prior, limits=(1e-2 * spread, 1e16 * spread), replicates=True)
        self.prior = prior.with_batches(int(self.data.batch.max()) + 1)

    def _terms(self, rays: FloatArray, settings: FloatArray) -> Design:
        log_radius, directions = self._frame.polar(rays)
        guess, turned = self._guess(directions)
        parts = self._parts(turned, settings)
        left_out = np.maximum(self._fan**2 - SAME - np.sum(parts[2] ** 2, axis=1, keepdims=True), 0)
        features = np.hstack(parts) - self._centre
        offset, of_scatter = log_radius - guess - self._bias, self._of_scatter(turned)[0]
        return Design(offset, features, left_out, of_scatter, turned, np.ones(len(rays)))

    def _guess(self, directions: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The log radius of the guess, and the directions in the ellipsoid's frame."""
        guess, turned = self._ellipsoid.locate(directions)
        if criterion := self._known.criterion:
            unit = np.linalg.inv(self._frame.matrix) * self._scale
            guess = np.log(criterion.multiple(directions, unit))
        return guess, turned

    def _parts(self, turned: FloatArray, settings: FloatArray) -> list[FloatArray]:
        """The constant, trend and g, and the conditions' trend, curves and change of shape."""
        shift, std = self._ellipsoid.shift, _ELLIPSOID_STD * self._fan
        if self._known.criterion:
            shift, std = 0 * shift, _CRITERION_STD
        terms, rough = trend_terms(turned, shift), self._rough(turned)[0]
        shape = turned[:, :0]
        if self._has_shape and settings.size:
            shape = np.hstack([terms, rough[:, :_COARSE]]) / np.sqrt(3)
        return [
            np.ones((len(turned), 1)),
            std * terms,
            self._fan * rough,
            _TREND_STD * self.conditions.trend(settings),
            self.conditions.curves(settings),
            self.conditions.joint(settings, shape),
        ]

    def _offset(self, log_radius: FloatArray, design: Design) -> FloatArray:
        """Where the criterion is never met, the largest specimen stands in for it."""
        return np.where(np.isfinite(design.offset), design.offset, log_radius - self._largest)

    def _gain(self, design: Design) -> FloatArray:
        """The log of the factor by which its conditions scale the whole envelope."""
        columns = slice(sum(self._widths[:3]), sum(self._widths[:5]))
        return -design.features[:, columns] @ self._weights[columns]

    @cached_property
    def _hull(self) -> Polytope:
        """The hull of the origin and of well-spread specimens, without their conditions' gain.

        They are few enough to keep its faces in thousands.
        """
        points, turned = self._proven
        count, width = turned.shape
        most = max(3000 // width**2 if width < 7 else 0, width + 12)
        points = points[choose_inducing(turned, np.full(count, 1 / count), _KERNEL, most)]
        # A convex envelope that holds a load and its mirror image also holds their mean.
        for column in np.flatnonzero(self.signless):
            points = np.vstack([points, points[:most] * (np.arange(width) != column)])
        return Polytope.hull(self.with_reversed(np.vstack([points, points * ~self.signless])))


def _scatter(knees: tuple[float, ...], log_scatter: FloatArray) -> FloatArray:
    fades = (np.logaddexp(0.0, 2 * (np.log(knee) - log_scatter)) for knee in knees)
    return -sum(fades, 0.0 * log_scatter) / 2


def batch_prior(tau: FloatArray, scatter: FloatArray) -> FloatArray:
    """Return the log density of the scatter τ between batches, given that within one."""
    fade = np.log1p((tau / _WIDEST_BATCHES) ** 2)
    return -np.log(scatter) - np.log1p((tau / scatter / _BATCH_RATIO) ** 2) - fade


def _neighbourhood(directions: FloatArray) -> tuple[Cone, float]:
    """The cone for which failures in these directions speak, and the usual angle between two."""
    chords = KDTree(directions).query(directions, k=[2])[0]
    spacing = 2 * np.arcsin(np.minimum(chords / 2, 1.0))
    widest = min(_REACH + _REACH_A_LOAD * (directions.shape[1] - 1), _WIDEST_REACH)
    reach = float(np.clip(np.quantile(spacing, 0.95), _REACH, widest))
    return Cone(np.unique(directions, axis=0), reach), min(float(np.median(spacing)), reach / 2)
