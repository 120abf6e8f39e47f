"""``envelope equivalency``: accept or reject a new lot against the qualification data."""

from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import pandas as pd

from envelope.cli._options import (
    INPUT_FILE,
    LAYOUT_KEYS,
    SHARED_ROLES,
    echo_json,
    echo_reading,
    json_option,
    layout_options,
    naming,
    pop_reader,
    reader_options,
    role_options,
)
from envelope.coupons._equivalency import TESTS, lot_equivalency
from envelope.io.tables._roles import Reading
from envelope.io.tables._table import Table, read_table
from envelope.names._spelling import listed, name_key
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import warn

_SAMPLE_LAYOUT = (
    "SAMPLE's layout is named with --sample-header-row, --sample-data-rows and --sample-transposed."
)


class _Condition(NamedTuple):
    label: str  # as the file writes it; empty where it names none
    values: FloatArray


@click.command("equivalency")
@click.argument("qualification", type=INPUT_FILE)
@click.argument("sample", type=INPUT_FILE)
@click.option(
    "--test",
    type=click.Choice(list(TESTS)),
    default="strength",
    show_default=True,
    help="strength: the mean and least value. mean: a change of mean, as for a modulus.",
)
@click.option(
    "--alpha", type=float, default=0.05, show_default=True, help="Share of good lots to reject."
)
@click.option("--modified-cv", is_flag=True, help="Raise the qualification's CV if below 8%.")
@role_options("column", "batch_columns", *SHARED_ROLES)
@click.option("--sample-column", metavar="NAME", help="Column of values in SAMPLE, if another.")
@reader_options
@layout_options("sample-", " In SAMPLE.")
@json_option
@click.pass_context
def command(
    ctx: click.Context,
    /,
    qualification: Path,
    sample: Path,
    roles: dict[str, Any],
    sample_column: str | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Accept or reject the lot in SAMPLE against the QUALIFICATION data, by CMH-17's tests.

    Each condition of the lot is tested against the same one of the qualification. The exit status
    is 0 if the lot is accepted, and 1 if it is rejected in any condition. --header-row,
    --data-rows and --transposed are for QUALIFICATION alone, since the files differ in their rows.
    """
    reader = pop_reader(flags)
    layout = {key: flags.pop(f"sample_{key}") for key in LAYOUT_KEYS}
    old = read_table(qualification, **reader)
    try:
        new = read_table(sample, **reader | layout)
    except ValueError as error:
        raise ValueError(f"{error}\n{_SAMPLE_LAYOUT}") from error
    base = _read(old, _roles_of(old, new, roles))
    own = {"column": sample_column, "batch_columns": None} if sample_column else {}
    lot = _read(new, _roles_of(new, old, roles) | own)
    new.require_unit(lot.loads.columns[0], old.units[base.loads.columns[0]], old.source)
    if lot.batch is not None and (count := len(set(lot.batch))) > 1:
        warn(
            f"{new.source} holds {count} batches, which are tested as one lot.",
            "several_lots",
            "If they are separate lots, give each its own file, or a weak one may pass.",
        )
    results = {}
    for qualified, tested in _pairs(old, _conditions(base), new, _conditions(lot)):
        with naming(tested.label):
            results[tested.label] = lot_equivalency(qualified.values, tested.values, **flags)
    accepted = all(results.values())
    if as_json and len(results) > 1:
        echo_json({"accepted": accepted, "conditions": results})
    elif as_json:
        echo_json(*results.values())
    else:
        click.echo("\n\n".join(f"{c}: {r}" if c else str(r) for c, r in results.items()))
    ctx.exit(0 if accepted else 1)


def _roles_of(table: Table, other: Table, roles: dict[str, Any]) -> dict[str, Any]:
    """The roles, less a batch or an ignored column that only the other file has."""

    def applies(name: str) -> bool:
        return bool(table.get(name)) or not other.get(name)

    own = dict(roles)
    if "batch" in own and not applies(own["batch"]):
        del own["batch"]
    if "ignore" in own:
        whole = [[n] if table.get(n) or other.get(n) else n.split(",") for n in own["ignore"]]
        own["ignore"] = [name for names in whole for name in names if applies(name.strip())]
    return own


def _read(table: Table, roles: dict[str, Any]) -> Reading:
    reading = table.strengths(**roles)
    echo_reading(table, reading)
    if not reading.failed.all():
        raise ValueError(
            f"{table.place(int(reading.rows[reading.failed.argmin()]))} is a run-out, and these "
            "tests need the strength of every specimen. Test each one to failure."
        )
    return reading


def _conditions(reading: Reading) -> dict[tuple[Any, ...], _Condition]:
    """The values in each condition, by a key that ignores case and the order of the columns."""
    values = reading.loads.iloc[:, 0].to_numpy()
    if reading.groups is None:
        return {(): _Condition("", values)}
    settings = reading.conditions[sorted(reading.conditions, key=name_key)]
    folded = settings.map(lambda cell: cell.casefold() if isinstance(cell, str) else cell)
    codes, keys = pd.factorize(pd.MultiIndex.from_frame(folded))
    return {
        key: _Condition(reading.groups[np.argmax(codes == code)], values[codes == code])
        for code, key in enumerate(keys)
    }


def _pairs(
    old: Table, base: dict[Any, _Condition], new: Table, lot: dict[Any, _Condition]
) -> list[tuple[_Condition, _Condition]]:
    """Each condition of the lot, after the same one of the qualification."""
    if len(base) == len(lot) == 1 and (() in base or () in lot):
        return list(zip(base.values(), lot.values(), strict=True))
    if not lot.keys() <= base.keys():

        def named(conditions: dict[Any, _Condition]) -> str:
            return "none" if () in conditions else listed(c.label for c in conditions.values())

        raise ValueError(
            f"The conditions of {new.source} ({named(lot)}) are not among those of {old.source} "
            f"({named(base)}). Give both files the same columns of conditions, or keep only one "
            "condition's rows in each."
        )
    return [(base[key], tested) for key, tested in lot.items()]
