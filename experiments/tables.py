"""What the reader finds from a table's numbers: false alarms, and faults that are named."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from envelope.io.tables._table import read_table
from experiments._runner import Run
from surrogates.base._warnings import collected

_KINDS = {  # how many rows, and the method that reads them
    "18 coupons in 3 batches": (18, "strengths"),
    "60 coupons in 3 batches": (60, "strengths"),
    "30 failure points of 2 loads": (30, "failure_points"),
    "60 failure indices of 2 loads": (60, "margins"),
    "200 pass/fail samples of 2 loads": (200, "samples"),
}


_NO_LOAD = ("not_a_load", "margin_column")
_FAULTS = {  # the kind of table, and the checks that may name the fault
    "A stress among the loads of a margin": ("margins", *_NO_LOAD),
    "A stress among the loads of pass/fail samples": ("samples", *_NO_LOAD),
    "Run times among the loads of a margin": ("margins", "not_a_load"),
    "Crashed runs among margins": ("margins", "placeholders"),
    "Crashed runs among values": ("values", "placeholders"),
    "Rows of strengths pasted twice": ("strengths", "repeated_specimens"),
}


def run(run: Run) -> None:
    _unused_columns(run)
    repeats = run.size(300, 4)
    run.section(
        "False alarms on clean tables",
        f"The percentage of {repeats} generated tables that are refused or get any warning from "
        "the reader. Their size, scatter, rounding and design vary. They have 1 to 4 loads with no "
        "units, under names that the reader does not know. A load's effect is up to 3 times "
        "weaker than another's, and one failure index in four is cut off at zero.",
    )
    with TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for method in run.progress(
            dict.fromkeys(m for _, m in _KINDS.values()) | {"values": 0}, "Clean"
        ):
            alarms = [100.0 * bool(_findings(path, method, "", seed)) for seed in range(repeats)]
            name = f"Clean {method.replace('_', ' ')}"
            run.target(name, float(np.mean(alarms)), at_most=5, slack=run.slack(alarms))
        run.section(
            "Faults that only the numbers show",
            f"The percentage of {repeats // 3} such tables in which the fault is named. One to "
            "five crashed runs are written as -1, 0, -999, 9999 or 1e30.",
        )
        rows = [
            {
                "Fault": fault,
                "Named (%)": 100
                * np.mean(
                    [
                        bool(set(checks) & _findings(path, method, fault, s))
                        for s in range(repeats // 3)
                    ]
                ),
            }
            for fault, (method, *checks) in run.progress(_FAULTS.items(), "Faults")
        ]
    run.table(pd.DataFrame(rows))


def _findings(path: Path, method: str, fault: str, seed: int) -> set[str]:
    """Write a table, and return the names of the checks that it fails."""
    rng = np.random.default_rng(seed)
    table, roles = _clean(method, rng)
    result, count = table.columns[-1], len(table)
    if fault.startswith("A stress"):
        loads = table.iloc[:, 1:-1]
        table.insert(loads.shape[1] + 1, "z9", np.linalg.norm(loads / loads.std(), axis=1) * 310.7)
    elif fault.startswith("Run times"):
        table.insert(table.shape[1] - 1, "aika", rng.uniform(20, 300, count).round(1))
    elif fault.startswith("Crashed"):
        rows = rng.choice(count, rng.integers(1, min(6, count // 3 + 1)), replace=False)
        table.loc[rows, result] = rng.choice([-1, 0, -999, 9999, 1e30])
    elif fault.startswith("Rows"):
        table = pd.concat([table, table[: rng.integers(6, count + 1)]]).drop(columns="id")
    table.to_csv(path, index=False)
    try:
        with collected() as held:
            diagnostics = getattr(read_table(path, decimal="point"), method)(**roles).diagnostics
    except ValueError:
        return {"refused"}
    failed = {name for name, check in diagnostics.items() if check.failed}
    return failed | {warning.diagnostic for warning in held}


def _clean(method: str, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """Return a table with IDs first and its result last, and the roles that must be named."""
    count = rng.integers(40, 200) if method == "samples" else int(6 * 20 ** rng.random())
    width, size = rng.integers(1, 5), 10 ** rng.uniform(0, 3)
    strength = rng.normal(1, rng.uniform(0.02, 0.15), count)
    digits = int(rng.integers(2, 5) - np.floor(np.log10(size)))
    table = pd.DataFrame({"id": [f"S-{k + 1}" for k in range(count)]})
    if method in ("strengths", "values"):
        shift = rng.choice([0, 0.8]) if method == "values" else 0
        return table.assign(arvo=(size * (strength - shift)).round(digits - 1)), {}
    loads = rng.uniform(rng.choice([-1, 0]), 1, (count, width))
    if method != "failure_points" and rng.random() < 0.25:  # on a grid
        loads = (3 * loads).round() / 3
    power = rng.choice([1, 2, 4])
    index = np.linalg.norm(loads / rng.uniform(1, 3, width), power, axis=1)
    index /= np.median(index) + 1e-9
    if method == "failure_points":
        loads = loads * (strength / index)[:, None]
    table[[f"kuorma {k + 1}" for k in range(width)]] = (size * loads).round(digits)
    if method == "samples":
        table["failed"] = index > strength
    elif method == "margins":
        table["arvo"] = (index - 0.5 * (rng.random() < 0.25)).clip(0).round(3)
    return table, {"margin": ["arvo"]} if method == "margins" else {}


def _unused_columns(run: Run) -> None:
    repeats = run.size(300, 8)
    run.section(
        "False alarms with ten irrelevant columns",
        f"The percentage of {repeats} generated tables in which any unused column is said to "
        "explain the result. Six of the columns are text, with 2 to 5 levels or a rare remark, "
        "and four are numbers. Strength is Weibull, with a CV of 6%.",
    )
    with TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name in run.progress(_KINDS, "False alarms"):
            alarms = [_alarm(path, name, seed, 0.0) for seed in range(repeats)]
            run.target(name, float(np.mean(alarms)), at_most=5, slack=run.slack(alarms))
        run.section(
            "A column that matters, among nine that do not",
            f"The percentage of {repeats // 6} tables in which the column is named, when about "
            "half of the rows are weaker by the share shown.",
        )
        rows = [
            {"Table": name}
            | {
                f"{loss:.0%} weaker": np.mean(
                    [_alarm(path, name, s, loss) for s in range(repeats // 6)]
                )
                for loss in (0.1, 0.2)
            }
            for name in run.progress(_KINDS, "Detection")
        ]
    run.table(pd.DataFrame(rows))


def _alarm(path: Path, name: str, seed: int, loss: float) -> float:
    """100 if a column is named, and with a ``loss`` of strength the right one; else 0."""
    (n, method), rng = _KINDS[name], np.random.default_rng(seed)
    table = pd.DataFrame({f"t{k}": rng.choice(list("uvwxyz"[: k + 2]), n) for k in range(4)})
    table["rig"], table["rare"] = (
        rng.choice(["R1", "R2"], n),
        np.where(rng.random(n) < 0.1, "dent", ""),
    )
    table = table.assign(a=rng.normal(size=n), b=rng.lognormal(size=n))
    table = table.assign(c=rng.integers(0, 4, n), d=rng.integers(1, 9, n))
    strength = 50 * rng.weibull(20, n) * (1 - loss * (table["t0"] == "u"))
    loads = rng.uniform(-60, 60, (n, 2)) * [1, 0.6]
    index = np.hypot(loads[:, 0], loads[:, 1] / 0.6) / strength.to_numpy()
    roles: dict[str, object] = {"loads": ["P", "Q"]}
    if method == "strengths":
        table["lot"] = np.arange(n) % 3
        table["P"], roles = strength * rng.normal(1, 0.03, 3)[table["lot"]], {"column": "P"}
    elif method == "failure_points":
        table[["P", "Q"]] = loads / index[:, None]
    elif method == "margins":
        table[["P", "Q"]], table["index"], roles["margin"] = loads, index, ["index"]
    else:
        table[["P", "Q"]], table["failed"] = loads, index > 1
    table.to_csv(path, index=False)
    found = getattr(read_table(path), method)(**roles).diagnostics["unused_columns"]
    return 100.0 * (found.failed and (not loss or "'t0'" in found.detail))
