"""The diagnostics that every route has."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from envelope.boundary.core._posterior import Level
from envelope.boundary.core._route import NO_SCATTER, Route, Tests
from envelope.names._spelling import is_load_unit, listed, option, split_unit
from envelope.names._vocabulary import names_condition, names_load
from surrogates.base._directions import polar
from surrogates.base._space import LoadSpace
from surrogates.base._thresholds import (
    FAILURES_THAT_TEST_A_TAIL,
    FEW_LEVELS,
    FEWEST_BATCHES,
    LEAST_ASYMMETRY,
    ORDINARY_PF,
    ROWS_A_LEVEL,
    SYMMETRY_LEVEL,
)
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import NOT_RUN, PASSED, Diagnostic

LOAD_OR_CONDITION = "load_or_condition"
UNSAFE_ORIGIN = "unsafe_origin"
_ROWS_A_SIDE = 3  # of a mirror, for any comparison of the two sides
_HEAVIEST = "weibull"  # of the usual lower tails


def tail(route: Route, families: Sequence[str], pf: float) -> Diagnostic:
    """Whether the tests reach as far into the tail as ``pf`` does."""
    count = route.tests.count
    if count is None:
        return Diagnostic(NOT_RUN, "No tail of the scatter is estimated from tests.")
    if pf >= ORDINARY_PF:
        return Diagnostic(PASSED, f"At Pf = {pf:g} the usual distributions of strength agree.")
    cautious = _HEAVIEST in families
    expected = None if cautious else route.failures_inside(pf)
    if pf * count >= 1 if expected is None else expected >= FAILURES_THAT_TEST_A_TAIL:
        return Diagnostic(PASSED, f"The {count:,.0f} tests reach as far as Pf = {pf:g}.")
    cause = (
        f"pf={pf:g} is beyond what {count:,.0f} tests can show"
        if expected is None
        else f"Too few samples lie near the boundary at pf={pf:g} to test it"
    )
    detail = (
        f"{cause}, so the envelope rests on the assumed tail of the scatter "
        f"({', '.join(families)}). No confidence level covers a heavier one."
    )
    if cautious:
        return Diagnostic.failure(detail, "Only more tests can rule one out.")
    remedy = "Unless you know that the tail is right, {}, or add tests."
    return Diagnostic.failure(detail, *map(remedy.format, route.tail_remedy))


def batches(count: int | None, level: Level) -> Diagnostic:
    """Whether there are enough batches for a confidence about a new one."""
    if count is None:
        return Diagnostic(NOT_RUN, "No batches were given, so the tests count as independent.")
    if count >= FEWEST_BATCHES:
        return Diagnostic(PASSED, f"From {count} batches, answers are for a part from a new one.")
    loss = "its Pf rests on a prior" if level.confidence is None else "the confidence cannot be had"
    return Diagnostic.failure(
        f"The tests come from {count} batch{'es' * (count > 1)}, too few to show the scatter "
        f"between batches, so for a part from a new batch {loss}.",
        f"Test parts from at least {FEWEST_BATCHES} batches.",
    )


def distribution(
    offered: Sequence[str], kept: Sequence[str], gains: Mapping[str, float]
) -> Diagnostic:
    """Say which families the data rule out, and what naming one of the others would gain."""
    if list(offered) == [NO_SCATTER]:
        return Diagnostic(NOT_RUN, "The part is taken to have no scatter.")
    if len(offered) == 1:
        return Diagnostic(NOT_RUN, f"The scatter is taken to be {offered[0]}.")
    ruled_out = " and ".join(name for name in offered if name not in kept)
    found = f"The data rule out {ruled_out} scatter." if ruled_out else "No family is ruled out."
    if not gains:
        return Diagnostic(PASSED, f"{found} The answers are for {kept[0]} scatter.")
    named = ", ".join(f"{name} {gain:.1%}" for name, gain in gains.items())
    return Diagnostic(
        PASSED,
        f"{found} The bound is the lowest of {', '.join(kept)}. Naming one would raise a typical "
        f"tolerance: {named}.",
    )


def origin(chance: float, pf: float) -> dict[str, Diagnostic]:
    """Whether the origin, at which Pf is ``chance``, lies inside the envelope."""
    if chance < pf:
        return {}
    failure = Diagnostic.failure(
        f"Pf is already at or above pf={pf:g} at the origin, so the reserve factor is 0.",
        "Check the origin, and that the data hold survivors near it.",
    )
    return {UNSAFE_ORIGIN: failure}


def symmetry(space: LoadSpace, tests: Tests, residuals: FloatArray) -> Diagnostic:
    """Whether the rows on one side of a declared mirror are weaker than those on the other.

    A symmetric fit leaves any asymmetry in its residuals. They are regressed on each linear and
    quadratic term of the direction that a mirror turns round, and the least p-value of the t
    tests is multiplied by their number (Bonferroni).
    """
    assert tests.points is not None
    used = np.isfinite(residuals)
    weights = (np.ones(len(used)) if tests.weights is None else tests.weights)[used]
    directions = polar(space.rays(tests.points[used]) / space.scale[space.loads])[1]
    factors = np.column_stack([np.ones(len(directions)), directions])
    turned = np.array([np.r_[False, np.isin(space.loads, flip)] for flip in space.symmetry])
    found = []
    for i, j in zip(*np.triu_indices(factors.shape[1], 1), strict=True):
        term, odd = factors[:, i] * factors[:, j], turned[:, i] != turned[:, j]
        if odd.any() and min(weights[term > 0].sum(), weights[term < 0].sum()) >= _ROWS_A_SIDE:
            p_value, slope = _slope_test(term, residuals[used], weights)
            # A solver's runs are so exact that any misfit at all would be significant.
            trifling = tests.exact and abs(slope) < LEAST_ASYMMETRY
            found.append((1.0 if trifling else p_value, space.symmetry[odd.argmax()]))
    if not found:
        return Diagnostic(NOT_RUN, "The rows lie on one side only, so the symmetry is assumed.")
    least, flip = min(found)
    p_value = min(1.0, least * len(found))
    if p_value >= SYMMETRY_LEVEL:
        return Diagnostic(PASSED, "The rows do not contradict the symmetry.", p_value=p_value)
    names = listed(space.names[column] if space.names else f"column {column}" for column in flip)
    failure = Diagnostic.failure(
        f"The rows contradict the symmetry: the strength changes with the sign of {names}. The "
        "envelope is too large on the weaker side.",
        "Leave that symmetry out.",
    )
    return replace(failure, p_value=p_value)


def _slope_test(x: FloatArray, y: FloatArray, weights: FloatArray) -> tuple[float, float]:
    """The two-sided p-value of the slope of y on x, and that slope. Weights count rows."""
    (xx, xy), (_, yy) = np.cov(x, y, aweights=weights)
    df = weights.sum() - 2
    t = xy * np.sqrt(df / max(xx * yy - xy**2, 1e-300))
    return float(2 * special.stdtr(df, -abs(t))), float(xy / xx)


def load_or_condition(
    space: LoadSpace, tests: Tests, unit: Callable[[str], str | None] | None = None
) -> dict[str, Diagnostic]:
    """Check each load's name, unit and number of levels. ``unit`` gives units that names lack."""
    if tests.points is None:
        return {}
    columns, names = space.loads.tolist(), space.names
    found = _lookalikes(tests, columns, names, unit) if len(columns) > 1 else []
    if not found:
        return {LOAD_OR_CONDITION: Diagnostic(PASSED, "No load looks like a condition.")}
    chosen = [condition.column for condition in space.conditions] + found[: len(columns) - 1]
    keys = [names[j] for j in chosen] if names else chosen
    subject = listed(names[j] for j in found) if names else f"Column {', '.join(map(str, found))}"
    if len(found) > 1:
        verbs = "are taken for loads, but look like conditions"
    else:
        verbs = "is taken for a load, but looks like a condition"
    failure = Diagnostic.failure(
        f"{subject} {verbs}. A reserve factor scales every load, and takes less of it to be safer.",
        f"If so, set conditions={keys}.",
        f"If so, add {option('conditions', *map(str, keys))} (conditions in a study file).",
    )
    return {LOAD_OR_CONDITION: failure}


def _lookalikes(
    tests: Tests,
    columns: list[int],
    names: tuple[str, ...] | None,
    unit: Callable[[str], str | None] | None,
) -> list[int]:
    points = np.asarray(tests.points)
    titles = {j: split_unit(names[j]) if names else ("", None) for j in columns}
    if names and unit:
        titles = {j: (names[j], unit(names[j])) for j in columns}
    forces = any(is_load_unit(own) for _, own in titles.values())
    levels = {j: _levels(points[:, j]) for j in columns}
    few = min(FEW_LEVELS, len(points) / ROWS_A_LEVEL, max(levels.values()) / 2)
    return [
        j
        for j, title in titles.items()
        if names_condition(*title, beside_forces=forces)
        or (1 < levels[j] <= few and j not in tests.held and not names_load(*title))
    ]


def _levels(column: FloatArray) -> int:
    """How many distinct values there are; with many, only enough to show that."""
    first = len(np.unique(column[:1000]))
    return first if first > 2 * FEW_LEVELS else len(np.unique(column))
