"""The commands that write and read a result folder: demo, fit, check and compare."""

import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import click

from envelope.cli._options import (
    INPUT_FILE,
    SHARED_ROLES,
    echo_columns,
    reader_options,
    role_options,
)

if TYPE_CHECKING:
    from envelope.study.result._record import Result
    from envelope.study.routes._inputs import Inputs

_FRACTION = click.FloatRange(0, 1, min_open=True, max_open=True)
_KINDS = ("margin", "failure_index", "reserve_factor", "margin_of_safety")
_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)
factor_option = click.option(
    "--factor",
    type=click.FloatRange(0, min_open=True),
    metavar="F",
    help="Factor of safety on every load, such as 1.5. Default: the study's, or none.",
)
run_code_option = click.option(
    "--run-code", is_flag=True, help="Allow the study's Python stress function to run."
)


def echo_result(result: "Result", inputs: "Inputs", folder: Path) -> None:
    """Say what was read on stderr, and print the verdict and the tolerances on stdout."""
    from envelope.study.result._folder import REPORT
    from envelope.study.result._report import summary

    for file in {(file.path, *file.used): file for file in inputs.files}.values():
        if file.table:
            echo_columns(file.table, file.used, *file.notes)
    click.echo("\n\n".join([*summary(result), f"Report: {folder / REPORT}"]))


@click.command("demo")
@click.option(
    "--out",
    default="envelope-demo",
    show_default=True,
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Result folder.",
)
def demo(out: Path) -> None:
    """Find a cantilever's envelope before and after an element test, from generated data.

    The folder that it leaves holds the report, a commented study to copy, and loads to check.
    """
    from envelope.study._example import stricter_margins, write_example
    from envelope.study.result._folder import claimed
    from envelope.study.result._result import write_result
    from envelope.study.routes._inputs import Inputs

    with TemporaryDirectory() as scratch, claimed(out):
        inputs = Inputs(write_example(Path(scratch)), run_code=False)
        result = write_result(inputs, out)
        stricter = stricter_margins(inputs.study, result)
    for file in inputs.files:  # name the copies, which stay
        file.table = file.table and replace(file.table, source=str(out / "inputs" / file.path.name))
    click.echo(f"{result.settings['title']}\n")
    echo_result(result, inputs, out)
    click.echo(f"\nThe margins of safety, as the promise is made stricter:\n\n{stricter}")
    check = f"envelope check {_word(out)} {_word(out / 'inputs' / 'loads.csv')}"
    click.echo(
        "\nNext, check load cases, or edit the study and fit it again:\n"
        f"  {check}\n"
        f"  {check} --factor 1.25 --details\n"
        f"  envelope fit {_word(out / 'study.toml')} --confidence 0.95 --out my-result"
    )


def _word(path: Path) -> str:
    """Double quotes are the ones that every shell takes."""
    return f'"{path}"' if " " in str(path) else str(path)


@click.command("fit")
@click.argument("file", type=INPUT_FILE)
@click.option(
    "--out", required=True, type=click.Path(path_type=Path), metavar="DIR", help="Result folder."
)
@click.option(
    "--pf", type=_FRACTION, metavar="P", help="Chance of failure on the boundary. Default: 0.1."
)
@click.option(
    "--confidence",
    type=_FRACTION,
    metavar="C",
    help="How sure to be that Pf is no higher, such as 0.95. Default: the predictive Pf.",
)
@click.option(
    "--scope",
    type=click.Choice(["direction", "envelope"]),
    help="Whether the confidence is for each direction (the default), or for all at once.",
)
@click.option(
    "--distribution",
    type=str.lower,
    metavar="NAME",
    help="Of strength: lognormal, normal or weibull. Default: auto, the lowest bound that the data "
    "do not rule out.",
)
@click.option(
    "--failure-points", is_flag=True, help="Each row is the load at which a specimen broke."
)
@click.option(
    "--held",
    multiple=True,
    metavar="A,B",
    help="Loads that were held while the others rose, or '' for none. Default: found.",
)
@click.option(
    "--symmetry",
    multiple=True,
    metavar="A,B",
    help="Loads whose sign does not matter, or reversal if all may change sign at once.",
)
@click.option("--kind", type=click.Choice(_KINDS), help="What the columns of --margin hold.")
@click.option(
    "--scatter",
    type=click.FloatRange(0, 1, max_open=True),
    metavar="CV",
    help="Scatter of a real part's failure load, to add to --margin, such as 0.05.",
)
@click.option("--hold-out", is_flag=True, help="Audit the fit on rows that are left out of it.")
@role_options(*SHARED_ROLES, "loads", "margin", "last_survived", "tested", "failed", "specimen")
@run_code_option
@reader_options
def fit(
    file: Path,
    out: Path,
    failure_points: bool,
    held: tuple[str, ...],
    symmetry: tuple[str, ...],
    hold_out: bool,
    run_code: bool,
    roles: dict[str, Any],
    **given: Any,
) -> None:
    """Fit an envelope, and write a result folder with a report.

    FILE is a table (CSV, text or xlsx) of loads that passed and failed, of failure points or of a
    solver's margins; or a study file (.toml). Options take the place of a study's own values.
    """
    from envelope.study.result._folder import claimed
    from envelope.study.result._refit import recorded_inputs
    from envelope.study.result._result import write_result
    from envelope.study.routes._inputs import Inputs
    from envelope.study.whole._format import split_names, study_of_table, study_with_options

    options = {name: value for name, value in given.items() if value is not None} | roles
    lists = {"held": held, "symmetry": symmetry}
    options |= {name: split_names(texts) for name, texts in lists.items() if texts}
    if hold_out:
        options["hold_out"] = {}
    is_study = file.suffix.lower() == ".toml"
    if is_study and failure_points:
        raise click.UsageError("--failure-points is for a table. A study has [failure_points].")
    with claimed(out):
        if is_study:
            study, recorded = study_with_options(file, options), recorded_inputs(file)
        else:
            route = "failure_points" if failure_points else "samples"
            route = "margins" if "margin" in options and not failure_points else route
            study, recorded = study_of_table(file, route, options), set()
        inputs = Inputs(study, run_code=run_code, recorded=recorded)
        result = write_result(inputs, out, as_written=not options)
    echo_result(result, inputs, out)


