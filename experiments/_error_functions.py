"""Campaigns of element tests on generated error functions."""

import warnings

import numpy as np

from envelope import AssumptionWarning, ErrorFunctionGP
from surrogates.base._typing import FloatArray

_WAVES, _READINGS, _QUERIES = 100, 6, 200


def off_path_coverage(
    rng: np.random.Generator, n_loads: int, length: float, n_paths: int, campaigns: int
) -> tuple[float, float]:
    """The share of random directions where a one-sided 95% bound holds, and their mean std.

    Each error function has sd 0.1 and a Gaussian correlation of ``length`` radians in direction.
    It is as likely as its negative, so both are tried.
    """
    shares, stds = [], []
    for _ in range(campaigns):
        directions = _unit(rng.normal(size=(n_paths + _QUERIES, n_loads)))
        waves = rng.normal(size=(n_loads, _WAVES)) / length
        phases = directions @ waves + rng.uniform(0, 2 * np.pi, _WAVES)
        errors = 0.1 * np.sqrt(2 / _WAVES) * np.cos(phases).sum(axis=1)
        paths = np.repeat(np.arange(n_paths), _READINGS)
        loads = directions[paths] * np.tile(np.linspace(0.2, 1, _READINGS), n_paths)[:, None]
        for signed in (errors, -errors):
            with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
                model = ErrorFunctionGP(load_scale=1.0).fit(loads, signed[paths], paths)
            mean, std = model.predict(directions[n_paths:], return_std=True)
            shares.append(np.mean(signed[n_paths:] >= mean - 1.645 * std))
            stds.append(std.mean())
    return float(np.mean(shares)), float(np.mean(stds))


def _unit(rows: FloatArray) -> FloatArray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
