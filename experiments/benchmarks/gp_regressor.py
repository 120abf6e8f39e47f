"""GPRegressor against scikit-learn's GP regressor."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel

from experiments._runner import Run
from experiments.benchmarks._measure import in_new_process, seconds
from surrogates import GPRegressor
from surrogates.base._typing import FloatArray

_FEATURES = 4


def run(run: Run) -> None:
    kernels = run.size(["rbf", "matern"], ["rbf"])
    rows = run.size(1000, 600)
    run.section(
        f"{rows:,} rows",
        f"Generated data of {_FEATURES} features with noise. The peer is "
        "`GaussianProcessRegressor` with the same kernel, a length scale for each feature and "
        "learned noise. Error is the RMSE against the true function. Imports are not timed.",
    )
    X, y = _data(rows)
    fresh = 0.95 * _data(2000, seed=1)[0]
    GPRegressor().fit(*_data(20))
    table: list[list[Any]] = []
    for kernel in kernels:
        lengths = np.ones(_FEATURES)
        shape = RBF(lengths) if kernel == "rbf" else Matern(lengths, nu=2.5)
        peer = GaussianProcessRegressor(ConstantKernel() * shape + WhiteKernel(), normalize_y=True)
        models = peer, GPRegressor(kernel)
        times = [seconds(partial(model.fit, X, y), repeats=1) for model in models]
        errors = [np.sqrt(np.mean((m.predict(fresh) - _truth(fresh)) ** 2)) for m in models]
        table.append([kernel, *times, *errors])
    run.table(pd.DataFrame(table, columns=["Kernel", "Peer, s", "Ours, s", "Peer's error", "Ours"]))
    for kernel, peer_time, our_time, *_ in table:
        run.target(f"Times as fast, {kernel}", peer_time / our_time, at_least=1)

    run.section("Ten times the rows", "Each size is fitted in a new process.")
    if run.quick:
        run.note("Left out of a quick run.")
        return
    for kernel in kernels:
        (small, _), (large, peak) = (in_new_process(_fit_time, kernel, n) for n in (5000, 50_000))
        label = f"{kernel}: time at 50,000 rows ({large:.1f} s) over 5,000 ({small:.1f} s)"
        run.target(label, large / small, at_most=15)
        run.target(f"{kernel}: peak memory at 50,000 rows, GB", peak, at_most=2)


def _truth(X: FloatArray) -> FloatArray:
    return np.sin(3 * X[:, 0]) * X[:, 1] + np.exp(X[:, 2]) * X[:, 0] + 0.3 * X[:, 3] ** 2


def _data(rows: int, seed: int = 0) -> tuple[FloatArray, FloatArray]:
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (rows, _FEATURES))
    return X, _truth(X) + rng.normal(0, 0.05, rows)


def _fit_time(kernel: str, rows: int) -> float:
    GPRegressor().fit(*_data(20))
    return seconds(partial(GPRegressor(kernel).fit, *_data(rows)), repeats=1)
