"""The directions and conditions at which a result states its tolerances and its boundary."""

from collections.abc import Sequence
from itertools import combinations, product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from envelope.boundary.core import Boundary, boundary_of, level_of
from envelope.study.result._cases import plain
from envelope.study.result._record import NO_LOAD, REFERENCE_CONFIDENCE, Case, Tolerance
from envelope.study.routes._fitted import Fitted
from surrogates.base._conditions import Condition
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import warn

_FOR_INFINITY = 1e30  # which JSON lacks
_FEW = 6  # with no more combinations of conditions than this, each is shown
_STEPS = 9  # tried on the way from the end of a range to its middle
_MOST_EXTRA = 8  # directions, beside the axes
_APART = np.cos(np.radians(10))


def tolerances(fitted: Fitted) -> list[Tolerance]:
    """One record for each direction and condition."""
    whole = boundary_of(fitted.envelope)
    named = _directions(fitted)
    rows = [row for coded in _shown_conditions(whole) for row in _at(fitted, named, coded)]
    if endless := dict.fromkeys(row.direction for row in rows if row.never_fails):
        warn(
            f"The model predicts no failure at any load towards {', '.join(endless)}, so it "
            "misses the way in which the part fails there.",
            "never_fails",
            "Do not use it for such loads.",
        )
    return rows


def boundary_table(fitted: Fitted, cases: Sequence[Case]) -> pd.DataFrame:
    """Loads on the boundary, and whether each was found.

    They go round each plane of two loads. With more loads those planes miss most of the boundary,
    so the directions of the tolerances and of ``cases`` are added.
    """
    whole, level = boundary_of(fitted.envelope), level_of(fitted.envelope)
    n_loads = len(whole.space.loads)
    angles = np.radians(np.arange(0, 360, 2 if n_loads == 2 else 10))
    circle = np.column_stack([np.cos(angles), np.sin(angles)]).round(15)
    rays = [circle @ np.eye(n_loads)[list(pair)] for pair in combinations(range(n_loads), 2)]
    if n_loads != 2:
        rays.append(np.array(list(_directions(fitted).values())))
    if n_loads > 2 and cases:
        loads = whole.space.loads
        aimed = np.array([case.loads for case in cases]) - whole.space.origin[loads]
        rays.append(aimed[aimed.any(axis=1)] / whole.space.scale[loads])
    tables = []
    for coded in _shown_conditions(whole):
        view = whole.at(coded)
        through = view.space.origin + np.vstack(rays) * view.space.scale
        factor, found = view.crossing(through, level)
        table = pd.DataFrame(view.space.along(through, factor) + 0.0, columns=view.space.names)
        for condition, value in zip(
            whole.space.conditions, _as_given(whole.space, coded), strict=True
        ):
            table[condition.name] = value
        table.insert(table.shape[1], "boundary_found", found, allow_duplicates=True)
        tables.append(table)
    return pd.concat(tables)


def _at(fitted: Fitted, named: dict[str, FloatArray], coded: FloatArray) -> list[Tolerance]:
    whole, level = boundary_of(fitted.envelope), level_of(fitted.envelope)
    view = whole.at(coded)
    through = view.space.origin + np.array(list(named.values())) * view.space.scale

    def factors(boundary: Boundary, confidence: float | None) -> FloatArray:
        at = level if confidence == level.confidence else level.at(confidence)
        return boundary.crossing(through, at).factor.clip(max=_FOR_INFINITY)

    factor, found = view.crossing(through, level)
    factor = np.where(factor < NO_LOAD, 0.0, factor.clip(max=_FOR_INFINITY))
    loads = view.space.along(through, factor)
    columns: dict[str, Any] = {
        "direction": np.array(list(named)),
        "loads": loads,
        "boundary_found": found,
        "through": through,
        "reserve_factor": factor,
    }
    if level.confidence is None:
        columns["confident_factor"] = factors(view, REFERENCE_CONFIDENCE)
    else:
        columns["predictive_factor"] = factors(view, None)
    if fitted.before is not None and fitted.error is not None:
        columns["untested_factor"] = factors(boundary_of(fitted.before).at(coded), level.confidence)
        columns["error_mean"], columns["error_std"] = fitted.error.predict(
            pd.DataFrame(loads, columns=view.space.names), return_std=True
        )
    for name, values in view.details(through, factor, level).items():
        columns[name] = np.array([plain(value) for value in values], dtype=object)
    shared: dict[str, Any] = {"conditions": _as_given(whole.space, coded)}
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [Tolerance(**dict(zip(columns, row, strict=True)), **shared) for row in rows]


