"""Generated campaigns of tests to failure, on shapes whose true envelopes are known."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import elementwise

from envelope import FailurePointEnvelope
from envelope.boundary.failure_points._specimens import Criterion
from experiments._shapes import Shape
from surrogates.base._typing import BoolArray, FloatArray

CIRCLE = Shape("circle", lambda x: np.linalg.norm(x, axis=1), ((-1, 1),) * 2, 0.08)
SPHERE = Shape("sphere", CIRCLE.utilisation, ((-1, 1),) * 3, 0.08)


@dataclass(frozen=True)
class Campaign:
    """Specimens in random directions or, in two loads, replicated in ``n_directions`` even ones.

    Each test stops at the load that ``run_outs``, a share of the specimens, survive.
    """

    shape: Shape
    n_specimens: int
    n_directions: int | None = None
    run_outs: float = 0.0
    criterion: Criterion | None = None
    distribution: str = "lognormal"  # that which the fit assumes

    def specimens(self, rng: np.random.Generator) -> tuple[FloatArray, BoolArray]:
        """The load at the end of each test, and whether the specimen broke there."""
        if self.n_directions is None:
            rays = rng.normal(size=(self.n_specimens, len(self.shape.box)))
        else:
            angles = (
                2 * np.pi * (np.arange(self.n_specimens) % self.n_directions) / self.n_directions
            )
            rays = np.column_stack([np.cos(angles), np.sin(angles)]).round(12)
        rays = rays * np.ptp(self.shape.bounds, axis=1)
        strength = self.shape.strength.rvs(self.n_specimens, random_state=rng)
        stop = self.shape.strength.isf(self.run_outs)
        multiple = np.minimum(strength, stop) / self.shape.utilisation(rays)
        return rays * multiple[:, None], strength < stop

    def trial(self, rng: np.random.Generator, pf: float = 0.1) -> tuple[float, float, float, float]:
        """Fit one campaign at 95% confidence, and compare it with the true envelope.

        Returns the share of directions that are conservative among those tested and among all,
        the share in which a boundary is found, and there the median of estimated over true load.
        """
        loads, broke = self.specimens(rng)
        envelope = FailurePointEnvelope(self.criterion, pf, 0.95, distribution=self.distribution)
        truth = np.vstack([on_boundary(self.shape, loads, pf), self.shape.boundary(pf, 60)])
        checked = envelope.fit(loads, broke).check(truth)
        factor, found = checked["reserve_factor"].to_numpy(), checked["boundary_found"].to_numpy()
        on, off = slice(len(loads)), slice(len(loads), None)
        return (
            float(np.mean(factor[on] <= 1)),
            float(np.mean(factor[off] <= 1)),
            float(found[off].mean()),
            float(np.median(factor[off][found[off]])),
        )


class Records(NamedTuple):
    """What a laboratory hands over: the failure points, and the other arguments of the fit."""

    loads: FloatArray
    others: dict[str, Any]


def on_boundary(shape: Shape, rays: FloatArray, pf: float = 0.1) -> FloatArray:
    """The points of the true envelope in these directions."""
    return rays * (shape.strength.ppf(pf) / shape.utilisation(rays))[:, None]


def median_points(shape: Shape, count: int, rng: np.random.Generator) -> FloatArray:
    """The median failure loads in random directions."""
    rays = rng.normal(size=(count, len(shape.box))) * np.ptp(shape.bounds, axis=1)
    return rays / shape.utilisation(rays)[:, None]


def proportional(shape: Shape, count: int, rng: np.random.Generator) -> Records:
    """Independent specimens, each loaded along a random ray."""
    points = median_points(shape, count, rng)
    return Records(points * shape.strength.rvs((count, 1), random_state=rng), {})


def batched(shape: Shape, count: int, each: int, share: float, rng: np.random.Generator) -> Records:
    """Lognormal specimens from ``count`` batches, which hold a ``share`` of the variance."""
    batch = np.arange(count).repeat(each)
    between, within = rng.normal(size=count)[batch], rng.normal(size=len(batch))
    strength = np.exp(shape.scatter * (np.sqrt(share) * between + np.sqrt(1 - share) * within))
    return Records(median_points(shape, len(batch), rng) * strength[:, None], {"batch": batch})


def stepped(shape: Shape, count: int, size: float, rng: np.random.Generator) -> Records:
    """Specimens on random rays, loaded in steps of ``size`` standard deviations."""
    points, step = median_points(shape, count, rng), size * shape.scatter
    strength, first = shape.strength.rvs(count, random_state=rng), rng.uniform(0, step, count)
    last = (first + step * np.ceil((strength - first) / step))[:, None]
    return Records(points * last, {"last_survived": points * (last - step)})


def logged(records: Records) -> tuple[FloatArray, BoolArray, dict[str, Any]]:
    """Stepped specimens as pass/fail samples: the last step that each survived, and the next."""
    count, loads = len(records.loads), np.vstack([records.others["last_survived"], records.loads])
    return loads, np.arange(2 * count) >= count, {"specimen": np.tile(np.arange(count), 2)}


@dataclass(frozen=True)
class HeldCampaign:
    """``each`` specimens at every level of the other loads, while the load ``rising`` grows.

    ``noise`` is the relative error with which the held loads are recorded. With a ``step``, the
    rising load grows by that much at a time.
    """

    shape: Shape
    levels: Sequence[Any]
    each: int
    rising: int = -1
    noise: float = 0.0
    step: float = 0.0

    def records(self, rng: np.random.Generator) -> Records:
        held = np.repeat(self._levels, self.each, axis=0)
        loads = self._broke_at(held, self.shape.strength.rvs(len(held), random_state=rng))
        axis = np.eye(loads.shape[1])[self.rising]
        loads *= 1 + (1 - axis) * rng.normal(0, self.noise, loads.shape)
        if not self.step:
            return Records(loads, {})
        loads[:, self.rising] = self.step * np.ceil(loads[:, self.rising] / self.step)
        before = np.where(loads[:, [self.rising]] > 0, loads - self.step * axis, np.nan)
        return Records(loads, {"last_survived": before})

    def truth(self, pf: float = 0.1) -> FloatArray:
        """Points of the true envelope at the tested levels, and in even steps between them."""
        shares = np.linspace(0, 1, 4, endpoint=False)[:, None, None]
        between = self._levels[:-1] + shares * np.diff(self._levels, axis=0)
        held = np.vstack([*between, self._levels[-1]])
        return on_boundary(self.shape, self._broke_at(held, np.ones(len(held))), pf)

    @property
    def _levels(self) -> FloatArray:
        return np.array(self.levels, dtype=np.float64).reshape(len(self.levels), -1)

    def _broke_at(self, held: FloatArray, strength: FloatArray) -> FloatArray:
        """A specimen that cannot carry the held loads breaks while they are applied."""
        column = self.rising % len(self.shape.box)
        start, axis = np.insert(held, column, 0.0, axis=1), np.eye(len(self.shape.box))[column]

        def excess(size: FloatArray, row: FloatArray) -> FloatArray:
            rows = row.astype(np.intp)
            return self.shape.utilisation(start[rows] + size[:, None] * axis) - strength[rows]

        bracket = np.outer([0, 10 * self.shape.bounds[column, 1]], np.ones(len(held)))
        size = elementwise.find_root(excess, tuple(bracket), args=(np.arange(len(held)),)).x
        carried = strength / np.maximum(self.shape.utilisation(start), strength)
        return start * carried[:, None] + np.where(carried < 1, 0.0, size)[:, None] * axis
