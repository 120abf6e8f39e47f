"""The limit state of Park 2016: strength − calculated stress × (1 − error)."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from envelope.boundary.limit_state._envelope import LimitStateEnvelope
from envelope.boundary.limit_state._model import LimitModel
from envelope.boundary.limit_state._part import Part
from envelope.coupons._population import divisor
from envelope.coupons._strength import CouponStrength
from surrogates.base._parallel import generator
from surrogates.base._typing import IntArray, Seed
from surrogates.base._warnings import warn_of


class LimitState:
    """A part fails where strength − stress(loads)·(1 − e(loads)) is at or below zero.

    Parameters
    ----------
    stress : callable or fitted regressor
        Maps (n, d) loads to (n,) stresses in the units of ``strength``; a `LinearStress`, say.
        A regressor's own uncertainty is carried into the answer, with a warning if it reports
        none, and loads beyond its fitted range are beyond the evidence.
    strength : CouponStrength or scipy.stats distribution
        A SciPy distribution is taken as the known population. If the coupons have conditions, each
        load case gives its own: by name in a data frame, or else after the loads. The stress model
        reads a condition only if it has a column of that name.
    error : ErrorFunctionGP, optional
        The stress model's error e, fitted or not. None means that the model is exact.
    bounds : array-like of shape (d, 2), optional
        The least and greatest value of each load for which ``stress`` holds. By default it is a
        regressor's fitted range, and a function has none.

    Examples
    --------
    >>> from envelope import CouponStrength
    >>> coupons = CouponStrength.from_summary(mean=400, std=20, n=30)
    >>> part = LimitState(lambda loads: abs(loads[:, 0]) / 100, coupons)
    >>> part.envelope(pf=0.1, confidence=0.95).reserve_factor([30_000]).round(2)
    array([1.21])
    """

    def __init__(
        self, stress: Any, strength: Any, error: Any = None, *, bounds: ArrayLike | None = None
    ) -> None:
        self.stress, self.strength, self.error, self.bounds = stress, strength, error, bounds
        self._model()  # refuse bad arguments here, where they were given

    def sample(self, loads: ArrayLike, random_state: Seed = None) -> IntArray:
        """Load a new part with each of (n, d) loads; return 1 where it fails and 0 elsewhere.

        Each row draws its own strength and error, so it fails with the predictive probability.
        """
        model = self._model()
        part = Part(model, model.loads_of(loads))
        points = part.space.points(loads)
        if not (tested := part.space.tested(points)).all():
            raise ValueError(
                f"Row {tested.argmin()} is at conditions beyond those tested "
                f"({'; '.join(map(str, part.space.conditions))}), where the strength is unknown. "
                "Leave it out, or add tests there."
            )
        warn_of(part.diagnose_stress() | part.examine(points))
        rng, n, df = generator(random_state), len(points), part.stress.df
        stress, stress_std = part.calculated(points)
        error, error_std = part.error_at(points)
        stress = stress + stress_std * (
            rng.standard_t(df, n) if df < np.inf else rng.normal(size=n)
        )
        true_stress = stress * (1 - rng.normal(error, error_std))
        if isinstance(self.strength, CouponStrength):
            strength = model.material.families[self.strength.families[0]].draw((n,), rng)
            factor, doubt = part.scaling(points)
            strength *= factor / divisor(doubt, rng.normal(size=n)) if doubt.any() else factor
        else:
            strength = model.material.families["known"].rvs(size=n, random_state=rng)
        return (strength <= true_stress).astype(np.intp)

    def envelope(
        self,
        pf: float = 0.1,
        confidence: float | None = None,
        *,
        origin: ArrayLike | None = None,
        scope: str = "direction",
    ) -> LimitStateEnvelope:
        """Return the safety envelope, by integration and so with no sampling noise.

        Parameters
        ----------
        pf : float, default=0.1
            The probability of failure on the boundary.
        confidence : float, optional
            How sure to be that the true Pf is no higher, given the doubt about the coupons'
            population, the error and a regressor. None merges that doubt into a predictive Pf.
        origin : array-like of shape (d,), optional
            A preload, from which reserve factors are measured. By default zero.
        scope : {"direction", "envelope"}, default="direction"
            Whether the confidence holds for each direction by itself, or for every direction and
            condition at once.

        Returns
        -------
        Envelope
            Where the stress is a regressor, its ``suggest`` chooses the next runs.
            It keeps copies of the error and of a regressor, so refitting them does not change it.
        """
        return LimitStateEnvelope(self._model(origin), pf, confidence, scope)

    def __repr__(self) -> str:
        return f"LimitState({self.stress!r}, {self.strength!r}, error={self.error!r})"

    def _model(self, origin: ArrayLike | None = None) -> LimitModel:
        return LimitModel(self.stress, self.strength, self.error, self.bounds, origin)
