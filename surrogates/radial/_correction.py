"""The prior for a model of the part that tests correct (Park 2016; Kennedy and O'Hagan 2001).

With mₖ the log strength that the model predicts in its mode k, the log of the median strength is

    min over k of (mₖ + bₖ) + b + g(u) + conditions(c) + s·h(u) − cut(u) + batch.

b is a bias in all directions, and bₖ that of one mode. g and h are Matérn 3/2 processes on the
direction, with each load scaled by its capacity: g is a smooth remainder, and s·h is the model's
own uncertainty. The cut is a mode that the model lacks: a plane that takes a cap off the envelope.

Errors and scatter scale the whole load, and so a preload too. If the envelope grows by ε about zero
load, a ray from the preload meets it A·ε further out. So where a load is λ times the model's
failure load from the preload, its log utilisation is log(1 + (λ − 1) / A). With no preload A is 1.

All but the cut are linear in normal weights, once the minimum is linearised, so the engine fits
them. The cut is one of many planes, or none. Given the sites, each has a likelihood in closed form.
"""

from collections.abc import Callable
from dataclasses import astuple, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from surrogates.base._conditions import ConditionBasis
from surrogates.base._design import even_shares
from surrogates.base._directions import polar, unit
from surrogates.base._kernels import InducingBasis, Kernel, choose_inducing
from surrogates.base._space import LoadSpace
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.radial._failures import ScatterPrior, batch_prior
from surrogates.radial._likelihood import Observations
from surrogates.radial._model import MOST_BATCHES, RadialModel, Support, symmetry_of
from surrogates.radial._propagation import SETTLED, Block, Design, Prior, Propagation

# The standard deviations of b, bₖ, g and the conditions' effect are lognormal, with these medians
# as shares of model_error. The squares of the first three add up to 1.
_SHARES, _LOG_STD = np.array([0.7, 0.5, 0.5, 0.5]), 0.7
_KERNEL = Kernel("matern32", np.ones(1))
# The chance that the model lacks a mode, and the most that such a mode takes off the load.
_MISSING_MODE, _DEEPEST_CUT = 1 / 3, 0.35
_MODES_APART = 0.08  # in log load: two modes this close share the evidence of a test

_AMPLIFICATION = (0.2, 50.0)  # the limits of A
_NUDGE = 1e-3
_PLANES, _KEPT_PLANES = 512, 256
_MOST_INDUCING, _SPARE_INDUCING = 150, 32
_LEAST_REACH = 0.5  # of the envelope towards a plane, on a side where the model says nothing
_LOG_RANGE = 100.0  # stands for a mode that never fails


class Prediction(NamedTuple):
    """What a model says of n loads. Each array is (n, modes)."""

    log_reserve: FloatArray  # the median; −inf where the model knows nothing
    found: BoolArray  # False where that is only the end of the model's evidence
    std: FloatArray  # the model's own uncertainty about it
    scatter: FloatArray  # the standard deviation of log strength; 0 where the model gives none


