"""Any fitted regressor as a response, with a doubt that held-out runs bear out."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from envelope.boundary.core import unwrap
from surrogates.base._response import Response
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import collected

_FOLDS = 5
_HEAVY_TAILED_DF = 5.0  # a misfit gathers at corners, so its errors have heavy tails


@dataclass(frozen=True)
class RegressorResponse:
    """``sign`` times what a regressor predicts.

    Its doubt is the larger of its own and that of a radial fit to the same runs, which knows of
    batches and of directions with few runs. To that comes whatever part of the held-out error
    neither this doubt nor the part's scatter explains.
    """

    regressor: Any
    sign: float
    space: LoadSpace
    radial: Response
    held_out: float = np.inf  # the root-mean-square error near the threshold
    misfit: float = 0.0

    @property
    def df(self) -> float:
        own = getattr(unwrap(self.regressor)[1], "df_resid_", np.inf)
        return float(np.clip(own, 1, _HEAVY_TAILED_DF if self.misfit else self.radial.df))

    def validated(
        self, points: FloatArray, values: FloatArray, threshold: float, scatter: float
    ) -> Self:
        """Return it with its error measured by cross-validation on the runs it was fitted to."""
        distance = np.abs(values - threshold)
        weights = np.exp(-((distance / max(np.median(distance), 1e-300)).clip(max=30) ** 2))
        squares = np.average((values - self._held_out(points, values)) ** 2, weights=weights)
        checked = replace(self, held_out=float(np.sqrt(squares)))
        explained = scatter**2 + np.average(checked.std(points) ** 2, weights=weights)
        return replace(checked, misfit=float(np.sqrt(max(squares - explained, 0.0))))

    def along(self, points: FloatArray) -> Callable[[FloatArray], FloatArray]:
        def mean(multiple: FloatArray) -> FloatArray:
            shape = np.broadcast_shapes(multiple.shape, (len(points),))
            tiled = np.tile(points, (int(np.prod(shape)) // len(points), 1))
            moved = self.space.along(tiled, np.broadcast_to(multiple, shape).ravel())
            return self._mean(self.regressor, moved).reshape(shape)

        return mean

    def std(self, points: FloatArray) -> FloatArray:
        least = np.minimum(self.radial.std(points), self.held_out)
        own = self._own(points, "return_std")
        return np.hypot(least if own is None else np.maximum(np.ravel(own), least), self.misfit)

    def covariance(self, points: FloatArray) -> FloatArray:
        own = self._own(points, "return_cov")
        own = np.zeros((len(points),) * 2) if own is None else np.array(own)
        np.fill_diagonal(own, self.std(points) ** 2)
        return own

    def _mean(self, regressor: Any, points: FloatArray) -> FloatArray:
        with collected():
            return self.sign * np.ravel(regressor.predict(self.space.table(points)))

    def _own(self, points: FloatArray, option: str) -> Any:
        """The regressor's own doubt, which a search or a pipeline would not pass on."""
        transformers, final = unwrap(self.regressor)
        if option not in inspect.signature(final.predict).parameters:
            return None
        inputs = self.space.table(points)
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
                    table, target = self.space.table(points[~out]), self.sign * values[~out]
                    predicted[out] = self._mean(clone(chosen).fit(table, target), points[out])
            except ValueError:  # too few runs are left for it, so the radial fit is the only check
                predicted[out] = self.radial.along(points[out])(np.ones(1))
                predicted[out] += values[out] - self._mean(self.regressor, points[out])
        return predicted
