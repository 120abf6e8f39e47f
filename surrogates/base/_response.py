"""What is read of a fitted response: its value along rays, its uncertainty, and its scatter."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from surrogates.base._parallel import generator
from surrogates.base._space import LoadSpace
from surrogates.base._typing import BoolArray, FloatArray, Seed
from surrogates.base._validation import check_count

_MOST_JOINT_ROWS = 10_000


class Response(Protocol):
    """One output of a regressor, at the (n, d) points of a `LoadSpace`."""

    def along(self, points: FloatArray) -> Callable[[FloatArray], FloatArray]:
        """The mean response as a function of (n,) or (k, n) multiples of these loads."""

    def std(self, points: FloatArray) -> FloatArray:
        """The standard deviation of the mean response."""

    def covariance(self, points: FloatArray) -> FloatArray:
        """The covariance of the mean response."""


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
class Residuals:
    """Each run against what the others predict, in log load: it acted as a load so much larger."""

    excess: FloatArray
    std: FloatArray  # of the prediction
    scatter: FloatArray
    exceeded: BoolArray  # the run's excess is at least this


def along_rays(
    mean: Callable[[FloatArray], FloatArray], space: LoadSpace, points: FloatArray
) -> Callable[[FloatArray], FloatArray]:
    """Return a function of points as `Response.along` gives it, a function of their multiples."""

    def along(multiple: FloatArray) -> FloatArray:
        shape = np.broadcast_shapes(multiple.shape, (len(points),))
        tiled = np.tile(points, (int(np.prod(shape)) // len(points), 1))
        return mean(space.along(tiled, np.broadcast_to(multiple, shape).ravel())).reshape(shape)

    return along


def check_joint(n_rows: int, return_std: bool, return_cov: bool) -> None:
    """Refuse a covariance that is asked for beside the standard deviation, or is too large."""
    if return_std and return_cov:
        raise ValueError("Ask for return_std or for return_cov, not for both.")
    if return_cov and n_rows > _MOST_JOINT_ROWS:
        raise ValueError(
            f"The joint covariance of {n_rows} rows is too large; the most is "
            f"{_MOST_JOINT_ROWS}. Use return_std=True, or fewer rows."
        )


def draw(mean: FloatArray, covariance: FloatArray, n_samples: int, seed: Seed) -> FloatArray:
    """Return (n, n_samples) normal draws; with a last axis of outputs, (n, outputs, n_samples)."""
    n_samples, rng = check_count(n_samples, "n_samples"), generator(seed)
    if mean.ndim == 2:
        outputs = range(mean.shape[1])
        return np.stack([draw(mean[:, k], covariance[..., k], n_samples, rng) for k in outputs], 1)
    spectrum, axes = np.linalg.eigh(covariance)
    normal = rng.standard_normal((len(mean), n_samples))
    # The symmetric root is unique, so a seed gives the same draws in any units.
    return mean[:, None] + (axes * np.sqrt(spectrum.clip(0))) @ (axes.T @ normal)
