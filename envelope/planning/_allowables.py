"""The basis value that each company finds from its own coupons."""

from collections.abc import Callable
from functools import partial
from numbers import Real

import numpy as np
from scipy import special

from envelope.coupons._bounds import normal_factor
from envelope.coupons._coupon_sample import CONTENTS
from envelope.planning._distributions import Distribution, at_scores, log_of, mean_of
from envelope.probability._fits import fit_location_scale
from envelope.probability._posterior import posterior_of
from surrogates.base._families import LOGNORMAL, NORMAL, WEIBULL, Family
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
    k = normal_factor(coupons, content, _CONFIDENCE)
    if family in (NORMAL, LOGNORMAL):
        return partial(_from_statistics, strength, family, coupons, k)
    check_draws(coupons, companies, "n_coupons and n_fleets")
    if family == WEIBULL:
        # The exact factor varies a little with the sample's shape: take that of a typical one.
        typical = posterior_of(WEIBULL, -np.log1p(-(np.arange(coupons) + 0.5) / coupons))
        k = -float(typical.to_standard(typical.lower_bound(1 - content, _CONFIDENCE)))
    return partial(_from_coupons, strength, family or NORMAL, coupons, k)


def _family(strength: Distribution) -> Family | None:
    """The family on whose probability paper the quantiles lie straight, however it was built."""
    scores = np.linspace(-5, 5, 11)
    values = at_scores(strength, scores)
    for family in (NORMAL, LOGNORMAL, WEIBULL):
        y = log_of(values) if family.logarithmic else values
        slopes = np.diff(y) / np.diff(family.link.at_score(scores))
        if np.ptp(slopes) < 1e-7 * slopes.mean():
            return family
    return None


def _known(value: float, scores: FloatArray, rng: np.random.Generator) -> FloatArray:
    return np.full(scores.shape[1], value)


def _from_statistics(
    strength: Distribution,
    family: Family,
    n: int,
    k: float,
    scores: FloatArray,
    rng: np.random.Generator,
) -> FloatArray:
    """Draw the mean and standard deviation of the coupons, rather than every coupon."""
    spread = np.sqrt(special.chdtri(n - 1, special.ndtr(scores[1])) / (n - 1))
    score = scores[0] / np.sqrt(n) - k * spread
    median, upper = at_scores(strength, np.array([0.0, 1.0]))
    if family.logarithmic:
        return median * (upper / median) ** score
    return median + (upper - median) * score


def _from_coupons(
    strength: Distribution,
    family: Family,
    n: int,
    k: float,
    scores: FloatArray,
    rng: np.random.Generator,
) -> FloatArray:
    """Draw every coupon, and take location − k·scale of the family's fit."""
    companies, bounds = scores.shape[1], []
    blocks = min(1 + companies * n // _VALUES_AT_ONCE, companies)
    for block in np.array_split(np.arange(companies), blocks):
        values = strength.rvs((len(block), n), random_state=rng)
        y = np.log(values) if family.logarithmic else values
        location, scale = fit_location_scale(family.link, y)
        bounds.append(location - k * scale)
    return np.exp(np.concatenate(bounds)) if family.logarithmic else np.concatenate(bounds)
