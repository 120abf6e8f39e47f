"""P(capacity ≤ response) when both are distributions, by quadrature."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from envelope.probability._scipy import frozen, quantiles_at, scores_at
from surrogates.base._typing import FloatArray

# Normal scores of the panel edges: dense in the body, and out to probabilities of 1e-268.
_SCORES: FloatArray = np.concatenate(
    [np.arange(-35.0, -9), np.arange(-9.0, 9, 0.25), np.arange(9.0, 36)]
)


@dataclass(frozen=True)
class Tails:
    """Both tails of a distribution and their inverses."""

    cdf: Callable[[Any], FloatArray]
    sf: Callable[[Any], FloatArray]
    ppf: Callable[[Any], FloatArray]
    isf: Callable[[Any], FloatArray]
    source: Any

    @classmethod
    def of(cls, distribution: Any, name: str) -> "Tails":
        """Read a frozen scipy distribution, a scipy random variable, or any ``cdf`` and ``ppf``."""
        d = frozen(distribution)
        if d is getattr(stats, str(getattr(d, "name", "")), False):
            raise ValueError(f"{name} has no parameters: call it, as in stats.norm(100, 5).")
        try:
            sf = getattr(d, "sf", lambda x: 1 - d.cdf(x))
            tails = cls(d.cdf, sf, d.ppf, getattr(d, "isf", lambda p: d.ppf(1 - p)), d)
            median = tails.ppf(0.5)
        except (AttributeError, TypeError) as error:
            raise ValueError(
                f"{name} is not a distribution with its parameters set, such as "
                f"scipy.stats.norm(100, 5): {error}"
            ) from error
        if np.size(median) != 1 or not np.isfinite(median):
            raise ValueError(
                f"{name} must be one distribution with valid parameters; its median is {median}."
            )
        return tails

    def value(self, scores: FloatArray) -> FloatArray:
        """The quantiles at normal scores."""
        return quantiles_at(self.source if hasattr(self.source, "dist") else self, scores)

    def score(self, values: FloatArray) -> FloatArray:
        """The normal scores of values."""
        return scores_at(self, values)


def interference(capacity: Tails, response: Tails) -> tuple[float, float]:
    """∫ F_capacity(response at score z)·φ(z) dz, and an estimate of its error.

    Panels end at quantiles of both sides, so neither can change sharply within one.
    """
    with np.errstate(all="ignore"):
        knots = response.score(np.concatenate([capacity.value(_SCORES), response.value(_SCORES)]))
        edges = np.union1d(_SCORES, knots[np.abs(knots) < _SCORES[-1]])
        half = np.diff(edges)[:, None] / 2
        estimates = []
        for order in (5, 10):
            nodes, weights = special.roots_legendre(order)
            z = edges[:-1, None] + half * (nodes + 1)
            failing = capacity.cdf(response.value(z.ravel())).reshape(z.shape)
            # Where scipy has no quantile so far out, count the whole slice as failing.
            failing = np.nan_to_num(failing, nan=1.0)
            estimates.append(np.sum(half * weights * failing * np.exp(-z * z / 2)))
    coarse, fine = np.array(estimates) / np.sqrt(2 * np.pi)
    return min(float(fine), 1.0), float(abs(fine - coarse))
