"""The pictures of a result, as PNG.

A case is drawn on a slice only if it lies in that slice. Projected onto it, a failing case could
fall inside the boundary. So the slices pass through the governing case, and a bar chart shows the
worst cases whatever their direction.
"""

import io
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from envelope.boundary.core import Boundary, Envelope, Level, boundary_of, level_of
from envelope.elements._criteria import equivalent_stress
from envelope.plots._common import (
    BLUE,
    GREY,
    INK,
    RED,
    add_legend,
    label_points,
    panel_axes,
    style_axes,
)
from envelope.plots._condition import ConditionDisplay
from envelope.plots._envelope import OUTCOME_MARKS, EnvelopeDisplay, excluding
from envelope.plots._slices import OUTCOMES, Samples
from envelope.study.result._cases import Checked, Design
from envelope.study.result._record import Case, Result
from envelope.study.routes._fitted import Fitted
from envelope.study.routes._wording import reserve
from surrogates.base._typing import BoolArray, FloatArray

_BAND = 0.9
_NAMED_CASES, _MOST_TRENDS, _MOST_PANELS = 6, 6, 6
_MOST_LOCATIONS = 12_000
_MOST_MARKED = 200  # more cases than this in a panel are drawn as a crowd, behind the boundary
_CASE: dict[str, Any] = {"mec": INK, "mew": 0.6, "zorder": 8}
_CROWD: dict[str, Any] = {"ms": 2.5, "mew": 0, "alpha": 0.4, "zorder": 3.2}
_WIDEST_USE = 2.0  # the largest load shown, as a multiple of its tolerance
_VERDICT_MARKS = {"inside": ("s", INK), "unknown": ("v", GREY), "outside": ("^", RED)}
Marks = Mapping[str, tuple[BoolArray, str, str]]  # by label: which cases, a marker and a colour


def png(draw: Callable[[], Any]) -> bytes:
    """Draw a figure in the default style, since a user's own (TeX, say) could break the labels."""
    from matplotlib import pyplot as plt

    others, stream = set(plt.get_fignums()), io.BytesIO()
    try:
        with plt.style.context("default"):
            draw().savefig(stream, format="png", dpi=130, metadata={"Software": None})
    finally:
        for number in set(plt.get_fignums()) - others:
            plt.close(number)
    return stream.getvalue()


def envelope_png(fitted: Fitted, result: Result, design: Design | None) -> bytes:
    """Draw the envelope with its data and band, through the governing case if there is one."""
    envelope, row = fitted.envelope, design and design.governing_row
    through = {}
    if design and row is not None:
        point = design.whole.points([row])[0]
        through = slice_through(boundary_of(envelope), level_of(envelope), point)
    # Several levels of a condition are drawn without a band.
    one_level = through or not result.conditions or fitted.before is not None

    def draw() -> Any:
        band = _band(envelope) if one_level else None
        display = EnvelopeDisplay.from_estimator(
            envelope, before=fitted.before, band=band, labels=_labels(result), **through
        )
        if design and (through or result.is_flat):
            display = _with_design_loads(display, design.whole, row)
        return display.figure_

    return png(draw)


def other_figures(fitted: Fitted, result: Result, design: Design | None) -> dict[str, bytes]:
    """Draw what the plot of the envelope cannot show, under the names that the report uses."""
    envelope, boundary = fitted.envelope, boundary_of(fitted.envelope)
    drawings: dict[str, Callable[[], Any]] = {
        f"trend {condition.name}": partial(_trend, envelope, condition.name, _labels(result))
        for condition in result.conditions[:_MOST_TRENDS]
    }
    if boundary.space.width > 2 and (samples := Samples.of(boundary.tests)):
        drawings["tests"] = partial(_all_tests, boundary, level_of(envelope), samples)
    if design and (record := result.design_loads):
        if not result.is_flat:
            drawings["worst"] = partial(_worst_cases, record.worst)
        case, row = record.governing and record.governing.case, design.governing_row
        if row is not None and case and case.spot and case.spot.coordinates:
            drawings["location"] = partial(_location, design.limiting(row), row, record.spots)
    return {name: png(draw) for name, draw in drawings.items()}


