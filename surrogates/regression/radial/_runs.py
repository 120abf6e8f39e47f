"""The runs of one response, their noise, and what stands in for those that have no value."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from surrogates.base._families import LOGNORMAL
from surrogates.base._sites import Cavity
from surrogates.base._typing import BoolArray, FloatArray, IntArray

_PRECISION = 3e-5  # of a solver's output, as a share of the load


@dataclass(frozen=True)
class Runs:
    """Runs with values of about unit spread. One that ``exceeded`` its value has no other."""

    loads: FloatArray
    settings: FloatArray
    batch: IntArray
    values: FloatArray
    exceeded: BoolArray

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: IntArray | BoolArray | slice) -> Self:
        return type(self)(*(column[rows] for column in vars(self).values()))


@dataclass(frozen=True)
class Sites:
    """Each run as a value and an added variance, which stand in for it where it ``exceeded``."""

    values: FloatArray
    variance: FloatArray

    @classmethod
    def of(cls, runs: Runs) -> Self:
        return cls(runs.values, np.where(runs.exceeded, 1e6, 0.0))

    def updated(self, runs: Runs, mean: FloatArray, variance: FloatArray, share: float) -> Self:
        """Expectation propagation, from each run's prediction by the others."""
        over = runs.exceeded
        if not over.any():
            return self
        cavity = Cavity(mean[over], variance[over], np.ones(over.sum()), 1e-3)
        _, slope, curvature = LOGNORMAL.outcome_terms(
            cavity.mean - runs.values[over], np.sqrt(cavity.variance), over[over]
        )
        precision, shift = cavity.site(slope, curvature)
        precision = share * precision + (1 - share) / self.variance[over] + 1e-6
        shift = share * shift + (1 - share) * self.values[over] / self.variance[over]
        values, added = self.values.copy(), self.variance.copy()
        values[over], added[over] = shift / precision, 1 / precision
        return type(self)(values, added)


@dataclass(frozen=True)
class Noise:
    """How a run's variance follows from the slope of the response at it."""

    typical_slope: float

    def shapes(self, slope: FloatArray) -> FloatArray:
        """(2, n) variances of unit scatter: in proportion to the load, and additive."""
        return np.array([slope**2, np.full(len(slope), self.typical_slope**2)])

    def floor(self, slope: FloatArray) -> FloatArray:
        return _PRECISION**2 * self.shapes(slope).sum(axis=0)


@dataclass(frozen=True)
class LeftOut:
    """Each run as the others predict it. The variance includes the noise."""

    mean: FloatArray
    variance: FloatArray
    noise: FloatArray
    slope: FloatArray
    power: FloatArray
