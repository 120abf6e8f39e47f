import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import stats

from envelope import BootstrapPf, ClassicalPf, ExactPf, PfDisplay, SurfaceDisplay
from surrogates import QuadraticResponseSurface

pytestmark = pytest.mark.filterwarnings("ignore::envelope.AssumptionWarning")
NAME = r"cost $\bad{$"


@pytest.fixture
def X():
    yield pd.DataFrame(np.random.default_rng(0).normal(30, 9, (25, 2)), columns=["a", NAME])
    plt.close("all")


def test_curves_and_resamples_are_those_of_the_estimators(X):
    bootstrap = BootstrapPf(n_resamples=200).fit(X)
    fitted = {"plain": ClassicalPf().fit(X), NAME: bootstrap}
    display = PfDisplay.from_estimator(fitted, X, column=NAME)
    display.figure_.canvas.draw()
    curve = display.curves_["plain"]
    assert_allclose(curve, stats.norm.cdf(curve.index, X[NAME].mean(), X[NAME].std()))
    assert np.sort(display.resamples_[NAME])[189] == pytest.approx(bootstrap.pf_[1])
    assert display.ax_[0].get_xlabel() == NAME


def test_a_plot_that_would_mislead_is_refused(X):
    exact = ExactPf().fit(X)
    with pytest.raises(ValueError, match="not the sample"):
        PfDisplay.from_estimator(exact, X + 1)
    with pytest.raises(ValueError, match="differ in threshold"):
        PfDisplay.from_estimator({"a": exact, "b": ExactPf(threshold=1).fit(X)}, X)
    with pytest.raises(ValueError, match="column must"):
        PfDisplay.from_estimator(exact, X, column="b")


def test_surface_display_draws_left_out_predictions(X):
    display = SurfaceDisplay.from_estimator(QuadraticResponseSurface(0).fit(X, X), output=NAME)
    display.figure_.canvas.draw()
    assert_allclose(display.ax_[0].lines[-1].get_ydata(), (X[NAME].sum() - X[NAME]) / 24)


def test_a_saturated_surface_says_that_it_cannot_be_cross_validated(X):
    surface = QuadraticResponseSurface().fit(X[:6], np.arange(6))
    display = SurfaceDisplay.from_estimator(surface, ax=plt.subplots(3)[1])
    assert "undefined for 6" in display.ax_[0].get_legend().get_texts()[-1].get_text()
