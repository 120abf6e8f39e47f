"""Fitting one response: a pilot, the full model on some anchors, and then all the runs."""

from dataclasses import astuple, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from surrogates.base._conditions import ConditionBasis
from surrogates.base._response import Misses, Scatter
from surrogates.base._space import LoadSpace
from surrogates.base._thresholds import LEAST_SCATTER, RULED_OUT
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.regression.radial import _law
from surrogates.regression.radial._inference import Fit
from surrogates.regression.radial._many import condition_on_all
from surrogates.regression.radial._pilot import fit_pilot
from surrogates.regression.radial._response import RadialResponse
from surrogates.regression.radial._runs import LeftOut, Runs
from surrogates.regression.radial._terms import (
    BATCH_TERM,
    CONDITION_TERMS,
    NEW_BATCH,
    TERMS,
    Geometry,
    Term,
)
from surrogates.regression.radial._warp import Warp

_ANCHORS = 400
_FEWEST_DF = 4
_NOISES, _BATCHES = slice(-2, None), slice(-3, -2)  # among the tuned logs
_NODES = np.linspace(-3, 3, 9)


class _Trial(NamedTuple):
    log_score: float
    fit: Fit
    geometry: Geometry
    warp: Warp
    runs: Runs


def fit_response(
    space: LoadSpace,
    points: FloatArray,
    y: FloatArray,
    exceeded: BoolArray,
    batch: IntArray | None,
    *,
    at_origin: float | None,
    level: float | None,
) -> RadialResponse:
    """Fit one column of y."""
    rays = space.rays(points) / space.scale[space.loads]
    spread = np.sqrt(rays.shape[1] * np.mean(rays**2, axis=0))
    spread = np.where(spread > 0, spread, 1.0)
    # Rounded and sorted, the runs are the same in any units and in any order.
    loads, settings = (rays / spread).round(11), space.settings(points).round(11)
    codes = np.full(len(y), NEW_BATCH) if batch is None else batch
    given = _distinct(Runs(loads, settings, codes, y, exceeded))
    terms = TERMS + CONDITION_TERMS * bool(space.conditions) + (BATCH_TERM,) * (batch is not None)
    log_score, fit, geometry, warp, runs = _best(given, at_origin, terms, space)
    fit.try_exact(None if level is None else float(warp(np.array(level))))
    spare = max(fit.solution.spare, 1.0)
    scatter = _averaged(fit, spare, batch is not None)
    if len(runs) > len(fit.runs):
        posterior, left_out = condition_on_all(fit, runs, geometry)
        spare += len(runs) - len(fit.runs)
        if scatter.typical > LEAST_SCATTER:
            scatter = _rescaled(scatter, runs, left_out)
    else:
        posterior, left_out = fit.posterior(), fit.left_out()

    # The terms take up some of the scatter, the frame and the law are fitted and then taken as
    # known, and scatter hides the kinks. These three factors make that good on generated parts.
    within = scatter.within * (1 + 0.5 / np.sqrt(max(spare, 4)))
    widening = 1 + min(len(runs) / spare - 1, 1) ** 2 * 1.2
    widening *= 1 + 0.22 * float(scatter.weights @ (scatter.within > LEAST_SCATTER))
    return RadialResponse(
        space=space,
        load_scale=space.scale[space.loads] * spread,
        warp=warp,
        geometry=geometry,
        posterior=posterior,
        scatter=replace(scatter, within=within),
        widening=float(widening),
        df=max(_FEWEST_DF, spare if batch is None else min(spare, 2 * len(np.unique(batch)))),
        log_score=log_score,
        misses=_misses(runs, left_out),
    )


def _distinct(runs: Runs) -> Runs:
    """The runs that tell something, by value. A row that is listed twice shows no scatter."""
    runs = runs.take(np.isfinite(runs.values))
    sizes = np.linalg.norm(runs.loads, axis=1).round(9)
    table = np.column_stack([runs.values, sizes, runs.exceeded, runs.loads, runs.settings])
    return runs.take(np.unique(table, axis=0, return_index=True)[1])


