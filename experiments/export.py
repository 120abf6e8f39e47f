"""An envelope as a workbook."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from envelope import (
    AssumptionWarning,
    CouponStrength,
    FailurePointEnvelope,
    LimitState,
    LinearStress,
    MarginEnvelope,
    SafetyEnvelope,
)
from envelope.export._formulas import reserve_factor
from envelope.export._workbook import export
from experiments._runner import Run
from experiments._spreadsheet import MISSING, recalculated
from surrogates.base._typing import FloatArray

Rng = np.random.Generator
_CASES = 300  # in each workbook


def _index(loads: FloatArray, sizes: FloatArray, rng: Rng) -> FloatArray:
    """The failure index of a generated part with three modes, each a shifted ellipsoid."""
    d, x = len(sizes), loads / sizes
    roots, shifts = 0.8 * np.eye(d) + 0.45 * rng.normal(size=(3, d, d)), rng.normal(0, 0.1, (3, d))
    return np.max(np.linalg.norm(x @ roots, axis=2) + shifts @ x.T, axis=0)


def _failure_points(count: int, sizes: FloatArray, rng: Rng) -> Any:
    rays = rng.normal(size=(count, len(sizes))) * sizes
    multiples = rng.lognormal(0, 0.06, count) / _index(rays, sizes, rng)
    return FailurePointEnvelope(confidence=0.95).fit(rays * multiples[:, None])


def _margins(count: int, sizes: FloatArray, rng: Rng, lowest: float = -1.5) -> Any:
    loads = rng.uniform(lowest, 1.5, (count, len(sizes))) * sizes
    envelope = MarginEnvelope(kind="failure_index", confidence=0.95, scatter=0.05)
    return envelope.fit(loads, _index(loads, sizes, rng))


def _outcomes(count: int, sizes: FloatArray, rng: Rng) -> Any:
    loads = rng.uniform(-1.5, 1.5, (count, len(sizes))) * sizes
    failed = _index(loads, sizes, rng) > rng.lognormal(0, 0.06, count)
    return SafetyEnvelope(confidence=0.95).fit(loads, failed)


def _von_mises(locations: int, sizes: FloatArray, rng: Rng) -> Any:
    stress = LinearStress(30 * rng.normal(size=(locations, len(sizes), 6)) / sizes[:, None])
    return LimitState(stress, CouponStrength.from_summary(355, 14, 30)).envelope(confidence=0.95)


# Each kind of part: its loads, how to fit one, and the most that may be given away, in %.
_PARTS: dict[str, tuple[int, Callable[[FloatArray, Rng], Any], float]] = {
    "Von Mises at 200 locations, 3 loads": (3, partial(_von_mises, 200), 0.01),
    "Von Mises at 60 locations, 6 loads": (6, partial(_von_mises, 60), 0.01),
    "30 failure points, 2 loads": (2, partial(_failure_points, 30), 3.5),
    "300 outcomes, 2 loads": (2, partial(_outcomes, 300), 3.5),
    "80 margins, 3 loads": (3, partial(_margins, 80), 5),
    "40 margins, 3 positive loads": (3, partial(_margins, 40, lowest=0), 5),
    "200 margins, 6 loads": (6, partial(_margins, 200), 7),
}


def run(run: Run) -> None:
    repeats, count = run.size(3, 1), run.size(100_000, 10_000)
    run.section(
        "The formulas against the envelope",
        f"Each row is {repeats} generated part(s), at Pf = 0.1 and 95% confidence, whose loads "
        f"differ in size by up to 1,000 times. Each is judged in {count:,} fresh directions. "
        "The load given away is the mean over those in which the envelope found a boundary. "
        f"LibreOffice then works out {_CASES} cases in the first workbook of each row.",
    )
    rows, expected = [], {}
    with TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore", AssumptionWarning)
        for number, (name, (d, fitted, target)) in enumerate(run.progress(_PARTS.items(), "Parts")):
            figures = []
            for repeat in range(repeats):
                rng = np.random.default_rng([100, number, repeat])
                sizes = 10 ** rng.uniform(0, 3, d)
                envelope, rays = fitted(sizes, rng), rng.normal(size=(count, d)) * sizes
                path, start = Path(scratch) / f"{number}-{repeat}.xlsx", time.process_time()
                formulas = export(envelope, path, rays[:_CASES])[()]
                seconds, allowed = (
                    time.process_time() - start,
                    reserve_factor(formulas.pieces, rays),
                )
                own = envelope.check(rays)
                ratio = (allowed / own["reserve_factor"]).where(allowed > 0, 0.0)
                lost = 1 - ratio[own["boundary_found"]].mean()
                figures.append([ratio.max() - 1, lost, formulas.given_away, seconds / 100])
                if not repeat:
                    expected[path] = allowed[:_CASES]
            excess, lost, stated, seconds = 100 * np.array(figures).T
            run.target(f"{name}: most allowed beyond the envelope [%]", excess.max(), at_most=0.1)
            run.target(f"{name}: load given away [%]", lost.mean(), at_most=target)
            rows.append([name, lost.max(), stated.mean(), seconds.mean()])
        if MISSING:
            run.note(f"The workbooks were not recalculated: {MISSING}.")
        else:
            found = [
                pd.read_excel(path)["reserve_factor"][:_CASES] for path in recalculated(*expected)
            ]
            wanted = np.concatenate(list(expected.values()))
            differ = np.sum(~np.isclose(np.concatenate(found), wanted, rtol=1e-9, atol=0))
            run.target("Cases in which LibreOffice gives another value", differ, at_most=0)
    columns = ["Parts", "Given away by the worst, %", "Stated in the workbook, %", "CPU time, s"]
    run.table(pd.DataFrame(rows, columns=columns))
