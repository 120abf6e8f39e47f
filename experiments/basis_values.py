"""Basis values (CMH-17)."""

import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from envelope import AssumptionWarning, basis_value
from envelope.coupons._bounds import BOUNDS, basis_rank, hanson_koopmans_factor, normal_factor
from envelope.coupons._coupon_sample import CouponSample
from envelope.coupons._statistics import mnr_critical
from experiments._handbook import SOURCES, comparisons
from experiments._runner import Known, Run, reference_data
from surrogates.base._parallel import run_chunks

_ABSENT = "Skipped: the reference data were not found (set ENVELOPE_REFERENCE_DATA)."
_SOURCE_NAMES = ("CMH-17-1G example", "CMH17-STATS", "STAT-17")


def run(run: Run) -> None:
    _published(run)
    _factors(run)
    _coverage(run)


def _published(run: Run) -> None:
    run.section(
        "Published values",
        "The handbook's example 8.3.11.1.1, and S. Kloppenborg's runs of CMH17-STATS and STAT-17 "
        "on generated data, as published with cmstatr. Each row shows the worst of its figures, "
        "whose number is in brackets. OSL is the p-value of the test of fit. "
        "Agreement is 0.1% or the printed digits, and 0.5% for Weibull basis values.",
    )
    for source, title in zip(SOURCES, _SOURCE_NAMES, strict=True):
        if (path := reference_data(f"{source}.json")) is None:
            return run.note(_ABSENT)
        table = pd.DataFrame(comparisons(path))
        table["share"] = (table["computed"] - table["published"]).abs() / (table["allowed"] + 1e-12)
        for quantity, rows in table.groupby("quantity", sort=False):
            worst = rows.loc[rows["share"].idxmax()]
            run.compare(
                f"{title}: {_name(quantity)} ({len(rows)})",
                float(worst["published"]),
                float(worst["computed"]),
                tol=worst["allowed"],
            )


def _name(quantity: str) -> str:
    words = quantity.replace("hanson_koopmans", "Hanson-Koopmans").replace("_", " ")
    words = re.sub(r"\b(mnr|adk|osl|anova|sd|cv)\b", lambda word: word[0].upper(), words)
    return words.replace("weibull", "Weibull").replace("levene", "Levene")


def _factors(run: Run) -> None:
    run.section("The handbook's tables", "The largest difference over all rows of each table.")
    tables: list[tuple[str, str, str, Callable[[Any], float], float]] = [
        ("Normal kB", "k_normal", "kB", lambda row: normal_factor(row.n, 0.90, 0.95), 0.0018),
        ("Normal kA", "k_normal", "kA", lambda row: normal_factor(row.n, 0.99, 0.95), 0.0005),
        ("Hanson-Koopmans kB", "hk_B", "k", lambda row: _hk(row.n, row.r, 0.90), 0.0006),
        ("Hanson-Koopmans kA", "hk_A", "k", lambda row: _hk(row.n, row.n, 0.99), 0.0001),
        ("Rank for B", "rank_B", "rb", lambda row: basis_rank(row.n, 0.90, 0.95), 0),
        ("Rank for A", "rank_A", "ra", lambda row: basis_rank(row.n, 0.99, 0.95), 0),
        ("Critical MNR", "mnr_critical", "critical_alpha_0.05", lambda r: mnr_critical(r.n), 5e-4),
    ]
    for title, name, column, compute, allowed in tables:
        if (path := reference_data(f"table_{name}.csv")) is None:
            return run.note(_ABSENT)
        table = pd.read_csv(path)
        worst = (table[column] - [compute(row) for row in table.itertuples()]).abs().max()
        run.target(f"{title} ({len(table)} rows)", float(worst), at_most=allowed)


def _hk(n: int, order: int, content: float) -> float:
    return hanson_koopmans_factor(n, order, content, 0.95)


