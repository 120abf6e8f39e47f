"""A campaign: run a solver, fit, and choose the next runs, until the boundary is accurate.

The accuracy of a direction is the share by which the boundary at 95% confidence falls short of the
one at 50%, within the bounds. The envelope's own ``suggest`` proposes the runs. The campaign passes
over those that repeat a run, lie near an error, or lie in a direction that never fails.
"""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from sklearn.base import clone

from envelope.boundary.core import Level, boundary_of, level_of
from envelope.boundary.margins._envelope import MarginEnvelope
from envelope.boundary.samples._envelope import SafetyEnvelope
from envelope.study.result._folder import BOUNDS, claimed
from envelope.study.running._result import Runs, column_names, headers, study_of, write_campaign
from envelope.study.running._runner import (
    MAX_ERRORS,
    OUTCOME,
    Options,
    Question,
    Runner,
    Solver,
    Task,
)
from surrogates.base._design import Box
from surrogates.base._limits import MAX_WORKERS
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.base._validation import check_choice, check_count, check_fraction
from surrogates.base._warnings import collected, finding_of, warn, warn_of

MAX_RUNS, ACCURACY, BATCH_SIZE = 100, 0.02, 4
_KINDS = ("margin", "failure_index", "reserve_factor", "margin_of_safety")
_SETTINGS = ("pf", "confidence", "scope", "scatter", "distribution")
_BOUND, _ESTIMATE = 0.95, 0.5
_PROBES, _FIRST_RUNS_A_COLUMN = 256, 4
_SPARE = 8  # candidates for each run, where some have to be passed over
# These decide only where runs are spent, and when to warn. The envelope's confidence holds
# whatever they are. Distances are shares of the bounds' ranges.
_SAME = 1e-6  # a run this near to another repeats it
_AT_EDGE = 0.01  # a run this near to the edge of the bounds counts as made on it
_NEAR = 0.25  # a run that passed at the edge of the bounds speaks for the edge this far around it
_AIMS = (0.5, 0.2)  # the Pf at which outcomes are asked for in turn; the second shows the scatter
_FAR_SHORT = 5  # one direction that misses the accuracy by this factor is worth a warning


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
        The accuracy reached, in the worst direction. It is 1 while some direction carries no load.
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
    scheduler: Any = None,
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
        As for the envelope's ``suggest``. The evidence ends at them.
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
        joblib's workers; on Dask, the most runs at once. The loads chosen do not depend on it.
    progress : bool, default=True
        Show a bar on stderr; where that is no terminal, a line for each batch.
    scheduler : Dask client, cluster or address, optional
        Its workers make the runs, and the campaign waits while there are none. The default is the
        client of joblib's backend, if that is Dask. Workers must see ``folder`` under that path.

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
    options = Options(max_errors, retry_errors, n_jobs, scheduler, progress)
    loop = Loop(envelope, solver, bounds, max_runs, accuracy, batch_size)
    kept = None if folder is None else Path(folder)
    if kept:
        loop.check_names()
    with ExitStack() as stack:
        place = kept or Path(stack.enter_context(TemporaryDirectory(ignore_cleanup_errors=True)))
        stack.enter_context(claimed(place))
        ending = loop.run(place, options)
        if not ending.runs.lack:
            with collected() as held:
                ending.runs.fit(envelope)
            # The bounds and the errors change some of the fit's checks, so those are made again.
            checks = boundary_of(envelope).assumptions(level_of(envelope), of_fit=True)
            warn_of({each.diagnostic: finding_of(each) for each in held} | checks)
            if kept:
                study = study_of(envelope, ending.runs, kept)
                with collected():  # the fit above has warned of the same
                    write_campaign(study, ending.runs, ending.summary, kept)
    ending.announce()
    return Campaign(envelope, ending.runs.table(), ending.stopped, ending.accuracy, kept)


class Ending(NamedTuple):
    """The runs, their accuracy, and why there are no more: "accuracy", "budget" or "errors"."""

    runs: Runs
    accuracy: float
    stopped: str
    summary: str

    def announce(self) -> None:
        """Raise if the campaign gave no envelope or was stopped by errors."""
        if self.stopped == "errors" or self.runs.lack:
            raise ValueError(self.summary)


class Survey(NamedTuple):
    """How well a fit knows the boundary on some rays."""

    gaps: FloatArray  # each ray's accuracy
    matters: BoolArray  # False where no boundary lies within the bounds
    found: BoolArray  # whether failures show the boundary
    points: FloatArray  # where each ray meets the boundary at 50%, or else the edge of the bounds

    @property
    def worst(self) -> float:
        """The accuracy of the campaign."""
        return float(self.gaps.max(initial=0.0, where=self.matters))


