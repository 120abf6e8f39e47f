"""The probability of failure of a costly limit state, from runs that are chosen to settle it.

1. Run the median, and 2d + 3 points spread over the tails.
2. Fit a Gaussian process to each mode's margins, and integrate its mean.
3. Sample points by their probability times the chance that the margin's sign is wrong there. Joint
   draws of the margins at those points give the interval on Pf.
4. Run the points that most reduce the variance of Pf and of the margins. Every fourth run goes far
   from all the others instead.
5. Stop once the interval is narrow enough, and one more batch has left the estimate within it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted
from tqdm.auto import tqdm

from envelope.boundary.core import ONLY_MODE, SOLVER_ERRORS
from envelope.reliability import _result
from envelope.reliability._inputs import RandomInputs
from envelope.reliability._integration import Integral, Margin, integrate, resample
from envelope.reliability._model import DEGREES_OF_FREEDOM, RETRY, Model, Run, least
from envelope.reliability._result import Reliability
from surrogates.base._columns import as_frame
from surrogates.base._design import GreedyDesign, even_shares
from surrogates.base._directions import spread_out, unit
from surrogates.base._parallel import generator, one_blas_thread
from surrogates.base._typing import BoolArray, FloatArray, Seed
from surrogates.base._validation import check_count, check_fraction
from surrogates.base._warnings import NOT_RUN, PASSED, Diagnostic, collected, warn_of

MAX_RUNS, ACCURACY = 100, 0.05
_CONFIDENCE = 0.95
_FIRST_TAILS = 3e-2, 1e-5  # the first runs lie as far out as these probabilities
_UNCERTAIN_POINTS, _DRAWS = 192, 1000
_FRUITLESS = 4  # times the first runs: after so many, a search that finds no failure is given up
# The batch that must bear out a result is larger, to show up noise, and has further exploring runs.
_LAST_BATCH, _LAST_LOOK = 5, 4
_STEPS = 12  # along a ray: a margin of any inputs can fail in narrower bands than an envelope does


Solver = Callable[[pd.DataFrame, int], list[Run]]  # it runs at most so many rows of a batch


def learn_reliability(
    margin: Any,
    inputs: Mapping[str, Any],
    *,
    correlation: Any = None,
    regressor: Any = None,
    max_runs: int = MAX_RUNS,
    accuracy: float = ACCURACY,
    n_jobs: int | None = None,
    random_state: Seed = None,
) -> Reliability:
    """Return the probability that a costly margin is zero or less, from few runs of it.

    An island of failure, of which the margins around it give no sign, can be missed.

    Parameters
    ----------
    margin : callable, or a fitted regressor
        A function of a DataFrame of inputs, which returns (n,) margins, or (n, modes), or a table
        with a column a mode. It is called with one row at a time. -inf is a collapse. NaN or an
        exception is a crash, and the inputs around it count as ``unknown``. A fitted regressor is
        integrated as it is.
    inputs : dict
        For each input, by name, a SciPy distribution or a fixed value.
    correlation : dict or DataFrame, optional
        That of the normal copula, as for `service_reliability`.
    regressor : scikit-learn regressor, optional
        A clone is fitted to the runs and gives the estimate. The Gaussian process still chooses the
        runs, and the interval takes in both. A warning says if they disagree.
    max_runs : int, default=100
    accuracy : float, default=0.05
        Stop once the 95% interval is within this share of Pf. 0 spends the budget.
    n_jobs : int, optional
        joblib's workers, for the runs of a batch. The result does not depend on it.
    random_state : int or generator, optional

    Returns
    -------
    Reliability

    Examples
    --------
    >>> from envelope import from_moments
    >>> inputs = {"R": from_moments("normal", 10, std=0.8), "S": from_moments("normal", 7, std=0.6)}
    >>> result = learn_reliability(lambda x: x.R - x.S, inputs, random_state=0)
    >>> print(f"{result.beta:.1f} from {len(result.runs)} runs")
    3.0 from 17 runs
    """
    random, rng = RandomInputs(inputs, correlation, "inputs"), generator(random_state)
    if hasattr(margin, "predict"):
        if regressor is not None:
            raise ValueError("margin is a fitted regressor already. Leave regressor out.")
        check_budget(random, MAX_RUNS, accuracy)
        return _of_fitted(margin, random, rng)
    if not callable(margin):
        raise ValueError(f"margin must be a function of a DataFrame of inputs; got {margin!r}.")

    if regressor is not None and not (hasattr(regressor, "fit") and hasattr(regressor, "predict")):
        raise ValueError(f"regressor must be a scikit-learn regressor; got {regressor!r}.")
    check_budget(random, max_runs, accuracy)

    def solve(batch: pd.DataFrame, room: int) -> list[Run]:
        rows = [batch.iloc[[k]].reset_index(drop=True) for k in range(len(batch))]
        return Parallel(n_jobs)(delayed(_run)(margin, row) for row in rows[:room])

    with tqdm(total=max_runs, desc="Runs", delay=2, disable=None, leave=False) as bar:

        def show(runs: int, text: str) -> None:
            bar.set_postfix_str(text, refresh=False)
            bar.update(runs - bar.n)

        template = None if regressor is None else clone(regressor)
        return learn(solve, random, rng, max_runs, accuracy, show, template)


def check_budget(inputs: RandomInputs, max_runs: int, accuracy: float) -> None:
    """Refuse, before any run, what `learn` could not finish. An accuracy of 0 spends the budget."""
    if not inputs.random:
        raise ValueError("inputs has only fixed values. Give at least one a distribution.")
    check_count(max_runs, "max_runs", minimum=len(inputs.random) + 2, maximum=2000)
    if accuracy != 0:
        check_fraction(accuracy, "accuracy")


def learn(
    solve: Solver,
    inputs: RandomInputs,
    rng: np.random.Generator,
    max_runs: int,
    accuracy: float,
    show: Callable[[int, str], None],
    regressor: Any = None,
) -> Reliability:
    """Run batches until the interval is narrow enough. The same seed asks for the same runs."""
    batch, runs = _first_runs(len(inputs.random), rng), list[Run]()
    history, model, borne_out, low, high = {}, None, False, 1.0, 0.0
    while not borne_out and len(runs) < max_runs:
        runs += solve(inputs.frame(batch), max_runs - len(runs))
        with one_blas_thread():
            model = Model(inputs, runs, model)
            step = _Step(model, rng, accuracy, last=len(runs) == max_runs)
            result = step.result if regressor is None else step.result_of(regressor)
            batch = step.next_runs(max(_LAST_BATCH if step.settled else 2, len(runs) // 8))
        borne_out = step.settled and low <= step.result.pf <= high
        # The next estimate must lie in this interval, give or take its own error of integration.
        low, high = np.multiply(step.result.interval, [0.995, 1.005]) if step.settled else (1, 0)
        history[len(runs)] = result.pf, *result.interval
        show(len(runs), "Pf {:.2g}, from {:.2g} to {:.2g}".format(*history[len(runs)]))

    table = pd.DataFrame.from_dict(history, "index", columns=["pf", "low", "high"])
    checks = result.diagnostics | step.checks(result)
    warn_of(checks)
    return replace(
        result, runs=step.model.table, history=table.rename_axis("runs"), diagnostics=checks
    )


def _run(margin: Callable[..., Any], row: pd.DataFrame) -> Run:
    inputs = row.to_dict("records")[0]
    try:
        given = margin(row)
        table = as_frame(given)
        values = np.asarray(table, dtype=np.float64).ravel()
        if np.asarray(table).dtype == bool:
            raise ValueError(
                "it gives True or False, where a margin, 0 or less at failure, is needed"
            )
    except Exception as error:
        return Run(inputs, {}, f"{type(error).__name__}: {error}")
    if isinstance(table, pd.DataFrame):
        names = list(map(str, table.columns))
    else:
        names = [ONLY_MODE] if len(values) == 1 else [f"mode {k}" for k in range(len(values))]
    if np.isnan(values).any() or not len(values) == len(names) > 0:
        return Run(inputs, {}, f"the result is {values.tolist()}, and not a margin for each mode")
    return Run(inputs, dict(zip(names, values.tolist(), strict=True)))


def _first_runs(width: int, rng: np.random.Generator) -> FloatArray:
    count = 2 * width + 3
    directions = _directions(1024, width, rng)
    directions = np.resize(directions[spread_out(directions, count)], (count, width))
    radii = -special.ndtri(np.geomspace(*_FIRST_TAILS, count))
    return np.vstack([np.zeros(width), rng.permutation(radii)[:, None] * directions])


def _directions(count: int, width: int, rng: np.random.Generator) -> FloatArray:
    return unit(special.ndtri(even_shares(count, width, rng).clip(1e-12)))


class _Step:
    """The result from the runs so far, and the runs to make next."""

    def __init__(self, model: Model, rng: np.random.Generator, accuracy: float, last: bool) -> None:
        self.model, self.rng, self.accuracy, self.last = model, rng, accuracy, last
        self.width = model.scores.shape[1]
        self.unknown = self._region(model.crashed & ~model.explained)
        self.collapses = self._region(model.collapsed & ~model.explained)
        self.points, self.weights = self._uncertain_points()
        self.mean, self.std = model.moments(self.points)
        values = model.inputs.values(self.points)
        self.roots = [fit.root(values) for fit in model.fits.values()]
        self.changes = self._changes_of_pf()
        self.result = self._result(model.means, precise=last)
        if self._narrow(self.result.pf) and not last:
            self.result = self._result(model.means, precise=True)
        low, high = self.result.interval
        spread = max(self.result.pf - low, high - self.result.pf, self.unknown.pf)
        searched = self.result.pf > 0 or len(model.scores) >= _FRUITLESS * (2 * self.width + 4)
        self.settled = searched and spread <= accuracy * self.result.pf

    def result_of(self, template: Any) -> Reliability:
        """The result with a user's regressor, once the runs may be the last."""
        if not (self.settled or self.last):
            return self.result
        model, ours, fits = self.model, self.result, {}
        try:
            with collected():
                for mode in model.fits:
                    rows = np.isfinite(model.margins[mode])
                    inputs = model.used.loc[rows, model.inputs.random]
                    fits[mode] = clone(template).fit(inputs, model.margins[mode][rows])
        except ValueError as error:  # as a surface does until it has enough runs
            self.settled = False
            detail = f"The regressor cannot be fitted, so Pf is the Gaussian process's: {error}"
            return replace(ours, diagnostics={"regressor": Diagnostic.failure(detail)})

        def margins(scores: FloatArray) -> dict[str, FloatArray]:
            inputs = pd.DataFrame(model.inputs.values(scores), columns=model.inputs.random)
            with collected():
                return {m: np.ravel(fit.predict(inputs)) for m, fit in fits.items()}

        theirs, (low, high) = self._result(margins, precise=True), ours.interval
        detail = f"The regressor gives Pf = {theirs.pf:.3g}, and a Gaussian process {ours.pf:.3g}."
        check = Diagnostic(PASSED, detail)
        if not low * (1 - self.accuracy / 2) <= theirs.pf <= high * (1 + self.accuracy / 2):
            check = Diagnostic.failure(
                f"{detail} The regressor does not follow the margins near failure, so its estimate "
                "cannot be trusted. The interval and the bound take in both.",
                "Use a more flexible regressor, or none.",
            )
        return replace(
            theirs,
            interval=(min(low, theirs.pf), max(high, theirs.pf)),
            bound=max(ours.bound, min(theirs.pf + theirs.unknown, 1.0)),
            diagnostics=theirs.diagnostics | {"regressor": check},
        )

    def next_runs(self, count: int) -> FloatArray:
        """The scores of the next batch."""
        model, chosen = self.model, [np.empty((0, self.width))]
        for region in (self.unknown, self.collapses):
            if region.pf > self.accuracy / 2 * self.result.pf:
                chosen.append(self._on_edge(region))
        if self.unknown.pf > self.accuracy / 2 * self.result.pf:
            untried = model.scores[model.crashed & (model.twins.sum(axis=1) == 1)]
            chosen.append(untried + RETRY / np.sqrt(self.width))
        done = len(model.scores)
        exploring = (done + count) // 4 - done // 4
        chosen.append(self._most_informative(count - exploring))
        batch = np.vstack(chosen)
        for _ in range(count - len(chosen[-1]) + (_LAST_LOOK if self.settled else 0)):
            batch = np.vstack([batch, self._farthest(np.vstack([model.scores, batch]))])
        return batch

    def checks(self, result: Reliability) -> dict[str, Diagnostic]:
        """The diagnostics of the campaign."""
        model, (low, high) = self.model, result.interval
        detail = f"After {len(model.scores)} runs Pf lies between {low:.3g} and {high:.3g}."
        checks = {"campaign_budget": Diagnostic(PASSED, detail)}
        if self.accuracy and not self.settled:
            checks["campaign_budget"] = Diagnostic.failure(
                f"{detail} That is short of the accuracy of {100 * self.accuracy:g}%, and so wide "
                "an interval is itself rough.",
                "Raise max_runs. If the margin is the least of several modes, return each apart.",
            )
        if not result.pf:
            checks["never_fails"] = Diagnostic.failure(
                "No failure was found, so Pf is given as 0. An island of failure can be missed.",
                "Check that the margin is 0 or less at failure, and the inputs' units.",
            )
        if len(rows := np.flatnonzero(model.crashed)):
            checks[SOLVER_ERRORS] = Diagnostic.failure(
                f"{len(rows)} run(s) crashed, the first with: "
                f"{model.errors[rows[0]] or 'a mode is missing'}. The inputs around them, with a "
                f"probability of {result.unknown:.2g}, are unknown, and count in the bound.",
                "Mend the cause. If such a run is a failure of the part, report it as a collapse.",
            )
        return checks

    def _narrow(self, pf: float) -> bool:
        return bool(np.abs(np.quantile(self.changes, [0.025, 0.975])).max() <= self.accuracy * pf)

    def _rough(self, margin: Margin, width: int) -> Integral:
        return integrate(margin, width, self.rng, accuracy=0.02, most_rays=2048, steps=_STEPS // 2)

    def _region(self, rows: BoolArray) -> Integral:
        """The points around these runs that the margins call safe."""
        if not rows.any():
            return Integral(0.0, 0.0, np.empty((0, self.width)), np.empty(0), np.empty(0))
        return self._rough(partial(self.model.unexplained, rows), self.width)

    def _result(self, margins_at: Callable[..., Any], precise: bool) -> Reliability:
        def margins(scores: FloatArray) -> dict[str, FloatArray]:
            return self.model.with_collapses(margins_at(scores), scores)

        def margin(scores: FloatArray) -> FloatArray:
            return least(margins(scores))

        if precise:
            accuracy = min(0.004, (self.accuracy or ACCURACY) / 10)
            found = integrate(margin, self.width, self.rng, accuracy=accuracy, steps=_STEPS)
        else:
            found = self._rough(margin, self.width)
        drawn = np.clip(found.pf + self.changes, 0, 1)
        return _described(found, margins, self.model.inputs, self.unknown.pf, drawn)

    def _uncertain_points(self) -> tuple[FloatArray, FloatArray]:
        """Weighted points, drawn by their probability times the chance of a wrong sign.

        They come from the failures of a margin that has its own error as one more axis.
        """
        model = self.model

        def margin(scores: FloatArray) -> FloatArray:
            mean, std = model.moments(scores[:, :-1])
            return np.min(mean + 2 * std * scores[:, -1], axis=0)

        found = self._rough(margin, self.width + 1)
        points, error = found.points[:, :-1], found.points[:, -1]
        if not len(points):
            return points, np.empty(0)
        ratio = np.min(np.divide(*model.moments(points)), axis=0)
        weights = found.weights / special.ndtr(np.maximum(-ratio / 2, error))
        wrong = weights * special.stdtr(DEGREES_OF_FREEDOM, -np.abs(ratio))
        rows, picks = np.unique(resample(wrong, _UNCERTAIN_POINTS, self.rng), return_counts=True)
        return points[rows], weights[rows] * picks / _UNCERTAIN_POINTS * wrong.sum() / wrong[rows]

    def _changes_of_pf(self) -> FloatArray:
        """How much Pf differs from the estimate in each joint draw of the margins."""
        fails = np.zeros((_DRAWS, len(self.points)), dtype=bool)
        for mean, root in zip(self.mean, self.roots, strict=True):
            widening = np.sqrt(DEGREES_OF_FREEDOM / self.rng.chisquare(DEGREES_OF_FREEDOM, _DRAWS))
            fails |= mean + widening[:, None] * self.rng.standard_normal(fails.shape) @ root.T <= 0
        changes = fails @ self.weights - np.any(self.mean <= 0, axis=0) @ self.weights
        # Where only collapses mark the limit state, nothing says how far its place is out.
        return changes + self.collapses.pf * self.rng.uniform(-1, 1, _DRAWS)

    def _most_informative(self, count: int) -> FloatArray:
        """Weigh the variance of Pf equally with the summed variance of the margins' signs."""
        open_rows = np.flatnonzero(self.model.near(self.model.no_value, self.points) > 0)
        if not (count := min(count, len(open_rows))):
            return self.points[:0]
        ratios = self.mean / self.std
        governing, ratio = ratios.argmin(axis=0), ratios.min(axis=0)
        rows = np.hstack([root * (governing == k)[:, None] for k, root in enumerate(self.roots)])
        rows /= np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)
        rate = self.weights * stats.t.pdf(
            ratio, DEGREES_OF_FREEDOM
        )  # of Pf with each point's error
        rate /= rate.sum()
        whole = rate @ rows
        targets = np.vstack([whole / (np.linalg.norm(whole) or 1), np.sqrt(rate)[:, None] * rows])
        picks = GreedyDesign(targets).pick(rows[open_rows], np.full(len(open_rows), 1e4), count)
        return self.points[open_rows[picks]]

    def _on_edge(self, region: Integral) -> FloatArray:
        """A likely point between the runs that had no value and the others, far from them all."""
        points = region.points[resample(region.weights, 64, self.rng)]
        points = np.vstack([region.design_points[:1], points * self.rng.uniform(0.7, 1, (64, 1))])
        model = self.model
        off_edge = np.abs(model.near(model.no_value & ~model.explained, points))
        return points[[np.argmax(cdist(points, model.scores).min(axis=1) - 2 * off_edge)]]

    def _farthest(self, runs: FloatArray) -> FloatArray:
        """Of the points at which a failure would matter, the one that is farthest from any run."""
        reach = np.clip(self.result.beta + 0.7, 2.5, 7.0)
        points = _directions(512, self.width, self.rng) * reach
        points *= self.rng.uniform(0.5, 1, (len(points), 1))
        safe = least(self.model.means(points)) > 0
        return points[np.argmax(cdist(points, runs).min(axis=1) + 100 * safe)]


