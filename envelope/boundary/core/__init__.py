"""What every envelope shares.

A route says what its evidence implies about strength along a ray, as a `Route` that holds a
`StrengthPosterior` for each family.
`RouteBoundary` does everything else, once, and `Envelope` puts that before the user. Plots, studies
and commands use an envelope through `boundary_of` and `level_of`, and import only from here.
"""

from envelope.boundary.core._boundary import ONLY_MODE, Boundary, BoundaryView, RayProbability
from envelope.boundary.core._envelope import Envelope, boundary_of, level_of
from envelope.boundary.core._estimator import EnvelopeEstimator
from envelope.boundary.core._lookalikes import LOAD_OR_CONDITION, load_or_condition
from envelope.boundary.core._posterior import Excess, Level, PfOnRays, Source, StrengthPosterior
from envelope.boundary.core._posterior import StrengthPosterior as Strength
from envelope.boundary.core._rays import Crossing, first_crossing, lowest
from envelope.boundary.core._route import LOAD_RESPONSE, NO_SCATTER, Evidence, Route, Tests
from envelope.boundary.core._route_boundary import RouteBoundary
from envelope.boundary.core._search import bounded_crossing
from envelope.boundary.core._solver_errors import SOLVER_ERRORS, mark_errors
from envelope.boundary.core._wrappers import unwrap

__all__ = [
    "LOAD_OR_CONDITION",
    "LOAD_RESPONSE",
    "NO_SCATTER",
    "ONLY_MODE",
    "SOLVER_ERRORS",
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
    "Strength",
    "StrengthPosterior",
    "Tests",
    "boundary_of",
    "bounded_crossing",
    "first_crossing",
    "level_of",
    "load_or_condition",
    "lowest",
    "mark_errors",
    "unwrap",
]
