"""``envelope reliability`` and ``envelope size``."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from envelope.cli._options import (
    INPUT_FILE,
    echo_columns,
    echo_json,
    json_option,
    reader_options,
    role_options,
)
from envelope.cli._study import run_code_option

_folder = click.argument(
    "folder", type=click.Path(exists=True, file_okay=False, path_type=Path), metavar="DIR"
)
_out = click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="REPORT.html",
    help="Write a report of the reliability.",
)


@click.command("reliability")
@_folder
@click.argument("file", type=INPUT_FILE, metavar="SERVICE")
@_out
@json_option
@run_code_option
def reliability(folder: Path, file: Path, out: Path | None, as_json: bool, run_code: bool) -> None:
    """Find the probability that the part of the result folder DIR fails in service.

    SERVICE is a TOML file with a distribution or a value for each load and condition, or with a
    file of equally likely cases. It may give their correlation, and the number of events in a life.
    """
    from dataclasses import asdict

    from envelope.reliability._service import service_reliability
    from envelope.study.result._refit import refit
    from envelope.study.service._record import summary
    from envelope.study.service._section import answer_of, arguments, read_service

    _check_out(out)
    section = read_service(file)
    with _noted_warnings() as warnings:
        fitted, inputs = refit(folder, run_code=run_code)
        result = service_reliability(fitted.envelope, **arguments(section, inputs))
    record, draw = answer_of(result, section, inputs, fitted)
    if as_json:
        echo_json(asdict(record) | {"warnings": warnings})
    else:
        click.echo(summary(record))
    _write_report(out, record, draw, inputs, warnings)


@click.command("size")
@_folder
@click.option("--condition", required=True, metavar="NAME", help="What to size, such as t.")
@click.option("--cases", type=INPUT_FILE, metavar="CASES", help="Load cases that must be inside.")
@click.option("--service", type=INPUT_FILE, metavar="SERVICE", help="Random loads, with --pf.")
@click.option(
    "--pf",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="P",
    help="The most that the bound on Pf in service may be.",
)
@click.option(
    "--factor",
    type=click.FloatRange(0, min_open=True),
    metavar="F",
    help="Factor of safety on every load. Default: the study's for cases, and none in service.",
)
@_out
@json_option
@role_options("ignore")
@run_code_option
@reader_options
def size(
    folder: Path,
    condition: str,
    cases: Path | None,
    service: Path | None,
    pf: float | None,
    factor: float | None,
    out: Path | None,
    as_json: bool,
    roles: dict[str, Any],
    run_code: bool,
    **reader: Any,
) -> None:
    """Find the least value of a condition, within its tested range, that is enough.

    Give either --cases, or --service with --pf. The value is rounded up. The exit status is 1 if
    no tested value is enough.
    """
    from dataclasses import asdict

    from envelope.io.tables._roles import Roles
    from envelope.io.tables._table import read_table
    from envelope.names._spelling import listed, name_key, split_unit
    from envelope.reliability._sizing import NoSizeError, size_for, size_in_service
    from envelope.study.result._refit import refit
    from envelope.study.service._record import summary
    from envelope.study.service._section import answer_of, arguments, read_service

    if (cases is None) == (service is None) or (service is None) != (pf is None):
        raise click.UsageError("Give either --cases, or --service with --pf.")
    if cases and out:
        raise click.UsageError("--out reports a reliability, so it needs --service.")
    _check_out(out)
    section = read_service(service) if service else None
    with _noted_warnings() as warnings:
        fitted, inputs = refit(folder, run_code=run_code)
        bare, unit = split_unit(condition)
        names = [n for n in inputs.conditions if name_key(n) == name_key(bare)]
        if not names:
            raise ValueError(
                f"--condition names {condition!r}, but the conditions of {folder} are "
                f"{listed(inputs.conditions) or 'none'}. Fit it with the size as a condition."
            )
        name = bare if bare in names else names[0]
        inputs.agree(name, unit, "--condition")
        try:
            if section is not None and pf is not None:
                options = arguments(section, inputs, name) | {"factor": factor or 1.0, "pf": pf}
                value, result = size_in_service(fitted.envelope, name, **options)
                record, draw = answer_of(result, section, inputs, fitted)
                goal = f"for a Pf in service of {pf:g}"
                goal += f", with a factor of {factor:g} on the loads" if factor else ""
            elif cases:
                table = read_table(cases, **reader, cases=True)
                ignored = [*Roles(**roles).spelt_as_in(table).columns(), table.get(name)]
                loads = inputs.cases_in(table, ignored, [n for n in inputs.conditions if n != name])
                echo_columns(table, loads)
                factor = factor or inputs.study.number("factor", 1.0)
                value = size_for(fitted.envelope, name, loads, factor=factor)
                goal = f"to have every case inside at {fitted.level_text(factor)}"
        except NoSizeError as error:
            click.echo(error, err=as_json)
            click.get_current_context().exit(1)

    line = f"{inputs.label(name)} = {_rounded_up(value):g} is the least in the tested range {goal}."
    if as_json:
        found = {"service": asdict(record)} if service else {}
        echo_json({"condition": name, "size": value, **found, "warnings": warnings})
    else:
        click.echo(f"{line}\n{summary(record)}" if service else line)
    if service:
        _write_report(out, record, draw, inputs, warnings, line)


def _rounded_up(value: float) -> float:
    """To four significant digits."""
    step = 10.0 ** (math.floor(math.log10(abs(value) or 1.0)) - 3)
    return math.ceil(value / step - 1e-9) * step


@contextmanager
def _noted_warnings() -> Iterator[list[str]]:
    """Give the warnings at the end of the block, and keep their texts for a report."""
    from surrogates.base._warnings import collected, command_text, issue

    texts: list[str] = []
    try:
        with collected() as held:
            yield texts
    finally:
        texts += dict.fromkeys(map(command_text, held))
        for warning in held:
            issue(warning)


def _check_out(out: Path | None) -> None:
    if out and (out.suffix.lower() not in (".html", ".htm") or not out.parent.is_dir()):
        raise ValueError(f"--out must name an .html file in a folder that exists; got {out}.")


def _write_report(
    out: Path | None, record: Any, draw: Any, inputs: Any, warnings: list[str], lead: str = ""
) -> None:
    from envelope.study.result._figures import png
    from envelope.study.service._record import report

    if out:
        title = inputs.study.text("title", "Reliability")
        out.write_text(report(record, title, png(draw), warnings, lead), "utf-8")
        click.echo(f"Report: {out}", err=True)
