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
    from envelope.study.routes._inputs import Inputs

run_code_option = click.option(
    "--run-code", is_flag=True, help="Allow the study's Python stress function to run."
)


def echo_result(results: dict[str, Any], inputs: "Inputs", folder: Path) -> None:
    """Say what was read on stderr, and print the verdict and the tolerances on stdout."""
    from envelope.study.result import _grids, _wording
    from envelope.study.result._folder import REPORT

    for file in {(file.path, *file.used): file for file in inputs.files}.values():
        if file.table:
            echo_columns(file.table, file.used, *file.notes)
    verdict, tolerances = _wording.verdict(results), _grids.tolerance_grid(results)
    failed = {found["name"]: 0 for found in results["diagnostics"] if found["status"] == "failed"}
    blocks = [
        "\n".join([verdict.headline, verdict.meaning, *results["not_checked"]]),
        _grids.margin_grid(results),
        tolerances if tolerances.rows else "",
        _grids.unsupported(results),
        _grids.gain_grid(results),
        f"Diagnostic failed: {', '.join(failed)}. See the warnings." if failed else "",
        f"Report: {folder / REPORT}",
    ]
    click.echo("\n\n".join(str(block) for block in blocks if block))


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
        results = write_result(inputs, out)
        stricter = stricter_margins(inputs.study, results)
    for file in inputs.files:  # name the copies, which stay
        file.table = file.table and replace(file.table, source=str(out / "inputs" / file.path.name))
    click.echo(f"{results['settings']['title']}\n")
    echo_result(results, inputs, out)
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


_FRACTION = click.FloatRange(0, 1, min_open=True, max_open=True)
_KINDS = ("margin", "failure_index", "reserve_factor", "margin_of_safety")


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
@click.option("--kind", type=click.Choice(_KINDS), help="What the columns of --margin hold.")
@click.option(
    "--scatter",
    type=click.FloatRange(0, 1, max_open=True),
    metavar="CV",
    help="Scatter of a real part's failure load, to add to --margin, such as 0.05.",
)
@role_options(*SHARED_ROLES, "loads", "margin", "last_survived", "tested", "failed", "specimen")
@run_code_option
@reader_options
def fit(
    file: Path,
    out: Path,
    failure_points: bool,
    held: tuple[str, ...],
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
    if held:
        options["held"] = split_names(held)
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
        results = write_result(inputs, out, as_written=not options)
    echo_result(results, inputs, out)


if TYPE_CHECKING:
    from envelope.study.routes._fitted import Fitted


@click.command("check")
@click.argument(
    "folder", type=click.Path(exists=True, file_okay=False, path_type=Path), metavar="DIR"
)
@click.argument("file", type=INPUT_FILE, metavar="LOADS")
@click.option(
    "--factor",
    type=click.FloatRange(0, min_open=True),
    metavar="F",
    help="Factor of safety on every load, such as 1.5. Default: the study's, or none.",
)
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

    table = read_table(file, **reader, cases=True)
    ignored = Roles(**roles).spelt_as_in(table).columns()
    fitted, inputs = refit(folder, run_code=run_code)
    cases = inputs.cases_in(table, ignored)
    echo_columns(table, cases)
    factor = factor or inputs.study.number("factor", 1.0)
    answers = check_cases(fitted.envelope, table, cases, factor, details=details)
    write_csv(sys.stdout, answer_columns(table, cases, answers))
    sys.stdout.flush()

    counts = answers["verdict"].value_counts(sort=False)
    tally = ", ".join(f"{count:,} {verdict}" for verdict, count in counts.items())
    click.echo(f"{_level(fitted, factor)}: {tally}.", err=True)
    if not fitted.has_scatter:
        click.echo(
            "With no scatter in the runs and none given, failure_probability is only the chance "
            "that the model's margin is negative. No Pf is claimed for a real part.",
            err=True,
        )
    ctx.exit(0 if counts["inside"] == len(answers) else 1)


def _level(fitted: "Fitted", factor: float) -> str:
    from envelope.boundary.core import level_of
    from envelope.study.result._formats import factors_of_safety

    pf, confidence, scope = level_of(fitted.envelope)
    level = f"with {100 * confidence:g}% confidence" if confidence else "(predictive)"
    level += " over the whole envelope" * (scope == "envelope")
    factors = factors_of_safety(factor, {name: mode.factor for name, mode in fitted.modes.items()})
    return f"At Pf = {pf:g} {level}{f', and with {factors}' * bool(factors)}"
