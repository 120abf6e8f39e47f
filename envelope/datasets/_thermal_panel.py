"""The integrated thermal protection panel of Villanueva, Haftka and Sankar (2011)."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import constants, stats
from scipy.stats import qmc

from envelope.planning._inputs import Distribution
from surrogates.base._parallel import generator
from surrogates.base._typing import FloatArray, Seed
from surrogates.base._validation import check_count, check_positive

# The paper's Table 1: the nominal value, in mm, degrees and SI, and the coefficient of variation.
_VARIABLES = {
    "web_thickness": (1.77, 0.0289),
    "bottom_thickness": (7.06, 0.0289),
    "foam_thickness": (71.3, 0.0289),
    "top_thickness": (1.2, 0.0289),
    "half_cell": (34.1, 0.0289),
    "web_angle": (80.0, 0.0289),
    "titanium_density": (4429.0, 0.0289),
    "beryllium_density": (1850.0, 0.0289),
    "titanium_conductivity": (7.6, 0.0289),
    "beryllium_conductivity": (203.0, 0.0366),
    "foam_conductivity": (0.105, 0.0289),
    "titanium_heat": (564.0, 0.0289),
    "beryllium_heat": (1875.0, 0.0289),
    "foam_heat": (1120.0, 0.0289),
}
_FOAM_DENSITY = 24.0  # It has no scatter.

# Assumed: the paper gives none of these.
_EMISSIVITY, _AMBIENT, _CONVECTION = 0.85, 295.0, 6.5
_FLUX_TIMES, _FLUXES = (0.0, 450.0, 1575.0, 2175.0), (0.0, 34e3, 40e3, 0.0)

#: From the time and the top face's temperature: the net flux into it, and its derivative.
Flux = Callable[[float, FloatArray], tuple[FloatArray, FloatArray]]


class ThermalPanel:
    """A corrugated sandwich panel that fails if its bottom face overheats during re-entry.

    The dimensions, materials and scatter are those of Villanueva et al. (2011), Table 1. The
    heating and the allowable are **assumed**, as the paper does not give them: a flux of 0, 34, 40
    and 0 kW/m² at 0, 450, 1575 and 2175 s, then convection at 6.5 W/m²K; emissivity 0.85; 295 K at
    the start and all around; an insulated bottom. Each face is at one temperature, so the
    conductivity of beryllium has no effect, and webs and foam form one homogeneous core.

    Attributes
    ----------
    inputs : dict of str to frozen scipy distribution
        The 14 variables that scatter. Lengths are in mm, the angle in degrees, the rest in SI.
    allowable : float
        In K. Assumed: it gives the paper's Pf of 0.121% with a model error uniform on ±10%.
    bounds : (float, float)
        The foam thicknesses, in mm, that ``runs`` is meant to cover.

    Examples
    --------
    >>> from envelope.datasets import ThermalPanel
    >>> inputs, peak_temperature = ThermalPanel().runs(8, random_state=0)
    >>> len(inputs), peak_temperature.shape
    (8, (8,))
    """

    def __init__(self) -> None:
        self.inputs: dict[str, Distribution] = {
            name: stats.norm(mean, mean * cv) for name, (mean, cv) in _VARIABLES.items()
        }
        self.allowable = 583.3
        self.bounds = (42.0, 105.0)

    def peak_temperature(self, X: ArrayLike, *, cells: int = 20, step: float = 12.5) -> FloatArray:
        """Solve the 1-D transient heat equation for the bottom face's highest temperature.

        Parameters
        ----------
        X : array-like of shape (n, 14)
            The columns of ``inputs``: in that order, or by name in a DataFrame.
        cells : int, default=20
            Finite volumes through the core.
        step : float, default=12.5
            The time step, in s.

        Returns
        -------
        ndarray of shape (n,)
            In K.
        """
        v = _columns(X)
        web = v["web_thickness"] / (v["half_cell"] * np.sin(np.radians(v["web_angle"])))
        if not np.all((web > 0) & (web < 1)):
            raise ValueError("The webs fill the core: they must be thinner than half_cell·sin θ.")
        depth, titanium = v["foam_thickness"] / 1e3, v["titanium_density"] * v["titanium_heat"]
        conductivity = web * v["titanium_conductivity"] + (1 - web) * v["foam_conductivity"]
        temperatures = back_face_temperatures(
            top=titanium * v["top_thickness"] / 1e3,
            core=(web * titanium + (1 - web) * _FOAM_DENSITY * v["foam_heat"]) * depth,
            bottom=v["beryllium_density"] * v["beryllium_heat"] * v["bottom_thickness"] / 1e3,
            conductance=conductivity / depth,
            flux=_re_entry,
            initial=_AMBIENT,
            cells=check_count(cells, "cells", 2),
            step=check_positive(step, "step"),
        )
        peak = np.full(len(depth), _AMBIENT)
        for count, temperature in enumerate(temperatures, 1):
            peak = np.maximum(peak, temperature)
            if count * step > 1e5:
                raise ValueError("The panel is still warming after a day. Are the lengths in mm?")
            if count * step > _FLUX_TIMES[-1] and np.all(temperature < peak - 1e-6):
                break
        return peak

    def mass(self, foam_thickness: float) -> float:
        """Return the nominal mass in kg/m² for a foam thickness in mm, by the paper's Eq. 1."""
        v = {name: mean for name, (mean, _) in _VARIABLES.items()}
        web = v["web_thickness"] / (v["half_cell"] * np.sin(np.radians(v["web_angle"])))
        titanium = v["titanium_density"] * (v["top_thickness"] + web * foam_thickness)
        return (titanium + v["beryllium_density"] * v["bottom_thickness"]) / 1e3

    def runs(self, n: int = 1000, random_state: Seed = None) -> tuple[pd.DataFrame, FloatArray]:
        """Run the heat model on a Latin hypercube, to fit a response surface to.

        The runs gather near the nominal values and thin out toward 8 standard deviations, so a
        surface is at its best where parts are common and still covers the tails.

        Parameters
        ----------
        n : int, default=1000
            The number of runs. A quadratic has 120 terms.
        random_state : int, Generator or None

        Returns
        -------
        X : DataFrame of shape (n, 14)
        y : ndarray of shape (n,)
            The peak temperatures, in K.
        """
        engine = qmc.LatinHypercube(len(_VARIABLES), rng=generator(random_state))
        unit = engine.random(check_count(n, "n", 2))
        unit = (unit - unit.min(axis=0)) / np.ptp(unit, axis=0)
        means, cvs = np.array(list(_VARIABLES.values())).T
        scores = stats.truncnorm.ppf(unit, -8 / 1.5, 8 / 1.5, scale=1.5)
        X = pd.DataFrame(means * (1 + cvs * scores), columns=list(_VARIABLES))
        foam = list(_VARIABLES).index("foam_thickness")
        nominal = self.bounds[0] + (self.bounds[1] - self.bounds[0]) * unit[:, foam]
        X["foam_thickness"] *= nominal / means[foam]
        return X, self.peak_temperature(X)


