"""Confidence from margins."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor

from envelope import MarginEnvelope
from experiments import _shapes as shapes
from experiments._coverage import Score, calibration, repeat
from experiments._margins import LAWS, HotPanel, exact_boundary, solver, uniform
from experiments._runner import Known, Run
from experiments._shapes import Shape
from surrogates import QuadraticResponseSurface

_PFS = (0.1, 0.01, 0.001)
_FEW_NEAR = {"holds": Known("nearly all of these runs lie far beyond the boundary", 86)}
_FEW_IN_THREE_LOADS = {"given_away": Known("a narrower bound falls short of its confidence", 16.5)}
_MANY_PATCHES = Known("in three loads many more patches between runs must all hold", 2.9)
_NARROW_BOUND = Known("the bound for one direction is itself very narrow here", 2.8)
_UNSEEN_CORNER = {"all_hold": Known("a corner can lie between the runs", 87)}
_Repeat = Callable[..., list[Any]]


def run(run: Run) -> None:
    count = run.size(100, 6)

    def campaigns(campaign: Callable[..., Any], *arguments: Any, **options: Any) -> list[Any]:
        return repeat(run, partial(campaign, *arguments, **options), count, campaign.__name__)

    run.section(
        "Campaigns",
        "The rows are in the table of calibration. Loads are uniform in the box, and each campaign "
        "takes one of three response laws at random. Runs chosen by `suggest` are under "
        "`margins`.",
    )
    for part in (_few_runs, _batches, _tails, _conditions, _hard_cases, _whole_envelope):
        part(run, campaigns)


def _few_runs(run: Run, campaigns: _Repeat) -> None:
    for shape in (shapes.CORNERS, shapes.PANEL, shapes.TSAI_WU, shapes.FACETS):
        for n, scattered in ((20, False), (20, True), (50, True)):
            label = f"{n} runs {'with' if scattered else 'without'} scatter, {shape.name}"
            known = _FEW_NEAR if (shape, n, scattered) == (shapes.TSAI_WU, 20, True) else None
            calibration(run, label, campaigns(_plain, shape, n, scattered), holds=92, known=known)
    found = campaigns(_plain, shapes.BOLT_GROUP, 20, True, distribution="lognormal")
    label = "20 runs with scatter, bolt group, lognormal named"
    calibration(run, label, found, holds=92, given_away=15, known=_FEW_IN_THREE_LOADS)


def _batches(run: Run, campaigns: _Repeat) -> None:
    for count, share in ((3, 0.5), (5, 0.5), (10, 0.5), (10, 0.0)):
        label = f"100 runs in {count} batches that {'hold half the variance' if share else 'agree'}"
        most = 12 if count == 10 else None
        calibration(run, label, campaigns(_batched, count, share), holds=90, given_away=most)


def _tails(run: Run, campaigns: _Repeat) -> None:
    for family in ("lognormal", "normal", "weibull"):
        found = campaigns(_tail, shapes.CORNERS.with_scatter(family))
        for pf, each in zip(_PFS, zip(*found, strict=True), strict=True):
            calibration(run, f"120 runs, {family} strength, Pf = {pf:g}", each, holds=90)


def _conditions(run: Run, campaigns: _Repeat) -> None:
    for scatter in (0.0, 0.06):
        label = f"90 runs {'with' if scatter else 'without'} scatter, midway between 3 temperatures"
        calibration(run, label, campaigns(_midway, scatter), holds=92)


def _hard_cases(run: Run, campaigns: _Repeat) -> None:
    calibration(
        run, "100 runs with scatter, every failure a collapse", campaigns(_collapsing), holds=92
    )
    calibration(run, "40 runs that all passed, to 70% of the limit", campaigns(_passing), holds=92)
    trees = ExtraTreesRegressor(10, random_state=0)
    for name, regressor in (("quadratic surface", QuadraticResponseSurface()), ("trees", trees)):
        found = campaigns(_plain, shapes.CORNERS, 60, False, regressor=regressor)
        calibration(run, f"60 runs without scatter, {name}", found, holds=92)


def _whole_envelope(run: Run, campaigns: _Repeat) -> None:
    ratios = {}
    for shape, n, scattered in (
        (shapes.CORNERS, 60, False),
        (shapes.CORNERS, 100, True),
        (shapes.PANEL, 40, False),
        (shapes.BOLT_GROUP, 80, False),
    ):
        label = f"All round, {n} runs {'with' if scattered else 'without'} scatter, {shape.name}"
        each, whole = zip(*campaigns(_scopes, shape, n, scattered), strict=True)
        pins = _UNSEEN_CORNER if shape is shapes.CORNERS and not scattered else None
        given_away = calibration(run, label, whole, all_hold=90, known=pins).given_away
        known = None if scattered else _MANY_PATCHES if len(shape.box) > 2 else _NARROW_BOUND
        ratios[label, known] = given_away / Score.mean(each).given_away
    for (label, known), ratio in ratios.items():
        quantity = f"{label}: load given away, over that for each direction"
        run.target(quantity, ratio, at_most=2.2, slack=run.size(0.0, 0.5), known=known)


def _law(rng: np.random.Generator) -> str:
    return list(LAWS)[rng.integers(len(LAWS))]


def _envelope(**options: Any) -> MarginEnvelope:
    return MarginEnvelope(kind="failure_index", confidence=0.95, **options)


def _fitted(
    shape: Shape, n: int, scattered: bool, rng: np.random.Generator, **options: Any
) -> tuple[MarginEnvelope, Any]:
    """An envelope from uniform runs, and its true boundary."""
    loads = uniform(shape, n, rng)
    index = solver(shape, _law(rng), rng if scattered else None)(loads)
    truth = shape.boundary(0.1, 200) if scattered else exact_boundary(shape)
    return _envelope(**options).fit(loads, index), truth


def _plain(
    shape: Shape, n: int, scattered: bool, rng: np.random.Generator, **options: Any
) -> Score:
    return Score.of(*_fitted(shape, n, scattered, rng, **options))


def _scopes(shape: Shape, n: int, scattered: bool, rng: np.random.Generator) -> tuple[Score, Score]:
    envelope, truth = _fitted(shape, n, scattered, rng)
    return Score.of(envelope, truth), Score.of(envelope.set_params(scope="envelope"), truth)


def _tail(shape: Shape, rng: np.random.Generator) -> list[Score]:
    envelope, _ = _fitted(shape, 120, True, rng)
    return [Score.of(envelope.set_params(pf=pf), shape.boundary(pf, 100)) for pf in _PFS]


def _batched(count: int, share: float, rng: np.random.Generator) -> Score:
    shape, batch = shapes.CORNERS, np.arange(100) % count
    loads = uniform(shape, len(batch), rng)
    scores = np.sqrt(share) * rng.normal(size=count)[batch]
    scores += np.sqrt(1 - share) * rng.normal(size=len(batch))
    index = LAWS[_law(rng)](shape.utilisation(loads) / np.exp(shape.scatter * scores))
    return Score.of(_envelope().fit(loads, index, batch=batch), shape.boundary(0.1, 100))


def _midway(scatter: float, rng: np.random.Generator) -> Score:
    part = HotPanel(1)
    points = uniform(part, 90, rng)
    points[:, 2] = np.resize([-50, 50, 150], len(points))
    index = LAWS[_law(rng)](part.utilisation(points) / rng.lognormal(0, scatter, len(points)))
    truth = part.boundary([0, 100], 100)
    truth[:, :2] *= np.exp(-1.2816 * scatter)
    return Score.of(_envelope(conditions=[2]).fit(points, index), truth)


def _collapsing(rng: np.random.Generator) -> Score:
    shape = shapes.PANEL
    loads = 0.8 * uniform(shape, 100, rng)
    index = solver(shape, _law(rng), rng)(loads)
    envelope = _envelope().fit(loads, np.where(index < 1, index, np.inf))
    return Score.of(envelope, shape.boundary(0.1, 100))


def _passing(rng: np.random.Generator) -> Score:
    shape = shapes.PANEL
    loads = uniform(shape, 40, rng)
    loads *= (rng.uniform(0.2, 0.7, len(loads)) / shape.utilisation(loads))[:, None]
    return Score.of(_envelope().fit(loads, solver(shape, _law(rng))(loads)), exact_boundary(shape))
