"""Expectation propagation for the radial model, and the average over its hyperparameters.

A sample fails with probability F(log U / s). Expectation propagation (Rasmussen and Williams
2006, section 3.6) replaces each sample's likelihood by a Gaussian site in log U. Laplace's
approximation would be cheaper, but near a sharp boundary the posterior is skewed and its mode
misleads. Given the sites, the evidence for any hyperparameters has a closed form.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special
from scipy.linalg import lapack
from scipy.stats import qmc

from surrogates._typing import BoolArray, FloatArray
from surrogates.classification._links import Link
from surrogates.classification._radial_basis import HYPER_MEAN, HYPER_STD, Design, RadialBasis

# The lognormal prior on the scatter, as the standard deviation of log strength.
SCATTER_MEDIAN, SCATTER_LOG_STD = 0.08, 1.2
_HYPER_POINTS = 16
_WIDENING = 1.2  # of the points, beyond the curvature at the best hyperparameters


@dataclass
class Sites:
    """Samples, and the Gaussian factor exp(shift·f − precision·f²/2) that stands in for each."""

    x: FloatArray
    failed: BoolArray
    weights: FloatArray
    precision: FloatArray
    shift: FloatArray
    lever: FloatArray  # the change in f that acts on the sample as a unit fall in log s would
    log_score: FloatArray  # the log probability of the outcome, with the sample left out

    @classmethod
    def blank(cls, x: FloatArray, failed: BoolArray, weights: FloatArray) -> "Sites":
        return cls(x, failed, weights, *np.zeros((4, len(x))))


@dataclass(frozen=True)
class Gaussian:
    """The posterior of the weights followed by the change in log s."""

    mean: FloatArray
    root: FloatArray  # upper triangular; the covariance is root @ root.T
    log_evidence: float


class Propagation:
    """The state of a fit: sites, scatter, hyperparameters, and the weights' posterior."""

    def __init__(self, link: Link) -> None:
        self.link = link
        self.log_scatter = np.log(SCATTER_MEDIAN / link.std)
        self.hyper = HYPER_MEAN.copy()
        self.weights = np.empty(0)
        self.root = np.empty((0, 0))

    def refine(
        self, sites: Sites, rows: slice, mean: FloatArray, variance: FloatArray, damping: float
    ) -> float:
        """Update some sites from the marginals of f there; return their gradient in log s."""
        scatter = np.exp(self.log_scatter)
        precision, shift, weights = sites.precision[rows], sites.shift[rows], sites.weights[rows]
        one_copy = np.minimum(weights, 1.0)
        kept = np.maximum(1 - one_copy * precision * variance, 1e-3)
        mean = mean + one_copy * (precision * mean - shift) * variance / kept
        variance = variance / kept
        sites.log_score[rows], slope, curvature = self.link.averaged_terms(
            mean / scatter, variance / scatter**2, sites.failed[rows]
        )
        slope, curvature = slope / scatter, curvature / scatter**2
        gain = 1 / np.maximum(1 - curvature * variance, 1e-3)
        precision += damping * (curvature * gain - precision)
        shift += damping * ((slope + curvature * mean) * gain - shift)
        sites.lever[rows] = lever = mean / (1 + variance / (scatter * self.link.std) ** 2)
        # Stein's identity gives the exact gradient. The lever carries all of it for the probit.
        return float(weights @ ((lever - mean) * slope - variance * (slope**2 - curvature)))

    def sweep(
        self,
        basis: RadialBasis,
        sites: Sites,
        blocks: Iterable[tuple[slice, Design]],
        damping: float,
    ) -> float:
        """Refine the sites (unless ``damping`` is 0), then all else; return the step's size."""
        size = len(basis.loadings) + 1
        self._gram, self._pull = np.zeros((size, size)), np.zeros(size)
        for rows, (trend, features, _) in blocks:
            if damping:
                spread = features @ self.root
                variance = np.einsum("ij,ij->i", spread, spread)
                mean = trend + features @ self.weights
                self._pull[-1] += self.refine(sites, rows, mean, variance, damping)
            weights, precision = sites.weights[rows], sites.precision[rows]
            columns = np.column_stack([features, -sites.lever[rows]])
            self._pull += (weights * (sites.shift[rows] - precision * trend)) @ columns
            columns *= np.sqrt(weights * precision)[:, None]
            self._gram += columns.T @ columns
        hyper_step = self._hyper_step(basis)
        posterior = self._posterior(basis, self.hyper)
        step = np.clip(posterior.mean[-1], -0.4, 0.4)
        # Hold the weights' posterior at the new scatter, and move the sites along with it.
        response = posterior.root[:-1, -1] / posterior.root[-1, -1]
        self.weights = posterior.mean[:-1] + response * (step - posterior.mean[-1])
        self.root = posterior.root[:-1, :-1]
        self.log_scatter += step
        self._pull -= step * self._gram[:, -1]
        sites.shift += step * sites.precision * sites.lever
        return max(hyper_step, abs(step) / posterior.root[-1, -1])

    def average(self, basis: RadialBasis) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the mean, covariance and left-out variances, averaged over hyperparameters.

        The average is by importance sampling on fixed points around the best hyperparameters.
        """
        sobol = qmc.Sobol(len(self.hyper), scramble=False).random(_HYPER_POINTS)
        normal = special.ndtri(sobol + 0.5 / _HYPER_POINTS)
        normal = np.vstack([normal, -normal])
        spread = _WIDENING * np.linalg.cholesky(np.linalg.inv(self._information))
        points = self.hyper + normal @ spread.T
        fits = [self._posterior(basis, hyper) for hyper in points]
        share = special.softmax([fit.log_evidence for fit in fits] + (normal**2).sum(axis=1) / 2)
        mean = share @ np.array([fit.mean for fit in fits])
        covariance = np.zeros_like(self._gram)
        for part, fit in zip(share, fits, strict=True):
            covariance += part * (
                fit.root @ fit.root.T + np.outer(fit.mean - mean, fit.mean - mean)
            )
        return mean, covariance, share @ np.array([basis.left_out_variance(p) for p in points])

    def _posterior(self, basis: RadialBasis, hyper: FloatArray) -> Gaussian:
        std = np.append(np.sqrt(basis.prior_variance(hyper)), SCATTER_LOG_STD)
        pull = self._pull * std
        pull[-1] += (np.log(SCATTER_MEDIAN / self.link.std) - self.log_scatter) / SCATTER_LOG_STD
        precision = self._gram * std * std[:, None]
        precision[np.diag_indices_from(precision)] += 1.0
        inverse, _ = lapack.dtrtri(linalg.cholesky(precision, check_finite=False))
        whitened = pull @ inverse
        surprise = (hyper - HYPER_MEAN) / HYPER_STD
        log_evidence = (whitened @ whitened - surprise @ surprise) / 2
        root = inverse * std[:, None]
        return Gaussian(root @ whitened, root, log_evidence + np.log(np.diag(inverse)).sum())

    def _hyper_step(self, basis: RadialBasis) -> float:
        """Take one Fisher-scoring step; return its length in standard deviations."""
        posterior = self._posterior(basis, self.hyper)
        std = np.sqrt(basis.prior_variance(self.hyper))
        root = posterior.root[:-1] / std[:, None]
        learned = np.eye(len(std)) - root @ root.T
        surplus = (posterior.mean[:-1] / std) ** 2 - np.diag(learned)
        gradient = surplus @ basis.loadings / 2 - (self.hyper - HYPER_MEAN) / HYPER_STD**2
        self._information = basis.loadings.T @ learned**2 @ basis.loadings / 2
        self._information += np.diag(HYPER_STD**-2.0)
        step = np.linalg.solve(self._information, gradient)
        step /= max(1.0, 1.5 * np.abs(step / HYPER_STD).max())
        for _ in range(4):
            if self._posterior(basis, self.hyper + step).log_evidence >= posterior.log_evidence:
                break
            step /= 2
        self.hyper = self.hyper + step
        return float(np.sqrt(step @ self._information @ step))
