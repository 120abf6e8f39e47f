"""Strength from the radial classifier's closed forms, under one family of scatter or several."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from envelope.boundary.core import Crossing, Strength
from envelope.boundary.samples._samples import FittedClassifier
from surrogates.base._families import FAMILY_OF_LINK, Family
from surrogates.base._regions import Cone
from surrogates.base._typing import FloatArray

LINK_OF = {family.name: link for link, family in FAMILY_OF_LINK.items()}


@dataclass
class RadialStrength(Strength):
    """One family's posterior, which is fitted when it is first needed."""

    classifier: FittedClassifier  # of this family, or else lognormal
    family: Family
    evidence: float = 0.0
    floor: float = 0.0  # the least Pf anywhere

    extrapolates = True

    @property
    def log_evidence(self) -> float:
        return self.evidence

    @cached_property
    def posterior(self) -> Any:
        own = self.classifier.final.posterior_
        return own if own.family == self.family else own.under(self.family)

    def probability(self, points: FloatArray, confidence: float | None) -> FloatArray:
        return np.maximum(self.posterior.probability(self._own(points), confidence), self.floor)

    def crossing(self, points: FloatArray, pf: float, confidence: float | None) -> Crossing:
        factor = self.posterior.reserve_factor(self._own(points), pf, confidence)
        return Crossing(factor if self.floor < pf else np.zeros(len(points)), factor >= 0)

    def draws(
        self, points: FloatArray, pf: float, count: int, rng: np.random.Generator
    ) -> FloatArray:
        return self.posterior.draws(self._own(points), pf, count, rng)

    def cones(self) -> tuple[Cone, Cone]:
        """The rays that lie near a sample, and those that lie near a failure."""
        posterior = self.posterior
        sampled, broken = (
            c.seen_through(self._directions) for c in (posterior.sampled, posterior.broken)
        )
        return sampled, broken

    def _directions(self, rays: FloatArray) -> FloatArray:
        names, own = self.classifier.space.load_names, self.posterior.space.load_names
        order = [names.index(name) for name in own] if names and own else slice(None)
        return self.posterior.directions(rays[:, order])

    def _own(self, points: FloatArray) -> FloatArray:
        """A frozen classifier may have another order of columns, and other words."""
        space, own = self.classifier.space, self.posterior.space
        words = ([c.words for c in each.conditions] for each in (space, own))
        same = space.names == own.names and next(words) == next(words)
        return points if same else own.points(self.classifier.table(points))
