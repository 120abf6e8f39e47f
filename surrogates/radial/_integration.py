"""The posterior of the weights and of a new part's scatter, averaged over the hyperparameters.

The scatter σ decides a tolerance, and few tests leave it far from normal, so it is integrated on a
grid. The posterior of the weights is computed at a few *anchors* in log σ, and interpolated between
them. At each anchor the amplitudes θ are averaged by importance sampling on fixed points. The
scatter τ between batches has a grid of its own. A part from a new batch has the scatter √(σ² + τ²).
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy import special
from scipy.linalg import lapack
from scipy.stats import qmc

from surrogates.base._families import LOGNORMAL
from surrogates.base._typing import FloatArray, IntArray
from surrogates.radial._propagation import SETTLED, Block, Design, Prior, Propagation

_WIDENING = 1.2  # of the points in θ, beyond the curvature at the best ones
# How closely each anchor settles, and the fall in log density beyond which it is extrapolated.
_WALK, _EXACT_WALK = (2 * SETTLED, 5.0), (SETTLED / 5, 9.0)
_TAILS = (9.0, 20.0)  # the falls at the ends of its grid; a small Pf depends on the upper one
_EXACT_TAILS = (25.0, 40.0)
_WIDEST_NORMAL = 1.0  # beyond this σ, much of a normal strength is negative
_WIDEST_BATCHES = 3.0
_ROOTS_APART = 0.5  # in log σ
_BATCH_NODES, _BATCH_BINS = 120, 40


@dataclass(frozen=True)
class WeightPosterior:
    """The probability of each of k values of the scatter, and the weights' posterior at anchors."""

    weights: FloatArray  # (k,)
    log_scatter: FloatArray  # (k,) of a part from a new batch
    anchors: FloatArray  # (a,) in the same terms
    mean: FloatArray  # (a, m)
    rooted: IntArray  # (b,) the anchors at which the covariance is kept, as it is costly to use
    root: FloatArray  # (b, m, m) the covariance there is root @ rootᵀ
    remainder: FloatArray  # (a, r) the variance of each process's remainder
    within: FloatArray  # (a,) log σ within a batch
    batch_scatter: float = 0.0  # the median of τ
    variation: tuple[FloatArray, ...] = ()  # γ, the centre of its terms, and its covariance's root

    @cached_property
    def blend(self) -> FloatArray:
        """The (k, a) weights that interpolate between the anchors. A mean is about linear in σ."""
        return _blend(np.exp(self.log_scatter), np.exp(self.anchors))

    @property
    def median_scatter(self) -> float:
        """That of a part from a new batch, in a typical direction."""
        return float(np.exp(_median(self.log_scatter, self.weights)))

    @property
    def median_within(self) -> float:
        """That within a batch."""
        return float(np.exp(_median(self._log_within, self.weights)))

    def within_a_batch(self) -> Self:
        """Return the posterior for a part from the mean batch."""
        moved = replace(self, log_scatter=self._log_within, anchors=self.within, batch_scatter=0.0)
        vars(moved).update(blend=self.blend, root_blend=self.root_blend)
        return moved

    def moments(self, design: Design) -> tuple[FloatArray, FloatArray]:
        """Return the (n, k) mean and variance of f, without its remainder.

        The variance is close to a power of σ, so its logarithm is interpolated.
        """
        mean = design.offset[:, None] + design.features @ self.mean.T @ self.blend.T
        parts = (design.features @ root for root in self.root)
        variance = np.column_stack([np.einsum("ij,ij->i", part, part) for part in parts])
        if len(self.root) == 1:
            return mean, np.broadcast_to(variance, mean.shape)
        return mean, np.exp(np.log(variance + 1e-300) @ self.root_blend.T)

    def scatter(self, terms: FloatArray) -> FloatArray:
        """Return σ at each node: (k,), or (n, k) where it varies with the terms.

        The uncertainty of γ widens each load's distribution of σ.
        """
        if not self.variation:
            return np.exp(self.log_scatter)
        mean, centre, root = self.variation
        within, total = np.exp(2 * self._log_within), np.exp(2 * self.log_scatter)
        own = within * np.exp(2 * terms @ mean)[:, None]
        varied = own + np.maximum(total - within, 0.0)
        share = (own / varied) @ self.weights
        extra = np.sum(((terms - centre) @ root) ** 2, axis=1) * share**2
        deviation = self.log_scatter - self.weights @ self.log_scatter
        stretch = np.sqrt(1 + extra / (self.weights @ deviation**2)) - 1
        return np.sqrt(varied) * np.exp(np.minimum(stretch[:, None] * deviation, 3.0))

    @cached_property
    def _log_within(self) -> FloatArray:
        return self.blend @ self.within if self.batch_scatter else self.log_scatter

    @cached_property
    def root_blend(self) -> FloatArray:
        """The (k, b) weights that interpolate between the roots."""
        if len(self.rooted) == 1:
            return np.ones((len(self.weights), 1))
        return _blend(
            self.log_scatter, self.anchors[self.rooted], extrapolate=not self.batch_scatter
        )


