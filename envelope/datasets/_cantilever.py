"""The cantilever of Park 2016."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from envelope.datasets._example import Example
from envelope.elements._stress import LinearStress
from surrogates.base._typing import FloatArray
from surrogates.base._validation import check_count

_RADIUS, _LENGTH = 0.1, 2.0  # m
_KPA_PER_NEWTON = 4 * _LENGTH / (np.pi * _RADIUS**3) / 1000


class Cantilever(Example):
    """A round cantilever with two transverse tip loads. Loads are in N and stresses in kPa.

    The radius of 0.1 m and the length of 2 m are the paper's. The rest is assumed, and chosen to
    land near its true tolerance of 2088 N: loads ``Px`` and ``Py`` within ±3000 N, a true strength
    of N(5200, 156²), and a true error of 0.06·cos φ + 0.02·sin 2φ, where φ is the angle from the
    tested path Px = Py.

    Attributes
    ----------
    load_names, bounds : tuple
        The loads, and the range in which each is sampled.
    true_strength : frozen scipy.stats distribution

    Examples
    --------
    >>> from envelope.datasets import Cantilever
    >>> loads, failed = Cantilever().samples(100, random_state=0)
    >>> list(loads.columns), failed.shape
    (['Px', 'Py'], (100,))
    """

    load_names = ("Px", "Py")
    bounds = ((-3000.0, 3000.0), (-3000.0, 3000.0))
    true_strength = stats.norm(5200.0, 156.0)

    def stress(self, loads: ArrayLike) -> FloatArray:
        """Return the bending stress at the root by beam theory, ``2.5465·|P|``."""
        return _KPA_PER_NEWTON * np.hypot(*self._loads(loads).T)

    def true_error(self, loads: ArrayLike) -> FloatArray:
        """Return the assumed error e of beam theory: true = calculated × (1 − e)."""
        px, py = self._loads(loads).T
        angle = np.arctan2(py, px) - np.pi / 4
        return 0.06 * np.cos(angle) + 0.02 * np.sin(2 * angle)

    def linear_stress(self, n_locations: int = 120) -> LinearStress:
        """Return the same model as unit stresses at equally spaced fibres round the root.

        It is exact for a load in line with a fibre, and low by at most 1 − cos(π / n_locations)
        between them: 0.034% by default.
        """
        degrees = np.arange(check_count(n_locations, "n_locations", 4)) * 360 / n_locations
        unit = np.zeros((n_locations, 2, 6))
        # The fibre opposite the load is in tension.
        unit[:, 0, 2] = -_KPA_PER_NEWTON * np.cos(np.radians(degrees)).round(15)
        unit[:, 1, 2] = -_KPA_PER_NEWTON * np.sin(np.radians(degrees)).round(15)
        locations = [f"root at {angle:g} deg" for angle in degrees]
        return LinearStress(
            unit + 0.0, "max_principal", locations=locations, load_names=self.load_names
        )