def _directions(fitted: Fitted) -> dict[str, FloatArray]:
    """Named rays in units of each load's size: tested paths, axes, diagonals, then the data's."""
    whole = boundary_of(fitted.envelope)
    names, (ends, failures) = whole.space.load_names or (), _tested_rays(fitted, whole.space)
    signs = {"+": 1.0, "−": -1.0}
    paths = _spread(ends, [], _MOST_EXTRA) if len(names) > 1 else []
    rays = {f"Tested path {k}": ray for k, ray in enumerate(paths, 1)}
    for name, axis in zip(names, np.eye(len(names)), strict=True):
        rays |= {f"{mark}{name}": sign * axis for mark, sign in signs.items()}
    if len(names) == 2:
        for first, second in ("++", "−+", "−−", "+−"):
            diagonal = np.array([signs[first], signs[second]])
            if _spread([diagonal], paths, 1):
                rays[f"{first}{names[0]} {second}{names[1]}"] = diagonal
    if failures and not (len(names) == 2 and np.ptp(np.sign(failures), axis=0).max() == 2):
        most = max(_MOST_EXTRA // len(_shown_conditions(whole)), 2)
        extra = _spread(failures, list(rays.values()), most)
        rays |= {f"Sampled {k}": ray for k, ray in enumerate(extra, 1)}
    return rays


def _tested_rays(fitted: Fitted, shared: LoadSpace) -> tuple[list[FloatArray], list[FloatArray]]:
    """The end of each element test's path, and each failure (or, with none, each run)."""
    ends, failures = [], []
    for mode in fitted.modes.values() or [fitted]:
        boundary = boundary_of(mode.envelope)
        tests, names = boundary.tests, boundary.space.names or ()
        columns = [names.index(name) for name in shared.load_names or ()]
        origin, scale = shared.origin[shared.loads], shared.scale[shared.loads]
        for path in tests.load_paths:
            ends.append(max((path[:, columns] - origin) / scale, key=np.linalg.norm))
        if tests.points is not None and tests.failed is not None:
            points = tests.points[tests.failed] if tests.failed.any() else tests.points
            failures += list((points[:, columns] - origin) / scale)
    return ends, failures


def _spread(candidates: Any, taken: list[FloatArray], most: int) -> list[FloatArray]:
    """Choose candidates one by one, each the farthest in angle from those taken so far."""
    rays = np.array(candidates, dtype=np.float64, ndmin=2)
    rays = rays[rays.any(axis=1)]
    units = rays / np.linalg.norm(rays, axis=1, keepdims=True)
    nearest = np.full(len(units), -1.0)
    for ray in taken:
        nearest = np.maximum(nearest, units @ ray / np.linalg.norm(ray))
    chosen: list[FloatArray] = []
    while len(chosen) < most and len(units) and nearest.min() < _APART:
        chosen.append(units[nearest.argmin()])
        nearest = np.maximum(nearest, units @ chosen[-1])
    return chosen


def _shown_conditions(boundary: Boundary) -> FloatArray:
    """Coded conditions, a row each: all that were tested or, of many, the middle and each end."""
    space, tests = boundary.space, boundary.tests
    # The tests of several modes have no outcomes, and their conditions may be mere fillers.
    points = None if tests.failed is None else tests.points
    if not space.conditions:
        return np.empty((1, 0))
    middle = np.array([_middle(condition, points) for condition in space.conditions])
    if points is not None:
        tested = np.unique(points[:, [c.column for c in space.conditions]], axis=0)
    elif prod(len(c.tested) for c in space.conditions) <= _FEW**3:
        tested = _within(space, list(product(*(c.tested for c in space.conditions))))
    else:
        tested = np.empty((0, len(middle)))
    if 0 < len(tested) <= _FEW:
        return tested
    if len(tested) and not len(_within(space, [middle])):
        spans = [np.ptp(c.tested) or 1.0 for c in space.conditions]
        middle = tested[np.abs((tested - middle) / spans).sum(axis=1).argmin()]
    rows = [middle]
    for k, condition in enumerate(space.conditions):
        for values in _ends(condition, middle[k]):
            way = np.tile(middle, (len(values), 1))
            way[:, k] = values
            rows += list(_within(space, way)[:1])
    return np.unique(rows, axis=0)


def _as_given(space: LoadSpace, coded: FloatArray) -> list[Any]:
    """One row of coded conditions, as numbers and words."""
    return [c.decoded(coded[k : k + 1]).tolist()[0] for k, c in enumerate(space.conditions)]


def _middle(condition: Condition, points: FloatArray | None) -> float:
    values = condition.tested if points is None else np.sort(points[:, condition.column])
    return float(values[(len(values) - 1) // 2])


def _ends(condition: Condition, middle: float) -> list[FloatArray]:
    """Values to try in turn: each word, or the tested values from each end towards the middle."""
    tested = condition.tested
    if condition.words is not None:
        return list(tested[:, None])
    ways = tested[tested <= middle], tested[tested >= middle][::-1]
    return [way[:: 1 + len(way) // _STEPS] for way in ways]


def _within(space: LoadSpace, rows: Any) -> FloatArray:
    points = np.tile(space.origin, (len(rows), 1))
    points[:, [condition.column for condition in space.conditions]] = rows
    return np.asarray(rows)[space.tested(points)]
