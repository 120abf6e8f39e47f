"""The next loads to run: those that most reduce the doubt about the envelope."""

import numpy as np

from surrogates.base._design import Box, GreedyDesign
from surrogates.base._families import Family
from surrogates.base._typing import FloatArray
from surrogates.classification.radial._model import RadialPosterior

_TARGETS = 500  # directions over which the doubt is averaged
_CANDIDATES = 2048  # for each round of picks
_ROUND = 256


def suggest_points(
    model: RadialPosterior, n: int, box: Box, pf: float, rng: np.random.Generator
) -> FloatArray:
    """Choose ``n`` loads, and their conditions, within a box.

    Each pick is the candidate whose expected information most reduces the mean variance of the
    log tolerance at ``pf``, given the picks before it. Candidates straddle the boundary, so the
    batch fixes the scatter as well as the median.
    """
    targets = box.fill(4 * _TARGETS, rng)
    mean, rows, scatter, scatter_rows, *_ = model.linear_form(targets)
    level = scatter * model.family.link.ppf(pf)
    target_rows = rows - level[:, None] * scatter_rows
    doubt = np.linalg.norm(target_rows, axis=1)
    matters = level - mean - doubt < np.log(box.span(targets)[1])
    design = GreedyDesign(target_rows[matters if matters.any() else slice(None)][:_TARGETS])
    picks = []
    for done in range(0, n, _ROUND):
        points, rows, information = _candidates(model, box, rng)
        picks.append(points[design.pick(rows, information, min(_ROUND, n - done))])
    return np.vstack(picks)


def _candidates(
    model: RadialPosterior, box: Box, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Loads near the boundary, their linear forms, and the Fisher information of a run at each."""
    family, points = model.family, box.fill(_CANDIDATES, rng)
    mean, rows, scatter, scatter_rows, *_ = model.linear_form(points)
    variance = np.einsum("ij,ij->i", rows, rows)
    noise = (scatter * family.std) ** 2
    wanted = rng.uniform(-1.6, 1.6, len(points)) * np.sqrt(noise + variance)
    multiple = np.clip(np.exp(wanted - mean), *box.span(points))
    mean = mean + np.log(multiple)
    rows -= (mean / (1 + variance / noise))[:, None] * scatter_rows
    information = np.full(len(points), 1e-12)
    for outcome in (False, True):
        log_chance, slope, _ = family.averaged(
            Family.outcome_terms, mean, variance, scatter, np.array(outcome)
        )
        information += np.exp(log_chance) * slope**2
    return box.space.along(points, multiple), rows, information
