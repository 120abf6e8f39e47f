"""What a route supplies to the core: its tests, where their evidence ends, and its posteriors."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from envelope.boundary.core._posterior import Level, StrengthPosterior
from surrogates.base._regions import Cone, Polytope
from surrogates.base._space import LoadSpace
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._warnings import Diagnostic

LOAD_RESPONSE = "load_response"  # while this diagnostic fails, no load is inside
NO_SCATTER = "no scatter"  # the one family of a route whose parts are all alike

_BY_ROW = ("points", "failed", "strength", "weights", "collapsed", "unexplained", "rows")


@dataclass(frozen=True)
class Tests:
    """What was run or tested. The core checks the fit against it, and plots and reports show it."""

    __test__ = False  # not a test case, whatever its name

    points: FloatArray | None = None  # (n, d)
    failed: BoolArray | None = None  # (n,) their outcomes
    load_paths: tuple[FloatArray, ...] = ()  # (k, d) points of each element test
    count: float | None = None  # of those that show the scatter; None if no tail is assumed
    batches: int | None = None  # None if no batch labels were given
    held: tuple[int, ...] = ()  # the columns of loads that were held while the others rose
    # (n,) the multiple of each point at which its part failed, as measured or as its value
    # implies. It is NaN where only the outcome is known.
    strength: FloatArray | None = None
    exact: bool = False  # the rows are runs of a solver, so each outcome is the median part's
    weights: FloatArray | None = None  # (n,) how many times each row was observed
    collapsed: BoolArray | None = None  # (n,) the runs that failed and gave no value
    unexplained: BoolArray | None = None  # (n,) weak rows that the route's own test singled out
    rows: IntArray | None = None  # (n,) each row's place in the user's table, if some were left out
    errors: FloatArray | None = None  # (k, d) points at which the solver gave no answer

    def take(self, rows: BoolArray) -> Self:
        """Return the tests of some rows."""
        columns = {name: getattr(self, name) for name in _BY_ROW}
        return replace(self, **{k: v[rows] for k, v in columns.items() if v is not None})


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


@dataclass
class Route:
    """One kind of evidence, fitted. A route overrides the methods for which it has an answer."""

    space: LoadSpace
    families: Mapping[str, StrengthPosterior]  # the one to estimate with comes first
    evidence: Evidence
    tests: Tests
    diagnostics: Mapping[str, Diagnostic] = field(default_factory=dict)  # of the fit

    # How to make the tail cautious: in Python, and on the command line.
    tail_remedy = ("set distribution='weibull'", "use --distribution weibull")

    def diagnose(self, level: Level) -> dict[str, Diagnostic]:
        """Checks that depend on the level. They run with every answer, so they must be cheap."""
        return {}

    def examine(self, points: FloatArray, level: Level) -> dict[str, Diagnostic]:
        """Checks of the loads whose Pf is asked for."""
        return {}

    def failures_inside(self, pf: float) -> float | None:
        """The failures expected among tests inside the envelope, if only those test its tail."""
        return None

    def governing(self, points: FloatArray) -> dict[str, NDArray[Any]]:
        """The ``mode`` and ``location`` of failure at points on the boundary, as far as known."""
        return {}

    def origin_probability(self, points: FloatArray) -> FloatArray | float:
        """Pf at the origin, at these points' conditions, where the model itself can tell it.

        No load on a ray is safer than its start. The core adds what rows at the origin show.
        """
        return 0.0

    def too_near(self, points: FloatArray) -> BoolArray:
        """Which loads are unknown because the tests neither reach down to them nor speak for them.

        That is so where the response rises again towards the origin, as a seal's leak does.
        """
        return np.zeros(len(points), dtype=bool)
