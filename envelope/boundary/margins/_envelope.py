"""The envelope from margins, as a scikit-learn regressor."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin, clone, is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags

from envelope.boundary.core import Boundary, EnvelopeEstimator, RouteBoundary
from envelope.boundary.margins._checks import check_kind, check_trends
from envelope.boundary.margins._design import first_runs, next_runs
from envelope.boundary.margins._kinds import check_values, kind_named
from envelope.boundary.margins._modes import Runs, fit_modes
from envelope.boundary.margins._route import MarginRoute, margin_route
from envelope.boundary.system._boundary import SystemBoundary
from surrogates import RadialGPRegressor
from surrogates.base._design import Box
from surrogates.base._families import Family, families_named
from surrogates.base._parallel import generator
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray, Seed
from surrogates.base._validation import check_count, check_fraction, check_groups

_MOST_SUGGESTED = 100_000


class MarginEnvelope(RegressorMixin, EnvelopeEstimator):
    """The safety envelope from the value that each run gives, and not from its sign alone.

    Scatter that the runs show is taken to be the part's. With none, and no ``scatter``, Pf is only
    the chance that the true margin is negative.

    Parameters
    ----------
    regressor : scikit-learn regressor, default=None
        None is a `RadialGPRegressor`. Any other is cloned and fitted to the values, or for the
        last two kinds to 1 / reserve factor. Its error is measured by cross-validation, and its
        evidence ends where the runs do.
    kind : {"margin", "failure_index", "reserve_factor", "margin_of_safety"}
        What the values are, which must be stated. A margin is capacity less response in any unit,
        and fails at 0 or less. An index fails at 1 or more. A reserve factor or a buckling factor
        fails at 1 or less, and a margin of safety is that less 1.
    pf : float, default=0.1
        The probability of failure on the boundary.
    confidence : float, default=None
        How sure to be that the true Pf is no higher. None gives the predictive Pf.
    scatter : float, default=None
        A coefficient of variation of the failure load along a ray, added to what the runs show.
        0 says that the runs' own scatter is the part's, as in tests. With None, scatter that is
        found in runs with no ``batch`` comes with a warning, since a kink can look the same.
    origin : array-like or mapping, default=None
        The safe load from which rays start. None is zero.
    random_state : int, NumPy generator or None, default=None
        Seeds `suggest`, and a regressor that has no seed of its own.
    conditions : list of names or positions, default=None
        The columns that are not loads, which rays leave as they are.
    distribution : {"auto", "lognormal", "normal", "weibull"}, default="auto"
        The family of the scatter. "auto" bounds over those that the runs do not rule out.
    scope : {"direction", "envelope"}, default="direction"
        Whether the confidence holds for each direction by itself, or for all at once.
    symmetry : list of names or positions, or "reversal", default=None
        The loads whose sign does not matter, or "reversal" for all at once. Each run then also
        speaks for its mirror images. It must hold for each mode by itself.

    Attributes
    ----------
    regressor_ : fitted regressor, or a dict of them by mode
        It predicts the values, or for the last two kinds 1 / reserve factor.
    modes_ : tuple of str, or None after a fit to one vector of values
    scatter_ : float, or an array with one a mode
        The coefficient of variation of the failure load, seen and given. It is 0 for none.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only after a fit on a data frame.

    Examples
    --------
    >>> import numpy as np
    >>> envelope = MarginEnvelope(kind="failure_index", confidence=0.95, random_state=0)
    >>> loads = envelope.suggest(20, [(-150, 150), (-100, 100)])
    >>> index = np.hypot(loads[:, 0] / 100, loads[:, 1] / 70)
    >>> envelope.fit(loads, index).load_tolerance([[1, 0], [0, 1]]).round()
    array([[100.,   0.],
           [  0.,  70.]])
    """

    regressor_: Any
    scatter_: Any
    __metadata_request__fit = {"batch": True}  # noqa: RUF012

    def __init__(
        self,
        regressor: Any = None,
        kind: str | None = None,
        pf: float = 0.1,
        confidence: float | None = None,
        *,
        scatter: float | None = None,
        origin: ArrayLike | None = None,
        random_state: Seed = None,
        conditions: Any = None,
        distribution: str = "auto",
        scope: str = "direction",
        symmetry: Any = None,
    ) -> None:
        self.regressor = regressor
        self.kind = kind
        self.pf = pf
        self.confidence = confidence
        self.scatter = scatter
        self.origin = origin
        self.random_state = random_state
        self.conditions = conditions
        self.distribution = distribution
        self.scope = scope
        self.symmetry = symmetry

    def fit(self, X: ArrayLike, y: ArrayLike, *, batch: ArrayLike | None = None) -> Self:
        """Fit the runs.

        Parameters
        ----------
        X : array-like or data frame of shape (n, d)
        y : array-like or data frame of shape (n,) or (n, modes)
            Each column is fitted alone, and a data frame names the modes. A run that collapsed
            with no value is +inf for an index, and −inf for the other kinds.
        batch : array-like of shape (n,), default=None
            The batch of each run's part. Answers are then for a part from a new one.

        Returns
        -------
        self
        """
        self._begin_fit()
        kind = kind_named(self.kind)
        families = families_named(self.distribution)
        given = (
            self.scatter if self.scatter in (None, 0) else check_fraction(self.scatter, "scatter")
        )
        regressor = _other_regressor(self.regressor, self.random_state)
        space, points = LoadSpace.of(X, **self._geometry(), estimator=self)
        values, self.modes_ = check_values(y, points, kind)
        if not space.rays(points).any():
            raise ValueError("Every run is at the origin. Add runs under load.")
        runs = Runs(X, space, points, check_groups(batch, len(points), "batch"), kind)
        routes = _routes(runs, values, self.modes_ or ("y",), regressor, families, given)

        boundaries = {name: RouteBoundary(route) for name, route in routes.items()}
        first, *others = routes.values()
        boundary: Boundary = next(iter(boundaries.values()))
        if others:
            failed = kind.response(values).max(axis=1) >= kind.threshold
            collapsed = np.any([np.isinf(r.mode.values) for r in routes.values()], axis=0)
            tests = replace(
                first.tests, failed=failed, collapsed=collapsed, strength=None, unexplained=None
            )
            boundary = SystemBoundary(boundaries, tests=tests)
        self._kind, self._routes = kind, list(routes.values())
        if self.modes_ is None:
            self.regressor_, self.scatter_ = first.regressor, first.scatter
        else:
            self.regressor_ = {name: route.regressor for name, route in routes.items()}
            self.scatter_ = np.array([route.scatter for route in self._routes])
        self._end_fit(boundary)
        return self

    def predict(self, X: ArrayLike) -> FloatArray:
        """Return the expected value of a run at each load, of the kind and shape that y had."""
        points = self._validated(X)
        columns = [route.contour.response.along(points)(np.ones(1)) for route in self._routes]
        return self._kind.values(columns[0] if self.modes_ is None else np.column_stack(columns))

    def suggest(self, n: int, bounds: Any, *, as_frame: bool = False) -> Any:
        """Return the ``n`` runs that would most reduce the uncertainty of the boundary.

        Before a fit they fill the bounds evenly.

        Parameters
        ----------
        n : int
        bounds : array-like of shape (d, 2), data frame or mapping
            The least and greatest value of each column. A condition may instead have one value,
            words, or a set of levels.
        as_frame : bool, default=False
            Return a DataFrame, with the names of the columns.

        Returns
        -------
        ndarray of shape (n, d), or a DataFrame if asked for or if a condition is text
        """
        n, rng = check_count(n, "n", maximum=_MOST_SUGGESTED), generator(self.random_state)
        if not self.__sklearn_is_fitted__():
            geometry = self._geometry()
            box = Box.before_fit(bounds, geometry["origin"], geometry["conditions"])
            return box.runs(first_runs(n, box, rng), as_frame)
        # The count of runs joins the seed, so that each batch has new candidates.
        count = len(self._routes[0].mode.runs.points)
        rng = np.random.default_rng([int(rng.integers(2**32)), count])
        box = Box.of(bounds, self._routes[0].space)
        return box.runs(next_runs(self._routes, n, box, rng), as_frame)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.regressor_tags.poor_score = self.kind in ("reserve_factor", "margin_of_safety")
        return tags

    def _geometry(self) -> dict[str, Any]:
        """The origin, conditions and symmetry, which a radial regressor may hold instead."""
        own = {"origin": self.origin, "conditions": self.conditions, "symmetry": self.symmetry}
        if isinstance(self.regressor, RadialGPRegressor):
            for name, value in self.regressor.get_params().items():
                if own[name] is None:
                    own[name] = value
                elif value is not None and not np.array_equal(value, own[name]):
                    raise ValueError(f"The envelope and its regressor differ in {name}: give one.")
        return own


def _routes(
    runs: Runs,
    values: FloatArray,
    names: tuple[str, ...],
    regressor: Any,
    families: dict[str, Family],
    given: float | None,
) -> dict[str, MarginRoute]:
    columns = dict(zip(names, values.T, strict=True))
    found = {name: check_kind(runs, name, column) for name, column in columns.items()}
    modes = dict(zip(names, fit_modes(runs, runs.kind.response(values)), strict=True))
    trends = check_trends(modes)
    return {
        name: margin_route(mode, trends[name] | found[name], regressor, families, given)
        for name, mode in modes.items()
    }


def _other_regressor(regressor: Any, random_state: Seed) -> Any:
    """A seeded clone of the regressor; None for a radial one, which is fitted in any case."""
    if regressor is None or type(regressor) is RadialGPRegressor:
        return None
    if not hasattr(regressor, "fit") or not hasattr(regressor, "predict"):
        raise ValueError(
            f"regressor must have fit and predict, got {regressor!r}. State the kind by name, "
            "as in MarginEnvelope(kind='margin')."
        )
    if is_classifier(regressor):
        raise ValueError("regressor is a classifier. For pass/fail samples use SafetyEnvelope.")
    if isinstance(regressor, FrozenEstimator):
        raise ValueError(
            "A frozen regressor cannot be refitted without some runs, so its error cannot be "
            "measured. Pass the regressor itself, which is cloned."
        )
    regressor = clone(regressor)
    if random_state is not None:
        seed = int(generator(random_state).integers(2**31))
        unset = [k for k, v in regressor.get_params().items() if v is None]
        regressor.set_params(**{k: seed for k in unset if k.split("__")[-1] == "random_state"})
    return regressor
