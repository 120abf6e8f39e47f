"""Where a fitted response reaches its threshold along each ray, and how sure that is."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import linalg

from surrogates.base._response import Response
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray

_GRID = np.linspace(0, 1, 33) ** 1.5  # shares of the way to the end of a scan
_PARTS = np.linspace(0, 1, 9)[:, None]
_SCORE = 2.0  # the doubt is read off the contour that lies so many standard deviations inside
_RAYS_AT_ONCE = 4000


class Located(NamedTuple):
    """Some loads against the contour. Both figures are linear along a ray."""

    utilisation: FloatArray  # the load over that on the contour; inf if no load at all is safe
    doubt: FloatArray  # its standard deviation


@dataclass
class Contour:
    """The loads at which ``response`` first reaches ``threshold``.

    Sizes are in the largest share of any load's scale. Rays are scanned out to ``reach``. Below
    ``nearest``, the size of the smallest run, a fit is an extrapolation, so it counts there only
    if it is already past the threshold where the runs begin.
    """

    response: Response
    threshold: float
    space: LoadSpace
    nearest: float
    reach: float
    _last: tuple[FloatArray, Located] | None = field(default=None, repr=False)

    def locate(self, points: FloatArray) -> Located:
        """Every family and level asks about the same points, so the last answer is kept."""
        if (last := self._last) is not None and np.array_equal(last[0], points):
            return last[1]
        share = sizes(self.space, points) / self.reach
        ends = self.space.along(points, 1 / np.where(share > 0, share, 1.0))
        parts = [
            self._scan(ends[k : k + _RAYS_AT_ONCE]) for k in range(0, len(ends), _RAYS_AT_ONCE)
        ]
        utilisation, doubt = np.hstack(parts)
        unsafe = np.isinf(utilisation)
        located = Located(np.where(unsafe, 1.0, utilisation) * share, doubt * share)
        located.utilisation[unsafe] = np.inf
        self._last = points.copy(), located
        return located

    def on(self, points: FloatArray) -> FloatArray:
        """The points of the contour on these rays, or the end of the scan where it is not met."""
        utilisation = self.locate(points).utilisation
        least = sizes(self.space, points) / self.reach
        return self.space.along(points, 1 / np.maximum(utilisation, least).clip(1e-300))

    def joint_doubt(self, points: FloatArray) -> FloatArray:
        """(n, k) rows: the errors of the utilisations are these times k standard normal weights."""
        doubt = self.locate(points).doubt
        covariance = self.response.covariance(self.on(points))
        std = np.sqrt(covariance.diagonal().clip(1e-300))
        correlation = (covariance / np.outer(std, std)).clip(-1, 1)
        np.fill_diagonal(correlation, 1 + np.linspace(1e-7, 0, len(std)))  # no ties among pivots
        root, order, rank, _ = linalg.lapack.dpstrf(correlation, tol=1e-2, lower=True)
        rows = np.tril(root)[np.argsort(order), :rank]
        return rows * (doubt / np.linalg.norm(rows, axis=1))[:, None]

    def _scan(self, ends: FloatArray) -> FloatArray:
        mean = self.response.along(ends)
        grid = np.repeat(_GRID[:, None], len(ends), axis=1)
        values = mean(grid)
        utilisation = self._first(mean, values)
        met = 1 / np.clip(utilisation, 1.0, 1e6)
        rate = _SCORE * self.response.std(self.space.along(ends, met)) / met
        upper = self._first(lambda share: mean(share) + rate * share, values + rate * grid)
        with np.errstate(invalid="ignore"):
            doubt = np.nan_to_num(upper - utilisation, posinf=0.0).clip(0) / _SCORE
        return np.array([utilisation, doubt])

    def _first(self, mean: Callable[[FloatArray], FloatArray], values: FloatArray) -> FloatArray:
        """The reciprocal of the first crossing; with none, the share of the rise that is made."""
        start = int(np.searchsorted(_GRID, self.nearest / self.reach).clip(max=len(_GRID) - 1))
        over = ~(values < self.threshold)
        over[start::-1] = np.logical_and.accumulate(over[start::-1])
        step, rays = over.argmax(axis=0).clip(1), np.arange(values.shape[1])
        low, high = _GRID[step - 1], _GRID[step]
        below, above = values[step - 1, rays], values[step, rays]
        for _ in range(2):
            shares = low + _PARTS * (high - low)
            finer = np.vstack([below, mean(shares[1:-1]), above])
            step = (~(finer < self.threshold)).argmax(axis=0).clip(1)
            (low, high), (below, above) = (a[[step - 1, step], rays] for a in (shares, finer))
        unloaded = values[: start + 1].min(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            part = np.nan_to_num((self.threshold - below) / (above - below)).clip(0, 1)
            made = (values[start:].max(axis=0) - unloaded) / (self.threshold - unloaded)
            utilisation = np.where(over.any(axis=0), 1 / (low + part * (high - low)), made)
        return np.where(over[0], np.inf, utilisation)


def sizes(space: LoadSpace, points: FloatArray) -> FloatArray:
    """The largest share of its scale that any load of each point has."""
    return np.abs(space.rays(points) / space.scale[space.loads]).max(axis=1)
