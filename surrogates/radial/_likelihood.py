"""What a test says of strength: four likelihoods of one model.

A part breaks when its log utilisation f = log(load / median strength), which rises along the load
path, reaches the part's own strength. With F the distribution function of the scatter, a test has
the likelihood (Meeker and Escobar 1998, Statistical Methods for Reliability Data, chapter 2)

    1 − F(f)              if the part survived,
    F(f)                  if it had failed by this load,
    F(f) − F(f − rise)    if it failed during a step in which f grew by ``rise``,
    F′(f) · rise          if it failed at this load, where ``rise`` is the rate of f along the path.

On a ray the rise is known. On any other path, as when a load is held, it depends on the slope of
the envelope. Without that factor a boundary could run along a row of specimens at no cost.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from surrogates.base._families import LOGNORMAL, Family
from surrogates.base._links import Terms
from surrogates.base._typing import BoolArray, FloatArray, IntArray

SAME = 1e-9  # directions and log loads this close differ by rounding alone

# Limits on the Gaussian that stands in for a likelihood. See `Predictions.terms`.
_SUREST = 1 - 1e-9  # the Pf up to which quadrature is trusted
_HIGHEST_DENSITY = 0.5  # of any family, for a scatter of 1
_OVERSHOOT = 1.5  # by which the Gaussian's log may pass the greatest log likelihood
_NARROWEST = 0.1  # its least width, as a share of the scatter
_LEAST_CURVATURE = 0.1  # for a step, whose likelihood is flat in the middle if the step is long
_NUDGE = 1e-5  # in log σ, for a difference quotient

# The comparison of families. See `Predictions.log_evidence`.
_REFIT_STD = np.array([0.5, 0.3])  # prior sd of a family's location, in scatters, and of its log σ
_CERTAIN = 6.0  # standard deviations from the boundary, on the side of the outcome
_BINS_A_STD = 8
# The least chance of surviving any load. Weibull's upper tail is so thin that one wrong row would
# otherwise rule it out, and with it the cautious lower tail.
_STRAY_SURVIVOR = 1e-3


class _Table:
    """A dataclass whose fields all have one entry a row."""

    def take(self: Any, rows: Any) -> Any:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(frozen=True)
class Observations(_Table):
    """One row a part. Loads are measured from the origin."""

    rays: FloatArray  # (n, n_loads) at the end of the test
    settings: FloatArray  # (n, k) its conditions
    failed: BoolArray
    exact: BoolArray  # it failed at that very load, and not somewhere within its last step
    path: FloatArray  # (n, n_loads) the last step, or for an exact failure the loads that rose
    weights: FloatArray  # how many parts gave this result
    batch: IntArray
    row: IntArray  # its place in the user's table

    @classmethod
    def of_outcomes(
        cls, rays: FloatArray, settings: FloatArray, failed: BoolArray, **others: Any
    ) -> Self:
        """Parts that were each loaded in one step from the origin, unless ``others`` differ."""
        count = len(rays)
        exact, batch = np.zeros(count, dtype=bool), np.zeros(count, dtype=np.intp)
        plain = cls(rays, settings, failed, exact, rays, np.ones(count), batch, np.arange(count))
        return replace(plain, **{name: v for name, v in others.items() if v is not None})

    def __len__(self) -> int:
        return len(self.failed)

    def scaled(self, unit: FloatArray, columns: IntArray | slice = slice(None)) -> Self:
        """Return them with the loads in another order, and then divided by ``unit``."""
        return replace(self, rays=self.rays[:, columns] / unit, path=self.path[:, columns] / unit)

    def as_outcomes(self) -> Self:
        """Return them followed by each last step that was survived, as a row of its own."""
        if not len(steps := np.flatnonzero(self.bracketed)):
            return self
        both = self.take(np.r_[: len(self), steps])
        both.rays[len(self) :] -= self.path[steps]
        both.failed[len(self) :] = False
        return both

    def merged(self) -> Self:
        """Return them sorted, with the rows that repeat merged into one."""
        if not len(self):
            return self
        path = [*self.path.T, self.exact] if self.located.any() else []
        keys = np.array([self.batch, *path, self.failed, *self.settings.T, *self.rays.T])
        order = np.lexsort(keys)
        first = np.flatnonzero(np.append(True, np.diff(keys[:, order]).any(axis=0)))
        return replace(self.take(order[first]), weights=np.add.reduceat(self.weights[order], first))

    @cached_property
    def bracketed(self) -> BoolArray:
        """The parts that failed between two loads."""
        return self.failed & ~self.exact & (self.path != self.rays).any(axis=1)

    @property
    def located(self) -> BoolArray:
        """The parts whose failure load is known, exactly or to within a step."""
        return self.exact | self.bracketed

    @property
    def held(self) -> BoolArray:
        """Which loads of each failed part stood still while others rose."""
        return (self.path == 0) & (self.rays != 0) & self.failed[:, None]

    @cached_property
    def off_ray(self) -> BoolArray:
        """The failed parts whose path does not run along their ray."""
        off_ray = self.located
        rays, path = self.rays[off_ray], self.path[off_ray]
        along = np.sum(path * rays, axis=1, keepdims=True) / np.sum(rays**2, axis=1, keepdims=True)
        aside = np.linalg.norm(path - along * rays, axis=1)
        off_ray[off_ray] = aside > SAME * np.linalg.norm(path, axis=1)
        return off_ray


@dataclass(frozen=True)
class Predictions(_Table):
    """Each test's result, beside the normal distribution of its f that the other tests imply."""

    failed: BoolArray
    exact: BoolArray
    rise: FloatArray  # of f over the last step; inf for any other kind of result
    weights: FloatArray
    mean: FloatArray
    variance: FloatArray
    scatter: FloatArray  # σ, as a standard deviation of log strength

    @property
    def located(self) -> BoolArray:
        return self.exact | np.isfinite(self.rise)

    def terms(self, family: Family) -> FloatArray:
        """Return each log likelihood averaged over f, and its slope and curvature in the mean.

        The Gaussian that matches them is also used away from here. In a straight tail it would
        rise without end, so it is made to peak near the greatest value that the likelihood has.
        """
        value, slope, curvature = terms = self._averaged(family)
        bracketed, variance, scatter = np.isfinite(self.rise), self.variance, self.scatter
        rise, density = np.where(bracketed, self.rise, 0.0), _HIGHEST_DENSITY / scatter
        greatest = np.where(bracketed, np.minimum(density * rise, 1.0), 1.0)
        room = np.maximum(np.log(np.where(self.exact, density, greatest)) - value, 0.0)
        flattest = slope**2 / (2 * (room + _OVERSHOOT))
        flattest += bracketed * _LEAST_CURVATURE / (variance + scatter**2 + rise**2)
        sharpest = 1 / (variance + _NARROWEST**2 * (scatter**2 + rise**2 / 12))
        terms[2] = np.minimum(np.maximum(curvature, flattest), sharpest)
        return terms

    def scatter_terms(self, family: Family, terms: FloatArray) -> Terms:
        """Return how each result bears on log σ, given its `terms`.

        These are the slope of its log likelihood in log σ, the change in f that acts on it as a
        unit fall of log σ does, and the further information that a located failure holds.
        """
        value, slope, curvature = terms
        total = self.scatter**2 + self.variance
        if family == LOGNORMAL and not np.isfinite(self.rise).any():  # by the heat equation
            score = self.scatter**2 * (slope**2 - curvature)
        else:
            wider = replace(self, scatter=self.scatter * (1 + _NUDGE))
            score = (wider._averaged(family)[0] - value) / _NUDGE
        share = self.scatter**2 / total
        equivalent = self.mean * share
        if not family.logarithmic:
            equivalent = -np.expm1(-np.maximum(equivalent, -1.0))
        return score, equivalent, self.located * (np.minimum(curvature * total, 1.0) * share) ** 2

    def tail(self, family: Family, *, weak: bool) -> FloatArray:
        """Return the chance of a part at least as weak as each one, or at least as strong."""
        survived = self.mean - np.where(np.isfinite(self.rise), self.rise, 0.0)
        scale = self.scatter / family.std
        f = (self.mean if weak else survived) + family.quantile(0.5, scale)
        log_chance = family.averaged(Family.outcome_terms, f, self.variance, scale, np.array(weak))
        known = self.failed if weak else self.located | ~self.failed
        return np.where(known, np.exp(log_chance[0]), 1.0)

    def log_evidence(self, family: Family) -> float:
        """Return the leave-one-out log likelihood of a family, with its best location and scatter.

        No prediction uses its own result, so their product judges any family without a new fit
        (Geisser and Eddy 1979). The two parameters are found by Fisher scoring.
        """
        rows = self._binned
        floor = np.where(rows.failed, -np.inf, np.log(_STRAY_SURVIVOR))
        change, best = np.zeros(2), -np.inf
        for _ in range(6):
            mean, scatter = rows.mean + change[0] * rows.scatter, rows.scatter * np.exp(change[1])
            moved = replace(rows, mean=mean, scatter=scatter)
            value, slope, curvature = terms = moved.terms(family)
            score, equivalent, further = moved.scatter_terms(family, terms)
            weights = rows.weights * special.expit(value - floor)
            columns = np.array([rows.scatter, -equivalent])
            gradient = np.array([slope * rows.scatter, score]) @ weights - change / _REFIT_STD**2
            information = (columns * (weights * curvature)) @ columns.T + np.diag(_REFIT_STD**-2)
            information[1, 1] += weights @ further
            step = np.linalg.solve(information, gradient)
            gain = gradient @ step / 2
            total = (
                rows.weights @ np.logaddexp(value, floor) - np.sum((change / _REFIT_STD) ** 2) / 2
            )
            best = max(best, total + min(gain, 0.5))
            if gain < 0.5:
                break
            change += step / max(1.0, 2 * np.abs(step).max())
        return float(best)

    @cached_property
    def _binned(self) -> Self:
        """The rows that are not certain, with those outcomes pooled that are nearly alike."""
        total = self.scatter**2 + self.variance
        score = np.where(self.failed, 1.0, -1.0) * self.mean / np.sqrt(total)
        kept = (score < _CERTAIN) | self.located
        if not kept.any():
            return self
        rows = self.take(kept)
        key = np.where(rows.located, np.arange(1, len(rows.mean) + 1), 0)
        shares = np.array([score, self.variance / total])[:, kept] * _BINS_A_STD
        for measure in (*shares, 4 * np.log(rows.scatter), rows.failed):
            level = np.round(measure).astype(np.intp)
            key = key * (np.ptp(level) + 1) + level - level.min()
        _, first, place = np.unique(key, return_index=True, return_inverse=True)
        counts = np.bincount(place, rows.weights)
        means = {
            name: np.bincount(place, rows.weights * getattr(rows, name)) / counts
            for name in ("mean", "variance", "scatter")
        }
        return replace(rows.take(first), weights=counts, **means)

    def _averaged(self, family: Family) -> FloatArray:
        bracketed, scale = np.isfinite(self.rise), self.scatter / family.std
        f, past = self.mean, np.zeros(len(scale))
        if family != LOGNORMAL:
            # Quadrature loses a part far up a short tail, so there the terms go on as a parabola.
            f = f + family.quantile(0.5, scale)
            reach = family.quantile(_SUREST, scale) + 3 * np.sqrt(self.variance)
            past = np.maximum(f - reach - np.where(bracketed, self.rise, 0.0), 0.0)
            f = f - past
        terms = np.empty((3, len(f)))
        for rows, kind, given in (
            (self.exact, Family.failure_terms, ()),
            (bracketed, Family.interval_terms, (self.rise,)),
            (~self.exact & ~bracketed, Family.outcome_terms, (self.failed,)),
        ):
            if rows.any():
                arguments = (part[rows] for part in (f, self.variance, scale, *given))
                terms[:, rows] = family.averaged(kind, *arguments)
        terms[0] += past * (terms[1] - past * terms[2] / 2)
        terms[1] -= past * terms[2]
        return terms


def rise_terms(
    mean: FloatArray, variance: FloatArray, power: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the terms of riseᵖ, averaged over a normal rise by Laplace's method, and its mode."""
    spread = power * variance
    far = (np.abs(mean) + np.sqrt(mean**2 + 4 * spread)) / 2
    mode = np.where(mean > 0, far, spread / far)
    sharpness = spread / mode**2
    value = power * (np.log(mode) - sharpness / 2) - np.log1p(sharpness) / 2
    return np.array([value, power / mode, power / (mode**2 + spread)]), mode
