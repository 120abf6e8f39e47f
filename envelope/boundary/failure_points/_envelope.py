"""A safety envelope from the loads at which specimens broke."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import ClassifierTags, Tags

from envelope.boundary.core import EnvelopeEstimator, RouteBoundary, level_of
from envelope.boundary.failure_points._levels import find_held
from envelope.boundary.failure_points._route import FailureRoute, fit_route
from envelope.boundary.failure_points._specimens import (
    Criterion,
    UserCriterion,
    held_columns,
    held_mask,
    last_steps,
    loaded,
    outcomes,
    raised,
)
from envelope.coupons._strength import CouponStrength
from surrogates.base._families import FAMILIES, families_named
from surrogates.base._space import LoadSpace
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.base._validation import check_groups, check_weights
from surrogates.radial._likelihood import Observations


class SpecimenEstimator(EnvelopeEstimator):
    """An envelope that is fitted to the loads at which specimens broke or were stopped."""

    held: Any

    # These belong to the rows, so with metadata routing they reach the fit without being asked for.
    __metadata_request__fit = {"batch": True, "last_survived": True, "held": True}  # noqa: RUF012

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags = ClassifierTags(multi_class=False)  # y has two outcomes
        return tags

    def score(
        self, X: ArrayLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the mean log predictive likelihood of other specimens; higher is better.

        A failure counts by the density of the log of the loads that rose, and a run-out by its
        chance to survive. A load is taken as held if it was in most of the fitted specimens. The
        score has no units and does not depend on ``pf`` or ``confidence``. It is −inf if a
        specimen carries a load of which the fit knew nothing.

        Parameters
        ----------
        X : array-like of shape (n_specimens, n_columns)
        y : array-like of shape (n_specimens,), optional
            As in `fit`.
        sample_weight : array-like of shape (n_specimens,), optional
            How many times each row counts.

        Returns
        -------
        float
        """
        points, space = self._validated(X), self._boundary().space
        broke, _ = outcomes(y, len(points), self._failure_label)
        loaded(rays := space.rays(points), broke)
        scores = self._route.log_likelihood(points, broke, raised(rays, self._mostly_held))
        weights = check_weights(sample_weight, len(points))
        return float(np.average(scores[weights > 0], weights=weights[weights > 0]))

    def _read(
        self,
        space: LoadSpace,
        points: FloatArray,
        y: Any,
        batch: Any,
        last_survived: Any,
        held: Any,
        *,
        any_failed: bool = True,
    ) -> Observations:
        """The specimens with their load paths. With ``any_failed``, some must have broken."""
        self.__dict__.pop("scatter_", None)
        survivors_only = not any_failed and y is not None and len(np.unique(np.asarray(y))) == 1
        broke, self._failure_label = outcomes(y, len(points), 1 if survivors_only else None)
        rays, batches = space.rays(points), check_groups(batch, len(points), "batch")
        step = last_steps(last_survived, space, rays, broke)
        stepped: BoolArray = np.count_nonzero(step, axis=1) > 0
        automatic = held is None and isinstance(self.held, str) and self.held == "auto"
        mask = self._held_mask(held, automatic, space, rays, broke)
        path = np.where(stepped[:, None], step, raised(rays, mask))
        specimens = Observations.of_outcomes(
            rays, space.settings(points), broke, exact=broke & ~stepped, path=path, batch=batches
        )
        self._paths_given = not automatic or bool(stepped[broke].all())
        self._mostly_held = 2 * specimens.held.sum(axis=0) > np.count_nonzero(rays[broke], axis=0)
        return specimens

    def _keep(self, boundary: RouteBoundary, route: FailureRoute) -> None:
        """End a fit. The families of its level are fitted now, to be pickled with the rest."""
        for name in boundary.families(level_of(self)):
            route.estimate.under(FAMILIES[name])
        self._end_fit(boundary)
        self._route, self.scatter_ = route, route.estimate.widest.median_scatter

    def _held_mask(
        self, mask: Any, automatic: bool, space: LoadSpace, rays: FloatArray, broke: BoolArray
    ) -> BoolArray:
        if mask is not None:
            return held_mask(mask, space, rays)
        if not automatic:
            return np.tile(held_columns(self.held, space), (len(rays), 1))
        found = np.zeros(rays.shape, dtype=bool)
        if broke.any():
            found[broke] = find_held(rays[broke])
        return found


