"""A limit state laid out on columns: the stress model's own, and then any further conditions."""

from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from envelope.boundary.core import Source, first_crossing
from envelope.boundary.limit_state._capacity import capacity_of
from envelope.boundary.limit_state._model import LimitModel, Loads
from envelope.boundary.limit_state._stress import RegressorStress
from envelope.coupons._trend import Trend
from envelope.elements._error_function import error_moments
from surrogates.base._conditions import Condition
from surrogates.base._regions import Polytope
from surrogates.base._space import LoadSpace
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.base._warnings import Diagnostic

_ROWS_AT_ONCE = 20_000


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
