"""The campaign's loop: run what is planned, fit, and plan more."""

import hashlib
import inspect
import sys
import uuid
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from sklearn.base import clone
from tqdm.auto import tqdm

from envelope.boundary.core import level_of
from envelope.boundary.margins._envelope import MarginEnvelope
from envelope.boundary.samples._envelope import SafetyEnvelope
from envelope.study.result._solver import BOUNDS
from envelope.study.running._answers import KINDS, OUTCOME, Question
from envelope.study.running._choice import first_points, gap, next_points
from envelope.study.running._deck import DeckSolver
from envelope.study.running._ledger import Ledger
from envelope.study.running._loads import Row
from envelope.study.running._runs import Runs, column_names
from envelope.study.running._worker import Job, Solver
from surrogates.base._design import Box
from surrogates.base._limits import MAX_WORKERS
from surrogates.base._typing import FloatArray
from surrogates.base._validation import check_choice, check_count, check_fraction
from surrogates.base._warnings import collected, warn

MAX_RUNS, ACCURACY, BATCH_SIZE, MAX_ERRORS = 100, 0.02, 4, 5
_SETTINGS = ("pf", "confidence", "scope", "scatter", "distribution")


@dataclass(frozen=True)
class Limits:
    """How a campaign runs, and when it stops. Any of these may change when it resumes."""

    max_runs: int
    accuracy: float | None
    batch_size: int
    max_errors: int
    retry_errors: bool
    n_jobs: int | None
    progress: bool

    def __post_init__(self) -> None:
        check_count(self.max_runs, "max_runs", minimum=2)
        check_count(self.batch_size, "batch_size", maximum=MAX_WORKERS)
        check_count(self.max_errors, "max_errors")
        if self.accuracy:
            check_fraction(self.accuracy, "accuracy")
        if self.n_jobs is not None and self.n_jobs >= 0:
            check_count(self.n_jobs, "n_jobs", maximum=MAX_WORKERS)


class Ending(NamedTuple):
    """The runs, their `gap`, and why there are no more: "accuracy", "budget" or "errors"."""

    runs: Runs
    accuracy: float
    stopped: str
    summary: str

    def announce(self) -> None:
        """Raise if the campaign gave no envelope or was stopped by errors."""
        if self.stopped == "errors" or self.runs.lack:
            raise ValueError(self.summary)


