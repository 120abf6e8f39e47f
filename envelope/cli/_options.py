"""What the commands share: options for reading tables, JSON output and saved plots.

::

    @click.command()
    @click.argument("file", type=INPUT_FILE)
    @role_options("column", "batch", "ignore")   # passes roles: a dict of those that were given
    @reader_options          # passes the keyword arguments of read_table
    @json_option             # passes as_json
    @plot_option             # passes plot: a Path or None
    def command(file: Path, roles: dict, as_json: bool, plot: Path | None, **reader: Any) -> None:
        table = read_table(file, **reader)
        reading = table.strengths(**roles)
        echo_reading(table, reading)
"""

import dataclasses
import functools
import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from surrogates.base._warnings import collected, finding_of, warn_of

if TYPE_CHECKING:
    from envelope.io.tables._roles import Reading
    from envelope.io.tables._table import Table

Command = TypeVar("Command", bound=Callable[..., Any])

INPUT_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_PLOT_SUFFIXES = (".png", ".svg", ".pdf")
_ROLES = {  # by the key that a table's methods and a study take: the value's form, and its help
    "column": ("NAME", "Column of values, where the file has several."),
    "loads": ("A,B", "Columns of loads. Default: all the numbers with no other role."),
    "margin": ("A,B", "Columns of margins, one a mode of failure."),
    "last_survived": ("A,B", "Columns of the last load that each specimen survived."),
    "outcome": ("NAME", "Column that says which failed."),
    "failure_label": ("VALUE", "The outcome that means a failure."),
    "survival_label": ("VALUE", "The outcome that means a survival or a run-out."),
    "tested": ("NAME", "Column of numbers tested."),
    "failed": ("NAME", "Column of numbers failed."),
    "count": ("NAME", "Column of how many specimens each row stands for."),
    "batch": ("NAME", "Column of batches. Default: batch or lot."),
    "batch_columns": (None, "Each column of numbers is a batch."),
    "conditions": ("A,B", "Columns of conditions. Default: condition or environment."),
    "specimen": ("NAME", "Column of IDs, where a specimen has a row for each step."),
    "ignore": ("A,B", "Columns to leave out, unchecked."),
}
LAYOUT_KEYS = ("header_row", "data_rows", "transposed")
SHARED_ROLES = (
    "outcome",
    "failure_label",
    "survival_label",
    "count",
    "batch",
    "conditions",
    "ignore",
)


