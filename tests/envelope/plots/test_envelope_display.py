"""The picture shows the envelope that the numbers give."""

import io
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy import stats
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression

from envelope import EnvelopeDisplay, FailurePointEnvelope, SafetyEnvelope
from envelope.boundary.core import (
    Crossing,
    Envelope,
    Evidence,
    Route,
    RouteBoundary,
    StrengthPosterior,
    Tests,
)
from envelope.datasets import Cantilever
from surrogates.base._space import LoadSpace

draw = EnvelopeDisplay.from_estimator
SCATTER, DOUBT = 0.1, 0.05


@dataclass
class Ellipsoid(Envelope, StrengthPosterior):
    """A lognormal strength in the norm of the loads over their scales, known up to ``reach``."""

    space: LoadSpace
    pf: float = 0.5
    confidence: float | None = None
    reach: float = np.inf  # of the first load, in its scale
    tests: Tests = field(default_factory=Tests)
    scope = "direction"
    extrapolates = True

    def _boundary(self, loads=None):
        return RouteBoundary(Route(self.space, {"lognormal": self}, Evidence(), self.tests))

    def draws(self, points, pf, count, rng):
        return np.log(self.crossing(points, pf, None).factor) + rng.normal(0, DOUBT, (count, 1))

    def _relative(self, loads):
        return (loads - self.space.origin) / self.space.scale

    def probability(self, loads, confidence):
        size = np.linalg.norm(self._relative(loads), axis=1).clip(1e-30)
        return stats.norm.cdf((np.log(size) + DOUBT * stats.norm.ppf(confidence or 0.5)) / SCATTER)

    def crossing(self, loads, pf, confidence):
        relative = self._relative(loads)
        with np.errstate(divide="ignore"):
            factor = radius(pf, confidence) / np.linalg.norm(relative, axis=1)
            limit = self.reach / np.abs(relative[:, 0])
        return Crossing(np.minimum(factor, limit), factor <= limit)


def radius(pf, confidence=None):
    return np.exp(SCATTER * stats.norm.ppf(pf) - DOUBT * stats.norm.ppf(confidence or 0.5))


def ellipsoid(*scale, pf=0.5, confidence=None, reach=np.inf, origin=None, names=None, **tests):
    origin = np.zeros(len(scale)) if origin is None else origin
    space = LoadSpace(origin, np.array(scale, dtype=float), names)
    return Ellipsoid(space, pf, confidence, reach, Tests(tests.pop("samples", None), **tests))


def drawn(ax, label):
    (line,) = [line for line in ax.lines if line.get_label().startswith(label)]
    points = line.get_xydata()
    return points[np.isfinite(points).all(axis=1)]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_boundary_is_the_true_ellipse_in_mixed_units_round_a_preload():
    origin, scale = np.array([5e5, 0.001]), (1e6, 0.002)
    ax = draw(ellipsoid(*scale, pf=0.01, origin=origin)).ax_
    relative = (drawn(ax, "Envelope") - origin) / scale
    np.testing.assert_allclose(np.hypot(*relative.T), radius(0.01))
    np.testing.assert_allclose(np.ptp(relative, axis=0), 2 * radius(0.01))
    np.testing.assert_array_equal(drawn(ax, "Preload"), [origin])
    assert ax.get_xlim()[1] > origin[0] + scale[0]


@pytest.mark.filterwarnings("ignore::envelope.AssumptionWarning")
@pytest.mark.parametrize("route", ["samples", "failure points", "limit state"])
def test_every_route_draws_what_load_tolerance_gives(route):
    beam = Cantilever()
    loads, failed = beam.samples(150, random_state=0)
    envelope = beam.true_envelope()
    if route == "samples":
        envelope = SafetyEnvelope(confidence=0.9, random_state=0).fit(loads, failed)
    elif route == "failure points":
        scatter = np.random.default_rng(0).lognormal(0, 0.05, (20, 1))
        envelope = FailurePointEnvelope().fit(envelope.load_tolerance(loads[:20]) * scatter)
    display = draw(envelope, contours=())
    points = pd.DataFrame(drawn(display.ax_, "Envelope"), columns=["Px", "Py"])
    np.testing.assert_allclose(envelope.load_tolerance(points), points, rtol=1e-6, atol=1e-6)
    assert display.ax_.get_xlabel() == "Px"


def test_a_slice_away_from_the_origin_is_the_smaller_circle():
    display = draw(ellipsoid(1, 2, 10, names=("a", "b", "c")), held={"c": 6})
    np.testing.assert_allclose(np.hypot(*(drawn(display.ax_, "Envelope") / (1, 2)).T), 0.8, 1e-3)
    assert display.ax_.get_title() == "at c = 6"
    assert set(display.boundary_["c"]) == {6}


