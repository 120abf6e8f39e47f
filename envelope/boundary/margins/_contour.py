"""Where a fitted response reaches its threshold along each ray, and how sure that is.

With m the mean response and s its standard deviation, a load x has the utilisation u = 1/λ, where λ
is the least multiple with m(λx) = threshold. The standard deviation of u is half the way to the
utilisation at which m + 2s reaches the threshold. Unlike s over the slope of m, that stays finite
where the response is flat.

`RegressorResponse` gives any scikit-learn regressor the m and s that this needs.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg
from sklearn.base import clone

from envelope.boundary.core import unwrap
from surrogates.base._response import Response, along_rays
from surrogates.base._space import LoadSpace
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.base._warnings import collected

_GRID = np.linspace(0, 1, 33) ** 1.5  # shares of the way to the end of a scan
_PARTS = np.linspace(0, 1, 9)[:, None]
SCORE = 2.0  # the error is read off the contour that lies so many standard deviations inside
_RAYS_AT_ONCE = 4000
_NEWTON_STEPS, _LONGEST_STEP, _STEP = 6, 0.7, 1e-3  # the last two in log load
_FOLDS = 5


class Located(NamedTuple):
    """Some loads against the contour. Both figures are linear along a ray."""

    utilisation: FloatArray  # the load over that on the contour; inf if no load at all is safe
    std: FloatArray  # its standard deviation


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
        utilisation, std = np.hstack(parts)
        unsafe = np.isinf(utilisation)
        located = Located(np.where(unsafe, 1.0, utilisation) * share, std * share)
        located.utilisation[unsafe] = np.inf
        self._last = points.copy(), located
        return located

    def on(self, points: FloatArray) -> FloatArray:
        """The points of the contour on these rays, or the end of the scan where it is not met."""
        utilisation = self.locate(points).utilisation
        least = sizes(self.space, points) / self.reach
        return self.space.along(points, 1 / np.maximum(utilisation, least).clip(1e-300))

    def met(self, points: FloatArray) -> BoolArray:
        """Which of these rays meet the contour within the scan."""
        return self.locate(points).utilisation > sizes(self.space, points) / self.reach

    def correlation_root(self, points: FloatArray) -> FloatArray:
        """(n, k) unit rows, whose products are the correlations of the utilisations' errors."""
        covariance = self.response.covariance(self.on(points))
        std = np.sqrt(covariance.diagonal().clip(1e-300))
        correlation = (covariance / np.outer(std, std)).clip(-1, 1)
        np.fill_diagonal(correlation, 1 + np.linspace(1e-7, 0, len(std)))  # no ties among pivots
        root, order, rank, _ = linalg.lapack.dpstrf(correlation, tol=1e-2, lower=True)
        rows = np.tril(root)[np.argsort(order), :rank]
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    def excess(self, points: FloatArray, values: FloatArray) -> FloatArray:
        """The log of the multiple of each load that has this response, by Newton's method.

        It is NaN where the response does not rise to the value along the ray.
        """
        mean, excess = self.response.along(points), np.zeros(len(points))
        for _ in range(_NEWTON_STEPS):
            at, above = mean(np.exp([excess, excess + _STEP]))
            step = _STEP * (values - at) / np.maximum(above - at, 1e-100)
            excess += step.clip(-_LONGEST_STEP, _LONGEST_STEP)
        return np.where(np.abs(step) < 10 * _STEP, excess, np.nan)

    def _scan(self, ends: FloatArray) -> FloatArray:
        mean = self.response.along(ends)
        grid = np.repeat(_GRID[:, None], len(ends), axis=1)
        values = mean(grid)
        utilisation = self._first(mean, values)
        met = 1 / np.clip(utilisation, 1.0, 1e6)
        rate = SCORE * self.response.std(self.space.along(ends, met)) / met
        upper = self._first(lambda share: mean(share) + rate * share, values + rate * grid)
        if (far := upper > 2 * np.maximum(utilisation, 1)).any():
            upper[far] = np.minimum(upper[far], self._coarse_upper(ends[far], values[::4, far]))
        with np.errstate(invalid="ignore"):
            std = np.nan_to_num(upper - utilisation, posinf=0.0).clip(0) / SCORE
        return np.array([utilisation, std])

    def _coarse_upper(self, ends: FloatArray, values: FloatArray) -> FloatArray:
        """A limit on the upper utilisation, where s is far from proportional to the load."""
        shares = _GRID[::4]
        std = along_rays(self.response.std, self.space, ends)(shares[:, None])
        safe = np.logical_and.accumulate(values + SCORE * std < self.threshold)
        return 1 / (shares[:, None] * safe).max(axis=0).clip(_GRID[1])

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


