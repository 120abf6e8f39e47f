"""The scale on which the values are modelled."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from surrogates.base._typing import FloatArray

_LOPSIDED = 4.0  # one tail of the values is this much longer than the other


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

    def negated(self) -> Self:
        """The scale on which −y has the values that y has on this one."""
        pivot = None if self.pivot is None else -self.pivot
        return replace(self, centre=-self.centre, scale=-self.scale, pivot=pivot)

    def _standardised(self, y: FloatArray) -> Self:
        """About the median, over a spread that a few extreme values do not move; never zero."""
        stretched = self(y)
        centre = float(np.median(stretched))
        distances = np.abs(stretched - centre)
        distances = distances[distances > 1e-13 * abs(centre)]
        scale = np.quantile(distances, 0.95, method="lower") if len(distances) else abs(centre)
        return replace(self, centre=centre, scale=float(scale) or 1.0)
