"""The drawn fleets, and their safety and weight at any load safety factor."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate, optimize
from scipy.special import ndtr, ndtri

from envelope.planning._distributions import SCORES
from envelope.planning._fleets import Scatter, stress_at
from envelope.planning._functions import warning_once
from envelope.planning._sampling import batch_size, moments
from envelope.probability._systems import system_failure_probability
from surrogates.base._typing import FloatArray
from surrogates.base._validation import check_fraction
from surrogates.base._warnings import warn

_SMALLEST_PF = 1e-14


@dataclass(frozen=True)
class Industry:
    """The drawn fleets, with everything about them that does not depend on the safety factor."""

    scatter: Scatter
    stress: Any
    #: The size that just carries the design load at the mean strength (Eq. 13).
    bare_size: float
    calculated_load: FloatArray
    size_per_stress: FloatArray
    shares: FloatArray
    passes: FloatArray
    total_error: FloatArray
    #: The log of the system's Pf, for a member's β at each of ``SCORES``; None for one member.
    log_system: FloatArray | None

    def weights(self, certified: bool) -> FloatArray:
        """Weighting by the chance of passing has less noise than drawing each test would."""
        return self.shares * self.passes if certified else self.shares

    def size(self, safety_factor: float) -> FloatArray:
        return self.size_per_stress * stress_at(self.stress, safety_factor * self.calculated_load)

    def system_pf(self, member_pf: FloatArray) -> FloatArray:
        if self.log_system is None:
            return member_pf
        curve = interpolate.PchipInterpolator(SCORES, self.log_system)
        return np.exp(curve(np.clip(-ndtri(member_pf), SCORES[0], SCORES[-1])))


@dataclass(frozen=True, repr=False, eq=False)
class CertificationResult:
    """Safety and weight over all the fleets that might be built.

    Attributes
    ----------
    safety_factor : float
        The load safety factor.
    rejection_rate, rejection_rate_error : float
        The share of designs that fail the certification test, and its sampling error.
    before, after : DataFrame
        Over all designs, and over those that pass. The rows are ``total_error``,
        ``total_safety_factor`` (the size, and so the weight, relative to a part with no margin),
        ``member_pf`` and ``pf``, which is the system's. The columns are ``mean`` and ``std``
        between fleets, and their sampling errors ``mean_error`` and ``std_error``.
    fleets : DataFrame
        The same four quantities for each simulated fleet, its ``pass_probability``, and the
        ``share`` of all fleets that it stands for: weight by this, as light ones are oversampled.
    """

    safety_factor: float
    rejection_rate: float
    rejection_rate_error: float
    before: pd.DataFrame
    after: pd.DataFrame
    fleets: pd.DataFrame
    _industry: Industry

    def match(self, pf: float, *, certified: bool = True) -> "CertificationResult":
        """Solve for the load safety factor that gives a mean Pf, on the same fleets.

        Parameters
        ----------
        pf : float
            The mean probability of failure of the system to match.
        certified : bool, default=True
            Match it after the certification test or, if False, with no test.

        Returns
        -------
        CertificationResult
            Its ``safety_factor`` is the solution, and its ``total_safety_factor`` the weight.
        """
        check_fraction(pf, "pf")
        industry = self._industry
        weights = industry.weights(certified)

        def excess(log_factor: float) -> float:
            member = industry.scatter.pf(industry.size(np.exp(log_factor)))
            return float(np.log(np.average(industry.system_pf(member), weights=weights) / pf))

        with warning_once():
            start = near = np.log(self.safety_factor)
            sign = 1 if excess(start) > 0 else -1
            for far in start + sign * np.geomspace(0.1, np.log(100), 8):
                if sign * excess(far) <= 0:
                    break
                near = far
            else:
                raise ValueError(
                    f"pf={pf:g} is unreachable: even a safety factor of {np.exp(far):.3g} gives "
                    f"{pf * np.exp(excess(far)):.3g}. Choose a Pf between that and the present one;"
                    " a normal strength, which can be zero, sets a floor that no size removes."
                )
            solution = float(np.exp(optimize.brentq(excess, near, far, xtol=1e-10)))
            return assess(industry, solution)

    def __repr__(self) -> str:
        table = pd.concat({"before test": self.before, "after test": self.after})
        return (
            f"Load safety factor {self.safety_factor:.4g}: the test rejects "
            f"{self.rejection_rate:.2%} ± {self.rejection_rate_error:.2%} of designs\n"
            + table.to_string(float_format="{:.4g}".format)
        )


def trade_curves(result: CertificationResult, safety_factors: FloatArray) -> pd.DataFrame:
    """Return the mean weight and Pf, before and after the test, for each load safety factor."""
    industry, rows = result._industry, []
    weights = industry.weights(certified=False), industry.weights(certified=True)
    with warning_once():
        for factor in safety_factors:
            size = industry.size(factor)
            found = size / industry.bare_size, industry.system_pf(industry.scatter.pf(size))
            rows.append([np.average(x, weights=w) for w in weights for x in found])
    columns = pd.MultiIndex.from_product([("before", "after"), ("total_safety_factor", "pf")])
    return pd.DataFrame(rows, pd.Index(safety_factors, name="safety_factor"), columns)


def log_system_pf(correlation: float, members: int, failures: int | None) -> FloatArray | None:
    """Tabulate the system's Pf once, so that each fleet needs no integral of its own."""
    if members == 1:
        return None
    system = system_failure_probability(ndtr(-SCORES), correlation, members, failures)
    return np.log(np.maximum(system, 1e-300))


def assess(industry: Industry, safety_factor: float) -> CertificationResult:
    """Size every fleet with this load safety factor, and gather the statistics."""
    size, passes = industry.size(safety_factor), industry.passes
    everyone, certified = industry.weights(certified=False), industry.weights(certified=True)
    if certified.sum() < 1e-9:
        raise ValueError("No design passes the test. Check the signs and sizes of the errors.")
    member_pf = industry.scatter.pf(size)
    columns = {
        "total_error": industry.total_error,
        "total_safety_factor": size / industry.bare_size,
        "member_pf": member_pf,
        "pf": industry.system_pf(member_pf),
    }
    batch = batch_size(len(size))
    before, after = (
        pd.DataFrame({name: moments(values, weights, batch) for name, values in columns.items()}).T
        for weights in (everyone, certified)
    )
    rejected = moments(1 - passes, everyone, batch)
    if after.loc["member_pf", "mean"] < _SMALLEST_PF:
        warn(
            f"A member's Pf below {_SMALLEST_PF:g} is not resolved: read it as no more than that.",
            "unresolved_pf",
        )
    elif any(t.loc["pf", "mean_error"] > 0.1 * t.loc["pf", "mean"] for t in (before, after)):
        warn(
            "The mean Pf rests on a few rare fleets, and may well be too low.",
            "sampling_error",
            "Simulate more.",
            "Simulate more, with the key fleets.",
        )
    fleets = pd.DataFrame({**columns, "pass_probability": passes, "share": everyone})
    return CertificationResult(
        safety_factor, rejected["mean"], rejected["mean_error"], before, after, fleets, industry
    )
