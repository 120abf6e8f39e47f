"""The checks of the element tests behind an error function."""

from typing import Any

import numpy as np

from envelope.elements._error_model import ErrorModel
from surrogates.base._gp import Observations
from surrogates.base._thresholds import ALL_BUT_EXCLUDED
from surrogates.base._warnings import PASSED, Diagnostic

_NOTABLE_SCATTER = 0.05  # of the prior's standard deviation
_FEWEST_DIRECTIONS = 3  # from which a length scale can be estimated


def diagnose_error(
    model: ErrorModel, tests: Observations, prior_std: float, noise: float, wobbling: list[Any]
) -> dict[str, Diagnostic]:
    """Check readings, whose errors are in units of ``prior_std``, against the model."""
    found = {}
    if wobbling:
        found["error_wobble"] = Diagnostic.failure(
            f"Load column(s) {wobbling} only wobble about zero, so they count as not exercised: "
            "beyond that wobble the error is the prior's.",
            "Set load_scale to say how large each load can be.",
        )
    found["error_prior"] = _prior(model, tests, prior_std, noise)
    found["error_scatter"] = _scatter(model, prior_std, noise)
    if not model.polar and tests.points.shape[1] > 1 and model.n_directions < _FEWEST_DIRECTIONS:
        found["error_kernel"] = Diagnostic.failure(
            f"kernel='rbf' takes its length scales from {model.n_directions} load direction(s), so "
            "it can claim to know the error in directions that were never tested.",
            "Use kernel='polar' to size a part.",
        )
    return found


def _prior(model: ErrorModel, tests: Observations, prior_std: float, noise: float) -> Diagnostic:
    counts = np.bincount(tests.groups).clip(1)
    path_means = np.bincount(tests.groups, tests.values) / counts
    doubts = np.hypot(1, noise / prior_std / counts**0.5)
    surprises = np.concatenate([model.moments(tests.points)[0], path_means / doubts])
    worst = tests.values[np.abs(tests.values).argmax()] * prior_std
    reaches = f"The measured error reaches {worst:.3g}, which prior_std={prior_std:g}"
    if np.abs(surprises).max() <= ALL_BUT_EXCLUDED:
        return Diagnostic(PASSED, f"{reaches} allows.")
    return Diagnostic.failure(
        f"{reaches} all but excludes, so the prior cannot be trusted away from the tests.",
        "Check that errors are fractions (6% is 0.06) and that units agree, or raise prior_std.",
        "Check that the units of the tests agree with the model's, or raise prior_std in [stress].",
    )


def _scatter(model: ErrorModel, prior_std: float, noise: float) -> Diagnostic:
    if model.scatter <= _NOTABLE_SCATTER:
        return Diagnostic(PASSED, f"The measured errors agree as well as noise={noise:g} allows.")
    remedy = "If it comes from the gauges and not from the parts, set noise{}."
    return Diagnostic.failure(
        f"The measured errors disagree by a standard deviation of {model.scatter * prior_std:.2g} "
        f"more than noise={noise:g} explains. This scatter is kept in the predicted uncertainty.",
        remedy.format(""),
        remedy.format(" in [element_tests]"),
    )
