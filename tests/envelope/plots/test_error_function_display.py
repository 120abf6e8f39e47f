import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

from envelope import ErrorFunctionDisplay, ErrorFunctionGP


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def after_one_test(**peak):
    loads = pd.DataFrame({name: np.linspace(0.1, 1, 10) * size for name, size in peak.items()})
    return ErrorFunctionGP().fit(loads, np.full(10, 0.06))


def test_one_load_shows_the_measured_error_and_the_prior_on_the_other_side():
    ax = ErrorFunctionDisplay.from_estimator(after_one_test(P=1000), [(-1000, 1000)]).ax_
    np.testing.assert_allclose(ax.lines[0].get_ydata()[[0, -1]], [0, 0.06], atol=1e-3)


def test_two_loads_map_the_deviation_the_right_way_round():
    error = after_one_test(**{"Px $^$": 1000, "Py": -10})
    display = ErrorFunctionDisplay.from_estimator(error, [(0, 1000), (-10, 10)])
    display.figure_.canvas.draw()
    std = display.ax_[1].collections[0].get_array()
    assert std[0, -1] < 1e-3
    assert std[-1, 0] == pytest.approx(0.1, rel=0.01)
    np.testing.assert_array_equal(display.ax_[1].lines[0].get_xydata(), error.load_paths_[0])
    assert display.ax_[0].get_xlabel() == "Px $^$"


def test_slices_meet_the_test_unless_held_elsewhere():
    error, bounds = after_one_test(N=1000, M=50, T=20), [(0, 1000), (0, 50), (0, 20)]
    axes = ErrorFunctionDisplay.from_estimator(error, bounds).ax_
    assert [ax.collections[0].get_array().min() < 1e-3 for ax in axes[3:]] == [True] * 3
    _, own = plt.subplots(1, 2)
    ErrorFunctionDisplay.from_estimator(error, bounds, pairs=("N", "M"), held={"T": -20}, ax=own)
    assert own[1].collections[0].get_array().min() > 0.09


def test_an_unfitted_model_shows_its_prior():
    axes = ErrorFunctionDisplay.from_estimator(ErrorFunctionGP(0.2), [(-1, 1)] * 2).ax_
    np.testing.assert_array_equal(axes[1].collections[0].get_array(), 0.2)


def test_bounds_of_the_wrong_width_are_refused():
    with pytest.raises(ValueError, match=r"shape \(1, 2\)"):
        ErrorFunctionDisplay.from_estimator(after_one_test(P=1), [(0, 1), (0, 1)])
