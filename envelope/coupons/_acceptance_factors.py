"""The factors of CMH-17's test on a lot's mean and least value (Vangel, Technometrics 2002)."""

from functools import lru_cache

import numpy as np
from scipy import optimize, special

from surrogates.base._typing import FloatArray


@lru_cache(maxsize=256)
def acceptance_factors(n: int, alpha: float) -> tuple[float, float]:
    """Return k₁ for the least value and k₂ for the mean, in standard deviations below the mean.

    In ``n`` normal values each limit is missed equally often, and one or the other with
    probability ``alpha``. The mean is independent of its distance D above the least value, so both
    are missed with probability E[Φ(√n·min(−k₂, D − k₁))].
    """
    distance, weights = _mean_above_least(n)

    def factors(each: float) -> tuple[float, float]:
        one_value = -np.expm1(np.log1p(-each) / n)
        return float(-special.ndtri(one_value)), float(-special.ndtri(each) / np.sqrt(n))

    def excess(each: float) -> float:
        k1, k2 = factors(each)
        both = special.ndtr(np.sqrt(n) * np.minimum(-k2, distance - k1)) @ weights
        return float(2 * each - both - alpha)

    return factors(optimize.brentq(excess, alpha / 2.01, alpha * 1.01, xtol=1e-12 * alpha))


def _mean_above_least(n: int) -> tuple[FloatArray, FloatArray]:
    """Values of D and their probabilities, by the saddlepoint approximation behind the handbook.

    At the saddlepoint t, with h the normal hazard and r = h − t, D is r·(n − 1)/n and the density
    of t is proportional to h¹⁻ⁿ·exp((n − 1)·r·(t + D/2))·√(1 − h·r).
    """
    grid = np.linspace(-4.0, 16.0, 20_001)
    t = np.sinh(grid)
    near, far = np.minimum(t, 4.0), np.maximum(t, 4.0)
    log_hazard = -(near**2 + np.log(2 * np.pi)) / 2 - special.log_ndtr(-near)
    r = np.exp(log_hazard) - near
    variance = 1 - np.exp(log_hazard) * r
    # Far out both cancel, so they come from the continued fraction r = 1/(t + 2/(t + 3/(t + …))).
    rest = np.zeros_like(t)
    for k in range(60, 1, -1):
        rest = k / (far + rest)
    r = np.where(t > 4, 1 / (far + rest), r)
    variance = np.where(t > 4, r * (rest - r), variance)
    log_hazard = np.where(t > 4, np.log(far + r), log_hazard)
    distance = r * (n - 1) / n
    log_density = (n - 1) * (r * (t + distance / 2) - log_hazard) + np.log(variance) / 2
    return distance, special.softmax(log_density + np.log(np.cosh(grid)))
