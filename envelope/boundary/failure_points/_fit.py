"""From checked specimens to a route."""

from dataclasses import replace

import numpy as np

from envelope.boundary.core import LOAD_RESPONSE, Evidence, Tests
from envelope.boundary.failure_points._criterion import UserCriterion
from envelope.boundary.failure_points._diagnostics import check_scatter
from envelope.boundary.failure_points._load_checks import check_loads
from envelope.boundary.failure_points._path_checks import check_paths
from envelope.boundary.failure_points._radius import FailureRadius
from envelope.boundary.failure_points._route import FailureRoute, FailureStrength
from envelope.boundary.failure_points._specimens import Specimens, loaded
from surrogates.base._conditions import ConditionBasis
from surrogates.base._families import Family
from surrogates.base._space import LoadSpace
from surrogates.base._threads import one_blas_thread
from surrogates.base._typing import BoolArray, FloatArray


def fit_route(
    space: LoadSpace,
    points: FloatArray,
    specimens: Specimens,
    criterion: UserCriterion | None,
    families: list[Family],
    *,
    batched: bool,
    told: bool,
) -> FailureRoute:
    """Fit each family. ``told`` says that the user gave the specimens' paths."""
    used = loaded(specimens.rays, specimens.broke)
    _check_enough(specimens)
    sizes = _typical_sizes(specimens.rays[used], criterion)
    scale = space.scale.copy()
    scale[space.loads] = unit = np.where(sizes > 0, sizes, 1.0)
    space = replace(space.measured_on(points[used]), sizes=scale)
    rays, path = specimens.rays / unit, specimens.path / unit
    specimens = replace(specimens, rays=rays, path=path, settings=space.settings(points))
    sides = [specimens.take(rows & used) for rows in _sides(specimens)]
    conditions = ConditionBasis(space.conditions)
    with one_blas_thread():
        models = [FailureRadius(side, unit, criterion, conditions, families) for side in sides]
    strengths = {each.name: FailureStrength(space, models, sizes == 0, each) for each in families}

    batches = min(len(np.unique(side.batch[side.broke])) for side in sides) if batched else None
    names = space.load_names or space.loads.tolist()
    diagnostics = check_loads(specimens, names, told) | check_scatter(models, families[0])
    if not diagnostics[LOAD_RESPONSE].failed:
        diagnostics |= check_paths(specimens, points, strengths[families[0].name])
    held = tuple(space.loads[specimens.held.any(axis=0)].tolist())
    tests = Tests(points, specimens.broke, count=int(used.sum()), batches=batches, held=held)
    return FailureRoute(space, strengths, Evidence(), tests, diagnostics)


def _check_enough(specimens: Specimens) -> None:
    if (failures := specimens.broke.sum()) < 2:
        raise ValueError(
            f"Scatter needs at least 2 specimens that broke; got {failures} among "
            f"{len(specimens.broke)} sample(s). Test more specimens to failure."
        )
    if _measured(specimens).sum() < 2:
        raise ValueError(
            "Fewer than 2 specimens survived a load before they broke, so nothing shows how weak "
            "they were. Start the steps at a lower load."
        )


def _measured(specimens: Specimens) -> BoolArray:
    """The specimens that broke, other than in a step from the origin."""
    return specimens.broke & ~(specimens.stepped & (specimens.path == specimens.rays).all(axis=1))


def _typical_sizes(rays: FloatArray, criterion: UserCriterion | None) -> FloatArray:
    """Each load's root mean square; for one that no specimen carried, the criterion's, or 0."""
    sizes = np.hypot.reduce(np.abs(rays), axis=0) / np.sqrt(len(rays))
    if criterion is not None:
        for column in np.flatnonzero(sizes == 0):
            sizes[column] = criterion.capacity(int(column))
    return sizes


def _sides(specimens: Specimens) -> list[BoolArray]:
    """With one load, tension and then compression if each can stand alone; otherwise all rows."""
    rays, measured = specimens.rays, _measured(specimens)
    sides = [rays[:, 0] > 0, rays[:, 0] < 0]
    if rays.shape[1] == 1 and all(len(np.unique(rays[side & measured])) > 1 for side in sides):
        return sides
    return [np.ones(len(rays), dtype=bool)]
