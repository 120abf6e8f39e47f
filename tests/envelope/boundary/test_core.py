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
    StrengthPosterior,
    Tests,
)
from surrogates.base._space import LoadSpace
from surrogates.base._warnings import Diagnostic

MEDIAN_STD = 0.03
NO_TESTS = Tests()
AXES = np.vstack([np.eye(2), -np.eye(2)])


@dataclass
class Round(StrengthPosterior):
    """A lognormal radius whose log median is normal, and independent in each of some sectors."""

    scatter: float = 0.05
    evidence: float = 0.0
    sectors: int = 1

    @property
    def log_evidence(self):
        return self.evidence

    def probability(self, points, confidence):
        size = np.log(np.hypot(*points.T).clip(1e-30))
        return stats.norm.cdf(
            (size + MEDIAN_STD * stats.norm.ppf(confidence or 0.5)) / self.scatter
        )

    def draws(self, points, pf, count, rng):
        sector = (np.arctan2(*points.T) / (2 * np.pi) % 1 * self.sectors).astype(int)
        medians = rng.normal(0, MEDIAN_STD, (count, self.sectors))[:, sector % self.sectors]
        return medians + self.scatter * stats.norm.ppf(pf) - np.log(np.hypot(*points.T))


def boundary(families, tests=NO_TESTS, **diagnostics):
    space = LoadSpace(np.zeros(2), np.ones(2))
    return RouteBoundary(Route(space, families, Evidence(), tests, diagnostics))


def radius(scatter, pf, confidence=0.5):
    return np.exp(scatter * stats.norm.ppf(pf) - MEDIAN_STD * stats.norm.ppf(confidence))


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
    assert part.assumptions(Level(0.1, 0.95))["batches"].status == status


def test_draws_take_a_pf_for_each_point_and_are_infinite_at_the_origin():
    points, pf = np.array([[0.5, 0], [0.5, 0], [0, 0]]), np.array([0.5, 1e-6, 0.1])
    draws = boundary({"lognormal": Round()}).draws(points, pf, 4000, np.random.default_rng(0))
    assert_allclose(draws[:, :2].mean(axis=0), np.log(2 * radius(0.05, pf[:2])), atol=2e-3)
    assert_allclose(np.ptp(draws[:, 0] - draws[:, 1]), 0, atol=1e-12)
    assert (draws[:, 2] == np.inf).all()


def ring(n):
    angles = np.linspace(0, 2 * np.pi, n, endpoint=False)
    return np.column_stack([np.cos(angles), np.sin(angles)])


def test_a_failed_run_pulls_the_median_through_itself_and_keeps_the_scatter():
    points = np.vstack([[0.6, 0], 0.9 * ring(40)[1:]])
    strength = np.r_[1 / 1.5, np.full(39, 1 / 0.9)]  # its failure index is 1.5
    part = boundary(
        {"lognormal": Round()}, Tests(points, strength < 1, strength=strength, exact=True)
    )
    level = Level(0.01, 0.95)
    expected = np.array([0.4, 1, 1, 1]) * radius(0.05, 0.01, 0.95)
    assert_allclose(part.crossing(AXES, level).factor, expected, rtol=1e-5)
    assert_allclose(part.probability(AXES * expected[:, None], level), 0.01, rtol=1e-3)
    draws = part.draws(AXES, 0.01, 4000, np.random.default_rng(0))
    assert_allclose(np.exp(np.quantile(draws, 0.05, axis=0)), expected, rtol=5e-3)
    assert part.diagnose(level)["unexplained_rows"].positions == (0,)


@pytest.mark.parametrize(("count", "governs"), [(10, True), (1000, False)])
def test_one_weak_specimen_governs_where_pf_is_below_its_share(count, governs):
    points = np.vstack([[0.3, 0], np.tile([1.0, 0], (count, 1))])
    tests = Tests(points, np.ones(count + 1, dtype=bool), strength=np.ones(count + 1))
    part = boundary({"lognormal": Round()}, tests)
    for pf, cut in ((0.1, governs), (1e-4, True)):
        level = Level(pf, 0.95)
        factor = part.crossing(AXES[:1], level).factor
        assert factor < 0.3 if cut else factor == pytest.approx(radius(0.05, pf, 0.95))
        assert_allclose(part.probability(AXES[:1] * factor, level), pf, rtol=1e-6)
        draws = part.draws(AXES[:1], pf, 100, np.random.default_rng(0))
        assert (np.exp(draws.mean()) < 0.35) == cut


def test_no_load_is_safer_than_the_rows_at_the_origin():
    tests = Tests(np.zeros((2, 2)), np.array([True, False]), weights=np.array([1.0, 19.0]))
    part = boundary({"lognormal": Round()}, tests)
    assert_allclose(part.probability(AXES / 100, Level(0.1)), 0.05)
    assert_allclose(part.crossing(AXES, Level(0.1)).factor, radius(0.05, 0.1))
    assert not part.crossing(AXES, Level(0.01)).factor.any()
    assert part.diagnose(Level(0.01))["unsafe_origin"].failed


@pytest.mark.parametrize(("size", "status"), [(0.9, "passed"), (0.6, "failed")])
def test_a_boundary_well_beyond_runs_that_all_passed_is_named(size, status):
    part = boundary({"lognormal": Round()}, Tests(size * ring(20), np.zeros(20, dtype=bool)))
    assert part.assumptions(Level(0.1))["beyond_runs"].status == status
