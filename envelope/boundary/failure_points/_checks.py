"""Checks of specimens against the failure-point model: their loads, their paths, their scatter."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special, stats

from envelope.boundary.core import LOAD_RESPONSE
from envelope.boundary.failure_points._levels import LEVEL_NOISE
from surrogates.base._directions import polar
from surrogates.base._ellipsoid import products
from surrogates.base._families import LOGNORMAL, Family
from surrogates.base._regions import Cone
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import FAILED, NOT_RUN, PASSED, Diagnostic
from surrogates.radial._checks import STRAY_FAILURE_CHANCE
from surrogates.radial._failures import ScatterPrior
from surrogates.radial._likelihood import Observations
from surrogates.radial._model import RadialModel, RadialPosterior

_LEVEL = 0.01  # of each test here, low enough that sound data seldom fail one
# If the failure load grows as the first power of a held load or faster, no ray has a safe inner
# part. The limit is a little lower, so that a thickness, with a power of exactly 1, is caught.
_FOLLOWS_A_HELD_LOAD = 0.75
# Above this power, scaling a held column that is really a condition overstates a reserve factor of
# 1.5 by more than 4%.
_HELPED_BY_A_HELD_LOAD = 0.1
# On most envelopes one load falls as another rises. Logs with this correlation, and a standard
# deviation beyond any usual scatter, suggest that one of the two is a condition.
_RISE_TOGETHER, _WIDER_THAN_SCATTER = 0.8, 0.2
_FEWEST = 8  # specimens that a test of the scatter or of a correlation needs
_NEGLIGIBLE = 1e-3  # scatter this small is that of a calculation, not of specimens
_SAME_RAY = np.radians(2)
_GOLDEN = (np.sqrt(5) - 1) / 2
_SEVERITY = (NOT_RUN, PASSED, FAILED)

_Key = str | int
_NO_LOAD = "If {} is no load, as a thickness or a temperature is not, name it in {}."


def check_loads(specimens: Observations, keys: Sequence[_Key], told: bool) -> dict[str, Diagnostic]:
    """Check whether a column that was given as a load acts as a condition.

    A reserve factor scales every load. That overstates it where a column strengthens the part, and
    is really a thickness or a temperature. A confining pressure does the same and is a load, so the
    data can only raise the question, unless the failure load follows the column so closely that no
    envelope about the origin fits. ``told`` says that the user gave the specimens' paths.
    """
    held = np.flatnonzero(specimens.held.any(axis=0)).tolist()
    powers = [(*_power(specimens, j, side), keys[j]) for j in held for side in (1, -1)]
    power, least, key = max(powers, key=lambda each: each[1], default=(0.0, -np.inf, ""))
    grows = f"The failure load grows with {_name(key)}, about as its power {power:.2f}"
    found = {
        "held_loads": _held(specimens, keys, told),
        LOAD_RESPONSE: Diagnostic(PASSED, "Nothing shows that smaller loads are less safe."),
        "strengthening_load": Diagnostic(PASSED, "No load plainly strengthens the part."),
    }
    if least > _FOLLOWS_A_HELD_LOAD:
        detail = f"{grows}, so scaling all the loads down makes no part safer. No load is inside."
        found[LOAD_RESPONSE] = _question(detail, _name(key), None)
        del found["strengthening_load"]
    elif told:
        found["strengthening_load"] = Diagnostic(NOT_RUN, "The load paths were given.")
    elif least > _HELPED_BY_A_HELD_LOAD:
        detail = f"{grows}, and a reserve factor counts on {_name(key)} growing with the others."
        found["strengthening_load"] = _question(detail, _name(key), [key])
    elif pair := _rising_together(specimens):
        detail = (
            f"At failure {_name(keys[pair[0]])} and {_name(keys[pair[1]])} rise together, over a "
            "range wider than the usual scatter, as if one of them strengthened the part."
        )
        found["strengthening_load"] = _question(detail, "either", [])
    return found


def _held(specimens: Observations, keys: Sequence[_Key], told: bool) -> Diagnostic:
    held, count = specimens.held, specimens.failed.sum()
    if not held.any():
        return Diagnostic(PASSED, "No load is taken as held: each specimen's loads rose together.")
    listed = " and ".join(
        f"{_name(key)} ({times} of {count} failures)"
        for key, times in zip(keys, held.sum(axis=0), strict=True)
        if times
    )
    detail = f"Held while the other loads rose: {listed}."
    if not told:
        detail += " That is inferred from its few levels. If it is no load, make it a condition."
    return Diagnostic(PASSED, detail, positions=tuple(np.flatnonzero(held.any(axis=1)).tolist()))


def _question(detail: str, name: str, held: list[_Key] | None) -> Diagnostic:
    """A failure whose remedy is a condition, or else to confirm which loads were ``held``."""
    found = Diagnostic.failure(
        detail, _NO_LOAD.format(name, "conditions"), _NO_LOAD.format(name, "--conditions")
    )
    if held is None:
        return found
    option = f"--held {held[0]!r}" if held else "--held, or held = [] in a study file"
    return replace(
        found,
        remedy=f"{found.remedy} Otherwise say which loads were held, as in held={held}.",
        command_remedy=f"{found.command_remedy} Otherwise say which were held, with {option}.",
    )


def _name(key: _Key) -> str:
    return key if isinstance(key, str) else f"column {key}"


def _rising_together(specimens: Observations) -> tuple[int, int] | None:
    """Two loads of one sign each whose sizes at failure are closely and widely correlated."""
    rays = specimens.rays[specimens.failed]
    columns = np.flatnonzero((rays > 0).all(axis=0) | (rays < 0).all(axis=0))
    if len(rays) < _FEWEST or len(columns) < 2:
        return None
    covariance = np.cov(np.log(np.abs(rays[:, columns])).T)
    for i, j in zip(*np.triu_indices(len(columns), 1), strict=True):
        first, second, both = covariance[i, i], covariance[j, j], covariance[i, j]
        one_ray = first + second - 2 * both < 1e-4 * first
        wide = max(first, second) > _WIDER_THAN_SCATTER**2
        if wide and not one_ray and both > _RISE_TOGETHER * np.sqrt(first * second) > 1e-12:
            return int(columns[i]), int(columns[j])
    return None


def _power(specimens: Observations, column: int, side: int) -> tuple[float, float]:
    """The slope of the log of the loads that rose on the log of a held one, and its 99% bound.

    It is below 1 on any envelope that a ray from the origin crosses once.
    """
    chosen = specimens.take(specimens.held[:, column] & (side * specimens.rays[:, column] > 0))
    levels = np.log(np.abs(chosen.rays[:, column]))
    if len(levels) < 3 or np.ptp(levels) < 0.1:
        return 0.0, -np.inf
    sizes = np.log(np.linalg.norm(chosen.rays * ~chosen.held, axis=1))
    other = np.delete(chosen.rays * chosen.held, column, axis=1)
    known = np.c_[np.ones(len(levels)), other, chosen.settings]
    both = np.c_[levels, sizes]
    fit, _, rank, _ = np.linalg.lstsq(known, both)
    levels, sizes = (both - known @ fit).T
    if (spare := len(levels) - rank - 1) < 1 or (squares := levels @ levels) < 1e-6:
        return 0.0, -np.inf
    slope = levels @ sizes / squares
    error = np.linalg.norm(sizes - slope * levels) / np.sqrt(spare * squares)
    return float(slope), float(slope - special.stdtrit(spare, 1 - _LEVEL) * error)


def check_paths(specimens: Observations, posterior: RadialPosterior) -> dict[str, Diagnostic]:
    """Return the checks that fail: the fit contradicts the paths, or they do not show scatter."""
    if not specimens.held.any():
        return {}
    if not _too_many_carried(specimens, posterior):
        return _one_level(specimens)
    detail = (
        "The fit breaks most specimens under their held loads alone, which most of them carried, "
        "so it does not follow the load paths. No load is inside."
    )
    remedy = "Add specimens at other, lower levels of the held loads, and use shorter steps."
    return {LOAD_RESPONSE: Diagnostic.failure(detail, remedy)}


def _one_level(specimens: Observations) -> dict[str, Diagnostic]:
    """Held loads on one plane that misses the origin do not show what a change in their size does.

    That is the slope which turns the spread along a path into the scatter of strength.
    """
    held = (specimens.rays * specimens.held)[specimens.failed]
    ones = np.ones(len(held))
    if np.mean((held @ np.linalg.lstsq(held, ones)[0] - 1) ** 2) > LEVEL_NOISE**2:
        return {}
    detail = (
        "The held loads took too few levels to tell scatter from the envelope's slope, so the "
        "scatter rests on a cautious prior, which gives load away."
    )
    remedy = "Break some specimens with the held loads scaled up or down, or at zero."
    return {"scatter_measured": Diagnostic.failure(detail, remedy)}


def check_scatter(posterior: RadialPosterior, prior: ScatterPrior | None) -> dict[str, Diagnostic]:
    """Whether the residuals are too few, have a long weak tail, or grow in some directions."""
    each = [_check_scatter(model, posterior.family) for model in posterior.models]
    found = {
        name: max((found[name] for found in each), key=lambda d: _SEVERITY.index(d.status))
        for name in each[0]
    }
    if prior is None:
        return found
    known = Diagnostic(PASSED, f"A scatter of about {prior.median:.1%} was known before the tests.")
    return found | {"scatter_measured": known, "part_scatter": _part_scatter(posterior, prior)}


def _part_scatter(posterior: RadialPosterior, prior: ScatterPrior) -> Diagnostic:
    """Whether the tests move log σ further from its prior than that prior expects (Box 1980)."""
    weights = posterior.under(LOGNORMAL).widest.within_a_batch()
    mean = weights.weights @ weights.log_scatter
    learned = prior.log_std**2 - weights.weights @ (weights.log_scatter - mean) ** 2
    score = (mean - np.log(prior.median)) / np.sqrt(np.maximum(learned, 0.1 * prior.log_std**2))
    p_value = float(2 * special.ndtr(-abs(score)))
    if p_value >= _LEVEL:
        return Diagnostic(PASSED, "The tests scatter as was expected of them.", None, p_value)
    failure = Diagnostic.failure(
        f"The tests scatter {'more' if score > 0 else 'less'} than the {prior.median:.1%} that the "
        f"coupons or the model led one to expect. The fit's {np.exp(mean):.1%} lies between the "
        f"two, and may be too {'low' if score > 0 else 'high'}.",
        "Check that the coupons fail as the part does. If they do not, leave them out.",
    )
    return replace(failure, p_value=p_value)


def _check_scatter(model: RadialModel, family: Family) -> dict[str, Diagnostic]:
    data, tests = model.data, model.predictions
    too_few = Diagnostic(NOT_RUN, "Too few specimens show the scatter for this check.")
    found = dict.fromkeys(("scatter_measured", "weak_tail", "equal_scatter"), too_few)
    freedom = np.sqrt(tests.scatter_terms(LOGNORMAL, tests.terms(LOGNORMAL))[2]).sum()
    if freedom < 0.75:
        found["scatter_measured"] = Diagnostic.failure(
            "These specimens cannot tell scatter from the envelope's shape, so the scatter rests "
            "on a prior that expects 3% or more.",
            "Break several specimens in the same direction, in steps smaller than their scatter."
            if data.bracketed.any()
            else "Break several specimens in the same direction.",
        )
        return found
    found["scatter_measured"] = Diagnostic(PASSED, "The specimens tell scatter from shape.")
    if data.failed.sum() < _FEWEST or tests.scatter.max() < _NEGLIGIBLE:
        return found
    # Residuals that are standard normal if the family is right. Run-outs and steps are spread
    # evenly over the strengths that they could have had.
    low, high = 1 - tests.tail(family, weak=False), tests.tail(family, weak=True)
    shares = np.arange(1, len(data) + 1) * _GOLDEN % 1
    scores = special.ndtri(np.clip(high - shares * (high - low) * ~data.exact, 1e-300, 1 - 1e-16))
    directions = model.design(data.rays, data.settings).directions
    terms = np.hstack([directions, products(directions), model.conditions.trend(data.settings)])
    return found | {
        "weak_tail": _weak_tail(scores, family),
        "equal_scatter": _equal_scatter(np.abs(scores), terms, model.scatter_follows),
    }


def _weak_tail(scores: FloatArray, family: Family) -> Diagnostic:
    p_value = float(stats.skewtest(scores, alternative="less").pvalue)
    if not p_value < _LEVEL:
        return Diagnostic(
            PASSED, f"The weakest specimens suit {family.name} scatter.", None, p_value
        )
    failure = Diagnostic.failure(
        f"The weakest specimens lie further below the rest than {family.name} scatter allows, as "
        "with a heavier tail or a second failure mode. The envelope may be unconservative, the "
        "more so the lower pf is.",
        "Look at those specimens, and keep pf near 0.1.",
    )
    return replace(failure, p_value=p_value)


def _equal_scatter(sizes: FloatArray, terms: FloatArray, follows: Sequence[str]) -> Diagnostic:
    """Glejser's test, which is Levene's where directions and conditions are replicated."""
    axes, strengths, _ = np.linalg.svd(terms - terms.mean(axis=0), full_matrices=False)
    axes = axes[:, strengths > 0.02 * np.sqrt(len(sizes))]
    used, spare = axes.shape[1], len(sizes) - axes.shape[1] - 1
    if not used or spare < 3 * used:
        return Diagnostic(NOT_RUN, "Too few specimens or directions to compare their scatter.")
    explained = np.sum((sizes @ axes) ** 2)
    unexplained = max(len(sizes) * sizes.var() - explained, 1e-12)
    ratio = float(explained / used / (unexplained / spare))
    p_value = float(special.fdtrc(used, spare, ratio))
    if not p_value < _LEVEL:
        detail = f"The scatter changes with the {' and the '.join(follows)}, and is fitted so."
        alike = "The specimens scatter alike throughout."
        return Diagnostic(PASSED, detail if follows else alike, ratio, p_value)
    failure = Diagnostic.failure(
        "The specimens' scatter differs between directions or conditions by more than the fit "
        "allows for, so the envelope is unconservative where scatter is greatest.",
        "Fit the specimens of each failure mode separately.",
    )
    return replace(failure, statistic=ratio, p_value=p_value)


def _too_many_carried(specimens: Observations, posterior: RadialPosterior) -> bool:
    """On rays where some broke while the held loads were applied, whether too few did so.

    The likelihood takes the utilisation to rise all along each path, and nothing in the model makes
    it. A fit that escapes that way confuses scatter with shape.
    """
    held = specimens.held.any(axis=1)
    rays, on_rays = (
        specimens.rays / posterior.space.scale[posterior.space.loads],
        specimens.failed & ~held,
    )
    if not on_rays.any():
        return False
    size, direction = polar(rays[on_rays])
    corner_size, corner_direction = polar((rays * specimens.held)[held])
    shared = Cone(direction, _SAME_RAY).gap(corner_direction) == 0
    if not shared.any():
        return False
    on_the_way = Cone(corner_direction[shared], _SAME_RAY).gap(direction) == 0
    early = int(np.sum(on_the_way & (size < corner_size[shared].max())))
    corners = specimens.take(held).take(shared)
    corners = replace(corners, rays=corners.rays * corners.held)
    # All of them share the fit's error, so the test is at the lowest Pf that the fit allows.
    chance = posterior.models[0].strength_of(corners, posterior.family).probability(_LEVEL).mean()
    return bool(
        early and stats.binom.cdf(early, early + len(corners), chance) < STRAY_FAILURE_CHANCE
    )
