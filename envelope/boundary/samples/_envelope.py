"""An envelope from loads that passed and failed, through any probabilistic classifier."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassifierMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags

from envelope.boundary.core import EnvelopeEstimator, RouteBoundary, level_of, unwrap
from envelope.boundary.samples._radial import LINK_OF
from envelope.boundary.samples._route import SamplesRoute, fit_classifier
from envelope.boundary.samples._samples import (
    FittedClassifier,
    Samples,
    hand_down,
    inherited,
    shared_settings,
    splits_by_groups,
)
from envelope.boundary.samples._scanned import PfModel
from surrogates import RadialGPClassifier
from surrogates.base._design import Box
from surrogates.base._families import families_named
from surrogates.base._labels import check_outcomes, failure_index
from surrogates.base._parallel import generator, seed_sequence
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray, Seed
from surrogates.base._validation import check_count, check_groups, check_weights
from surrogates.base._warnings import Diagnostic, collected, finding_of

_LIKELIER = 0.51
_CANDIDATES_EACH = 8


class SafetyEnvelope(ClassifierMixin, EnvelopeEstimator):
    """The loads at which Pf stays below ``pf``, learned from pass/fail samples.

    Parameters
    ----------
    classifier : estimator, optional
        Any classifier, pipeline or search with ``predict_proba``; it is cloned. The default is
        `RadialGPClassifier`.
    pf : float, default=0.1
        The probability that one part fails, on the boundary.
    confidence : float, optional
        How sure to be that the true Pf is no higher. It comes from the posterior of our GP
        classifiers, and from 200 or more bootstrap refits of any other. None gives the predictive
        probability, which promises no confidence.
    failure_label : optional
        The label that means failure. By default 1, True, or a word such as "fail".
    n_jobs : int, optional
        Workers for the bootstrap refits.
    random_state : int, Generator or None, default=None
        Seeds the bootstrap, ``suggest``, and a classifier that has no seed of its own.
    origin : array-like of shape (n_loads,), optional
        The load from which rays start, such as a preload. By default it is the radial
        classifier's, or zero.
    scope : {"direction", "envelope"}, default="direction"
        Whether the confidence is for each direction, or for the whole boundary at once.
    conditions : names or positions of columns, optional
        Columns that rays leave as they are, such as a temperature or the name of an environment.
    distribution : {"auto", "lognormal", "normal", "weibull"}, default="auto"
        The family of the strength's scatter. With "auto" a bound is the lowest among those that
        the samples do not rule out, and an estimate is lognormal unless that is ruled out. A
        classifier that is passed in keeps its own link.
    symmetry : names or positions of loads, or "reversal", optional
        The loads whose sign does not matter, or "reversal" if only all can change sign at once.
        Each sample then speaks for its mirror images too. It is checked against the samples.

    Attributes
    ----------
    classifier_ : estimator
        The fitted classifier.
    classes_ : ndarray of shape (2,)
        The sorted labels, in the order of the columns of ``predict_proba``.
    failure_label_ : object
        The one of them that means failure.
    origin_ : ndarray of shape (n_features,)
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_loads,)
        Only after a fit on a DataFrame.

    Examples
    --------
    >>> import numpy as np
    >>> from envelope import SafetyEnvelope
    >>> rng = np.random.default_rng(0)
    >>> loads = rng.uniform(0, 200, (500, 1))
    >>> failed = loads[:, 0] > rng.lognormal(np.log(100), 0.1, 500)
    >>> SafetyEnvelope(confidence=0.95).fit(loads, failed).check([60, 95])["verdict"].tolist()
    ['inside', 'outside']
    """

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"batch": True, "specimen": True}

    def __init__(
        self,
        classifier: Any = None,
        pf: float = 0.1,
        confidence: float | None = None,
        failure_label: Any = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
        *,
        origin: ArrayLike | None = None,
        scope: str = "direction",
        conditions: Any = None,
        distribution: str = "auto",
        symmetry: Any = None,
    ) -> None:
        self.classifier = classifier
        self.pf = pf
        self.confidence = confidence
        self.failure_label = failure_label
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.origin = origin
        self.scope = scope
        self.conditions = conditions
        self.distribution = distribution
        self.symmetry = symmetry

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.classifier_tags.poor_score = True  # predict decides at pf, not at 0.5
        return tags

    def get_metadata_routing(self) -> Any:
        """Ask for ``batch`` and ``specimen``, and for ``groups`` if a search inside needs them."""
        request = super().get_metadata_routing()
        if request.fit.requests.get("groups") is None:
            request.fit.add_request(param="groups", alias=splits_by_groups(self.classifier))
        return request

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        batch: ArrayLike | None = None,
        specimen: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit loads and their outcomes.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The loads, and any conditions.
        y : array-like of shape (n_samples,)
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row was observed.
        batch : array-like of shape (n_samples,), optional
            The batch, panel or laboratory of each row. Answers are for a part from a new one.
        specimen : array-like of shape (n_samples,), optional
            Rows of one specimen, within a batch, are steps of one test. They need the radial
            classifier.
        groups : array-like of shape (n_samples,), optional
            For the splitter of a search inside ``classifier``, and for nothing else.

        Returns
        -------
        self
        """
        self._begin_fit()
        self.__dict__.pop("classifier_", None)
        template = self._template()
        if groups is not None and not splits_by_groups(template):
            raise ValueError(
                "groups is for a search inside the classifier that splits by groups, and there is "
                "none. For batches, panels or laboratories, pass batch."
            )
        groupings = {"batch": batch, "specimen": specimen, "groups": groups}
        # Kept before a single outcome is refused, so that suggest can look for the other.
        tried = self._samples = self._read(template, X, y, sample_weight, groupings)
        self.origin_, self.classes_ = tried.space.origin, np.unique(tried.labels)
        with collected() as held:
            self.failure_label_ = self.classes_[failure_index(self.classes_, tried.failure_label)]
        self._samples = replace(tried, failure_label=self.failure_label_)
        self._seed = seed_sequence(self.random_state)
        self._hand_down(template)
        automatic = self.classifier is None and self.distribution == "auto"
        classifier, radial, found = fit_classifier(template, self._samples, automatic)
        found |= {warning.diagnostic: finding_of(warning) for warning in held}
        if self.classifier is not None and self.distribution not in ("auto", *radial):
            found["own_link"] = Diagnostic.failure(
                f"distribution={self.distribution!r} plays no part: a classifier that is passed in "
                "keeps its own link.",
                "Leave out one of the two.",
            )
        model = PfModel.of(template, classifier, self._samples, self._seed, self.n_jobs)
        route = SamplesRoute(model, radial, found)
        boundary = RouteBoundary(route)
        if self.confidence is not None:
            route.prepare(boundary.families(level_of(self)), self.confidence)
        self._end_fit(boundary)
        self.classifier_ = classifier.estimator
        return self

    def predict(self, X: ArrayLike) -> NDArray[Any]:
        """Return failure for every load outside the envelope or beyond the evidence."""
        outside = super().predict(X)
        fails = int(self.classes_[1] == self.failure_label_)
        return self.classes_[np.where(outside, fails, 1 - fails)]

    def predict_proba(self, X: ArrayLike) -> FloatArray:
        """Return ``failure_probability`` and its complement, in the order of ``classes_``.

        Beyond the tested range of a condition ``failure_probability`` gives 1, a certainty that a
        proper score could never forgive. Here failure is only the likelier outcome, and at least as
        likely as at the end of that range.
        """
        boundary, points, level = self._boundary(), self._validated(X), level_of(self)
        pf = self._warned_probability(boundary, points)
        if (untested := ~boundary.space.tested(points)).any():
            nearest = points[untested]
            for c in (c for c in boundary.space.conditions if c.words is None):
                nearest[:, c.column] = nearest[:, c.column].clip(*c.tested[[0, -1]])
            pf[untested] = boundary.probability(nearest, level).clip(max(_LIKELIER, level.pf))
        return np.where(self.classes_ == self.failure_label_, pf[:, None], 1 - pf[:, None])

    def suggest(self, n: int, bounds: Any, *, as_frame: bool = False) -> Any:
        """Return the next ``n`` runs to simulate or test.

        Before a fit they fill the box evenly. After one they are the batch that is expected to
        narrow the tolerances at ``pf`` most. A radial model of the samples chooses them, whichever
        classifier draws the envelope. Where ``fit`` refused samples of one outcome, they are new
        loads that look for the other: larger after survivals, and smaller after failures.

        Parameters
        ----------
        n : int
        bounds : array-like of shape (n_features, 2), or a mapping by name
            The lower and upper limit of each column. A condition may instead be held to one value,
            to words, or to a set of levels; one that is left out keeps to what was tested.
        as_frame : bool, default=False
            Return a DataFrame, with the names of the columns.

        Returns
        -------
        ndarray of shape (n, n_features)
            A table, where a condition is text.
        """
        n, pf = check_count(n, "n"), level_of(self).pf
        if not hasattr(self, "_samples"):
            origin = None if self.conditions is None else self.origin
            box = Box.before_fit(bounds, origin, self.conditions)
            return box.runs(box.fill(n, generator(self.random_state)), as_frame)
        samples, fitted = self._samples, self.__sklearn_is_fitted__()
        box = Box.of(bounds, samples.space)
        # A seed that follows the sample count gives each batch of a campaign new candidates.
        seed = self._seed if fitted else seed_sequence(self.random_state)
        seed = np.random.SeedSequence([*seed.generate_state(4), len(samples.points)])
        if not fitted:
            return box.runs(seek_other_outcome(n, box, samples, generator(seed)), as_frame)
        runs = radial_guide(self.classifier_, samples).suggest(n, bounds, pf, seed)
        return box.runs(samples.space.points(runs), as_frame)

    def _template(self) -> Any:
        families_named(self.distribution)
        if self.classifier is None:
            name = "lognormal" if self.distribution == "auto" else self.distribution
            return RadialGPClassifier(LINK_OF.get(name, name))
        if not hasattr(self.classifier, "predict_proba"):
            raise ValueError(
                f"classifier={self.classifier!r} has no predict_proba, so it gives no Pf. Pass a "
                "classifier that has, or wrap one in sklearn.calibration.CalibratedClassifierCV."
            )
        return clone(self.classifier)

    def _read(
        self, template: Any, X: Any, y: Any, sample_weight: Any, groupings: dict[str, Any]
    ) -> Samples:
        origin = inherited(template, "origin", self.origin)
        conditions = inherited(template, "conditions", self.conditions)
        symmetry = self.symmetry
        if symmetry is None and isinstance(template, RadialGPClassifier):
            symmetry = getattr(template, "symmetry", None)
        space, points = LoadSpace.of(X, origin, conditions, symmetry=symmetry, estimator=self)
        labels = check_outcomes(self, y, len(points))
        weights = check_weights(sample_weight, len(points))
        rows = weights > 0
        codes = {name: check_groups(given, len(points), name) for name, given in groupings.items()}
        return Samples(
            space.measured_on(points[rows]),
            points[rows],
            labels[rows],
            weights[rows],
            inherited(template, "failure_label", self.failure_label),
            {name: values[rows] for name, values in codes.items() if values is not None},
            np.flatnonzero(rows),
        )

    def _hand_down(self, template: Any) -> None:
        """Give the classifier's unset settings this envelope's."""
        settings = shared_settings(self._samples)
        if self.random_state is not None:
            settings["random_state"] = int(self._seed.generate_state(1)[0])
        if unwrap(template)[0]:  # a step in front may move the columns, so the envelope folds them
            del settings["symmetry"]
        elif self.origin is not None:
            settings["origin"] = self.origin_
        hand_down(template, settings)


