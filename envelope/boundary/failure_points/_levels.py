"""Finding the loads that a laboratory held, from the failure points alone.

A held load takes a few levels, perhaps with measurement noise, while the others scatter. Three
other things also repeat a load, and are told apart: replicates on a ray, whose loads all scatter
alike; a flat side of the envelope, which is one level with nothing beyond it; and chance.
"""

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from surrogates.base._typing import BoolArray, FloatArray, IntArray

# A load counts as held where this share of its values lie at levels, which are few and which chance
# would give this seldom. A false finding would change the answer for proportional tests.
_SHARE_AT_LEVELS, _MOST_LEVELS, _CHANCE_OF_LEVELS = 0.25, 20, 1e-4
LEVEL_NOISE = 0.03  # a rig holds a load to within this share; strength seldom scatters less
_FLAT_SIDE_SPREAD = 0.35  # the other loads vary by more along a flat side, as scatter does not
_GAPS = (1e-9, 0.003, 0.01, 0.03)  # that may part two levels, as shares of the largest value
_FINEST = 1e-3  # the width that an exact level counts as having
_ROUNDING = 0.08  # values this close, as a share of their size, may differ by their last digit
_MOST = 0.75  # with this share of its values in groups, a load is taken to have no others
_CHOICE = 1.5  # the log of the factor by which picking out each level flatters it


def find_held(rays: FloatArray) -> BoolArray:
    """Which loads of each of (n, n_loads) failure points lie at a level."""
    if rays.shape[1] == 1:
        return np.zeros(rays.shape, dtype=bool)
    largest = np.abs(rays).max(axis=0)
    scaled = rays / np.where(largest > 0, largest, 1.0)
    sizes = np.zeros(rays.shape)
    for column, values in enumerate(scaled.T):
        others = np.delete(scaled, column, axis=1)
        rows = np.flatnonzero((values != 0) & others.any(axis=1))
        if len(rows) > 2:
            sizes[rows, column] = _level_sizes(values[rows], others[rows], values)
    # Where every load repeats, as when one was raised in steps, that which repeats least rose.
    least = np.where(rays != 0, sizes, np.inf).min(axis=1, keepdims=True)
    return sizes > least


def _level_sizes(values: FloatArray, others: FloatArray, column: FloatArray) -> FloatArray:
    """The number of rows at each row's level, or 0, for the grouping least due to chance."""
    order = np.argsort(values)
    values, others = values[order], others[order]
    best, sizes = np.log(_CHANCE_OF_LEVELS), np.zeros(len(values))
    groupings = (_groups(values, gap) for gap in _GAPS)
    distinct = {tuple((rows[0], len(rows)) for rows in groups): groups for groups in groupings}
    for groups in distinct.values():
        if len(groups) > _MOST_LEVELS or sum(map(len, groups)) < _SHARE_AT_LEVELS * len(values):
            continue
        levels = _levels(groups, values, others, column)
        counts = np.array([len(rows) for rows in levels])
        if counts.sum() < _SHARE_AT_LEVELS * len(values):
            continue
        if (chance := _log_chance(levels, values)) < best:
            best, sizes[:] = chance, 0
            sizes[order[np.concatenate(levels)]] = counts.repeat(counts)
    return sizes


def _groups(values: FloatArray, gap: float) -> list[IntArray]:
    """Runs of sorted values that are equal, or else close together and well apart from the rest."""
    gaps = np.r_[np.inf, np.diff(values), np.inf]
    edges = np.flatnonzero(gaps > gap)
    first, end = edges[:-1], edges[1:]
    width, count = values[end - 1] - values[first], end - first
    apart = np.minimum(gaps[first], gaps[end]) > np.minimum(2 * width, 0.05)
    kept = np.where(width <= _GAPS[0], count > 1, (count > 2) & apart)
    if count[kept].sum() < _MOST * len(values):  # among other values, small groups arise by chance
        kept &= count > 3
    return [np.arange(*ends) for ends in zip(first[kept], end[kept], strict=True)]


