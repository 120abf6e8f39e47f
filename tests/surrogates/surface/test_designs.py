import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.preprocessing import PolynomialFeatures

from surrogates import box_behnken, central_composite


@pytest.mark.parametrize(
    ("design", "d", "runs"),
    [
        (central_composite, d, 2**k + 2 * d)
        for d, k in [(1, 1), (2, 2), (4, 4), (5, 4), (8, 6), (15, 8)]
    ]
    + [
        (box_behnken, d, runs)
        for d, runs in [(3, 12), (4, 24), (5, 40), (6, 48), (7, 56), (8, 112)]
    ],
)
def test_designs_have_their_usual_size_and_determine_a_quadratic(design, d, runs):
    X = design([[-1, 1]] * d, center_runs=1)
    terms = PolynomialFeatures().fit_transform(X)
    assert len(X) == runs + 1
    assert np.linalg.matrix_rank(terms) == terms.shape[1]
    assert_allclose(X.T @ X, np.eye(d) * (X[:, 0] @ X[:, 0]))


@pytest.mark.parametrize("design", [central_composite, box_behnken])
def test_named_bounds_are_reached_exactly(design):
    bounds = {"t": (0.1, 0.7), "load": (-3e5, 1e5), "E": (69e9, 72e9)}
    runs = design(bounds)
    assert list(runs) == list(bounds)
    assert_array_equal(runs.agg(["min", "max"]).T, list(bounds.values()))
    assert design(pd.DataFrame(bounds).T).equals(runs)


@pytest.mark.parametrize("d", [2, 3, 6])
def test_rotatable_design_meets_the_moment_condition_within_its_bounds(d):
    X = central_composite([[-1, 1]] * d, axial="rotatable")
    assert np.sum(X[:, 0] ** 4) == pytest.approx(3 * np.sum(X[:, 0] ** 2 * X[:, 1] ** 2))
    assert np.abs(X).max() == 1


@pytest.mark.parametrize(
    ("bounds", "message"),
    [([[0, 1]] * 2, "at least 3"), ([[1, 0]] * 3, "lower limit"), ([[0, 1]] * 31, "at most")],
)
def test_bad_bounds_are_refused(bounds, message):
    with pytest.raises(ValueError, match=message):
        box_behnken(bounds)
