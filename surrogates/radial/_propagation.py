"""Expectation propagation for censored strength, and the search for its hyperparameters.

The log utilisation of a test is linear in some weights, and so is the log of its scatter:

    f = offset + features · w,     log σ = s + scatter terms · γ,     w ~ N(0, diag v(θ)).

θ holds the log amplitudes of the groups of weights. Expectation propagation (Rasmussen and Williams
2006, section 3.6) replaces each likelihood by a Gaussian *site* in f. A path that leaves its ray
has a second site, in the rise of f. Laplace's approximation would be cheaper, but near a sharp
boundary the posterior is skewed and its mode misleads, so it is only the fallback.

Given the sites, the posterior of w and the evidence for any θ have closed forms. Between sweeps, θ
takes a step of Fisher scoring, and s and γ take a step of Newton's method.
"""

from collections.abc import Callable, Iterable
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import blas, lapack

from surrogates.base._families import LOGNORMAL, Family
from surrogates.base._sites import Cavity
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.radial._likelihood import Observations, Predictions, rise_terms

SETTLED = 0.1  # a change, in posterior standard deviations, that ends an iteration
_MOST_SWEEPS = 40
_DAMPING = 0.8
_MOST_STRAIN = 10.0  # by which one sweep may multiply the precision of a row's f
_LONGEST_STEP = 0.4  # in log σ
_START_STD = 0.1  # of f about its first guess
_CERTAIN, _CERTAIN_SCORE = 3e-5, 4.0  # the chance of the other outcome, and its normal score
_NUDGE = 1e-4  # of the loads that rose, over which a rate is measured
_GRAZING = 0.04  # the most noise that is added to a rise, as a share of that on a ray
_POWERS = (0.02, 1.5)  # of a step's rise in its likelihood: 1 for a short step, 0 for a long one


class Design(NamedTuple):
    """f = offset + features @ w + a remainder, at some loads."""

    offset: FloatArray
    features: FloatArray
    left_out: FloatArray  # (n, r) the share of each process's variance that is in the remainder
    scatter_terms: FloatArray  # (n, q)
    directions: FloatArray  # unit vectors, in the frame of the processes
    scatter_ratio: FloatArray  # a known factor on σ


@dataclass(frozen=True)
class Prior:
    """The prior on the weights, on their amplitudes θ, and on the scatter."""

    log_variance: FloatArray  # (m,) log v = log_variance + loadings @ θ
    loadings: FloatArray  # (m, p)
    mean: FloatArray  # (p,) of θ, which is normal
    std: FloatArray  # (p,)
    remainder: FloatArray  # (r, p) the loadings of each process's remainder
    scatter: Callable[[FloatArray], FloatArray]  # the log density of log σ
    batch_scatter: Callable[[FloatArray, FloatArray], FloatArray]  # the log density of τ, given σ
    limits: tuple[float, float] = (1e-4, 3.0)  # of σ
    replicates: bool = False  # a closed form exists, so the integral over σ must be as accurate
    n_batches: int = 0  # the last weights are the batches' shifts, and the last θ is log τ

    def with_batches(self, count: int) -> Self:
        """Add a shift for each batch. The normal prior on log τ only guides the search."""
        if count < 2:
            return self
        loadings = np.pad(self.loadings, ((0, count), (0, 1)))
        loadings[-count:, -1] = 2.0
        return replace(
            self,
            log_variance=np.pad(self.log_variance, (0, count)),
            loadings=loadings,
            mean=np.append(self.mean, np.log(0.05)),
            std=np.append(self.std, 1.2),
            remainder=np.pad(self.remainder, ((0, 0), (0, 1))),
            n_batches=count,
        )

    def variance(self, amplitudes: FloatArray) -> FloatArray:
        """Return the variance of each weight."""
        return np.exp(self.log_variance + self.loadings @ amplitudes)


