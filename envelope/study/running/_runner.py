"""Making runs for whoever chooses them: a campaign, unit load cases or a reliability study.

A batch is written to ``campaign.json`` before any of it runs, and each run writes its own record
as it ends. So no run that has ended is made again, whichever process or machine is lost.
"""

import errno
import hashlib
import inspect
import json
import math
import os
import reprlib
import sys
import uuid
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent import futures
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import count
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from filelock import FileLock, Timeout
from joblib import Parallel, delayed
from joblib.parallel import get_active_backend
from tqdm.auto import tqdm

from envelope.study.result._folder import CAMPAIGN
from envelope.study.running._deck import (
    AbandonedError,
    Attempt,
    DeckSolver,
    Row,
    current_attempt,
    position,
    reason_of,
)
from surrogates.base._labels import means_failure
from surrogates.base._limits import MAX_WORKERS
from surrogates.base._validation import check_count
from surrogates.base._warnings import warn

RUNS, MAX_ERRORS = "runs", 5
COLLAPSE, PASS, FAIL = "collapse", "pass", "fail"
OUTCOME = "outcome"  # the kind of a solver that says only whether the part failed
DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_FORMAT, _LONGEST_REASON = 1, 400

Solver = Callable[[Any, Path], Any]
Answer = float | str | dict[str, float | str]  # "inf" stands for a mode that never fails


class Loads(np.ndarray):
    """A vector whose entries can also be had by name. Arithmetic on it gives plain arrays."""

    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, row: Row, names: Sequence[str]) -> Self:
        """Name the entries of a row."""
        has_words = any(isinstance(value, str) for value in row)
        loads = np.array(row, dtype=object if has_words else np.float64).view(cls)
        loads.names = tuple(names)
        return loads

    def keys(self) -> tuple[str, ...]:
        """The names, so that ``dict(loads)`` and ``**loads`` work."""
        return self.names

    def items(self) -> list[tuple[str, Any]]:
        """Each name with its value."""
        return list(zip(self.names, self.tolist(), strict=True))

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return np.asarray(self)[key]
        if (index := position(key, self.names)) is None:
            raise KeyError(f"{key!r} is not among the loads {list(self.names)}")
        return np.asarray(self)[index]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)


class Question(NamedTuple):
    """What is asked of each run: a kind of margin, or an outcome."""

    kind: str
    failure_label: Any = None

    @property
    def collapse(self) -> float:
        """The infinity that stands for a collapse."""
        return math.inf if self.kind == "failure_index" else -math.inf

    def checked(self, given: Any) -> Answer:
        """Return a solver's answer in a form that JSON can hold, or raise where it is none."""
        if isinstance(given, np.ndarray | np.generic):
            given = given.tolist()
        if isinstance(given, list | tuple):
            given = given[0] if len(given) == 1 else {f"mode {k}": v for k, v in enumerate(given)}
        if self.kind == OUTCOME:
            return self._outcome(given)
        if hasattr(given, "items") and len(given):
            return {str(mode): self._value(value) for mode, value in given.items()}
        return self._value(given)

    def _value(self, given: Any) -> float | str:
        if _says_collapse(given):
            return COLLAPSE
        if isinstance(given, Real) and not isinstance(given, bool):
            if math.isfinite(given):
                return float(given)
            if given == self.collapse:
                return COLLAPSE
            if given == math.inf and self.kind != "margin":
                return "inf"
        raise ValueError(
            f"the result is {reprlib.repr(given)}, which is no {self.kind} and not {COLLAPSE!r}"
        )

    def _outcome(self, given: Any) -> str:
        label = self.failure_label
        if _says_collapse(given) or (label is not None and given == label):
            return FAIL
        failed = means_failure(given) if isinstance(given, str | Real) else None
        if label in (0, -1) and given == 1:
            return PASS
        if failed is None:
            raise ValueError(
                f"the result is {reprlib.repr(given)}, and not {PASS!r}, {FAIL!r} or {COLLAPSE!r}"
            )
        return FAIL if failed else PASS


def _says_collapse(given: Any) -> bool:
    return isinstance(given, str) and given.strip().lower() in (COLLAPSE, "collapsed")


class Run(NamedTuple):
    """A run that has ended, with either an answer or an error."""

    number: int
    loads: Row
    folder: str  # from the campaign's own
    answer: Any = None
    error: str | None = None

    @property
    def reason(self) -> str:
        """A sentence on its error."""
        return f"Run {self.number} ({self.folder}): {self.error}."


