"""A solver in the loop."""

import os
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from envelope import DeckSolver, MarginEnvelope, SafetyEnvelope, run_campaign
from envelope.study.result._refit import refit
from envelope.study.running._study import SolverStudy
from experiments._calculix import MISSING
from experiments._runner import Run
from surrogates.base._typing import FloatArray

EXAMPLE = Path(__file__).parents[1] / "examples" / "collapse"
_BOX = np.array([40.0, 4.0])
_SQUASH_LOAD = 0.355 * 20 * 5  # the yield stress times the area
_PATIENCE = 900  # seconds


# Parts that never fail in some directions: a failure index, its bounds, and whether the solver
# gives that value or only the outcome.
_BOTH_WAYS, _POSITIVE = [(-150, 150), (-100, 100)], [(0, 150), (0, 100)]
_OPEN_PARTS: dict[str, tuple[Callable[[Any], Any], Any, bool]] = {
    "A plane, outcomes": (lambda x: x[0] / 100 + x[1] / 140, _BOTH_WAYS, False),
    "Tension alone, outcomes": (lambda x: np.hypot(*(x.clip(0) / [100, 70])), _BOTH_WAYS, False),
    "Buckling, outcomes": (lambda x: (x[1] / 90) ** 2 - x[0] / 60, _BOTH_WAYS, False),
    "Strong in shear, outcomes": (lambda x: np.hypot(*(x / [100, 170])), _POSITIVE, False),
    "Buckling, values": (lambda x: (x[1] / 90) ** 2 - x[0] / 60, _BOTH_WAYS, True),
}
# They stand in for Slurm: a job starts after a wait, in a process group of its own.
_SBATCH = """#!/bin/sh
job=$(mktemp "$(dirname "$0")/job.XXXXXX") && cp "$1" "$job"
setsid sh -c "sleep 15; exec bash $job" >/dev/null 2>&1 &
echo "Submitted batch job $!"
"""
_SCANCEL = """#!/bin/bash
kill -KILL -- "-$1" 2>/dev/null || true
"""
_ON_LOOPBACK = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


def run(run: Run) -> None:
    _open_parts(run)
    _collapse(run)


def _open_parts(run: Run) -> None:
    run.section(
        "Directions that never fail",
        "Five generated parts have no boundary in some directions within their bounds. Each has a "
        "campaign with the default budget and accuracy, at 95% confidence. A run counts as spent "
        "there if it follows the first batch, and its ray reaches the bounds without failing.",
    )
    rows, wrong, warned = [], [], 0
    for name, (index, bounds, gives_values) in run.progress(_OPEN_PARTS.items(), "Parts"):
        envelope: Any = MarginEnvelope(kind="failure_index") if gives_values else SafetyEnvelope()

        def solver(loads: Any, _: Path, index: Any = index, as_is: bool = gives_values) -> Any:
            return index(loads) if as_is else index(loads) > 1

        with warnings.catch_warnings(record=True, action="always") as caught:
            done = run_campaign(
                envelope.set_params(confidence=0.95), solver, bounds, progress=False
            )
        warned += any(getattr(w.message, "diagnostic", "") == "campaign_budget" for w in caught)
        late = done.runs[["x0", "x1"]].to_numpy()[8:]
        edges = late / np.abs(late / np.max(bounds, axis=1)).max(axis=1, keepdims=True)
        spent = sum(index(edge) < 1 for edge in edges)
        rows.append([name, len(done.runs), spent, 100 * done.accuracy, done.stopped])
        low, high = np.transpose(bounds)
        loads = np.random.default_rng(0).uniform(low, high, (2000, 2))
        with warnings.catch_warnings(action="ignore"):
            inside = loads[envelope.reserve_factor(loads) > 1]
        wrong.append(np.mean([index(load) > 1 for load in inside]))
    table = pd.DataFrame(rows, columns=["Part", "Runs", "Spent there", "Accuracy, %", "Stopped at"])
    run.table(table)
    run.target("Campaigns that warn of their budget", warned, at_most=1)
    share = 100 * table["Spent there"].sum() / table["Runs"].sum()
    run.target("Runs spent in those directions [%]", share, at_most=20)
    run.target("Random loads inside that truly fail, worst part [%]", 100 * max(wrong), at_most=1)


