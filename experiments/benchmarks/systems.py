"""`check` with ten failure modes, against the same check with one."""

import time
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from envelope import (
    CouponStrength,
    Envelope,
    FailurePointEnvelope,
    LimitState,
    LinearStress,
    MarginEnvelope,
    SystemEnvelope,
)
from experiments._runner import Run
from surrogates.base._typing import FloatArray

MODES, LOADS, SCATTER = 10, 3, 0.06
PF, CONFIDENCE = 0.01, 0.95


def run(run: Run) -> None:
    count = run.size(20_000, 2_000)
    run.section(
        f"Ten modes, {count:,} load cases",
        "Each generated mode is a von Mises stress at 20 random locations under three loads, so "
        "all ten are about equally critical. The level is an A-basis. The figure is the CPU time "
        "of `check` with ten modes, over its mean time with each of them alone.",
    )
    cases = np.random.default_rng(1).normal(0, 0.5, (count, LOADS))
    rows = []
    with warnings.catch_warnings(action="ignore"):
        for name, build in KINDS.items():
            alone = np.mean([_seconds(build([mode]), cases) for mode in range(MODES)])
            together = _seconds(build(range(MODES)), cases)
            rows.append({"Route": name, "One mode (s)": alone, "Ten modes (s)": together})
            run.target(f"Ten modes over one, {name}", together / alone, at_most=15.0)
    run.table(pd.DataFrame(rows))


def _seconds(envelope: Envelope, cases: FloatArray) -> float:
    """The better of two checks, as the first also fills tables that are kept."""
    times = [time.process_time()]
    for _ in range(2):
        envelope.check(cases)
        times.append(time.process_time())
    return float(np.diff(times).min())


def _stress(mode: int) -> LinearStress:
    return LinearStress(np.random.default_rng(mode).normal(0, 0.2, (20, LOADS, 6)))


def _system(modes: list[Envelope]) -> Envelope:
    if len(modes) == 1:
        return modes[0].set_params(pf=PF, confidence=CONFIDENCE)
    return SystemEnvelope({f"mode {k}": mode for k, mode in enumerate(modes)}, PF, CONFIDENCE)


def limit_states(modes: Sequence[int]) -> Envelope:
    strengths = np.random.default_rng(0).lognormal(0, SCATTER, (MODES, 30))
    coupons = {mode: CouponStrength(strengths[mode], "lognormal") for mode in modes}
    return _system([LimitState(_stress(k), each).envelope() for k, each in coupons.items()])


def failure_points(modes: Sequence[int]) -> Envelope:
    fitted: list[Envelope] = []
    for mode in modes:
        rng = np.random.default_rng(mode)
        rays = rng.normal(size=(60, LOADS))
        broke_at = rays * (rng.lognormal(0, SCATTER, 60) / _stress(mode)(rays))[:, None]
        fitted.append(FailurePointEnvelope(distribution="lognormal").fit(broke_at))
    return _system(fitted)


def margins(modes: Sequence[int]) -> Envelope:
    runs = np.random.default_rng(0).uniform(-1.5, 1.5, (80, LOADS))
    indices = np.column_stack([_stress(mode)(runs) for mode in modes])
    envelope = MarginEnvelope(None, "failure_index", PF, CONFIDENCE, scatter=SCATTER)
    return envelope.fit(runs, indices)


KINDS: dict[str, Callable[[Sequence[int]], Envelope]] = {
    "a system of limit states": limit_states,
    "a system of failure points": failure_points,
    "margins with a column a mode": margins,
}
