"""From the runs that have ended to a fit, a table and a result folder.

The folder is that of an ordinary study, whose evidence is the table of runs.
"""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from envelope.boundary.core import end_at_bounds, level_of, mark_errors
from envelope.io.tables._csv_out import write_csv
from envelope.io.tables._table import read_table
from envelope.names._spelling import listed, name_key, split_unit
from envelope.study.result._folder import STUDY
from envelope.study.result._record import Result
from envelope.study.routes._inputs import Inputs
from envelope.study.running._runner import COLLAPSE, FAIL, OUTCOME, PASS, Question, Run
from envelope.study.schema._toml import Section
from envelope.study.whole._format import FORMAT, checked_study
from surrogates.base._design import Box
from surrogates.base._space import REVERSAL, LoadSpace
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import collected, finding_of, warn

_LAYOUT: dict[str, Any] = {
    "decimal": "point",
    "header_row": 1,
    "data_rows": "2-",
}  # nothing is guessed


def column_names(space: LoadSpace) -> tuple[str, ...]:
    """The names of the bounds, or else x0, x1 and so on."""
    return space.names or tuple(f"x{column}" for column in range(space.width))


class Runs:
    """``loads`` has a row for each run that has ended, ``answers`` and ``errors`` for some each."""

    def __init__(self, runs: Sequence[Run], box: Box, question: Question) -> None:
        self.box, self.question = box, question
        index = pd.Index([run.number for run in runs], name="run")
        self.loads = pd.DataFrame([run.loads for run in runs], index, list(column_names(box.space)))
        self.errors = {run.number: run for run in runs if run.error}
        answers = {run.number: run.answer for run in runs if not run.error}
        modes = next((list(a) for a in answers.values() if isinstance(a, dict)), [question.kind])
        cells = [[a[m] if isinstance(a, dict) else a for m in modes] for a in answers.values()]
        self.answers = pd.DataFrame(cells, list(answers), modes, dtype=object)

    def points(self, runs: Any) -> FloatArray:
        """The points of the runs with these numbers."""
        if not len(runs):
            return np.empty((0, self.box.space.width))
        return self.box.space.points(self.loads.loc[list(runs)].to_numpy())

    @property
    def broken(self) -> Any:
        """The numbers of the runs that failed with no value to say by how much."""
        return self.answers.index[self.answers.isin([COLLAPSE, FAIL]).any(axis=1)]

    @property
    def passed(self) -> Any:
        """The numbers of the runs that passed in every mode."""
        kind = self.question.kind
        if kind == OUTCOME:
            return self.answers.index.difference(self.broken)
        limit = 1 if kind in ("failure_index", "reserve_factor") else 0
        holds = self._values() < limit if kind == "failure_index" else self._values() > limit
        return self.answers.index[holds.all(axis=1)]

    @property
    def lack(self) -> str:
        """Why there can be no fit yet; empty if there can."""
        if self.question.kind != OUTCOME:
            enough = (self.answers != COLLAPSE).sum().min() >= 2
            return "" if enough else "fewer than two gave a value"
        if self.broken.empty:
            return "none failed"
        return "none passed" if self.passed.empty else ""

    def fit(self, envelope: Any) -> Any:
        """Fit an envelope to the answers, with loads beyond the bounds or at errors unknown."""
        space = self.box.space
        envelope.fit(space.table(self.points(self.answers.index)), self._targets())
        end_at_bounds(envelope, self.box.limits[space.loads])
        if self.errors:
            reasons = [run.reason for run in self.errors.values()]
            mark_errors(envelope, space.table(self.points(self.errors)), reasons)
        return envelope

    def table(self) -> pd.DataFrame:
        """Every run: its loads, its values or outcome, its ``status`` and any ``error``."""
        status = pd.Series("finished", self.loads.index)
        status[self.answers.index[(self.answers == COLLAPSE).any(axis=1)]] = COLLAPSE
        status[list(self.errors)] = "error"
        errors = [self.errors[n].error if n in self.errors else "" for n in status.index]
        own = pd.DataFrame({"status": status, "error": errors})
        own = own.rename(columns={name: f"run {name}" for name in self.loads})
        results = self.answers if self.question.kind == OUTCOME else self._values()
        results = results.rename(columns={name: f"result {name}" for name in (*self.loads, *own)})
        return pd.concat([self.loads, results.reindex(status.index), own], axis=1)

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


def headers(loads: pd.DataFrame, space: LoadSpace, modes: Sequence[str]) -> list[str]:
    """A header for each mode, with which the table of runs reads back as it was written.

    A mode keeps its name if it can, so no name costs a campaign its result. Loads cannot be
    renamed, so they are refused; a campaign asks before its first run.
    """
    chosen: list[str] = []
    for number, mode in enumerate(modes, start=1):
        plain = " ".join(re.findall(r"[^\W_]+", mode))
        for header in (mode, f"result {plain}".strip(), f"result of mode {number}"):
            if not (fault := _misread(loads, space, [*chosen, header])):
                chosen.append(header)
                break
        else:
            raise ValueError(
                f"A result folder cannot hold {listed(loads)} in its table of runs: {fault} Give "
                "the loads and conditions other names."
            )
    return chosen


