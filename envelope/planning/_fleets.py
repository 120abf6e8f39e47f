"""The two stages of Acar's separable Monte Carlo: scatter between parts, errors between fleets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from envelope.planning._allowables import Allowables
from envelope.planning._distributions import (
    MEDIAN,
    SCORES,
    Distribution,
    add_independent,
    at_scores,
    check_relative_error,
    exceedance_score,
    log_of,
)
from envelope.planning._functions import evaluate
from envelope.planning._sampling import normal_points
from surrogates._typing import FloatArray

ERROR_KINDS = ("load", "stress", "failure", "geometry")
_CELLS = 384


def as_errors(given: Any, name: str) -> list[Distribution]:
    """Return none, one or several relative errors as a checked list."""
    errors = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    for error in errors:
        check_relative_error(error, name)
    return errors


def errors_by_kind(errors: Any) -> list[tuple[str, Distribution]]:
    """Return each error with its kind. The single-error model is one that a test reveals."""
    if not isinstance(errors, Mapping):
        check_relative_error(errors, "errors")
        return [("stress", errors)]
    if unknown := [kind for kind in errors if kind not in ERROR_KINDS]:
        raise ValueError(
            f"errors has the unknown key {unknown[0]!r}. The keys are {', '.join(ERROR_KINDS)}; "
            "give several errors of one kind as a list."
        )
    return [(k, e) for k in ERROR_KINDS for e in as_errors(errors.get(k), f"errors[{k!r}]")]


def stress_at(stress: Any, loads: FloatArray) -> FloatArray:
    """Return the stress in a part of unit size. A load below zero counts as none."""
    loads = np.maximum(loads, 0)
    return loads if stress is None else evaluate(stress, loads[:, None], ["load"], "stress")


@dataclass(frozen=True)
class Scatter:
    """Stage 1, by quadrature: quantiles of the log size that one part needs in order to survive."""

    #: Under a service load, and under a load that gives unit stress at unit size.
    in_service: FloatArray
    in_test: FloatArray

    @classmethod
    def of(
        cls,
        strength: Distribution,
        load: Distribution,
        geometry: Sequence[Distribution],
        stress: Any,
    ) -> "Scatter":
        """Combine the scatter of strength, dimensions and load (Eqs. 18 to 20)."""
        loads = at_scores(load, SCORES)
        stresses = stress_at(stress, np.minimum(loads, 1e30))
        falls = np.diff(stresses) < -1e-9 * abs(stresses[MEDIAN])
        if (falls := np.flatnonzero(falls & (SCORES[1:] > -3))).size:
            raise ValueError(
                f"stress must rise with the load, but it falls at a load of {loads[falls[0]]:.6g}. "
                f"It is needed up to {loads[-1]:.6g}: mend it, or give a bounded load."
            )
        weakness = [-log_of(at_scores(strength, -SCORES))]
        weakness += [-log_of(1 + at_scores(deviation, -SCORES)) for deviation in geometry]
        demand = log_of(np.maximum.accumulate(stresses))
        return cls(add_independent([demand, *weakness], _CELLS), add_independent(weakness, _CELLS))

    def pf(self, size: FloatArray) -> FloatArray:
        """Return the chance that one part fails in service."""
        return ndtr(-exceedance_score(self.in_service, log_of(size)))

    def passes(self, size_per_stress: FloatArray) -> FloatArray:
        """Return the chance that the test article survives."""
        return ndtr(exceedance_score(self.in_test, log_of(size_per_stress)))


def draw_fleets(
    errors: list[tuple[str, Distribution]],
    allowables: Allowables,
    size: int,
    rng: np.random.Generator,
) -> FloatArray:
    """Stage 2. Return three rows: each fleet's load factor, its other errors, and its allowable."""
    scores = normal_points(size, 2 + len(errors), rng)
    load, others = np.ones((2, size))
    for (kind, distribution), row in zip(errors, scores[2:], strict=True):
        error = at_scores(distribution, row)
        factor = 1 - error if kind == "failure" else 1 + error
        if factor.min() <= 0:
            raise ValueError(
                f"The {kind} error reached {error[factor.argmin()]:.0%}, which leaves no part. "
                "Give a bounded distribution, such as scipy.stats.truncnorm."
            )
        if kind == "load":
            load *= factor
        else:
            others *= 1 / factor if kind == "failure" else factor  # Eq. 12
    allowable = allowables(scores[:2], rng)
    if allowable.min() <= 0:
        raise ValueError(
            "Some companies get a basis value at or below zero, which sizes no part. "
            "Test more coupons, or describe the strength as lognormal or Weibull."
        )
    return np.array([load, others, allowable])
