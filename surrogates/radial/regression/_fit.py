"""Fitting one response, from the runs to a `RadialResponse`.

1. The radial model is fitted to the anchors on each scale of the values, with and without the value
   expected at the origin. The one that best predicts each run from the others is kept.
2. The posterior of the scatter is traced, and the model is refitted at the mean variances.
3. Any further runs are brought in.
4. Kriging takes a share of the prediction where it predicts the runs as well, or better.
"""

from dataclasses import astuple, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from surrogates.base._conditions import ConditionBasis
from surrogates.base._gp import ERROR_DF, degrees_of_freedom, fit_kriging, log_scores
from surrogates.base._response import Residuals, Scatter
from surrogates.base._space import LoadSpace
from surrogates.base._thresholds import LEAST_SCATTER, RULED_OUT
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.radial.regression._inference import Fit, LeftOut, Runs, condition_on_all
from surrogates.radial.regression._model import (
    BATCH_TERM,
    CONDITION_TERMS,
    NEW_BATCH,
    STEP,
    STEPS,
    TERMS,
    Geometry,
    Term,
)
from surrogates.radial.regression._pilot import fit_pilot, law_value
from surrogates.radial.regression._response import RadialResponse, Warp

_ANCHORS = 400
_NOISES, _BATCHES = slice(-2, None), slice(-3, -2)  # among the tuned logs
_NODES = np.linspace(-3, 3, 9)
_WEIGHTS = special.softmax(-(_NODES**2) / 2)

_FEWEST_KRIGED, _MOST_KRIGED = 10, 500  # runs: fewer compare nothing, and more take too long
_ALL_BUT_EXACT = 1e-3  # a mean error, over the nearer runs' distance from the level
_SHARES = np.arange(9) / 8
# Kriging can thread its way through a part's scatter, and so hide it. False scatter is the safer
# mistake, so kriging's account of the scatter needs odds of 8,000 to 1.
_ODDS_AGAINST_SCATTER = 3 * RULED_OUT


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
    rays = space.rays(space.folded(points)) / space.scale[space.loads]
    spread = np.sqrt(rays.shape[1] * np.mean(rays**2, axis=0))
    spread = np.where(spread > 0, spread, 1.0)
    # Rounded and sorted, the runs are the same in any units and in any order.
    loads, settings = (rays / spread).round(11), space.settings(points).round(11)
    codes = np.full(len(y), NEW_BATCH) if batch is None else batch
    given, places = _distinct(Runs(loads, settings, codes, y, exceeded, np.arange(len(y))))
    given = replace(given, index=np.arange(len(given))).take(np.isfinite(given.values))
    log_score, fit, geometry, warp, runs = _best(given, at_origin, space)
    fit.try_exact(None if level is None else float(warp(np.array(level))))
    df = max(fit.solution.residual_df, 1.0)
    scatter = _integrated(fit, df, batch is not None)
    if len(runs) > len(fit.runs):
        posterior, left_out = condition_on_all(fit, runs, geometry)
        df += len(runs) - len(fit.runs)
        if scatter.typical > LEAST_SCATTER:
            scatter = _rescaled(scatter, runs, left_out)
    else:
        posterior, left_out = fit.posterior(), fit.left_out()

    if batch is not None:
        df = min(df, 2 * len(np.unique(batch)))
    predicted = np.full((2, len(y) + 1), np.nan)  # the last column takes the runs at the origin
    std = np.sqrt(left_out.variance) * warp.rate(runs.values)
    predicted[:, runs.index] = warp.undone(left_out.mean), std
    response = RadialResponse(
        space=space,
        load_scale=space.scale[space.loads] * spread,
        warp=warp,
        geometry=geometry,
        posterior=posterior,
        scatter=scatter,
        df=degrees_of_freedom(df, 1 - float(np.mean(left_out.noise / left_out.variance))),
        log_score=log_score,
        residuals=_residuals(runs, left_out),
        left_out=predicted,
    )
    if batch is None and not given.exceeded.any():  # Kriging has no model of either.
        response = _with_kriging(response, given, level)
    return replace(response, left_out=response.left_out[:, places])


