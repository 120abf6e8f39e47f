"""A study with a [solver] section, which makes its own evidence."""

import hashlib
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from joblib import parallel_config

from envelope.boundary.margins._envelope import MarginEnvelope
from envelope.boundary.samples._envelope import SafetyEnvelope
from envelope.io._limits import MAX_FILE_BYTES, read_bytes
from envelope.names._spelling import split_unit
from envelope.study.result._folder import claimed
from envelope.study.result._solver import COMMAND, READER
from envelope.study.routes._inputs import Inputs, find_load
from envelope.study.running._deck import TIMEOUT, DeckSolver
from envelope.study.running._loop import (
    ACCURACY,
    BATCH_SIZE,
    MAX_ERRORS,
    MAX_RUNS,
    Ending,
    Limits,
    Loop,
)
from envelope.study.running._result import write_campaign
from envelope.study.schema._keys import Form, Key, newer_than, refuse, require, spread
from envelope.study.schema._toml import Section, read_toml
from envelope.study.schema._user_code import UserCode
from envelope.study.whole._format import FORMAT, MODES, checked_study

_EVIDENCE = {"margins": ("kind", "scatter", "distribution"), "samples": ("distribution",)}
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


_KEYS = {
    "bounds": Key(_bounds, "the range of each load"),
    "template": Key(_files, "the deck, with {{NAME}} for each load"),
    "files": Key(_files, "further files to copy beside it", []),
    "command": Key(_command, "the program and its arguments"),
    "result": Key(Section.text, "FILE.py:FUNCTION, a function of the run's folder"),
    "timeout": Key(Section.positive, "seconds for one run", TIMEOUT),
    "max_runs": Key(_count, "the budget", MAX_RUNS),
    "accuracy": Key(spread, "at which to stop; 0 spends the budget", ACCURACY),
    "batch_size": Key(_count, "the runs between two fits", BATCH_SIZE),
    "max_errors": Key(_count, "so many in a row stop the campaign", MAX_ERRORS),
    "n_jobs": Key(_count, "the runs to make at once"),
    "scheduler": Key(Section.text, "the address of a Dask scheduler"),
}
_FORM = Form(
    "solver",
    "The solver that makes the runs.",
    _KEYS,
    lambda section: require(section, ["bounds", "template", "command", "result"], "a run"),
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


def run_study(
    file: Path, folder: Path, *, run_code: bool, retry_errors: bool = False, **options: Any
) -> tuple[Ending, dict[str, Any], Inputs]:
    """Run or resume a study's campaign, and write its result. Options replace keys of [solver]."""
    study, section = _split(read_toml(file), options)
    keys = section.values
    envelope, reader = _envelope(study, section), _reader(section)
    if not run_code:
        raise ValueError(
            f"{file} runs the command {keys['command']} and the Python file {reader.path}, which "
            "can do anything that you can. Read them and, if you trust them, add --run-code."
        )
    solver = DeckSolver(
        keys["template"], _found(section), reader, files=keys["files"], timeout=keys["timeout"]
    )
    stops = (keys[key] for key in ("max_runs", "accuracy", "batch_size", "max_errors"))
    limits = Limits(*stops, retry_errors, keys.get("n_jobs"), True)  # type: ignore[call-arg]
    loop = Loop(envelope, solver, keys["bounds"], limits)
    reader.loaded()
    setup = {
        COMMAND: keys["command"],
        READER: [reader.name, hashlib.sha256(reader.source).hexdigest()],
    }
    with claimed(folder):
        with _cluster(keys.get("scheduler")):
            ending = loop.run(folder, setup)
        if ending.runs.lack:
            ending.announce()
        results, inputs = write_campaign(study, ending, folder)
    ending.announce()
    return ending, results, inputs


def _split(raw: Section, options: dict[str, Any]) -> tuple[Section, Section]:
    """Return the study without its [solver], and that section checked."""
    require(raw, ["solver"], "envelope run. A study with its own evidence is for envelope fit")
    if (version := raw.check_format(FORMAT)) < 2:
        raise raw.error("solver", newer_than(version, 2))
    section = raw.section("solver")
    section = replace(section, values=section.values | options)
    section = replace(section, values=_FORM.checked(section, version))
    _FORM.check(section)
    refuse(raw, [MODES], "[solver], whose reader can return a dict of values by mode")
    refuse(raw, ["loads", "solver_errors"], "[solver], which supplies it")
    return replace(raw, values={k: v for k, v in raw.values.items() if k != "solver"}), section


def _envelope(study: Section, solver: Section) -> MarginEnvelope | SafetyEnvelope:
    """Check the rest of the study before any run, and return the envelope that it asks for."""
    routes = [name for name in _EVIDENCE if name in study]
    if len(routes) != 1:
        raise study.error(
            None,
            "needs either [margins], for a reader that returns values, or an empty [samples], for "
            "one that says pass or fail.",
        )
    route, evidence = routes[0], study.section(routes[0])
    refuse(evidence, ["file", "margin"], "[solver], whose runs make the table")
    evidence.allow(*_EVIDENCE[route])
    table = {"file": "runs.csv"} | ({"margin": "value"} if route == "margins" else {})
    checked = checked_study(replace(study, values=study.values | {route: evidence.values | table}))
    if "design_loads" in checked:
        _files(checked.section("design_loads"), "file")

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
    return (MarginEnvelope if route == "margins" else SafetyEnvelope)(
        **Inputs(checked, run_code=False).level,
        **{key: value for key, value in values[route].items() if key in _EVIDENCE[route]},
        origin=list(origin.values()),
        conditions=conditions or None,
        random_state=values["seed"],
    )


def _reader(section: Section) -> _Reader:
    file, _, name = section.text("result").rpartition(":")
    if not file or not name.isidentifier():
        raise section.error("result", 'must name a file and its function, as in "read.py:margin".')
    (path,) = _files(replace(section, values={"result": file}), "result")
    return _Reader(path, read_bytes(path, MAX_FILE_BYTES), name)


def _found(section: Section) -> list[str]:
    """The command, with a program that is given by a path taken from the study's folder."""
    program, *arguments = section.values["command"]
    if Path(program).name != program:
        program = str((section.file.parent / program).absolute())
    if "scheduler" not in section and not shutil.which(program):
        raise section.error(
            "command", f"starts with {program!r}, which is not a program that can be run here."
        )
    return [program, *arguments]


@contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("A scheduler needs Dask: pip install 'safety-envelope[dask]'.") from None
    with Client(address), parallel_config("dask"):
        yield
