"""The law: how the response follows from a utilisation that is linear along every ray."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev

from surrogates.base._typing import FloatArray

_BENDS = 14
_DECAY = np.arange(1, _BENDS + 1) ** -2.0
_SERIES = np.vstack([np.zeros(_BENDS), np.diag(_DECAY)])  # Chebyshev coefficients, a column a bend

# The columns of `features`, in groups that share a prior.
GROUPS = {"straight": slice(0, 3), "powers": slice(3, 7), "bends": slice(7, 7 + _BENDS)}
WIDTH = 7 + _BENDS


def features(f: FloatArray) -> FloatArray:
    """A constant, powers of each sign of ``f``, and smooth changes of slope where it is positive.

    Each sign has its own powers, so a mode may be flat, signed or weaker when it is reversed.
    """
    up, down = np.maximum(f, 0.0), np.minimum(f, 0.0)
    bends = up[:, None] * chebyshev.chebvander(squeezed(up), _BENDS)[:, 1:] * _DECAY
    return np.column_stack([np.ones(len(f)), up, down, *_powers(up), *_powers(down), bends])


def evaluate(law: FloatArray, f: FloatArray) -> FloatArray:
    """``features(f) @ law``, for ``f`` of any shape."""
    up, down = np.maximum(f, 0.0), np.minimum(f, 0.0)
    bends = chebyshev.chebval(squeezed(up), _SERIES @ law[GROUPS["bends"]])
    rising = law[1] + bends + up * (law[3] + up * law[4] / 3)
    return law[0] + up * rising + down * (law[2] + down * (law[5] + down * law[6] / 3))


def gradient(law: FloatArray, f: FloatArray) -> FloatArray:
    """The derivative of the law in ``f``."""
    step = 1e-5
    below, above = evaluate(law, np.array([f - step, f + step]))
    return (above - below) / (2 * step)


@dataclass(frozen=True)
class Gauge:
    """The rule ``row @ law = value``, which keeps the runs' mean utilisation where it is.

    A steeper law on a smaller utilisation is the same response, and would make every departure from
    an ellipsoid look smaller. The rule leaves one way to write each response.
    """

    row: FloatArray
    value: float

    @classmethod
    def at(cls, law: FloatArray, f: FloatArray) -> Self:
        weights = (np.maximum(f, 0.0) + 1e-9) / (np.abs(gradient(law, f)) + 0.3)
        row = weights @ features(f)
        row /= max(row[1], 1e-6)
        row[1] = 1.0
        return cls(row, float(row @ law))

    def features(self, f: FloatArray) -> FloatArray:
        """`features`, changed so that any weights on them keep to the rule."""
        return features(f) - np.outer(np.maximum(f, 0.0), self.row)

    def law(self, weights: FloatArray) -> FloatArray:
        """The law that has these weights on those features."""
        law = weights.copy()
        law[1] += self.value - self.row @ weights
        return law


def _powers(f: FloatArray) -> tuple[FloatArray, FloatArray]:
    return f * f, f * f * f / 3


def squeezed(up: FloatArray) -> FloatArray:
    """From zero load to an infinite one, as −1 to 1."""
    return (up - 1) / (up + 1)
