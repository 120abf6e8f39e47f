"""Generated campaigns of solver runs, which give a failure index and not only its sign."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from envelope import MarginEnvelope
from experiments._coverage import Score
from experiments._shapes import PANEL, Shape
from surrogates.base._typing import FloatArray

Solver = Callable[[FloatArray], FloatArray]

# The failure index, from a utilisation that is linear along a ray. Each is 1 where that is.
LAWS: dict[str, Solver] = {
    "linear": lambda u: u,
    "stiffening": lambda u: (u + u**3) / 2,
    "saturating": lambda u: np.tanh(u) / np.tanh(1),
}


def solver(shape: Shape, law: str, rng: np.random.Generator | None = None) -> Solver:
    """The index at some loads. With ``rng``, each run is of a part with its own strength."""

    def index(loads: FloatArray) -> FloatArray:
        strength = 1.0 if rng is None else shape.strength.rvs(len(loads), random_state=rng)
        return LAWS[law](shape.utilisation(loads) / strength)

    return index


def uniform(shape: "Shape | HotPanel", n: int, rng: np.random.Generator) -> FloatArray:
    """Loads that are uniform in the shape's box."""
    low, high = shape.bounds.T
    return rng.uniform(low, high, (n, len(low)))


def chosen(
    solve: Solver, bounds: Any, n: int, rng: np.random.Generator, **options: Any
) -> MarginEnvelope:
    """Fit ``n`` runs from ``suggest``: half before any fit, and then two batches."""
    envelope = MarginEnvelope(kind="failure_index", random_state=rng, **options)
    loads = envelope.suggest(n // 2, bounds)
    for count in np.diff([n // 2, 3 * n // 4, n]):
        envelope.fit(loads, solve(loads))
        loads = np.vstack([loads, envelope.suggest(int(count), bounds)])
    return envelope.fit(loads, solve(loads))


def exact_boundary(shape: Shape, n: int = 200) -> FloatArray:
    """Points at which the utilisation is 1, which bound a part with no scatter."""
    return shape.boundary(0.5, n)


def scores(envelope: MarginEnvelope, truth: Any, pf: float = 0.1) -> tuple[Score, Score]:
    """Score the estimate at ``pf``, and the 95% bound at a Pf of at most 0.1."""
    estimate = Score.of(envelope.set_params(pf=pf, confidence=None), truth)
    return estimate, Score.of(envelope.set_params(pf=min(pf, 0.1), confidence=0.95), truth)


@dataclass(frozen=True)
class HotPanel:
    """The panel, weaker when it is hot, and faster so in shear; and stronger when it is thick.

    Its columns are the two loads, a temperature, and optionally a thickness.
    """

    conditions: int

    @property
    def bounds(self) -> FloatArray:
        return np.vstack([PANEL.bounds, np.array([[-50, 150], [1.8, 2.4]])[: self.conditions]])

    def utilisation(self, x: FloatArray) -> FloatArray:
        heat = (x[:, 2] + 50) / 200
        strength = 1.05 + 0.15 * heat - 0.45 * heat**2
        if self.conditions > 1:
            strength = strength * (x[:, 3] / 2) ** 1.5
        loads = np.column_stack([x[:, 0], x[:, 1] * (1 + 0.25 * heat)])
        return PANEL.utilisation(loads) / strength

    def boundary(self, temperatures: Sequence[float] | None = None, n: int = 200) -> FloatArray:
        """Points of the true boundary within the box, at any temperature or at some."""
        rng = np.random.default_rng(14)
        points = uniform(self, n, rng)
        points[:, :2] = PANEL.boundary(0.5, n)
        if temperatures is not None:
            points[:, 2] = rng.choice(temperatures, n)
        points[:, :2] /= self.utilisation(points)[:, None]
        return points[((points >= self.bounds[:, 0]) & (points <= self.bounds[:, 1])).all(axis=1)]
