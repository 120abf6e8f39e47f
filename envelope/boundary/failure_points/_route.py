"""What broken specimens imply, as the core takes it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from sklearn.utils import gen_batches

from envelope.boundary.core import Crossing, Level, Route, Strength
from envelope.boundary.failure_points._outlook import Outlook
from envelope.boundary.failure_points._radius import FailureRadius
from surrogates.base._families import Family
from surrogates.base._space import LoadSpace
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._warnings import Diagnostic

_ROWS_AT_ONCE = 4096
_LOG_RANGE = 600.0  # keeps a reserve factor from rounding to 0 or inf, which mean other things
_NUDGE = 1e-4
_SLOWEST = 1e-3  # the least density along a path, as a share of that along the ray


@dataclass
class FailureStrength(Strength):
    """The fitted radius under one family: one model, or with one load, one for each sign."""

    space: LoadSpace
    models: list[FailureRadius]
    untested: BoolArray  # the loads that no specimen carried
    family: Family

    extrapolates = True

    @property
    def log_evidence(self) -> float:
        return sum(model.posteriors[self.family].log_evidence for model in self.models)

    @property
    def scatter(self) -> float:
        """The posterior median of a new part's scatter, on the side where it is greater."""
        return max(model.posteriors[self.family].median_scatter for model in self.models)

    def probability(self, points: FloatArray, confidence: float | None) -> FloatArray:
        chance = np.where(self.space.rays(points).any(axis=1), 1.0, 0.0)
        for rows, log_radius, outlook in self._outlooks(points):
            chance[rows] = outlook.probability(log_radius, confidence)
        return chance

    def crossing(self, points: FloatArray, pf: float, confidence: float | None) -> Crossing:
        sizes = np.abs(self.space.rays(points)).max(axis=1)
        if len(self.space.loads) > 1 or len(points) < 3:
            return self._crossing(points, pf, confidence)
        # One load has only two directions to solve for at each set of conditions.
        units = points.copy()
        (load,), start = self.space.loads, self.space.origin[self.space.loads]
        units[:, load] = start + np.sign(points[:, load] - start) * self.space.scale[load]
        units, rows = _distinct(units)
        factor, found = self._crossing(units, pf, confidence)
        with np.errstate(divide="ignore", over="ignore"):
            return Crossing(factor[rows] * self.space.scale[load] / sizes, found[rows])

    def draws(
        self, points: FloatArray, pf: float, count: int, rng: np.random.Generator
    ) -> FloatArray:
        draws, settings = np.full((count, len(points)), -np.inf), self.space.settings(points)
        for model, rows, rays in self._shares(points):
            log_radius, directions = model.terms.frame.polar(rays)
            boundary = model.draws(directions, settings[rows], self.family, pf, count, rng)
            draws[:, rows] = boundary - log_radius
        return draws

    def covers(self, points: FloatArray) -> BoolArray:
        """Which loads lie within the evidence."""
        covered: BoolArray = np.count_nonzero(self.space.rays(points), axis=1) == 0
        for rows, log_radius, outlook in self._outlooks(points):
            covered[rows] = outlook.near & ~outlook.above(log_radius)
        return covered

    def log_likelihood(self, points: FloatArray, broke: BoolArray, path: FloatArray) -> FloatArray:
        """The log predictive likelihood of other specimens, in the log of the loads that rose."""
        density, survival = self._log_chances(points)
        rows = broke & (path != self.space.rays(points)).any(axis=1) & np.isfinite(density)
        if rows.any():  # off a ray, the density is the rate at which survival falls along the path
            before = points[rows]
            before[:, self.space.loads] -= _NUDGE * path[rows]
            hazard = (self._log_chances(before)[1] - survival[rows]) / _NUDGE
            least = density[rows] + np.log(_SLOWEST)
            density[rows] = np.maximum(survival[rows] + np.log(hazard.clip(1e-300)), least)
        return np.where(broke, density, survival)

    def _log_chances(self, points: FloatArray) -> FloatArray:
        """The log density of breaking at each load on a ray, and the log chance to survive it."""
        chances = np.tile(np.where(self.space.rays(points).any(axis=1), -np.inf, 0.0), (2, 1))
        for rows, log_radius, outlook in self._outlooks(points):
            chances[:, rows] = outlook.strength.log_likelihood(log_radius)
        return chances

    def _crossing(self, points: FloatArray, pf: float, confidence: float | None) -> Crossing:
        found: BoolArray = np.count_nonzero(self.space.rays(points), axis=1) == 0
        factor = np.where(found, np.inf, 0.0)
        for rows, log_radius, outlook in self._outlooks(points):
            boundary, found[rows] = outlook.quantile(pf, confidence)
            reserve = np.exp(np.clip(boundary - log_radius, -_LOG_RANGE, _LOG_RANGE))
            factor[rows] = np.where(np.isneginf(boundary), 0.0, reserve)
        return Crossing(factor, found)

    def _shares(self, points: FloatArray) -> Iterator[tuple[FailureRadius, IntArray, FloatArray]]:
        """Each model, with the rows that it covers and their rays in its units."""
        rays = self.space.rays(points) / self.space.scale[self.space.loads]
        covered = rays.any(axis=1) & ~rays[:, self.untested].any(axis=1)
        side = (rays[:, 0] < 0) * (len(self.models) - 1)
        for index, model in enumerate(self.models):
            if len(rows := np.flatnonzero(covered & (side == index))):
                yield model, rows, rays[rows]

    def _outlooks(self, points: FloatArray) -> Iterator[tuple[IntArray, FloatArray, Outlook]]:
        """Chunks of the rows that a model covers, with their log radii and what it says of them."""
        settings = self.space.settings(points)
        for model, rows, rays in self._shares(points):
            for part in gen_batches(len(rows), _ROWS_AT_ONCE):
                log_radius, directions = model.terms.frame.polar(rays[part])
                outlook = model.outlook(directions, settings[rows[part]], self.family)
                yield rows[part], log_radius, outlook


class FailureRoute(Route):
    """Specimens and the radius fitted to them."""

    def examine(self, points: FloatArray, level: Level) -> dict[str, Diagnostic]:
        strength = next(iter(self.families.values()))
        assert isinstance(strength, FailureStrength)
        if (covered := strength.covers(points)).all():
            return {}
        detail = (
            f"{np.sum(~covered)} of {len(covered)} load(s) lie beyond the evidence: far from every "
            "broken specimen, or past the run-outs. Their Pf is a cautious value, up to 1."
        )
        return {"beyond_evidence": Diagnostic.failure(detail)}


def _distinct(points: FloatArray) -> tuple[FloatArray, IntArray]:
    """The distinct rows, and the place of each row among them."""
    if points.shape[1] == 1:  # far quicker than a search by rows
        values, rows = np.unique(points[:, 0], return_inverse=True)
        return values[:, None], rows
    return np.unique(points, axis=0, return_inverse=True)
