"""The bar and the cantilever of Park 2016: a known truth, and data generated from it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from envelope.boundary.core._envelope import Envelope
from envelope.boundary.limit_state._limit_state import LimitState
from envelope.elements._stress import LinearStress
from surrogates.base._columns import check_loads, named_in_order
from surrogates.base._parallel import generator
from surrogates.base._typing import FloatArray, IntArray, Seed
from surrogates.base._validation import check_count

_RADIUS, _LENGTH = 0.1, 2.0  # m
_KPA_PER_NEWTON = 4 * _LENGTH / (np.pi * _RADIUS**3) / 1000


class Example(ABC):
    """A part whose true strength and model error are known, so that answers can be judged."""

    load_names: ClassVar[tuple[str, ...]]
    bounds: ClassVar[tuple[tuple[float, float], ...]]
    true_strength: ClassVar[Any]

    @abstractmethod
    def stress(self, loads: ArrayLike) -> FloatArray:
        """Return the calculated stress under each of (n, d) loads."""

    @abstractmethod
    def true_error(self, loads: ArrayLike) -> FloatArray:
        """Return the assumed error e of the calculation: true = calculated × (1 − e)."""

    def true_stress(self, loads: ArrayLike) -> FloatArray:
        """Return the stress that a perfect gauge would read under each of (n, d) loads."""
        return self.stress(loads) * (1 - self.true_error(loads))

    def true_envelope(self, pf: float = 0.1) -> Envelope:
        """Return the envelope of the true stress and the true strength."""
        origin = pd.Series(0.0, index=self.load_names)
        return LimitState(self.true_stress, self.true_strength).envelope(pf, origin=origin)

    def coupons(self, n: int = 50, random_state: Seed = None) -> FloatArray:
        """Generate the strengths of ``n`` coupons."""
        return self.true_strength.rvs(check_count(n, "n"), random_state=generator(random_state))

    def element_test(self, direction: ArrayLike | None = None, n: int = 20) -> pd.DataFrame:
        """Generate ``n`` exact readings at equal steps, up to where a part of mean strength fails.

        ``direction`` is any load on the path; by default all the loads are equal. The columns are
        the loads, the ``measured`` and ``calculated`` stresses, and ``error``.
        """
        through = self._loads(np.ones(len(self.load_names)) if direction is None else direction)
        if len(through) != 1 or not through.any():
            raise ValueError("direction must be one load case other than zero.")
        steps = np.arange(1, check_count(n, "n") + 1)[:, None] / n
        loads = steps * through * self.true_strength.mean() / self.true_stress(through)
        return pd.DataFrame(loads, columns=self.load_names).assign(
            measured=self.true_stress(loads),
            calculated=self.stress(loads),
            error=self.true_error(loads),
        )

    def samples(self, n: int = 2000, random_state: Seed = None) -> tuple[pd.DataFrame, IntArray]:
        """Generate ``n`` loads, uniform within ``bounds``, and 1 where a true part fails."""
        rng = generator(random_state)
        low, high = np.transpose(self.bounds)
        loads = rng.uniform(low, high, (check_count(n, "n"), len(low)))
        failed = LimitState(self.true_stress, self.true_strength).sample(loads, rng)
        return pd.DataFrame(loads, columns=self.load_names), failed

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def _loads(self, loads: ArrayLike) -> FloatArray:
        return check_loads(named_in_order(loads, self.load_names), len(self.load_names))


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
