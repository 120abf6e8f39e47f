"""Expectation propagation for the radial model, and the average over its hyperparameters.

A sample fails with a probability that its family gives from log U and the scatter s. Expectation
propagation (Rasmussen and Williams 2006, section 3.6) replaces each sample's likelihood by a
Gaussian site in log U. Laplace's approximation would be cheaper, but near a sharp boundary the
posterior is skewed and its mode misleads. Given the sites, the evidence for any hyperparameters
has a closed form.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import blas, lapack
from scipy.stats import qmc

from surrogates.base._families import Family
from surrogates.base._typing import FloatArray, IntArray
from surrogates.classification.radial._basis import Design, Prior, RadialBasis
from surrogates.classification.radial._sites import Sites

# The lognormal prior on the scatter, as the standard deviation of log strength.
SCATTER_MEDIAN, SCATTER_LOG_STD = 0.08, 1.2
_VARIATION_STD = 0.5  # of each term by which the log scatter may vary
_LONGEST_SCATTER_STEP = 0.4
_WIDENING = 1.2  # of the hyperparameters' points, beyond the curvature at the best ones


class Steps(NamedTuple):
    """The rise of f over some rows' last steps: trend + features @ weights, at least ``least``."""

    rows: IntArray
    trend: FloatArray
    features: FloatArray
    least: FloatArray


class Block(NamedTuple):
    """Rows whose features are held at once."""

    rows: slice
    design: Design
    steps: Steps | None


@dataclass(frozen=True)
class Gaussian:
    """The posterior of the weights followed by the changes in the log scatter's coefficients."""

    mean: FloatArray
    root: FloatArray  # upper triangular; the covariance is root @ root.T
    log_evidence: float


