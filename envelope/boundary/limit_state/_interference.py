"""Stress-strength interference: Pf under an uncertain stress, and the stress that gives a Pf.

A load matters only through three numbers: the ``centre``, ``std`` and ``cv`` of its `Demand`. So
the integrals are tabulated over those, and a million loads cost little more than a thousand.
"""

from collections.abc import Callable
from copy import copy
from typing import Any, Self

import numpy as np
from scipy import special

from envelope.boundary.limit_state._capacity import Capacity, KnownCapacity, capacity_of
from envelope.boundary.limit_state._demand import Demand
from envelope.boundary.limit_state._table import Table
from envelope.probability._roots import solve_increasing
from surrogates.base._typing import FloatArray, IntArray

_ROWS_AT_ONCE = 2000
_SMALL = 0.03  # a relative uncertainty; tables are linear in those below it, logarithmic above
_INDEX_UNIT = 4.0  # likewise for the index of a quantile
_SNAP = 1.0  # in those coded units


class FailureProbability:
    """The predictive Pf of a demand, or the quantile ``confidence`` of the true one.

    ``varying`` says whether its std, and its cv, differ from load to load.
    """

    def __init__(
        self, strength: Any, confidence: float | None, df: float, varying: tuple[bool, bool]
    ) -> None:
        self._capacity = capacity = capacity_of(strength, confidence)
        self._confidence, self._df = confidence, df
        self._unit = abs(capacity.median) + capacity.width
        function, tolerance, matters = self._log_predictive, 2e-4, (np.log(1e-16), np.inf)
        if confidence is not None:
            function, tolerance = self._coded_index, 2e-5
            matters = tuple(np.arcsinh(np.divide(capacity.indices_that_matter, _INDEX_UNIT)))
        snap = [_SNAP, _SNAP * varying[0], _SNAP * varying[1]]
        # Two uncertain factors cost a double integral a point, so their table is coarser.
        self._fine, self._coarse = (
            Table(_in_chunks(function), tolerance * slack, snap, 1 if any(varying) else 3, matters)
            for slack in (1, 30)
        )

    def __call__(self, centre: FloatArray, std: FloatArray, cv: FloatArray) -> FloatArray:
        capacity, certain = self._capacity, not (std.any() or cv.any())
        if certain and (self._confidence is None or isinstance(capacity, KnownCapacity)):
            return capacity.anew().cdf(centre)
        middle = (centre - capacity.median) / self._width(std, cv)
        table = (self._coarse if std.any() and cv.any() else self._fine).anew()
        values = table(*np.arcsinh([middle, std / (self._unit * _SMALL), cv / _SMALL]))
        if self._confidence is None:
            return np.exp(values.clip(max=0))
        return capacity.probability(_INDEX_UNIT * np.sinh(values))

    def _width(self, std: FloatArray, cv: FloatArray) -> FloatArray:
        """Measured in all the widths together, the centre says most of what there is to say."""
        return np.hypot(np.hypot(self._capacity.width, std), self._capacity.median * cv)

    def _decoded(self, *coded: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        middle, first, second = np.sinh(coded)
        std, cv = self._unit * _SMALL * first, _SMALL * second
        return self._capacity.median + self._width(std, cv) * middle, std, cv

    def _log_predictive(self, *coded: FloatArray) -> FloatArray:
        demand = Demand(*self._decoded(*coded), self._df)
        return np.log(_predictive(self._capacity.anew(), demand) + 1e-300)

    def _coded_index(self, *coded: FloatArray) -> FloatArray:
        assert self._confidence is not None
        capacity, demand = self._capacity.anew(), self._decoded(*coded)
        index = _bounding_index(capacity, self._confidence, *demand, self._df)
        return np.arcsinh(index / _INDEX_UNIT)


class CriticalStress:
    """The centre of a demand at which Pf, or its bound, reaches ``pf``, given its std and cv.

    ``varying`` says for each of those two whether it differs from load to load.
    """

    def __init__(
        self,
        strength: Any,
        pf: float,
        confidence: float | None,
        df: float,
        varying: tuple[bool, bool],
    ) -> None:
        self._capacity = capacity_of(strength, confidence, one_index=True)
        self._index = None if confidence is None else np.array([self._capacity.index(pf)])
        self._score = special.ndtri(pf) if confidence is None else -special.ndtri(confidence)
        self._df, self._smallest = df, special.ndtr(-abs(self._score))
        self._allowable = self._capacity.allowable(pf, confidence)
        self.unit = abs(self._allowable) or self._capacity.width
        self._table = Table(
            _in_chunks(self._solve),
            tolerance=2e-6,
            snap=[2.0 * varies for varies in varying],
            reuse=50 if sum(varying) == 1 else 15,
            matters=(-1.0, 10.0),
        )

    def anew(self) -> Self:
        """The same, for a search whose answers must not depend on the searches before it."""
        critical = copy(self)
        critical._table = self._table.anew()
        return critical

    def __call__(self, std: FloatArray, cv: FloatArray) -> FloatArray:
        critical = np.full(len(std), self._allowable)
        unsure = (std > 0) | (cv > 0)
        if unsure.any():
            coded = np.arcsinh([std[unsure] / (self.unit * _SMALL), cv[unsure] / _SMALL])
            critical[unsure] = self.unit * np.sinh(self._table(*coded))
        return critical

    def _solve(self, coded_std: FloatArray, coded_cv: FloatArray) -> FloatArray:
        """The asinh of the critical centre, in units of the allowable."""
        std, cv = self.unit * _SMALL * np.sinh(coded_std), _SMALL * np.sinh(coded_cv)
        width, capacity = np.hypot(self.unit * np.hypot(_SMALL, cv), std), self._capacity.anew()

        def gap(y: FloatArray, rows: IntArray) -> FloatArray:
            centre = self._allowable + width[rows] * np.sinh(y)
            demand = Demand(centre, std[rows], cv[rows], self._df, self._smallest)
            if self._index is None:
                return _score(_predictive(capacity, demand)) - self._score
            index, each = np.repeat(self._index, len(y)), np.arange(len(y))
            return _score(_above(capacity, demand, index, each)) - self._score

        guess = np.arcsinh(0.6 * self._score * np.hypot(self.unit * cv, std) / width)
        root = solve_increasing(gap, guess, np.arange(len(std)), tolerance=1e-9)
        return np.arcsinh((self._allowable + width * np.sinh(root)) / self.unit)


def _predictive(capacity: Capacity, demand: Demand) -> FloatArray:
    return demand.exceeds(lambda x, _: capacity.cdf(x), capacity.knots, np.arange(len(demand)))


def _above(capacity: Capacity, demand: Demand, index: FloatArray, rows: IntArray) -> FloatArray:
    """The chance that the demand of each row exceeds the population quantile of its index."""
    return demand.exceeds(
        lambda x, i: capacity.quantile_cdf(x, index[i]), capacity.quantile_knots(index), rows
    )


def _bounding_index(
    capacity: Capacity,
    confidence: float,
    centre: FloatArray,
    std: FloatArray,
    cv: FloatArray,
    df: float,
) -> FloatArray:
    """The index whose quantile is above the demand with that confidence."""
    demand = Demand(centre, std, cv, df, min(confidence, 1 - confidence))
    score = special.ndtri(confidence)
    low, high = np.arcsinh(capacity.index_limits)
    root = solve_increasing(
        lambda y, rows: -score - _score(_above(capacity, demand, np.sinh(y), rows)),
        np.arcsinh(capacity.index_near(centre + score * np.hypot(centre.clip(0) * cv, std))),
        np.arange(len(centre)),
        limits=(low, high),
        tolerance=1e-7,
    )
    return np.sinh(root)


def _score(probability: FloatArray) -> FloatArray:
    """The normal score, in which these probabilities are close to straight lines."""
    return special.ndtri(np.clip(probability, 1e-300, 1 - 1e-16))


def _in_chunks(function: Callable[..., FloatArray]) -> Callable[..., FloatArray]:
    def chunked(*columns: FloatArray) -> FloatArray:
        parts = np.array_split(np.array(columns), 1 + len(columns[0]) // _ROWS_AT_ONCE, axis=1)
        return np.concatenate([function(*part) for part in parts])

    return chunked
