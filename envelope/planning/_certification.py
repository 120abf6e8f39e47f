"""How much safety a safety factor, basis values, a certification test and redundancy each buy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from envelope.planning._allowables import allowables
from envelope.planning._certification_result import (
    CertificationResult,
    Industry,
    assess,
    log_system_pf,
)
from envelope.planning._distributions import Distribution, check_distribution, mean_of
from envelope.planning._fleets import Companies, Scatter, as_errors, errors_by_kind, stress_at
from envelope.planning._functions import warning_once
from envelope.planning._sampling import batch_size
from envelope.probability._systems import check_system
from surrogates.base._parallel import run_chunks
from surrogates.base._typing import Seed
from surrogates.base._validation import check_choice, check_count, check_positive
from surrogates.base._warnings import warn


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
        industry = Industry(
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
        return assess(industry, safety_factor)
