"""Pf in service: the integral, and Pf and a thickness from 30 runs."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from envelope import LimitState, MarginEnvelope, from_moments, service_reliability, size_for
from experiments._coverage import repeat
from experiments._runner import Run
from experiments._service import SCORES, WEIGHTS, lifetime, plane_pf, quantile
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import collected

_SCATTER = 0.06
_STRENGTH = stats.lognorm(_SCATTER)
_STATED = np.sqrt(np.expm1(_SCATTER**2))  # the same, as a coefficient of variation


def run(run: Run) -> None:
    _integration(run)
    _few_runs(run)


class Faces:
    """Correlated normal loads on a box that is turned at random: two design points a load."""

    events = 1

    def __init__(self, width: int) -> None:
        matrix = 0.4 ** np.abs(np.subtract.outer(range(width), range(width)))
        turn = stats.ortho_group.rvs(width, random_state=width)
        self.whiten = turn @ np.linalg.inv(np.linalg.cholesky(matrix))
        self.sizes, self.loads = np.linspace(1, 1.1, width), [stats.norm()] * width
        self.correlation: Any = matrix

    def stress(self, loads: FloatArray) -> FloatArray:
        return np.abs(loads @ self.whiten.T / self.sizes).max(axis=1)

    def exceeds(self, stress: FloatArray) -> FloatArray:
        return -np.expm1(np.log1p(-2 * special.ndtr(-np.outer(stress, self.sizes))).sum(axis=1))


class Sphere:
    """The resultant of normal loads with a small mean: nearly a ring of design points."""

    events = 1

    def __init__(self, width: int) -> None:
        self.width, self.correlation = width, np.eye(width)
        self.loads = [stats.norm(0.3), *[stats.norm()] * (width - 1)]

    def stress(self, loads: FloatArray) -> FloatArray:
        return np.linalg.norm(loads, axis=1)

    def exceeds(self, stress: FloatArray) -> FloatArray:
        return stats.ncx2.sf(stress**2, self.width, 0.3**2)


class Gumbels:
    """The greatest of Gumbel loads that all have a correlation of 0.5: a design point a load."""

    events = 1

    def __init__(self, width: int) -> None:
        self.correlation, self.sizes = (1 + np.eye(width)) / 2, np.linspace(1, 1.2, width)
        self.loads = [stats.gumbel_r(1, 0.15)] * width

    def stress(self, loads: FloatArray) -> FloatArray:
        return (loads / self.sizes).max(axis=1)

    def exceeds(self, stress: FloatArray) -> FloatArray:
        scores = -special.ndtri(self.loads[0].sf(np.outer(stress, self.sizes)))
        shared = SCORES[::6, None, None]  # given the score that they share, loads are independent
        each = special.log_ndtr(np.sqrt(2) * scores - shared)
        return 6 * WEIGHTS[::6] @ -np.expm1(each.sum(axis=2))


class Life(Gumbels):
    """The same, in a life of 100,000 events."""

    events = 100_000


def limit_state(part: Any, pf: float) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """The envelope that has this Pf, its loads, and the options of `service_reliability`."""

    def excess(median: float) -> float:
        chance = part.exceeds(median * quantile(_STRENGTH, SCORES))
        return np.log(lifetime(chance, part.events) / pf + 1e-300)

    strength = stats.lognorm(_SCATTER, scale=optimize.brentq(excess, 1, 20, rtol=1e-7))
    names = [f"x{k}" for k in range(len(part.loads))]
    envelope = LimitState(part.stress, strength).envelope(origin=pd.Series(0.0, names))
    options = {"correlation": pd.DataFrame(part.correlation, names, names), "events": part.events}
    return envelope, dict(zip(names, part.loads, strict=True)), options


def _integration(run: Run) -> None:
    run.section(
        "The integral",
        "Generated parts of known lognormal strength, in 2, 3, 6 and 10 loads, at a Pf of 1e-2, "
        "1e-5 and 1e-9. The truth is a closed form, or a quadrature in one or two dimensions. "
        + " ".join(f"{k.__name__}: {k.__doc__}" for k in (Faces, Sphere, Gumbels, Life)),
    )
    for kind in (Faces, Sphere, Gumbels, Life):
        errors: list[float] = []
        for width, pf in product(run.size((2, 3, 6, 10), (2, 6)), (1e-2, 1e-5, 1e-9)):
            envelope, loads, options = limit_state(kind(width), pf)
            with collected():
                result = service_reliability(envelope, loads, **options, random_state=len(errors))
            errors.append(100 * abs(result.pf / pf - 1))
        run.target(f"{kind.__name__}: worst error, %", max(errors), at_most=1.5)


def _yielding(n: Any, v: Any, t: Any = 3.0) -> Any:
    return np.hypot(n / (50 * t), v / (8 * t**2))


def _buckling(n: Any, v: Any, t: Any = 3.0) -> Any:
    """Not proportional to the load: R + R² = 1, with strengths that grow as the cube of t."""
    return n / (7 * t**3) + (v / (2.4 * t**3)) ** 2


def _either(n: Any, v: Any, t: float = 3.0) -> Any:
    axial, shear = n / (7 * t**3), np.abs(v) / (2.4 * t**3)
    return np.maximum(_yielding(n, v, t), (axial + np.hypot(axial, 2 * shear)) / 2)


_LOADS = from_moments("gumbel", 62, cov=0.15), from_moments("gumbel", 22, cov=0.2)
_SERVICE: dict[str, Any] = {"correlation": {("N", "V"): 0.5}, "events": 100, "random_state": 0}


def _fitted(modes: Any, bounds: Any, rng: np.random.Generator, **options: Any) -> MarginEnvelope:
    """Thirty runs, as the envelope suggests them."""
    envelope = MarginEnvelope(
        kind="failure_index", random_state=int(rng.integers(2**31)), **options
    )
    runs = pd.DataFrame(envelope.suggest(14, bounds), columns=list(bounds))
    for _ in range(4):
        more = envelope.fit(runs, modes(runs)).suggest(4, bounds)
        runs = pd.concat([runs, pd.DataFrame(more, columns=list(bounds))], ignore_index=True)
    return envelope.fit(runs, modes(runs))


def _two_loads(rng: np.random.Generator) -> float:
    envelope = _fitted(
        lambda x: pd.DataFrame({"yield": _yielding(x.N, x.V), "buckling": _buckling(x.N, x.V)}),
        {"N": (0, 250), "V": (0, 110)},
        rng,
    )
    result = service_reliability(envelope, dict(zip("NV", _LOADS, strict=True)), **_SERVICE)
    return result.pf / plane_pf(_either, _LOADS, 0.5, None, 100) - 1


def _three_loads(rng: np.random.Generator) -> float:
    """An index with a power of 2.5, so that no quadratic fits it."""

    def index(n: Any, v: Any, m: Any) -> Any:
        return ((np.abs(n) / 150) ** 2.5 + (np.abs(v) / 72) ** 2.5 + (abs(m) / 9) ** 2.5) ** 0.4

    bounds = {"N": (0, 220), "V": (0, 110), "M": (0, 13)}
    options = {"scatter": _STATED, "distribution": "lognormal"}
    envelope = _fitted(lambda x: index(x.N, x.V, x.M), bounds, rng, **options)
    moment = stats.lognorm(0.2, scale=3)
    loads = dict(zip("NVM", (*_LOADS, moment), strict=True))
    result = service_reliability(envelope, loads, **_SERVICE | {"events": 1})
    nodes, weights = special.roots_hermitenorm(24)
    each = [plane_pf(partial(index, m=m), _LOADS, 0.5, _STRENGTH) for m in quantile(moment, nodes)]
    return result.pf / np.average(each, weights=weights) - 1


def _thickness(rng: np.random.Generator) -> float:
    options = {"scatter": _STATED, "distribution": "lognormal", "conditions": ["t"]}
    bounds = {"N": (0, 330), "V": (0, 170), "t": (3, 5)}
    envelope = _fitted(lambda x: _yielding(x.N, x.V, x.t), bounds, rng, **options)
    size = size_for(envelope, "t", dict(zip("NV", _LOADS, strict=True)), pf=1e-4, **_SERVICE)

    def excess(t: float) -> float:
        return np.log(plane_pf(partial(_yielding, t=t), _LOADS, 0.5, _STRENGTH, 100) / 1e-4)

    return size / optimize.brentq(excess, 3, 5, rtol=1e-5) - 1


def _few_runs(run: Run) -> None:
    count = run.size(8, 2)
    run.section(
        "From 30 runs",
        f"Generated parts under correlated Gumbel loads, each from {count} campaigns of 30 runs "
        "that `MarginEnvelope` suggests. The first has two loads and a column for each of two "
        "modes. The second has three loads and is not quadratic. The third is sized for a Pf of "
        "1e-4 in 100 events. The truth is by quadrature.",
    )
    for label, campaign, limit in [
        ("Pf in two loads", _two_loads, 5),
        ("Pf in three loads", _three_loads, 5),
        ("Thickness", _thickness, 1),
    ]:
        errors = 100 * np.abs(repeat(run, campaign, count, label))
        run.target(f"{label}: worst error, %", errors.max(), at_most=limit)