class Loop:
    """One campaign. Making it checks all that can be checked before a run."""

    def __init__(
        self,
        envelope: Any,
        solver: Solver,
        bounds: Any,
        max_runs: int,
        accuracy: float | None,
        batch_size: int,
        setup: dict[str, Any] | None = None,
    ) -> None:
        self._max_runs = check_count(max_runs, "max_runs", minimum=2)
        self._batch_size = check_count(batch_size, "batch_size", maximum=MAX_WORKERS)
        self._accuracy = check_fraction(accuracy, "accuracy") if accuracy else None
        question = self._question = _question(envelope)
        if not callable(solver):
            raise ValueError(f"solver must be a function of (loads, folder); got {solver!r}.")
        level_of(envelope)
        self._template, self._bounds = clone(envelope), bounds
        if envelope.random_state is None:  # so that a campaign which resumes chooses alike
            self._template.set_params(random_state=0)
        box = Box.before_fit(bounds, envelope.origin, envelope.conditions)
        box = self._box = replace(box, space=box.space.with_symmetry(envelope.symmetry))
        self._ranges = np.where(np.ptp(box.limits, axis=1) > 0, np.ptp(box.limits, axis=1), 1.0)
        names, levels = column_names(box.space), {}
        for each in box.space.conditions:
            levels[each.name] = each.decoded(box.levels.get(each.column, each.tested)).tolist()
        setup = {
            BOUNDS: [names, box.limits.tolist(), levels],
            "the origin": box.space.origin.tolist(),  # a reserve factor is measured from it
            "the kind": [question.kind, str(question.failure_label)],
            **(setup or {}),
        }
        settings = {name: str(getattr(envelope, name, None)) for name in _SETTINGS}
        self._task = Task(solver, names, question.checked, setup, settings)
        self._first = box.space.table(self._first_points())
        self._task.rehearse(self._first)

    def check_names(self) -> None:
        """Refuse loads and conditions that a result folder cannot hold."""
        loads = pd.DataFrame(self._task.as_written(self._first), columns=list(self._task.names))
        headers(loads, self._box.space, [self._question.kind])

    def run(self, folder: Path, options: Options) -> Ending:
        """Run or resume it in a folder that the caller has claimed."""
        with Runner(folder, self._task, options, self._max_runs) as runner:
            if not runner.batches:
                runner.plan(self._first)
            while True:
                runner.complete(self._max_runs)
                runs = Runs(runner.runs, self._box, self._question)
                with collected():  # the last fit is made again, with its warnings
                    fitted, survey = self._fit(runs)
                    known = survey.worst < 1
                    runner.show(
                        f"accuracy {survey.worst:.1%}" if known else "no whole boundary yet"
                    )
                    if stopped := self._reason_to_stop(runner, survey.worst):
                        break
                    runner.plan(self._box.space.table(self._next_points(fitted, survey, runs)))
            summary = runner.stopped_by_errors or self._summary(runs, survey, stopped)
        if stopped == "budget" and not runs.lack and self._falls_far_short(survey):
            remedy = "Raise max_runs and run it again to go on."
            if len(runs.answers.columns) == 1:
                remedy += " A solver that gives a value for each mode of failure needs the fewest."
            warn(summary, "campaign_budget", remedy)
        return Ending(runs, survey.worst, stopped, summary)

    def _reason_to_stop(self, runner: Runner, accuracy: float) -> str:
        if runner.stopped_by_errors:
            return "errors"
        spent = len(runner.runs) >= self._max_runs
        if self._accuracy and accuracy <= self._accuracy:
            # One fit may be sure by luck, so a further batch must bear it out if the budget allows.
            earlier = Runs(runner.runs[: -len(runner.batches[-1])], self._box, self._question)
            if spent or self._fit(earlier)[1].worst <= self._accuracy:
                return "accuracy"
        return "budget" if spent else ""

    def _falls_far_short(self, survey: Survey) -> bool:
        """Whether more runs would gain much: on average, or far more in some direction."""
        if not self._accuracy:
            return False
        average = survey.gaps[survey.matters].mean()
        return bool(average > self._accuracy or survey.worst > _FAR_SHORT * self._accuracy)

    def _summary(self, runs: Runs, survey: Survey, stopped: str) -> str:
        count = f"{len(runs.loads)} runs"
        if runs.errors:
            count += f" ({len(runs.errors)} with an error)"
        if runs.lack:
            return (
                f"The budget is spent, and of its {count} {runs.lack}, so there is no envelope. "
                "Choose bounds that hold the boundary, or raise max_runs to go on."
            )
        cause = "on reaching its accuracy" if stopped == "accuracy" else "at its budget"
        start = f"The campaign stopped {cause}, after {count}."
        if not survey.matters.any():
            return f"{start} No boundary lies within the bounds, and nothing is known beyond them."
        reached = f"The accuracy is {survey.worst:.1%}"
        if stopped == "budget":
            point = survey.points[np.argmax(survey.gaps * survey.matters)]
            space = self._box.space
            place = ", ".join(f"{self._task.names[k]} = {point[k]:.3g}" for k in space.loads)
            reached += f" towards {place}, and {survey.gaps[survey.matters].mean():.1%} on average"
        if self._accuracy:
            reached += f", where {100 * self._accuracy:g}% was asked for"
        return f"{start} {reached}."

    def _fit(self, runs: Runs) -> tuple[Any, Survey]:
        """A fitted envelope, or None while there can be none, and its survey of the bounds."""
        box = self._box
        # The probes also lie on the faces of the box, where the boundary is known least.
        inner, middle = box.fill(_PROBES, np.random.default_rng(0)), box.limits.mean(axis=1)
        probes = np.clip(middle + 1.1 * (inner - middle), *box.limits.T)
        probes[:, list(box.levels)] = inner[:, list(box.levels)]
        probes = probes[box.space.rays(probes).any(axis=1)]
        if runs.lack:
            every = np.ones(len(probes), dtype=bool)
            return None, Survey(np.ones(len(probes)), every, ~every, probes)
        fitted = runs.fit(clone(self._template))
        return fitted, self._survey(fitted, runs, probes)

    def _survey(self, fitted: Any, runs: Runs, through: FloatArray) -> Survey:
        space, boundary = self._box.space, boundary_of(fitted)
        enters, leaves = self._box.span(through)
        points, level = boundary.space.points(space.table(through)), level_of(fitted)
        bound, estimate = (boundary.crossing(points, level.at(c)) for c in (_BOUND, _ESTIMATE))
        # Where the evidence ends first, the boundary may lie anywhere up to the edge.
        is_cut_short = ~estimate.found & (estimate.factor <= bound.factor * (1 + _SAME))
        reach = np.where(is_cut_short, leaves, np.minimum(estimate.factor, leaves))
        gaps = 1 - bound.factor / reach.clip(1e-300)

        never_fails = bound.factor >= leaves * (1 - _SAME)
        # Values show where the boundary is. Outcomes that all pass do not, so there the runs count.
        may_pass = (reach >= leaves) | (runs.question.kind == OUTCOME)
        never_fails |= may_pass & self._passed_at_edge(through, runs)
        always_fails = estimate.found & (reach < enters)
        targets = np.clip(space.along(through, reach.clip(enters)), *self._box.limits.T)
        return Survey(gaps, ~never_fails & ~always_fails, bound.found, targets)

    def _passed_at_edge(self, through: FloatArray, runs: Runs) -> BoolArray:
        """Which rays end near a run that passed at the edge, and far from a ray that did not."""
        passed, ends = runs.points(runs.passed), self._edge(through)
        passed = passed[self._at_edge(passed)]
        others = self._edge(runs.points(runs.loads.index.difference(runs.passed)))
        return self._distance(ends, passed) < np.minimum(_NEAR, self._distance(ends, others) / 2)

    def _first_points(self) -> FloatArray:
        """The first batch. It reaches each condition's limits, where the evidence will end."""
        box = self._box
        count = max(self._batch_size, _FIRST_RUNS_A_COLUMN * max(2, box.space.width))
        points = box.space.points(self._template.suggest(count, self._bounds)).copy()
        for column in {condition.column for condition in box.space.conditions} - set(box.levels):
            values = points[:, column]
            values[[values.argmin(), values.argmax()]] = box.limits[column]
        return points

    def _next_points(self, fitted: Any, survey: Survey, runs: Runs) -> FloatArray:
        """The next batch: the first candidates that are worth a run."""
        box, n, rng = self._box, self._batch_size, np.random.default_rng(len(runs.loads))
        tried = runs.points(runs.answers.index)
        words = [each.column for each in box.space.conditions if each.words is not None]
        if fitted is None or not all(np.isin(box.levels[k], tried[:, k]).all() for k in words):
            candidates = self._search(n * _SPARE if runs.errors else n, runs, rng)
        else:
            candidates = np.empty((0, box.space.width))
            for count in (n, n * _SPARE):
                more = box.space.points(fitted.suggest(count, self._bounds))
                more = more[box.space.rays(more).any(axis=1)]
                if survey.matters.any() and len(more):
                    more = self._aimed(more, self._survey(fitted, runs, more), fitted)
                candidates = self._untried(np.vstack([candidates, more]), runs)
                if len(candidates) >= n:
                    break
            # Then come the directions that hold up the accuracy, which suggest may never propose.
            order = np.argsort(-survey.gaps[survey.matters], kind="stable")
            candidates = np.vstack([candidates, self._aimed(survey.points, survey, fitted)[order]])
        chosen = self._untried(np.vstack([candidates, box.fill(n * _SPARE, rng)]), runs)[:n]
        return chosen if len(chosen) else box.fill(n, rng)

    def _aimed(self, points: FloatArray, survey: Survey, fitted: Any) -> FloatArray:
        """The points on rays that may fail. For outcomes, each is moved to where it tells most.

        A solver's outcomes have little scatter, so that is near the median failure load, as in a
        bisection. On a ray with no failure near, it is the edge of the bounds.
        """
        points, found = points[survey.matters], survey.found[survey.matters]
        if self._question.kind != OUTCOME or not len(points):
            return points
        boundary, space = boundary_of(fitted), self._box.space
        asked = boundary.space.points(space.table(points))
        median, lower = (boundary.crossing(asked, Level(pf)).factor for pf in _AIMS)
        multiples = np.where(np.arange(len(points)) % 2, lower, median)
        multiples[~found | self._at_edge(points)] = np.inf
        points = space.along(points, np.clip(multiples, *self._box.span(points)))
        return np.clip(points, *self._box.limits.T)

    def _search(self, n: int, runs: Runs, rng: np.random.Generator) -> FloatArray:
        """With no fit to go by, look below the runs that broke, or else at the edge of the box."""
        box = self._box
        points = box.fill(n, rng)
        if not runs.lack or (runs.question.kind != OUTCOME and runs.broken.empty):
            return points
        enters, leaves = box.span(points)
        if not runs.broken.empty:
            least = 1 / box.span(runs.points(runs.broken))[1].max()
            leaves = np.maximum(enters, leaves * least * np.resize([0.2, 0.6, 0.1, 0.4], n))
        return np.clip(box.space.along(points, leaves), *box.limits.T)

    def _untried(self, candidates: FloatArray, runs: Runs) -> FloatArray:
        """Those that repeat no other, and lie nearer to a finished run than to an error."""
        scaled, at_edge = candidates / self._ranges, self._at_edge(candidates)
        spacing = np.where(np.outer(at_edge, at_edge), _NEAR, _SAME)
        repeats = np.tril(cdist(scaled, scaled) < spacing, -1).any(axis=1)
        finished = self._distance(candidates, runs.points(runs.answers.index))
        error = self._distance(candidates, runs.points(runs.errors))
        return candidates[~repeats & (finished > _SAME) & (finished < error)]

    def _edge(self, points: FloatArray) -> FloatArray:
        """Where the ray through each point leaves the bounds. The origin stays where it is."""
        leaves, moves = np.ones(len(points)), self._box.space.rays(points).any(axis=1)
        leaves[moves] = self._box.span(points[moves])[1]
        return np.clip(self._box.space.along(points, leaves), *self._box.limits.T)

    def _at_edge(self, points: FloatArray) -> BoolArray:
        return np.linalg.norm((self._edge(points) - points) / self._ranges, axis=1) < _AT_EDGE

    def _distance(self, points: FloatArray, others: FloatArray) -> FloatArray:
        """From each point to the nearest of the others."""
        return cdist(points / self._ranges, others / self._ranges).min(axis=1, initial=np.inf)


def _question(envelope: Any) -> Question:
    if isinstance(envelope, SafetyEnvelope):
        return Question(OUTCOME, envelope.failure_label)
    if not isinstance(envelope, MarginEnvelope):
        raise ValueError(
            "envelope must be a MarginEnvelope, for a solver that gives values, or a "
            f"SafetyEnvelope, for one that says pass or fail; got {type(envelope).__name__}."
        )
    check_choice(envelope.kind, "kind", _KINDS)
    return Question(str(envelope.kind))
