"""Pf from few runs, beside OpenTURNS."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import integrate, special, stats

from envelope import from_moments, learn_reliability
from experiments._reliability import MISSING, PROBLEMS, Estimate, Problem
from experiments._runner import Run
from experiments._service import quantile
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import collected

# Three published values differ from these closed forms, by 0.7%, 1.9% and 4.8%.
_CLOSED_FORMS = {
    "RP54": stats.gamma.cdf(8.951, 20),
    "RP107": special.ndtr(-5),
    "RP111": 2 / np.pi * integrate.quad(special.k0, 12.5, 60, epsabs=0)[0],
}


def run(run: Run) -> None:
    _structures(run)
    run.section(
        "The problems of otbenchmark",
        MISSING
        or f"Its 21 problems, with {run.size(5, 1)} seed(s) and at most 100 runs. Many published "
        "values have three digits and some are wrong, by more than our intervals are wide. So the "
        "truth is recomputed: by a closed form for RP54, RP107 and RP111, and on a grid for "
        "two inputs. Subset sampling has 10,000 runs a level. AK-MCS is run with one seed.",
    )
    if MISSING:
        return
    seeds, rows = range(run.size(5, 1)), []
    tasks = (delayed(_benchmark)(name, seeds) for name in run.progress(PROBLEMS, "Problems"))
    for found in Parallel(run.n_jobs)(tasks):
        rows += found
    table = _scored(pd.DataFrame(rows))
    summary = table.groupby("method", sort=False).agg(
        **{
            "Problems within 5%, mean over seeds": ("within", lambda x: len(PROBLEMS) * x.mean()),
            "Median runs": ("runs", "median"),
            "Interval covers, %": ("covers", lambda x: 100 * x.mean()),
        }
    )
    run.table(summary.fillna("").reset_index(names="Method"))
    ours = table[table["method"] == "learn_reliability"]
    run.target(
        "Problems within 5%, worst seed", ours.groupby("seed").within.sum().min(), at_least=20
    )
    run.target("Median runs", ours["runs"].median(), at_most=50)
    covers = 100 * ours["covers"].to_numpy()
    run.target("Interval covers, %", covers.mean(), at_least=90, slack=run.slack(covers))
    published = _scored(ours.assign(truth=ours["published"]))
    run.note(
        f"Against the published values, {published['within'].sum()} of {len(ours)} are within 5%, "
        f"and {published['covers'].sum():.0f} intervals cover."
    )
    run.table(_by_problem(ours))


def _ours(margin: Callable[..., Any], inputs: Any, seed: int, **options: Any) -> Estimate:
    with collected():
        result = learn_reliability(margin, inputs, random_state=seed, **options)
    return Estimate(result.pf, len(result.runs), *result.interval)


def _benchmark(name: str, seeds: range) -> list[dict[str, Any]]:
    problem = Problem(name)
    about = {"problem": name, "truth": _truth(name, problem), "published": problem.pf}
    methods: dict[str, tuple[Callable[[int], Estimate], range]] = {
        "learn_reliability": (partial(_ours, problem.margin, problem.inputs()), seeds),
        "OpenTURNS FORM": (lambda _: problem.form(), range(1)),
        "OpenTURNS subset sampling": (problem.subset_sampling, seeds),
        "AK-MCS on OpenTURNS kriging": (problem.ak_mcs, range(1)),
    }
    return [
        about | {"method": method, "seed": seed} | estimate(seed)._asdict()
        for method, (estimate, own_seeds) in methods.items()
        for seed in own_seeds
    ]


def _truth(name: str, problem: Problem) -> float:
    """In two inputs, each line of a fine grid has its roots interpolated."""
    if name in _CLOSED_FORMS or problem.width > 2:
        return float(_CLOSED_FORMS.get(name, problem.pf))
    z = np.linspace(-7.5, 7.5, 1201)
    x, y = (quantile(marginal, z) for marginal in problem.inputs().values())
    margins = problem.margin(np.column_stack([x.repeat(len(z)), np.tile(y, len(z))]))
    before, after = np.lib.stride_tricks.sliding_window_view(margins.reshape(len(z), -1), 2, 1).T
    failed = ((-before).clip(0) + (-after).clip(0)) / (np.abs(before) + np.abs(after) + 1e-300)
    return float(np.diff(special.ndtr(z)) @ failed @ stats.norm.pdf(z) * (z[1] - z[0]))


def _scored(table: pd.DataFrame) -> pd.DataFrame:
    error = 100 * (table["pf"] / table["truth"] - 1).abs()
    covers = table["truth"].between(table["low"], table["high"]).astype(float)
    return table.assign(error=error, within=error <= 5, covers=covers.where(table["low"].notna()))


def _by_problem(table: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "Pf": ("truth", "first"),
        "Median runs": ("runs", "median"),
        "Worst error, %": ("error", lambda errors: round(errors.max(), 1)),
        "Intervals that cover": ("covers", "sum"),
    }
    return table.groupby("problem", sort=False).agg(**columns).reset_index(names="Problem")


def _column(x: Any) -> Any:
    """The secant formula, for a tube with an eccentric load."""
    area, inertia = np.pi * x.D * x.t, np.pi * x.D**3 * x.t / 8
    angle = np.minimum(1.5 * np.sqrt(np.abs(x.P) / (x.E * inertia)), 1.5)
    return x.S - x.P / area * (1 + np.abs(x.e) * x.D / 2 * area / inertia / np.cos(angle))


def _crack(x: Any) -> Any:
    """An edge crack in a plate that is 100 mm wide."""
    depth = np.minimum(x.a / 0.1, 0.6)
    return x.K - x.s * np.sqrt(np.pi * x.a) * (1.12 - 0.23 * depth + 10.6 * depth**2)


def _mount(x: Any) -> Any:
    """The amplitude of a damped mount, which is safe on both sides of its resonance."""
    ratio = x.w / np.sqrt(x.k / x.m)
    return 2.6 - x.F / np.hypot(1 - ratio**2, 0.3 * ratio)


def _frame(x: Any) -> Any:
    """Three plastic mechanisms of a portal frame, a column each."""
    mechanisms = {"sway": 4 * x.Mc - 5 * x.H, "beam": 2 * x.Mc + 2 * x.Mb - 5 * x.V}
    return pd.DataFrame(mechanisms | {"both": 4 * x.Mc + 2 * x.Mb - 5 * x.H - 5 * x.V})


def _inputs(**given: tuple[str, float, float]) -> dict[str, Any]:
    return {
        name: from_moments(family, mean, cov=cov) for name, (family, mean, cov) in given.items()
    }


_FRAME = _inputs(
    Mc=("weibull", 135, 0.08),
    Mb=("lognormal", 135, 0.1),
    H=("gumbel", 45, 0.25),
    V=("gamma", 55, 0.2),
)
_STRUCTURES = {
    "Eccentric column": (
        _column,
        _inputs(
            S=("weibull", 3.6e8, 0.07),
            P=("gumbel", 1e5, 0.2),
            E=("lognormal", 2e11, 0.04),
            D=("normal", 0.09, 0.01),
            t=("uniform", 0.004, 0.05),
            e=("lognormal", 0.008, 0.4),
        ),
    ),
    "Edge crack": (
        _crack,
        _inputs(K=("weibull", 60, 0.12), s=("gumbel", 130, 0.15), a=("lognormal", 0.005, 0.5)),
    ),
    "Mount near resonance": (
        _mount,
        _inputs(
            w=("normal", 62, 0.1),
            k=("lognormal", 1e4, 0.1),
            m=("normal", 1, 0.05),
            F=("gamma", 1, 0.1),
        ),
    ),
    "Portal frame, a column a mechanism": (_frame, _FRAME),
    "Portal frame, one column": (lambda x: _frame(x).min(axis=1), _FRAME),
}


def _sampled(margin: Callable[..., Any], inputs: dict[str, Any]) -> float:
    """Pf from four million Sobol points, widened and weighted."""
    sobol, spread, found = stats.qmc.Sobol(len(inputs), rng=0), 1.5, []
    grid = np.linspace(-10, 10, 20_001)
    tables = {name: quantile(each, grid) for name, each in inputs.items()}
    for _ in range(16):
        scores: FloatArray = spread * special.ndtri(sobol.random(2**18).clip(1e-12))
        columns = zip(tables.items(), scores.T, strict=True)
        points = pd.DataFrame({name: np.interp(z, grid, table) for (name, table), z in columns})
        failed = np.asarray(margin(points)).reshape(len(points), -1).min(axis=1) <= 0
        found.append(np.mean(failed * np.exp((spread**-2 - 1) * np.sum(scores**2, axis=1) / 2)))
    return float(np.mean(found) * spread ** len(inputs))


def _structures(run: Run) -> None:
    seeds, rows = run.size(5, 1), []
    run.section(
        "Parts from no benchmark",
        f"Textbook formulas with made-up inputs in their own units, with {seeds} seed(s). Nothing "
        "was tuned on them. The truth is from four million Sobol points.",
    )
    for name, (margin, inputs) in run.progress(_STRUCTURES.items(), "Parts"):
        about = {"problem": name, "truth": _sampled(margin, inputs)}
        rows += [about | _ours(margin, inputs, seed)._asdict() for seed in range(seeds)]
    table = _scored(pd.DataFrame(rows))
    run.table(_by_problem(table))
    for label, column, least in [("Within 5%", "within", 90), ("Interval covers", "covers", 90)]:
        values = 100 * table[column].to_numpy(dtype=float)
        run.target(
            f"{label}, % of campaigns", values.mean(), at_least=least, slack=run.slack(values)
        )