class Loop:
    """One campaign. Making it checks all that can be checked before a run."""

    def __init__(self, envelope: Any, solver: Solver, bounds: Any, limits: Limits) -> None:
        self.question = _question(envelope)
        if not callable(solver):
            raise ValueError(f"solver must be a function of (loads, folder); got {solver!r}.")
        level_of(envelope)
        self._template = clone(envelope)
        if envelope.random_state is None:  # so that a campaign which resumes chooses alike
            self._template.set_params(random_state=0)
        self._solver, self._bounds, self._limits = solver, bounds, limits
        self.box = Box.before_fit(bounds, envelope.origin, envelope.conditions)
        self._names = column_names(self.box.space)
        self._first = self._rows(first_points(limits.batch_size, self._template, bounds, self.box))

    def run(self, folder: Path, setup: Mapping[str, Any] | None = None) -> Ending:
        """Run or resume it in a folder that the caller has claimed."""
        ledger, limits = (
            Ledger(folder, self._setup() | dict(setup or {}), self._settings()),
            self._limits,
        )
        if not ledger.batches:
            ledger.plan(self._first)
        if limits.retry_errors:
            for run in self._runs(ledger).errors:
                ledger.forget(run)
        done = len(ledger.records())
        if done and limits.progress:
            print(f"Resuming: {done} run(s) are kept in {folder}.", file=sys.stderr, flush=True)
        hidden = None if limits.progress else True  # None shows it on a terminal alone
        bar = tqdm(total=limits.max_runs, initial=done, desc="Runs", disable=hidden)
        with bar, _permit(ledger.runs) as permit:
            while True:
                runs = self._complete(ledger, permit, bar)
                with collected():  # the last fit is made again, with its warnings
                    fitted, accuracy = self._fit(runs)
                    self._show(runs, accuracy, bar)
                    if stopped := self._reason_to_stop(runs, accuracy, ledger):
                        break
                    points = next_points(limits.batch_size, fitted, self._bounds, self.box, runs)
                ledger.plan(self._rows(points))
        ending = Ending(runs, accuracy, stopped, _summary(runs, accuracy, stopped, limits))
        if stopped == "budget" and limits.accuracy and not runs.lack:
            warn(ending.summary, "campaign_budget", "Raise max_runs and run it again to go on.")
        return ending

    def _show(self, runs: Runs, accuracy: float, bar: Any) -> None:
        state = f"accuracy {accuracy:.1%}" if accuracy < 1 else "no whole boundary yet"
        state += f", {len(runs.errors)} error(s)" * bool(runs.errors)
        if not bar.disable:
            bar.set_postfix_str(state)
        elif self._limits.progress:
            print(
                f"Runs: {len(runs.loads)}/{self._limits.max_runs}, {state}",
                file=sys.stderr,
                flush=True,
            )

    def _reason_to_stop(self, runs: Runs, accuracy: float, ledger: Ledger) -> str:
        limits = self._limits
        if runs.longest_streak() >= limits.max_errors:
            return "errors"
        spent = len(runs.loads) >= limits.max_runs
        if limits.accuracy and accuracy <= limits.accuracy:
            # One fit may be sure by luck, so a further batch must bear it out if the budget allows.
            last = len(ledger.jobs()) - len(ledger.batches[-1])
            before = {run: record for run, record in ledger.records().items() if run <= last}
            earlier = Runs(before, self.box.space, self.question)
            if spent or (before and self._fit(earlier)[1] <= limits.accuracy):
                return "accuracy"
        return "budget" if spent else ""

    def _fit(self, runs: Runs) -> tuple[Any, float]:
        """A fitted envelope, or None while there can be none, and its accuracy."""
        if runs.lack:
            return None, 1.0
        fitted = runs.fit(clone(self._template))
        return fitted, gap(fitted, self.box)

    def _complete(self, ledger: Ledger, permit: Path, bar: Any) -> Runs:
        """Make the planned runs that the budget allows, unless errors put a stop to it."""
        runs, limits = self._runs(ledger), self._limits
        due = [job for job in ledger.jobs()[: limits.max_runs] if job.number not in runs.folders]
        if due and runs.longest_streak() < limits.max_errors:
            with closing(self._in_parallel(due, permit)) as finishing:
                for _ in finishing:
                    bar.update()
                    if (runs := self._runs(ledger)).longest_streak() >= limits.max_errors:
                        break
        return runs

    def _in_parallel(self, jobs: list[Job], permit: Path) -> Any:
        # A command does its work in a process of its own, so a thread is enough to wait for it.
        prefer = "threads" if isinstance(self._solver, DeckSolver) else None
        workers = partial(Parallel, self._limits.n_jobs, prefer=prefer, batch_size=1)
        try:
            parallel = workers(return_as="generator_unordered")
        except ValueError:  # the multiprocessing backend returns its results all at once
            parallel = workers()
        arguments = self._solver, self._names, self.question, permit
        yield from parallel(delayed(job.run)(*arguments) for job in jobs)

    def _runs(self, ledger: Ledger) -> Runs:
        return Runs(ledger.records(), self.box.space, self.question)

    def _rows(self, points: FloatArray) -> list[Row]:
        rows = np.asarray(self.box.space.table(points), dtype=object).tolist()
        if isinstance(self._solver, DeckSolver):
            return [self._solver.as_written(row, self._names) for row in rows]
        return rows

    def _setup(self) -> dict[str, Any]:
        box, solver = self.box, self._solver
        levels = {c.name: c.decoded(box.levels.get(c.column, c.tested)).tolist()
                  for c in box.space.conditions}  # fmt: skip
        return {
            BOUNDS: [self._names, box.limits.tolist(), levels],
            "the origin": box.space.origin.tolist(),  # a reserve factor is measured from it
            "the kind": [self.question.kind, str(self.question.failure_label)],
            **(solver.setup() if isinstance(solver, DeckSolver) else {}),
        }

    def _settings(self) -> dict[str, Any]:
        solver = self._solver
        settings = {name: str(getattr(self._template, name, None)) for name in _SETTINGS}
        code = solver.result if isinstance(solver, DeckSolver) else solver
        with suppress(OSError, TypeError):
            source = inspect.getsource(code).encode()
            settings["the solver's Python function"] = hashlib.sha256(source).hexdigest()
        return settings


def _question(envelope: Any) -> Question:
    if isinstance(envelope, SafetyEnvelope):
        return Question(OUTCOME, envelope.failure_label)
    if not isinstance(envelope, MarginEnvelope):
        raise ValueError(
            "envelope must be a MarginEnvelope, for a solver that gives values, or a "
            f"SafetyEnvelope, for one that says pass or fail; got {type(envelope).__name__}."
        )
    check_choice(envelope.kind, "kind", KINDS)
    return Question(str(envelope.kind))


@contextmanager
def _permit(runs: Path) -> Iterator[Path]:
    """A file whose removal tells every worker, wherever it is, to stop this campaign's runs."""
    for stale in runs.glob(".running-*"):
        stale.unlink()
    permit = runs / f".running-{uuid.uuid4().hex}"
    permit.touch()
    try:
        yield permit
    finally:
        permit.unlink(missing_ok=True)


def _summary(runs: Runs, accuracy: float, stopped: str, limits: Limits) -> str:
    count = f"{len(runs.loads)} runs" + f" ({len(runs.errors)} with an error)" * bool(runs.errors)
    if stopped == "errors":
        return (
            f"The campaign stopped after {runs.longest_streak()} errors in a row. "
            f"{runs.reasons()[-1]} Mend the cause, and run it again with retry_errors "
            "(--retry-errors). If such errors are to be expected, raise max_errors."
        )
    if runs.lack:
        return (
            f"The budget is spent, and of its {count} {runs.lack}, so there is no envelope. "
            "Choose bounds that hold the boundary, or raise max_runs to go on."
        )
    wanted = f", where {100 * limits.accuracy:g}% was asked for" if limits.accuracy else ""
    reached = f"The accuracy is {accuracy:.1%}{wanted}"
    if accuracy >= 1:
        reached = "In some directions no boundary has been found"
    cause = "on reaching its accuracy" if stopped == "accuracy" else "at its budget"
    return f"The campaign stopped {cause}, after {count}. {reached}."
