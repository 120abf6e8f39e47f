"""Envelopes and surrogates against the first release."""

from collections.abc import Callable

import numpy as np

from experiments._runner import Known, Run
from experiments._shapes import BEAM, SHAFT, TSAI_WU
from experiments.benchmarks._release import against_release
from surrogates.base._typing import BoolArray, FloatArray

_THREE_FAMILIES = Known("the default bound is the lowest of three families, and was of one", 5.0)


def run(run: Run) -> None:
    run.section("Fits", "`SafetyEnvelope` with its default classifier, on generated samples.")
    for shape, n, confidence, most in (
        (BEAM, 2000, None, 1.1),
        (TSAI_WU, 2000, None, 1.1),
        (BEAM, 2000, 0.95, 3.0),
        (TSAI_WU, 2000, 0.95, 3.0),
        (SHAFT, run.size(20_000, 10_000), None, 0.5),
    ):
        label, repeats = f"{shape.name}, {n:,} samples, {confidence=}", 1 if n > 2000 else 5
        samples = shape.sample(n, 0)
        against_release(run, label, _fit, *samples, confidence, at_most=most, repeats=repeats)

    run.section("Answers", "100,000 reserve factors on the beam.")
    arguments = *BEAM.sample(2000, 0), BEAM.sample(100_000, 1)[0]
    against_release(run, "No confidence", _factors, *arguments, None, False, at_most=1.1)
    against_release(run, "A bound of one family", _factors, *arguments, 0.95, True, at_most=1.1)
    against_release(
        run,
        "The default bound",
        _factors,
        *arguments,
        0.95,
        False,
        at_most=1.1,
        known=_THREE_FAMILIES,
    )

    run.section("General surrogates", "Fits to generated samples of the beam.")
    loads, failed = BEAM.sample(2000, 0)
    against_release(run, "SparseGPClassifier, 2,000 rows", _sparse, loads, failed, at_most=1.1)
    values = BEAM.utilisation(loads[:500]) + np.random.default_rng(0).normal(0, 0.02, 500)
    against_release(run, "GPRegressor, 500 rows", _regressor, loads[:500], values, at_most=1.1)


def _fit(loads: FloatArray, failed: BoolArray, confidence: float | None) -> Callable[[], object]:
    from envelope import SafetyEnvelope

    return lambda: SafetyEnvelope(confidence=confidence).fit(loads, failed)


def _factors(
    loads: FloatArray, failed: BoolArray, cases: FloatArray, confidence: float | None, named: bool
) -> Callable[[], object]:
    from envelope import SafetyEnvelope
    from surrogates import RadialGPClassifier

    envelope = SafetyEnvelope(RadialGPClassifier() if named else None, confidence=confidence)
    envelope.fit(loads, failed)
    return lambda: envelope.reserve_factor(cases)


def _sparse(loads: FloatArray, failed: BoolArray) -> Callable[[], object]:
    from surrogates import SparseGPClassifier

    return lambda: SparseGPClassifier(random_state=0).fit(loads, failed)


def _regressor(loads: FloatArray, values: FloatArray) -> Callable[[], object]:
    from surrogates import GPRegressor

    return lambda: GPRegressor(random_state=0).fit(loads, values)
