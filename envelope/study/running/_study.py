"""A study with a [solver] section, which makes its own evidence.

With [margins] or [samples] that is a campaign. With a [stress] of unit load cases it is one job for
each load, and one more that tests superposition.
"""

import hashlib
import shutil
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from envelope.boundary.margins._envelope import MarginEnvelope
from envelope.boundary.samples._envelope import SafetyEnvelope
from envelope.io._limits import MAX_FILE_BYTES, read_bytes
from envelope.names._spelling import split_unit
from envelope.study.result._folder import COMMAND, READER, claimed
from envelope.study.routes._inputs import Inputs, file_sha256, find_load
from envelope.study.running._campaign import ACCURACY, BATCH_SIZE, MAX_RUNS, Loop
from envelope.study.running._deck import TIMEOUT, DeckSolver, checked_exit_codes
from envelope.study.running._result import Written, write_campaign, write_study
from envelope.study.running._runner import MAX_ERRORS, Options, Question, Runner, Task
from envelope.study.schema._keys import Form, Key, newer_than, refuse, require, spread
from envelope.study.schema._toml import Section, read_toml
from envelope.study.schema._user_code import UserCode
from envelope.study.whole._format import FORMAT, MODES, checked_study, sections

_EVIDENCE = {"margins": ("kind", "scatter", "distribution"), "samples": ("distribution",)}
_OF_CAMPAIGNS = ("bounds", "result", "max_runs", "accuracy", "batch_size", "max_errors")
_one_reader = threading.Lock()  # a reader's prints are redirected for the whole process


def _count(section: Section, key: str) -> int:
    return section.integer(key, minimum=1)


def _command(section: Section, key: str) -> list[str]:
    if isinstance(section.values[key], str):
        raise section.error(key, 'must be a list, such as ["ccx", "part"]: no shell splits it.')
    return section.texts(key)


def _files(section: Section, key: str) -> list[Path]:
    paths = [] if section.values[key] == [] else section.paths(key)
    for path in paths:
        if not path.is_file():
            raise section.error(
                key,
                f"names {path}, and there is no such file. Paths start from the study's folder.",
            )
    return paths


def _bounds(section: Section, key: str) -> dict[str, Any]:
    table = section.section(key)
    if not table.values:
        raise section.error(key, 'is empty. Give each load a range, as in { "N [kN]" = [0, 40] }.')

    def entry(name: str) -> Any:
        given = table.values[name]
        first = given[0] if isinstance(given, list) and given else given
        if isinstance(first, str):
            return table.texts(name)
        return table.array(name).tolist() if isinstance(given, list) else [table.number(name)]

    return {name: entry(name) for name in table}


def _exit_codes(section: Section, key: str) -> list[int]:
    try:
        return checked_exit_codes(section.values[key])
    except ValueError:
        raise section.error(key, "must be a list of whole numbers, such as [0, 1].") from None


def _table(section: Section, key: str) -> Any:
    return section.values[key]  # a reliability study checks it


_KEYS = {
    "bounds": Key(_bounds, "the range of each load"),
    "inputs": Key(_table, "random inputs, in place of bounds", since=3),
    "correlation": Key(_table, "between the random inputs", since=3),
    "template": Key(_files, "the deck, with {{NAME}} for each load"),
    "files": Key(_files, "further files to copy beside it", []),
    "command": Key(_command, "the program and its arguments"),
    "result": Key(Section.text, "FILE.py:FUNCTION, a function of the run's folder"),
    "timeout": Key(Section.positive, "seconds for one run", TIMEOUT),
    "exit_codes": Key(_exit_codes, "those after which the result is read", since=3),
    "max_runs": Key(_count, "the budget"),
    "accuracy": Key(spread, "at which to stop; 0 spends the budget"),
    "batch_size": Key(_count, "the runs between two fits"),
    "max_errors": Key(_count, "so many in a row stop the campaign"),
    "n_jobs": Key(_count, "the runs to make at once"),
    "scheduler": Key(Section.text, "the address of a Dask scheduler"),
}
_FORM = Form(
    "solver",
    "The solver that makes the runs.",
    _KEYS,
    lambda section: require(section, ["template", "command"], "a run"),
)


@dataclass(frozen=True)
class _Reader:
    """The user's function, in a form that can be sent to a worker."""

    path: Path
    source: bytes
    name: str

    def loaded(self) -> UserCode:
        return UserCode(self.path, self.source, self.name)

    def __call__(self, folder: Path) -> Any:
        with _one_reader:
            try:
                return self.loaded()(folder)
            except ValueError as error:  # a report names files, and not where they were
                raise ValueError(str(error).replace(str(self.path), self.path.name)) from error


