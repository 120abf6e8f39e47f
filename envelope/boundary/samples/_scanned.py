"""The posterior of strength from a classifier that knows nothing of rays.

Such a classifier gives Pf at a load, and the core scans each ray for the boundary. The uncertainty
of Pf comes from a `PfModel`: the posterior of one of our Gaussian processes, or else the
percentiles of bootstrap refits.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special, stats
from sklearn.frozen import FrozenEstimator
from sklearn.utils import gen_batches

from envelope.boundary.core import StrengthPosterior
from envelope.boundary.samples._samples import FittedClassifier, Samples
from surrogates import RadialGPClassifier, SparseGPClassifier
from surrogates.base._links import LINKS
from surrogates.base._parallel import run_chunks
from surrogates.base._regions import Polytope
from surrogates.base._thresholds import FEWEST_BATCHES_TO_RESAMPLE, NEAR_ORIGIN
from surrogates.base._typing import FloatArray, IntArray

_REFITS, _MOST_REFITS = 200, 5000
_REFITS_BEYOND_BOUND = 10
_MOST_DRAWS = 1000
_SECONDS_UNSEEN = 5.0  # refits that take longer show their progress
_ROWS_AT_ONCE = 20_000
_DRAW_STEPS = 40  # along each ray of a drawn boundary


@dataclass
class PfModel(ABC):
    """Pf from a fitted classifier."""

    classifier: FittedClassifier
    samples: Samples

    @staticmethod
    def of(
        template: Any,
        classifier: FittedClassifier,
        samples: Samples,
        seed: np.random.SeedSequence,
        n_jobs: int | None,
    ) -> "PfModel":
        """Choose the source of the bound."""
        if isinstance(classifier.final, RadialGPClassifier):
            return _TransformedRadial(classifier, samples)
        if isinstance(classifier.final, SparseGPClassifier) and (samples.n_batches or 1) == 1:
            return _Latent(classifier, samples)
        return Bootstrap(classifier, samples, template, seed, n_jobs)

    def estimate(self, points: FloatArray) -> FloatArray:
        """The predictive Pf."""
        return self.classifier.chance(points, self.samples.failure_label)

    @abstractmethod
    def bound(self, points: FloatArray, confidence: float) -> FloatArray:
        """The Pf that is not exceeded, at this confidence."""

    @abstractmethod
    def excesses(
        self, points: FloatArray, pf: FloatArray, count: int, rng: np.random.Generator
    ) -> Iterator[FloatArray]:
        """Joint draws of a function of the points that is below zero where Pf is below ``pf``."""

    def jointly(self) -> "PfModel":
        """The model whose `bound` serves a confidence over the whole envelope."""
        return self


class _TransformedRadial(PfModel):
    """A radial classifier behind other steps, whose rays need not be the loads' own."""

    def bound(self, points: FloatArray, confidence: float) -> FloatArray:
        return self.classifier.final.posterior_.probability(self._points(points), confidence)

    def excesses(
        self, points: FloatArray, pf: FloatArray, count: int, rng: np.random.Generator
    ) -> Iterator[FloatArray]:
        posterior, points = self.classifier.final.posterior_, self._points(points)
        count, seed = min(count, _REFITS * 2), rng.integers(2**32)
        draws = [
            posterior.draws(points[rows], pf[rows], count, np.random.default_rng(seed))
            for rows in gen_batches(len(points), 4096)
        ]
        return iter(-np.hstack(draws))

    def _points(self, points: FloatArray) -> FloatArray:
        return self.classifier.final.posterior_.space.points(self.classifier.transformed(points))


class _Latent(PfModel):
    """The sparse classifier, whose latent function is normal."""

    def bound(self, points: FloatArray, confidence: float) -> FloatArray:
        final = self.classifier.final
        mean, variance = final.latent_mean_and_variance(self.classifier.transformed(points))
        return LINKS[final.link].cdf(self._sign * mean + special.ndtri(confidence) * variance**0.5)

    def excesses(
        self, points: FloatArray, pf: FloatArray, count: int, rng: np.random.Generator
    ) -> Iterator[FloatArray]:
        final, features = self.classifier.final, self.classifier.transformed(points)
        for _ in range(0, min(count, _MOST_DRAWS), _REFITS):
            latent = final.sample_latent(features, _REFITS, rng)
            yield from self._sign * latent.T - LINKS[final.link].ppf(pf)

    @property
    def _sign(self) -> int:
        return 1 if self.classifier.final.classes_[1] == self.samples.failure_label else -1


