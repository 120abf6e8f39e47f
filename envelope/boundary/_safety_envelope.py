"""An envelope from loads that passed and failed, through any probabilistic classifier."""

import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from envelope.boundary._base import Envelope, LoadSpace
from envelope.boundary._classifiers import (
    PfModel,
    Samples,
    fit_classifier,
    unwrap,
    warn_of_inexact_bound,
)
from envelope.boundary._rays import Crossing, first_crossing
from envelope.boundary._sampled_region import SampledRegion, load_sizes
from surrogates._labels import failure_index
from surrogates._parallel import generator, seed_sequence
from surrogates._threads import one_blas_thread
from surrogates._typing import FloatArray, Seed
from surrogates._validation import check_bounds, check_count, check_origin, check_weights
from surrogates._warnings import AssumptionWarning, warn
from surrogates.classification._radial import RadialGPClassifier
from surrogates.classification._radial_design import fill_box, suggest_loads


class SafetyEnvelope(Envelope, ClassifierMixin, BaseEstimator):
    """The loads at which Pf stays below ``pf``, learned from pass/fail samples.

    Parameters
    ----------
    classifier : estimator, optional
        Any classifier, pipeline or search with ``predict_proba``; it is cloned. The default is
        `RadialGPClassifier`.
    pf : float, default=0.1
        The probability that one part fails, on the boundary.
    confidence : float, optional
        How sure to be, direction by direction, that the true Pf is no higher. It comes from the
        posterior of our GP classifiers, and from 200 or more bootstrap refits of any other. None
        gives the predictive probability, which promises no confidence.
    failure_label : optional
        The label that means failure. By default 1, True, or a word such as "fail".
    n_jobs : int, optional
        Workers for the bootstrap refits.
    random_state : int, Generator or None, default=None
        Seeds the bootstrap, ``suggest``, and a classifier that has no seed of its own.
    origin : array-like of shape (n_loads,), optional
        The load from which rays start, such as a preload. By default it is the radial
        classifier's, or zero.

    Attributes
    ----------
    classifier_ : estimator
        The fitted classifier.
    classes_ : ndarray of shape (2,)
        The sorted labels, in the order of the columns of ``predict_proba``.
    failure_label_ : object
        The one of them that means failure.
    origin_ : ndarray of shape (n_loads,)
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_loads,)
        Only after a fit on a DataFrame.
    """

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
    ) -> None:
        self.classifier = classifier
        self.pf = pf
        self.confidence = confidence
        self.failure_label = failure_label
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.origin = origin

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.classifier_tags.poor_score = True  # predict decides at pf, not at 0.5
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "classifier_")

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit (n, d) loads and their outcomes; ``sample_weight`` counts repeated rows."""
        pf, confidence = self._levels()
        self.__dict__.pop("classifier_", None)  # a failed fit must not leave earlier answers
        template = RadialGPClassifier() if self.classifier is None else clone(self.classifier)
        if not hasattr(template, "predict_proba"):
            raise ValueError(
                f"{type(template).__name__} has no predict_proba, so it gives no Pf. Wrap it in "
                "sklearn.calibration.CalibratedClassifierCV."
            )
        loads, labels = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(labels)
        weights = check_weights(sample_weight, len(loads))
        loads, labels, weights = loads[weights > 0], labels[weights > 0], weights[weights > 0]
        names = tuple(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None

        final = unwrap(template)[1]
        self.classes_ = np.unique(labels)
        label = self.failure_label
        label = getattr(final, "failure_label", None) if label is None else label
        self.failure_label_ = self.classes_[failure_index(self.classes_, label)]
        origin = getattr(final, "origin", None) if self.origin is None else self.origin
        self.origin_ = check_origin(origin, loads.shape[1], names)
        seed = seed_sequence(self.random_state)
        self._hand_down(template, seed)

        samples = Samples(loads, labels, weights, self.failure_label_, names)
        fitted = fit_classifier(template, samples, weights)
        self._pf_model = PfModel(template, fitted, samples, seed, self.n_jobs)
        self._check_agreement(fitted)
        rays = loads - self.origin_
        self._region = SampledRegion.around(rays)
        failed = labels == self.failure_label_
        self._load_space = LoadSpace(self.origin_, load_sizes(rays), names, loads, failed)
        if confidence is not None:
            warn_of_inexact_bound(self._pf_model)
            if not self._pf_model.has_posterior:
                self._pf_model.bootstrap(confidence)
        if pf * weights.sum() < 0.1:
            warn(
                f"pf={pf:g} is far below one in {weights.sum():g} samples, so the envelope rests "
                "on the assumed tail of the scatter, which these samples cannot test."
            )
        self.classifier_ = fitted
        return self

    def predict(self, X: ArrayLike) -> NDArray[Any]:
        """Return failure for every load outside the envelope or beyond the evidence."""
        loads = self._validated(X)
        outside = self._crossing(loads, *self._levels()).factor <= 1
        fails = int(self.classes_[1] == self.failure_label_)
        return self.classes_[np.where(outside, fails, 1 - fails)]

    def predict_proba(self, X: ArrayLike) -> FloatArray:
        """Return ``failure_probability`` and its complement, in the order of ``classes_``."""
        pf = self._probability(self._validated(X), self._levels()[1])[:, None]
        return np.where(self.classes_ == self.failure_label_, pf, 1 - pf)

    def suggest(self, n: int, bounds: ArrayLike) -> FloatArray:
        """Return the next (n, d) loads to simulate or test, within (d, 2) ``bounds``.

        Before a fit they fill the box evenly. After one they are the batch that is expected to
        narrow the tolerances at ``pf`` most. A radial model of the samples chooses them, whichever
        classifier draws the envelope.
        """
        n, box = check_count(n, "n"), check_bounds(bounds)
        pf, _ = self._levels()
        if not self.__sklearn_is_fitted__():
            return fill_box(n, box, generator(self.random_state))
        if len(box) != self.n_features_in_:
            raise ValueError(
                f"bounds must have shape ({self.n_features_in_}, 2), one row a load; "
                f"got {box.shape}."
            )
        samples, guide = self._pf_model.samples, self._radial()
        if guide is None:
            guide = RadialGPClassifier(origin=self.origin_, failure_label=self.failure_label_)
            guide.fit(samples.loads, samples.labels, samples.weights)
        # A seed that follows the sample count gives each batch of a campaign new candidates.
        rng = np.random.default_rng([*self._pf_model.seed.generate_state(4), len(samples.loads)])
        with one_blas_thread():
            rays = suggest_loads(guide._model, n, box - self.origin_[:, None], pf, rng)
        return np.clip(self.origin_ + rays, *box.T)

    def _space(self) -> LoadSpace:
        check_is_fitted(self)
        return self._load_space

    def _probability(self, loads: FloatArray, confidence: float | None) -> FloatArray:
        result = self._pf_model.probability(loads, confidence)
        rays = loads - self.origin_
        limit = self._region.limit(rays)
        beyond = limit < 1
        if beyond.any() and self._radial() is None:
            # A general classifier may drift back to "safe" out there.
            edge = self.origin_ + limit[beyond, None] * rays[beyond]
            result[beyond] = np.fmax(result[beyond], self._pf_model.probability(edge, confidence))
        if np.any(result[beyond] < self.pf):
            warn(
                "Some loads lie beyond the samples, where a Pf below pf is an extrapolation. "
                "check() calls them unknown; add samples that reach them."
            )
        return np.maximum(result, self._origin_share())

    def _crossing(self, loads: FloatArray, pf: float, confidence: float | None) -> Crossing:
        if self._origin_share() >= pf:
            return Crossing(np.zeros(len(loads)), np.ones(len(loads), dtype=bool))
        limit = self._region.limit(loads - self.origin_)
        radial = self._radial()
        if radial is not None:
            factor, supported = radial._reserve_factor(loads, pf, confidence)
            return Crossing(np.minimum(factor, limit), supported & (factor <= limit))
        with warnings.catch_warnings():  # The scan's own loads are not the user's to be warned of.
            warnings.simplefilter("ignore", AssumptionWarning)
            return first_crossing(
                lambda points: self._pf_model.probability(points, confidence) - pf,
                self.origin_,
                loads,
                limit,
            )

    def _validated(self, X: ArrayLike) -> FloatArray:
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, reset=False)

    def _radial(self) -> RadialGPClassifier | None:
        """The classifier, where it is radial in the loads themselves and so has closed forms."""
        transformers, final = unwrap(self.classifier_)
        return final if isinstance(final, RadialGPClassifier) and not transformers else None

    def _origin_share(self) -> float:
        """The Pf that the samples show at the origin, where a radial model would hide it."""
        return getattr(unwrap(self.classifier_)[1], "_origin_share", 0.0)

    def _hand_down(self, template: Any, seed: np.random.SeedSequence) -> None:
        """Give the classifier's unset seeds, failure label and origin this envelope's."""
        values: dict[str, Any] = {"failure_label": self.failure_label_}
        if self.random_state is not None:
            values["random_state"] = int(seed.generate_state(1)[0])
        if self.origin is not None and not unwrap(template)[0]:
            values["origin"] = self.origin_
        if not isinstance(template, FrozenEstimator):
            settings = {
                key: values[name]
                for key, value in template.get_params().items()
                if value is None and (name := key.rpartition("__")[2]) in values
            }
            template.set_params(**settings)

    def _check_agreement(self, fitted: Any) -> None:
        """Check that a radial classifier has this envelope's failure class and origin."""
        transformers, final = unwrap(fitted)
        if not isinstance(final, RadialGPClassifier):
            return
        if final.failure_label_ != self.failure_label_:
            raise ValueError(
                f"The envelope takes {self.failure_label_} to mean failure, and its classifier "
                f"{final.failure_label_}. Set failure_label on the envelope alone."
            )
        arrives = np.asarray(self._pf_model.transformed(self.origin_[None]), dtype=np.float64)[0]
        size = final._model.scale[np.argsort(final._model.columns)]
        if np.all(np.abs(arrives - final.origin_) <= 1e-9 * size):
            return
        if not transformers:
            raise ValueError(
                f"The envelope's origin is {self.origin_.tolist()}, and its classifier's "
                f"{final.origin_.tolist()}. Set origin on the envelope alone."
            )
        warn(
            "A scaler or other step in front of RadialGPClassifier has moved the origin, so its "
            "rays do not start from the safe load. Remove the step: the model scales loads itself."
        )
