"""A Gaussian process classifier that knows that more load is never safer."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from surrogates.base._design import Box, GreedyDesign
from surrogates.base._directions import polar
from surrogates.base._families import FAMILY_OF_LINK, Family
from surrogates.base._labels import check_outcomes, failure_index
from surrogates.base._limits import MAX_LOADS
from surrogates.base._parallel import generator, one_blas_thread
from surrogates.base._space import LoadSpace
from surrogates.base._typing import BoolArray, FloatArray, IntArray, Seed
from surrogates.base._validation import (
    check_choice,
    check_count,
    check_fraction,
    check_groups,
    check_weights,
)
from surrogates.base._warnings import Diagnostic, warn, warn_of
from surrogates.classification._input import check_rows
from surrogates.radial._checks import check_influence, check_origin_of, check_outcomes_of
from surrogates.radial._failures import Knowledge, fit_failures
from surrogates.radial._likelihood import Observations
from surrogates.radial._model import RadialPosterior
from surrogates.radial._outcomes import fit_outcomes
from surrogates.radial._posterior import below_median

_SAME = 1e-6  # a chord between directions, or a difference in a setting or in log size
_WIDEST_STEP = 1.0  # as a chord, 60°; a step further off tested another way of failing
_TARGETS = 500  # directions over which `suggest` averages the variance
_CANDIDATES, _ROUND = 2048, 256  # the candidates for each round of so many picks


class RadialGPClassifier(ClassifierMixin, BaseEstimator):
    """A classifier of loads in which Pf is zero at the origin and never falls along a ray.

    Pf = link(log U / s). The utilisation U is linear along each ray from the origin: an off-centre
    ellipsoid times a Gaussian process on the direction. The scatter s is the same in every
    direction, unless the samples clearly show otherwise. Both are uncertain, and every answer
    averages over them and over the process's hyperparameters. Loads need no scaling, and must not
    be centred.

    Parameters
    ----------
    link : {"probit", "normal", "weibull", "logit"}, default="probit"
        Lognormal, normal, Weibull or log-logistic scatter of the strength. A Pf far below 1/n rests
        on this choice; the last two have the heavier lower tail.
    origin : array-like of shape (n_loads,), optional
        A safe load from which rays start, such as a preload. Zero by default.
    failure_label : optional
        The label that means failure. By default 1, True, or a word such as "fail".
    random_state : int, Generator or None, default=None
        The fit draws no random numbers, so every value gives the same result.
        It seeds ``suggest``.
    conditions : names or positions of columns, optional
        Columns that are not loads, such as a temperature, a thickness or the name of an
        environment. Rays leave them as they are. The envelope's size and shape may change with
        them.
    symmetry : names or positions of loads, or "reversal", optional
        The loads whose sign does not matter, or "reversal" if all may change sign at once.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The sorted labels, in the order of the columns of ``predict_proba``.
    failure_label_ : object
        The one of them that means failure.
    origin_ : ndarray of shape (n_features,)
    scatter_ : float
        The standard deviation of log strength, which is about its coefficient of variation.
        Where it varies with direction, this is a typical value. With batches it is the scatter
        within one.
    batch_scatter_ : float
        The standard deviation of log strength between batches; 0 without them.
    posterior_ : object
        The fitted model, from which `SafetyEnvelope` takes its bounds and joint draws.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_loads,)
        Only after a fit on a DataFrame.

    Examples
    --------
    >>> import numpy as np
    >>> from surrogates import RadialGPClassifier
    >>> loads = np.linspace(10, 200, 40)[:, None]
    >>> model = RadialGPClassifier().fit(loads, loads[:, 0] > 100)
    >>> model.predict([[80], [120]])
    array([False,  True])
    """

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"batch": True, "specimen": True}

    def __init__(
        self,
        link: str = "probit",
        origin: ArrayLike | None = None,
        failure_label: Any = None,
        random_state: Seed = None,
        *,
        conditions: Any = None,
        symmetry: Any = None,
    ) -> None:
        self.link = link
        self.origin = origin
        self.failure_label = failure_label
        self.random_state = random_state
        self.conditions = conditions
        self.symmetry = symmetry

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.classifier_tags.poor_score = True  # on classes that are not nested around an origin
        return tags

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        batch: ArrayLike | None = None,
        specimen: ArrayLike | None = None,
    ) -> Self:
        """Fit (n, d) loads and their outcomes.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row was observed.
        batch : array-like of shape (n_samples,), optional
            The batch, panel or laboratory of each row. Answers are for a part from a new one.
        specimen : array-like of shape (n_samples,), optional
            Rows of one specimen, within a batch, are steps of one test. Where most failures then
            lie within a step, the model is that of `FailurePointEnvelope`.

        Returns
        -------
        self
        """
        check_choice(self.link, "link", FAMILY_OF_LINK)
        space, points = LoadSpace.of(
            X, self.origin, self.conditions, symmetry=self.symmetry, estimator=self
        )
        labels, n = check_outcomes(self, y, len(points)), len(points)
        if len(space.loads) > MAX_LOADS:
            raise ValueError(
                f"X has {len(space.loads)} columns, and the radial model takes at most "
                f"{MAX_LOADS} loads. Pass only the columns that are loads, or use another "
                "classifier."
            )
        weights = check_weights(sample_weight, n)
        counted = weights > 0
        space, classes = space.measured_on(points[counted]), np.unique(labels[counted])
        failure_label = classes[failure_index(classes, self.failure_label)]
        failed, batches = labels == failure_label, check_groups(batch, n, "batch")
        data = Observations.of_outcomes(
            space.rays(points), space.settings(points), failed, weights=weights, batch=batches
        )
        moved = counted & data.rays.any(axis=1)
        if failed[moved].all() or not failed[moved].any():
            raise ValueError(
                "Away from the origin the samples hold only one class, so the boundary cannot be "
                "placed. Add loads that survive and larger ones that fail."
            )
        data = data.take(moved)
        if (specimens := check_groups(specimen, n, "specimen")) is not None:
            data = _one_row_each(data, specimens[moved])
        family, located = FAMILY_OF_LINK[self.link], data.weights @ data.located
        with one_blas_thread():
            if data.located.sum() > 1 and 2 * located >= data.weights @ data.failed:
                posterior = fit_failures(space, data, Knowledge())
            else:
                posterior = fit_outcomes(space, data)
            self.posterior_ = posterior.under(family)
            self._diagnostics = {
                "origin": check_origin_of(space, points[counted]),
                **check_outcomes_of(self.posterior_, bool(failed[counted & ~moved].any())),
                "influence": check_influence(posterior, FAMILY_OF_LINK.values(), batch),
            }
        self.classes_, self.failure_label_, self.origin_ = classes, failure_label, space.origin
        self.scatter_ = self.posterior_.widest.median_within
        self.batch_scatter_ = self.posterior_.widest.batch_scatter
        warn_of(self._diagnostics)
        return self

    def diagnose(self) -> dict[str, Diagnostic]:
        """Return the checks of the fit by name. Each one that failed was warned of."""
        check_is_fitted(self, "classes_")
        return dict(self._diagnostics)

    def predict_proba(self, X: ArrayLike) -> FloatArray:
        """Return the (n, 2) predictive probabilities, in the order of ``classes_``.

        In a direction far from every sample the answer is cautious, and comes with a warning.
        """
        check_is_fitted(self, "classes_")
        space = self.posterior_.space
        points = check_rows(self, space, X)
        rays = space.rays(points)
        if self.posterior_.cones()[0].gap(rays[rays.any(axis=1)]).any():
            warn(
                "Some loads point in directions with no samples near them. Their Pf is a cautious "
                "extrapolation.",
                "beyond_evidence",
                "Add samples in those directions.",
            )
        if not space.tested(points).all():
            tested = "; ".join(map(str, space.conditions))
            warn(
                f"Some rows lie beyond the tested conditions ({tested}), "
                "so their Pf is an extrapolation.",
                "untested_conditions",
                "Add samples at those conditions.",
            )
        pf = self.posterior_.probability(points, None)[:, None]
        return np.where(self.classes_ == self.failure_label_, pf, 1 - pf)

    def predict(self, X: ArrayLike) -> NDArray[Any]:
        """Return the more probable outcome of each load."""
        likelier = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likelier]

    def suggest(self, n: int, bounds: Any, pf: float = 0.1, random_state: Seed = None) -> Any:
        """Return the ``n`` runs within ``bounds`` that would narrow the tolerances at ``pf`` most.

        ``bounds`` is as in `SafetyEnvelope.suggest`. ``random_state`` overrides the classifier's.
        """
        check_is_fitted(self, "classes_")
        n, pf = check_count(n, "n"), check_fraction(pf, "pf")
        box = Box.of(bounds, self.posterior_.space)
        rng = generator(self.random_state if random_state is None else random_state)
        with one_blas_thread():
            return box.runs(_suggest(self.posterior_, n, box, pf, rng))


def _one_row_each(data: Observations, specimen: IntArray) -> Observations:
    """Keep each specimen's smallest failure and its nearest survived step, or its largest step.

    The order of the rows plays no part. A name that recurs in another batch is another specimen.
    """
    owner = np.unique(specimen * (data.batch.max() + 1) + data.batch, return_inverse=True)[1]
    x, n_loads = np.hstack([data.rays, data.settings]), data.rays.shape[1]
    extent = np.abs(x).max(axis=0)
    x /= np.where(extent > 0, extent, 1.0)
    size, direction = polar(x[:, :n_loads])
    kept = _first_of_each(owner, *x.T, np.where(data.failed, size, -size), ~data.failed)
    last = kept[owner]
    turn = np.linalg.norm(direction - direction[last], axis=1)
    survived = data.failed[last] & ~data.failed & (turn < _WIDEST_STEP)

    apart = np.abs(x - x[last])
    on_ray = (turn < _SAME) & (apart[:, n_loads:] < _SAME).all(axis=1)
    if (impossible := survived & on_ray & (size > size[last] + _SAME)).any():
        raise ValueError(
            f"{len(np.unique(owner[impossible]))} specimen(s) survived a larger load than one at "
            "which they failed, so their rows are not steps of one test. Correct the outcomes, or "
            "give separate specimens separate names."
        )
    nearest = _first_of_each(owner, *x.T, np.linalg.norm(apart, axis=1), ~survived)
    before = np.where(survived[nearest, None], data.rays[nearest], 0.0)
    return replace(data.take(kept), path=data.rays[kept] - before)


def _first_of_each(owner: IntArray, *keys: FloatArray | BoolArray) -> IntArray:
    """Each owner's row that sorts first; the last key decides most."""
    order = np.lexsort([*keys, owner])
    return order[np.append(True, np.diff(owner[order]) > 0)]


