"""The log of the failure radius as a Gaussian process over directions and conditions."""

from functools import cached_property

import numpy as np

from envelope.boundary.failure_points._criterion import UserCriterion
from envelope.boundary.failure_points._gaussian import Linear
from envelope.boundary.failure_points._mixture import LogStrength
from envelope.boundary.failure_points._outlook import Outlook, hull, neighbourhood, outside
from envelope.boundary.failure_points._posterior import Posterior
from envelope.boundary.failure_points._regression import Regression
from envelope.boundary.failure_points._specimens import Specimens
from envelope.boundary.failure_points._terms import SAME, Basis, Terms
from surrogates.base._conditions import ConditionBasis
from surrogates.base._directions import Frame
from surrogates.base._ellipsoid import trend_terms
from surrogates.base._families import Family
from surrogates.base._regions import Polytope
from surrogates.base._thresholds import DOUBT_PER_RADIAN, FURTHEST_BOUNDARY
from surrogates.base._typing import FloatArray

_WAVES, _WAVE_LENGTH = 128, 0.4  # of the process that stands for doubt which no weight carries


class FailureRadius:
    """The strength of some specimens, whose loads are in units of ``scale``, under each family.

    The first family settles where the evidence ends, so that all of them agree on it.
    """

    def __init__(
        self,
        specimens: Specimens,
        scale: FloatArray,
        criterion: UserCriterion | None,
        conditions: ConditionBasis,
        families: list[Family],
    ) -> None:
        frame = Frame.decorrelated(specimens.rays)
        log_radius, directions = frame.polar(specimens.rays)
        # An order that depends on neither that of the rows nor that of the columns.
        order = np.lexsort((*directions.T, specimens.broke, -log_radius.round(10)))
        specimens = specimens.take(order)
        log_radius, directions, broke = log_radius[order], directions[order], specimens.broke
        self.terms, self._largest = (
            Terms(specimens, frame, scale, criterion, conditions),
            log_radius[0],
        )
        basis = self.terms.basis(directions, specimens.settings)
        self._cones = neighbourhood(directions[broke]), neighbourhood(basis.turned[broke])

        regression = self._regression(specimens, Linear(log_radius - basis.guess, basis.features))
        self.data = regression.data
        shapes = trend_terms(basis.turned, 0 * directions[0]), conditions.trend(specimens.settings)
        self.shapes = np.hstack(shapes)[np.isfinite(basis.guess)]
        self.posteriors = {family: regression.posterior(family) for family in families}
        first = self.posteriors[families[0]]
        self._weights = first.mean[first.middle, : len(self._centre)]

        median = self._median(basis)
        reached = np.max(log_radius - median)
        self._headroom = reached if reached < 0 and not broke.all() else np.inf
        proven = np.where(broke & np.isfinite(basis.guess), median, np.minimum(median, log_radius))
        self._proven = np.exp(proven - self._gain(basis))[:, None] * directions, basis.turned

    def outlook(self, directions: FloatArray, settings: FloatArray, family: Family) -> Outlook:
        """The log strength in each direction, and how far the specimens bear it out."""
        basis, posterior = self.terms.basis(directions, settings), self.posteriors[family]
        mean, variance = posterior.moments(basis.features - self._centre)
        mean += self._level(basis)[:, None]
        (cone, _), (turned_cone, _) = self._cones
        angle = turned_cone.angle(basis.turned)
        variance += self._further_doubt(directions, basis, angle, posterior)

        guessed, median = np.isfinite(basis.guess), self._median(basis)
        near = guessed & (cone.gap(directions) == 0) & (angle <= turned_cone.reach)
        near &= median + min(self._headroom, 0.0) < self._largest + np.log(FURTHEST_BOUNDARY)
        supported = np.full(len(directions), np.inf)
        if not near.all():
            with np.errstate(divide="ignore"):
                supported[~near] = np.log(self._hull.span(directions[~near])[1].clip(0))
            gain = self._gain(basis)
            supported += gain
            if self.terms.criterion:
                supported[guessed] = np.maximum(supported, basis.guess + gain.clip(max=0))[guessed]
        strength = LogStrength(family, posterior.weights, posterior.scatter, mean, variance)
        return Outlook(strength, near, supported, np.where(near, median + self._headroom, np.inf))

    def draws(
        self,
        directions: FloatArray,
        settings: FloatArray,
        family: Family,
        pf: float,
        count: int,
        rng: np.random.Generator,
    ) -> FloatArray:
        """Joint (count, n) draws of the log radius at which the true Pf is ``pf``."""
        basis, posterior = self.terms.basis(directions, settings), self.posteriors[family]
        features, width = basis.features - self._centre, len(self._centre)
        angle = self._cones[1][0].angle(basis.turned)
        doubt = self._further_doubt(directions, basis, angle, posterior)
        phases = basis.turned @ rng.normal(0, 1 / _WAVE_LENGTH, (directions.shape[1], _WAVES // 2))
        waves = np.hstack([np.cos(phases), np.sin(phases)]) * np.sqrt(2 / _WAVES)
        own = posterior.scatter / family.std
        below = family.quantile(pf, own) - family.quantile(0.5, own)
        parts = []
        for node, size in enumerate(rng.multinomial(count, posterior.weights)):
            spread = rng.normal(size=(size, width)) @ posterior.root[node, :width, :width].T
            further = rng.normal(size=(size, _WAVES)) @ waves.T * np.sqrt(doubt[:, node])
            parts.append(
                (posterior.mean[node, :width] + spread) @ features.T + further + below[node]
            )
        return rng.permutation(np.vstack(parts)) + self._level(basis)

    def _regression(self, specimens: Specimens, end: Linear) -> Regression:
        used = np.isfinite(end.y)
        if (unmet := specimens.broke & ~used).any():
            raise ValueError(
                f"A specimen broke at {self.terms.load(specimens.rays[unmet][0])} from the origin, "
                "but criterion never reaches 1 in that direction. Add that failure mode to it, or "
                "omit it."
            )
        specimens, (y, features) = specimens.take(used), end.take(used)
        broke = specimens.broke
        if self.terms.one_direction and np.ptp(y[broke]) < SAME and not specimens.stepped.any():
            raise ValueError(
                "Every specimen that broke did so at the same load, so their scatter is unknown. "
                "Give the loads unrounded, or test more specimens."
            )
        data, prior = self.terms.observe(specimens, Linear(y, features))
        # The constant has a flat prior, so centring changes nothing but the rounding.
        self._bias, self._centre = y[broke].mean(), np.r_[0.0, features[broke, 1:].mean(axis=0)]
        data.utilisation.y[:] -= self._bias
        data.utilisation.features[:, : len(self._centre)] -= self._centre
        return Regression(data, prior)

    @cached_property
    def _hull(self) -> Polytope:
        """What the specimens support in any direction, with the conditions' gain taken out."""
        return hull(*self._proven)

    def _further_doubt(
        self, directions: FloatArray, basis: Basis, angle: FloatArray, posterior: Posterior
    ) -> FloatArray:
        """The (n, k) variance that the weights do not carry, at an angle from any failure."""
        beyond = (DOUBT_PER_RADIAN * np.maximum(angle - self._cones[1][1], 0.0)) ** 2
        if self.terms.fan < 1:  # the envelope is smoother within a narrow fan, but not outside it
            beyond += ((1 - self.terms.fan) * outside(self._hull, directions)) ** 2
        return basis.unexplained[:, None] * posterior.squares[:, 1] + beyond[:, None]

    def _level(self, basis: Basis) -> FloatArray:
        return np.where(np.isfinite(basis.guess), basis.guess + self._bias, self._largest)

    def _median(self, basis: Basis) -> FloatArray:
        return self._level(basis) + (basis.features - self._centre) @ self._weights

    def _gain(self, basis: Basis) -> FloatArray:
        """The log of the factor by which its conditions scale the whole envelope."""
        columns = self.terms.main_effects
        return (basis.features - self._centre)[:, columns] @ self._weights[columns]
