"""``envelope basis``: A- and B-basis values from a table of coupons."""

import re
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from envelope.cli._options import (
    INPUT_FILE,
    SHARED_ROLES,
    echo_json,
    echo_reading,
    json_option,
    naming,
    plain,
    plot_option,
    pop_reader,
    reader_options,
    role_options,
    save_plot,
)
from envelope.coupons._basis import basis_value
from envelope.coupons._basis_result import BasisValue, PooledBasisValues, level_name
from envelope.coupons._bounds import BOUNDS
from envelope.coupons._pooled import pooled_basis_values
from envelope.io.tables._columns import batch_of_something
from envelope.io.tables._numbers import parse_number
from envelope.io.tables._roles import Reading, Roles
from envelope.io.tables._table import Table, read_table
from envelope.names._spelling import listed, option, quoted


@click.command("basis")
@click.argument("file", type=INPUT_FILE)
@role_options("column", "batch_columns", *SHARED_ROLES)
@click.option(
    "--at",
    metavar="NAME=VALUE",
    multiple=True,
    help="Regress strength on this column, and give the value there. Repeat it for more values.",
)
@click.option("--degree", type=click.IntRange(1, 2), help="Of the trend, with --at.  [default: 1]")
@click.option("--basis", type=click.Choice(["A", "B"], False), default="B", help="[default: B]")
@click.option("--content", type=float, help="Any other share that is to exceed the value.")
@click.option("--confidence", type=float, default=0.95, show_default=True)
@click.option("--method", type=click.Choice(["auto", *BOUNDS]), default="auto", show_default=True)
@click.option("--pool", type=click.Choice(["sd", "cv"]), help="Pool the conditions' scatter.")
@click.option("--modified-cv", is_flag=True, help="With --pool, raise each CV below 8%.")
@click.option("--override", metavar="NAME", multiple=True, help="Accept a failed diagnostic.")
@reader_options
@json_option
@plot_option
def command(
    file: Path,
    roles: dict[str, Any],
    at: tuple[str, ...],
    degree: int | None,
    method: str,
    pool: str | None,
    modified_cv: bool,
    as_json: bool,
    plot: Path | None,
    **flags: Any,
) -> None:
    """Compute an A- or B-basis value from coupons, by the methods of CMH-17.

    Each condition is analysed alone, unless --pool is given. A failed diagnostic is a warning, and
    outliers stay in the calculation. With --at temperature=50, or --at "temperature=50,soak=wet",
    the value is for those conditions, which must lie within the tests.
    """
    if modified_cv and not pool:
        raise click.UsageError("--modified-cv needs --pool sd or --pool cv.")
    if pool and method != "auto":
        raise click.UsageError("--pool assumes normal strengths: leave out --method.")
    if (at and pool) or (degree and not at):
        raise click.UsageError("--degree needs --at, and --at cannot be used with --pool.")
    table = read_table(file, **pop_reader(flags))
    points = [_point(table, text) for text in at]
    reading = _read(table, roles, points)
    coupons = _coupons(table, reading, points)
    _refuse_lone_coupons(table, reading, coupons, points)
    results: Mapping[Hashable, BasisValue]
    if pool:
        if coupons["run_out"].any():
            raise ValueError("Pooling cannot use run-outs. Leave out --pool.")
        flags |= {"method": pool, "modified_cv": modified_cv, "batch": coupons.get("batch")}
        results = pooled_basis_values(coupons["value"], coupons["condition"], **flags)
        chosen = dict.fromkeys(results, coupons)
    else:
        results, chosen = {}, {}
        for condition, group in coupons.groupby("condition", sort=False):
            for point in points or [{}]:
                where = ", ".join(f"{name} = {value}" for name, value in point.items())
                key = ", ".join(filter(None, [str(condition), where]))
                trend = _trend(reading.conditions.loc[group.index], point, degree or 1)
                results[key] = _single(key, group, method=method, **trend, **flags)
                chosen[key] = group
    if plot:
        from envelope.plots._basis import BasisDisplay

        display = BasisDisplay.from_result(results, label=_label(table, reading))
        if points and (across := display.ax_[0].get_xlabel()) in points[0]:
            display.ax_[0].xaxis.label.set_text(table.label(across))
        save_plot(display.figure_, plot)
    if as_json:
        reports = {c: _report(result, chosen[c]["row"]) for c, result in results.items()}
        echo_json({"conditions": reports} if len(reports) > 1 else next(iter(reports.values())))
    else:
        click.echo(_describe(results))