class Task(NamedTuple):
    """What to run. A change of ``setup`` spoils earlier runs, and one of ``settings`` does not."""

    solver: Solver
    names: Sequence[str]
    checked: Callable[[Any], Answer]
    setup: Mapping[str, Any]
    settings: Mapping[str, Any]

    def as_written(self, rows: Any) -> list[Row]:
        """Rows of loads as the solver will get them: a deck rounds them to its fields."""
        plain = np.asarray(rows, dtype=object).tolist()
        if isinstance(self.solver, DeckSolver):
            return [self.solver.as_written(row, self.names) for row in plain]
        return plain

    def rehearse(self, rows: Any) -> None:
        """Refuse, before any run, a deck that cannot be filled with these loads."""
        if isinstance(self.solver, DeckSolver):
            for row in self.as_written(rows):
                self.solver.decks(row, self.names)


@dataclass(frozen=True)
class Options:
    """How runs are made. Any of these may change when a campaign resumes."""

    max_errors: int = MAX_ERRORS
    retry_errors: bool = False
    n_jobs: int | None = None
    scheduler: Any = None  # Dask's address, client or cluster
    progress: bool = True

    def __post_init__(self) -> None:
        check_count(self.max_errors, "max_errors")
        if self.n_jobs is not None and self.n_jobs >= 0:
            check_count(self.n_jobs, "n_jobs", maximum=MAX_WORKERS)


@dataclass(frozen=True)
class Job:
    """One run that is planned. `run` is all that a worker does."""

    runs: Path  # the folder of them all
    number: int
    row: Row
    setup: str  # the hash of all that its answer depends on, besides the loads

    @property
    def file(self) -> Path:
        """Where its record is."""
        return self.runs / f"{self.number:04}.json"

    def recorded(self) -> Run | None:
        """The run, or None until it has ended."""
        with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
            record = json.loads(self.file.read_bytes())
            if (record["setup"], record["loads"]) == (self.setup, self.row):
                return self._run_of(record)
        return None

    def record(self, folder: str, **outcome: Any) -> Run:
        """Write down how it ended."""
        record = {"setup": self.setup, "loads": self.row, "folder": folder, **outcome}
        _write_json(self.file, record)
        return self._run_of(record)

    def run(self, task: Task, permit: Path) -> Run:
        """Run it, unless that has been done. It goes on only while the file ``permit`` exists."""
        attempt, lock = Attempt(permit), FileLock(self.file.with_suffix(".lock"))
        token = current_attempt.set(attempt)
        try:
            while not lock.is_locked:
                attempt.check_in()
                with suppress(Timeout):
                    lock.acquire(timeout=1)
            run = self.recorded() or self._attempt(task, attempt)
            with suppress(OSError):
                os.unlink(lock.lock_file)
            return run
        finally:
            lock.release()
            current_attempt.reset(token)

    def _attempt(self, task: Task, attempt: Attempt) -> Run:
        # No attempt shares a folder with an earlier one, whose solver may still be writing.
        paths = (self.runs / f"{self.file.stem}{f'-{k}' if k > 1 else ''}" for k in count(1))
        folder = next(path for path in paths if not os.path.lexists(path))
        folder.mkdir()
        try:
            outcome = {"answer": task.checked(task.solver(Loads.of(self.row, task.names), folder))}
        except AbandonedError:
            raise
        except Exception as error:
            if isinstance(error, OSError) and error.errno in DISK_FULL:  # no fault of this run
                raise OSError(error.errno, error.strerror, str(folder)) from error
            attempt.check_in()
            reason = " ".join(reason_of(error).replace(f"{folder}{os.sep}", "").split())
            outcome = {"error": reason[:_LONGEST_REASON].rstrip(".")}
        return self.record(folder.name, exit_code=attempt.exit_code, **outcome)

    def _run_of(self, record: dict[str, Any]) -> Run:
        outcome = (None, record["error"]) if "error" in record else (record["answer"], None)
        return Run(self.number, self.row, f"{RUNS}/{record['folder']}", *outcome)


def _write_json(path: Path, value: Any) -> None:
    """Write a file whole or not at all."""
    part = path.with_name(f"{path.name}.part")
    try:
        with part.open("w", encoding="utf-8") as file:
            json.dump(value, file, indent=1, allow_nan=False)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:  # a failed write does not name its file
        raise OSError(error.errno, error.strerror, str(path)) from error
    os.replace(part, path)


