"""Scorers that judge a classifier, a regressor or an envelope near the boundary."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.utils import check_consistent_length, column_or_1d
from sklearn.utils.metadata_routing import MetadataRequest

from envelope.boundary.core import Envelope, boundary_of, level_of, unwrap
from envelope.boundary.margins._envelope import MarginEnvelope
from envelope.boundary.margins._kinds import KINDS, kind_named
from surrogates.base._columns import named_in_order
from surrogates.base._labels import check_outcomes, failure_index, means_failure
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.base._validation import check_choice, check_fraction, check_weights

_WINDOW = np.log(4.0)  # in log odds, on each side of pf
_FURTHEST_MISS = 10.0  # a reserve factor of 0, as of an unknown load, is charged as 1 over this


def envelope_scorer(
    pf: float | None = None, kind: str = "local_log_loss", *, failure_label: Any = None
) -> _Scorer:
    """Return a scorer for cross-validation and grid search. Higher is better, and 0 is perfect.

    Accuracy and log loss are decided where Pf is near 0.5, far outside an envelope. Both kinds
    here are proper, so the true Pf has the best expected score, and both look only near ``pf``.

    A `MarginEnvelope` is scored by default on its values: by minus the mean squared error, with
    both the values and the predictions clipped to a window about failure, over the window's
    half-width squared. That half-width is the median distance of the values from failure.

    An envelope of failure loads is scored by the quantile (pinball) loss, whatever the ``kind``.
    A specimen that broke inside costs its log reserve factor over pf. A specimen that carried more
    than the envelope allows costs minus that log, over 1 − pf.

    Parameters
    ----------
    pf : float, optional
        The target. By default it is the scored envelope's own.
    kind : str, default="local_log_loss"
        "cost" charges 1/pf for each failure inside the envelope and 1/(1 − pf) for each survivor
        outside it. "local_log_loss" is the log loss of Pf clipped to odds within a factor of 4 of
        ``pf``: the cost averaged over nearby targets, which is less noisy. For a plain regressor,
        give the kind of its values, such as "margin", to score it as a `MarginEnvelope` is.
    failure_label : optional
        Needed only for a plain classifier whose labels do not say which is failure.

    Examples
    --------
    >>> from envelope import SafetyEnvelope, envelope_scorer
    >>> from envelope.datasets import Bar
    >>> envelope = SafetyEnvelope(pf=0.1).fit(*Bar().samples(200, random_state=0))
    >>> bool(-0.5 < envelope_scorer()(envelope, *Bar().samples(200, random_state=1)) < 0)
    True
    """
    check_choice(kind, "kind", ("local_log_loss", "cost", *KINDS))
    return _Scorer(None if pf is None else check_fraction(pf, "pf"), kind, failure_label)


@dataclass(frozen=True)
class _Scorer:
    pf: float | None
    kind: str
    failure_label: Any

    def __call__(
        self, estimator: Any, X: Any, y: Any = None, sample_weight: ArrayLike | None = None
    ) -> float:
        final = unwrap(estimator)[1]
        if isinstance(final, MarginEnvelope) or self.kind in KINDS:
            loss = self._of_values(estimator, final, X, y)
        elif isinstance(final, Envelope) and not hasattr(final, "predict_proba"):
            loss = self._of_failure_loads(estimator, final, X, y)
        else:
            loss = self._of_outcomes(estimator, final, X, y)
        return -float(np.average(loss, weights=check_weights(sample_weight, len(loss))))

    def _of_values(self, estimator: Any, final: Any, X: Any, y: ArrayLike) -> FloatArray:
        kind = kind_named(final.kind if isinstance(final, MarginEnvelope) else self.kind)
        check_consistent_length(X, y)
        actual = kind.response(_values(y, getattr(final, "modes_", None)))
        if self.kind == "cost":
            pf = final.pf if self.pf is None else self.pf
            return _cost(
                actual.max(axis=1) >= kind.threshold, _reserve_factors(estimator, X, pf) <= 1, pf
            )
        predicted = kind.response(np.reshape(estimator.predict(X), actual.shape))
        return _local_error(actual - kind.threshold, predicted - kind.threshold)

    def _of_failure_loads(self, estimator: Any, final: Any, X: Any, y: Any) -> FloatArray:
        """The pinball loss of the log failure load, which its true ``pf`` quantile minimises."""
        pf = final.pf if self.pf is None else self.pf
        factor = _reserve_factors(estimator, X, pf)
        broke = np.ones(len(factor), dtype=bool)
        if y is not None:
            labels = check_outcomes(final, y, len(factor))
            classes = np.unique(labels)
            if len(classes) > 1:
                broke = labels == classes[failure_index(classes, self.failure_label)]
            elif self.failure_label is not None:
                broke = labels == self.failure_label
            else:
                broke &= means_failure(classes.tolist()[0]) is not False
        excess = np.log(factor.clip(1 / _FURTHEST_MISS, _FURTHEST_MISS))
        return np.where(excess > 0, broke * excess / pf, -excess / (1 - pf))

    def _of_outcomes(self, estimator: Any, final: Any, X: Any, y: ArrayLike) -> FloatArray:
        if not hasattr(estimator, "predict_proba"):
            raise ValueError(
                f"envelope_scorer judges pass/fail predictions, and {type(final).__name__} has no "
                "predict_proba. Leave scoring unset to use its own score, or give the kind of a "
                "regressor's values, as in envelope_scorer(kind='margin')."
            )
        pf = getattr(final, "pf", None) if self.pf is None else self.pf
        if pf is None:
            raise ValueError(f"{type(final).__name__} has no pf: use envelope_scorer(pf=...).")
        label = self.failure_label
        label = getattr(final, "failure_label_", None) if label is None else label
        column = failure_index(estimator.classes_, label)
        labels = column_or_1d(y)
        check_consistent_length(X, labels)
        if not np.isin(labels, estimator.classes_).all():
            raise ValueError(f"y must hold only the fitted labels, {estimator.classes_.tolist()}.")
        failed = labels == estimator.classes_[column]

        if self.kind == "cost" and isinstance(final, Envelope):
            return _cost(failed, _reserve_factors(estimator, X, pf) <= 1, pf)
        if self.kind == "cost":
            return _cost(failed, estimator.predict_proba(X)[:, column] >= pf, pf)
        return _local_log_loss(failed, estimator.predict_proba(X)[:, column], pf)

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask for ``sample_weight``: it counts rows, so a score must never ignore it."""
        request = MetadataRequest(owner=type(self).__name__)
        request.score.add_request(param="sample_weight", alias=True)
        return request

    def _accept_sample_weight(self) -> bool:
        """A search without metadata routing asks each scorer of a multi-metric set this."""
        return True


