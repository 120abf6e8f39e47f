"""What a route supplies to the core. Its points are always at conditions within those tested."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from envelope.boundary.core._evidence import Evidence, Tests
from envelope.boundary.core._level import Level
from envelope.boundary.core._rays import Crossing
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import Diagnostic

LOAD_RESPONSE = "load_response"  # while this diagnostic fails, no load is inside
NO_SCATTER = "no scatter"  # the one family of a route whose parts are all alike
Excess = Callable[[FloatArray], FloatArray]


class Strength(ABC):
    """What the evidence implies about strength along a ray, under one family of scatter."""

    # True if Pf never falls along a ray and its doubt grows away from the tests. Otherwise the core
    # ties Pf to its value where the evidence ends, and a direction with no test carries nothing.
    extrapolates = False
    # The steps in which the core scans a ray, where there is no closed form.
    steps = 64

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood, up to a constant that the route's families share."""
        return 0.0

    @abstractmethod
    def probability(self, points: FloatArray, confidence: float | None) -> FloatArray:
        """Pf at (n, d) points: predictive, or its posterior quantile at ``confidence``."""

    @abstractmethod
    def draws(
        self, points: FloatArray, pf: float, count: int, rng: np.random.Generator
    ) -> FloatArray:
        """Up to ``count`` rows, each a joint posterior draw of the points' log reserve factors."""

    def crossing(self, points: FloatArray, pf: float, confidence: float | None) -> Crossing | None:
        """The multiples at which `probability` first reaches ``pf``, if they have a closed form."""
        return None

    def jointly(self) -> "Strength":
        """The form to use over a whole envelope, where a direction's confidence comes near 1."""
        return self

    def excess(self, pf: float, confidence: float | None) -> Excess:
        """A function of points, for the search, that is below zero where Pf is below ``pf``."""
        return lambda points: self.probability(points, confidence) - pf


@dataclass
class Route:
    """One kind of evidence, fitted. A route overrides the methods for which it has an answer."""

    space: LoadSpace
    families: Mapping[str, Strength]  # the one to estimate with comes first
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
