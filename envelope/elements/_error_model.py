"""Choose the error function's length scales and scatter, and update its prior.

Errors and standard deviations here are in units of the prior's standard deviation.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from envelope.elements._error_directions import Survey, survey_paths
from envelope.elements._error_frame import LoadFrame, load_frame
from surrogates.base._gp import (
    Observations,
    Posterior,
    exact_posterior,
    inducing_points,
    sparse_posterior,
)
from surrogates.base._kernels import Kernel
from surrogates.base._typing import BoolArray, FloatArray, IntArray

# In log magnitude. The longest leaves ten times a path's peak load all but unknown.
_MAGNITUDE_LENGTHS = 1.5 / 2.0 ** np.arange(5)
_RBF_LENGTHS = 2.0 ** np.arange(-4.0, 4.0)
_SCATTERS = np.r_[0.0, np.geomspace(1e-3, 1.5, 40)]  # times the readings' standard deviation
_PENALTY = 1.5  # the log evidence asked for halving a length scale, or for any scatter
_JITTER = 1e-8
_EXACT_ROWS, _TUNING_ROWS, _CANDIDATE_ROWS = 32, 150, 1000


@dataclass(frozen=True)
class ErrorModel:
    """The error function after the tests."""

    frame: LoadFrame
    polar: bool
    posterior: Posterior
    scatter: float  # between readings and between specimens, beyond the stated noise
    n_directions: int
    log_evidence: float

    def moments(self, loads: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the mean and the variance. Scatter is added as far as the tests apply."""
        mean, variance = self.posterior.moments(self._points(loads))
        relevance = self.frame.relevance(loads)
        known = relevance**2 * (1 - variance)
        return relevance * mean, 1 - known + known * self.scatter**2

    def covariance(self, loads: FloatArray, prior: FloatArray) -> FloatArray:
        """Return the joint covariance. Where the tests do not apply, it is that of ``prior``."""
        joint, relevance = (
            self.posterior.covariance(self._points(loads)),
            self.frame.relevance(loads),
        )
        unknown = np.sqrt((1 - relevance**2).clip(0))
        offset = self.scatter * relevance * np.sqrt((1 - joint.diagonal()).clip(0))  # of one part
        joint *= np.outer(relevance, relevance)
        return joint + np.outer(unknown, unknown) * prior + np.outer(offset, offset)

    def _points(self, loads: FloatArray) -> FloatArray:
        return self.frame.polar(loads) if self.polar else self.frame.scaled(loads)


class _Choice(NamedTuple):
    log_evidence: float
    kernel: Kernel
    scatter: float  # variances, both
    offset: float


def fit_error_model(
    tests: Observations,
    noise: float,
    load_scale: FloatArray | None,
    wobbling: BoolArray,
    polar: bool,
) -> ErrorModel:
    """Update the prior on loads, errors and path numbers."""
    frame, rows = load_frame(tests.points, tests.groups, load_scale, wobbling)
    tests = tests.take(rows)
    # Rounding makes every choice below the same in any units.
    data = replace(tests, points=frame.polar(tests.points).round(10)).in_order()
    survey = survey_paths(data, noise)
    floor = noise**2 + _JITTER
    if polar:
        # A path that seems to swerve may be a wobble that the frame has magnified.
        swerves = load_scale is None and _swerves(data)
        magnitudes = _MAGNITUDE_LENGTHS[1:] if swerves else _MAGNITUDE_LENGTHS
        choice = _choose_polar(_thinned(data, _TUNING_ROWS), floor, survey, magnitudes)
    else:
        data = replace(tests, points=frame.scaled(tests.points).round(10)).in_order()
        choice = _choose_rbf(_thinned(data, _TUNING_ROWS), floor, survey.offset)

    scatter = max(choice.scatter, _repeat_scatter(data, floor))
    posterior = _condition(choice.kernel, data, floor + scatter, choice.offset)
    if len(data) > _TUNING_ROWS:  # the rows left out of the tuning may disagree with the rest
        misfit = np.mean((data.values - posterior.mean(data.points)) ** 2) - choice.offset
        if misfit > 1.5 * (floor + scatter):
            scatter = misfit - floor
            posterior = _condition(choice.kernel, data, floor + scatter, choice.offset)
    evidence = choice.log_evidence / min(len(data), _TUNING_ROWS)
    total = float(np.sqrt(scatter + choice.offset))
    return ErrorModel(frame, polar, posterior, total, survey.n_directions, evidence)


