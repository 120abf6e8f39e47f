"""Choosing the next runs: the box that holds them, and the batch that removes most variance."""

from collections.abc import Mapping, Set
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.linalg import blas
from scipy.stats import qmc

from surrogates.base._columns import as_frame, labelled_values, positions, values_by_name
from surrogates.base._conditions import Condition
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray, IntArray
from surrogates.base._validation import check_bounds


@dataclass(frozen=True)
class Box:
    """Where runs may be made: a range of each column, or for a condition, some levels."""

    space: LoadSpace
    limits: FloatArray  # (d, 2)
    levels: Mapping[int, FloatArray]  # by column

    @classmethod
    def of(cls, bounds: Any, space: LoadSpace) -> Self:
        """Read ``bounds``: a (low, high) pair a column, in order or by name.

        A condition may instead have one value, or levels: words, a set, or any count of numbers
        but two. A condition that is left out keeps to what was tested.
        """
        entries = _entries(bounds, space)
        levels = {}
        for condition in space.conditions:
            given = _levels(entries[condition.column])
            if given is None:
                continue
            codes = levels[condition.column] = np.unique(condition.coded(given))
            if not len(codes) or not np.isfinite(codes).all() or (condition.words and codes[0] < 0):
                raise ValueError(
                    f"bounds gives {condition.name} the levels {given}, but the runs have "
                    f"{condition}. Choose among those; make the first runs at a new word yourself."
                )
            entries[condition.column] = (0.0, 1.0)
        limits = check_bounds(entries).copy()
        for column, codes in levels.items():
            limits[column] = codes[[0, -1]]
        return cls(space, limits, levels)

    @classmethod
    def before_fit(cls, bounds: Any, origin: Any = None, conditions: Any = None) -> Self:
        """Read ``bounds`` where they are all that is known of the columns."""
        labelled = _labelled_bounds(bounds, None)
        entries = _listed(bounds) if labelled is None else list(labelled.values())
        names, width = labelled and tuple(labelled), len(entries)
        found = tuple(
            Condition.of(k, names[k] if names else f"column {k}", _levels(entries[k]) or entries[k])
            for k in positions(conditions, names or None, width, "conditions")
        )
        space = LoadSpace(np.zeros(width), np.ones(width), names or None, found)
        named = labelled_values(origin) is not None
        return cls.of(entries, space.from_origin(None if named and not names else origin))

    @property
    def ray_limits(self) -> FloatArray:
        """The (n_loads, 2) limits of the loads, measured from the origin."""
        return self.space.rays(self.limits.T).T

    def fill(self, n: int, rng: np.random.Generator) -> FloatArray:
        """Spread ``n`` points evenly over it."""
        shares = even_shares(n, len(self.limits), rng)
        points = self.limits[:, 0] + shares * np.ptp(self.limits, axis=1)
        for column, codes in self.levels.items():
            points[:, column] = codes[(shares[:, column] * len(codes)).astype(np.intp)]
        return points

    def span(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The multiples at which the rays through points of the box enter and leave it."""
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = self.ray_limits.T[:, None, :] / self.space.rays(points)
        return np.nanmax(ends.min(axis=0), axis=1).clip(0), np.nanmin(ends.max(axis=0), axis=1)

    def runs(self, points: FloatArray, as_frame: bool = False) -> Any:
        """Return points as ``suggest`` does: within the box, and as a table if it holds words."""
        return self.space.result(np.clip(points, *self.limits.T), as_frame)


class GreedyDesign:
    """Picks that each most reduce the summed variance of some targets, given the picks before.

    Targets and candidates are rows of a linear model in standard normal weights, so this is a
    greedy A-optimal design.
    """

    def __init__(self, targets: FloatArray) -> None:
        self._targets, self._covariance = targets, np.eye(targets.shape[1])

    def pick(self, rows: FloatArray, information: FloatArray, count: int) -> IntArray:
        """Choose ``count`` of these candidates. A run at one would measure its row so precisely."""
        weighted = np.asfortranarray(rows @ self._covariance)
        cross = np.asfortranarray(weighted @ self._targets.T)
        variance = np.einsum("ij,ij->i", weighted, rows)
        picks: list[int] = []
        for _ in range(count):
            gain = information / (1 + information * variance)
            worth = gain * np.einsum("ij,ij->i", cross, cross)
            worth[picks] = -np.inf
            best = int(worth.argmax())
            direction = self._covariance @ rows[best]
            shared = rows @ direction
            self._covariance -= gain[best] * np.outer(direction, direction)
            cross = blas.dger(-gain[best], shared, cross[best].copy(), a=cross, overwrite_a=True)
            variance = np.maximum(variance - gain[best] * shared**2, 0.0)
            picks.append(best)
        return np.array(picks, dtype=np.intp)


def even_shares(n: int, width: int, rng: np.random.Generator) -> FloatArray:
    """Spread ``n`` points evenly over the unit cube."""
    return qmc.Sobol(width, rng=rng).random_base2(int(n - 1).bit_length())[:n]


def _entries(bounds: Any, space: LoadSpace) -> list[Any]:
    """What ``bounds`` gives for each column."""
    tested = {
        c.column: c.tested[[0, -1]] if c.words is None else c.decoded(c.tested)
        for c in space.conditions
    }
    labelled = _labelled_bounds(bounds, space.names)
    if labelled is not None and space.names is not None:
        omitted = {space.names[column]: values for column, values in tested.items()}
        return values_by_name(omitted | labelled, space.names, "bounds")
    entries = _listed(bounds) if labelled is None else list(labelled.values())
    if len(entries) == len(space.loads):
        for column, values in tested.items():
            entries.insert(column, values)
    if len(entries) != space.width:
        raise ValueError(
            f"bounds must have shape ({space.width}, 2), one row a load; got {len(entries)} row(s)."
        )
    return entries


def _labelled_bounds(bounds: Any, names: tuple[str, ...] | None) -> dict[str, Any] | None:
    """A table of bounds may name the loads in its columns or in its rows."""
    if not isinstance(bounds, Mapping) and isinstance(frame := as_frame(bounds), pd.DataFrame):
        in_columns = set(frame.columns) <= set(names) if names else frame.shape[1] != 2
        bounds = frame if in_columns else frame.T
    return labelled_values(bounds)


def _listed(bounds: Any) -> list[Any]:
    if isinstance(bounds, Mapping):
        return list(bounds.values())
    table = as_frame(bounds)
    table = table.to_numpy() if isinstance(table, pd.DataFrame) else table
    rows = list(table) if np.iterable(table) else [table]
    return rows if any(np.iterable(row) for row in rows) else [rows]


def _levels(entry: Any) -> list[Any] | None:
    """The levels that an entry of ``bounds`` holds a condition to; None for a range."""
    values = [entry] if isinstance(entry, str) or not np.iterable(entry) else list(entry)
    is_pair = len(values) == 2 and not isinstance(entry, Set) and values[0] != values[1]
    return None if is_pair and not any(isinstance(v, str | bool) for v in values) else values
