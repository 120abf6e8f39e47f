"""Where to run next, and how well the boundary is known so far."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from envelope.boundary.core import Envelope, boundary_of, level_of
from envelope.study.running._answers import OUTCOME
from envelope.study.running._runs import Runs
from surrogates.base._design import Box
from surrogates.base._typing import FloatArray

_PROBES, _FIRST_RUNS_A_COLUMN = 256, 4
_BOUND, _ESTIMATE = 0.95, 0.5
_SPARE = 8  # candidates for each run, where some may have to be passed over
_SAME = 1e-6  # as a share of the box


def gap(envelope: Envelope, box: Box) -> float:
    """The most by which the boundary at 95% confidence falls short of that at 50%, in the box.

    It is 1 if on some ray the evidence ends before both the boundary and the box do.
    """
    boundary, level = boundary_of(envelope), level_of(envelope)
    probes = _probes(box)
    enters, leaves = box.span(probes)
    points = boundary.space.points(box.space.table(probes))
    bound, estimate = (boundary.crossing(points, level.at(c)) for c in (_BOUND, _ESTIMATE))
    reach = np.minimum(estimate.factor, leaves)
    gaps = np.where(bound.found, 1 - bound.factor / reach.clip(1e-300), 1.0)
    elsewhere = (bound.factor >= leaves * (1 - _SAME)) | estimate.found & (reach < enters)
    return float(gaps.max(initial=0.0, where=~elsewhere))


def _probes(box: Box) -> FloatArray:
    """Points all over the box, and on its faces, where the boundary is known least."""
    points, middle = box.fill(_PROBES, np.random.default_rng(0)), box.limits.mean(axis=1)
    stretched = np.clip(middle + 1.1 * (points - middle), *box.limits.T)
    stretched[:, list(box.levels)] = points[:, list(box.levels)]
    return stretched[box.space.rays(stretched).any(axis=1)]


def first_points(n: int, unfitted: Any, bounds: Any, box: Box) -> FloatArray:
    """At least ``n`` points. They reach each condition's limits, where the evidence will end."""
    count = max(n, _FIRST_RUNS_A_COLUMN * max(2, box.space.width))
    points = box.space.points(unfitted.suggest(count, bounds)).copy()
    for column in {condition.column for condition in box.space.conditions} - set(box.levels):
        values = points[:, column]
        values[[values.argmin(), values.argmax()]] = box.limits[column]
    return points


def next_points(n: int, fitted: Any, bounds: Any, box: Box, runs: Runs) -> FloatArray:
    """Choose up to ``n`` new points, by the ``fitted`` envelope unless that is None."""
    rng = np.random.default_rng(len(runs.loads))
    count = n * _SPARE if runs.errors else n
    if fitted is None or not _has_every_word(box, runs):
        candidates = _search(count, box, runs, rng)
    else:
        candidates = box.space.points(fitted.suggest(count, bounds))
    chosen = _worth_running(candidates, box, runs)[:n]
    if not len(chosen):
        chosen = _worth_running(box.fill(n * _SPARE, rng), box, runs)[:n]
    return chosen if len(chosen) else box.fill(n, rng)


def _has_every_word(box: Box, runs: Runs) -> bool:
    points = runs.points(runs.answers.index)
    words = (c.column for c in box.space.conditions if c.words is not None)
    return all(np.isin(box.levels[column], points[:, column]).all() for column in words)


def _search(n: int, box: Box, runs: Runs, rng: np.random.Generator) -> FloatArray:
    """With no fit to go by, look below the runs that broke, or else at the edge of the box."""
    points = box.fill(n, rng)
    if not runs.lack or (runs.question.kind != OUTCOME and runs.broken.empty):
        return points
    enters, leaves = box.span(points)
    if not runs.broken.empty:
        least = 1 / box.span(runs.points(runs.broken))[1].max()
        leaves = np.maximum(enters, leaves * least * np.resize([0.2, 0.6, 0.1, 0.4], n))
    return np.clip(box.space.along(points, leaves), *box.limits.T)


def _worth_running(candidates: FloatArray, box: Box, runs: Runs) -> FloatArray:
    """Those that repeat no run, and lie nearer to a finished run than to an error."""
    sizes = np.ptp(box.limits, axis=1)
    sizes[sizes == 0] = 1.0

    def distance(others: Any) -> FloatArray:
        return cdist(candidates / sizes, runs.points(others) / sizes).min(axis=1, initial=np.inf)

    repeats = np.tril(cdist(candidates / sizes, candidates / sizes) < _SAME, -1).any(axis=1)
    finished = distance(runs.answers.index)
    return candidates[~repeats & (finished > _SAME) & (finished < distance(runs.errors))]
