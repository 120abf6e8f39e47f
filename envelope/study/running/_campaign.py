"""`run_campaign`, and what it returns."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from envelope.boundary.core import SOLVER_ERRORS, level_of
from envelope.study.result._folder import STUDY, claimed
from envelope.study.running._answers import OUTCOME
from envelope.study.running._loop import ACCURACY, BATCH_SIZE, MAX_ERRORS, MAX_RUNS, Limits, Loop
from envelope.study.running._runs import Runs
from envelope.study.running._worker import Solver
from envelope.study.schema._toml import Section
from envelope.study.whole._format import FORMAT
from surrogates.base._warnings import collected, warn, warn_of


@dataclass(frozen=True)
class Campaign:
    """What `run_campaign` did.

    Attributes
    ----------
    envelope : MarginEnvelope or SafetyEnvelope
        The one that was passed in, now fitted.
    runs : DataFrame
        Each run's loads and result, its ``status`` ("finished", "collapse" or "error") and any
        ``error``.
    stopped : {"accuracy", "budget"}
    accuracy : float
        The accuracy reached. It is 1 while some direction has no boundary.
    folder : Path or None
    """

    envelope: Any
    runs: pd.DataFrame = field(repr=False)
    stopped: str
    accuracy: float
    folder: Path | None


def run_campaign(
    envelope: Any,
    solver: Solver,
    bounds: Any,
    *,
    folder: str | PathLike[str] | None = None,
    max_runs: int = MAX_RUNS,
    accuracy: float | None = ACCURACY,
    batch_size: int = BATCH_SIZE,
    max_errors: int = MAX_ERRORS,
    retry_errors: bool = False,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Campaign:
    """Suggest loads, run a solver at them and refit, until accurate or out of budget.

    Parameters
    ----------
    envelope : MarginEnvelope or SafetyEnvelope
        It is fitted in place, to this campaign's runs alone.
    solver : callable, such as a `DeckSolver`
        ``solver(loads, folder)`` gets a vector, which can also be indexed by name, and an empty
        folder. It returns a value, a dict or list of them by mode, an outcome, or "collapse".
        Anything else, or an exception, is an error, whose load the envelope calls "unknown".
    bounds : mapping, data frame or array-like of shape (d, 2)
        As for the envelope's ``suggest``.
    folder : path, optional
        Keeps each run as it ends, so that the same call resumes, and becomes a result folder.
        By default the runs are made in a temporary folder, which is then removed.
    max_runs : int, default=100
        The budget, which counts errors and the runs of earlier calls.
    accuracy : float or None, default=0.02
        Stop once the boundary at 95% confidence is within this share of that at 50%, wherever it
        lies within the bounds, and one more batch has borne that out, if the budget allows one.
        None spends the budget.
    batch_size : int, default=4
        The runs between two fits, and so the most that run at once after the first batch.
    max_errors : int, default=5
        So many errors in a row stop the campaign, with a ``ValueError``.
    retry_errors : bool, default=False
        Make again the runs in ``folder`` that ended in an error.
    n_jobs : int, optional
        joblib's workers. The loads that are chosen do not depend on it.
    progress : bool, default=True
        Show a bar on stderr; where that is no terminal, a line for each batch.

    Returns
    -------
    Campaign
        With the ``envelope``, a table of ``runs``, the ``accuracy`` and why it ``stopped``.

    Examples
    --------
    >>> from envelope import MarginEnvelope
    >>> def solver(loads, folder):
    ...     return ((loads["N"] / 100) ** 2 + (loads["V"] / 70) ** 2) ** 0.5
    >>> envelope, bounds = MarginEnvelope(kind="failure_index"), {"N": (0, 150), "V": (0, 100)}
    >>> run_campaign(envelope, solver, bounds, progress=False).stopped
    'accuracy'
    >>> envelope.check([[60, 40], [80, 60]])["verdict"].tolist()
    ['inside', 'outside']
    """
    limits = Limits(max_runs, accuracy, batch_size, max_errors, retry_errors, n_jobs, progress)
    loop, kept = Loop(envelope, solver, bounds, limits), None if folder is None else Path(folder)
    with ExitStack() as stack:
        place = kept or Path(stack.enter_context(TemporaryDirectory(ignore_cleanup_errors=True)))
        stack.enter_context(claimed(place))
        ending = loop.run(place)
        if not ending.runs.lack:
            ending.runs.fit(envelope)
            if ending.runs.errors:
                warn_of({SOLVER_ERRORS: envelope.diagnose()[SOLVER_ERRORS]})
            if kept:
                from envelope.study.running._result import write_campaign  # loads Matplotlib

                study = _study_of(envelope, ending.runs, kept)
                with collected():  # the fit above has warned of the same
                    write_campaign(study, ending, kept)
    ending.announce()
    return Campaign(envelope, ending.runs.table(), ending.stopped, ending.accuracy, kept)


def _study_of(envelope: Any, runs: Runs, folder: Path) -> Section:
    """The study that fits as this envelope does."""
    level = level_of(envelope)._asdict()
    values = {"format": FORMAT} | {key: value for key, value in level.items() if value is not None}
    origin = zip(runs.loads, runs.space.origin.tolist(), strict=True)
    if preload := {name: value for name, value in origin if value}:
        values["preload"] = preload
    section = {"distribution": envelope.distribution}
    if runs.question.kind == OUTCOME:
        values["samples"], model = section, envelope.classifier
    else:
        section["kind"] = envelope.kind
        if envelope.scatter is not None:
            section["scatter"] = float(envelope.scatter)
        values["margins"], model = section, envelope.regressor
    if model is not None:
        warn(
            f"A result folder cannot hold a {type(model).__name__}, so the report in {folder} fits "
            "the same runs with the default model.",
            "default_model_stored",
        )
    return Section(values, folder.resolve().parent / STUDY)  # one inside would keep old inputs
