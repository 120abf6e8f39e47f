"""Running a study, and making the record and the files of its result folder."""

import io
import json
import platform
import re
import shlex
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict
from importlib.metadata import PackageNotFoundError, version
from itertools import chain, count
from pathlib import Path
from typing import Any

import numpy as np

from envelope.boundary.core import boundary_of, level_of
from envelope.io.tables._csv_out import write_csv
from envelope.study.result._cases import answer_columns, checked_design, design_record
from envelope.study.result._figures import envelope_png, other_figures, png
from envelope.study.result._folder import (
    BOUNDARY,
    BOUNDS,
    CAMPAIGN,
    CASES,
    COMMAND,
    FILE,
    OUTPUTS,
    PLOT,
    PROGRAM,
    READER,
    REPORT,
    STUDY,
    Copy,
    sha256,
    write_folder,
)
from envelope.study.result._record import Check, Column, InputFile, Promise, Result, Solver
from envelope.study.result._report import report
from envelope.study.result._tolerances import boundary_table, tolerances
from envelope.study.routes._fitted import Finding, Findings, Fitted
from envelope.study.routes._inputs import Input, Inputs
from envelope.study.whole._fitting import fit_study, held_warnings
from envelope.study.whole._format import MODES, QUESTIONS, as_stored, route_of, sections, study_text
from surrogates.base._warnings import AssumptionWarning, Diagnostic, collected, warn, warn_of

_UNSAFE = re.compile(r'[\x00-\x1f\\/:*?"<>|]')
_LIBRARIES = (PROGRAM, "numpy", "scipy", "scikit-learn", "pandas", "gpytorch", "torch")
# Programs that read results.json have known these by their titles since format 1.
_TITLES = {
    "coupon_outliers": "Outliers among the coupons",
    "coupon_distribution": "Distribution of the coupons",
    "coupon_batches": "Batches",
    "tests_against_model": "Tests against the model",
    "surface_fit": "Fit of the response surface",
    "failures_inside": "Failures inside the envelope",
}


def write_result(inputs: Inputs, folder: Path, *, as_written: bool = False) -> Result:
    """Fit the study, write its result folder, and return the record.

    ``as_written`` says that no option changed the study. The folder's own is then left as it is,
    comments and all. The caller has ``claimed`` the folder since before it read the study.
    """
    with _library_warnings() as foreign:
        fitted = fit_study(inputs)
        with _as_findings(fitted.findings):
            limits, design = tolerances(fitted), checked_design(inputs, fitted)
            design_loads = design and design_record(design)
            asked = filter(inputs.study.__contains__, QUESTIONS)
            answers = {name: QUESTIONS[name].answer(inputs, fitted) for name in asked}
    findings, space = fitted.findings, boundary_of(fitted.envelope).space
    for message in foreign:
        findings.add({"library": Diagnostic.failure(message)})
    checks = [_check(finding, inputs) for finding in findings.diagnostics]

    names = _stored_names(inputs, folder)
    settings = _stored_settings(inputs, names)
    own = as_written and inputs.study.file.resolve() == (folder / STUDY).resolve()
    own = own and settings == as_stored(inputs.study).values
    study = inputs.study.file.read_bytes() if own else study_text(settings).encode()
    result = Result(
        format=settings["format"],
        route=MODES if MODES in inputs.study else route_of(inputs.study).evidence.name,
        settings=settings,
        seed=settings["seed"],
        versions=_versions(),
        inputs=[
            InputFile("study", STUDY, sha256(study)),
            *(_described(file, names) for file in inputs.files),
        ],
        solver=_solver(inputs),
        loads=[Column(name, inputs.unit(name)) for name in space.load_names or ()],
        conditions=[
            Column(c.name, inputs.unit(c.name), str(c), c.words is None and len(c.tested) > 1)
            for c in space.conditions
        ],
        origin=space.origin[space.loads].tolist(),
        regions=[r.name for mode in (fitted, *fitted.modes.values()) for r in mode.regions],
        evidence=findings.evidence,
        verified=findings.verified,
        assumptions=findings.assumptions,
        not_checked=findings.not_checked,
        diagnostics=checks,
        promise=_promise(fitted),
        tolerances=limits,
        design_loads=design_loads,
        answers={name: answer.record for name, answer in answers.items()},
    )

    with collected():  # these ask again what has been answered, with its warnings
        pictures = {"envelope": envelope_png(fitted, result, design)}
        pictures |= other_figures(fitted, result, design)
        pictures |= {name: png(answer.draw) for name, answer in answers.items() if answer.draw}
        edge = boundary_table(fitted, design_loads.worst if design_loads else ())
    edge.columns = [*map(inputs.label, edge.columns[:-1]), "boundary_found"]
    files: dict[str, bytes | Copy] = {
        names[file.path]: Copy(file.path, file.sha256) if file.content is None else file.content
        for file in inputs.files
    }
    files |= {STUDY: study, PLOT: pictures["envelope"], BOUNDARY: _csv(edge)}
    hashes = {"inputs": sha256("".join(file.sha256 for file in result.inputs).encode())}
    if design:
        files[CASES] = _csv(
            answer_columns(design.whole.table, design.whole.cases, design.whole.answers)
        )
        hashes["cases"] = sha256(files[CASES])
    files[REPORT] = report(result, pictures, hashes).encode()
    in_place = inputs.study.file.resolve().is_relative_to(folder.resolve())
    for note in write_folder(folder, files, _as_json(result), in_place=in_place):
        warn(note, "file_kept")
    return result


