"""What the tests showed, in a form that depends on no unit and on no order of rows or columns."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from surrogates.base._conditions import ConditionBasis
from surrogates.base._space import LoadSpace
from surrogates.base._typing import BoolArray, FloatArray, IntArray

_MOST_BATCHES = 200  # more are pooled, which keeps the total variance and the doubt about the mean


@dataclass(frozen=True)
class Observations:
    """One row a specimen. ``x`` holds its loads from the origin, and then its settings."""

    x: FloatArray
    failed: BoolArray
    weights: FloatArray
    batch: IntArray
    before: FloatArray  # the last step that a failed specimen survived
    stepped: BoolArray  # whether it has one

    def __len__(self) -> int:
        return len(self.failed)

    def take(self, rows: IntArray | BoolArray | slice) -> Self:
        return replace(self, **{name: value[rows] for name, value in vars(self).items()})

    def as_outcomes(self) -> tuple[FloatArray, BoolArray, FloatArray]:
        """The rows, outcomes and weights, with each step that was survived as a row of its own."""
        steps = self.take(self.stepped)
        failed = np.append(self.failed, ~steps.failed)
        return np.vstack([self.x, steps.before]), failed, np.append(self.weights, steps.weights)


@dataclass(frozen=True)
class StandardForm:
    """The order and the scale in which the model takes a row of rays and settings."""

    columns: IntArray
    scale: FloatArray
    conditions: ConditionBasis

    def __call__(self, x: FloatArray) -> FloatArray:
        return x[:, self.columns] / self.scale


def coordinates(space: LoadSpace, points: FloatArray) -> FloatArray:
    """Each point's ray, and then its settings."""
    return np.hstack([space.rays(points), space.settings(points)])


def standardise(space: LoadSpace, data: Observations) -> tuple[StandardForm, Observations]:
    """Scale and sort the columns, then sort the rows and merge those that repeat.

    The scale puts the unit sphere, the prior's centre, where it splits the samples as they split.
    """
    d = len(space.loads)
    extent = np.abs(data.x).max(axis=0)
    extent[extent == 0] = extent[d:] = 1.0
    x = data.x / extent
    signature = (data.weights * (1 + data.failed)) @ (x + 3 * x**2) / data.weights.sum()
    # Loads, then numbers, then text, whose codes depend on its words.
    kinds = [0] * d + [1 if c.words is None else 1 + len(c.words) for c in space.conditions]
    columns = np.lexsort([signature.round(9), kinds])
    data = _merged(replace(data, x=x[:, columns], before=(data.before / extent)[:, columns]), d)

    x, failed, weights = data.as_outcomes()
    sizes = np.linalg.norm(x[:, :d], axis=1)
    by_size = np.argsort(sizes)
    ranks = np.cumsum(weights[by_size]) - weights[by_size] / 2
    radius = np.where(columns < d, np.interp(weights[~failed].sum(), ranks, sizes[by_size]), 1.0)
    conditions = ConditionBasis([space.conditions[column - d] for column in columns[d:]])
    batch = pd.factorize(data.batch)[0] % _MOST_BATCHES
    return (
        StandardForm(columns, extent[columns] * radius, conditions),
        replace(data, x=data.x / radius, before=data.before / radius, batch=batch),
    )


def _merged(data: Observations, n_loads: int) -> Observations:
    before = data.before.T if data.stepped.any() else ()
    keys = np.array([data.batch, *before, data.failed, *data.x.T[n_loads:], *data.x.T[:n_loads]])
    order = np.lexsort(keys)
    first = np.flatnonzero(np.append(True, np.diff(keys[:, order]).any(axis=0)))
    return replace(data.take(order[first]), weights=np.add.reduceat(data.weights[order], first))


def pilot(data: Observations, most: int) -> Observations:
    """An even selection from each outcome, in which a rare outcome keeps all its rows."""
    if len(data) <= most:
        return data
    rows, strides = [], []
    for outcome in (np.flatnonzero(~data.failed), np.flatnonzero(data.failed)):
        if count := min(len(outcome), most // 2):
            rows.append(outcome[np.linspace(0, len(outcome) - 1, count).astype(np.intp)])
            strides.append(np.full(count, len(outcome) / count))
    chosen, stride = data.take(np.concatenate(rows)), np.concatenate(strides)
    return replace(chosen, weights=chosen.weights * stride / stride.min())
