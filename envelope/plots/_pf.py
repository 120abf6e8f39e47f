"""The plot of failure probabilities estimated from a sample."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from sklearn.utils.validation import check_is_fitted

from envelope.plots._common import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    RED,
    add_legend,
    panel_axes,
    style_axes,
)
from envelope.probability._estimate import pf_curves
from envelope.probability._estimators import PfEstimator
from surrogates.base._columns import position

_COLOURS = (BLUE, ORANGE, GREEN, "#8456a8", GREY, "#a5652a")
_POINTS_DRAWN = 400


class PfDisplay:
    """Estimates of Pf against the threshold, beside the sample that they came from.

    Create it with :meth:`from_estimator`. The scale makes a normal CDF a straight line. For a
    fit the curve is its CDF; for a bound, it is the bound at each threshold. A ``BootstrapPf``
    adds a panel with the distribution of its resamples.

    Attributes
    ----------
    curves_ : DataFrame
        Pf by threshold, a column for each estimator.
    resamples_ : dict of ndarray
        The Pf of each resample, for each bootstrap.
    figure_ : matplotlib Figure
    ax_ : matplotlib Axes, or an array of two with a bootstrap

    Examples
    --------
    >>> import numpy as np
    >>> from envelope import ClassicalPf, ExactPf, PfDisplay
    >>> margins = np.random.default_rng(0).normal(30, 10, (40, 1))
    >>> fits = {"95% bound": ExactPf().fit(margins), "best fit": ClassicalPf().fit(margins)}
    >>> figure = PfDisplay.from_estimator(fits, margins).figure_
    """

    def __init__(
        self,
        curves: pd.DataFrame,
        resamples: dict[str, Any],
        observed: pd.Series,
        threshold: float,
        label: str,
    ) -> None:
        self.curves_, self.resamples_ = curves, resamples
        self._observed, self._threshold, self._label = observed, threshold, label

    @classmethod
    def from_estimator(
        cls,
        estimator: PfEstimator | Mapping[str, PfEstimator],
        X: ArrayLike,
        *,
        column: int | str = 0,
        ax: Any = None,
    ) -> Self:
        """Plot one fitted estimator, or several by name.

        Parameters
        ----------
        estimator : fitted Pf estimator, or dict of them by label
            All must share a threshold and a failing side.
        X : array-like of shape (n_samples, n_features)
            The sample that they were fitted to, with any weighted rows repeated.
        column : int or str, default=0
        ax : matplotlib Axes, or two with a bootstrap, optional
        """
        named = (
            estimator
            if isinstance(estimator, Mapping)
            else {str(type(estimator).__name__): estimator}
        )
        if not named or not all(isinstance(each, PfEstimator) for each in named.values()):
            raise ValueError(
                "estimator must be a fitted Pf estimator, or a dict of them. For a pipeline, give "
                "its last step and the values that reach it."
            )
        for each in named.values():
            check_is_fitted(each)
        first = next(iter(named.values()))
        names = tuple(getattr(first, "feature_names_in_", ())) or None
        index = position(column, names, first.n_features_in_, "column")
        return cls(*pf_curves(named, X, index), names[index] if names else "value").plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        self.figure_, axes = panel_axes(ax, 2 if self.resamples_ else 1, (6.0, 4.2))
        self.ax_ = np.array(axes) if self.resamples_ else axes[0]
        colours = {name: _COLOURS[k % len(_COLOURS)] for k, name in enumerate(self.curves_)}
        self._draw_curves(axes[0], colours)
        if self.resamples_:
            self._draw_resamples(axes[1], colours)
        add_legend(axes, below=ax is None)
        return self

    def _draw_curves(self, ax: Any, colours: dict[str, str]) -> None:
        # Thin a large sample evenly on this scale, which keeps every point of its tails.
        n = len(self._observed)
        scores = np.linspace(-1, 1, _POINTS_DRAWN) * special.ndtri(1 - 0.5 / n)
        shown = self._observed.iloc[np.unique((special.ndtr(scores) * n).astype(int))]
        ax.plot(shown.index, special.ndtri(shown), "o", ms=3, color=INK, label="sample", zorder=3)
        ax.axvline(self._threshold, color=RED, linestyle="--", linewidth=1, label="threshold")
        estimates = self.curves_.loc[self._threshold]
        for name, colour in colours.items():
            curve, pf = self.curves_[name], estimates[name]
            ax.plot(curve.index, special.ndtri(curve), color=colour, label=f"{name}: {pf:.3g}")
            ax.plot(self._threshold, special.ndtri(pf), "D", ms=5, color=colour)
        low = min(special.ndtri(estimates.min()), scores[0]) - 0.4
        high = scores[-1] + 0.4
        powers = np.arange(1, 1 - special.log_ndtr(low) / np.log(10))
        ticks = [0.5]
        for tick in [0.9, 0.99, 0.999, *10.0**-powers]:
            if np.abs(special.ndtri(ticks) - special.ndtri(tick)).min() > (high - low) / 16:
                ticks.append(tick)
        ax.set_yticks(special.ndtri(ticks), [f"{tick:g}" for tick in ticks])
        ax.set_ylim(max(low, -38), high)
        style_axes(ax, self._label, "Pf, were the threshold here")

    def _draw_resamples(self, ax: Any, colours: dict[str, str]) -> None:
        logs = np.log10(np.concatenate(list(self.resamples_.values())))
        marks = np.log10(self.curves_.loc[self._threshold, list(self.resamples_)])
        # Resamples of a small sample trail off towards zero; the lowest 2% would hide the rest.
        low = min(np.quantile(logs, 0.02), marks.min())
        edges = np.linspace(low, max(logs.max(), low + 0.1), 50)
        for name, pfs in self.resamples_.items():
            ax.hist(np.log10(pfs), edges, color=colours[name], alpha=0.3)
            ax.axvline(marks[name], color=colours[name])
        style_axes(ax, "log₁₀ Pf of a resample", "resamples")
