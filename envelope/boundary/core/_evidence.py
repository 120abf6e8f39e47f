"""The tests behind an envelope, and where what they say comes to an end."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from surrogates.base._regions import Cone, Polytope
from surrogates.base._typing import BoolArray, FloatArray


@dataclass(frozen=True)
class Tests:
    """What was run or tested, for checks, plots and reports."""

    __test__ = False  # not a test case, whatever its name

    points: FloatArray | None = None  # (n, d)
    failed: BoolArray | None = None  # (n,) their outcomes
    load_paths: tuple[FloatArray, ...] = ()  # (k, d) points of each element test
    count: float | None = None  # of those that show the scatter; None if no tail is assumed
    batches: int | None = None  # None if no batch labels were given
    held: tuple[int, ...] = ()  # the columns of loads that were held while the others rose


class Reach(NamedTuple):
    """What the evidence covers of each of some rays."""

    enters: FloatArray  # the multiple at which the ray enters it
    leaves: FloatArray  # and leaves it; less than ``enters`` for a ray that misses
    sampled: BoolArray  # whether any test lies near its direction
    broken: BoolArray  # whether a failure does, so that a boundary there counts as found

    @property
    def holds_load(self) -> BoolArray:
        """Which of the loads themselves lie within the evidence."""
        return self.sampled & (self.enters <= 1) & (self.leaves >= 1)


@dataclass(frozen=True)
class Evidence:
    """Where the evidence ends, for loads that are measured from the origin.

    Nothing is claimed outside ``region``. A ray must lie in all of the cones ``sampled`` to be
    within the evidence, and in all of ``broken`` as well for its boundary to count as found. The
    range of the conditions belongs to the load space.
    """

    region: Polytope | None = None
    sampled: tuple[Cone, ...] = ()
    broken: tuple[Cone, ...] = ()
    beyond: str = "beyond the evidence"  # completes "These loads lie ..."

    @property
    def holds_origin(self) -> bool:
        """Whether rays start within it."""
        return self.region is None or bool(np.all(self.region.limits > 0))

    def reach(self, rays: FloatArray) -> Reach:
        """Return what it covers of (n, n_loads) rays."""
        if self.region is None:
            enters, leaves = np.zeros(len(rays)), np.full(len(rays), np.inf)
        else:
            enters, leaves = self.region.span(rays)
        sampled = _within(self.sampled, rays)
        return Reach(enters, leaves, sampled, sampled & _within(self.broken, rays))


def _within(cones: tuple[Cone, ...], rays: FloatArray) -> BoolArray:
    inside = np.ones(len(rays), dtype=bool)
    if cones and (moving := rays.any(axis=1)).any():
        moved = rays if moving.all() else rays[moving]
        inside[moving] = np.all([cone.gap(moved) == 0 for cone in cones], axis=0)
    return inside