def _collapse(run: Run) -> None:
    run.section(
        "Plastic collapse in CalculiX",
        "`envelope run` on examples/collapse, a cantilever under axial load and shear, with the "
        "scatter left out. Its boundary at 95% confidence is set beside bisection in 8 directions, "
        "where each step applies one load in CalculiX and sees whether the part carries it. The "
        "second campaign is killed in the middle of a run and resumed. The third is on a local "
        "Dask cluster of two workers, one of which is killed in the middle of a run. The fourth is "
        "on dask-jobqueue's `SLURMCluster`, with scripts in place of Slurm. It begins with no "
        "worker, its only job is cancelled in the middle of a run, and the next starts 15 s later.",
    )
    if MISSING:
        run.note(f"Skipped: {MISSING}.")
        return
    angles = np.linspace(0, np.pi / 2, 8)
    rays = np.column_stack([np.cos(angles), np.sin(angles)]).round(12) * _BOX
    ways = {"Uninterrupted": _plain, "Killed and resumed": _killed, "Losing a worker": _on_dask}
    if find_spec("dask_jobqueue") and sys.platform == "linux":
        ways["Through a queue"] = _on_queue
    else:
        run.note("The fourth campaign is skipped: it needs Linux and dask-jobqueue.")
    with TemporaryDirectory() as scratch:
        study = _without_scatter(Path(scratch))
        truth = np.array([_bisected(ray, Path(scratch), run.size(9, 7)) for ray in rays])
        tables = []
        for name, way in list(ways.items())[: run.size(4, 1)]:
            way(study, out := Path(scratch) / name)
            envelope = refit(out, run_code=False)[0].envelope
            assert isinstance(envelope, MarginEnvelope)
            tables.append(pd.read_csv(out / "inputs" / "runs.csv"))
            error = np.abs(envelope.reserve_factor(rays) / truth - 1).max()
            run.target(f"{name}: largest error [%]", 100 * error, at_most=2)
            run.target(f"{name}: runs", len(list(out.glob("runs/*.json"))), at_most=40)
            if len(tables) > 1:
                differ = len(pd.concat([tables[0], tables[-1]]).drop_duplicates(keep=False))
                run.target(f"{name}: runs that differ from the first campaign's", differ, at_most=0)
                again = len(list(out.glob("runs/*-2")))
                run.target(f"{name}: runs begun again", again, at_least=1, at_most=1)
    run.compare(
        "Axial collapse load by bisection [kN]",
        _SQUASH_LOAD,
        truth[0] * _BOX[0],
        rel=0.01,
        source="Closed form",
    )


def _without_scatter(folder: Path) -> Path:
    for file in EXAMPLE.glob("*.*"):
        lines = file.read_text("utf-8").splitlines(keepends=True)
        kept = (line for line in lines if not line.startswith("scatter"))
        (folder / file.name).write_text("".join(kept), "utf-8")
    return folder / "study.toml"


def _bisected(ray: FloatArray, scratch: Path, steps: int) -> float:
    """The multiple of a load that the part just carries, with no use of the example's reader."""
    deck = (EXAMPLE / "part.inp").read_text("utf-8")
    template = Path(mkdtemp(dir=scratch)) / "part.inp"
    template.write_text(deck.replace("0.2, 1000, 0.001, 1000", "0.25, 1, 0.001, 0.25"), "utf-8")

    def carried(folder: Path) -> bool:
        return "Job finished" in (folder / "solver.log").read_text()

    solver = DeckSolver(template, ["ccx", "part"], carried, files=[EXAMPLE / "mesh.inp"])
    low, high = 0.6, 1.1
    for _ in range(steps):
        middle = (low + high) / 2
        holds = solver(dict(zip("NV", middle * ray, strict=True)), Path(mkdtemp(dir=scratch)))
        low, high = (middle, high) if holds else (low, middle)
    return (low + high) / 2


def _plain(study: Path, out: Path) -> None:
    SolverStudy.read(study, run_code=True).run(out)


def _wait_for(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + _PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("The campaign never reached the run that was to be interrupted.")
        time.sleep(0.005)


def _killed(study: Path, out: Path) -> None:
    program = [sys.executable, "-c", "from envelope.cli._main import main; main()"]
    with subprocess.Popen([*program, "run", study, "--out", out, "--run-code"]) as process:
        try:
            _wait_for((out / "runs" / "0010" / "part.dat").exists)
        finally:
            process.kill()
    _plain(study, out)


def _on_dask(study: Path, out: Path) -> None:
    import psutil
    from distributed import LocalCluster

    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs=_ON_LOOPBACK,
    )
    victim = psutil.Process(next(iter(cluster.workers.values())).pid)

    def is_solving() -> bool:
        with suppress(psutil.Error):
            return any(child.name().startswith("ccx") for child in victim.children())
        return False

    def kill_one() -> None:
        _wait_for((out / "runs" / "0003.json").exists)
        _wait_for(is_solving)
        victim.kill()

    threading.Thread(target=kill_one, daemon=True).start()
    try:
        SolverStudy.read(study, run_code=True, scheduler=cluster.scheduler_address).run(out)
    finally:
        with suppress(TimeoutError):  # one that lost a worker may never close
            cluster.close(timeout=30)


def _on_queue(study: Path, out: Path) -> None:
    from dask_jobqueue import SLURMCluster

    tools = Path(mkdtemp(dir=out.parent))
    for name, script in {"sbatch": _SBATCH, "scancel": _SCANCEL}.items():
        (tools / name).write_text(script)
        (tools / name).chmod(0o755)

    def cancel_the_first_job() -> None:
        _wait_for((out / "runs" / "0010" / "part.dat").exists)
        (job,) = cluster.workers.values()
        subprocess.run(["scancel", job.job_id], check=True)
        cluster.scale(jobs=2)

    with (
        patch.dict(os.environ, PATH=f"{tools}{os.pathsep}{os.environ['PATH']}"),
        SLURMCluster(
            cores=1,
            memory="4GB",
            nanny=False,
            scheduler_options={"host": "127.0.0.1", **_ON_LOOPBACK},
            worker_extra_args=["--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"],
        ) as cluster,
    ):
        cluster.scale(jobs=1)
        threading.Thread(target=cancel_the_first_job, daemon=True).start()
        SolverStudy.read(study, run_code=True, scheduler=cluster.scheduler_address).run(out)
