"""The basis value at any condition within the tests, by regression with random batches.

This is the model of CMH-17-1G's regression method: y = x·θ + a batch's offset + scatter, with both
random parts normal. The bound is x·θ̂ − T·S, with θ̂ from ordinary least squares and S² the estimated
variance of a specimen from a new batch. T is exact when batches do not differ. As in Vangel's
factor for one condition, to which it reduces, T then moves in step with the standard error of x·θ̂
towards its value for batches that hold all of the variance.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from envelope.coupons import _diagnostics as check
from envelope.coupons._basis_result import BasisValue, Profile, warn_if_not_positive
from envelope.coupons._bounds import normal_factor, require_positive
from envelope.coupons._conditions import cell_rows, described, read_conditions, tested_point
from envelope.coupons._coupon_sample import CouponSample
from envelope.coupons._statistics import free_batches, indicators, residuals
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray, IntArray
from surrogates.base._validation import check_count

DIAGNOSTICS = (
    "positive_values",
    "outliers",
    "normal_fit",
    "trend",
    "equal_variance",
    "number_of_batches",
    "number_of_specimens",
)
_GRID = 41


def regression_basis(
    sample: CouponSample,
    conditions: Any,
    at: Any,
    degree: int,
    logarithmic: bool,
    level: tuple[float, float],
    accepted: Collection[str],
) -> BasisValue:
    """Regress the strengths, or their logs, on the conditions, and bound them ``at`` one."""
    if sample.run_out.any():
        raise ValueError(
            "A regression on conditions cannot use run-outs. Test those specimens to failure, or "
            "analyse each condition alone."
        )
    if logarithmic:
        require_positive(sample, "A lognormal distribution")
    y = np.log(sample.values) if logarithmic else sample.values
    space, points = read_conditions(conditions, len(y))
    point = tested_point(space, at)
    design, (target,) = _designs(space, points, point, degree)
    inverse = np.linalg.pinv(design, rcond=1e-10)
    weights, fitted = target @ inverse, design @ (inverse @ y)
    if not np.allclose(weights @ design, target, atol=1e-6):
        raise ValueError(
            f"The conditions changed together in the tests, so their effects at {described(at)} "
            "cannot be told apart. Leave one of them out, or test that combination."
        )
    batches = list(sample.batches.values())
    mean, (std, factor, n_batches) = float(weights @ y), _bound(y, design, weights, batches, level)
    moved = mean + y - fitted  # each strength, moved along the trend to the conditions asked for
    cells, bends = cell_rows(space, points), _bends(space, points, degree)
    free = min(n_batches, free_batches(design, cells, batches))
    found = {
        "positive_values": check.positive_values(sample.values),
        "outliers": check.outliers(moved, {"": np.arange(len(y))}, shown=sample.values),
        "normal_fit": check.fit(moved, "normal"),
        "trend": replace(
            check.trend(y, design, cells, batches, bends),
            remedy="Raise degree, or analyse each condition alone.",
            command_remedy="Raise --degree, or analyse each condition alone.",
        ),
        "equal_variance": check.equal_variance([moved[rows] for rows in cells], "conditions"),
        "number_of_batches": check.enough_batches(free, level[0]),
        "number_of_specimens": check.enough_specimens(len(y), level[0]),
    }
    diagnostics = check.accept(found, accepted)
    check.warn_of_failures(diagnostics)

    restore = np.exp if logarithmic else np.asarray
    value, prefix = float(restore(mean - factor * std)), "log_" if logarithmic else ""
    warn_if_not_positive(value)
    shape = "a straight line" if degree == 1 else f"a polynomial of degree {degree}"
    shape = shape if any(c.words is None for c in space.conditions) else "a mean for each word"
    reason = f"At {described(at)}, from {shape} in {', '.join(space.names or ())}"
    reason += ", for a specimen from a new batch." if n_batches > 1 else "."
    parameters = {f"{prefix}mean": mean, f"{prefix}std": std, "factor": factor}
    shown, outliers = replace(sample, values=restore(moved)), found["outliers"].positions
    method = f"{prefix}regression"
    profile = partial(_profile, y, space, points, point, degree, batches, level, logarithmic)
    return BasisValue(
        value, method, reason, *level, len(y), parameters, diagnostics, shown, outliers, profile
    )


def _profile(
    y: FloatArray,
    space: LoadSpace,
    points: FloatArray,
    point: FloatArray,
    degree: int,
    batches: Sequence[IntArray],
    level: tuple[float, float],
    logarithmic: bool,
) -> Profile | None:
    """The mean and the bound along the first numeric condition, for a plot."""
    along = next((c for c in space.conditions if c.words is None and len(c.tested) > 1), None)
    if along is None:
        return None
    x, grid = points[:, along.column], np.linspace(along.tested[0], along.tested[-1], _GRID)
    targets = np.repeat(point, _GRID + len(y), axis=0)
    targets[:, along.column] = np.concatenate([grid, x])
    design, terms = _designs(space, points, targets, degree)
    inverse = np.linalg.pinv(design, rcond=1e-10)
    slopes, weights = inverse @ y, terms[:_GRID] @ inverse
    known = space.tested(targets[:_GRID]) & np.isclose(
        weights @ design, terms[:_GRID], atol=1e-6
    ).all(axis=1)
    mean = np.where(known, weights @ y, np.nan)
    bound = mean - [np.prod(_bound(y, design, own, batches, level)[:2]) for own in weights]
    curves = y + (terms[_GRID:] - design) @ slopes, mean, bound
    moved, mean, bound = map(np.exp, curves) if logarithmic else curves
    others = {c.name: c.decoded(point[:, c.column])[0] for c in space.conditions if c is not along}
    at = float(point[0, along.column])
    return Profile(along.name, at, described(others), x, moved, grid, mean, bound)


def _designs(
    space: LoadSpace, points: FloatArray, targets: FloatArray, degree: int
) -> tuple[FloatArray, FloatArray]:
    """The terms at the coupons and at the targets: powers of each number, and a mean a word."""
    degree = check_count(degree, "degree")
    numeric = [c for c in space.conditions if c.words is None and len(c.tested) > 1]
    if degree > 1 and all(len(c.tested) <= degree for c in numeric):
        raise ValueError(
            f"A degree of {degree} needs a numeric condition with at least {degree + 1} tested "
            "levels. Lower the degree."
        )
    settings = space.settings(np.vstack([points, targets]))
    columns = [np.ones((len(settings), 1))]
    for condition, values in zip(space.conditions, settings.T, strict=True):
        if condition.words is None:
            highest = min(degree, len(condition.tested) - 1)
            columns.append(np.polynomial.legendre.legvander(values, highest)[:, 1:])
        else:
            columns.append(values[:, None] == condition.tested[1:])
    terms = np.hstack(columns)
    return terms[: len(points)], terms[len(points) :]


def _bends(space: LoadSpace, points: FloatArray, degree: int) -> FloatArray:
    """What the trend most likely lacks: the next power of each number, and products of pairs."""
    own = [
        values[:, None] if c.words is None else 1.0 * (values[:, None] == c.tested[1:])
        for c, values in zip(space.conditions, space.settings(points).T, strict=True)
    ]
    products = [
        first * column[:, None] for first, other in combinations(own, 2) for column in other.T
    ]
    return np.hstack([*(terms ** (degree + 1) for terms in own), *products])


def _bound(
    y: FloatArray,
    design: FloatArray,
    weights: FloatArray,
    batches: Sequence[IntArray],
    level: tuple[float, float],
) -> tuple[float, float, int]:
    """S, T, and the number of batches that are not spent on the trend."""
    total, within = residuals(y, design), residuals(y, design, batches)
    if total.dof < 1 or total.squares <= (1e-12 * np.abs(y).max()) ** 2:
        raise ValueError(
            f"The trend passes through all {len(y)} strengths, so they show no scatter. Test "
            "more coupons at each condition, or lower the degree."
        )
    error = float(np.linalg.norm(weights))
    independent = normal_factor(error**-2, *level, dof=total.dof)
    n_batches = total.dof - within.dof + 1 if batches else 0
    if n_batches < 2 or within.dof < 1:
        return float(np.sqrt(total.squares / total.dof)), independent, n_batches

    # Henderson's estimate of the variance between batches, and Satterthwaite's degrees of freedom.
    members = indicators(batches, len(y))
    seen = members.T @ (members - design @ np.linalg.lstsq(design, members, rcond=1e-10)[0])
    scatter = within.squares / within.dof
    between = max(total.squares - total.dof * scatter, 0.0) / np.trace(seen)
    share = between / (between + scatter)
    batch_error = float(np.linalg.norm(weights @ members))
    batched = normal_factor(batch_error**-2, *level, dof=np.trace(seen) ** 2 / np.sum(seen**2))
    actual = np.sqrt(share * batch_error**2 + (1 - share) * error**2)
    # How far the actual standard error lies from ``error`` towards ``batch_error``, from 0 to 1.
    part = share * (batch_error + error) / (actual + error)
    factor = independent + part * (batched - independent)
    return float(np.sqrt(between + scatter)), factor, n_batches