def _reserve_factors(estimator: Any, X: Any, pf: float) -> FloatArray:
    transformers, final = unwrap(estimator)
    for transformer in transformers:
        X = transformer.transform(X)
    boundary, level = boundary_of(final), level_of(final)._replace(pf=pf)
    return boundary.crossing(boundary.space.points(X), level).factor


def _values(y: ArrayLike, modes: tuple[str, ...] | None) -> FloatArray:
    """(n, modes) values, with a frame's columns in the order of the fit."""
    values = np.asarray(named_in_order(y, modes), dtype=np.float64)
    if np.isnan(values).any():
        raise ValueError("y holds NaN. Give a run that collapsed the infinity on its failing side.")
    return values.reshape(len(values), -1)


def _local_error(actual: FloatArray, predicted: FloatArray) -> FloatArray:
    """Each row's clipped error, from (n, modes) distances past failure.

    Runs that were chosen on the boundary would shut the window, so it keeps a least width.
    """
    errors = []
    for true, guess in zip(actual.T, predicted.T, strict=True):
        distances = np.abs(true[np.isfinite(true)]) if np.isfinite(true).any() else np.ones(1)
        width = max(np.median(distances), 0.2 * np.quantile(distances, 0.9)) or 1.0
        errors.append((np.clip(true / width, -1, 1) - np.clip(guess / width, -1, 1)) ** 2)
    return np.mean(errors, axis=0)


def _cost(failed: BoolArray, outside: BoolArray, pf: float) -> FloatArray:
    return np.where(failed, ~outside / pf, outside / (1 - pf))


def _local_log_loss(failed: BoolArray, probability: FloatArray, pf: float) -> FloatArray:
    """The log loss above its least value in the window, scaled to be about the size of a cost."""
    low, high = special.expit(special.logit(pf) + np.array([-_WINDOW, _WINDOW]))
    clipped = np.clip(probability, low, high)
    loss = np.where(failed, np.log(high / clipped), np.log1p(-low) - np.log1p(-clipped))
    return loss / (2 * _WINDOW * pf * (1 - pf))
