"""An envelope from margins agrees with its runs, whatever the shape of the response."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from envelope import AssumptionWarning, MarginEnvelope
from envelope.boundary.core import boundary_of
from surrogates import QuadraticResponseSurface

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)
CIRCLE = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


def loads(n, d=2, seed=0):
    return np.random.default_rng(seed).uniform(-1.3, 1.3, (n, d))


def size(X):
    return np.linalg.norm(X, axis=1)


def of_index(**options):
    return MarginEnvelope(kind="failure_index", **{"scatter": 0.05, "confidence": 0.95} | options)


def fitted(envelope, X, y):
    """The envelope, and the names of the warnings of its fit."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        envelope.fit(X, y)
    return envelope, {warning.message.diagnostic for warning in caught}


@pytest.mark.parametrize(
    ("strays", "index"),
    [([[0.7, 0]], [1.5]), ([[0.45, 0]], [1.25]), ([[0.6, 0], [0, 0.5]], [1.4, 1.2])],
)
def test_failed_runs_among_safe_ones_are_named_and_cut_out_and_are_no_scatter(strays, index):
    X = loads(40)
    envelope, warned = fitted(of_index(), np.vstack([strays, X]), np.r_[index, size(X)])
    assert warned == {"unexplained_rows"}
    assert envelope.diagnose()["unexplained_rows"].positions == tuple(range(len(strays)))
    assert set(envelope.check(strays)["verdict"]) == {"outside"}
    assert_allclose(envelope.scatter_, 0.05, rtol=1e-3)
    assert 0.9 < envelope.reserve_factor([[-0.7, -0.7]]).item() < 0.95


def test_a_stray_among_tests_leaves_their_scatter_and_a_strong_one_raises_nothing():
    X = loads(60)
    y = size(X) * np.random.default_rng(1).lognormal(0, 0.03, 60)
    sound = of_index(scatter=0).fit(X, y)
    for value, name in ((1.8, "unexplained_rows"), (0.3, "influence")):
        envelope, warned = fitted(of_index(scatter=0), np.vstack([X, [0.8, 0]]), np.r_[y, value])
        assert warned == {name}
        assert envelope.diagnose()[name].positions == (60,)
        assert_allclose(envelope.scatter_, sound.scatter_, rtol=0.02)
        assert np.all(envelope.reserve_factor(CIRCLE) < 1.005 * sound.reserve_factor(CIRCLE))


def test_nothing_is_inside_from_a_preload_that_fails():
    X = loads(40)
    envelope, warned = fitted(of_index(origin=[1.2, 0]), X, size(X))
    assert "unsafe_origin" in warned
    with warnings.catch_warnings(action="ignore"):
        assert "inside" not in set(envelope.check([[1.1, 0], [0, 0]])["verdict"])


@pytest.mark.parametrize(
    "index",
    [lambda u: np.maximum(u, 0.25 / u), lambda u: u + 2 / 150**u, lambda u: 0.7 * u + 0.22 / u],
)
def test_loads_nearer_than_the_runs_are_unknown_where_the_index_rises_towards_zero(index):
    rng = np.random.default_rng(0)
    angle, u = rng.uniform(0, 2 * np.pi, 40), rng.uniform(0.35, 1.4, 40)
    envelope = of_index().fit(u[:, None] * np.c_[np.cos(angle), np.sin(angle)], index(u))
    with pytest.warns(AssumptionWarning):
        assert envelope.check([[0.1, 0], [0.6, 0]])["verdict"].tolist() == ["unknown", "inside"]


@pytest.mark.parametrize(
    "margin",
    [
        lambda a, b: np.minimum(2 - b + np.exp(-0.1 * a**2) + (0.2 * a) ** 4, 4.5 - a * b),
        lambda a, b: 2.5 - 0.7071 * (a - b) + 0.375 * (a + b) ** 4,
        lambda a, b: 2 - b + 256 * a**4,
    ],
    ids=["RP35", "RP24", "RP31"],
)
def test_margins_that_are_far_from_radial_are_fitted_and_agree_with_their_runs(margin):
    X = 3.5 * loads(70, seed=3)
    y = margin(*X.T)
    with warnings.catch_warnings(action="ignore"):
        verdicts = MarginEnvelope(kind="margin", pf=0.5).fit(X, y).check(X)["verdict"]
    assert "inside" not in set(verdicts[y <= 0])
    assert np.mean(verdicts[y > 0] == "inside") > 0.95