def slice_through(boundary: Boundary, level: Level, point: FloatArray) -> dict[str, Any]:
    """The arguments that make each panel of an `EnvelopeDisplay` pass through a point."""
    space, names = boundary.space, boundary.space.load_names or ()
    conditions = {c.name: c.decoded(point[[c.column]])[0] for c in space.conditions}
    if len(names) < 3:
        return {"conditions": conditions}
    held = dict(zip(names, point[space.loads], strict=True))
    through: dict[str, Any] = {"conditions": conditions, "held": held}
    if len(names) > 4:  # too many pairs, so the load that matters most is in every panel
        without = np.tile(point, (len(names), 1))
        without[np.arange(len(names)), space.loads] = space.origin[space.loads]
        first, *others = np.argsort(-boundary.crossing(without, level).factor, kind="stable")
        through["pairs"] = [(names[first], names[other]) for other in others[:_MOST_PANELS]]
        del held[names[first]]
    return through


def draw_cases(
    display: EnvelopeDisplay,
    boundary: Boundary,
    points: FloatArray,
    ranked: Sequence[int],
    marks: Marks,
    names: Sequence[str],
) -> None:
    """Mark the cases that lie in each panel, which passes through the first of ``ranked``."""
    space, axes, labels = boundary.space, list(np.ravel(display.ax_)), []
    same = np.abs(points - points[ranked[0]]) <= 1e-9 * space.scale
    for ax, pair in zip(axes, display._pairs, strict=True):
        columns = space.loads[list(pair)]
        in_panel = np.delete(same, columns, axis=1).all(axis=1)
        flat = points[:, columns]
        _widen(ax, flat[in_panel])
        if len(pair) == 1:  # on a Pf curve, at a height that means nothing
            height = (ax.transAxes - ax.transData).transform((0, 0.72))[1]
            flat = np.insert(flat, 1, height, axis=1)
        many = in_panel.sum() > _MOST_MARKED
        named = np.asarray(ranked)[in_panel[ranked]][: 1 if many else _NAMED_CASES]
        marked = np.isin(np.arange(len(flat)), named) if many else in_panel
        for label, (chosen, marker, colour) in marks.items():
            if (chosen & in_panel).any():
                size = 8 if marker in "^v" else 5
                ax.plot(
                    *flat[chosen & marked].T, marker, color=colour, ms=size, label=label, **_CASE
                )
            if many:
                ax.plot(*flat[chosen & in_panel].T, marker, color=colour, **_CROWD)
        labels.append((ax, flat[named], [names[row][:20] for row in named]))
    display.figure_.legends.clear()
    add_legend(axes, below=True)
    label_points(labels, 4)


def _with_design_loads(
    display: EnvelopeDisplay, checked: Checked, governing: int | None
) -> EnvelopeDisplay:
    boundary, answers, points = (
        boundary_of(checked.fitted.envelope),
        checked.answers,
        checked.points(),
    )
    label = "Design load" if checked.factor == 1 else f"Design load × {checked.factor:g}"
    marks = {
        f"{label}, {verdict}": ((answers["verdict"] == verdict).to_numpy(), *mark)
        for verdict, mark in _VERDICT_MARKS.items()
    }
    order = np.lexsort([answers["reserve_factor"], answers.index != governing]).tolist()
    loads, factors = boundary.space.loads, answers["reserve_factor"].to_numpy()
    alike = np.delete(points == points[order[0]], loads, axis=1).all(axis=1)  # in their conditions
    failing = alike & (factors <= 1)
    display = excluding(display, points[failing][:, loads], factors[failing])
    draw_cases(display, boundary, points, order, marks, checked.names)
    return display


def _widen(ax: Any, points: FloatArray) -> None:
    limits = [(ax.get_xlim(), ax.set_xlim), (ax.get_ylim(), ax.set_ylim)]
    for values, ((low, high), set_limits) in zip(points.T, limits, strict=False):
        margin = 0.05 * np.ptp([low, high, values.min(), values.max()])
        set_limits(min(low, values.min() - margin), max(high, values.max() + margin))


def _band(envelope: Envelope) -> float | str:
    return "auto" if (envelope.confidence or 0) > 0.5 else _BAND


def _labels(result: Result) -> dict[str, str]:
    return {column.name: column.label for column in (*result.loads, *result.conditions)}


def _trend(envelope: Envelope, condition: str, labels: dict[str, str]) -> Any:
    band = _band(envelope)
    return ConditionDisplay.from_estimator(envelope, condition, band=band, labels=labels).figure_


