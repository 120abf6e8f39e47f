"""Whether the values are of the stated kind, and follow the load at all."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from envelope.boundary.core import LOAD_RESPONSE
from envelope.boundary.margins._contour import sizes
from envelope.boundary.margins._modes import Mode, Runs
from surrogates.base._design import even_shares
from surrogates.base._gp import ERROR_DF
from surrogates.base._thresholds import NEAR_ORIGIN, RULED_OUT
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import PASSED, Diagnostic

# A response goes one way if it does so on this share of the rays. A signed mode does on half.
MOSTLY = 0.85
# The standard deviations that a fit's error exceeds once in a hundred.
CLEARLY = float(special.stdtrit(ERROR_DF, 0.99))
# The p-values at which values that go the wrong way put no load inside, and are refused.
_ZEROING_CHANCE, _REFUSING_CHANCE = 0.05, 0.005
# The log odds, 8,000 to 1, at which values follow the direction of the load and not its size.
_ODDS_OF_DIRECTION = 3 * RULED_OUT
_LARGEST_RATIO = 100.0  # an index or a reserve factor above this looks like a physical value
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
    if _refusing(_chance_of_fall(runs, values), values):
        other = "'margin'" if kind.shift else "'margin' or 'margin_of_safety'"
        raise ValueError(f"{found} They fall through zero, so they look like the kind {other}.")
    remedy = (
        "Check the kind. Where a negative buckling factor means that only the reversed load "
        "buckles the part, give inf."
    )
    return {"kind": Diagnostic.failure(f"{found} They count as collapses.", remedy)}


def check_trends(modes: Mapping[str, Mode]) -> dict[str, dict[str, Diagnostic]]:
    """Judge each mode by how its values go with the load. Refuse those clearly of another kind.

    One mode among several may start safe and be relieved by the load.
    """
    trends = {name: _trend(mode) for name, mode in modes.items()}
    all_fall = all(trend.falls for trend in trends.values())
    found = {}
    for name, mode in modes.items():
        trend, kind = trends[name], mode.runs.kind
        suspect = trend.falls and (trend.may_start_failed or all_fall)
        chance = _chance_of_fall(mode.runs, mode.values) if suspect else 1.0
        if trend.like_another_kind and _refusing(chance, mode.values):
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
        is_reversed = trend.like_another_kind and chance < _ZEROING_CHANCE
        found[name] = {LOAD_RESPONSE: _load_response(mode, is_reversed)}
        if suspect and not is_reversed:
            found[name]["kind"] = Diagnostic.failure(
                f"The values of {name} move away from failure on nearly every ray. They are "
                f"fitted as the kind {kind.name!r}, which {kind.meaning}.",
                "Check the kind, and that the values are not stresses.",
            )
    return found


def _load_response(mode: Mode, is_reversed: bool) -> Diagnostic:
    """Whether failure follows from the size of the load, as the model has it."""
    failed = np.any(mode.values >= mode.runs.kind.threshold)
    labels = len(np.unique(mode.values)) < min(3, len(mode.values))  # passes and failures alone
    if not (is_reversed or (failed and (labels or _by_direction_alone(mode)))):
        return Diagnostic(PASSED, "The values follow the size of the load.")
    return Diagnostic.failure(
        "The values do not approach failure as the load grows along a ray, so the model does not "
        "suit them, and no load is called inside.",
        "Check the kind and the origin, and name any column that is not a load in conditions.",
        "Check --kind and the origin, and name any column that is not a load with --conditions.",
    )


class _Trend(NamedTuple):
    falls: bool = False  # on nearly every ray, and nothing shows that the kind is right
    may_start_failed: bool = False
    like_another_kind: bool = False


def _trend(mode: Mode) -> _Trend:
    """Compare the fitted response with what values of another kind, or stresses, would give.

    Those fall on nearly every ray, from a value that is not negative. They start failed, or have
    the size of a ratio, or fall in every direction. A true margin that grows on most rays, and
    fails in a narrow valley, does none of these.
    """
    runs, kind, response = mode.runs, mode.runs.kind, mode.response
    rows = np.flatnonzero(np.isfinite(mode.values))
    rows = rows[:: 1 + len(rows) // _MOST_RUNS]
    points, spread = runs.points[rows], np.ptp(mode.values[rows]) / 4
    origin, inner, at = response.along(points)(np.array([[0.0], [0.7], [1.0]]))
    if not spread or np.mean(at - inner < -1e-4 * spread) < MOSTLY:
        return _Trend()
    start, std = np.median(origin), np.median(response.std(runs.space.along(points, 0.0)))
    slack = CLEARLY * std + 1e-3 * spread
    if start > kind.threshold + slack:
        return _Trend(True, True, bool(kind.values(start) > -slack))
    ends, ends_std = _all_round(mode)
    safe = start < kind.threshold - slack
    if safe and (mode.failed.any() or np.any(ends - CLEARLY * ends_std > start + slack)):
        return _Trend()
    ratio = kind.threshold - at.min() < _LARGEST_RATIO
    return _Trend(True, not safe, bool(ratio or np.all(ends < start - slack)))


def _all_round(mode: Mode) -> tuple[FloatArray, FloatArray]:
    """The fit's mean and standard deviation in many directions, at the size of the largest run."""
    space, points = mode.runs.space, mode.runs.points
    low, high = np.quantile(space.rays(points), [0, 1], axis=0)
    rays = low + (high - low) * even_shares(_MOST_RUNS, len(low), np.random.default_rng(0))
    probes = np.tile(points[mode.values.argmin()], (len(rays), 1))
    probes[:, space.loads] = space.origin[space.loads] + rays
    probes = space.along(probes, 1 / sizes(space, probes))
    return mode.response.along(probes)(np.ones(1)), mode.response.std(probes)


def _refusing(chance: float, values: FloatArray) -> bool:
    return chance < _REFUSING_CHANCE and len(np.unique(values)) >= _FEWEST_VALUES


def _chance_of_fall(runs: Runs, values: FloatArray) -> float:
    """The p-value of Kendall's test that larger loads have smaller values. It needs no model."""
    rows = np.isfinite(values)
    size = sizes(runs.space, runs.points[rows])
    if not np.ptp(size) or not np.ptp(values[rows]):
        return 1.0
    return float(stats.kendalltau(size, values[rows], alternative="less").pvalue)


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
    alone = flat.fit(mode.values).responses_[0]
    count = min(np.isfinite(mode.values).sum(), _MOST_RUNS)
    return bool(count * (alone.log_score - mode.response.log_score) > _ODDS_OF_DIRECTION)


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
    quarter, half, whole = runs.fit(reciprocal).responses_[0].along(larger)(_HALVED)
    if np.allclose(np.median([4 * quarter / whole, 2 * half / whole], axis=1), 1, atol=0.06):
        raise ValueError(
            f"The values of {name} halve as the load doubles, so they can never reach 0, where the "
            f"kind {kind.name!r} fails. They look like the kind 'reserve_factor', which fails at 1."
        )
