"""Who chooses the next runs: a radial model, or with one outcome so far, a search for the other."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator

from envelope.boundary.core import unwrap
from envelope.boundary.samples._samples import FittedClassifier, Samples
from envelope.boundary.samples._settings import shared_settings
from surrogates import RadialGPClassifier
from surrogates.base._design import Box
from surrogates.base._typing import FloatArray

_CANDIDATES_EACH = 8


def radial_guide(fitted: Any, samples: Samples) -> RadialGPClassifier:
    """The fitted classifier if it is radial in the envelope's own columns, or else a new one."""
    transformers, final = unwrap(fitted)
    foreign = transformers or isinstance(fitted, FrozenEstimator)
    if isinstance(final, RadialGPClassifier) and not foreign:
        return final
    guide = RadialGPClassifier(origin=samples.space.origin, **shared_settings(samples))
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
