"""One fitted response, as envelopes read it: along rays, with its doubt and its scatter."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from surrogates.base._response import Misses, Scatter
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray
from surrogates.regression.radial._posterior import Posterior
from surrogates.regression.radial._terms import (
    STEP,
    STEPS,
    Geometry,
    Rays,
    State,
    Tangent,
)
from surrogates.regression.radial._warp import Warp

_ROWS_AT_ONCE = 2000
_FIRST_ORDER = 1e-3  # a step so short that its effect is linear


@dataclass(frozen=True)
class RadialResponse:
    """A `Response` in the units of y, at the points of ``space``."""

    space: LoadSpace
    load_scale: FloatArray
    warp: Warp
    geometry: Geometry
    posterior: Posterior
    scatter: Scatter
    widening: float  # of the posterior's standard deviation
    df: float
    log_score: float  # the mean log density of a value, given the others
    misses: Misses

    def along(self, points: FloatArray) -> Callable[[FloatArray], FloatArray]:
        """The mean response as a function of (n,) or (k, n) multiples of these loads."""
        warped = self._warped_along(points)
        return lambda multiple: self.warp.undone(warped(multiple))

    def std(self, points: FloatArray) -> FloatArray:
        """The doubt about the mean response."""
        parts = []
        for rays, links in self._chunks(points):
            tangent = self._tangent(rays, links)
            variance = self.posterior.variance(tangent, links)
            parts.append(np.sqrt(variance) * self.warp.rate(tangent.value))
        return self.widening * np.concatenate(parts)

    def covariance(self, points: FloatArray) -> FloatArray:
        """The joint doubt about the mean response."""
        rays, links = next(self._chunks(points, len(points)))
        tangent = self._tangent(rays, links)
        rate = self.widening * self.warp.rate(tangent.value)
        return np.outer(rate, rate) * self.posterior.covariance(tangent, links)

    def noise_std(self, points: FloatArray) -> FloatArray:
        """The scatter of the response of a part from a new batch."""
        below, at, above = self._warped_along(points)(STEPS)
        return self.scatter.in_response((above - below) / (2 * STEP)) * self.warp.rate(at)

    def scatter_on(self, points: FloatArray) -> tuple[FloatArray, float]:
        """The scatter of the load that gives the response of these points, which is one for all.

        It is given at the nodes of `scatter`, with its *skew*: the fit follows the mean response,
        which lies off that at the mean log load by the skew times half the variance.
        """
        below, at, above = self._warped_along(points)(STEPS)
        slope = float(np.median(above - below)) / (2 * STEP)
        if not slope > 0:
            return self.scatter.in_load(self.scatter.slope), 0.0
        power = np.clip(np.median(above - 2 * at + below) / STEP**2 / slope, -4, 4)
        return self.scatter.in_load(slope), float(power * (1 - 2 * self.scatter.additive))

    def negated(self) -> Self:
        """The fit of minus these values."""
        return replace(self, warp=self.warp.negated())

    def _warped_along(self, points: FloatArray) -> Callable[[FloatArray], FloatArray]:
        steps = (0.0,) if self.posterior.corrected is None else (0.0, _FIRST_ORDER)
        sizes, states = [], []
        for rays, links in self._chunks(points):
            sizes.append(rays.size)
            states.append([self.posterior.state(rays, links, step) for step in steps])
        size = np.concatenate(sizes)
        state, *moved = (
            State(np.hstack([part.channels for part in parts]), parts[0].law)
            for parts in zip(*states, strict=True)
        )

        def response(multiple: FloatArray) -> FloatArray:
            value = state.response(multiple * size)
            if moved:
                value += (moved[0].response(multiple * size) - value) / _FIRST_ORDER
            return value

        return response

    def _tangent(self, rays: Rays, links: dict[int, FloatArray]) -> Tangent:
        return Tangent.at(rays, self.posterior.state(rays, links), self.posterior.gauge)

    def _chunks(
        self, points: FloatArray, size: int = _ROWS_AT_ONCE
    ) -> Iterator[tuple[Rays, dict[int, FloatArray]]]:
        for start in range(0, len(points), size):
            some = points[start : start + size]
            loads = self.space.rays(some) / self.load_scale
            rays = self.geometry.rays(loads, self.space.settings(some))
            yield rays, self.posterior.links(rays)
