"""The error function: a Gaussian process in the direction and the size of the load.

In units of the prior's standard deviation, a reading on load path j is

    e = b + g(direction, log magnitude) + the offset of specimen j + scatter + noise.

g has unit variance, and its kernel is Matérn 3/2 in direction times Matérn 5/2 in log magnitude
(Rasmussen and Williams 2006, Eq. 4.17). Park 2016 has a Gaussian kernel in the loads, and no b.

b is a bias that all loads share. It is estimated only where the tests agree that the stress model
is unconservative. So a shortfall lowers the whole envelope, and a favourable test gains load only
near its own path.

The length scale in direction, the offsets' variance and b come from whole paths. A path counts
once, however many readings it has: readings that agree along a path are no evidence that the error
agrees across paths. The other hyperparameters maximise a penalised marginal likelihood.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from envelope.elements._error_frame import LoadFrame, load_frame
from surrogates.base._directions import Frame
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
_PENALTY = 1.5  # the gain in log evidence that halving a length scale, or any scatter, must give
_JITTER = 1e-8
_EXACT_ROWS, _TUNING_ROWS, _CANDIDATE_ROWS = 32, 150, 1000

# Lengths in direction are chords of the unit sphere: radians, for small angles.
_CAUTIOUS_LENGTH = 0.45  # until paths show otherwise; bounds then hold for errors as rough as 20°
_LENGTHS = _CAUTIOUS_LENGTH * 2.0 ** (np.arange(-8, 13) / 4)
_PRIOR_MEDIAN, _PRIOR_LOG_STD = 0.8, 0.7  # the lognormal prior of that length
_QUANTILE = 0.2  # of its posterior, which is used: too long a length is the unsafe error
_LONGEST = 1.0  # the opposite direction stays unknown
_SAME_DIRECTION = 0.1  # paths this near are repeats of one test
_MOST_DIRECTIONS = 200


class Survey(NamedTuple):
    """What whole load paths say, with each path counted once."""

    n_directions: int  # distinct ones
    length: float  # the longest length scale in direction that they support
    offset: float  # the variance between paths that share a direction
    bias: float  # the mean of b, which is zero or below
    bias_variance: float


@dataclass(frozen=True)
class ErrorModel:
    """The error function after the tests."""

    frame: LoadFrame
    polar: bool
    posterior: Posterior  # of g
    scatter: float  # between readings and between specimens, beyond the stated noise
    survey: Survey
    log_evidence: float

    def moments(self, loads: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the mean and the variance. Scatter is added as far as the tests apply."""
        mean, variance = self.posterior.moments(self._points(loads))
        relevance = self.frame.relevance(loads)
        known = relevance**2 * (1 - variance)
        unknown = (1 - known) * (1 + self.survey.bias_variance)
        return self.survey.bias + relevance * mean, unknown + known * self.scatter**2

    def covariance(self, loads: FloatArray, prior: FloatArray) -> FloatArray:
        """Return the joint covariance. Where the tests do not apply, it is that of ``prior``."""
        joint = self.posterior.covariance(self._points(loads))
        relevance = self.frame.relevance(loads)
        beyond = np.sqrt((1 - relevance**2).clip(0))
        known = relevance**2 * (1 - joint.diagonal()).clip(0)
        offset = self.scatter * np.sqrt(known)  # of one part
        bias = np.sqrt(self.survey.bias_variance * (1 - known))
        joint *= np.outer(relevance, relevance)
        joint += np.outer(beyond, beyond) * prior
        return joint + np.outer(offset, offset) + np.outer(bias, bias)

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
    survey = _survey_paths(data, noise)
    floor = noise**2 + _JITTER
    if polar:
        # A path that seems to change direction may be a wobble that the frame has magnified.
        curved = load_scale is None and _changes_direction(data)
        magnitudes = _MAGNITUDE_LENGTHS[1:] if curved else _MAGNITUDE_LENGTHS
        choice = _choose_polar(_thinned(data, _TUNING_ROWS), floor, survey, magnitudes)
    else:
        data = replace(tests, points=frame.scaled(tests.points).round(10)).in_order()
        choice = _choose_rbf(_thinned(data, _TUNING_ROWS), floor, survey.offset)
        survey = survey._replace(bias=0.0, bias_variance=0.0)

    data = replace(data, values=data.values - survey.bias)
    scatter = max(choice.scatter, _repeat_scatter(data, floor))
    posterior = _condition(choice.kernel, data, floor + scatter, choice.offset)
    if len(data) > _TUNING_ROWS:  # the rows left out of the tuning may disagree with the rest
        misfit = np.mean((data.values - posterior.mean(data.points)) ** 2) - choice.offset
        if misfit > 1.5 * (floor + scatter):
            scatter = misfit - floor
            posterior = _condition(choice.kernel, data, floor + scatter, choice.offset)
    evidence = choice.log_evidence / min(len(data), _TUNING_ROWS)
    total = float(np.sqrt(scatter + choice.offset))
    return ErrorModel(frame, polar, posterior, total, survey, evidence)