def _misread(loads: pd.DataFrame, space: LoadSpace, modes: list[str]) -> str:
    """What goes wrong when these loads, and trial values of these modes, are written and read."""
    names = [*loads, *modes]
    if len({name_key(split_unit(name)[0]) for name in names}) < len(names):
        return "two of them differ only in case, spacing or unit."
    values = np.random.default_rng(0).uniform(0.5, 1.5, (len(loads), len(modes)))
    frame = pd.concat([loads, pd.DataFrame(values, loads.index, modes)], axis=1)
    with TemporaryDirectory() as staging, collected():
        try:
            keys = _write_table(frame, Path(staging) / "runs.csv")
            table = read_table(keys["file"], **_LAYOUT)
            read = table.margins(**_roles(space), margin=modes, ignore=keys["ignore"])
            words = loads.select_dtypes(exclude="number")
            same_words = all(list(table.text(name)) == list(words[name]) for name in words)
        except ValueError as error:
            return str(error).replace(staging + os.sep, "")
    numbers, wanted = pd.concat([read.loads, read.margins], axis=1), frame.iloc[:, space.loads]
    same = np.array_equal(numbers, np.hstack([wanted, values]))
    return "" if same and same_words else "they would be read back with other values."


def _roles(space: LoadSpace) -> dict[str, list[str]]:
    names = column_names(space)
    return {
        "loads": [names[column] for column in space.loads],
        "conditions": [names[condition.column] for condition in space.conditions],
    }


def _write_table(table: pd.DataFrame, path: Path) -> dict[str, Any]:
    """Write a table behind a column of the runs' numbers, and return the keys that read it."""
    taken, number = {name_key(split_unit(name)[0]) for name in table}, "run"
    while name_key(number) in taken:
        number += " number"
    with path.open("w", encoding="utf-8", newline="") as stream:
        write_csv(stream, table.reset_index(names=number))
    return {"file": str(path), **_LAYOUT, "ignore": [number]}


class Written(NamedTuple):
    """What ``results.json`` holds, and the files that were read for it."""

    result: Result
    inputs: Inputs


def write_study(study: Section, summary: str, folder: Path) -> Written:
    """Fit a study that its runs have completed, and write its result beside them."""
    from envelope.study.result._result import write_result  # loads Matplotlib

    notes = f"{study.values.get('notes', '')} {summary}".strip()
    checked = checked_study(replace(study, values=study.values | {"notes": notes}))
    inputs = Inputs(checked, run_code=True)  # a study reaches here only with leave to run code
    inputs.campaign = folder
    return Written(write_result(inputs, folder), inputs)


def write_campaign(study: Section, runs: Runs, summary: str, folder: Path) -> Written:
    """Complete a study that names no loads and no table with the runs, and write its result."""
    space, finished = runs.box.space, runs.loads.loc[runs.answers.index]
    values: dict[str, Any] = study.values | _roles(space) | {"format": FORMAT}
    bounds = dict(zip(values["loads"], runs.box.limits[space.loads].tolist(), strict=True))
    modes = headers(finished, space, list(runs.answers))
    for mode, header in zip(runs.answers, modes, strict=True):
        if mode not in (header, runs.question.kind):
            summary += f" The mode {mode!r} is called {header!r} here."
    finished = pd.concat([finished, runs.answers.set_axis(modes, axis=1)], axis=1)
    with TemporaryDirectory() as staging, _unnamed(staging):
        table = _write_table(finished, Path(staging) / "runs.csv") | {"bounds": bounds}
        if runs.question.kind == OUTCOME:
            values["samples"] = values["samples"] | table | {"outcome": modes[0]}
        else:
            values["margins"] = values["margins"] | table | {"margin": modes}
        if runs.errors:
            errors = runs.loads.loc[list(runs.errors)]
            if "error" not in (name_key(split_unit(name)[0]) for name in errors):
                errors["error"] = [run.reason for run in runs.errors.values()]
            values["solver_errors"] = _write_table(errors, Path(staging) / "errors.csv")
        written = write_study(replace(study, values=values), summary, folder)
    inputs = written.inputs
    inputs.files = [file for file in inputs.files if file.path.parent != Path(staging)]
    return written


@contextmanager
def _unnamed(staging: str) -> Iterator[None]:
    """Keep the temporary folder out of warnings and refusals, as it is gone when they are read."""

    def plain(text: str) -> str:
        return text.replace(staging + os.sep, "")

    try:
        with collected() as held:
            yield
    except ValueError as error:
        raise ValueError(plain(str(error))) from error
    finally:
        for warning in held:
            found = finding_of(warning)
            warn(plain(found.detail), warning.diagnostic, found.remedy, found.command_remedy)


def study_of(envelope: Any, runs: Runs, folder: Path) -> Section:
    """The study that fits as this envelope does."""
    level = level_of(envelope)._asdict()
    values = {"format": FORMAT} | {key: value for key, value in level.items() if value is not None}
    origin = zip(runs.loads, runs.box.space.origin.tolist(), strict=True)
    if preload := {name: value for name, value in origin if value}:
        values["preload"] = preload
    if flips := runs.box.space.symmetry:
        values["symmetry"] = [REVERSAL if flip[1:] else list(runs.loads)[flip[0]] for flip in flips]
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
