"""A campaign's result folder: that of an ordinary study, whose evidence is the table of runs."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from envelope.io.tables._csv_out import write_csv
from envelope.study.result._result import write_result
from envelope.study.routes import _solver_errors
from envelope.study.routes._inputs import Inputs
from envelope.study.running._answers import OUTCOME
from envelope.study.running._loop import Ending
from envelope.study.schema._toml import Section
from envelope.study.whole._format import checked_study
from surrogates.base._warnings import collected, finding_of, warn

_NUMBER = "run"


def write_campaign(study: Section, ending: Ending, folder: Path) -> tuple[dict[str, Any], Inputs]:
    """Complete a study that names no loads and no table with the runs, and write its result."""
    runs, values = ending.runs, dict(study.values)
    names = list(runs.loads)
    values["loads"] = [names[column] for column in runs.space.loads]
    values["conditions"] = [names[condition.column] for condition in runs.space.conditions]
    values["notes"] = f"{values.get('notes', '')} {ending.summary}".strip()
    finished = runs.beside_loads(runs.answers).loc[runs.answers.index]
    answers = list(finished)[len(names) :]
    with TemporaryDirectory() as staging, _unnamed(staging):
        table = _written(finished, Path(staging) / "runs.csv")
        if runs.question.kind == OUTCOME:
            values["samples"] = values["samples"] | table | {"outcome": answers[0]}
        else:
            values["margins"] = values["margins"] | table | {"margin": answers}
        if runs.errors:
            errors = runs.loads.loc[list(runs.errors)]
            errors[_solver_errors.REASON] = runs.reasons()
            values[_solver_errors.FORM.name] = _written(errors, Path(staging) / "errors.csv")
        inputs = Inputs(checked_study(replace(study, values=values)), run_code=False)
        inputs.campaign = folder
        results = write_result(inputs, folder)
    inputs.files = [file for file in inputs.files if file.path.parent != Path(staging)]
    return results, inputs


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


def _written(table: pd.DataFrame, path: Path) -> dict[str, Any]:
    """Write a table, and return the keys that read it."""
    with path.open("w", encoding="utf-8", newline="") as stream:
        write_csv(stream, table.reset_index(names=_NUMBER))
    return {"file": str(path), "decimal": "point", "ignore": [_NUMBER]}
