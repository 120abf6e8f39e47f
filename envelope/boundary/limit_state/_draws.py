"""Joint draws of a limit state's true boundary, for a confidence over the whole envelope.

A draw is one quantile of the coupons' population, one effect of the conditions, one error function
and one function from the regressor. Each of the last three is a field of standard scores across the
rays. A score is held along its ray, while the mean and the doubt that it scales change as they do.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from envelope.boundary.limit_state._part import Part
from envelope.boundary.limit_state._regressor_stress import RegressorStress
from envelope.coupons._population import divisor
from envelope.elements._error_directions import prior_correlation
from envelope.elements._error_function import error_correlation
from surrogates.base._typing import FloatArray

_LOG_MULTIPLES = np.array([-2.0, -0.6, -0.25, -0.1, -0.03, 0.0, 0.04, 0.12, 0.3, 0.8])
_LEFT_OUT = 1e-4  # of a score's variance
_CELLS_AT_ONCE = 16_000


def boundary_draws(
    part: Part, points: FloatArray, strengths: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """The log reserve factors of points near the boundary, a row for each of ``strengths``."""
    space, count = part.space, len(strengths)
    logs = np.tile(_LOG_MULTIPLES[:, None], len(points))
    if part.region is not None:
        region = part.region.measured_from(space.origin[space.loads])
        with np.errstate(divide="ignore", invalid="ignore"):
            enters, leaves = np.log(region.span(space.rays(points)))
        logs = np.fmax(np.fmin(logs, leaves), np.fmin(enters, 0.0))
    steps = [space.along(points, np.exp(log)) for log in logs]
    stress, stress_std = np.transpose([part.calculated(at) for at in steps], (1, 0, 2))
    error, error_std = np.transpose([part.error_at(at) for at in steps], (1, 0, 2))
    factor, doubt = part.scaling(points)
    of_stress, of_error = _stress_scores(part, points, count, rng), np.zeros((count, 1))
    if part.error is not None:
        loads, scale = part.error_loads(part.loads(points)), space.scale[space.loads]
        correlation = error_correlation(part.error, loads, part.error_loads(scale))
        of_error = _scores(correlation, count, rng)
    if part.material.trend is None:
        of_conditions = rng.standard_normal((count, 1))
    else:
        of_conditions = part.material.trend.scores(space.coupon_conditions(points), count, rng)

    def true_stress(step: Any, rows: slice) -> FloatArray:
        """At one step, or at each draw's own step on each ray."""
        at = (step, np.arange(len(points))) if np.ndim(step) else step
        calculated = stress[at]
        if part.stress.uncertain:
            calculated = calculated + stress_std[at] * of_stress[rows]
        return calculated * (1 - error[at] + error_std[at] * of_error[rows])

    draws, size = np.empty((count, len(points))), max(1, _CELLS_AT_ONCE // len(points))
    for start in range(0, count, size):
        rows = slice(start, start + size)
        allowed = strengths[rows, None] * factor / divisor(doubt, of_conditions[rows])
        draws[rows] = _first_root(logs, partial(true_stress, rows=rows), allowed)
    return draws


def stress_covariance(part: Part, points: FloatArray) -> FloatArray:
    """A regressor's joint doubt. Its misfit is taken to vary with direction as an error would."""
    assert isinstance(part.stress, RegressorStress)
    space = part.space
    misfit = prior_correlation(space.rays(points), space.scale[space.loads])
    return part.stress.covariance(part.inputs(points), misfit)


def low_rank_root(covariance: FloatArray) -> FloatArray:
    """An (n, rank) root that carries all but a trifle of each variance."""
    std = np.sqrt(covariance.diagonal().clip(1e-300))
    correlation = np.clip(covariance / std / std[:, None], -1.0, 1.0)
    np.fill_diagonal(correlation, 1.0)
    factor, pivots, rank, _ = linalg.lapack.dpstrf(correlation, tol=_LEFT_OUT, lower=True)
    root = np.tril(factor)[np.argsort(pivots), :rank]
    return root * (std / np.linalg.norm(root, axis=1))[:, None]


def _stress_scores(
    part: Part, points: FloatArray, count: int, rng: np.random.Generator
) -> FloatArray:
    if not part.stress.uncertain:
        return np.zeros((count, 1))
    scores, df = _scores(stress_covariance(part, points), count, rng), part.stress.df
    return scores if np.isinf(df) else scores * np.sqrt(df / rng.chisquare(df, (count, 1)))


def _scores(covariance: FloatArray, count: int, rng: np.random.Generator) -> FloatArray:
    """(count, n) standard normal scores that are correlated as this covariance says."""
    root = low_rank_root(covariance)
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return rng.standard_normal((count, root.shape[1])) @ root.T


def _first_root(
    logs: FloatArray, stress: Callable[[Any], FloatArray], allowed: FloatArray
) -> FloatArray:
    """Where each draw's stress first reaches the allowed one, between (steps, rays) logs."""
    safe, passed = np.ones(allowed.shape, dtype=bool), np.zeros(allowed.shape, dtype=np.int8)
    for step in range(len(logs)):
        safe &= stress(step) < allowed
        passed += safe
    after, rays = passed.clip(1, len(logs) - 1).astype(np.intp), np.arange(logs.shape[1])
    left, right = logs[after - 1, rays], logs[after, rays]
    with np.errstate(divide="ignore", invalid="ignore"):
        low, high = (np.log((stress(step) / allowed).clip(1e-300)) for step in (after - 1, after))
        root = left + (right - left) * low / (low - high)
    # A boundary that lies off the steps needs only to be placed on the right side of any band.
    return np.where(passed == 0, -10.0, np.where(safe, logs[-1] + 0.5, root))
