"""The law of a response, and a pilot fit that gives the full model its frame and its start.

The pilot has few parameters. For a load x, with features c of its conditions,

    f = (‖A x‖ + b·x) · exp(γ·c),    y = g(f) + noise.

The utilisation f is an ellipsoid's norm with a tilt b, and is linear along every ray. The law g is
linear in its weights: a cubic for each sign of f, and a Chebyshev series of bends. The most
probable parameters under normal priors are found by damped Gauss-Newton steps.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg

from surrogates.base._directions import Frame, polar
from surrogates.base._ellipsoid import AxisEllipsoid
from surrogates.base._typing import FloatArray

_BENDS = 14
_DECAY = np.arange(1, _BENDS + 1) ** -2.0
_SERIES = np.vstack([np.zeros(_BENDS), np.diag(_DECAY)])  # Chebyshev coefficients, a column a bend

# The columns of `law_features`, in groups that share a prior.
LAW_GROUPS = {"straight": slice(0, 3), "powers": slice(3, 7), "bends": slice(7, 7 + _BENDS)}
LAW_WIDTH = 7 + _BENDS

# The standard deviations of the pilot's normal priors, for loads and values of about unit size.
# They are wide, so that few runs can find a part that is far stronger in one sign of a load.
_LAW_STD = {"straight": 4.0, "powers": 0.5, "bends": 0.3}
_SIZE_STD, _TILT_STD, _COUPLING_STD, _CONDITION_STD = 2.0, 1.0, 0.6, 0.3
_LEAST_MISFIT = 0.02  # what two imagined runs miss by, so that few runs are not fitted exactly
_GAUGE_STD = 0.03  # of the utilisation's mean square about 1
_STEPS = 30


def law_features(f: FloatArray) -> FloatArray:
    """A constant, powers of each sign of ``f``, and smooth changes of slope where it is positive.

    Each sign has its own powers, so a mode may be flat, signed or weaker when it is reversed.
    """
    up, down = np.maximum(f, 0.0), np.minimum(f, 0.0)
    bends = up[:, None] * chebyshev.chebvander(squeezed(up), _BENDS)[:, 1:] * _DECAY
    powers = up**2, up**3 / 3, down**2, down**3 / 3
    return np.column_stack([np.ones(len(f)), up, down, *powers, bends])


def law_value(law: FloatArray, f: FloatArray) -> FloatArray:
    """``law_features(f) @ law``, for ``f`` of any shape."""
    up, down = np.maximum(f, 0.0), np.minimum(f, 0.0)
    bends = chebyshev.chebval(squeezed(up), _SERIES @ law[LAW_GROUPS["bends"]])
    rising = law[1] + bends + up * (law[3] + up * law[4] / 3)
    return law[0] + up * rising + down * (law[2] + down * (law[5] + down * law[6] / 3))


def law_slope(law: FloatArray, f: FloatArray) -> FloatArray:
    """The derivative of the law in ``f``."""
    step = 1e-5
    below, above = law_value(law, np.array([f - step, f + step]))
    return (above - below) / (2 * step)


def squeezed(up: FloatArray) -> FloatArray:
    """From zero load to an infinite one, as −1 to 1."""
    return (up - 1) / (up + 1)


@dataclass(frozen=True)
class Pilot:
    """Utilisation = an ellipsoid's norm + a linear tilt, which also covers cylinders and planes."""

    ellipsoid: AxisEllipsoid
    tilt: FloatArray
    law: FloatArray

    @cached_property
    def frame(self) -> Frame:
        return self.ellipsoid.geometry.even_frame

    def utilisation(self, rays: FloatArray) -> FloatArray:
        return np.exp(self.frame.polar(rays)[0]) + rays @ self.tilt

    def folded(self, rays: FloatArray) -> FloatArray:
        """Unit directions with the sign of every load dropped."""
        return polar(np.abs(rays) * np.exp(self.ellipsoid.size))[1]


