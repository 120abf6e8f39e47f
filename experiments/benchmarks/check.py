"""A million load cases through `envelope check`."""

import time
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from envelope.cli._main import main
from envelope.datasets import Cantilever
from experiments._runner import Known, Run
from experiments.benchmarks._measure import in_new_process

_INTEGRAL = Known("each case's Pf at a confidence is an integral over the posterior", 4.4)


def run(run: Run) -> None:
    count = run.size(1_000_000, 20_000)
    run.section(
        f"{count:,} load cases, from CSV to CSV",
        "Each case has an ID and two loads on the generated cantilever. The time includes fitting "
        "the folder's study again, and the memory is the whole process's peak. pandas only reads "
        "the same file, and writes it with the three further columns. Both times are CPU time.",
    )
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        cases, output = folder / "cases.csv", folder / "checked.csv"
        rng = np.random.default_rng(0)
        loads = pd.DataFrame(rng.uniform(-2500, 2500, (count, 2)), columns=["Px [N]", "Py [N]"])
        loads.set_index("LC" + loads.index.astype(str)).to_csv(
            cases, index_label="case", float_format="%.2f"
        )
        rows = []
        for route, arguments in _fits(folder, run.quick).items():
            _envelope([*arguments, "--out", str(folder / route)], output)
            took, peak = in_new_process(
                _envelope, ["check", str(folder / route), str(cases)], output
            )
            answers = pd.read_csv(output).iloc[:, -3:]
            if len(answers) != count:
                raise RuntimeError(f"check answered {len(answers)} of {count} load cases.")
            start = time.process_time()
            pd.read_csv(cases).join(answers).to_csv(output)
            peer = time.process_time() - start
            rows.append(
                {"Route": route, "check (s)": took, "pandas (s)": peer, "Ratio": took / peer}
            )
            if not run.quick:
                known = None if arguments == ["demo"] else _INTEGRAL
                run.target(f"Time over pandas', {route}", took / peer, at_most=2.0, known=known)
            run.target(f"Peak memory, {route} (GB)", peak, at_most=1.0)
        run.table(pd.DataFrame(rows))


def _fits(folder: Path, quick: bool) -> dict[str, list[str]]:
    """The command that fits each route."""
    if quick:
        return {"coupons and a test": ["demo"]}
    beam, rng, names = Cantilever(), np.random.default_rng(1), ["Px [N]", "Py [N]"]
    loads, failed = beam.samples(2000, rng)
    loads.set_axis(names, axis=1).assign(failed=failed).to_csv(folder / "samples.csv", index=False)
    rays = loads.to_numpy()[:60]
    broke_at = rays * (beam.coupons(len(rays), rng) / beam.true_stress(rays))[:, None]
    pd.DataFrame(broke_at, columns=names).to_csv(folder / "points.csv", index=False)
    stress = beam.true_stress(rays)
    runs = pd.DataFrame(rays, columns=names).assign(usage=stress / np.median(stress))
    runs.to_csv(folder / "runs.csv", index=False)
    points = ["fit", str(folder / "points.csv"), "--failure-points"]
    margins = ["fit", str(folder / "runs.csv"), "--margin=usage", "--kind=failure_index"]
    return {
        "coupons and a test": ["demo"],
        "2,000 samples": ["fit", str(folder / "samples.csv"), "--confidence=0.95"],
        "60 failure points": points,
        "60 failure points, at a confidence": [*points, "--confidence=0.95"],
        "60 margins, at a confidence": [*margins, "--scatter=0.05", "--confidence=0.95"],
    }


def _envelope(arguments: list[str], output: Path) -> float:
    """Run the command with its stdout in a file, and return the seconds that it took."""
    start, messages = time.process_time(), StringIO()
    with output.open("w") as stream, redirect_stdout(stream), redirect_stderr(messages):
        status = main(arguments, standalone_mode=False)
    if (status or 0) > 1:
        raise RuntimeError(messages.getvalue())
    return time.process_time() - start
