"""Whether a row holds a statistic of other rows."""

import re
from collections.abc import Iterable
from enum import IntEnum

import numpy as np

from envelope.io.tables._cells import Cells
from envelope.io.tables.parsing._numbers import loose_number
from envelope.names._spelling import words
from surrogates.base._typing import FloatArray, IntArray

_ROUND = 50  # in steps of the last digit, so that one measured value in fifty is round by chance


class Holds(IntEnum):
    """What a row holds of some other rows."""

    NOTHING = 0
    ONE_OF_THEM = 1  # an extreme, the median, the range or the count: easily so by chance
    SCATTER = 2  # a measure of scatter, or the sum
    MEAN = 3


class Statistics:
    """The measured columns of a table, to compare single rows with."""

    def __init__(self, table: Cells, measured: list[str]) -> None:
        self._cells = [table.text(name) for name in measured]
        self._values = [table.loose_numbers(name) for name in measured]
        self._steps = [
            np.median([_step(c) for c in cells[:50] if c] or [0]) for cells in self._cells
        ]

    def has_numbers(self, row: int) -> bool:
        """Say whether a row has a number, with or without marks, in any measured column."""
        return any(re.search(r"\d", cells[row]) for cells in self._cells)

    def has_outcome(self, row: int) -> bool:
        """Say whether a row has 0 or 1 in a column that holds nothing else."""
        return any(np.isin(own, (0, 1)).all() for own in self._values if own[row] in (0, 1))

    def is_telling(self, row: int) -> bool:
        """Say whether a row would hardly match a statistic by chance, as a common value would."""
        return any(
            np.sum(values == values[row]) <= 2
            and 15 * _step(re.sub(r"[.,]0+$", "", cells[row])) < np.nanstd(values)
            for cells, values in zip(self._cells, self._values, strict=True)
            if np.isfinite(values[row])
        )

    def is_unlike(self, row: int) -> bool:
        """Say whether a row's numbers all lie beyond those of the others, as a limit's would."""
        return all(
            own[row] in (np.nanmin(own), np.nanmax(own)) and np.sum(own == own[row]) == 1
            for own in self._values
            if np.isfinite(own[row])
        )

    def is_common(self, row: int) -> bool:
        """Say whether each of a row's numbers stands on several other rows too."""
        return all(np.sum(own == own[row]) > 3 for own in self._values if np.isfinite(own[row]))

    def is_finer(self, row: int) -> bool:
        """Say whether a row has more decimals than any other, as a calculated one may."""
        return any(
            0 < _step(cells[row]) < min(map(_step, cells[:row] + cells[row + 1 :]), default=0) / 5
            for cells in self._cells
        )

    def is_round(self, row: int) -> bool:
        """Say whether a row's numbers are rounder than most, as specified ones are."""
        rounder = [
            (np.abs(np.remainder(own / (_ROUND * step) + 0.5, 1) - 0.5) < 1e-6)
            for own, step in zip(self._values, self._steps, strict=True)
            if step and np.isfinite(own[row])
        ]
        return all(own[row] for own in rounder) and any(own.mean() < 0.4 for own in rounder)

    def is_as_named(self, row: int, label: str, groups: Iterable[IntArray]) -> bool:
        """Say whether a row's every number is the extreme or the like that its label names."""
        kinds = [
            k for k, form in _NAMED.items() if any(re.fullmatch(form, w) for w in words(label))
        ]
        columns = [
            (c[row], own) for c, own in zip(self._cells, self._values, strict=True) if c[row]
        ]
        columns = [(cell, own) for cell, own in columns if re.search(r"\d", cell)]

        def agrees(cell: str, others: FloatArray) -> bool:
            if len(others := others[~np.isnan(others)]) < 2:
                return False
            return bool(
                abs(_statistics(others)[kinds[0]] - loose_number(cell)) <= 0.51 * _step(cell)
            )

        return bool(len(kinds) == 1 and columns) and any(
            all(agrees(cell, own[rows]) for cell, own in columns) for rows in groups
        )

    def held_by(self, row: int, groups: Iterable[IntArray], *, loosely: bool = False) -> Holds:
        """Compare a row with each group of rows. ``loosely`` allows for their own rounding."""
        best = Holds.NOTHING
        for rows in groups:
            votes, varied = [], False
            for cells, values, step in zip(self._cells, self._values, self._steps, strict=True):
                own, others = loose_number(cells[row]), values[rows][~np.isnan(values[rows])]
                if np.isfinite(own) and len(others) > (1 if loosely else 2):
                    slack = 0.51 * (_step(cells[row]) + loosely * step) + 1e-9 * abs(own)
                    outside = not others.min() <= own <= others.max()
                    near = np.abs(_statistics(others) - own) <= slack
                    votes.append(near & (outside | loosely | (_KINDS != Holds.SCATTER)))
                    varied |= bool(np.ptp(others) and near.any())
            if varied:
                agreed = _KINDS[np.mean(votes, axis=0) > (0.5 if loosely else 0.8)]
                best = max(best, Holds(agreed.max(initial=0)))
        return best


_KINDS = np.array([Holds.MEAN] + [Holds.SCATTER] * 6 + [Holds.ONE_OF_THEM] * 5)
_NAMED = {7: "min(?:imum|imo)?", 8: "max(?:imum|imo)?", 9: "median", 10: "range", 11: "count"}


def _statistics(values: FloatArray) -> FloatArray:
    with np.errstate(all="ignore"):
        mean, std = values.mean(), values.std(ddof=1)
        moments = [mean, values.sum(), std, values.std(), std**2, std / mean, 100 * std / mean]
        others = [values.min(), values.max(), np.median(values), np.ptp(values), len(values)]
    return np.array(moments + others)


def _step(cell: str) -> float:
    """The value of a number's last digit."""
    match = re.search(r"\d+(?:[.,](\d+))?(?:[eE]([+-]?\d{1,2}))?\D*$", cell)
    return 10.0 ** (int(match[2] or 0) - len(match[1] or "")) if match else 1.0
