"""Transient conduction through a slab between two lumped face sheets, for many slabs at once."""

from collections.abc import Callable, Iterator

import numpy as np

from surrogates.base._typing import FloatArray

#: From the time and the top face's temperature: the net flux into it, and its derivative.
Flux = Callable[[float, FloatArray], tuple[FloatArray, FloatArray]]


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