def fit_pilot(rays: FloatArray, values: FloatArray, trend: FloatArray, *, tilted: bool) -> Pilot:
    """Damped Gauss-Newton steps on rays and values of about unit size.

    ``trend`` holds features of the conditions, which scale the utilisation. Their weights keep the
    conditions from distorting the frame, and are found again later.
    """
    problem = _Problem(rays, values, trend, tilted)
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
        gradient = misses / std @ weighted - problem.precision * parameters
        step = covariance @ gradient
        gain = gradient @ step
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
    """The parameters are the sizes, tilt and couplings, then the conditions', then the law."""

    def __init__(
        self, rays: FloatArray, values: FloatArray, trend: FloatArray, tilted: bool
    ) -> None:
        d = rays.shape[1]
        self.rays = np.where(rays.any(axis=1, keepdims=True), rays, 1e-12)
        self.values, self.trend = values, trend
        self.by_tilt = self.rays if tilted else 0 * self.rays
        self.tilt = slice(d, 2 * d)
        self.conditions = slice(d * (d + 3) // 2, d * (d + 3) // 2 + trend.shape[1])
        self.law = slice(self.conditions.stop, None)
        std = [_SIZE_STD, _TILT_STD, _COUPLING_STD, _CONDITION_STD, *_LAW_STD.values()]
        counts = [d, d, d * (d - 1) // 2, trend.shape[1]]
        counts += [LAW_GROUPS[name].stop - LAW_GROUPS[name].start for name in _LAW_STD]
        self.precision = np.repeat(std, counts) ** -2.0

    def start(self) -> FloatArray:
        """A sphere and a tilt, in the proportions of a linear regression on them."""
        n, d = self.rays.shape
        norm = np.linalg.norm(self.rays, axis=1)
        design = np.column_stack([np.ones(n), norm, self.by_tilt])
        ridge = np.diag(np.r_[1e-3, 1e-3, np.full(d, 0.1)])
        weights = np.linalg.solve(design.T @ design + ridge, self.values @ design)
        gain = np.copysign(np.sqrt(np.mean((design[:, 1:] @ weights[1:]) ** 2)) + 1e-3, weights[1])
        parameters = np.zeros(len(self.precision))
        parameters[:d] = np.log(max(weights[1] / gain, 0.1))
        parameters[self.tilt] = weights[2:] / gain
        parameters[self.law][:3] = weights[0], gain, gain
        return parameters

    def pilot(self, parameters: FloatArray) -> Pilot:
        centred = parameters[: self.conditions.start].copy()
        centred[self.tilt] = 0.0
        ellipsoid = AxisEllipsoid(centred, self.rays.shape[1])
        return Pilot(ellipsoid, parameters[self.tilt], parameters[self.law])

    def misses(self, parameters: FloatArray) -> FloatArray:
        """The residuals, and last that of the rule that the utilisation's mean square is 1."""
        factor = np.exp(self.trend @ parameters[self.conditions])
        f = factor * self.pilot(parameters).utilisation(self.rays)
        return np.r_[self.values - law_features(f) @ parameters[self.law], 1 - np.mean(f**2)]

    def cost(self, parameters: FloatArray, std: FloatArray) -> float:
        misses = self.misses(parameters) / std
        return float(misses @ misses + self.precision @ parameters**2)

    def linearise(self, parameters: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The `misses`, minus their derivatives, and the slope in log load at each run."""
        pilot = self.pilot(parameters)
        log_norm, by_shape = pilot.ellipsoid.linearise(self.rays)
        norm, factor = np.exp(log_norm), np.exp(self.trend @ parameters[self.conditions])
        by_shape *= norm[:, None]
        by_shape[:, self.tilt] = self.by_tilt
        f = factor * (norm + self.rays @ pilot.tilt)
        features, rate = law_features(f), law_slope(pilot.law, f)
        by_f = np.hstack([factor[:, None] * by_shape, f[:, None] * self.trend])
        gauge = np.r_[2 * f @ by_f / len(f), np.zeros(LAW_WIDTH)]
        jacobian = np.vstack([np.hstack([rate[:, None] * by_f, features]), gauge])
        return np.r_[self.values - features @ pilot.law, 1 - np.mean(f**2)], jacobian, rate * f
