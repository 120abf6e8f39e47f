"""Whether a column that plays no part explains the results.

What the loads, batches and conditions explain is taken out first. The rest is shuffled within each
batch and condition, and every column is compared with the largest effect that any column shows in
each shuffle (Westfall and Young's maximum statistic). So the chance of a false alarm is that of
one test, however many columns there are and whatever the distribution.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit

from envelope.io.tables._cells import Cells
from envelope.io.tables._columns import is_counter, looks_measured
from envelope.io.tables._groups import joint_codes
from envelope.io.tables._roles import Reading
from envelope.io.tables.parsing._numbers import is_number, parse_number
from envelope.names._headings import follows_strength, hints_at_group, is_note, names_condition
from envelope.names._spelling import filled_on, listed, option
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._warnings import FAILED, NOT_RUN, PASSED, Diagnostic

FALSE_ALARMS = 0.025  # the share of clean tables in which some column is named
_SHUFFLES, _MOST_ROWS, _MOST_LEVELS, _ANCHORS = 999, 2000, 200, 24
_DITTO = re.compile(r"""["'“”„〃,^|↑↓-]{1,4}|(?i:ditto|do\.|dito|idem|same|as above)""")


class _Contrast(NamedTuple):
    name: str
    design: FloatArray  # a row a test: a column for each level, or of ranks and their squares
    in_ids: bool = False


def unused_columns(spare: Cells, reading: Reading, result: str) -> Diagnostic:
    """Test the spare columns against the ``result``: "outcomes", "margins", or else the loads."""
    rng = np.random.default_rng(0)
    count = len(reading.rows)
    chosen = np.sort(rng.choice(count, min(count, _MOST_ROWS), replace=False))
    chosen, merged = _one_entry_each(reading, chosen)
    failed = reading.failed[chosen] if result == "outcomes" and merged is None else None
    kind = "points" if result == "strengths" and reading.roles.loads else result
    contrasts = [
        contrast
        for name in spare.names
        for contrast in _contrasts(spare, name, reading.rows[chosen], failed, kind)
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
        f"{spare.source}: {named} {verbs} the {result} (p = {chances.min():.2g}), so the answer "
        "mixes groups and may overrate the weakest.",
        p_value=float(chances.min()),
        remedy=f"{_remedy(spare, columns, reading, result)} If it has no bearing, add "
        f"{option('ignore', *(columns or found))}.",
    )


def _remedy(spare: Cells, columns: list[str], reading: Reading, result: str) -> str:
    if not columns:
        return "Put that part in a column of its own, for --conditions or --batch."
    remedy = f"Add {option('conditions', *reading.conditions, columns[0])}"
    if result == "strengths" and not reading.roles.loads and columns[0] in spare.numeric_names():
        remedy += f", or in envelope basis {option('at', f'{columns[0]}=VALUE')}"
    if reading.batch is None and result != "values" and reading.loads.shape[1]:
        remedy += f", or {option('batch', columns[0])} if it tells batches apart"
    if reading.roles.loads:
        remedy += ", or name it in --loads if it loads the part"
    if result == "strengths" and not reading.roles.outcome:
        remedy += ", or name it with --outcome if it marks run-outs"
    return f"{remedy} (the same keys in a study file)."


def _few_levels(reading: Reading) -> list[str]:
    levels = reading.conditions.nunique()
    return [name for name in reading.conditions if 3 * levels[name] <= len(reading.rows)]


def _one_entry_each(reading: Reading, chosen: IntArray) -> tuple[IntArray, IntArray | None]:
    """One entry for each row of counts or specimen, and the one that each entry belongs to."""
    unit = reading.rows if reading.specimen is None else reading.specimen
    if reading.specimen is None and reading.weight is None:
        return chosen, None
    chosen = chosen[np.sort(np.unique(unit[chosen], return_index=True)[1])]
    return chosen, pd.Index(unit[chosen]).get_indexer(unit)


def _contrasts(
    table: Cells, name: str, rows: IntArray, failed: BoolArray | None, result: str
) -> Iterator[_Contrast]:
    """A column as it is written and, if its cells may each stand for a block, filled in."""
    if is_counter(table, name) or (result == "outcomes" and is_note(name)):
        return
    text = table.text(name)
    cells = np.array(list(map(text.__getitem__, rows)), dtype=object)
    sides = [] if failed is None else [cells[side] == "" for side in (failed, ~failed)]
    # One that is filled in for one outcome only follows from it.
    if not any(blank.all() for blank in sides):
        yield from _ways(table, name, cells, result)
    follows = any(b.all() for b in sides) and any(2 * b.sum() < len(b) for b in sides)
    if not follows and (filled := _blocks(table, name, text)):
        yield from _ways(table, name, np.array(filled, dtype=object)[rows], result)


def _blocks(table: Cells, name: str, text: list[str]) -> list[str] | None:
    """Each blank or ditto mark as the value above it.

    Values at the foot or the middle of their blocks land on the wrong rows, but still part them.
    """
    written = ["" if _DITTO.fullmatch(cell) else cell for cell in text]
    if all(written):
        return None
    heads = bool(written[0]) or names_condition(name, table.units[name])
    several = len(set(written)) > 2 and 4 * sum(map(bool, written)) <= len(written)
    return filled_on(written) if heads or (several and not is_note(name)) else None


def _ways(table: Cells, name: str, cells: NDArray[Any], result: str) -> Iterator[_Contrast]:
    """The ways in which a column could matter: by its levels, and by its size."""
    codes, levels = pd.factorize(cells)
    repeats = 2 * len(levels) <= len(cells)
    if repeats and 1 < len(levels) <= _MOST_LEVELS:
        yield _Contrast(name, np.eye(len(levels))[codes])
    if all(is_number(level) for level in levels if level):
        is_id = table.is_label(name) and not looks_measured(table, name)
        follows = result == "strengths" and not repeats and follows_strength(name)
        if len(levels) > 2 and not is_id and not follows:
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
    """What a flexible fit leaves of each chosen row's result."""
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
    """Margins with no infinity, and in logs where all are positive, as an index's are."""
    finite = pd.DataFrame(np.where(np.isfinite(margins), margins, np.nan))
    values = finite.fillna(finite.median()).fillna(0).to_numpy()
    return _standard(np.log(values) if np.all(values > 0) else values)


def _logistic_residuals(design: FloatArray, failed: BoolArray, weight: FloatArray) -> FloatArray:
    slopes, penalty = np.zeros(design.shape[1]), 0.3 * np.eye(design.shape[1])
    for _ in range(12):
        chance = expit(design @ slopes)
        curvature = (design.T * weight * chance * (1 - chance)) @ design + penalty
        gradient = design.T @ (weight * (failed - chance)) - penalty @ slopes
        slopes += np.linalg.solve(curvature, gradient)
    return failed - expit(design @ slopes)


def _standard(values: FloatArray) -> FloatArray:
    centred = values - values.mean(axis=0)
    return centred / np.maximum(centred.std(axis=0), 1e-300)


def _chances(
    residuals: FloatArray, cells: IntArray, contrasts: list[_Contrast], rng: np.random.Generator
) -> FloatArray:
    """Each contrast's chance that some column would show as much, were all irrelevant."""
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
