"""Coupons beside their basis values."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np
from scipy import special, stats

from envelope.coupons._basis_result import BasisValue, Profile, level_name
from envelope.plots._common import (
    BLUE,
    INK,
    ORANGE,
    RED,
    SERIES,
    add_legend,
    panel_axes,
    style_axes,
)
from surrogates.base._typing import FloatArray

_PERCENTS = np.array([1e-4, 0.01, 0.1, 1, 10, 50, 90, 99, 99.9])
_MARKERS = "Ds^vPX*p<>h"


class BasisDisplay:
    """Each batch's coupons, with outliers, run-outs and the basis value.

    Create it with :meth:`from_result`. A single result also gets a probability plot of its fit.
    A regression shows strength against its first numeric condition. In its probability plot, every
    coupon is moved along the trend to the condition that was asked for.

    Attributes
    ----------
    results : dict
        The basis values, by condition.
    label : str
        The name of the strength axis.
    figure_ : matplotlib Figure
    ax_ : ndarray of matplotlib Axes
        Two for a single result, and one for several conditions.

    Examples
    --------
    >>> import numpy as np
    >>> from envelope import BasisDisplay, basis_value
    >>> result = basis_value(np.random.default_rng(0).normal(480, 14, 30))
    >>> figure = BasisDisplay.from_result(result, label="Strength [MPa]").figure_
    """

    def __init__(self, results: Mapping[Hashable, BasisValue], label: str = "Strength") -> None:
        self.results = dict(results)
        self.label = label

    @classmethod
    def from_result(
        cls,
        result: BasisValue | Mapping[Hashable, BasisValue],
        *,
        label: str = "Strength",
        ax: Any = None,
    ) -> Self:
        """Plot a result of `basis_value` or `pooled_basis_values`, or a dict of the former."""
        results: Any = {"": result} if isinstance(result, BasisValue) else result
        if not (
            isinstance(results, Mapping)
            and {type(value) for value in results.values()} == {BasisValue}
        ):
            raise ValueError(
                "result must come from basis_value or pooled_basis_values, or be a dict of basis "
                f"values by condition; got {type(result).__name__}."
            )
        return cls(results, label).plot(ax=ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw in a new figure, or on as many axes as ``ax_`` describes."""
        count = len(self.results)
        size = (4.8, 3.8) if count == 1 else (min(3 + 1.2 * count, 18), 3.8)
        profiles = [p for r in self.results.values() if r._profile and (p := r._profile())]
        trends = len(profiles) == count and len({profile.name for profile in profiles}) == 1
        if trends and count > 1:
            size = (7.5, 4.0 + 0.15 * count)
        self.figure_, axes = panel_axes(ax, 2 if count == 1 else 1, size)
        self.ax_ = np.array(axes, dtype=object)
        if trends:
            across = _draw_trends(axes[0], self.results, profiles)
        else:
            across = _draw_side_by_side(axes[0], self.results)
        style_axes(axes[0], across, self.label)
        if count == 1:
            (result,) = self.results.values()
            _draw_fit(axes[1], result)
            where = f", moved to {across} = {profiles[0].at:g}" if trends else ""
            style_axes(axes[1], self.label + where, "Share of coupons that are weaker, %")
        add_legend(axes, below=ax is None)
        return self


def _draw_side_by_side(ax: Any, results: Mapping[Hashable, BasisValue]) -> str:
    """Draw the conditions, or the batches of the only one, and return the name of that axis."""
    for slot, result in enumerate(results.values()):
        places = _draw_coupons(ax, slot, result)
    ticks, names, across = list(range(len(results))), list(results), "Condition"
    if len(results) == 1 and result._sample.batches:
        ticks, names, across = list(places), list(result._sample.batches), "Batch"
    elif names == [""]:
        across = ""
    ax.set_xticks(ticks, [str(name) for name in names], parse_math=False)
    ax.set_xlim(-0.5, len(results) - 0.5)
    ax.margins(y=0.14)
    return across


