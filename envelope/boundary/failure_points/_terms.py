"""The terms of the median log strength: a first guess, and features whose weights are uncertain."""

from typing import NamedTuple

import numpy as np

from envelope.boundary.failure_points._criterion import UserCriterion
from envelope.boundary.failure_points._gaussian import Linear
from envelope.boundary.failure_points._likelihood import Observations
from envelope.boundary.failure_points._priors import BATCHES, CONDITIONS, ROUGHNESS, Prior
from envelope.boundary.failure_points._specimens import Specimens
from surrogates.base._conditions import ConditionBasis
from surrogates.base._directions import Frame
from surrogates.base._ellipsoid import fit_to_radii, trend_terms
from surrogates.base._kernels import InducingBasis, Kernel, choose_inducing
from surrogates.base._typing import BoolArray, FloatArray

SAME = 1e-9
# For a Matérn kernel, length scale and amplitude are nearly interchangeable, so one is fixed.
KERNEL = Kernel("matern32", np.ones(1))
_MOST_INDUCING = 150
_UNEXPLAINED = 3e-5  # the share of the kernel's variance that the inducing directions may miss
_ELLIPSOID_DOUBT, _CRITERION_DOUBT = 0.5, 0.2  # prior sd of each linear and quadratic term
_TREND_DOUBT = 0.5  # prior sd of the change in log strength over half a condition's range
_SHAPE_INDUCING = 12  # the coarsest of the rough features, which may change with the conditions
_NARROWEST_FAN = 0.4  # a corner can lie between levels, however close they are
_NUDGE = 1e-4  # of the loads that rose, over which a rate is measured


class Basis(NamedTuple):
    """The terms at some directions and settings."""

    turned: FloatArray  # the directions in the ellipsoid's frame
    guess: FloatArray  # the prior mean; inf where the criterion is never met
    features: FloatArray
    unexplained: FloatArray  # the kernel's variance that the features miss


