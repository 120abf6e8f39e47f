"""Named checks of a basis value's assumptions, each passed, failed, overridden or not run."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import partial

import numpy as np

from envelope.coupons._coupon_sample import CouponSample
from envelope.coupons._statistics import (
    ALPHA,
    BATCH_ALPHA,
    GroupTest,
    Untestable,
    k_sample_anderson_darling,
    lack_of_fit,
    levene,
    maximum_normed_residual,
)
from envelope.probability._fits import FEWEST_VALUES, all_equal, anderson_darling
from surrogates.base._families import FAMILIES
from surrogates.base._typing import FloatArray, IntArray
from surrogates.base._warnings import FAILED, NOT_RUN, OVERRIDDEN, PASSED, Diagnostic, warn

NO_BATCHES = "no batch labels were given"


def check_override(override: str | Iterable[str], names: Collection[str]) -> frozenset[str]:
    """Return the diagnostics whose failure is accepted, and refuse a name that is not one."""
    many = isinstance(override, Iterable) and not isinstance(override, str)
    given = [str(name) for name in override] if many else [str(override)]
    for name in given:
        if name not in names:
            guess = "".join(f" Did you mean {n!r}?" for n in get_close_matches(name, names, 1))
            raise ValueError(
                f"override holds {name!r}, which is not a diagnostic.{guess} "
                f"The diagnostics are {', '.join(names)}."
            )
    return frozenset(given)


def accept(diagnostics: Mapping[str, Diagnostic], names: Collection[str]) -> dict[str, Diagnostic]:
    """Mark the named diagnostics as overridden where they failed."""
    return {
        name: replace(d, status=OVERRIDDEN) if d.status == FAILED and name in names else d
        for name, d in diagnostics.items()
    }


def warn_of_failures(diagnostics: Mapping[str, Diagnostic], unused: Collection[str] = ()) -> None:
    """Warn of each failed diagnostic, except those in ``unused``, which the method ignores."""
    for name, diagnostic in diagnostics.items():
        if diagnostic.status == FAILED and name not in unused:
            own = diagnostic.remedy, diagnostic.command_remedy
            remedies = (f"{remedy} To accept this, override it.".strip() for remedy in own)
            warn(f"Diagnostic {name} failed: {diagnostic.detail}.", name, *remedies)


def outliers(
    values: FloatArray, groups: Mapping[str, IntArray], shown: FloatArray | None = None
) -> Diagnostic:
    """Screen each group of rows by the maximum normed residual. Its key says where it is.

    ``shown`` are the values by which to name outliers, if not the ones that are screened.
    """
    shown = values if shown is None else shown
    found, positions, statistics, reasons = [], [], [], []
    for where, rows in groups.items():
        try:
            test = maximum_normed_residual(values[rows])
        except Untestable as reason:
            reasons.append(f"{reason}{where}")
            continue
        statistics.append(test.statistic)
        positions += rows[test.outliers].tolist()
        found += [f"{shown[row]:.6g}{where}" for row in rows[test.outliers]]
    if not statistics:
        return Diagnostic(NOT_RUN, reasons[0] if reasons else NO_BATCHES)
    detail = f"outliers, kept in the calculation: {', '.join(found)}" if found else "no outliers"
    detail += f" ({len(reasons)} group(s) too small to screen)" if reasons else ""
    return Diagnostic(FAILED if found else PASSED, detail, max(statistics), None, tuple(positions))


def same_population(groups: Sequence[FloatArray]) -> Diagnostic:
    """Compare batches by the k-sample Anderson-Darling test."""
    if not groups:
        return Diagnostic(NOT_RUN, NO_BATCHES)
    verdicts = "no difference is proven", "the batches differ"
    return _compare(k_sample_anderson_darling, groups, BATCH_ALPHA, "ADK", verdicts)


def equal_variance(
    groups: Sequence[FloatArray], of: str, medians: Sequence[float] | None = None
) -> Diagnostic:
    """Compare the scatter of groups by Levene's test."""
    verdicts = f"the {of} scatter alike", f"the {of} differ in scatter"
    return _compare(partial(levene, medians=medians), groups, ALPHA, "Levene F", verdicts)


