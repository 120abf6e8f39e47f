"""Columns whose numbers show them to be a solver's results, whatever they are called.

A load is chosen, and a margin follows from the loads. So the sign of a margin is that the loads
predict it. Less of that is asked where it also passes a value at which a margin fails.
"""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from envelope.io.tables._cells import Cells
from envelope.io.tables._lookalikes import is_ratio
from envelope.io.tables._roles import Reading
from envelope.io.tables.parsing._numbers import holds_numbers
from envelope.names._headings import are_siblings, names_condition, names_load, names_quantity
from surrogates.base._typing import FloatArray

_MOST_ROWS, _LEAST_ROWS, _ROWS_AN_INPUT = 300, 8, 10
# The share of a column's variance that the loads must predict: alone, and beside other signs.
_PREDICTED, _PARTLY_PREDICTED, _HARDLY_PREDICTED = 0.85, 0.3, 0.1
_WIDTHS, _RIDGES = (0.3, 1.0, 4.0), np.array([1e-4, 1e-2, 0.3])


def other_modes(table: Cells, reading: Reading, names: list[str]) -> list[str]:
    """Return those of these columns, unused or taken for loads, that behave as margins do."""
    chosen = np.random.default_rng(0).permutation(len(reading.rows))[:_MOST_ROWS]
    inputs = reading.inputs.iloc[chosen]
    values = {name: own for name in names if (own := _values(table, reading, name)) is not None}
    found: list[str] = []
    # A margin helps to predict a real load, so the plainest is set aside before the next is judged.
    while values:
        scores = {}
        for name, own in values.items():
            others = inputs.drop(columns=[name, *found], errors="ignore")
            if others.columns.intersection(reading.loads.columns).size:
                needed = _needed(table, reading, name, own, list(others))
                if needed < 1 and (share := _predicted(own[chosen], others)) >= needed:
                    scores[name] = share
        if not scores:
            break
        found.append(max(scores, key=scores.__getitem__))
        del values[found[-1]]
    return [name for name in names if name in found]


def _values(table: Cells, reading: Reading, name: str) -> FloatArray | None:
    """A column's numbers, NaN for any words, if they have the unit and the size of a margin."""
    unit, margins = table.units[name], reading.roles.margin or ()
    if not holds_numbers(table.blocks[name]):
        return None
    values = table.loose_numbers(name)[reading.rows]
    finite = values[np.isfinite(values)]
    if 2 * len(finite) < len(values) or len(np.unique(finite)) < 4:
        return None
    if unit and unit != "%" and any(unit == table.units[own] for own in margins):
        return values
    whole = unit != "%" and np.array_equal(finite, finite.round())
    return values / (100 if unit == "%" else 1) if is_ratio(finite, unit) and not whole else None


def _needed(
    table: Cells, reading: Reading, name: str, values: FloatArray, others: list[str]
) -> float:
    """How much of a column the loads must predict, given the other signs."""
    low, high, unit = np.nanmin(values), np.nanmax(values), table.units[name]
    unused = name not in reading.loads
    # An index or a reserve factor is hardly negative, and a margin of safety stays above −1.
    crosses = -0.1 * high < low < 1 <= high or (
        low <= 0 < high and (unused or -low < min(1, high / 2))
    )
    loads = [own for own in others if own in reading.loads]
    odd = unused or (not unit and any(map(table.units.get, loads)))
    sibling = any(are_siblings(name, own) for own in reading.roles.margin or ())
    if sibling and odd and (crosses or unused):
        return -np.inf
    if names_load(name, unit) or names_condition(name, None) or names_quantity(name):
        # "Net tension" may still be a mode, where P is not.
        if odd and crosses:
            return _PARTLY_PREDICTED
        return _PREDICTED if len(name) > 3 and not unused and (odd or crosses) else np.inf
    if odd and crosses and len(values) < _ROWS_AN_INPUT * len(others):
        return -np.inf if unused else _HARDLY_PREDICTED  # few runs cannot show more
    return _PARTLY_PREDICTED if sibling or (odd and crosses) else _PREDICTED


def _predicted(values: FloatArray, inputs: pd.DataFrame) -> float:
    """The leave-one-out R² of a column's ranks, by the best of some kernel ridge regressions."""
    known = ~np.isnan(values)
    x = pd.get_dummies(inputs[known]).to_numpy(dtype=np.float64)
    y = pd.Series(values[known]).rank().to_numpy()
    if len(y) < _LEAST_ROWS or not np.ptp(y):
        return 0.0
    x, y = (x - x.mean(axis=0)) / x.std(axis=0).clip(1e-300), (y - y.mean()) / y.std()
    distances, least = cdist(x, x, "sqeuclidean") / x.shape[1], 1.0
    products = x @ x.T / x.shape[1]
    kernels = [np.exp(-distances / (2 * width)) for width in _WIDTHS]
    # A margin is often much the same under a reversed load, or goes with the load's size alone.
    kernels += [products**2, np.outer(products.diagonal(), products.diagonal())]
    for kernel in kernels:
        sizes, axes = np.linalg.eigh(1 + kernel)
        inverse = 1 / (sizes[:, None] + _RIDGES)
        errors = axes @ (inverse * (axes.T @ y)[:, None]) / (axes**2 @ inverse)
        least = min(least, float(np.mean(errors**2, axis=0).min()))
    return 1 - least