def radial_guide(fitted: Any, samples: Samples) -> RadialGPClassifier:
    """The fitted classifier if it is radial in the envelope's own columns, or else a new one."""
    transformers, final = unwrap(fitted)
    foreign = transformers or isinstance(fitted, FrozenEstimator)
    if isinstance(final, RadialGPClassifier) and not foreign:
        return final
    guide = RadialGPClassifier(origin=samples.space.origin)
    hand_down(guide, shared_settings(samples))
    own = {name: rows for name, rows in samples.groupings.items() if name != "groups"}
    return FittedClassifier.fit(guide, replace(samples, groupings=own), samples.weights).final


def seek_other_outcome(n: int, box: Box, tried: Samples, rng: np.random.Generator) -> FloatArray:
    """Choose ``n`` points after the ``tried`` ones all failed, or all survived.

    After failures they fill the part of the box that is nearer the origin than anything tried, and
    after survivals they come from its far reaches.
    """
    space = box.space
    nearest = np.clip(0.0, *box.ray_limits.T)
    reach = np.abs(box.ray_limits - nearest[:, None]).max(axis=1)

    def size(points: FloatArray) -> FloatArray:
        return np.abs((space.rays(points) - nearest) / reach).max(axis=1)

    if tried.all_failed is None:
        return box.fill(n, rng)
    if tried.all_failed:
        sizes, points = size(tried.points), box.fill(n, rng)
        shrink = 1 - sizes.min(initial=1.0, where=sizes > 0)
        points[:, space.loads] -= shrink * (space.rays(points) - nearest)
        return points
    candidates = box.fill(_CANDIDATES_EACH * n, rng)
    return candidates[np.argsort(-size(candidates))[:n]]
