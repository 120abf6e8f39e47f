"""A future test and redesign of a thermal panel (Villanueva, Haftka and Sankar 2011)."""

import warnings
from collections.abc import Callable
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from envelope import (
    CalibrationDisplay,
    RedesignDisplay,
    calibrate,
    simulate_redesign,
    sweep_redesign,
)
from envelope.datasets import ThermalPanel
from envelope.datasets._thermal_panel import back_face_temperatures
from envelope.planning._redesign import RedesignResult, mark_efficient
from experiments._printed_tables import Allowed, Misprint, compare_table
from experiments._runner import Known, Run
from experiments._villanueva import PROBABILISTIC, future_test
from surrogates import QuadraticResponseSurface

Simulate = Callable[..., RedesignResult]


def run(run: Run) -> None:
    panel = ThermalPanel()
    _bayes(run)
    _heat_model(run, panel)
    surface, allowable = _surface(run, panel)
    samples = run.size(65_536, 8192)
    settings: dict[str, Any] = {"capacity": allowable, "n_samples": samples, "n_jobs": run.n_jobs}

    def simulate(**changes: Any) -> RedesignResult:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"In \d+ of")  # The tables give these counts.
            return simulate_redesign(**future_test(panel, surface) | settings | changes)

    deterministic = simulate(accept=(0.95, 1.05), extrapolation=None)
    probabilistic = simulate(**PROBABILISTIC)
    _without_redesign(run, deterministic.outcomes)
    _with_redesign(run, simulate, deterministic, probabilistic)
    _sweep(run, probabilistic)


def _bayes(run: Run) -> None:
    run.section(
        "Calibration by one test (section IV.B.1 and Table A1)",
        "Calculated 1 ± 10%, measured 1.05 ± 7%. Each cell is published / computed.",
    )
    errors = stats.uniform(-0.1, 0.2), stats.uniform(-0.07, 0.14)
    updates = [calibrate(1, 1.05, *errors, likelihood=form) for form in ("measured", "true")]
    compare_table(
        run,
        "Likelihood about",
        "measured: 0.9765 1.1000 8.1 0.0235\ntrue: 0.9813 1.1000 8.9 -",
        dict.fromkeys(["lowest", "highest", "peak density", "highest error"], Allowed(digit=True)),
        [
            [*u.response.support(), u.response.pdf(u.response.ppf(1e-4)), u.error.support()[1]]
            for u in updates
        ],
    )
    run.save(CalibrationDisplay.from_result(updates[1]).figure_, "calibration")


def _heat_model(run: Run, panel: ThermalPanel) -> None:
    run.section(
        "The heat model",
        "The paper gives neither its heat flux nor its allowable, so both are **assumed** here "
        "(see `ThermalPanel`). The slab has a constant flux on one face and the other insulated; "
        "its back face is compared with the Fourier series at a Fourier number of 0.2.",
    )
    n, one, none = np.arange(1, 30), np.ones(1), np.zeros(1)
    exact = (
        0.2 - 1 / 6 - 2 * np.sum((-1.0) ** n / n**2 * np.exp(-0.2 * (n * np.pi) ** 2)) / np.pi**2
    )
    nominal = [scatter.mean() for scatter in panel.inputs.values()]
    rows = []
    for cells in (10, 20, 40, 80):
        steps = 5 * cells
        slab = back_face_temperatures(
            none, one, none, one, lambda *_: (one, none), initial=0.0, cells=cells, step=0.2 / steps
        )
        rows.append(
            {
                "Cells": cells,
                "Slab, relative error": abs(list(islice(slab, steps))[-1][0] / exact - 1),
                "Panel step, s": 250 / cells,
                "Panel peak, K": panel.peak_temperature(nominal, cells=cells, step=250 / cells)[0],
            }
        )
    table = pd.DataFrame(rows)
    errors, peaks = table["Slab, relative error"], table["Panel peak, K"]
    run.table(table.assign(**{"Panel peak, K": peaks.map("{:.3f}".format)}))
    run.target("Order of convergence on the slab", np.log2(errors[2] / errors[3]), at_least=1.9)
    run.target("Default grid against the finest, K", abs(peaks[1] - peaks[3]), at_most=0.1)
    run.compare("Nominal mass, kg/m²", 35.1, panel.mass(71.3), tol=0.1)


