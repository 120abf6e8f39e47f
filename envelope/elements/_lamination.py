"""Classical lamination theory. Properties may be arrays, for many laminates of one layup at once.

Strains are 11, 22 and the engineering shear 12. The first ply lies at the most negative z.
"""

import numpy as np
from numpy.typing import ArrayLike

from surrogates.base._typing import FloatArray


def ply_stiffness(e1: ArrayLike, e2: ArrayLike, g12: ArrayLike, nu12: ArrayLike) -> FloatArray:
    """Q, of shape (..., 3, 3): a ply's stress per strain in its own axes, in plane stress."""
    along, across, shear, poisson = np.broadcast_arrays(e1, e2, g12, nu12)
    share = 1 - poisson**2 * across / along
    stiffness = np.zeros((*along.shape, 3, 3))
    stiffness[..., 0, 0], stiffness[..., 1, 1] = along / share, across / share
    stiffness[..., 0, 1] = stiffness[..., 1, 0] = poisson * across / share
    stiffness[..., 2, 2] = shear
    return stiffness


def ply_strains(
    stiffness: FloatArray,
    expansion: FloatArray,
    angles: FloatArray,
    thickness: FloatArray,
    loads: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """The strains that cause stress, in the ply's axes, at the bottom and top of every ply.

    ``expansion`` is a free ply's thermal strain, (..., 3), and ``loads`` holds k sets of Nx, Ny,
    Nxy, Mx, My and Mxy, (6, k). Returns the strains under each set, (..., plies, 2, 3, k), and
    those of the temperature change alone, (..., plies, 2, 3).
    """
    edges = np.r_[0, np.cumsum(thickness)] - thickness.sum() / 2
    faces = _strain_maps(angles, np.column_stack([edges[:-1], edges[1:]]))
    # ABD = ∫ Bᵀ Q B dz. B is linear in z, so two Gauss points in each ply make it exact.
    offsets = np.outer(thickness / 2, [-1, 1]) / np.sqrt(3)
    inner = _strain_maps(angles, (edges[:-1] + thickness / 2)[:, None] + offsets)
    abd = np.tensordot(stiffness, np.einsum("p,pgia,pgjb->ijab", thickness / 2, inner, inner))
    restrained = (stiffness @ expansion[..., None])[..., 0]
    thermal = restrained @ np.einsum("p,pgia->ia", thickness / 2, inner)
    applied = np.broadcast_to(loads, (*thermal.shape, loads.shape[1]))
    midplane = np.linalg.solve(abd, np.concatenate([applied, thermal[..., None]], axis=-1))
    strains = (faces.reshape(-1, 6) @ midplane).reshape(*thermal.shape[:-1], len(angles), 2, 3, -1)
    return strains[..., :-1], strains[..., -1] - expansion[..., None, None, :]


def _strain_maps(angles: FloatArray, heights: FloatArray) -> FloatArray:
    """B, (plies, heights, 3, 6): from midplane strains and curvatures to strains in ply axes."""
    c, s = np.cos(np.radians(angles)), np.sin(np.radians(angles))
    rows = [[c * c, s * s, c * s], [s * s, c * c, -c * s], [-2 * c * s, 2 * c * s, c * c - s * s]]
    turn = np.broadcast_to(np.moveaxis(np.array(rows), -1, 0)[:, None], (*heights.shape, 3, 3))
    return np.concatenate([turn, turn * heights[..., None, None]], axis=-1)