def _with_kriging(radial: RadialResponse, runs: Runs, level: float | None) -> RadialResponse:
    """Give kriging the share of the prediction that it earns by leaving each run out.

    The share is the mean of two estimates: the one with the least absolute error near ``level``
    (stacking), and kriging's probability by its log score. It is 0 where that rules kriging out.
    """
    runs = runs.take(slice(None, None, 1 + (len(runs) - 1) // _MOST_KRIGED))
    mean, std = radial.left_out[:, runs.index]
    errors, inputs = runs.values - mean, np.hstack([runs.loads, runs.settings])
    distance = np.abs(runs.values - (np.median(runs.values) if level is None else level))
    exact = np.abs(errors).mean() <= _ALL_BUT_EXACT * np.quantile(distance, 0.1)
    if exact or len(runs) < _FEWEST_KRIGED or not np.ptp(runs.values):
        return radial
    if radial.geometry.reversible:
        inputs = np.vstack([inputs, np.hstack([-runs.loads, runs.settings])])
    kriging = fit_kriging(inputs, np.resize(runs.values, len(inputs)), kinked=True)
    own_errors, own_std = kriging.left_out_errors[: len(runs)], kriging.left_out_std[: len(runs)]
    log_odds = np.sum(log_scores(own_errors, own_std) - log_scores(errors, std))
    if log_odds < -RULED_OUT:
        return radial
    nearness = np.exp(-((distance / max(np.quantile(distance, 0.75), 1e-300)).clip(max=30) ** 2))
    stacked = errors + _SHARES[:, None] * (own_errors - errors)
    share = (_SHARES[np.argmin(np.abs(stacked) @ nearness)] + special.expit(log_odds)) / 2
    best = int(np.abs(_SHARES - share).argmin())
    if not (weight := float(_SHARES[best])):
        return radial
    left_out = radial.left_out.copy()
    variance = (1 - weight) * std**2 + weight * own_std**2
    left_out[:, runs.index] = runs.values - stacked[best], np.sqrt(variance)
    blend = replace(radial, kriging=kriging, weight=weight, left_out=left_out)
    if log_odds < _ODDS_AGAINST_SCATTER:
        return blend

    # Kriging's noise is the same at every run: it is the scatter times the mean square slope.
    steps = (np.hstack([step * runs.loads, runs.settings]) for step in STEPS[::2])
    below, above = map(kriging.mean, steps)
    slope = max(float(np.sqrt(np.mean((above - below) ** 2))) / (2 * STEP), 1e-300)
    noise_df = max(float(np.sum((kriging.noise_std / own_std) ** 2)), 1.0)
    within = kriging.noise_std / slope * np.exp(_NODES / np.sqrt(2 * noise_df))
    scatter = Scatter(within, 0 * within, _WEIGHTS, 0.0, radial.scatter.slope)
    model_std = np.sqrt(np.maximum(own_std**2 - kriging.noise_std**2, 0.0))
    noise = np.full(len(runs), kriging.noise_std)
    residuals = Residuals(own_errors / slope, model_std / slope, noise / slope, runs.exceeded)
    return replace(blend, scatter=scatter, residuals=residuals, df=ERROR_DF)


def _distinct(runs: Runs) -> tuple[Runs, IntArray]:
    """The distinct runs by value, and each row's place among them. A repeat shows no scatter."""
    sizes = np.linalg.norm(runs.loads, axis=1).round(9)
    table = np.column_stack([runs.values, sizes, runs.exceeded, runs.loads, runs.settings])
    _, rows, places = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return runs.take(rows), places.ravel()


def _with_origin(runs: Runs, value: float) -> Runs:
    """Add runs at no load, at a few of the settings of the conditions."""
    rows = np.unique(runs.settings, axis=0, return_index=True)[1]
    some = runs.take(np.sort(rows)[:: 1 + len(rows) // 4])
    none = np.zeros(len(some), dtype=bool)
    added = Runs(0 * some.loads, some.settings, some.batch, none + float(value), none, none - 1)
    columns = map(np.concatenate, zip(astuple(runs), astuple(added), strict=True))
    return _distinct(Runs(*columns))[0]


def _best(given: Runs, at_origin: float | None, space: LoadSpace) -> _Trial:
    """Choose the scale, and whether to believe the value at the origin, by leaving each run out."""
    warps = Warp.choices(given.values[~given.exceeded])

    def best(runs: Runs) -> _Trial:
        return max((_trial(runs, warp, space) for warp in warps), key=lambda trial: trial.log_score)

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


def _trial(given: Runs, warp: Warp, space: LoadSpace) -> _Trial:
    """Fit the anchors on one scale, whose unit becomes the rise of the pilot's law."""
    terms: tuple[Term, ...] = TERMS + CONDITION_TERMS if space.conditions else TERMS
    if np.any(given.batch != NEW_BATCH):
        terms += (BATCH_TERM,)
    conditions = ConditionBasis(space.conditions)
    reversible = any(len(flip) > 1 for flip in space.symmetry)
    chosen = np.unique(np.linspace(0, len(given) - 1, _ANCHORS).round().astype(np.intp))
    chosen = np.union1d(chosen, given.exceeded.argmin())
    valued = given.take(chosen[~given.exceeded[chosen]])
    trend = conditions.trend(valued.settings)
    pilot = fit_pilot(valued.loads, warp(valued.values).round(11), trend, tilted=not reversible)
    rise = max(float(np.ptp(law_value(pilot.law, np.array([0.3, 1.3])))), 0.1)
    typical = float(np.sqrt(np.mean(np.exp(2 * pilot.frame.polar(given.loads)[0]))))
    pilot, batches = replace(pilot, law=pilot.law / rise), len(np.unique(given.batch))
    geometry = Geometry(pilot, typical or 1.0, conditions, batches, reversible)
    runs = replace(given, values=warp(given.values).round(11) / rise)
    warp, anchors = replace(warp, scale=warp.scale * rise), runs.take(chosen)
    rays = geometry.rays(anchors.loads, anchors.settings, anchors.batch)
    fit = Fit(anchors, rays, terms, geometry.pilot.law)
    fit.settle()
    scores = fit.log_scores() - np.log(warp.rate(anchors.values))
    loaded = ~anchors.exceeded & anchors.loads.any(axis=1)
    return _Trial(float(scores[loaded].sum() / max(loaded.sum(), 1)), fit, geometry, warp, runs)


def _integrated(fit: Fit, df: float, batched: bool) -> Scatter:
    """Find the posterior of the scatter, and refit at the posterior means of all the variances.

    That gives the best linear prediction, whichever reading of the runs is the true one. The
    likelihood counts in proportion to the ``df`` runs that the fixed terms leave over, because the
    pilot has already been fitted to the rest.
    """
    nodes, weights = fit.solution.scan(_NOISES, max(df / len(fit.runs), 0.3))
    logs = np.log(weights @ np.exp(2 * nodes)) / 2
    within = np.sqrt(np.exp(2 * nodes[:, _NOISES]).sum(axis=1))
    # A lognormal variance has the mean exp(2 · mode + 2 · the variance of its log amplitude). The
    # likelihood cuts off the upper tail that this assumes, and the more so with more runs.
    log_variance = np.linalg.inv(fit.solution.precision).diagonal()[:-2]
    logs[:-2] += log_variance.clip(max=min(0.8, 25 / df)) * (weights @ (within > LEAST_SCATTER))
    between, shares = np.zeros(1), np.ones(1)
    if batched:
        nodes, shares = fit.solution.scan(_BATCHES, 1.0)
        between = np.exp(nodes[:, _BATCHES][:, 0])
        logs[_BATCHES] = np.log(shares @ between**2) / 2
    fit.at(logs)
    additive = float(special.softmax(2 * logs[_NOISES])[1])
    within, between = np.meshgrid(within, between, indexing="ij")
    weights = np.outer(weights, shares).ravel()
    return Scatter(within.ravel(), between.ravel(), weights, additive, fit.typical_slope)


def _rescaled(scatter: Scatter, runs: Runs, left_out: LeftOut) -> Scatter:
    """The anchors' scatter within a batch, corrected by the misses of all the runs."""
    model_part, miss, factor = left_out.variance - left_out.noise, runs.values - left_out.mean, 1.0
    loaded = np.abs(left_out.slope) >= 0.3 * np.abs(left_out.slope).mean()
    for _ in range(20):
        variance = factor * left_out.noise + model_part
        z, share = miss / np.sqrt(variance), loaded * factor * left_out.noise / variance
        hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
        factor *= share @ np.where(runs.exceeded, 1 + z * hazard, z**2) / share.sum()
    error = (1 + 2 * np.sum(share**2 * ~runs.exceeded)) ** -0.5
    within = np.sqrt(factor * scatter.weights @ scatter.within**2) * np.exp(error * _NODES)
    between, places = np.unique(scatter.between, return_inverse=True)
    shares = np.bincount(places, scatter.weights).astype(np.float64)
    weights = np.outer(_WEIGHTS, shares)
    within, between = np.meshgrid(within, between, indexing="ij")
    return replace(scatter, within=within.ravel(), between=between.ravel(), weights=weights.ravel())


def _residuals(runs: Runs, left_out: LeftOut) -> Residuals:
    rows = np.abs(left_out.slope) > 1e-6
    slope, power = left_out.slope[rows], np.clip(left_out.power[rows], -4, 4) + 1e-9
    linear = (runs.values - left_out.mean)[rows] / slope
    excess = np.log1p(np.maximum(power * linear, -0.8)) / power
    noise, variance = left_out.noise[rows], left_out.variance[rows]
    std = np.sqrt([np.maximum(variance - noise, 0.0), noise]) / np.abs(slope)
    return Residuals(excess, std[0], std[1], runs.exceeded[rows])