def role_options(*keys: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Add the options that name these roles of columns, and pass those given as ``roles``.

    An option for several columns may be repeated, and gives a list. The table splits each entry
    at its commas, since a column's name may hold one.
    """

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def gathered(*args: Any, **flags: Any) -> Any:
            given = {key: flags.pop(key) for key in keys}
            lists = {k: list(v) if isinstance(v, tuple) else v for k, v in given.items()}
            roles = {key: value for key, value in lists.items() if value not in (None, [], False)}
            return command(*args, roles=roles, **flags)

        for key in sorted(keys, key=list(_ROLES).index, reverse=True):
            form, text = _ROLES[key]
            names = [f"--{key.replace('_', '-')}", key]
            if key == "conditions":
                names.insert(1, "--condition")
            kind = {"metavar": form, "multiple": "," in form} if form else {"is_flag": True}
            click.option(*names, help=text, **kind)(gathered)
        return gathered

    return decorate


def reader_options(command: Command) -> Command:
    """Add the options that are ``read_table``'s keyword arguments. Each is None if not given."""
    sheet = click.option("--sheet", metavar="NAME", help="Sheet of a workbook: name or number.")
    decimal = click.option(
        "--decimal",
        type=click.Choice(["point", "comma", ".", ","]),
        metavar="point|comma",
        help="Decimal mark, where the file leaves it in doubt.",
    )
    encoding = click.option(
        "--encoding", metavar="NAME", help="Code page of a text file, such as cp1251."
    )
    return sheet(decimal(encoding(layout_options()(command))))


def layout_options(prefix: str = "", note: str = "") -> Callable[[Command], Command]:
    """Add --header-row, --data-rows and --transposed, with a prefix for a command's second file."""
    header = click.option(
        f"--{prefix}header-row",
        type=click.IntRange(min=1),
        metavar="N",
        help=f"Row that names the columns.{note}",
    )
    rows = click.option(
        f"--{prefix}data-rows", metavar="ROWS", help=f"Rows to read, as in 5-10,12-.{note}"
    )
    transposed = click.option(
        f"--{prefix}transposed", is_flag=True, default=None, help=f"Each column is a case.{note}"
    )
    return lambda command: header(rows(transposed(command)))


def pop_reader(flags: dict[str, Any]) -> dict[str, Any]:
    """Take ``read_table``'s keyword arguments out of a command's options."""
    return {key: flags.pop(key) for key in ("sheet", "decimal", "encoding", *LAYOUT_KEYS)}


def json_option(command: Command) -> Command:
    """Add --json, passed as ``as_json``."""
    return click.option("--json", "as_json", is_flag=True, help="Print JSON.")(command)


def plot_option(command: Command) -> Command:
    """Add --plot FILE, which is checked before the work starts."""
    return click.option(
        "--plot",
        type=click.Path(dir_okay=False, path_type=Path),
        callback=_check_plot_path,
        help="Save a plot as .png, .svg or .pdf.",
    )(command)


def _check_plot_path(ctx: click.Context, option: click.Parameter, path: Path | None) -> Path | None:
    if path is not None and path.suffix.lower() not in _PLOT_SUFFIXES:
        raise click.BadParameter(f"{path} must end in {', '.join(_PLOT_SUFFIXES)}.")
    if path is not None and not path.parent.is_dir():
        raise click.BadParameter(f"the folder {path.parent} does not exist.")
    return path


def save_plot(figure: Any, path: Path) -> None:
    """Save a display's ``figure_``, close it, and say so on stderr."""
    from matplotlib import pyplot as plt

    try:
        figure.savefig(path, dpi=150, bbox_inches="tight")
    finally:
        plt.close(figure)
    click.echo(f"Saved {path}", err=True)


def echo_reading(table: "Table", reading: "Reading") -> None:
    """Say on stderr what was understood of a table, and warn of the checks that it failed."""
    echo_columns(table, reading.used, f"Understood: {reading.understood}")
    warn_of(reading.diagnostics)


@contextmanager
def naming(condition: str) -> Iterator[None]:
    """Start every warning and error with the condition that it concerns, if there is one."""
    prefix = f"{condition}: " if condition else ""
    with collected() as held:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{prefix}{error}") from error
    for warning in held:
        finding = finding_of(warning)
        warn_of({warning.diagnostic: dataclasses.replace(finding, detail=prefix + finding.detail)})


def echo_columns(table: "Table", used: Iterable[str | None], *more: str) -> None:
    """Say on stderr how many rows were read, and which columns were used and which were not."""
    names = [name for name in used if name]
    message = f"Read {len(table):,} row(s) of {table.source}. "
    message += f"Used: {', '.join(map(table.label, names))}."
    if others := table.carried_columns(names):
        message += f" Not used: {', '.join(others)}."
    click.echo(" ".join([message, *table.notes, *more]), err=True)


def echo_json(result: Any) -> None:
    """Print strict JSON on stdout; see ``plain``."""
    click.echo(json.dumps(plain(result), indent=2, allow_nan=False))


def plain(value: Any) -> Any:
    """Turn dataclasses, DataFrames (a list of rows), arrays and paths into JSON's own types.

    JSON has no NaN or infinity, so they become null.
    """
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = [field.name for field in dataclasses.fields(value)]
        value = {name: getattr(value, name) for name in fields if not name.startswith("_")}
    elif hasattr(value, "columns"):
        value = value.to_dict("records")
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value