def trend(
    y: FloatArray,
    design: FloatArray,
    cells: Sequence[IntArray],
    batches: Sequence[IntArray],
    bends: FloatArray | None = None,
) -> Diagnostic:
    """Test whether a trend misses the means at the tested conditions."""
    verdicts = "the trend follows the means", "the trend misses the mean at some condition"
    return _compare(
        lambda _: lack_of_fit(y, design, cells, batches, bends), (), ALPHA, "F", verdicts
    )


def fit(values: FloatArray, distribution: str) -> Diagnostic:
    """Judge a distribution by the Anderson-Darling test."""
    family, n, least = FAMILIES[distribution], values.size, values.min()
    if n < FEWEST_VALUES:
        return Diagnostic(NOT_RUN, f"a test of fit needs at least {FEWEST_VALUES} values, got {n}")
    if all_equal(values):
        return Diagnostic(NOT_RUN, "all values are equal")
    if family.logarithmic and least <= 0:
        reason = f"a {distribution} distribution needs values above zero, got {least:g}"
        return Diagnostic(NOT_RUN, reason)
    statistic, p_value = np.ravel(anderson_darling(values[None], family)).tolist()
    status, verb = (PASSED, "fits") if p_value > ALPHA else (FAILED, "does not fit")
    detail = f"a {distribution} distribution {verb} (Anderson-Darling p = {p_value:.3g})"
    return Diagnostic(status, detail, statistic, p_value)


def enough_batches(count: int, content: float, anova: bool = False) -> Diagnostic:
    """The handbook asks for 3 batches for a B-basis, and 5 for an A-basis or for ANOVA."""
    if not count:
        return Diagnostic(NOT_RUN, NO_BATCHES)
    needed = 5 if anova or content > 0.90 else 3
    return _enough(count, needed, "batches", " for ANOVA" if anova else "")


def enough_specimens(count: int, content: float) -> Diagnostic:
    """The handbook asks for 18 specimens for a B-basis, and 55 for an A-basis."""
    return _enough(count, 55 if content > 0.90 else 18, "specimens", "")


def positive_values(values: FloatArray) -> Diagnostic:
    """A strength of zero or less is usually a placeholder or a sign convention."""
    rows = np.flatnonzero(values <= 0)
    if not rows.size:
        return Diagnostic(PASSED, "every value is above zero")
    detail = f"{rows.size} value(s) are zero or negative, the first at position {rows[0]}"
    return Diagnostic(FAILED, detail, positions=tuple(rows.tolist()))


def batch_rows(sample: CouponSample) -> dict[str, IntArray]:
    """The rows of each batch's failures, for `outliers`."""
    return {f" in batch {b}": rows[~sample.run_out[rows]] for b, rows in sample.batches.items()}


def as_sentence(found: Diagnostic, remedy: str = "") -> Diagnostic:
    """A check with its detail as a whole sentence, for a warning that gives no other words."""
    detail = f"{found.detail[0].upper()}{found.detail[1:]}."
    return replace(found, detail=detail, remedy=remedy)


def _enough(count: int, needed: int, things: str, purpose: str) -> Diagnostic:
    detail = f"the number of {things} is {count}; CMH-17 asks for {needed}{purpose}"
    return Diagnostic(PASSED if count >= needed else FAILED, detail, count)


def _compare(
    test: Callable[[Sequence[FloatArray]], GroupTest],
    groups: Sequence[FloatArray],
    alpha: float,
    symbol: str,
    verdicts: tuple[str, str],
) -> Diagnostic:
    try:
        statistic, p_value = test(groups)
    except Untestable as reason:
        return Diagnostic(NOT_RUN, str(reason))
    differ = p_value < alpha
    detail = f"{verdicts[differ]} ({symbol} = {statistic:.4g}, p = {p_value:.3g})"
    return Diagnostic(FAILED if differ else PASSED, detail, float(statistic), p_value)
