"""The search for the governing location, which skips those that provably cannot govern.

Write the loads as x = W z. Each criterion is at most |F x| for a small matrix F, so a location's
stress is at most reach · |z|, where its reach is the norm of F W. That rules out the parts of a
model that are lightly stressed under every load.

Each criterion is also convex and in proportion to the load. So the stress in a group of similar
locations is at most that of their mean plus radius · |z|, where the radius is the greatest reach
of their differences from the mean. That rules out parts that only other loads stress highly.

Both bounds hold for any W and any groups. Good ones only make them tighter.
"""

from typing import NamedTuple

import numpy as np

from envelope.elements._criteria import bounding_parts, equivalent_stress, everywhere, highest
from surrogates.base._parallel import one_blas_thread
from surrogates.base._typing import FloatArray, IntArray

LOCATIONS_AT_ONCE = 4096  # their stresses fit in the processor's cache
_GROUP_SIZE, _GROUPING_AXES = 512, 6

_SLACK = 1e-6  # of the most that a location could reach: far more than the rounding of a stress
_FIRST_BAND = 256
_LOADS_AT_ONCE, _MOST_IN_ONE_PIECE = 20_000, 50_000
# Ranking pays from this many locations, and takes as long as this many loads or calls without it.
_FEWEST_LOCATIONS, _COST_IN_LOADS, _COST_IN_CALLS = 4096, 1000, 10
_FEWEST_TO_GROUP, _LOADS_TO_GROUP = 4096, 1000  # the same for grouping a band


class Groups(NamedTuple):
    """Sets of locations with similar unit stresses."""

    members: list[IntArray]
    means: FloatArray
    radii: FloatArray