class _Anchor(NamedTuple):
    log_scatter: float
    log_density: float
    mean: FloatArray
    covariance: FloatArray
    remainder: FloatArray
    amplitudes: FloatArray


def integrate(state: Propagation, blocks: Iterable[Block], *, local: bool) -> WeightPosterior:
    """Average over the hyperparameters, from a state near their mode.

    With ``local``, the state has settled, and log σ is taken to be normal about it. That costs a
    fraction of the time, and on pass/fail samples it holds as often as the grid does.
    """
    prior, limits = state.prior, np.log(state.prior.limits)
    if not state.family.logarithmic:
        limits[1] = min(limits[1], max(np.log(_WIDEST_NORMAL), state.log_scatter[0] + 0.5))
    anchors = _about_mode(state) if local else _walk(state, blocks, limits)
    if local:
        limits = np.array([-np.inf, np.inf])
    at, log_density, mean, covariance, remainder, _ = map(np.array, zip(*anchors, strict=True))
    if prior.n_batches:
        posterior = _over_batches(prior, anchors, limits)
    else:
        nodes, weights = _grid(at, log_density, limits, exact=prior.replicates)
        rooted = np.zeros(1, np.intp) if local else _thinned(at)
        root = _root(covariance[rooted])
        posterior = WeightPosterior(weights, nodes, at, mean, rooted, root, remainder, at)
    if len(state.log_scatter) == 1:
        return posterior
    joint = state.scatter_root @ state.scatter_root.T
    centre: FloatArray = -np.linalg.solve(joint[1:, 1:], joint[1:, 0]).astype(np.float64)
    return replace(posterior, variation=(state.log_scatter[1:], centre, _root(joint[1:, 1:])))


def _about_mode(state: Propagation) -> list[_Anchor]:
    """Anchors from one Gaussian in the weights and log σ. Given σ, the mean is linear in σ."""
    joint = _over_amplitudes(state, free_scatter=1)
    shared, variance = joint.covariance[:-1, -1], joint.covariance[-1, -1]
    covariance = joint.covariance[:-1, :-1] - np.outer(shared, shared / variance)
    # The batches' shifts stay put, or far anchors would take that slope for evidence about τ.
    slopes = shared / variance * (np.arange(len(shared)) < len(shared) - state.prior.n_batches)
    scores = np.arange(-4.0, 5.0)
    return [
        joint._replace(
            log_scatter=joint.log_scatter + joint.mean[-1] + change,
            log_density=-(score**2) / 2,
            mean=joint.mean[:-1] + slopes * np.expm1(change),
            covariance=covariance,
        )
        for score, change in zip(scores, scores * np.sqrt(variance), strict=True)
    ]


def _walk(state: Propagation, blocks: Iterable[Block], limits: FloatArray) -> list[_Anchor]:
    """Anchors on both sides of the mode, each of which starts from the sites of the one before."""
    tolerance, last = _EXACT_WALK if state.prior.replicates else _WALK
    first_step = np.clip(1.6 / np.linalg.norm(np.linalg.inv(state.scatter_root)[:, 0]), 0.01, 0.5)

    def anchor_at(state: Propagation, log_scatter: float) -> _Anchor:
        state.log_scatter = np.append(log_scatter, state.log_scatter[1:])
        state.sweep(blocks, 1.0, new_cavities=False)
        state.tune()
        if not gaussian:
            state.settle(blocks, tolerance)
        anchor = _over_amplitudes(state, free_scatter=0)
        log_prior = state.prior.scatter(np.array(log_scatter))
        return anchor._replace(log_density=anchor.log_density + float(log_prior))

    def outwards(state: Propagation, step: float) -> Iterator[_Anchor]:
        for count in range(1, 30):
            here = state.log_scatter[0]
            if np.isclose(there := float(np.clip(here + step, *limits)), here, 0, abs(step) / 4):
                return
            yield (anchor := anchor_at(state, there))
            highest = max(each.log_density for each in anchors)
            if count > 1 and not anchor.log_density > highest - last:
                return
            step *= 1.25 if count > 1 else 1.0

    gaussian = state.family == LOGNORMAL and all(
        block.data.exact.all() and not block.data.off_ray.any() for block in blocks
    )
    middle = state.copy()
    middle.scatter_is_free = False
    anchors = [anchor_at(middle, float(np.clip(middle.log_scatter[0], *limits)))]
    for side, step in ((middle.copy(), first_step), (middle, -first_step)):
        for anchor in outwards(side, step):
            anchors.append(anchor)
    return sorted(anchors, key=lambda anchor: anchor.log_scatter)


