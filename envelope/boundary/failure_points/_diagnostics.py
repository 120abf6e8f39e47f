"""Checks that specimens scatter as the failure-point model assumes."""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from envelope.boundary.failure_points._likelihood import Observations
from envelope.boundary.failure_points._radius import FailureRadius
from surrogates.base._families import Family
from surrogates.base._thresholds import SCATTER_LEVEL
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import FAILED, NOT_RUN, PASSED, Diagnostic

_FEWEST = 8
_NEGLIGIBLE = 1e-3  # scatter this small is that of a calculation, not of specimens
_GOLDEN = (np.sqrt(5) - 1) / 2
_SEVERITY = (NOT_RUN, PASSED, FAILED)


def check_scatter(models: list[FailureRadius], family: Family) -> dict[str, Diagnostic]:
    """Whether the residuals are too few, have a long weak tail, or grow in some directions."""
    each = [_check_scatter(model, family) for model in models]
    return {
        name: max((found[name] for found in each), key=lambda d: _SEVERITY.index(d.status))
        for name in each[0]
    }


def _check_scatter(model: FailureRadius, family: Family) -> dict[str, Diagnostic]:
    posterior, data = model.posteriors[family], model.data
    best, features = posterior.middle, data.utilisation.features
    scatter = np.sqrt(posterior.squares[best, 0])
    left = 1 - np.square(features @ posterior.root[best] / scatter).sum(axis=1)
    left = np.maximum(left, 0.0)
    too_few = Diagnostic(NOT_RUN, "Too few specimens show the scatter for this check.")
    found = dict.fromkeys(("scatter_measured", "weak_tail", "equal_scatter"), too_few)
    if left[data.broke].sum() < 0.75:
        found["scatter_measured"] = Diagnostic.failure(
            "These specimens cannot tell scatter from the envelope's shape, so the scatter rests "
            "on a prior that expects 3% or more.",
            "Break several specimens in the same direction, in steps smaller than their scatter."
            if data.stepped.any()
            else "Break several specimens in the same direction.",
        )
        return found
    found["scatter_measured"] = Diagnostic(PASSED, "The specimens tell scatter from shape.")
    if data.broke.sum() < _FEWEST or scatter < _NEGLIGIBLE:
        return found
    shrunk = np.sqrt(np.where(data.exact, np.maximum(left, 0.1), 1.0))
    scores = _normal_scores(data, posterior.mean[best], family, scatter, shrunk)
    return found | {
        "weak_tail": _weak_tail(scores, family),
        "equal_scatter": _equal_scatter(np.abs(scores), model.shapes),
    }


def _normal_scores(
    data: Observations, weights: FloatArray, family: Family, scatter: float, shrunk: FloatArray
) -> FloatArray:
    """Residuals that are standard normal if the family is right.

    Run-outs and steps are spread evenly over the strengths that they could have had.
    """
    f, rise = (part.y - part.features @ weights for part in (data.utilisation, data.rise))
    rise = np.where(data.bracketed, rise, 0.0)
    end, own = (f + data.lead * rise) / shrunk, scatter / family.std
    low, high = family.cdf(np.array([end - rise, end]) + family.quantile(0.5, own), own)
    low, high = np.where(data.stepped & ~data.bracketed, 0.0, low), np.where(data.broke, high, 1.0)
    shares = np.arange(1, len(f) + 1) * _GOLDEN % 1
    return special.ndtri(np.clip(high - shares * (high - low), 1e-300, 1 - 1e-16))


def _weak_tail(scores: FloatArray, family: Family) -> Diagnostic:
    p_value = float(stats.skewtest(scores, alternative="less").pvalue)
    if not p_value < SCATTER_LEVEL:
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


def _equal_scatter(sizes: FloatArray, terms: FloatArray) -> Diagnostic:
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
    if not p_value < SCATTER_LEVEL:
        return Diagnostic(PASSED, "The specimens scatter alike throughout.", ratio, p_value)
    failure = Diagnostic.failure(
        "The specimens' scatter differs between directions or conditions, but one value is fitted "
        "for all, so the envelope is unconservative where scatter is greatest.",
        "Fit the specimens of each failure mode separately.",
    )
    return replace(failure, statistic=ratio, p_value=p_value)
