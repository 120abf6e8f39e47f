"""Failure of a redundant system whose members have equally correlated normal margins.

Each margin is β − √ρ·z − √(1 − ρ)·ε, with z common to all members and ε a member's own (Acar et al.
2007). The system's Pf is then one integral: over z, or over the k-th largest ε.
"""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betainc, betaincinv, betaln, log_ndtr, logsumexp, ndtr, ndtri

from envelope.probability._roots import around_peak
from surrogates.base._typing import FloatArray
from surrogates.base._validation import check_count

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
_BLOCK = 2048


def system_failure_probability(
    pf: ArrayLike, correlation: ArrayLike = 0.0, members: int = 2, failures: int | None = None
) -> float | FloatArray:
    """Return the probability that at least ``failures`` of ``members`` like members fail.

    The members' margins are jointly normal, with one correlation between every pair. A member
    that fails sheds no load onto the others. The relative error is below 1e-8 down to 1e-30.

    Parameters
    ----------
    pf : array-like
        The probability of failure of one member, from 0 to 1.
    correlation : array-like, default=0.0
        Between the members' margins; broadcast against ``pf``. From -1 to 1 for two members,
        and from 0 to 1 for more.
    members : int, default=2
        How many members the system has.
    failures : int, optional
        How many must fail for the system to fail. None is all of them, and 1 a series system.

    Returns
    -------
    float or ndarray
        In the shape of ``pf`` and ``correlation`` broadcast together.

    Examples
    --------
    >>> round(system_failure_probability(0.1, members=3, failures=2), 6)
    0.028
    """
    needed = check_system(correlation, members, failures)
    p, rho = np.broadcast_arrays(np.asarray(pf, float), np.asarray(correlation, float))
    valid = (p >= 0) & (p <= 1)
    if not valid.all():
        raise ValueError(
            f"pf must lie from 0 to 1, got {p[~valid].flat[0]}. "
            "Write a percentage as a fraction: 10% is 0.1."
        )
    system = np.empty(p.size)
    for start in range(0, p.size, _BLOCK):
        block = slice(start, start + _BLOCK)
        system[block] = _at_least(p.flat[block], rho.flat[block], int(members), needed)
    return system.reshape(p.shape) if p.ndim else float(system[0])


def check_system(correlation: ArrayLike, members: int, failures: int | None) -> int:
    """Refuse a system that cannot exist; return the number of failures that it does not survive."""
    check_count(members, "members")
    needed = check_count(members if failures is None else failures, "failures")
    if needed > members:
        raise ValueError(f"failures={needed} is more than members={members}: it can never happen.")
    rho = np.asarray(correlation, float)
    if not np.all((rho >= (-1 if members <= 2 else 0)) & (rho <= 1)):
        shown = correlation if isinstance(correlation, Real) else f"{rho.min()} to {rho.max()}"
        raise ValueError(
            "correlation must lie from -1 to 1 for two members, and from 0 to 1 for more; "
            f"got {shown} with {members} members."
        )
    return needed


def _at_least(p: FloatArray, rho: FloatArray, n: int, k: int) -> FloatArray:
    system = p.copy()  # One member, certainty either way, or members that fail as one.
    open_ = (p > 0) & (p < 1) & (rho < 1) & (n > 1)
    # The narrower of the two terms of the margin is the one to integrate over.
    spread = np.diff(_order_quantile(np.array([0.16, 0.84]), n, k))[0] / 2
    weak = rho < spread**2 / (1 + spread**2)
    for case, method in [
        (rho < 0, _opposed_pair),
        (rho == 0, _independent),
        ((rho > 0) & weak, _over_common_term),
        (~weak, _over_own_terms),
    ]:
        rows = open_ & case
        if rows.any():
            system[rows] = method(p[rows, None], rho[rows, None], n, k)[:, 0]
    return np.minimum(system, 1.0)


def _order_quantile(q: FloatArray, n: int, k: int) -> FloatArray:
    return -ndtri(betaincinv(k, n - k + 1, 1 - q))


def _independent(p: FloatArray, rho: FloatArray, n: int, k: int) -> FloatArray:
    return betainc(k, n - k + 1, p)


def _over_common_term(p: FloatArray, rho: FloatArray, n: int, k: int) -> FloatArray:
    """Given z in the margins β − √ρ·z − √(1 − ρ)·ε, the number of failures is binomial."""
    beta = -ndtri(p)

    def log_integrand(z: FloatArray) -> FloatArray:
        member = ndtr((np.sqrt(rho) * z - beta) / np.sqrt(1 - rho))
        with np.errstate(divide="ignore"):
            return np.log(betainc(k, n - k + 1, member)) - z**2 / 2 - _LOG_ROOT_2PI

    return _integrate_peak(log_integrand, len(p))


def _over_own_terms(p: FloatArray, rho: FloatArray, n: int, k: int) -> FloatArray:
    """Given the k-th largest ε, the system fails when z is large enough."""
    beta = -ndtri(p)

    def log_integrand(e: FloatArray) -> FloatArray:
        order = (k - 1) * log_ndtr(-e) + (n - k) * log_ndtr(e) - betaln(k, n - k + 1)
        fails = log_ndtr((np.sqrt(1 - rho) * e - beta) / np.sqrt(rho))
        return order - e**2 / 2 - _LOG_ROOT_2PI + fails

    return _integrate_peak(log_integrand, len(p))


def _opposed_pair(p: FloatArray, rho: FloatArray, n: int, k: int) -> FloatArray:
    """Integrate Acar's Eq. 24 from ρ = −1 rather than from 0, so that no terms cancel.

    With t² = (1 − ρ)/(1 + ρ) the integrand is exp(−β²(1 + t²)/2) / (π(1 + t²)), from t upward.
    """
    beta = ndtri(p)
    start = np.sqrt((1 - rho) / np.maximum(1 + rho, 1e-100))

    def log_integrand(s: FloatArray) -> FloatArray:
        square = 1 + (start * (1 + np.exp(s))) ** 2
        return s + np.log(start / (np.pi * square)) - beta**2 * square / 2

    both = np.maximum(2 * p - 1, 0) + np.where(rho > -1, _integrate_peak(log_integrand, len(p)), 0)
    return both if k == 2 else 2 * p - both


def _integrate_peak(log_integrand: Callable[[FloatArray], FloatArray], rows: int) -> FloatArray:
    """The trapezoid rule across each row's one peak, which lies within ±40."""
    nodes = around_peak(log_integrand, np.full((rows, 1), -40.0), np.full((rows, 1), 40.0), 256)
    step = (nodes[:, -1:] - nodes[:, :1]) / 256
    return step * np.exp(logsumexp(log_integrand(nodes), axis=1, keepdims=True))
