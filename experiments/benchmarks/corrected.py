"""A model corrected by 30 tests, against the tests alone."""

import numpy as np

from envelope import CorrectedEnvelope, CouponStrength, FailurePointEnvelope
from experiments._runner import Run
from experiments.benchmarks._measure import seconds
from experiments.corrected import TWO_LOADS


def run(run: Run) -> None:
    part, rng = TWO_LOADS[0], np.random.default_rng(0)
    rays = part.directions(30, rng)
    tests = rays * (rng.lognormal(-0.1, 0.06, 30) / part.model(rays))[:, None]
    coupons = CouponStrength(rng.lognormal(0, 0.06, 30))
    ours = seconds(lambda: CorrectedEnvelope(part.modes, 0.1, 0.95, coupons=coupons).fit(tests), 3)
    alone = seconds(lambda: FailurePointEnvelope(confidence=0.95).fit(tests), 3)
    run.section(
        "A fit with a confidence",
        f"The model has two modes in two loads, and the tail is not named. The fit takes "
        f"{ours / alone:.1f} times as long as that of `FailurePointEnvelope` to the same tests.",
    )
    run.target("Seconds", ours, at_most=1)
