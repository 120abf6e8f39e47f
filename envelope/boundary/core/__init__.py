"""What every envelope shares.

A route says what its evidence implies about strength along a ray, as a `Route` that holds a
`StrengthPosterior` for each family.
`RouteBoundary` does everything else, once, and `Envelope` puts that before the user. Plots, studies
and commands use an envelope through `boundary_of` and `level_of`, and import only from here.
"""

from envelope.boundary.core._boundary import (
    BEYOND_RUNS,
    ONLY_MODE,
    Boundary,
    BoundaryView,
    RayProbability,
)
from envelope.boundary.core._campaigns import (
    CAMPAIGN_BOUNDS,
    SOLVER_ERRORS,
    end_at_bounds,
    mark_errors,
)
from envelope.boundary.core._checks import LOAD_OR_CONDITION, UNSAFE_ORIGIN, load_or_condition
from envelope.boundary.core._envelope import (
    VERDICTS,
    Envelope,
    EnvelopeEstimator,
    boundary_of,
    level_of,
    unwrap,
)
from envelope.boundary.core._posterior import (
    Crossing,
    Excess,
    Level,
    PfOnRays,
    Source,
    StrengthPosterior,
)
from envelope.boundary.core._rays import bounded_crossing, first_crossing, lowest
from envelope.boundary.core._route import LOAD_RESPONSE, NO_SCATTER, Evidence, Route, Tests
from envelope.boundary.core._route_boundary import RouteBoundary

__all__ = [
    "BEYOND_RUNS",
    "CAMPAIGN_BOUNDS",
    "LOAD_OR_CONDITION",
    "LOAD_RESPONSE",
    "NO_SCATTER",
    "ONLY_MODE",
    "SOLVER_ERRORS",
    "UNSAFE_ORIGIN",
    "VERDICTS",
    "Boundary",
    "BoundaryView",
    "Crossing",
    "Envelope",
    "EnvelopeEstimator",
    "Evidence",
    "Excess",
    "Level",
    "PfOnRays",
    "RayProbability",
    "Route",
    "RouteBoundary",
    "Source",
    "StrengthPosterior",
    "Tests",
    "boundary_of",
    "bounded_crossing",
    "end_at_bounds",
    "first_crossing",
    "level_of",
    "load_or_condition",
    "lowest",
    "mark_errors",
    "unwrap",
]
