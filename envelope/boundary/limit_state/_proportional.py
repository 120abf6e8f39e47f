"""Reserve factors where the calculated stress is proportional to the load, without a scan.

Let G(λ) be the multiple that would be on the boundary if the model error kept the value that it has
at the multiple λ. The boundary is where G(λ) = λ. If log G rises more slowly than log λ there is
just one such place, and a few secant steps find it.
"""

from collections.abc import Callable

import numpy as np

from surrogates.base._typing import FloatArray, IntArray

_STEEPEST = 0.7  # slope of log G in log λ. From 1 up, a ray could cross the boundary again.
_GRID = np.linspace(-1.0, 1.0, 65)
_TOLERANCE, _MOST_STEPS = 1e-6, 12
_RAYS_AT_ONCE = 20_000

LogMultiple = Callable[[FloatArray, IntArray], FloatArray]  # log G at the log λ of some rays


def crosses_once(log_multiple: LogMultiple, guess: FloatArray, rays: IntArray) -> bool:
    """Whether these rays each cross the boundary once, near the log multiple ``guess``."""
    at = guess[rays, None] + _GRID
    values = log_multiple(at.ravel(), np.repeat(rays, len(_GRID))).reshape(at.shape)
    gentle = np.diff(values, axis=1) < _STEEPEST * (_GRID[1] - _GRID[0])
    return bool(gentle.all() and np.all(np.abs(values - guess[rays, None]) < _GRID[-1]))


def fixed_points(log_multiple: LogMultiple, guess: FloatArray) -> FloatArray:
    """The log λ of each ray's boundary, from its safe side; NaN where it is not settled."""
    roots = np.full(len(guess), np.nan)
    for start in range(0, len(guess), _RAYS_AT_ONCE):
        rays = np.arange(start, min(start + _RAYS_AT_ONCE, len(guess)))
        at = guess[rays]
        step = gap = log_multiple(at, rays) - at
        for _ in range(_MOST_STEPS):
            settled = np.abs(step) < _TOLERANCE
            roots[rays[settled]] = (at + np.minimum(step, 0.0))[settled]
            going = ~settled & np.isfinite(step)
            if not going.any():
                break
            rays, at, step, before = rays[going], (at + step)[going], step[going], gap[going]
            gap = log_multiple(at, rays) - at
            step = gap / np.clip((before - gap) / step, 1 - _STEEPEST, 10.0)
    return roots
