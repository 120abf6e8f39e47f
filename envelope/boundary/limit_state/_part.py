"""The three parts of a limit state, checked against each other and evaluated at loads.

`LimitModel` settles the number, the names and the range of the loads. A stress function may take
any number of loads, so a `Part` lays the model out on one set of columns: the stress model's own,
and then any further conditions.
"""

from copy import copy, deepcopy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from envelope.boundary.core import Source, first_crossing
from envelope.boundary.limit_state._interference import capacity_of
from envelope.boundary.limit_state._stress import FunctionStress, RegressorStress
from envelope.coupons._strength import CouponStrength, Material, material_of
from envelope.coupons._trend import Trend
from envelope.elements._error_function import ErrorFunctionGP, error_moments
from envelope.probability._scipy import check_parameters, frozen
from surrogates.base._columns import Names, as_frame, labelled_values, named_in_order, names_of
from surrogates.base._conditions import Condition
from surrogates.base._regions import Polytope
from surrogates.base._space import LoadSpace
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.base._validation import check_bounds, check_origin
from surrogates.base._warnings import Diagnostic, warn

_ROWS_AT_ONCE = 20_000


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
    check_parameters(known, "strength")
    return Material({"known": known})


def _is_discrete(variable: Any) -> bool:
    """Whether one of SciPy's random variables has mass at its median."""
    try:
        return bool(np.any(variable.pmf(variable.median()) > 0))
    except (AttributeError, NotImplementedError):
        return False


class Known(NamedTuple):
    """What a search has already worked out for each of its points."""

    stress: FloatArray | None = None  # calculated, by an exact model
    scaling: FloatArray | None = None  # (2, n) the factor on the strength, and its cv


@dataclass(frozen=True)
class _Space(LoadSpace):
    """A load space that also keeps to the combinations of conditions that coupons had."""

    trend: Trend | None = None

    def coupon_conditions(self, points: FloatArray) -> FloatArray:
        columns = {condition.name: condition.column for condition in self.conditions}
        return points[
            :, [columns[c.name] for c in self.trend.space.conditions] if self.trend else []
        ]

    def tested(self, points: FloatArray) -> BoolArray:
        inside = super().tested(points)
        if self.trend is not None and self.trend.space.together is not None:
            inside &= self.trend.space.tested(self.coupon_conditions(points))
        return inside