@click.command("check")
@click.argument("folder", type=_FOLDER, metavar="DIR")
@click.argument("file", type=INPUT_FILE, metavar="LOADS")
@factor_option
@click.option("--details", is_flag=True, help="Add the margin of safety, mode and location.")
@role_options("ignore")
@run_code_option
@reader_options
@click.pass_context
def check(
    ctx: click.Context,
    folder: Path,
    file: Path,
    factor: float | None,
    details: bool,
    roles: dict[str, Any],
    run_code: bool,
    **reader: Any,
) -> None:
    """Check the load cases in the table LOADS against the result folder DIR.

    It prints the table as CSV, with each case's reserve_factor, failure_probability and verdict.
    The exit status is 0 if every case is inside, and 1 if any is outside or unknown.
    """
    from envelope.io.tables._csv_out import write_csv
    from envelope.io.tables._roles import Roles
    from envelope.io.tables._table import read_table
    from envelope.study.result._cases import answer_columns, check_cases
    from envelope.study.result._refit import refit
    from envelope.study.routes._wording import say

    table = read_table(file, **reader, cases=True)
    ignored = Roles(**roles).spelt_as_in(table).columns()
    fitted, inputs = refit(folder, run_code=run_code)
    cases = inputs.cases_in(table, ignored)
    echo_columns(table, cases)
    factor = factor or inputs.study.number("factor", 1.0)
    answers = check_cases(fitted.envelope, table, cases, factor, details=details)
    write_csv(sys.stdout, answer_columns(table, cases, answers.drop(columns="boundary_found")))
    sys.stdout.flush()

    counts = answers["verdict"].value_counts(sort=False)
    tally = ", ".join(f"{count:,} {verdict}" for verdict, count in counts.items())
    click.echo(f"At {fitted.level_text(factor)}: {tally}.", err=True)
    if not fitted.has_scatter:
        click.echo(say("summary.no_scatter"), err=True)
    ctx.exit(0 if counts["inside"] == len(answers) else 1)


@click.command("compare")
@click.argument("folders", type=_FOLDER, nargs=-1, required=True, metavar="DIR DIR [DIR ...]")
@click.option("--cases", "file", type=INPUT_FILE, required=True, help="Table of load cases.")
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="REPORT.html",
    help="Also write a report, with the envelopes overlaid.",
)
@factor_option
@role_options("ignore")
@run_code_option
@reader_options
@click.pass_context
def compare(
    ctx: click.Context,
    folders: tuple[Path, ...],
    file: Path,
    out: Path | None,
    factor: float | None,
    roles: dict[str, Any],
    run_code: bool,
    **reader: Any,
) -> None:
    """Check one table of load cases against several result folders: revisions, or a catalogue.

    It prints the table as CSV, with each part's margin and verdict, and whether the verdict
    changes. The exit status is 0 if some part carries every case, and 1 if none does.
    """
    from envelope.io.tables._csv_out import write_csv
    from envelope.io.tables._roles import Roles
    from envelope.io.tables._table import read_table
    from envelope.study.result._cases import answer_columns
    from envelope.study.result._compare import compared, comparison_report
    from envelope.study.result._folder import REPORT, RESULTS
    from envelope.study.routes._wording import say

    if len(folders) < 2:
        raise click.UsageError("Give two or more result folders. For one, use envelope check.")
    if out and (out.suffix.lower() not in (".html", ".htm") or not out.parent.is_dir()):
        raise click.UsageError(f"--out must be an .html file in a folder that exists; got {out}.")
    if out and out.name.lower() == REPORT and (out.parent / RESULTS).exists():
        raise click.UsageError(f"{out} is that result's own report. Give --out another name.")
    table = read_table(file, **reader, cases=True)
    ignored = Roles(**roles).spelt_as_in(table).columns()
    comparison = compared(folders, table, factor=factor, ignore=ignored, run_code=run_code)
    cases = comparison.parts[0].checked.cases
    echo_columns(table, {table.find(n): 0 for part in comparison.parts for n in part.checked.cases})
    if out:
        out.write_text(comparison_report(comparison, file), "utf-8")
    write_csv(sys.stdout, answer_columns(table, cases, comparison.answers()))
    sys.stdout.flush()
    headline = say("comparison.headline", comparison=comparison)
    click.echo(f"\n{comparison.overview()}\n\n{headline}", err=True)
    ctx.exit(0 if comparison.carriers else 1)
