"""Plots of envelopes that change with a condition, or that have several modes."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

from envelope import ConditionDisplay, EnvelopeDisplay, FailurePointEnvelope, MarginEnvelope

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def radius(temperature):
    return 1 - 0.003 * temperature


@pytest.fixture(scope="module")
def hot():
    """A circle that shrinks with temperature, from generated runs with no scatter."""
    rng = np.random.default_rng(0)
    runs = pd.DataFrame(rng.uniform(-1.3, 1.3, (60, 2)), columns=["N", "V"])
    runs.insert(1, "T", np.tile([20.0, 60.0, 100.0], 20))
    index = np.hypot(runs.N, runs.V) / radius(runs["T"])
    return MarginEnvelope(kind="failure_index", confidence=0.95, conditions=["T"]).fit(runs, index)


def legend(display):
    return [text.get_text() for text in display.figure_.legends[0].get_texts()]


def test_the_envelope_is_drawn_at_each_tested_level(hot):
    display = EnvelopeDisplay.from_estimator(hot, labels={"T": "T [°C]"})
    points = display.boundary_
    assert_allclose(np.hypot(points.N, points.V), radius(points["T"]), rtol=0.02)
    assert legend(display)[:3] == ["T [°C] = 20", "T [°C] = 60", "T [°C] = 100"]
    assert "Pf" not in display.ax_.get_title()


def test_one_level_is_named_in_the_title_and_has_its_band_and_its_own_tests(hot):
    display = EnvelopeDisplay.from_estimator(hot, conditions={"T": 60})
    assert display.ax_.get_title() == "T = 60"
    assert "90% confidence band" in legend(display)
    tests = [line for line in display.ax_.lines if line.get_label() in ("Failed", "Survived")]
    assert sum(len(line.get_xdata()) for line in tests) == 20


def test_the_tolerance_against_a_condition_follows_the_true_trend(hot):
    points = ConditionDisplay.from_estimator(hot, direction={"V": 2, "N": 0}).boundary_
    assert points["T"].iloc[[0, -1]].tolist() == [20, 100]
    assert_allclose(points.V, radius(points["T"]), rtol=0.05)
    assert not points.N.any()


def test_with_one_load_the_tests_are_drawn_where_they_broke_and_words_get_ticks():
    rng = np.random.default_rng(1)
    strength = np.repeat([100, 70], 12) * rng.lognormal(0, 0.04, 24)
    tests = pd.DataFrame({"load": strength, "state": ["RTD"] * 12 + ["ETW"] * 12})
    envelope = FailurePointEnvelope(confidence=0.95, conditions=["state"]).fit(tests)
    ax = ConditionDisplay.from_estimator(envelope).ax_
    (failed,) = [line for line in ax.lines if line.get_label() == "Failed"]
    assert_allclose(failed.get_ydata(), strength)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["ETW", "RTD"]
    assert legend(EnvelopeDisplay.from_estimator(envelope))[:2] == ["state = ETW", "state = RTD"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"conditions": {"T": 150}}, "T from 20 to 100"),
        ({"conditions": {"N": 1}}, "which is a load"),
        ({"conditions": {"T": [20, 60]}, "band": 0.9}, "one level"),
    ],
)
def test_levels_that_cannot_be_drawn_are_refused(hot, arguments, message):
    with pytest.raises(ValueError, match=message):
        EnvelopeDisplay.from_estimator(hot, **arguments)


def test_each_stretch_of_the_boundary_has_the_colour_of_its_mode():
    runs = np.random.default_rng(0).uniform(-1.5, 1.5, (30, 2))
    indices = pd.DataFrame({"yield": np.hypot(*runs.T), "buckling": (-2 * runs[:, 0]).clip(0)})
    envelope = MarginEnvelope(kind="failure_index").fit(runs, indices)
    lines = {line.get_label(): line for line in EnvelopeDisplay.from_estimator(envelope).ax_.lines}
    assert np.nanmedian(lines["Mode: buckling"].get_xdata()) == pytest.approx(-0.5, rel=0.02)
    radii = np.hypot(*lines["Mode: yield"].get_xydata().T)
    assert np.nanmedian(radii) == pytest.approx(1, rel=0.02)


def test_the_legend_lists_no_line_that_the_modes_hide():
    runs = np.random.default_rng(0).uniform(-1.5, 1.5, (30, 2))
    indices = pd.DataFrame({"yield": np.hypot(*runs.T), "buckling": (-2 * runs[:, 0]).clip(0)})
    envelope = MarginEnvelope(kind="failure_index", scatter=0.05).fit(runs, indices)
    display = EnvelopeDisplay.from_estimator(envelope, contours=[])
    assert "Envelope: Pf = 0.1" in legend(display)
    assert "Envelope: Pf = 0.1" not in [line.get_label() for line in display.ax_.lines]


def test_failures_on_the_axes_are_drawn_whole():
    angles = np.repeat([0, np.pi / 4, np.pi / 2], 6)
    radii = np.random.default_rng(0).lognormal(0, 0.04, (18, 1))
    points = (radii * np.c_[np.cos(angles), np.sin(angles)]).round(3)
    ax = EnvelopeDisplay.from_estimator(FailurePointEnvelope().fit(points), contours=[]).ax_
    ax.figure.draw_without_rendering()
    (failed,) = [line for line in ax.lines if line.get_label() == "Failed"]
    corners = failed.get_window_extent().corners()
    assert all(failed.get_clip_box().contains(*corner) for corner in corners)
