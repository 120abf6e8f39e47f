"""Loads as a direction and a magnitude, in a frame that does not depend on their units.

A load that no test exercised is "idle", and lies outside the frame. So does a load that only
"wobbled": it scattered about zero, as a rig's control error does, while other loads were raised.

The core's frames, cones and polytopes are not used, because they keep every load and end the
evidence at a sharp edge. Here the tests' effect fades smoothly into the prior, which always holds.
"""

from dataclasses import dataclass

import numpy as np

from surrogates.base._thresholds import TRUSTED_OVERLOAD
from surrogates.base._typing import BoolArray, FloatArray, IntArray

_ROUNDING = 2 * np.finfo(np.float64).eps  # what is left of cos 90°
_FAR = 1e100
_WIDEST_WOBBLE = 0.3  # of a path's peak; a wider path is curved


@dataclass(frozen=True)
class LoadFrame:
    """Where the error function lives. Loads that no test exercised are idle, and lie outside it."""

    active: BoolArray  # (d,)
    scale: FloatArray  # (d,)
    wobble: FloatArray  # (2, idle loads) the most that each went below zero, and above it
    lowest: float  # the smallest magnitude that was read, and the largest
    highest: float
    shift: float  # keeps log(magnitude + shift) finite towards zero load
    stretch: float  # the most by which a scale taken from the tests can have narrowed an angle

    def scaled(self, loads: FloatArray) -> FloatArray:
        """Return the active loads over their scales."""
        return np.clip(loads[:, self.active] / self.scale[self.active], -_FAR, _FAR)

    def polar(self, loads: FloatArray) -> FloatArray:
        """Return the direction of each load, with its log magnitude as a last column."""
        scaled = self.scaled(loads)
        size = _norm(scaled)[:, None]
        return np.hstack(
            [self.stretch * scaled / np.where(size, size, 1), np.log(size + self.shift)]
        )

    def relevance(self, loads: FloatArray) -> FloatArray:
        """How far the tests apply, from 1 to 0.

        They stop applying at no load, far beyond the largest tested load, where the part may
        behave otherwise whatever the trend, and once an idle load leaves its wobble.
        """
        size = _norm(self.scaled(loads))
        overload = np.log(np.maximum(size / (TRUSTED_OVERLOAD * self.highest), 1))
        in_reach = np.exp(-(overload**2)) * (size > 0)
        if self.active.all():
            return in_reach
        idle = loads[:, ~self.active]
        # At small loads a wobble would be the larger part, so there it narrows to a cone.
        band = np.where(idle < 0, *self.wobble)
        band *= np.minimum(size / max(self.lowest, self.shift), 1)[:, None]
        band = np.maximum(band, _ROUNDING * np.abs(loads).max(axis=1, keepdims=True))
        beyond = np.maximum(np.abs(idle) / np.where(band, band, 1) - 1, 0)
        return np.exp(-2 * _norm(beyond) ** 2) * in_reach


def load_frame(
    loads: FloatArray, paths: IntArray, load_scale: FloatArray | None, wobbling: BoolArray
) -> tuple[LoadFrame, IntArray]:
    """Return the frame, and the rows whose load is large enough to have a direction.

    Without ``load_scale`` a load is measured by the largest size that it reached, from zero. A
    load that stayed small is then magnified, so that real amounts of it lie far beyond the tests.
    """
    if load_scale is None:
        scale = np.abs(loads).max(axis=0)
        active = exercised(loads) & ~wobbling
        stretch = np.sqrt(max(active.sum() / 2, 1))
    else:
        scale, active, stretch = load_scale, np.ones(len(load_scale), dtype=bool), 1.0
    scaled = loads[:, active] / scale[active]
    size = _norm(scaled)
    kept, peaks = size > 0, []
    for path in np.unique(paths[kept]):
        rows = np.flatnonzero((paths == path) & (size > 0))
        peaks.append(size[rows].max())
        kept[rows] = _has_direction(scaled[rows] / peaks[-1], magnified=load_scale is None)
    wobble = np.array([-loads[:, ~active], loads[:, ~active]]).max(axis=1).clip(0)
    shift = 0.25 * min(peaks)
    frame = LoadFrame(active, scale, wobble, size[kept].min(), max(peaks), shift, stretch)
    return frame, np.flatnonzero(kept)


def _has_direction(path: FloatArray, magnified: bool) -> BoolArray:
    """Which rows lie along a path, or are too large to be its wobble. The path's peak is 1."""
    size = _norm(path)
    heading = path[size.argmax()]
    width = _norm(path - np.outer(path @ heading, heading)).max()
    least = np.clip(3 * width, 0.05, 0.25) if magnified and width < _WIDEST_WOBBLE else 0.05
    return (_norm(path / size[:, None] - heading) <= 0.05) | (size > least)


def exercised(loads: FloatArray) -> BoolArray:
    """Which loads were ever more than a rounding error."""
    peak = np.abs(loads).max(axis=0)
    return peak > _ROUNDING * peak.max()


def may_be_wobble(loads: FloatArray, paths: IntArray) -> BoolArray:
    """Which loads scatter about zero on every path, while other loads do the work.

    The size of a load cannot show this, because its unit is unknown. A wobble takes both signs,
    passes near zero and is not correlated with another load. Separate tests lie on a few rays, and
    a wobble does not.
    """
    suspect = exercised(loads)
    if loads.shape[1] == 1 or not (suspect & (loads.min(axis=0) < 0)).any():
        return np.zeros_like(suspect)
    scaled = loads[:, suspect] / np.abs(loads[:, suspect]).max(axis=0)
    wobbles = np.ones(scaled.shape[1], dtype=bool)
    for path in np.unique(paths):
        rows = scaled[paths == path]
        up, down = rows.max(axis=0), -rows.min(axis=0)
        peak = np.maximum(up, down)
        both_signs = np.minimum(up, down) > 0.05 * peak
        passes_zero = np.abs(rows).min(axis=0) < 0.5 * peak
        n_rays = len(np.unique(np.round(rows / _norm(rows).clip(1e-300)[:, None], 6), axis=0))
        loose = both_signs & passes_zero & ~_follows_another(rows) & (n_rays > len(rows) / 2)
        wobbles &= loose | (peak == 0)
    suspect[suspect] = wobbles & ~wobbles.all()
    return suspect


def _follows_another(rows: FloatArray) -> BoolArray:
    centred = rows - rows.mean(axis=0)
    unit = centred / _norm(centred.T).clip(1e-9)
    correlation = np.abs(unit.T @ unit) - np.eye(rows.shape[1])
    return correlation.max(axis=0) > 0.95


def _norm(rows: FloatArray) -> FloatArray:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
