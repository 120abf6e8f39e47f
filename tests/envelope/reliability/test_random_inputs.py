"""Distributions from moments, and the normal copula."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from envelope.reliability._inputs import FAMILIES, POSITIVE_FAMILIES, RandomInputs, from_moments


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("mean", "cov"), [(250.0, 0.1), (3e-6, 0.002), (2e11, 1.5), (-40.0, 0.2)])
def test_every_family_has_the_moments_asked_for(family, mean, cov):
    if mean < 0 and family in POSITIVE_FAMILIES:
        with pytest.raises(ValueError, match="is positive"):
            from_moments(family, mean, cov=cov)
        return
    for spread in ({"cov": cov}, {"std": cov * abs(mean)}):
        made = from_moments(family, mean, **spread)
        assert_allclose([made.mean(), made.std()], [mean, cov * abs(mean)], rtol=1e-7)


def test_a_gumbel_is_of_largest_values_and_its_mirror_is_of_smallest():
    # The 50-year value is 2.592 standard deviations above the mean (Chow's frequency factor).
    assert from_moments("gumbel", -10, std=2).isf(0.02) == pytest.approx(-10 + 2 * 2.592, abs=1e-3)
    assert from_moments("gumbel_min", -10, std=2).ppf(0.02) == pytest.approx(-15.184, abs=1e-3)


@pytest.mark.parametrize(
    ("family", "mean", "spread", "message"),
    [
        ("normal", 0.0, {"cov": 0.1}, "mean of 0. Give std"),
        ("normal", 1.0, {}, "either cov"),
        ("normal", 1.0, {"cov": 0.1, "std": 0.1}, "not both"),
        ("normal", np.nan, {"std": 1}, "finite"),
        ("gumbel", 1.0, {"cov": -0.1}, "above zero"),
        ("gauss", 1.0, {"std": 1}, "one of 'normal'"),
    ],
)
def test_moments_that_make_no_distribution_are_refused(family, mean, spread, message):
    with pytest.raises(ValueError, match=message):
        from_moments(family, mean, **spread)


def test_old_new_and_discrete_distributions_keep_their_far_tails():
    given = {"a": stats.gumbel_r(3, 2), "b": 2 * stats.Normal() + 5, "c": stats.poisson(4), "d": 7}
    scores = np.array([-8.503, -1.2, 0.3, 4.111, 7.5])
    table = RandomInputs(given, None, "loads").frame(np.tile(scores[:, None], 3))
    assert_allclose(table["a"], 3 - 2 * np.log(-special.log_ndtr(scores)), rtol=1e-4)
    assert_allclose(table["b"], 5 + 2 * scores)
    assert_allclose(table["c"][:4], stats.poisson(4).ppf(special.ndtr(scores[:4])))
    assert set(table["d"]) == {7}


def test_the_correlation_is_that_of_the_normal_scores_in_either_form():
    given = {"a": stats.lognorm(1), "b": stats.norm(), "c": stats.lognorm(2)}
    matrix = pd.DataFrame([[1, -0.6], [-0.6, 1]], ["c", "a"], ["c", "a"])
    for correlation in ({("a", "c"): -0.6}, matrix):
        a, b, c = RandomInputs(given, correlation, "loads").values(np.eye(3)).T
        root = np.array([np.log(a), b, np.log(c) / 2])
        assert_allclose(root @ root.T, [[1, 0, -0.6], [0, 1, 0], [-0.6, 0, 1]], atol=1e-4)


@pytest.mark.parametrize(
    ("change", "correlation", "message"),
    [
        ({}, {("a", "b"): 0.9, ("b", "c"): 0.9, ("a", "c"): -0.9}, "not positive definite"),
        ({}, {("a", "b"): 1.0}, "strictly between"),
        ({}, {("a", "b"): 0.5, ("b", "a"): 0.4}, "two values"),
        ({"c": 2.0}, {("a", "c"): 0.5}, "names 'c', but the random inputs are 'a', 'b'"),
        ({}, np.eye(3), "must be a dict"),
        ({"a": stats.norm(1, -1)}, None, "'a' must be a finite number, or one SciPy"),
        ({"a": stats.lognorm}, None, "'a' must be"),
        ({"a": [1, 2]}, None, "'a' must be"),
        ({"a": np.inf}, None, "'a' must be"),
    ],
)
def test_bad_inputs_are_refused(change, correlation, message):
    with pytest.raises(ValueError, match=message):
        RandomInputs(dict.fromkeys("abc", stats.norm()) | change, correlation, "loads")
