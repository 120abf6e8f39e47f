"""RadialGPRegressor against scikit-learn's GP regressor."""

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from envelope.boundary.core import first_crossing
from experiments import _shapes as shapes
from experiments._margins import LAWS, exact_boundary, solver, uniform
from experiments._runner import Known, Run
from experiments._shapes import Shape
from experiments.benchmarks._measure import in_new_process
from surrogates import RadialGPRegressor
from surrogates.base._warnings import collected

_SHAPES = [shapes.BEAM, shapes.CORNERS, shapes.TSAI_WU, shapes.FACETS, shapes.SHAFT]
_NOISY = Known("the scatter of 200 runs sets most of both errors", 0.62)


def run(run: Run) -> None:
    run.section(
        "200 runs",
        "Uniform runs of generated parts, once under each of three response laws. The peer is "
        "`GaussianProcessRegressor` on standardised loads, with a length scale for each and "
        "learned noise, tuned by its likelihood. Its error is that of the better of the RBF and "
        "Matérn 5/2 kernels, and its time that of one fit. Error is the mean in the load at which "
        "the predicted index reaches 1, in percent. Times are CPU seconds.",
    )
    rows = []
    for scattered in (False, True):
        for shape in _SHAPES[:: run.size(1, 4)]:
            figures = np.mean([_compare(shape, law, scattered) for law in LAWS], axis=0)
            rows.append([shape.name, "yes" if scattered else "no", *figures])
    table = pd.DataFrame(
        rows, columns=["Part", "Scatter", "Peer's error", "Our error", "Peer, s", "Ours, s"]
    )
    run.table(table)
    for scatter, part in table.groupby("Scatter"):
        label = "With scatter" if scatter == "yes" else "Without scatter"
        ratio = (part["Our error"] / part["Peer's error"]).mean()
        run.target(
            f"{label}: our error over the peer's, mean of the parts",
            ratio,
            at_most=0.5,
            known=_NOISY if scatter == "yes" else None,
        )
        ratio = part["Ours, s"].sum() / part["Peer, s"].sum()
        run.target(f"{label}: our time over the peer's", ratio, at_most=1)

    run.section("Ten times the rows", "Runs with scatter in three loads, fitted in a new process.")
    sizes = run.size((1000, 10_000, 100_000), (1000, 10_000))
    times, peaks = zip(*(in_new_process(_fit_time, n) for n in sizes), strict=True)
    for n, small, large in zip(sizes[1:], times, times[1:], strict=False):
        label = f"Time at {n:,} rows ({large:.1f} s) over {n // 10:,} ({small:.1f} s)"
        run.target(label, large / small, at_most=15)
    run.target(f"Peak memory at {sizes[-1]:,} rows, GB", peaks[-1], at_most=2)


def _compare(shape: Shape, law: str, scattered: bool) -> list[float]:
    rng = np.random.default_rng(list(LAWS).index(law))
    loads = uniform(shape, 200, rng)
    index = solver(shape, law, rng if scattered else None)(loads)
    lengths = np.ones(loads.shape[1])
    peers = [
        GaussianProcessRegressor(
            ConstantKernel() * kernel + WhiteKernel(0.01, (1e-10, 1)), normalize_y=True
        )
        for kernel in (RBF(lengths), Matern(lengths, nu=2.5))
    ]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        theirs = [_measure(make_pipeline(StandardScaler(), p), shape, loads, index) for p in peers]
    (peer_error, peer_time), ours = min(theirs), _measure(RadialGPRegressor(), shape, loads, index)
    return [peer_error, ours[0], peer_time, ours[1]]


def _measure(model: Any, shape: Shape, loads: Any, index: Any) -> tuple[float, float]:
    """The error and the time of a fit."""
    start = time.process_time()
    model.fit(loads, index)
    spent, truth = time.process_time() - start, exact_boundary(shape, 100)
    with collected():
        found = first_crossing(lambda x: model.predict(x) - 1, 0 * truth[0], truth, 2.0, steps=8)
    return 100 * float(np.abs(found.factor - 1).mean()), spent


def _fit_time(rows: int) -> float:
    rng = np.random.default_rng(0)
    loads = uniform(shapes.FACETS, rows, rng)
    index = solver(shapes.FACETS, "stiffening", rng)(loads)
    start = time.process_time()
    RadialGPRegressor().fit(loads, index)
    return time.process_time() - start