@dataclass(frozen=True)
class Block:
    """Some tests as linear functions of the weights: each one's f, and then each uncertain rise.

    A step's f is taken within the step, ``lead`` of the rise short of its end.
    """

    data: Observations
    offset: FloatArray
    features: FloatArray
    scatter_terms: FloatArray  # a constant comes first
    scatter_ratio: FloatArray
    rise: FloatArray  # of each step along a ray, and otherwise inf
    lead: FloatArray

    @classmethod
    def of(
        cls, data: Observations, design: Callable[[FloatArray, FloatArray], Design], n_batches: int
    ) -> Self:
        offset, features, _, terms, _, ratio = design(data.rays, data.settings)
        rise, lead = np.full(len(data), np.inf), np.zeros(len(data))
        if (stepped := data.bracketed).any():
            rays, path = data.rays[stepped], data.path[stepped]
            rise[stepped] = offset[stepped] - design(rays - path, data.settings[stepped]).offset
            # A short step is judged at its middle, and one that covers the whole path at its end.
            moved, whole = np.linalg.norm([path, np.where(path != 0, rays, 0.0)], axis=2)
            lead[stepped] = (1 - moved / np.maximum(whole, moved)) / 2
            offset = offset - lead * np.where(stepped & ~data.off_ray, rise, 0.0)
        if (rows := data.off_ray).any():
            part = np.where(data.exact[rows], _NUDGE, 1.0)[:, None]
            before = design(data.rays[rows] - part * data.path[rows], data.settings[rows])
            linear = np.column_stack([offset, features])
            rises = (linear[rows] - np.column_stack([before.offset, before.features])) / part
            rises[np.isinf(rises[:, 0])] = np.eye(linear.shape[1])[0]
            linear[rows] -= lead[rows, None] * rises
            offset, features = (
                np.append(linear[:, 0], rises[:, 0]),
                np.vstack([linear, rises])[:, 1:],
            )
        if n_batches:
            features = np.pad(features, ((0, 0), (0, n_batches)))
            features[np.arange(len(data)), data.batch - n_batches] = 1.0
        return cls(data, offset, features, np.c_[np.ones(len(data)), terms], ratio, rise, lead)

    @cached_property
    def weights(self) -> FloatArray:
        return np.append(self.data.weights, self.data.weights[self.data.off_ray])


