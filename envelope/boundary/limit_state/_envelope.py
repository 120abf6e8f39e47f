"""The envelope of a limit state."""

from typing import Any

from numpy.typing import ArrayLike

from envelope.boundary.core import Envelope, RouteBoundary, level_of
from envelope.boundary.limit_state._capacity import capacity_of
from envelope.boundary.limit_state._model import LimitModel, Loads
from envelope.boundary.limit_state._part import Part
from envelope.boundary.limit_state._regressor_stress import RegressorStress
from envelope.boundary.limit_state._route import LimitRoute
from envelope.boundary.limit_state._suggestions import suggestions
from surrogates.base._design import Box
from surrogates.base._parallel import generator
from surrogates.base._typing import Seed
from surrogates.base._validation import check_count
from surrogates.base._warnings import warn_of


class LimitStateEnvelope(Envelope):
    """What `LimitState.envelope` returns: the loads at which Pf stays below ``pf``."""

    def __init__(self, model: LimitModel, pf: float, confidence: float | None, scope: str) -> None:
        self._model, self.pf, self.confidence, self.scope = model, pf, confidence, scope
        # A stress function may take any number of loads, by any names.
        self._laid_out: dict[Loads, tuple[LimitRoute, RouteBoundary]] = {}
        route, boundary = self._on(Loads(model.n_loads or 1, model.names))
        # The coupons and the error have given their own warnings already.
        warn_of(route.of_stress | boundary.doubts(level_of(self)))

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
                "suggest chooses the runs that most reduce a regressor's doubt, and this stress "
                "model reports none. Fit RadialGPRegressor or GPRegressor to the runs so far."
            )
        (route, boundary), level = self._on(self._model.loads_of(None)), level_of(self)
        part, family = route.part, boundary.families(level)[0]
        allowable = capacity_of(part.material.families[family], None).allowable(level.pf, None)
        box, rng = Box.of(bounds, part.space), generator(random_state)
        points = suggestions(part, box, allowable, check_count(n, "n"), rng)
        runs = part.inputs(points.clip(*box.limits.T))
        return stress.table(runs) if any(c.words for c in stress.conditions) else runs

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
