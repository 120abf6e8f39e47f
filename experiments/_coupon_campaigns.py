"""Generated campaigns of coupons, element tests and solver runs, each scored against its truth."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from envelope import CouponStrength, ErrorFunctionGP, LimitState, LinearStress, basis_value
from envelope.boundary.core import Envelope, boundary_of, level_of
from envelope.datasets import Cantilever
from experiments._coverage import Score
from experiments._shapes import BEAM, Shape
from surrogates import RadialGPRegressor
from surrogates.base._design import even_shares
from surrogates.base._typing import FloatArray

Rng = np.random.Generator
LEVELS = (0.1, 0.01, 0.001)
BAR = LinearStress([[[1.0, 0, 0, 0, 0, 0]]])
# The median strength, from the coldest test at −1 to the hottest at 1.
TRENDS: dict[str, Callable[[FloatArray], FloatArray]] = {
    "a line": lambda x: 1 - 0.15 * x,
    "a parabola": lambda x: 1 - 0.15 * x - 0.1 * x**2,
    "a fall that levels off": lambda x: 0.6 + 0.15 * np.exp(-1.2 * x),
    "a knee": lambda x: 1 - 0.4 / (1 + np.exp((0.7 - x) / 0.15)),
    "a peak": lambda x: 1 - 0.25 * (x - 0.2) ** 2,
    "a step": lambda x: 1 - 0.15 * np.tanh(3 * x),
}
_WAVES = 100


def population(family: str, scatter: float = 0.06) -> Any:
    """Strength with a median of 1."""
    return Shape("", abs, (), scatter, family).strength


def tail(family: str, rng: Rng) -> dict[tuple[float, str], Score]:
    """Bounds from 30 coupons at each Pf, by "auto" and by the default family."""
    truth = population(family)
    values, scores = truth.rvs(30, random_state=rng), {}
    for name in ("auto", "normal"):
        state = LimitState(BAR, CouponStrength(values, name))
        for pf in LEVELS:
            scores[pf, name] = Score.of(state.envelope(pf, 0.95), [truth.ppf(pf)])
    return scores


def batches(count: int, share: float, rng: Rng) -> Score:
    """30 coupons from batches that hold a share of the variance."""
    batch = np.arange(30) % count
    strength = CouponStrength(_batched(batch, share, rng), "lognormal", batch=batch)
    return Score.of(
        LimitState(BAR, strength).envelope(0.1, 0.95), [population("lognormal").ppf(0.1)]
    )


@dataclass(frozen=True)
class Temperatures:
    """Coupons at evenly spaced temperatures, judged at those and midway between them."""

    trend: str
    family: str = "lognormal"
    levels: int = 3
    each: int = 15
    batches: int = 0
    widening: float = 1.0  # of the scatter at the hottest test, over that at the coldest
    scope: bool = False

    def __call__(self, rng: Rng) -> dict[str, Score]:
        tested = np.repeat(np.linspace(-1, 1, self.levels), self.each)
        truth, median = population(self.family), TRENDS[self.trend]
        batch = np.arange(len(tested)) % self.batches if self.batches else None
        drawn = (
            truth.rvs(len(tested), random_state=rng) if batch is None else _batched(batch, 0.5, rng)
        )
        drawn **= self.widening ** (tested / 2)
        conditions = {"T": 70 + 90 * tested}
        strength = CouponStrength(
            drawn * median(tested), self.family, batch=batch, conditions=conditions
        )
        asked = np.linspace(-1, 1, 41 if self.scope else 2 * self.levels - 1)
        quantile = truth.ppf(0.1) ** self.widening ** (asked / 2)
        points = np.column_stack([quantile * median(asked), 70 + 90 * asked])
        if self.scope:
            return both_scopes(LimitState(BAR, strength), points)
        factors = LimitState(BAR, strength).envelope(0.1, 0.95).reserve_factor(points)
        return {"at": Score.of_ratios(factors[::2]), "midway": Score.of_ratios(factors[1::2])}


def regression(count: int, share: float, nested: bool, rng: Rng) -> Score:
    """The B-basis on a straight line, from 15 coupons at each of three temperatures."""
    tested, batch = np.repeat([-1.0, 0.0, 1.0], 15), np.arange(45) % count
    batch = batch + count * (np.arange(45) // 15) * nested
    values = 1 - 0.15 * tested + np.log(_batched(batch, share, rng))
    asked = np.array([-1.0, 0.5])
    found = [basis_value(values, batch=batch, conditions={"T": tested}, at={"T": t}) for t in asked]
    return Score.of_ratios([b.value for b in found] / (stats.norm(1, 0.06).ppf(0.1) - 0.15 * asked))


def cantilever(rng: Rng) -> dict[str, Score]:
    """50 coupons and one element test, with the example's own error."""
    beam = Cantilever()
    test = beam.element_test()
    error = ErrorFunctionGP(load_scale=2000.0).fit(test[["Px", "Py"]], test.error)
    rays = rng.normal(size=(400, 2))
    truth = rays * (beam.true_strength.ppf(0.1) / beam.true_stress(rays))[:, None]
    return both_scopes(LimitState(beam.stress, CouponStrength(beam.coupons(50, rng)), error), truth)


