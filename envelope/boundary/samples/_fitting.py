"""The fit of an envelope's classifier, with its families of scatter and its checks."""

from typing import Any

from sklearn.base import clone

from envelope.boundary.core import LOAD_RESPONSE, unwrap
from envelope.boundary.samples._radial import LINK_OF, RadialStrength
from envelope.boundary.samples._samples import FittedClassifier, Samples
from envelope.boundary.samples._settings import check_agreement, check_groupings
from surrogates import RadialGPClassifier
from surrogates.base._families import FAMILIES
from surrogates.base._selection import AUTO_FAMILIES, surviving
from surrogates.base._warnings import Diagnostic, collected, finding_of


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
        if automatic and not classifier.final.diagnose()[LOAD_RESPONSE].failed:
            classifier, radial = _usual_families(classifier, samples)
    transformers, final = unwrap(classifier.estimator)
    if not isinstance(final, RadialGPClassifier):
        return classifier, {}, {warning.diagnostic: finding_of(warning) for warning in held}
    if not radial and not transformers:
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
