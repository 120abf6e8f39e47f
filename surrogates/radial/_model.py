"""A radial model of censored strength, and its answers at any loads.

The log of the median strength is a linear model in the direction and the conditions. A subclass of
`RadialModel` gives its terms, their prior, and how far the tests bear it out. There is one for
outcomes alone (`_outcomes`), and one for tests that locate their failure loads (`_failures`). The
fit, the families of scatter, the confidence and the joint draws are the same for both.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from scipy import special
from sklearn.utils import gen_batches

from surrogates.base._conditions import ConditionBasis
from surrogates.base._directions import polar
from surrogates.base._families import AUTO_FAMILIES, FAMILIES, LOGNORMAL, Family
from surrogates.base._parallel import one_blas_thread
from surrogates.base._regions import Cone
from surrogates.base._space import LoadSpace
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.radial._integration import WeightPosterior, integrate
from surrogates.radial._likelihood import SAME, Observations, Predictions
from surrogates.radial._posterior import RayPosterior, below_median
from surrogates.radial._propagation import SETTLED, Block, Design, Prior, Propagation

BLOCK = 4096  # rows whose features are held at once
MOST_HELD = 20_000  # with more rows than this, the features are made again for each sweep
MOST_BATCHES = 200  # more are pooled, which keeps the total variance and the error of the mean

# log σ may follow the direction, or the conditions, with a standard deviation that is one of these.
# It is taken as constant unless the tests favour them by these odds.
_VARIATIONS, _VARIATION_ODDS = np.array([0.3, 0.6, 1.2]), 3.0
_STRAY_SCORE = 10.0  # no test weighs more in that than a residual of 3.3σ: a stray is no scatter
# A normal strength with this coefficient of variation is negative in one part of 160, so a wider
# scatter rules that family out.
WIDEST_NORMAL_SCATTER = 0.4

# A sound row is taken for a stray in at most this share of campaigns. Strays are few: more rows
# than this share, or than this number, are the envelope's own shape.
_STRAY_LEVEL, _STRAY_SHARE, _FEWEST_STRAYS = 0.01, 0.02, 2
FEWEST_TO_JUDGE = 6  # rows, among which one can be a stray

_WAVES, _WAVE_LENGTH = 128, 0.4  # of the process that stands for what no weight carries
_LOG_RANGE = 600.0  # keeps a reserve factor from rounding to 0 or inf, which mean other things


class Support(NamedTuple):
    """How far the tests bear out the model on some rays. Limits are log reserve factors."""

    offset: FloatArray  # of f, which may be raised for caution
    variance: FloatArray  # a further variance of f
    near: BoolArray  # whether tests speak for the direction
    supported: FloatArray  # where they do not, the median that they prove; otherwise inf
    ceiling: FloatArray  # where all tests stopped short of the median, their end; otherwise inf
    alternatives: FloatArray | None = None  # (n, p) equally likely further changes of f
    # Where f is not the log of the distance from the origin: see `log_multiple`.
    warp: tuple[FloatArray, FloatArray] | None = None

    def log_multiple(self, rise: FloatArray) -> FloatArray:
        """Return the log of the multiple of each load that raises its f by this much.

        With a ``warp`` of (a, b), that multiple is a + b·exp(rise).
        """
        if self.warp is None:
            return rise
        with np.errstate(divide="ignore", over="ignore"):
            return np.log(np.maximum(self.warp[0] + self.warp[1] * np.exp(rise), 0.0))


class _Asked(NamedTuple):
    """What is known of the rays that were last asked about."""

    key: bytes
    design: Any
    support: Any
    strengths: dict[tuple[Family, bool, bool], RayPosterior]


class RadialModel(ABC):
    """Tests in the model's own coordinates, and their posterior under any family."""

    data: Observations
    conditions: ConditionBasis
    prior: Prior
    state: Propagation  # that of the lognormal family, from which the others start
    # Whether the uncertainty of a normal scatter stops at WIDEST_NORMAL_SCATTER.
    limits_normal_scatter = False
    is_local = False  # whether the posterior of log σ is taken to be normal

    def __init__(self, signless: BoolArray, reversible: bool) -> None:
        """``signless`` marks loads whose sign does not matter, in the model's own order."""
        self.signless, self.reversible = signless, reversible
        self.scatter_follows: tuple[str, ...] = ()
        self._posteriors: dict[Family, WeightPosterior] = {}
        self._latest = _Asked(b"", None, None, {})

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": _Asked(b"", None, None, {})}

    @abstractmethod
    def standard(self, rays: FloatArray, settings: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return a user's rays and settings in the model's own coordinates."""

    @abstractmethod
    def _terms(self, rays: FloatArray, settings: FloatArray) -> Design:
        """The linear model at non-zero rays, with the terms in direction that log σ may follow."""

    @abstractmethod
    def support(self, rays: FloatArray, settings: FloatArray, design: Design) -> Support:
        """Return how far the tests bear out the model on these rays."""

    @property
    def cones(self) -> tuple[Cone, ...]:
        """The user's rays that lie near a sample and near a failure, unless `support` tells."""
        everywhere = np.eye(self.data.rays.shape[1])[:1]
        return (Cone(everywhere, np.pi, _directions),) * 2

    def suspects(self) -> IntArray:
        """Return the user's rows that may be too strong to be true, the most suspect first.

        They are single parts that the fit finds unlikely, even with the scatter that they widen.
        """
        data, tests = self.data, self.predictions
        scores = tests.mean / np.sqrt(tests.scatter**2 + tests.variance)
        carried = data.located | ~data.failed
        unlikely = carried & (data.weights == 1) & (scores > -special.ndtri(0.2 / len(data)))
        rows = np.flatnonzero(unlikely & (carried.sum() >= FEWEST_TO_JUDGE))
        return data.row[rows[np.argsort(-scores[rows])]]

    def covers(self, rays: FloatArray) -> BoolArray:
        """Return which of a user's non-zero rays the model speaks for at all."""
        return np.ones(len(rays), dtype=bool)

    def folded(self, rays: FloatArray) -> FloatArray:
        """Return the rays with no sign on the loads whose sign does not matter."""
        return np.where(self.signless, np.abs(rays), rays) if self.signless.any() else rays

    def with_reversed(self, rows: FloatArray) -> FloatArray:
        """Return folded rays or directions, and their reverses if the part is reversible."""
        return np.vstack([rows, -rows]) if self.reversible else rows

    def design(
        self, rays: FloatArray, settings: FloatArray, causes: Iterable[str] | None = None
    ) -> Design:
        """Return the linear model, with the part's symmetry, and log σ following ``causes``."""
        design = self._terms(self.folded(rays), settings)
        if self.reversible:
            pairs = zip(design, self._terms(-rays, settings), strict=True)
            both = Design(*((one + other) / 2 for one, other in pairs))
            design = both._replace(directions=design.directions)
        terms = [
            self.conditions.joint(settings, np.ones((len(rays), 1)))
            if cause == "conditions"
            else design.scatter_terms
            for cause in (self.scatter_follows if causes is None else causes)
        ]
        return design._replace(scatter_terms=np.hstack([rays[:, :0], *terms]))

    def blocks(self, data: Observations | None = None) -> Iterable[Block]:
        """Return the tests as linear functions of the weights."""
        blocks = _Blocks(self, self.data if data is None else data)
        return list(blocks) if len(blocks.data) <= MOST_HELD else blocks

    def posterior(self, family: Family) -> WeightPosterior:
        """Return the posterior of the weights under a family. It is fitted on first use."""
        if family not in self._posteriors:
            with one_blas_thread():
                self._integrate(family, self.blocks())
        return self._posteriors[family]

    def on(self, rays: FloatArray, settings: FloatArray) -> _Asked:
        """Return the terms and the support on a user's rays.

        A check asks about each block of rays twice for each family, so the last one is kept.
        """
        latest, key = self._latest, rays.tobytes() + settings.tobytes()
        if latest.key != key:
            design = self.design(*(own := self.standard(rays, settings)))
            self._latest = latest = _Asked(key, design, self.support(*own, design), {})
        return latest

    def strength(
        self, block: _Asked, family: Family, predictive: bool, new_batch: bool
    ) -> RayPosterior:
        """Return the posterior on some rays, for a part from a new batch or from the mean one."""
        _, design, support, strengths = block
        if (key := (family, predictive, new_batch)) not in strengths:
            strength, shifts = self.normal_strength(design, support, *key), support.alternatives
            strengths[key] = strength if shifts is None else strength.mixed_with(-shifts)
        return strengths[key]

    def normal_strength(
        self, design: Design, support: Support, family: Family, predictive: bool, new_batch: bool
    ) -> RayPosterior:
        """Return the same without the alternatives, so that each node is one of the scatter."""
        weights = self.posterior(family) if new_batch else self.posterior(family).within_a_batch()
        mean, variance = weights.moments(design._replace(offset=support.offset))
        remainder = design.left_out @ (weights.blend @ weights.remainder).T
        if predictive:  # The scatter already holds the detail that the tests met.
            remainder = np.maximum(remainder - self._unresolved, 0.0)
        scatter = weights.scatter(design.scatter_terms)
        if np.any(design.scatter_ratio != 1):
            scatter = scatter * design.scatter_ratio[:, None]
        if self.limits_normal_scatter and not family.logarithmic:
            scatter = np.minimum(scatter, max(WIDEST_NORMAL_SCATTER, weights.median_scatter))
        variance = variance + remainder + support.variance[:, None]
        return RayPosterior(family, weights.weights, scatter, -mean, variance)

    def strength_of(self, tests: Observations, family: Family) -> RayPosterior:
        """Return the posterior at the loads of some tests, in the user's units."""
        return self.strength(self.on(tests.rays, tests.settings), family, True, True)

    def log_evidence_of(self, family: Family) -> float:
        """Return how well a family predicts every test from the others."""
        if (
            not family.logarithmic
            and np.quantile(self._judged.scatter, 0.9) > WIDEST_NORMAL_SCATTER
        ):
            return -np.inf
        return self._judged.log_evidence(family)

    @cached_property
    def _judged(self) -> Predictions:
        """Detail that the features leave out looks like normal scatter, so it is taken out."""
        tests = self.predictions
        detail = np.minimum(self._unresolved, tests.scatter**2 / 2)
        scatter = np.sqrt(tests.scatter**2 - detail)
        return replace(tests, variance=tests.variance + detail, scatter=scatter)

    def _finish(self, blocks: Iterable[Block]) -> None:
        """Keep what the checks need of a settled state, and average over the hyperparameters."""
        self.predictions: Predictions = self.state.predictions(blocks)
        self.fitted = self.predictions.mean + self.state.own_shifts()
        remainder = self._integrate(LOGNORMAL, blocks).remainder
        probes = self.informative(self.data)
        probes = probes.take(slice(None, None, 1 + len(probes) // 500))
        left_out = self.design(probes.rays, probes.settings).left_out
        self._unresolved = float(np.mean(left_out @ remainder[len(remainder) // 2]))

    def informative(self, data: Observations) -> Observations:
        """Return the tests whose sites are not negligible beside a typical informative one."""
        precision = np.concatenate([s.precision[: len(s.score)] for s in self.state.sites])
        typical = np.average(precision, weights=precision * data.weights + 1e-300)
        return data.take(precision >= 1e-2 * typical)

    def _integrate(self, family: Family, blocks: Iterable[Block]) -> WeightPosterior:
        state = self.state
        if family != LOGNORMAL:
            state = state.copy()
            state.family = family
            if self.is_local:
                state.sweep(blocks, 1.0, new_cavities=False)
                state.tune()
                state.settle(blocks, SETTLED if isinstance(blocks, list) else 4 * SETTLED)
        self._posteriors[family] = integrate(state, blocks, local=self.is_local)
        return self._posteriors[family]

    def _let_scatter_vary(self, data: Observations, blocks: Iterable[Block]) -> Iterable[Block]:
        """Let log σ follow the conditions or the direction, where the tests favour that.

        The Bayes factor is that of a score test at the fit so far, with g the slope of the log
        likelihood in γ, J its information, and γ ~ N(0, κ²):

            2 log B(κ) = gᵀ (J + κ⁻² I)⁻¹ g − log det(I + κ² J).
        """
        self.pooled = self.state.predictions(blocks)  # for the checks, with one scatter for all
        for cause in ("conditions", "direction") if self.conditions.conditions else ("direction",):
            score, information = self.state.scatter_scores(data.located)
            score = np.minimum(score, _STRAY_SCORE)
            telling = information * data.weights > 1e-4
            # Off a ray, the direction in which a part breaks follows from its own strength.
            rows = np.flatnonzero(telling & ~data.off_ray if cause == "direction" else telling)
            if not len(rows):
                continue
            terms = self.design(data.rays[rows], data.settings[rows], [cause]).scatter_terms
            information = (data.weights * information)[rows]
            terms = terms - np.average(terms, axis=0, weights=information)
            values, axes = np.linalg.eigh((terms.T * information) @ terms)
            slopes, spread = (data.weights * score)[rows] @ terms @ axes, _VARIATIONS[:, None] ** 2
            # A heavy tail spreads the scores, and is no sign of unequal scatter (Koenker 1981).
            excess = max(data.weights[rows] @ score[rows] ** 2 / information.sum(), 1.0)
            slopes, values = slopes / excess, values / excess
            gains = np.sum(slopes**2 / (values + 1 / spread) - np.log1p(spread * values), 1) / 2
            if special.logsumexp(gains, b=1 / len(gains)) > np.log(_VARIATION_ODDS):
                self.scatter_follows += (cause,)
                std = np.sqrt(special.softmax(gains) @ _VARIATIONS**2)
                self.state.let_scatter_vary(np.full(terms.shape[1], std))
                self.state.sweep(blocks := self.blocks(data), 0.0, new_cavities=False)
                self.state.tune()
                self.state.settle(blocks)
        return blocks


_Model = TypeVar("_Model", bound=RadialModel)


def without_strays(
    fit: Callable[[Observations], _Model], data: Observations
) -> tuple[_Model, IntArray]:
    """Fit the tests, less those few that carried a load which hardly any part would.

    Two such rows can vouch for each other, so suspects are judged by a fit without all of them. A
    weak row is never set aside. Return the model, and the rows that were.
    """
    model = fit(data)
    most = max(_FEWEST_STRAYS, int(_STRAY_SHARE * len(data)))
    if not (suspect := np.isin(data.row, model.suspects()[:most])).any():
        return model, data.row[:0]
    others, rows = fit(data.take(~suspect)), data.take(suspect)
    carried = replace(rows, rays=rows.rays - rows.path * rows.bracketed[:, None])
    log_chance = others.strength_of(carried, LOGNORMAL).log_likelihood()[1]
    strays = rows.row[others.covers(rows.rays) & (log_chance < np.log(_STRAY_LEVEL / len(data)))]
    if len(strays):
        model = others if len(strays) == len(rows) else fit(data.take(~np.isin(data.row, strays)))
    return model, strays


def _directions(rays: FloatArray) -> FloatArray:
    return polar(rays)[1]


def symmetry_of(space: LoadSpace) -> tuple[BoolArray, bool]:
    """Return the loads whose own sign does not matter, and whether all may be reversed at once."""
    alone = [flip[0] for flip in space.symmetry if len(flip) == 1]
    return np.isin(space.loads, alone), len(alone) < len(space.symmetry)


@dataclass(frozen=True)
class _Blocks:
    model: RadialModel
    data: Observations

    def __iter__(self) -> Iterator[Block]:
        for rows in gen_batches(len(self.data), BLOCK):
            yield Block.of(self.data.take(rows), self.model.design, self.model.prior.n_batches)


class _Rays(NamedTuple):
    """The posterior on some rays, held to what the tests support."""

    strength: RayPosterior
    support: Support

    def quantile(self, pf: float, confidence: float | None) -> tuple[FloatArray, BoolArray]:
        """The log reserve factors, and whether each lies within the evidence."""
        _, _, near, supported, ceiling, *_ = self.support
        reserve = self.support.log_multiple(self.strength.quantile(pf, confidence))
        if (rows := np.isfinite(supported)).any():
            reserve[rows] = np.minimum(reserve[rows], self._proven(rows).quantile(pf, confidence))
        reserve[np.isneginf(supported)] = -np.inf
        return np.minimum(reserve, ceiling), near & (reserve <= ceiling)

    def probability(self, confidence: float | None) -> FloatArray:
        chance, supported = self.strength.probability(confidence), self.support.supported
        if (rows := np.isfinite(supported)).any():
            chance[rows] = np.maximum(chance[rows], self._proven(rows).probability(confidence))
        return np.where(np.isneginf(supported) | (self.support.ceiling < -SAME), 1.0, chance)

    def _proven(self, rows: BoolArray) -> RayPosterior:
        """The posterior after one specimen that broke at the supported load."""
        scatter = np.broadcast_to(self.strength.scatter, self.strength.mean.shape)[rows]
        mean = np.broadcast_to(self.support.supported[rows, None], scatter.shape)
        return self.strength._replace(scatter=scatter, mean=mean, variance=scatter**2)


@dataclass(frozen=True)
class RadialPosterior:
    """The strength under one family, at the points of ``space``.

    There is one model, or with one load that broke both ways, one for each sign.
    """

    space: LoadSpace
    models: tuple[RadialModel, ...]
    strays: tuple[IntArray, ...]  # the rows of each that were too strong to be fitted
    family: Family = LOGNORMAL
    new_batch: bool = True  # whether the part comes from a new batch, or from the mean one

    def under(self, family: Family) -> Self:
        """Return the strength under another family, fitted now."""
        for model in self.models:
            model.posterior(family)
        return replace(self, family=family)

    @cached_property
    def log_evidence(self) -> dict[str, float]:
        """How well each usual family predicts the tests."""
        return {
            name: sum(m.log_evidence_of(FAMILIES[name]) for m in self.models)
            for name in AUTO_FAMILIES
        }

    @property
    def widest(self) -> WeightPosterior:
        """The posterior of the model with the greatest scatter."""
        return max(map(self._weights, self.models), key=lambda each: each.median_scatter)

    def probability(self, points: FloatArray, confidence: float | None) -> FloatArray:
        """Return the predictive Pf, or its posterior quantile at ``confidence``."""
        chance = np.where(self._at_origin(points), 0.0, 1.0)
        for rows, rays in self._along(points, predictive=confidence is None):
            chance[rows] = rays.probability(confidence)
        return chance

    def crossing(
        self, points: FloatArray, pf: float, confidence: float | None
    ) -> tuple[FloatArray, BoolArray]:
        """Return the multiples at which `probability` reaches ``pf``, and which are boundaries."""
        units, sizes, places = self._distinct(points)
        found = self._at_origin(units)
        factor = np.where(found, np.inf, 0.0)
        for rows, rays in self._along(units, predictive=confidence is None):
            reserve, found[rows] = rays.quantile(pf, confidence)
            factor[rows] = np.exp(reserve.clip(-_LOG_RANGE, _LOG_RANGE)) * ~np.isneginf(reserve)
        with np.errstate(over="ignore"):
            return factor[places] / sizes, found[places]

    def reserve_factor(self, points: FloatArray, pf: float, confidence: float | None) -> FloatArray:
        """Return those multiples alone."""
        return self.crossing(points, pf, confidence)[0]

    def within_evidence(self, points: FloatArray) -> BoolArray:
        """Return which loads lie near the tests, and short of where they all stopped."""
        within = self._at_origin(points)
        for _, rows, (_, _, support, _) in self._shares(points):
            within[rows] = support.near & (support.ceiling >= -SAME)
        return within

    def log_likelihood(self, points: FloatArray) -> FloatArray:
        """Return the log density of failing at each load on a ray, and log chance to survive."""
        chances = np.tile(np.where(self._at_origin(points), 0.0, -np.inf), (2, 1))
        for rows, rays in self._along(points, predictive=True):
            chances[:, rows] = rays.strength.log_likelihood()
        return chances

    def draws(
        self, points: FloatArray, pf: float | FloatArray, count: int, rng: np.random.Generator
    ) -> FloatArray:
        """Return (count, n) joint draws of the true log reserve factors of non-zero loads.

        What no weight carries is a smooth process on directions, by random Fourier features.
        """
        draws, pf = np.full((count, len(points)), -np.inf), np.broadcast_to(pf, len(points))
        seeds = dict(zip(self.models, rng.integers(2**63, size=len(self.models)), strict=True))
        for model, rows, (_, design, support, _) in self._shares(points):
            weights, rng = self._weights(model), np.random.default_rng(seeds[model])
            node = rng.choice(len(weights.weights), count, p=weights.weights)
            normal = rng.standard_normal((count, design.features.shape[1]))
            rates = rng.normal(0, 1 / _WAVE_LENGTH, (design.directions.shape[1], _WAVES // 2))
            phases = design.directions @ rates
            waves = np.hstack([np.cos(phases), np.sin(phases)]) * np.sqrt(2 / _WAVES)
            smooth = rng.standard_normal((count, _WAVES)) @ waves.T

            strength = model.normal_strength(design, support, self.family, False, self.new_batch)
            carried = weights.moments(design)[1]
            reserve = smooth * np.sqrt(np.maximum(strength.variance - carried, 0.0)).T[node]
            nearest = weights.root_blend.argmax(axis=1)[node]
            for anchor in np.unique(nearest):
                which, spread = nearest == anchor, design.features @ weights.root[anchor]
                spread /= np.linalg.norm(spread, axis=1, keepdims=True) + 1e-300
                reserve[which] += normal[which] @ spread.T * np.sqrt(carried).T[node[which]]
            if (alternatives := support.alternatives) is not None:
                reserve -= alternatives.T[rng.integers(alternatives.shape[1], size=count)]
            percentile = strength.mean + below_median(self.family, pf[rows, None], strength.scatter)
            draws[:, rows] = support.log_multiple(percentile.T[node] + reserve)
        return draws

    def linear_form(self, points: FloatArray) -> tuple[FloatArray, ...]:
        """Return f and σ at non-zero loads, to first order in some standard normal z.

        f = mean + rows @ z, and log σ = log scatter + scatter_rows @ z.
        """
        width = 1 + max(self._weights(model).mean.shape[1] for model in self.models)
        mean, scatter = np.zeros(len(points)), np.full(len(points), self.widest.median_within)
        rows = np.zeros((2, len(points), len(self.models), width))
        for model, which, (_, design, _, _) in self._shares(points):
            weights, place = self._weights(model).within_a_batch(), self.models.index(model)
            deviation = weights.log_scatter - weights.weights @ weights.log_scatter
            std = np.sqrt(weights.weights @ deviation**2)
            means = weights.moments(design)[0]
            middle = (weights.weights @ weights.root_blend).argmax()
            spread = design.features @ weights.root[middle]
            rows[0, which, place, 1 : 1 + spread.shape[1]] = spread
            rows[0, which, place, 0] = means @ (weights.weights * deviation) / std
            rows[1, which, place, 0] = std
            mean[which] = means @ weights.weights
            scatter[which] = weights.scatter(design.scatter_terms) @ weights.weights
        of_f, of_scatter = rows.reshape(2, len(points), -1)
        return mean, of_f, scatter, of_scatter

    def _at_origin(self, points: FloatArray) -> BoolArray:
        return np.asarray(~self.space.rays(points).any(axis=1))

    def _weights(self, model: RadialModel) -> WeightPosterior:
        weights = model.posterior(self.family)
        return weights if self.new_batch else weights.within_a_batch()

    def _shares(self, points: FloatArray) -> Iterator[tuple[RadialModel, IntArray, _Asked]]:
        """Each model, with blocks of the rows that it covers."""
        rays, settings = self.space.rays(points), self.space.settings(points)
        moving = rays.any(axis=1)
        for model in self.models:
            covered = np.flatnonzero(moving & model.covers(rays))
            for start in range(0, len(covered), BLOCK):
                rows = covered[start : start + BLOCK]
                yield model, rows, model.on(rays[rows], settings[rows])

    def _along(self, points: FloatArray, *, predictive: bool) -> Iterator[tuple[IntArray, _Rays]]:
        for model, rows, block in self._shares(points):
            strength = model.strength(block, self.family, predictive, self.new_batch)
            yield rows, _Rays(strength, block.support)

    def _distinct(
        self, points: FloatArray
    ) -> tuple[FloatArray, FloatArray | float, IntArray | slice]:
        """One load has two directions: return those, each point's multiple, and its place."""
        if self.space.width > 1:
            return points, 1.0, slice(None)
        origin, scale = self.space.origin, self.space.scale
        signs, places = np.unique(np.sign(points - origin)[:, 0], return_inverse=True)
        sizes = np.abs(points - origin)[:, 0] / scale
        return origin + signs[:, None] * scale, np.where(sizes > 0, sizes, 1.0), places

    def cones(self) -> tuple[Cone, ...]:
        """Return the rays that lie near a test, and those that lie near a failure."""
        return self.models[0].cones
