"""Lower tolerance bounds, one function a method (CMH-17-1G, sections 8.3.6.5 to 8.3.6.7).

The factors and ranks are computed, so they serve any sample size, content and confidence.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from envelope.coupons._coupon_sample import CouponSample
from envelope.coupons._statistics import VarianceComponents, variance_components
from envelope.probability._posterior import posterior_of
from surrogates.base._families import NORMAL, WEIBULL

# At these sizes the handbook's B-basis uses an order that is not quite the least biased. Every
# order has the stated confidence with its own factor, so its choice is kept and values agree.
_HANDBOOK_B_ORDERS = {17: 8, 20: 10, 23: 11, 24: 11, 28: 12}


class Bound(NamedTuple):
    """A bound, and the figures from which it can be checked by hand."""

    value: float
    parameters: dict[str, float]


def normal_bound(sample: CouponSample, content: float, confidence: float) -> Bound:
    """mean − k·s; with run-outs, the bound from the censored likelihood."""
    if sample.run_out.any():
        fit = posterior_of(NORMAL, sample.values, sample.run_out)
        value, mean, std = fit.lower_bound(1 - content, confidence), fit.location, fit.scale
        return Bound(value, {"mean": mean, "std": std, "factor": (mean - value) / std})
    mean, std = float(sample.values.mean()), float(sample.values.std(ddof=1))
    factor = normal_factor(sample.values.size, content, confidence)
    return Bound(mean - factor * std, {"mean": mean, "std": std, "factor": factor})


def lognormal_bound(sample: CouponSample, content: float, confidence: float) -> Bound:
    """The normal bound of the logarithms."""
    require_positive(sample, "A lognormal distribution")
    value, fit = normal_bound(replace(sample, values=np.log(sample.values)), content, confidence)
    parameters = {"log_mean": fit["mean"], "log_std": fit["std"], "factor": fit["factor"]}
    return Bound(float(np.exp(value)), parameters)


def weibull_bound(sample: CouponSample, content: float, confidence: float) -> Bound:
    """The exact conditional bound, which the handbook's V factors approximate."""
    require_positive(sample, "A Weibull distribution")
    fit = posterior_of(WEIBULL, sample.values, sample.run_out)
    parameters = {"shape": 1 / fit.scale, "scale": float(np.exp(fit.location))}
    return Bound(fit.lower_bound(1 - content, confidence), parameters)


def nonparametric_bound(sample: CouponSample, content: float, confidence: float) -> Bound:
    """A ranked value, or for a smaller sample Hanson and Koopmans' step below the weakest."""
    ordered, n = np.sort(sample.values), sample.values.size
    if rank := basis_rank(n, content, confidence):
        # A run-out's strength is above its value, so the true value of this rank is no lower.
        return Bound(float(ordered[rank - 1]), {"rank": rank})
    require_positive(sample, "The Hanson-Koopmans method")
    order = min(hanson_koopmans_order(n, content, confidence), known_ranks(sample))
    remedy = f"choose a distribution, or test {fewest_for_rank(content, confidence)} specimens"
    if order < 2:
        raise ValueError(
            f"The Hanson-Koopmans method needs 2 failures below the lowest run-out: {remedy}."
        )
    if ordered[0] == ordered[order - 1]:
        raise ValueError(
            f"The {order} weakest values all equal {ordered[0]:g}, so the Hanson-Koopmans method "
            f"would claim that none can be weaker. Record more digits, {remedy}."
        )
    factor = hanson_koopmans_factor(n, order, content, confidence)
    value = ordered[order - 1] * (ordered[0] / ordered[order - 1]) ** factor
    return Bound(float(value), {"order": order, "factor": factor})


def anova_bound(sample: CouponSample, content: float, confidence: float) -> Bound:
    """The bound for a specimen from a new batch, with normal scatter within and between them."""
    if len(sample.batches) < 2 or len(sample.batches) == sample.values.size:
        raise ValueError(
            "The ANOVA method needs batch labels for at least 2 batches, one of them with 2 or "
            f"more values; got {len(sample.batches)} batch(es) for {sample.values.size} values. "
            "Give batch, or choose another method."
        )
    if sample.run_out.any():
        raise ValueError(
            "Batches that differ call for the ANOVA method, which cannot use run-outs. Test those "
            "specimens to failure, or analyse each batch alone. If the batches may be merged, "
            "leave out method='anova' and override 'between_batch_variability'."
        )
    table = variance_components(sample.groups)
    std, factor = float(np.sqrt(table.total_variance)), anova_factor(table, content, confidence)
    return Bound(table.mean - factor * std, {"mean": table.mean, "std": std, "factor": factor})