def _surface(run: Run, panel: ThermalPanel) -> tuple[Any, float]:
    X, y = panel.runs(random_state=0)
    run.section(
        "The response surface",
        f"Quadratics in Table 1's 14 random variables, fitted to {len(y):,} runs with the foam "
        f"{panel.bounds[0]:g} to {panel.bounds[1]:g} mm thick. The second is used below. "
        "The allowable is the one constant tuned to the paper, to give its Pf of 0.121%, so "
        "agreement with that figure shows nothing.",
    )
    plain = QuadraticResponseSurface().fit(X, y)
    surface = make_pipeline(FunctionTransformer(np.log), QuadraticResponseSurface()).fit(X, y)
    for name, fitted, limit in [("variables", plain, 2.5), ("logarithms", surface[-1], 1.0)]:
        error = np.sqrt(fitted.press_ / len(y))
        run.target(f"Leave-one-out error on the {name}, K", error, at_most=limit)
    unit = stats.qmc.Sobol(len(panel.inputs), rng=0).random(2**16).T
    parts = {name: d.ppf(u) for (name, d), u in zip(panel.inputs.items(), unit, strict=True)}
    peaks = surface.predict(pd.DataFrame(parts))
    allowable = optimize.brentq(
        lambda limit: stats.uniform.sf(limit / peaks, 0.9, 0.2).mean() - 0.00121, 500, 700
    )
    run.note(
        f"The peak temperature has a mean of {peaks.mean():.1f} K and a COV of "
        f"{peaks.std() / peaks.mean():.2%}; the allowable comes to {allowable:.1f} K."
    )
    return surface, allowable


def _without_redesign(run: Run, outcomes: pd.DataFrame) -> None:
    run.section(
        "A test with no redesign (Tables 3 to 5)",
        f"{len(outcomes):,} outcomes; all figures in %. Allowed: errors 0.1, the mean and sd of "
        "Pf 15%, percentiles 40% or, where printed as 0, the 0.01 that 10,000 samples resolve.",
    )
    true = 1 - outcomes["model_error"]
    guesses = 1.0, outcomes["correction_factor"], 1 - outcomes["estimated_error"]
    compare_table(
        run,
        "Table 3, error of",
        "the calculation: 5.0 2.9\nthe measurement: 1.5 0.8\nthe Bayesian mean: 1.3 0.8",
        dict.fromkeys(["mean", "sd"], Allowed(tol=0.1)),
        [(100 * (guess / true - 1).abs()).agg(["mean", "std"]) for guess in guesses],
    )
    pfs = 100 * outcomes[["true_pf_before", "estimated_pf_before"]]
    extreme = "The paper's extremes depend on its own response surface and sample."
    compare_table(
        run,
        "Table 4, Pf",
        "true: 0.121 0.390 2.00\nestimated: 0.121 0.274 1.93",
        dict.fromkeys(["mean", "sd", "maximum"], Allowed(rel=0.15)),
        pfs.agg(["mean", "std", "max"]).T.to_numpy(),
        {("true", "maximum"): Known(extreme, 3.1), ("estimated", "maximum"): Known(extreme, 2.8)},
    )
    levels = [25, 50, 75, 88.8, 90, 95, 97.5]
    compare_table(
        run,
        "Table 5, percentile",
        "true Pf: 0 0 0 0.15 0.20 1.10 1.80",
        dict.fromkeys(map(str, levels), Allowed(rel=0.4, tol=0.01)),
        [np.percentile(pfs["true_pf_before"], levels)],
    )


