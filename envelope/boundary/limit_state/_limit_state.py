"""The limit state of Park 2016: g = strength − calculated stress × (1 − error).

`_part.py` checks the three parts and evaluates them at loads, and `_route.py` hands the result to
the core. This module holds the public classes, and the choice of a costly stress model's next runs.
"""

from __future__ import annotations

from copy import copy
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from envelope.boundary.core import Envelope, RouteBoundary, first_crossing, level_of
from envelope.boundary.limit_state._draws import low_rank_root, stress_covariance
from envelope.boundary.limit_state._interference import capacity_of
from envelope.boundary.limit_state._part import LimitModel, Loads, Part
from envelope.boundary.limit_state._route import LimitRoute
from envelope.boundary.limit_state._stress import RegressorStress
from envelope.coupons._strength import CouponStrength, divisor
from surrogates.base._design import Box, GreedyDesign
from surrogates.base._parallel import generator
from surrogates.base._typing import FloatArray, IntArray, Seed
from surrogates.base._validation import check_choice, check_count
from surrogates.base._warnings import warn_of

_CANDIDATES, _STEPS = 800, 24
_OVERSHOOT = 1.03  # so that the runs enclose the boundary, as the evidence ends with them
_PRECISION = 1e-2  # of an exact run, as a share of the standard deviation before it
_CLEAR = 4.0  # standard deviations by which a point must clear the boundary, to matter little
_LEAST_WEIGHT = 1e-3  # of a ray that surely stays safe within the box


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

    def suggest(
        self, n: int, bounds: Any, *, random_state: Seed = 0, as_frame: bool = False
    ) -> Any:
        """Return the ``n`` runs of the costly model that would most improve this envelope.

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
        as_frame : bool, default=False
            Return a DataFrame, with the names of the columns.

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
        points = _suggestions(part, box, allowable, check_count(n, "n"), rng)
        runs = part.inputs(points.clip(*box.limits.T))
        if as_frame:
            return pd.DataFrame(stress.table(runs)).infer_objects()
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


def _suggestions(
    part: Part, box: Box, allowable: float, n: int, rng: np.random.Generator
) -> FloatArray:
    """Choose ``n`` points near where the expected true stress is ``allowable``.

    Each most reduces the regressor's summed variance over that boundary, given those before it.
    """
    space, points = part.space, box.fill(max(_CANDIDATES, 3 * n), rng)
    points = points[space.tested(points) & space.rays(points).any(axis=1)]
    if len(points) < n:
        raise ValueError(
            "bounds holds too few conditions that were tested "
            f"({'; '.join(map(str, space.conditions))}). Keep within those."
        )

    def excess(at: FloatArray) -> FloatArray:
        return part.demand(at)[0] - allowable

    enters, leaves = box.span(points)
    entries = space.along(points, enters)
    way = first_crossing(excess, entries, space.along(points, leaves), 1.0, _STEPS).factor
    reached = enters + way.clip(max=1) * (leaves - enters)
    # A ray that is unsafe from the start has no boundary to aim at, so it keeps its own point.
    multiple = np.minimum(np.where(way > 0, _OVERSHOOT * reached, 1.0), leaves)
    # Uncertainty on the way to the boundary can also shrink the envelope, so some points lie there.
    inner = np.arange(len(points)) % 4 == 3
    multiple[inner] = rng.uniform(enters[inner], multiple[inner])
    points = space.along(points, multiple)

    centre, std, _ = part.demand(points)
    clearance = (centre - allowable) / std.clip(1e-12 * abs(allowable))
    near = np.where((way > 0) & (way < 1) & ~inner, 1.0, np.exp(-(clearance**2) / _CLEAR**2))
    rows = low_rank_root(stress_covariance(part, points))
    rows /= np.linalg.norm(rows, axis=1).max()
    targets = rows * np.maximum(near, _LEAST_WEIGHT)[:, None]
    information = 1 / (_PRECISION**2 * np.einsum("ij,ij->i", rows, rows).clip(1e-12))

    # First come the runs that push the evidence out to where the boundary is expected.
    first = _extremes(part, points)[: n // 2]
    design, rest = GreedyDesign(targets), np.delete(np.arange(len(points)), first)
    for row in first:
        design.pick(rows[[row]], information[[row]], 1)
    picks = rest[design.pick(rows[rest], information[rest], n - len(first))]
    return points[[*first, *picks]]


def _extremes(part: Part, points: FloatArray) -> list[int]:
    """The point that lies farthest beyond each face of the runs' range, the worst face first."""
    if part.region is None:
        return []
    region = part.region
    beyond = part.loads(points) @ region.normals - region.limits
    beyond /= np.linalg.norm(region.normals * region.scale[:, None], axis=0)
    farthest = beyond.max(axis=0)
    faces = np.argsort(-farthest)[: np.sum(farthest > (_OVERSHOOT - 1) / 3)]
    return list(dict.fromkeys(beyond.argmax(axis=0)[faces].tolist()))