def _described(
    found: Integral,
    margins_at: Callable[[FloatArray], dict[str, FloatArray]],
    inputs: RandomInputs,
    unknown: float = 0.0,
    *drawn: FloatArray,
) -> Reliability:
    """An integral as a result. Each failed point belongs to the mode of least margin."""
    design, count = found.design_points, len(found.design_points)
    margins = margins_at(np.vstack([1.001 * design, found.points, np.zeros(design.shape[1])]))
    names, mode = np.array(list(margins)), np.argmin(list(margins.values()), axis=0)
    share = _result.nearest_totals(design, found.points, found.weights) / (found.pf or 1.0)
    beta = np.linalg.norm(design, axis=1)
    by_mode = found.weights * (mode[count:-1] == np.arange(len(names))[:, None])
    table = _result.design_table(inputs.frame(design), names[mode[:count]], beta, share)
    check = _result.integration_check(found.pf, found.error)
    return Reliability(
        **_result.limits(found.pf, found.error, unknown, _CONFIDENCE if drawn else None, *drawn),
        design_points=table,
        importance=_result.importance(((found.points, w) for w in by_mode), inputs.random),
        modes=_result.shares(by_mode.sum(axis=1), list(margins)),
        diagnostics={"integration": check} | inputs.diagnose(table),
    )


