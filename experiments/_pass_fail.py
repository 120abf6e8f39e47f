"""Generated pass/fail campaigns as laboratories run them, and a classical bound to compare with."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from experiments._shapes import Shape
from surrogates.base._typing import BoolArray, FloatArray

Campaign = tuple[Any, BoolArray, dict[str, Any]]  # the loads, outcomes and other arguments of fit


def _notched(x: FloatArray) -> FloatArray:
    """Three lobes, so that the safe region is not convex."""
    a, b = x[:, 0] / 35, x[:, 1] / 0.8
    return np.hypot(a, b) * (1 + 0.18 * np.cos(3 * np.arctan2(b, a) + 0.5))


def _weld(x: FloatArray) -> FloatArray:
    """One-sided tension and bending that add, beside a shear."""
    return np.hypot(abs(x[:, 0]) / 420 + abs(x[:, 1]) / 9, x[:, 2] / 260)


NOTCHED = Shape("three lobes", _notched, ((-55, 55), (-1.25, 1.25)), 0.08)
WELD = Shape("weld", _weld, ((0, 480), (0, 10.5), (-310, 310)), 0.07)
ROUND = Shape("round", lambda x: np.hypot(*x.T), ((-1.5, 1.5),) * 2, 0.08)


def uniform(shape: Shape, n: int, rng: np.random.Generator) -> Campaign:
    """Independent parts at loads that are uniform in the box."""
    loads = rng.uniform(shape.bounds[:, 0], shape.bounds[:, 1], (n, len(shape.box)))
    return loads, shape.fails(loads, rng), {}


def in_batches(
    shape: Shape, n: int, count: int, share: float, rng: np.random.Generator
) -> Campaign:
    """Lognormal parts from ``count`` batches that hold ``share`` of the variance."""
    loads, batch = uniform(shape, n, rng)[0], np.arange(n) % count
    shifts = rng.normal(0, shape.scatter * np.sqrt(share), count)
    within = replace(shape, scatter=shape.scatter * np.sqrt(1 - share))
    return loads, within.fails(loads * np.exp(-shifts[batch, None]), rng), {"batch": batch}


def in_steps(shape: Shape, n: int, step: float, rng: np.random.Generator) -> Campaign:
    """Specimens loaded along rays, in steps of ``step`` standard deviations, until they break."""
    ends = shape.boundary(0.5)[rng.choice(400, n, replace=False)]
    shares = np.arange(0.5, 2.0, step * shape.scatter) * rng.uniform(0.95, 1.05, (n, 1))
    return _until_broken(shape, shares[:, :, None] * ends[:, None, :], rng)


def in_held_steps(levels: tuple[float, ...], each: int, rng: np.random.Generator) -> Campaign:
    """Specimens of the round part, with one load held and the other raised in steps of 0.08."""
    held, raised = np.broadcast_arrays(np.repeat(levels, each)[:, None], np.arange(0.08, 2, 0.08))
    return _until_broken(ROUND, np.stack([held, raised], axis=2), rng)


def _until_broken(shape: Shape, paths: FloatArray, rng: np.random.Generator) -> Campaign:
    utilisation = shape.utilisation(paths.reshape(-1, paths.shape[2])).reshape(paths.shape[:2])
    broken = utilisation > shape.strength.rvs((len(paths), 1), random_state=rng)
    logged = np.cumsum(broken, axis=1) <= 1
    return paths[logged], broken[logged], {"specimen": np.nonzero(logged)[0]}


def shots(n: int, scatter: float, rng: np.random.Generator) -> Campaign:
    """Lognormal parts of median 1 under one load, at levels within ±2.5 standard deviations."""
    while True:
        loads = np.exp(scatter * rng.uniform(-2.5, 2.5, (n, 1)))
        failed = loads[:, 0] > rng.lognormal(0, scatter, n)
        if 0 < failed.sum() < n:
            return loads, failed, {}


def profile_bound(loads: FloatArray, failed: BoolArray, pf: float, confidence: float) -> float:
    """The profile-likelihood lower bound on the load at ``pf``, by probit regression on its log."""
    x, sign = np.log(loads[:, 0]), np.where(failed, 1.0, -1.0)
    slopes = np.geomspace(1e-2, 1e4, 240)[:, None]

    def profile(level: float) -> float:
        latent = special.ndtri(pf) + slopes * (x - level)
        return float(special.log_ndtr(sign * latent).sum(axis=1).max())

    levels = np.linspace(x.min() - 3, x.max(), 160)
    values = np.array([profile(level) for level in levels])
    least = values.max() - stats.chi2.ppf(2 * confidence - 1, 1) / 2
    first = int(np.argmax(values >= least))
    if not first:
        return 0.0
    bracket = levels[first - 1], levels[first]
    return float(np.exp(optimize.brentq(lambda level: profile(level) - least, *bracket)))


@dataclass(frozen=True)
class HotPart:
    """A two-load part that weakens along a curve as it warms, most of all in its second load.

    With a thickness, both capacities grow as its power 0.8. Where ``wet`` is among the columns,
    that word lowers the strength, and more so when hot.
    """

    shape: Shape
    conditions: tuple[str, ...] = ("T",)
    temperatures: tuple[float, ...] | None = None  # those tested, or any from 20 to 120
    peaks: bool = False  # whether it is strongest midway

    def capacity(self, table: pd.DataFrame) -> FloatArray:
        """The (n, 2) factors on each load's capacity."""
        heat = (table["T"].to_numpy() - 20) / 100
        both = 1 - 0.6 * (heat - 0.45) ** 2 if self.peaks else 1 - 0.05 * heat - 0.2 * heat**2
        if "t" in table:
            both = both * (table["t"].to_numpy() / 3.6) ** 0.8
        if "state" in table:
            both = both * np.where(table["state"] == "wet", 0.92 - 0.1 * heat, 1.0)
        return both[:, None] * np.column_stack([np.ones(len(heat)), 1 - 0.25 * heat])

    def sample(self, n: int, rng: np.random.Generator) -> Campaign:
        table = self._table(uniform(self.shape, n, rng)[0], self.temperatures, rng)
        return table, self.shape.fails(table[["N", "V"]].to_numpy() / self.capacity(table), rng), {}

    def boundary(self, pf: float, temperatures: tuple[float, ...] | None = None) -> pd.DataFrame:
        """Points of the true envelope, at these temperatures or at any well within the range."""
        table = self._table(self.shape.boundary(pf), temperatures, np.random.default_rng(0), 0.02)
        table[["N", "V"]] *= self.capacity(table)
        return table

    def _table(
        self, loads: FloatArray, levels: Any, rng: np.random.Generator, inset: float = 0.0
    ) -> pd.DataFrame:
        shares, n = rng.uniform(inset, 1 - inset, (2, len(loads))), len(loads)
        columns = {
            "T": 20 + 100 * shares[0] if levels is None else rng.choice(levels, n),
            "t": 2 + 2 * shares[1],
            "state": rng.choice(["dry", "wet"], n),
        }
        return pd.DataFrame(loads, columns=["N", "V"]).assign(
            **{c: columns[c] for c in self.conditions}
        )
