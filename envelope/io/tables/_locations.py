"""Locations in a table of unit cases, where a node or an element may have several rows."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from envelope.io.tables._cells import Cells
from envelope.io.tables._groups import joint_codes
from envelope.names._spelling import quoted
from surrogates.base._typing import IntArray
from surrogates.base._warnings import warn


def locations(table: Cells, load: str, used: Iterable[str | None]) -> tuple[list[str], list[str]]:
    """Return each row's location, such as "12, fibre Z1", and the columns that name it.

    Where a load repeats at a node or an element, any further column that tells the rows apart, in
    the same way under every load, joins the name. Failing that, their order does.
    """
    first = table.get("location", "node", "element") or table.get(
        "node id", "element id", "node label", "element label", "grid", "eid", "nid", "elem"
    )
    if first is None:
        return [""] * len(table), []
    cases = table.levels(load)[0]
    labels, names = table.text(first, allow_blank=False), [first]
    places = joint_codes(len(table), np.array(labels, dtype=object))
    spare = table.carried_columns([load, first, *used])
    for name in sorted(spare, key=lambda name: name in table.numeric_names()):
        if not _order(places, cases).any():
            break
        finer = joint_codes(len(table), places, table.levels(name)[0])
        if finer.max() > places.max() and _under_every_load(finer, cases):
            labels = [f"{a}, {name} {b}" for a, b in zip(labels, table.cells(name), strict=True)]
            places, names = finer, [*names, name]
    order = _order(places, cases)
    if order.any() and _under_every_load(joint_codes(len(table), places, order), cases):
        warn(
            f"{table.source} has several rows for one {quoted(first)} and load. Each is taken for "
            "a point of its own, in the same order under every load.",
            "locations_by_order",
            "Add a column that names the point or the fibre.",
        )
        labels = [f"{label}, point {k + 1}" for label, k in zip(labels, order, strict=True)]
    return labels, names


def _order(places: IntArray, cases: IntArray) -> IntArray:
    """How many earlier rows have the same location and load."""
    return pd.Series(cases).groupby(places * (cases.max() + 1) + cases).cumcount().to_numpy()


def _under_every_load(places: IntArray, cases: IntArray) -> bool:
    pairs = len(np.unique(places * (cases.max() + 1) + cases))
    return bool(pairs == (places.max() + 1) * (cases.max() + 1))
