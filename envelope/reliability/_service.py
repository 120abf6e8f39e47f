"""The probability that a part fails in service, from its envelope and the loads that it meets.

An envelope gives F(x), the share of parts that fail at a load x. A part keeps its strength, so in
N events it fails with the probability E[max of F(xᵢ)]. Each mode is integrated by itself, with
one more standard normal axis for the part's strength. That gives a weighted sample of loads, on
which the estimate, the shares and each posterior draw of Pf are sums.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from envelope.boundary.core import NO_SCATTER, Boundary, Envelope, Level, boundary_of, level_of
from envelope.names._spelling import listed, suggestion
from envelope.reliability import _result
from envelope.reliability._inputs import RandomInputs
from envelope.reliability._integration import integrate, resample
from envelope.reliability._result import Reliability
from surrogates.base._columns import as_frame, names_of
from surrogates.base._design import even_shares
from surrogates.base._parallel import generator
from surrogates.base._thresholds import CONDITION_SLACK
from surrogates.base._typing import BoolArray, FloatArray, Seed
from surrogates.base._validation import check_fraction, check_positive
from surrogates.base._warnings import PASSED, Diagnostic, warn_of

# The normal score of F at (n, d) points. A part fails if the score of its strength is below it.
Score = Callable[[FloatArray], FloatArray]

_MEDIAN = Level(0.5)
_LEAST_SCATTER = 1e-6  # stands for none, so that a score is still smooth in the load
_SURE_FAILURE = 30  # a part that expects so many overloads survives with a chance of 1e-13
_DRAWN_LOADS = 256
_DRAWS_ABOVE, _LEAST_DRAWS, _MOST_DRAWS = 10, 1000, 10_000  # the first, above the bound
# Each load is drawn at these scores of Pf, about its own to the next half. Interpolation over a
# half overstates a Weibull Pf by at most 3%, and is exact for a lognormal.
_DRAWN_SCORES = np.array([-5.0, -3.0, -2.0, -1.5, -1.0, -0.5, 0.0, 1.0])


def service_reliability(
    envelope: Envelope,
    loads: Any,
    *,
    correlation: Any = None,
    events: float = 1,
    confidence: float | None = None,
    random_state: Seed = None,
) -> Reliability:
    """Return the probability that a part fails under random loads.

    Parameters
    ----------
    envelope : Envelope
        Any fitted envelope. Its own ``pf`` plays no part.
    loads : dict or data frame
        For each load and condition, by name, a SciPy distribution or a fixed value. Or a table of
        equally likely cases.
    correlation : dict or DataFrame, optional
        As in ``{("N", "V"): 0.5}``. It is the correlation of the normal copula, that is, of the
        inputs' normal scores. For a rank correlation r, give 2·sin(π·r/6).
    events : float, default=1
        How many independent loads one part meets. It keeps its strength through them. Everything
        in ``loads`` is drawn anew for each event, random conditions too.
    confidence : float, optional
        Of ``bound`` and ``interval``. By default the envelope's.
    random_state : int or generator, optional

    Returns
    -------
    Reliability

    Examples
    --------
    >>> from envelope import from_moments
    >>> from envelope.datasets import Cantilever
    >>> loads = {"Px": from_moments("gumbel", 800, cov=0.15), "Py": 500.0}
    >>> result = service_reliability(Cantilever().true_envelope(pf=0.1), loads, random_state=0)
    >>> print(f"{result.beta:.1f}", result.importance.idxmax())
    4.7 Px
    """
    result = assess(envelope, loads, 1.0, correlation, events, confidence, random_state)
    warn_of(result.diagnostics)
    return result


def assess(
    envelope: Envelope,
    loads: Any,
    factor: float,
    correlation: Any = None,
    events: float = 1,
    confidence: float | None = None,
    random_state: Seed = None,
) -> Reliability:
    """`service_reliability`, with a factor of safety on the loads, and with no warnings."""
    check_envelope(envelope)
    if check_positive(events, "events") < 1:
        raise ValueError(f"events is how many loads a part meets, at least 1; got {events!r}.")
    if confidence is None:
        confidence = level_of(envelope).confidence
    else:
        confidence = check_fraction(confidence, "confidence")
    service = _Service(envelope, loads, correlation, factor, events, generator(random_state))

    unknown, samples = service.unknown, service.samples()
    by_mode = np.array([lifetime_pf(special.ndtr(s.score), s.weights, events) for s in samples])
    pf = float(_any_mode(by_mode, events))
    error = float(np.linalg.norm(by_mode * [sample.error for sample in samples]))
    drawn = [] if confidence is None else service.drawn_pf(confidence)

    modes = _result.shares(by_mode, list(service.modes))
    weights = [share * sample.shares for share, sample in zip(modes, samples, strict=True)]
    failed = zip([sample.scores for sample in samples], weights, strict=True)
    design_points, checks = service.design_points(samples, weights, confidence)
    checks["integration"] = _result.integration_check(pf, error)
    checks["unknown_loads"] = _unknown_check(unknown, pf, service.boundary)
    return Reliability(
        **_result.limits(pf, error, unknown, confidence, *drawn),
        design_points=design_points,
        importance=_result.importance(failed, service.axes),
        modes=modes,
        diagnostics=checks,
        envelope=envelope,
    )


def check_envelope(envelope: Any) -> None:
    """Refuse anything but an envelope."""
    if not isinstance(envelope, Envelope):
        raise ValueError(
            f"envelope must be a fitted envelope; got {type(envelope).__name__}. For a LimitState "
            "pass its .envelope(), and for a function of the inputs use learn_reliability."
        )


def lifetime_pf(chance: FloatArray, weights: FloatArray, events: float) -> Any:
    """Return E[max of F] over the events, from (..., n) values of F at loads with these weights.

    With the loads in order of falling F, and p the weight of the first i, one of those is met
    with the probability 1 − (1 − p)ᴺ.
    """
    if events == 1:
        return np.minimum(chance @ weights, 1.0)
    order = np.argsort(-chance)
    met = _at_least_once(np.cumsum(weights[order], axis=-1), events)
    return np.sum(np.take_along_axis(chance, order, -1) * np.diff(met, prepend=0.0), axis=-1)


def _at_least_once(chance: Any, events: float) -> Any:
    with np.errstate(divide="ignore"):
        return -np.expm1(events * np.log1p(-np.minimum(chance, 1.0)))


def _any_mode(by_mode: Any, events: float) -> Any:
    """Combine the modes' lifetime Pf. In one event they add, as they do in an envelope."""
    return _at_least_once(np.sum(_at_least_once(np.array(by_mode), 1 / events), axis=0), events)


