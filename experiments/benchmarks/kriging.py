"""Margins against OpenTURNS' kriging."""

import importlib
import importlib.util
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from envelope import MarginEnvelope
from envelope.boundary.core import boundary_of, first_crossing
from experiments import _shapes as shapes
from experiments._coverage import repeat
from experiments._margins import Solver, chosen
from experiments._runner import Known, Run
from surrogates.base._typing import FloatArray

_EDGE = 1.5  # of the box, in every load
_MISSES = {
    "RP35": Known("in a few campaigns the left-out runs favour the worse model", 1.15),
    "twisted": Known("our kriging is no better than the peer's on this shape", 1.2),
}


class _Part(NamedTuple):
    name: str
    loads: int
    runs: int
    index: Callable[..., Any]  # of the loads; a list holds one for each mode
    by_mode: bool = False

    def solve(self, x: FloatArray) -> FloatArray:
        values = np.atleast_2d(self.index(*x.T)).T
        return values if self.by_mode else values.max(axis=1)


def _quadratic_modes(a: FloatArray, b: FloatArray, c: FloatArray) -> list[FloatArray]:
    return [
        a**2 + 0.5 * b**2 + 0.3 * a,
        (b + 0.5 * c) ** 2 + 0.3 * c**2,
        0.9 * c**2 + 0.4 * a * c + 0.3 * a**2 - 0.2 * c,
    ]


def _other_modes(a: FloatArray, b: FloatArray, c: FloatArray) -> list[FloatArray]:
    return [
        np.abs(a) ** 1.5 + 0.8 * np.abs(b) ** 2.5,
        np.exp(0.9 * c + 0.3 * a) / 2.2 + 0.2 * b**2,
        (b - c) ** 2 / (2.4 - 0.6 * a) + 0.1 * np.sin(2 * a),
    ]


def _six_loads(*x: FloatArray) -> list[FloatArray]:
    mixed = np.array(x[3:]) + 0.3 * np.array(x[:3])
    return _quadratic_modes(*x[:3])[:2] + _quadratic_modes(*mixed)[1:]


def _rp35(a: FloatArray, b: FloatArray) -> list[FloatArray]:
    """The two modes of otbenchmark's problem RP35, as indices of a third of its inputs."""
    return [1 - (2 - 3 * b + np.exp(-0.9 * a**2) + (0.6 * a) ** 4) / 3, 3 * a * b - 0.5]


def _rounded(a: FloatArray, b: FloatArray, c: FloatArray) -> FloatArray:
    return np.log(np.exp([2 * a, b - 2 * a, 2 * c - b, -2 * c]).mean(axis=0))


def _twisted(a: FloatArray, b: FloatArray, c: FloatArray) -> FloatArray:
    return np.sqrt(0.1 + a**2 + 0.6 * b**4 + (c + 0.3 * a * b) ** 2)


_PARTS = [
    _Part(
        "smooth", 2, 40, lambda a, b: 0.6 * a**2 + 0.4 * np.exp(b) * b**2 + np.sin(2 * a + b) / 7
    ),
    _Part("wavy", 2, 40, lambda a, b: a**2 + b**2 + 0.2 * np.sin(4 * a) * np.cos(3 * b)),
    _Part("banded", 2, 40, lambda a, b: 0.7 * (a**2 + b**2) + 0.5 / (1 + 12 * (a + b - 0.6) ** 2)),
    _Part("amplified", 2, 40, lambda a, b: (0.7 * a) ** 2 + (0.8 * b / (1 - 0.35 * a)) ** 2),
    _Part("beam-column", 2, 40, lambda a, b: 0.6 * np.abs(a) + 0.7 * np.abs(b) / (1 - 0.4 * a)),
    _Part("corners", 2, 40, lambda a, b: shapes.CORNERS.utilisation(np.c_[1900 * a, 90 * b])),
    _Part("RP35", 2, 60, _rp35),
    _Part("rounded facets", 3, 40, _rounded),
    _Part("twisted", 3, 40, _twisted),
    _Part("three quadratic modes", 3, 40, _quadratic_modes),
    _Part("three other modes", 3, 40, _other_modes),
    _Part("four quadratic modes", 6, 150, _six_loads),
    _Part("three quadratic modes, a column each", 3, 40, _quadratic_modes, by_mode=True),
    _Part("three other modes, a column each", 3, 40, _other_modes, by_mode=True),
]