def known_ranks(sample: CouponSample) -> int:
    """How many of the weakest strengths are known: the failures up to the lowest run-out."""
    lowest_run_out = sample.values[sample.run_out].min(initial=np.inf)
    return int(np.sum(sample.values[~sample.run_out] <= lowest_run_out))


def require_positive(sample: CouponSample, subject: str) -> None:
    """Refuse values that have no logarithm."""
    if sample.values.min() <= 0:
        raise ValueError(
            f"{subject} needs values above zero, but the one at position {sample.values.argmin()} "
            f"is {sample.values.min():g}. Correct it, or use method='normal'."
        )


BOUNDS: dict[str, Callable[[CouponSample, float, float], Bound]] = {
    "normal": normal_bound,
    "lognormal": lognormal_bound,
    "weibull": weibull_bound,
    "nonparametric": nonparametric_bound,
    "anova": anova_bound,
}


@lru_cache(maxsize=1024)
def normal_factor(n: float, content: float, confidence: float, dof: float | None = None) -> float:
    """The k of mean − k·s, from the noncentral t.

    The mean is worth ``n`` values, and s has ``dof`` degrees of freedom: by default n − 1.
    """
    shift = special.ndtri(content) * np.sqrt(n)
    return float(stats.nct.ppf(confidence, n - 1 if dof is None else dof, shift) / np.sqrt(n))


def anova_factor(table: VarianceComponents, content: float, confidence: float) -> float:
    """Vangel's (1992) factor, which moves from that of n values to that of k as batches differ.

    T = (k₀ − k₁/√n′ + (k₁ − k₀)·w) / (1 − 1/√n′), with w² = u/(u + n′ − 1) and u = MSB/MSE ≥ 1.
    """
    k0, k1 = (normal_factor(n, content, confidence) for n in (table.n, table.n_batches))
    between, root = max(table.between, table.within), np.sqrt(table.batch_size)
    w = np.sqrt(between / (between + (table.batch_size - 1) * table.within))
    return float((k0 - k1 / root + (k1 - k0) * w) / (1 - 1 / root))


def basis_rank(n: int, content: float, confidence: float) -> int:
    """The highest rank, counted from the weakest, that is a lower bound; 0 where none is."""
    return int(np.sum(special.bdtrc(np.arange(n), n, 1 - content) >= confidence))


def fewest_for_rank(content: float, confidence: float) -> int:
    """The smallest sample whose weakest value is a lower bound."""
    return int(np.ceil(np.log1p(-confidence) / np.log(content)))


@lru_cache(maxsize=4096)
def hanson_koopmans_factor(n: int, order: int, content: float, confidence: float) -> float:
    """The k of x₍ᵣ₎·(x₍₁₎/x₍ᵣ₎)ᵏ, for samples too small for a rank (Hanson and Koopmans 1964).

    The worst case is a uniform sample, in which x₍₁₎/x₍ᵣ₎ is Beta(1, r − 1) whatever x₍ᵣ₎ is.
    """
    p, steps = 1 - content, np.linspace(-3, 3, 193)
    # A tanh-sinh rule over the probability that x₍ᵣ₎ is higher still, where it is above p.
    shares, above = special.expit(np.pi * np.sinh(steps)), special.betaincc(order, n - order + 1, p)
    weights = above * np.pi * np.cosh(steps) * shares * (1 - shares) * (steps[1] - steps[0])
    logs = np.log(p / special.betainccinv(order, n - order + 1, above * shares))

    def risk(log_k: float) -> float:
        return float(weights @ np.maximum(-np.expm1(logs * np.exp(-log_k)), 0) ** (order - 1))

    return float(np.exp(optimize.brentq(lambda x: risk(x) - (1 - confidence), -1, 30, xtol=1e-9)))


@lru_cache(maxsize=1024)
def hanson_koopmans_order(n: int, content: float, confidence: float) -> int:
    """The r whose bound is least biased for a normal sample (Vangel 1994); n in the far tail."""
    if content > 0.95:
        return n
    if (content, confidence) == (0.90, 0.95) and n in _HANDBOOK_B_ORDERS:
        return _HANDBOOK_B_ORDERS[n]
    z, orders = np.linspace(-9, 9, 721), np.arange(1, n + 1)[:, None]
    logs = (orders - 1) * special.log_ndtr(z) + (n - orders) * special.log_ndtr(-z) - z**2 / 2
    expected = special.softmax(logs, axis=1) @ z

    def bias(order: int) -> float:
        k = hanson_koopmans_factor(n, order, content, confidence)
        return abs(k * expected[0] + (1 - k) * expected[order - 1] + special.ndtri(content))

    return min(range(2, n + 1), key=bias)
