"""The released version as a peer: the same work timed on it and on this checkout."""

import inspect
import io
import os
import pickle
import subprocess
import sys
import textwrap
import zipfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from experiments._runner import Known, Run

RELEASE = "7d64784"
_CHECKOUT = Path(__file__).resolve().parents[2]
_TURNS, _LONG = 4, 2.0  # work of this many seconds averages the drift out by itself
_TIMER = """
import os, pickle, sys, time, warnings
import envelope
source, name, arguments, repeats = pickle.load(sys.stdin.buffer)
assert os.path.samefile(os.path.dirname(envelope.__file__), "envelope"), envelope.__file__
warnings.simplefilter("ignore")
exec("from __future__ import annotations\\n" + source, names := {})
times = []
while len(times) < repeats or (sum(times) < 1 and len(times) < 30):
    work = names[name](*arguments)
    start = time.process_time()
    work()
    times.append(time.process_time() - start)
print("\\n", min(times))
"""
Prepare = Callable[..., Callable[[], object]]


def against_release(
    run: Run,
    quantity: str,
    prepare: Prepare,
    *arguments: Any,
    at_most: float,
    known: Known | None = None,
    repeats: int = 3,
) -> None:
    """Hold this checkout's CPU time over the release's to ``at_most``.

    ``prepare(*arguments)`` returns the call to time. Its source runs alone in a new interpreter,
    so it imports what it needs in its own body, and the arguments are plain values, arrays or
    frames. The row is skipped where the repository's history is absent.
    """
    if (release := _release_folder()) is None:
        return run.note(f"Skipped, as Git does not have commit {RELEASE} here: {quantity}.")
    # A machine's speed drifts, so quick work is timed in turns, and each side keeps its best.
    trees, turns = (Path(release.name), _CHECKOUT), []
    for _ in range(run.size(_TURNS, 1)):
        turns.append([_cpu_seconds(tree, prepare, arguments, repeats) for tree in trees])
        if max(turns[0]) > _LONG:
            break
    before, now = map(min, zip(*turns, strict=True))
    label = f"{quantity}: {now:.3g} s of CPU over the release's {before:.3g} s"
    run.target(label, now / before, at_most=at_most, known=known)


def release_seconds(prepare: Prepare, *arguments: Any) -> float | None:
    """The release's CPU time for work as in `against_release`; None without the history."""
    release = _release_folder()
    return None if release is None else _cpu_seconds(Path(release.name), prepare, arguments, 1)


@cache
def _release_folder() -> TemporaryDirectory[str] | None:
    """The release's two packages, in a folder that lasts as long as this process."""
    command = ["git", "archive", "--format=zip", RELEASE, "envelope", "surrogates"]
    try:
        archive = subprocess.run(command, cwd=_CHECKOUT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    folder = TemporaryDirectory()
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder.name)
    return folder


def _cpu_seconds(tree: Path, prepare: Prepare, arguments: tuple[Any, ...], repeats: int) -> float:
    """The shortest of at least ``repeats`` calls, on one thread, with the packages in ``tree``."""
    source = textwrap.dedent(inspect.getsource(prepare))
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    timer = subprocess.run(
        [sys.executable, "-c", _TIMER],
        input=pickle.dumps((source, prepare.__name__, arguments, repeats)),
        stdout=subprocess.PIPE,
        cwd=tree,
        env=os.environ | threads | {"PYTHONPATH": str(tree)},
        check=True,
    )
    return float(timer.stdout.split()[-1])
