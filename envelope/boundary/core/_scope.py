"""The confidence that each direction needs for the whole boundary to hold at once."""

from collections.abc import Callable

import numpy as np
from scipy import special

from envelope.boundary.core._posterior import StrengthPosterior
from envelope.boundary.core._route import Tests
from surrogates.base._design import Box, even_shares
from surrogates.base._space import LoadSpace
from surrogates.base._thresholds import NEVER_FAILS
from surrogates.base._typing import FloatArray

_DRAWS = 4000
_PROBES = {1: 256, 2: 512}  # by the number of columns
_MOST_PROBES, _MOST_TESTS = 2048, 256
_STEP, _HIGHEST = 0.4, 7.0  # in the normal score of a confidence
_TIE = 1e-9  # a draw this near the band, as those of an exact model are, lies within it


def probes(space: LoadSpace, tests: Tests) -> FloatArray:
    """Return points in directions and conditions that stand for the whole boundary.

    They follow from the evidence alone, so an answer does not depend on what else is asked.
    """
    count = _PROBES.get(space.width, _MOST_PROBES)
    shares = even_shares(count, space.width, np.random.default_rng(0))
    rays = special.ndtri(shares[:, space.loads].clip(1e-9, 1 - 1e-9))
    rays *= space.scale[space.loads] / np.linalg.norm(rays, axis=1, keepdims=True)
    tested = np.vstack([np.empty((0, space.width)), *tests.load_paths])
    if tests.points is not None:
        tested = np.vstack([tested, tests.points])
        signs = np.sign(space.rays(tests.points))
        side = signs.max(axis=0).clip(0) + signs.min(axis=0).clip(max=0)
        # A load that was applied one way is probed that way, and one never applied is left out.
        rays = np.where(side != 0, side * np.abs(rays), rays) * signs.any(axis=0)

    ranges = [(-1.0, 1.0)] * len(space.loads)
    points = Box.of(ranges, space).fill(count, np.random.default_rng(0))
    points[:, space.loads] = space.origin[space.loads] + rays
    tested = np.unique(tested, axis=0)
    points = np.vstack([np.unique(points, axis=0), tested[:: 1 + len(tested) // _MOST_TESTS]])
    return points[space.rays(points).any(axis=1) & space.tested(points)]


def direction_confidence(
    factors: Callable[[FloatArray, float], FloatArray],
    strength: StrengthPosterior,
    points: FloatArray,
    pf: float,
    confidence: float,
) -> float:
    """Return the confidence whose boundary lies inside a share ``confidence`` of the drawn ones.

    ``factors`` gives the reserve factors of points at a confidence.
    """
    nominal = factors(points, confidence) if len(points) else np.empty(0)
    claimed = (nominal > 0) & (nominal < NEVER_FAILS)
    if not claimed.any():
        return confidence
    points = points[claimed]
    draws = strength.draws(points, pf, _DRAWS, np.random.default_rng(0))

    def clearance(factor: FloatArray) -> float:
        """The least distance from the band to a drawn boundary, in the worst share of draws."""
        least = (draws - np.log(factor.clip(1e-300))).min(axis=1)
        return float(np.quantile(np.nan_to_num(least, nan=-1e3).clip(-1e3, 1e3), 1 - confidence))

    score, before = float(special.ndtri(confidence)), clearance(nominal[claimed])
    while before < -_TIE and score < _HIGHEST:
        after = clearance(factors(points, float(special.ndtr(score + _STEP))))
        if after >= 0:
            return float(special.ndtr(score + _STEP * before / (before - after)))
        score, before = score + _STEP, after
    return max(confidence, float(special.ndtr(score)))
