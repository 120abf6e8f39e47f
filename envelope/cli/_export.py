"""``envelope export``."""

from pathlib import Path
from typing import Any

import click

from envelope.cli._options import INPUT_FILE, echo_columns, reader_options, role_options
from envelope.cli._study import run_code_option


@click.command("export")
@click.argument(
    "folder", type=click.Path(exists=True, file_okay=False, path_type=Path), metavar="DIR"
)
@click.option(
    "--out",
    required=True,
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="PART.xlsx",
    help="The workbook to write.",
)
@click.option("--cases", type=INPUT_FILE, metavar="LOADS", help="Load cases to put into it.")
@click.option(
    "--at",
    multiple=True,
    metavar="NAME=VALUES",
    help="Values of a condition, such as T=20,80. Default: the cases', or else those tested.",
)
@role_options("ignore")
@run_code_option
@reader_options
def command(
    folder: Path,
    out: Path,
    cases: Path | None,
    at: tuple[str, ...],
    roles: dict[str, Any],
    run_code: bool,
    **reader: Any,
) -> None:
    """Write the envelope of the result folder DIR as a workbook, with formulas and no macros.

    A colleague pastes load cases into it, and reads their reserve factors and verdicts. The
    formulas never allow more than the envelope, and the workbook says how much load they give away.
    """
    from envelope.export._workbook import export, given_away
    from envelope.io.tables._roles import Roles
    from envelope.io.tables._table import read_table
    from envelope.study.result._refit import refit

    conditions: dict[str, list[str]] = {}
    for name, _, values in (text.partition("=") for text in at):
        if not values:
            raise ValueError(f"--at needs a condition and its values, as in T=20,80; got {name!r}.")
        conditions.setdefault(name.strip(), []).extend(values.split(","))
    table = read_table(cases, **reader, cases=True) if cases else None
    fitted, inputs = refit(folder, run_code=run_code)
    sources = [file.path for file in inputs.files] + ([cases] if cases else [])
    if out.exists() and any(out.samefile(path) for path in sources):
        raise ValueError(f"{out} is one of the inputs. Give --out another name.")
    loads, notes = None, {}
    if table is not None:
        loads = inputs.cases_in(table, Roles(**roles).spelt_as_in(table).columns())
        echo_columns(table, loads)
        # An earlier check's answers would stand beside the live ones, and never change.
        left_out = {*map(table.find, loads), "reserve_factor", "failure_probability", "verdict"}
        notes = {
            table.label(name): table.text(name) for name in table.names if name not in left_out
        }
    factor = inputs.study.number("factor", 1.0)
    formulas = export(
        fitted.envelope, out, loads, conditions=conditions, factor=factor, notes=notes
    )
    click.echo(f"{fitted.level_text(factor)}. {given_away(formulas)}\nWorkbook: {out}")
