"""Hyperparameters and inducing points of the sparse classifier, by its Laplace evidence."""

from dataclasses import replace

import numpy as np
from scipy import linalg, optimize

from surrogates.base._kernels import Kernel, choose_inducing, whitening
from surrogates.base._links import Link
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.classification._laplace import fit_laplace
from surrogates.classification.sparse._posterior import Samples

_TUNING_ROWS = 10_000
_MOST_INDUCING = 400
_MAX_ROUNDS = 4
_EVIDENCE_LOST = 0.1  # the nats that "auto" may lose to the low-rank approximation, roughly
_PRIOR_WIDTH = 1.5  # of each log hyperparameter about its starting value
_SEARCH_WIDTH = 6.0


class Evidence:
    """The log evidence and its gradient in (log amplitude, log length scales).

    Each call starts Newton's method from the latent values of the one before.
    """

    def __init__(
        self, samples: Samples, inducing: FloatArray, link: Link, latent: FloatArray
    ) -> None:
        self.samples, self.inducing, self.link, self.latent = samples, inducing, link, latent

    def __call__(self, kernel: Kernel) -> tuple[float, FloatArray]:
        points, event, weights = self.samples
        inner, inner_decay = kernel.correlation_and_decay(self.inducing, self.inducing)
        cross, cross_decay = kernel.correlation_and_decay(points, self.inducing)
        whiten = whitening(inner)
        features = cross @ (kernel.amplitude * whiten.T)
        start = self._newton_step(features)
        fit = fit_laplace(features, event, weights, self.link, start=start, tolerance=1e-8)
        self.latent = features @ fit.mode

        by_feature = self._feature_gradient(features, fit.mode, fit.cholesky)
        folded = features.T @ by_feature
        by_cross = (by_feature @ (kernel.amplitude * whiten)) * cross_decay
        by_inner = -0.5 * (whiten.T @ folded @ whiten) * inner_decay
        by_length = _weighted_squares(by_cross, points, self.inducing)
        by_length += _weighted_squares(by_inner, self.inducing, self.inducing)
        return fit.log_evidence, np.r_[np.trace(folded), by_length / kernel.length**2]

    def _newton_step(self, features: FloatArray) -> FloatArray:
        _, event, weights = self.samples
        _, slope, curvature = self.link.terms(self.latent, event)
        root = features * np.sqrt(weights * curvature)[:, None]
        hessian = root.T @ root + np.eye(features.shape[1])
        pull = (weights * (slope + curvature * self.latent)) @ features
        return linalg.cho_solve(linalg.cho_factor(hessian, check_finite=False), pull)

    def _feature_gradient(
        self, features: FloatArray, mode: FloatArray, cholesky: FloatArray
    ) -> FloatArray:
        """Rasmussen and Williams (2006), Eqs. 5.22 to 5.24, in weight space."""
        _, event, weights = self.samples
        _, slope, curvature = weights * np.array(self.link.terms(self.latent, event))
        above, below = (self.link.terms(self.latent + step, event)[2] for step in (1e-4, -1e-4))
        solved = features @ linalg.cho_solve((cholesky, True), np.eye(len(mode)))
        by_latent = (
            -0.5 * np.einsum("ij,ij->i", solved, features) * weights * (above - below) / 2e-4
        )
        by_mode = by_latent @ solved
        left = np.column_stack([slope + by_latent - curvature * (features @ by_mode), slope])
        return left @ np.array([mode, by_mode]) - curvature[:, None] * solved


def _weighted_squares(weights: FloatArray, a: FloatArray, b: FloatArray) -> FloatArray:
    """Σᵢⱼ weightsᵢⱼ (aᵢ − bⱼ)², column by column."""
    return weights.sum(1) @ a**2 + weights.sum(0) @ b**2 - 2 * np.sum(a * (weights @ b), axis=0)


def _logarithms(kernel: Kernel) -> FloatArray:
    return np.log(np.r_[kernel.amplitude, kernel.length])


def _tune(evidence: Evidence, start: Kernel, prior: Kernel, free: BoolArray) -> Kernel:
    """Maximise the evidence under a wide lognormal prior, which keeps separable data finite."""
    centre = _logarithms(prior)[free]

    def kernel_at(values: FloatArray) -> Kernel:
        logs = _logarithms(start)
        logs[free] = values
        return replace(start, variance=float(np.exp(2 * logs[0])), length=np.exp(logs[1:]))

    def loss(values: FloatArray) -> tuple[float, FloatArray]:
        value, gradient = evidence(kernel_at(values))
        away = (values - centre) / _PRIOR_WIDTH
        return float(away @ away) / 2 - value, away / _PRIOR_WIDTH - gradient[free]

    # With bounds, L-BFGS-B's first step is the whole gradient; scaling keeps that step modest.
    scale = np.sqrt(evidence.samples.weights.sum())
    best = optimize.minimize(
        lambda values: tuple(part / scale for part in loss(values)),
        _logarithms(start)[free],
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(centre - _SEARCH_WIDTH, centre + _SEARCH_WIDTH),
        options={"gtol": 0.05 / scale, "ftol": 1e-7, "maxiter": 100},
    )
    return kernel_at(best.x)


def _tuning_subset(samples: Samples, rng: np.random.Generator) -> Samples:
    """A random subset that keeps a rare class, reweighted to the classes' true proportions."""
    if len(samples.points) <= _TUNING_ROWS:
        return samples
    share = _TUNING_ROWS / len(samples.points)
    counts = np.bincount(samples.event)[samples.event.astype(np.intp)]
    chance = np.clip(_TUNING_ROWS / 10 / counts, share, 1.0)
    reweighted = samples._replace(weights=samples.weights * share / chance)
    return reweighted.take(np.flatnonzero(rng.random(len(chance)) < chance))


def select_model(
    samples: Samples,
    prior: Kernel,
    free: BoolArray,
    link: Link,
    n_inducing: int | None,
    rng: np.random.Generator,
) -> tuple[FloatArray, Kernel]:
    """Alternate between tuning the ``free`` hyperparameters and choosing inducing points.

    Points go where the likelihood has curvature, which is near the boundary. With no
    ``n_inducing``, there are as many as the tuned kernel needs there.
    """
    subset = _tuning_subset(samples, rng)
    points, event, weights = subset
    most = n_inducing or _MOST_INDUCING
    tolerance = 0.0 if n_inducing else 2 * _EVIDENCE_LOST * len(points) / len(samples.points)
    kernel, latent = prior, np.zeros(len(points))
    fewest = 20 + 10 * int(np.count_nonzero(np.ptp(points, axis=0)))
    rows = choose_inducing(points, weights, kernel, min(most, fewest))
    for _ in range(_MAX_ROUNDS):
        evidence = Evidence(subset, points[rows], link, latent)
        if free.any():
            kernel = _tune(evidence, kernel, prior, free)
        else:
            evidence(kernel)
        latent, tuned_on = evidence.latent, len(rows)
        curvature = link.terms(latent, event)[2]
        importance = weights * (curvature + 0.01 * np.average(curvature, weights=weights) + 1e-12)
        rows = choose_inducing(points, importance, kernel, most, tolerance, fewest)
        if len(rows) <= 1.25 * tuned_on:
            break
    inducing = samples.points if most >= len(samples.points) and n_inducing else points[rows]
    return np.unique(inducing, axis=0), kernel