def _with_origin(runs: Runs, value: float) -> Runs:
    """Add runs at no load, at a few of the settings of the conditions."""
    rows = np.unique(runs.settings, axis=0, return_index=True)[1]
    some = runs.take(np.sort(rows)[:: 1 + len(rows) // 4])
    none = np.zeros(len(some), dtype=bool)
    added = Runs(0 * some.loads, some.settings, some.batch, none + float(value), none)
    return _distinct(Runs(*map(np.concatenate, zip(astuple(added), astuple(runs), strict=True))))


def _best(
    given: Runs, at_origin: float | None, terms: tuple[Term, ...], space: LoadSpace
) -> _Trial:
    """Choose the scale, and whether to believe the value at the origin, by leaving each run out."""
    warps, conditions = (
        Warp.choices(given.values[~given.exceeded]),
        ConditionBasis(space.conditions),
    )

    def best(runs: Runs) -> _Trial:
        trials = (_trial(runs, warp, terms, conditions) for warp in warps)
        return max(trials, key=lambda trial: trial.log_score)

    free = best(given)
    if at_origin is None:
        return free
    held = best(_with_origin(given, at_origin))
    # The scores of two fits that are both all but exact differ by chance. That matters where
    # loads of one size leave it open which way the response goes.
    exact = held.fit.solution.logs[_NOISES].max() < np.log(LEAST_SCATTER)
    exact &= np.median(free.fit.tangent.slope) * np.median(held.fit.tangent.slope) < 0
    allowed = RULED_OUT / len(given) + 1.5 * exact
    return held if held.log_score > free.log_score - allowed else free


def _trial(given: Runs, warp: Warp, terms: tuple[Term, ...], conditions: ConditionBasis) -> _Trial:
    """Fit the anchors on one scale, whose unit becomes the rise of the pilot's law."""
    chosen = np.unique(np.linspace(0, len(given) - 1, _ANCHORS).round().astype(np.intp))
    chosen = np.union1d(chosen, given.exceeded.argmin())
    valued = given.take(chosen[~given.exceeded[chosen]])
    pilot = fit_pilot(
        valued.loads, warp(valued.values).round(11), conditions.trend(valued.settings)
    )
    rise = max(float(np.ptp(_law.evaluate(pilot.law, np.array([0.3, 1.3])))), 0.1)
    typical = float(np.sqrt(np.mean(np.exp(2 * pilot.frame.polar(given.loads)[0]))))
    pilot, batches = replace(pilot, law=pilot.law / rise), len(np.unique(given.batch))
    geometry = Geometry(pilot, typical or 1.0, conditions, batches)
    runs = replace(given, values=warp(given.values).round(11) / rise)
    warp, anchors = replace(warp, scale=warp.scale * rise), runs.take(chosen)
    rays = geometry.rays(anchors.loads, anchors.settings, anchors.batch)
    fit = Fit(anchors, rays, terms, geometry.pilot.law)
    fit.settle()
    scores = fit.log_scores() - np.log(warp.rate(anchors.values))
    loaded = ~anchors.exceeded & anchors.loads.any(axis=1)
    return _Trial(float(scores[loaded].sum() / max(loaded.sum(), 1)), fit, geometry, warp, runs)


def _averaged(fit: Fit, spare: float, batched: bool) -> Scatter:
    """Find the posterior of the scatter, and refit at the variances that it expects.

    That is the best linear prediction, whichever reading of the runs is the true one.
    """
    nodes, weights = fit.solution.scan(_NOISES, max(spare / len(fit.runs), 0.3))
    logs = np.log(weights @ np.exp(2 * nodes)) / 2
    within = np.sqrt(np.exp(2 * nodes[:, _NOISES]).sum(axis=1))
    # A term that the runs hardly show is expected to be larger than its most probable size.
    unsure = np.linalg.inv(fit.solution.precision).diagonal()[:-2]
    logs[:-2] += np.minimum(unsure, min(0.8, 25 / spare)) * (weights @ (within > LEAST_SCATTER))
    between, shares = np.zeros(1), np.ones(1)
    if batched:
        nodes, shares = fit.solution.scan(_BATCHES, 1.0)
        between = np.exp(nodes[:, _BATCHES][:, 0])
        logs[_BATCHES] = np.log(shares @ between**2) / 2
    fit.at(logs)
    additive = float(special.softmax(2 * logs[_NOISES])[1])
    within, between = np.meshgrid(within, between, indexing="ij")
    weights = np.outer(weights, shares).ravel()
    return Scatter(within.ravel(), between.ravel(), weights, additive, fit.noise.typical_slope)


def _rescaled(scatter: Scatter, runs: Runs, left_out: LeftOut) -> Scatter:
    """The anchors' scatter within a batch, corrected by the misses of all the runs."""
    doubt, miss, factor = left_out.variance - left_out.noise, runs.values - left_out.mean, 1.0
    loaded = np.abs(left_out.slope) >= 0.3 * np.abs(left_out.slope).mean()
    for _ in range(20):
        variance = factor * left_out.noise + doubt
        z, share = miss / np.sqrt(variance), loaded * factor * left_out.noise / variance
        hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
        factor *= share @ np.where(runs.exceeded, 1 + z * hazard, z**2) / share.sum()
    error = (1 + 2 * np.sum(share**2 * ~runs.exceeded)) ** -0.5
    within = np.sqrt(factor * scatter.weights @ scatter.within**2) * np.exp(error * _NODES)
    between, places = np.unique(scatter.between, return_inverse=True)
    shares = np.bincount(places, scatter.weights).astype(np.float64)
    weights = np.outer(special.softmax(-(_NODES**2) / 2), shares)
    within, between = np.meshgrid(within, between, indexing="ij")
    return replace(scatter, within=within.ravel(), between=between.ravel(), weights=weights.ravel())


def _misses(runs: Runs, left_out: LeftOut) -> Misses:
    rows = np.abs(left_out.slope) > 1e-6
    slope, power = left_out.slope[rows], np.clip(left_out.power[rows], -4, 4) + 1e-9
    linear = (runs.values - left_out.mean)[rows] / slope
    excess = np.log1p(np.maximum(power * linear, -0.8)) / power
    noise, variance = left_out.noise[rows], left_out.variance[rows]
    doubt = np.sqrt(np.maximum(variance - noise, 0.0))
    return Misses(
        excess, doubt / np.abs(slope), np.sqrt(noise) / np.abs(slope), runs.exceeded[rows]
    )
