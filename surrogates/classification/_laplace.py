"""Laplace's approximation for a binary regression whose coefficients have a N(0, I) prior."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from surrogates.base._links import Link
from surrogates.base._typing import BoolArray, FloatArray

_MAX_STEPS = 200
_NEGLIGIBLE_CURVATURE = 1e-12


@dataclass(frozen=True)
class Laplace:
    """The posterior N(mode, (L Lᵀ)⁻¹), with L = ``cholesky``, and the log evidence."""

    mode: FloatArray
    cholesky: FloatArray
    log_evidence: float


def fit_laplace(
    features: FloatArray,
    event: BoolArray,
    weights: FloatArray,
    link: Link,
    *,
    offset: FloatArray | float = 0.0,
    start: FloatArray | None = None,
    tolerance: float = 1e-10,
) -> Laplace:
    """Fit P(event) = link(offset + features @ w) by damped Newton steps.

    This is Algorithm 3.1 of Rasmussen and Williams (2006) in weight space. It stops when a full
    step would gain less than ``tolerance`` in log posterior.
    """

    def evaluate(w: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        log_likelihood, slope, curvature = link.terms(offset + features @ w, event)
        return float(weights @ log_likelihood - w @ w / 2), weights * slope, weights * curvature

    mode = np.zeros(features.shape[1]) if start is None else start
    value, slope, curvature = evaluate(mode)
    for _ in range(_MAX_STEPS):
        informative = curvature > _NEGLIGIBLE_CURVATURE
        root = features[informative] * np.sqrt(curvature[informative])[:, None]
        hessian = root.T @ root
        hessian[np.diag_indices_from(hessian)] += 1.0
        cholesky = linalg.cholesky(hessian, lower=True, check_finite=False)
        gradient = slope @ features - mode
        step = linalg.cho_solve((cholesky, True), gradient, check_finite=False)
        if gradient @ step / 2 < tolerance:
            mode = mode + step
            break
        for halvings in range(40):
            trial = mode + step / 2**halvings
            outcome = evaluate(trial)
            if outcome[0] > value:
                break
        else:
            break
        mode, (value, slope, curvature) = trial, outcome
    return Laplace(mode, cholesky, float(value - np.log(np.diag(cholesky)).sum()))
