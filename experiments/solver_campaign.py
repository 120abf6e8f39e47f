"""A solver in the loop."""

import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

import numpy as np
import pandas as pd

from envelope import DeckSolver, MarginEnvelope
from envelope.study.result._refit import refit
from envelope.study.running._study import SolverStudy
from experiments._calculix import MISSING
from experiments._runner import Run
from surrogates.base._typing import FloatArray

EXAMPLE = Path(__file__).parents[1] / "examples" / "collapse"
_BOX = np.array([40.0, 4.0])
_SQUASH_LOAD = 0.355 * 20 * 5  # the yield stress times the area
_PATIENCE = 900  # seconds


def run(run: Run) -> None:
    run.section(
        "Plastic collapse in CalculiX",
        "`envelope run` on examples/collapse, a cantilever under axial load and shear, with the "
        "scatter left out. Its boundary at 95% confidence is set beside bisection in 8 directions, "
        "where each step applies one load in CalculiX and sees whether the part carries it. The "
        "second campaign is killed in the middle of a run and resumed. The third is on a local "
        "Dask cluster of two workers, one of which is killed in the middle of a run.",
    )
    if MISSING:
        run.note(f"Skipped: {MISSING}.")
        return
    angles = np.linspace(0, np.pi / 2, 8)
    rays = np.column_stack([np.cos(angles), np.sin(angles)]).round(12) * _BOX
    ways = {"Uninterrupted": _plain, "Killed and resumed": _killed, "Losing a worker": _on_dask}
    with TemporaryDirectory() as scratch:
        study = _without_scatter(Path(scratch))
        truth = np.array([_bisected(ray, Path(scratch), run.size(9, 7)) for ray in rays])
        tables = []
        for name, way in list(ways.items())[: run.size(3, 1)]:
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
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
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