def _with_redesign(
    run: Run, simulate: Simulate, deterministic: RedesignResult, probabilistic: RedesignResult
) -> None:
    run.section(
        "Redesign (Tables 6 to 8 and B1)",
        "Foam in mm, mass in kg/m², Pf in %. Allowed: mean foam 2, mean mass 0.4, their sd 15%, Pf "
        "a factor of 2.5, the share redesigned 3 points. The extrapolation error is read as "
        "uniform on ± Eq. 21; Eq. 19 taken literally would make it a fixed shift. As in the paper, "
        "the true Pf here keeps the model error of the tested design.",
    )
    near = {"bounds": (0.9 * 71.3, 1.1 * 71.3)}
    results = {
        "6, deterministic": deterministic,
        "7, within ±10%": simulate(accept=(0.95, 1.05), extrapolation=None, **near),
        "8, probabilistic": probabilistic,
        "8, within ±10%": simulate(**PROBABILISTIC, **near),
        "B1, quadratic": simulate(**PROBABILISTIC, extrapolation=(0.02, 0.1, "quadratic")),
    }
    spread, pf = Allowed(rel=0.15), Allowed(factor=2.5)
    compare_table(
        run,
        "Table",
        """6, deterministic: 71.5 1.2 35.1 2.8 0.0007 - 49.6
        7, within ±10%: 71.4 0.5 35.1 1.2 0.0007 - -
        8, probabilistic: 65.3 8.9 33.7 2.1 0.003 0.007 78.4
        8, within ±10%: 68.8 5.1 34.5 1.2 0.003 0.003 -
        B1, quadratic: 66.4 7.3 33.9 1.7 0.004 0.007 -""",
        {"foam": Allowed(tol=2), "foam sd": spread, "mass": Allowed(tol=0.4), "mass sd": spread}
        | {"true Pf": pf, "estimated Pf": pf, "redesigned, %": Allowed(tol=3)},
        [
            [
                *r.summary.loc[["design", "mass"], ["mean", "std"]].to_numpy().ravel(),
                *100 * r.outcomes[["true_pf_constant_error", "estimated_pf"]].mean(),
                100 * r.redesign_rate,
            ]
            for r in results.values()
        ],
        {
            ("6, deterministic", "foam sd"): Misprint("12"),
            ("7, within ±10%", "foam sd"): Misprint("5.1"),
        },
    )
    free, bounded = (results[k].summary.loc["true_pf", "mean"] for k in list(results)[:2])
    run.note(
        f"Bounds raise the true Pf of the deterministic rule by {bounded / free - 1:.0%}, which "
        "the paper's sample was too small to show. Its ranges, below, do not reproduce. Nor "
        "does it count the outcomes with no feasible design, or let the truth carry the "
        "extrapolation error that the analyst allows for; with it, the true Pf meets the estimate."
    )
    published = ["44.8 to 99.4", "64.1 to 78.4", "47.5 to 77.7", "64.1 to 77.7", "54.4 to 77.1"]
    rows = [
        {
            "Table": name,
            "foam, published": printed,
            "foam, computed": "{min:.1f} to {max:.1f}".format(**r.summary.loc["design"]),
            "no feasible design, %": 100 * r.infeasible / len(r.outcomes),
            "true Pf with extrapolation error, %": 100 * r.summary.loc["true_pf", "mean"],
        }
        for (name, r), printed in zip(results.items(), published, strict=True)
    ]
    run.table(pd.DataFrame(rows))


def _sweep(run: Run, result: RedesignResult) -> None:
    run.section(
        "Beyond the paper: the choice of rule",
        "Every rule meets the same outcomes, with the linear extrapolation error in the truth. "
        "`accept` bounds measured / calculated where there is no target, and estimated Pf / target "
        "where there is.",
    )
    ratios = [(0, np.inf), (0.92, 1.08), (0.95, 1.05), (0.98, 1.02), (0, 1.05), (0, 1.02)]
    sweep = pd.concat(
        [
            sweep_redesign(result, accept=ratios, target_pf=[None], min_saving=[0.0]),
            sweep_redesign(
                result,
                accept=[(0.5, 1.5), (0, 1.5)],
                target_pf=[1e-3, 1e-4, 1e-5],
                min_saving=[0.1],
            ),
            sweep_redesign(result),
        ],
        ignore_index=True,
    )
    shown = {
        "accept": [f"{a:g} to {b:g}" for a, b in sweep[["accept_low", "accept_high"]].to_numpy()],
        "target Pf, %": (100 * sweep["target_pf"]).astype(object).fillna(""),
        "least saving, %": 100 * sweep["min_saving"],
        "redesigned, %": 100 * sweep["redesign_rate"],
        "not feasible, %": 100 * sweep["infeasible_rate"],
        "mass": sweep["mass"],
        "true Pf, %": 100 * sweep["true_pf"],
    }
    run.table(pd.DataFrame(shown))
    run.save(RedesignDisplay.from_result(result, sweep=mark_efficient(sweep)).figure_, "redesign")