def _changes_direction(data: Observations) -> bool:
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
        choice = _best_scatter(
            Kernel("matern32", lengths, last="matern52"), data, floor, survey.offset
        )
        penalty = _PENALTY * (halvings + steps)
        choices.append(choice._replace(log_evidence=choice.log_evidence - penalty))
    return max(choices, key=lambda choice: choice.log_evidence)


def _choose_rbf(data: Observations, floor: float, offset: float) -> _Choice:
    """Maximum likelihood as in Park 2016: one length scale for all loads, then each in turn."""

    def best(candidates: list[FloatArray]) -> _Choice:
        choices = [
            _best_scatter(Kernel("rbf", lengths), data, floor, offset) for lengths in candidates
        ]
        return max(choices, key=lambda choice: round(choice.log_evidence, 6))

    n_loads = data.points.shape[1]
    choice = best([np.full(n_loads, length) for length in _RBF_LENGTHS])
    for load in np.eye(n_loads, dtype=bool):
        choice = best([np.where(load, length, choice.kernel.length) for length in _RBF_LENGTHS])
    return choice


def _best_scatter(kernel: Kernel, data: Observations, floor: float, offset: float) -> _Choice:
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


def prior_correlation(loads: FloatArray, scale: FloatArray) -> FloatArray:
    """How alike the errors are at these loads, by their directions, where no test has shown it."""
    directions = Frame.scaled(scale).directions(loads)
    return Kernel("matern32", np.array([_CAUTIOUS_LENGTH])).correlation(directions, directions)


def _survey_paths(data: Observations, noise: float) -> Survey:
    """Summarise readings at polar points, sorted by magnitude, with errors in prior units."""
    _, last, paths, counts = np.unique(
        data.groups[::-1], return_index=True, return_inverse=True, return_counts=True
    )
    peaks = len(data) - 1 - last
    order = np.argsort(peaks)
    directions = data.points[peaks[order], :-1]
    errors = (np.bincount(paths, data.values[::-1]) / counts)[order]
    variances = noise**2 / counts[order]

    firsts, groups = np.unique(_first_in_direction(directions), return_inverse=True)
    sizes = np.bincount(groups)
    means = np.bincount(groups, errors) / sizes
    repeats = len(errors) - len(firsts)
    spread = np.sum((errors - means[groups]) ** 2) / max(repeats, 1)
    offset = float(max(spread - variances.mean(), 0.0))
    variances = (np.bincount(groups, variances) / sizes + offset) / sizes
    some = slice(_MOST_DIRECTIONS)
    summary = directions[firsts][some], means[some], variances[some]
    length = _supported_length(*summary)
    return Survey(len(firsts), length, offset, *_shared_shortfall(*summary, length))


def _first_in_direction(directions: FloatArray) -> IntArray:
    """For each path, the first path that runs in much the same direction."""
    firsts = np.full(len(directions), -1)
    for path, direction in enumerate(directions):
        if firsts[path] < 0:
            near = np.linalg.norm(directions - direction, axis=1) < _SAME_DIRECTION
            firsts[near & (firsts < 0)] = path
    return firsts


def _supported_length(directions: FloatArray, errors: FloatArray, variances: FloatArray) -> float:
    """A low quantile of the length scale's posterior, with a limit that grows with the paths."""
    if len(errors) == 1:
        return _CAUTIOUS_LENGTH
    covariances = np.array([_covariance(directions, variances, length) for length in _LENGTHS])
    misfit = np.linalg.solve(covariances, errors) @ errors + np.linalg.slogdet(covariances)[1]
    misfit += (np.log(_LENGTHS / _PRIOR_MEDIAN) / _PRIOR_LOG_STD) ** 2
    cumulative = np.cumsum(np.exp(-0.5 * (misfit - misfit.min())))
    supported = _LENGTHS[np.searchsorted(cumulative, _QUANTILE * cumulative[-1])]
    return float(min(supported, _CAUTIOUS_LENGTH * np.sqrt(len(errors) / 2), _LONGEST))


def _shared_shortfall(
    directions: FloatArray, errors: FloatArray, variances: FloatArray, length: float
) -> tuple[float, float]:
    """The posterior mean and variance of the bias b, by empirical Bayes; zeros if it is favourable.

    The generalised least-squares mean m of the paths has the variance v if there is no bias. The
    likeliest prior variance of b is then m² − v, and none if that is negative.
    """
    weights = np.linalg.solve(_covariance(directions, variances, length), np.ones(len(errors)))
    variance = 1 / weights.sum()
    mean = variance * (weights @ errors)
    if mean > -np.sqrt(variance):
        return 0.0, 0.0
    share = 1 - variance / mean**2
    return float(share * mean), float(share * variance)


def _covariance(directions: FloatArray, variances: FloatArray, length: float) -> FloatArray:
    kernel = Kernel("matern32", np.array([length]))
    return kernel(directions, directions) + np.diag(variances + 1e-4)
