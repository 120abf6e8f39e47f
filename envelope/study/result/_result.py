"""Running a study, and making the files of its result folder."""

import io
import platform
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from envelope.boundary.core import boundary_of
from envelope.io.tables._csv_out import write_csv
from envelope.study.result import _stored_files
from envelope.study.result._design_loads import design_loads
from envelope.study.result._figures import envelope_png, other_figures
from envelope.study.result._folder import BOUNDARY, PLOT, PROGRAM, REPORT, STUDY, write_folder
from envelope.study.result._promise import promise
from envelope.study.result._report import render_report
from envelope.study.result._solver import solver_parts
from envelope.study.result._tolerances import boundary_table, tolerances
from envelope.study.routes._fitted import Finding, Fitted
from envelope.study.routes._inputs import Inputs
from envelope.study.whole._fitting import fit_study, held_warnings
from envelope.study.whole._format import MODES, as_stored, route_of, study_text
from surrogates.base._warnings import (
    AssumptionWarning,
    Diagnostic,
    collected,
    warn,
    warn_of,
)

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


def write_result(inputs: Inputs, folder: Path, *, as_written: bool = False) -> dict[str, Any]:
    """Fit the study, write its result folder, and return what ``results.json`` holds.

    ``as_written`` says that no option changed the study. The folder's own is then left as it is,
    comments and all. The caller has ``claimed`` the folder since before it read the study.
    """
    fitted, answers = _answered(inputs)
    names = _stored_files.stored_names(inputs, folder)
    settings = _stored_files.stored_settings(inputs, names)
    own = as_written and inputs.study.file.resolve() == (folder / STUDY).resolve()
    own = own and settings == as_stored(inputs.study).values
    study = inputs.study.file.read_bytes() if own else study_text(settings).encode()
    results = {
        "format": settings["format"],
        "route": MODES if fitted.modes else route_of(inputs.study).evidence.name,
        "settings": settings,
        "seed": settings["seed"],
        "versions": _versions(),
        "inputs": _stored_files.described(inputs, names, study),
        **_columns(fitted, inputs),
        **_findings(fitted, inputs),
        **answers,
    }
    with collected():  # these ask again what has been answered, with its warnings
        plot, figures = envelope_png(fitted, results), other_figures(fitted, results)
        edge = _boundary_csv(fitted, inputs)
    report = render_report(results, plot, figures, solver_parts(inputs)).encode()
    files = _stored_files.contents(inputs, names)
    files |= {STUDY: study, PLOT: plot, BOUNDARY: edge, REPORT: report}
    in_place = inputs.study.file.resolve().is_relative_to(folder.resolve())
    for note in write_folder(folder, files, results, in_place=in_place):
        warn(note, "file_kept")
    return results


def _answered(inputs: Inputs) -> tuple[Fitted, dict[str, Any]]:
    """Fit the study and put its questions. What they warn of joins the diagnostics."""
    with _library_warnings() as foreign:
        fitted = fit_study(inputs)
        with held_warnings() as held:
            answers = {
                "promise": promise(fitted),
                "tolerances": tolerances(fitted),
                "design_loads": design_loads(inputs, fitted),
            }
    findings = fitted.findings
    warned_of = len(findings.diagnostics)
    findings.add_warnings(held)
    for name, diagnostic in findings.diagnostics[warned_of:]:
        warn_of({name: diagnostic})
    for message in foreign:
        findings.add({"library": Diagnostic.failure(message)})
    return fitted, answers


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


def _columns(fitted: Fitted, inputs: Inputs) -> dict[str, Any]:
    space = boundary_of(fitted.envelope).space
    return {
        "loads": [{"name": name, "unit": inputs.unit(name)} for name in space.load_names or ()],
        "conditions": [
            {"name": c.name, "unit": inputs.unit(c.name), "tested": str(c)}
            for c in space.conditions
        ],
        "origin": space.origin[space.loads].tolist(),
    }


def _findings(fitted: Fitted, inputs: Inputs) -> dict[str, Any]:
    findings = fitted.findings
    diagnostics = [_diagnostic(finding, inputs) for finding in findings.diagnostics]
    failed = (entry for entry in diagnostics if entry["status"] == "failed")
    return {
        "evidence": findings.evidence,
        "assumptions": findings.assumptions,
        "not_checked": findings.not_checked,
        "diagnostics": diagnostics,
        "warnings": [f"{entry['detail']} {entry['remedy']}".strip() for entry in failed],
    }


def _diagnostic(finding: Finding, inputs: Inputs) -> dict[str, str]:
    name, found = finding
    remedy = (found.command_remedy or found.remedy) if found.failed else ""
    return {
        "name": _TITLES.get(name, name),
        "diagnostic": name,
        "status": found.status,
        "detail": _stored_files.without_folders(found.detail, inputs),
        "remedy": _stored_files.without_folders(remedy, inputs),
    }


def _boundary_csv(fitted: Fitted, inputs: Inputs) -> bytes:
    table, stream = boundary_table(fitted), io.StringIO()
    write_csv(
        stream, table.set_axis([*map(inputs.label, table.columns[:-1]), "boundary_found"], axis=1)
    )
    return stream.getvalue().encode()


def _versions() -> dict[str, str]:
    """The version of each library that is installed. The demo's environment has no torch."""
    versions = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):
            versions[name] = version(name)
    return versions
