"""The most probable hyperparameters of standardised data, on GPyTorch's kernels.

The likelihood comes from a Cholesky factor here, not from ``ExactMarginalLogLikelihood``, which
is exact above 800 rows only under a setting that the whole process shares.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from scipy import optimize

from surrogates.base._gp import Observations
from surrogates.base._kernels import Kernel
from surrogates.base._typing import FloatArray

LEVEL_VARIANCE = 1.0  # of the unknown constant mean
# Noise variance added for each row. Tied to the signal's, it would drive that down on exact data.
_JITTER = 1e-11
# The search stops when a step gains this much log probability. SciPy's tolerance is relative, so
# the objective is lifted to a known level.
_LEAST_GAIN, _LEVEL = 0.002, 1e6
_ROWS_IN_FULL, _ROWS_TO_START, _ROWS_NEARBY, _NEIGHBOURHOODS = 1000, 120, 250, 3
_TRIAL_STEPS = 8


class Hyperparameters(NamedTuple):
    """A kernel, and the variances of the noise and of a group's offset."""

    kernel: Any  # a `Covariance` with a ``length`` and a ``variance``
    noise: float
    offset: float


@dataclass(frozen=True)
class Prior:
    """Student-t priors and limits on the logs of the lengths, and signal, noise and offset sds."""

    centre: FloatArray
    spread: FloatArray
    limits: FloatArray

    @classmethod
    def of(cls, n_features: int, noise: float | None, grouped: bool) -> "Prior":
        # Distances grow as √d, so the typical length does too (Hvarfner, Hellsten and Nardi 2024).
        length = (np.sqrt(max(n_features, 1)), 1.6, 1e-3, 1e3)
        signal = (1.0, 1.3, 1e-2, 1e2)
        given = max(noise or 0.0, 1e-12)
        learned = (0.2, 2.5, 1e-5, 1e1) if noise is None else (given, 1.0, given, given)
        offset = (0.3, 1.5, 1e-5, 1e1) if grouped else (1e-12, 1.0, 1e-12, 1e-12)
        table = np.array([*[length] * n_features, signal, learned, offset])
        return cls(np.log(table[:, 0]), table[:, 1], np.log(table[:, 2:]))


def tune(
    data: Observations, shape: str, noise: float | None, rng: np.random.Generator
) -> Hyperparameters:
    """Maximise the likelihood times weak priors. ``noise`` is a standard deviation, if known."""
    grouped = bool(data.groups.any())
    prior = Prior.of(data.points.shape[1], noise, grouped)
    if data.values.any():
        with torch.inference_mode(False), torch.enable_grad():
            logs = _search(data.take(rng.permutation(len(data))), shape, prior)
    else:
        logs = np.r_[prior.centre[:-2], prior.limits[-2:, 0]]
    signal, noise_variance, offset = widened(logs, len(data), noise is None)
    kernel = Kernel(shape, np.exp(logs[:-3]), signal, LEVEL_VARIANCE)
    floor = max(_JITTER * min(len(data), _ROWS_IN_FULL), 1e-14 * len(data) * kernel.diagonal)
    return Hyperparameters(kernel, noise_variance + floor, offset if grouped else 0.0)


def widened(tuned: FloatArray, n_rows: int, learned_noise: bool) -> FloatArray:
    """The variances of the signal, the noise and the offsets, whose log sds end ``tuned``.

    Tuned values fit their own rows too well. As in Akaike's final prediction error, learned
    variances widen by about 1 + 2p/n, which brings intervals from few rows near their level.
    """
    widening = (1 + min((len(tuned) - 1) / n_rows, 1)) ** 2
    return np.array([widening, widening if learned_noise else 1, widening]) * np.exp(2 * tuned[-3:])


def log_student(x: FloatArray, centre: FloatArray, spread: FloatArray) -> tuple[float, FloatArray]:
    """Minus the log density of Student's t on 4 degrees of freedom, and its gradient."""
    standard = (x - centre) / spread
    return float(2.5 * np.log1p(standard**2 / 4).sum()), 5 * standard / (4 + standard**2) / spread


def _search(shuffled: Observations, shape: str, prior: Prior) -> FloatArray:
    """Try several readings of a few rows, and refine the best on more."""

    def start(length: float, signal: float, noise: float) -> FloatArray:
        return prior.centre + np.log([*[length] * shuffled.points.shape[1], signal, noise, 1])

    # A trend in noise, fine detail, and a smooth function computed all but exactly.
    starts = [start(1, 1, 1), start(0.15, 1, 0.2), start(3, 8, 0.005)]
    few = _Objective([shuffled.take(np.arange(min(len(shuffled), _ROWS_TO_START)))], shape, prior)
    # The fewer the rows, the closer the readings come, and the longer each needs to prove itself.
    steps = _TRIAL_STEPS * (3 if len(shuffled) <= 40 else 1)
    logs = few.least([few.minimise(start, steps) for start in starts])
    if len(shuffled) <= _ROWS_TO_START:
        return few.minimise(logs)
    logs = few.minimise(logs, _TRIAL_STEPS)
    many = _Objective(blocks_of(shuffled), shape, prior)
    if logs[-2] > np.log(0.1):  # what the few rows took for noise may be detail between them
        close = shuffled.take(np.argsort(_distance(shuffled.points))[:_ROWS_TO_START])
        detailed = _Objective([close], shape, prior).minimise(start(0.01, 1, 0.5), _TRIAL_STEPS)
        logs = many.least([logs, detailed])
    return many.minimise(logs)