@dataclass(frozen=True)
class _Sample:
    """Weighted loads that stand for all those at which one mode can fail."""

    points: FloatArray  # (n, d)
    score: FloatArray  # (n,) the normal score of F
    weights: FloatArray  # (n,) the probability of the loads that each stands for
    shares: FloatArray  # (n,) each one's share of the failures
    scores: FloatArray  # (n, k + 1) the normal scores of the random inputs and of the strength
    error: float  # the relative standard error
    design_points: FloatArray  # (m, d)
    design_scores: FloatArray  # (m, k + 1)


class _Service:
    """An envelope's modes under random loads, or under a table of cases."""

    def __init__(
        self,
        envelope: Envelope,
        loads: Any,
        correlation: Any,
        factor: float,
        events: float,
        rng: np.random.Generator,
    ) -> None:
        self.factor, self.events, self.rng = factor, events, rng
        self.inputs = None
        if isinstance(loads, list | tuple) and any(hasattr(load, "cdf") for load in loads):
            loads = dict(enumerate(loads))
        if isinstance(loads, Mapping):
            if all(isinstance(key, int) for key in loads):  # positions
                loads = dict(sorted(loads.items()))
            inputs = RandomInputs(loads, correlation, "loads")
            loads = inputs.frame(np.zeros((1, len(inputs.random))))
            self.inputs = inputs if inputs.random else None
        elif correlation is not None:
            raise ValueError("A table of cases holds its own correlation. Leave correlation out.")
        loads = as_frame(loads)
        self.boundary = boundary_of(envelope, loads)
        self.modes, self.space = self.boundary.modes(), self.boundary.space
        labels = loads.columns if isinstance(loads, pd.DataFrame) else range(self.space.width)
        self.names: list[Any] = list(self.space.names or labels)
        if isinstance(loads, pd.DataFrame) and self.space.names:
            _check_names(list(loads), self.names)
        self.cases = self.space.points(loads)
        if not len(self.cases):
            raise ValueError("loads has no rows. Give at least one case.")
        if self.inputs is None:
            self.columns = np.flatnonzero(np.ptp(self.cases, axis=0)).tolist()
            self.cases = self._factored(self.cases)
        else:
            given = self.names if names_of(loads) else list(loads)
            self.columns = [given.index(name) for name in self.inputs.random]
            for each in self.space.conditions:
                if each.words is not None and each.column in self.columns:
                    raise ValueError(f"{each.name} is text, so it takes one word ({each}).")
        self.axes = [*(self.names[k] for k in self.columns), _result.unused("strength", self.names)]

    @cached_property
    def unknown(self) -> float:
        """The probability that a part meets a load beyond the evidence."""
        if self.inputs is None:
            chance = float(np.mean(self._evidence_margin(self.cases) <= 0))
        else:
            chance = integrate(
                lambda scores: self._evidence_margin(self._points(scores)),
                len(self.columns),
                self.rng,
                accuracy=0.01,
                most_rays=4096,
            ).pf
        return float(_at_least_once(chance, self.events))

    def samples(self, confidence: float | None = None) -> list[_Sample]:
        """A sample for each mode. No load beyond the evidence counts in it."""
        samples = []
        for index, mode in enumerate(self.modes.values()):
            score = partial(self._score, mode, confidence=confidence)
            if self.inputs is None:
                sample = self._of_cases(score)
            else:
                sample = self._of_inputs(score, accuracy=0.01 if confidence else 0.004)
            if len(self.modes) > 1 and len(sample.points):
                own = self._own_share(index, sample.points)
                failures = sample.shares * own
                shares = failures / (failures.sum() or 1.0)
                sample = replace(sample, weights=sample.weights * own, shares=shares)
            samples.append(sample)
        return samples

    def drawn_pf(self, confidence: float) -> list[FloatArray]:
        """Posterior draws of Pf: with each mode's lightest tail, and with its heaviest."""
        level, lightest, heaviest = _MEDIAN.at(confidence), [], []
        count = int(np.clip(_DRAWS_ABOVE / (1 - confidence), _LEAST_DRAWS, _MOST_DRAWS))
        cautious = self.samples(max(confidence, 0.9))
        for mode, sample in zip(self.modes.values(), cautious, strict=True):
            drawn = [self._drawn(mode, family, sample, count) for family in mode.families(level)]
            drawn.sort(key=lambda draws: float(np.quantile(draws, confidence)))
            lightest.append(drawn[0])
            heaviest.append(drawn[-1])
        return [_any_mode(lightest, self.events), _any_mode(heaviest, self.events)]

    def design_points(
        self, samples: list[_Sample], weights: list[FloatArray], confidence: float | None
    ) -> tuple[pd.DataFrame, dict[str, Diagnostic]]:
        """The table of design points, and the envelope's own checks at the first of them."""
        points = np.vstack([sample.design_points for sample in samples])
        scores = np.vstack([sample.design_scores for sample in samples])
        mode = np.repeat(list(self.modes), [len(sample.design_points) for sample in samples])
        each = zip(samples, weights, strict=True)
        share = np.hstack([_result.nearest_totals(s.design_scores, s.scores, w) for s, w in each])
        loads = pd.DataFrame(self.space.table(points)).set_axis(self.names, axis=1)
        table = _result.design_table(loads, mode, np.linalg.norm(scores, axis=1), share)

        first = np.argsort(-share)[:1]
        weakness = special.ndtr(scores[first, -1])  # how far into the tail of strength Pf reaches
        level = Level(float(np.min(weakness, initial=0.5)), confidence)
        checks = self.boundary.assumptions(level)
        if len(points):
            checks = checks | self.boundary.examine(points[first], weakness, level)
        if self.inputs and set(self.inputs.names) <= set(table):
            checks = checks | self.inputs.diagnose(table)
        return table, checks

    def _factored(self, points: FloatArray) -> FloatArray:
        return points if self.factor == 1 else self.space.along(points, self.factor)

    def _points(self, scores: FloatArray) -> FloatArray:
        """The envelope's points at these normal scores of the random inputs."""
        assert self.inputs is not None
        points = np.tile(self.cases[0], (len(scores), 1))
        points[:, self.columns] = self.inputs.values(scores)
        return self._factored(points)

    def _held(self, points: FloatArray) -> FloatArray:
        """The points with their conditions held in the tested range. Answers jump at its ends."""
        points = points.copy()
        for each in self.space.conditions:
            points[:, each.column] = points[:, each.column].clip(*each.tested[[0, -1]])
        return points

    def _evidence_margin(self, points: FloatArray) -> FloatArray:
        """Zero or less at the loads that `check` calls unknown, at the median boundary."""
        held = self._held(points)
        margin, outside = np.ones(len(points)), np.zeros(len(points), dtype=bool)
        for mode in self.modes.values():
            factor, found = crossing = mode.crossing(held, _MEDIAN)
            outside |= mode.outside(held, crossing, _MEDIAN)
            margin = np.minimum(margin, np.where(found & (factor > 1), 1.0, factor - 1))
        margin[outside] = 1.0
        # The distance to the ends of the conditions' range guides the search for them.
        numeric = [each.words is None for each in self.space.conditions]
        reach = np.abs(self.space.settings(points)[:, numeric]).max(axis=1, initial=0.0)
        room = np.abs(1 + 2 * CONDITION_SLACK - reach)
        return np.minimum(margin, np.where(self.space.tested(points), room, -room))

    def _known(self, points: FloatArray) -> BoolArray:
        return self._evidence_margin(points) > 0 if self.unknown else np.ones(len(points), bool)

    def _score(self, mode: Boundary, points: FloatArray, confidence: float | None) -> FloatArray:
        """The normal score of one mode's Pf, as estimated or at a confidence."""
        points = self._held(points)
        if mode.families(_MEDIAN) == [NO_SCATTER]:
            # No load beyond this boundary is sampled, so it must hold nearly every drawn one.
            factor = mode.crossing(points, _MEDIAN.at(0.999 if confidence else None)).factor
            return -np.log(factor.clip(1e-9, 1e9)) / _LEAST_SCATTER
        return special.ndtri(mode.probability(points, _MEDIAN.at(confidence))).clip(-40, 40)

    def _own_share(self, index: int, points: FloatArray) -> FloatArray:
        """The share of a mode's failures that is left once the more critical modes have theirs."""
        scores = np.array([self._score(m, points, None) for m in self.modes.values()])
        rank = np.argsort(np.argsort(-scores, axis=0, kind="stable"), axis=0)
        chance = special.ndtr(scores)
        left = 1 - np.sum(chance * (rank < rank[index]), axis=0)
        return np.clip(left, 0, chance[index] + 1e-300) / (chance[index] + 1e-300)

    def _of_cases(self, score_at: Score) -> _Sample:
        """Every case. The one with the highest Pf is the design point."""
        score, count = np.where(self._known(self.cases), score_at(self.cases), -40), len(self.cases)
        chance = special.ndtr(score)
        ranks = stats.rankdata(self.cases[:, self.columns], axis=0)
        inputs = special.ndtri((ranks - 0.5) / count)
        strength = special.ndtri((chance * self.rng.random(count)).clip(1e-300))
        worst = np.argsort(-score)[:1]
        return _Sample(
            self.cases,
            score,
            np.full(count, 1 / count),
            chance / (chance.sum() or 1.0),
            np.column_stack([inputs, strength]),
            0.0,
            self.cases[worst],
            np.column_stack([inputs[worst], score[worst].clip(max=0)]),
        )

    def _of_inputs(self, score_at: Score, accuracy: float) -> _Sample:
        """Integrate over the loads and the strength. A failed point stands for 1/F loads.

        Parts that are sure to fail in so many events are left out of the strength's axis. That
        moves the sample out to the rare loads which decide the life of the others.
        """
        log_kept = special.log_ndtr(-self._sure_to_fail(score_at))

        def strength(scores: FloatArray) -> FloatArray:
            if not log_kept:
                return scores[:, -1]
            return -special.ndtri_exp(log_kept + special.log_ndtr(-scores[:, -1]))

        def margin(scores: FloatArray) -> FloatArray:
            return strength(scores) - score_at(self._points(scores[:, :-1]))

        def counted(scores: FloatArray) -> BoolArray:
            return self._known(self._points(scores[:, :-1]))

        width = len(self.columns) + 1
        found = integrate(margin, width, self.rng, accuracy=accuracy, counted=counted)
        points, design = self._points(found.points[:, :-1]), found.design_points
        score = (
            np.maximum(score_at(points), strength(found.points)) if len(points) else points[:, 0]
        )
        failing = -np.expm1(special.log_ndtr(-score) - log_kept)  # of the parts that are kept
        return _Sample(
            points,
            score,
            found.weights / failing.clip(1e-100),
            found.weights / (found.weights.sum() or 1.0),
            found.points,
            found.error / (found.pf or 1.0),
            self._points(design[:, :-1]),
            np.column_stack([design[:, :-1], strength(design)]),
        )

    def _sure_to_fail(self, score_at: Score) -> float:
        """Roughly, the score of strength that the loads exceed `_SURE_FAILURE` times in a life."""
        rate, width = _SURE_FAILURE / self.events, len(self.columns)
        if rate >= 0.5:
            return -np.inf
        spread = np.sqrt(1 + special.ndtri(rate) ** 2 / width)  # for importance sampling
        scores = special.ndtri(even_shares(8192, width, self.rng).clip(1e-12))
        weights = spread**width * np.exp((1 - spread**2) * np.sum(scores**2, axis=1) / 2)
        points = self._points(spread * scores)
        score = np.where(self._known(points), score_at(points), -np.inf)
        return min(-np.quantile(-score, rate, weights=weights, method="inverted_cdf"), 3.5)

    def _drawn(self, mode: Boundary, family: str, sample: _Sample, count: int) -> FloatArray:
        """One mode's Pf in each joint draw of its boundary, under one family of scatter."""
        if not sample.shares.any():
            return np.zeros(count)
        rows, picks = np.unique(resample(sample.shares, _DRAWN_LOADS, self.rng), return_counts=True)
        weights = sample.weights[rows] * picks / (_DRAWN_LOADS * sample.shares[rows])
        levels = np.ceil(2 * sample.score[rows, None].clip(-12, 2)) / 2 + _DRAWN_SCORES
        points = sample.points[rows].repeat(len(_DRAWN_SCORES), axis=0)
        log_factors = mode.draws(points, special.ndtr(levels).ravel(), count, self.rng, family)
        score = _score_of_zero(log_factors.clip(-50, 50).reshape(count, *levels.shape), levels)
        return lifetime_pf(special.ndtr(score), weights, self.events)


