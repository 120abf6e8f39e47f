"""A Gaussian process classifier whose time and memory are linear in the rows."""

from __future__ import annotations

from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from surrogates.base._kernels import Kernel
from surrogates.base._labels import check_outcomes, failure_index
from surrogates.base._links import LINKS
from surrogates.base._parallel import generator, one_blas_thread
from surrogates.base._regions import Cone
from surrogates.base._space import LoadSpace
from surrogates.base._typing import BoolArray, FloatArray, Seed
from surrogates.base._validation import check_choice, check_count, check_positive, check_weights
from surrogates.base._warnings import warn
from surrogates.classification._input import check_rows
from surrogates.classification.sparse._posterior import (
    class_probabilities,
    fit_posterior,
    merge_rows,
)
from surrogates.classification.sparse._tuning import select_model

_SHAPES = {"rbf": "rbf", "matern": "matern52"}
_MOST_FEATURES_OF_A_CONE = 10  # in more, most directions lie far from any fair sample


class SparseGPClassifier(ClassifierMixin, BaseEstimator):
    """A binary Gaussian process classifier on inducing points.

    P(y = ``classes_[1]``) = link(f(x)), where f is a zero-mean GP with a length scale for each
    feature. This is the classifier of Park 2016 (Rasmussen and Williams, 2006, ch. 3), on a
    low-rank kernel. Hyperparameters maximise Laplace's evidence under a wide prior. Features
    need no scaling, and the order of rows does not matter.

    It knows nothing of loads: away from the data the probability returns to 0.5, with a warning,
    and small probabilities are less accurate than those of `RadialGPClassifier`.

    Parameters
    ----------
    kernel : {"rbf", "matern"}, default="rbf"
        The Gaussian kernel, or Matérn 5/2 for a boundary with corners.
    link : {"logit", "probit"}, default="logit"
        The logistic or the normal distribution function.
    n_inducing : int or "auto", default="auto"
        The most inducing points to use; they are rows of ``X``, mostly near the boundary. "auto"
        takes as many as the tuned kernel needs, up to 400. The number of rows, or more, gives
        the dense classifier.
    random_state : int, Generator or None, default=None
        Picks the rows on which hyperparameters are tuned where there are more than 10,000. The
        posterior always uses every row. None is a fixed seed, so a fit is always repeatable.
    amplitude : float, optional
        The prior standard deviation of f. Tuned unless given.
    length_scale : float or array-like of shape (n_features,), optional
        In the units of ``X``. Tuned unless given.
    inference : {"auto", "ep", "laplace"}, default="auto"
        Expectation propagation, or Laplace's approximation, which is far too unsure where the
        classes hardly overlap. "auto" is "ep", except that with both hyperparameters given it
        is "laplace", to match scikit-learn's `GaussianProcessClassifier` with that kernel. On
        separable data "ep" understates the latent standard deviation by about a tenth.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The sorted labels.
    amplitude_ : float
        The prior standard deviation of f.
    length_scale_ : ndarray of shape (n_features,)
        In the units of ``X``.
    inducing_points_ : ndarray of shape (m, n_features)
        In the units of ``X``.
    log_marginal_likelihood_value_ : float
        Laplace's approximation to the log evidence, for comparing kernels and links.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Only after a fit on a DataFrame.

    Examples
    --------
    >>> import numpy as np
    >>> from surrogates import SparseGPClassifier
    >>> loads = np.linspace(1e5, 5e5, 20)[:, None]
    >>> model = SparseGPClassifier().fit(loads, loads[:, 0] > 3e5)
    >>> model.predict([[1.5e5], [4.9e5]])
    array([False,  True])
    """

    def __init__(
        self,
        kernel: str = "rbf",
        link: str = "logit",
        n_inducing: int | str = "auto",
        random_state: Seed = None,
        *,
        amplitude: float | None = None,
        length_scale: ArrayLike | None = None,
        inference: str = "auto",
    ) -> None:
        self.kernel = kernel
        self.link = link
        self.n_inducing = n_inducing
        self.random_state = random_state
        self.amplitude = amplitude
        self.length_scale = length_scale
        self.inference = inference

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Tune the hyperparameters and condition on the samples.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
            Two different labels.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row was observed.

        Returns
        -------
        self
        """
        check_choice(self.kernel, "kernel", _SHAPES)
        check_choice(self.link, "link", ("logit", "probit"))
        check_choice(self.inference, "inference", ("auto", "ep", "laplace"))
        automatic = isinstance(self.n_inducing, str) and self.n_inducing == "auto"
        most = None if automatic else check_count(self.n_inducing, "n_inducing, unless 'auto',")
        rng = generator(0 if self.random_state is None else self.random_state)
        self._space, points = LoadSpace.of(X, estimator=self)
        labels = check_outcomes(self, y, len(points))
        weights = check_weights(sample_weight, len(points))
        counted = weights > 0
        classes = np.unique(labels[counted])
        if len(classes) != 2:
            failure_index(classes, None)  # raises, and says what to sample next
        samples = merge_rows(points[counted], labels[counted] == classes[1], weights[counted])

        self._low, self._high = samples.points.min(axis=0), samples.points.max(axis=0)
        self._centre = np.average(samples.points, axis=0, weights=samples.weights)
        centred = samples.points - self._centre
        spread = np.sqrt(np.average(centred**2, axis=0, weights=samples.weights))
        constant = np.where(self._low == 0, 1.0, np.abs(self._low))
        self._scale = np.where(self._high > self._low, spread, constant)

        scaled = samples._replace(points=centred / self._scale)
        link, (prior, free) = LINKS[self.link], self._prior()
        laplace = self.inference == "laplace" or (self.inference == "auto" and not free.any())
        with one_blas_thread():
            inducing, kernel = select_model(scaled, prior, free, link, most, rng)
            posterior = fit_posterior(scaled, inducing, kernel, link, laplace=laplace)
        self._posterior = posterior
        narrow = points.shape[1] <= _MOST_FEATURES_OF_A_CONE and samples.points.any()
        self._sampled = Cone.of_samples(samples.points) if narrow else None
        self.classes_ = classes
        self.amplitude_ = kernel.amplitude
        self.length_scale_ = kernel.length * self._scale
        self.inducing_points_ = inducing * self._scale + self._centre
        self.log_marginal_likelihood_value_ = posterior.log_evidence
        return self

    def latent_mean_and_variance(self, X: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """Return the posterior mean and variance of f, which is high where ``classes_[1]`` is.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        mean, variance : ndarray of shape (n_samples,)
        """
        points = self._scaled(X)
        return self._posterior.latent(points)

    def sample_latent(self, X: ArrayLike, n_samples: int = 1, random_state: Seed = 0) -> FloatArray:
        """Return joint posterior draws of f.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
        n_samples : int, default=1
        random_state : int, Generator or None, default=0

        Returns
        -------
        ndarray of shape (n_rows, n_samples)
        """
        points, count = self._scaled(X), check_count(n_samples, "n_samples")
        return self._posterior.draws(points, count, generator(random_state))

    def predict_proba(self, X: ArrayLike) -> FloatArray:
        """Return each class's probability, averaged over the posterior of f.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, 2)
            In the order of ``classes_``. Small values keep their relative accuracy.
        """
        mean, variance = self.latent_mean_and_variance(X)
        return class_probabilities(LINKS[self.link], mean, variance)

    def predict(self, X: ArrayLike) -> NDArray[np.generic]:
        """Return the more probable class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        mean, _ = self.latent_mean_and_variance(X)
        return self.classes_[(mean >= 0).astype(np.intp)]

    def _scaled(self, X: ArrayLike) -> FloatArray:
        """Return rows as the posterior takes them, and warn of those beyond the samples."""
        check_is_fitted(self, "classes_")
        points = check_rows(self, self._space, X)
        margin = (self._high - self._low) / 2
        far = ((points < self._low - margin) | (points > self._high + margin)).any(axis=0)
        if far.any():
            column = int(far.argmax())
            warn(
                f"Column {column} of X goes far outside its fitted range, {self._low[column]:g} to "
                f"{self._high[column]:g}. There the probability drifts back to 0.5 and the "
                "predicted class means nothing.",
                "beyond_evidence",
                "Add samples that cover it.",
            )
        elif self._sampled is not None and self._sampled.gap(points[points.any(axis=1)]).any():
            warn(
                "Some loads point in directions with no samples near them. They lie beyond the "
                "samples, so their probability rests on extrapolation.",
                "beyond_evidence",
                "Add samples in those directions.",
            )
        return (points - self._centre) / self._scale

    def _prior(self) -> tuple[Kernel, BoolArray]:
        """The given or typical hyperparameters on scaled features, and which are to be tuned."""
        width = self.n_features_in_
        amplitude = 10 * LINKS[self.link].std
        if self.amplitude is not None:
            amplitude = check_positive(self.amplitude, "amplitude")
        lengths = np.full(width, np.sqrt(np.sum(self._high > self._low) or 1))
        if self.length_scale is not None:
            given = [check_positive(v, "length_scale") for v in np.ravel(self.length_scale)]
            if len(given) not in (1, width):
                raise ValueError(
                    f"length_scale must be one number, or one for each of the {width} features; "
                    f"got {len(given)}."
                )
            lengths = np.array(given) / self._scale
        free = np.array([self.amplitude is None] + [self.length_scale is None] * width)
        return Kernel(_SHAPES[self.kernel], lengths, amplitude**2), free
