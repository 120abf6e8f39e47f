"""Whether the values are of the stated kind, and follow the load at all."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import stats

from envelope.boundary.margins._contour import sizes
from envelope.boundary.margins._modes import Mode, Runs
from surrogates.base._thresholds import CLEAR_TREND, LARGEST_SCATTER, MOSTLY, NEAR_ORIGIN, RULED_OUT
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import PASSED, Diagnostic

_FEWEST_VALUES = 8  # fewer distinct ones are labels or counts, and show no law
_MOST_RUNS = 400
_HALVED = np.array([[0.25], [0.5], [1.0]])


def check_kind(runs: Runs, name: str, values: FloatArray) -> dict[str, Diagnostic]:
    """Refuse values that fall with the load as the kind does, but fail somewhere else."""
    _refuse_reserve_factors(runs, name, values)
    kind = runs.kind
    rows = np.flatnonzero(np.isfinite(values) & (values < -(kind.shift or 0.0)))
    if kind.shift is None or not len(rows):
        return {}
    found = (
        f"{len(rows)} value(s) of {name} give a reserve factor below zero, which no {kind.name!r} "
        f"does, the first in row {rows[0]}."
    )
    if _clearly_fall(runs, values):
        other = "'margin'" if kind.shift else "'margin' or 'margin_of_safety'"
        raise ValueError(f"{found} They fall through zero, so they look like the kind {other}.")
    remedy = (
        "Check the kind. Where a negative buckling factor means that only the reversed load "
        "buckles the part, give inf."
    )
    return {"kind": Diagnostic.failure(f"{found} They count as collapses.", remedy)}


def reversed_modes(modes: Mapping[str, Mode]) -> set[str]:
    """Return the modes that leave failure behind as the load grows. Refuse them if that is clear.

    One mode among several may start safe and be relieved by the load.
    """
    trends = {name: _trend(mode) for name, mode in modes.items()}
    all_fall = all(falls for falls, _ in trends.values())
    names = [name for name, (falls, unsafe) in trends.items() if falls and (unsafe or all_fall)]
    for name in names:
        kind = modes[name].runs.kind
        if _clearly_fall(modes[name].runs, modes[name].values):
            index = kind.name == "failure_index"
            other = (
                "'margin', 'reserve_factor' or 'margin_of_safety'" if index else "'failure_index'"
            )
            raise ValueError(
                f"The values of {name} {'fall' if index else 'rise'} as the load grows, but the "
                f"kind {kind.name!r} {kind.meaning}. They look like the kind {other}. State the "
                "right kind. If it is right, check the origin, and that every column that is not a "
                "load is among the conditions."
            )
    return set(names)


def load_response(mode: Mode, scatter: float, is_reversed: bool) -> Diagnostic:
    """Whether failure follows from the size of the load, as the model has it."""
    failed = np.any(mode.values >= mode.runs.kind.threshold)
    labels = len(np.unique(mode.values)) < min(3, len(mode.values))  # passes and failures alone
    unsuited = failed and (labels or scatter > LARGEST_SCATTER or _by_direction_alone(mode))
    if not (is_reversed or unsuited):
        return Diagnostic(PASSED, "The values follow the size of the load.")
    return Diagnostic.failure(
        "The values do not approach failure as the load grows along a ray, so the model does not "
        "suit them, and no load is called inside.",
        "Check the kind and the origin, and name any column that is not a load in conditions.",
        "Check --kind and the origin, and name any column that is not a load with --conditions.",
    )


def _by_direction_alone(mode: Mode) -> bool:
    """Whether the values are better foretold with the size of each load taken away.

    A force over a thickness is. Only a column that stays clear of the origin can be such a one.
    """
    runs, space = mode.runs, mode.runs.space
    shares = space.rays(runs.points) / space.scale[space.loads]
    clear = np.maximum(shares.min(axis=0), -shares.max(axis=0)) > NEAR_ORIGIN
    if len(clear) < 2 or not clear.any():
        return False
    points = space.along(runs.points, 1 / np.linalg.norm(shares, axis=1))
    flat = replace(runs, table=space.table(points), kind=replace(runs.kind, shift=None))
    alone = flat.fit_radial(mode.values).responses_[0]
    count = min(np.isfinite(mode.values).sum(), _MOST_RUNS)
    return bool(count * (alone.log_score - mode.radial.log_score) > 3 * RULED_OUT)


def _trend(mode: Mode) -> tuple[bool, bool]:
    """Whether the fitted response falls on nearly every ray, and whether it starts from failure."""
    rows = np.flatnonzero(np.isfinite(mode.values))
    rows = rows[:: 1 + len(rows) // _MOST_RUNS]
    spread = np.ptp(mode.values[rows]) / 4
    inner, at = mode.radial.along(mode.runs.points[rows])(np.array([[0.7], [1.0]]))
    falls = spread > 0 and np.mean(at - inner < -1e-4 * spread) >= MOSTLY
    start = np.median(at + (inner - at) / 0.3)
    return bool(falls), bool(start > mode.runs.kind.threshold - 0.1 * spread)


def _clearly_fall(runs: Runs, values: FloatArray) -> bool:
    """Whether larger loads have smaller values, by Kendall's test, which needs no model."""
    rows = np.isfinite(values)
    size = sizes(runs.space, runs.points[rows])
    if len(np.unique(values[rows])) < _FEWEST_VALUES or not np.ptp(size):
        return False
    return bool(stats.kendalltau(size, values[rows], alternative="less").pvalue < CLEAR_TREND)


def _refuse_reserve_factors(runs: Runs, name: str, values: FloatArray) -> None:
    """Refuse reserve factors that are given as margins, since they would never reach zero.

    They show themselves by a reciprocal in proportion to the load. Large ones cannot be told from
    margins of safety, and then differ little from them.
    """
    finite, kind = np.isfinite(values), runs.kind
    if kind.name not in ("margin", "margin_of_safety"):
        return
    if len(np.unique(values)) < _FEWEST_VALUES or not 0 < values[finite].min() < 3:
        return
    larger = runs.points[finite & (values <= np.quantile(values[finite], 0.3))][:_MOST_RUNS]
    reciprocal = np.where(values > 0, 1 / values.clip(1e-300), np.inf)
    quarter, half, whole = runs.fit_radial(reciprocal).responses_[0].along(larger)(_HALVED)
    if np.allclose(np.median([4 * quarter / whole, 2 * half / whole], axis=1), 1, atol=0.06):
        raise ValueError(
            f"The values of {name} halve as the load doubles, so they can never reach 0, where the "
            f"kind {kind.name!r} fails. They look like the kind 'reserve_factor', which fails at 1."
        )
