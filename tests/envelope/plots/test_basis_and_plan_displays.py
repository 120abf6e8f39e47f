import numpy as np
import pytest
from matplotlib import pyplot as plt

from envelope import (
    BasisDisplay,
    CalibrationDisplay,
    CertificationDisplay,
    PlanDisplay,
    RedesignDisplay,
    basis_value,
    plan_tests,
    pooled_basis_values,
)

pytestmark = pytest.mark.filterwarnings("ignore::surrogates.base._warnings.AssumptionWarning")

VALUES = np.array([60, *np.linspace(95, 105, 11)])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(ax):
    points = {c.get_label(): c.get_offsets()[:, 1].tolist() for c in ax.collections}
    return points, [line.get_ydata()[0] for line in ax.lines]


@pytest.mark.parametrize("method", ["weibull", "lognormal", "nonparametric"])
def test_one_result_shows_run_outs_outliers_and_the_value(method):
    result = basis_value(VALUES, method=method, run_out=VALUES > 104)
    display = BasisDisplay.from_result(result)
    points, lines = drawn(display.ax_[0])
    assert (points["Run-out"], points["Outlier, kept"], lines) == ([105], [60], [result.value])
    assert len(display.ax_[1].lines) == (1 if method == "nonparametric" else 2)


def test_conditions_share_the_users_axes_and_their_names_stay_text():
    result = pooled_basis_values(VALUES, [r"$\bad{$", "b"] * 6)
    _, ax = plt.subplots()
    BasisDisplay.from_result(result, label=r"$\worse{$", ax=ax).figure_.canvas.draw()
    assert drawn(ax)[1] == [r.value for r in result.values()]
    assert [tick.get_text() for tick in ax.get_xticklabels()] == list(result)


@pytest.mark.parametrize(("elements", "across"), [([0, 3], "Element tests"), (3, "Coupons")])
def test_plans_are_drawn_in_percent_with_the_cheapest_marked(elements, across):
    study = {"coupon_cv": 0.07, "element_cv": 0.03, "error_bound": 0.1, "n_campaigns": 200}
    choice = {"costs": (1, 9), "target": {"mean_penalty": 0.08}, "random_state": 0}
    plans = plan_tests([10, 30], elements, **study, **choice)
    ax = PlanDisplay.from_result(plans).ax_[0]
    assert ax.get_xlabel() == across
    heights = np.concatenate([line.get_ydata() for line in ax.lines])
    assert heights == pytest.approx(100 * plans["mean_penalty"])
    (star,) = drawn(ax)[0].values()
    assert star == (100 * plans.loc[plans["cheapest"], "mean_penalty"]).tolist()


@pytest.mark.parametrize(
    "display",
    [BasisDisplay, CalibrationDisplay, CertificationDisplay, PlanDisplay, RedesignDisplay],
)
def test_other_things_are_refused(display):
    with pytest.raises(ValueError, match="result must"):
        display.from_result(VALUES)


def test_coupons_that_a_regression_has_moved_are_not_shown_as_tests_at_that_condition():
    result = basis_value(VALUES, conditions={"soak": ["dry", "wet"] * 6}, at={"soak": "wet"})
    points, _ = drawn(BasisDisplay.from_result(result).ax_[0])
    assert "Failure" not in points
    assert len(points["Failure, moved along the trend"]) == len(VALUES)


@pytest.mark.parametrize("asked", [[50], [20, 35, 50]])
def test_a_regression_is_drawn_against_its_condition(asked):
    tested = np.array([20, 80] * 6)
    results = {t: basis_value(VALUES, conditions={"T": tested}, at={"T": t}) for t in asked}
    ax = BasisDisplay.from_result(results).ax_[0]
    assert (ax.get_xlabel(), list(ax.texts)) == ("T", [])
    np.testing.assert_allclose(ax.collections[0].get_offsets(), np.c_[tested, VALUES])
    mean, bound = ax.lines
    line = np.polyval(np.polyfit(tested, VALUES, 1), mean.get_xdata())
    np.testing.assert_allclose(mean.get_ydata(), line)
    np.testing.assert_allclose(
        np.interp(asked, *bound.get_data()), [result.value for result in results.values()]
    )


def test_other_conditions_are_drawn_as_they_were_asked_for():
    tested = {"soak": ["dry"] * 6 + ["wet"] * 6, "T": [20, 80] * 6}
    result = basis_value(VALUES, method="lognormal", conditions=tested, at={"T": 50, "soak": "wet"})
    points, _ = drawn(BasisDisplay.from_result(result).ax_[0])
    assert points["Failure, moved to soak = wet"][6:] == pytest.approx(VALUES[6:])


def test_the_value_is_written_below_every_coupon():
    (note,) = BasisDisplay.from_result(basis_value(VALUES, method="normal")).ax_[0].texts
    assert note.xy[1] <= VALUES.min()