@dataclass
class Bootstrap(PfModel):
    """Refits on resampled rows, or on resampled batches. They are made once, and kept."""

    template: Any
    seed: np.random.SeedSequence
    n_jobs: int | None
    made: list[FittedClassifier] = field(default_factory=list)
    extended: bool = False  # whether a high confidence comes from normal theory, not more refits

    def bound(self, points: FloatArray, confidence: float) -> FloatArray:
        refits, label = (
            self.refits(0.5 if self.extended else confidence),
            self.samples.failure_label,
        )
        spread = np.array([refit.chance(points, label) for refit in refits])
        score = self._score(confidence)
        bound = np.quantile(spread, special.ndtr(score), axis=0, method="weibull")
        if self.extended or self.samples.n_batches:
            scores = special.ndtri(spread.clip(1e-12, 1 - 1e-12))
            bound = np.maximum(
                bound, special.ndtr(scores.mean(axis=0) + score * scores.std(axis=0))
            )
        # Refits can all err to one side; an upper bound still lies above the estimate.
        estimate = self.estimate(points)
        return np.maximum(bound, estimate) if confidence >= 0.5 else np.minimum(bound, estimate)

    def excesses(
        self, points: FloatArray, pf: FloatArray, count: int, rng: np.random.Generator
    ) -> Iterator[FloatArray]:
        refits = self.refits(0.5)[:count]
        return (refit.chance(points, self.samples.failure_label) - pf for refit in refits)

    def jointly(self) -> "Bootstrap":
        """A whole envelope needs about 99.8% a direction, which would take 5,000 refits."""
        return replace(self, extended=True)

    def refits(self, confidence: float) -> list[FittedClassifier]:
        """Enough refits that ten lie beyond the bound."""
        wanted = max(_REFITS, round(_REFITS_BEYOND_BOUND / min(confidence, 1 - confidence)))
        if len(self.made) < wanted:
            self._check(wanted, confidence)
            refit = partial(_refit, self.template, self.samples)
            self.made[:] = run_chunks(
                refit,
                wanted,
                1,
                random_state=self.seed,
                n_jobs=self.n_jobs,
                progress="Bootstrap refits",
                delay=_SECONDS_UNSEEN,
                quiet=True,
            )
        return self.made[:wanted]

    def _score(self, confidence: float) -> float:
        """Resampled batches spread too little, which Student's t corrects (Hesterberg 2015)."""
        count = self.samples.n_batches
        if count is None:
            return float(special.ndtri(confidence))
        return float(np.sqrt(count / (count - 1)) * stats.t.ppf(confidence, count - 1))

    def _check(self, wanted: int, confidence: float) -> None:
        if wanted > _MOST_REFITS:
            raise ValueError(
                f"confidence={confidence:g} would need {wanted} bootstrap refits. Use at most "
                f"{1 - _REFITS_BEYOND_BOUND / _MOST_REFITS:g}, or the default classifier."
            )
        parts = [self.template, *self.template.get_params().values()]
        if any(isinstance(p, FrozenEstimator) and hasattr(p, "predict_proba") for p in parts):
            raise ValueError(
                "A FrozenEstimator ignores fit, so bootstrap refits of it would show no "
                "uncertainty. Pass the classifier itself, or leave confidence as None."
            )
        if (count := self.samples.n_batches) and count < FEWEST_BATCHES_TO_RESAMPLE:
            raise ValueError(
                f"The confidence of {type(self.classifier.final).__name__} comes from resampling "
                f"whole batches, which needs at least {FEWEST_BATCHES_TO_RESAMPLE}; batch names "
                f"{count}. Use the default classifier, which models the batches."
            )


