"""Roots and peaks of many functions at once."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import elementwise

from surrogates.base._typing import FloatArray


def solve_increasing(
    function: Callable[..., FloatArray],
    guess: FloatArray,
    *args: np.ndarray,
    limits: tuple[float, float] = (-200.0, 200.0),
    tolerance: float = 1e-13,
) -> FloatArray:
    """Solve ``function(x, *args) = 0`` row by row, for an x whose natural size is about 1.

    A root beyond ``limits`` is returned as that limit.
    """
    near = np.clip(guess, *limits)
    direction = np.where(function(near, *args) < 0, 1.0, -1.0)
    far, active, step = near.copy(), np.arange(len(near)), 0.25
    bracketed = np.zeros(len(near), dtype=bool)
    while len(active):
        near[active] = far[active]
        far[active] = np.clip(near[active] + step * direction[active], *limits)
        below = function(far[active], *(arg[active] for arg in args)) < 0
        bracketed[active] = below != (direction[active] > 0)
        active = active[~bracketed[active] & (far[active] != near[active])]
        step *= 3
    if bracketed.any():
        far[bracketed] = elementwise.find_root(
            function,
            (np.minimum(near, far)[bracketed], np.maximum(near, far)[bracketed]),
            args=tuple(arg[bracketed] for arg in args),
            tolerances={"xatol": tolerance, "fatol": 0.0},
        ).x
    return far


def around_peak(
    log_function: Callable[[FloatArray], FloatArray],
    low: FloatArray,
    high: FloatArray,
    steps: int,
    zooms: int = 3,
) -> FloatArray:
    """An even grid in each row, across the part of a single peak that is within e⁻³⁰ of its top.

    ``low`` and ``high`` are columns that enclose the peak.
    """
    for _ in range(zooms):
        step = (high - low) / 32
        nodes = low + step * np.arange(33)
        values = log_function(nodes)
        matters = values >= values.max(axis=1, keepdims=True) - 30
        low = np.where(matters, nodes, np.inf).min(axis=1, keepdims=True) - step
        high = np.where(matters, nodes, -np.inf).max(axis=1, keepdims=True) + step
    return low + (high - low) / steps * np.arange(steps + 1)
