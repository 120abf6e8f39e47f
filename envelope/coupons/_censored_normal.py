"""A normal sample with run-outs: its maximum-likelihood fit and a lower tolerance bound.

With v = 1/σ and θ = μ/σ the log likelihood is concave. The bound is a quantile of the posterior
under the prior 1/σ. Like the Weibull one it is exact when testing stops at a set number of
failures, and close when it stops at a set load.
"""

import numpy as np
from scipy import integrate, optimize, special

from surrogates.base._typing import BoolArray, FloatArray


class CensoredNormal:
    """The fit of at least two failures that differ, and of run-outs that survived their values."""

    def __init__(self, values: FloatArray, run_out: BoolArray) -> None:
        failures = values[~run_out]
        self._failures, self._origin = failures.size, failures.mean()
        self._unit = np.ptp(values[values >= failures.min()])
        self._squares = np.sum(((failures - self._origin) / self._unit) ** 2)
        self._limits, self._counts = np.unique(
            (values[run_out] - self._origin) / self._unit, return_counts=True
        )
        best = optimize.minimize_scalar(self._profile_loss, (0.0, 1.0))
        self._log_v = float(best.x)
        v = np.exp([self._log_v])
        self.std = float(self._unit / v[0])
        self.mean = float(self._origin + self.std * self._mode(v)[0][0])

    def lower_bound(self, content: float, confidence: float) -> float:
        """The value that ``content`` of the population exceeds, with that confidence."""
        z, width = special.ndtri(content), self._failures**-0.5
        # Both grids are even in asinh, so they are fine at the peak and reach far into the tails.
        across = np.linspace(-4.2, 2.8, 121)
        along = np.linspace(-3.6, 3.6, 151)
        v = np.exp(self._log_v + width * np.sinh(across))
        mode, spread = self._mode(v)
        theta = mode[:, None] + spread[:, None] * np.sinh(along)
        logs = self._log_likelihood(theta, v[:, None])
        logs += np.log(spread / v * np.cosh(across))[:, None] + np.log(np.cosh(along))
        below = integrate.cumulative_simpson(np.exp(logs - logs.max()), axis=1, initial=0)
        rows, total = np.arange(v.size), below[:, -1].sum()

        def excess_risk(stretched: float) -> float:
            offset = np.arcsinh((v * np.sinh(stretched) + z - mode) / spread)
            position = np.interp(offset, along, np.arange(along.size) * (1 - 1e-12))
            cell, part = position.astype(np.intp), position % 1
            mass = (1 - part) @ below[rows, cell] + part @ below[rows, cell + 1]
            return float(mass / total - (1 - confidence))

        return float(self._origin + self._unit * np.sinh(optimize.brentq(excess_risk, -80, 80)))

    def _log_likelihood(self, theta: FloatArray, v: FloatArray) -> FloatArray:
        logs = self._failures * (np.log(v) - theta**2 / 2) - self._squares * v**2 / 2
        for limit, count in zip(self._limits, self._counts, strict=True):
            logs += count * special.log_ndtr(theta - v * limit)
        return logs

    def _mode(self, v: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The most likely θ at each v, by Newton's method, and the spread about it."""
        theta = np.zeros_like(v)
        for _ in range(100):
            margin = theta[:, None] - v[:, None] * self._limits
            hazard = np.sqrt(2 / np.pi) / special.erfcx(np.maximum(-margin / np.sqrt(2), -25))
            curvature = self._failures + np.clip(hazard * (hazard + margin), 0, 1) @ self._counts
            step = (hazard @ self._counts - self._failures * theta) / curvature
            theta += step
            if np.all(np.abs(step) <= 1e-11 * (1 + np.abs(theta))):
                break
        return theta, curvature**-0.5

    def _profile_loss(self, log_v: float) -> float:
        v = np.exp([log_v])
        return -float(self._log_likelihood(self._mode(v)[0], v)[0])