class CorrectionModel(RadialModel):
    """The radial model of a correction. ``predict`` takes rays and settings in the user's units.

    ``probes`` are rays and settings on the model's boundary, and ``capacity`` scales each load.
    With ``own_scatter``, the scatter changes from ray to ray as the model's does about that value.
    """

    _mode_biases: FloatArray  # about which the minimum is linearised

    def __init__(
        self,
        space: LoadSpace,
        data: Observations,
        predict: Callable[[FloatArray, FloatArray], Prediction],
        *,
        probes: tuple[FloatArray, FloatArray],
        capacity: FloatArray,
        model_error: float,
        scatter: ScatterPrior,
        own_scatter: float | None,
    ) -> None:
        super().__init__(*symmetry_of(space))
        self.conditions, self._predict = ConditionBasis(space.conditions), predict
        self._preload = space.origin[space.loads]
        self._capacity, self._own_scatter = capacity, own_scatter
        self.data = _with_a_sure_survivor(data.merged(), probes)
        self._place_features(probes)
        self._place_planes(space, *probes)
        self._set_prior(model_error, scatter, probes)

        # The minimum is linearised again at the first fit's mode biases, and the cut at its mean.
        for _ in range(2):
            (block,) = blocks = [Block.of(self.data, self.design, self.prior.n_batches)]
            self.state = Propagation(
                self.prior, blocks, 0 * self.prior.log_variance, scatter.median
            )
            self.state.settle(blocks, 3 * SETTLED)
            shares = self._weigh_planes(block)
            self._mode_biases = self.state.weights[1 : 1 + len(self._mode_biases)]
            self._fitted_shares = shares
        blocks = list(self.blocks())
        self.state.sweep(blocks, 0.0, new_cavities=False)
        self.state.tune()
        self.state.settle(blocks, 3 * SETTLED)
        self._finish(self._let_scatter_vary(self.data, blocks))

    @property
    def missing_mode(self) -> float:
        """The posterior probability that the model lacks a mode."""
        return float(1 - self._shares[0])

    def standard(self, rays: FloatArray, settings: FloatArray) -> tuple[FloatArray, FloatArray]:
        return rays, settings

    def governing(self, rays: FloatArray, settings: FloatArray) -> FloatArray:
        """Return the (n, modes) log reserve factors of the model, with each mode's bias."""
        reserve = self._predict(self.folded(rays), settings).log_reserve
        return reserve.clip(-_LOG_RANGE, _LOG_RANGE) - self._mode_biases

    def support(self, rays: FloatArray, settings: FloatArray, design: Design) -> Support:
        """The corrected envelope ends where the model's evidence does."""
        reserve, found, _, _ = self._predict(self.folded(rays), settings)
        near = found[np.arange(len(rays)), self.governing(rays, settings).argmin(axis=1)]
        supported = np.where(np.isneginf(reserve).any(axis=1), -np.inf, np.inf)
        ceiling = np.where(found, np.inf, reserve).min(axis=1)
        cuts = self._cuts(rays, settings)
        change = cuts[:, self._kept] - (cuts @ self._fitted_shares)[:, None]
        change += design.features @ self._responses[: design.features.shape[1]]
        warp = None
        if self._preload.any():
            least = reserve.min(axis=1).clip(-_LOG_RANGE, _LOG_RANGE)
            gain = self.amplification(rays, settings)
            warp = (1 - gain) * np.exp(least), gain * np.exp(least + _warped(least, gain))
        return Support(design.offset, np.zeros(len(rays)), near, supported, ceiling, change, warp)

    def amplification(self, rays: FloatArray, settings: FloatArray) -> FloatArray:
        """Return A on each ray. It is 1 plus the rate of λ along the preload."""
        if not self._preload.any():
            return np.ones(len(rays))
        rays = self.folded(rays)
        least = self._predict(rays, settings).log_reserve.min(axis=1)
        known = np.isfinite(least)
        moved = rays * np.exp(np.where(known, least, 0.0))[:, None] + _NUDGE * self._preload
        rate = -self._predict(moved, settings).log_reserve.min(axis=1) / _NUDGE
        return np.where(known & np.isfinite(rate), 1 + rate, 1.0).clip(*_AMPLIFICATION)

    def _terms(self, rays: FloatArray, settings: FloatArray) -> Design:
        _, found, std, scatter = self._predict(rays, settings)
        reserve, directions = self.governing(rays, settings), polar(rays / self._capacity)[1]
        modes = special.softmax(-reserve / _MODES_APART, axis=1)
        gain = self.amplification(rays, settings)
        least = (reserve + self._mode_biases).min(axis=1)
        offset = _warped(least, gain) + least - reserve.min(axis=1) - modes @ self._mode_biases
        offset += self._cuts(rays, settings) @ self._fitted_shares
        rough, left_out = self._rough(directions)
        std = np.sum(modes * std, axis=1, keepdims=True) / gain[:, None]
        of_conditions = self.conditions.trend(settings), self.conditions.curves(settings)
        features = np.hstack([np.ones((len(rays), 1)), modes, rough, *of_conditions, std * rough])
        ratio = np.ones(len(rays))
        if self._own_scatter:
            scatter = np.minimum(-_warped(scatter, gain[:, None]), 1.0)
            ratio = np.sum(
                modes * np.where(found & (scatter > 0), scatter / self._own_scatter, 1), 1
            )
        remainders = left_out[:, None] * np.c_[np.ones(len(rays)), std**2]
        return Design(offset, features, remainders, rough, directions, ratio)

    def _place_features(self, probes: tuple[FloatArray, FloatArray]) -> None:
        """Inducing directions go to the tests first, and then to the rest of the boundary."""
        tested, spare = (
            self.with_reversed(polar(self.folded(rays) / self._capacity)[1])
            for rays in (self.data.rays, probes[0])
        )
        directions = np.vstack([tested, spare])
        importance = np.r_[np.ones(len(tested)), np.full(len(spare), 1e-3)]
        most = min(len(tested) + _SPARE_INDUCING, _MOST_INDUCING)
        chosen = choose_inducing(directions, importance, _KERNEL, most, 1e-5)
        self._rough = InducingBasis.on(_KERNEL, directions[chosen])

    def _place_planes(self, space: LoadSpace, rays: FloatArray, settings: FloatArray) -> None:
        """The first plane cuts nothing. Named loads get the same planes in any order of columns."""
        width = len(space.loads)
        shares = even_shares(_PLANES // 2, 1 + width, np.random.default_rng(0))
        normals = unit(special.ndtri(shares[:, 1:]))
        normals = normals[:, np.argsort(np.argsort(space.load_names or range(width)))]
        normals = self.folded(np.vstack([normals, -normals]))
        # Conditions that scale the whole envelope move the planes with it.
        terms = np.c_[np.ones(len(rays)), self.conditions.trend(settings)]
        self._gain = np.linalg.lstsq(terms, polar(rays / self._capacity)[0])[0][1:]
        points = self.with_reversed(self._on_boundary(rays, settings))
        reach = np.maximum((points @ normals.T).max(axis=0), _LEAST_REACH)
        distance = reach * (1 - _DEEPEST_CUT * np.tile(shares[:, 0], 2))
        self._planes = np.vstack([np.zeros(width), normals / distance[:, None]])
        self._fitted_shares = np.eye(1 + _PLANES)[0]

    def _set_prior(
        self, model_error: float, scatter: ScatterPrior, probes: tuple[FloatArray, FloatArray]
    ) -> None:
        n_modes, n_rough = self._predict(*probes).found.shape[1], len(self._rough.inducing)
        self._mode_biases = np.zeros(n_modes)
        n_conditions = self.design(*probes).features.shape[1] - 1 - n_modes - 2 * n_rough
        count = 4 if n_conditions else 3
        owners = np.repeat([0, 1, 2, 3, -1], [1, n_modes, n_rough, n_conditions, n_rough])
        self.prior = Prior(
            np.zeros(len(owners)),
            2.0 * (owners[:, None] == np.arange(count)),
            np.log(model_error * _SHARES[:count]),
            np.full(count, _LOG_STD),
            np.array([2.0 * (np.arange(count) == 2), np.zeros(count)]),
            scatter.log_density,
            batch_prior,
        ).with_batches(int(self.data.batch.max()) + 1)

    def _on_boundary(self, rays: FloatArray, settings: FloatArray) -> FloatArray:
        """Where rays meet the model's boundary, in capacities and without the conditions' gain."""
        rays = self.folded(rays)
        reserve = self._predict(rays, settings).log_reserve.min(axis=1)
        log_size, directions = polar(rays / self._capacity)
        log_size += reserve - self.conditions.trend(settings) @ self._gain
        return directions * np.exp(log_size.clip(-_LOG_RANGE, _LOG_RANGE))[:, None]

    def _cuts(self, rays: FloatArray, settings: FloatArray) -> FloatArray:
        """The (n, planes) rise of f that each plane causes."""
        reach = self._on_boundary(rays, settings) @ self._planes.T
        reach = np.abs(reach) if self.reversible else reach
        return np.log(reach.clip(1.0, 1 / (1 - _DEEPEST_CUT)))

    def _weigh_planes(self, block: Block) -> FloatArray:
        """Find each plane's posterior probability, and how the weights would answer to it.

        A change d of the offsets multiplies the evidence by exp(rᵀd − dᵀ(R − R Φ Σ Φᵀ R) d / 2),
        where R holds the sites' precisions, r their slopes, and Σ is the weights' covariance.
        """
        state, count = self.state, len(block.data)
        (sites,), data = state.sites, block.data
        cuts = self._cuts(data.rays, data.settings)
        change, features = cuts - (cuts @ self._fitted_shares)[:, None], block.features[:count]
        precision = (data.weights * sites.precision[:count])[:, None]
        slopes = data.weights * sites.shift[:count]
        slopes -= precision[:, 0] * (block.offset[:count] + features @ state.weights)
        whitened = state.root.T @ features.T @ (precision * change)
        gain = slopes @ change + (np.sum(whitened**2, 0) - np.sum(precision * change**2, 0)) / 2
        prior = np.r_[1 - _MISSING_MODE, np.full(_PLANES, _MISSING_MODE / _PLANES)]
        self._shares = special.softmax(gain + np.log(prior))
        places = (np.arange(_KEPT_PLANES) + 0.5) / _KEPT_PLANES
        self._kept = np.searchsorted(self._shares.cumsum(), places)
        whitened -= (whitened @ self._shares)[:, None]
        self._responses = -state.root @ whitened[:, self._kept]
        return self._shares


def _warped(log_reserve: FloatArray, amplification: FloatArray) -> FloatArray:
    """The log utilisation of a load that has this reserve from the preload."""
    utilisation = (np.exp(-log_reserve) + (amplification - 1)) / amplification
    return np.log(np.maximum(utilisation, np.exp(-_LOG_RANGE)))


def _with_a_sure_survivor(
    data: Observations, probes: tuple[FloatArray, FloatArray]
) -> Observations:
    """Add a survivor of next to no load or weight. With it, a fit needs no test."""
    sure = Observations.of_outcomes(1e-9 * probes[0][:1], probes[1][:1], np.zeros(1, dtype=bool))
    sure = replace(sure, weights=np.full(1, 1e-12))
    both = (np.concatenate(pair) for pair in zip(astuple(data), astuple(sure), strict=True))
    data = Observations(*both)
    return replace(data, batch=np.unique(data.batch, return_inverse=True)[1] % MOST_BATCHES)
