"""Conditions, such as a temperature or an environment, and how strength may vary with them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np
import pandas as pd

from surrogates.base._thresholds import CONDITION_SLACK
from surrogates.base._typing import BoolArray, FloatArray, IntArray

UNSEEN = -1.0  # the code of a word that no test had
_CURVES = 5  # basis functions of each numeric condition
_LENGTH_SCALE, _DOMAIN, _WAVES = 1.2, 3.0, 24  # in half-ranges of the condition


@dataclass(frozen=True)
class Condition:
    """One column that rays leave as it is. Text is held as each word's place in ``words``."""

    column: int
    name: str
    tested: FloatArray  # its distinct values, sorted
    words: tuple[str, ...] | None = None

    @classmethod
    def of(cls, column: int, name: str, values: Any) -> Self:
        """Describe a column of numbers or of words. A pandas category counts as words."""
        series = pd.Series(values)
        if series.isna().any():
            raise ValueError(
                f"The condition {name} is missing in row {int(series.isna().argmax())}. Give every "
                "row a value."
            )
        numeric = pd.to_numeric(series.astype(object), errors="coerce").notna()
        text = isinstance(series.dtype, pd.CategoricalDtype) or not numeric.all()
        if text and numeric.mean() > 0.5 and not isinstance(series.dtype, pd.CategoricalDtype):
            raise ValueError(
                f"The condition {name} is mostly numbers, but row {int(numeric.argmin())} holds "
                f"{series.iloc[int(numeric.argmin())]!r}. Correct it, or use a pandas category."
            )
        words = tuple(sorted({_word(value) for value in series.unique()})) if text else None
        condition = cls(column, name, np.empty(0), words)
        return replace(condition, tested=np.unique(condition.coded(series)))

    def coded(self, values: Any) -> FloatArray:
        """Return values as the user gives them, as numbers."""
        if self.words is None:
            try:
                return np.asarray(values, dtype=np.float64)
            except (TypeError, ValueError) as error:
                raise ValueError(f"The condition {self.name} must be a number: {error}.") from error
        rows, distinct = pd.factorize(np.asarray(values, dtype=object))
        codes = {word: float(code) for code, word in enumerate(self.words)}
        return np.array([*(codes.get(_word(value), UNSEEN) for value in distinct), np.nan])[rows]

    def decoded(self, codes: FloatArray) -> Any:
        """The inverse of `coded`, for words that were seen."""
        if self.words is None:
            return codes
        return np.array(self.words, dtype=object)[codes.astype(np.intp)]

    def setting(self, codes: FloatArray) -> FloatArray:
        """Return numbers that run from −1 to 1 over the tested range. Words keep their codes."""
        if self.words is not None:
            return codes
        low, high = self.tested[[0, -1]]
        return (2 * codes - low - high) / (high - low) if high > low else np.zeros(len(codes))

    def covers(self, codes: FloatArray) -> BoolArray:
        """Which values lie within the tested range, or are words that were tested."""
        if self.words is not None:
            return np.isin(codes, self.tested)
        low, high = self.tested[[0, -1]]
        slack = CONDITION_SLACK * (high - low) + 1e-9 * abs(high)
        return (codes >= low - slack) & (codes <= high + slack)

    def __str__(self) -> str:
        """What was tested, as in "T from 20 to 80"."""
        if self.words is not None:
            return f"{self.name} at {', '.join(self.decoded(self.tested))}"
        low, high = self.tested[[0, -1]]
        return f"{self.name} from {low:g} to {high:g}" if high > low else f"{self.name} at {low:g}"


@dataclass(frozen=True)
class ConditionBasis:
    """Features of (n, k) settings, each of a size of about 1, for weights with normal priors.

    Log strength is a linear trend in the conditions, plus a Gaussian process in each, plus a
    smaller change of shape. The process is defined over the whole tested range and not at the
    tested levels alone, so the weights' posterior is uncertain between those levels.
    """

    conditions: Sequence[Condition]

    def trend(self, settings: FloatArray) -> FloatArray:
        """Each numeric setting, and for text a centred indicator of each word."""
        columns = [np.empty((len(settings), 0))]
        for condition, values in zip(self.conditions, settings.T, strict=True):
            if condition.words is not None and len(condition.tested) > 1:
                indicators = values[:, None] == condition.tested
                columns.append(np.sqrt(2) * (indicators - 1 / len(condition.tested)))
            elif len(condition.tested) > 1:
                columns.append(values[:, None])
        return np.hstack(columns)

    def curves(self, settings: FloatArray) -> FloatArray:
        """Each numeric condition's departure from its trend, the smoothest function first.

        With weights of unit variance it is a Matérn 5/2 process that is pinned to zero at both
        ends of the tested range, and has a standard deviation of 1 midway.
        """
        parts = [_bridge(settings[:, index]) @ _projection() for index in self._curved]
        return np.hstack([np.empty((len(settings), 0)), *parts])

    @property
    def curve_owners(self) -> IntArray:
        """The condition to which each column of `curves` belongs."""
        return np.repeat(self._curved, _CURVES).astype(np.intp)

    def joint(self, settings: FloatArray, features: FloatArray) -> FloatArray:
        """The change of shape: a few (n, m) features of the direction, times trend and bend."""
        factors = np.hstack([self.trend(settings), self.curves(settings)[:, ::_CURVES] / 2])
        return (factors[:, :, None] * features[:, None, :]).reshape(len(settings), -1)

    @property
    def _curved(self) -> list[int]:
        return [k for k, c in enumerate(self.conditions) if c.words is None and len(c.tested) > 1]


def _word(value: Any) -> str:
    whole = isinstance(value, float) and value.is_integer()
    return str(int(value) if whole else value).strip()


def _bridge(x: FloatArray) -> FloatArray:
    """Sine waves weighted by the Matérn spectrum (Solin and Särkkä 2020), less their chords."""
    frequency = np.pi * np.arange(1, _WAVES + 1) / (2 * _DOMAIN)
    waves = np.sin(np.outer(np.append(x, [-1.0, 1.0]) + _DOMAIN, frequency))
    chords = np.column_stack([1 - x, 1 + x]) / 2 @ waves[-2:]
    return (waves[:-2] - chords) * (5 / _LENGTH_SCALE**2 + frequency**2) ** -1.5


@cache
def _projection() -> FloatArray:
    """From the waves to their leading eigenfunctions over the range."""
    axes = np.linalg.svd(_bridge(np.linspace(-1, 1, 41)))[2][:_CURVES].T
    return axes / np.linalg.norm(_bridge(np.zeros(1)) @ axes)
