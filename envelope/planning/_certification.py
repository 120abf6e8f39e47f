"""How much safety a safety factor, basis values, a certification test and redundancy each buy.

The model is that of Acar et al. (2007). A company sizes its part as

    size = stress(safety factor × calculated load) × its errors / its allowable,

and its fleet has the Pf of that size (`_fleets.py`). The mean Pf after certification weights each
fleet by its chance of passing the test.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate, optimize
from scipy.special import ndtr, ndtri

from envelope.planning._fleets import (
    Companies,
    Scatter,
    allowables,
    as_errors,
    errors_by_kind,
    stress_at,
)
from envelope.planning._inputs import Distribution, check_distribution, mean_of, warning_once
from envelope.planning._sampling import SCORES, batch_size, moments
from envelope.probability._systems import check_system, system_failure_probability
from surrogates.base._parallel import run_chunks
from surrogates.base._typing import FloatArray, Seed
from surrogates.base._validation import check_choice, check_count, check_fraction, check_positive
from surrogates.base._warnings import warn

_SMALLEST_PF = 1e-14


@dataclass(frozen=True)
class Fleets:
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
        """Each fleet's weight. Its chance of passing has less noise than a drawn test would."""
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
    _drawn: Fleets

    def match(self, pf: float, *, certified: bool = True) -> CertificationResult:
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
        drawn = self._drawn
        weights = drawn.weights(certified)

        def excess(log_factor: float) -> float:
            member = drawn.scatter.pf(drawn.size(np.exp(log_factor)))
            return float(np.log(np.average(drawn.system_pf(member), weights=weights) / pf))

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
            return assess(drawn, solution)

    def __repr__(self) -> str:
        table = pd.concat({"before test": self.before, "after test": self.after})
        return (
            f"Load safety factor {self.safety_factor:.4g}: the test rejects "
            f"{self.rejection_rate:.2%} ± {self.rejection_rate_error:.2%} of designs\n"
            + table.to_string(float_format="{:.4g}".format)
        )


def trade_curves(result: CertificationResult, safety_factors: FloatArray) -> pd.DataFrame:
    """Return the mean weight and Pf, before and after the test, for each load safety factor."""
    drawn, rows = result._drawn, []
    weights = drawn.weights(certified=False), drawn.weights(certified=True)
    with warning_once():
        for factor in safety_factors:
            size = drawn.size(factor)
            found = size / drawn.bare_size, drawn.system_pf(drawn.scatter.pf(size))
            rows.append([np.average(x, weights=w) for w in weights for x in found])
    columns = pd.MultiIndex.from_product([("before", "after"), ("total_safety_factor", "pf")])
    return pd.DataFrame(rows, pd.Index(safety_factors, name="safety_factor"), columns)


def log_system_pf(correlation: float, members: int, failures: int | None) -> FloatArray | None:
    """Tabulate the system's Pf once, so that each fleet needs no integral of its own."""
    if members == 1:
        return None
    system = system_failure_probability(ndtr(-SCORES), correlation, members, failures)
    return np.log(np.maximum(system, 1e-300))


def assess(drawn: Fleets, safety_factor: float) -> CertificationResult:
    """Size every fleet with this load safety factor, and gather the statistics."""
    size, passes = drawn.size(safety_factor), drawn.passes
    everyone, certified = drawn.weights(certified=False), drawn.weights(certified=True)
    if certified.sum() < 1e-9:
        raise ValueError("No design passes the test. Check the signs and sizes of the errors.")
    member_pf = drawn.scatter.pf(size)
    columns = {
        "total_error": drawn.total_error,
        "total_safety_factor": size / drawn.bare_size,
        "member_pf": member_pf,
        "pf": drawn.system_pf(member_pf),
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
        safety_factor, rejected["mean"], rejected["mean_error"], before, after, fleets, drawn
    )


