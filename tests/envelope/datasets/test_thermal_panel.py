from itertools import islice

import numpy as np
import pandas as pd
import pytest

from envelope.datasets import ThermalPanel
from envelope.datasets._thermal_panel import back_face_temperatures
from surrogates import QuadraticResponseSurface

PANEL = ThermalPanel()
NOMINAL = pd.DataFrame({name: [scatter.mean()] for name, scatter in PANEL.inputs.items()})


def slab(faces, steps, step):
    """Unit flux into a slab of unit capacity and conductance."""
    one = np.ones(1)
    temperatures = back_face_temperatures(
        faces * one, one, faces * one, one, lambda t, _: (one, 0 * one),
        initial=0.0, cells=40, step=step,
    )  # fmt: skip
    return list(islice(temperatures, steps))[-1][0]


def test_a_bare_slab_follows_the_fourier_series():
    n, time = np.arange(1, 30), 0.2
    series = np.sum((-1.0) ** n / n**2 * np.exp(-(n**2) * np.pi**2 * time))
    assert slab(0.0, 200, time / 200) == pytest.approx(time - 1 / 6 - 2 * series / np.pi**2, 1e-3)


def test_the_faces_store_their_share_of_the_heat():
    assert slab(1.5, 400, 0.1) - slab(1.5, 300, 0.1) == pytest.approx(10 / 4)


def test_the_nominal_panel_matches_an_independent_calculation_and_has_converged():
    peak = PANEL.peak_temperature(NOMINAL)
    assert peak == pytest.approx(509.7, abs=0.3)
    assert PANEL.peak_temperature(NOMINAL, cells=40, step=6.25) == pytest.approx(peak, abs=0.05)
    assert PANEL.peak_temperature(NOMINAL.iloc[:, ::-1]) == peak
    assert PANEL.mass(71.3) == pytest.approx(35.02, abs=0.005)


def test_a_quadratic_surface_fits_the_runs():
    X, y = PANEL.runs(random_state=0)
    surface = QuadraticResponseSurface().fit(X, y)
    assert np.sqrt(surface.press_ / len(y)) < 0.005 * y.mean()


@pytest.mark.parametrize(
    "X", [np.ones((2, 3)), -NOMINAL, NOMINAL.drop(columns="half_cell"), NOMINAL.assign(half_cell=1)]
)
def test_impossible_panels_are_refused(X):
    with pytest.raises(ValueError, match=r"columns|webs"):
        PANEL.peak_temperature(X)
