"""The priors on the scatter, and on the amplitudes of the terms that describe log strength."""

from dataclasses import dataclass

import numpy as np

from surrogates.base._typing import FloatArray, IntArray

SCATTER_RANGE = (1e-4, 3.0)
_SCATTER_KNEES = np.array([0.03, 0.15])  # below each, the prior 1/σ gains a factor of σ
_BATCH_RATIO = 1.5  # the scale of the half-Cauchy prior on the batches' scatter over the parts'
_WIDEST_BATCHES = 0.25  # batches that scatter more than this are seldom one material


@dataclass(frozen=True)
class Amplitude:
    """The standard deviation of some weights, which is lognormal with a log sd of 1."""

    typical: float
    limits: tuple[float, float]
    nodes: int = 6

    def size(self, value: FloatArray, scatter: FloatArray) -> FloatArray:
        return value

    def log_prior(self, value: FloatArray, scatter: FloatArray) -> FloatArray:
        """The log density of the log of the value, up to a constant."""
        return -np.square(np.log(value / self.typical)) / 2


class BatchAmplitude(Amplitude):
    """The scatter between batches, as a multiple of that within one."""

    def size(self, value: FloatArray, scatter: FloatArray) -> FloatArray:
        return value * scatter

    def log_prior(self, value: FloatArray, scatter: FloatArray) -> FloatArray:
        wide = np.log1p((value * scatter / _WIDEST_BATCHES) ** 2)
        return np.log(value) - np.log1p((value / self.typical) ** 2) - wide


ROUGHNESS = Amplitude(0.2, (0.005, 5.0))
CONDITIONS = Amplitude(0.07, (0.003, 3.0))
BATCHES = BatchAmplitude(_BATCH_RATIO, (0.05, 100.0), nodes=14)


@dataclass(frozen=True)
class Prior:
    """The first weight is flat. Each other one is N(0, 1), or has the amplitude that owns it.

    Specimens that are replicates take the prior 1/σ, which gives the classical tolerance bound.
    Elsewhere a rough envelope could pass scatter off as shape, which is unconservative, so the
    prior is flat in σ below 15% and fades below 3%. Where a load was held, the
    likelihood of the paths already makes such a shape pay, and only the fading is kept.

    A *node* is the log of σ followed by the log of each amplitude.
    """

    amplitudes: tuple[Amplitude, ...]  # ROUGHNESS comes first, and BATCHES last
    owners: IntArray  # (m,) the place of each weight's amplitude, or −1
    replicates: bool
    held: bool

    def sizes(self, nodes: FloatArray) -> FloatArray:
        """The standard deviation that each amplitude stands for, at each of (k, 1 + h) nodes."""
        scatter, *values = np.exp(nodes.T)
        pairs = zip(self.amplitudes, values, strict=True)
        return np.column_stack([amplitude.size(value, scatter) for amplitude, value in pairs])

    def precision(self, nodes: FloatArray) -> FloatArray:
        """The (k, m) prior precisions of the weights."""
        precision = np.where(self.owners < 0, 1.0, self.sizes(nodes)[:, self.owners] ** -2.0)
        precision[:, 0] = 0.0
        return precision

    def log_density(self, nodes: FloatArray) -> FloatArray:
        """The log prior density of each node, up to a constant."""
        scatter, *values = np.exp(nodes.T)
        knees = _SCATTER_KNEES[: 0 if self.replicates else 1 if self.held else 2]
        density = -np.log1p((knees / scatter[:, None]) ** 2).sum(axis=1) / 2
        for amplitude, value in zip(self.amplitudes, values, strict=True):
            density += amplitude.log_prior(value, scatter)
        return density

    def log_total_scatter(self, nodes: FloatArray) -> FloatArray:
        """The log of the scatter of a part from a new batch."""
        if self.amplitudes[-1] != BATCHES:
            return nodes[:, 0]
        return nodes[:, 0] + np.logaddexp(0.0, 2 * nodes[:, -1]) / 2
