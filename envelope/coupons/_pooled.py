"""Basis values of several environments that share their scatter (CMH-17-1G, section 8.3.5)."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from envelope.coupons import _diagnostics as check
from envelope.coupons._basis_result import BasisValue, PooledBasisValues, warn_if_not_positive
from envelope.coupons._bounds import normal_factor
from envelope.coupons._coupon_sample import (
    CouponSample,
    check_level,
    check_magnitudes,
    modified_std,
    widen,
)
from envelope.coupons._diagnostics import FAILED, NOT_RUN, PASSED, Diagnostic
from envelope.coupons._statistics import group_rows
from envelope.probability._fits import all_equal
from surrogates.base._typing import FloatArray, IntArray
from surrogates.base._validation import check_choice

DIAGNOSTICS = (
    "outliers_within_batch",
    "between_batch_variability",
    "outliers",
    "normal_fit",
    "equal_variance",
    "number_of_batches",
    "number_of_specimens",
)


def pooled_basis_values(
    values: ArrayLike,
    condition: ArrayLike,
    basis: str = "B",
    method: str = "sd",
    modified_cv: bool = False,
    batch: ArrayLike | None = None,
    *,
    override: str | Iterable[str] = (),
    content: float | None = None,
    confidence: float = 0.95,
) -> PooledBasisValues:
    """Compute each condition's basis value from its own mean and the scatter of all conditions.

    Pooling assumes normal strengths, batches that are alike, and one failure mode throughout.

    Parameters
    ----------
    values : array-like of shape (n,)
        Coupon strengths, all of them failures.
    condition : array-like of shape (n,)
        Each coupon's environment, such as "RTD" or "ETW".
    basis : {"B", "A"}, default="B"
        B is exceeded by 90% of the material, and A by 99%.
    method : {"sd", "cv"}, default="sd"
        Whether the conditions share one standard deviation or one coefficient of variation.
    modified_cv : bool, default=False
        Whether to raise each CV below 8%, to at least 6%, before pooling.
    batch : array-like of shape (n,), optional
        Each coupon's batch, for the diagnostics.
    override : str or iterable of str, default=()
        Diagnostics whose failure is accepted, and gives no warning.
    content : float, optional
        Any other share of the material, in place of ``basis``.
    confidence : float, default=0.95
        The chance that a value lies below the true quantile.

    Returns
    -------
    PooledBasisValues
        A mapping: ``result[condition].value``. It also has ``diagnostics`` and ``to_frame()``.

    Warns
    -----
    AssumptionWarning
        For each failed diagnostic.

    Examples
    --------
    >>> strengths = [505, 490, 512, 498, 503, 401, 412, 395, 407, 399]
    >>> environment = ["RTD"] * 5 + ["ETW"] * 5
    >>> few = ["number_of_specimens"]
    >>> round(pooled_basis_values(strengths, environment, override=few)["ETW"].value)
    383
    """
    check_choice(method, "method", ("sd", "cv"))
    level = check_level(basis, content, confidence)
    accepted = check.check_override(override, DIAGNOSTICS)
    strengths = CouponSample.checked(values, batch).values
    rows = group_rows(condition, strengths.size, "condition")
    samples = _split(strengths, rows, batch, modified_cv)
    found = _examine(strengths, rows, samples, level[0], method, modified_cv)
    diagnostics = check.accept(found, accepted)
    check.warn_of_failures(diagnostics)

    groups = [sample.values for sample in samples.values()]
    sizes, means = np.array([g.size for g in groups]), np.array([g.mean() for g in groups])
    stds = np.array([modified_std(g) if modified_cv else g.std(ddof=1) for g in groups])
    units = means if method == "cv" else np.ones_like(means)
    pooled = units * np.sqrt(np.average((stds / units) ** 2, weights=sizes - 1))
    shared = "standard deviation" if method == "sd" else "coefficient of variation"
    reason = f"One {shared} is pooled over {len(groups)} condition(s)"
    reason += ", from modified CVs." if modified_cv else "."
    outliers = [*found["outliers"].positions, *found["outliers_within_batch"].positions]
    results = {}
    for (label, sample), mean, std in zip(samples.items(), means, pooled, strict=True):
        n = sample.values.size
        factor = normal_factor(n, *level, dof=strengths.size - len(groups))
        value = float(mean - factor * std)
        warn_if_not_positive(value, f"The basis value of {label}")
        parameters = {"mean": float(mean), "std": float(std), "factor": factor}
        own = tuple(np.flatnonzero(np.isin(rows[label], outliers)).tolist())
        results[label] = BasisValue(
            value, f"pooled_{method}", reason, *level, n, parameters, diagnostics, sample, own
        )
    return PooledBasisValues(results)


def _split(
    strengths: FloatArray,
    rows: Mapping[Hashable, IntArray],
    batch: ArrayLike | None,
    modified_cv: bool,
) -> dict[Hashable, CouponSample]:
    check_magnitudes(strengths, "Pooled strengths")
    for label, own in rows.items():
        if own.size < 2:
            raise ValueError(f"Condition {label} has 1 value: each needs at least 2.")
    if not modified_cv and all(all_equal(strengths[own]) for own in rows.values()):
        raise ValueError(
            "The values within each condition are equal, so they show no scatter. "
            "Record more digits."
        )
    labels = None if batch is None else np.asarray(batch, dtype=object).ravel()
    return {
        label: CouponSample.checked(strengths[own], None if labels is None else labels[own])
        for label, own in rows.items()
    }


def _examine(
    strengths: FloatArray,
    rows: Mapping[Hashable, IntArray],
    samples: Mapping[Hashable, CouponSample],
    content: float,
    method: str,
    modified_cv: bool,
) -> dict[str, Diagnostic]:
    batches = {
        f"{where} of {label}": rows[label][own]
        for label, sample in samples.items()
        for where, own in check.batch_rows(sample).items()
    }
    # As in the handbook's spreadsheet, Levene's test keeps the medians of the values as measured.
    medians = [
        float(np.median(s.values) / (s.values.mean() if method == "cv" else 1))
        for s in samples.values()
    ]
    if modified_cv:
        samples = {label: replace(s, values=widen(s)) for label, s in samples.items()}
    groups = [sample.values for sample in samples.values()]
    relative = [group / group.mean() for group in groups]
    return {
        "outliers_within_batch": check.outliers(strengths, batches),
        "between_batch_variability": _worst(
            {label: check.same_population(s.groups) for label, s in samples.items()}
        ),
        "outliers": check.outliers(strengths, {f" in {c}": own for c, own in rows.items()}),
        "normal_fit": check.fit(np.concatenate(relative), "normal"),
        "equal_variance": check.equal_variance(
            relative if method == "cv" else groups, "conditions", medians
        ),
        "number_of_batches": _worst(
            {label: check.enough_batches(len(s.batches), content) for label, s in samples.items()}
        ),
        "number_of_specimens": _worst(
            {label: check.enough_specimens(own.size, content) for label, own in rows.items()}
        ),
    }


def _worst(found: Mapping[Hashable, Diagnostic]) -> Diagnostic:
    """Merge one check of every condition: it passes only if it was run and passed in each."""
    statuses = {diagnostic.status for diagnostic in found.values()}
    status = next(status for status in (FAILED, NOT_RUN, PASSED) if status in statuses)
    chosen = {label: d for label, d in found.items() if d.status == status}
    label = min(chosen, key=lambda c: (chosen[c].p_value or 0.0, chosen[c].statistic or 0.0))
    if len({diagnostic.detail for diagnostic in found.values()}) == 1:
        return chosen[label]
    if status == PASSED:
        return replace(chosen[label], detail=f"at worst, in {label}, {chosen[label].detail}")
    return replace(
        chosen[label], detail="; ".join(f"in {c}, {d.detail}" for c, d in chosen.items())
    )