def _columns(X: ArrayLike) -> dict[str, FloatArray]:
    if isinstance(X, pd.DataFrame):
        X = X.reindex(columns=list(_VARIABLES))
    values = np.atleast_2d(np.asarray(X, dtype=np.float64))
    if values.shape[1:] != (len(_VARIABLES),) or not np.all(np.isfinite(values) & (values > 0)):
        raise ValueError(
            f"X must hold numbers above zero in the {len(_VARIABLES)} columns "
            f"{', '.join(_VARIABLES)}; got shape {values.shape}."
        )
    return dict(zip(_VARIABLES, values.T, strict=True))


def _re_entry(time: float, surface: FloatArray) -> tuple[FloatArray, FloatArray]:
    radiation = _EMISSIVITY * constants.Stefan_Boltzmann
    convection = _CONVECTION if time > _FLUX_TIMES[-1] else 0.0
    lost = radiation * (surface**4 - _AMBIENT**4) + convection * (surface - _AMBIENT)
    return np.interp(time, _FLUX_TIMES, _FLUXES) - lost, -4 * radiation * surface**3 - convection


def back_face_temperatures(
    top: FloatArray,
    core: FloatArray,
    bottom: FloatArray,
    conductance: FloatArray,
    flux: Flux,
    *,
    initial: float,
    cells: int,
    step: float,
) -> Iterator[FloatArray]:
    """Yield the temperature of the insulated back face after each time step, without end.

    ``top``, ``core`` and ``bottom`` are heat capacities per unit area, and ``conductance`` is the
    core's conductivity over its thickness. Finite volumes in space and two-step backward
    differences in time are both of second order. In the modes of the linear part each step is
    diagonal, and only the top face's temperature needs Newton's method.
    """
    capacity = np.outer(core, np.r_[0.5, np.ones(cells - 1), 0.5] / cells)
    capacity[:, 0] += top
    capacity[:, -1] += bottom
    differences = np.diff(np.eye(cells + 1), axis=0)
    scale = capacity**-0.5
    stiffness = cells * conductance[:, None, None] * (differences.T @ differences)
    rates, modes = np.linalg.eigh(scale[:, :, None] * stiffness * scale[:, None, :])
    front, back = modes[:, 0] * scale[:, :1], modes[:, -1] * scale[:, -1:]

    now = history = np.zeros_like(rates)
    surface, time, lead = np.full(len(core), initial), 0.0, 1.0  # The first step is Euler's.
    while True:
        time += step
        damping = 1 / (lead + step * rates)
        unheated, per_flux = history * damping, step * front * damping
        base = initial + np.sum(front * unheated, axis=1)
        gain = np.sum(front * per_flux, axis=1)
        for _ in range(3):
            net, slope = flux(time, surface)
            surface = surface + (base + gain * net - surface) / (1 - gain * slope)
        previous, now = now, unheated + per_flux * ((surface - base) / gain)[:, None]
        history, lead = 2 * now - previous / 2, 1.5
        yield initial + np.sum(back * now, axis=1)
