"""Strength along a ray: the contour of a fitted response, with the part's scatter about it.

A load has the fitted utilisation u, with the relative standard deviation v. Its true median log
reserve factor is μ, and parts scatter about that by σ:

    μ = −log u + v · c · t,
    σ² = (the scatter that the runs show)² + (the scatter that is given)².

The fit takes its own smoothness and amplitudes as known, so its errors are larger than v says. The
prior for them is Student's t on `ERROR_DF` degrees of freedom. Where the fit averages over scatter
their far tails are lighter: t then has the fit's own degrees of freedom, and c keeps the 95% point
where it was. Without scatter c is 1.

Student's t is a mixture of normals over their scale, and σ has a posterior. So on nodes of the two
this is a `RayPosterior`, whose calculation of a confidence every radial model shares. It depends
on the ray only through v. It is therefore solved once on a grid of v and Pf, and interpolated.
"""

from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from envelope.boundary.core import Crossing, PfOnRays, Source, StrengthPosterior
from envelope.boundary.margins._contour import SCORE, Contour, RegressorResponse
from surrogates.base._families import Family
from surrogates.base._gp import ERROR_DF
from surrogates.base._links import WEIGHTS
from surrogates.base._response import Residuals
from surrogates.base._thresholds import LEAST_SCATTER
from surrogates.base._typing import FloatArray, IntArray
from surrogates.radial._posterior import RayPosterior, below_median, mixture_quantile

# The table has a row for each normal score of Pf, and a column for each log v. It is solved at
# some of them, and errors too small to matter need few.
_SCORES = np.sinh(np.linspace(-np.arcsinh(37), np.arcsinh(7), 1025))
_LOG_ERRORS = np.linspace(np.log(1e-6), np.log(2), 193)
_SOLVED_SCORES, _SOLVED_LOG_ERRORS = _SCORES[::32], np.r_[_LOG_ERRORS[:72:24], _LOG_ERRORS[72::10]]
_WIDTHS = np.sinh(np.linspace(-19, 19, 115))  # from the median, where a predictive Pf is found
# The nodes of σ and of the scale of t, as normal scores of their distributions.
_SCATTER_SCORES, _SCALE_SCORES = np.linspace(-3.6, 3.6, 13), np.arange(-3.0, 7.0)
_LIMITS = np.array([-1e4, 1e4])  # of a log reserve factor, far beyond any in the table
_LEAST = 1e-7  # a scatter that keeps Pf continuous across the boundary of a part with none
_NEGLIGIBLE = 1e-3  # a node's weight, over the chance that a bound leaves
_RUNS_TO_MEET_KINKS = 30  # fewer may all miss the worst one, so the prior stands
# Runs seldom lie on a kink itself, so their largest error is taken at this upper confidence limit.
# On generated parts with corners, 0.5 left whole envelopes short of their confidence.
_WORST_ERROR_CONFIDENCE = 0.8
_MOST_DRAWS, _MOST_RESIDUALS = 1500, 5000


@dataclass(frozen=True)
class SeenScatter:
    """The posterior of the scatter that the runs show in the log failure load, on nodes."""

    total: FloatArray
    between: FloatArray  # its part that lies between batches
    weights: FloatArray
    skew: float  # times half the variance: how far the mean response is off the median

    @cached_property
    def typical(self) -> float:
        """The posterior median, or 0 if that is too small to be a part's."""
        median = float(self.at(np.zeros(1))[0])
        return median if median > LEAST_SCATTER else 0.0

    def at(self, scores: FloatArray) -> FloatArray:
        """The posterior quantiles at some normal scores."""
        order = np.argsort(self.total)
        order = order[self.weights[order] > 1e-7]
        middles = np.cumsum(self.weights[order]) - self.weights[order] / 2
        known, logs = special.ndtri(middles), np.log(self.total[order].clip(_LEAST))
        # Beyond the nodes the log goes on as it did over the last standard deviation.
        inner = np.interp([known[0] + 1, known[-1] - 1], known, logs)
        ends = logs[[0, -1]] + 10 * (logs[[0, -1]] - inner).clip(-0.3, 0.3)
        known = np.r_[known[0] - 10, known, known[-1] + 10]
        return np.exp(np.interp(scores, known, np.r_[ends[0], logs, ends[1]]))


