"""The plot of a reliability analysis."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from envelope.boundary.core import boundary_of
from envelope.plots._common import BAND_BLUE, BLUE, INK, ORANGE, add_legend, panel_axes, style_axes
from envelope.plots._envelope import EnvelopeDisplay
from envelope.reliability._result import Reliability
from surrogates.base._space import LoadSpace
from surrogates.base._warnings import collected

_MOST_BARS = 8


class ReliabilityDisplay:
    """Where a part fails and why: design points on the envelope, the shares, and Pf against runs.

    Create it with :meth:`from_result`. The envelope is drawn in its two most important loads, with
    the rest as at the first design point. Pf against runs is drawn for `learn_reliability`.

    Attributes
    ----------
    result_ : Reliability
    figure_ : matplotlib Figure
    ax_ : array of matplotlib Axes

    Examples
    --------
    >>> from envelope import ReliabilityDisplay, from_moments, learn_reliability
    >>> inputs = {"R": from_moments("weibull", 10, std=1), "S": from_moments("gumbel", 5, std=1)}
    >>> result = learn_reliability(lambda x: x.R - x.S, inputs, random_state=0)
    >>> ReliabilityDisplay.from_result(result).ax_[0].get_xlabel()
    'Runs'
    """

    def __init__(self, result: Reliability, labels: Mapping[str, str] | None = None) -> None:
        self.result_, self._labels = result, dict(labels or {})

    @classmethod
    def from_result(
        cls, result: Reliability, *, labels: Mapping[str, str] | None = None, ax: Any = None
    ) -> Self:
        """Draw a result.

        Parameters
        ----------
        result : Reliability
            From `service_reliability` or `learn_reliability`.
        labels : mapping from load to str, optional
            Axis labels, such as "Px [kN]". By default the loads' names.
        ax : matplotlib Axes, one for each panel, optional
            There are two panels; a fitted regressor has only that of the shares.

        Returns
        -------
        ReliabilityDisplay
        """
        if not isinstance(result, Reliability):
            raise ValueError(
                "result must come from service_reliability or learn_reliability; got "
                f"{type(result).__name__}."
            )
        return cls(result, labels).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw again.

        Parameters
        ----------
        ax : matplotlib Axes, one for each panel, optional

        Returns
        -------
        ReliabilityDisplay
        """
        result, panels = self.result_, [self._draw_shares]
        if result.envelope is not None:
            panels.insert(0, self._draw_design_points)
        if len(result.history):
            panels.insert(0, self._draw_history)
        self.figure_, axes = panel_axes(ax, len(panels), (4.0, 3.6))
        for draw, panel in zip(panels, axes, strict=True):
            draw(panel)
        add_legend(axes if ax is None else axes[:1], below=ax is None)
        if ax is None:
            title = f"Pf = {result.pf:.2g}"
            if result.confidence:
                title += f", at most {result.bound:.2g} at {100 * result.confidence:g}% confidence"
            if result.unknown > 0.01 * result.pf:
                title += f"; {result.unknown:.2g} beyond the evidence"
            self.figure_.suptitle(title, fontsize=10, color=INK)
        self.ax_ = np.array(axes)
        return self

    def _draw_design_points(self, ax: Any) -> None:
        result = self.result_
        assert result.envelope is not None
        points = result.design_points.iloc[:, :-3]  # without the mode, beta and share
        space, names = boundary_of(result.envelope, points).space, list(points)
        weight = result.importance.reindex(names, fill_value=0.0).to_numpy()
        shown = sorted(sorted(map(int, space.loads), key=lambda load: -weight[load])[:2])
        try:
            boundary_of(result.envelope)
        except ValueError:  # a stress function of any number of loads has no one boundary to draw
            style_axes(ax, str(names[shown[0]]), str(names[shown[-1]]) if shown[1:] else "Pf")
        else:
            self._draw_envelope(ax, space, points, shown)

        share = result.design_points.iloc[:, -1].to_numpy()
        x, y = points.iloc[:, shown[0]], points.iloc[:, shown[-1]]
        if len(shown) == 1:
            with collected():
                y = result.envelope.failure_probability(points) if len(points) else y
        style = {"marker": "*", "color": ORANGE, "edgecolors": INK, "linewidths": 0.6, "zorder": 9}
        ax.scatter(x, y, s=40 + 200 * share, label="Design point", clip_on=False, **style)
        for k in np.flatnonzero(share >= 0.05)[:4]:
            place = np.asarray(x)[k], np.asarray(y)[k]
            text = {"xytext": (9, 4), "textcoords": "offset points", "fontsize": 9, "color": INK}
            ax.annotate(f"{share[k]:.0%}", place, **text)

    def _draw_envelope(self, ax: Any, space: LoadSpace, points: Any, shown: list[int]) -> None:
        options: dict[str, Any] = {"band": None, "labels": self._labels or None}
        if len(shown) == 2:
            options |= {"pairs": [tuple(list(space.loads).index(k) for k in shown)], "contours": ()}
        if len(points):
            first, others = points.iloc[0], [k for k in space.loads if k not in shown]
            options["held"] = {list(space.loads).index(k): first.iloc[k] for k in others}
            options["conditions"] = {c.column: first.iloc[c.column] for c in space.conditions}
        envelope: Any = self.result_.envelope
        with collected():
            EnvelopeDisplay.from_estimator(envelope, ax=ax, **options)
        ax.get_legend().remove()

    def _draw_shares(self, ax: Any) -> None:
        groups = [("Share of the uncertainty", self.result_.importance, BLUE)]
        if len(self.result_.modes) > 1:
            groups.append(("Share of Pf, by mode", self.result_.modes, ORANGE))
        places, names = list[float](), list[str]()
        for label, shares, colour in groups:
            shares = _largest(shares)
            rows = np.arange(len(shares)) + (places[-1] + 1.5 if places else 0)
            bars = ax.barh(rows, 100 * shares, 0.7, color=colour, label=label)
            ax.bar_label(bars, fmt="%.0f", padding=3, fontsize=9, color=INK)
            places, names = [*places, *rows], [*names, *map(str, shares.index)]
        ax.set_yticks(places, names, parse_math=False)
        ax.set(xlim=(0, 110), ylim=(max(places[-1], 3) + 0.7, -0.7))
        style_axes(ax, "Share, %", "")
        ax.grid(axis="y", visible=False)

    def _draw_history(self, ax: Any) -> None:
        history = self.result_.history
        scale = self.result_.pf or self.result_.bound or 1e-9
        low, high = max(history["low"].min(), scale / 100), min(history["high"].max(), scale * 100)
        limits = min(low, scale / 1.3) / 1.2, max(high, scale * 1.3) * 1.2
        shown = history.clip(lower=limits[0] / 10)
        ax.fill_between(
            shown.index, shown["low"], shown["high"], color=BAND_BLUE, label="95% interval"
        )
        ax.plot(shown["pf"], "o-", color=BLUE, markersize=4, label="Estimate")
        ax.set(yscale="log", ylim=limits)
        ax.xaxis.get_major_locator().set_params(integer=True)
        style_axes(ax, "Runs", "Probability of failure")


def _largest(shares: pd.Series) -> pd.Series:
    shares = shares.sort_values(ascending=False)
    if len(shares) <= _MOST_BARS:
        return shares
    rest = shares.iloc[_MOST_BARS - 1 :]
    return pd.concat(
        [shares.iloc[: _MOST_BARS - 1], pd.Series({f"{len(rest)} others": rest.sum()})]
    )
