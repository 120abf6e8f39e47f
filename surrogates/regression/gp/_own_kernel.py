"""A user's own GPyTorch kernel: a tuned copy of it, as a covariance on arrays."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import gpytorch
import numpy as np
import torch
from scipy import optimize

from surrogates.base._gp import Observations
from surrogates.base._typing import FloatArray
from surrogates.regression.gp._tuning import (
    LEVEL_VARIANCE,
    Hyperparameters,
    Prior,
    blocks_of,
    log_student,
    widened,
)

_JITTER = 1e-8  # GPyTorch's distances are good to about this
_RAW_SPREAD = 3.0  # of the weak prior that holds each raw parameter near where the user left it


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
            covariance[np.diag_indices(len(a))] *= 1 + _JITTER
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
        blocks = blocks_of(data.take(rng.permutation(len(data))))
        objective = _Objective(module, blocks, Prior.of(0, noise, grouped))
        # A trend in noise, and a smooth function computed all but exactly.
        best = min(map(objective.minimise, (0.0, np.log(0.01))), key=lambda found: found.fun).x
        objective.assign(best)
    signal, noise_variance, offset = widened(best, len(data), noise is None)
    own = OwnKernel(module.eval(), signal)
    floor = _JITTER * float(own.variance_at(data.points).max())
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


class _Objective:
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
        own = torch.diag(variances[1] + _JITTER * covariance.diagonal())
        offsets = variances[2] * torch.tensor(block.same_group())
        factor = torch.linalg.cholesky(covariance + own + offsets)
        whitened = torch.linalg.solve_triangular(factor, values, upper=False)
        return whitened.square().sum() / 2 + factor.diagonal().log().sum()
