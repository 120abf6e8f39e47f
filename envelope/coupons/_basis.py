"""The basis value of one condition, by the single-point flow of CMH-17-1G, section 8.3."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from envelope.coupons import _diagnostics as check
from envelope.coupons import _regression
from envelope.coupons._basis_result import BasisValue, warn_if_not_positive
from envelope.coupons._bounds import BOUNDS, basis_rank, known_ranks
from envelope.coupons._coupon_sample import CouponSample, check_level
from envelope.coupons._diagnostics import FAILED, NOT_RUN, OVERRIDDEN, PASSED, Diagnostic
from envelope.probability._fits import DISTRIBUTIONS, all_equal
from surrogates.base._validation import check_choice

DIAGNOSTICS = (
    "positive_values",
    "outliers_within_batch",
    "between_batch_variability",
    "outliers",
    "normal_fit",
    "lognormal_fit",
    "weibull_fit",
    "equal_variance",
    "number_of_batches",
    "number_of_specimens",
)


def basis_value(
    values: ArrayLike,
    basis: str = "B",
    method: str = "auto",
    batch: ArrayLike | None = None,
    run_out: ArrayLike | None = None,
    override: str | Iterable[str] = (),
    *,
    content: float | None = None,
    confidence: float = 0.95,
    conditions: Any = None,
    at: Mapping[str, Any] | None = None,
    degree: int = 1,
) -> BasisValue:
    """Compute the strength that a given share of the material exceeds, with a given confidence.

    Parameters
    ----------
    values : array-like of shape (n,)
        Coupon strengths from one condition, unless ``conditions`` is given. Outliers are
        reported and kept.
    basis : {"B", "A"}, default="B"
        B is exceeded by 90% of the material, and A by 99%.
    method : {"auto", "normal", "lognormal", "weibull", "nonparametric", "anova"}, default="auto"
        "auto" takes ANOVA if the batches differ; else the normal if it fits; else the better of
        lognormal and Weibull if either fits; else the nonparametric method. Where the fit cannot
        be tested it takes the distribution with the lowest value. With few coupons the tests often
        miss a Weibull tail or a batch effect, and the confidence is then lower than stated, with
        no warning: ``reason`` gives the lower value that each would call for.
    batch : array-like of shape (n,), optional
        Each coupon's batch. Without it the coupons are taken to be independent.
    run_out : array-like of bool of shape (n,), optional
        True where a coupon survived its value, which is then a lower limit on its strength.
    override : str or iterable of str, default=()
        Diagnostics whose failure is accepted. They give no warning, and "auto" goes on as if they
        had passed.
    content : float, optional
        Any other share of the material, in place of ``basis``.
    confidence : float, default=0.95
        The chance that the value lies below the true quantile.
    conditions : DataFrame or mapping of columns, optional
        Each coupon's temperature or the like, as numbers or text. The strength is then regressed
        on them, with one normal scatter and an offset for each batch; with
        ``method="lognormal"``, its log is.
    at : mapping, optional
        The value of each condition at which the basis value is wanted, within those tested.
    degree : int, default=1
        That of the polynomial in each numeric condition.

    Returns
    -------
    BasisValue
        With ``value``, ``method``, ``reason``, ``parameters`` and ``diagnostics``.

    Warns
    -----
    AssumptionWarning
        For each failed diagnostic on which the method relies.

    Examples
    --------
    >>> strengths = [505, 490, 512, 498, 468, 450, 455, 446, 401, 412, 395, 407]
    >>> tested = {"T": [20] * 4 + [80] * 4 + [140] * 4}
    >>> few = "number_of_specimens"
    >>> round(basis_value(strengths, override=few, conditions=tested, at={"T": 110}).value)
    409
    """
    check_choice(method, "method", ("auto", *BOUNDS))
    level = check_level(basis, content, confidence)
    regressed = conditions is not None
    accepted = check.check_override(override, _regression.DIAGNOSTICS if regressed else DIAGNOSTICS)
    sample = CouponSample.checked(values, batch, run_out)
    _require_scatter(sample)
    if regressed:
        check_choice(method, "With conditions, method", ("auto", "normal", "lognormal"))
        logs = method == "lognormal"
        return _regression.regression_basis(sample, conditions, at, degree, logs, level, accepted)
    if at is not None or degree != 1:
        raise ValueError("at and degree need conditions: give each coupon's own, as a table.")
    found = check.accept(_examine(sample), accepted)
    reason = "This method was requested."
    if chosen := method == "auto":
        method, reason = _choose(sample, found, level)
    value, parameters = BOUNDS[method](sample, *level)
    if chosen:
        reason += _lower_alternatives(sample, found, level, value)
    found = check.accept(found | _examine_for(method, sample, level[0]), accepted)
    diagnostics = {name: found[name] for name in DIAGNOSTICS}
    unused = {f"{name}_fit" for name in DISTRIBUTIONS if name != method}
    if method == "anova":
        unused |= {"between_batch_variability", "outliers"}
    check.warn_of_failures(diagnostics, unused)
    warn_if_not_positive(value)
    outliers = {*found["outliers"].positions, *found["outliers_within_batch"].positions}
    n = sample.values.size
    return BasisValue(
        value, method, reason, *level, n, parameters, diagnostics, sample, tuple(sorted(outliers))
    )


def _require_scatter(sample: CouponSample) -> None:
    failures = sample.values[~sample.run_out]
    if failures.size < 2:
        raise ValueError(
            f"A basis value needs at least 2 failures, got {failures.size} and "
            f"{sample.run_out.sum()} run-out(s). Test more specimens to failure."
        )
    if all_equal(failures):
        raise ValueError(
            f"All {failures.size} failures equal {failures[0]:g}, so they show no scatter. Record "
            "more digits, and check that they are not the limit of the test machine."
        )


def _examine(sample: CouponSample) -> dict[str, Diagnostic]:
    """The diagnostics that do not depend on the method."""
    censored = Diagnostic(NOT_RUN, "the test of fit does not allow for run-outs")
    return {
        "positive_values": check.positive_values(sample.values),
        "outliers_within_batch": check.outliers(sample.values, check.batch_rows(sample)),
        "between_batch_variability": check.same_population(sample.groups),
        "outliers": check.outliers(sample.values, {"": np.flatnonzero(~sample.run_out)}),
    } | {
        f"{name}_fit": censored if sample.run_out.any() else check.fit(sample.values, name)
        for name in DISTRIBUTIONS
    }


def _examine_for(method: str, sample: CouponSample, content: float) -> dict[str, Diagnostic]:
    anova = method == "anova"
    unneeded = Diagnostic(NOT_RUN, "only ANOVA assumes it")
    return {
        "equal_variance": check.equal_variance(sample.groups, "batches") if anova else unneeded,
        "number_of_batches": check.enough_batches(len(sample.batches), content, anova),
        "number_of_specimens": check.enough_specimens(sample.values.size, content),
    }


def _choose(
    sample: CouponSample, found: Mapping[str, Diagnostic], level: tuple[float, float]
) -> tuple[str, str]:
    """Follow the handbook's flow; return the method and the reason for it."""
    batches = found["between_batch_variability"]
    if batches.status == FAILED:
        return "anova", f"ANOVA, because {batches.detail}."
    lead = {
        PASSED: "No difference between batches is proven, so they are merged. ",
        OVERRIDDEN: "The batches differ, but are merged by override. ",
        NOT_RUN: "",
    }[batches.status]
    fits = {name: found[f"{name}_fit"] for name in DISTRIBUTIONS}
    if fits["normal"].status == NOT_RUN:
        method, reason = _choose_untested(sample, fits["normal"].detail, level)
        return method, lead + reason
    usable = [name for name, fit in fits.items() if fit.status in (PASSED, OVERRIDDEN)]
    if not usable:
        return "nonparametric", lead + "No distribution fits, so none is assumed."
    if "normal" in usable:
        method, reason = "normal", "The normal distribution comes first, and"
    else:
        method = max(usable, key=lambda name: fits[name].p_value or 0.0)
        reason = f"The normal does not fit. The {method} is the best of the rest, and"
    verdict = "fits" if fits[method].status == PASSED else "is accepted by override"
    return method, f"{lead}{reason} {verdict} (p = {fits[method].p_value:.3g})."


