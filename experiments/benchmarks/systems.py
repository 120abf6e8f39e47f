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
from experiments._runner import Known, Run
from surrogates.base._typing import FloatArray

MODES, LOADS, SCATTER = 10, 3, 0.06
PF, CONFIDENCE = 0.01, 0.95


def run(run: Run) -> None:
    few, many = run.size((2_000, 50_000), (600, 3_000))
    run.section(
        "Ten failure modes",
        "Each generated mode is a von Mises stress at 20 random locations under three loads, so "
        "all ten are about equally critical. The level is an A-basis. The ratio is the CPU time of "
        "`check` with ten modes, over its mean time with each of them alone. A first, untimed "
        "check of other loads fills the tables that an envelope keeps.",
    )
    rows = []
    with warnings.catch_warnings(action="ignore"):
        for name, build in KINDS.items():
            counts = (few, many // 5 if build is failure_points else many)
            alone = np.mean([_seconds(build([mode]), counts) for mode in range(MODES)], axis=0)
            together = _seconds(build(range(MODES)), counts)
            for count, one, ten in zip(counts, alone, together, strict=True):
                times = {"One mode (s)": one, "Ten modes (s)": ten, "Ratio": ten / one}
                rows.append({"Route": name, "Load cases": count, **times})
            if not run.quick:
                label = f"Ten modes over one, {name}, {counts[-1]:,} cases"
                run.target(label, rows[-1]["Ratio"], at_most=15.0, known=KNOWN.get(build))
    run.table(pd.DataFrame(rows))


def _seconds(envelope: Envelope, counts: Sequence[int]) -> FloatArray:
    rng, times = np.random.default_rng(1), []
    for count in (600, *counts):
        cases, start = rng.normal(0, 0.5, (count, LOADS)), time.process_time()
        envelope.check(cases)
        times.append(time.process_time() - start)
    return np.array(times[1:])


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
KNOWN: dict[object, Known] = {
    limit_states: Known("one such mode costs a microsecond a case, so summing ten shows", 25),
    failure_points: Known("their tails differ from ray to ray, so the tables need correcting", 45),
}
