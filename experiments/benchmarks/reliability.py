"""Pf in service, beside OpenTURNS' samplers."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from envelope import LimitState, MarginEnvelope, from_moments, service_reliability
from experiments._reliability import MISSING, openturns
from experiments._runner import Run
from experiments._service import plane_pf
from experiments.service_reliability import Gumbels, limit_state
from surrogates.base._warnings import collected

_POINTS = 10_000  # for each of the peer's samples


def run(run: Run) -> None:
    seeds = run.size(24, 6)
    run.section(
        "The same accuracy",
        MISSING
        or "Both integrate the same envelope under correlated Gumbel loads. OpenTURNS calls "
        "`failure_probability` in blocks, with one more normal input for the strength. Errors are "
        f"the root mean square over {seeds} seeds. Each sampler's CPU time is scaled to our error, "
        "as the inverse square of the error; the time of FORM is not scaled. Ours includes the "
        "design points and the probability beyond the evidence.",
    )
    if MISSING:
        return
    cases = {
        "A fitted envelope, 2 loads, Pf 1e-6": _plane(fitted=True),
        "A stress function, 2 loads, Pf 1e-6": _plane(fitted=False),
        "Six design points, 6 loads, Pf 1e-5": (*limit_state(Gumbels(6), 1e-5), 1e-5),
    }
    rows, gains = [], {}
    for name, (envelope, loads, options, truth) in cases.items():

        def ours(
            seed: int, e: Any = envelope, x: Any = loads, o: Any = options
        ) -> tuple[float, float]:
            return service_reliability(e, x, **o, random_state=seed).pf, 0.0

        event = _event(envelope, loads, options["correlation"])
        methods = {"service_reliability": ours}
        methods |= {label: partial(_sampled, event, label) for label in _SAMPLERS}
        found = {label: _measured(method, truth, seeds) for label, method in methods.items()}
        error, seconds, _ = found["service_reliability"]
        scaled = {k: fixed + (t - fixed) * (e / error) ** 2 for k, (e, t, fixed) in found.items()}
        rows += [
            {
                "Case": name,
                "Method": k,
                "Error, %": 100 * e,
                "CPU, s": t,
                "At our error, s": scaled[k],
            }
            for k, (e, t, _) in found.items()
        ]
        gains[name] = np.nanmin([scaled[label] for label in _SAMPLERS]) / seconds
    run.table(pd.DataFrame(rows))
    for name, gain in gains.items():
        run.target(f"{name}: times as fast as the best sampler", gain, at_least=10)


def _plane(fitted: bool) -> tuple[Any, dict[str, Any], dict[str, Any], float]:
    def index(loads: Any) -> Any:
        return np.hypot(*(np.asarray(loads) / [100, 70]).T)

    strength = stats.lognorm(np.sqrt(np.log1p(0.06**2)))
    envelope: Any = LimitState(index, strength).envelope(origin=pd.Series({"N": 0, "V": 0}))
    if fitted:
        runs = pd.DataFrame(np.random.default_rng(0).uniform(0, 130, (30, 2)), columns=["N", "V"])
        envelope = MarginEnvelope(kind="failure_index", scatter=0.06, distribution="lognormal")
        envelope.fit(runs, index(runs))
    n, v = from_moments("gumbel", 28, cov=0.2), from_moments("gumbel", 17, cov=0.2)
    truth = plane_pf(lambda n, v: np.hypot(n / 100, v / 70), (n, v), 0.5, strength)
    correlation = pd.DataFrame([[1, 0.5], [0.5, 1]], ["N", "V"], ["N", "V"])
    return envelope, {"N": n, "V": v}, {"correlation": correlation}, truth


def _measured(method: Callable[[int], Any], truth: float, seeds: int) -> tuple[float, float, float]:
    """The relative error, the CPU seconds a call, and the part of those that is not sampling."""
    with collected():
        method(seeds)  # tables are built on first use
        start = time.process_time()
        pf, fixed = np.transpose([method(seed) for seed in range(seeds)])
    seconds = (time.process_time() - start) / seeds
    return float(np.sqrt(np.mean((pf / truth - 1) ** 2))), seconds, float(fixed.mean())


def _event(envelope: Any, loads: dict[str, Any], correlation: pd.DataFrame) -> Any:
    ot, width = openturns(), len(loads)

    def margin(sample: Any) -> Any:
        points = np.asarray(sample)
        chance = envelope.failure_probability(points[:, :-1])
        return (points[:, -1] - special.ndtri(chance).clip(-40, 40))[:, None]

    matrix = np.eye(width + 1)
    matrix[:width, :width] = correlation
    marginals = [ot.Gumbel(load.args[1], load.args[0]) for load in loads.values()]
    joint = ot.JointDistribution(
        [*marginals, ot.Normal()], ot.NormalCopula(ot.CorrelationMatrix(matrix))
    )
    function = ot.PythonFunction(width + 1, 1, func_sample=margin)
    return ot.ThresholdEvent(
        ot.CompositeRandomVector(function, ot.RandomVector(joint)), ot.Less(), 0
    )


def _after_form(event: Any) -> Any:
    ot = openturns()
    joint, solver = event.getAntecedent().getDistribution(), ot.AbdoRackwitz()
    solver.setStartingPoint(np.array(joint.getMean()) + 2 * np.array(joint.getStandardDeviation()))
    (form := ot.FORM(solver, event)).run()
    return ot.PostAnalyticalImportanceSampling(form.getResult())


_SAMPLERS: dict[str, Callable[[Any], Any]] = {
    "FORM and importance sampling": _after_form,
    "Subset sampling": lambda event: openturns().SubsetSampling(event),
    "Cross-entropy": lambda event: openturns().StandardSpaceCrossEntropyImportanceSampling(event),
}


def _sampled(event: Any, sampler: str, seed: int) -> tuple[float, float]:
    openturns().RandomGenerator.SetSeed(seed)
    start = time.process_time()
    with suppress(RuntimeError, TypeError, ValueError):
        algorithm = _SAMPLERS[sampler](event)
        fixed = time.process_time() - start
        algorithm.setBlockSize(_POINTS // 2)
        algorithm.setMaximumOuterSampling(2)
        algorithm.setMaximumCoefficientOfVariation(0.0)
        algorithm.run()
        return algorithm.getResult().getProbabilityEstimate(), fixed
    return np.nan, 0.0
