"""Tolerance factors and ranks, computed for any sample size, content and confidence."""

from functools import lru_cache

import numpy as np
from scipy import optimize, special, stats

from envelope.coupons._statistics import VarianceComponents

# At these sizes the handbook's B-basis uses an order that is not quite the least biased. Every
# order has the stated confidence with its own factor, so its choice is kept and values agree.
_HANDBOOK_B_ORDERS = {17: 8, 20: 10, 23: 11, 24: 11, 28: 12}


@lru_cache(maxsize=1024)
def normal_factor(n: int, content: float, confidence: float, dof: int | None = None) -> float:
    """The k of mean − k·s, from the noncentral t; s has ``dof`` degrees of freedom, or n − 1."""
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
