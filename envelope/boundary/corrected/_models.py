"""The model that tests correct: a fitted envelope, or a function that gives failure indices."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from envelope.boundary.core import ONLY_MODE, Boundary, Level, Tests, first_crossing
from surrogates.base._space import LoadSpace
from surrogates.base._thresholds import NEVER_FAILS
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import collected
from surrogates.radial._correction import Prediction

_SURE = 0.95  # the confidence at which a model's own uncertainty is read
_WIDEST_STD = 1.0
_REMEMBERED = 4


class Model(ABC):
    """Predictions in a load space. An answer asks about the same loads several times over."""

    space: LoadSpace
    tests = Tests()
    modes: list[str]

    def __init__(self) -> None:
        self._latest: dict[bytes, Prediction] = {}

    @abstractmethod
    def _predict(self, points: FloatArray) -> Prediction: ...

    def predict(self, points: FloatArray) -> Prediction:
        """Return what the model says of non-zero loads."""
        latest, key = self._latest, points.tobytes()
        if key not in latest:
            with collected(), np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                latest = dict([*latest.items()][1 - _REMEMBERED :]) | {key: self._predict(points)}
            self._latest = latest
        return latest[key]

    def along(self, rays: FloatArray, settings: FloatArray) -> Prediction:
        """The same, for rays at some settings."""
        points = np.tile(self.space.origin, (len(rays), 1))
        points[:, self.space.loads] += rays
        for condition, values in zip(self.space.conditions, settings.T, strict=True):
            low, high = condition.tested[[0, -1]]
            numbers = (low * (1 - values) + high * (1 + values)) / 2
            points[:, condition.column] = numbers if condition.words is None else values
        return self.predict(points)

    def capacities(self) -> FloatArray:
        """Return the size at which each load alone fails, or else the space's own scale."""
        space, scale = self.space, self.space.scale[self.space.loads]
        middle = [0.0 if c.words is None else c.tested[0] for c in space.conditions]
        axes = np.vstack([np.diag(scale), -np.diag(scale)])
        reserve, found, _, _ = self.along(axes, np.tile(middle, (len(axes), 1)))
        reserve = np.where(found & np.isfinite(reserve), reserve, np.inf).min(axis=1).reshape(2, -1)
        met = np.isfinite(reserve)
        return scale * np.exp(np.where(met, reserve, 0.0).sum(axis=0) / met.sum(axis=0).clip(1))


class EnvelopeModel(Model):
    """A fitted envelope: each mode's median boundary, its uncertainty and its scatter."""

    def __init__(self, boundary: Boundary) -> None:
        super().__init__()
        self.boundary, self.space, self.tests = boundary, boundary.space, boundary.tests
        self._modes = boundary.modes()
        self.modes = list(self._modes)

    def _predict(self, points: FloatArray) -> Prediction:
        columns, one_std = [], float(special.ndtr(-1))
        for mode in self._modes.values():
            median, found = crossing = mode.crossing(points, Level(0.5, 0.5))
            bound, weak = (
                np.log(median / mode.crossing(points, level).factor)
                for level in (Level(0.5, _SURE), Level(one_std, 0.5))
            )
            std = np.nan_to_num(bound / special.ndtri(_SURE)).clip(0, _WIDEST_STD)
            scatter = np.nan_to_num(weak).clip(0, _WIDEST_STD)
            reserve = np.where(mode.never_fails(points, crossing), np.inf, np.log(median))
            columns.append((reserve, found, std, scatter))
        return Prediction(*(np.column_stack(part) for part in zip(*columns, strict=True)))


class FunctionModel(Model):
    """A function of all the columns that gives one failure index a mode, which is 1 at failure."""

    def __init__(self, function: Callable[[Any], Any], space: LoadSpace, start: FloatArray) -> None:
        super().__init__()
        if space.load_names and hasattr(function, "with_loads"):
            function = function.with_loads(space.load_names)
        self._function, self.space = function, space
        indices, names = self._evaluate(np.atleast_2d(space.starts(start)))
        numbered = [f"mode {k}" for k in range(indices.shape[1])]
        self.modes = names or (numbered if len(numbered) > 1 else [ONLY_MODE])
        if not (indices < 1).all():
            raise ValueError(
                "model is already 1 or more at the origin. A function must give failure indices: "
                "below 1 where the part is safe, and 1 at failure."
            )

    def _evaluate(self, points: FloatArray) -> tuple[FloatArray, list[str]]:
        """The (n, modes) indices, and the modes' names if they have any."""
        given = self._function(self.space.table(points) if self.space.has_words else points.copy())
        names = []
        if isinstance(given, Mapping | pd.DataFrame):
            names, given = list(map(str, given)), np.column_stack([given[name] for name in given])
        indices = np.asarray(given, dtype=np.float64)
        if indices.ndim not in (1, 2) or len(indices) != len(points):
            raise ValueError(
                f"model must return failure indices of shape ({len(points)},) or ({len(points)}, "
                f"modes) for loads of shape {points.shape}; it returned shape {indices.shape}."
            )
        indices = indices.reshape(len(points), -1)
        if (missing := np.isnan(indices).any(axis=1)).any():
            raise ValueError(
                f"model returned NaN at the load {points[missing][0].tolist()}. It must give a "
                "failure index for every load between the origin and failure."
            )
        return indices, names

    def _predict(self, points: FloatArray) -> Prediction:
        """Each ray is searched once for each mode, with the mode's number as a further column."""
        space, count = self.space, len(self.modes)
        size = np.abs(space.rays(points) / space.scale[space.loads]).max(axis=1)
        ends = np.c_[
            space.along(points, 1 / size).repeat(count, axis=0),
            np.resize(range(count), size.size * count),
        ]
        starts = ends.copy()
        starts[:, space.loads] = space.origin[space.loads]
        factors = first_crossing(self._excess, starts, ends, steps=8).factor.reshape(-1, count)
        found = factors < NEVER_FAILS
        reserve = np.where(found, np.log(factors / size[:, None]), np.inf)
        return Prediction(reserve, found, np.zeros(found.shape), np.zeros(found.shape))

    def _excess(self, rows: FloatArray) -> FloatArray:
        """The index less 1. The search for a mode that never fails ends far beyond any load."""
        space, points, modes = self.space, rows[:, :-1], rows[:, -1].astype(np.intp)
        lost = np.abs(space.rays(points) / space.scale[space.loads]).max(axis=1) > 2 * NEVER_FAILS
        return np.where(lost, 1.0, self._evaluate(points)[0][np.arange(len(rows)), modes] - 1)
