"""What pass/fail samples imply, as the core takes it: the fit, its families and its checks."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone

from envelope.boundary.core import (
    LOAD_RESPONSE,
    UNSAFE_ORIGIN,
    Evidence,
    Level,
    Route,
    StrengthPosterior,
    Tests,
    unwrap,
)
from envelope.boundary.samples._radial import LINK_OF, RadialStrength
from envelope.boundary.samples._samples import (
    FittedClassifier,
    Samples,
    check_agreement,
    check_groupings,
)
from envelope.boundary.samples._scanned import Bootstrap, PfModel, ScannedStrength
from surrogates import RadialGPClassifier
from surrogates.base._families import AUTO_FAMILIES, FAMILIES, surviving
from surrogates.base._regions import Cone, Polytope
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import Diagnostic, collected, finding_of

_BEYOND = "beyond the samples"


def fit_classifier(
    template: Any, samples: Samples, automatic: bool
) -> tuple[FittedClassifier, dict[str, RadialStrength], dict[str, Diagnostic]]:
    """Return the fitted classifier, any families with closed forms, and the checks of the fit.

    ``automatic`` offers all the usual families, where the template is the lognormal radial one.
    """
    check_groupings(template, samples)
    radial: dict[str, RadialStrength] = {}
    with collected() as held:
        classifier = FittedClassifier.fit(template, samples, samples.weights)
        found = check_agreement(classifier, samples)
        if (
            automatic
            and not classifier.folds
            and not classifier.final.diagnose()[LOAD_RESPONSE].failed
        ):
            classifier, radial = _usual_families(classifier, samples)
    transformers, final = unwrap(classifier.estimator)
    if not isinstance(final, RadialGPClassifier):
        return classifier, {}, {warning.diagnostic: finding_of(warning) for warning in held}
    if not (radial or transformers or classifier.folds):
        family = final.posterior_.family
        radial = {family.name: RadialStrength(classifier, family)}
    return classifier, radial, found | final.diagnose()


def _usual_families(
    lognormal: FittedClassifier, samples: Samples
) -> tuple[FittedClassifier, dict[str, RadialStrength]]:
    """Return the classifier of the family to estimate with, and the strength of each family."""
    evidence = lognormal.final.posterior_.log_evidence
    fitted, best = {"lognormal": lognormal}, surviving(evidence)[0]
    if best not in fitted:
        template = clone(lognormal.estimator).set_params(link=LINK_OF[best])
        fitted[best] = FittedClassifier.fit(template, samples, samples.weights)
    return fitted[best], {
        name: RadialStrength(fitted.get(name, lognormal), FAMILIES[name], evidence[name])
        for name in AUTO_FAMILIES
    }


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
        rays = space.mirrored(space.rays(samples.points))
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
        unexplained, stray = (
            np.zeros(len(samples.points), dtype=bool),
            diagnostics.get("stray_failures"),
        )
        if stray and isinstance(model.classifier.estimator, RadialGPClassifier):
            unexplained[list(stray.positions)] = True
        tests = Tests(
            samples.points,
            samples.failed,
            count=count,
            batches=samples.n_batches,
            weights=samples.weights,
            rows=samples.rows,
            unexplained=unexplained,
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
        return found | self._misfits_origin(level)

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

    @cached_property
    def _origins(self) -> FloatArray:
        """The origin, at some of the conditions that were tested."""
        points = self.model.samples.points
        return np.unique(self.space.along(points[:: 1 + len(points) // 50], 0.0), axis=0)

    @cached_property
    def _failing_near_origin(self) -> float:
        """The share that failed, of the tenth of the samples that lie nearest to the origin."""
        samples, space = self.model.samples, self.space
        sizes = np.linalg.norm(space.rays(samples.points) / space.scale[space.loads], axis=1)
        near = sizes <= np.quantile(sizes, 0.1)
        return float(np.average(samples.failed[near], weights=samples.weights[near]))

    def _misjudges_origin(self, level: Level) -> bool:
        if self._scanned is None or not self._scanned.start:
            return False
        return bool(self._scanned.unguarded(self._origins, level.confidence).max() >= level.pf)

    def _misfits_origin(self, level: Level) -> dict[str, Diagnostic]:
        """An origin that is unsafe only in the classifier's view is the classifier's fault."""
        if self._scanned is None or self._failing_near_origin >= level.pf:
            return {}
        chance = self._scanned.probability(self._origins, None).min()
        if chance < level.pf:
            return {}
        failure = Diagnostic.failure(
            f"The classifier does not fit the samples: it gives a Pf of {chance:.2g} at the "
            f"origin, where {self._failing_near_origin:.0%} of the nearest samples failed. "
            "So the reserve factor is 0.",
            "Most classifiers need their loads scaled, as in make_pipeline(StandardScaler(), "
            "classifier). If they are, use one that can draw a closed boundary.",
        )
        return {UNSAFE_ORIGIN: failure}