class SolverStudy(NamedTuple):
    """A study without its [solver], that section checked, and how to make its runs."""

    study: Section
    section: Section
    options: Options

    @classmethod
    def read(cls, file: Path, *, run_code: bool, retry_errors: bool = False, **given: Any) -> Self:
        """Read a study file. Further arguments take the place of keys of [solver]."""
        raw = read_toml(file)
        require(raw, ["solver"], "envelope run. A study with its own evidence is for envelope fit")
        if (version := raw.check_format(FORMAT)) < 2:
            raise raw.error("solver", newer_than(version, 2))
        section = raw.section("solver")
        section = replace(section, values=section.values | given)
        section = replace(section, values=_FORM.checked(section, version))
        _FORM.check(section)
        keys = section.values
        if not run_code:
            code = f" and the Python file {_reader(section).path}" if "result" in keys else ""
            raise ValueError(
                f"{file} runs the command {keys['command']}{code}, which can do anything that you "
                "can. Read what it runs and, if you trust that, add --run-code."
            )
        max_errors = keys.get("max_errors", MAX_ERRORS)
        options = Options(max_errors, retry_errors, keys.get("n_jobs"), keys.get("scheduler"))
        study = replace(raw, values={k: v for k, v in raw.values.items() if k != "solver"})
        return cls(study, section, options)

    def run(self, folder: Path) -> tuple[str, Written]:
        """Make or resume its runs, and write its result. Return a summary of the runs, and that."""
        refuse(self.section, ["correlation"], "an envelope. It is for random inputs")
        if "stress" in self.study:
            return _run_unit_cases(self, folder)
        return _run_campaign(self, folder)

    def solver(self, result: Callable[[Path], Any] | None = None) -> tuple[DeckSolver, Any]:
        """The solver, with the study's reader or this one, and what the ledger records of it."""
        section, keys = self.section, self.section.values
        setup = {COMMAND: keys["command"]}
        if result is None:
            result = reader = _reader(section)
            reader.loaded()
            setup[READER] = [reader.name, hashlib.sha256(reader.source).hexdigest()]
        program, *arguments = keys["command"]
        if Path(program).name != program:
            program = str((section.file.parent / program).absolute())
        if "scheduler" not in keys and not shutil.which(program):
            raise section.error(
                "command", f"starts with {program!r}, which is not a program that can be run here."
            )
        given = {key: keys[key] for key in ("files", "timeout", "exit_codes") if key in keys}
        return DeckSolver(keys["template"], [program, *arguments], result, **given), setup

    @contextmanager
    def runner(
        self,
        folder: Path,
        names: Sequence[str],
        kind: str = "margin",
        setup: Mapping[str, Any] | None = None,
        expected: int | None = None,
    ) -> Iterator[Runner]:
        """Claim a folder, and make in it the runs that the caller chooses."""
        solver, own = self.solver()
        solver.as_written([1.0] * len(names), names)  # refuses a deck that lacks one of them
        setup = {"the inputs": list(names), "the kind": kind, **own, **(setup or {})}
        task = Task(solver, names, Question(kind).checked, setup, {})
        with claimed(folder), Runner(folder, task, self.options, expected) as runner:
            yield runner


def _reader(section: Section) -> _Reader:
    require(section, ["result"], "a run, to read its value")
    file, _, name = section.text("result").rpartition(":")
    if not file or not name.isidentifier():
        raise section.error("result", 'must name a file and its function, as in "read.py:margin".')
    (path,) = _files(replace(section, values={"result": file}), "result")
    return _Reader(path, read_bytes(path, MAX_FILE_BYTES), name)


def _checked_with(study: Section, name: str, keys: dict[str, Any]) -> Section:
    """Check, before any run, the study that the runs will complete with these keys of a section."""
    checked = checked_study(replace(study, values=study.values | {name: study.values[name] | keys}))
    for section, _ in sections(checked):
        if "file" in section and section.values["file"] != keys["file"]:
            _files(section, "file")
    return checked


