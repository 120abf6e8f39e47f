"""Conservative Pf: bootstrap, constrained fits and separable Monte Carlo."""

import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from envelope import AssumptionWarning, BootstrapPf, ConstrainedFitPf, separable_monte_carlo
from experiments._runner import Run
from experiments.benchmarks._measure import seconds
from surrogates.base._typing import FloatArray

_BETA = 2.33


def run(run: Run) -> None:
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
        _bootstrap(run, rng)
        _constrained(run, rng)
    _separable(run, rng)


def _bootstrap(run: Run, rng: np.random.Generator) -> None:
    X = rng.normal(_BETA, 1, (100, 1000))
    run.section(
        "Bootstrap",
        f"The 95th percentile of Pf for {X.shape[1]:,} generated samples of 100, with 5,000 "
        "resamples each. `scipy.stats.bootstrap` gets a vectorised statistic and all samples in "
        "one call, in batches. Our time includes the test of fit. Memory is the peak allocated.",
    )
    ours, theirs = BootstrapPf(random_state=0), []

    def pf(resamples: FloatArray, axis: int) -> FloatArray:
        return special.ndtr(-resamples.mean(axis) / resamples.std(axis, ddof=1))

    def peer() -> None:
        result = stats.bootstrap(
            (np.ascontiguousarray(X.T),),
            pf,
            axis=-1,
            n_resamples=5000,
            batch=10,
            method="percentile",
            alternative="less",
            rng=0,
        )
        theirs.append(result.confidence_interval.high)

    time, peer_time = seconds(partial(ours.fit, X)), seconds(peer, run.size(2, 1))
    run.table(pd.DataFrame({"Ours, s": [time], "SciPy, s": [peer_time]}))
    run.target("Times as fast as SciPy", peer_time / time, at_least=10)
    gap = np.median(np.abs(ours.pf_ / theirs[0] - 1))
    run.target("Median difference in Pf, from other resamples, %", 100 * gap, at_most=3)
    run.target("Memory, MB", _megabytes(partial(ours.fit, X)), at_most=100)
    many = BootstrapPf(n_resamples=50_000)
    run.target("Memory with 50,000 resamples, MB", _megabytes(partial(many.fit, X)), at_most=100)


def _constrained(run: Run, rng: np.random.Generator) -> None:
    X = rng.normal(_BETA, 1, (100, run.size(1000, 500)))
    run.section(
        "Constrained fits",
        f"RMS fits to {X.shape[1]:,} generated samples of 100. SLSQP is given linear constraints, "
        "exact gradients and a good start. Our time includes the test of fit.",
    )
    rows = []
    for constraint in ("csp", "cec"):
        ours = ConstrainedFitPf(constraint)
        time = seconds(partial(ours.fit, X), 5)
        peer_time = seconds(partial(np.apply_along_axis, _slsqp_beta, 0, X, constraint), 2)
        gap = np.abs(ours.beta_ - np.apply_along_axis(_slsqp_beta, 0, X, constraint)).max()
        rows.append({"Constraint": constraint.upper(), "Ours, s": time, "SLSQP, s": peer_time})
        run.target(f"{constraint.upper()}: times as fast as SLSQP", peer_time / time, at_least=10)
        run.target(f"{constraint.upper()}: largest difference in β", gap, at_most=1e-3)
    run.table(pd.DataFrame(rows))


def _slsqp_beta(margins: FloatArray, constraint: str) -> float:
    """Eqs. 7, 10 and 11 of the paper, for g = −margin, with F = Φ(a + b·g)."""
    g, n = np.sort(-margins), len(margins)
    design = np.column_stack([np.ones(n), g])
    rank = np.arange(1, n + 1)
    target, cap = (rank - 0.5) / n, special.ndtri((rank - (constraint == "cec")) / n)
    held = (rank >= n / 2) & np.isfinite(cap)
    rows, cap = design[held], cap[held]

    def error(line: FloatArray) -> tuple[float, FloatArray]:
        z = design @ line
        residual = special.ndtr(z) - target
        return residual @ residual, (residual * np.exp(-z * z / 2)) @ design * np.sqrt(2 / np.pi)

    return optimize.minimize(
        error,
        np.array([-g.mean(), 1]) / g.std(ddof=1),
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda line: cap - rows @ line, "jac": lambda _: -rows},
        options={"ftol": 1e-10},
    ).x[0]


def _separable(run: Run, rng: np.random.Generator) -> None:
    run.section(
        "Separable Monte Carlo",
        "A million generated capacities against a million responses, with the standard error, as "
        "a multiple of the time that `numpy.sort` takes for both. Only the overlap is sorted, so "
        "Pf = 0.5 is the worst case.",
    )
    response, scatter = rng.standard_normal((2, 10**6))
    for pf in (1e-5, 1e-2, 0.5):
        capacity = scatter - np.sqrt(2) * special.ndtri(pf)
        sorting = sum(seconds(partial(np.sort, side), 15) for side in (capacity, response))
        time = seconds(partial(separable_monte_carlo, capacity, response), 15)
        run.target(f"Time over sorting, Pf = {pf:g}", time / sorting, at_most=3)


def _megabytes(call: Callable[[], object]) -> float:
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()