def _lower_alternatives(
    sample: CouponSample, found: Mapping[str, Diagnostic], level: tuple[float, float], value: float
) -> str:
    """Name the methods that give a lower value, as the handbook's tests may wrongly pass."""
    alternatives = {}
    if found["between_batch_variability"].status != NOT_RUN and not sample.run_out.any():
        alternatives["anova"] = "a batch effect cannot be ruled out, and ANOVA would give"
    if found["weibull_fit"].status in (PASSED, OVERRIDDEN):
        alternatives["weibull"] = "a Weibull cannot be ruled out, and would give"
    bounds = {text: BOUNDS[method](sample, *level).value for method, text in alternatives.items()}
    lower = "; ".join(f"{text} {bound:.6g}" for text, bound in bounds.items() if bound < value)
    return lower and f" The confidence falls short if these tests have missed something: {lower}."


def _choose_untested(sample: CouponSample, why: str, level: tuple[float, float]) -> tuple[str, str]:
    """With no test of fit, use a rank if the sample allows, or else the lowest distribution."""
    if 0 < basis_rank(sample.values.size, *level) <= known_ranks(sample):
        return "nonparametric", f"No distribution is assumed, because {why}."
    names = DISTRIBUTIONS if sample.values.min() > 0 else ("normal",)
    bounds = {name: BOUNDS[name](sample, *level).value for name in names}
    listed = ", ".join(f"{name} {value:.6g}" for name, value in bounds.items())
    return min(bounds, key=bounds.__getitem__), f"The lowest is taken ({listed}), because {why}."
