"""Response surfaces against NIST, R's rsm and published PRESS values."""

import json
import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from envelope import SurfaceDisplay
from experiments._runner import Run, reference_data
from surrogates import AssumptionWarning, QuadraticResponseSurface, central_composite

_NIST_DEGREES = {"longley": 1, "pontius": 2, "wampler1": 5}


def run(run: Run) -> None:
    for check in (_nist, _rsm, _press):
        try:
            check(run)
        except FileNotFoundError as error:
            run.note(f"Skipped: {error} is absent. Point ENVELOPE_REFERENCE_DATA at the data.")
    _coverage(run)


def _load(name: str) -> tuple[pd.DataFrame, dict[str, Any]]:
    table, answers = reference_data(f"{name}.csv"), reference_data(f"{name}.json")
    if table is None or answers is None:
        raise FileNotFoundError(name)
    return pd.read_csv(table), json.loads(answers.read_text("utf-8"))


def _summary(surface: QuadraticResponseSurface) -> Any:
    return surface.summary()


def _digits(computed: ArrayLike, certified: ArrayLike) -> float:
    """NIST's log relative error; the absolute error where the certified value is zero."""
    error = np.abs(np.subtract(computed, certified)) / np.where(certified, np.abs(certified), 1)
    return float(-np.log10(max(error.max(), 1e-15)))


def _nist(run: Run) -> None:
    run.section("NIST Statistical Reference Datasets", "Correct digits in the worst value.")
    for name, degree in _NIST_DEGREES.items():
        data, certified = _load(f"nist_{name}")
        summary = _summary(QuadraticResponseSurface(degree).fit(data.drop(columns="y"), data["y"]))
        for label, column, key in [
            ("coefficients", "estimate", "coef"),
            ("standard errors", "std_error", "se"),
        ]:
            digits = _digits(summary.coefficients[column], certified[key])
            run.target(f"{name.title()}: {label}", digits, at_least=8)


def _rsm(run: Run) -> None:
    run.section(
        "R's rsm",
        "Data of Box, Hunter and Hunter (2005); values from Lenth's vignette, to their printed "
        "digits. The helicopter's block is a `linear_only` column.",
    )
    data, rsm = _load("rsm_heli")
    X = data[["block", "x1", "x2", "x3", "x4"]].assign(block=data["block"] - 1)
    surface = QuadraticResponseSurface(linear_only=["block"]).fit(X, data[rsm["y"]])
    heli = _summary(surface)
    renamed = {"(Intercept)": "intercept", "block2": "block"}
    table = heli.coefficients.loc[
        [renamed.get(term, term.replace(":", " ")) for term in rsm["coef"]]
    ]
    run.compare("Helicopter: R²", rsm["r2"], heli.r2, tol=5e-5)
    run.compare("Helicopter: adjusted R²", rsm["r2_adj"], heli.r2_adjusted, tol=5e-5)
    run.compare("Helicopter: F", rsm["F"], heli.f_statistic, tol=5e-3)
    published, test = rsm["lack_of_fit"], heli.lack_of_fit
    run.compare("Helicopter: lack of fit, F", published["F"], test.statistic, tol=5e-4)
    run.compare("Helicopter: lack of fit, p", published["p"], test.p_value, tol=5e-5)

    data, co = _load("rsm_co_emission")
    emission = _summary(QuadraticResponseSurface().fit(data[["x1", "x2"]], data["y"]))
    pairs = {
        "Helicopter: 16 coefficients": (table["estimate"], list(rsm["coef"].values())),
        "Helicopter: 16 standard errors": (table["std_error"], list(rsm["se"].values())),
        "Helicopter: stationary point": (heli.stationary_point.location, rsm["stationary_coded"]),
        "Helicopter: eigenvalues": (heli.stationary_point.eigenvalues, rsm["eigenvalues"]),
        "CO emission: stationary point": (
            emission.stationary_point.location,
            co["stationary_coded"],
        ),
        "CO emission: eigenvalues": (emission.stationary_point.eigenvalues, co["eigenvalues"]),
    }
    for label, (ours, theirs) in pairs.items():
        gap = np.max(np.abs(np.asarray(ours) - theirs) / np.maximum(np.abs(theirs), 1))
        run.target(f"{label}, largest difference (relative above 1)", float(gap), at_most=5e-7)
    run.save(SurfaceDisplay.from_estimator(surface).figure_, "helicopter")


def _press(run: Run) -> None:
    run.section(
        "PRESS",
        "Delivery times of Montgomery, Peck and Vining (2001); values from an R package's manual. "
        "The product of two inputs is given as a column of its own.",
    )
    data, answers = _load("delivery_time")
    data["cases*distance"] = data["cases"] * data["distance"]
    for model, press in answers["press"].items():
        surface = QuadraticResponseSurface(degree=1).fit(data[model.split("+")], data["time"])
        run.compare(f"`{model}`", press, surface.press_, tol=5e-5)


def _coverage(run: Run) -> None:
    repeats = 20_000
    run.section(
        "The confidence of tolerance bounds",
        f"The percentage of {repeats:,} generated campaigns, each an 11-run central composite "
        "design with normal scatter, in which the 95% bound lies on the safe side of the truth.",
    )
    X = central_composite([[-55.0, 120.0], [0.0, 1.5]])
    places = {"centre": [32.5, 0.75], "corner": [120, 1.5]}
    rows = np.vstack([X, list(places.values())])
    truth = 900 - 0.8 * rows[:, 0] - 0.004 * rows[:, 0] ** 2 - 0.5 * rows.prod(axis=1)
    Y = truth[: len(X), None] + np.random.default_rng(0).normal(0, 30, (len(X), repeats))
    surface = QuadraticResponseSurface().fit(X, Y)
    for content, side, sign in [(0.90, "lower", 1), (0.99, "upper", -1)]:
        with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
            bounds = surface.tolerance_bound(rows[len(X) :], content, side=side)
        quantiles = truth[len(X) :, None] - sign * 30 * special.ndtri(content)
        shares = 100 * np.mean(sign * bounds <= sign * quantiles, axis=1)
        for place, share in zip(places, shares, strict=True):
            label = f"Content {content:g}, {side} bound, at the {place}, %"
            run.target(label, share, at_least=94.5, at_most=95.5)
