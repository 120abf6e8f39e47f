"""What the worked examples of an envelope share: a known truth, and data generated from it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from envelope.boundary.core._envelope import Envelope
from envelope.boundary.limit_state._limit_state import LimitState
from surrogates.base._columns import check_loads, named_in_order
from surrogates.base._parallel import generator
from surrogates.base._typing import FloatArray, IntArray, Seed
from surrogates.base._validation import check_count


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