@dataclass(frozen=True)
class RegressorResponse:
    """``sign`` times what a regressor predicts.

    Its standard deviation is the larger of its own and that of a radial fit to the same runs, which
    knows of batches and of directions with few runs. To that comes whatever part of the held-out
    error neither this nor the part's scatter explains.
    """

    regressor: Any
    sign: float
    space: LoadSpace
    radial: Response
    held_out: float = np.inf  # the root-mean-square error near the threshold
    misfit: float = 0.0

    def fitted(
        self, points: FloatArray, values: FloatArray, threshold: float, scatter: float
    ) -> Self:
        """Fit the regressor, and return the response with its error from cross-validation."""
        self._fit(self.regressor, points, values)
        distance = np.abs(values - threshold)
        weights = np.exp(-((distance / max(np.median(distance), 1e-300)).clip(max=30) ** 2))
        squares = np.average((values - self._held_out(points, values)) ** 2, weights=weights)
        checked = replace(self, held_out=float(np.sqrt(squares)))
        explained = scatter**2 + np.average(checked.std(points) ** 2, weights=weights)
        return replace(checked, misfit=float(np.sqrt(max(squares - explained, 0.0))))

    def along(self, points: FloatArray) -> Callable[[FloatArray], FloatArray]:
        return along_rays(partial(self._mean, self.regressor), self.space, points)

    def std(self, points: FloatArray) -> FloatArray:
        least = np.minimum(self.radial.std(points), self.held_out)
        own = self._own(points, "return_std")
        return np.hypot(least if own is None else np.maximum(np.ravel(own), least), self.misfit)

    def covariance(self, points: FloatArray) -> FloatArray:
        own = self._own(points, "return_cov")
        own = np.zeros((len(points),) * 2) if own is None else np.array(own)
        np.fill_diagonal(own, self.std(points) ** 2)
        return own

    def _fit(self, regressor: Any, points: FloatArray, values: FloatArray) -> Any:
        """Fit the runs and their mirror images."""
        images = np.tile(points, (len(self.space.mirrors), 1))
        loads = self.space.loads
        images[:, loads] *= np.repeat(self.space.mirrors, len(points), axis=0)
        return regressor.fit(self.space.table(images), self.sign * np.resize(values, len(images)))

    def _mean(self, regressor: Any, points: FloatArray) -> FloatArray:
        with collected():
            return self.sign * np.ravel(
                regressor.predict(self.space.table(self.space.folded(points)))
            )

    def _own(self, points: FloatArray, option: str) -> Any:
        """The regressor's own uncertainty, which a search or a pipeline would not pass on."""
        transformers, final = unwrap(self.regressor)
        if option not in inspect.signature(final.predict).parameters:
            return None
        inputs = self.space.table(self.space.folded(points))
        for transformer in transformers:
            inputs = transformer.transform(inputs)
        with collected():
            return final.predict(inputs, **{option: True})[1]

    def _held_out(self, points: FloatArray, values: FloatArray) -> FloatArray:
        """Folds take the runs in turn by value, so that the order of rows plays no part."""
        predicted = np.empty(len(values))
        folds = np.argsort(np.argsort(values, kind="stable")) % _FOLDS
        chosen = getattr(self.regressor, "best_estimator_", self.regressor)
        for fold in np.unique(folds):
            out = folds == fold
            try:
                with collected():
                    refitted = self._fit(clone(chosen), points[~out], values[~out])
                predicted[out] = self._mean(refitted, points[out])
            except ValueError:  # too few runs are left for it, so the radial fit is the only check
                predicted[out] = self.radial.along(points[out])(np.ones(1))
                predicted[out] += values[out] - self._mean(self.regressor, points[out])
        return predicted