def _of_fitted(regressor: Any, inputs: RandomInputs, rng: np.random.Generator) -> Reliability:
    """Integrate a fitted regressor, which has no interval but that of the integration."""
    if hasattr(regressor, "__sklearn_tags__"):
        check_is_fitted(regressor)
    names = getattr(regressor, "feature_names_in_", None)
    if names is not None and set(names) != set(inputs.names):
        raise ValueError(
            f"inputs names {inputs.names}, but the regressor has {list(names)}. Give each "
            "of those a distribution or a value."
        )

    def predict(table: pd.DataFrame) -> FloatArray:
        return np.asarray(regressor.predict(table.to_numpy() if names is None else table[names]))

    def margins(scores: FloatArray) -> dict[str, FloatArray]:
        with collected():  # the loads of a search are not the user's to be warned of
            columns = predict(inputs.frame(scores)).reshape(len(scores), -1).T
        if len(columns) == 1:
            return {ONLY_MODE: columns[0]}
        return {f"mode {k}": column for k, column in enumerate(columns)}

    found = integrate(lambda u: least(margins(u)), len(inputs.random), rng, steps=_STEPS)
    result = _described(found, margins, inputs)
    if len(result.design_points):  # but it may well warn of these
        predict(result.design_points[inputs.names].head(1))
    detail = "The regressor is taken as exact, so the interval holds none of its error."
    warn_of(result.diagnostics)
    return replace(
        result, diagnostics=result.diagnostics | {"regressor": Diagnostic(NOT_RUN, detail)}
    )
