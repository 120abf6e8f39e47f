"""The most probable hyperparameters of standardised data, on GPyTorch's kernels.

The model is y = constant + f(x) + the offset of the row's batch + noise. The logs of the length
scales and of the three standard deviations maximise the marginal likelihood times weak priors
(Rasmussen and Williams 2006, section 5.4.1). `tune` does so for the built-in kernels, and
`tune_own` for a copy of a user's kernel.

The likelihood comes from a Cholesky factor here, not from ``ExactMarginalLogLikelihood``, which
is exact above 800 rows only under a setting that the whole process shares.
"""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from scipy import optimize

from surrogates.base._gp import Observations, log_student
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
_OWN_JITTER = 1e-8  # GPyTorch's distances are good to about this
_RAW_SPREAD = 3.0  # of the weak prior that holds each raw parameter near where the user left it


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
    signal, noise_variance, offset = _widened(logs, len(data), noise is None)
    kernel = Kernel(shape, np.exp(logs[:-3]), signal, LEVEL_VARIANCE)
    floor = max(_JITTER * min(len(data), _ROWS_IN_FULL), 1e-14 * len(data) * kernel.diagonal)
    return Hyperparameters(kernel, noise_variance + floor, offset if grouped else 0.0)


def _widened(tuned: FloatArray, n_rows: int, learned_noise: bool) -> FloatArray:
    """The variances of the signal, the noise and the offsets, whose log sds end ``tuned``.

    Tuned values fit their own rows too well. As in Akaike's final prediction error, learned
    variances widen by about 1 + 2p/n, which brings intervals from few rows near their level.
    """
    widening = (1 + min((len(tuned) - 1) / n_rows, 1)) ** 2
    return np.array([widening, widening if learned_noise else 1, widening]) * np.exp(2 * tuned[-3:])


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
    many = _Objective(_blocks_of(shuffled), shape, prior)
    if logs[-2] > np.log(0.1):  # what the few rows took for noise may be detail between them
        close = shuffled.take(np.argsort(_distance(shuffled.points))[:_ROWS_TO_START])
        detailed = _Objective([close], shape, prior).minimise(start(0.01, 1, 0.5), _TRIAL_STEPS)
        logs = many.least([logs, detailed])
    return many.minimise(logs)


def _distance(points: FloatArray) -> FloatArray:
    return np.linalg.norm(points - points[0], axis=1)


def _blocks_of(shuffled: Observations) -> list[Observations]:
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


@dataclass(frozen=True)
class OwnKernel:
    """``LEVEL_VARIANCE + variance · module(a, b)``."""

    module: Any
    variance: float

    def __call__(self, a: FloatArray, b: FloatArray) -> FloatArray:
        with torch.no_grad():
            dense = self.module(torch.tensor(a), torch.tensor(b)).to_dense()
        covariance = LEVEL_VARIANCE + self.variance * np.asarray(dense.numpy())
        if a is b:
            covariance[np.diag_indices(len(a))] *= 1 + _OWN_JITTER
        return covariance

    def variance_at(self, points: FloatArray) -> FloatArray:
        with torch.no_grad():
            diagonal = self.module(torch.tensor(points), diag=True)
        return LEVEL_VARIANCE + self.variance * np.asarray(diagonal.numpy())

    @property
    def length(self) -> FloatArray:
        """Its length scales, if it has just one set that spans every feature; otherwise NaN."""
        parts = [m for m in self.module.modules() if isinstance(m, gpytorch.kernels.Kernel)]
        scaled = [part for part in parts if part.has_lengthscale]
        if len(scaled) != 1 or scaled[0].active_dims is not None:
            return np.array([np.nan])
        return np.array(scaled[0].lengthscale.detach().numpy()).ravel()


