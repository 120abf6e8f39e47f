"""Joint draws of a limit state's true boundary.

A draw is one population of strength, one effect of the conditions, one error function and one
function from the regressor. Each of the last three is a field of standard scores across the rays.
A score is constant along its ray, while the mean and the standard deviation that it scales vary.
The true stress is evaluated at a few steps along each ray, and interpolated in logarithms.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from envelope.boundary.limit_state._part import Part
from envelope.boundary.limit_state._stress import RegressorStress
from envelope.coupons._strength import divisor
from envelope.elements._error_function import error_correlation
from envelope.elements._error_model import prior_correlation
from surrogates.base._typing import FloatArray, IntArray

_LOG_MULTIPLES = np.array([-2.0, -0.6, -0.25, -0.1, -0.03, 0.0, 0.04, 0.12, 0.3, 0.8])
_LEFT_OUT = 1e-4  # of a score's variance
_CELLS_AT_ONCE = 16_000


def boundary_draws(
    part: Part,
    points: FloatArray,
    ray: IntArray,
    shift: FloatArray,
    strengths: FloatArray,
    rng: np.random.Generator,
) -> FloatArray:
    """The log multiples at which the true stress reaches each of the (count, n) ``strengths``.

    Column j lies on the ray of ``points[ray[j]]``, at a log multiple of about ``shift[j]``.
    """
    space, count, through = part.space, len(strengths), points[ray]
    logs = _LOG_MULTIPLES[:, None] + shift
    if part.region is not None:
        region = part.region.measured_from(space.origin[space.loads])
        with np.errstate(divide="ignore", invalid="ignore"):
            enters, leaves = np.log(region.span(space.rays(through)))
        logs = np.fmax(np.fmin(logs, leaves), np.fmin(enters, 0.0))
    steps = [space.along(through, np.exp(log)) for log in logs]
    stress, stress_std = np.transpose([part.calculated(at) for at in steps], (1, 0, 2))
    error, error_std = np.transpose([part.error_at(at) for at in steps], (1, 0, 2))
    factor, factor_cv = part.scaling(through)
    fields = np.broadcast_arrays(*_score_fields(part, points, count, rng), points[:, 0])[:3]

    def true_stress(step: Any, of_stress: FloatArray, of_error: FloatArray) -> FloatArray:
        """At one step, or at each draw's own step on each ray."""
        at = (step, np.arange(len(ray))) if np.ndim(step) else step
        calculated = (
            stress[at] + stress_std[at] * of_stress if part.stress.uncertain else stress[at]
        )
        return calculated * (1 - error[at] + error_std[at] * of_error)

    draws, size = np.empty(strengths.shape), max(1, _CELLS_AT_ONCE // len(ray))
    for start in range(0, count, size):
        rows = slice(start, start + size)
        of_stress, of_error, of_conditions = (field[rows].take(ray, axis=1) for field in fields)
        allowed = strengths[rows] * factor / divisor(factor_cv, of_conditions)
        drawn = partial(true_stress, of_stress=of_stress, of_error=of_error)
        draws[rows] = _first_root(logs, drawn, allowed)
    return draws


def stress_covariance(part: Part, points: FloatArray) -> FloatArray:
    """A regressor's joint covariance. Its misfit varies with direction as an error would."""
    assert isinstance(part.stress, RegressorStress)
    space = part.space
    misfit = prior_correlation(space.rays(points), space.scale[space.loads])
    return part.stress.covariance(part.inputs(points), misfit)


def low_rank_root(covariance: FloatArray) -> FloatArray:
    """An (n, rank) root that leaves out at most `_LEFT_OUT` of each variance."""
    std = np.sqrt(covariance.diagonal().clip(1e-300))
    correlation = np.clip(covariance / std / std[:, None], -1.0, 1.0)
    np.fill_diagonal(correlation, 1.0)
    factor, pivots, rank, _ = linalg.lapack.dpstrf(correlation, tol=_LEFT_OUT, lower=True)
    root = np.tril(factor)[np.argsort(pivots), :rank]
    return root * (std / np.linalg.norm(root, axis=1))[:, None]


def _score_fields(
    part: Part, points: FloatArray, count: int, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The scores of the regressor, of the error and of the conditions: (count, n) or (count, 1)."""
    space, trend, df = part.space, part.material.trend, part.stress.df
    of_stress = of_error = np.zeros((count, 1))
    if part.stress.uncertain:
        of_stress = _scores(stress_covariance(part, points), count, rng)
        if np.isfinite(df):
            of_stress *= np.sqrt(df / rng.chisquare(df, (count, 1)))
    if part.error is not None:
        loads, scale = part.error_loads(part.loads(points)), space.scale[space.loads]
        of_error = _scores(
            error_correlation(part.error, loads, part.error_loads(scale)), count, rng
        )
    if trend is None:
        return of_stress, of_error, rng.standard_normal((count, 1))
    return of_stress, of_error, trend.scores(space.coupon_conditions(points), count, rng)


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
    # Beyond the steps the line is extended, where the stress rises. Otherwise there is no root.
    rises = (high > low) & (allowed > 0)
    root = np.where((passed == 0) & ~rises, logs[0] - 8, root)
    root = np.where(safe & ~rises, logs[-1] + 0.5, root)
    return np.where(safe & (stress(len(logs) - 1) <= 0), np.inf, root)  # compression never fails
