"""The fitted process: its state and its doubt at new loads."""

from dataclasses import dataclass

import numpy as np

from surrogates.base._typing import FloatArray
from surrogates.regression.radial import _law
from surrogates.regression.radial._terms import (
    CHANNELS,
    LAW,
    SHAPE,
    Rays,
    State,
    Tangent,
    Term,
    Views,
    correlations,
    rows,
    variance,
)


@dataclass(frozen=True)
class Posterior:
    """For a covariance k with the anchors: mean = k·weights, variance = prior − |k·reduction|²."""

    terms: tuple[Term, ...]
    variances: FloatArray
    gauge: _law.Gauge
    anchors: Tangent
    weights: FloatArray
    reduction: FloatArray
    corrected: FloatArray | None = None  # weights from more runs, which act to first order

    def links(self, rays: Rays) -> dict[int, FloatArray]:
        """The covariance of each channel between these rays and the anchors."""
        return self._by_channel(rays.views, self.anchors.views)

    def state(self, rays: Rays, links: dict[int, FloatArray], step: float = 0.0) -> State:
        """The state at these rays, moved a ``step`` of the way to the corrected one."""
        weights = self.weights
        if step and self.corrected is not None:
            weights = weights + step * (self.corrected - weights)
        channels, law = np.zeros((CHANNELS, len(rays.size))), np.zeros(_law.WIDTH)
        for channel, link in links.items():
            channels[rows(channel)] = self.anchors.gains[rows(channel)] * weights @ link.T
        channels[SHAPE] += rays.trend
        for term, size in zip(self.terms, self.variances, strict=True):
            if term.channel == LAW:
                law[_law.GROUPS[term.view]] = size * weights @ self.anchors.views[term.view]
        return State(channels, self.gauge.law(law))

    def cross(self, tangent: Tangent, links: dict[int, FloatArray]) -> FloatArray:
        """The covariance of these responses with the anchors'."""
        cross = self._by_law(tangent, self.anchors)
        for channel, link in links.items():
            cross += tangent.scales(channel, self.anchors) * link
        return cross

    def prior_variance(self, tangent: Tangent) -> FloatArray:
        total = np.zeros(len(tangent.value))
        for term, size in zip(self.terms, self.variances, strict=True):
            scale = (
                1.0 if term.channel == LAW else np.sum(tangent.gains[rows(term.channel)] ** 2, 0)
            )
            total += size * scale * variance(term, tangent.views)
        return total

    def variance(self, tangent: Tangent, links: dict[int, FloatArray]) -> FloatArray:
        reduced = self.cross(tangent, links) @ self.reduction
        explained = np.einsum("ij,ij->i", reduced, reduced)
        return np.maximum(self.prior_variance(tangent) - explained, 0.0)

    def covariance(self, tangent: Tangent, links: dict[int, FloatArray]) -> FloatArray:
        reduced = self.cross(tangent, links) @ self.reduction
        covariance = self._by_law(tangent, tangent) - reduced @ reduced.T
        for channel, part in self._by_channel(tangent.views, tangent.views).items():
            covariance += tangent.scales(channel, tangent) * part
        return covariance

    def _by_channel(self, a: Views, b: Views) -> dict[int, FloatArray]:
        parts: dict[int, FloatArray] = {}
        for term, size, matrix in zip(
            self.terms, self.variances, correlations(self.terms, a, b), strict=True
        ):
            if matrix is not None:
                parts[term.channel] = parts.get(term.channel, 0.0) + size * matrix
        return parts

    def _by_law(self, a: Tangent, b: Tangent) -> FloatArray:
        laws = [
            (t.view, v) for t, v in zip(self.terms, self.variances, strict=True) if t.channel == LAW
        ]
        first = np.hstack([size * a.views[view] for view, size in laws])
        return first @ np.hstack([b.views[view] for view, _ in laws]).T