def _run_unit_cases(source: SolverStudy, folder: Path) -> tuple[str, Written]:
    study, stress = source.study, source.study.section("stress")
    stress.text("model", choices=["unit_cases"])
    refuse(source.section, _OF_CAMPAIGNS, "unit load cases, which are one job for each load")
    require(stress, ["applied"], 'unit load cases. Give each load a size, as in { "N [kN]" = 10 }')
    require(stress, ["file"], 'unit load cases. Name the results of one job, as in "part.frd"')
    applied, output = stress.section("applied"), stress.text("file")
    names, sizes = list(applied), np.array([applied.number(name) for name in applied])
    if not names or not sizes.all():
        raise stress.error("applied", "must give each load a size other than zero.")
    if Path(output).is_absolute() or ".." in Path(output).parts:
        raise stress.error("file", 'must name a file in the folder of a job, such as "part.frd".')
    _checked_with(study, "stress", {"file": output})

    # Every load is reversed in the last job, and by its own share. So contact, a preload in the
    # deck, a load that is not in proportion and two loads that interact all break superposition.
    combined = -np.linspace(0.9, 0.4, len(names)).round(2) * sizes
    rows = np.vstack([np.diag(sizes), combined])
    solver, setup = source.solver(partial(_results_hash, output))
    solver.exit_codes = solver.exit_codes or [0]
    task = Task(solver, names, str, setup | {"the loads": names, "the results": output}, {})
    task.rehearse(rows)
    options = replace(source.options, max_errors=len(rows) + 1, retry_errors=True)
    with claimed(folder):
        with Runner(folder, task, options, len(rows)) as runner:
            for run in runner.runs:
                path = folder / run.folder / output
                if not path.is_file() or file_sha256(path) != run.answer:
                    runner.forget(run)
            runs = runner.run(rows)
        if failed := [run.reason for run in runs if run.error]:
            raise ValueError(
                f"{len(failed)} of {len(runs)} jobs in {folder} gave no results. {failed[0]} Mend "
                "the cause, and run it again."
            )
        made = {
            "file": [str(folder.resolve() / run.folder / output) for run in runs],
            "applied": {name: [run.loads[k] for run in runs] for k, name in enumerate(names)},
        }
        summary = (
            f"The solver made {len(runs)} jobs from one deck: one for each load, and one with all "
            "loads reversed, which the others reproduce by superposition."
        )
        completed = replace(study, values=study.values | {"stress": stress.values | made})
        return summary, write_study(completed, summary, folder)


def _results_hash(name: str, folder: Path) -> str:
    if not (folder / name).is_file():
        raise ValueError(f"the command wrote no {name}. See solver.log")
    return file_sha256(folder / name)


def _run_campaign(source: SolverStudy, folder: Path) -> tuple[str, Written]:
    study, keys = source.study, source.section.values
    refuse(study, [MODES], "[solver], whose reader can return a dict of values by mode")
    refuse(study, ["loads", "solver_errors"], "[solver], which supplies it")
    envelope, (solver, setup) = _envelope(study, source.section), source.solver()
    max_runs, accuracy = keys.get("max_runs", MAX_RUNS), keys.get("accuracy", ACCURACY)
    batch_size = keys.get("batch_size", BATCH_SIZE)
    loop = Loop(envelope, solver, keys["bounds"], max_runs, accuracy, batch_size, setup)
    loop.check_names()
    with claimed(folder):
        ending = loop.run(folder, source.options)
        if ending.runs.lack:
            ending.announce()
        written = write_campaign(study, ending.runs, ending.summary, folder)
    ending.announce()
    return ending.summary, written


def _envelope(study: Section, solver: Section) -> MarginEnvelope | SafetyEnvelope:
    """Check the rest of the study before any run, and return the envelope that it asks for."""
    routes = [name for name in _EVIDENCE if name in study]
    if len(routes) != 1:
        raise study.error(
            None,
            "needs one of these: [margins], for a reader that returns values; an empty [samples], "
            "for one that says pass or fail; or [stress], for unit load cases.",
        )
    require(solver, ["bounds"], "a campaign")
    route, evidence = routes[0], study.section(routes[0])
    refuse(evidence, ["file", "margin"], "[solver], whose runs make the table")
    evidence.allow(*_EVIDENCE[route])
    table = {"file": "runs.csv"} | ({"margin": "value"} if route == "margins" else {})
    checked = _checked_with(study, route, table)

    bounds, values = solver.values["bounds"], checked.values
    labels = {split_unit(label)[0]: label for label in bounds}
    if len(labels) < len(bounds):
        raise solver.error("bounds", "names a load twice.")

    def label(text: str, key: str) -> str:
        return labels[find_load(text, labels, study, key)[0]]

    named = {label(text, "conditions") for text in values.get("conditions", ())}
    conditions = [name for name in bounds if name in named or isinstance(bounds[name][0], str)]
    origin = {name: 0.0 for name in bounds if name not in conditions}
    for name in origin:
        if len(bounds[name]) != 2 or bounds[name][0] >= bounds[name][1]:
            raise solver.error(
                "bounds",
                f"gives {name!r} {bounds[name]}. Give a load [lowest, highest], or name it in "
                "conditions.",
            )
    origin |= {label(text, "preload"): size for text, size in values.get("preload", {}).items()}
    symmetry = values.get("symmetry") or None
    if symmetry:
        is_reversal = symmetry == ["reversal"]
        symmetry = "reversal" if is_reversal else [label(text, "symmetry") for text in symmetry]
    return (MarginEnvelope if route == "margins" else SafetyEnvelope)(
        **Inputs(checked, run_code=False).level,
        **{key: value for key, value in values[route].items() if key in _EVIDENCE[route]},
        origin=list(origin.values()),
        conditions=conditions or None,
        symmetry=symmetry,
        random_state=values["seed"],
    )