def _distance(points: FloatArray) -> FloatArray:
    return np.linalg.norm(points - points[0], axis=1)


def blocks_of(shuffled: Observations) -> list[Observations]:
    """All rows; or, of many, a random sample for the trend and neighbourhoods for the detail."""
    if len(shuffled) <= _ROWS_IN_FULL:
        return [shuffled]
    blocks = [shuffled.take(np.arange(_ROWS_IN_FULL - _ROWS_NEARBY))]
    # Whole groups come together in the last block, as offsets show only within a group.
    left = np.arange(len(blocks[0]), len(shuffled))
    for index in range(_NEIGHBOURHOODS):
        if not len(left):
            break
        if index == _NEIGHBOURHOODS - 1 and shuffled.groups.any():
            distance = np.abs(shuffled.groups[left] - shuffled.groups[left[0]])
        else:
            distance = _distance(shuffled.points[left])
        order = np.argsort(distance, kind="stable")
        blocks.append(shuffled.take(left[order[:_ROWS_NEARBY]]))
        left = np.delete(left, order[:_ROWS_NEARBY])
    return blocks


class _Objective:
    """Minus the log posterior, with blocks of rows taken as independent."""

    def __init__(self, blocks: list[Observations], shape: str, prior: Prior) -> None:
        self._likelihoods = [Likelihood(block, shape) for block in blocks]
        self._rows = sum(map(len, blocks))
        self._prior = prior

    def __call__(self, logs: FloatArray) -> tuple[float, FloatArray]:
        value, gradient = log_student(logs, self._prior.centre, self._prior.spread)
        for likelihood in self._likelihoods:
            block_value, block_gradient = likelihood(logs)
            value, gradient = value + block_value, gradient + block_gradient
        return value, gradient

    def least(self, candidates: list[FloatArray]) -> FloatArray:
        return min(candidates, key=lambda logs: self(logs)[0])

    def minimise(self, start: FloatArray, most: int = 100) -> FloatArray:
        # Every row informs the noise, and far fewer inform the rest. Steps in about their standard
        # errors save evaluations.
        step = np.full(len(start), self._rows**-0.25)
        step[-2] = (2 * self._rows) ** -0.5
        start = start.clip(*self._prior.limits.T)
        at_start = self(start)

        def scaled(steps: FloatArray) -> tuple[float, FloatArray]:
            value, gradient = self(start + step * steps) if steps.any() else at_start
            return value - at_start[0] + _LEVEL, step * gradient

        found = optimize.minimize(
            scaled,
            np.zeros(len(start)),
            jac=True,
            method="L-BFGS-B",
            bounds=(self._prior.limits - start[:, None]) / step[:, None],
            options={"ftol": _LEAST_GAIN / _LEVEL, "gtol": 0.02, "maxiter": most, "maxls": 8},
        )
        return start + step * found.x


class Likelihood:
    """Minus the log marginal likelihood of some rows, less its constant, and its gradient."""

    def __init__(self, data: Observations, shape: str) -> None:
        options = {
            "ard_num_dims": data.points.shape[1],
            "lengthscale_constraint": gpytorch.constraints.Positive(torch.exp, torch.log),
        }
        kernel = (
            gpytorch.kernels.RBFKernel(**options)
            if shape == "rbf"
            else gpytorch.kernels.MaternKernel(nu=2.5, **options)
        )
        self._kernel = kernel.double()
        self._points = torch.from_numpy(data.points)
        self._values = torch.from_numpy(data.values)
        self._same_group = torch.from_numpy(data.same_group())

    def __call__(self, logs: FloatArray) -> tuple[float, FloatArray]:
        """Rasmussen and Williams, Eqs. 5.8 and 5.9, at log lengths and log standard deviations."""
        signal, noise, offset = np.exp(2 * logs[-3:]).tolist()
        log_length = self._kernel.raw_lengthscale
        log_length.data = torch.tensor(logs[None, :-3])
        correlation = self._kernel.forward(self._points, self._points)
        with torch.no_grad():
            covariance = (signal * correlation).add_(self._same_group, alpha=offset)
            covariance.add_(LEVEL_VARIANCE)
            covariance.diagonal().add_(noise + _JITTER * len(covariance))
            factor, failed = torch.linalg.cholesky_ex(covariance)
            if failed:  # the line search steps back from here
                return 1e10, np.zeros(len(logs))
            inverse = torch.cholesky_inverse(factor).mT
            weights = torch.cholesky_solve(self._values[:, None], factor)[:, 0]
            value = 0.5 * self._values @ weights + factor.diagonal().log().sum()
            slope = inverse.addr_(weights, weights, alpha=-1)  # twice ∂value/∂covariance
            by_deviation = [
                signal * (slope.ravel() @ correlation.ravel()),
                noise * slope.trace(),
                offset * (slope.ravel() @ self._same_group.ravel()),
            ]
        (by_length,) = torch.autograd.grad(correlation, log_length, slope)
        return float(value), np.r_[0.5 * signal * by_length.numpy()[0], np.array(by_deviation)]
