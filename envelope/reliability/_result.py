"""The result of a reliability analysis, and the parts of it that come from the failed points."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from envelope.boundary.core import Envelope
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import PASSED, Diagnostic

_LEAST_SHARE = 1e-4  # of Pf, for a design point to be listed
_LARGEST_ERROR = 0.02  # of the integral, as a relative standard error, that needs no warning


@dataclass(frozen=True, eq=False)
class Reliability:
    """The probability of failure under random inputs. `ReliabilityDisplay` draws it.

    Attributes
    ----------
    pf : float
        The estimate, from the inputs that the evidence covers.
    beta : float
        The reliability index, −Φ⁻¹(pf).
    unknown : float
        The probability of inputs beyond the evidence. It is in ``bound``, and not in ``pf``.
    bound : float
        The upper bound on Pf at ``confidence``, plus ``unknown``. Design to this number.
    interval : (float, float)
        The two-sided interval on ``pf`` at ``confidence``.
    confidence : float or None
        With None the model is taken as it is: ``bound`` is ``pf + unknown``, and ``interval`` is
        only the 95% interval of the integration.
    design_points : DataFrame
        The most likely ways to fail, the largest ``share`` of Pf first. Each has its inputs, its
        ``mode``, and ``beta``, its distance from the median in standard normal space.
    importance : Series
        Each random input's share of the uncertainty at failure: α², for a plane limit state. For
        an envelope, "strength" is the part's own scatter.
    modes : Series
        Each failure mode's share of Pf.
    runs : DataFrame
        The inputs, margins and ``error`` of each run that `learn_reliability` made.
    history : DataFrame
        ``pf`` and its interval, ``low`` to ``high``, by the number of runs so far.
    diagnostics : dict
        The checks of the assumptions, by name, as `Envelope.diagnose` gives them.
    envelope : Envelope or None
        The one that `service_reliability` was given.
    """

    pf: float
    unknown: float
    bound: float
    interval: tuple[float, float]
    confidence: float | None
    design_points: pd.DataFrame = field(repr=False)
    importance: pd.Series = field(repr=False)
    modes: pd.Series = field(repr=False)
    diagnostics: dict[str, Diagnostic] = field(repr=False)
    runs: pd.DataFrame = field(repr=False, default_factory=pd.DataFrame)
    history: pd.DataFrame = field(repr=False, default_factory=pd.DataFrame)
    envelope: Envelope | None = field(repr=False, default=None)

    @property
    def beta(self) -> float:
        """The reliability index."""
        return float(-special.ndtri(self.pf))


def limits(
    pf: float, error: float, unknown: float, confidence: float | None, *drawn: FloatArray
) -> dict[str, Any]:
    """Return the numbers of a `Reliability`, given the standard error of the integral.

    ``drawn`` holds posterior draws of Pf, from one model or from each of several. The limits are
    the most cautious of theirs, and always take in the estimate.
    """
    level = confidence or 0.95
    levels = np.array([(1 - level) / 2, (1 + level) / 2, level])
    # The bound is a standard error further along the draws, since they are only so many.
    further = np.sqrt(level * (1 - level) / len(drawn[0])) if drawn else 0.0
    places = np.minimum(levels + np.array([0, 0, further]), 1.0)
    quantiles = np.array([np.full(3, pf), *(np.quantile(draws, places) for draws in drawn)])
    ends = np.r_[quantiles[:, 0].min(), quantiles[:, 1:].max(axis=0)]
    low, high, bound = np.clip(ends * np.exp(special.ndtri(levels) * error / (pf or 1)), 0, 1)
    return {
        "pf": pf,
        "unknown": unknown,
        "bound": min(float(max(bound, pf) if confidence else pf) + unknown, 1.0),
        "interval": (float(low), float(high)),
        "confidence": confidence,
    }


def shares(amounts: Any, names: Sequence[Any]) -> pd.Series:
    """Return amounts as shares of their sum, by name. They are all 0 if nothing fails."""
    return pd.Series(np.divide(amounts, np.sum(amounts) or 1.0), list(names), name="share")


def importance(by_mode: Iterable[tuple[FloatArray, FloatArray]], names: Sequence[Any]) -> pd.Series:
    """Return how far failure moves the mean and the variance of each input's normal score.

    Each mode gives its failed points and their weights. For a plane limit state, both E[uᵢ]² and
    1 − Var[uᵢ] are proportional to αᵢ². The variance also finds an input that fails on both sides.
    """
    total = np.zeros(len(names))
    for scores, weights in by_mode:
        if weights.any():
            mean = np.average(scores, axis=0, weights=weights)
            variance = np.average((scores - mean) ** 2, axis=0, weights=weights)
            moved = mean**2 + np.abs(variance - 1)
            total += weights.sum() * moved / moved.sum()
    return shares(total, names)


def nearest_totals(design_points: FloatArray, scores: FloatArray, weights: FloatArray) -> Any:
    """Return the weight of the failed points that lie nearest to each design point."""
    if not len(design_points):
        return np.empty(0)
    distances = np.sum(design_points**2, axis=1) - 2 * scores @ design_points.T
    return np.bincount(distances.argmin(axis=1), weights, len(design_points))


def design_table(inputs: pd.DataFrame, mode: Any, beta: Any, share: Any) -> pd.DataFrame:
    """Return the table of design points, the largest share first."""
    order = np.argsort(-share, kind="stable")[: np.sum(share >= _LEAST_SHARE)]
    columns = {"mode": mode, "beta": beta, "share": share}
    table = inputs.assign(**{unused(name, inputs): values for name, values in columns.items()})
    return table.iloc[order].reset_index(drop=True)


def unused(name: str, taken: Any) -> str:
    """Return a name of ours, with underscores after it if one of the user's is the same."""
    return unused(f"{name}_", taken) if name in taken else name


def integration_check(pf: float, error: float) -> Diagnostic:
    """Whether the integral itself is accurate."""
    detail = f"The integral has a standard error of {error / (pf or 1):.1%}."
    if error <= _LARGEST_ERROR * pf:
        return Diagnostic(PASSED, detail)
    return Diagnostic.failure(detail, "Fix the inputs of least importance at their means.")
