"""A first fit with few parameters, which gives the full model its frame and its starting point."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from surrogates.base._directions import Frame, polar
from surrogates.base._ellipsoid import AxisEllipsoid
from surrogates.base._typing import FloatArray
from surrogates.regression.radial import _law

_LAW_STD = {"straight": 4.0, "powers": 0.5, "bends": 0.3}
_SIZE_STD, _LEAN_STD, _COUPLING_STD = 1.0, 0.4, 0.25
_LEAST_MISFIT = 0.02  # what two imagined runs miss by, so that few runs are not fitted exactly
_GAUGE_STD = 0.03
_STEPS = 30


@dataclass(frozen=True)
class Pilot:
    """Utilisation = an ellipsoid's norm + a linear lean, which also covers cylinders and planes."""

    ellipsoid: AxisEllipsoid
    lean: FloatArray
    law: FloatArray

    @cached_property
    def frame(self) -> Frame:
        return self.ellipsoid.geometry.even_frame

    def utilisation(self, rays: FloatArray) -> FloatArray:
        return np.exp(self.frame.polar(rays)[0]) + rays @ self.lean

    def folded(self, rays: FloatArray) -> FloatArray:
        """Unit directions with the sign of every load dropped."""
        return polar(np.abs(rays) * np.exp(self.ellipsoid.size))[1]


def fit_pilot(rays: FloatArray, values: FloatArray, trend: FloatArray) -> Pilot:
    """Damped Gauss-Newton steps on rays and values of about unit size.

    ``trend`` holds features of the conditions, which scale the utilisation. Their weights keep the
    conditions from distorting the frame, and are found again later.
    """
    problem = _Problem(rays, values, trend)
    parameters, misfit = problem.start(), 0.1
    for _ in range(_STEPS):
        misses, jacobian, slope = problem.linearise(parameters)
        spread = np.sqrt(slope**2 + np.mean(slope**2) + 1e-4)
        std = np.r_[misfit * spread, _GAUGE_STD]
        weighted = jacobian / std[:, None]
        precision = weighted.T @ weighted + np.diag(problem.precision)
        covariance = linalg.solve(
            precision, np.eye(len(precision)), check_finite=False, assume_a="pos"
        )
        pull = misses / std @ weighted - problem.precision * parameters
        step = covariance @ pull
        gain = pull @ step
        cost = problem.cost(parameters, std)
        step /= max(1.0, np.abs(step[: problem.law.start]).max())
        for _ in range(8):
            if problem.cost(parameters + step, std) < cost:
                parameters = parameters + step
                break
            step /= 2
        left = len(std) - len(step) + problem.precision @ covariance.diagonal()
        squares = np.sum((problem.misses(parameters)[:-1] / spread) ** 2)
        before, misfit = misfit, np.sqrt((squares + 2 * _LEAST_MISFIT**2) / (max(left, 0) + 2))
        if gain < 0.3 and abs(np.log(misfit / before)) < 0.1:
            break
    return problem.pilot(parameters)


class _Problem:
    """The parameters are the sizes, lean and couplings, then the conditions', then the law."""

    def __init__(self, rays: FloatArray, values: FloatArray, trend: FloatArray) -> None:
        d = rays.shape[1]
        self.rays = np.where(rays.any(axis=1, keepdims=True), rays, 1e-12)
        self.values, self.trend = values, trend
        self.lean = slice(d, 2 * d)
        self.conditions = slice(d * (d + 3) // 2, d * (d + 3) // 2 + trend.shape[1])
        self.law = slice(self.conditions.stop, None)
        std = [_SIZE_STD, _LEAN_STD, _COUPLING_STD, 0.3, *_LAW_STD.values()]
        counts = [d, d, d * (d - 1) // 2, trend.shape[1]]
        counts += [_law.GROUPS[name].stop - _law.GROUPS[name].start for name in _LAW_STD]
        self.precision = np.repeat(std, counts) ** -2.0

    def start(self) -> FloatArray:
        """A sphere and a lean, in the proportions of a linear regression on them."""
        n, d = self.rays.shape
        norm = np.linalg.norm(self.rays, axis=1)
        design = np.column_stack([np.ones(n), norm, self.rays])
        ridge = np.diag(np.r_[1e-3, 1e-3, np.full(d, 0.1)])
        weights = np.linalg.solve(design.T @ design + ridge, self.values @ design)
        gain = np.copysign(np.sqrt(np.mean((design[:, 1:] @ weights[1:]) ** 2)) + 1e-3, weights[1])
        parameters = np.zeros(len(self.precision))
        parameters[:d] = np.log(max(weights[1] / gain, 0.1))
        parameters[self.lean] = weights[2:] / gain
        parameters[self.law][:3] = weights[0], gain, gain
        return parameters

    def pilot(self, parameters: FloatArray) -> Pilot:
        centred = parameters[: self.conditions.start].copy()
        centred[self.lean] = 0.0
        ellipsoid = AxisEllipsoid(centred, self.rays.shape[1])
        return Pilot(ellipsoid, parameters[self.lean], parameters[self.law])

    def misses(self, parameters: FloatArray) -> FloatArray:
        """The residuals, and last that of the rule that the utilisation's mean square is 1."""
        factor = np.exp(self.trend @ parameters[self.conditions])
        f = factor * self.pilot(parameters).utilisation(self.rays)
        return np.r_[self.values - _law.features(f) @ parameters[self.law], 1 - np.mean(f**2)]

    def cost(self, parameters: FloatArray, std: FloatArray) -> float:
        misses = self.misses(parameters) / std
        return float(misses @ misses + self.precision @ parameters**2)

    def linearise(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The `misses`, minus their derivatives, and the slope in log load at each run."""
        pilot = self.pilot(parameters)
        log_norm, by_shape = pilot.ellipsoid.linearise(self.rays)
        norm, factor = np.exp(log_norm), np.exp(self.trend @ parameters[self.conditions])
        by_shape *= norm[:, None]
        by_shape[:, self.lean] = self.rays
        f = factor * (norm + self.rays @ pilot.lean)
        features, rate = _law.features(f), _law.gradient(pilot.law, f)
        by_f = np.hstack([factor[:, None] * by_shape, f[:, None] * self.trend])
        gauge = np.r_[2 * f @ by_f / len(f), np.zeros(_law.WIDTH)]
        jacobian = np.vstack([np.hstack([rate[:, None] * by_f, features]), gauge])
        return np.r_[self.values - features @ pilot.law, 1 - np.mean(f**2)], jacobian, rate * f
