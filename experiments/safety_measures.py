"""Certification, redundancy, and less error or scatter (Acar, Kale and Haftka 2007)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from envelope import CertificationDisplay, separable_monte_carlo, simulate_certification
from envelope.planning._certification import CertificationResult
from experiments._acar import lognormal, plain_fleets, plain_required, wing_panel
from experiments._printed_tables import Allowed, Misprint, compare_table
from experiments._runner import Known, Run

PF, COV = Allowed(rel=0.08, digit=True), Allowed(rel=0.04)
FACTOR, RATE, RATIO = Allowed(tol=0.006), Allowed(tol=0.6), Allowed(tol=0.01)
SCALES = (0.25, 0.5, 0.75, 1.0, 1.5)
SF = "total_safety_factor"

Simulate = Callable[..., CertificationResult]
ByScale = dict[float, CertificationResult]


def run(run: Run) -> None:
    fleets = run.size(2**18, 2**15)

    def simulate(k: float = 1.0, strength_cov: float = 0.08, **changes: Any) -> CertificationResult:
        settings = {"members": 2, "correlation": 0.5, "n_fleets": fleets, "n_jobs": run.n_jobs}
        arguments: dict[str, Any] = wing_panel(k, strength_cov) | settings | changes
        return simulate_certification(**arguments, random_state=0)

    run.note(
        f"Each cell is published / computed, from {fleets:,} fleets; k scales every error. Pf is "
        "in units of 1e-4; SF is the total safety factor; COV is between fleets, in %. Allowed: Pf "
        "8% or one printed digit, SF 0.006, rejection 0.6 points, ratios 0.01, COV 4% of itself. "
        "The B-basis factor is the exact 1.6972, where the paper's Eq. 28 gives 1.6898."
    )
    systems = {k: simulate(k) for k in run.progress([*SCALES, 0.82], "Errors")}
    parts = {k: simulate(k, members=1) for k in run.progress(SCALES, "Single parts")}
    _certification(run, systems, parts)
    _redundancy(run, simulate, systems, parts)
    _scatter(run, simulate, systems)
    _single_error(run, simulate, systems)
    _stage_one(run, parts[1.0])
    run.save(CertificationDisplay.from_result(parts[1.0]).figure_, "certification")


def _means(result: CertificationResult, row: str) -> list[float]:
    """Before and after the test."""
    unit = 1e-4 if row.endswith("pf") else 1.0
    return [table.loc[row, "mean"] / unit for table in (result.before, result.after)]


def _covs(result: CertificationResult, row: str) -> list[float]:
    return [100 * t.loc[row, "std"] / t.loc[row, "mean"] for t in (result.before, result.after)]


def _with_ratio(result: CertificationResult, row: str) -> list[float]:
    before, after = _means(result, row)
    return [before, after, after / before]


def _pf_cells(result: CertificationResult, row: str) -> list[float]:
    return _with_ratio(result, row) + _covs(result, row)


def _pair(name: str, allowed: Allowed) -> dict[str, Allowed]:
    return {f"{name} before": allowed, f"{name} after": allowed}


def _certification(run: Run, systems: ByScale, parts: ByScale) -> None:
    run.section("The certification test of one part (Tables 4 to 6)")
    tables = parts[1.0].before, parts[1.0].after
    compare_table(
        run,
        "Table 4",
        "total error: 0.0137 0.137 0.0429 0.130\nSF: 1.747 0.237 1.799 0.226",
        dict.fromkeys(["mean before", "sd before", "mean after", "sd after"], FACTOR),
        [[t.loc[row, c] for t in tables for c in ("mean", "std")] for row in ("total_error", SF)],
    )
    compare_table(
        run,
        "Table 5, k",
        """0.25: 6.4 1.725 1.728 4.2 4.1 0.244 0.227 0.930 148 148
        0.5: 9.3 1.730 1.741 6.9 6.7 0.763 0.609 0.798 247 257
        0.75: 13.4 1.737 1.764 10.2 9.7 2.70 1.66 0.616 324 357
        0.82: 14.7 1.740 1.773 11.2 10.6 3.79 2.13 0.561 340 384
        1: 18.0 1.747 1.799 13.6 12.5 8.83 3.79 0.430 371 450
        1.5: 26.0 1.779 1.901 20.5 17.8 60.0 11.5 0.191 385 583""",
        {"rejected, %": RATE, **_pair("SF", FACTOR), **_pair("SF COV", COV), **_pair("Pf", PF)}
        | {"ratio": RATIO, **_pair("Pf COV", COV)},
        [
            [100 * r.rejection_rate, *_means(r, SF), *_covs(r, SF), *_pf_cells(r, "member_pf")]
            for _, r in sorted(systems.items())
        ],
        {("0.25", "SF COV before"): Misprint("3.9"), ("0.25", "SF COV after"): Misprint("3.8")},
    )
    rows = []
    for part in parts.values():
        heavier = part.match(part.after.loc["pf", "mean"], certified=False)
        needed, tested = _means(heavier, SF)[0], _means(part, SF)[1]
        covs = _covs(heavier, SF)[0], _covs(heavier, "pf")[0]
        rows.append([needed, *covs, tested, 100 * (tested / needed - 1)])
    run.note("Table 6 solves for the weight that is as safe with no test; weight is held to 0.3.")
    compare_table(
        run,
        "Table 6, k",
        """0.25: 1.7285 4.2 148 1.7283 -0.01
        0.5: 1.743 6.9 252 1.741 -0.14
        0.75: 1.770 10.3 342 1.764 -0.36
        1: 1.815 13.7 416 1.799 -0.87
        1.5: 1.961 20.7 530 1.901 -3.09""",
        {"SF with no test": FACTOR, "its COV": COV, "its Pf COV": COV, "SF with the test": FACTOR}
        | {"weight, %": Allowed(tol=0.3)},
        rows,
        {("0.25", "its COV"): Misprint("3.9")},
    )


def _redundancy(run: Run, simulate: Simulate, systems: ByScale, parts: ByScale) -> None:
    run.section(
        "Two members that must both fail (Tables 7 to 10)",
        "The correlation is 0.5 unless stated. Table 7's columns for one part repeat Table 5's.",
    )
    compare_table(
        run,
        "Tables 7 and 8, k",
        """0.25: 0.005 0.004 0.905 230 230 52.1 53.5
        0.5: 0.029 0.022 0.749 388 408 26.3 28.0
        0.75: 0.195 0.106 0.543 503 568 13.8 15.6
        1: 1.11 0.390 0.350 563 718 7.9 9.7
        1.5: 17.2 2.21 0.129 549 945 3.5 5.2""",
        {**_pair("Pf", PF), "ratio": RATIO, **_pair("COV", COV), **_pair("part / system", PF)},
        [
            [*_pf_cells(r, "pf"), *np.divide(_means(r, "member_pf"), _means(r, "pf"))]
            for r in map(systems.__getitem__, SCALES)
        ],
    )
    correlated = [simulate(correlation=rho) for rho in (0.3, 0.4, 0.5, 0.6, 0.7)]
    compare_table(
        run,
        "Table 9, correlation",
        """0.3: 0.506 0.161 0.319 678 885
        0.4: 0.761 0.255 0.335 615 794
        0.5: 1.11 0.390 0.350 563 718
        0.6: 1.60 0.583 0.365 519 655
        0.7: 2.27 0.859 0.378 480 516""",
        {**_pair("Pf", PF), "ratio": RATIO, **_pair("COV", COV)},
        [_pf_cells(r, "pf") for r in correlated],
        {("0.7", "COV after"): Misprint("597")},
    )
    rows = []
    for k, part in parts.items():
        before, after = (
            part.match(1e-4 * pf, certified=certified).safety_factor / part.safety_factor
            for pf, certified in zip(_means(systems[k], "pf"), (False, True), strict=True)
        )
        rows.append([before, after, 100 * (after / before - 1)])
    compare_table(
        run,
        "Table 10, k",
        "0.25: 1.120 1.120 0.0\n0.5: 1.111 1.112 0.1\n0.75: 1.101 1.103 0.2\n"
        "1: 1.093 1.096 0.3\n1.5: 1.078 1.085 0.7",
        {**_pair("factor worth the second member,", FACTOR), "rise, %": Allowed(digit=True)},
        rows,
    )
    run.note(
        "The paper's text gives the system's Pf before the test as 1.31; its tables' 1.11 holds."
    )


def _scatter(run: Run, simulate: Simulate, systems: ByScale) -> None:
    run.section("Scatter in strength (Table 11)")
    found = [simulate(strength_cov=cov) for cov in (0.0, 0.04, 0.08, 0.12)]
    compare_table(
        run,
        "Table 11, COV",
        """0%: 50.0 1.521 1.676 9.27 0.001 0.001
        4%: 32.3 1.629 1.727 2.00 0.008 0.040
        8%: 18.0 1.747 1.799 1.11 0.390 0.350
        12%: 11.6 1.878 1.910 1.19 0.737 0.619""",
        {"rejected, %": RATE, **_pair("SF", FACTOR), **_pair("Pf", PF), "ratio": RATIO},
        [[100 * r.rejection_rate, *_means(r, SF), *_with_ratio(r, "pf")] for r in found],
        {("0%", "Pf after"): Misprint("0.011"), ("4%", "Pf after"): Misprint("0.081")},
    )
    less_scatter, less_error = _means(found[1], "pf")[1], _means(systems[0.5], "pf")[1]
    run.note(
        "The misprint matters: the paper concludes from it that halving the scatter lowers Pf more "
        f"than halving the errors. It is the reverse, {less_scatter:.3f} against {less_error:.3f}."
    )


def _single_error(run: Run, simulate: Simulate, systems: ByScale) -> None:
    run.section(
        "One error in place of five (Tables 12 to 14)",
        "The single error is uniform, with the mean and sd of the total error, held to 0.002. "
        "The columns for five errors are in Tables 5 and 7 above.",
    )
    limits, results = [], []
    for k in SCALES:
        mean, std = systems[k].before.loc["total_error", ["mean", "std"]]
        half = np.sqrt(3) * std
        limits.append([mean, std, mean - half, mean + half])
        single = simulate(errors=stats.uniform(mean - half, 2 * half))
        results.append(_with_ratio(single, "pf") + _with_ratio(single, SF))
    compare_table(
        run,
        "Table 12, k",
        """0.25: 0.0009 0.033 -0.057 0.059
        0.5: 0.0034 0.067 -0.113 0.119
        0.75: 0.0076 0.101 -0.168 0.183
        1: 0.0137 0.137 -0.223 0.250
        1.5: 0.0317 0.212 -0.336 0.400""",
        dict.fromkeys(["mean", "sd", "lower bound", "upper bound"], Allowed(tol=0.002)),
        limits,
    )
    compare_table(
        run,
        "Tables 13 and 14, k",
        """0.25: 0 0 0 1.725 1.729 1.002
        0.5: 0.026 0.018 0.689 1.730 1.745 1.009
        0.75: 0.165 0.069 0.419 1.737 1.776 1.023
        1: 1.03 0.186 0.181 1.747 1.825 1.044
        1.5: 27.7 0.311 0.011 1.779 1.954 1.099""",
        {**_pair("Pf", PF), "Pf ratio": RATIO, **_pair("SF", FACTOR), "SF ratio": RATIO},
        results,
        {
            ("0.25", "Pf before"): Misprint("0.005"),
            ("0.25", "Pf after"): Misprint("0.004"),
            ("0.25", "Pf ratio"): Known("The paper prints 0 for the ratio of its two zeros.", 0.92),
        },
    )


def _stage_one(run: Run, nominal: CertificationResult) -> None:
    run.section(
        "Sampling the scatter against integrating it (Table 15)",
        "The paper's two estimates of one part's Pf before the test, from five runs of a million "
        "plain draws a stage. A standard deviation of five runs is itself uncertain by a third, "
        "so those are shown and not compared.",
    )
    rng, runs = np.random.default_rng(0), []
    for _ in range(5):
        built, required = plain_fleets(10**6, rng)[0], plain_required(10**6, rng)
        fitted = lognormal(required.mean(), required.std() / required.mean())
        runs.append([1e4 * separable_monte_carlo(built, side).pf for side in (required, fitted)])
    means, stds = np.mean(runs, axis=0), np.std(runs, axis=0, ddof=1)
    ours = 1e4 * nominal.before.loc["pf"]
    compare_table(
        run,
        "Table 15",
        "mean Pf: 8.871 8.832",
        {"sampled CDF": PF, "lognormal CDF": PF},
        [means],
    )
    run.table(
        pd.DataFrame(
            {
                "Method": ["sampled CDF", "lognormal CDF", "simulate_certification"],
                "Pf": [*means, ours["mean"]],
                "Published sd": [0.085, 0.023, ""],
                "Computed sd": [*stds, ours["mean_error"]],
            }
        )
    )
