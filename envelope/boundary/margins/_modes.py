"""Fitting each mode's values, with the collapses shared out among the modes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from envelope.boundary.margins._contour import Contour, sizes
from envelope.boundary.margins._kinds import Kind
from surrogates import RadialGPRegressor
from surrogates.base._space import LoadSpace
from surrogates.base._thresholds import COLLAPSE_SCORE, MARGIN_REACH
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._warnings import collected


@dataclass(frozen=True)
class Runs:
    """The runs of a fit: ``table`` as the user gave it, and its points."""

    table: Any
    space: LoadSpace
    points: FloatArray
    batch: IntArray | None
    kind: Kind

    def fit_radial(self, response: FloatArray, at_least: BoolArray | None = None) -> Any:
        """Fit the finite values, and the rows that are known to be past the threshold."""
        space, collapsed = self.space, np.isinf(response)
        conditions = [condition.column for condition in space.conditions] or None
        known = -np.inf if at_least is None else np.where(at_least, self.kind.threshold, -np.inf)
        regressor = RadialGPRegressor(space.origin[space.loads], conditions)
        unloaded = None if self.kind.shift is None else 0.0  # no load has an infinite reserve
        with collected():
            y = np.where(collapsed, known, response)
            return regressor.fit(
                self.table,
                y,
                batch=self.batch,
                exceeded=collapsed,
                at_origin=unloaded,
                level=self.kind.threshold,
            )

    def contour(self, response: Any, reach: float = MARGIN_REACH) -> Contour:
        nearest = float(sizes(self.space, self.points).min())
        return Contour(response, self.kind.threshold, self.space, nearest, reach)


@dataclass(frozen=True)
class Mode:
    """One column of values, and the radial fit that finds its scatter."""

    runs: Runs
    values: FloatArray  # as a response
    regressor: Any
    unexplained: BoolArray  # collapses that no mode's values foretold

    @property
    def radial(self) -> Any:
        return self.regressor.responses_[0]

    @cached_property
    def contour(self) -> Contour:
        return self.runs.contour(self.radial)

    @cached_property
    def on_contour(self) -> FloatArray:
        """Some points at which the mode fails; the runs themselves if it fails on no ray."""
        points = self.runs.points[np.argsort(self.values)[:: 1 + len(self.values) // 200]]
        least = sizes(self.runs.space, points) / MARGIN_REACH
        met = self.contour.locate(points).utilisation > least
        return self.contour.on(points)[met] if met.any() else points

    @cached_property
    def scatter(self) -> tuple[FloatArray, float]:
        """That of the failure load at the nodes of its posterior, and its skew."""
        nodes, skew = self.radial.scatter_on(self.on_contour)
        finite = self.values[np.isfinite(self.values)]
        idle = np.ptp(finite) < 1e-6 * (self.runs.kind.threshold - finite.max())  # rounding alone
        return np.minimum(nodes, 0.0 if idle else 1.0), skew

    def surprise(self, points: FloatArray) -> FloatArray:
        """By how many standard deviations each load falls short of failure."""
        utilisation, doubt = self.contour.locate(points)
        scatter = np.sqrt(self.radial.scatter.weights @ self.scatter[0] ** 2)
        return (1 - utilisation) / np.sqrt(doubt**2 + scatter**2 + 0.003**2)


def fit_modes(runs: Runs, responses: FloatArray) -> list[Mode]:
    """Fit each column of (n, modes) responses.

    A collapse tells that the run was past the threshold in the mode nearest to it, and leaving
    that out would hide the weakest parts. Where no mode comes near, something else broke the part,
    and no collapse says anything of the values.
    """
    responses = np.column_stack([_uncapped(column, runs.kind.threshold) for column in responses.T])
    collapsed, none = np.isinf(responses), np.zeros(len(responses), dtype=bool)
    modes = [Mode(runs, column, runs.fit_radial(column), none) for column in responses.T]
    if not (rows := collapsed.any(axis=1)).any():
        return modes
    surprise = np.full(responses.shape, np.inf)
    surprise[rows] = np.column_stack([mode.surprise(runs.points[rows]) for mode in modes])
    failed = np.isfinite(responses) & (responses >= runs.kind.threshold)
    unexplained = rows & (surprise.min(axis=1) > COLLAPSE_SCORE) & ~failed.any(axis=1)
    refitted = []
    for index, mode in enumerate(modes):
        own = collapsed[:, index] & (surprise.argmin(axis=1) == index) & ~unexplained
        telling = own & (surprise[:, index] > -COLLAPSE_SCORE)
        refit = telling.any() and unexplained.sum() < max(1, 0.2 * telling.sum())
        regressor = runs.fit_radial(mode.values, own) if refit else mode.regressor
        refitted.append(Mode(runs, mode.values, regressor, unexplained & collapsed[:, index]))
    return refitted


def _uncapped(response: FloatArray, threshold: float) -> FloatArray:
    """Take a failing value that the worst runs share, such as 999, for a collapse."""
    finite = response[np.isfinite(response)]
    others = finite[finite < finite.max()]
    capped = len(finite) - len(others) > 1 and len(np.unique(others)) > max(0.8 * len(others), 4)
    return np.where(capped & (response >= max(finite.max(), threshold)), np.inf, response)