def _all_tests(boundary: Boundary, level: Level, samples: Samples) -> Any:
    """A histogram of how far out towards the boundary every test or run lies."""
    figure, (ax,) = panel_axes(None, 1, (8.0, 1.9))
    used = 1 / boundary.crossing(samples.loads, level).factor.clip(1 / _WIDEST_USE)
    for outcome, (label, (_, colour)) in enumerate(zip(OUTCOMES, OUTCOME_MARKS, strict=True)):
        if len(own := used[samples.outcomes == outcome]):
            ax.hist(own, 50, range=(0, _WIDEST_USE), color=colour, alpha=0.6, label=label)
    ax.axvline(1, color=BLUE, linewidth=2.2, label="Envelope")
    style_axes(ax, "Load / tolerance in its direction (the last bar holds all beyond)", "Rows")
    ax.yaxis.get_major_locator().set_params(integer=True)
    add_legend([ax], below=False)
    return figure


def _worst_cases(cases: Sequence[Case]) -> Any:
    """A bar for each case's load, as a share of the tolerance in its own direction."""
    figure, (ax,) = panel_axes(None, 1, (8.0, 0.2 + 0.17 * len(cases)))
    used = [1 / max(case.reserve_factor, 1 / _WIDEST_USE) for case in cases]
    colours = [_VERDICT_MARKS[case.verdict][1] for case in cases]
    bars = ax.barh(range(len(cases)), used, 0.6, color=colours, alpha=0.8)
    notes = [f"{case.verdict}, {reserve(case.reserve_factor)}" for case in cases]
    ax.bar_label(bars, notes, padding=3, fontsize=8, bbox={"fc": "w", "lw": 0, "pad": 0.5})
    ax.set_yticks(range(len(cases)), [case.case[:24] for case in cases], parse_math=False)
    ax.axvline(1, color=BLUE, linewidth=2.2)
    ax.set(xlim=(0, 1.22 * max(*used, 1)), ylim=(len(cases) - 0.4, -0.6))
    style_axes(ax, "Factored load / tolerance in its direction", "")
    return figure


def _location(mode: Checked, row: int, cases: Sequence[Case]) -> Any:
    """Two views of every location, coloured by its stress under the governing case."""
    from matplotlib import pyplot as plt

    stress = mode.fitted.stress
    assert stress is not None
    assert stress.coordinates is not None
    model, placed = stress.model, np.flatnonzero(np.isfinite(stress.coordinates).all(axis=1))
    loads = mode.points([row])[:, boundary_of(mode.fitted.envelope).space.loads]
    loads = np.broadcast_to(loads, (len(placed), loads.shape[1]))
    values = equivalent_stress(model.unit_stresses, loads, placed, model.criterion)
    # An even share of a large model, counted from the highest stress, which is drawn last.
    order = np.argsort(-values)[:: 1 + len(values) // _MOST_LOCATIONS][::-1]
    points, values = stress.coordinates[placed[order]], values[order]

    extent = np.ptp(points, axis=0)
    along, *others = np.argsort(-extent, kind="stable")
    across = [axis for axis in others if extent[axis] > 1e-9 * extent[along]] or others[:1]
    heights = [np.clip(6 * extent[axis] / (extent[along] or 1), 0.7, 2.6) + 0.7 for axis in across]
    figure = plt.figure(figsize=(8.0, sum(heights)), layout="constrained")
    axes = figure.subplots(len(across), squeeze=False, height_ratios=heights)[:, 0]
    spots = {str(c.location): c.spot.coordinates for c in cases if c.spot and c.spot.coordinates}
    marked, size = np.array(list(spots.values())), np.clip(20_000 / len(points), 4, 40)
    for ax, axis in zip(axes, across, strict=True):
        dots = ax.scatter(*points[:, [along, axis]].T, size, values, cmap="viridis", linewidths=0)
        ax.plot(*marked[1:, [along, axis]].T, "o", ms=9, mfc="none", mec=INK)
        ax.plot(*marked[0, [along, axis]], "o", ms=14, mfc="none", mec=RED, mew=2)
        ax.margins(0.08, 0.25)
        ax.set_aspect("equal", "datalim")
        style_axes(ax, "xyz"[along], "xyz"[axis])
    scale = figure.colorbar(dots, ax=axes, shrink=0.9, aspect=8 * sum(heights))
    scale.set_label(f"Stress [{stress.unit[0]}]" if stress.unit[0] else "Stress", parse_math=False)
    names = [name[:30] for name in spots]
    label_points(
        [(ax, marked[:, [along, k]], names) for ax, k in zip(axes, across, strict=True)], 6
    )
    return figure
