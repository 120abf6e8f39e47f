"""From a table that logs the steps of each test to one observation a specimen."""

from dataclasses import replace

import numpy as np

from surrogates.base._directions import polar
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.classification.radial._observations import Observations

_SAME = 1e-6  # a chord between directions, or a difference in a setting or in log size
_WIDEST_STEP = 1.0  # as a chord, 60°; a step further off tested another way of failing


def one_row_each(data: Observations, specimen: IntArray, n_loads: int) -> Observations:
    """Keep each specimen's smallest failure and its nearest survived step, or its largest step.

    The order of the rows plays no part. A name that recurs in another batch is another specimen.
    """
    owner = np.unique(specimen * (data.batch.max() + 1) + data.batch, return_inverse=True)[1]
    extent = np.abs(data.x).max(axis=0)
    x = data.x / np.where(extent > 0, extent, 1.0)
    size, direction = polar(x[:, :n_loads])
    kept = _first_of_each(owner, *x.T, np.where(data.failed, size, -size), ~data.failed)
    last = kept[owner]
    turn = np.linalg.norm(direction - direction[last], axis=1)
    survived = data.failed[last] & ~data.failed & (turn < _WIDEST_STEP)

    apart = np.abs(x - x[last])
    on_ray = (turn < _SAME) & (apart[:, n_loads:] < _SAME).all(axis=1)
    if (impossible := survived & on_ray & (size > size[last] + _SAME)).any():
        raise ValueError(
            f"{len(np.unique(owner[impossible]))} specimen(s) survived a larger load than one at "
            "which they failed, so their rows are not steps of one test. Correct the outcomes, or "
            "give separate specimens separate names."
        )
    nearest = _first_of_each(owner, *x.T, np.linalg.norm(apart, axis=1), ~survived)
    stepped = survived[nearest]
    before = np.where(stepped[:, None], data.x[nearest], 0.0)
    return replace(data.take(kept), before=before, stepped=stepped)


def _first_of_each(owner: IntArray, *keys: FloatArray | BoolArray) -> IntArray:
    """Each owner's row that sorts first; the last key decides most."""
    order = np.lexsort([*keys, owner])
    return order[np.append(True, np.diff(owner[order]) > 0)]
