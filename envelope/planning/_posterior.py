"""Bayes' rule for the model error after one test (Villanueva 2011, Eqs. 13 and 14).

Everything is relative to the calculated response: ``factor`` is true / calculated, that is 1 − e,
and ``ratio`` is measured / calculated.
"""

from dataclasses import dataclass

import numpy as np

from envelope.planning._distributions import SCORES, Distribution, at_scores, check_relative_error
from surrogates.base._typing import FloatArray
from surrogates.base._validation import check_choice

_SMALLEST_FACTOR = 1e-6


@dataclass(frozen=True)
class ErrorModel:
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

    def surprise(self, edges: FloatArray, ratio: float) -> float:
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
