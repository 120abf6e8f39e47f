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
from envelope.planning._sampling import steepest_direction, tail_points
from surrogates.base._typing import FloatArray

ERROR_KINDS = ("load", "stress", "failure", "geometry")
_CELLS = 384
_NO_LOAD = 1e-4  # Stands for zero, which has no logarithm, as a share of the stress at design load.
_NO_PART = 1e-6  # What an error of −100% or worse leaves of the size.


def as_errors(given: Any, name: str) -> list[Distribution]:
    """Return none, one or several relative errors as a checked list."""
    errors = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    return [check_relative_error(error, name) for error in errors]


def errors_by_kind(errors: Any) -> list[tuple[str, Distribution]]:
    """Return each error with its kind. The single-error model is one that a test reveals."""
    if errors is None or isinstance(errors, list | tuple):
        raise ValueError(
            f"errors must be one distribution, or a dict with any of the keys {ERROR_KINDS}, such "
            "as {'stress': [first, second]}. For no errors, give {}."
        )
    if not isinstance(errors, Mapping):
        return [("stress", check_relative_error(errors, "errors"))]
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
        limit_stress: float,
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
        demand = log_of(np.maximum.accumulate(np.maximum(stresses, _NO_LOAD * limit_stress)))
        return cls(add_independent([demand, *weakness], _CELLS), add_independent(weakness, _CELLS))

    def pf(self, size: FloatArray) -> FloatArray:
        """Return the chance that one part fails in service."""
        return ndtr(-exceedance_score(self.in_service, log_of(size)))

    def passes(self, size_per_stress: FloatArray) -> FloatArray:
        """Return the chance that the test article survives."""
        return ndtr(exceedance_score(self.in_test, log_of(size_per_stress)))


@dataclass(frozen=True)
class Companies:
    """Stage 2, by sampling: the errors and the allowable with which each company sizes the part."""

    errors: list[tuple[str, Distribution]]
    allowables: Allowables

    def lighter(self) -> FloatArray:
        """Return the direction of normal scores in which designs get lighter, and so less safe."""

        def lightness(scores: FloatArray) -> float:
            load, others, allowable = self._factors(scores[:, None], np.random.default_rng(0))[:, 0]
            return np.log(allowable / (load * others))

        return steepest_direction(
            lambda points: np.array([lightness(point) for point in points.T]), 2 + len(self.errors)
        )

    def draw(self, direction: FloatArray, size: int, rng: np.random.Generator) -> FloatArray:
        """Return four rows: the load error and the others as factors, the allowable, the weight.

        The mean Pf comes from the rare fleets that are far too light, so those are oversampled.
        """
        scores, weights = tail_points(size, direction, rng)
        return np.vstack([self._factors(scores, rng), weights])

    def _factors(self, scores: FloatArray, rng: np.random.Generator) -> FloatArray:
        load, others = np.ones((2, scores.shape[1]))
        for (kind, distribution), row in zip(self.errors, scores[2:], strict=True):
            error = at_scores(distribution, row)
            if kind == "load":
                load *= np.maximum(1 + error, _NO_PART)
            elif kind != "failure":
                others *= np.maximum(1 + error, _NO_PART)  # Eq. 12
            elif error.max() < 1:
                others /= 1 - error
            else:
                raise ValueError(
                    f"The failure error reached {error.max():.0%}, which predicts no strength. "
                    "Give a bounded distribution, such as scipy.stats.truncnorm."
                )
        allowable = self.allowables(scores[:2], rng)
        if allowable.min() <= 0:
            raise ValueError(
                "Some companies get a basis value at or below zero, which sizes no part. "
                "Test more coupons, or describe the strength as lognormal or Weibull."
            )
        return np.array([load, others, allowable])