def _swerves(data: Observations) -> bool:
    directions = data.points[:, :-1]
    return any(np.ptp(directions[data.groups == g], axis=0).max() > 0.5 for g in set(data.groups))


def _choose_polar(
    data: Observations, floor: float, survey: Survey, magnitudes: FloatArray
) -> _Choice:
    """The readings may shorten the direction's length scale, and never lengthen it."""
    n_loads = data.points.shape[1] - 1
    one_direction = np.ptp(data.points[:, :-1], axis=0).max() < 1e-4
    choices = []
    for halvings, (steps, magnitude) in product(
        range(1 if one_direction else 3), enumerate(magnitudes)
    ):
        lengths = np.append(np.full(n_loads, survey.length / 2**halvings), magnitude)
        choice = _weigh(Kernel("matern32", lengths, last="matern52"), data, floor, survey.offset)
        penalty = _PENALTY * (halvings + steps)
        choices.append(choice._replace(log_evidence=choice.log_evidence - penalty))
    return max(choices, key=lambda choice: choice.log_evidence)


def _choose_rbf(data: Observations, floor: float, offset: float) -> _Choice:
    """Maximum likelihood as in Park 2016: one length scale for all loads, then each in turn."""

    def best(candidates: list[FloatArray]) -> _Choice:
        choices = [_weigh(Kernel("rbf", lengths), data, floor, offset) for lengths in candidates]
        return max(choices, key=lambda choice: round(choice.log_evidence, 6))

    n_loads = data.points.shape[1]
    choice = best([np.full(n_loads, length) for length in _RBF_LENGTHS])
    for load in np.eye(n_loads, dtype=bool):
        choice = best([np.where(load, length, choice.kernel.length) for length in _RBF_LENGTHS])
    return choice


def _weigh(kernel: Kernel, data: Observations, floor: float, offset: float) -> _Choice:
    """The likeliest scatter for a kernel, with or without an offset between specimens."""
    scatters = _SCATTERS**2 * data.values.var()
    covariance = kernel(data.points, data.points)
    choices = []
    for shared in sorted({0.0, offset}):
        spectrum, axes = np.linalg.eigh(covariance + shared * data.same_group())
        variances = spectrum + floor + scatters[:, None]
        evidence = -0.5 * np.sum((data.values @ axes) ** 2 / variances + np.log(variances), axis=1)
        evidence -= _PENALTY * (scatters > 0)
        choices.append(_Choice(evidence.max(), kernel, scatters[evidence.argmax()], shared))
    return max(choices, key=lambda choice: choice.log_evidence)


def _repeat_scatter(data: Observations, floor: float) -> float:
    """The variance of readings repeated at one load of a path, where noise cannot explain it."""
    keys = np.column_stack([data.points, data.groups])
    _, codes, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    deviations = data.values - (np.bincount(codes, data.values) / counts)[codes]
    variance = deviations @ deviations / max(len(data) - len(counts), 1)
    return float(variance - floor) if variance > 6 * floor else 0.0


def _condition(kernel: Kernel, data: Observations, noise: float, offset: float) -> Posterior:
    if len(data) <= _EXACT_ROWS:
        return exact_posterior(kernel, data, noise, offset)
    candidates = _thinned(data, _CANDIDATE_ROWS).points
    most = min(100 + 30 * len(np.unique(data.groups)), 400)
    basis = inducing_points(kernel, candidates, most, max(1e-7, 0.01 * min(noise, 0.01)))
    return sparse_posterior(kernel, data, noise, offset, basis)


def _thinned(data: Observations, most: int) -> Observations:
    """Rows spread evenly along each path, with a short path counting as much as a long one."""
    if len(data) <= most:
        return data
    counts = np.bincount(data.groups)
    shares = np.arange(1, most + 1)
    share = shares[max(np.sum(np.minimum(counts, shares[:, None]).sum(axis=1) <= most) - 1, 0)]
    kept: list[IntArray] = []
    for path in np.flatnonzero(counts):
        rows = np.flatnonzero(data.groups == path)
        kept.append(rows[np.linspace(len(rows) - 1, 0, min(share, len(rows))).astype(np.intp)])
    rows = np.sort(np.concatenate(kept))
    return data.take(rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(np.intp)])
