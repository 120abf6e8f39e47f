"""The punching-shear tests compiled by Siburg (RWTH Aachen, 2014), as a regression problem."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import GroupKFold

from surrogates import GPRegressor
from surrogates.base._typing import FloatArray

INPUTS = ["d_mm", "rho_percent", "fcm_MPa", "fy_MPa", "c1_mm"]


def features(slabs: pd.DataFrame) -> pd.DataFrame:
    """Logs of the depth, reinforcement, strengths and the column's width over the depth."""
    return np.log(slabs[INPUTS[:-1]].assign(c1_over_d=slabs["c1_mm"] / slabs["d_mm"]))


def read(path: Path) -> tuple[pd.DataFrame, FloatArray, Any]:
    """Return the features, ln(test / Eurocode 2 design value), and each test's series."""
    slabs = pd.read_csv(path)
    ratio = (slabs["V_test_kN"] / slabs["V_EC2_design_kN"]).to_numpy()
    return features(slabs), np.log(ratio), slabs["series"].to_numpy()


def held_out(path: Path, kernel: str = "rbf", grouped: bool = True) -> tuple[float, float]:
    """The RMSE, and the share within 90% intervals, over five folds of whole series."""
    X, y, series = read(path)
    mean, std = np.empty(len(y)), np.empty(len(y))
    for train, test in GroupKFold(5).split(X, y, series):
        model = GPRegressor(kernel).fit(X.iloc[train], y[train], series[train] if grouped else None)
        mean[test], std[test] = model.predict(X.iloc[test], return_std=True, include_noise=True)
    return float(np.sqrt(np.mean((y - mean) ** 2))), float(np.mean(np.abs(y - mean) < 1.645 * std))