def tune_own(
    data: Observations, kernel: Any, noise: float | None, rng: np.random.Generator
) -> Hyperparameters:
    """Tune a copy of the kernel, an amplitude in front of it, the noise and the groups' offsets."""
    grouped = bool(data.groups.any())
    with torch.inference_mode(False), torch.enable_grad():
        module = _checked_copy(kernel, data.points)
        blocks = _blocks_of(data.take(rng.permutation(len(data))))
        objective = _OwnObjective(module, blocks, Prior.of(0, noise, grouped))
        # A trend in noise, and a smooth function computed all but exactly.
        best = min(map(objective.minimise, (0.0, np.log(0.01))), key=lambda found: found.fun).x
        objective.assign(best)
    signal, noise_variance, offset = _widened(best, len(data), noise is None)
    own = OwnKernel(module.eval(), signal)
    floor = _OWN_JITTER * float(own.variance_at(data.points).max())
    return Hyperparameters(own, noise_variance + floor, offset if grouped else 0.0)


def _checked_copy(kernel: Any, points: FloatArray) -> Any:
    if not isinstance(kernel, gpytorch.kernels.Kernel):
        raise ValueError(
            "kernel must be one of 'rbf', 'matern', or an instance of a GPyTorch kernel; "
            f"got {kernel!r}."
        )
    module, some = deepcopy(kernel).double().cpu().train(), torch.tensor(points[:3])
    try:
        shape = tuple(module(some, some).to_dense().shape)
    except (RuntimeError, IndexError) as error:
        raise ValueError(
            f"The kernel does not suit {points.shape[1]} feature(s): {error} Check its "
            "ard_num_dims and active_dims."
        ) from error
    if shape != (len(some),) * 2:
        raise ValueError("The kernel must give one covariance: remove its batch_shape or tasks.")
    return module


class _OwnObjective:
    """Minus the log posterior of the raw parameters, followed by three log standard deviations."""

    def __init__(self, module: Any, blocks: list[Observations], prior: Prior) -> None:
        self._module, self._blocks, self._prior = module, blocks, prior
        self._parameters = [p for p in module.parameters() if p.requires_grad]
        raw = [p.detach().numpy().ravel() for p in self._parameters]
        self._centre = np.concatenate([*raw, prior.centre])
        self._spread = np.r_[np.full(len(self._centre) - 3, _RAW_SPREAD), prior.spread]

    def minimise(self, noise_shift: float) -> Any:
        start, limits = self._centre.copy(), self._prior.limits
        start[-3:] = (start[-3:] + np.array([0, noise_shift, 0])).clip(*limits.T)
        bounds = [(None, None)] * (len(start) - 3) + limits.tolist()
        options = {"maxiter": 60, "ftol": 1e-6}
        return optimize.minimize(
            self, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )

    def assign(self, vector: FloatArray) -> None:
        if self._parameters:
            torch.nn.utils.vector_to_parameters(torch.tensor(vector[:-3]), self._parameters)

    def __call__(self, vector: FloatArray) -> tuple[float, FloatArray]:
        self.assign(vector)
        logs = torch.tensor(vector[-3:], requires_grad=True)
        try:
            total: Any = sum(self._misfit(block, torch.exp(2 * logs)) for block in self._blocks)
        except torch.linalg.LinAlgError:  # the line search steps back from here
            return 1e10, np.zeros(len(vector))
        for _, owner, prior, value_of, _ in self._module.named_priors():
            total = total - prior.log_prob(value_of(owner)).sum()
        slopes = torch.autograd.grad(total, [*self._parameters, logs], materialize_grads=True)
        value, gradient = log_student(vector, self._centre, self._spread)
        return value + total.item(), gradient + np.concatenate([s.numpy().ravel() for s in slopes])

    def _misfit(self, block: Observations, variances: Any) -> Any:
        """Minus the log marginal likelihood (Rasmussen and Williams, Eq. 5.8)."""
        points, values = torch.tensor(block.points), torch.tensor(block.values[:, None])
        covariance = LEVEL_VARIANCE + variances[0] * self._module(points, points).to_dense()
        own = torch.diag(variances[1] + _OWN_JITTER * covariance.diagonal())
        offsets = variances[2] * torch.tensor(block.same_group())
        factor = torch.linalg.cholesky(covariance + own + offsets)
        whitened = torch.linalg.solve_triangular(factor, values, upper=False)
        return whitened.square().sum() / 2 + factor.diagonal().log().sum()
