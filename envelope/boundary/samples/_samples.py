"""Checked pass/fail samples, and fitting any scikit-learn classifier to them.

The classifier may be a pipeline, a search or a frozen estimator. It shares its origin, conditions
and failure label with the envelope.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn import config_context, get_config
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from envelope.boundary.core import unwrap
from surrogates import RadialGPClassifier, SparseGPClassifier
from surrogates.base._labels import means_failure
from surrogates.base._space import REVERSAL, LoadSpace
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._warnings import Diagnostic


@dataclass(frozen=True)
class Samples:
    """The rows that count, with the labels that the user gave."""

    space: LoadSpace
    points: FloatArray
    labels: NDArray[Any]
    weights: FloatArray
    failure_label: Any
    groupings: Mapping[str, IntArray] = field(default_factory=dict)  # batch, specimen, groups
    rows: IntArray | None = None  # their places in the user's table

    @property
    def failed(self) -> BoolArray:
        return self.labels == self.failure_label

    @property
    def counted(self) -> bool:
        """Whether every weight is a whole number of rows."""
        return bool(np.all(self.weights == self.weights.round()))

    @property
    def all_failed(self) -> bool | None:
        """True where every sample failed, False where none did, and otherwise None."""
        label, *others = np.unique(self.labels).tolist()
        if others:
            return None
        return means_failure(label) if self.failure_label is None else label == self.failure_label

    @property
    def n_batches(self) -> int | None:
        return len(np.unique(self.groupings["batch"])) if "batch" in self.groupings else None

    @property
    def specimens(self) -> IntArray:
        """One row of each specimen."""
        if "specimen" not in self.groupings:
            return np.arange(len(self.points))
        keys = [self.groupings[name] for name in ("batch", "specimen") if name in self.groupings]
        return np.unique(keys, axis=1, return_index=True)[1]


@dataclass(frozen=True)
class FittedClassifier:
    """A fitted classifier, and the form in which it takes points."""

    estimator: Any
    space: LoadSpace
    indicators: bool = False  # whether it takes a column of 0 and 1 for each word of a condition

    @classmethod
    def fit(cls, template: Any, samples: Samples, weights: FloatArray) -> "FittedClassifier":
        """Fit a clone. It gets text conditions as words, or as indicators if it refuses those."""
        try:
            return cls(clone(template), samples.space)._fitted(samples, weights)
        except (TypeError, ValueError):
            if not samples.space.has_words or is_radial(template):
                raise
        return cls(clone(template), samples.space, indicators=True)._fitted(samples, weights)

    @property
    def final(self) -> Any:
        """The classifier inside any pipelines, searches and frozen estimators."""
        return unwrap(self.estimator)[1]

    @cached_property
    def folds(self) -> bool:
        """Whether the envelope must impose its symmetry, as the classifier has none of its own."""
        own = getattr(innermost(self.estimator), "symmetry", None)
        return bool(self.space.symmetry) and own is None

    def table(self, points: FloatArray) -> Any:
        """Points as the classifier takes them. All the mirror images of a load become one."""
        if self.folds and _reversible(self.space):
            rays = self.space.rays(points)
            first = rays[np.arange(len(rays)), (rays != 0).argmax(axis=1)]
            points = self.space.along(points, np.where(first < 0, -1.0, 1.0))
        return self._table(self.space.folded(points) if self.folds else points)

    def _table(self, points: FloatArray) -> Any:
        space, text = self.space, [c for c in self.space.conditions if c.words is not None]
        if not text and space.names is None:
            return points
        frame = pd.DataFrame(points, columns=space.names and list(space.names))
        for condition in text:
            codes = points[:, condition.column].astype(np.intp)
            frame.isetitem(condition.column, pd.Categorical.from_codes(codes, condition.words))
        if self.indicators:
            return pd.get_dummies(frame.rename(columns=str), dtype=np.float64)
        own = list(getattr(self.estimator, "feature_names_in_", ()))
        return (
            frame[own]
            if isinstance(self.estimator, FrozenEstimator) and set(own) == set(frame)
            else frame
        )

    def transformed(self, points: FloatArray) -> Any:
        """Points as the final classifier receives them."""
        features = self.table(points)
        for transformer in unwrap(self.estimator)[0]:
            features = transformer.transform(features)
        return features

    def chance(self, points: FloatArray, label: Any) -> FloatArray:
        """The predicted probability of one outcome."""
        column = list(self.estimator.classes_).index(label)
        return np.asarray(self.estimator.predict_proba(self.table(points)))[:, column]

    def _fitted(self, samples: Samples, weights: FloatArray) -> "FittedClassifier":
        """Whole weights repeat rows, which means the same to every step of a pipeline."""
        estimator, rows = self.estimator, np.arange(len(weights))
        if isinstance(estimator, FrozenEstimator):
            return self
        wanted = {"batch", "specimen", "groups"} if is_radial(estimator) else {"groups"}
        given: dict[str, Any] = {k: v for k, v in samples.groupings.items() if k in wanted}
        ours = isinstance(estimator, RadialGPClassifier | SparseGPClassifier) or "specimen" in given
        if not ours and np.all(weights == weights.round()):
            rows = np.repeat(rows, weights.astype(np.intp))
        elif has_fit_parameter(innermost(estimator), "sample_weight"):
            given["sample_weight"] = weights
        else:
            raise ValueError(
                f"{type(innermost(estimator)).__name__} takes no sample_weight, so the weights "
                "must be whole numbers, which repeat rows. Round them, or use another classifier."
            )
        table = self.table(samples.points[rows])
        if self.folds and _reversible(self.space) and not is_radial(estimator):
            # Reversal has no mirror plane to fold along, so the classifier sees each row twice.
            points, rows = samples.points[rows], np.tile(rows, 2)
            table = self._table(np.vstack([points, self.space.along(points, -1.0)]))
        routed = get_config()["enable_metadata_routing"] and "sample_weight" not in given
        keywords = {k if routed else _keyword(estimator, k): v[rows] for k, v in given.items()}
        with config_context(enable_metadata_routing=routed):
            estimator.fit(table, samples.labels[rows], **keywords)
        return self


def _reversible(space: LoadSpace) -> bool:
    """Whether its symmetry is the reversal of several loads at once."""
    return any(len(flip) > 1 for flip in space.symmetry)


def _inner(model: Any) -> Any:
    """The last step of a pipeline, or what a search or a frozen estimator holds; else None."""
    if isinstance(model, Pipeline):
        return model[-1]
    holds = isinstance(model, FrozenEstimator) or (hasattr(model, "cv") and hasattr(model, "refit"))
    return getattr(model, "estimator", None) if holds else None


def innermost(model: Any) -> Any:
    """The classifier inside any pipelines, searches and frozen estimators, fitted or not."""
    return model if _inner(model) is None else innermost(_inner(model))


def is_radial(model: Any) -> bool:
    return isinstance(innermost(model), RadialGPClassifier)


def splits_by_groups(model: Any) -> bool:
    """Whether a classifier holds a splitter that needs ``groups``."""
    settings = model.get_params() if hasattr(model, "get_params") else {}
    return any(
        value.get_metadata_routing().consumes("split", ["groups"])
        for value in settings.values()
        if hasattr(value, "get_n_splits") and hasattr(value, "get_metadata_routing")
    )


def _keyword(model: Any, name: str) -> str:
    """What a fit argument is called outside the wrappers, without metadata routing."""
    if isinstance(model, Pipeline):
        return f"{model.steps[-1][0]}__{_keyword(model[-1], name)}"
    return name if name == "groups" or _inner(model) is None else _keyword(_inner(model), name)


def inherited(template: Any, name: str, own: Any) -> Any:
    """An envelope's ``origin``, ``conditions`` or ``failure_label``, or else its classifier's."""
    final = innermost(template)
    value = getattr(final, name, None)
    if own is not None or value is None or name == "failure_label":
        return value if own is None else own
    if isinstance(template, FrozenEstimator) and hasattr(final, "feature_names_in_"):
        space = final.posterior_.space  # its positions need not be the envelope's
        origin = dict(zip(space.names, space.origin, strict=True))
        return origin if name == "origin" else [condition.name for condition in space.conditions]
    return value


def shared_settings(samples: Samples) -> dict[str, Any]:
    """The settings that any radial classifier takes from the envelope."""
    columns = [condition.column for condition in samples.space.conditions]
    mirrored = REVERSAL if _reversible(samples.space) else [j for (j,) in samples.space.symmetry]
    return {
        "failure_label": samples.failure_label,
        "conditions": columns or None,
        "symmetry": mirrored or None,
    }


def hand_down(template: Any, values: dict[str, Any]) -> None:
    """Give these values to the settings of those names that a classifier has left unset."""
    if not isinstance(template, FrozenEstimator):
        settings = {
            key: values[name]
            for key, value in template.get_params().items()
            if value is None and (name := key.rpartition("__")[2]) in values
        }
        template.set_params(**settings)


def check_groupings(template: Any, samples: Samples) -> None:
    """Refuse batches and steps where the classifier would take their rows as independent."""
    stepped = len(samples.specimens) < len(samples.points)
    needs_fit = stepped or samples.n_batches or samples.space.symmetry
    if isinstance(template, FrozenEstimator) and needs_fit:
        raise ValueError(
            "A FrozenEstimator ignores fit, so batch, specimen and symmetry would not reach it. "
            "Pass the classifier itself, or give them to it."
        )
    if stepped and not is_radial(template):
        raise ValueError(
            f"{type(innermost(template)).__name__} would count each step of a specimen as a test "
            "of its own, which overstates the strength. Use the default classifier with specimen."
        )


def check_agreement(classifier: FittedClassifier, samples: Samples) -> dict[str, Diagnostic]:
    """Check that a radial classifier has the envelope's failure class, conditions and origin."""
    transformers, final = unwrap(classifier.estimator)
    if not isinstance(final, RadialGPClassifier):
        return {}
    if final.failure_label_ != samples.failure_label:
        raise ValueError(
            f"The envelope takes {samples.failure_label} to mean failure, and its classifier "
            f"{final.failure_label_}. Set failure_label on the envelope alone."
        )
    space, own = samples.space, final.posterior_.space
    if not (transformers or classifier.folds) and space.symmetry not in ((), own.symmetry):
        raise ValueError("The envelope and its classifier differ in symmetry. Set it on one alone.")
    some = samples.points[:: 1 + len(samples.points) // 20]
    loaded, starts = (own.points(classifier.transformed(space.along(some, k))) for k in (1.0, 0.0))
    kept = np.allclose(own.settings(loaded), own.settings(starts))
    if (
        not kept
        or bool(own.conditions) != bool(space.conditions)
        or (not transformers and len(own.conditions) != len(space.conditions))
    ):
        raise ValueError(
            "The envelope and its RadialGPClassifier take different columns for conditions. Set "
            "conditions on the envelope alone, or behind a step that moves columns, on both."
        )
    if np.all(np.abs(own.rays(starts)) <= 1e-9 * own.scale[own.loads]):
        return {}
    if not transformers:
        raise ValueError(
            f"The envelope's origin is {space.origin.tolist()}, and its classifier's "
            f"{final.origin_.tolist()}. Set origin on the envelope alone."
        )
    moved = Diagnostic.failure(
        "A scaler or other step in front of RadialGPClassifier has moved the origin, so its rays "
        "do not start from the safe load.",
        "Remove the step: the model scales loads itself.",
    )
    return {"moved_origin": moved}
