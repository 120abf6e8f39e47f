"""The bound on Pf in service, over repeated campaigns on every route."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from envelope import (
    CorrectedEnvelope,
    CouponStrength,
    FailurePointEnvelope,
    LimitState,
    MarginEnvelope,
    SafetyEnvelope,
    SystemEnvelope,
    from_moments,
    service_reliability,
)
from experiments._coverage import repeat
from experiments._runner import Known, Run
from experiments._service import plane_pf

_FAMILIES = "lognormal", "normal", "weibull"
_ORIGIN = pd.Series({"N": 0.0, "V": 0.0})
_KNOWN: dict[str, Known] = {}


class Part:
    """A generated part, of a shape, a scatter and a service that are drawn for each campaign."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng, self.capacity = rng, rng.lognormal([4.6, 2.0], 0.5)
        self.power, self.cut = rng.uniform(1.5, 3), rng.uniform(1.15, 1.7)
        self.strength = from_moments(str(rng.choice(_FAMILIES)), 1.0, cov=rng.uniform(0.04, 0.1))
        means = self.capacity * rng.uniform([0.28, 0.15], [0.38, 0.3])
        self.loads = tuple(from_moments("gumbel", mean, cov=0.15) for mean in means)
        self.rho, self.events = rng.uniform(0, 0.6), rng.choice([1, 50])

    def modes(self, n: Any, v: Any) -> Any:
        """A superellipse, and a plane that may cut its corner."""
        n, v = n / self.capacity[0], v / self.capacity[1]
        curve = (np.abs(n) ** self.power + np.abs(v) ** self.power) ** (1 / self.power)
        return np.array([curve, (n + v) / self.cut])

    def utilisation(self, n: Any, v: Any) -> Any:
        return self.modes(n, v).max(axis=0)

    def index(self, loads: Any) -> Any:
        return self.utilisation(*np.asarray(loads).T)

    def parts(self, count: int) -> Any:
        return self.strength.rvs(count, random_state=self.rng)

    def runs(self, count: int) -> pd.DataFrame:
        return pd.DataFrame(
            self.rng.uniform(0, 1.3, (count, 2)) * self.capacity, columns=["N", "V"]
        )

    def specimens(self, count: int) -> pd.DataFrame:
        angles = np.linspace(0, np.pi / 2, count)
        rays = np.column_stack([np.cos(angles).round(12), np.sin(angles)]) * self.capacity
        return pd.DataFrame(
            rays * (self.parts(count) / self.index(rays))[:, None], columns=["N", "V"]
        )

    def truth(self, scatter: bool = True) -> float:
        strength = self.strength if scatter else None
        return plane_pf(self.utilisation, self.loads, self.rho, strength, self.events)


def _samples(part: Part) -> Any:
    loads = part.runs(500)
    return SafetyEnvelope(random_state=0).fit(loads, part.index(loads) > part.parts(500))


def _failure_points(part: Part) -> Any:
    return FailurePointEnvelope().fit(part.specimens(30))


def _margins(part: Part, scatter: bool = True) -> Any:
    loads = part.runs(30)
    indices = part.index(loads) / (part.parts(30) if scatter else 1)
    return MarginEnvelope(kind="failure_index").fit(loads, indices)


def _coupons(part: Part) -> Any:
    state = LimitState(part.index, CouponStrength(part.parts(30), "auto"))
    return state.envelope(origin=_ORIGIN)


def _corrected(part: Part) -> Any:
    errors = part.rng.lognormal(0, 0.07, (2, 1))

    def model(loads: Any) -> Any:
        return (errors * part.modes(*np.asarray(loads).T)).T

    coupons = CouponStrength(part.parts(30), "auto")
    return CorrectedEnvelope(model, coupons=coupons).fit(part.specimens(8))


def _system(part: Part) -> Any:
    def mode(k: int, loads: Any) -> Any:
        return part.modes(*np.asarray(loads).T)[k]

    states = [LimitState(partial(mode, k), CouponStrength(part.parts(30), "auto")) for k in (0, 1)]
    modes = {f"mode {k}": state.envelope(origin=_ORIGIN) for k, state in enumerate(states)}
    return SystemEnvelope(modes)


_ROUTES: dict[str, tuple[Callable[[Part], Any], bool]] = {
    "500 pass/fail samples": (_samples, True),
    "30 failure points": (_failure_points, True),
    "30 scattered margins": (_margins, True),
    "30 exact margins in one column": (partial(_margins, scatter=False), False),
    "30 coupons": (_coupons, True),
    "A model corrected by 8 tests": (_corrected, True),
    "A system of two modes": (_system, True),
}


def campaign(route: str, rng: np.random.Generator) -> tuple[float, float, float]:
    """The bound, the estimate and the unknown probability, each over the true Pf."""
    part, (fit, scatter) = Part(rng), _ROUTES[route]
    result = service_reliability(
        fit(part),
        dict(zip("NV", part.loads, strict=True)),
        correlation={("N", "V"): part.rho},
        events=part.events,
        confidence=0.95,
        random_state=rng,
    )
    truth = part.truth(scatter)
    return result.bound / truth, result.pf / truth, result.unknown / truth


def run(run: Run) -> None:
    count = run.size(100, 20)
    run.section(
        "The 95% bound",
        f"Each of {count} campaigns a route has a generated part, in two loads: a superellipse "
        "that a plane may cut, with a lognormal, normal or Weibull scatter of 4 to 10%. The "
        "envelope is not told which. The loads are correlated Gumbels, for 1 or 50 events. The "
        "true Pf is by quadrature.",
    )
    rows = []
    for seed, route in enumerate(_ROUTES):
        bound, estimate, _ = np.transpose(repeat(run, partial(campaign, route), count, route, seed))
        holds = 100.0 * (bound >= 1)
        known, slack = _KNOWN.get(route), run.slack(holds)
        run.target(f"{route}: holds, %", holds.mean(), at_least=92, known=known, slack=slack)
        medians = {"Bound": np.median(bound), "Estimate": np.median(estimate)}
        rows.append({"Median over the true Pf": route} | medians)
    run.table(pd.DataFrame(rows).round(2))
