"""The settings that an envelope and its classifier share, and must agree on."""

from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator

from envelope.boundary.core import unwrap
from envelope.boundary.samples._samples import FittedClassifier, Samples, innermost, is_radial
from surrogates import RadialGPClassifier
from surrogates.base._warnings import Diagnostic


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
    return {"failure_label": samples.failure_label, "conditions": columns or None}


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
    frozen, stepped = (
        isinstance(template, FrozenEstimator),
        len(samples.specimens) < len(samples.points),
    )
    if frozen and (stepped or samples.n_batches):
        raise ValueError(
            "A FrozenEstimator ignores fit, so batch and specimen would not reach it. Pass the "
            "classifier itself, or give them to its own fit."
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
