"""The pictures of a result, as PNG: the envelope, and its data where slices cannot show them."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from envelope.boundary.core import Envelope, boundary_of, level_of
from envelope.plots._common import BLUE, GREEN, GREY, INK, RED, add_legend, panel_axes, style_axes
from envelope.plots._condition import ConditionDisplay
from envelope.plots._envelope import EnvelopeDisplay
from envelope.study.result._formats import Results, labels
from envelope.study.routes._fitted import Fitted
from surrogates.base._typing import FloatArray

_BAND = 0.9
_NAMED_CASES = 6
_MOST_TRENDS = 6
_WIDEST_USE = 2.0
_MARKS = {"inside": ("s", INK), "outside": ("^", RED), "unknown": ("v", GREY)}


class Figure(NamedTuple):
    """A picture that only the report holds."""

    png: bytes
    description: str
    caption: str


def envelope_png(fitted: Fitted, results: Results) -> bytes:
    """Draw the envelope with its data and band, and the design loads if there are any."""
    envelope = fitted.envelope
    # Several levels of a condition are drawn without a band, unless the tests' gain is shown.
    one_level = not results["conditions"] or fitted.before is not None
    with _drawing():
        display = EnvelopeDisplay.from_estimator(
            envelope,
            before=fitted.before,
            band=_band(envelope) if one_level else None,
            labels=_labels(results),
        )
        if results["design_loads"]:
            _draw_design_loads(display, results)
        return _png(display.figure_)


def other_figures(fitted: Fitted, results: Results) -> list[Figure]:
    """Draw what the plot of the envelope cannot show."""
    names = [condition["name"] for condition in results["conditions"][:_MOST_TRENDS]]
    trends = [_trend(fitted.envelope, name, _labels(results)) for name in names]
    return trends + _all_the_data(fitted.envelope)


def _band(envelope: Envelope) -> float | str:
    return "auto" if (envelope.confidence or 0) > 0.5 else _BAND


def _trend(envelope: Envelope, condition: str, labels: dict[str, str]) -> Figure:
    with _drawing():
        display = ConditionDisplay.from_estimator(
            envelope, condition, band=_band(envelope), labels=labels
        )
        description = f"The tolerance against {condition}"
        caption = f"{description}. The band shows where the true one may lie."
        return Figure(_png(display.figure_), description, caption)


def _labels(results: Results) -> dict[str, str]:
    names = [column["name"] for column in (*results["loads"], *results["conditions"])]
    return dict(zip(names, [*labels(results), *labels(results, "conditions")], strict=True))


def _all_the_data(envelope: Envelope) -> list[Figure]:
    """With three or more columns, draw how far out towards the boundary every sample lies."""
    boundary = boundary_of(envelope)
    tests = boundary.tests
    if boundary.space.width < 3 or tests.points is None or tests.failed is None:
        return []
    factor = boundary.crossing(tests.points, level_of(envelope)).factor
    used = 1 / factor.clip(1 / _WIDEST_USE)
    with _drawing():
        figure, (ax,) = panel_axes(None, 1, (9.0, 2.0))
        for rows, label, color in (
            (~tests.failed, "Survived", GREEN),
            (tests.failed, "Failed", RED),
        ):
            if rows.any():
                ax.hist(used[rows], 50, (0, _WIDEST_USE), color=color, alpha=0.6, label=label)
        ax.axvline(1, color=BLUE, linewidth=2.2, label="Envelope")
        style_axes(ax, "Load / tolerance in its direction (the last bar holds all beyond)", "Rows")
        ax.yaxis.get_major_locator().set_params(integer=True)
        add_legend([ax], below=False)
        description = "A histogram of each sample's load as a share of its tolerance"
        caption = "All the data at once. Those left of the line are inside the envelope."
        return [Figure(_png(figure), description, caption)]


@contextmanager
def _drawing() -> Iterator[None]:
    """Draw in the default style, since a user's own (TeX, say) could break the labels."""
    from matplotlib import pyplot as plt

    others = set(plt.get_fignums())
    try:
        with plt.style.context("default"):
            yield
    finally:
        for number in set(plt.get_fignums()) - others:
            plt.close(number)


def _png(figure: Any) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=130, metadata={"Software": None})
    return stream.getvalue()


def _draw_design_loads(display: EnvelopeDisplay, results: Results) -> None:
    """On a slice, or at other conditions, a case outside can fall inside: its mark tells."""
    design, origin = results["design_loads"], np.array(results["origin"])
    cases, axes = design["worst"], list(np.ravel(display.ax_))
    loads = origin + design["factor"] * (np.array([case["loads"] for case in cases]) - origin)
    label = "Design load" if len(cases) == sum(design["counts"].values()) else "Worst design loads"
    label += f" × {design['factor']:g}" * (design["factor"] != 1)
    label += " (projected)" * (len(origin) > 2)
    verdicts = np.array([case["verdict"] for case in cases])
    named = cases if len(cases) <= _NAMED_CASES and len(axes) == 1 else cases[:1]
    for ax, pair in zip(axes, display._pairs, strict=True):
        points = loads[:, list(pair)]
        _widen(ax, points)
        for verdict, (marker, color) in _MARKS.items():
            chosen, style = points[verdicts == verdict], {"color": color, "zorder": 8}
            style["label"] = f"{label}, {verdict}"
            if len(pair) == 1:
                for load in chosen[:, 0]:
                    ax.axvline(load, linewidth=0.9, linestyle="-.", **style)
            elif len(chosen):
                ax.plot(*chosen.T, marker, markersize=5 if marker == "s" else 7, mec="w", **style)
        for case, point in zip(named if len(pair) > 1 else (), points, strict=False):
            side = 1 if point[0] < np.mean(ax.get_xlim()) else -1
            place = {"xytext": (5 * side, 3), "textcoords": "offset points", "zorder": 9}
            place["ha"] = "left" if side > 0 else "right"
            ax.annotate(case["case"][:20], tuple(point), fontsize=8, parse_math=False, **place)
    display.figure_.legends.clear()
    add_legend(axes, below=True)


def _widen(ax: Any, points: FloatArray) -> None:
    limits = [(ax.get_xlim(), ax.set_xlim), (ax.get_ylim(), ax.set_ylim)]
    for values, ((low, high), set_limits) in zip(points.T, limits, strict=False):
        margin = 0.04 * (high - low)
        set_limits(min(low, values.min() - margin), max(high, values.max() + margin))
