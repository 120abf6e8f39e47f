"""What the core makes of a route, on strengths whose answers have closed forms."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from envelope.boundary.core import (
    LOAD_RESPONSE,
    Evidence,
    Level,
    Route,
    RouteBoundary,
    Strength,
    Tests,
)
from surrogates.base._space import LoadSpace
from surrogates.base._warnings import Diagnostic

DOUBT = 0.03
AXES = np.vstack([np.eye(2), -np.eye(2)])


@dataclass
class Round(Strength):
    """A lognormal radius whose log median is normal, and independent in each of some sectors."""

    scatter: float = 0.05
    evidence: float = 0.0
    sectors: int = 1

    @property
    def log_evidence(self):
        return self.evidence

    def probability(self, points, confidence):
        size = np.log(np.hypot(*points.T).clip(1e-30))
        return stats.norm.cdf((size + DOUBT * stats.norm.ppf(confidence or 0.5)) / self.scatter)

    def draws(self, points, pf, count, rng):
        sector = (np.arctan2(*points.T) / (2 * np.pi) % 1 * self.sectors).astype(int)
        medians = rng.normal(0, DOUBT, (count, self.sectors))[:, sector % self.sectors]
        return medians + self.scatter * stats.norm.ppf(pf) - np.log(np.hypot(*points.T))


def boundary(families, **route):
    space = LoadSpace(np.zeros(2), np.ones(2))
    return RouteBoundary(Route(space, families, Evidence(), route.pop("tests", Tests()), route))


def radius(scatter, pf, confidence=0.5):
    return np.exp(scatter * stats.norm.ppf(pf) - DOUBT * stats.norm.ppf(confidence))


@pytest.mark.parametrize("sectors", [1, 12])
def test_independent_sectors_need_sidak_s_confidence_to_hold_at_once(sectors):
    whole = boundary({"lognormal": Round(sectors=sectors)})
    factor = whole.crossing(AXES, Level(0.1, 0.95, "envelope")).factor
    assert_allclose(factor, radius(0.05, 0.1, 0.95 ** (1 / sectors)), rtol=2e-3)


def test_a_bound_is_the_lowest_of_the_families_not_ruled_out_and_an_estimate_the_first():
    families = {"lognormal": Round(0.05), "normal": Round(0.07, -1), "weibull": Round(0.2, -9)}
    either, sure = boundary(families), Level(0.1, 0.95)
    assert_allclose(either.crossing(AXES, Level(0.1)).factor, radius(0.05, 0.1))
    assert_allclose(either.crossing(AXES, sure).factor, radius(0.07, 0.1, 0.95))
    gain = radius(0.05, 0.1) / radius(0.07, 0.1) - 1
    assert "rule out weibull" in (detail := either.diagnose(sure)["distribution"].detail)
    assert f"lognormal {gain:.1%}" in detail


def test_no_load_is_inside_while_the_outcomes_contradict_the_model():
    wrong = boundary({"lognormal": Round()}, **{LOAD_RESPONSE: Diagnostic.failure("They do.")})
    factor, found = wrong.crossing(AXES / 100, Level(0.1))
    assert not factor.any()
    assert not found.any()
    assert wrong.probability(AXES / 100, Level(0.1)).tolist() == [1] * 4


@pytest.mark.parametrize(("batches", "status"), [(None, "not run"), (2, "failed"), (3, "passed")])
def test_a_confidence_needs_three_batches(batches, status):
    part = boundary({"lognormal": Round()}, tests=Tests(count=30, batches=batches))
    assert part.doubts(Level(0.1, 0.95))["batches"].status == status