def _over_amplitudes(state: Propagation, free_scatter: int) -> _Anchor:
    """The moments and the evidence averaged over θ. That of the batches is held."""
    prior = state.prior
    free = len(prior.mean) - bool(prior.n_batches)
    normal, log_weights = _points(free)
    spread = _WIDENING * np.linalg.cholesky(np.linalg.inv(state.information[:free, :free]))
    points = np.tile(state.amplitudes, (len(normal), 1))
    points[:, :free] += normal @ spread.T
    fits = [state.posterior(point, free_scatter) for point in points]
    log_weights = log_weights + [fit.log_evidence for fit in fits]
    share = np.exp(log_weights - log_weights.max())
    log_density = log_weights.max() + np.log(share.sum()) + np.log(spread.diagonal()).sum()
    log_density += np.sum(((state.amplitudes - prior.mean) / prior.std)[free:] ** 2) / 2
    share /= share.sum()
    means = np.array([fit.mean for fit in fits])
    mean = share @ means
    upper = sum(part * lapack.dlauum(fit.root)[0] for part, fit in zip(share, fits, strict=True))
    covariance = upper + np.triu(upper, 1).T + (means - mean).T * share @ (means - mean)
    remainder = share @ np.exp(points @ prior.remainder.T)
    return _Anchor(state.log_scatter[0], log_density, mean, covariance, remainder, state.amplitudes)


@cache
def _points(width: int) -> tuple[FloatArray, FloatArray]:
    """Points that cover a standard normal distribution, and the log volume of each."""
    if width <= 2:
        grid = np.array(list(product(1.2 * np.arange(-2.0, 3.0), repeat=width)))
        grid = grid[np.linalg.norm(grid, axis=1) < 3]
        return grid, np.zeros(len(grid))
    count = 16 if width <= 6 else 32
    normal = special.ndtri(qmc.Sobol(width, scramble=False).random(count) + 0.5 / count)
    return np.vstack([normal, -normal]), np.tile(np.sum(normal**2, axis=1) / 2, 2)


def _grid(
    anchors: FloatArray, log_density: FloatArray, limits: FloatArray, *, exact: bool
) -> tuple[FloatArray, FloatArray]:
    """Even nodes in log σ that hold its posterior, and their probabilities."""
    beyond = np.ptp(anchors) * np.geomspace(0.02, 12, 60)
    dense = np.r_[anchors[0] - beyond[::-1], np.linspace(anchors[0], anchors[-1], 200)]
    dense = np.clip(np.r_[dense, anchors[-1] + beyond], *limits).clip(anchors[0] - 20)
    values = _interpolated(dense, anchors, log_density)
    lower, upper = (dense[values > values.max() - f] for f in (_EXACT_TAILS if exact else _TAILS))
    std = np.ptp(dense[values > values.max() - 2]) / 4
    step, most = (min(std / 2.5, 0.15), 300) if exact else (min(0.8 * std, 0.25), 40)
    count = int(np.clip((upper[-1] - lower[0]) / max(step, 1e-9) + 1, 5, most))
    nodes = np.linspace(lower[0], upper[-1], count)
    return nodes, special.softmax(_interpolated(nodes, anchors, log_density))


def _interpolated(x: FloatArray, anchors: FloatArray, values: FloatArray) -> FloatArray:
    """The log density of s = log σ, locally as that of replicates: a + b·s + c·exp(−2s)."""
    curve = np.exp(-2 * (anchors - anchors[0]))
    bends = (np.diff(np.diff(each) / np.diff(anchors)) for each in (values, curve))
    c = np.interp(x, anchors[1:-1], next(bends) / next(bends))
    c = np.where((x < anchors[0]) | (x > anchors[-1]), np.minimum(c, 0.0), c)
    lines = _blend(x, anchors, extrapolate=True)
    return lines @ values + c * (np.exp(-2 * (x - anchors[0])) - lines @ curve)


