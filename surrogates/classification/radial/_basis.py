"""The radial model's log utilisation as a linear model, and the prior on its weights."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from surrogates.base._directions import DirectionBasis, unit
from surrogates.base._ellipsoid import AxisEllipsoid, products
from surrogates.base._typing import FloatArray, IntArray
from surrogates.classification.radial._conditions import ConditionTerms, Group

# The priors of the groups of weights, as a `Group` has them.
_OFFSETS, _COUPLINGS, _PROCESS = (0.30, 1.2), (0.15, 1.2), (0.01, 2.1)
_BATCHES = (0.05, 1.2)
_SMOOTHNESS_STD = 0.15  # of an extra power on the kernel's eigenvalues
_PROCESSES, _SMOOTHNESS = slice(2, 5), 5  # their places among the hyperparameters
# Inducing directions of each process at 2,000 samples, by the number of loads.
_INDUCING = {1: (2, 1, 1), 2: (36, 14, 10), 3: (100, 40, 25), 4: (120, 140, 60)}
_RESHAPED = (12, 0, 6)  # the smoothest functions of each process that may change with a condition


class Design(NamedTuple):
    """log U = trend + features @ weights + a remainder of variance ``left_out @ its scales``."""

    trend: FloatArray
    features: FloatArray
    left_out: FloatArray
    scatter_terms: FloatArray  # log s is linear in these


class Prior(NamedTuple):
    """Normal priors on the hyperparameters, on which the weights' log variances depend linearly."""

    mean: FloatArray
    std: FloatArray
    loadings: FloatArray  # (weights, hyperparameters)

    def variance(self, hyper: FloatArray) -> FloatArray:
        """The prior variance of each weight."""
        return np.exp(self.loadings @ hyper)


def _views(ellipsoid: AxisEllipsoid, loads: FloatArray) -> list[FloatArray]:
    """Directions as unit vectors: as they are, the same when reversed, and with no signs."""
    u = ellipsoid.directions(loads)
    return [u, products(u), unit(np.abs(loads) * np.exp(ellipsoid.size))]


@dataclass(frozen=True)
class RadialBasis:
    """The ellipsoid, linearised in its parameters, plus three Gaussian processes on direction.

    Many parts are as strong when the whole load is reversed, or when any one load is (shear,
    torque, bending). One process has each of these symmetries and one has none. The evidence
    decides how much of the shape each carries, so a symmetric part pools its samples. The first
    weights are the ellipsoid's parameters themselves, so their prior is centred on the unit
    sphere and not on a fit to the same data.

    The conditions' weights follow the processes', and the batches' shifts come last. Rows of ``x``
    hold the loads and then the settings.
    """

    ellipsoid: AxisEllipsoid
    processes: tuple[DirectionBasis, ...]
    conditions: ConditionTerms
    n_batches: int = 0
    scatter_follows: tuple[str, ...] = ()  # "direction", "conditions"

    @classmethod
    def through(
        cls,
        ellipsoid: AxisEllipsoid,
        conditions: ConditionTerms,
        x: FloatArray,
        n_samples: float,
        n_batches: int,
    ) -> Self:
        """Place inducing directions among the rows ``x``: more with more samples and loads."""
        growth = np.clip(n_samples / 2000, 0.5, 10.0) ** 0.25
        counts = _INDUCING[min(ellipsoid.n_loads, max(_INDUCING))]
        views = zip(_views(ellipsoid, conditions.stretched(x)[0]), counts, strict=True)
        processes = [DirectionBasis.through(view, round(count * growth)) for view, count in views]
        return cls(ellipsoid, tuple(processes), conditions, n_batches)

    def linearised_at(self, weights: FloatArray) -> tuple[AxisEllipsoid, ConditionTerms]:
        """The ellipsoid and the conditions' terms for the next basis, after a fit of this one."""
        parameters = self.ellipsoid.parameters
        step = weights[: len(parameters)] - parameters
        step /= max(1.0, 2 * np.abs(step).max())
        start = len(parameters) + sum(len(process.log_spectrum) for process in self.processes)
        ellipsoid = AxisEllipsoid(parameters + step, self.ellipsoid.n_loads)
        return ellipsoid, self.conditions.linearised_at(weights[start:])

    def design(self, x: FloatArray, batch: IntArray | None = None) -> Design:
        """Evaluate the basis at non-zero loads; with no ``batch``, for the mean of all batches."""
        (loads, stretch), d = self.conditions.stretched(x), self.ellipsoid.n_loads
        log_utilisation, jacobian = self.ellipsoid.linearise(loads)
        trend = log_utilisation - jacobian @ self.ellipsoid.parameters
        views = zip(self.processes, _views(self.ellipsoid, loads), strict=True)
        features, left_out = zip(*(process(view) for process, view in views), strict=True)
        columns = [jacobian, *features]
        if x.shape[1] > d:
            smoothest = (part[:, ::-1][:, :n] for part, n in zip(features, _RESHAPED, strict=True))
            detail = np.hstack([jacobian[:, d:], *smoothest])
            columns += self.conditions.features(x, jacobian[:, :d], detail)
            trend -= (stretch * jacobian[:, :d]).sum(axis=1)
        if batch is not None:
            columns.append(batch[:, None] == np.arange(self.n_batches))
        return Design(trend, np.hstack(columns), np.column_stack(left_out), self.scatter_terms(x))

    def scatter_terms(self, x: FloatArray) -> FloatArray:
        """A constant, and then the terms of whatever the scatter follows."""
        varying = (self.terms_of(cause, x) for cause in self.scatter_follows)
        return np.hstack([np.ones((len(x), 1)), *varying])

    def terms_of(self, cause: str, x: FloatArray) -> FloatArray:
        """Each load's signed share and its square, or the conditions' trend."""
        d = self.ellipsoid.n_loads
        if cause == "conditions":
            return self.conditions.basis.trend(x[:, d:])
        shares = unit(x[:, :d] * np.exp(self.ellipsoid.size))
        return np.hstack([shares, shares**2 - 1 / d])

    @cached_property
    def prior(self) -> Prior:
        d, spectra = self.ellipsoid.n_loads, [process.log_spectrum for process in self.processes]
        groups: list[Group] = [(d, None), (d, _OFFSETS), (d * (d - 1) // 2, _COUPLINGS)]
        groups += [(len(spectrum), _PROCESS) for spectrum in spectra]
        details = d * (d + 1) // 2 + sum(map(min, _RESHAPED, map(len, spectra)))
        groups += self.conditions.groups(details)
        groups += [(self.n_batches, _BATCHES)] * (self.n_batches > 0)
        counts, tuned = zip(*((n, prior is not None) for n, prior in groups), strict=True)
        scales = 2 * np.eye(len(groups))[:, list(tuned)].repeat(counts, axis=0)
        smoothness = np.concatenate([np.zeros(len(self.ellipsoid.parameters)), *spectra])
        smoothness = np.pad(smoothness, (0, len(scales) - len(smoothness)))
        medians, widths = np.array([prior for _, prior in groups if prior]).T
        return Prior(
            np.insert(np.log(medians), _SMOOTHNESS, 0.0),
            np.insert(widths, _SMOOTHNESS, _SMOOTHNESS_STD),
            np.insert(scales, _SMOOTHNESS, smoothness, axis=1),
        )

    def left_out_variance(self, hyper: FloatArray) -> FloatArray:
        """The scale of each process's remainder: that of its roughest eigenfunction."""
        roughest = np.array([process.log_spectrum[0] for process in self.processes])
        return np.exp(2 * hyper[_PROCESSES] + hyper[_SMOOTHNESS] * roughest)
