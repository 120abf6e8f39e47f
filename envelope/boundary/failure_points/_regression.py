"""Bayesian regression of log strength, averaged over its scatter σ and its amplitudes.

They are integrated on a grid of their logarithms. The likelihood is made Gaussian along a *ridge*,
which is a few values of σ with the amplitudes that are likely there. The rest is linear algebra.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from envelope.boundary.failure_points._gaussian import Gaussian, Quadratic, batches, condition
from envelope.boundary.failure_points._likelihood import Observations, unsettled
from envelope.boundary.failure_points._posterior import STEP, Posterior, blend
from envelope.boundary.failure_points._priors import SCATTER_RANGE, Prior
from surrogates.base._families import LOGNORMAL, Family
from surrogates.base._typing import FloatArray, IntArray

_NEGLIGIBLE = 7.0  # the fall in log weight at which a combination of amplitudes is left out
_DROPS = (9.0, 14.0)  # in log weight, at the ends of another family's span of σ
_NORMAL_LIMITS = (-2.0, 0.0)  # the most for the ends of log σ: beyond 1, much strength is negative
_BETWEEN_ANCHORS = 4.0  # the most that the log weight rises there; more is a spline ringing
_MOST_GAIN = 5.0  # in log evidence a specimen, of one family over the lognormal; more is an error
_HOPELESS = 20.0
_BINS = 40

# The log likelihood at some nodes, each of which has the σ of the given row of a ridge.
_Likelihood = Callable[[IntArray, FloatArray], Quadratic]


class _Survey(NamedTuple):
    """Where the posterior lies: the span of each axis, and a ridge."""

    span: FloatArray  # (1 + h, 2)
    ridge: FloatArray  # (k, 1 + h) nodes

    def at(self, axis: FloatArray) -> FloatArray:
        """The ridge at other values of log σ."""
        return np.column_stack([axis, blend(axis, self.ridge[:, 0]) @ self.ridge[:, 1:]])


class Regression:
    """The posterior under each family. That of the lognormal shows the others where to look."""

    def __init__(self, data: Observations, prior: Prior) -> None:
        self.data, self.prior = data, prior
        self._span = np.log([SCATTER_RANGE, *(each.limits for each in prior.amplitudes)])
        self._drops, self._counts = (9.0, 25.0), (32, 20)
        if prior.replicates:
            logs = data.utilisation.y[data.broke]
            self._span[0] = np.log(logs.std()) + np.array([-4.0, 36.0])
            self._drops = (25.0, 40.0)
            self._counts = (240, 48) if len(logs) < 10 else (96, 24)  # few give σ a long tail

    def posterior(self, family: Family) -> Posterior:
        """Return the posterior. Another family's span of σ is mended until it holds its peak."""
        if family == LOGNORMAL:
            return self._lognormal[0]
        _, log_weight, axis = self._lognormal
        limits = np.minimum(self._span[0], np.inf if family.logarithmic else _NORMAL_LIMITS)
        span = np.array(_holding(axis, log_weight, _DROPS))
        span = np.minimum(span, limits[1] - np.array([1.0, 0.0]))
        for _ in range(8):
            axis = _evenly(span, self._counts[1])
            likelihood, log_weight = self._along(family, self._survey.at(axis), 0.1)
            cut = (log_weight[[0, -1]] > log_weight.max() - 6) & [
                span[0] > limits[0],
                span[1] < limits[1],
            ]
            held = np.array(_holding(axis, log_weight, _DROPS))
            if not cut.any() and np.ptp(held) > 0.4 * np.ptp(span):
                break
            span = np.where(cut, (held + np.ptp(span) * np.array([-1, 1])).clip(*limits), held)
        # Far from the peak the sites are matched to nonsense, and must not leave the ridge.
        first, last = np.searchsorted(axis, _holding(axis, log_weight, (_HOPELESS, _HOPELESS)))
        first += log_weight[first] < log_weight.max() - 2 * _HOPELESS and last - first > 2
        posterior = self._integrate(
            axis[first : last + 1], lambda rows, nodes: likelihood(rows + first, nodes)
        )[0]
        gain = posterior.log_evidence - self._lognormal[0].log_evidence
        if not gain < _MOST_GAIN * len(self.data.broke):
            raise unsettled(family)
        return posterior

    @cached_property
    def _lognormal(self) -> tuple[Posterior, FloatArray, FloatArray]:
        """The lognormal posterior, and the log weights along its axis of log σ, and that axis."""
        axis = _evenly(self._survey.span[0], self._counts[0])
        tolerance = 1e-3 if self.prior.replicates else 1e-2
        likelihood = (
            self._by_node(tolerance) or self._along(LOGNORMAL, self._survey.at(axis), tolerance)[0]
        )
        return (*self._integrate(axis, likelihood), axis)

    @cached_property
    def _survey(self) -> _Survey:
        """Narrow the spans on coarse grids, which vary one amplitude at a time."""
        typical = np.log([[1.0, *(each.typical for each in self.prior.amplitudes)]])
        survey = _Survey(self._span, typical)
        for _ in range(8):
            ridge, span = survey.at(_evenly(survey.span[0], 11)), survey.span.copy()
            likelihood = self._by_node(0.3) or _rows_of(self._matched(LOGNORMAL, ridge, 0.3))
            for place, amplitude in enumerate(self.prior.amplitudes, 1):
                values = _evenly(span[place], amplitude.nodes - 1)
                log_weights = self._arm(likelihood, ridge, place, values)
                ridge[:, place] = special.softmax(log_weights, axis=1) @ values
                span[place] = _holding(values, log_weights.max(axis=0), (6.0, 6.0))
            span[0] = _holding(ridge[:, 0], log_weights.max(axis=1), self._drops)
            settled = np.all(np.ptp(span, axis=1) > 0.65 * np.ptp(survey.span, axis=1))
            survey = _Survey(span, ridge)
            if settled:
                break
        return survey

    def _matched(self, family: Family, nodes: FloatArray, tolerance: float) -> Quadratic:
        precision = self.prior.precision(nodes)
        return self.data.quadratic(family, np.exp(nodes[:, 0]), precision, tolerance)

    def _by_node(self, tolerance: float) -> _Likelihood | None:
        """The lognormal likelihood matched at every node, where that matters and is cheap.

        A run-out bounds the strength on one side only, so its site leans on the prior.
        """
        if self.data.broke.all() or len(self.prior.amplitudes) > 1:
            return None
        return lambda _, nodes: self._matched(LOGNORMAL, nodes, tolerance)

    def _along(
        self, family: Family, ridge: FloatArray, tolerance: float
    ) -> tuple[_Likelihood, FloatArray]:
        """The likelihood matched along a ridge, or between anchors on it, and its log weights."""
        axis = ridge[:, 0]
        count = max(4, int(np.ptp(axis) / STEP) + 2)
        direct = self.data.is_gaussian(family) or count >= len(axis)
        anchors = ridge if direct else self._survey.at(np.linspace(axis[0], axis[-1], count))
        found = self._matched(family, anchors, tolerance)
        log_weight = self._log_weights(_rows_of(found), np.arange(len(anchors)), anchors)
        if not direct:
            mix = blend(axis, anchors[:, 0]) * np.exp(2 * (anchors[:, 0] - axis[:, None]))
            found = Quadratic(0 * axis, mix @ found.pull, np.tensordot(mix, found.precision, 1))
            highest = np.where(mix > 0, log_weight, -np.inf).max(axis=1) + _BETWEEN_ANCHORS
            log_weight = np.minimum(
                interpolate.CubicSpline(anchors[:, 0], log_weight)(axis), highest
            )
            rest = self._log_weights(_rows_of(found), np.arange(len(axis)), ridge)
            found = found._replace(constant=log_weight - rest)
        return _rows_of(found), log_weight

    def _fits(
        self, likelihood: _Likelihood, rows: IntArray, nodes: FloatArray
    ) -> Iterator[Gaussian]:
        """The posterior at each node, in batches, with the node's prior in its evidence."""
        for part in batches(len(rows), len(self.prior.owners) ** 2):
            fit = condition(likelihood(rows[part], nodes[part]), self.prior.precision(nodes[part]))
            yield fit._replace(log_evidence=fit.log_evidence + self.prior.log_density(nodes[part]))

    def _log_weights(
        self, likelihood: _Likelihood, rows: IntArray, nodes: FloatArray
    ) -> FloatArray:
        return np.concatenate([fit.log_evidence for fit in self._fits(likelihood, rows, nodes)])

    def _arm(
        self, likelihood: _Likelihood, ridge: FloatArray, place: int, values: FloatArray
    ) -> FloatArray:
        """The (k, len(values)) log weights as one amplitude leaves the ridge."""
        rows = np.arange(len(ridge)).repeat(len(values))
        nodes = ridge[rows]
        nodes[:, place] = np.tile(values, len(ridge))
        return self._log_weights(likelihood, rows, nodes).reshape(len(ridge), -1)

    def _grid(self, axis: FloatArray, likelihood: _Likelihood) -> tuple[IntArray, FloatArray]:
        """The nodes and their rows, less the combinations of amplitudes that are unlikely."""
        # Replicates say next to nothing of the roughness, so few nodes follow its prior.
        counts = [4] if self.prior.replicates else [each.nodes for each in self.prior.amplitudes]
        axes = [axis, *map(_evenly, self._survey.span[1:], counts)]
        places = np.array(list(product(*(range(len(each)) for each in axes))))
        if len(axes) > 2:
            fall = np.zeros(len(places))
            for place in range(1, len(axes)):
                arm = self._arm(likelihood, self._survey.at(axis), place, axes[place])
                fall += (arm.max(axis=1, keepdims=True) - arm)[places[:, 0], places[:, place]]
            places = places[fall < _NEGLIGIBLE]
        columns = [each[place] for each, place in zip(axes, places.T, strict=True)]
        return places[:, 0], np.column_stack(columns)

    def _integrate(self, axis: FloatArray, likelihood: _Likelihood) -> tuple[Posterior, FloatArray]:
        """The posterior, and the log weight of each value of σ within a batch."""
        rows, nodes = self._grid(axis, likelihood)
        total, step, log_weights = self.prior.log_total_scatter(nodes), axis[1] - axis[0], []

        def masses() -> Iterator[Gaussian]:
            for fit in self._fits(likelihood, rows, nodes):
                log_weights.append(fit.log_evidence)
                yield fit._replace(log_evidence=fit.log_evidence + np.log(step))

        bins = axis
        if not np.array_equal(total, nodes[:, 0]):  # as close as the axis at first, then wider
            reach = np.linspace(min(_BINS * step, np.ptp(total)), np.ptp(total), _BINS + 1)
            bins = total.min() + np.linspace(0, 1, _BINS + 1) * reach
        sizes = np.column_stack([np.exp(nodes[:, 0]), self.prior.sizes(nodes)])
        posterior = Posterior.pooled(masses(), sizes, total, bins)
        starts = np.searchsorted(rows, range(len(axis)))
        return posterior, np.logaddexp.reduceat(np.concatenate(log_weights), starts)


def _evenly(span: FloatArray, count: int) -> FloatArray:
    return np.linspace(span[0], span[1], count)


def _rows_of(likelihood: Quadratic) -> _Likelihood:
    return lambda rows, _: likelihood.take(rows)


def _holding(
    axis: FloatArray, log_weight: FloatArray, drops: tuple[float, float]
) -> tuple[float, float]:
    """The nodes just beyond those within ``drops`` of the peak, below it and above it."""
    first = np.flatnonzero(log_weight > log_weight.max() - drops[0])[0]
    last = np.flatnonzero(log_weight > log_weight.max() - drops[1])[-1]
    return axis[max(first - 1, 0)], axis[min(last + 1, len(axis) - 1)]