class Terms:
    """log radius = guess(u) + constant + trend(u) + GP(u) + conditions(u, c) + batch + scatter.

    The guess is the user's criterion or else a fitted ellipsoid, and the trend carries the doubt
    about either. Loads are in units of ``scale``, and ``frame`` makes the specimens round.
    """

    def __init__(
        self,
        specimens: Specimens,
        frame: Frame,
        scale: FloatArray,
        criterion: UserCriterion | None,
        conditions: ConditionBasis,
    ) -> None:
        self.frame, self.criterion, self._conditions = frame, criterion, conditions
        self._scale, self._unit = scale, np.linalg.inv(frame.matrix) * scale
        log_radius, directions = frame.polar(specimens.rays)
        share = np.linalg.norm(specimens.path, axis=1) / np.linalg.norm(specimens.rays, axis=1)
        paths = specimens.path @ frame.matrix / (share * np.exp(log_radius))[:, None]
        # The search for the ellipsoid magnifies the last digits, which a change of units alters.
        self.ellipsoid = fit_to_radii(
            log_radius.round(10),
            directions.round(10),
            specimens.broke,
            paths if _off_ray(specimens).any() else None,
            conditions.trend(specimens.settings),
        )
        self._held = bool(2 * specimens.held.any(axis=1).sum() > specimens.broke.sum())
        self.fan = _fan(frame) if self._held else 1.0
        turned = self.ellipsoid.locate(directions)[1]
        self.one_direction = bool(np.ptp(turned[specimens.broke], axis=0).max() < SAME)
        self._shapes = bool(np.ptp(turned, axis=0).max() >= SAME)
        each = np.full(len(turned), 1 / len(turned))
        inducing = choose_inducing(turned, each, KERNEL, _MOST_INDUCING, _UNEXPLAINED)
        self._rough = InducingBasis.on(KERNEL, turned[inducing])
        self._widths = [part.shape[1] for part in self._parts(turned[:1], specimens.settings[:1])]

    def basis(self, directions: FloatArray, settings: FloatArray) -> Basis:
        guess, turned = self.ellipsoid.locate(directions)
        if self.criterion:
            guess = np.log(self.criterion.multiple(directions, self._unit))
        parts = self._parts(turned, settings)
        unexplained = np.maximum(self.fan**2 - SAME - np.sum(parts[2] ** 2, axis=1), 0.0)
        return Basis(turned, guess, np.hstack(parts), unexplained)

    @property
    def main_effects(self) -> slice:
        """The features by which conditions scale the whole envelope."""
        return slice(sum(self._widths[:3]), sum(self._widths[:5]))

    def utilisation(self, rays: FloatArray, settings: FloatArray) -> Linear:
        """The log of each load over the median strength; −inf where the guess is never met."""
        log_radius, directions = self.frame.polar(rays)
        basis = self.basis(directions, settings)
        return Linear(log_radius - basis.guess, basis.features)

    def rise(self, specimens: Specimens, end: Linear) -> Linear:
        """How the log utilisation grew up to ``end``: in the last step, or as a rate."""
        rays, stepped = specimens.rays, specimens.stepped
        part = np.where(stepped, 1.0, _NUDGE)[:, None]
        before = rays - part * specimens.path
        with np.errstate(divide="ignore"):
            along = np.log(np.linalg.norm(rays, axis=1) / np.linalg.norm(before, axis=1))
        y, features = np.where(stepped, along, 1.0), np.zeros_like(end.features)
        if (rows := _off_ray(specimens)).any():
            start = self.utilisation(before[rows], specimens.settings[rows])
            y[rows] = (end.y[rows] - start.y) / part[rows, 0]
            features[rows] = (end.features[rows] - start.features) / part[rows]
        features[endless := np.isinf(y)] = 0.0
        return Linear(np.where(endless & ~stepped, 1.0, y), features)

    def observe(self, specimens: Specimens, end: Linear) -> tuple[Observations, Prior]:
        """What specimens that ended at ``end`` say of the weights, and what was known before."""
        rise = self.rise(specimens, end)
        # A short step is judged at its middle, and one that covers the whole path at its end.
        moved = np.linalg.norm(specimens.path, axis=1)
        whole = np.linalg.norm(np.where(specimens.path != 0, specimens.rays, 0.0), axis=1)
        lead = specimens.stepped * np.isfinite(rise.y) * (1 - moved / np.maximum(whole, moved)) / 2
        y = end.y - lead * np.where(lead > 0, rise.y, 0.0)
        features = end.features - lead[:, None] * rise.features

        amplitudes, owners = [ROUGHNESS], np.repeat([-1, -1, 0, -1, 1, 1], self._widths)
        if 1 in owners:
            amplitudes.append(CONDITIONS)
        if len(batches := np.unique(specimens.batch)) > 1:
            owners = np.r_[owners, np.full(len(batches), len(amplitudes))]
            amplitudes.append(BATCHES)
            features = np.hstack([features, specimens.batch[:, None] == batches])
            rise = Linear(rise.y, np.pad(rise.features, ((0, 0), (0, len(batches)))))
        plain = len(amplitudes) == 1 and not sum(self._widths[3:]) and not specimens.stepped.any()
        data = Observations(Linear(y, features), rise, specimens.broke, specimens.stepped, lead)
        return data, Prior(tuple(amplitudes), owners, plain and self.one_direction, self._held)

    def load(self, ray: FloatArray) -> list[float]:
        """A ray in the user's units."""
        return list((ray * self._scale).round(12).tolist())

    def _parts(self, turned: FloatArray, settings: FloatArray) -> list[FloatArray]:
        """The constant, trend and GP, and the conditions' trend, curves and change of shape."""
        if self.criterion:
            terms, doubt = trend_terms(turned, 0 * self.ellipsoid.shift), _CRITERION_DOUBT
        else:
            terms, doubt = trend_terms(turned, self.ellipsoid.shift), _ELLIPSOID_DOUBT * self.fan
        rough, conditions = self._rough(turned)[0], self._conditions
        shape = np.hstack([terms, rough[:, :_SHAPE_INDUCING]]) / np.sqrt(3)
        return [
            np.ones((len(turned), 1)),
            doubt * terms,
            self.fan * rough,
            _TREND_DOUBT * conditions.trend(settings),
            conditions.curves(settings),
            conditions.joint(settings, shape if self._shapes else shape[:, :0]),
        ]


def _fan(frame: Frame) -> float:
    """The width of the specimens' fan of directions, as a share of an even spread's.

    A few levels of a held load lie close together, and the frame pulls them apart. The envelope
    has less room to bend between them than between specimens all round it.
    """
    along, across = np.linalg.eigvalsh(frame.matrix)[:2]
    return float(max(along / across, _NARROWEST_FAN))


def _off_ray(specimens: Specimens) -> BoolArray:
    """The broken specimens whose path does not run along their ray."""
    rays, path = specimens.rays, specimens.path
    along = np.sum(path * rays, axis=1, keepdims=True) / np.sum(rays**2, axis=1, keepdims=True)
    aside = np.linalg.norm(path - along * rays, axis=1)
    return specimens.broke & (aside > SAME * np.linalg.norm(path, axis=1))