class Sites:
    """The factor exp(shift·f − precision·f²/2) that stands in for each likelihood of a block."""

    def __init__(self, block: Block) -> None:
        size, count = len(block.offset), len(block.data)
        self.precision, self.shift, self.log_scale = np.zeros((3, size))
        # The cavity: the posterior of f, or of a rise, with the site taken out.
        self.mean, self.variance = np.zeros(size), np.full(size, np.inf)
        self.rise, self.power = block.rise.copy(), np.ones(size - count)
        self.score, self.equivalent, self.surplus, self.information = np.zeros((4, count))
        self.active = np.arange(size)

    def retire(self, block: Block, family: Family, mean: FloatArray, scatter: FloatArray) -> None:
        """Empty the sites whose outcomes are certain. Most samples lie far from the boundary."""
        data, own = block.data, slice(len(block.data))
        rare, scale = _CERTAIN / np.maximum(data.weights, 1.0), scatter / family.std
        variate = np.where(data.failed, family.link.isf(rare), family.link.ppf(rare))
        needed = (family.unwarp(scale * variate) - family.quantile(0.5, scale)) ** 2
        certain = mean[own] ** 2 > needed + _CERTAIN_SCORE**2 * self.variance[own]
        certain &= ((mean[own] > 0) == data.failed) & ~data.located
        certain &= self.precision[own] * scatter**2 * data.weights < 100 * _CERTAIN
        rows = np.flatnonzero(certain)
        self.mean[rows] = mean[rows]
        for values in (self.precision, self.shift, self.score, self.surplus):
            values[rows] = 0.0
        self.active = np.delete(np.arange(len(mean)), rows)

    def predictions(self, block: Block, scatter: FloatArray, rows: IntArray | slice) -> Predictions:
        """The cavities of some tests, taken to the end of each step."""
        data, rise = block.data, self.rise[rows]
        end = self.mean[rows] + block.lead[rows] * np.where(np.isfinite(rise), rise, 0.0)
        results = data.failed[rows], data.exact[rows], rise, data.weights[rows]
        return Predictions(*results, end, self.variance[rows], scatter[rows])

    def terms(
        self, block: Block, family: Family, scatter: FloatArray
    ) -> tuple[Predictions, FloatArray]:
        """The active tests, and the averaged log likelihood and derivatives of each active site."""
        count, rows = len(block.data), np.flatnonzero(block.data.off_ray)
        own = self.active[: len(self.active) - len(self.power)]
        if not len(self.power):
            tests = self.predictions(block, scatter, own)
            return tests, tests.terms(family)
        # A little noise softens the wall at a rise of zero. It shrinks with the scatter, or a
        # boundary along a row of specimens would again explain them with none.
        noise = np.minimum(scatter[rows] / 2, _GRAZING) * (1 - 2 * block.lead[rows])
        of_rise, rise = rise_terms(self.mean[count:], self.variance[count:] + noise**2, self.power)
        blur = np.zeros(count)
        if (steps := block.data.bracketed[rows]).any():
            # A step's own term holds all of its likelihood at the likeliest rise, and the power is
            # the slope of its log in the log of the rise.
            rows, rise = rows[steps], rise[steps]
            of_rise[0, steps] -= self.power[steps] * np.log(rise)
            lead, std = block.lead[rows], np.sqrt(scatter[rows] ** 2 + self.variance[rows])
            end = self.mean[rows] + lead * rise
            low, high = LOGNORMAL.interval_end_terms(end - rise, end, std)[1]
            slope = lead * high - (1 - lead) * low
            self.power[steps] = (self.power[steps] + np.clip(rise * slope, *_POWERS)) / 2
            self.rise[rows], blur[rows] = rise, (_GRAZING * rise) ** 2
        tests = self.predictions(block, scatter, own)
        tests = replace(tests, variance=tests.variance + blur[own])
        return tests, np.hstack([tests.terms(family), of_rise])


class Gaussian(NamedTuple):
    """A posterior of the weights, followed by the changes in s and γ where those are free."""

    mean: FloatArray
    root: FloatArray  # upper triangular; the covariance is root @ root.T
    log_evidence: float