class Runner:
    """The runs in a folder, whose lock the caller holds. Use it in a ``with`` block.

    `run` is all that a chooser of runs needs. One that must resume in the middle of a batch, even
    where it would now choose otherwise, uses `plan` and `complete`. ``expected`` is the length of
    the progress bar.
    """

    def __init__(
        self, folder: Path, task: Task, options: Options, expected: int | None = None
    ) -> None:
        self._folder, self._task, self._options, self._expected = folder, task, options, expected
        self._runs = folder.resolve() / RUNS
        self._ended: dict[int, Run] = {}

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._client = stack.enter_context(_dask_client(self._options.scheduler))
            self._open_ledger()
            for run in self.runs:
                if run.error and self._options.retry_errors:
                    self.forget(run)
            if self._ended:
                self._say(f"Resuming: {len(self._ended)} run(s) are kept in {self._folder}.")
            hidden = None if self._options.progress else True  # None shows it on a terminal alone
            self._bar = stack.enter_context(
                tqdm(total=self._expected, initial=len(self._ended), desc="Runs", disable=hidden)
            )
            # The removal of this file tells every worker, wherever it is, to stop its run.
            for stale in self._runs.glob(".running-*"):
                stale.unlink()
            self._permit = self._runs / f".running-{uuid.uuid4().hex}"
            self._permit.touch()
            stack.callback(self._permit.unlink, missing_ok=True)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def batches(self) -> list[list[Row]]:
        """The loads of every run that has been planned."""
        return self._state["batches"]

    @property
    def runs(self) -> list[Run]:
        """The runs that have ended, in order. One with other modes than the first is an error."""
        runs, first = [], None
        for _, run in sorted(self._ended.items()):
            if not run.error and run.answer != COLLAPSE:
                modes = sorted(run.answer) if isinstance(run.answer, dict) else "none"
                if modes != (first := first or modes):
                    error = f"the result has the modes {modes}, but the first run's has {first}"
                    run = run._replace(answer=None, error=error)
            runs.append(run)
        return runs

    @property
    def stopped_by_errors(self) -> str:
        """Why no more runs are made, if ``max_errors`` runs in a row ended in an error."""
        streaks: dict[int, int] = {}
        errors = [run for run in self.runs if run.error]
        for run in errors:
            streaks[run.number] = streaks.get(run.number - 1, 0) + 1
        if (longest := max(streaks.values(), default=0)) < self._options.max_errors:
            return ""
        return (
            f"The campaign stopped after {longest} errors in a row. {errors[-1].reason} Mend the "
            "cause, and run it again with retry_errors (--retry-errors). If such errors are to be "
            "expected, raise max_errors."
        )

    def run(self, rows: Any) -> list[Run]:
        """Return a run for each row of loads. Only those that the folder lacks are made."""
        wanted = self._task.as_written(rows)
        planned = [job.row for job in self._jobs()]
        if new := [row for k, row in enumerate(wanted) if row not in planned + wanted[:k]]:
            self.plan(new)
        self.complete()
        if self.stopped_by_errors:
            raise ValueError(self.stopped_by_errors)
        by_loads = {tuple(run.loads): run for run in self.runs}
        return [by_loads[tuple(row)] for row in wanted]

    def plan(self, rows: Any) -> None:
        """Add a batch."""
        self.batches.append(self._task.as_written(rows))
        _write_json(self._folder / CAMPAIGN, self._state)

    def complete(self, max_runs: int | None = None) -> None:
        """Make the runs that are planned, up to that number, unless errors put a stop to it."""
        due = [job for job in self._jobs()[:max_runs] if job.number not in self._ended]
        if not due or self.stopped_by_errors:
            return
        with closing(self._on_dask(due) if self._client else self._on_joblib(due)) as ending:
            for run in ending:
                self._ended[run.number] = run
                self._bar.update()
                if self.stopped_by_errors:
                    break

    def forget(self, run: Run) -> None:
        """Remove a run's record, so that it is made again."""
        self._jobs()[run.number - 1].file.unlink()
        del self._ended[run.number]

    def show(self, state: str) -> None:
        """Say how far the work has come: beside the bar, or with no terminal in a line."""
        if errors := sum(bool(run.error) for run in self.runs):
            state += f", {errors} error(s)"
        if self._bar.disable:
            self._say(f"Runs: {len(self._ended)}/{self._expected or '?'}, {state}")
        else:
            self._bar.set_postfix_str(state)

    def _say(self, text: str) -> None:
        if self._options.progress:
            tqdm.write(text, file=sys.stderr)
            sys.stderr.flush()

    def _jobs(self) -> list[Job]:
        setup = hashlib.sha256(json.dumps(self._state["setup"], sort_keys=True).encode())
        rows = (row for batch in self.batches for row in batch)
        return [Job(self._runs, n, row, setup.hexdigest()) for n, row in enumerate(rows, start=1)]

    def _open_ledger(self) -> None:
        folder, now = self._folder, _described(self._task)
        self._state = _stored(folder / CAMPAIGN) or now | {"batches": []}
        self._ended = {job.number: run for job in self._jobs() if (run := job.recorded())}
        if changed := _differences(self._state["setup"], now["setup"]):
            if any(not run.error for run in self._ended.values()):
                raise ValueError(
                    f"{folder} holds runs that were made before a change to {changed}, and they "
                    "cannot be mixed with new ones. Undo the change to resume, or give a new "
                    "folder to start afresh."
                )
            self._state["batches"], self._ended = [], {}
        elif changed := _differences(self._state["settings"], now["settings"]):
            warn(
                f"The runs in {folder} were made before a change to {changed}. They are kept.",
                "changed_campaign",
                "If the change alters what a run would give, start afresh in a new folder.",
            )
        self._state |= now
        _write_json(folder / CAMPAIGN, self._state)
        self._runs.mkdir(exist_ok=True)

    def _on_joblib(self, jobs: list[Job]) -> Generator[Run, None, None]:
        # A command does its work in a process of its own, so a thread is enough to wait for it.
        prefer = "threads" if isinstance(self._task.solver, DeckSolver) else None
        workers = partial(Parallel, self._options.n_jobs, prefer=prefer, batch_size=1)
        try:
            parallel = workers(return_as="generator_unordered")
        except ValueError:  # the multiprocessing backend returns its results all at once
            parallel = workers()
        yield from parallel(delayed(job.run)(self._task, self._permit) for job in jobs)

    def _on_dask(self, jobs: list[Job]) -> Generator[Run, None, None]:
        """Send each run to the workers, and wait for as long as the queue takes to start one.

        Dask makes the run of a worker that dies again elsewhere. joblib's backend is not used, as
        it makes the runs on the client while the cluster has one worker, and fails with none.
        """
        from distributed import KilledWorker

        n_jobs, executor = self._options.n_jobs or -1, self._client.get_executor(pure=False)
        waiting, had_workers = jobs[::-1], True
        sent: dict[futures.Future[Run], Job] = {}
        try:
            while waiting or sent:
                while waiting and (n_jobs < 0 or len(sent) < n_jobs):
                    job = waiting.pop()
                    sent[executor.submit(partial(job.run, self._task, self._permit))] = job
                for future in futures.wait(sent, 1, futures.FIRST_COMPLETED).done:
                    job = sent.pop(future)
                    if not isinstance(future.exception(), KilledWorker):
                        yield future.result()
                    elif run := job.recorded():
                        yield run
                    elif (job.runs / f"{job.file.stem}-2").exists():
                        error = "every worker that began it died, perhaps for lack of memory"
                        yield job.record(job.file.stem, error=error)
                    else:  # Dask also blames the runs that only waited on a worker that died
                        waiting.append(job)
                has_workers = bool(self._client.nthreads())
                if had_workers and not has_workers:
                    self._say("Waiting for a Dask worker. Ctrl-C stops, and no run is lost.")
                had_workers = has_workers
        except (futures.CancelledError, OSError) as error:
            if getattr(error, "filename", None):
                raise
            raise ConnectionError("The connection to the Dask scheduler was lost.") from error
        finally:
            for future in sent:
                future.cancel()