class Part:
    """The true stress at (n, d) points, in terms of the strength at its reference conditions."""

    def __init__(self, model: LimitModel, loads: Loads) -> None:
        self.material, self.error = model.material, model.error
        self.stress, self.tested = model.stress, hasattr(model.error, "load_paths_")
        self._error_names, self._inputs = model.error_names, loads.size + len(model.seen)
        names = self.stress.names or loads.names
        self.stress = self.stress.of_loads(names)
        unseen = [replace(c, column=self._inputs + k) for k, c in enumerate(model.unseen)]
        if names and len(names) == self._inputs:
            names += tuple(condition.name for condition in unseen)
        else:
            names = None
        conditions = (*map(self._within_runs, model.seen), *unseen)
        start = np.zeros(self._inputs + len(unseen))
        space = _Space(start, self._scale, names, conditions, trend=self.material.trend)
        self.space = space.from_origin(model.origin)
        self.region: Polytope | None = model.bounds
        if self.region is None and isinstance(self.stress, RegressorStress):
            spanned = self.stress.fitted_range(self.space.loads)
            self.region = spanned and spanned.stretched_to(self.space.origin[self.space.loads])

    @property
    def proportional(self) -> bool:
        """Whether the calculated stress grows in proportion along every ray."""
        return self.stress.proportional and not (self.stress.conditions or self.space.origin.any())

    def without(self, source: Source) -> "Part":
        """The same part, with independent coupons or with an exact stress model."""
        part = copy(self)
        if source == "batches":
            part.material = self.material.without_batches()
        else:
            part.error, part.tested, part.stress = None, False, copy(self.stress)
            part.stress.uncertain = False
        return part

    def inputs(self, points: FloatArray) -> FloatArray:
        """The columns that the stress model reads."""
        return points[:, : self._inputs]

    def loads(self, points: FloatArray) -> FloatArray:
        """The columns that are loads."""
        return points[:, self.space.loads] if self.space.conditions else points

    def calculated(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The stress model's stress, and its standard deviation."""
        return self.stress(self.inputs(points))

    def scaling(self, points: FloatArray) -> FloatArray:
        """The (2, n) factor by which conditions scale the strength, and its cv."""
        material = self.material
        if material.trend is None:
            return np.broadcast_to([[material.factor], [material.cv]], (2, len(points)))
        return np.array(material.trend(self.space.coupon_conditions(points)))

    def error_loads(self, loads: FloatArray) -> FloatArray:
        """Loads, or one value a load, in the order in which the error was fitted."""
        names = self.space.load_names
        if not (names and self._error_names):
            return loads
        return loads[..., [names.index(name) for name in self._error_names]]

    def error_at(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The error's mean and standard deviation."""
        if self.error is None:
            return np.zeros(len(points)), np.zeros(len(points))
        loads = self.loads(points)
        mean, std = error_moments(self.error, self.error_loads(loads))
        if mean.max(initial=0.0) >= 1:
            raise ValueError(
                f"The error is {mean.max():.3g} at the load {loads[mean.argmax()].tolist()}, which "
                "leaves no true stress. Errors are fractions: write 6% as 0.06."
            )
        return mean, std

    def demand(self, points: FloatArray, known: Known | None = None) -> FloatArray:
        """The (3, n) centre, std and cv of the true stress, over the strength's factor."""
        stress, scaling = known or Known()
        demand = np.empty((3, len(points)))
        for start in range(0, len(points), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            mean, std = self.calculated(points[rows]) if stress is None else (stress[rows], 0.0)
            factor, factor_cv = self.scaling(points[rows]) if scaling is None else scaling[:, rows]
            error, error_std = self.error_at(points[rows])
            gain, cv = (1 - error) / factor, error_std / (1 - error)
            demand[:, rows] = mean * gain, std * gain, np.sqrt(cv**2 + factor_cv**2)
        return demand

    def at_middle(self, loads: FloatArray) -> FloatArray:
        """The points that have these loads, at a central tested value of each condition."""
        points = np.empty((len(loads), self.space.width))
        points[:, self.space.loads] = loads
        for condition in self.space.conditions:
            points[:, condition.column] = condition.tested[len(condition.tested) // 2]
        return points

    def load_paths(self) -> tuple[FloatArray, ...]:
        """The points of each element test."""
        order = np.argsort(self.error_loads(np.arange(len(self.space.loads), dtype=np.float64)))
        return tuple(self.at_middle(p[:, order]) for p in getattr(self.error, "load_paths_", ()))

    def diagnose_stress(self) -> dict[str, Diagnostic]:
        """A regressor's own checks, and what it does not report."""
        if not isinstance(self.stress, RegressorStress):
            return {}
        found = self.stress.diagnose()
        if self.region is None:
            found["stress_range"] = Diagnostic.failure(
                "The stress regressor does not report its fitted range, so extrapolation cannot "
                "be noticed.",
                "Give LimitState the bounds of the runs.",
            )
        return found

    def examine(self, points: FloatArray) -> dict[str, Diagnostic]:
        """Say if loads lie beyond the range of the stress model, or cause much compression."""
        found = {}
        if self.region is not None and (beyond := ~self.region.contains(self.loads(points))).any():
            ranges = ", ".join(f"{low:g} to {high:g}" for low, high in self.region.bounds)
            found["beyond_evidence"] = Diagnostic.failure(
                f"{beyond.sum()} of {len(points)} load case(s) lie outside the range of the stress "
                f"model ({ranges}), so the chance that they fail rests on extrapolation.",
                "Add runs that cover them.",
            )
            points = points[~beyond]
        if self.stress.proportional or not len(points):
            return found
        stress = self.calculated(points)[0]
        if stress.min() < -0.5 * abs(self._median):
            found["negative_stress"] = Diagnostic.failure(
                f"The stress is {stress.min():.4g} at the load "
                f"{self.loads(points)[stress.argmin()].tolist()}, and a negative stress never "
                "fails.",
                "If compression matters, return a magnitude.",
            )
        return found

    @property
    def _median(self) -> float:
        first = next(iter(self.material.families.values()))
        return self.material.factor * capacity_of(first).allowable(0.5, None)

    def _within_runs(self, condition: Condition) -> Condition:
        """A condition that the stress model reads, cut down to the range of its runs."""
        if condition.words or not isinstance(self.stress, RegressorStress):
            return condition
        if (spanned := self.stress.fitted_range(np.array([condition.column]))) is None:
            return condition
        low, high = spanned.bounds[0]
        slack = 1e-9 * max(abs(low), abs(high))
        if low - slack > condition.tested[-1] or high + slack < condition.tested[0]:
            raise ValueError(
                f"The coupons have {condition}, but the runs have it from {low:g} to {high:g}. "
                "Give both in one unit, over ranges that meet."
            )
        return replace(condition, tested=np.unique(condition.tested.clip(low, high)))

    def _scale(self) -> FloatArray:
        """How far each load alone can go before the calculated stress is the median strength."""
        space, scale = self.space, np.ones(self.space.width)
        origin, median = space.origin[space.loads], self._median
        if self.region is not None:
            reach = np.abs(self.region.bounds - origin[:, None]).max(axis=1)
            scale[space.loads] = np.where(reach > 0, reach, 1.0)
            return scale
        axes = np.vstack([np.diag(1 + abs(origin)), -np.diag(1 + abs(origin))])
        factor, found = first_crossing(
            lambda loads: self.calculated(self.at_middle(loads))[0] - median,
            origin,
            origin + axes,
            steps=1,
        )
        reach = np.where(found, factor, 0).reshape(2, -1).max(axis=0) * (1 + abs(origin))
        scale[space.loads] = np.where(reach > 0, reach, reach.max() or 1.0)
        return scale
