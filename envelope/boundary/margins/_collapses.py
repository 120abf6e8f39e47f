"""Runs that collapsed, and the loads around them that can therefore never be inside."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from surrogates.base._directions import polar
from surrogates.base._space import LoadSpace
from surrogates.base._thresholds import COLLAPSE_FADE, WIDEST_COLLAPSE
from surrogates.base._typing import BoolArray, FloatArray

_CELLS_AT_ONCE = 1_000_000
_CONDITION_WEIGHT = 0.5  # a condition's whole range counts as one radian


@dataclass(frozen=True)
class Collapses:
    """Each bars the loads beyond ``log_size`` within ``width`` of its direction."""

    space: LoadSpace
    places: FloatArray
    log_size: FloatArray
    width: FloatArray

    @classmethod
    def of(
        cls, space: LoadSpace, collapsed: FloatArray, unexplained: BoolArray, passed: FloatArray
    ) -> Self:
        """Bar each collapsed load itself, and more where the values gave no warning of it.

        Nothing but passes and collapses then tells where that failure begins. So the bar reaches to
        the nearest run that carried as much, and down to the most that was carried within it.
        """
        log_size, places = _placed(space, collapsed)
        carried, others = _placed(space, passed)
        log_size, width = log_size - 1e-6, np.zeros(len(places))
        for row in np.flatnonzero(unexplained):
            apart = cdist(places[[row]], others)[0]
            width[row] = apart[carried > log_size[row]].min(initial=WIDEST_COLLAPSE)
            log_size[row] = carried[apart < width[row]].max(initial=log_size[row] - np.log(2))
        return cls(space, places, log_size, width)

    def utilisation(self, points: FloatArray) -> FloatArray:
        """The least that each load can have: 1 or more where it is barred."""
        if not len(self.places):
            return np.zeros(len(points))
        log_size, places = _placed(self.space, points)
        step = max(1, _CELLS_AT_ONCE // len(self.places))
        for start in range(0, len(points), step):
            beyond = (cdist(places[start : start + step], self.places) - self.width).clip(0)
            log_size[start : start + step] -= (self.log_size + beyond / COLLAPSE_FADE).min(axis=1)
        return np.exp(log_size.clip(max=300))


def _placed(space: LoadSpace, points: FloatArray) -> tuple[FloatArray, FloatArray]:
    log_size, directions = polar(space.rays(points) / space.scale[space.loads])
    return log_size, np.hstack([directions, _CONDITION_WEIGHT * space.settings(points)])
