"""Real test data, with whole sources held out."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, KFold

from envelope import CorrectedEnvelope, FailurePointEnvelope, SafetyEnvelope
from experiments._runner import Known, Run, reference_data
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import collected

_LEVELS = ((0.1, None), (0.1, 0.95), (0.5, None))
_SERIES = "a quarter holds few test series, and the tests of one series fall inside together"
_FEW = "one specimen is about 3 points of a rock's share"
_KNOWN = {  # by the data, and by the target
    ("Slabs, the design formula corrected", 10): Known(_SERIES, 14),
    ("Slabs, tests alone", 10): Known(_SERIES, 17.5),
    ("Solenhofen limestone", 10): Known(_FEW, 10.5),
    ("Zigong sandstone", 14): Known(_FEW, 15.5),
}


class Database(NamedTuple):
    name: str
    envelope: Any
    X: pd.DataFrame
    source: Any = None
    failed: Any = None


def _ratio(rows: FloatArray) -> FloatArray:
    """A design formula's failure index: the load over the formula's value, whose log comes next."""
    return rows[:, 0] / np.exp(rows[:, 1])


def _databases() -> Iterator[Database]:
    def read(name: str) -> pd.DataFrame:
        return pd.read_csv(reference_data(f"{name}.csv"))

    columns, slabs, shields = map(read, ("built_up_columns", "punching_shear", "whipple_shield"))
    slenderness = columns[["global_slenderness", "local_slenderness"]]
    slab = np.log(slabs[["d_mm", "rho_percent", "fcm_MPa", "c1_mm"]])
    for name, load, formula, conditions, source in (
        (
            "Columns",
            columns["P_test_kN"],
            columns["P_predicted_kN"],
            slenderness,
            columns["source"],
        ),
        ("Slabs", slabs["V_test_kN"], slabs["V_EC2_design_kN"], slab.iloc[:, :3], slabs["series"]),
    ):
        X = pd.concat([load, np.log(formula), conditions], axis=1)
        corrected = CorrectedEnvelope(_ratio, model_error=0.3, conditions=list(X)[1:])
        yield Database(f"{name}, the design formula corrected", corrected, X, source)
    for name, X, source in (
        (
            "Columns",
            slenderness.assign(load=columns["P_test_kN"] / columns["P_yield_kN"]),
            columns["source"],
        ),
        ("Slabs", slab.assign(load=slabs["V_test_kN"]), slabs["series"]),
    ):
        yield Database(
            f"{name}, tests alone", FailurePointEnvelope(conditions=list(X)[:-1]), X, source
        )
    source, failed = shields.pop("source"), shields.pop("failed").to_numpy() == 1
    X = shields.assign(**np.log(shields[["bumper_cm", "standoff_cm", "wall_cm"]]))
    yield Database("Debris shields", SafetyEnvelope(conditions=list(X)[1:]), X, source, failed)
    for rock, table in read("rock_true_triaxial").groupby("rock"):
        yield Database(str(rock), FailurePointEnvelope(), table.drop(columns="rock"))


def held_out(data: Database, folds: int) -> tuple[FloatArray, int]:
    """Each row's held-out reserve factor at each level, and the number of folds set to zero."""
    factors, zeroed = np.empty((len(_LEVELS), len(data.X))), 0
    splitter = (
        KFold(folds, shuffle=True, random_state=0) if data.source is None else GroupKFold(folds)
    )
    for train, test in splitter.split(data.X, groups=data.source):
        given = {} if data.source is None else {"batch": data.source.iloc[train]}
        y = None if data.failed is None else data.failed[train]
        envelope = clone(data.envelope).fit(data.X.iloc[train], y, **given)
        for row, (pf, confidence) in enumerate(_LEVELS):
            envelope.set_params(pf=pf, confidence=confidence)
            factors[row, test] = envelope.reserve_factor(data.X.iloc[test])
        zeroed += not envelope.reserve_factor(data.X.iloc[train]).any()
    return factors, zeroed


def run(run: Run) -> None:
    run.section(
        "Public databases",
        "1,037 cold-formed steel columns compiled by Aloko et al., 336 slabs in punching shear "
        "compiled by Siburg, 1,135 debris shields compiled by Ryan, and four rocks in true "
        "triaxial tests. Sources are the batches, and each is left out whole, over five folds. The "
        "rocks are left out by rows. Shares are of the tests within the tested conditions. For the "
        "shields, the first is of the shots inside, and the second of those that perforated. The "
        "load given away is the median shortfall of the B-basis from the estimate at Pf = 0.1.",
    )
    if reference_data("built_up_columns.csv") is None:
        return run.note("Skipped: the data were not found; set ENVELOPE_REFERENCE_DATA.")
    rows: list[list[Any]] = []
    for data in run.progress(list(_databases()), "databases"):
        with collected():
            (estimate, basis, median), zeroed = held_out(data, run.size(5, 2))
        known = median > 0
        failed = np.ones(len(known), dtype=bool) if data.failed is None else data.failed
        conditions = [data.X[name] for name in data.envelope.conditions or []]
        quarters = [pd.qcut(c, 4, duplicates="drop").cat.codes.to_numpy() for c in conditions]
        groups = [known & (q == k) for q in quarters for k in np.unique(q)] or [known]
        if data.failed is None:
            inside, worst = np.mean(estimate[known] > 1), max(np.mean(basis[g] > 1) for g in groups)
        else:
            inside = np.mean(failed[estimate > 1])
            worst = max(np.sum(failed & (basis > 1) & g) / np.sum(failed & g) for g in groups)
        given_away = 1 - np.median(basis[estimate > 0] / estimate[estimate > 0])
        figures = 100 * np.array([inside, worst, given_away, 1 - known.mean()])
        rows.append([data.name, zeroed, *figures.round(1)])
    names = ["Inside Pf = 0.1, %", "Inside the B-basis in the worst quarter of a condition, %"]
    run.table(
        pd.DataFrame(
            rows, columns=["Data", "Folds set to zero", *names, "Given away, %", "Unknown, %"]
        )
    )
    run.target("Folds set to zero", sum(row[1] for row in rows), at_most=0)
    for name, _, inside, worst, *_ in rows if not run.quick else ():
        for label, value, limit in zip(names, (inside, worst), (14, 10), strict=True):
            quantity = f"{name}: {label[0].lower()}{label[1:]}"
            run.target(quantity, value, at_most=limit, known=_KNOWN.get((name, limit)))
