"""Which directions the specimens speak for, and the envelope in those and in the others."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from envelope.boundary.failure_points._mixture import LogStrength
from envelope.boundary.failure_points._terms import KERNEL, SAME
from surrogates.base._kernels import choose_inducing
from surrogates.base._regions import Cone, Polytope
from surrogates.base._thresholds import SPECIMEN_REACH, SPECIMEN_REACH_A_LOAD, WIDEST_CAP
from surrogates.base._typing import BoolArray, FloatArray

_THROUGH_ORIGIN = 1e-7


def neighbourhood(directions: FloatArray) -> tuple[Cone, float]:
    """The cone for which broken specimens speak, and the usual angle between two of them."""
    chords = KDTree(directions).query(directions, k=[2])[0]
    spacing = 2 * np.arcsin(np.minimum(chords / 2, 1.0))
    widest = min(SPECIMEN_REACH + SPECIMEN_REACH_A_LOAD * (directions.shape[1] - 1), WIDEST_CAP)
    reach = float(np.clip(np.quantile(spacing, 0.95), SPECIMEN_REACH, widest))
    return Cone(np.unique(directions, axis=0), reach), min(float(np.median(spacing)), reach / 2)


def hull(points: FloatArray, turned: FloatArray) -> Polytope:
    """The hull of the origin and well-spread points, few enough to keep its faces in thousands."""
    count, width = turned.shape
    most = max(3000 // width**2 if width < 7 else 0, width + 12)
    return Polytope.hull(points[choose_inducing(turned, np.full(count, 1 / count), KERNEL, most)])


def outside(region: Polytope, directions: FloatArray) -> FloatArray:
    """About the angle by which each direction misses a region that has the origin as a corner."""
    sides = region.normals[:, region.limits < _THROUGH_ORIGIN]
    return (directions @ (sides / np.linalg.norm(sides, axis=0))).max(axis=1, initial=0.0)


class Outlook(NamedTuple):
    """What is known in some directions."""

    strength: LogStrength
    near: BoolArray  # whether broken specimens speak for the direction
    supported: FloatArray  # where they do not, the median log radius that the evidence supports
    ceiling: FloatArray  # where run-outs stopped short of the median, the log radius they reached

    def quantile(self, pf: float, confidence: float | None) -> tuple[FloatArray, BoolArray]:
        """The log radius of the envelope, and whether it lies within the evidence."""
        radius = self.strength.quantile(pf, confidence)
        if not self.near.all():
            allowance = self._one_specimen(1).quantile(pf, confidence)
            radius = np.minimum(radius, self.supported + allowance)
        return np.minimum(radius, self.ceiling), self.near & (radius <= self.ceiling)

    def probability(self, log_radius: FloatArray, confidence: float | None) -> FloatArray:
        """Pf at a log radius in each direction."""
        chance = self.strength.probability(log_radius, confidence)
        rows = np.isfinite(self.supported)
        if rows.any():
            beyond = log_radius[rows] - self.supported[rows]
            floor = self._one_specimen(len(beyond)).probability(beyond, confidence)
            chance[rows] = np.maximum(chance[rows], floor)
        return np.where(np.isneginf(self.supported) | self.above(log_radius), 1.0, chance)

    def above(self, log_radius: FloatArray) -> BoolArray:
        """Which log radii lie past the end of the tests."""
        return log_radius > self.ceiling + SAME

    def _one_specimen(self, count: int) -> LogStrength:
        """The strength after one specimen that broke at a log radius of 0."""
        variance = np.tile(self.strength.scatter**2, (count, 1))
        return self.strength._replace(mean=np.zeros_like(variance), variance=variance)