class FailurePointEnvelope(SpecimenEstimator):
    """A safety envelope from the loads at which specimens broke, and those that they survived.

    The log of the median strength is a Gaussian process over directions and conditions, about
    ``criterion`` or else a fitted ellipsoid. Each specimen counts by the path along which it was
    loaded. The scatter and the process's amplitude are averaged over, not tuned. With one load and
    ``distribution="lognormal"`` this is the lognormal basis value, of tension and of compression
    separately.

    A direction with no broken specimen near it gets a warning, and no more than the convex hull of
    the specimens or the criterion supports. Where neither does, the reserve factor is 0. If
    every test stopped short of the median strength, the envelope ends where the tests did.

    Parameters
    ----------
    criterion : callable, optional
        Maps an (n, d) array of loads, in the order of the columns of ``X`` and without the
        conditions, to (n,) failure indices that reach 1 at failure. It need not be linear along a
        ray. The data correct it.
    pf : float, default=0.1
        The probability of failure on the envelope.
    confidence : float, optional
        How sure we are that the true Pf is no higher. ``pf=0.1`` with ``confidence=0.95`` is a
        B-basis. None gives the predictive probability.
    origin : array-like of shape (n_loads,), optional
        The preload from which every specimen was loaded. Zero by default.
    scope : {"direction", "envelope"}, default="direction"
        Whether the confidence holds for each direction by itself, or for all of them at once.
    conditions : list of names or positions, optional
        The columns that are not loads, such as a temperature. They may hold numbers or text, and
        a reserve factor leaves them as they are.
    distribution : {"auto", "lognormal", "normal", "weibull"}, default="auto"
        The family of the scatter. "auto" gives the lowest bound among those that the data do not
        rule out. Without a confidence it is lognormal, unless that is ruled out.
    held : "auto" or list of names or positions, default="auto"
        The loads that were held while the others rose; ``()`` for none. "auto" finds those that
        take a few repeated values, and ``diagnose()["held_loads"]`` says which.
    coupons : CouponStrength, optional
        Coupons of the part's material. Their scatter is a prior on the part's, and with
        ``distribution="auto"`` they help to rule out families. Their strength plays no part.
    symmetry : names or positions of loads, or "reversal", optional
        The loads whose sign does not matter, or "reversal" if all may change sign at once. Each
        specimen then speaks for its mirror images too.

    Attributes
    ----------
    scatter_ : float
        The standard deviation of a new part's log strength (its posterior median), which is about
        the coefficient of variation. With one load tested both ways, the greater of the two.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_columns,)
        Only after a fit on a DataFrame.

    Examples
    --------
    >>> from envelope import FailurePointEnvelope
    >>> broke_at = [[95.0], [98.0], [100.0], [102.0], [105.0]]
    >>> envelope = FailurePointEnvelope(confidence=0.95, distribution="lognormal").fit(broke_at)
    >>> envelope.load_tolerance([[1.0]]).round(1)
    array([[87.8]])
    """

    def __init__(
        self,
        criterion: Criterion | None = None,
        pf: float = 0.1,
        confidence: float | None = None,
        *,
        origin: ArrayLike | None = None,
        scope: str = "direction",
        conditions: Any = None,
        distribution: str = "auto",
        held: Any = "auto",
        coupons: CouponStrength | None = None,
        symmetry: Any = None,
    ) -> None:
        self.criterion = criterion
        self.pf = pf
        self.confidence = confidence
        self.origin = origin
        self.scope = scope
        self.conditions = conditions
        self.distribution = distribution
        self.held = held
        self.coupons = coupons
        self.symmetry = symmetry

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        batch: ArrayLike | None = None,
        last_survived: ArrayLike | None = None,
        held: ArrayLike | None = None,
    ) -> Self:
        """Fit the envelope to specimens.

        Parameters
        ----------
        X : array-like of shape (n_specimens, n_columns)
            The loads at which each specimen broke, or at which its test was stopped, and any
            conditions.
        y : array-like of shape (n_specimens,), optional
            1 or "broke" for a failure, 0 or "run-out" for a survivor. By default all broke.
        batch : array-like of shape (n_specimens,), optional
            Each specimen's batch, panel or laboratory. Answers are then for a part from a new one.
        last_survived : array-like of shape (n_specimens, n_columns), optional
            Where loads rose in steps, the last that each specimen carried before it broke. That
            also gives its path. The conditions may be left out. A row of NaN says that the failure
            load itself was measured, and the rows of run-outs are not used.
        held : array-like of bool of shape (n_specimens, n_columns), optional
            Which loads were held, where specimens differ in that. It overrules ``self.held``.

        Returns
        -------
        self
        """
        self._begin_fit()
        families = families_named(self.distribution)
        space, points = LoadSpace.of(
            X, self.origin, self.conditions, symmetry=self.symmetry, estimator=self
        )
        criterion = None if self.criterion is None else UserCriterion.of(self.criterion, space)
        specimens = self._read(space, points, y, batch, last_survived, held)
        route = fit_route(
            space,
            points,
            specimens,
            families,
            criterion=criterion,
            coupons=self.coupons,
            batch=batch,
            told=self._paths_given,
        )
        self._keep(RouteBoundary(route), route)
        return self