@dataclass
class MarginPosterior(StrengthPosterior):
    """One mode's strength under one family."""

    contour: Contour
    family: Family
    seen: SeenScatter
    given: float  # a coefficient of variation
    residuals: Residuals
    df: float  # of t
    model_error: bool = True
    whole: bool = False  # its draws are for a confidence over the whole envelope
    _tables: dict[float | None, FloatArray] = field(default_factory=dict, init=False, repr=False)

    extrapolates = True

    @cached_property
    def log_evidence(self) -> float:
        return _log_evidence(self.family, self.residuals) if self.seen.typical else 0.0

    def crossing(self, points: FloatArray, pf: float, confidence: float | None) -> Crossing:
        log_utilisation, log_error = self._located(points)
        table = self._table(confidence)
        row, share = _place(special.ndtri(np.array(pf)), _SCORES)
        allowed = np.interp(
            log_error, _LOG_ERRORS, (1 - share) * table[row] + share * table[row + 1]
        )
        utilisation, std = self.contour.locate(points)
        with np.errstate(over="ignore"):
            # Where uncertainty alone ends a ray, no boundary has been found.
            return Crossing(np.exp(allowed - log_utilisation), utilisation >= std)

    def probability(self, points: FloatArray, confidence: float | None) -> FloatArray:
        return self.on_rays(points)(np.arange(len(points)), np.ones(1), confidence)

    def on_rays(self, points: FloatArray) -> PfOnRays:
        log_utilisation, log_error = self._located(points)
        columns, shares = _place(log_error, _LOG_ERRORS)

        def probability(
            rows: IntArray, multiples: FloatArray, confidence: float | None
        ) -> FloatArray:
            table, column, share = self._table(confidence), columns[rows], shares[rows]
            load = log_utilisation[rows] + np.log(multiples.clip(1e-300))

            def allowed(row: IntArray) -> FloatArray:
                return (1 - share) * table[row, column] + share * table[row, column + 1]

            low, step = np.zeros(len(load), dtype=np.intp), len(_SCORES) // 2
            while step:
                low += step * (allowed(low + step) <= load)
                step //= 2
            before, after = allowed(low), allowed(low + 1)
            rise = np.maximum(after - before, 1e-300)
            part = np.clip(load - before, 0, rise) / rise
            chance = special.ndtr(_SCORES[low] + part * (_SCORES[low + 1] - _SCORES[low]))
            return np.where(after <= load, 1.0, np.where(before > load, 0.0, chance))

        return probability

    def draws(
        self, points: FloatArray, pf: float | FloatArray, count: int, rng: np.random.Generator
    ) -> FloatArray:
        count = min(count, _MOST_DRAWS)
        distinct, places = np.unique(points, axis=0, return_inverse=True)
        scatter, median = self._scatter(rng.standard_normal((count, 1)))
        log_utilisation, log_error = self._located(distinct)
        if self.whole:
            runs = len(self.residuals.excess)
            scale = self._worst_error * np.sqrt(runs / rng.chisquare(runs, (count, 1)))
        else:
            scale = self._scale(rng.standard_normal((count, 1)))
        std = _log_std(log_error, scale)
        root = self.contour.correlation_root(distinct)
        errors = std * (rng.standard_normal((root.shape[1], count)).T @ root.T)
        medians = median + (errors - log_utilisation)[:, places.ravel()]
        return medians + below_median(self.family, pf, scatter)

    def jointly(self) -> Self:
        """Without scatter a whole envelope fails at its worst kink, whose size the runs show.

        Errors are then drawn as normal, on a scale that the largest residual sets.
        """
        own = not isinstance(self.contour.response, RegressorResponse)
        if self.seen.typical or not own or len(self.residuals.excess) < _RUNS_TO_MEET_KINKS:
            return self
        whole = copy(self)  # which shares the tables
        whole.whole = True
        return whole

    def without(self, source: Source) -> Self:
        if source == "model_error":
            return replace(self, model_error=False)
        within = np.sqrt(np.maximum(self.seen.total**2 - self.seen.between**2, 0.0))
        return replace(self, seen=replace(self.seen, total=within, between=0 * within))

    def _located(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Log u and log v. A load that a mode hardly feels gets a u in proportion to its error."""
        utilisation, std = self.contour.locate(points)
        if not self.model_error:
            std = np.zeros(len(std))
        with np.errstate(divide="ignore", invalid="ignore"):
            log_utilisation = np.maximum(np.log(utilisation), np.log(std) - _LOG_ERRORS[-1])
            return log_utilisation, np.fmax(np.log(std) - log_utilisation, _LOG_ERRORS[0])

    def _scatter(self, scores: FloatArray) -> tuple[FloatArray, FloatArray]:
        """σ at normal scores of its posterior, and the median log reserve factor at u = 1.

        A fit follows the mean of the scatter that the runs show. Of scatter that is given, a
        solver's part is the median one.
        """
        family, seen = self.family, self.seen
        given = family.std * family.scatter_for(self.given) if self.given else 0.0
        if not seen.typical:
            return np.hypot(seen.at(scores), given), np.zeros(scores.shape)
        # The variance of an estimated scatter goes with the kurtosis less 1, and the fit took 3.
        # Runs that miss a long tail show too little scatter, so the posterior widens upwards: it
        # keeps its place one standard deviation below the median. The batches' means are normal,
        # so the excess kurtosis goes with the square of the variance's share within a batch.
        within = 1 - np.average((seen.between / seen.total.clip(_LEAST)) ** 2, weights=seen.weights)
        widening = np.sqrt(1 + (family.link.kurtosis - 3) * within**2 / 2)
        scatter = np.hypot(seen.at((scores + 1) * widening - 1), given)
        median = family.quantile(0.5, scatter / family.std) - _mean_log(family, scatter)
        median += seen.skew * np.minimum(scatter, 0.3) ** 2 / 2
        return scatter, median * seen.typical**2 / (seen.typical**2 + self.given**2)

    def _scale(self, scores: FloatArray) -> FloatArray:
        """The standard deviation of c · t, at normal scores of the scale of t."""
        scale = np.sqrt(self.df / special.chdtri(self.df, special.ndtr(scores)))
        return scale * special.stdtrit(ERROR_DF, 0.95) / special.stdtrit(self.df, 0.95)

    @cached_property
    def _worst_error(self) -> float:
        """An upper confidence limit on the scale of normal errors, from the largest residual.

        It is at least the factor that gives a normal error the 95% point of the prior.
        """
        residuals = self.residuals
        errors = np.abs(residuals.excess / np.hypot(residuals.std, residuals.scatter))
        expected = special.ndtri((1 + (1 - _WORST_ERROR_CONFIDENCE) ** (1 / len(errors))) / 2)
        least = special.stdtrit(ERROR_DF, 0.95) / special.ndtri(0.95)
        return float(errors[~residuals.exceeded].max(initial=least * expected) / expected)

    @cached_property
    def _posterior(self) -> RayPosterior:
        """The posterior at u = 1, with a row for each solved column of the table."""
        scatter, median = self._scatter(_SCATTER_SCORES)
        _, kept, merged = np.unique(
            np.log(scatter).round(3), return_index=True, return_inverse=True
        )
        shares = np.bincount(merged, special.softmax(-(_SCATTER_SCORES**2) / 2))
        weights = (
            np.outer(special.softmax(-(_SCALE_SCORES**2) / 2), shares).ravel().astype(np.float64)
        )
        std = _log_std(
            _SOLVED_LOG_ERRORS[:, None], np.repeat(self._scale(_SCALE_SCORES), len(kept))
        )
        nodes = np.tile(kept, len(_SCALE_SCORES))
        mean = np.broadcast_to(median[nodes], std.shape)
        return RayPosterior(self.family, weights, scatter[nodes], mean, std**2)

    def _table(self, confidence: float | None) -> FloatArray:
        """The log reserve factor at u = 1, which rises from one row to the next."""
        if confidence not in self._tables:
            if confidence is None:
                table = _predictive_quantiles(self._posterior)
            else:
                table = _bounds(self._posterior, confidence)
            table = PchipInterpolator(_SOLVED_LOG_ERRORS, table, axis=1)(_LOG_ERRORS)
            # With no scatter Pf is the chance of a negative margin, and no bound may be less.
            if (
                confidence is not None
                and confidence > 0.5
                and not (self.seen.typical or self.given)
            ):
                table = np.minimum(table, self._table(None))
            if len(self._tables) > 8:  # the search for a whole envelope's confidence tries many
                self._tables.clear()
            self._tables[confidence] = np.maximum.accumulate(table)
        return self._tables[confidence]


def _bounds(posterior: RayPosterior, confidence: float) -> FloatArray:
    """`RayPosterior.quantile` of each ray at every score of Pf, in one solution."""
    pf = special.ndtr(_SOLVED_SCORES)[:, None, None]
    nodes = posterior.weights > _NEGLIGIBLE * min(confidence, 1 - confidence)
    weights = posterior.weights[nodes] / posterior.weights[nodes].sum()
    centre = posterior.mean[:, nodes] + below_median(posterior.family, pf, posterior.scatter[nodes])
    std = np.tile(np.sqrt(posterior.variance[:, nodes]), (len(pf), 1))
    bounds = mixture_quantile(weights, centre.reshape(std.shape), std, 1 - confidence, _LIMITS)
    return np.asarray(PchipInterpolator(_SOLVED_SCORES, bounds.reshape(len(pf), -1))(_SCORES))


def _predictive_quantiles(posterior: RayPosterior) -> FloatArray:
    """The same with no confidence. Inverting the predictive Pf is quicker than solving for it."""
    columns, middle = [], posterior.weights.argmax()
    for mean, variance in zip(posterior.mean, posterior.variance, strict=True):
        width = np.sqrt(variance[middle] + posterior.scatter[middle] ** 2)
        loads = np.unique(np.clip(mean[middle] + width * _WIDTHS, -100, 100))
        variances = np.tile(variance, (len(loads), 1))
        chance = posterior._replace(mean=mean - loads[:, None], variance=variances).probability(
            None
        )
        scores = special.ndtri(np.maximum.accumulate(chance).clip(1e-300, 1 - 1e-14))
        scores, first = np.unique(scores.round(9), return_index=True)
        columns.append(PchipInterpolator(scores, loads[first])(_SCORES.clip(scores[0], scores[-1])))
    return np.column_stack(columns)


def _log_std(log_error: FloatArray, scale: FloatArray) -> FloatArray:
    """The standard deviation of μ, where that of u is ``scale`` times v.

    Errors add to u, not to its log. The two agree at the score at which they were measured.
    """
    return np.log1p(SCORE * scale * np.exp(log_error)) / SCORE


def _place(values: FloatArray, grid: FloatArray) -> tuple[IntArray, FloatArray]:
    """The interval of the grid that holds each value, and the share of the way through it."""
    place = np.interp(values, grid, np.arange(len(grid)))
    index = np.minimum(place, len(grid) - 2).astype(np.intp)
    return index, place - index


def _mean_log(family: Family, scatter: FloatArray) -> FloatArray:
    """The mean log strength over the family's characteristic strength."""
    return family.unwarp(scatter[..., None] / family.std * family.link.variates) @ WEIGHTS


def _log_evidence(family: Family, residuals: Residuals) -> float:
    """The likelihood of the runs' residuals, with their centre and scale integrated out.

    It leaves out runs on which the scatter hardly acts, and those that the others cannot predict.
    """
    typical = np.median(residuals.scatter) if len(residuals.scatter) else 0.0
    rows = np.flatnonzero((residuals.scatter < 1.5 * typical) & (residuals.std < residuals.scatter))
    if len(rows) < 10:
        return 0.0
    rows = rows[:: 1 + len(rows) // _MOST_RESIDUALS]
    ratio = typical / residuals.scatter[rows]
    f, variance = -residuals.excess[rows] * ratio, (residuals.std[rows] * ratio) ** 2
    beyond = residuals.exceeded[rows]
    mean = _mean_log(family, np.array(typical))
    nodes, step = np.linspace(-3, 3, 5), 1 / np.sqrt(len(rows))
    scales = typical / family.std * np.exp(step * nodes)
    totals = []
    for scale in scales:
        terms = [family.averaged(Family.failure_terms, f[~beyond] + mean, variance[~beyond], scale)]
        if beyond.any():
            known = f[beyond] + mean, variance[beyond], scale, beyond[beyond]
            terms.append(family.averaged(Family.outcome_terms, *known))
        value, slope, curvature = np.hstack(terms).sum(axis=1)
        curvature = max(curvature, 0.25 * len(rows) / typical**2)
        totals.append(value + slope**2 / curvature / 2)
    return float(special.logsumexp(totals))
