"""One fitted response, in the units of y: the radial model, kriging, or a weighted mean of both."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from surrogates.base._gp import Kriging
from surrogates.base._response import Residuals, Scatter, along_rays
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray
from surrogates.radial.regression._model import (
    STEP,
    STEPS,
    Geometry,
    RadialPosterior,
    Rays,
    State,
    Tangent,
)

_LOPSIDED = 4.0  # one tail of the values is this much longer than the other
_ROWS_AT_ONCE = 2000
_FIRST_ORDER = 1e-3  # a step so short that its effect is linear


@dataclass(frozen=True)
class Warp:
    """``(stretched(y) − centre) / scale``, where the stretch is asinh((y − pivot) / width) or none.

    The stretch suits values that crowd at one end, as those of a steep power or of a law that
    levels off do. It is a log of the distance from that end, and stays finite beyond it.
    """

    centre: float = 0.0
    scale: float = 1.0
    pivot: float | None = None
    width: float = 1.0

    @classmethod
    def choices(cls, y: FloatArray) -> list[Self]:
        """The plain scale, and a stretched one too if the values crowd at one end."""
        choices = [cls()._standardised(y)]
        low, middle, high = np.quantile(np.unique(y), [0.03, 0.5, 0.97])
        if max(high - middle, middle - low) > _LOPSIDED * min(high - middle, middle - low):
            pivot = float(y.min() if high - middle > middle - low else y.max())
            width = float(np.quantile(np.unique(np.abs(y - pivot))[1:], 0.1))
            choices.append(cls(pivot=pivot, width=width)._standardised(y))
        return choices

    def __call__(self, y: FloatArray) -> FloatArray:
        stretched = y if self.pivot is None else np.arcsinh((y - self.pivot) / self.width)
        return (stretched - self.centre) / self.scale

    def undone(self, values: FloatArray) -> FloatArray:
        """The inverse."""
        stretched = self.centre + self.scale * values
        if self.pivot is None:
            return stretched
        return self.pivot + self.width * np.sinh(stretched.clip(-60, 60))

    def rate(self, values: FloatArray) -> FloatArray:
        """The size of the derivative of the inverse."""
        if self.pivot is None:
            return np.full(values.shape, abs(self.scale))
        stretched = (self.centre + self.scale * values).clip(-60, 60)
        return abs(self.scale) * self.width * np.cosh(stretched)

    def _standardised(self, y: FloatArray) -> Self:
        """About the median, over a spread that a few extreme values do not move; never zero."""
        stretched = self(y)
        centre = float(np.median(stretched))
        distances = np.abs(stretched - centre)
        distances = distances[distances > 1e-13 * abs(centre)]
        scale = np.quantile(distances, 0.95, method="lower") if len(distances) else abs(centre)
        return replace(self, centre=centre, scale=float(scale) or 1.0)


@dataclass(frozen=True)
class RadialResponse:
    """A `Response` at the points of ``space``: ``sign`` times the values that were fitted.

    Kriging has the share ``weight`` of the mean and of the covariance.
    """

    space: LoadSpace
    load_scale: FloatArray
    warp: Warp
    geometry: Geometry
    posterior: RadialPosterior
    scatter: Scatter
    df: float  # of the error of a new run
    log_score: float  # the radial model's mean log density of a value, given the others
    residuals: Residuals
    left_out: FloatArray  # (2, n) each row's mean and standard deviation given the others, or NaN
    kriging: Kriging | None = None
    weight: float = 0.0
    sign: float = 1.0

    def along(self, points: FloatArray) -> Callable[[FloatArray], FloatArray]:
        """The mean response as a function of (n,) or (k, n) multiples of these loads."""
        warped = self._warped_along(points) if self.weight < 1 else None

        def mean(multiple: FloatArray) -> FloatArray:
            value: FloatArray | float = 0.0
            if warped is not None:
                value = (1 - self.weight) * self.warp.undone(warped(multiple))
            if (kriging := self.kriging) is not None:
                cartesian = along_rays(lambda x: kriging.mean(self.inputs(x)), self.space, points)
                value = value + self.weight * cartesian(multiple)
            return self.sign * np.asarray(value)

        return mean

    def std(self, points: FloatArray) -> FloatArray:
        """The standard deviation of the mean response."""
        parts = []
        for rays, links in self._chunks(points):
            tangent = self._tangent(rays, links)
            rate = self.warp.rate(tangent.value)
            parts.append(self.posterior.variance(tangent, links) * rate**2)
        variance = (1 - self.weight) * np.concatenate(parts)
        if self.kriging is not None:
            variance += self.weight * self.kriging.moments(self.inputs(points))[1] ** 2
        return np.sqrt(variance)

    def covariance(self, points: FloatArray) -> FloatArray:
        """The covariance of the mean response."""
        rays, links = next(self._chunks(points, len(points)))
        tangent = self._tangent(rays, links)
        rate = np.sqrt(1 - self.weight) * self.warp.rate(tangent.value)
        covariance = np.outer(rate, rate) * self.posterior.covariance(tangent, links)
        if self.kriging is not None:
            covariance += self.weight * self.kriging.covariance(self.inputs(points))
        return covariance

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

    def inputs(self, points: FloatArray) -> FloatArray:
        """The scaled loads and then the settings of the conditions, as the fits take them."""
        loads = self.space.rays(self.space.folded(points)) / self.load_scale
        return np.hstack([loads, self.space.settings(points)])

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
            inputs = self.inputs(points[start : start + size])
            loads, settings = np.hsplit(inputs, [len(self.load_scale)])
            rays = self.geometry.rays(loads, settings)
            yield rays, self.posterior.links(rays)