class Ranking:
    """The locations of a model in order of falling reach."""

    def __init__(self, unit: FloatArray, criterion: str) -> None:
        self._unit, self._criterion = unit, criterion
        self._frame = _frame(unit, criterion)
        reach = np.concatenate([self._reach(piece) for piece in in_pieces(unit)])
        self.order = np.argsort(-reach)
        self.reach = reach[self.order]
        self._groups: dict[tuple[int, int], Groups] = {}

    def sizes(self, loads: FloatArray) -> FloatArray:
        """|z| of each load."""
        return np.linalg.norm(np.linalg.solve(self._frame.T, loads.T), axis=0)

    def groups(self, start: int, stop: int) -> Groups:
        """The locations between two ranks, in groups."""
        if (start, stop) not in self._groups:
            band = np.sort(self.order[start:stop])
            members = [np.sort(band[rows]) for rows in _halved(self._features(band))]
            means = np.array([self._unit[group].mean(axis=0) for group in members])
            pairs = zip(members, means, strict=True)
            radii = np.array([self._reach(self._unit[group] - mean).max() for group, mean in pairs])
            self._groups[start, stop] = Groups(members, means, radii)
        return self._groups[start, stop]

    def _reach(self, unit: FloatArray) -> FloatArray:
        """The norm of each F W, or up to 12% more: (Σ σ¹⁶)^(1/16) over its singular values."""
        matrices = self._frame @ bounding_parts(unit, self._criterion)
        gram = matrices.transpose(0, 2, 1) @ matrices
        trace = np.einsum("nii->n", gram)
        gram /= np.where(trace > 0, trace, 1.0)[:, None, None]
        for _ in range(2):
            gram = gram @ gram
        return np.sqrt(trace) * np.einsum("nij,nij->n", gram, gram) ** (1 / 16)

    def _features(self, band: IntArray) -> FloatArray:
        """The unit stresses along the few axes in which they vary most, as (axes, locations)."""
        sample = self._frame @ self._unit[band[:: -(-len(band) // LOCATIONS_AT_ONCE)]]
        axes = np.linalg.eigh(np.cov(sample.reshape(len(sample), -1).T))[1][:, -_GROUPING_AXES:]
        axes = np.kron(self._frame.T, np.eye(6)) @ axes
        flat = self._unit.reshape(len(self._unit), -1)
        return np.concatenate([flat[piece] @ axes for piece in in_pieces(band)]).T


def in_pieces(locations: np.ndarray) -> list[np.ndarray]:
    """Split an array with a row for each location into pieces that fit in the cache."""
    return np.array_split(locations, -(-len(locations) // LOCATIONS_AT_ONCE))


def _halved(features: FloatArray) -> list[IntArray]:
    """Groups of positions, from halving at the median of the widest feature again and again."""
    groups = [np.arange(features.shape[1])]
    while len(groups[0]) > _GROUP_SIZE:
        halves = []
        for rows in groups:
            widest = features[:, rows[:: len(rows) // 64 or 1]].var(axis=1).argmax()
            middle = (len(rows) + 1) // 2
            halves += np.split(rows[features[widest, rows].argpartition(middle)], [middle])
        groups = halves
    return groups


def _frame(unit: FloatArray, criterion: str) -> FloatArray:
    """Wᵀ, from nearly the largest ellipsoid of loads under which no location passes one stress.

    It is the D-optimal design over a sample of locations, by the multiplicative algorithm.
    """
    n_locations, n_loads, _ = unit.shape
    hottest = np.einsum("ndc,ndc->dn", unit, unit).argmax(axis=1)
    sample = np.r_[hottest, 0 : n_locations : -(-n_locations // LOCATIONS_AT_ONCE)]
    parts = bounding_parts(unit[sample], criterion)
    scale = np.abs(parts).max(axis=(0, 2))
    scale[scale == 0] = 1.0
    parts = parts / scale[:, None]
    forms = (parts @ parts.transpose(0, 2, 1)).reshape(len(sample), -1)
    weights, ridge = np.ones(len(sample)), 1e-9 * np.eye(n_loads)
    for _ in range(20):
        mean = (weights @ forms).reshape(n_loads, n_loads) / weights.sum() + ridge
        weights *= forms @ np.linalg.inv(mean).ravel() / n_loads + 1e-6
    return np.linalg.inv(np.linalg.cholesky(mean)) / scale


class GoverningSearch:
    """Keeps a model's ranking of locations, which it makes once enough has been asked of it."""

    def __init__(self) -> None:
        self._ranked: tuple[tuple[str, bytes], Ranking] | None = None
        self._spent = 0.0

    def __call__(
        self, unit: FloatArray, loads: FloatArray, criterion: str
    ) -> tuple[FloatArray, IntArray]:
        """The highest equivalent stress under each load, and the first location that has it."""
        self._spent += len(loads) / _COST_IN_LOADS + 1 / _COST_IN_CALLS
        ranked = len(unit) >= _FEWEST_LOCATIONS and self._spent >= 1
        if not ranked and len(unit) <= _MOST_IN_ONE_PIECE:
            location = highest(unit, loads, criterion)[1]
        else:
            batches = np.array_split(loads, -(-len(loads) // _LOADS_AT_ONCE))
            with one_blas_thread():
                ranking = self._ranking(unit, criterion) if ranked else None
                found = [_Search(unit, batch, criterion).run(ranking) for batch in batches]
            location = np.concatenate(found)
        return equivalent_stress(unit, loads, location, criterion), location

    def _ranking(self, unit: FloatArray, criterion: str) -> Ranking:
        # The stresses and the criterion are public attributes, so they may have been changed.
        sums = np.linspace(1, 2, len(unit)) @ unit.reshape(len(unit), -1)
        fingerprint = criterion, sums.tobytes()
        if self._ranked is None or self._ranked[0] != fingerprint:
            self._ranked = fingerprint, Ranking(unit, criterion)
        return self._ranked[1]


class _Search:
    """The highest stress that each load has met so far, and where."""

    def __init__(self, unit: FloatArray, loads: FloatArray, criterion: str) -> None:
        self.unit, self.loads, self.criterion = unit, loads, criterion
        self.best = np.full(len(loads), -np.inf)
        self.location = np.zeros(len(loads), dtype=np.intp)

    def run(self, ranking: Ranking | None) -> IntArray:
        """Visit ever wider bands of the ranking, each with the loads that it could govern."""
        pending = np.flatnonzero(self.loads.any(axis=1))
        if ranking is None:
            self._visit(np.arange(len(self.unit)), pending)
            return self.location
        sizes, start = ranking.sizes(self.loads), 0
        while pending.size and start < len(self.unit):
            stop = min(max(2 * start, _FIRST_BAND), len(self.unit))
            reach = ranking.reach[start]
            pending = pending[(1 + _SLACK) * reach * sizes[pending] >= self.best[pending]]
            if stop - start >= _FEWEST_TO_GROUP and len(pending) >= _LOADS_TO_GROUP:
                self._visit_groups(ranking.groups(start, stop), pending, sizes[pending], reach)
            else:
                self._visit(np.sort(ranking.order[start:stop]), pending)
            start = stop
        return self.location

    def _visit_groups(
        self, groups: Groups, rows: IntArray, sizes: FloatArray, reach: float
    ) -> None:
        at_means = everywhere(groups.means, self.loads[rows], self.criterion)
        # By convexity, some member of a group has at least the stress of their mean.
        least = at_means.max(axis=0)
        for members, stress, radius in zip(groups.members, at_means, groups.radii, strict=True):
            most = stress + (radius + _SLACK * reach) * sizes
            self._visit(members, rows[most >= np.maximum(least, self.best[rows])])

    def _visit(self, locations: IntArray, rows: IntArray) -> None:
        """Try some loads at some locations, which are in rising order."""
        for piece in in_pieces(locations) if rows.size else ():
            best = self.best[rows]
            stress, found = highest(self.unit[piece], self.loads[rows], self.criterion, best)
            better = (stress > best) | ((stress == best) & (piece[found] < self.location[rows]))
            self.best[rows[better]] = stress[better]
            self.location[rows[better]] = piece[found[better]]
