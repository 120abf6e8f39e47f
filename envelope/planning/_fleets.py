"""The two stages of separable Monte Carlo over fleets (Acar et al. 2007).

Stage 1 integrates the scatter between the parts of one fleet, which gives a part's Pf as a function
of its size. Stage 2 samples what a whole fleet shares: its errors, and the basis value that its
company found from its own coupons. Those fix the size.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from scipy import special
from scipy.special import ndtr

from envelope.coupons._bounds import normal_factor
from envelope.coupons._coupon_sample import CONTENTS
from envelope.planning._inputs import (
    Distribution,
    at_scores,
    check_relative_error,
    evaluate,
    mean_of,
)
from envelope.planning._sampling import (
    MEDIAN,
    SCORES,
    add_independent,
    exceedance_score,
    log_of,
    steepest_direction,
    tail_points,
)
from envelope.probability._fits import fit_location_scale
from envelope.probability._posterior import posterior_of
from surrogates.base._families import LOGNORMAL, NORMAL, WEIBULL, Family
from surrogates.base._typing import FloatArray
from surrogates.base._validation import check_draws

ERROR_KINDS = ("load", "stress", "failure", "geometry")
_CELLS = 384
_NO_LOAD = 1e-4  # Stands for zero, which has no logarithm, as a share of the stress at design load.
_NO_PART = 1e-6  # What an error of −100% or worse leaves of the size.

_CONFIDENCE = 0.95
_VALUES_AT_ONCE = 2**19

#: Takes two rows of standard normal scores, which it may use, and returns a value a column.
Allowables = Callable[[FloatArray, np.random.Generator], FloatArray]


def as_errors(given: Any, name: str) -> list[Distribution]:
    """Return none, one or several relative errors as a checked list."""
    errors = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    return [check_relative_error(error, name) for error in errors]


def errors_by_kind(errors: Any) -> list[tuple[str, Distribution]]:
    """Return each error with its kind. The single-error model is one that a test reveals."""
    if errors is None or isinstance(errors, list | tuple):
        raise ValueError(
            f"errors must be one distribution, or a dict with any of the keys {ERROR_KINDS}, such "
            "as {'stress': [first, second]}. For no errors, give {}."
        )
    if not isinstance(errors, Mapping):
        return [("stress", check_relative_error(errors, "errors"))]
    if unknown := [kind for kind in errors if kind not in ERROR_KINDS]:
        raise ValueError(
            f"errors has the unknown key {unknown[0]!r}. The keys are {', '.join(ERROR_KINDS)}; "
            "give several errors of one kind as a list."
        )
    return [(k, e) for k in ERROR_KINDS for e in as_errors(errors.get(k), f"errors[{k!r}]")]


def stress_at(stress: Any, loads: FloatArray) -> FloatArray:
    """Return the stress in a part of unit size. A load below zero counts as none."""
    loads = np.maximum(loads, 0)
    return loads if stress is None else evaluate(stress, loads[:, None], ["load"], "stress")


@dataclass(frozen=True)
class Scatter:
    """Stage 1, by quadrature: quantiles of the log size that one part needs in order to survive."""

    #: Under a service load, and under a load that gives unit stress at unit size.
    in_service: FloatArray
    in_test: FloatArray

    @classmethod
    def of(
        cls,
        strength: Distribution,
        load: Distribution,
        geometry: Sequence[Distribution],
        stress: Any,
        limit_stress: float,
    ) -> "Scatter":
        """Combine the scatter of strength, dimensions and load (Eqs. 18 to 20)."""
        loads = at_scores(load, SCORES)
        stresses = stress_at(stress, np.minimum(loads, 1e30))
        falls = np.diff(stresses) < -1e-9 * abs(stresses[MEDIAN])
        if (falls := np.flatnonzero(falls & (SCORES[1:] > -3))).size:
            raise ValueError(
                f"stress must rise with the load, but it falls at a load of {loads[falls[0]]:.6g}. "
                f"It is needed up to {loads[-1]:.6g}: mend it, or give a bounded load."
            )
        weakness = [-log_of(at_scores(strength, -SCORES))]
        weakness += [-log_of(1 + at_scores(deviation, -SCORES)) for deviation in geometry]
        demand = log_of(np.maximum.accumulate(np.maximum(stresses, _NO_LOAD * limit_stress)))
        return cls(add_independent([demand, *weakness], _CELLS), add_independent(weakness, _CELLS))

    def pf(self, size: FloatArray) -> FloatArray:
        """Return the chance that one part fails in service."""
        return ndtr(-exceedance_score(self.in_service, log_of(size)))

    def passes(self, size_per_stress: FloatArray) -> FloatArray:
        """Return the chance that the test article survives."""
        return ndtr(exceedance_score(self.in_test, log_of(size_per_stress)))


@dataclass(frozen=True)
class Companies:
    """Stage 2, by sampling: the errors and the allowable with which each company sizes the part."""

    errors: list[tuple[str, Distribution]]
    allowables: Allowables

    def lighter(self) -> FloatArray:
        """Return the direction of normal scores in which designs get lighter, and so less safe."""

        def lightness(scores: FloatArray) -> float:
            load, others, allowable = self._factors(scores[:, None], np.random.default_rng(0))[:, 0]
            return np.log(allowable / (load * others))

        return steepest_direction(
            lambda points: np.array([lightness(point) for point in points.T]), 2 + len(self.errors)
        )

    def draw(self, direction: FloatArray, size: int, rng: np.random.Generator) -> FloatArray:
        """Return four rows: the load error and the others as factors, the allowable, the weight.

        The mean Pf comes from the rare fleets that are far too light, so those are oversampled.
        """
        scores, weights = tail_points(size, direction, rng)
        return np.vstack([self._factors(scores, rng), weights])

    def _factors(self, scores: FloatArray, rng: np.random.Generator) -> FloatArray:
        load, others = np.ones((2, scores.shape[1]))
        for (kind, distribution), row in zip(self.errors, scores[2:], strict=True):
            error = at_scores(distribution, row)
            if kind == "load":
                load *= np.maximum(1 + error, _NO_PART)
            elif kind != "failure":
                others *= np.maximum(1 + error, _NO_PART)  # Eq. 12
            elif error.max() < 1:
                others /= 1 - error
            else:
                raise ValueError(
                    f"The failure error reached {error.max():.0%}, which predicts no strength. "
                    "Give a bounded distribution, such as scipy.stats.truncnorm."
                )
        allowable = self.allowables(scores[:2], rng)
        if allowable.min() <= 0:
            raise ValueError(
                "Some companies get a basis value at or below zero, which sizes no part. "
                "Test more coupons, or describe the strength as lognormal or Weibull."
            )
        return np.array([load, others, allowable])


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