class Propagation:
    """The state of a fit: the sites, the hyperparameters, and the posterior of the weights."""

    def __init__(
        self, prior: Prior, blocks: Iterable[Block], guess: FloatArray, scatter: float
    ) -> None:
        """Start from the lognormal family, and from a ``guess`` at the weights."""
        self.family, self.prior, self.amplitudes = LOGNORMAL, prior, prior.mean
        self.log_scatter = np.log([scatter])  # s, and then γ
        self.variation_std = np.empty(0)  # the prior on γ
        self.scatter_is_free = True
        self.weights, self.sites = guess, [Sites(block) for block in blocks]
        for block, sites in zip(blocks, self.sites, strict=True):
            sites.mean = block.offset + block.features @ guess
            sites.variance[:] = _START_STD**2
            sites.variance[len(block.data) :] *= (1 - 2 * block.lead[block.data.off_ray]) ** 2
        self.sweep(blocks, 1.0, new_cavities=False)
        self.tune()

    def copy(self) -> Self:
        """Return a state that can move on by itself."""
        state = copy(self)
        state.sites = deepcopy(self.sites)
        return state

    def let_scatter_vary(self, std: FloatArray) -> None:
        """Add terms to log σ, whose coefficients have these prior standard deviations."""
        self.variation_std = np.append(self.variation_std, std)
        self.log_scatter = np.append(self.log_scatter, 0 * std)

    def settle(
        self, blocks: Iterable[Block], tolerance: float = SETTLED, most_sweeps: int = _MOST_SWEEPS
    ) -> None:
        """Sweep and tune until nothing changes, and fall back on Laplace's method if that fails."""
        damping, before = _DAMPING, np.inf
        for _ in range(most_sweeps):
            change = max(self.sweep(blocks, damping), self.tune())
            if change < tolerance:
                return
            if change > before:  # Many alike rows, updated together, overshoot.
                damping = max(damping * 0.7, 0.2)
            before = change
        if most_sweeps == _MOST_SWEEPS and not change < 1.0:
            self._find_mode(blocks)

    def sweep(self, blocks: Iterable[Block], damping: float, *, new_cavities: bool = True) -> float:
        """Update every site at once and add them up. Return how far off the worst one was."""
        size = len(self.prior.loadings) + self.scatter_is_free * len(self.log_scatter)
        self._precision, self._shift, self._constant = np.zeros((size, size)), np.zeros(size), 0.0
        self._coupling: list[FloatArray] = []
        strain = 0.0
        for block, sites in zip(blocks, self.sites, strict=True):
            scatter = self.scatter(block)
            if new_cavities:
                self._update_cavities(block, sites, scatter)
            if damping:
                strain = max(strain, self._update_sites(block, sites, scatter, damping))
            self._add(block, sites)
        return strain

    def tune(self) -> float:
        """Step θ and the scatter with the sites as they are. Return the size of the change."""
        m, before = len(self.prior.loadings), self.weights
        posterior, change, freedom = self._score_amplitudes()
        self.weights, self.root = posterior.mean[:m], np.asfortranarray(posterior.root[:m, :m])
        if self.scatter_is_free:
            wanted, root = posterior.mean[m:], posterior.root[m:, m:]
            step = wanted / max(1.0, np.abs(wanted).max() / _LONGEST_STEP)
            step[0] = np.clip(step[0], *(np.log(self.prior.limits) - self.log_scatter[0]))
            whitened = np.linalg.solve(root, np.column_stack([step - wanted, step]))
            self.weights = self.weights + posterior.root[:m, m:] @ whitened[:, 0]
            self.log_scatter, self.scatter_root = self.log_scatter + step, root
            self._shift = self._shift - self._precision[:, m:] @ step
            for sites, coupling in zip(self.sites, self._coupling, strict=True):
                sites.shift[sites.active[: len(coupling)]] += coupling @ step
            change = max(change, float(np.abs(whitened[:, 1]).max()))
        if len(before) != m:
            return np.inf
        moved = self.weights - before
        squared = abs(float(moved @ self._precision[:m, :m] @ moved)) / max(freedom, 1.0)
        return max(change, float(np.sqrt(squared)))

    def posterior(self, amplitudes: FloatArray, free_scatter: int | None = None) -> Gaussian:
        """Return the posterior at some θ, with only the first ``free_scatter`` of s and γ free."""
        prior, m = self.prior, len(self.prior.loadings)
        size = len(self._shift) if free_scatter is None else m + free_scatter
        log_variance = prior.log_variance + prior.loadings @ amplitudes
        precision, shift = self._precision[:size, :size].copy(), self._shift[:size].copy()
        diagonal = precision.reshape(-1)[:: size + 1]
        diagonal[:m] += np.exp(-log_variance)
        if size > m:
            slopes, curvatures = self._scatter_prior()
            shift[m:] += slopes[: size - m]
            diagonal[m:] += curvatures[: size - m]
        factor, failed = lapack.dpotrf(precision.T, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("The radial model's posterior is not positive definite.")
        root, _ = lapack.dtrtri(factor, overwrite_c=True)
        whitened, surprise = shift @ root, (amplitudes - prior.mean) / prior.std
        log_evidence = (whitened @ whitened - surprise @ surprise - log_variance.sum()) / 2
        log_evidence += self._constant + np.log(root.diagonal()).sum()
        return Gaussian(root @ whitened, root, log_evidence)

    def log_marginal_likelihood(self) -> float:
        """Return the evidence, with θ and the scatter integrated by Laplace's method."""
        volume = np.log(self.prior.std).sum() + np.linalg.slogdet(self.information)[1] / 2
        log_prior = self.prior.scatter(self.log_scatter[:1])[0]
        return float(self.posterior(self.amplitudes).log_evidence + log_prior - volume)

    def scatter(self, block: Block) -> FloatArray:
        """Return σ at each test."""
        return block.scatter_ratio * np.exp(block.scatter_terms @ self.log_scatter)

    def predictions(self, blocks: Iterable[Block]) -> Predictions:
        """Return what the other tests predict of each one."""
        parts = [
            vars(sites.predictions(block, self.scatter(block), slice(len(block.data))))
            for block, sites in zip(blocks, self.sites, strict=True)
        ]
        return Predictions(**{key: np.concatenate([p[key] for p in parts]) for key in parts[0]})

    def own_shifts(self) -> FloatArray:
        """Return by how much each test's own result moves the mean of its f."""
        shifts = [
            ((s.shift - s.precision * s.mean) / (1 / s.variance + s.precision))[: len(s.score)]
            for s in self.sites
        ]
        return np.concatenate(shifts)

    def scatter_scores(self, located: BoolArray) -> tuple[FloatArray, FloatArray]:
        """Return the slope of each test's log likelihood in log σ, and its information."""
        score, further, carried = np.hstack(
            [
                [s.score, s.information, s.precision[: len(s.score)] * s.equivalent**2]
                for s in self.sites
            ]
        )
        return score, further + np.where(located, further, carried)

    def _update_cavities(self, block: Block, sites: Sites, scatter: FloatArray) -> None:
        mean = block.offset + block.features @ self.weights
        if not block.data.exact.all():
            sites.retire(block, self.family, mean, scatter)
        if len(rows := sites.active):
            spread = blas.dtrmm(1.0, self.root, block.features[rows].T, trans_a=True)
            variance = np.einsum("ij,ij->j", spread, spread)
            one_copy = np.minimum(block.weights[rows], 1.0)
            site = one_copy * sites.precision[rows], one_copy * sites.shift[rows]
            cavity = Cavity.of(mean[rows], variance, *site, floor=1e-6)
            sites.mean[rows], sites.variance[rows] = cavity.mean, cavity.variance

    def _update_sites(
        self, block: Block, sites: Sites, scatter: FloatArray, damping: float
    ) -> float:
        if not len(rows := sites.active):
            return 0.0
        tests, terms = sites.terms(block, self.family, scatter)
        precision, shift, variance = sites.precision[rows], sites.shift[rows], sites.variance[rows]
        cavity = Cavity(sites.mean[rows], variance, 1 / (1 + precision * variance), 1e-12)
        wanted_precision, wanted_shift = cavity.site(*terms[1:])
        # The share of its marginal's precision by which a site, with all its copies, would move.
        strain = block.weights[rows] * (wanted_precision - precision) * variance * cavity.kept
        share = 1.0 if damping == 1 else damping / np.maximum(strain * damping / _MOST_STRAIN, 1.0)
        sites.precision[rows] = precision = precision + share * (wanted_precision - precision)
        sites.shift[rows] = shift = shift + share * (wanted_shift - shift)
        sites.log_scale[rows] = terms[0] - cavity.log_mass(precision, shift)
        if self.scatter_is_free:
            own, terms = rows[: len(tests.mean)], terms[:, : len(tests.mean)]
            score, equivalent, sites.information[own] = tests.scatter_terms(self.family, terms)
            sites.score[own], sites.equivalent[own] = score, equivalent
            sites.surplus[own] = score + equivalent * terms[1]
        return float(np.abs(strain).max())

    def _add(self, block: Block, sites: Sites) -> None:
        """Add a block's sites to the quadratic form in the weights and the scatter."""
        rows, m = sites.active, block.features.shape[1]
        weights, offset, columns = block.weights[rows], block.offset[rows], block.features[rows]
        precision, shift = sites.precision[rows], sites.shift[rows]
        self._constant += np.dot(
            weights, sites.log_scale[rows] + (shift - precision * offset / 2) * offset
        )
        if self.scatter_is_free:
            own = rows[: len(rows) - len(sites.power)]
            terms, counts = block.scatter_terms[own], weights[: len(own)]
            as_f = np.zeros((len(rows), terms.shape[1]))
            as_f[: len(own)] = sites.equivalent[own, None] * terms
            columns = np.hstack([columns, -as_f])
            self._coupling.append((precision[:, None] * as_f)[: len(own)])
            self._shift[m:] += (counts * sites.surplus[own]) @ terms
            self._precision[m:, m:] += (terms.T * (counts * sites.information[own])) @ terms
        self._shift += (weights * (shift - precision * offset)) @ columns
        columns *= np.sqrt(weights * precision)[:, None]
        self._precision += columns.T @ columns

    def _scatter_prior(self) -> tuple[FloatArray, FloatArray]:
        """The slope of the log prior in s and γ, and minus its curvature."""
        below, here, above = self.prior.scatter(self.log_scatter[0] + np.array([-0.01, 0, 0.01]))
        slope, curvature = (above - below) / 0.02, (2 * here - above - below) / 1e-4
        variation = self.variation_std**-2
        slopes = np.concatenate([[slope], -self.log_scatter[1:] * variation])
        return slopes, np.concatenate([[max(curvature, 0.1)], variation])

    def _score_amplitudes(self) -> tuple[Gaussian, float, float]:
        """Step θ. Return the posterior, the change, and the effective number of weights."""
        prior, posterior = self.prior, self.posterior(self.amplitudes)
        std = np.sqrt(prior.variance(self.amplitudes))
        upper = lapack.dlauum(posterior.root)[0][: len(std), : len(std)]
        learned = np.eye(len(std)) - upper / np.outer(std, std)
        freedom = float(learned.trace())
        surplus = (posterior.mean[: len(std)] / std) ** 2 - learned.diagonal()
        gradient = surplus @ prior.loadings / 2 - (self.amplitudes - prior.mean) / prior.std**2
        learned **= 2
        learned.flat[:: len(std) + 1] /= 2
        half = prior.loadings.T @ learned @ prior.loadings / 2
        self.information = half + half.T + np.diag(prior.std**-2.0)
        step = np.linalg.solve(self.information, gradient)
        if gradient @ step < SETTLED**2:
            return posterior, 0.0, freedom
        step /= max(1.0, 1.5 * np.abs(step / prior.std).max())
        for _ in range(5):
            trial = self.posterior(self.amplitudes + step)
            if trial.log_evidence >= posterior.log_evidence:
                self.amplitudes = self.amplitudes + step
                # θ is integrated about this point, so it need not settle as closely as the rest.
                return trial, float(np.sqrt(step @ self.information @ step)) / 3, freedom
            step /= 2
        return posterior, 0.0, freedom

    def _find_mode(self, blocks: Iterable[Block]) -> None:
        """Laplace's approximation, by Newton's method with a line search.

        The log posterior of the weights is concave, so this always ends. A site whose cavity is a
        point is the second-order expansion of its likelihood there.
        """
        variance = self.prior.variance(self.amplitudes)

        def expand_at(weights: FloatArray) -> float:
            total = -weights @ (weights / variance) / 2
            for block, sites in zip(blocks, self.sites, strict=True):
                sites.mean = block.offset + block.features @ weights
                sites.variance[:], sites.active = 1e-12, np.arange(len(sites.mean))
                total += block.weights @ sites.terms(block, self.family, self.scatter(block))[1][0]
            return float(total)

        weights = self.weights if np.isfinite(self.weights).all() else np.zeros(len(variance))
        value = expand_at(weights)
        for _ in range(100):
            self.sweep(blocks, 1.0, new_cavities=False)
            step = self.posterior(self.amplitudes, 0).mean - weights
            for _ in range(30):
                if (gain := expand_at(weights + step) - value) > 0:
                    break
                step /= 2
            weights, value = weights + step, value + gain
            if not gain > 1e-4:
                break
        self.sweep(blocks, 1.0, new_cavities=False)
        self.tune()
        self.sweep(blocks, 0.0)