class Propagation:
    """The state of a fit: scatter, hyperparameters, and the weights' posterior."""

    def __init__(self, family: Family, hyper: FloatArray) -> None:
        self.family, self.hyper = family, hyper
        self._scatter_prior = np.array([[np.log(SCATTER_MEDIAN / family.std)], [SCATTER_LOG_STD]])
        self.log_scatter = self._scatter_prior[0].copy()  # the coefficients of the scatter terms
        self.weights = np.empty(0)
        self.root = np.empty((0, 0))
        self.last_step = np.inf  # of a sweep, in posterior standard deviations
        self.site_step = np.inf  # the same, apart from the hyperparameters

    def add_scatter_terms(self, count: int) -> None:
        """Let the scatter vary."""
        added = np.tile([[0.0], [_VARIATION_STD]], count)
        self._scatter_prior = np.hstack([self._scatter_prior, added])
        self.log_scatter = np.append(self.log_scatter, added[0])

    def sweep(
        self, basis: RadialBasis, sites: Sites, blocks: Iterable[Block], damping: float
    ) -> None:
        """Refine the sites (unless ``damping`` is 0), then all else."""
        m, k = len(basis.prior.loadings), len(self.log_scatter)
        self._gram, self._pull = np.zeros((m + k, m + k)), np.zeros(m + k)
        strain = max([self._take_in(sites, block, damping) for block in blocks])
        self.tune(basis, sites, strain)
        self.site_step = self.site_step if damping else np.inf

    def tune(self, basis: RadialBasis, sites: Sites, strain: float = 0.0) -> None:
        """Step the hyperparameters and the scatter, with the sites as they are."""
        m = len(basis.prior.loadings)
        posterior, hyper_step = self._hyper_step(basis.prior)
        # Step the scatter, hold the weights' posterior at it, and move the sites along with it.
        wanted = posterior.mean[m:]
        step = wanted / max(1.0, np.abs(wanted).max() / _LONGEST_SCATTER_STEP)
        whitened = np.linalg.solve(posterior.root[m:, m:], np.column_stack([step - wanted, step]))
        self.weights = posterior.mean[:m] + posterior.root[:m, m:] @ whitened[:, 0]
        self.root = np.asfortranarray(posterior.root[:m, :m])
        self.log_scatter = self.log_scatter + step
        self._pull -= self._gram[:, m:] @ step
        sites.shift += (basis.scatter_terms(sites.data.x) @ step) * sites.precision * sites.lever
        self.site_step = max(float(np.abs(whitened[:, 1]).max()), strain)
        self.last_step = max(hyper_step, self.site_step)

    def average(self, basis: RadialBasis) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the mean, covariance and left-out variances, averaged over hyperparameters.

        The average is by importance sampling on fixed points around the best hyperparameters. The
        last, if it is the batches' scatter, is held: `Batches` integrates over that.
        """
        free = len(self.hyper) - (basis.n_batches > 0)
        normal = _normal_points(free)
        spread = _WIDENING * np.linalg.cholesky(np.linalg.inv(self._information[:free, :free]))
        points = self.hyper + np.pad(normal @ spread.T, ((0, 0), (0, len(self.hyper) - free)))
        fits = [self._posterior(basis.prior, hyper) for hyper in points]
        share = special.softmax([fit.log_evidence for fit in fits] + (normal**2).sum(axis=1) / 2)
        means = np.array([fit.mean for fit in fits])
        mean = share @ means
        upper = sum(
            part * lapack.dlauum(fit.root)[0] for part, fit in zip(share, fits, strict=True)
        )
        covariance = upper + np.triu(upper, 1).T + (means - mean).T * share @ (means - mean)
        return mean, covariance, share @ np.array([basis.left_out_variance(p) for p in points])

    def _take_in(self, sites: Sites, block: Block, damping: float) -> float:
        """Refine a block's sites and add them to the posterior; return how far off they were."""
        (trend, features, _, terms), strain = block.design, 0.0
        if damping:
            mean, scatter = trend + features @ self.weights, np.exp(terms @ self.log_scatter)
            active = sites.retire(self.family, block.rows, mean, scatter)
        else:
            active = np.flatnonzero(sites.precision[block.rows] + abs(sites.surplus[block.rows]))
        if not len(active):
            return strain
        rows, trend, features = block.rows.start + active, trend[active], features[active]
        if block.steps is not None:
            self._take_in_steps(sites, block.steps, damping)
        if damping:
            spread = blas.dtrmm(1.0, self.root, features.T, trans_a=True)
            strain = sites.refine(self.family, rows, np.einsum("ij,ij->j", spread, spread), damping)
        m, terms = features.shape[1], terms[active]
        weights, precision = sites.data.weights[rows], sites.precision[rows]
        columns = np.hstack([features, -sites.lever[rows, None] * terms])
        self._pull += (weights * (sites.shift[rows] - precision * trend)) @ columns
        self._pull[m:] += (weights * sites.surplus[rows]) @ terms
        columns *= np.sqrt(weights * precision)[:, None]
        self._gram += columns.T @ columns
        self._gram[m:, m:] += (terms.T * (weights * sites.sharpness[rows])) @ terms
        return strain

    def _take_in_steps(self, sites: Sites, steps: Steps, damping: float) -> None:
        rows, trend, features, least = steps
        if damping:
            rise = np.maximum(trend + features @ self.weights, least)
            sites.rise[rows] += damping * (rise - sites.rise[rows])
        precision, shift = sites.data.weights[rows] * sites.rise_sites(self.family, rows)
        m = features.shape[1]
        self._pull[:m] += (shift - precision * trend) @ features
        self._gram[:m, :m] += (features.T * precision) @ features

    def _posterior(self, prior: Prior, hyper: FloatArray) -> Gaussian:
        centre, width = self._scatter_prior
        std = np.concatenate([np.sqrt(prior.variance(hyper)), width])
        pull = self._pull * std
        pull[-len(width) :] += (centre - self.log_scatter) / width
        precision = self._gram * std
        precision *= std[:, None]
        precision.flat[:: len(std) + 1] += 1.0
        factor, failed = lapack.dpotrf(precision.T, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("The radial model's posterior is not positive definite.")
        root, _ = lapack.dtrtri(factor, overwrite_c=True)
        whitened, surprise = pull @ root, (hyper - prior.mean) / prior.std
        log_evidence = (whitened @ whitened - surprise @ surprise) / 2 + np.log(
            root.diagonal()
        ).sum()
        root *= std[:, None]
        return Gaussian(root @ whitened, root, log_evidence)

    def _hyper_step(self, prior: Prior) -> tuple[Gaussian, float]:
        """Take one Fisher-scoring step; return the posterior, and the step's length in sd."""
        posterior = self._posterior(prior, self.hyper)
        variance = prior.variance(self.hyper)
        upper = lapack.dlauum(posterior.root)[0][: len(variance), : len(variance)]
        learned = np.eye(len(variance)) - upper / np.sqrt(np.outer(variance, variance))
        surplus = posterior.mean[: len(variance)] ** 2 / variance - learned.diagonal()
        gradient = surplus @ prior.loadings / 2 - (self.hyper - prior.mean) / prior.std**2
        learned **= 2
        learned.flat[:: len(variance) + 1] /= 2
        half = prior.loadings.T @ learned @ prior.loadings / 2
        self._information = half + half.T + np.diag(prior.std**-2.0)
        step = np.linalg.solve(self._information, gradient)
        step /= max(1.0, 1.5 * np.abs(step / prior.std).max())
        for halvings in range(5):
            trial = self._posterior(prior, self.hyper + step)
            if trial.log_evidence >= posterior.log_evidence or halvings == 4:
                break
            step /= 2
        self.hyper = self.hyper + step
        return trial, float(np.sqrt(step @ self._information @ step))


@cache
def _normal_points(width: int) -> FloatArray:
    """Evenly spread standard normal points, in opposite pairs."""
    count = 16 if width <= 6 else 32
    normal = special.ndtri(qmc.Sobol(width, scramble=False).random(count) + 0.5 / count)
    return np.vstack([normal, -normal])


def scatter_varies(sites: Sites, terms: FloatArray) -> bool:
    """Whether the samples favour, 20 to 1, a log scatter that is linear in ``terms``.

    This is the Bayes factor of a score test at the fit with one scatter.
    """
    weights = sites.data.weights
    information = weights * (sites.precision * sites.lever**2 + sites.sharpness) + 1e-300
    terms = (terms - np.average(terms, axis=0, weights=information)) * _VARIATION_STD
    gradient = (weights * sites.pull) @ terms
    precision = (terms.T * information) @ terms + np.eye(terms.shape[1])
    gain = gradient @ np.linalg.solve(precision, gradient) - np.linalg.slogdet(precision)[1]
    return bool(gain / 2 > np.log(20))
