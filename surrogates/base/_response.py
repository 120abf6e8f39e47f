"""What an envelope reads of a fitted response: its value along rays, its doubt and its scatter."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from surrogates.base._typing import BoolArray, FloatArray


class Response(Protocol):
    """One output of a regressor, at the (n, d) points of a `LoadSpace`."""

    @property
    def df(self) -> float:
        """Errors over `std` are about Student's t with these degrees of freedom."""

    def along(self, points: FloatArray) -> Callable[[FloatArray], FloatArray]:
        """The mean response as a function of (n,) or (k, n) multiples of these loads."""

    def std(self, points: FloatArray) -> FloatArray:
        """The doubt about the mean response."""

    def covariance(self, points: FloatArray) -> FloatArray:
        """The joint doubt about the mean response."""


@dataclass(frozen=True)
class Scatter:
    """The posterior of the scatter among parts, as standard deviations of log load, on nodes."""

    within: FloatArray  # a batch
    between: FloatArray  # batches
    weights: FloatArray
    additive: float  # the share of the variance within a batch that is the same at any load
    slope: float  # of the response in log load, at which that share is as stated

    @property
    def typical(self) -> float:
        """The posterior median."""
        nodes = self.in_load(self.slope)
        return float(np.quantile(nodes, 0.5, weights=self.weights, method="inverted_cdf"))

    def in_load(self, slope: float) -> FloatArray:
        """The scatter of the failure load at each node, where the response has this slope."""
        share = 1 - self.additive + self.additive * (self.slope / slope) ** 2
        return np.sqrt(share * self.within**2 + self.between**2)

    def in_response(self, slope: FloatArray) -> FloatArray:
        """The expected scatter of the response, where it has these slopes."""
        within, between = self.weights @ self.within**2, self.weights @ self.between**2
        proportional = (1 - self.additive) * within + between
        return np.sqrt(proportional * slope**2 + self.additive * within * self.slope**2)


@dataclass(frozen=True)
class Misses:
    """Each run against what the others predict, in log load: it acted as a load so much larger."""

    excess: FloatArray
    doubt: FloatArray
    scatter: FloatArray
    exceeded: BoolArray  # the run's excess is at least this
