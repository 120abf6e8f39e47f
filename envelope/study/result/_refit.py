"""From a result folder to its envelope."""

from contextlib import suppress
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from envelope.boundary.core import Envelope, boundary_of, level_of
from envelope.study.result._folder import (
    CAMPAIGN,
    PROGRAM,
    RESULTS,
    STUDY,
    read_results,
    read_whole,
    sha256,
)
from envelope.study.result._record import NO_LOAD
from envelope.study.routes._fitted import Fitted
from envelope.study.routes._inputs import Inputs
from envelope.study.schema._toml import read_toml
from envelope.study.whole._fitting import fit_study
from envelope.study.whole._format import checked_study
from surrogates.base._thresholds import NEVER_FAILS
from surrogates.base._warnings import warn

_SAME_TOLERANCE = 1e-3  # above what another machine's arithmetic changes
_OF_RUNS = ("margins", "samples", "solver_errors")
_RESUME = "repeat the same envelope run (or run_campaign), which keeps the runs that have ended."


def load_result(folder: str | PathLike[str], *, run_code: bool = False) -> Envelope:
    """Return the fitted envelope of a result folder, from any release and any route.

    The folder's study is fitted again, which takes about as long as the first fit did. There is a
    warning if an input has changed, or if a tolerance differs from the one in the folder's report.

    Parameters
    ----------
    folder : path
        One that ``envelope fit``, ``envelope run`` or `run_campaign` wrote.
    run_code : bool, default=False
        Allow the study's Python stress function to run. Without this, a folder that has one is
        refused. A solver's command is never run.

    Returns
    -------
    Envelope
        At the study's ``pf``, ``confidence`` and ``scope``, with its loads under their names, such
        as "N" or "N [kN]". It holds the factors of modes and regions. It does not hold the study's
        ``factor`` of safety on the design loads: give that to ``check``.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> from envelope import MarginEnvelope, load_result, run_campaign
    >>> def solver(loads, folder):
    ...     return loads["N"] / 100
    >>> with TemporaryDirectory() as folder:
    ...     envelope = MarginEnvelope(kind="failure_index")
    ...     _ = run_campaign(envelope, solver, {"N": (0, 150)}, folder=folder, progress=False)
    ...     part = load_result(folder)
    >>> part.check([50, 80], factor=1.5)["verdict"].tolist()
    ['inside', 'outside']
    """
    return refit(Path(folder), run_code=run_code)[0].envelope


def refit(folder: Path, *, run_code: bool) -> tuple[Fitted, Inputs]:
    """Fit a result folder's study again, and warn of whatever differs from its record."""
    return read_whole(folder, lambda: _refit(folder, run_code))


def _refit(folder: Path, run_code: bool) -> tuple[Fitted, Inputs]:
    results = read_results(folder)
    if results is None and (folder / "reliability.json").is_file():
        raise ValueError(f"{folder} holds a reliability study of a solver, which has no envelope.")
    if results is None and (folder / CAMPAIGN).is_file():
        raise ValueError(
            f"{folder} holds a solver campaign that is unfinished, so it has no result yet. Unless "
            f"it is still running, {_RESUME}"
        )
    if results is None:
        raise ValueError(
            f"{folder} is not a result folder: it has no readable {RESULTS} from envelope fit. "
            "Give the folder that was named with --out, or fit the study again."
        )
    inputs = Inputs(
        checked_study(read_toml(folder / STUDY)), run_code=run_code, recorded=_hashes(results)
    )
    fitted = fit_study(inputs)
    fitted.envelope.source_ = _source(folder, inputs, fitted)  # type: ignore[attr-defined]
    stale = f"These answers are from the folder as it is now; fit {STUDY} to renew its report."
    try:
        changed, difference = _changed(folder, inputs, results), _difference(fitted, results)
        later = _later_runs(folder, results)
    except (KeyError, TypeError, ValueError):
        warn(
            f"{folder / RESULTS} is damaged, so the result cannot be compared with it.",
            "damaged_record",
            stale,
        )
        return fitted, inputs
    if later:
        warn(
            f"The campaign in {folder} went on and is unfinished. These answers are from its "
            f"earlier result, which lacks {later:,} run(s).",
            "changed_inputs",
            f"Unless it is still running, {_RESUME}",
        )
    if changed:
        warn(
            f"{', '.join(changed)} in {folder} changed since {RESULTS} was written.",
            "changed_inputs",
            stale,
        )
    if difference:
        warn(
            f"The envelope differs from the one in {folder / RESULTS}: {difference}.",
            "changed_tolerances",
            stale,
        )
    return fitted, inputs


