"""A study whose [solver] has random inputs: Pf from few runs, and its report."""

import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from envelope.boundary.core import ONLY_MODE
from envelope.io.tables._csv_out import write_csv
from envelope.names._spelling import split_unit
from envelope.plots._reliability import ReliabilityDisplay
from envelope.reliability import _learning
from envelope.reliability._inputs import RandomInputs
from envelope.study.result._figures import png
from envelope.study.result._folder import REPORT
from envelope.study.running._runner import COLLAPSE, Run
from envelope.study.running._study import SolverStudy
from envelope.study.schema._keys import refuse
from envelope.study.service._record import record_of, report, summary
from envelope.study.service._section import read_correlation, read_inputs
from surrogates.base._parallel import generator

# A value of each kind is a margin once it is less the first number, and times the second.
_KINDS = {
    "margin": (0, 1),
    "margin_of_safety": (0, 1),
    "reserve_factor": (1, 1),
    "failure_index": (1, -1),
}


def learn(source: SolverStudy, folder: Path) -> str:
    """Make or resume the runs, write the result, and return its summary."""
    study, section = source.study, source.section
    refuse(section, ["bounds", "batch_size"], "random inputs, for which Pf decides the runs")
    study.allow("format", "title", "notes", "seed", "margins")
    margins = study.section("margins")
    margins.allow("kind")
    kind, title = margins.text("kind", choices=_KINDS), study.text("title", "Reliability")
    given = read_inputs(section, "inputs")
    correlation = read_correlation(section, {split_unit(label)[0]: label for label in given})
    inputs, rng = RandomInputs(given, correlation, "inputs"), generator(study.integer("seed", 0))
    max_runs = section.values.get("max_runs", _learning.MAX_RUNS)
    accuracy = section.values.get("accuracy", _learning.ACCURACY)
    _learning.check_budget(inputs, max_runs, accuracy)

    setup = {"the fixed inputs": inputs.fixed}
    with source.runner(folder, inputs.names, kind, setup, max_runs) as runner:
        earlier = iter(list(runner.batches))  # a study that resumes takes these in their turn

        def solve(batch: pd.DataFrame, room: int) -> list[_learning.Run]:
            runs = runner.run(next(earlier, batch.to_numpy().tolist())[:room])
            return [_as_margins(run, inputs.names, kind) for run in runs]

        result = _learning.learn(
            solve, inputs, rng, max_runs, accuracy, lambda _, text: runner.show(text)
        )
        record = record_of(result, section, "inputs", {}, True)
        failed = [check for check in result.diagnostics.values() if check.failed]
        warnings = [f"{check.detail} {check.remedy}" for check in failed]
        picture = png(lambda: ReliabilityDisplay.from_result(result).figure_)
        notes = study.text("notes", "")
        (folder / REPORT).write_text(report(record, title, picture, warnings, notes=notes), "utf-8")
        text = json.dumps(asdict(record) | {"warnings": warnings})
        text = json.dumps(json.loads(text, parse_constant=lambda _: None), indent=1)  # inf is null
        (folder / "reliability.json").write_text(text, "utf-8")
        with (folder / "runs.csv").open("w", encoding="utf-8", newline="") as stream:
            write_csv(stream, result.runs)
    return f"{summary(record)}\n\nReport: {folder / REPORT}"


def _as_margins(run: Run, names: list[str], kind: str) -> _learning.Run:
    limit, sign = _KINDS[kind]

    def margin(value: Any) -> float:
        return -math.inf if value == COLLAPSE else sign * (float(value) - limit)

    inputs = dict(zip(names, run.loads, strict=True))
    if run.error:
        return _learning.Run(inputs, {}, f"{run.error} ({run.folder})")
    values = run.answer if isinstance(run.answer, dict) else {ONLY_MODE: run.answer}
    return _learning.Run(inputs, {mode: margin(value) for mode, value in values.items()})