def test_a_margin_that_most_runs_relieve_is_fitted():
    """This is RP54, a sum of twenty exponential inputs."""
    rng = np.random.default_rng(0)
    X = rng.exponential(1, (60, 20)) * rng.uniform(0.3, 2, (60, 1))
    envelope = MarginEnvelope(kind="margin", pf=0.5, origin=np.full(20, 0.7))
    with warnings.catch_warnings(action="ignore"):
        envelope.fit(X, X.sum(axis=1) - 8.951)
    assert_allclose(envelope.predict(X[:5] / 2), X[:5].sum(axis=1) / 2 - 8.951, atol=1e-3)


@pytest.mark.parametrize("offset", [0, 80])
def test_stresses_that_are_given_as_margins_are_refused(offset):
    with pytest.raises(ValueError, match="rise as the load grows"):
        MarginEnvelope(kind="margin").fit(loads(30), offset + 200 * size(loads(30)))


def test_wide_scatter_gives_a_wide_bound():
    X = np.linspace(0.3, 2, 80)[:, None]
    y = X[:, 0] / stats.lognorm(0.5).rvs(80, random_state=0)
    bound = of_index(scatter=0, distribution="lognormal").fit(X, y).reserve_factor([[1]]).item()
    assert 0.5 < bound / stats.lognorm(0.5).ppf(0.1) < 1


def test_kriging_takes_over_where_the_response_is_wavy():
    def index(x):
        return size(x) ** 2 + 0.2 * np.sin(4 * x[:, 0]) * np.cos(3 * x[:, 1])

    envelope = MarginEnvelope(kind="margin", pf=0.5).fit(loads(60), 1 - index(loads(60)))
    assert np.abs(index(envelope.load_tolerance(CIRCLE)) - 1).mean() < 0.005
    assert np.abs(envelope.regressor_.predict(CIRCLE) - 1 + index(CIRCLE)).mean() < 0.005


@pytest.mark.parametrize(
    ("symmetry", "regressor", "index"),
    [
        (["N", "V"], None, lambda a, b: np.abs(a) + np.abs(b)),
        ("reversal", None, lambda a, b: np.hypot(a + 0.5 * b, b)),
        (["V"], QuadraticResponseSurface(), lambda a, b: 0.3 * a + a**2 + b**2),
    ],
)
def test_runs_speak_for_their_mirror_images(symmetry, regressor, index):
    X = pd.DataFrame(loads(16), columns=["N", "V"]).assign(V=lambda frame: frame["V"].abs())
    envelope = of_index(regressor=regressor, scatter=None, symmetry=symmetry)
    envelope.fit(X, index(X["N"], X["V"]))
    assert_allclose(index(*np.asarray(envelope.load_tolerance(CIRCLE)).T), 1, atol=0.02)


@pytest.mark.parametrize("symmetry", [[0], "reversal"])
def test_a_symmetry_that_the_runs_contradict_is_warned_of(symmetry):
    X = loads(40)
    assert "symmetry" in fitted(of_index(symmetry=symmetry), X, size(X) + 0.2 * X[:, 0])[1]


@pytest.mark.parametrize("distribution", ["lognormal", "weibull"])
def test_draws_at_a_pf_for_each_point_have_the_bounds_as_their_quantiles(distribution):
    X = loads(30)
    y = size(X) * np.random.default_rng(1).lognormal(0, 0.05, 30)
    envelope, pf = of_index(scatter=0, distribution=distribution).fit(X, y), np.array([0.3, 0.05])
    draws = boundary_of(envelope).draws(CIRCLE[[3, 3]], pf, 1500, np.random.default_rng(0))
    bounds = [envelope.set_params(pf=p).reserve_factor(CIRCLE[[3]]).item() for p in pf]
    assert_allclose(np.mean(draws < np.log(bounds), axis=0), 0.05, atol=0.015)
    assert np.all(draws[:, 1] < draws[:, 0])
