"""Which of two labels means failure."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import check_array, column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from surrogates.base._warnings import warn

FAILURE_WORDS = frozenset(
    {"1", "true", "fail", "fails", "failed", "failure", "unsafe", "broke", "broken", "fracture"}
    | {"fractured", "rupture", "ruptured", "cracked", "buckled", "nok", "not ok", "ng", "no-go"}
)
SURVIVAL_WORDS = frozenset(
    {"0", "false", "pass", "passes", "passed", "safe", "ok", "go", "survive", "survived"}
    | {"survival", "survivor", "intact", "unbroken", "success", "held", "no failure", "not failed"}
    | {"runout", "run-out", "run out", "run_out"}
)


def means_failure(label: Any) -> bool | None:
    """Say whether a label is a known way to write a failure or a survival; None if neither."""
    if not isinstance(label, str):
        return bool(label) if label in (0, 1) else None
    word = " ".join(label.casefold().split())
    return True if word in FAILURE_WORDS else False if word in SURVIVAL_WORDS else None


def check_outcomes(estimator: Any, y: Any, n_rows: int) -> NDArray[Any]:
    """Return one label a row."""
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None. Give "
            "the outcome of each row."
        )
    labels = check_array(column_or_1d(y, warn=True), dtype=None, ensure_2d=False, input_name="y")
    if len(labels) != n_rows:
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {n_rows} and {len(labels)}. Give one "
            "outcome a row."
        )
    check_classification_targets(labels)
    return labels


def failure_index(classes: NDArray[Any], failure_label: Any) -> int:
    """Return the position of the failure class among the sorted labels that were seen."""
    labels = classes.tolist()
    if len(labels) == 1:
        _refuse_one_class(labels[0], failure_label)
    if len(labels) != 2:
        raise ValueError(
            f"Only binary classification is supported. y holds {len(labels)} different outcomes "
            f"({', '.join(map(repr, labels[:6]))}): write each as a failure or a survival."
        )
    if failure_label is not None:
        if failure_label not in labels:
            raise ValueError(f"failure_label={failure_label!r} is not among the labels {labels}.")
        return labels.index(failure_label)
    meanings = [means_failure(label) for label in labels]
    if meanings[0] is not None and meanings[0] == meanings[1]:
        raise ValueError(
            f"The labels {labels} both mean {'failure' if meanings[0] else 'survival'}. "
            "Use one word for each outcome, or set failure_label."
        )
    if meanings.count(None) == 0 or (True in meanings and (labels == [-1, 1] or _words(labels))):
        return meanings.index(True)
    if False in meanings and _words(labels):
        return 1 - meanings.index(False)
    warn(
        f"Of the labels {labels}, {labels[1]!r} is taken to mean failure.",
        "failure_label",
        "Set failure_label to confirm or change this.",
        "Write the outcomes as 'fail' and 'pass' to confirm or change this.",
    )
    return 1


def _words(labels: list[Any]) -> bool:
    return all(isinstance(label, str) and not np.char.isnumeric(label) for label in labels)


def _refuse_one_class(label: Any, failure_label: Any) -> None:
    failed = means_failure(label) if failure_label is None else label == failure_label
    if failed:
        raise ValueError(
            "Every sample failed (one class), so there is no safe region to bound. "
            "Add samples at lower loads, half the present ones say, until some survive."
        )
    raise ValueError(
        f"No failure was seen (one class: every outcome is {label!r}), so the boundary cannot be "
        "placed. Add samples at higher loads, twice the present ones say, until some fail."
    )
