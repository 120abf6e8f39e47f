"""The wing panel of Acar, Kale and Haftka (2007): its inputs, and its model done plainly."""

from typing import Any

import numpy as np
from scipy import stats

from envelope.coupons._bounds import normal_factor
from surrogates.base._typing import FloatArray

SAFETY_FACTOR, COUPONS = 1.5, 40


def within(bound: float) -> Any:
    return stats.uniform(-bound, 2 * bound)


def lognormal(mean: float, cov: float) -> Any:
    return stats.lognorm(np.sqrt(np.log1p(cov**2)), scale=mean / np.sqrt(1 + cov**2))


def wing_panel(k: float = 1.0, strength_cov: float = 0.08) -> dict[str, Any]:
    """Tables 2 and 3 as arguments of ``simulate_certification``, with the errors scaled by k."""
    return {
        "strength": lognormal(150, strength_cov) if strength_cov else 150.0,
        "load": lognormal(100, 0.1),
        "errors": {
            "load": within(0.1 * k),
            "stress": within(0.05 * k),
            "failure": within(0.2 * k),
            "geometry": [within(0.01 * k), within(0.02 * k)],
        },
        "geometry": [within(0.01), within(0.03)],
        "safety_factor": SAFETY_FACTOR,
        "n_coupons": COUPONS,
    }


def plain_fleets(n: int, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
    """Draw each company's total safety factor, and the factor on its calculated load."""
    load, stress, width, thickness, failure = 1 + np.array(
        [rng.uniform(-bound, bound, n) for bound in (0.1, 0.05, 0.01, 0.02, 0.2)]
    )
    spread = np.sqrt(rng.chisquare(COUPONS - 1, n) / (COUPONS - 1))
    score = rng.standard_normal(n) / np.sqrt(COUPONS) - normal_factor(COUPONS, 0.9, 0.95) * spread
    allowable = _relative(0.08, score)
    return SAFETY_FACTOR * load * stress * width * thickness / (failure * allowable), load


def plain_capacities(n: int, rng: np.random.Generator) -> FloatArray:
    """Draw the strength × width × thickness of single parts, relative to the fleet's."""
    size = rng.uniform(0.99, 1.01, n) * rng.uniform(0.97, 1.03, n)
    return size * _relative(0.08, rng.standard_normal(n))


def plain_required(n: int, rng: np.random.Generator) -> FloatArray:
    """Draw the total safety factor that single parts need in service (Eq. 23)."""
    return _relative(0.1, rng.standard_normal(n)) / plain_capacities(n, rng)


def _relative(cov: float, scores: FloatArray) -> FloatArray:
    return np.exp(np.sqrt(np.log1p(cov**2)) * scores) / np.sqrt(1 + cov**2)
