"""The parts of a limit state, checked against each other and frozen."""

from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from envelope.boundary.limit_state._stress import FunctionStress, RegressorStress
from envelope.coupons._material import Material
from envelope.coupons._strength import CouponStrength, material_of
from envelope.elements._error_function import ErrorFunctionGP
from envelope.probability._scipy import frozen
from surrogates.base._columns import Names, as_frame, labelled_values, named_in_order, names_of
from surrogates.base._conditions import Condition
from surrogates.base._regions import Polytope
from surrogates.base._typing import FloatArray
from surrogates.base._validation import check_bounds, check_origin
from surrogates.base._warnings import warn


class Loads(NamedTuple):
    """How many loads there are, conditions apart, and what they are called."""

    size: int
    names: Names


class LimitModel:
    """Stress, strength and error, with the number, names and valid range of their loads.

    A plain stress function may leave ``n_loads`` and ``names`` unknown, and each call then brings
    its own. The stress model reads the conditions in ``seen``, which follow the loads otherwise.
    """

    def __init__(
        self,
        stress: Any,
        strength: Any,
        error: Any,
        bounds: ArrayLike | None,
        origin: ArrayLike | None,
    ) -> None:
        self.material = check_strength(strength)
        if error is not None and not isinstance(error, ErrorFunctionGP):
            raise ValueError(
                "error must be None or an ErrorFunctionGP, such as ErrorFunctionGP(prior_std=0.1) "
                f"for an untested model; got {type(error).__name__}."
            )
        self.stress, self.error = _stress_model(stress), deepcopy(error)
        self.seen, self.unseen = self._conditions()
        self._condition_names = [condition.name for condition in (*self.seen, *self.unseen)]
        error_names = getattr(error, "feature_names_in_", None)
        self.error_names = None if error_names is None else tuple(error_names)
        self.names = self._load_names()
        self.origin = None if origin is None else self._origin(origin)
        self.bounds = None if bounds is None else self._box(bounds)
        counts = {
            "stress": self.stress.n_loads and self.stress.n_loads - len(self.seen),
            "error": getattr(error, "n_features_in_", None),
            "bounds": None if self.bounds is None else len(self.bounds.scale),
            "origin": None if self.origin is None else len(self.origin),
        }
        stated = {name: count for name, count in counts.items() if count is not None}
        if len(set(stated.values())) > 1:
            apart = " Conditions do not count." if self._condition_names else ""
            raise ValueError(
                f"These must all have the same number of loads, but have {stated}.{apart}"
            )
        self.n_loads = next(iter(stated.values()), None)

    def loads_of(self, table: ArrayLike | None) -> Loads:
        """The loads of a user's table of load cases, or the model's own without one."""
        if self.names:
            return Loads(len(self.names), self.names)
        if table is None:
            return Loads(self._count_loads(), None)
        frame = as_frame(table)
        labels = names_of(frame.to_frame().T if isinstance(frame, pd.Series) else frame)
        if labels and (self.unseen or self.stress.takes_names):
            return self._named_loads(labels)
        if self.n_loads:
            return Loads(self.n_loads, None)
        shape = np.shape(frame)
        if len(shape) == 2 or (shape and (self.stress.load_counts or self._condition_names)):
            return Loads(self._width(max(shape[-1] - len(self._condition_names), 1)), None)
        one_number = np.size(frame) == 1 and not self.stress.loads_read
        return Loads(1 if one_number else self._count_loads(), None)

    def _count_loads(self) -> int:
        """The number of loads, where no table of them shows it."""
        count = self.n_loads or self.stress.loads_read
        if count is None:
            raise ValueError(
                "The stress function does not show how many loads it takes. Give the loads as a "
                "table of shape (n, d), or state d with envelope(origin=[0, 0]), one zero a load."
            )
        return count

    def _width(self, given: int) -> int:
        """How many loads a function takes, from a table that offers it so many."""
        read = self.stress.loads_read
        if read and read < given:
            try:
                self.stress(np.ones((1, given)))
            except ValueError:
                return read
            warn(
                f"The loads have {given} columns, but the stress function reads only the first "
                f"{read}.",
                "unread_loads",
                "If that is meant, say so with envelope(origin=...), one value a load.",
            )
        return max(given, read or 1)

    def _named_loads(self, labels: tuple[str, ...]) -> Loads:
        """A table's columns that are not conditions, in its own order."""
        names = tuple(label for label in labels if label not in self._condition_names)
        unseen = [condition.name for condition in self.unseen]
        size = self.n_loads or self._width(len(names))
        if self.seen or len(names) != size or not set(unseen) <= set(labels):
            also = f" and the conditions {unseen}" if unseen else ""
            raise ValueError(
                f"The columns are {list(labels)}, but the limit state takes {size} load(s){also}. "
                "Pass exactly those columns."
            )
        if self.n_loads and (named := self.stress.of_loads(names)) is not self.stress:
            probe = 1 + np.arange(size, dtype=np.float64)[None]
            if not np.allclose(named(probe)[0], self.stress(probe)[0], rtol=1e-9, atol=0):
                raise ValueError(
                    f"The columns {list(names)} are not in the stress model's own order, in which "
                    "the origin, the bounds or the error are read. Name the loads with "
                    "with_loads(names), or give the origin as a mapping."
                )
        return Loads(size, names)

    def _conditions(self) -> tuple[tuple[Condition, ...], tuple[Condition, ...]]:
        """Those that the stress model reads, at its own columns, and those that it does not."""
        trend, inputs = self.material.trend, self.stress.names or ()
        seen, unseen = {c.column: c for c in self.stress.conditions}, []
        for condition in trend.space.conditions if trend else ():
            if condition.name in inputs:
                column = inputs.index(condition.name)
                seen[column] = _shared(replace(condition, column=column), seen.get(column))
            else:
                unseen.append(condition)
        if inputs and len(seen) == len(inputs):
            raise ValueError(
                f"The stress model's columns {list(inputs)} are all conditions of the strength. At "
                "least one must be a load: give the loads other names."
            )
        ordered = tuple(seen[column] for column in sorted(seen))
        if isinstance(self.stress, FunctionStress) and any(c.words for c in ordered):
            raise ValueError(
                "A stress function takes numbers, but it names a condition that is text. Make one "
                "limit state for each word, with strength.at(...)."
            )
        self.stress.conditions = ordered
        return ordered, tuple(unseen)

    def _load_names(self) -> Names:
        own = tuple(name for name in self.stress.names or () if name not in self._condition_names)
        if self.error_names and (held := set(self.error_names) & set(self._condition_names)):
            raise ValueError(
                f"The error was fitted on {sorted(held)}, which it took for a load. Fit it on the "
                "loads alone: it is taken to be the same at every condition."
            )
        if own and self.error_names and set(own) != set(self.error_names):
            raise ValueError(
                f"The stress model's loads are {list(own)}, but the error was fitted on "
                f"{list(self.error_names)}. Give both the same names."
            )
        return own or self.error_names

    def _origin(self, origin: ArrayLike) -> FloatArray:
        """The origin, whose labels name the loads if nothing else does."""
        if not (labelled := labelled_values(origin)):
            return check_origin(origin, np.size(origin))
        given: Any = {
            name: value for name, value in labelled.items() if name not in self._condition_names
        }
        self.names = self.names or tuple(given)
        return check_origin(given, len(given), self.names)

    def _box(self, bounds: Any) -> Polytope:
        """The given range. A table may name the loads in its rows or in its columns."""
        if isinstance(frame := as_frame(bounds), pd.DataFrame):
            if self.names:
                by_load = frame if set(frame.columns) == set(self.names) else frame.T
                bounds = np.transpose(named_in_order(by_load, self.names))
            elif not isinstance(bounds, pd.DataFrame) and names_of(frame):
                self.names, bounds = names_of(frame), frame.T
        return Polytope.box(check_bounds(bounds))


