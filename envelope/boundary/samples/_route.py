"""What pass/fail samples imply, as the core takes it."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from envelope.boundary.core import Evidence, Level, Route, StrengthPosterior, Tests
from envelope.boundary.samples._bounds import Bootstrap, PfModel
from envelope.boundary.samples._radial import RadialStrength
from envelope.boundary.samples._scanned import ScannedStrength
from surrogates.base._regions import Cone, Polytope
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import Diagnostic, collected

_BEYOND = "beyond the samples"


class SamplesRoute(Route):
    """A fitted classifier and its samples. ``radial`` is empty unless it has closed forms."""

    tail_remedy = (
        "set distribution='weibull' (or link='weibull' in a RadialGPClassifier)",
        "use --distribution weibull",
    )

    def __init__(
        self,
        model: PfModel,
        radial: Mapping[str, RadialStrength],
        diagnostics: Mapping[str, Diagnostic],
    ) -> None:
        samples, space = model.samples, model.samples.space
        rays = space.rays(samples.points)
        region = Polytope.enclosing(rays)
        self.model, self._scanned = model, None
        families: dict[str, StrengthPosterior] = dict(radial)
        if radial:
            sampled, broken = next(iter(radial.values())).cones()
            evidence = Evidence(region, (sampled,), (broken,), _BEYOND)
        else:
            families["the classifier's own"] = self._scanned = ScannedStrength(model, region)
            evidence = Evidence(region, (Cone.of_samples(rays),), beyond=_BEYOND)
        count = float(samples.weights[samples.specimens].sum())
        tests = Tests(
            samples.points,
            samples.failed,
            count=count,
            batches=samples.n_batches,
            weights=samples.weights,
            rows=samples.rows,
        )
        super().__init__(space, families, evidence, tests, diagnostics)

    def prepare(self, families: list[str], confidence: float) -> None:
        """Make the fits that a bound needs now, so that they are kept and pickled with the rest."""
        if isinstance(self.model, Bootstrap):
            self.model.refits(confidence)
        for strength in (self.families[name] for name in families):
            if isinstance(strength, RadialStrength):
                _ = strength.posterior

    def failures_inside(self, pf: float) -> float | None:
        samples = self.model.samples
        if len(samples.specimens) < len(samples.points):  # each one was loaded through the tail
            return None
        return float(samples.weights @ np.where(self._chance <= pf, self._chance, 0.0))

    def diagnose(self, level: Level) -> dict[str, Diagnostic]:
        samples, found = self.model.samples, {}
        if level.confidence is not None and not samples.counted:
            found["whole_counts"] = Diagnostic.failure(
                "sample_weight counts repeated rows, so with fractional weights the confidence "
                "bound is not exact.",
                "Use whole counts where you can.",
            )
        if level.confidence is not None and isinstance(self.model, Bootstrap) and self._separates:
            found["separation"] = Diagnostic.failure(
                "The classifier separates the samples perfectly, so bootstrap refits hardly differ "
                "and the confidence bound is not to be trusted.",
                "Use the default classifier.",
            )
        if self._misjudges_origin(level):
            found["unsampled_origin"] = Diagnostic.failure(
                "The samples do not reach down to the origin, and the classifier's guess there is "
                f"above pf={level.pf:g}. Loads short of the samples are taken to be no worse than "
                "those at which they start; where Pf is above pf there too, the reserve factor "
                "is 0.",
                "Add survivors near the origin, or use the default classifier.",
            )
        return found

    def examine(self, points: FloatArray, level: Level) -> dict[str, Diagnostic]:
        return self.diagnose(level)

    @cached_property
    def _chance(self) -> FloatArray:
        """The predictive Pf of each sample."""
        with collected():
            return self.model.estimate(self.model.samples.points)

    @cached_property
    def _separates(self) -> bool:
        failed = self.model.samples.failed
        return bool(self._chance[failed].min() > self._chance[~failed].max())

    def _misjudges_origin(self, level: Level) -> bool:
        if self._scanned is None or not self._scanned.start:
            return False
        points = self.model.samples.points
        origins = np.unique(self.space.along(points[:: 1 + len(points) // 50], 0.0), axis=0)
        return bool(self._scanned.unguarded(origins, level.confidence).max() >= level.pf)
