"""The handbook's checks of the coupons behind a `CouponStrength`, as named diagnostics."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from envelope.coupons import _diagnostics as check
from envelope.coupons._statistics import variance_components
from surrogates.base._thresholds import CAUTIOUS_BATCH_QUANTILE
from surrogates.base._typing import FloatArray, IntArray
from surrogates.base._warnings import FAILED, NOT_RUN, Diagnostic

NAMES = ("coupon_outliers", "coupon_distribution", "coupon_batches")
OF_A_SUMMARY = dict.fromkeys(
    NAMES,
    Diagnostic(NOT_RUN, "A summary cannot be screened for outliers, batches or its distribution."),
)


def effective_size(batches: Sequence[FloatArray], cautious: bool = True) -> float:
    """The number of independent values whose mean is as certain as that of these batches.

    It is 1 / (ρ·Σ(nᵢ/n)² + (1 − ρ)/n), with ρ the share of the variance that is between batches.
    A few batches often look more alike than they are, so a ``cautious`` ρ is an upper confidence
    limit (after Mee and Owen 1983).
    """
    sizes = np.array([len(batch) for batch in batches])
    n, k = float(sizes.sum()), len(batches)
    if k in (1, n):
        return n
    parts = variance_components(batches)
    if cautious:
        luck = special.fdtri(k - 1, n - k, 1 - CAUTIOUS_BATCH_QUANTILE)
        parts = parts._replace(between=parts.between / luck)
    rho = parts.batch_variance / parts.total_variance
    return max(2.0, float(n / (1 + rho * (sizes @ sizes / n - 1))))


def outliers(values: FloatArray, measured: FloatArray) -> Diagnostic:
    """Screen the values, and name an outlier by the strength that was measured."""
    found = check.outliers(values, {"": np.arange(len(values))}, shown=measured)
    return _worded(found, "Look into those coupons, and remove one only for a cause that you find.")


def distribution(values: FloatArray, families: Sequence[str]) -> Diagnostic:
    """Test the fit of the family that fits best."""
    fits = {family: check.fit(values, family) for family in families}
    family = max(fits, key=lambda name: fits[name].p_value or 0.0)
    if not fits[family].failed:
        return _worded(fits[family])
    return replace(
        fits[family],
        detail=f"The coupons do not fit a {' or '.join(families)} distribution (Anderson-Darling "
        f"p = {fits[family].p_value:.2g}), so its tail cannot be trusted.",
        remedy="Look for outliers and mixed batches with basis_value, or try another distribution.",
        command_remedy="Look for outliers and mixed batches with envelope basis, or try another "
        "distribution in [coupons].",
    )


def batches(groups: Sequence[FloatArray], n_batches: int, effective_n: float) -> Diagnostic:
    """Compare the batches. ``n_batches`` leaves out any that are spent on a trend."""
    n = sum(len(group) for group in groups)
    if n_batches == 1:
        return Diagnostic.failure(
            f"The coupons come from one batch{' at each condition' * (len(groups) > 1)}, so they "
            "show nothing of the scatter between batches. The strength holds for that batch only.",
            "Test coupons from at least three batches.",
        )
    found = check.same_population(groups)
    if not groups or not (found.failed or effective_size(groups, cautious=False) < n / 2):
        return _worded(found)
    advice = "That is approximate: compare {}. More batches would help more than more coupons."
    return replace(
        found,
        status=FAILED,
        detail=f"The {len(groups)} batches differ, so the {n} coupons count as {effective_n:.3g} "
        "independent ones.",
        remedy=advice.format("basis_value(method='anova')"),
        command_remedy=advice.format("envelope basis --method anova"),
    )


def of_conditions(
    measured: FloatArray,
    reference: FloatArray,
    terms: FloatArray,
    cells: Sequence[IntArray],
    batch_rows: Sequence[IntArray],
) -> dict[str, Diagnostic]:
    """Check that the trend fits, and that the conditions share one coefficient of variation."""
    scatter = check.equal_variance([np.log(reference[rows]) for rows in cells], "conditions")
    return {
        "coupon_trend": _worded(
            check.trend(np.log(measured), terms, cells, batch_rows),
            "Give only the coupons near the conditions that you need.",
        ),
        "coupon_scatter": _worded(
            scatter,
            "The allowance for that is approximate, so compare the strength from the coupons of "
            "the condition that scatters most.",
        ),
    }


def _worded(found: Diagnostic, remedy: str = "") -> Diagnostic:
    """A check of a basis value, with its detail as a sentence."""
    detail = f"{found.detail[0].upper()}{found.detail[1:]}."
    return replace(found, detail=detail, remedy=remedy)
