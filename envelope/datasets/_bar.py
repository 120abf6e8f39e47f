"""A bar under one axial load: the smallest example."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from envelope.datasets._example import Example
from surrogates.base._typing import FloatArray


class Bar(Example):
    """The bar with which Park 2016 introduces the method. Loads are in N and stresses in MPa.

    Every value is assumed: an area of 100 mm², a load ``P`` of up to 60 kN, a true strength of
    N(400, 30²) and a calculation with no error.

    Attributes
    ----------
    load_names, bounds : tuple
        The load, and the range in which it is sampled.
    true_strength : frozen scipy.stats distribution

    Examples
    --------
    >>> from envelope.datasets import Bar
    >>> Bar().true_envelope(pf=0.5).reserve_factor([[20_000]]).round(2)  # 400 MPa over 200 MPa
    array([2.])
    """

    load_names = ("P",)
    bounds = ((0.0, 60_000.0),)
    true_strength = stats.norm(400.0, 30.0)

    def stress(self, loads: ArrayLike) -> FloatArray:
        """Return the calculated stress, ``|P| / area``."""
        return np.abs(self._loads(loads)[:, 0]) / 100.0

    def true_error(self, loads: ArrayLike) -> FloatArray:
        """Return the error of the calculation, which is zero."""
        return np.zeros(len(self._loads(loads)))
