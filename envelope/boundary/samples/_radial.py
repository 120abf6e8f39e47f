"""Strength from the radial classifier's closed forms, under one family of scatter or several."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from envelope.boundary.core import Crossing, Source, StrengthPosterior
from envelope.boundary.samples._samples import FittedClassifier
from surrogates.base._families import FAMILY_OF_LINK, Family
from surrogates.base._regions import Cone
from surrogates.base._typing import FloatArray

LINK_OF = {family.name: link for link, family in FAMILY_OF_LINK.items()}


@dataclass
class RadialStrength(StrengthPosterior):
    """One family's posterior, which is fitted when it is first needed."""

    classifier: FittedClassifier  # of this family, or else lognormal
    family: Family
    evidence: float = 0.0
    new_batch: bool = True

    extrapolates = keeps_a_block = True

    @property
    def log_evidence(self) -> float:
        return self.evidence

    @cached_property
    def posterior(self) -> Any:
        return replace(
            self.classifier.final.posterior_.under(self.family), new_batch=self.new_batch
        )

    def probability(self, points: FloatArray, confidence: float | None) -> FloatArray:
        return self.posterior.probability(self._own(points), confidence)

    def crossing(self, points: FloatArray, pf: float, confidence: float | None) -> Crossing:
        return Crossing(*self.posterior.crossing(self._own(points), pf, confidence))

    def draws(
        self, points: FloatArray, pf: float | FloatArray, count: int, rng: np.random.Generator
    ) -> FloatArray:
        return self.posterior.draws(self._own(points), pf, count, rng)

    def without(self, source: Source) -> StrengthPosterior:
        return replace(self, new_batch=False) if source == "batches" else self

    def cones(self) -> tuple[Cone, ...]:
        """The rays that lie near a sample, and those that lie near a failure."""
        own = self.classifier.final.posterior_
        names, columns = self.classifier.space.load_names, own.space.load_names
        order = [names.index(name) for name in columns] if names and columns else slice(None)
        return tuple(cone.seen_through(partial(_reordered, cone, order)) for cone in own.cones())

    def _own(self, points: FloatArray) -> FloatArray:
        """A frozen classifier may have another order of columns, and other words."""
        space, own = self.classifier.space, self.posterior.space
        words = ([c.words for c in each.conditions] for each in (space, own))
        same = space.names == own.names and next(words) == next(words)
        return points if same else own.points(self.classifier.table(points))


def _reordered(cone: Cone, order: list[int] | slice, rays: FloatArray) -> FloatArray:
    assert cone.frame is not None
    return cone.frame(rays[:, order])