def random_error(n_loads: int, n_paths: int, length: float, rng: Rng) -> dict[str, Score]:
    """30 coupons, and element tests of an error that is drawn anew for each campaign."""
    unit = np.zeros((1, n_loads, 6))
    unit[0, range(n_loads), range(3, 3 + n_loads)] = 3**-0.5  # a stress of |loads|
    stress, truth, true_error = (
        LinearStress(unit),
        population("normal"),
        _error(n_loads, length, rng),
    )
    error = ErrorFunctionGP(load_scale=1.0)
    if n_paths:
        paths = np.repeat(range(n_paths), 6)
        loads = _unit(rng.normal(size=(n_paths, n_loads)))[paths]
        loads *= np.tile(np.linspace(0.2, 1, 6), n_paths)[:, None]
        error.fit(loads, true_error(loads), paths)
    rays = _unit(rng.normal(size=(1000, n_loads)))
    points = rays * (truth.ppf(0.1) / (1 - true_error(rays)))[:, None]
    return both_scopes(
        LimitState(stress, CouponStrength(truth.rvs(30, random_state=rng)), error), points
    )


def shared_error(bias: float, n_paths: int, rng: Rng) -> Score:
    """30 coupons and three loads, with an error of sd 0.05 about a bias that the prior lacks."""
    unit = np.zeros((1, 3, 6))
    unit[0, range(3), range(3, 6)] = 3**-0.5
    truth, varying, paths = population("normal"), _error(3, 0.8, rng), np.repeat(range(n_paths), 6)
    loads = _unit(rng.normal(size=(n_paths, 3)))[paths]
    loads *= np.tile(np.linspace(0.2, 1, 6), n_paths)[:, None]
    error = ErrorFunctionGP(0.05, load_scale=1.0).fit(loads, bias + varying(loads) / 2, paths)
    rays = _unit(rng.normal(size=(100, 3)))
    points = rays * (truth.ppf(0.1) / (1 - bias - varying(rays) / 2))[:, None]
    state = LimitState(LinearStress(unit), CouponStrength(truth.rvs(30, random_state=rng)), error)
    return _score(state.envelope(0.1, 0.95), points)


@dataclass(frozen=True)
class Chain:
    """A regressor on runs of a model whose stress is (U + U³)/2, with U the shape's utilisation.

    The first third of the runs is spread evenly. ``suggest`` chooses the rest, in two batches.
    """

    shape: Shape = BEAM
    runs: int = 30
    chosen: bool = True
    element_test: bool = False
    scope: bool = False

    def __call__(self, rng: Rng) -> dict[str, Score]:
        bounds, truth = self.shape.bounds, population("normal")
        strength = CouponStrength(truth.rvs(30, random_state=rng))
        shares = even_shares(self.runs // 3 if self.chosen else self.runs, len(bounds), rng)
        runs = bounds[:, 0] + shares * np.ptp(bounds, axis=1)
        points, error = self.shape.boundary(0.5), None
        points /= self.shape.utilisation(points)[:, None]
        true_error = np.zeros(len(points))
        if self.element_test:
            error_of, scale = _error(len(bounds), 0.8, rng), np.abs(points).max(axis=0)
            true_error, path = error_of(points / scale), np.outer(np.linspace(0.2, 1, 6), points[0])
            error = ErrorFunctionGP(load_scale=scale).fit(path, error_of(path / scale))
        while True:
            u = self.shape.utilisation(runs)
            stress = RadialGPRegressor().fit(runs, (u + u**3) / 2)
            state = LimitState(stress, strength, error)
            if len(runs) >= self.runs:
                break
            runs = np.vstack([runs, state.envelope().suggest(self.runs // 3, bounds)])
        allowed = truth.ppf(0.1) / (1 - true_error)
        root = np.sqrt(allowed**2 + 1 / 27)  # Cardano's solution of (U + U³)/2 = allowed
        points *= (np.cbrt(allowed + root) + np.cbrt(allowed - root))[:, None]
        if self.scope:
            return both_scopes(state, points)
        return {"direction": _score(state.envelope(0.1, 0.95), points)}


def both_scopes(state: LimitState, truth: FloatArray) -> dict[str, Score]:
    """Score the 95% bound at Pf = 0.1, direction by direction and over the whole envelope."""
    return {
        scope: _score(state.envelope(0.1, 0.95, scope=scope), truth)
        for scope in ("direction", "envelope")
    }


def _score(envelope: Envelope, truth: FloatArray) -> Score:
    """As `Score.of`, without the cost of Pf at each point."""
    return Score.of_ratios(*boundary_of(envelope, truth).crossing(truth, level_of(envelope)))


def _batched(batch: np.ndarray, share: float, rng: Rng) -> FloatArray:
    """Lognormal strengths with 6% scatter, of whose variance a share is between batches."""
    offsets, own = rng.normal(size=batch.max() + 1)[batch], rng.normal(size=len(batch))
    return np.exp(0.06 * (np.sqrt(share) * offsets + np.sqrt(1 - share) * own))


def _error(n_loads: int, length: float, rng: Rng) -> Callable[[FloatArray], FloatArray]:
    """An error with sd 0.1 and a Gaussian correlation of ``length`` radians in direction."""
    waves, phases = rng.normal(size=(n_loads, _WAVES)) / length, rng.uniform(0, 2 * np.pi, _WAVES)
    return lambda loads: 0.1 * np.sqrt(2 / _WAVES) * np.cos(_unit(loads) @ waves + phases).sum(1)


def _unit(rows: FloatArray) -> FloatArray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
