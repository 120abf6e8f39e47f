"""A grid search among the regressors, with the winner feeding BootstrapPf."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import sklearn
from matplotlib import pyplot as plt
from scipy import stats
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer

from envelope import AssumptionWarning, BootstrapPf, MarginEnvelope, envelope_scorer
from experiments import _punching_shear
from experiments._coverage import Score
from experiments._margins import exact_boundary, solver, uniform
from experiments._runner import Run, reference_data
from experiments._shapes import BOLT_GROUP
from surrogates import GPRegressor, QuadraticResponseSurface, RadialGPRegressor
from surrogates.base._typing import FloatArray

_SAMPLES = 200
# Assumed: a damped oscillator's inputs as (mean, sd), and the amplitude that it may reach.
_OSCILLATOR = {"force": (100.0, 8.0), "stiffness": (4e4, 1.2e3), "mass": (2.0, 0.06)}
_ALLOWED_MM = 6.6
# Assumed: one slab's inputs as (median, sd of the log), and its load over the design resistance.
_SLAB = {
    "d_mm": (200, 0.03),
    "rho_percent": (1.0, 0.05),
    "fcm_MPa": (35, 0.12),
    "fy_MPa": (550, 0.05),
    "c1_mm": (300, 0.01),
}
_LOAD_RATIO = 1.5


def run(run: Run) -> None:
    with warnings.catch_warnings(), sklearn.config_context(enable_metadata_routing=True):
        # Held-out folds hold the extreme rows, by design.
        warnings.filterwarnings("ignore", ".*outside the fitted range", AssumptionWarning)
        _slabs(run)
        _oscillator(run)
        _margins(run)


def _slabs(run: Run) -> None:
    run.section(
        "Punching shear",
        "ln(test / Eurocode 2 design value) for 336 slab tests (Siburg, RWTH Aachen, 2014). "
        "`groups` is routed to the splitter, which holds out whole series, and to the GP.",
    )
    path = reference_data("punching_shear.csv")
    if path is None:
        run.note("Skipped: punching_shear.csv is not among the reference data.")
        return
    X, y, series = _punching_shear.read(path)
    search = _search(run, "punching-shear", X, y, series)
    run.target("The winner's RMSE", -search.best_score_, at_most=0.17)

    def sample(size: int, rng: np.random.Generator) -> pd.DataFrame:
        inputs = {name: m * rng.lognormal(0, s, size) for name, (m, s) in _SLAB.items()}
        return pd.DataFrame(inputs).assign(misfit=rng.normal(0, -search.best_score_, size))

    def margin(slabs: pd.DataFrame) -> FloatArray:
        # Eurocode 2, Eq. 6.47, on a square column's control perimeter.
        d = slabs["d_mm"]
        stress = np.minimum(1 + np.sqrt(200 / d), 2) * np.cbrt(
            slabs["rho_percent"] * slabs["fcm_MPa"]
        )
        design = (stress * (slabs["c1_mm"] + np.pi * d) * d).to_numpy()
        ratio = search.predict(_punching_shear.features(slabs)) + slabs["misfit"].to_numpy()
        return np.log(design / (_LOAD_RATIO * nominal)) + ratio

    nominal = 2 * np.cbrt(1.0 * 35) * (300 + np.pi * 200) * 200
    run.note(
        f"An assumed slab, 200 mm deep, carries {_LOAD_RATIO} times the design value of its median "
        "inputs. Its inputs scatter, and the winner's held-out RMSE is added as one more input."
    )
    _propagate(run, sample, margin, margin, "the winner")


def _oscillator(run: Run) -> None:
    run.section(
        "A generated case",
        "The amplitude in mm of a damped oscillator driven below resonance, from 40 runs of a "
        f"Latin hypercube over ±4 standard deviations. It fails above {_ALLOWED_MM} mm. "
        "The radial regressor takes the force as its load, and the rest as conditions.",
    )
    mean, std = np.transpose(list(_OSCILLATOR.values()))
    unit = stats.qmc.LatinHypercube(len(mean), rng=0).random(40)
    runs = pd.DataFrame(mean + 4 * std * (2 * unit - 1), columns=list(_OSCILLATOR))
    search = _search(run, "oscillator", runs, _amplitude(runs), None, ["stiffness", "mass"])

    def sample(size: int, rng: np.random.Generator) -> pd.DataFrame:
        return pd.DataFrame(rng.normal(mean, std, (size, len(mean))), columns=runs.columns)

    fresh = sample(5000, np.random.default_rng(1))
    misfit = np.std(search.predict(fresh) - _amplitude(fresh)) / np.std(_amplitude(fresh))
    run.target("The winner's error on new inputs, over the amplitude's sd", misfit, at_most=0.02)
    _propagate(
        run,
        sample,
        lambda inputs: np.log(_ALLOWED_MM / search.predict(inputs)),
        lambda inputs: np.log(_ALLOWED_MM / _amplitude(inputs)),
        "the true function",
    )


def _amplitude(inputs: pd.DataFrame) -> FloatArray:
    force, stiffness, mass = inputs[list(_OSCILLATOR)].to_numpy().T
    frequency, damping = 100.0, 30.0
    return 1e3 * force / np.hypot(stiffness - mass * frequency**2, damping * frequency)


def _margins(run: Run) -> None:
    run.section(
        "Inside a MarginEnvelope",
        "80 uniform runs of the generated bolt group give a failure index that stiffens with the "
        "load. `envelope_scorer` chooses the regressor over 3 folds. Error is that of the envelope "
        "at `pf=0.5` against the true one, which the search does not see.",
    )
    from gpytorch import kernels

    loads = uniform(BOLT_GROUP, 80, np.random.default_rng(0))
    index = solver(BOLT_GROUP, "stiffening")(loads)
    regressors = {
        "RadialGPRegressor()": RadialGPRegressor(),
        "QuadraticResponseSurface()": QuadraticResponseSurface(),
        "GPRegressor('matern')": GPRegressor("matern"),
        "GPRegressor(RQKernel(ard_num_dims=3))": GPRegressor(kernels.RQKernel(ard_num_dims=3)),
    }
    regressors = dict(list(regressors.items())[: run.size(4, 2)])
    envelope = MarginEnvelope(kind="failure_index", pf=0.5)
    grid = {"regressor": list(regressors.values())}
    search = GridSearchCV(envelope, grid, scoring=envelope_scorer(), cv=3, refit=False)
    scores = search.fit(loads, index).cv_results_["mean_test_score"]
    fits = (envelope.set_params(regressor=each).fit(loads, index) for each in grid["regressor"])
    errors = [Score.of(fit, exact_boundary(BOLT_GROUP)).error for fit in fits]
    run.table(pd.DataFrame({"Regressor": list(regressors), "Score": scores, "Error, %": errors}))
    run.target("Winner's error over the least", errors[scores.argmax()] / min(errors), at_most=1)


def _search(
    run: Run, name: str, X: pd.DataFrame, y: FloatArray, groups: Any, conditions: Any = None
) -> GridSearchCV:
    """Search each family, since only the GP takes groups in its fit, and return the best.

    The radial regressor takes part where ``conditions`` leave some column as a load.
    """
    splitter = KFold(5, shuffle=True, random_state=0) if groups is None else GroupKFold(5)
    families: list[tuple[Any, dict[str, Any]]] = [
        (QuadraticResponseSurface(), {"degree": [1, 2, 3], "alpha": [1e-9, 1.0]}),
        (
            GPRegressor().set_fit_request(groups=True),
            {"kernel": run.size(["rbf", "matern"], ["rbf"])},
        ),
    ]
    if conditions:
        families.append((RadialGPRegressor(), {"conditions": [conditions]}))
    searches, rows = [], []
    for model, grid in families:
        search = GridSearchCV(
            model, grid, scoring="neg_root_mean_squared_error", cv=splitter, n_jobs=run.n_jobs
        )
        searches.append(search.fit(X, y) if groups is None else search.fit(X, y, groups=groups))
        results = search.cv_results_
        for settings, score in zip(results["params"], results["mean_test_score"], strict=True):
            listed = ", ".join(f"{key}={value!r}" for key, value in settings.items())
            rows.append((f"{type(model).__name__}({listed})", -score))
    table = pd.DataFrame(sorted(rows, key=lambda row: row[1]), columns=["Model", "Held-out RMSE"])
    run.table(table)
    figure, ax = plt.subplots(figsize=(7, 3), layout="constrained")
    ax.plot(table["Held-out RMSE"][::-1], table["Model"][::-1], "o")
    ax.set(xlim=(0, 1.1 * table["Held-out RMSE"].max()), xlabel="Held-out RMSE")
    ax.grid(alpha=0.3)
    run.save(figure, name)
    return max(searches, key=lambda search: search.best_score_)


def _propagate(
    run: Run,
    sample: Callable[[int, np.random.Generator], pd.DataFrame],
    margin: Callable[[pd.DataFrame], FloatArray],
    reference: Callable[[pd.DataFrame], FloatArray],
    source: str,
) -> None:
    rng = np.random.default_rng(0)
    draws, repeats = run.size((500_000, 200), (100_000, 50))
    counted = float(np.mean(reference(sample(draws, rng)) <= 0))
    pipeline: Pipeline = make_pipeline(
        FunctionTransformer(lambda inputs: margin(inputs)[:, None]),
        BootstrapPf(n_resamples=1000, random_state=0),
    )
    with warnings.catch_warnings():
        # One sample in twenty fails a 5% test of fit by chance.
        warnings.filterwarnings("ignore", "A normal distribution|More values", AssumptionWarning)
        estimates = np.array(
            [pipeline.fit(sample(_SAMPLES, rng))[-1].pf_[0] for _ in range(repeats)]
        )
    run.note(
        f"{draws:,} draws through {source} give Pf = {counted:.2g}. The pipeline of the winner and "
        f"`BootstrapPf` gives a median of {np.median(estimates):.2g} over {repeats} samples of "
        f"{_SAMPLES} inputs."
    )
    run.target(
        "Share of estimates at or above that Pf", float(np.mean(estimates >= counted)), at_least=0.8
    )
