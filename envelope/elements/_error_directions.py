"""What whole load paths say about how fast the error changes with direction.

A path counts once, however many readings it has: readings that agree along a path are no evidence
that the error agrees across paths, though a likelihood over all of them says that they are.
"""

from typing import NamedTuple

import numpy as np

from surrogates.base._directions import Frame
from surrogates.base._gp import Observations
from surrogates.base._kernels import Kernel
from surrogates.base._typing import FloatArray, IntArray

# Lengths are chords of the unit sphere: radians, for small angles.
CAUTIOUS_LENGTH = 0.45
_LENGTHS = CAUTIOUS_LENGTH * 2.0 ** (np.arange(-8, 13) / 4)
_PRIOR_MEDIAN, _PRIOR_LOG_STD = 0.8, 0.7
_QUANTILE = 0.2
_LONGEST = 1.0  # the opposite direction stays unknown
_SAME_DIRECTION = 0.1
_MOST_DIRECTIONS = 200


class Survey(NamedTuple):
    """The evidence of the paths."""

    n_directions: int  # distinct ones
    length: float  # the longest length scale in direction that they support
    offset: float  # the variance between paths that share a direction


def prior_correlation(loads: FloatArray, scale: FloatArray) -> FloatArray:
    """How alike the errors are at these loads, by their directions, where no test has shown it."""
    directions = Frame.scaled(scale).directions(loads)
    return Kernel("matern32", np.array([CAUTIOUS_LENGTH])).correlation(directions, directions)


def survey_paths(data: Observations, noise: float) -> Survey:
    """Summarise readings at polar points, sorted by magnitude, with errors in prior units."""
    _, last, paths, counts = np.unique(
        data.groups[::-1], return_index=True, return_inverse=True, return_counts=True
    )
    if len(counts) == 1:
        return Survey(1, CAUTIOUS_LENGTH, 0.0)
    peaks = len(data) - 1 - last
    order = np.argsort(peaks)
    directions = data.points[peaks[order], :-1]
    errors = (np.bincount(paths, data.values[::-1]) / counts)[order]
    doubts = noise**2 / counts[order]

    leaders, bundles = np.unique(_leaders(directions), return_inverse=True)
    sizes = np.bincount(bundles)
    means = np.bincount(bundles, errors) / sizes
    repeats = len(errors) - len(leaders)
    spread = np.sum((errors - means[bundles]) ** 2) / max(repeats, 1)
    offset = float(max(spread - doubts.mean(), 0.0))
    doubts = (np.bincount(bundles, doubts) / sizes + offset) / sizes
    some = slice(_MOST_DIRECTIONS)
    length = _supported_length(directions[leaders][some], means[some], doubts[some])
    return Survey(len(leaders), length, offset)


def _leaders(directions: FloatArray) -> IntArray:
    """For each path, the first path that runs in much the same direction."""
    leaders = np.full(len(directions), -1)
    for path, direction in enumerate(directions):
        if leaders[path] < 0:
            near = np.linalg.norm(directions - direction, axis=1) < _SAME_DIRECTION
            leaders[near & (leaders < 0)] = path
    return leaders


def _supported_length(directions: FloatArray, errors: FloatArray, doubts: FloatArray) -> float:
    """A low quantile of the length scale's posterior, which may grow only with the paths."""
    if len(errors) == 1:
        return CAUTIOUS_LENGTH
    kernels = [Kernel("matern32", np.full(directions.shape[1], length)) for length in _LENGTHS]
    covariances = np.array([k(directions, directions) for k in kernels]) + np.diag(doubts + 1e-4)
    misfit = np.linalg.solve(covariances, errors) @ errors + np.linalg.slogdet(covariances)[1]
    misfit += (np.log(_LENGTHS / _PRIOR_MEDIAN) / _PRIOR_LOG_STD) ** 2
    cumulative = np.cumsum(np.exp(-0.5 * (misfit - misfit.min())))
    supported = _LENGTHS[np.searchsorted(cumulative, _QUANTILE * cumulative[-1])]
    return float(min(supported, CAUTIOUS_LENGTH * np.sqrt(len(errors) / 2), _LONGEST))
