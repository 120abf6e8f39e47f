"""The runs that have ended, as the tables that a fit and a user take."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from envelope.boundary.core import mark_errors
from envelope.study.running._answers import COLLAPSE, FAIL, OUTCOME, PASS, Question
from envelope.study.running._ledger import RUNS
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray


def column_names(space: LoadSpace) -> tuple[str, ...]:
    """The names of the bounds, or else x0, x1 and so on."""
    return space.names or tuple(f"x{column}" for column in range(space.width))


class Runs:
    """``loads`` has a row for each run that has ended, ``answers`` and ``errors`` for some each."""

    def __init__(self, records: Mapping[int, Any], space: LoadSpace, question: Question) -> None:
        self.space, self.question = space, question
        index = pd.Index(list(records), name="run")
        rows = [record["loads"] for record in records.values()]
        self.loads = pd.DataFrame(rows, index, list(column_names(space)))
        self.folders = {run: f"{RUNS}/{record['folder']}" for run, record in records.items()}
        errors = {run: record["error"] for run, record in records.items() if "error" in record}
        answers = {run: record["answer"] for run, record in records.items() if run not in errors}

        each = {run: self._modes(answer) for run, answer in answers.items() if answer != COLLAPSE}
        modes = next(iter(each.values()), [question.kind])
        for run in (run for run, own in each.items() if set(own) != set(modes)):
            errors[run] = f"the result has the modes {each[run]}, but the first run's has {modes}"
            del answers[run]
        cells = [[a[m] if isinstance(a, dict) else a for m in modes] for a in answers.values()]
        self.answers = pd.DataFrame(cells, list(answers), modes, dtype=object)
        self.errors: dict[int, str] = dict(sorted(errors.items()))

    def points(self, runs: Any) -> FloatArray:
        """The points of the runs with these numbers."""
        if not len(runs):
            return np.empty((0, self.space.width))
        return self.space.points(self.loads.loc[list(runs)].to_numpy())

    @property
    def broken(self) -> Any:
        """The numbers of the runs that failed with no value to say by how much."""
        return self.answers.index[self.answers.isin([COLLAPSE, FAIL]).any(axis=1)]

    @property
    def lack(self) -> str:
        """Why there can be no fit yet; empty if there can."""
        if self.question.kind == OUTCOME:
            seen = set(self.answers[OUTCOME])
            return "" if len(seen) > 1 else "none passed" if FAIL in seen else "none failed"
        enough = (self.answers != COLLAPSE).sum().min() >= 2
        return "" if enough else "fewer than two gave a value"

    def reasons(self) -> list[str]:
        """A sentence on each error."""
        return [f"Run {n} ({self.folders[n]}): {reason}." for n, reason in self.errors.items()]

    def longest_streak(self) -> int:
        """The most errors in a row."""
        streaks: dict[int, int] = {}
        for run in self.errors:
            streaks[run] = streaks.get(run - 1, 0) + 1
        return max(streaks.values(), default=0)

    def fit(self, envelope: Any) -> Any:
        """Fit an envelope to the answers, with the loads of the errors unknown."""
        envelope.fit(self.space.table(self.points(self.answers.index)), self._targets())
        if self.errors:
            mark_errors(envelope, self.space.table(self.points(self.errors)), self.reasons())
        return envelope

    def table(self) -> pd.DataFrame:
        """Every run: its loads, its values or outcome, its ``status`` and any ``error``."""
        is_outcome = self.question.kind == OUTCOME
        table = self.beside_loads(self.answers if is_outcome else self._values())
        status = pd.Series("finished", table.index)
        status[self.answers.index[(self.answers == COLLAPSE).any(axis=1)]] = COLLAPSE
        status[list(self.errors)] = "error"
        return table.assign(status=status, error=[self.errors.get(n, "") for n in table.index])

    def beside_loads(self, results: pd.DataFrame) -> pd.DataFrame:
        """Every run's loads, and then these columns, each under a name of its own."""
        return self.loads.join(results.rename(columns={n: f"result {n}" for n in self.loads}))

    def _modes(self, answer: Any) -> list[str]:
        return list(answer) if isinstance(answer, dict) else [self.question.kind]

    def _values(self) -> pd.DataFrame:
        return self.answers.mask(self.answers == COLLAPSE, self.question.collapse).astype(float)

    def _targets(self) -> Any:
        if self.question.kind != OUTCOME:
            values = self._values()
            return values[self.question.kind] if list(values) == [self.question.kind] else values
        failed, label = (self.answers[OUTCOME] == FAIL).to_numpy(), self.question.failure_label
        if label is None:
            return failed
        return np.where(failed, label, PASS if isinstance(label, str) else type(label)(label != 1))
