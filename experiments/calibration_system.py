"""Several failure modes."""

from functools import partial

import numpy as np
from scipy import stats
from scipy.optimize import elementwise

from envelope import (
    CouponStrength,
    Envelope,
    FailurePointEnvelope,
    LimitState,
    MarginEnvelope,
    SystemEnvelope,
)
from experiments._coverage import Score, calibration, repeat
from experiments._runner import Run
from surrogates.base._typing import FloatArray

_SCATTER, _PF = 0.06, 0.1
_STRENGTH = stats.lognorm(_SCATTER)


def _yielding(x: FloatArray) -> FloatArray:
    return np.hypot(x[:, 0], x[:, 1] / 1.3)


def _buckling(x: FloatArray) -> FloatArray:
    return (np.abs(x[:, 0] / 1.4) ** 1.5 + np.abs(x[:, 1] / 0.9) ** 1.5) ** (1 / 1.5)


def _true_boundary(scatters: bool) -> tuple[FloatArray, FloatArray]:
    """All round, and just where the modes are within 2% of each other."""
    angles = np.radians(np.arange(0.5, 360))
    rays = np.column_stack([np.cos(angles), np.sin(angles)])
    uses = _yielding(rays), _buckling(rays)

    def excess(size: FloatArray, first: FloatArray, second: FloatArray) -> FloatArray:
        buckles = _STRENGTH.cdf(size * second) if scatters else size * second > 1
        return 1 - _STRENGTH.sf(size * first) * (1 - buckles) - _PF

    points = elementwise.find_root(excess, (0.1, 3.0), args=uses).x[:, None] * rays
    limits = _STRENGTH.ppf(_PF) / uses[0], (_STRENGTH.ppf(_PF) if scatters else 1.0) / uses[1]
    return points[::8], points[np.abs(np.log(limits[0] / limits[1])) < 0.02]


def _campaign(scatters: bool, rng: np.random.Generator) -> dict[str, Score]:
    coupons = CouponStrength(_STRENGTH.rvs(18, random_state=rng), "lognormal")
    loads = rng.uniform(-1.5, 1.5, (30, 2))
    buckling: Envelope
    if scatters:
        broke_at = loads * (_STRENGTH.rvs(30, random_state=rng) / _buckling(loads))[:, None]
        buckling = FailurePointEnvelope(distribution="lognormal").fit(broke_at)
    else:
        buckling = MarginEnvelope(kind="failure_index").fit(loads, _buckling(loads))
    modes = {"yield": LimitState(_yielding, coupons).envelope(), "buckling": buckling}
    around, meeting = _true_boundary(scatters)
    each, whole = (SystemEnvelope(modes, _PF, 0.95, scope=s) for s in ("direction", "envelope"))
    return {
        "around": Score.of(each, around),
        "meeting": Score.of(each, meeting),
        "whole": Score.of(whole, around),
    }


def run(run: Run) -> None:
    run.section(
        "The generated part",
        "It yields on an ellipse, known from 18 lognormal coupons with 6% scatter and an exact "
        "stress model. It buckles, independently, on a blunter curve that crosses the ellipse four "
        "times. The modes meet where their own tolerances are within 2% of each other. Pf is 0.1.",
    )
    for scatters, second in ((True, "30 failure points"), (False, "30 margins")):
        name = f"18 coupons and {second}"
        scores = repeat(run, partial(_campaign, scatters), run.size(100, 6), name)
        calibration(run, name, [score["around"] for score in scores], holds=92)
        calibration(run, f"{name}, where they meet", [s["meeting"] for s in scores], holds=92)
        calibration(run, f"{name}, whole envelope", [s["whole"] for s in scores], all_hold=90)
