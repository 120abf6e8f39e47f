"""The basis value that each company finds from its own coupons."""

from collections.abc import Callable
from functools import partial
from numbers import Real

import numpy as np
from scipy import special

from envelope.coupons._coupon_sample import CONTENTS
from envelope.coupons._factors import normal_factor
from envelope.planning._distributions import Distribution, at_scores, log_of, mean_of
from envelope.probability._families import extreme_value_fits
from envelope.probability._weibull import weibull_lower_bound
from surrogates.base._typing import FloatArray
from surrogates.base._validation import check_draws

_CONFIDENCE = 0.95
_VALUES_AT_ONCE = 2**19

#: Takes two rows of standard normal scores, which it may use, and returns a value a column.
Allowables = Callable[[FloatArray, np.random.Generator], FloatArray]


def allowables(
    strength: Distribution, basis: str | None, coupons: int | None, companies: int = 1
) -> Allowables:
    """Choose how to draw basis values: as lognormal or Weibull for those, otherwise as normal."""
    if basis is None:
        return partial(_known, mean_of(strength, "strength"))
    content = CONTENTS[basis]
    if coupons is None or isinstance(strength, Real):
        return partial(_known, at_scores(strength, -special.ndtri([content]))[0])
    family = _family(strength)
    if family not in ("normal", "lognormal"):
        check_draws(coupons, companies, "n_coupons and n_fleets")
    if family == "weibull":
        # The exact factor varies a little with the sample's shape: take that of a typical one.
        typical = -np.log1p(-(np.arange(coupons) + 0.5) / coupons)
        location, scale = extreme_value_fits(np.log(typical)[None])
        k = (location[0] - np.log(weibull_lower_bound(typical, content, _CONFIDENCE))) / scale[0]
        return partial(_from_coupons, strength, coupons, partial(_weibull_basis, k))
    k = normal_factor(coupons, content, _CONFIDENCE)
    if family in ("normal", "lognormal"):
        return partial(_from_statistics, strength, family, coupons, k)
    return partial(_from_coupons, strength, coupons, partial(_normal_basis, k))


def _family(strength: Distribution) -> str | None:
    """The family on whose probability paper the quantiles lie straight, however it was built."""
    scores = np.linspace(-5, 5, 11)
    values = at_scores(strength, scores)
    papers = {
        "normal": (scores, values),
        "lognormal": (scores, log_of(values)),
        "weibull": (np.log(-special.log_ndtr(-scores)), log_of(values)),
    }
    for name, (x, y) in papers.items():
        slopes = np.diff(y) / np.diff(x)
        if np.ptp(slopes) < 1e-7 * slopes.mean():
            return name
    return None


def _known(value: float, scores: FloatArray, rng: np.random.Generator) -> FloatArray:
    return np.full(scores.shape[1], value)


def _from_statistics(
    strength: Distribution,
    family: str,
    n: int,
    k: float,
    scores: FloatArray,
    rng: np.random.Generator,
) -> FloatArray:
    """Draw the mean and standard deviation of the coupons, rather than every coupon."""
    spread = np.sqrt(special.chdtri(n - 1, special.ndtr(scores[1])) / (n - 1))
    score = scores[0] / np.sqrt(n) - k * spread
    median, upper = at_scores(strength, np.array([0.0, 1.0]))
    if family == "lognormal":
        return median * (upper / median) ** score
    return median + (upper - median) * score


def _from_coupons(
    strength: Distribution,
    n: int,
    basis: Callable[[FloatArray], FloatArray],
    scores: FloatArray,
    rng: np.random.Generator,
) -> FloatArray:
    companies = scores.shape[1]
    blocks = np.array_split(
        np.arange(companies), min(1 + companies * n // _VALUES_AT_ONCE, companies)
    )
    return np.concatenate([basis(strength.rvs((len(b), n), random_state=rng)) for b in blocks])


def _normal_basis(k: float, values: FloatArray) -> FloatArray:
    return values.mean(axis=1) - k * values.std(axis=1, ddof=1)


def _weibull_basis(k: float, values: FloatArray) -> FloatArray:
    location, scale = extreme_value_fits(np.log(values))
    return np.exp(location - k * scale)