def _suggest(
    posterior: RadialPosterior, n: int, box: Box, pf: float, rng: np.random.Generator
) -> FloatArray:
    """Choose ``n`` loads, and their conditions, within a box.

    Each pick is the candidate whose expected information most reduces the mean variance of the
    log tolerance at ``pf``, given the picks before it. Candidates straddle the boundary, so the
    batch fixes the scatter as well as the median.
    """
    targets = box.fill(4 * _TARGETS, rng)
    mean, rows, scatter, scatter_rows = posterior.linear_form(targets)
    level = below_median(posterior.family, pf, scatter)
    rows -= level[:, None] * scatter_rows
    matters = level - mean - np.linalg.norm(rows, axis=1) < np.log(box.span(targets)[1])
    design = GreedyDesign(rows[matters if matters.any() else slice(None)][:_TARGETS])
    picks = []
    for done in range(0, n, _ROUND):
        points, rows, information = _candidates(posterior, box, rng)
        picks.append(points[design.pick(rows, information, min(_ROUND, n - done))])
    return np.vstack(picks)


def _candidates(
    posterior: RadialPosterior, box: Box, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Loads near the boundary, their linear forms, and the Fisher information of a run at each."""
    family, points = posterior.family, box.fill(_CANDIDATES, rng)
    mean, rows, scatter, scatter_rows = posterior.linear_form(points)
    variance, scale = np.einsum("ij,ij->i", rows, rows), scatter / family.std
    wanted = rng.uniform(-1.6, 1.6, len(points)) * np.sqrt(scatter**2 + variance)
    multiple = np.clip(np.exp(wanted - mean), *box.span(points))
    f = mean + np.log(multiple) + family.quantile(0.5, scale)
    rows -= (f / (1 + variance / scatter**2))[:, None] * scatter_rows
    information = np.full(len(points), 1e-12)
    for outcome in np.array([False, True]):
        log_chance, slope, _ = family.averaged(Family.outcome_terms, f, variance, scale, outcome)
        information += np.exp(log_chance) * slope**2
    return box.space.along(points, multiple), rows, information
