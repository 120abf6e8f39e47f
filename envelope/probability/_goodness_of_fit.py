"""The Anderson-Darling test of fit, with both parameters estimated from the sample."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from envelope.probability._families import extreme_value_fits, standardise
from surrogates.base._typing import FloatArray
from surrogates.base._validation import check_choice

DISTRIBUTIONS = ("normal", "lognormal", "weibull")
FEWEST_VALUES = 4  # the small-sample correction for the normal is negative below this


class FitTest(NamedTuple):
    """The statistic A² and its observed significance level. CMH-17 rejects a fit at 0.05."""

    statistic: float
    p_value: float


def why_fit_is_untestable(sample: FloatArray, distribution: str = "normal") -> str | None:
    """Say why `anderson_darling` cannot judge this sample; None where it can."""
    if sample.size < FEWEST_VALUES:
        return f"a test of fit needs at least {FEWEST_VALUES} values, got {sample.size}"
    if np.ptp(sample) <= 1e-13 * np.abs(sample).max():
        return "all values are equal"
    if distribution != "normal" and sample.min() <= 0:
        return f"a {distribution} distribution needs values above zero, got {sample.min():g}"
    return None


def anderson_darling(sample: FloatArray, distribution: str = "normal") -> FitTest:
    """Test an uncensored sample against a normal, lognormal or two-parameter Weibull distribution.

    A² = −n − Σ (2i − 1)/n · [ln F(x₍ᵢ₎) + ln(1 − F(x₍ₙ₊₁₋ᵢ₎))], and the significance levels are
    those of CMH-17-1G, section 8.3.6.5. Raises ValueError where `why_fit_is_untestable` objects.
    """
    check_choice(distribution, "distribution", DISTRIBUTIONS)
    if reason := why_fit_is_untestable(sample, distribution):
        raise ValueError(f"The fit cannot be tested: {reason}.")
    statistic, p_value = anderson_darling_rows(sample[None], distribution)
    return FitTest(float(statistic[0]), float(p_value[0]))


def anderson_darling_rows(samples: FloatArray, distribution: str) -> tuple[FloatArray, FloatArray]:
    """The statistic and significance level of each row. All must be testable."""
    n = samples.shape[1]
    z = standardise(samples if distribution == "normal" else np.log(samples))[0]
    if distribution == "weibull":
        location, scale = extreme_value_fits(z)  # the logarithm of a Weibull variable
        z = (z - location[:, None]) / scale[:, None]
        log_cdf, log_sf = stats.gumbel_l.logcdf(z), stats.gumbel_l.logsf(z)
        correction, (a, b, c) = 1 + 0.2 / np.sqrt(n), (-0.10, 1.24, 4.48)
    else:
        log_far = special.log_ndtr(-np.abs(z))
        log_near = np.log1p(-np.exp(log_far))
        log_cdf, log_sf = np.where(z < 0, log_far, log_near), np.where(z < 0, log_near, log_far)
        correction, (a, b, c) = 1 + 4 / n - 25 / n**2, (-0.48, 0.78, 4.58)
    statistic = -n - (log_cdf + log_sf[:, ::-1]) @ (2 * np.arange(1, n + 1) - 1) / n
    corrected = correction * statistic
    return statistic, special.expit(-(a + b * np.log(corrected) + c * corrected))
