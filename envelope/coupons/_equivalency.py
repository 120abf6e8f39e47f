"""Acceptance of a new lot against the qualification data (CMH-17-1G, section 8.4.1).

The factors of the test on a lot's mean and least value are Vangel's (Technometrics 2002).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from envelope.coupons._coupon_sample import check_magnitudes, raised_std
from envelope.coupons._diagnostics import as_sentence, fit, outliers
from surrogates.base._typing import FloatArray
from surrogates.base._validation import (
    check_choice,
    check_count,
    check_fraction,
    check_positive,
    check_sample,
)
from surrogates.base._warnings import FAILED, PASSED, Diagnostic, warn_of

TESTS = {"strength": "the mean and least value", "mean": "a change of mean"}
# No lot of the same material is this many times as strong, but ksi and MPa differ by more.
_IMPLAUSIBLE_GAIN = 1.5
_Summary = Mapping[str, float]


@dataclass(frozen=True)
class LotEquivalency:
    """The limits that a lot must meet, and whether it does. It is true if the lot is accepted.

    Attributes
    ----------
    accepted : bool or None
        None where only the lot's size was given.
    test, alpha, modified_cv
        As requested.
    n, mean, minimum
        The lot's size, mean and least value; None where not given.
    least_mean, greatest_mean, least_value : float or None
        The limits; None for one that the test does not set.
    parameters : dict
        The qualification's ``mean`` and ``std`` as used, then the factors ``k1`` and ``k2``, or the
        ``pooled_std`` and Student's ``t``.
    diagnostics : dict
        Each check by name, as for a basis value.
    """

    accepted: bool | None
    test: str
    alpha: float
    modified_cv: bool
    n: int
    mean: float | None
    minimum: float | None
    least_mean: float
    greatest_mean: float | None
    least_value: float | None
    parameters: dict[str, float]
    diagnostics: dict[str, Diagnostic] = field(repr=False)

    def __bool__(self) -> bool:
        return bool(self.accepted)

    def __str__(self) -> str:
        verdict = {True: "Accepted", False: "Rejected", None: "Limits"}[self.accepted]
        settings = f"n {self.n}, alpha {self.alpha:g}{', modified CV' if self.modified_cv else ''}"
        lines = [f"{verdict}: test of {TESTS[self.test]} ({settings})"]
        for name, value, low, high in [
            ("mean", self.mean, self.least_mean, self.greatest_mean),
            ("least value", self.minimum, self.least_value, None),
        ]:
            if low is not None:
                wanted = f"at least {low:.6g}" if high is None else f"from {low:.6g} to {high:.6g}"
                met = "passed" if _within(value, low, high) else "failed"
                found = "" if value is None else f"; it is {value:.6g} ({met})"
                lines.append(f"  The {name} must be {wanted}{found}.")
        return "\n".join(lines)


class _Data(NamedTuple):
    """What is known of the qualification or of the lot."""

    n: int | None = None
    mean: float | None = None
    std: float | None = None
    min: float | None = None
    values: FloatArray | None = None


def lot_equivalency(
    qualification: ArrayLike | _Summary,
    sample: ArrayLike | _Summary | int,
    test: str = "strength",
    *,
    alpha: float = 0.05,
    modified_cv: bool = False,
) -> LotEquivalency:
    """Decide whether a new lot is equivalent to the material that was qualified.

    Parameters
    ----------
    qualification : array-like of shape (n,), or mapping
        The qualification's values in one condition, as magnitudes. Or their ``"mean"`` and
        ``"std"``, and for the test of the mean their ``"n"``.
    sample : array-like of shape (m,), mapping, or int
        The lot's values, in the same unit and condition. Or their ``"n"`` and ``"mean"``, with
        ``"min"`` for the test of strength and ``"std"`` for that of the mean. For the test of
        strength, a number of specimens alone gives the limits.
    test : {"strength", "mean"}, default="strength"
        "strength" rejects a lot whose mean or least value is too low. "mean" rejects a change of
        mean in either direction by the two-sample t test, and suits a modulus or a thickness.
    alpha : float, default=0.05
        The share of good lots that is rejected. The test of strength takes the qualification's mean
        and standard deviation as true, so it rejects more where those come from few specimens.
    modified_cv : bool, default=False
        Raise the qualification's CV where it is below 8%, which widens the limits. Use it only if
        the basis values were found with the modified CV too.

    Returns
    -------
    LotEquivalency

    Examples
    --------
    >>> print(lot_equivalency({"mean": 141.31, "std": 6.415}, [139, 146, 131, 137, 142]))
    Accepted: test of the mean and least value (n 5, alpha 0.05)
      The mean must be at least 135.841; it is 139 (passed).
      The least value must be at least 125.089; it is 131 (passed).
    """
    check_choice(test, "test", TESTS)
    if check_fraction(alpha, "alpha") > 0.5:
        raise ValueError(
            f"alpha is the share of good lots to reject, at most 0.5; got {alpha:g}. "
            f"Did you mean {1 - alpha:g}?"
        )
    of_strength = test == "strength"
    needed = ("mean", "std") if of_strength else ("mean", "std", "n")
    base = _read(qualification, "qualification", needed)
    if of_strength and isinstance(sample, Integral):
        lot: Any = _Data(check_count(sample, "The number of specimens", 2))
    else:
        lot = _read(sample, "sample", ("n", "mean", "min" if of_strength else "std"))
    if base.std <= 1e-12 * base.mean:
        raise ValueError("The qualification's values show no scatter. Record more digits.")
    std = raised_std(base.mean, base.std) if modified_cv else base.std
    if of_strength:
        k1, k2 = acceptance_factors(lot.n, float(alpha))
        factors, limits = {"k1": k1, "k2": k2}, (base.mean - k2 * std, None, base.mean - k1 * std)
    else:
        freedom = base.n + lot.n - 2
        shares = np.sqrt(np.array([base.n - 1, lot.n - 1]) / freedom)
        pooled = float(np.hypot(*shares * [std, lot.std]))
        t = float(-special.stdtrit(freedom, alpha / 2))
        reach = t * pooled * (1 / base.n + 1 / lot.n) ** 0.5
        factors = {"pooled_std": pooled, "t": t}
        limits = (base.mean - reach, base.mean + reach, None)
    accepted = _within(lot.mean, *limits[:2]) and _within(lot.min, limits[2], None)
    warn_of(diagnostics := _diagnose(base, lot, of_strength))
    return LotEquivalency(
        None if lot.mean is None else accepted,
        test,
        alpha,
        bool(modified_cv),
        lot.n,
        lot.mean,
        lot.min,
        *limits,
        parameters={"mean": base.mean, "std": std, **factors},
        diagnostics=diagnostics,
    )


def _within(value: float | None, low: float | None, high: float | None) -> bool:
    return value is None or ((low is None or value >= low) and (high is None or value <= high))


def _read(given: Any, name: str, needed: tuple[str, ...]) -> Any:
    if isinstance(given, Mapping):
        return _read_summary(given, name, needed)
    values = check_magnitudes(check_sample(given, name, minimum=2), f"The {name}'s values")
    mean, std = float(values.mean()), float(values.std(ddof=1))
    return _Data(len(values), mean, std, float(values.min()), values)


def _read_summary(given: _Summary, name: str, needed: tuple[str, ...]) -> _Data:
    if not set(needed) <= given.keys() <= {"n", "mean", "std", "min"}:
        raise ValueError(
            f"For this test, a summary of the {name} needs the keys {list(needed)}, and takes none "
            f"but n, mean, std and min; got {list(given)}. Or give the values themselves."
        )
    figures: dict[str, Any] = {
        key: check_count(value, f"The {name}'s n", 2)
        if key == "n"
        else check_positive(value, f"The {name}'s {key}", allow_zero=key == "std")
        for key, value in given.items()
    }
    if figures.get("min", 0) > figures["mean"]:
        raise ValueError(f"The {name}'s min is above its mean. Check the two.")
    return _Data(**figures)


def _diagnose(base: Any, lot: Any, of_strength: bool) -> dict[str, Diagnostic]:
    """Check what would widen the limits unduly, or let any lot pass."""
    found = {}
    for name, data in {"qualification": base, "sample": None if of_strength else lot}.items():
        if data is not None and data.values is not None:
            screen = outliers(data.values, {f" in the {name}": np.arange(data.n)})
            remedy = "An outlier widens the limits. Look for its cause."
            found[f"{name}_outliers"] = as_sentence(screen, remedy)
    if base.values is not None:
        remedy = "The limits assume normal qualification values. Look for mixed conditions."
        found["normal_fit"] = as_sentence(fit(base.values, "normal"), remedy)
    if lot.mean is not None:
        gain = lot.mean / base.mean
        found["same_scale"] = as_sentence(
            Diagnostic(
                FAILED if gain > _IMPLAUSIBLE_GAIN else PASSED,
                f"the lot's mean is {gain:.3g} times the qualification's",
                gain,
            ),
            "Check that both are the same property, in the same unit.",
        )
    return found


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