def _source(folder: Path, inputs: Inputs, fitted: Fitted) -> dict[str, Any]:
    """What a workbook states of the envelope's origin."""
    findings = fitted.findings
    failed = [found for _, found in findings.diagnostics if found.failed]
    hashes = {STUDY: sha256((folder / STUDY).read_bytes())}
    for file in inputs.files:
        inside = file.path.is_relative_to(folder)
        hashes[file.path.relative_to(folder).as_posix() if inside else file.path.name] = file.sha256
    return {
        "title": inputs.study.values.get("title", folder.resolve().name),
        "labels": {name: inputs.label(name) for name in inputs.loads + inputs.conditions},
        "level": fitted.level_text(1.0),
        "hashes": hashes,
        "warnings": [f"{d.detail} {d.command_remedy or d.remedy}".strip() for d in failed],
        "limits": findings.assumptions + findings.not_checked,
    }


def recorded_inputs(study: Path) -> set[str]:
    """The hashes of the files that a study was fitted on, if it lies in a result folder."""
    return _hashes(read_results(study.parent) or {}) if study.name == STUDY else set()


def _hashes(results: dict[str, Any]) -> set[str]:
    with suppress(KeyError, TypeError):
        return {entry["sha256"] for entry in results["inputs"]}
    return set()


def _later_runs(folder: Path, results: dict[str, Any]) -> int:
    """How many runs have ended since a campaign wrote its result."""
    record = folder / CAMPAIGN
    tables = [entry for entry in results["inputs"] if entry["section"] in _OF_RUNS]
    if not record.is_file() or not tables:
        return 0
    ended = sum(path.stem.isdigit() for path in folder.glob("runs/*.json"))
    return max(ended - sum(entry["rows"] for entry in tables), 0)


def _changed(folder: Path, inputs: Inputs, results: dict[str, Any]) -> list[str]:
    recorded = {(entry["section"], entry["sha256"]) for entry in results["inputs"]}
    now = [(file.section, file.sha256, file.path.name) for file in inputs.files]
    now.append(("study", sha256((folder / STUDY).read_bytes()), STUDY))
    return list({name: 0 for section, digest, name in now if (section, digest) not in recorded})


def _difference(fitted: Fitted, results: dict[str, Any]) -> str:
    """Compare along the recorded directions, which a later release may choose otherwise."""
    boundary, rows = boundary_of(fitted.envelope), results["tolerances"]
    names = [column["name"] for column in (*results["loads"], *results.get("conditions", ()))]
    if set(names) != set(boundary.space.names or ()):
        return "it has other loads"
    cells = [[*row["through"], *row.get("conditions", ())] for row in rows]
    through = boundary.space.points(pd.DataFrame(cells, columns=names))
    then = np.array([row["reserve_factor"] for row in rows], dtype=np.float64).clip(max=NEVER_FAILS)
    now = boundary.crossing(through, level_of(fitted.envelope)).factor.clip(max=NEVER_FAILS)
    if np.allclose(now, then, rtol=_SAME_TOLERANCE, atol=NO_LOAD):
        return ""
    worst = int(
        np.argmax(np.abs(now - then) / np.maximum(now, then).clip(NO_LOAD / _SAME_TOLERANCE))
    )
    change = f"by {now[worst] / then[worst] - 1:+.1%}" if then[worst] else "from zero"
    written, running = results["versions"][PROGRAM], version(PROGRAM)
    if written != running:
        change += f" (release {written} wrote it, and this is {running})"
    return f"the tolerance for {rows[worst]['direction']} changes {change}"
