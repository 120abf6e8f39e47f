"""Calibration of a calculation by one measured test (Villanueva et al. 2011, Eqs. 13 and 14).

Everything is relative to the calculated response. The ``factor`` is true / calculated, which is
1 − e, and the ``ratio`` is measured / calculated. Bayes' rule is applied on cells of the factor:

    posterior(factor) ∝ prior(factor) × likelihood(ratio | factor)
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from envelope.planning._inputs import Distribution, at_scores, check_relative_error
from envelope.planning._sampling import SCORES
from surrogates.base._typing import FloatArray
from surrogates.base._validation import check_choice, check_positive
from surrogates.base._warnings import warn

_SMALLEST_FACTOR = 1e-6

_UNEXPLAINED, _SURPRISING = 1e-6, 1e-3


@dataclass(frozen=True)
class CalibrationModel:
    """What is believed of the calculation and of the measurement before the test."""

    model_error: Distribution
    measurement_error: Distribution
    likelihood: str

    def __post_init__(self) -> None:
        for name in ("model_error", "measurement_error"):
            checked = check_relative_error(getattr(self, name), name, allow_number=False)
            object.__setattr__(self, name, checked)
        check_choice(self.likelihood, "likelihood", ("true", "measured"))

    def factors(self, scores: FloatArray) -> FloatArray:
        """Return the prior's true / calculated at normal scores of the model error."""
        return np.maximum(1 - at_scores(self.model_error, scores), _SMALLEST_FACTOR)

    def readings(self, scores: FloatArray) -> FloatArray:
        """Return measured / true at normal scores of the measurement error."""
        error = at_scores(self.measurement_error, scores)
        if self.likelihood == "true":
            return np.maximum(1 + error, _SMALLEST_FACTOR)
        return 1 / np.maximum(1 - error, _SMALLEST_FACTOR)

    def edges(self, extra: FloatArray) -> FloatArray:
        """Return cell edges on the factor that follow the prior into its tails, and ``extra``."""
        prior = self.factors(SCORES)
        edges = np.unique(np.r_[prior, np.clip(extra, prior.min(), prior.max())])
        return edges[np.r_[True, np.diff(edges) > 1e-11]]

    def prior(self, edges: FloatArray) -> FloatArray:
        """Return the prior probability of each cell."""
        return _masses(self.model_error, 1 - edges)

    def joint(self, edges: FloatArray, ratios: FloatArray) -> FloatArray:
        """Return prior × likelihood, to a constant a row: a row a ratio, and a column a cell.

        The likelihood is averaged over each cell, so its jumps need not fall on edges.
        """
        reading = ratios[:, None] / edges
        if self.likelihood == "true":  # Eq. A1: the density of the error, divided by the factor
            fit = _masses(self.measurement_error, reading - 1) * centres(edges)
        else:  # Eq. 17
            fit = _masses(self.measurement_error, 1 - 1 / reading)
        return self.prior(edges) * fit / np.diff(edges)

    def tail_probability(self, edges: FloatArray, ratio: float) -> float:
        """Return the prior probability of a ratio at least this far out on its side."""
        reading = ratio / centres(edges)
        error = reading - 1 if self.likelihood == "true" else 1 - 1 / reading
        tails = self.measurement_error.cdf(error), self.measurement_error.sf(error)
        return float(np.min(np.array(tails) @ self.prior(edges)))


def centres(edges: FloatArray) -> FloatArray:
    """Return the middle of each cell."""
    return (edges[1:] + edges[:-1]) / 2


