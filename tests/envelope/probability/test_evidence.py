import numpy as np
import pytest
from scipy import special, stats

from envelope.probability._posterior import log_evidence
from surrogates.base._families import FAMILIES

SAMPLE = stats.weibull_min(12, scale=500).rvs(12, random_state=0)


@pytest.mark.parametrize("weight", [1.0, 0.6])
def test_the_evidence_is_the_likelihood_integrated_over_a_grid(weight):
    typical, log_scatter = np.meshgrid(np.linspace(-0.4, 0.4, 301), np.linspace(-4.5, 0.5, 101))
    centre, s = SAMPLE.mean(), np.exp(log_scatter)[..., None]
    scale = centre * np.exp(typical)[..., None]
    families = {
        "lognormal": stats.lognorm(s, scale=scale),
        "normal": stats.norm(centre * (1 + typical[..., None]), centre * s),
        "weibull": stats.weibull_min(1 / s, scale=scale),
        "loglogistic": stats.fisk(1 / s, scale=scale),
    }
    summed = [special.logsumexp(weight * d.logpdf(SAMPLE).sum(-1)) for d in families.values()]
    found = [log_evidence(FAMILIES[name], SAMPLE, weight) for name in families]
    np.testing.assert_allclose(np.diff(found), np.diff(summed), atol=2e-3)


@pytest.mark.parametrize("family", FAMILIES.values())
def test_the_evidence_has_no_unit(family):
    assert log_evidence(family, 1e200 * SAMPLE) == pytest.approx(log_evidence(family, SAMPLE))