@contextmanager
def _dask_client(scheduler: Any) -> Iterator[Any]:
    """A client of that scheduler, or else that of joblib's backend if it is Dask, or else None."""
    if scheduler is None:
        yield getattr(get_active_backend()[0], "client", None)
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("A scheduler needs Dask: pip install 'safety-envelope[dask]'.") from None
    if isinstance(scheduler, Client):
        yield scheduler
        return
    try:
        client = Client(scheduler, set_as_default=False)
    except OSError as error:
        raise ValueError(f"No Dask scheduler answers at {scheduler}. Start it first.") from error
    with client:
        yield client


def _described(task: Task) -> dict[str, Any]:
    """What ``campaign.json`` records of a task."""
    setup, settings = dict(task.setup), dict(task.settings)
    code: Any = task.solver
    if isinstance(code, DeckSolver):
        setup, code = code.setup() | setup, code.result
    with suppress(OSError, TypeError):
        source = inspect.getsource(code).encode()
        settings["the solver's Python function"] = hashlib.sha256(source).hexdigest()
    return json.loads(json.dumps({"format": _FORMAT, "setup": setup, "settings": settings}))


def _stored(path: Path) -> dict[str, Any] | None:
    try:
        state = json.loads(path.read_bytes())
    except FileNotFoundError:
        return None
    except ValueError:
        state = None
    parts = {"format": int, "setup": dict, "settings": dict, "batches": list}
    whole = isinstance(state, dict) and all(type(state.get(k)) is t for k, t in parts.items())
    if not whole or state["format"] != _FORMAT:
        raise ValueError(
            f"{path} is damaged, or is not a campaign that this release wrote. Restore it, or "
            "give a new folder."
        )
    return state


def _differences(then: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    return " and ".join(key for key in {**then, **now} if then.get(key) != now.get(key))
