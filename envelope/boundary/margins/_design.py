"""The next runs: those on the boundary that most reduce its summed variance.

Candidates are rays through the box, each at its predicted point of failure. `GreedyDesign` picks
among them one at a time, from the joint covariance of the contour.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from envelope.boundary.core import Level, RouteBoundary
from envelope.boundary.margins._route import MarginRoute
from surrogates.base._design import Box, GreedyDesign
from surrogates.base._typing import FloatArray

_CANDIDATES, _ROUND = 768, 256
_TWIN_SHARE, _SETTLED = 0.2, 150  # of a batch; and the runs from which scatter is settled
_PRECISION = 1e-4  # of a run with no scatter, as a share of the load


def first_runs(n: int, box: Box, rng: np.random.Generator) -> FloatArray:
    """Fill the box. Conditions reach its ends, because the evidence ends where they do."""
    points = box.fill(n, rng)
    for column in {condition.column for condition in box.space.conditions} - set(box.levels):
        shares = np.argsort(np.argsort(points[:, column])) / max(n - 1, 1)
        points[:, column] = np.interp(shares, [0.1, 0.9], box.limits[column])
    return points


def next_runs(
    routes: Sequence[MarginRoute], n: int, box: Box, rng: np.random.Generator
) -> FloatArray:
    """Choose ``n`` points of the box, greedily, by the fall in the boundary's summed variance."""
    twins = _twins(routes, n, box, rng)
    counts = np.diff([*range(0, n - len(twins), _ROUND), n - len(twins)])
    return np.vstack([*(_round(routes, count, box, rng) for count in counts), twins])


def _twins(routes: Sequence[MarginRoute], n: int, box: Box, rng: np.random.Generator) -> FloatArray:
    """Runs just inside earlier ones, which settle whether what looks like scatter is scatter.

    Where it is, a twin near the boundary tells almost as much as any other run.
    """
    runs = routes[0].mode.runs.points
    if len(runs) > _SETTLED or not any(route.seen for route in routes):
        return runs[:0]
    twins = box.space.along(runs, 1 - rng.uniform(0.002, 0.006, len(runs)))
    allowed = ((twins >= box.limits[:, 0]) & (twins <= box.limits[:, 1])).all(axis=1)
    for column, levels in box.levels.items():
        allowed &= np.isin(twins[:, column], levels)
    utilisation = np.max([route.explored.locate(runs).utilisation for route in routes], axis=0)
    nearest = np.argsort(np.abs(utilisation[allowed] - 1))[:6]
    count = min(int(_TWIN_SHARE * n + rng.random()), 2)
    return twins[allowed][rng.permutation(nearest)[:count]]


def _round(
    routes: Sequence[MarginRoute], count: int, box: Box, rng: np.random.Generator
) -> FloatArray:
    points = _on_boundary(routes, first_runs(_CANDIDATES, box, rng), box)
    utilisation, std = np.array([route.explored.locate(points) for route in routes]).swapaxes(0, 1)
    utilisation = np.nan_to_num(utilisation, posinf=1.0)
    # A run gives every mode's value, but is chosen for the least certain one that may govern.
    may_govern = utilisation + 3 * std + 0.02 >= np.maximum(utilisation.max(axis=0), 0.9)
    chosen = (std * np.where(may_govern, 1.0, 1e-3)).argmax(axis=0)
    order, blocks = np.argsort(chosen, kind="stable"), []
    for index in np.unique(chosen):
        own = chosen == index
        blocks.append(routes[index].explored.correlation_root(points[own]) * std[index, own, None])
    rows = linalg.block_diag(*blocks)
    # The others count a little, so that runs still spread out where no boundary is near.
    targets = rows * np.where(may_govern.any(axis=0), 1.0, 0.03)[order, None]
    noise = np.array([route.seen**2 for route in routes])[chosen[order]]
    noise += np.minimum(_PRECISION**2, 1e-2 * np.mean(rows**2) * rows.shape[1]) + 1e-30
    return points[order][GreedyDesign(targets).pick(rows, 1 / noise, count)]


def _on_boundary(routes: Sequence[MarginRoute], points: FloatArray, box: Box) -> FloatArray:
    """Move along each ray to the first failure. Where runs collapse, stay a little short of it."""
    demand = np.zeros(len(points))
    for route in routes:
        utilisation, std = route.explored.locate(points)
        if (collapsed := np.isinf(route.mode.values)).any():
            utilisation = utilisation + np.hypot(std, route.seen * utilisation)
        if np.any(collapsed & route.mode.weak):  # the envelope is cut back around these
            factor, found = RouteBoundary(route).crossing(points, Level(0.5))
            utilisation = np.maximum(utilisation, found / factor.clip(1e-12))
        demand = np.fmax(demand, utilisation)
    multiple = np.where(np.isfinite(demand), 1 / demand.clip(1e-12), 1.0)
    return box.space.along(points, np.clip(multiple, *box.span(points)))