def _draw_trends(ax: Any, results: Mapping[Hashable, BasisValue], profiles: list[Profile]) -> str:
    """Draw each regression once. The values go in the legend, where they cover no coupon."""
    curves = [np.r_[profile.strengths, profile.bound].tobytes() for profile in profiles]
    distinct = list(dict.fromkeys(curves))
    for k, ((key, result), profile) in enumerate(zip(results.items(), profiles, strict=True)):
        colour = SERIES[distinct.index(curves[k]) % len(SERIES)]
        red = RED if len(distinct) == 1 else colour
        if k == curves.index(curves[k]):
            failure = f"Failure, moved to {profile.others}" if profile.others else "Failure"
            ax.scatter(profile.x, profile.strengths, s=14, color=colour, alpha=0.7, label=failure)
            if rows := list(result._outliers):
                ring = {"label": "Outlier, kept", "s": 90, "fc": "none", "ec": INK}
                ax.scatter(profile.x[rows], profile.strengths[rows], **ring)
            ax.plot(profile.grid, profile.mean, "--", color=colour, lw=1, label="Fitted mean")
            ax.plot(profile.grid, profile.bound, color=red, label=level_name(result))
        where = key or ", ".join(filter(None, [f"{profile.name} = {profile.at:g}", profile.others]))
        mark = {"marker": _MARKERS[k % len(_MARKERS)], "s": 60, "ec": INK, "zorder": 3}
        ax.scatter(profile.at, result.value, fc=red, label=f"{where}: {result.value:.5g}", **mark)
    return profiles[0].name


def _draw_coupons(ax: Any, slot: int, result: BasisValue) -> FloatArray:
    """Draw one condition with its batches side by side, and return their places."""
    values, run_out = result._sample.values, result._sample.run_out
    batches = list(result._sample.batches.values()) or [np.arange(values.size)]
    width = 0.8 / len(batches)
    places, x = slot - 0.4 + width * (np.arange(len(batches)) + 0.5), np.empty(values.size)
    for place, rows in zip(places, batches, strict=True):
        x[rows] = place + 0.4 * width * ((np.arange(rows.size) + 0.5) / rows.size - 0.5)
    moved = result.method.endswith("regression")
    failure = "Failure, moved along the trend" if moved else "Failure"
    marks = [
        (np.flatnonzero(~run_out), {"label": failure, "s": 14, "color": BLUE}),
        (np.flatnonzero(run_out), {"label": "Run-out", "s": 28, "color": ORANGE, "marker": "^"}),
        (np.array(result._outliers), {"label": "Outlier, kept", "s": 90, "fc": "none", "ec": INK}),
    ]
    for chosen, style in marks:
        if len(chosen):
            ax.scatter(x[chosen], values[chosen], **style)
    ax.plot([slot - 0.42, slot + 0.42], [result.value] * 2, color=RED, label=level_name(result))
    note = f"{result.value:.5g}\n{result.method.replace('_', ' ')}"
    below = {"xytext": (0, -6), "textcoords": "offset points", "ha": "center", "va": "top"}
    ax.annotate(note, (slot, min(result.value, values.min())), color=RED, fontsize=8, **below)
    return places


def _draw_fit(ax: Any, result: BasisValue) -> None:
    """A normal probability plot, with Kaplan-Meier positions so that run-outs count."""
    values, run_out = result._sample.values, result._sample.run_out
    curve = stats.ecdf(stats.CensoredData.right_censored(values, run_out)).cdf
    failures = np.unique(values[~run_out])
    shares = (curve.evaluate(failures) + curve.evaluate(np.nextafter(failures, -np.inf))) / 2
    ax.scatter(failures, special.ndtri(shares), s=14, color=BLUE)
    level = special.ndtri(1 - result.content)
    ax.plot(result.value, level, "D", color=RED)
    z = np.linspace(min(level, special.ndtri(shares[0])) - 0.3, max(-level, 2.4), 100)
    z = z[z < special.ndtri(shares[-1]) + 0.5]
    if (fitted := _distribution(result.parameters)) is not None:
        ax.plot(fitted.ppf(special.ndtr(z)), z, color=INK, linewidth=1, label="Fitted distribution")
    ax.set_yticks(special.ndtri(_PERCENTS / 100), [f"{percent:g}" for percent in _PERCENTS])
    ax.set_ylim(z[0], z[-1])


def _distribution(fit: Mapping[str, float]) -> Any:
    if "shape" in fit:
        return stats.weibull_min(fit["shape"], scale=fit["scale"])
    if "log_mean" in fit:
        return stats.lognorm(fit["log_std"], scale=np.exp(fit["log_mean"]))
    return stats.norm(fit["mean"], fit["std"]) if "mean" in fit else None