def _refit(template: Any, samples: Samples, _: int, rng: np.random.Generator) -> FittedClassifier:
    """Fit on a resample that holds both outcomes."""
    failed = samples.failed
    if "batch" in samples.groupings:
        names, unit = np.unique(samples.groupings["batch"], return_inverse=True)
        counts, each = np.ones(len(names)), samples.weights
    else:
        unit, ones = np.arange(len(failed)), np.ones(len(failed))
        counts, each = (samples.weights, ones) if samples.counted else (ones, samples.weights)
    while True:
        weights = rng.multinomial(round(counts.sum()), counts / counts.sum())[unit] * each
        if weights[failed].any() and weights[~failed].any():
            return FittedClassifier.fit(template, samples, weights)


@dataclass
class ScannedStrength(StrengthPosterior):
    """Between the origin and its samples a classifier drifts, so Pf there is at most theirs."""

    model: PfModel
    region: Polytope

    @cached_property
    def start(self) -> float:
        """The innermost sample's share of its way out of the region; 0 if it is near the origin."""
        farthest = self._limits.max()
        return float(1 / farthest) if farthest < 1 / NEAR_ORIGIN else 0.0

    def probability(self, points: FloatArray, confidence: float | None) -> FloatArray:
        chance = self.unguarded(points, confidence)
        short, entries = self._entries(points)
        if len(short):
            chance[short] = np.minimum(chance[short], self.unguarded(entries, confidence))
        return chance

    def unguarded(self, points: FloatArray, confidence: float | None) -> FloatArray:
        """The classifier's own Pf, or its bound."""
        model, parts = (
            self.model,
            (points[rows] for rows in gen_batches(len(points), _ROWS_AT_ONCE)),
        )
        return np.concatenate(
            [model.estimate(p) if confidence is None else model.bound(p, confidence) for p in parts]
        ).astype(np.float64)

    def jointly(self) -> StrengthPosterior:
        return replace(self, model=self.model.jointly())

    def draws(
        self, points: FloatArray, pf: float | FloatArray, count: int, rng: np.random.Generator
    ) -> FloatArray:
        """Each draw's first crossing, interpolated on a grid along the rays within the samples."""
        space, rays = self.model.samples.space, np.arange(len(points))
        ends = self.region.span(space.rays(points))[1]
        shares = np.linspace(max(self.start, 0.5 / _DRAW_STEPS), 1.0, _DRAW_STEPS)
        grid = space.along(points.repeat(_DRAW_STEPS, axis=0), np.outer(ends, shares).ravel())
        draws, pf = [], np.broadcast_to(pf, len(points)).repeat(_DRAW_STEPS)
        for excess in self.model.excesses(grid, pf, count, rng):
            excess = excess.reshape(len(points), _DRAW_STEPS)
            step = (excess >= 0).argmax(axis=1)
            below, above = excess[rays, (step - 1).clip(0)], excess[rays, step]
            place = step - above / np.where(step > 0, above - below, np.inf)
            share = np.where(above >= 0, np.interp(place, np.arange(_DRAW_STEPS), shares), 1.0)
            draws.append(np.log(share * ends))
        return np.array(draws)

    @cached_property
    def _limits(self) -> FloatArray:
        samples = self.model.samples
        return self.region.span(samples.space.rays(samples.points))[1]

    def _entries(self, points: FloatArray) -> tuple[IntArray, FloatArray]:
        """The rows that fall short of every sample, and where their rays reach the samples.

        A ray of length zero has no direction, so it goes to the innermost sample.
        """
        if not self.start:
            return np.empty(0, dtype=np.intp), points[:0]
        space, samples = self.model.samples.space, self.model.samples
        stretch = self.start * self.region.span(space.rays(points))[1]
        short = np.flatnonzero(stretch > 1)
        entries = space.along(points[short], stretch[short])
        innermost = space.rays(samples.points[[self._limits.argmax()]])
        entries[np.ix_(np.isinf(stretch[short]), space.loads)] += innermost
        return short, entries
