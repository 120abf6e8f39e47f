"""The limit state of Park 2016: g = strength − calculated stress × (1 − error).

`_model.py` checks the three parts against each other, `_part.py` evaluates them at loads, and
`_route.py` hands the result to the core.
"""

from __future__ import annotations

from copy import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from envelope.boundary.core import Envelope, RouteBoundary, level_of
from envelope.boundary.limit_state._capacity import capacity_of
from envelope.boundary.limit_state._model import LimitModel, Loads
from envelope.boundary.limit_state._part import Part
from envelope.boundary.limit_state._route import LimitRoute
from envelope.boundary.limit_state._stress import RegressorStress
from envelope.boundary.limit_state._suggestions import suggestions
from envelope.coupons._material import divisor
from envelope.coupons._strength import CouponStrength
from surrogates.base._design import Box
from surrogates.base._parallel import generator
from surrogates.base._typing import IntArray, Seed
from surrogates.base._validation import check_choice, check_count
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
        scores = rng.standard_t(df, n) if df < np.inf else rng.normal(size=n)
        true_stress = (stress + stress_std * scores) * (1 - rng.normal(error, error_std))
        if isinstance(self.strength, CouponStrength):
            population, (factor, cv) = model.material.estimate, part.scaling(points)
            strength = population.from_standard(population.draw((n,), rng))
            strength *= factor / divisor(cv, rng.normal(size=n)) if cv.any() else factor
        else:
            strength = model.material.estimate.rvs(size=n, random_state=rng)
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
            How sure to be that the true Pf is no higher, given the uncertainty of the coupons'
            population, of the error and of a regressor. None averages over that uncertainty.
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


class LimitStateEnvelope(Envelope):
    """What `LimitState.envelope` returns: the loads at which Pf stays below ``pf``."""

    def __init__(self, model: LimitModel, pf: float, confidence: float | None, scope: str) -> None:
        self._model, self.pf, self.confidence, self.scope = model, pf, confidence, scope
        # A stress function may take any number of loads, by any names.
        self._laid_out: dict[Loads, tuple[LimitRoute, RouteBoundary]] = {}
        route, boundary = self._on(Loads(model.n_loads or 1, model.names))
        # The coupons and the error have given their own warnings already.
        warn_of(route.of_stress | boundary.assumptions(level_of(self)))

    def suggest(self, n: int, bounds: Any, *, random_state: Seed = 0) -> Any:
        """Return the ``n`` runs of the costly model that would do most for this envelope.

        They lie where the stress is expected to reach the strength's ``pf`` quantile. Add their
        stresses to the runs, fit the regressor again, and make a new envelope.

        Parameters
        ----------
        n : int
            How many runs to choose.
        bounds : array-like of shape (d, 2), or mapping
            The least and greatest value of each load. A condition may have a range or levels, and
            by default keeps to those tested.
        random_state : int, Generator or None, default=0

        Returns
        -------
        ndarray of shape (n, d)
            In the regressor's columns. It is a table if a condition among them is text.
        """
        stress = self._model.stress
        if not (isinstance(stress, RegressorStress) and stress.uncertain):
            raise ValueError(
                "suggest chooses the runs that most reduce a regressor's uncertainty, and this "
                "stress model reports none. Fit RadialGPRegressor or GPRegressor to the runs."
            )
        (route, boundary), level = self._on(self._model.loads_of(None)), level_of(self)
        part, family = route.part, boundary.families(level)[0]
        allowable = capacity_of(part.material.families[family]).allowable(level.pf, None)
        box, rng = Box.of(bounds, part.space), generator(random_state)
        points = suggestions(part, box, allowable, check_count(n, "n"), rng)
        runs = part.inputs(points.clip(*box.limits.T))
        return stress.table(runs) if any(c.words for c in stress.conditions) else runs

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return ``pf``, ``confidence`` and ``scope``."""
        return {"pf": self.pf, "confidence": self.confidence, "scope": self.scope}

    def set_params(self, **params: Any) -> Self:
        """Change ``pf``, ``confidence`` or ``scope``. The next answer uses the new values."""
        for name in params:
            check_choice(name, "The parameter to set", self.get_params())
        vars(self).update(params)
        return self

    def __sklearn_clone__(self) -> Self:
        """There is no fit to forget, so a clone is a copy whose level can change by itself."""
        return copy(self)

    def __repr__(self) -> str:
        scope = "" if self.scope == "direction" else f", scope={self.scope!r}"
        return f"LimitStateEnvelope(pf={self.pf!r}, confidence={self.confidence!r}{scope})"

    def _boundary(self, loads: ArrayLike | None = None) -> RouteBoundary:
        return self._on(self._model.loads_of(loads))[1]

    def _on(self, loads: Loads) -> tuple[LimitRoute, RouteBoundary]:
        if loads not in self._laid_out:
            route = LimitRoute(Part(self._model, loads))
            self._laid_out[loads] = route, RouteBoundary(route)
        return self._laid_out[loads]
