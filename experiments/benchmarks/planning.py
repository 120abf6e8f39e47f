"""Certification and redesign against plain Monte Carlo."""

from functools import partial

import numpy as np
import pandas as pd

from envelope import simulate_certification, simulate_redesign
from envelope.datasets import ThermalPanel
from envelope.planning._redesign import RedesignResult
from experiments._acar import (
    SAFETY_FACTOR,
    plain_capacities,
    plain_fleets,
    plain_required,
    wing_panel,
)
from experiments._runner import Run
from experiments._villanueva import PROBABILISTIC, future_test
from experiments.benchmarks._measure import in_new_process, seconds
from surrogates import QuadraticResponseSurface
from surrogates.base._typing import FloatArray

SAMPLES = 10_000


def run(run: Run) -> None:
    _certification(run)
    _redesign(run)


def _plain_certified_pf(n: int, seed: int) -> float:
    """One company, one test article and one part in service a draw."""
    rng = np.random.default_rng(seed)
    built, load = plain_fleets(n, rng)
    passed = built * plain_capacities(n, rng) >= SAFETY_FACTOR * load
    return float(np.mean((plain_required(n, rng) > built)[passed]))


def _certification(run: Run) -> None:
    repeats, n = run.size(30, 8), 1_000_000
    run.section(
        "The certified Pf at equal time",
        f"Acar's wing panel. Our error is the scatter of {repeats} runs at the default size. Plain "
        "Monte Carlo is vectorised NumPy that draws only the coupons' mean and sd; its error is "
        "the binomial one for the draws that it makes in the same time.",
    )
    ours = partial(simulate_certification, **wing_panel())
    results = [ours(random_state=seed) for seed in run.progress(range(repeats), "Runs")]
    pfs, stated = np.array([r.after.loc["pf", ["mean", "mean_error"]] for r in results]).T
    pf, error = pfs.mean(), pfs.std(ddof=1)
    our_time, plain_time = seconds(ours), seconds(partial(_plain_certified_pf, n, 0))
    passing = n * (1 - results[0].rejection_rate)
    draws = our_time / plain_time
    plain_error = np.sqrt(pf * (1 - pf) / (draws * passing))
    run.table(
        pd.DataFrame(
            {
                "Method": ["simulate_certification", "plain Monte Carlo"],
                "Seconds": our_time,
                "Fleets": [len(results[0].fleets), round(draws * n)],
                "Error in Pf, %": [100 * error / pf, 100 * plain_error / pf],
            }
        )
    )
    run.target("Our error / plain Monte Carlo's", error / plain_error, at_most=0.1)
    run.target("Stated error / scatter of the runs", stated.mean() / error, at_least=0.5, at_most=2)
    plain = np.mean([_plain_certified_pf(n, seed) for seed in range(repeats)])
    distance = abs(plain - pf) / np.sqrt(pf / (repeats * passing))
    run.target("Distance from plain Monte Carlo, in its standard errors", distance, at_most=3)


def _surface() -> QuadraticResponseSurface:
    return QuadraticResponseSurface().fit(*ThermalPanel().runs(random_state=0))


def _simulate(surface: QuadraticResponseSurface, outcomes: int) -> RedesignResult:
    arguments = future_test(ThermalPanel(), surface) | PROBABILISTIC
    return simulate_redesign(**arguments, n_outcomes=outcomes, n_samples=SAMPLES)


def _whole_job(outcomes: int) -> None:
    _simulate(_surface(), outcomes)


def _double_sum(responses: FloatArray, allowable: float, ratio: float) -> float:
    """Eq. 20 for one outcome and one design, with the uniform posterior of the paper."""
    factors = np.linspace(max(0.9, 0.97 * ratio), min(1.1, 1.03 * ratio), SAMPLES)
    blocks = np.array_split(allowable / factors, 100)
    return sum(int(np.count_nonzero(c[:, None] <= responses)) for c in blocks) / SAMPLES**2


def _redesign(run: Run) -> None:
    run.section(
        "10,000 outcomes × 10,000 × 10,000 samples",
        "The thermal panel with the probabilistic rule. Our time includes sampling the surface and "
        "solving for every redesign. The direct double sum is timed on five outcomes, and is "
        "charged for one design an outcome, with no sampling and no search for the redesign. "
        "Its Pf differs from ours by the sampling error of its 10,000 plain draws.",
    )
    panel, surface = ThermalPanel(), _surface()
    rng, repeats = np.random.default_rng(0), run.size(3, 1)
    parts = pd.DataFrame({k: d.rvs(SAMPLES, random_state=rng) for k, d in panel.inputs.items()})
    direct = partial(_double_sum, np.asarray(surface.predict(parts)), panel.allowable)
    some = _simulate(surface, 10_000).outcomes.query("correction_factor > 1.08")[:5]
    direct_time = seconds(lambda: list(map(direct, some["correction_factor"])), repeats) / 5
    times = {n: seconds(partial(_simulate, surface, n), repeats) for n in (10_000, 100_000)}
    run.table(
        pd.DataFrame(
            {
                "Method": ["direct double sum", "simulate_redesign", "simulate_redesign"],
                "Outcomes": [10_000, *times],
                "Seconds": [10_000 * direct_time, *times.values()],
            }
        )
    )
    apart = (some["correction_factor"].map(direct) / some["estimated_pf_before"] - 1).abs().max()
    run.target("Speed-up", 10_000 * direct_time / times[10_000], at_least=100)
    run.target("Time for ten times the outcomes", times[100_000] / times[10_000], at_most=12)
    run.target("Peak memory, GB", in_new_process(_whole_job, 10_000)[1], at_most=1)
    run.target("Largest relative difference from the double sum's Pf", apart, at_most=0.15)