@contextmanager
def _as_findings(findings: Findings) -> Iterator[None]:
    """Add whatever is warned of to the diagnostics, and warn once of each that is new."""
    with held_warnings() as held:
        yield
    known = len(findings.diagnostics)
    findings.add_warnings(held)
    for name, diagnostic in findings.diagnostics[known:]:
        warn_of({name: diagnostic})


@contextmanager
def _library_warnings() -> Iterator[list[str]]:
    """Note what other libraries and the user's code warn of, and still show each as it comes."""
    messages: list[str] = []
    show = warnings.showwarning

    def record(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if not issubclass(category, AssumptionWarning | DeprecationWarning | FutureWarning):
            messages.append(str(message))
        show(message, category, *where)

    warnings.showwarning = record  # type: ignore[assignment]
    try:
        yield messages
    finally:
        warnings.showwarning = show


def _as_json(result: Result) -> dict[str, Any]:
    """The record in JSON's own types, which have null for a number that is not finite."""
    record = asdict(result)
    record |= record.pop("answers")
    record["warnings"] = [f"{check.detail} {check.remedy}".strip() for check in result.failed]
    text = json.dumps(record, default=lambda value: value.tolist())
    return json.loads(text, parse_constant=lambda _: None)


def _csv(columns: Any) -> bytes:
    stream = io.StringIO()
    write_csv(stream, columns)
    return stream.getvalue().encode()


def _promise(fitted: Fitted) -> Promise:
    level, boundary = level_of(fitted.envelope), boundary_of(fitted.envelope)
    if fitted.modes:
        modes = {name: _promise(mode) for name, mode in fitted.modes.items()}
        return Promise(level.scope, fitted.has_scatter, modes=modes)
    families = boundary.families(level) if fitted.has_scatter else []
    return Promise(level.scope, fitted.has_scatter, families, boundary.tests.batches)


def _check(finding: Finding, inputs: Inputs) -> Check:
    """A result is passed around, so a diagnostic names its files and not where they were."""
    name, found = finding
    detail, remedy = found.detail, (found.command_remedy or found.remedy) if found.failed else ""
    paths = [inputs.study.file, *(file.path for file in inputs.files)]
    for path in sorted(paths, key=lambda path: -len(str(path))):
        detail, remedy = (text.replace(str(path), path.name) for text in (detail, remedy))
    return Check(_TITLES.get(name, name), name, found.status, detail, remedy)


def _stored_names(inputs: Inputs, folder: Path) -> dict[Path, str]:
    """Each input's place in the folder: where it is already, or else under ``inputs/``."""
    root = folder.resolve()
    stored = {
        source: name
        for source in (file.path.resolve() for file in inputs.files)
        if source.is_relative_to(root)
        and (name := source.relative_to(root).as_posix()) not in OUTPUTS
    }
    for file in inputs.files:
        taken = {name.casefold() for name in stored.values()}
        prefixes = chain(["", f"{file.section}-"], (f"{file.section}-{k}-" for k in count(2)))
        places = (f"inputs/{_UNSAFE.sub('_', prefix + file.path.name)}" for prefix in prefixes)
        stored.setdefault(file.path.resolve(), next(p for p in places if p.casefold() not in taken))
    return {file.path: stored[file.path.resolve()] for file in inputs.files}


def _stored_settings(inputs: Inputs, names: Mapping[Path, str]) -> dict[str, Any]:
    """The study's values, with its files in those places."""
    study = as_stored(inputs.study)
    for section, _ in sections(study):
        if "file" in section:
            places = [names[path] for path in section.paths("file")]
            is_list = isinstance(section.values["file"], list)
            section.values["file"] = places if is_list else places[0]
    return study.values


def _described(file: Input, names: Mapping[Path, str]) -> InputFile:
    stored, table = (file.section, names[file.path], file.sha256), file.table
    if not table:
        return InputFile(*stored)
    used, others = [table.label(column) for column in file.used], table.carried_columns(file.used)
    return InputFile(*stored, len(table), used, others, [*table.notes, *file.notes])


def _solver(inputs: Inputs) -> Solver | None:
    """The command, files and reader that made a study's runs, if a campaign records them."""
    try:
        state = json.loads((inputs.campaign / CAMPAIGN).read_bytes())
        setup = state["setup"]
        planned = [row for batch in state["batches"] for row in batch]
        runs = next(file for file in inputs.files if file.section in ("margins", "samples"))
        if not _were_planned(runs, setup[BOUNDS][0], planned):  # another study, fitted there
            return None
        files = {key.removeprefix(FILE): setup[key] for key in setup if key.startswith(FILE)}
        return Solver(shlex.join(setup[COMMAND]), files, setup.get(READER))
    except (OSError, ValueError, LookupError, TypeError, StopIteration):
        return None


def _were_planned(runs: Input, names: list[str], planned: list[list[float | str]]) -> bool:
    assert runs.table is not None
    columns = [k for k, value in enumerate(planned[0]) if not isinstance(value, str)]
    made = np.column_stack([runs.table.numbers(runs.table.find(names[k])) for k in columns])
    known = {tuple(row[k] for k in columns) for row in planned}
    return all(tuple(row) in known for row in made.tolist())


def _versions() -> dict[str, str]:
    """The version of each library that is installed. The demo's environment has no torch."""
    versions = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):
            versions[name] = version(name)
    return versions
