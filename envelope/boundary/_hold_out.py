"""An audit of an envelope on its own data: each row is judged by a fit that did not see it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, stats
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold, check_cv
from sklearn.utils import _safe_indexing
from sklearn.utils.parallel import Parallel, delayed

from envelope.boundary.core import VERDICTS, EnvelopeEstimator, boundary_of, level_of
from surrogates.base._columns import as_frame
from surrogates.base._space import LoadSpace
from surrogates.base._thresholds import FEW_LEVELS
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._validation import check_count, check_groups
from surrogates.base._warnings import collected, warn


def hold_out(
    envelope: EnvelopeEstimator,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    batch: ArrayLike | None = None,
    cv: Any = 5,
    n_jobs: int | None = None,
    params: Mapping[str, ArrayLike] | None = None,
) -> HoldOut:
    """Refit an envelope without whole batches, and check the rows that were left out.

    Parameters
    ----------
    envelope : an envelope that is fitted to a table
        It is cloned, and its ``pf``, ``confidence`` and ``scope`` are the promise that is tested.
    X, y
        As its ``fit`` takes them.
    batch : array-like of shape (n,), optional
        The batch, laboratory or source of each row. A batch is always left out whole, and the
        labels also go to ``fit``. Without them, rows are left out at random, from a fixed seed.
    cv : int or splitter, default=5
        The number of folds, which is at most the number of batches. A splitter must leave each row
        out once.
    n_jobs : int, optional
        Workers for the folds.
    params : mapping, optional
        Other arguments of ``fit`` with one entry a row, such as ``last_survived``.

    Returns
    -------
    HoldOut
        ``rows`` has each row's held-out reserve factor and verdict. ``summary()`` compares them
        with the promise.

    Examples
    --------
    >>> import numpy as np
    >>> from envelope import FailurePointEnvelope, hold_out
    >>> broke_at = np.random.default_rng(0).lognormal(np.log(100), 0.06, (100, 1))
    >>> audit = hold_out(FailurePointEnvelope(confidence=0.95), broke_at)
    >>> bool(audit.summary().loc["all", "failure_rate"] < 0.1)
    True
    """
    if not isinstance(envelope, EnvelopeEstimator):
        raise ValueError(
            f"hold_out refits an envelope to a table, and {type(envelope).__name__} has no "
            "fit. Pass a FailurePointEnvelope, say. For any other, use check on new tests."
        )
    X, y = as_frame(X), as_frame(y)
    arguments = {k: as_frame(v) for k, v in {**(params or {}), "batch": batch}.items()}
    arguments = {name: values for name, values in arguments.items() if values is not None}
    with collected():  # This fit checks the input, and says which rows failed.
        whole = boundary_of(clone(envelope).fit(X, y, **arguments))
    space, tests, points = whole.space, whole.tests, whole.space.points(X)
    fitted_rows = np.arange(len(points)) if tests.rows is None else tests.rows
    failed, weights = np.zeros(len(points), dtype=bool), np.zeros(len(points))
    failed[fitted_rows] = tests.failed
    weights[fitted_rows] = 1.0 if tests.weights is None else tests.weights
    to_failure = not (is_classifier(envelope) or is_regressor(envelope))
    multiples = np.ones(len(points))
    if to_failure and tests.strength is not None:  # a stepped test is judged within its last step
        multiples[fitted_rows] = np.nan_to_num(tests.strength, nan=1.0)

    groups = check_groups(arguments.get("batch", arguments.get("specimen")), len(points), "batch")
    folds = _folds(cv, failed, groups)
    asked = space.table(space.along(points, multiples))
    answers = Parallel(n_jobs=n_jobs)(
        delayed(_left_out)(envelope, X, y, arguments, train, _safe_indexing(asked, test))
        for train, test in folds
    )
    rows = pd.DataFrame({"fold": 0, "failed": failed, "reserve_factor": 0.0, "verdict": "unknown"})
    refusals = {}
    for fold, ((_, test), answer) in enumerate(zip(folds, answers, strict=True)):
        rows.loc[test, "fold"] = fold
        if isinstance(answer, str):
            refusals[fold] = answer
        else:
            for column in ("reserve_factor", "verdict"):
                rows.loc[test, column] = answer[column].to_numpy()
    rows["verdict"] = pd.Categorical(rows["verdict"], VERDICTS)
    if batch is not None:
        rows.insert(1, "batch", np.ravel(np.asarray(batch, dtype=object)))
    if isinstance(X, pd.DataFrame):
        rows.index = X.index
    if refusals:
        warn(
            f"{len(refusals)} of {len(folds)} fold(s) could not be fitted, so their rows are "
            f"unknown. {next(iter(refusals.values()))}",
            "refused_folds",
            "Use more folds, so that each fit has more rows.",
        )
    return HoldOut(rows, level_of(envelope).pf, refusals, space, points, weights, to_failure)


@dataclass(frozen=True, eq=False)
class HoldOut:
    """What `hold_out` found.

    Attributes
    ----------
    rows : DataFrame
        For each row: its ``fold``, its ``batch`` if given, whether it ``failed``, and the
        ``reserve_factor`` and ``verdict`` from the fit that left it out.
    pf : float
        The promise.
    refusals : dict
        The error of each fold that could not be fitted.
    """

    rows: pd.DataFrame = field(repr=False)
    pf: float
    refusals: dict[int, str]
    _space: LoadSpace = field(repr=False)
    _points: FloatArray = field(repr=False)
    _weights: FloatArray = field(repr=False)
    _to_failure: bool = field(repr=False)  # whether each part was loaded until it broke or ran out

    def summary(self, by: Any = None) -> pd.DataFrame:
        """Compare the held-out rows with the promise, all together or in groups.

        Parameters
        ----------
        by : None, "batch", "direction", a condition, or a label for each row
            "direction" groups the rows by their largest load, as a share of that load's range. A
            numeric condition with many values is cut into quarters.

        Returns
        -------
        DataFrame, with a row for each group
            ``rows``, ``failures`` and ``failures_inside`` are counts. ``failure_rate`` should be at
            most ``promised``. It is the share of the specimens that broke before they left the
            envelope, or for samples and runs, the share of those inside that failed. ``p_value`` is
            the chance of so many failures if independent rows kept the promise exactly.
            ``load_given_away`` is the share by which the envelope lies inside the boundary that the
            held-out rows show at ``pf``: negative if it lies outside, and NaN if they show none.
            ``unknown`` is the share of rows that were beyond the evidence of their fit.
        """
        table = self.rows.reset_index(drop=True).assign(weight=self._weights)
        groups = table[self._weights > 0].groupby(pd.Series(self._labels(by)), observed=True)
        summary = pd.DataFrame([self._figures(rows) for _, rows in groups], list(groups.groups))
        return summary.rename_axis(by if isinstance(by, str) else None)

    def _labels(self, by: Any) -> Any:
        space, points = self._space, self._points
        if by is None:
            return np.full(len(points), "all")
        if np.ndim(by):
            check_groups(by, len(points), "by")
            return np.ravel(np.asarray(by, dtype=object))
        if by == "batch" and "batch" in self.rows:
            return self.rows["batch"].to_numpy()
        if by == "direction":
            shares = space.rays(points) / space.scale[space.loads]
            largest = np.abs(shares).argmax(axis=1)
            names = np.array(space.load_names or [f"column {j}" for j in space.loads], dtype=object)
            return np.where(shares[np.arange(len(shares)), largest] < 0, "-", "+") + names[largest]
        for condition in space.conditions:
            if by in (condition.name, condition.column):
                values = condition.decoded(points[:, condition.column])
                if condition.words is None and len(condition.tested) > FEW_LEVELS:
                    return pd.qcut(values, 4, duplicates="drop")
                return values
        choices = ["direction", *(condition.name for condition in space.conditions)]
        if "batch" in self.rows:
            choices.insert(0, "batch")
        raise ValueError(f"by must be one of {choices}, or a label for each row; got {by!r}.")

    def _figures(self, rows: pd.DataFrame) -> dict[str, float]:
        weight, failed, inside = rows["weight"], rows["failed"], rows["verdict"] == "inside"
        known = rows["verdict"] != "unknown"
        # A run-out inside the envelope stopped before it could test the boundary.
        at_risk = known & (failed | ~inside) if self._to_failure else inside
        count, trials = round(weight[failed & inside].sum()), round(weight[at_risk].sum())
        return {
            "rows": round(weight.sum()),
            "failures": round(weight[failed].sum()),
            "failures_inside": count,
            "failure_rate": count / trials if trials else np.nan,
            "promised": self.pf,
            "p_value": stats.binom.sf(count - 1, trials, self.pf),
            "load_given_away": 1 - self._factor_at_pf(rows[known & (rows["reserve_factor"] > 0)]),
            "unknown": weight[~known].sum() / weight.sum(),
        }

    def _factor_at_pf(self, rows: pd.DataFrame) -> float:
        """The held-out reserve factor of the loads at which the rows show a Pf of ``pf``.

        Pf as a function of that factor is the Kaplan–Meier estimate for specimens that were loaded
        to failure, and the isotonic regression of the outcomes for samples and runs.
        """
        rows = rows.sort_values(["reserve_factor", "failed"], ascending=False)
        failed, weight = rows["failed"].to_numpy(dtype=float), rows["weight"].to_numpy()
        if not failed.any():
            return np.nan
        if self._to_failure:
            chance = 1 - np.cumprod(1 - failed * weight / np.cumsum(weight[::-1])[::-1])
        else:
            chance = optimize.isotonic_regression(failed, weights=weight).x
        reached = rows["reserve_factor"].to_numpy()[chance >= self.pf - 1e-12]
        return float(reached[0]) if len(reached) else np.nan


def _folds(cv: Any, failed: BoolArray, groups: IntArray | None) -> list[tuple[IntArray, IntArray]]:
    if not isinstance(cv, str) and (hasattr(cv, "split") or np.iterable(cv)):
        splitter = check_cv(cv)
    elif groups is not None:
        if not groups.any():
            raise ValueError("batch names one batch, so none can be left out. Leave batch out.")
        splitter = GroupKFold(min(check_count(cv, "cv", minimum=2), groups.max() + 1))
    else:
        count = min(check_count(cv, "cv", minimum=2), len(failed))
        mixed = min(failed.sum(), (~failed).sum()) >= count
        splitter = (StratifiedKFold if mixed else KFold)(count, shuffle=True, random_state=0)
    folds = list(splitter.split(failed, failed, groups))
    if sorted(row for _, test in folds for row in test) != list(range(len(failed))):
        raise ValueError("cv must leave each row out exactly once. Use a number of folds.")
    return folds


def _left_out(
    envelope: Any, X: Any, y: Any, arguments: dict[str, Any], train: IntArray, asked: Any
) -> pd.DataFrame | str:
    """The check of some loads by a fit to the rows ``train``, or why that fit was refused."""
    own = {name: _safe_indexing(values, train) for name, values in arguments.items()}
    with collected():
        try:
            outcomes = None if y is None else _safe_indexing(y, train)
            fitted = clone(envelope).fit(_safe_indexing(X, train), outcomes, **own)
        except ValueError as error:
            return str(error)
        return fitted.check(asked)
