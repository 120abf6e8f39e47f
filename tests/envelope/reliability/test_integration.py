"""Directional sampling against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from envelope.reliability._integration import integrate

BETAS = 5.5 + np.linspace(0, 0.3, 6)
CASES = {
    "one input": (1, lambda u: 3 - u[:, 0], special.ndtr(-3)),
    "plane": (11, lambda u: 6 - u.sum(axis=1) / 11**0.5, special.ndtr(-6)),
    "twelve faces": (6, lambda u: (BETAS - abs(u)).min(axis=1), 2 * special.ndtr(-BETAS).sum()),
    "ring": (4, lambda u: 30 - (u[:, :2] ** 2).sum(axis=1), stats.chi2.sf(30, 2)),
    "band": (2, lambda u: abs(u[:, 0] - 3) - 0.5, special.ndtr(-2.5) - special.ndtr(-3.5)),
    "no gradient": (3, lambda u: np.where(u[:, 1] > 4, 0.0, 1.0), special.ndtr(-4)),
    "median fails": (3, lambda u: -1 - u[:, 0], special.ndtr(1)),
    "never fails": (2, lambda u: np.ones(len(u)), 0.0),
    "always fails": (2, lambda u: -np.ones(len(u)), 1.0),
}


@pytest.mark.parametrize("name", CASES)
def test_pf_is_within_one_and_a_half_percent(name):
    width, margin, pf = CASES[name]
    found = integrate(margin, width, np.random.default_rng(0), steps=8)
    assert found.pf == pytest.approx(pf, rel=0.015, abs=0)
    assert found.weights.sum() == pytest.approx(found.pf)


def test_every_design_point_is_found_the_nearest_first():
    width, margin, _ = CASES["twelve faces"]
    points = integrate(margin, width, np.random.default_rng(1)).design_points
    assert_allclose(np.abs(points), np.diag(BETAS).repeat(2, axis=0), atol=0.01)


def test_a_narrow_failure_that_no_first_ray_meets_is_found():
    def margin(u):
        return 6 - u.sum(axis=1) / 10**0.5 + 0.3 * 10 * u.var(axis=1)

    found = integrate(margin, 10, np.random.default_rng(0), most_rays=1024)
    assert_allclose(found.design_points, np.full((1, 10), 6 / 10**0.5), atol=0.02)