def simulate_certification(
    strength: Distribution,
    load: Distribution,
    errors: Distribution | Mapping[str, Distribution | Sequence[Distribution]],
    *,
    safety_factor: float,
    basis: str | None = "B",
    n_coupons: int | None = None,
    design_load: float | None = None,
    geometry: Distribution | Sequence[Distribution] = (),
    stress: Any = None,
    members: int = 1,
    failures: int | None = None,
    correlation: float = 0.0,
    n_fleets: int = 65_536,
    random_state: Seed = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> CertificationResult:
    """Simulate many companies that each size, test and fly the same part (Acar et al. 2007).

    A company sizes the part so that its calculated stress, at ``safety_factor`` times its
    calculated load, equals its allowable. Stress is inversely proportional to size. One article is
    tested at that load, and the design is rejected if it breaks.

    Parameters
    ----------
    strength, load : frozen scipy distribution or float
        How the failure stress and the largest service load vary from part to part.
    errors : frozen scipy distribution, or mapping to them or to lists of them
        Relative errors that a whole fleet shares; positive is conservative. The keys are "load"
        and "stress" (calculated = true × (1 + e)), "failure" (predicted strength = true × (1 − e))
        and "geometry" (built = drawn × (1 + e)). The test cannot reveal a load error, as it uses
        the calculated load. One distribution alone is the single-error model, in which it can.
    safety_factor : float
        The factor on the load, in sizing and in the test.
    basis : {"A", "B", None}, default="B"
        The allowable. None is the mean strength.
    n_coupons : int, optional
        How many coupons each company tests to find its basis value: by the lognormal or Weibull
        method for such a ``strength``, else by the normal one. None is the exact percentile.
    design_load : float, optional
        The true limit load. None is the mean of ``load``.
    geometry : frozen scipy distribution or list of them, optional
        Relative deviations from part to part, around zero, of dimensions that multiply the size.
    stress : callable or fitted regressor, optional
        Maps (n, 1) loads to the stress in a part of unit size, and must rise with the load.
        None is proportional to it.
    members, failures, correlation
        Redundancy, as in :func:`system_failure_probability`. One member is tested.
    n_fleets : int, default=65_536
        How many companies to simulate.
    random_state : int, Generator or None
        The result is the same for any ``n_jobs`` and joblib backend.
    n_jobs : int, optional
        Parallel workers.
    progress : bool, default=False
        Show a progress bar on stderr.

    Returns
    -------
    CertificationResult
        With ``rejection_rate``, the tables ``before`` and ``after``, ``fleets`` and ``match``.

    Examples
    --------
    >>> from scipy import stats
    >>> strength, error = stats.weibull_min(20, scale=500), stats.uniform(-0.2, 0.4)
    >>> result = simulate_certification(strength, 30.0, error, safety_factor=1.5, random_state=0)
    >>> round(result.rejection_rate, 1)
    0.3
    """
    strength, load = check_distribution(strength, "strength"), check_distribution(load, "load")
    kinds, deviations = errors_by_kind(errors), as_errors(geometry, "geometry")
    safety_factor = check_positive(safety_factor, "safety_factor")
    check_choice(basis, "basis", ("A", "B", None))
    if n_coupons is not None:
        check_count(n_coupons, "n_coupons", 2)
        if basis is None:
            raise ValueError("n_coupons serves to find a basis value: set basis, or leave it out.")
    mean_strength = check_positive(mean_of(strength, "strength"), "The mean strength")
    limit_load = mean_of(load, "load") if design_load is None else design_load
    limit_load = check_positive(limit_load, "design_load (by default the mean load)")
    if hasattr(load, "cdf") and (reverse := load.cdf(-1e-9 * limit_load)) > 0.01:
        warn(
            f"{reverse:.0%} of loads are below zero, and count as no load.",
            "negative_loads",
            "Give magnitudes.",
        )
    check_system(correlation, members, failures)
    if np.ndim(correlation):
        raise ValueError(f"correlation must be one number, got {correlation!r}. Run each in turn.")
    check_count(n_fleets, "n_fleets", 64)

    with warning_once():
        limit_stress = stress_at(stress, np.array([limit_load]))[0]
        check_positive(limit_stress, "The stress at the design load")
        scatter = Scatter.of(strength, load, deviations, stress, limit_stress)
        companies = Companies(kinds, allowables(strength, basis, n_coupons, n_fleets))
        chunks = run_chunks(
            partial(companies.draw, companies.lighter()),
            n_fleets,
            batch_size(n_fleets),
            random_state=random_state,
            n_jobs=n_jobs,
            progress=progress and "Fleets",
        )
        load_factor, others, allowable, weights = np.concatenate(chunks, axis=1)
        drawn = Fleets(
            scatter,
            stress,
            bare_size=limit_stress / mean_strength,
            calculated_load=limit_load * load_factor,
            size_per_stress=others / allowable,
            shares=weights / weights.sum(),
            passes=scatter.passes(others / allowable),
            total_error=load_factor * others - 1,
            log_system=log_system_pf(correlation, members, failures),
        )
        return assess(drawn, safety_factor)
