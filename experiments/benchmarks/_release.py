"""The released version as a peer: the same work timed on it and on this checkout."""

import inspect
import io
import os
import pickle
import subprocess
import sys
import textwrap
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from experiments._runner import Known, Run

RELEASE = "7d64784"
_CHECKOUT = Path(__file__).resolve().parents[2]
_ENOUGH, _MOST_TURNS = 8.0, 60  # seconds of work in all, and turns, after which timing ends
_TIMER = """
import os, pickle, sys, time, warnings
if hasattr(os, "sched_setaffinity"):  # both sides on one core, as cores may differ in speed
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import envelope
source, name, arguments = pickle.load(sys.stdin.buffer)
assert os.path.samefile(os.path.dirname(envelope.__file__), "envelope"), envelope.__file__
warnings.simplefilter("ignore")
exec("from __future__ import annotations\\n" + source, names := {})
answers, sys.stdout = sys.stdout, sys.stderr
for _ in sys.stdin.buffer:
    work = names[name](*arguments)
    start = time.process_time()
    work()
    print(time.process_time() - start, file=answers, flush=True)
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

    A machine's speed drifts, so the two take turns, and the turn with the median ratio counts.
    """
    if (release := _release_folder()) is None:
        return run.note(f"Skipped, as Git does not have commit {RELEASE} here: {quantity}.")
    turns: list[tuple[float, float]] = []
    with (
        _timer(Path(release.name), prepare, arguments) as theirs,
        _timer(_CHECKOUT, prepare, arguments) as ours,
    ):
        while len(turns) < repeats or (sum(map(sum, turns)) < _ENOUGH and len(turns) < _MOST_TURNS):
            turns.append((theirs(), ours()))
    before, now = sorted(turns, key=lambda turn: turn[1] / turn[0])[len(turns) // 2]
    label = f"{quantity}: {now:.3g} s of CPU over the release's {before:.3g} s"
    run.target(label, now / before, at_most=at_most, known=known)


def release_seconds(prepare: Prepare, *arguments: Any, commit: str = RELEASE) -> float | None:
    """A release's CPU time for work as in `against_release`; None without the history."""
    if (release := _release_folder(commit)) is None:
        return None
    with _timer(Path(release.name), prepare, arguments) as timed:
        return timed()


@cache
def _release_folder(commit: str = RELEASE) -> TemporaryDirectory[str] | None:
    """The release's two packages, in a folder that lasts as long as this process."""
    command = ["git", "archive", "--format=zip", commit, "envelope", "surrogates"]
    try:
        archive = subprocess.run(command, cwd=_CHECKOUT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    folder = TemporaryDirectory()
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder.name)
    return folder


@contextmanager
def _timer(
    tree: Path, prepare: Prepare, arguments: tuple[Any, ...]
) -> Iterator[Callable[[], float]]:
    """A function that times the work once more, on one thread, with the packages in ``tree``."""
    source = textwrap.dedent(inspect.getsource(prepare))
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    with subprocess.Popen(
        [sys.executable, "-c", _TIMER],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        cwd=tree,
        env=os.environ | threads | {"PYTHONPATH": str(tree)},
    ) as process:
        asks, answers = process.stdin, process.stdout
        assert asks is not None
        assert answers is not None
        pickle.dump((source, prepare.__name__, arguments), asks)

        def timed() -> float:
            asks.write(b"\n")
            asks.flush()
            if not (line := answers.readline()):
                raise RuntimeError(f"{prepare.__name__} failed with the packages in {tree}.")
            return float(line)

        yield timed
