"""The scatter between batches, integrated on a grid.

Each batch shifts log strength by a normal amount of standard deviation τ. A few batches leave τ so
unsure that no normal approximation holds a confidence, so it gets a mixture of its own.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from surrogates.base._typing import FloatArray

# τ has a half-t prior: about flat up to this scale, or the scatter within batches if that is more.
_SCALE, _FREEDOM = 0.1, 3.0
_WIDEST = 1.5
_NODES, _FINE_NODES = 16, 240
_NEGLIGIBLE = 10.0  # a fall in the log density


@dataclass(frozen=True)
class Batches:
    """For each of k values of τ: its probability, and the posterior of the batches' shifts.

    The shifts are in coordinates that were standard normal at the τ of the fit.
    """

    shares: FloatArray  # (k,)
    scatter: FloatArray  # (k,) τ
    mean: FloatArray  # (k, batches)
    variance: FloatArray  # (k, batches)

    @classmethod
    def none(cls) -> Self:
        return cls(np.ones(1), np.zeros(1), np.empty((1, 0)), np.empty((1, 0)))

    @classmethod
    def of(cls, mean: FloatArray, variance: FloatArray, fitted: float, within: float) -> Self:
        """From the posterior of uncorrelated combinations of the shifts, at τ = ``fitted``."""
        information = np.maximum(1 / variance - fitted**-2.0, 0.0)
        pull, scale = mean / variance, max(_SCALE, within)
        # Below the error of one batch's mean all values of τ are alike, so nodes are wider there.
        knee = min(1 / np.sqrt(information.max() + 1e-12), scale)

        def weigh(low: float, high: float, count: int) -> tuple[FloatArray, ...]:
            nodes = low + (high - low) * (np.arange(count) + 0.5) / count
            tau = knee * np.sinh(nodes)
            spread = 1 / (information + tau[:, None] ** -2.0)
            density = (pull**2 * spread + np.log(spread / tau[:, None] ** 2)).sum(axis=1) / 2
            density -= (_FREEDOM + 1) / 2 * np.log1p((tau / scale) ** 2 / _FREEDOM)
            return nodes, density + np.log(np.cosh(nodes)), tau, spread

        nodes, density, *_ = weigh(0.0, np.arcsinh(_WIDEST / knee), _FINE_NODES)
        held = nodes[density > density.max() - _NEGLIGIBLE]
        _, density, tau, spread = weigh(held[0] - nodes[0], held[-1] + nodes[0], _NODES)
        centre = (pull * spread - mean) / np.sqrt(variance)
        return cls(special.softmax(density), tau, centre, spread / variance)

    @property
    def count(self) -> int:
        return self.mean.shape[1]

    @property
    def typical_scatter(self) -> float:
        """The median of τ."""
        return float(np.interp(0.5, self.shares.cumsum() - self.shares / 2, self.scatter))


def separate_batches(
    mean: FloatArray, covariance: FloatArray, shifts: slice, fitted: float, within: float
) -> tuple[FloatArray, FloatArray, Batches]:
    """Return the mean and a root of the covariance of all weights but the batches' ``shifts``.

    The root's first columns are the coordinates of the `Batches`.
    """
    others = np.delete(np.arange(len(mean)), shifts)
    batches, shared = Batches.none(), np.empty((len(others), 0))
    if len(others) < len(mean):
        variance, axes = np.linalg.eigh(covariance[shifts, shifts])
        batches = Batches.of(mean[shifts] @ axes, variance, fitted, within)
        shared = covariance[others, shifts] @ axes / np.sqrt(variance)
    variances, axes = np.linalg.eigh(covariance[np.ix_(others, others)] - shared @ shared.T)
    return mean[others], np.hstack([shared, axes * np.sqrt(np.maximum(variances, 1e-300))]), batches