def _point(table: Table, text: str) -> dict[str, str]:
    """The columns and values of one --at."""
    pairs = [part.rpartition("=") for part in re.split(r",(?=[^,]*=)", text)]
    if not all(name.strip() and value.strip() for name, _, value in pairs):
        raise click.UsageError(f"--at takes NAME=VALUE, such as temperature=50, not {text!r}.")
    return {table.find(name.strip()): value.strip() for name, _, value in pairs}


def _read(table: Table, roles: dict[str, Any], points: list[dict[str, str]]) -> Reading:
    if any(point.keys() != points[0].keys() for point in points):
        raise click.UsageError(
            'Each --at must name the same columns. Give several in one, as --at "T=50,soak=wet".'
        )
    if points:
        apart = Roles(conditions=roles.get("conditions")).spelt_as_in(table).columns()
        roles = roles | {"conditions": list(dict.fromkeys([*apart, *points[0]]))}
    if batch := batch_of_something(table, Roles(**roles)):
        roles = roles | {"batch": batch}
    reading = table.strengths(**roles)
    echo_reading(table, reading)
    return reading


def _coupons(table: Table, reading: Reading, points: list[dict[str, str]]) -> pd.DataFrame:
    """Each coupon's value, row in the file, batch, and the conditions that are analysed apart."""
    coupons = pd.DataFrame(
        {
            "value": reading.loads.iloc[:, 0],
            "run_out": ~reading.failed,
            "row": table.rows[reading.rows],
        }
    )
    coupons["condition"] = "" if reading.groups is None else reading.groups
    if points:
        apart = reading.conditions.drop(columns=list(points[0])).astype(str).to_numpy()
        coupons["condition"] = list(map(" / ".join, apart))
    if reading.batch is not None:
        coupons["batch"] = reading.batch
    return coupons


def _refuse_lone_coupons(
    table: Table, reading: Reading, coupons: pd.DataFrame, points: list[dict[str, str]]
) -> None:
    """Conditions that are written as measured leave most coupons in a group of their own."""
    apart = reading.conditions.drop(columns=list(points[0]) if points else [])
    alone = coupons["condition"][~coupons["condition"].duplicated(keep=False)]
    if apart.empty or alone.empty:
        return
    remedy = "Check its spelling, test more coupons there, or remove the row."
    if len(counts := apart.select_dtypes("number").nunique()):
        at = option("at", f"{counts.idxmax()}=VALUE")
        remedy = (
            f"To regress the strength on values as measured, use {at} in place of --conditions. "
            "For a basis value at each level, give the nominal values."
        )
    raise ValueError(
        f"{table.source}: the {len(coupons)} coupons fall into {coupons['condition'].nunique()} "
        f"conditions by {listed(apart)}, and {len(alone)} of those, such as "
        f"{quoted(alone.iloc[0])}, hold(s) only one coupon, which shows no scatter. {remedy}"
    )


def _label(table: Table, reading: Reading) -> str:
    column = reading.loads.columns[0]
    label = table.without_percent_signs([column]).label(column)
    return label.replace(column, "Strength", 1) if reading.roles.batch_columns else label


def _trend(conditions: pd.DataFrame, point: dict[str, str], degree: int) -> dict[str, Any]:
    """``basis_value``'s arguments for a regression; none without a point."""
    at: dict[str, Any] = dict(point)
    for name in conditions[list(point)].select_dtypes("number"):
        at[name] = parse_number(point[name], ".")
        if np.isnan(at[name]):
            raise click.UsageError(
                f"--at needs a number for {name}, in the column's unit, not {point[name]!r}."
            )
    return {"conditions": conditions[list(point)], "at": at, "degree": degree} if point else {}


def _single(condition: str, coupons: pd.DataFrame, **options: Any) -> BasisValue:
    """The basis value of one condition, which every warning and error names."""
    with naming(condition):
        return basis_value(
            coupons["value"], batch=coupons.get("batch"), run_out=coupons["run_out"], **options
        )


def _report(result: BasisValue, rows: pd.Series) -> dict[str, Any]:
    report = plain(result)
    for diagnostic in report["diagnostics"].values():
        diagnostic["rows"] = np.asarray(rows)[diagnostic.pop("positions")]
    return report


def _describe(results: Mapping[Hashable, BasisValue]) -> str:
    if isinstance(results, PooledBasisValues):
        return str(results)
    details = [f"{condition}: {r}" if condition else str(r) for condition, r in results.items()]
    if len(results) == 1:
        return details[0]
    summary = pd.DataFrame(
        {
            "condition": condition,
            "n": result.n,
            "method": result.method,
            level_name(result): f"{result.value:.6g}",
        }
        for condition, result in results.items()
    )
    return "\n\n".join([summary.to_string(index=False), *details])
