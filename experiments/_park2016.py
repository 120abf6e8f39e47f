"""The double loop of Park 2016, and repeated test campaigns on its cantilever."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from envelope import AssumptionWarning, CouponStrength, ErrorFunctionGP, LimitState
from envelope.datasets import Cantilever
from experiments._runner import Run
from surrogates.base._parallel import run_chunks
from surrogates.base._typing import FloatArray

PF, CONFIDENCE, COUPON_COUNTS = 0.1, 0.95, (10, 50)
TESTED = np.full((1, 2), np.sqrt(0.5))
POPULATIONS = {
    "normal": Cantilever.true_strength,
    "lognormal": stats.lognorm(0.08, scale=5200),
    "weibull": stats.weibull_min(15, scale=5200),
}
_WAVES, _OTHER_DIRECTIONS = 100, 8


def double_loop_quantile(probability: float, n: int) -> float:
    """The quantile of the paper's predictive strength, in sample standard deviations.

    Its outer loop draws μ ~ N(x̄, s²/n) and σ ~ s·χ/√(n − 1), and its inner loop N(μ, σ²). This is
    the limit of that simulation.
    """
    variances = stats.chi2.ppf((np.arange(4000) + 0.5) / 4000, n - 1) / (n - 1) + 1 / n
    return optimize.brentq(lambda t: special.ndtr(t / variances**0.5).mean() - probability, -20, 0)


def repeat_coupons(run: Run, campaigns: int, family: str, n: int, confidence: Any) -> FloatArray:
    """The tolerance on the tested path in each campaign, where the test has shown the error."""
    simulate = partial(_coupon_campaigns, family, n, confidence)
    return np.concatenate(_simulate(run, simulate, campaigns, f"{n} {family} coupons", seed=n))


def repeat_element_tests(run: Run, campaigns: int) -> pd.DataFrame:
    """For each campaign and number of coupons, the share of safe tolerances on and off the path."""
    chunks = _simulate(run, _element_campaigns, campaigns, "element tests", seed=0)
    return pd.DataFrame([row for rows in chunks for row in rows], columns=["n", "on", "off"])


def _simulate(run: Run, simulate: Any, campaigns: int, label: str, seed: int) -> list[Any]:
    return run_chunks(simulate, campaigns, 20, random_state=seed, n_jobs=run.n_jobs, progress=label)


def _coupons(family: str, n: int, rng: np.random.Generator) -> CouponStrength:
    # One honest sample in twenty fails the test of fit. It is kept, as every campaign counts.
    with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
        return CouponStrength(POPULATIONS[family].rvs(n, random_state=rng), family)


def _coupon_campaigns(
    family: str, n: int, confidence: float | None, size: int, rng: np.random.Generator
) -> FloatArray:
    per_newton = Cantilever().true_stress(TESTED)
    states = (
        LimitState(lambda load: per_newton * load, _coupons(family, n, rng)) for _ in range(size)
    )
    return np.concatenate([state.envelope(PF, confidence).reserve_factor([1]) for state in states])


def _element_campaigns(size: int, rng: np.random.Generator) -> list[tuple[int, float, float]]:
    beam, rows = Cantilever(), []
    for _ in range(size):
        angles = np.pi / 4 + np.r_[0, rng.uniform(0, 2 * np.pi, _OTHER_DIRECTIONS)]
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
        waves = rng.normal(size=(2, _WAVES)) / np.exp(rng.uniform(np.log(0.3), np.log(2)))
        phases = directions @ waves + rng.uniform(0, 2 * np.pi, _WAVES)
        errors = 0.1 * np.sqrt(2 / _WAVES) * np.cos(phases).sum(axis=1)
        per_newton = beam.stress(directions) * (1 - errors)
        truth = beam.true_strength.ppf(PF) / per_newton

        broke = beam.true_strength.rvs(random_state=rng) / per_newton[0]
        path = np.linspace(0.1, 1, 10)[:, None] * broke * TESTED
        with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
            error = ErrorFunctionGP(load_scale=2000.0).fit(path, np.full(len(path), errors[0]))
        for n in COUPON_COUNTS:
            state = LimitState(beam.stress, _coupons("normal", n, rng), error)
            # Each true tolerance is checked as a load, so the factor is estimated over true.
            safe = state.envelope(PF, CONFIDENCE).reserve_factor(truth[:, None] * directions) <= 1
            rows.append((n, float(safe[0]), float(safe[1:].mean())))
    return rows