def _levels(
    groups: list[IntArray], values: FloatArray, others: FloatArray, column: FloatArray
) -> list[IntArray]:
    """The groups in which this load stands still while the others scatter."""
    centres = np.array([values[rows].mean() for rows in groups])
    sizes = np.abs(centres).clip(1e-300)
    noise = np.array([values[rows].std(ddof=1) for rows in groups]) / sizes
    spread = np.array([_spread(others[rows]) for rows in groups])
    kept = noise < np.minimum(LEVEL_NOISE, spread / 2 - 1e-6)

    # Rounding repeats values too, next to one another. Levels may be as close, if they are all.
    gaps = np.r_[np.inf, np.diff(centres), np.inf]
    nearest = np.minimum(gaps[:-1], gaps[1:]) / sizes
    whole = sum(len(rows) for rows in groups if len(rows) > 3) == len(values)
    kept &= (nearest > _ROUNDING) | whole & (nearest < 2 * spread) & (spread < _FLAT_SIDE_SPREAD)
    kept[kept] = [not _on_rays(groups[place], values, others) for place in np.flatnonzero(kept)]

    for side in (1, -1):
        if len(lone := np.flatnonzero(kept & (side * centres > 0))) == 1:
            outermost = np.max(side * column) <= sizes[lone] * (1 + LEVEL_NOISE + 3 * noise[lone])
            wide = (spread[lone] > _FLAT_SIDE_SPREAD) | (noise[lone] > LEVEL_NOISE / 2)
            constant = len(groups[lone[0]]) == len(values) and noise[lone[0]] < _FINEST
            kept[lone] = constant | ~(outermost & wide)
    return [groups[place] for place in np.flatnonzero(kept)]


def _spread(loads: FloatArray) -> float:
    """The scatter of the log size of some loads, among those whose largest has one sign."""
    sizes = np.log(np.linalg.norm(loads, axis=1))
    positive = loads.max(axis=1) > -loads.min(axis=1)
    parts = [part for part in (sizes[positive], sizes[~positive]) if len(part)]
    squares = sum(len(part) * part.var() for part in parts)
    return float(np.sqrt(squares / max(len(sizes) - len(parts), 1)))


def _on_rays(rows: IntArray, values: FloatArray, others: FloatArray) -> bool:
    """Whether specimens have neighbours in direction far closer than those at their level."""
    same_side = values * values[rows[0]] > 0
    points = np.unique(np.c_[values, others][same_side], axis=0)
    own = np.unique(np.c_[values, others][rows], axis=0)
    in_level = KDTree(own[:, 1:]).query(own[:, 1:], k=[2])[0] / np.abs(own[:, :1])
    in_direction = KDTree(points[:, 1:] / points[:, :1]).query(own[:, 1:] / own[:, :1], k=[2])[0]
    return bool(np.mean(in_direction < 0.1 * in_level) > 0.75)


def _log_chance(levels: list[IntArray], values: FloatArray) -> float:
    """About the log chance of such groups among values that are spread evenly over their range."""
    counts, total = np.array([len(rows) for rows in levels]), len(values)
    widths = np.array([max(np.ptp(values[rows]), _FINEST) for rows in levels])
    if counts.sum() < _MOST * total:  # equal values may be rounded as coarsely as their neighbours
        distinct = np.unique(values.round(9))
        places = np.searchsorted(distinct, [values[rows[0]] for rows in levels])
        around = (np.diff(distinct[max(place - 4, 0) : place + 6]) for place in places)
        nearest = [gaps.min(initial=_ROUNDING) for gaps in around]
        widths = np.where(widths > _FINEST, widths, nearest) / max(np.ptp(values), 0.25)
    ways = special.gammaln(total + 1) - special.gammaln(total - counts.sum() + 1)
    ways -= special.gammaln(counts + 1).sum() + special.gammaln(len(counts) + 1)
    return float(ways + np.sum(np.log(counts) + (counts - 1) * np.log(widths) + _CHOICE))
