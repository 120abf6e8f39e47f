"""How conditions change the radial model's log utilisation."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np

from surrogates.base._conditions import ConditionBasis
from surrogates.base._typing import FloatArray

# A group of weights: their number, and the median and log sd of the lognormal prior on their
# standard deviation. That is in log load, so 0.05 is about 5%. With no prior it is 1.
Group = tuple[int, tuple[float, float] | None]

_CURVE, _INTERACTION = (0.04, 1.0), (0.01, 1.4)
_CAPACITIES, _ASYMMETRIES, _DETAIL = (0.04, 1.3), (0.01, 1.5), (0.005, 1.5)
_WIGGLE = 0.6  # the weight of all but the smoothest function of a condition


@dataclass(frozen=True)
class ConditionTerms:
    """A trend and a curve in each condition, their products in pairs, and changes of shape.

    Most changes of shape are changes in one load's capacity, which move the envelope's corners.
    So the loads are first stretched by the changes found so far, and the model is linearised there.
    """

    basis: ConditionBasis
    n_loads: int
    stretch: FloatArray | None = None  # the weights of the capacities, then of their asymmetries

    def stretched(self, x: FloatArray) -> tuple[FloatArray, FloatArray | float]:
        """The rows' loads as they act at their settings, and the log of each one's factor."""
        loads, settings = np.hsplit(x, [self.n_loads])
        if self.stretch is None:
            return loads, 0.0
        factors = self.basis.joint(settings, np.ones((len(x), 1)))
        even, odd = factors @ self.stretch.reshape(2, -1, self.n_loads)
        exponent = np.clip(even + np.sign(loads) * odd, -3.0, 3.0)
        return loads * np.exp(exponent), exponent

    def features(self, x: FloatArray, by_size: FloatArray, detail: FloatArray) -> list[FloatArray]:
        """Each group's features, given log U's derivatives in each load's log, and finer shapes."""
        basis, (loads, settings) = self.basis, np.hsplit(x, [self.n_loads])
        trends = [
            ConditionBasis([condition]).trend(settings[:, [index]])
            for index, condition in enumerate(basis.conditions)
        ]
        pairs = [a[:, :, None] * b[:, None, :] for a, b in combinations(trends, 2)]
        smoothest = np.diff(basis.curve_owners, prepend=-1) > 0
        return [
            np.hstack(trends),
            basis.joint(settings, by_size),
            basis.joint(settings, by_size * np.sign(loads)),
            basis.joint(settings, detail),
            np.hstack([x[:, :0], *(pair.reshape(len(x), -1) for pair in pairs)]),
            basis.curves(settings) * np.where(smoothest, 1.0, _WIGGLE),
        ]

    def groups(self, n_details: int) -> list[Group]:
        """The groups of weights, in the order of their features."""
        if not self.basis.conditions:
            return []
        widths = self.n_loads + len(self.basis.conditions), self.n_loads, n_details
        parts = self.features(*(np.zeros((1, width)) for width in widths))
        priors = [None, _CAPACITIES, _ASYMMETRIES, _DETAIL, _INTERACTION]
        groups = [(part.shape[1], prior) for part, prior in zip(parts[:-1], priors, strict=True)]
        groups += [(int(count), _CURVE) for count in np.bincount(self.basis.curve_owners)]
        return [group for group in groups if group[0]]

    def linearised_at(self, weights: FloatArray) -> Self:
        """The terms whose stretch is that of these weights, which start with their own."""
        groups = self.groups(1)
        if not groups:
            return self
        (trend, _), (capacities, _) = groups[:2]
        return replace(self, stretch=weights[trend : trend + 2 * capacities])
