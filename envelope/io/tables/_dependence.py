"""Checks: what the numbers show of how the columns depend on each other, whatever their names.

**Does an unused column explain the results?** What the loads, batches and conditions explain is
taken out first. The rest is shuffled within each batch and condition, and every column is compared
with the largest effect that any column shows in each shuffle (Westfall and Young's maximum
statistic). So the chance of a false alarm is that of one test, however many columns there are.

**Is a column that was taken for a load really one?** A load is chosen freely, and the result
depends on it. So a column is no load if the other loads predict it, or if the result is predicted
as well without it. Prediction is by kernel ridge regression on ranks, and is scored by the
leave-one-out R² (Rasmussen and Williams, Gaussian Processes for Machine Learning, equation 5.12).
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.special import expit

from envelope.io.tables._cells import Cells, is_counter, looks_measured
from envelope.io.tables._columns import is_ratio
from envelope.io.tables._numbers import holds_numbers, is_number, parse_number
from envelope.io.tables._roles import Reading, joint_codes
from envelope.names._spelling import forward_filled, is_load_unit, listed, option
from envelope.names._vocabulary import (
    DITTO,
    are_siblings,
    hints_at_group,
    is_note,
    names_condition,
    names_load,
    names_quantity,
    names_response,
    names_strength,
)
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._warnings import FAILED, NOT_RUN, PASSED, Diagnostic

FALSE_ALARMS = 0.025  # the share of clean tables in which some unused column is named
_SHUFFLES, _MOST_SHUFFLED, _MOST_LEVELS, _ANCHORS = 999, 2000, 200, 24
_SET_LEVELS = 12  # a column with more levels was measured, not set
_LARGEST_CV = 0.2  # of a property of the material, such as its yield strength

_MOST_PREDICTED, _LEAST_PREDICTED, _ROWS_AN_INPUT = 200, 8, 10  # rows
# The R² by which a column follows from the loads: alone, and beside other signs of a margin.
_PREDICTED, _PARTLY_PREDICTED, _HARDLY_PREDICTED = 0.85, 0.3, 0.1
_LATER = 0.02  # of R²: the lead that a column has over the one to its left, as the result
_OUTCOMES_PREDICTED = 0.6  # pass or fail is never predicted as well as a margin is
_WEIGHTS, _ROWS_A_WEIGHT = (0.0, 0.3, 1.0), 5  # of an input in the kernel, and rows to choose one
_WIDTHS, _RIDGES = (0.5, 4.0), (1e-6, 1e-4, 1e-2, 0.3)

# Unused columns


class _Contrast(NamedTuple):
    name: str
    design: FloatArray  # a row a test: a column for each level, or of ranks and their squares
    in_ids: bool = False


def unused_columns(unused: Cells, reading: Reading, result: str) -> Diagnostic:
    """Test the unused columns against the ``result``: "outcomes", "margins", or else the loads."""
    rng = np.random.default_rng(0)
    count = len(reading.rows)
    chosen = np.sort(rng.choice(count, min(count, _MOST_SHUFFLED), replace=False))
    chosen, merged = _one_entry_each(reading, chosen)
    failed = reading.failed[chosen] if result == "outcomes" and merged is None else None
    contrasts = [
        contrast
        for name in unused.names
        if not _is_another_result(unused, name, reading, result)
        for contrast in _contrasts(unused, name, reading.rows[chosen], failed, result)
    ]
    if not contrasts:
        return Diagnostic(NOT_RUN, "There is no unused column to test.")
    groups = [reading.batch, *(reading.conditions[name] for name in _few_levels(reading))]
    cells = joint_codes(count, *groups)
    residuals = _residuals(reading, cells, result, chosen, merged)
    chances = _chances(residuals, cells[chosen], contrasts, rng)
    found = {c.name: c for c, p in zip(contrasts, chances, strict=True) if p <= FALSE_ALARMS}
    if not found:
        detail = f"No unused column explains the {result}."
        return Diagnostic(PASSED, detail, p_value=float(chances.min()))
    columns = [name for name, contrast in found.items() if not contrast.in_ids]
    named = listed(columns) if columns else f"the start of the IDs in {listed(found)}"
    verbs = "are not used, but explain" if len(columns) > 1 else "is not used, but explains"
    return Diagnostic(
        FAILED,
        f"{unused.source}: {named} {verbs} the {result} (p = {chances.min():.2g}), so the answer "
        "mixes groups and may overrate the weakest.",
        p_value=float(chances.min()),
        remedy=f"{_remedy(unused, columns, reading, result)} If not, add "
        f"{option('ignore', *(columns or found))}.",
    )


def _is_measured(table: Cells, name: str) -> bool:
    """Say whether a column holds numbers as they fell, rather than a few levels that were set."""
    counts = Counter(filter(None, table.head(name)))
    lone = sum(count == 1 for count in counts.values())
    return all(map(is_number, counts)) and (len(counts) > _SET_LEVELS or 2 * lone > len(counts))


def _is_another_result(table: Cells, name: str, reading: Reading, result: str) -> bool:
    """Say whether a column beside a sample is one more reading, which goes with it anyway.

    In a sample of values, such as a simulation's, whatever varies freely is part of the scatter.
    """
    if result not in ("strengths", "values") or reading.roles.loads:
        return False
    unit = table.units[name]
    if not _is_measured(table, name) or (names_condition(name, unit) and not names_response(name)):
        return False
    values = pd.Series(table.loose_numbers(name))
    is_property = is_load_unit(unit) and values.std() < _LARGEST_CV * abs(values.mean())
    return result == "values" or is_property or names_response(name) or names_strength(name)


def _remedy(table: Cells, columns: list[str], reading: Reading, result: str) -> str:
    """List the roles that the first of these columns could have."""
    if not columns:
        return "Put that part in a column of its own, for --conditions or --batch."
    name, measured, ways = columns[0], _is_measured(table, columns[0]), []
    if reading.roles.loads or not measured:  # else each specimen would be a condition of its own
        ways.append(f"add {option('conditions', *reading.conditions, name)}")
    if result == "strengths" and not reading.roles.loads and name in table.numeric_names():
        ways.append(f"in envelope basis add {option('at', f'{name}=VALUE')}")
    if reading.batch is None and result != "values" and reading.loads.shape[1] and not measured:
        ways.append(f"add {option('batch', name)} if it tells batches apart")
    if reading.roles.loads:
        ways.append("name it in --loads if it loads the part")
    if result == "strengths" and not reading.roles.outcome and not measured:
        ways.append("name it with --outcome if it marks run-outs")
    ways = ways or ["give its nominal levels in a column of conditions"]
    return f"If it was set before the test, {', or '.join(ways)} (the same keys in a study file)."


def _few_levels(reading: Reading) -> list[str]:
    levels = reading.conditions.nunique()
    return [name for name in reading.conditions if 3 * levels[name] <= len(reading.rows)]


def _one_entry_each(reading: Reading, chosen: IntArray) -> tuple[IntArray, IntArray | None]:
    """Keep one entry for each row of counts or specimen, and say which each entry belongs to."""
    unit = reading.rows if reading.specimen is None else reading.specimen
    if reading.specimen is None and reading.weight is None:
        return chosen, None
    chosen = chosen[np.sort(np.unique(unit[chosen], return_index=True)[1])]
    return chosen, pd.Index(unit[chosen]).get_indexer(unit)


def _contrasts(
    table: Cells, name: str, rows: IntArray, failed: BoolArray | None, result: str
) -> Iterator[_Contrast]:
    """Yield the contrasts of a column as it is written, and with any blanks filled from above."""
    if is_counter(table, name) or (result == "outcomes" and is_note(name)):
        return
    text = table.text(name)
    cells = np.array(list(map(text.__getitem__, rows)), dtype=object)
    sides = [] if failed is None else [cells[side] == "" for side in (failed, ~failed)]
    # One that is filled in for one outcome only follows from it.
    if not any(blank.all() for blank in sides):
        yield from _codings(table, name, cells)
    follows = any(b.all() for b in sides) and any(2 * b.sum() < len(b) for b in sides)
    if not follows and (filled := _filled_blocks(table, name, text)):
        yield from _codings(table, name, np.array(filled, dtype=object)[rows])


def _filled_blocks(table: Cells, name: str, text: list[str]) -> list[str] | None:
    """Return a column with each blank or ditto mark as the value above it, if it heads blocks.

    Values at the foot or the middle of their blocks land on the wrong rows, but still part them.
    """
    written = ["" if DITTO.fullmatch(cell) else cell for cell in text]
    if all(written):
        return None
    heads = bool(written[0]) or names_condition(name, table.units[name])
    several = len(set(written)) > 2 and 4 * sum(map(bool, written)) <= len(written)
    return forward_filled(written) if heads or (several and not is_note(name)) else None


def _codings(table: Cells, name: str, cells: NDArray[Any]) -> Iterator[_Contrast]:
    """Yield the ways in which a column could matter: by its levels, its size or its IDs' start."""
    codes, levels = pd.factorize(cells)
    repeats = 2 * len(levels) <= len(cells)
    if repeats and 1 < len(levels) <= _MOST_LEVELS:
        yield _Contrast(name, np.eye(len(levels))[codes])
    if all(is_number(level) for level in levels if level):
        is_id = table.is_label(name) and not looks_measured(table, name)
        if len(levels) > 2 and not is_id:
            sizes = np.array([parse_number(level.replace(",", "."), ".") for level in levels])
            ranks = pd.Series(sizes[codes]).rank(pct=True).fillna(0.5).to_numpy()[:, None]
            yield _Contrast(name, ranks)
            yield _Contrast(name, np.hstack([ranks, ranks**2]))
    elif not repeats and not hints_at_group(name, "batch"):
        codes, stems = pd.factorize(np.array([re.sub(r"\d+\D?$", "", c) for c in cells], object))
        if 1 < len(stems) <= min(len(cells) / 3, _MOST_LEVELS):
            yield _Contrast(name, np.eye(len(stems))[codes], in_ids=True)


