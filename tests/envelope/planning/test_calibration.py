import numpy as np
import pytest
from scipy import integrate, stats

from envelope import AssumptionWarning, calibrate

TEN, SEVEN = stats.uniform(-0.1, 0.2), stats.uniform(-0.07, 0.14)


def test_the_papers_example_gives_a_uniform_update():
    update = calibrate(1.0, 1.05, TEN, SEVEN, likelihood="measured")
    assert update.correction_factor == 1.05
    assert update.response.support() == pytest.approx((0.9765, 1.1))
    assert update.error.support() == pytest.approx((-0.1, 0.0235))
    assert update.response.pdf([0.98, 1.09]) == pytest.approx(1 / 0.1235)


def test_the_exact_likelihood_falls_with_the_response():
    response, lowest = calibrate(1.0, 1.05, TEN, SEVEN).response, 1.05 / 1.07
    points = np.array([0.9814, 1.0, 1.09])
    assert response.support() == pytest.approx((lowest, 1.1))
    assert response.pdf(points) == pytest.approx(1 / points / np.log(1.1 / lowest), rel=1e-3)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e9])
@pytest.mark.parametrize("accuracy", [1e-5, 0.02, 0.15])
def test_normal_errors_give_the_conjugate_normal(unit, accuracy):
    errors = stats.norm(0.05, 0.08), stats.norm(0, accuracy)
    update = calibrate(200 * unit, 230 * unit, *errors, likelihood="measured")
    precisions = np.array([16.0, 230 * accuracy]) ** -2
    mean, std = np.average([190, 230], weights=precisions), precisions.sum() ** -0.5
    assert update.response.mean() / unit == pytest.approx(mean, abs=1e-3 * std)
    assert update.response.ppf(0.999) / unit == pytest.approx(mean + 3.0902 * std, abs=2e-3 * std)
    assert update.summary().loc["error after", "std"] == pytest.approx(std / 200, rel=1e-3)


def test_heavy_tailed_and_skewed_errors_match_quadrature():
    prior, noise = stats.t(4, 0, 0.04), stats.gumbel_r(0, 0.02)
    factors = np.linspace(0.5, 1.6, 20_001)
    density = prior.pdf(1 - factors) * noise.pdf(1.2 / factors - 1) / factors
    expected = 50 * integrate.simpson(density * factors) / integrate.simpson(density)
    assert calibrate(50, 60, prior, noise).response.mean() == pytest.approx(expected, rel=1e-5)


def test_an_update_can_be_the_prior_of_a_second_test():
    noise = stats.norm(0, 0.03)
    first = calibrate(1, 1.0, stats.norm(0, 0.1), noise, likelihood="measured")
    second = calibrate(1, 1.0, first.error, noise, likelihood="measured")
    assert second.error.std() == pytest.approx((0.1**-2 + 2 * 0.03**-2) ** -0.5, rel=1e-3)


@pytest.mark.parametrize("measured", [0.5, 1.8, 1000])
@pytest.mark.parametrize("errors", [(TEN, SEVEN), (stats.norm(0, 0.05), stats.norm(0, 0.02))])
def test_a_measurement_that_the_errors_cannot_explain_is_refused(measured, errors):
    with pytest.raises(ValueError, match="cannot explain"):
        calibrate(1.0, measured, *errors)


def test_a_measurement_at_the_edge_warns():
    with pytest.warns(AssumptionWarning, match="barely explain"):
        calibrate(1.0, 1.175, TEN, SEVEN)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 1, TEN, SEVEN), "calculated"),
        ((1, np.nan, TEN, SEVEN), "measured"),
        ((1, 1, 0.1, SEVEN), "model_error must be a frozen"),
        ((1, 1, TEN, stats.uniform(0.07, -0.07)), "lower limit, width"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        calibrate(*arguments)