def test_a_slice_with_no_safe_load_says_so():
    display = draw(ellipsoid(1, 1, 1), held={2: 1.5})
    assert display.boundary_.empty
    assert display.ax_.texts[0].get_text() == "No safe load in this slice"


def test_the_default_panels_show_every_load():
    assert len(draw(ellipsoid(1, 2, 3)).ax_) == 3
    axes = draw(ellipsoid(*range(1, 10))).ax_
    assert len(axes) == 6
    assert len({text for ax in axes for text in (ax.get_xlabel(), ax.get_ylabel())}) == 9


def test_the_band_runs_between_two_confidences_and_can_be_left_out():
    envelope = ellipsoid(1, 1, confidence=0.95)
    (band,) = [patch for patch in draw(envelope).ax_.patches if "90%" in str(patch.get_label())]
    sizes = np.hypot(*band.get_xy().T)
    assert (sizes[sizes > 0].min(), sizes.max()) == pytest.approx(
        (radius(0.5, 0.95), radius(0.5, 0.05))
    )
    assert len(draw(envelope, band=None).ax_.patches) == 1  # the safe region


def test_before_is_matched_by_name_and_the_load_path_is_drawn():
    path = np.array([[0.3, 0.6], [0.6, 1.2]])
    after = ellipsoid(1, 2, names=("a", "b"), load_paths=(path,))
    ax = draw(after, before=ellipsoid(1.5, 0.5, names=("b", "a"))).ax_
    np.testing.assert_allclose(drawn(ax, "Before").max(axis=0), [0.5, 1.5])
    np.testing.assert_array_equal(drawn(ax, "Element test")[1:], path)


def test_the_end_of_the_evidence_is_not_drawn_as_a_boundary():
    display = draw(ellipsoid(1, 1, reach=0.6))
    np.testing.assert_allclose(np.hypot(*drawn(display.ax_, "Envelope").T), 1)
    assert np.abs(drawn(display.ax_, "Evidence ends")[:, 0]).min() > 0.59
    assert not display.boundary_["boundary_found"].all()


def test_one_sided_loads_keep_their_side_and_a_rare_failure_survives_thinning():
    samples = np.random.default_rng(0).uniform(0, 1, (20_000, 2)) * (1, -1)
    ax = draw(ellipsoid(1, 1, samples=samples, failed=np.arange(20_000) < 3)).ax_
    assert (ax.get_xlim()[0], ax.get_ylim()[1]) == (0, 0)
    assert (drawn(ax, "Envelope") * (1, -1) >= 0).all()
    assert len(drawn(ax, "Failed (thinned)")) == 3
    assert len(drawn(ax, "Survived")) <= 3000


def test_one_load_gives_the_pf_curve_and_both_tolerances():
    ax = draw(ellipsoid(40, pf=0.001), band=0.9).ax_
    load, pf = drawn(ax, "Pf").T
    high = load > 30
    np.testing.assert_allclose(pf[high], stats.lognorm(SCATTER, scale=40).cdf(load[high]))
    assert ax.get_yscale() == "log"
    assert [text.get_text() for text in ax.texts] == ["-29.37", "29.37"]


def test_a_dollar_in_a_name_stays_text_and_a_display_draws_again():
    names = (r"$\bad{$", "cost $ per $", "_z")
    display = draw(ellipsoid(1, 1, 1, names=names), pairs=(2, 1), labels={"_z": r"$\worse$ [N]"})
    _, ax = plt.subplots()
    assert display.plot(ax).ax_ is ax
    display.figure_.savefig(io.BytesIO(), dpi=20)
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"$\worse$ [N]", names[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pairs": (0, 0)}, "two different loads"),
        ({"pairs": ("a", "z")}, "pairs names 'z'"),
        ({"pairs": (0, 1), "held": {"a": 1}}, "cannot be held"),
        ({"held": {"c": np.nan}}, "NaN"),
        ({"bounds": [[0, 1]]}, r"shape \(3, 2\)"),
        ({"band": 90}, "between 0 and 1"),
        ({"labels": ["x"]}, "one text for each"),
        ({"before": ellipsoid(1, 1)}, "same loads"),
        ({"before": LogisticRegression()}, "inside a SafetyEnvelope"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        draw(ellipsoid(1, 1, 1, names=("a", "b", "c")), **options)


def test_an_unfitted_envelope_is_refused():
    with pytest.raises(NotFittedError):
        draw(SafetyEnvelope())
