"""Pf from one sample or from a count of failures in one call, and Pf against the threshold."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from envelope.probability._bootstrap import BootstrapPf
from envelope.probability._constrained import ConstrainedFitPf
from envelope.probability._estimators import (
    ClassicalPf,
    ExactPf,
    PfEstimator,
    probability,
)
from envelope.probability._posterior import binomial_upper_bound
from surrogates.base._typing import FloatArray
from surrogates.base._validation import check_choice, check_count, check_fraction, check_sample
from surrogates.base._warnings import warn

ESTIMATORS: dict[str, type[PfEstimator]] = {
    "exact": ExactPf,
    "classical": ClassicalPf,
    "bootstrap": BootstrapPf,
    "constrained": ConstrainedFitPf,
}
METHODS = (*ESTIMATORS, "counts")
_IMPLAUSIBLE_MARGIN = 8.0  # standard deviations: a Pf of 6e-16


@dataclass(frozen=True)
class PfEstimate:
    """A failure probability from one sample.

    Attributes
    ----------
    pf, beta : float
        The probability, and its reliability index −Φ⁻¹(pf).
    method : str
    confidence : float or None
        The chance that ``pf`` is not too low. None for a method that promises none.
    n, failures : int
        How many values there were, and how many of them failed.
    fit_p_value : float or None
        The Anderson-Darling test of the distribution. None where it was not run.
    distributions : tuple of str
        With ``distribution="auto"``, the families that were not ruled out, the most cautious first.
    """

    pf: float
    beta: float
    method: str
    confidence: float | None
    n: int
    failures: int
    fit_p_value: float | None = None
    distributions: tuple[str, ...] = ()


def estimate_pf(
    sample: ArrayLike | None = None, method: str = "exact", **options: Any
) -> PfEstimate:
    """Estimate the failure probability from one sample, by default as a 95% upper bound.

    Parameters
    ----------
    sample : array-like of shape (n,)
        Independent values; by default margins, which fail at or below zero. Leave it out to give
        ``failures`` and ``trials`` instead.
    method : {"exact", "classical", "bootstrap", "constrained", "counts"}, default="exact"
        ``ExactPf``, ``ClassicalPf``, ``BootstrapPf`` or ``ConstrainedFitPf``. "counts" assumes no
        distribution: it is the Clopper-Pearson bound from the number of values that fail.
    **options
        The estimator's parameters, such as ``threshold``, ``fails``, ``distribution`` and
        ``confidence``.

    Returns
    -------
    PfEstimate

    Examples
    --------
    >>> round(estimate_pf(failures=0, trials=30).pf, 4)
    0.095
    """
    check_choice(method, "method", METHODS)
    if sample is None:
        if method not in ("exact", "counts") or not {"failures", "trials"} <= options.keys():
            raise ValueError("Give a sample, or failures and trials with no other method.")
        _check_options(options, ["failures", "trials", "confidence"], "Pf from counts")
        return _from_counts(**options)

    values = check_sample(sample, "sample")
    if method == "counts":
        _check_options(options, ["threshold", "fails", "confidence"], "method='counts'")
        estimator: PfEstimator = ExactPf(**options)
    else:
        _check_options(options, list(ESTIMATORS[method]().get_params()), f"method={method!r}")
        estimator = ESTIMATORS[method](**options)
    sign = estimator._model().sign
    failures = int(np.sum(sign * values <= sign * estimator._thresholds(1)))
    if np.isin(values, (0, 1)).all():
        warn(
            "The sample holds only 0 and 1, and is read as measured values.",
            "outcomes_as_values",
            "If these are outcomes, give the counts of failures and trials instead.",
            "If these are outcomes, name the column with --outcome.",
        )
    elif "threshold" not in options and not failures and np.ptp(values):
        _warn_unless_margins(values)
    if method == "counts":
        return _from_counts(failures, values.size, options.get("confidence", 0.95))
    estimator.fit(values[:, None])
    p_value = float(estimator.fit_p_value_[0])
    return PfEstimate(
        pf=float(estimator.pf_[0]),
        beta=float(estimator.beta_[0]),
        method=method,
        confidence=getattr(estimator, "confidence", None),
        n=values.size,
        failures=failures,
        fit_p_value=None if np.isnan(p_value) else p_value,
        distributions=estimator.distributions_[0] if estimator.distribution == "auto" else (),
    )


def _warn_unless_margins(values: FloatArray) -> None:
    """Catch strengths and reserve factors, which look very safe against a threshold of zero."""
    distance = 1 / (values / values.mean()).std(ddof=1)
    if distance > _IMPLAUSIBLE_MARGIN:
        remedy = (
            "If they are strengths, stresses or reserve factors, set {} to the value at which they "
            "fail. If they are margins, set it to 0."
        )
        warn(
            f"The values are read as margins, which fail at zero, {distance:.0f} standard "
            "deviations away.",
            "threshold",
            remedy.format("threshold"),
            remedy.format("--threshold"),
        )


def _from_counts(failures: int, trials: int, confidence: float = 0.95) -> PfEstimate:
    failures = check_count(failures, "failures", minimum=0, maximum=None)
    trials = check_count(trials, "trials", maximum=None)
    if failures > trials:
        raise ValueError(f"failures ({failures}) cannot exceed trials ({trials}).")
    pf = binomial_upper_bound(failures, trials, check_fraction(confidence, "confidence"))
    return PfEstimate(pf, float(-special.ndtri(pf)), "counts", confidence, trials, failures)


def _check_options(options: dict[str, Any], known: list[str], user: str) -> None:
    if unknown := [name for name in options if name not in known]:
        raise ValueError(f"{user} takes no {', '.join(unknown)}. It takes {', '.join(known)}.")


class PfCurves(NamedTuple):
    """Estimates against the threshold, beside the sample's own shares."""

    curves: pd.DataFrame  # a column an estimator
    resamples: dict[str, FloatArray]  # the Pf of each resample, for each bootstrap
    observed: pd.Series
    threshold: float


def pf_curves(estimators: Mapping[str, PfEstimator], X: ArrayLike, column: int) -> PfCurves:
    """Return the curves of estimators that were all fitted to one column of ``X``."""
    first = next(iter(estimators.values()))
    problems = {(e.fails, e._thresholds(e.n_features_in_)[column]) for e in estimators.values()}
    if len(problems) > 1:
        raise ValueError("The estimators differ in threshold or fails: plot them apart.")
    threshold = problems.pop()[1]
    values = first._read(X, reset=False)[:, column]
    ends = min(values.min(), threshold), max(values.max(), threshold)
    grid = np.union1d(np.linspace(*ends, 60), threshold)

    curves, resamples = {}, {}
    for name, each in estimators.items():
        model = each._model()
        sample = model.orient(values)
        if isinstance(each, BootstrapPf):
            resamples[name] = probability(each._resampled_betas(sample, model.orient(threshold)))
            each = copy(each).set_params(random_state=each._seed)
        beta = each._solve(sample[None], model.orient(grid)[None]).beta[0]
        if not np.isclose(beta[grid == threshold], each.beta_[column], atol=1e-6).all():
            raise ValueError(f"X is not the sample that {name} was fitted to.")
        curves[name] = probability(beta)

    worst_first = np.sort(values)[:: first._model().sign]
    observed = pd.Series((np.arange(len(values)) + 0.5) / len(values), index=worst_first)
    return PfCurves(pd.DataFrame(curves, index=grid), resamples, observed, threshold)
