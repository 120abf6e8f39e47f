"""The radial classifier and its envelope."""

import warnings

from envelope import AssumptionWarning, SafetyEnvelope
from experiments._runner import Run
from experiments._shapes import BEAM, SHAFT, Shape
from experiments.benchmarks._measure import in_new_process, seconds
from experiments.benchmarks._peers import timed_beam_fit

_SHAPES = {shape.name: shape for shape in (BEAM, SHAFT)}


def _fit_seconds(name: str, n: int, repeats: int = 1) -> float:
    loads, failed = _SHAPES[name].sample(n, 0)
    return seconds(lambda: SafetyEnvelope().fit(loads, failed), repeats)


def _factor_seconds(shape: Shape, confidence: float | None, n: int) -> float:
    envelope = SafetyEnvelope(confidence=confidence).fit(*shape.sample(2000, 0))
    loads, _ = shape.sample(n, 1)
    with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
        return seconds(lambda: envelope.reserve_factor(loads), 1)


def run(run: Run) -> None:
    n = run.size(1_000_000, 100_000)
    if not run.quick:
        peer, ours = timed_beam_fit(0)[1], _fit_seconds(BEAM.name, 2000, 5)
        run.section(
            "Against scikit-learn's tuned GP classifier",
            f"On 2,000 generated beam samples the peer fits in {peer:.1f} s, and `SafetyEnvelope` "
            f"with its default classifier in {ours:.3f} s.",
        )
        run.target("Fit: times as fast", peer / ours, at_least=200)
        for shape in _SHAPES.values():
            for confidence in (None, 0.95):
                run.target(
                    f"{n:,} reserve factors over the peer's one fit: {shape.name}, {confidence=}",
                    _factor_seconds(shape, confidence, n) / peer,
                    at_most=1,
                )
    run.section("Many samples", "Each fit runs in a new process.")
    for name in run.size(list(_SHAPES), [BEAM.name]):
        small, _ = in_new_process(_fit_seconds, name, n // 10)
        large, peak = in_new_process(_fit_seconds, name, n)
        label = f"{name}, {n:,} rows in {large:.1f} s"
        run.target(f"{label}: time over a tenth of the rows", large / small, at_most=12)
        run.target(f"{label}: peak GB", peak, at_most=2)
