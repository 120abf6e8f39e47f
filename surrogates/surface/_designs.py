"""Designs of experiments for a quadratic surface."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surrogates.base._typing import FloatArray
from surrogates.base._validation import check_bounds, check_choice, check_count

_MAX_INPUTS = 30


def central_composite(
    bounds: ArrayLike | Mapping[str, ArrayLike], *, axial: str = "face", center_runs: int = 3
) -> Any:
    """A central composite design: corners, two runs on each axis, and the centre.

    From five inputs up the corners are a fraction of resolution V, which keeps every term of a
    quadratic apart. No run lies outside ``bounds``.

    Parameters
    ----------
    bounds : array-like of shape (d, 2), or dict of (lower, upper) by name
        A DataFrame has a row for each input, named by its index.
    axial : {"face", "rotatable"}, default="face"
        "face" puts corners and axial runs on the box. "rotatable" draws the corners in, so that
        the error of a prediction depends only on its distance from the centre.
    center_runs : int, default=3
        Repeats at the centre measure scatter. One is enough for a deterministic model.

    Returns
    -------
    ndarray of shape (n_runs, d), or a DataFrame if ``bounds`` names the inputs

    Examples
    --------
    >>> from surrogates import central_composite
    >>> central_composite({"width": (20, 40), "depth": (2, 4)}).shape  # 4 corners + 4 faces + 3
    (11, 2)
    """
    check_choice(axial, "axial", ("face", "rotatable"))
    box = _box(bounds)
    corners = _resolution_five(len(box))
    if axial == "rotatable":
        corners /= len(corners) ** 0.25
    stars = np.kron(np.eye(len(box)), [[-1.0], [1.0]])
    return _in_units(np.vstack([corners, stars]), center_runs, box, bounds)


def box_behnken(bounds: ArrayLike | Mapping[str, ArrayLike], *, center_runs: int = 3) -> Any:
    """A Box-Behnken design: three levels, and no run with every input at an extreme.

    Three to seven inputs give the published designs. More are varied two at a time.

    Parameters
    ----------
    bounds : array-like of shape (d, 2), or dict of (lower, upper) by name
        At least three inputs.
    center_runs : int, default=3

    Returns
    -------
    ndarray of shape (n_runs, d), or a DataFrame if ``bounds`` names the inputs

    Examples
    --------
    >>> from surrogates import box_behnken
    >>> box_behnken({"width": (20, 40), "depth": (2, 4), "load": (0, 10)}).shape  # 12 edges + 3
    (15, 3)
    """
    box = _box(bounds)
    d = len(box)
    if d < 3:
        raise ValueError(
            f"A Box-Behnken design needs at least 3 inputs, got {d}. Use central_composite."
        )
    blocks = [list(pair) for pair in combinations(range(d), 2)]
    if d in (6, 7):  # Box and Behnken (1960) vary these three at a time, in cyclic blocks.
        blocks = [[i, (i + 1) % d, (i + 3) % d] for i in range(d)]
    signs = np.array(list(product([-1.0, 1.0], repeat=len(blocks[0]))))
    coded = np.vstack([signs @ np.eye(d)[block] for block in blocks])
    return _in_units(coded, center_runs, box, bounds)


def _resolution_five(d: int) -> FloatArray:
    """Two-level runs in which no main effect or two-factor interaction is aliased with another.

    Each input is a Walsh function, and the product of two has the XOR of their indices. Take the
    lowest index that keeps all these indices distinct.
    """
    indices: list[int] = []
    taken, candidate = {0}, 0
    while len(indices) < d:
        candidate += 1
        effects = {candidate, *(candidate ^ index for index in indices)}
        if taken.isdisjoint(effects):
            indices.append(candidate)
            taken |= effects
    runs = np.arange(2 ** candidate.bit_length())[:, None]
    return np.where(np.bitwise_count(runs & indices) % 2, 1.0, -1.0)


def _box(bounds: Any) -> FloatArray:
    box = check_bounds(list(bounds.values()) if isinstance(bounds, Mapping) else bounds)
    if len(box) > _MAX_INPUTS:
        raise ValueError(
            f"bounds holds {len(box)} inputs; a design takes at most {_MAX_INPUTS}. "
            "Screen out those that matter least."
        )
    return box


def _in_units(coded: FloatArray, center_runs: int, box: FloatArray, bounds: Any) -> Any:
    centre = np.zeros((check_count(center_runs, "center_runs"), len(box)))
    share = (np.vstack([coded, centre]) + 1) / 2
    runs = box[:, 0] * (1 - share) + box[:, 1] * share
    if isinstance(bounds, pd.DataFrame) and bounds.index.inferred_type == "string":
        return pd.DataFrame(runs, columns=bounds.index)
    return pd.DataFrame(runs, columns=list(bounds)) if isinstance(bounds, Mapping) else runs
