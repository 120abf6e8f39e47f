"""The basis value at any condition within the tests, by regression with random batches.

This is the model of CMH-17-1G's regression method: y = x·θ + a batch's offset + scatter, with both
random parts normal. The bound is x·θ̂ − T·S, with θ̂ from ordinary least squares and S² the estimated
variance of a specimen from a new batch. T is exact when batches do not differ. As in Vangel's
factor for one condition, to which it reduces, T then moves in step with the standard error of x·θ̂
towards its value for batches that hold all of the variance.
"""

from collections.abc import Collection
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
from surrogates.base._typing import BoolArray, FloatArray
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
    space, points = read_conditions(conditions, len(sample.values))
    point = tested_point(space, at)
    model = _Regression(sample, space, points, check_count(degree, "degree"), logarithmic)
    y, design, batches = model.y, model.design, model.batches
    (weights,), (estimable,) = model.weights(point)
    if not estimable:
        raise ValueError(
            f"The conditions changed together in the tests, so their effects at {described(at)} "
            "cannot be told apart. Leave one of them out, or test that combination."
        )
    mean, (std, factor), n_batches = (
        float(weights @ y),
        model.bound(weights, level),
        model.n_batches,
    )
    moved = (
        mean + model.residuals
    )  # each strength, moved along the trend to the conditions asked for
    cells, bends = cell_rows(space, points), model.further_terms()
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

    value, prefix = float(model.restore(mean - factor * std)), "log_" if logarithmic else ""
    warn_if_not_positive(value)
    shape = "a straight line" if degree == 1 else f"a polynomial of degree {degree}"
    shape = shape if any(c.words is None for c in space.conditions) else "a mean for each word"
    reason = f"At {described(at)}, from {shape} in {', '.join(space.names or ())}"
    reason += ", for a specimen from a new batch." if n_batches > 1 else "."
    parameters = {f"{prefix}mean": mean, f"{prefix}std": std, "factor": factor}
    shown, outliers = replace(sample, values=model.restore(moved)), found["outliers"].positions
    method = f"{prefix}regression"
    profile = partial(model.profile, point, level)
    return BasisValue(
        value, method, reason, *level, len(y), parameters, diagnostics, shown, outliers, profile
    )


class _Regression:
    """The ordinary least-squares fit of y, and the tolerance bound at any conditions."""

    def __init__(
        self, sample: CouponSample, space: LoadSpace, points: FloatArray, degree: int, logs: bool
    ) -> None:
        self._numeric = [c for c in space.conditions if c.words is None and len(c.tested) > 1]
        if degree > 1 and all(len(c.tested) <= degree for c in self._numeric):
            raise ValueError(
                f"A degree of {degree} needs a numeric condition with at least {degree + 1} tested "
                "levels. Lower the degree."
            )
        self._space, self._points, self._degree = space, points, degree
        self.y = y = np.log(sample.values) if logs else sample.values
        self.restore = np.exp if logs else np.asarray
        self.design, self.batches = self._terms(points), list(sample.batches.values())
        self._inverse = np.linalg.pinv(self.design, rcond=1e-10)
        self.residuals = y - self.design @ (self._inverse @ y)
        self._total = residuals(y, self.design)
        self._within = residuals(y, self.design, self.batches)
        # A batch that the trend alone can fit does not count.
        self.n_batches = self._total.dof - self._within.dof + 1 if self.batches else 0

    def weights(self, targets: FloatArray) -> tuple[FloatArray, BoolArray]:
        """The weight of each y in the mean at each target, and whether the tests determine it."""
        terms = self._terms(targets)
        weights = terms @ self._inverse
        return weights, np.all(np.isclose(weights @ self.design, terms, atol=1e-6), axis=1)

    def bound(self, weights: FloatArray, level: tuple[float, float]) -> tuple[float, float]:
        """S and T for the mean that has these weights."""
        y, total, within = self.y, self._total, self._within
        if total.dof < 1 or total.squares <= (1e-12 * np.abs(y).max()) ** 2:
            raise ValueError(
                f"The trend passes through all {len(y)} strengths, so they show no scatter. Test "
                "more coupons at each condition, or lower the degree."
            )
        error = float(np.linalg.norm(weights))
        independent = normal_factor(error**-2, *level, dof=total.dof)
        if self.n_batches < 2 or within.dof < 1:
            return float(np.sqrt(total.squares / total.dof)), independent

        # Henderson's estimate of the variance between batches; Satterthwaite's degrees of freedom.
        members = indicators(self.batches, len(y))
        gram = members.T @ (members - self.design @ (self._inverse @ members))
        scatter = within.squares / within.dof
        between = max(total.squares - total.dof * scatter, 0.0) / np.trace(gram)
        share = between / (between + scatter)
        batch_error = float(np.linalg.norm(weights @ members))
        batched = normal_factor(batch_error**-2, *level, dof=np.trace(gram) ** 2 / np.sum(gram**2))
        actual = np.sqrt(share * batch_error**2 + (1 - share) * error**2)
        # How far the actual standard error lies from ``error`` towards ``batch_error``.
        part = share * (batch_error + error) / (actual + error)
        return float(np.sqrt(between + scatter)), independent + part * (batched - independent)

    def profile(self, point: FloatArray, level: tuple[float, float]) -> Profile | None:
        """The mean and the bound along the first numeric condition, for a plot."""
        if not self._numeric:
            return None
        along, space = self._numeric[0], self._space
        x = self._points[:, along.column]
        grid = np.linspace(x.min(), x.max(), _GRID)
        targets = np.repeat(point, _GRID + len(x), axis=0)
        targets[:, along.column] = np.concatenate([grid, x])
        weights, estimable = self.weights(targets[:_GRID])
        moved = self._terms(targets[_GRID:]) @ (self._inverse @ self.y) + self.residuals
        mean = np.where(space.tested(targets[:_GRID]) & estimable, weights @ self.y, np.nan)
        bound = mean - [np.prod(self.bound(own, level)) for own in weights]
        moved, mean, bound = map(self.restore, (moved, mean, bound))
        rest = {
            c.name: c.decoded(point[:, c.column])[0] for c in space.conditions if c is not along
        }
        at = float(point[0, along.column])
        return Profile(along.name, at, described(rest), x, moved, grid, mean, bound)

    def further_terms(self) -> FloatArray:
        """What the trend most likely lacks: the next power of each number, and pairs' products."""
        own, pairs = self._columns(self._points, 1), []
        for first, second in combinations(own, 2):
            pairs += [first * column[:, None] for column in second.T]
        return np.hstack([*(terms ** (self._degree + 1) for terms in own), *pairs])

    def _terms(self, points: FloatArray) -> FloatArray:
        return np.hstack([np.ones((len(points), 1)), *self._columns(points, self._degree)])

    def _columns(self, points: FloatArray, degree: int) -> list[FloatArray]:
        """For each condition: Legendre polynomials of a number, or an indicator of each word."""
        columns = []
        for c, values in zip(self._space.conditions, self._space.settings(points).T, strict=True):
            if c.words is None:
                highest = min(degree, len(c.tested) - 1)
                columns.append(np.polynomial.legendre.legvander(values, highest)[:, 1:])
            else:
                columns.append(1.0 * (values[:, None] == c.tested[1:]))
        return columns