def _masses(distribution: Distribution, edges: FloatArray) -> FloatArray:
    below = distribution.cdf(edges)
    from_above = np.diff(distribution.sf(edges))
    return np.abs(np.where(below[..., 1:] > 0.5, from_above, np.diff(below)))


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """What one test says of a calculation.

    Attributes
    ----------
    correction_factor : float
        Measured / calculated. Multiply other calculations by it to trust the test alone.
    error : frozen scipy distribution
        The model error e after the test, where true = calculated × (1 − e).
    response : frozen scipy distribution
        The true response of the test article, after the test.
    """

    correction_factor: float
    error: Distribution
    response: Distribution
    _calculated: float
    _prior: Distribution

    def summary(self) -> pd.DataFrame:
        """Return the mean, standard deviation and 5% and 95% points of what was updated."""
        rows = {
            "error before": self._prior,
            "error after": self.error,
            "true response": self.response,
        }
        return pd.DataFrame(
            [[d.mean(), d.std(), *d.ppf([0.05, 0.95])] for d in rows.values()],
            index=list(rows),
            columns=["mean", "std", "5%", "95%"],
        )

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.5g}".format)
        return f"Correction factor {self.correction_factor:.5g}\n{table}"


def calibrate(
    calculated: float,
    measured: float,
    model_error: Distribution,
    measurement_error: Distribution,
    *,
    likelihood: str = "true",
) -> Calibration:
    """Update the error of a calculation from one test, as in Villanueva et al. (2011).

    Parameters
    ----------
    calculated, measured : float
        The response of the test article, such as a stress or a temperature. Errors are
        relative, so use a scale with a natural zero: kelvin or a temperature rise, not °C.
    model_error : frozen scipy distribution
        Of e in true = calculated × (1 − e), before the test. Positive e is conservative.
    measurement_error : frozen scipy distribution
        Of the relative error x of the measurement. Positive x reads high.
    likelihood : {"true", "measured"}, default="true"
        What x is a fraction of. "true": measured = true × (1 + x), with its exact likelihood.
        "measured": true = measured × (1 − x), the paper's simplification, under which uniform
        errors give a uniform result.

    Returns
    -------
    Calibration
        With ``correction_factor``, the updated ``error`` and ``response``, and ``summary()``.

    Raises
    ------
    ValueError
        If the two errors give a measurement this far out less than one chance in a million.
        Less than one in a thousand gets a warning.

    Examples
    --------
    >>> from scipy.stats import uniform
    >>> update = calibrate(200, 210, uniform(-0.1, 0.2), uniform(-0.07, 0.14))
    >>> [round(float(limit), 1) for limit in update.response.support()]
    [196.3, 220.0]
    """
    calculated = check_positive(calculated, "calculated")
    ratio = check_positive(measured, "measured") / calculated
    errors = CalibrationModel(model_error, measurement_error, likelihood)
    edges = errors.edges(ratio / errors.readings(SCORES))
    chance = errors.tail_probability(edges, ratio)
    if chance < _SURPRISING:
        message = _disagreement(errors, ratio, chance)
        if chance < _UNEXPLAINED:
            raise ValueError(f"The stated errors cannot explain the measurement. {message}")
        warn(
            f"The stated errors barely explain the measurement. {message}", "surprising_measurement"
        )
    masses = errors.joint(edges, np.array([ratio]))[0]
    first, last = np.flatnonzero(masses > 1e-14 * masses.sum())[[0, -1]]  # Above rounding error.
    masses, edges = masses[first : last + 1], edges[first : last + 2]
    return Calibration(
        correction_factor=ratio,
        error=_histogram(masses[::-1], 1 - edges[::-1]),
        response=_histogram(masses, calculated * edges),
        _calculated=calculated,
        _prior=errors.model_error,
    )


def _histogram(masses: FloatArray, edges: FloatArray) -> Distribution:
    return stats.rv_histogram((masses, edges), density=False).freeze()


def _disagreement(errors: CalibrationModel, ratio: float, chance: float) -> str:
    low, high = 1 - at_scores(errors.model_error, np.array([3.0, -3.0]))
    return (
        f"It is {ratio:.4g} times the calculation, where model_error expects a true value of "
        f"{low:.4g} to {high:.4g} times; the chance of a reading this far out is {chance:.2g}. "
        "Check the units and the test. If they are right, the model is worse than stated: "
        "widen model_error or mend the model."
    )