_POPULATIONS = {
    "normal": stats.norm(100, 6),
    "lognormal": stats.lognorm(0.2, scale=100),
    "Weibull": stats.weibull_min(20, scale=100),
}


class _Trial(NamedTuple):
    method: str
    population: str
    n: int
    stop: float = 1.0  # tests stop at this quantile of the population
    batches: int = 0  # if any, half the variance lies between them
    known: Known | None = None


_WEAK_TEST = "the handbook's {} test often misses this in so few coupons"
_TRIALS = (
    _Trial("normal", "normal", 5),
    _Trial("lognormal", "lognormal", 18),
    _Trial("weibull", "Weibull", 5),
    _Trial("nonparametric", "Weibull", 18),
    _Trial("nonparametric", "Weibull", 29),
    _Trial("anova", "normal", 30, batches=5),
    _Trial("normal", "normal", 8, stop=0.6),
    _Trial("normal", "normal", 30, stop=0.3),
    _Trial("lognormal", "lognormal", 18, stop=0.8),
    _Trial("weibull", "Weibull", 8, stop=0.6),
    _Trial("weibull", "Weibull", 30, stop=0.3),
    _Trial("nonparametric", "Weibull", 18, stop=0.3),
    _Trial("auto", "Weibull", 18, stop=0.6),
    _Trial("auto", "normal", 18),
    _Trial("auto", "Weibull", 18, known=Known(_WEAK_TEST.format("fit"), 0.85)),
    _Trial("auto", "normal", 18, batches=3, known=Known(_WEAK_TEST.format("batch"), 0.835)),
    _Trial("weibull", "Weibull", 18),
    _Trial(
        "anova",
        "normal",
        18,
        batches=3,
        known=Known("the factor is approximate; under 5 batches it warns", 0.915),
    ),
)


def _coverage(run: Run) -> None:
    repeats = run.size(1000, 30)
    run.section(
        "How often a B-basis holds",
        f"The share of {repeats:,} generated samples whose value lies below the true 10% quantile, "
        "among those with the 2 failures that a value needs. Run-outs come from stopping at one "
        "load. Where there are batches, half the variance lies between them. The target is 95% "
        "less sampling error.",
    )
    floor = round(float(stats.binom.ppf(0.002, repeats, 0.95) / repeats), 3)
    for seed, trial in enumerate(run.progress(_TRIALS, "Coverage")):
        chunks = run_chunks(
            partial(_values, trial), repeats, 250, random_state=seed, n_jobs=run.n_jobs
        )
        held = np.concatenate(chunks) <= _POPULATIONS[trial.population].ppf(0.1)
        name = f"{trial.method}: {trial.n} {trial.population} coupons"
        name += f" in {trial.batches} batches" * bool(trial.batches)
        name += f", {1 - trial.stop:.0%} run-outs" * (trial.stop < 1)
        slack = float(run.slack(held)) if trial.known else 0.0
        run.target(name, float(held.mean()), at_least=floor, known=trial.known, slack=slack)


def _values(trial: _Trial, size: int, rng: np.random.Generator) -> list[float]:
    population, values = _POPULATIONS[trial.population], []
    stop, batch = population.ppf(trial.stop), None
    samples = population.rvs((size, trial.n), random_state=rng)
    if trial.batches:
        batch = np.arange(trial.n) % trial.batches
        offsets = rng.normal(0, population.std(), (size, trial.batches))[:, batch]
        samples = population.mean() + (samples - population.mean() + offsets) / np.sqrt(2)
    for strengths in samples[(samples < stop).sum(axis=1) >= 2]:
        seen, run_out = np.minimum(strengths, stop), strengths >= stop
        if trial.method == "auto":
            with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
                values.append(basis_value(seen, batch=batch, run_out=run_out).value)
        else:  # the same bound, without the time that the diagnostics take
            sample = CouponSample.checked(seen, batch, run_out)
            values.append(BOUNDS[trial.method](sample, 0.90, 0.95).value)
    return values
