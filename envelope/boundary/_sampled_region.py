"""How far the samples reach from the origin, in any direction."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from sklearn.utils import gen_batches

from surrogates._typing import FloatArray

_ROWS_AT_ONCE = 8192
_ROUNDING = 1e-9


@dataclass(frozen=True)
class SampledRegion:
    """A polytope around the samples and the origin.

    Its faces are normal to each load, to the sum and difference of each pair, and to the samples'
    principal axes. So it is their box, less the corners and sides that they leave empty.
    """

    normals: FloatArray  # (d, k), in units that put each face at 1
    scale: FloatArray  # (d,)

    @classmethod
    def around(cls, rays: FloatArray) -> "SampledRegion":
        """Enclose (n, d) loads, measured from the origin."""
        scale = load_sizes(rays)
        x = rays / scale
        axes = np.eye(x.shape[1])
        pairs = [a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1)]
        distinct = np.unique(x, axis=0) if len(x) < 100_000 else x
        spreads, principal = np.linalg.eigh(distinct.T @ distinct)
        thin = principal[:, spreads < 0.05 * spreads.max()]
        normals = np.column_stack([axes, *pairs, thin])
        normals = np.hstack([normals, -normals])
        reach = np.zeros(normals.shape[1])
        for rows in gen_batches(len(x), _ROWS_AT_ONCE):
            reach = np.maximum(reach, (x[rows] @ normals).max(axis=0))
        return cls(normals / (reach + _ROUNDING) / scale[:, None], scale)

    def limit(self, rays: FloatArray) -> FloatArray:
        """The multiple at which each ray leaves the region; inf for a ray of length zero."""
        gauge = np.empty(len(rays))
        for rows in gen_batches(len(rays), _ROWS_AT_ONCE):
            gauge[rows] = (rays[rows] @ self.normals).max(axis=1)
        # Only a face through the origin, held off it by rounding alone, gives so large a gauge.
        gauge[gauge * _ROUNDING > 1e-4 * np.abs(rays / self.scale).max(axis=1)] = np.inf
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / np.abs(gauge)


def load_sizes(rays: FloatArray) -> FloatArray:
    """The largest magnitude of each load, or 1 for a load that was never applied."""
    sizes = np.abs(rays).max(axis=0)
    return np.where(sizes > 0, sizes, 1.0)
