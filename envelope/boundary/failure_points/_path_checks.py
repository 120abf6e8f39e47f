"""Whether a fit to specimens with held loads bears out their paths, and they show its scatter.

Off a ray, the likelihood takes the utilisation to rise all along each path, and nothing in the
model makes it. A fit that escapes that way confuses scatter with shape, so it is refused.
"""

import numpy as np
from scipy import stats

from envelope.boundary.core import LOAD_RESPONSE
from envelope.boundary.failure_points._route import FailureStrength
from envelope.boundary.failure_points._specimens import Specimens
from surrogates.base._directions import polar
from surrogates.base._regions import Cone
from surrogates.base._thresholds import (
    LEVEL_NOISE,
    SCATTER_LEVEL,
    STRAY_FAILURE_CHANCE,
    WIDEST_SCATTER,
)
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import Diagnostic

_SAME_RAY = np.radians(2)


def check_paths(
    specimens: Specimens, points: FloatArray, strength: FailureStrength
) -> dict[str, Diagnostic]:
    """Return the checks that fail: the fit contradicts the paths, or they do not show scatter."""
    if not specimens.held.any():
        return {}
    if strength.scatter > WIDEST_SCATTER:
        cause = f"needs a scatter of {strength.scatter:.0%}"
    elif _too_many_carried(specimens, points, strength):
        cause = "breaks most specimens under their held loads alone, which most of them carried"
    else:
        return _one_level(specimens)
    detail = f"The fit {cause}, so it does not follow the load paths. No load is inside."
    remedy = "Add specimens at other, lower levels of the held loads, and use shorter steps."
    return {LOAD_RESPONSE: Diagnostic.failure(detail, remedy)}


def _one_level(specimens: Specimens) -> dict[str, Diagnostic]:
    """Held loads on one plane that misses the origin do not show what a change in their size does.

    That is the slope which turns the spread along a path into the scatter of strength.
    """
    held = (specimens.rays * specimens.held)[specimens.broke]
    ones = np.ones(len(held))
    if np.mean((held @ np.linalg.lstsq(held, ones)[0] - 1) ** 2) > LEVEL_NOISE**2:
        return {}
    detail = (
        "The held loads took too few levels to tell scatter from the envelope's slope, so the "
        "scatter rests on a cautious prior, which gives load away."
    )
    remedy = "Break some specimens with the held loads scaled up or down, or at zero."
    return {"scatter_measured": Diagnostic.failure(detail, remedy)}


def _too_many_carried(specimens: Specimens, points: FloatArray, strength: FailureStrength) -> bool:
    """On rays where some broke while the held loads were applied, whether too few did so."""
    held = specimens.held.any(axis=1)
    rays, on_rays = specimens.rays, specimens.broke & ~held
    if not on_rays.any():
        return False
    size, direction = polar(rays[on_rays])
    corner_size, corner_direction = polar((rays * specimens.held)[held])
    shared = Cone(direction, _SAME_RAY).gap(corner_direction) == 0
    if not shared.any():
        return False
    on_the_way = Cone(corner_direction[shared], _SAME_RAY).gap(direction) == 0
    early = int(np.sum(on_the_way & (size < corner_size[shared].max())))
    space, corners = strength.space, points[held][shared]
    kept = specimens.held[held][shared]
    corners[:, space.loads] = np.where(kept, corners[:, space.loads], space.origin[space.loads])
    # All of them share the fit's doubt, so the test is at the lowest Pf that the fit allows.
    chance = strength.probability(corners, SCATTER_LEVEL).mean()
    return bool(
        early and stats.binom.cdf(early, early + len(corners), chance) < STRAY_FAILURE_CHANCE
    )