def _residuals(
    reading: Reading, cells: IntArray, result: str, chosen: IntArray, merged: IntArray | None
) -> FloatArray:
    """Return what a flexible regression on the loads leaves of each chosen row's result."""
    entries = chosen if merged is None else np.flatnonzero(merged >= 0)
    loads = reading.loads.to_numpy(dtype=np.float64)[entries]
    rays = loads / np.abs(loads).max(axis=0, initial=1e-300)
    length = np.linalg.norm(rays, axis=1, keepdims=True).clip(1e-3)
    features = [np.ones_like(length), np.eye(_MOST_LEVELS)[cells[entries] % _MOST_LEVELS]]
    features.append(_standard(reading.conditions.select_dtypes("number").to_numpy()[entries]))
    if loads.shape[1] > 1:
        directions = rays / length
        anchors = directions[:: max(len(rays) // _ANCHORS, 1)]
        features += [directions, directions**2, np.exp(4 * (directions @ anchors.T - 1))]
    if result in ("outcomes", "margins"):
        features += [3 * _standard(np.log(length)), length, rays, rays**2]
    design = np.hstack(features)
    design = design[:, design.any(axis=0)]
    weight = np.ones(len(loads)) if reading.weight is None else reading.weight[entries]
    if result == "outcomes":
        left = weight * _logistic_residuals(design, reading.failed[entries], weight)
    else:
        size = length[:, 0] if loads.shape[1] > 1 else loads[:, 0]
        if reading.margins is not None:
            size = _on_one_scale(reading.margins.to_numpy()[entries]).mean(axis=1)
        target, penalty = _standard(size), 0.01 * np.eye(design.shape[1])
        left = target - design @ np.linalg.solve(design.T @ design + penalty, design.T @ target)
        left = pd.Series(left.round(9)).rank().to_numpy()
    return left if merged is None else np.bincount(merged[entries], left).astype(np.float64)


def _on_one_scale(margins: FloatArray) -> FloatArray:
    """Return standardised margins with no infinity, in logs where all are positive."""
    finite = pd.DataFrame(np.where(np.isfinite(margins), margins, np.nan))
    values = finite.fillna(finite.median()).fillna(0).to_numpy()
    return _standard(np.log(values) if np.all(values > 0) else values)


def _logistic_residuals(design: FloatArray, failed: BoolArray, weight: FloatArray) -> FloatArray:
    """Fit a ridge logistic regression by Newton's method, and return its residuals."""
    slopes, penalty = np.zeros(design.shape[1]), 0.3 * np.eye(design.shape[1])
    for _ in range(12):
        chance = expit(design @ slopes)
        curvature = (design.T * weight * chance * (1 - chance)) @ design + penalty
        gradient = design.T @ (weight * (failed - chance)) - penalty @ slopes
        slopes += np.linalg.solve(curvature, gradient)
    return failed - expit(design @ slopes)


def _standard(values: FloatArray) -> FloatArray:
    centred = np.where(np.ptp(values, axis=0) > 0, values - values.mean(axis=0), 0)
    return centred / np.maximum(centred.std(axis=0), 1e-300)


def _chances(
    residuals: FloatArray, cells: IntArray, contrasts: list[_Contrast], rng: np.random.Generator
) -> FloatArray:
    """Return each contrast's p-value, adjusted by the maximum statistic."""
    shuffled = np.tile(_within(residuals[:, None], cells)[:, 0], (_SHUFFLES + 1, 1))
    for cell in np.unique(cells):
        rows = np.flatnonzero(cells == cell)
        shuffled[1:, rows] = rng.permuted(shuffled[1:, rows], axis=1)
    scores = np.zeros((len(contrasts), _SHUFFLES + 1))
    for score, contrast in zip(scores, contrasts, strict=True):
        basis, sizes, _ = np.linalg.svd(_within(contrast.design, cells), full_matrices=False)
        # The cube root of a sum of squares is near normal, so that columns can be compared.
        explained = np.cbrt(np.square(shuffled @ basis[:, sizes > 1e-8]).sum(axis=1))
        if explained.std() > 1e-6:
            score[:] = _standard(explained)
    return np.mean(scores.max(axis=0) >= scores[:, :1] - 1e-9, axis=1)


def _within(values: FloatArray, cells: IntArray) -> FloatArray:
    return values - pd.DataFrame(values).groupby(cells).transform("mean").to_numpy()


# Columns that were taken for loads


def results_among(table: Cells, reading: Reading, names: list[str]) -> tuple[list[str], list[str]]:
    """Return those of these columns that follow from the loads: the margins, and other outputs.

    A result also helps to predict a real load, so one is set aside before the rest are judged
    again. Loads are chosen independently, so it is the one most correlated with the other inputs
    and best predicted. Of two that do alike it is the later, as results come after their causes.
    """
    ratios = {name: own for name in names if (own := _ratios(table, reading, name)) is not None}
    as_margin = {name: _needed(table, reading, name, own) for name, own in ratios.items()}
    loads = reading.loads[[name for name in names if name in reading.loads]]
    loads = loads.loc[:, loads.nunique() > 1]
    whole = (loads == loads.round()).all()  # as a count of iterations is, beside real loads
    needed = {n: _PARTLY_PREDICTED if whole[n] and not whole.all() else _PREDICTED for n in loads}
    needed |= {name: min(own, needed.get(name, np.inf)) for name, own in as_margin.items()}
    values = pd.DataFrame(ratios | dict(loads.items()), index=loads.index)
    found: list[str] = []
    while True:
        scores = {}
        for place, name in enumerate(names):
            inputs = reading.inputs.drop(columns=[name, *found], errors="ignore")
            if name in found or needed.get(name, 1) >= 1 or not set(inputs) & set(reading.loads):
                continue
            if (score := _r_squared(values[[name]], inputs, {})[0]) >= needed[name]:
                varied = inputs.select_dtypes("number").loc[:, lambda own: own.nunique() > 1]
                shared = varied.rank().corrwith(values[name].rank()).pow(2).sum()
                scores[name] = score + shared + _LATER * place
        if not scores:
            break
        found.append(max(scores, key=scores.__getitem__))
    margins = [name for name in names if name in found and as_margin.get(name, 1) < 1]
    return margins, [name for name in names if name in found and name not in margins]


def without_effect(reading: Reading, names: list[str], others: list[str]) -> list[str]:
    """Return those of these loads without which the rest predict every result best.

    This is backward elimination, from the last column to the first. ``others`` are left out. A
    load that is kept is also tried at a lower weight, so that a weak effect shows.
    """
    results, least = reading.margins, _PREDICTED
    if results is None:
        results, least = pd.DataFrame(reading.failed), _OUTCOMES_PREDICTED
    inputs = reading.inputs.drop(columns=others)
    weights = dict.fromkeys(reading.loads.columns.drop(others), 1.0)
    if len(results) < _ROWS_A_WEIGHT * len(weights):
        return []
    for name in [*reversed(names)] * 2:  # again, once the others have their weights
        if any(weight for own, weight in weights.items() if own != name):
            scores = [_r_squared(results, inputs, weights | {name: w}).sum() for w in _WEIGHTS]
            weights[name] = _WEIGHTS[np.argmax(scores)]
    found = [name for name in names if not weights[name]]
    return found if found and _r_squared(results, inputs, weights).min() >= least else []


def _ratios(table: Cells, reading: Reading, name: str) -> FloatArray | None:
    """Return a column's numbers, NaN for any words, if they have a margin's unit and size."""
    table = table.without_percent_signs([name])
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


def _needed(table: Cells, reading: Reading, name: str, values: FloatArray) -> float:
    """Return the R² that shows a column to be a margin, given the other signs that it is one."""
    low, high, unit = np.nanmin(values), np.nanmax(values), table.units[name]
    unused = name not in reading.loads
    # An index or a reserve factor is hardly negative, and a margin of safety stays above −1.
    crosses = -0.1 * high < low < 1 <= high or (
        low <= 0 < high and (unused or -low < min(1, high / 2))
    )
    others = [own for own in reading.inputs if own != name]
    odd = unused or (not unit and any(map(table.units.get, reading.loads)))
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


def _r_squared(
    columns: pd.DataFrame, inputs: pd.DataFrame, weights: Mapping[str, float]
) -> FloatArray:
    """Return the leave-one-out R² of each column's ranks, by the best of several kernels."""
    known = np.flatnonzero(columns.notna().all(axis=1))
    rows = np.random.default_rng(0).permutation(known)[:_MOST_PREDICTED]
    least = np.ones(columns.shape[1])
    if len(rows) < _LEAST_PREDICTED:
        return 1 - least
    y, inputs = _standard(columns.iloc[rows].rank().to_numpy()), pd.get_dummies(inputs.iloc[rows])
    x, scales = inputs.to_numpy(np.float64), np.array([weights.get(name, 1.0) for name in inputs])
    # A margin is often much the same under a reversed load, so the loads' sizes are tried too.
    for form in [x, abs(x)] if x.min() < 0 else [x]:
        points = _standard(form) * scales / np.linalg.norm(scales)
        for width in _WIDTHS:
            kernel = 1 + np.exp(-cdist(points, points, "sqeuclidean") / (2 * width))
            sizes, axes = np.linalg.eigh(kernel)
            for ridge in _RIDGES:
                inverse = axes / (sizes + ridge) @ axes.T
                errors = inverse @ y / inverse.diagonal()[:, None]
                least = np.minimum(least, np.mean(errors**2, axis=0))
    return 1 - least