def run(run: Run) -> None:
    if importlib.util.find_spec("openturns") is None:
        run.note("Not run: this benchmark needs `openturns`.")
        return
    seeds = run.size(6, 2)
    run.section(
        "Error from the same runs",
        f"Generated parts without scatter. Each has {seeds} campaigns of uniform runs and {seeds} "
        "of runs from `suggest`, and both models are fitted to the same ones. The peer is "
        "`GaussianProcessRegression`, with a constant trend and a Matérn 5/2 kernel whose lengths "
        "are tuned by their likelihood. Error is the mean over the directions of that in the "
        "load at which the index reaches 1, in percent. Times are CPU seconds for one fit.",
    )
    rows: list[list[Any]] = []
    for part in _PARTS[:: run.size(1, 4)]:
        figures = [
            repeat(run, partial(_compare, part, suggested), seeds, part.name, seed=1 + suggested)
            for suggested in (False, True)
        ]
        rows.append([part.name, part.loads, part.runs, *np.mean(figures, axis=(0, 1))])
    columns = ["Part", "Loads", "Runs", "Peer's error", "Our error", "Peer, s", "Ours, s"]
    run.table(pd.DataFrame(rows, columns=columns))
    for name, _, _, theirs, ours, *_ in rows:
        label, slack = f"{name}: our error over the peer's", run.size(0.0, 0.4)
        run.target(label, ours / theirs, at_most=1.1, known=_MISSES.get(name), slack=slack)


def _compare(part: _Part, suggested: bool, rng: np.random.Generator) -> list[float]:
    loads = rng.uniform(-_EDGE, _EDGE, (part.runs, part.loads))
    if suggested:
        campaign = chosen(part.solve, [(-_EDGE, _EDGE)] * part.loads, part.runs, rng)
        loads = np.asarray(boundary_of(campaign).tests.points)
    values = part.solve(loads)
    start = time.process_time()
    peers = [_peer(loads, column) for column in values.reshape(len(loads), -1).T]
    middle = time.process_time()
    envelope = MarginEnvelope(kind="failure_index", pf=0.5).fit(loads, values)
    end = time.process_time()

    rays = np.random.default_rng(0).normal(size=(150, part.loads))
    rays *= _EDGE / np.abs(rays).max(axis=1, keepdims=True)
    true, found = _crossing(part._replace(by_mode=False).solve, rays, 1.0)
    truth = true[found, None] * rays[found]
    theirs = _crossing(lambda x: np.max([peer(x) for peer in peers], axis=0), truth, 2.0)[0]
    ours = envelope.reserve_factor(truth).clip(max=2.0)
    errors = 100 * np.abs(np.array([theirs, ours]) - 1).mean(axis=1)
    return [*errors, middle - start, end - middle]


def _crossing(index: Solver, rays: FloatArray, limit: float) -> Any:
    """Where the index reaches 1. Near the origin it is taken to be safe, as an envelope does."""

    def excess(x: FloatArray) -> FloatArray:
        return np.where(np.abs(x).max(axis=1) < 0.1 * _EDGE, -1.0, index(x) - 1)

    return first_crossing(excess, np.zeros(rays.shape[1]), rays, limit, steps=32)


def _peer(loads: FloatArray, values: FloatArray) -> Solver:
    ot, width = importlib.import_module("openturns"), loads.shape[1]
    ot.Log.Show(ot.Log.NONE)
    kernel, trend = ot.MaternModel([1.0] * width, [1.0], 2.5), ot.ConstantBasisFactory(width)
    fitter = ot.GaussianProcessFitter(loads, values[:, None], kernel, trend.build())
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    model = regression.getResult().getMetaModel()
    return lambda x: np.asarray(model(x))[:, 0]
