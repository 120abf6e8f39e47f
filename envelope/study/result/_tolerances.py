"""The directions in which a result states its tolerances, and the boundary that it tabulates."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from envelope.boundary.core import Boundary, boundary_of, level_of
from envelope.study.result._conditions import as_given, shown_conditions
from envelope.study.result._design_loads import plain
from envelope.study.routes._fitted import Fitted
from surrogates.base._space import LoadSpace
from surrogates.base._thresholds import NEVER_FAILS
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import warn

REFERENCE_CONFIDENCE = 0.95
NO_LOAD = 1e-6  # a factor on a load's typical size below this is rounding, not a tolerance
_FOR_INFINITY = 1e30  # which JSON lacks
_MOST_EXTRA = 8
_APART = np.cos(np.radians(10))


def tolerances(fitted: Fitted) -> list[dict[str, Any]]:
    """One record a direction and condition. A ``*_factor`` multiplies the way to ``through``."""
    whole = boundary_of(fitted.envelope)
    named = _directions(fitted)
    rows = [row for coded in shown_conditions(whole) for row in _at(fitted, named, coded)]
    if endless := {row["direction"]: 0 for row in rows if row["reserve_factor"] > NEVER_FAILS}:
        warn(
            f"The model predicts no failure at any load towards {', '.join(endless)}, so it "
            "misses the way in which the part fails there.",
            "never_fails",
            "Do not use it for such loads.",
        )
    return rows


def boundary_table(fitted: Fitted) -> pd.DataFrame:
    """Loads on the boundary, round each plane of two loads, and whether each was found."""
    whole, level = boundary_of(fitted.envelope), level_of(fitted.envelope)
    n_loads = len(whole.space.loads)
    angles = np.radians(np.arange(0, 360, 2 if n_loads == 2 else 10))
    circle = np.column_stack([np.cos(angles), np.sin(angles)]).round(15)
    rays = [circle @ np.eye(n_loads)[list(pair)] for pair in combinations(range(n_loads), 2)]
    if n_loads != 2:
        rays.append(np.array(list(_directions(fitted).values())))
    tables = []
    for coded in shown_conditions(whole):
        view = whole.at(coded)
        through = view.space.origin + np.vstack(rays) * view.space.scale
        factor, found = view.crossing(through, level)
        table = pd.DataFrame(view.space.along(through, factor) + 0.0, columns=view.space.names)
        for condition, value in zip(
            whole.space.conditions, as_given(whole.space, coded), strict=True
        ):
            table[condition.name] = value
        table.insert(table.shape[1], "boundary_found", found, allow_duplicates=True)
        tables.append(table)
    return pd.concat(tables)


def _at(fitted: Fitted, named: dict[str, FloatArray], coded: FloatArray) -> list[dict[str, Any]]:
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
    shared = {"conditions": as_given(whole.space, coded)}
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) | shared for row in rows]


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
        most = max(_MOST_EXTRA // len(shown_conditions(whole)), 2)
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
