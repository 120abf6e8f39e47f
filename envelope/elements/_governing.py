"""Finding the governing location, without visiting those that provably cannot govern."""

import numpy as np

from envelope.elements._criteria import equivalent_stress, everywhere, highest
from envelope.elements._ranking import Groups, Ranking, in_pieces
from surrogates.base._threads import one_blas_thread
from surrogates.base._typing import FloatArray, IntArray

_SLACK = 1e-6  # of the most that a location could reach: far more than the rounding of a stress
_FIRST_BAND = 256
_LOADS_AT_ONCE, _MOST_IN_ONE_PIECE = 20_000, 50_000
# Ranking pays from this many locations, and takes as long as this many loads or calls without it.
_FEWEST_LOCATIONS, _COST_IN_LOADS, _COST_IN_CALLS = 4096, 1000, 10
_FEWEST_TO_GROUP, _LOADS_TO_GROUP = 4096, 1000  # the same for grouping a band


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
