"""Whether the intervals of GPRegressor and ErrorFunctionGP hold."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import stats

from envelope import AssumptionWarning, ErrorFunctionDisplay, ErrorFunctionGP
from experiments import _punching_shear
from experiments._error_functions import off_path_coverage
from experiments._runner import Run, reference_data
from surrogates import GPRegressor
from surrogates.base._typing import FloatArray

# Each has its number of features and its noise. The last two are shaped like governing stresses.
_FUNCTIONS: dict[str, tuple[int, float, Callable[[FloatArray], FloatArray]]] = {
    "wave, 1 feature": (1, 0.1, lambda X: np.sin(4 * X[:, 0])),
    "peak, 2 features": (2, 0.1, lambda X: 1 / (1 + 9 * np.sum(X**2, axis=1))),
    "products, 4 features": (4, 0.1, lambda X: np.sin(3 * X[:, 0]) * X[:, 1] + X[:, 0] * X[:, 2]),
    "cone, 2 features": (2, 0.0, lambda X: np.hypot(X[:, 0], 1.7 * X[:, 1])),
    "pyramid, 2 features": (2, 0.0, lambda X: np.abs(X @ [[1, 0], [0.3, 0.9]]).max(axis=1)),
}


def run(run: Run) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*outside the fitted range", AssumptionWarning)
        _punching(run)
        _few_rows(run)
    _off_the_paths(run)


def _punching(run: Run) -> None:
    run.section(
        "Punching shear, whole series held out",
        "`GPRegressor` on ln(test / Eurocode 2 design value) for 336 slab tests in 55 series "
        "(Siburg, RWTH Aachen, 2014), in five folds. Intervals use `include_noise=True`.",
    )
    path = reference_data("punching_shear.csv")
    if path is None:
        run.note("Skipped: punching_shear.csv is not among the reference data.")
        return
    rmse, share = _punching_shear.held_out(path)
    run.target("RMSE", rmse, at_most=0.17)
    run.target("Share within 90% intervals", share, at_least=0.85, at_most=0.95)
    if not run.quick:
        rows = [
            ("Matérn, with groups", *_punching_shear.held_out(path, "matern")),
            ("RBF, without groups", *_punching_shear.held_out(path, grouped=False)),
            ("A constant", float(_punching_shear.read(path)[1].std()), ""),
        ]
        run.table(pd.DataFrame(rows, columns=["For comparison", "RMSE", "Within 90% intervals"]))


def _few_rows(run: Run) -> None:
    repeats = run.size(20, 1)
    run.section(
        "Intervals from few rows",
        "The share of new values within the default `GPRegressor`'s 90% intervals, over "
        f"{repeats} generated data sets a cell, with inputs uniform on ±1. The intervals are "
        "Student's t on `df_resid_`, as `LimitState` takes them; normal ones are in brackets.",
    )
    rng, rows, shares = np.random.default_rng(0), [], []
    for name, (n_features, noise, function) in run.progress(_FUNCTIONS.items(), "functions"):
        row: dict[str, object] = {"Function": name, "Noise": noise}
        for size in (8, 20, 60):
            inside = []
            for _ in range(repeats):
                X = rng.uniform(-1, 1, (size + 500, n_features))
                y = function(X) + rng.normal(0, noise, len(X))
                model = GPRegressor().fit(X[:size], y[:size])
                mean, std = model.predict(X[size:], return_std=True, include_noise=True)
                widths = stats.t.ppf(0.95, [[model.df_resid_], [np.inf]]) * std
                inside.append(np.mean(np.abs(y[size:] - mean) < widths, axis=1))
            by_t, by_normal = np.mean(inside, axis=0)
            row[f"{size} rows"] = f"{by_t:.2f} ({by_normal:.2f})"
            shares.append(by_t)
        rows.append(row)
    run.table(pd.DataFrame(rows))
    if run.quick:
        run.note("A quick run allows 0.05 for its extra sampling error.")
    run.target("The mean share", float(np.mean(shares)), at_least=run.size(0.88, 0.83))


def _off_the_paths(run: Run) -> None:
    campaigns = run.size(100, 15)
    run.section(
        "The error function off the tested paths",
        "Generated error functions have sd 0.1 and a Gaussian correlation in direction. Each cell "
        "is the share of random directions where `ErrorFunctionGP`'s one-sided 95% bound holds, "
        f"over {campaigns} campaigns, with its mean standard deviation there in brackets.",
    )
    rng, rows, shares = np.random.default_rng(0), [], []
    for n_loads, degrees in run.progress([(2, 12), (2, 20), (2, 35), (2, 70), (5, 35)], "cases"):
        row: dict[str, object] = {"Loads": n_loads, "Correlation length": f"{degrees}°"}
        for n_paths in (1, 2, 3, 6):
            share, std = off_path_coverage(rng, n_loads, np.radians(degrees), n_paths, campaigns)
            row[f"{n_paths} path{'s' * (n_paths > 1)}"] = f"{share:.3f} ({std:.3f})"
            shares.append(share)
        rows.append(row)
    run.table(pd.DataFrame(rows))
    if run.quick:
        run.note("A quick run allows 0.04 for its extra sampling error.")
    run.target("The lowest share", min(shares), at_least=run.size(0.90, 0.86))

    path = np.linspace(100, 1500, 30)[:, None] * (1 + rng.normal(0, 0.01, (30, 2)))
    error = ErrorFunctionGP().fit(path, np.full(30, 0.06))
    across = error.predict([[1500, -1500], [-1500, 1500]], return_std=True)[1].min()
    run.target(
        "Std over the prior's, 90° from a path that wobbles by 1%", across / 0.1, at_least=0.7
    )
    display = ErrorFunctionDisplay.from_estimator(error, [(-3000, 3000)] * 2, labels=["Px", "Py"])
    run.save(display.figure_, "error-function")