def _stress_model(stress: Any) -> FunctionStress | RegressorStress:
    if hasattr(stress, "predict"):
        return RegressorStress(stress)
    if callable(stress):
        return FunctionStress(stress)
    raise ValueError(
        "stress must be a function of (n, d) loads, a LinearStress or a fitted regressor; "
        f"got {type(stress).__name__}."
    )


def _shared(of_coupons: Condition, of_runs: Condition | None) -> Condition:
    """The coupons' condition, with only the words that the runs have too."""
    if of_runs is None or (of_coupons.words is None and of_runs.words is None):
        return of_coupons
    if of_coupons.words is None or of_runs.words is None:
        raise ValueError(
            f"The coupons have {of_coupons} and the runs have {of_runs}. Give both as numbers, or "
            "both as words."
        )
    run = of_coupons.coded(of_runs.decoded(of_runs.tested))
    if not len(tested := np.intersect1d(of_coupons.tested, run)):
        raise ValueError(f"The coupons have {of_coupons}, but the runs have {of_runs}. Match them.")
    return replace(of_coupons, tested=tested)


def check_strength(strength: Any) -> Material:
    """Refuse what is neither coupons nor one continuous distribution."""
    if isinstance(strength, CouponStrength):
        return material_of(strength)
    known = frozen(strength)
    continuous = isinstance(getattr(known, "dist", None), stats.rv_continuous)
    if not (continuous or (known is not strength and not _is_discrete(strength))):
        raise ValueError(
            "strength must be a CouponStrength or a frozen continuous SciPy distribution, such as "
            f"CouponStrength(values) or scipy.stats.norm(500, 20); got {type(strength).__name__}."
        )
    with np.errstate(invalid="ignore"):
        median = known.ppf(0.5)
    if np.ndim(median) or not np.isfinite(median):
        raise ValueError(
            f"strength must be one distribution with valid parameters, but its median is {median}. "
            "Give single numbers, and a scale above zero."
        )
    return Material({"known": known})


def _is_discrete(variable: Any) -> bool:
    """Whether one of SciPy's random variables has mass at its median."""
    try:
        return bool(np.any(variable.pmf(variable.median()) > 0))
    except (AttributeError, NotImplementedError):
        return False