def _over_batches(prior: Prior, anchors: list[_Anchor], limits: FloatArray) -> WeightPosterior:
    """Integrate over τ, and pool the results by the scatter of a part from a new batch.

    Each anchor was fitted at one τ. Another τ changes only the prior of the batches' shifts, so in
    coordinates that make those independent it has a closed form.
    """
    m = len(anchors[0].mean) - prior.n_batches
    at = np.array([anchor.log_scatter for anchor in anchors])
    # Below the error of one batch's mean all values of τ are alike, so the nodes are wider there.
    knee = np.exp(np.median(at)) / 8
    nodes = np.arcsinh(_WIDEST_BATCHES / knee) * (np.arange(_BATCH_NODES) + 0.5) / _BATCH_NODES
    tau = knee * np.sinh(nodes)
    table, means, shares, loadings, rests = [], [], [], [], []
    for anchor in anchors:
        variance, axes = np.linalg.eigh(anchor.covariance[m:, m:])
        mean, fitted = anchor.mean[m:] @ axes, np.exp(anchor.amplitudes[-1])
        information = np.maximum(1 / variance - fitted**-2.0, 0.0)
        scales = np.append(tau, fitted)[:, None] ** 2
        new = 1 / (information + 1 / scales)
        evidence = np.sum((mean / variance) ** 2 * new + np.log(new / scales), axis=1) / 2
        log_prior = prior.batch_scatter(tau, np.exp(anchor.log_scatter)) + np.log(np.cosh(nodes))
        table.append(anchor.log_density + evidence[:-1] - evidence[-1] + log_prior)
        slopes = anchor.covariance[:m, m:] @ axes / variance
        means.append(anchor.mean[:m] + (new[:-1] / variance - 1) * mean @ slopes.T)
        rests.append(anchor.covariance[:m, :m] - slopes * variance @ slopes.T)
        shares.append(new[:-1])
        loadings.append(slopes)

    within, weights = _grid(at, special.logsumexp(table, axis=1), limits, exact=False)
    blend = _blend(within, at)
    mass = weights[:, None] * special.softmax(blend @ np.array(table), axis=1)
    total = np.logaddexp(2 * within[:, None], 2 * np.log(tau)).ravel() / 2
    order = np.argsort(total)
    low, high = total[order][np.searchsorted(mass.ravel()[order].cumsum(), [1e-4, 1 - 1e-6])]
    bins = np.linspace(low, high, _BATCH_BINS)
    coarse = np.linspace(low, high, int(np.clip((high - low) / 0.3, 3, 12)))
    members = (_blend(total, coarse).T * mass.ravel()).reshape(len(coarse), *mass.shape) + 1e-300
    members /= members.sum(axis=(1, 2), keepdims=True)
    parts = blend.T @ members  # (bins, anchors, τ)
    flat, stacked = parts.reshape(len(coarse), -1), np.vstack(means)
    mean = flat @ stacked
    covariance = np.tensordot(parts.sum(axis=2), rests, 1)
    slopes, spreads = np.hstack(loadings), np.einsum("bat,atj->baj", parts, shares)
    for place, (centre, part) in enumerate(zip(mean, flat, strict=True)):
        apart = (stacked - centre)[used := part > 1e-6]
        covariance[place] += (
            apart.T * part[used] @ apart + slopes * spreads[place].ravel() @ slopes.T
        )
    return WeightPosterior(
        mass.ravel() @ _blend(total, bins),
        bins,
        members.reshape(len(coarse), -1) @ total,
        mean,
        rooted := _thinned(coarse),
        _root(covariance[rooted]),
        parts.sum(axis=2) @ np.array([anchor.remainder for anchor in anchors]),
        members.sum(axis=2) @ within,
        _median(tau, mass.sum(axis=0)),
    )


def _thinned(anchors: FloatArray) -> IntArray:
    """The places of the first and last anchors, and of enough between them."""
    wanted = np.linspace(anchors[0], anchors[-1], 2 + int(np.ptp(anchors) / _ROOTS_APART))
    # Even anchors leave ties, which the last digits, and so the units, must not decide.
    return np.unique(np.abs(anchors[:, None] - wanted).round(7).argmin(axis=0))


def _blend(x: FloatArray, nodes: FloatArray, *, extrapolate: bool = False) -> FloatArray:
    """The (len(x), len(nodes)) weights that interpolate linearly between sorted nodes."""
    left = np.clip(np.searchsorted(nodes, x) - 1, 0, len(nodes) - 2)
    share = (x - nodes[left]) / np.diff(nodes)[left]
    share = share if extrapolate else np.clip(share, 0.0, 1.0)
    blend, rows = np.zeros((len(x), len(nodes))), np.arange(len(x))
    blend[rows, left], blend[rows, left + 1] = 1 - share, share
    return blend


def _root(covariance: FloatArray) -> FloatArray:
    """Cholesky factors, with enough on each diagonal to outweigh rounding."""
    diagonal = np.diagonal(covariance, axis1=-2, axis2=-1)
    jitter = np.eye(diagonal.shape[-1]) * (1e-10 * np.abs(diagonal) + 1e-30)[..., None]
    return np.linalg.cholesky(covariance + jitter).astype(np.float64, copy=False)


def _median(values: FloatArray, weights: FloatArray) -> float:
    return float(np.interp(0.5, weights.cumsum() - weights / 2, values))
