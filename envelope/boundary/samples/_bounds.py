"""How unsure a classifier's Pf is: from its posterior, or from bootstrap refits."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats
from sklearn.frozen import FrozenEstimator
from sklearn.utils import gen_batches

from envelope.boundary.samples._samples import FittedClassifier, Samples
from surrogates import RadialGPClassifier, SparseGPClassifier
from surrogates.base._links import LINKS
from surrogates.base._parallel import run_chunks
from surrogates.base._thresholds import FEWEST_BATCHES_TO_RESAMPLE
from surrogates.base._typing import FloatArray

_REFITS, _MOST_REFITS = 200, 5000
_REFITS_BEYOND_BOUND = 10
_MOST_DRAWS = 1000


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
                refit, wanted, 1, random_state=self.seed, n_jobs=self.n_jobs, quiet=True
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
