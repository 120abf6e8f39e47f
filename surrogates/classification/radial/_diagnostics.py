"""Checks of a radial fit against its samples."""

import numpy as np
from scipy import special

from surrogates.base._space import LoadSpace
from surrogates.base._thresholds import (
    AGAINST_LOAD_RESPONSE,
    STRAY_FAILURE_CHANCE,
    SUSPECT_SCATTER,
    WIDEST_GAP,
    WIDEST_SCATTER,
)
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import PASSED, Diagnostic
from surrogates.classification.radial._fit import Fit
from surrogates.classification.radial._model import RadialPosterior
from surrogates.classification.radial._response import odds_against_response
from surrogates.classification.radial._sites import Sites

_CONTRADICTED = "The data contradict the radial model:"


def check_origin_of(space: LoadSpace, points: FloatArray) -> Diagnostic:
    """Whether the loads look centred by a scaler, or hold a preload that the origin lacks."""
    loads, origin = points[:, space.loads], space.origin[space.loads]
    if np.allclose(loads.mean(axis=0), 0, atol=1e-6):
        centred = np.allclose(loads.std(axis=0), 1, atol=1e-6)
    else:
        lower, median, upper = np.percentile(loads, [25, 50, 75], axis=0)
        centred = np.allclose([median, upper - lower - 1], 0, atol=1e-9)
    if centred and not origin.any():
        return Diagnostic.failure(
            "The loads look centred by a scaler, which moves the origin that this model measures "
            "from.",
            "Remove the scaler: the model scales each load itself.",
            "Give the loads as they were applied.",
        )
    held = np.flatnonzero((loads == loads[0]).all(axis=0) & (loads[0] != origin))
    if held.size and held.size < loads.shape[1]:
        name = space.load_names[held[0]] if space.load_names else space.loads[held[0]]
        return Diagnostic.failure(
            f"Load {name} is {loads[0, held[0]]:g} in every sample, so the samples say nothing "
            "about rays along which it grows.",
            "If it is a preload, put it in origin; if it is no load, name it in conditions.",
            "If it is a preload, set preload in a study file; if it is no load, use --conditions.",
        )
    return Diagnostic(PASSED, "The loads look measured from the origin.")


def check_fit(model: RadialPosterior, failures_at_origin: bool) -> dict[str, Diagnostic]:
    """Every check of a fit. Where the model is contradicted, the finer ones are left out."""
    stray = _stray_failures(model)
    found = {"load_response": _load_response(model, stray.failed)}
    if failures_at_origin:
        found["failures_at_origin"] = Diagnostic.failure(
            f"{_CONTRADICTED} there are failures at the origin, which it takes to be safe.",
            "Correct those rows, or set origin to a load that is safe.",
            "Correct those rows, or set preload in a study file to a load that is safe.",
        )
    if found["load_response"].failed:
        return found
    return {**found, "stray_failures": stray, "boundary_support": _support(model.fit)}


def _load_response(model: RadialPosterior, stray: bool) -> Diagnostic:
    scatter = model.typical_scatter
    enough = 0.0 if scatter > SUSPECT_SCATTER else AGAINST_LOAD_RESPONSE
    unrelated = scatter > WIDEST_SCATTER or odds_against_response(model.fit) > enough
    unsafe_core = (unrelated or stray) and _fails_near_origin(
        model.fit.sites, len(model.space.loads)
    )
    if not unrelated and not unsafe_core:
        return Diagnostic(PASSED, "Failures become likelier as the load grows.")
    core = ", and most samples nearest to it failed, as if Pf were high at the origin" * unsafe_core
    return Diagnostic.failure(
        f"{_CONTRADICTED} failures lie about as near the origin as survivors, or nearer{core}. So "
        "no load is called inside.",
        "Name any column that is not a load, such as a thickness, in conditions. Check the "
        "outcomes, failure_label and origin. If more load really can be safer, use "
        "SparseGPClassifier.",
        "Name any column that is not a load, such as a thickness, with --conditions. Check the "
        "outcomes and the origin.",
    )


def _fails_near_origin(sites: Sites, n_loads: int) -> bool:
    """Whether most of the samples nearest the origin failed."""
    x, failed, weights = sites.data.as_outcomes()
    nearest = np.argsort(np.linalg.norm(x[:, :n_loads], axis=1))[: max(3, len(x) // 50)]
    return bool(np.average(failed[nearest], weights=weights[nearest]) > 0.5)


def _stray_failures(model: RadialPosterior) -> Diagnostic:
    """Whether the least likely tail of the left-out predictions holds too many failures.

    Among the samples with the lowest predicted Pf, the number of failures is about Poisson.
    """
    sites = model.fit.sites
    data, low = sites.data, np.flatnonzero(sites.cavity < 0)
    chance = np.ones(len(data))
    chance[low] = model.family.average(sites.cavity[low], sites.doubt[low], sites.scatter[low])
    # Rows are sorted, so the failures and survivors counted at one load are neighbours.
    first = np.flatnonzero(np.append(True, np.diff(data.x, axis=0).any(axis=1)))
    tested, broke, expected = np.add.reduceat(
        data.weights * np.array([np.ones(len(data)), data.failed, chance]), first, axis=1
    )
    order = np.argsort(expected / tested)
    order = order[expected[order] < 0.05 * tested[order]]
    seen, expected = np.cumsum(broke[order]), np.cumsum(expected[order])
    if data.stepped.any():  # Each specimen passed through the tail, wherever it broke.
        expected = expected + chance[first][order] * data.weights[data.stepped].sum()
    p_value = np.where(seen > 0, special.gammainc(seen + 1e-300, expected), 1.0)
    if p_value.min(initial=1.0) >= STRAY_FAILURE_CHANCE:
        return Diagnostic(PASSED, "No failure lies nearer the origin than the fit allows.")
    return Diagnostic.failure(
        f"{_CONTRADICTED} {seen[p_value.argmin()]:g} failure(s) lie nearer the origin than the "
        "survivors around them allow, so a small Pf may be understated.",
        "A link with a heavier tail, 'weibull' or 'logit', may explain them. Check the outcomes, "
        "and name any column that is not a load in conditions.",
        "--distribution weibull may explain them. Check the outcomes, and name any column that is "
        "not a load with --conditions.",
    )


def _support(fit: Fit) -> Diagnostic:
    """Whether the prior, or an unfinished iteration, places the boundary."""
    sites = fit.sites
    clear = np.where(sites.data.failed, sites.margin, -sites.margin) > WIDEST_GAP
    if np.all(clear & (~sites.data.stepped | (sites.rise - sites.margin > WIDEST_GAP))):
        return Diagnostic.failure(
            f"No sample lies within {WIDEST_GAP:.0%} of the boundary, so its place in the gap "
            "between survivors and failures rests on an assumed scatter.",
            "Add samples in the gap.",
        )
    if fit.state.last_step >= 1.0:
        return Diagnostic.failure(
            "The radial fit did not settle, so its confidence bounds are not to be trusted.",
            "Check that sample_weight holds counts, and add samples near the boundary.",
            "Check the counts, and add samples near the boundary.",
        )
    return Diagnostic(PASSED, "Samples near the boundary place it.")