def _score_of_zero(log_factors: FloatArray, levels: FloatArray) -> FloatArray:
    """Interpolate (draws, n, k) log reserve factors, which rise with (n, k) levels, to zero."""
    upper = np.sum(log_factors <= 0, axis=2).clip(1, levels.shape[1] - 1)
    draw, load = np.indices(upper.shape, sparse=True)
    below, above = log_factors[draw, load, upper - 1], log_factors[draw, load, upper]
    start, step = levels[load, upper - 1], np.diff(levels)[load, upper - 1]
    return start - step * below / np.maximum(above - below, 1e-12)


def _check_names(given: list[Any], names: list[Any]) -> None:
    if not any(isinstance(name, str) for name in given):
        return
    if unknown := [str(name) for name in given if name not in names]:
        raise ValueError(
            f"loads names {listed(unknown)}, but the envelope has {listed(names)}."
            f"{suggestion(unknown[0], names)}"
        )
    if missing := [name for name in names if name not in given]:
        raise ValueError(
            f"loads lacks {listed(missing)}. Give every load and condition a distribution or a "
            "value; a load that is absent is 0."
        )


def _unknown_check(unknown: float, pf: float, boundary: Boundary) -> Diagnostic:
    tested = "; ".join(map(str, boundary.space.conditions))
    detail = f"A part meets a load beyond the evidence with a probability of {unknown:.2g}."
    if unknown <= 0.01 * pf:
        return Diagnostic(PASSED, detail, unknown)
    return Diagnostic.failure(
        f"{detail} That is in the bound, and not in the estimate of {pf:.2g}.",
        "Add tests or runs that reach every direction and size of load in service"
        + (f", and every condition (tested: {tested})." if tested else "."),
    )
