"""Fitting each mode's values, and finding the runs that the fit cannot explain.

**Strays.** A wrong run, or one in a small pocket of another mode, would be absorbed as scatter. So
the runs that the others predict worst are left out, and the fit is made again. One whose error
against that fit is too large for Student's t on `ERROR_DF` degrees of freedom stays out. This is
the test of the largest deleted residual, with Bonferroni's bound for the number of runs. The core
cuts the envelope back around a weak stray.

**Collapses.** A collapse tells that the run was past the threshold in the mode nearest to it, and
leaving that out would hide the weakest parts. Where no mode comes near, something else broke the
part, and the collapse says nothing of the values.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from envelope.boundary.margins._contour import Contour, sizes
from envelope.boundary.margins._kinds import Kind
from envelope.boundary.margins._posterior import SeenScatter
from surrogates import RadialGPRegressor
from surrogates.base._gp import ERROR_DF
from surrogates.base._space import REVERSAL, LoadSpace
from surrogates.base._thresholds import LEAST_SCATTER
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._warnings import collected

# Values show how the response grows, so they speak for loads up to this multiple of the runs'. No
# fit can foresee a mode that the runs never met, and the chance of one grows with the distance.
_REACH = 2.0
# The chance that sound runs have a stray among them. It is less for every family of strength, whose
# tails are lighter than the test's.
_STRAY_CHANCE = 0.01
# The chance that runs with normal errors have a suspect among them. That costs only another fit.
_SUSPECT_CHANCE = 0.2
# At least this many runs, and this share of them, must be left to judge the suspects by.
_FEWEST_JUDGES, _LEAST_SHARE_JUDGING = 8, 0.85
# A collapse this many standard deviations short of every mode's failure has another cause.
_COLLAPSE_SCORE = 4.0


@dataclass(frozen=True)
class Runs:
    """The runs of a fit: ``table`` as the user gave it, and its points."""

    table: Any
    space: LoadSpace
    points: FloatArray
    batch: IntArray | None
    kind: Kind

    def fit(self, response: FloatArray, at_least: BoolArray | None = None) -> Any:
        """Fit the finite values, and the rows that are known to be past the threshold."""
        space, missing, threshold = self.space, np.isinf(response), self.kind.threshold
        conditions = [condition.column for condition in space.conditions] or None
        symmetry = [flip[0] if len(flip) == 1 else REVERSAL for flip in space.symmetry] or None
        regressor = RadialGPRegressor(space.origin[space.loads], conditions, symmetry=symmetry)
        known = -np.inf if at_least is None else np.where(at_least, threshold, -np.inf)
        y = np.where(missing, known, response)
        unloaded = None if self.kind.shift is None else 0.0  # no load has an infinite reserve
        with collected():
            return regressor.fit(
                self.table,
                y,
                batch=self.batch,
                exceeded=missing,
                at_origin=unloaded,
                level=threshold,
            )

    def contour(self, response: Any, reach: float = _REACH) -> Contour:
        nearest = float(sizes(self.space, self.points).min())
        return Contour(response, self.kind.threshold, self.space, nearest, reach)


@dataclass(frozen=True)
class Mode:
    """One column of values, and its fit."""

    runs: Runs
    values: FloatArray  # as a response; inf for a collapse
    regressor: Any
    failed: BoolArray  # in this mode: by its value, or by a collapse that is put down to it
    weak: BoolArray  # weak strays, and collapses that no mode's values foretold
    strong: BoolArray  # strong strays
    with_strays: Any = None  # the fitted response before they were left out

    @property
    def response(self) -> Any:
        return self.regressor.responses_[0]

    @cached_property
    def contour(self) -> Contour:
        return self.runs.contour(self.response)

    @cached_property
    def on_contour(self) -> FloatArray:
        """Some points at which the mode fails; the runs themselves if it fails on no ray."""
        points = self.runs.points[np.argsort(self.values)[:: 1 + len(self.values) // 200]]
        met = self.contour.met(points)
        return self.contour.on(points)[met] if met.any() else points

    @cached_property
    def scatter(self) -> SeenScatter:
        """That of the failure load."""
        nodes, skew = self.response.scatter_on(self.on_contour)
        finite = self.values[np.isfinite(self.values)]
        idle = np.ptp(finite) < 1e-6 * (self.runs.kind.threshold - finite.max())  # rounding alone
        posterior = self.response.scatter
        total = np.minimum(nodes, 0.0 if idle else 1.0)
        return SeenScatter(total, posterior.between, posterior.weights, skew)

    def shortfall(self, points: FloatArray) -> FloatArray:
        """By how many standard deviations each load falls short of failure."""
        utilisation, std = self.contour.locate(points)
        return (1 - utilisation) / np.hypot(std, self._mean_scatter)

    def errors(self, rows: BoolArray) -> FloatArray:
        """By how many standard deviations the values of some runs lie above the fit.

        Scatter acts on the load, which a steep law magnifies. So each error is also measured as a
        change of load, and the smaller figure counts.
        """
        points, values = self.runs.points[rows], self.values[rows]
        at, above = self.response.along(points)(np.array([[1.0], [1 + LEAST_SCATTER]]))
        std, least = self.response.std(points), np.abs(above - at) + 1e-300
        in_value = (values - at) / np.hypot(std, np.hypot(self.response.noise_std(points), least))
        load_std = np.hypot(LEAST_SCATTER * std / least, self._mean_scatter)
        in_load = self.contour.excess(points, values) / load_std
        return np.sign(in_value) * np.fmin(np.abs(in_value), np.abs(in_load))

    def without(self, rows: BoolArray, at_least: BoolArray | None = None) -> "Mode":
        """Fit it again with some runs left out."""
        return replace(self, regressor=self.runs.fit(np.where(rows, np.inf, self.values), at_least))

    @property
    def _mean_scatter(self) -> float:
        return float(np.sqrt(self.scatter.weights @ self.scatter.total**2 + LEAST_SCATTER**2))


def fit_modes(runs: Runs, responses: FloatArray) -> list[Mode]:
    """Fit each column of (n, modes) responses, and share out the collapses among them."""
    modes = [_fit_mode(runs, _uncapped(column, runs.kind.threshold)) for column in responses.T]
    collapsed = np.array([np.isinf(mode.values) for mode in modes])
    if not (rows := collapsed.any(axis=0)).any():
        return modes
    shortfall = np.full(collapsed.shape, np.inf)
    shortfall[:, rows] = [mode.shortfall(runs.points[rows]) for mode in modes]
    failed = np.any([mode.failed for mode in modes], axis=0)
    unexplained = rows & (shortfall.min(axis=0) > _COLLAPSE_SCORE) & ~failed
    for index, mode in enumerate(modes):
        own = collapsed[index] & (shortfall.argmin(axis=0) == index) & ~unexplained
        telling = own & (shortfall[index] > -_COLLAPSE_SCORE)
        foreign = unexplained & collapsed[index]
        refit = telling.any() and unexplained.sum() < max(1, 0.2 * telling.sum())
        fitted = mode.without(mode.weak | mode.strong, own) if refit else mode
        modes[index] = replace(fitted, failed=mode.failed | own | foreign, weak=mode.weak | foreign)
    return modes


def _fit_mode(runs: Runs, values: FloatArray) -> Mode:
    """Fit the finite values, less the strays. One stray can hide another, so the search repeats."""
    finite, none = np.isfinite(values), np.zeros(len(values), dtype=bool)
    failed = finite & (values >= runs.kind.threshold)
    mode = whole = Mode(runs, values, runs.fit(values), failed, none, none)
    count = int(finite.sum())
    most = count - max(_FEWEST_JUDGES, _LEAST_SHARE_JUDGING * count)
    limit = -special.stdtrit(ERROR_DF, _STRAY_CHANCE / (2 * count))
    while True:
        mean, std = mode.response.left_out
        suspects = np.abs(values - mean) > -special.ndtri(_SUSPECT_CHANCE / (2 * count)) * std
        out = mode.weak | mode.strong
        if not suspects.any() or np.sum(out | suspects) > most:
            return mode
        judge, errors = mode.without(out | suspects), np.zeros(len(values))
        errors[suspects] = judge.errors(suspects)
        weak, strong = errors > limit, errors < -limit
        if not (mode.scatter.typical or judge.scatter.typical):
            # The fit passes through a run beside a kink, and so explains it. Such a run is a stray
            # only if it failed where the others call the load safe.
            weak &= failed & (mean < runs.kind.threshold)
        if not np.any(weak | strong):
            return mode
        if np.any(suspects & ~weak & ~strong):
            judge = mode.without(out | weak | strong)
        weak, strong = mode.weak | weak, mode.strong | strong
        mode = replace(judge, weak=weak, strong=strong, with_strays=whole.response)


def _uncapped(response: FloatArray, threshold: float) -> FloatArray:
    """Take a failing value that the worst runs share, such as 999, for a collapse."""
    finite = response[np.isfinite(response)]
    others = finite[finite < finite.max()]
    capped = len(finite) - len(others) > 1 and len(np.unique(others)) > max(0.8 * len(others), 4)
    return np.where(capped & (response >= max(finite.max(), threshold)), np.inf, response)
