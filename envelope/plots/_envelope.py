"""The plot of an envelope."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import combinations, cycle, product
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from envelope.boundary.core import Boundary, Envelope, Level, level_of
from envelope.names._spelling import name_key
from envelope.plots._common import (
    BAND_BLUE,
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PALE_BLUE,
    RED,
    SERIES,
    add_legend,
    axis_labels,
    checked_boundary,
    chosen_levels,
    chosen_pairs,
    held_text,
    held_values,
    level_text,
    level_words,
    panel_axes,
    show_marks_whole,
    shown_box,
    style_axes,
)
from envelope.plots._slices import (
    OUTCOMES,
    Curve,
    Outline,
    Samples,
    Slice,
    Source,
    band_width,
    pf_curve,
    slices,
)
from surrogates.base._space import LoadSpace
from surrogates.base._typing import BoolArray, FloatArray
from surrogates.base._validation import check_fraction

_BOUNDARY: dict[str, Any] = {"color": BLUE, "linewidth": 2.2, "zorder": 5}
_BEFORE: dict[str, Any] = {"color": INK, "linewidth": 1.3, "linestyle": (0, (5, 2.5)), "zorder": 4}
_BAND: dict[str, Any] = {"facecolor": BAND_BLUE, "alpha": 0.55, "linewidth": 0, "zorder": 1.2}
_DOTS: dict[str, Any] = {"linestyle": (0, (0.1, 2)), "dash_capstyle": "round"}
OUTCOME_MARKS = (("o", GREEN), ("x", RED), ("X", "#7a1f18"), ("P", GREY))  # one for each outcome
_MOST_TESTS = 600  # at several levels, more than this would hide the boundaries
_NO_EVIDENCE = "Evidence ends; no boundary found"


class Captions(NamedTuple):
    """The legend's words for the boundary, the earlier boundary, the band and the modes."""

    boundary: str
    before: str
    band: str
    modes: Sequence[str] = ()  # in the order of their colours


class _Layer(NamedTuple):
    """The panels of an envelope at one level of its conditions."""

    boundary: Boundary
    views: Sequence[Curve | Slice]
    label: str
    conditions: dict[str, Any]


class _Texts(NamedTuple):
    loads: list[str]
    title: str
    captions: Captions


class EnvelopeDisplay:
    """An envelope with its evidence: a Pf curve for one load, a plane for two, slices for more.

    Create it with :meth:`from_estimator`. The boundary drawn is the one that ``load_tolerance``
    gives. It is dotted where the evidence ends before a boundary is found, and coloured by the
    governing mode where there are several.

    Attributes
    ----------
    boundary_ : DataFrame
        The points drawn on the boundary: a column for each load and condition, ``boundary_found``
        and ``panel``.
    figure_ : matplotlib Figure
    ax_ : matplotlib Axes, or an array of them where there are several panels

    Examples
    --------
    >>> from envelope import EnvelopeDisplay
    >>> from envelope.datasets import Cantilever
    >>> envelope = Cantilever().true_envelope(pf=0.1)
    >>> EnvelopeDisplay.from_estimator(envelope, labels=["Px [N]", "Py [N]"]).ax_.get_xlabel()
    'Px [N]'
    """

    def __init__(self, layers: Sequence[_Layer], pf: float, texts: _Texts) -> None:
        self._layers, self._marked_pf, self._texts = layers, pf, texts
        self._pairs = [v.plane.pair if isinstance(v, Slice) else (0,) for v in layers[0].views]
        tables = [
            pd.DataFrame(view.boundary.loads, columns=layer.boundary.space.names).assign(
                **layer.conditions,
                boundary_found=view.boundary.found,
                panel=panel,
            )
            for layer in layers
            for panel, view in enumerate(layer.views)
        ]
        self.boundary_ = pd.concat(tables, ignore_index=True)

    @classmethod
    def from_estimator(
        cls,
        envelope: Envelope,
        *,
        before: Envelope | None = None,
        bounds: ArrayLike | None = None,
        band: float | str | None = "auto",
        contours: Sequence[float] | None = None,
        pairs: Sequence[Any] | None = None,
        held: Mapping[Any, float] | None = None,
        labels: Sequence[str] | Mapping[Any, str] | None = None,
        conditions: Mapping[Any, Any] | None = None,
        ax: Any = None,
    ) -> Self:
        """Compute and draw a fitted envelope. Loads are given by name or by position.

        Parameters
        ----------
        envelope : Envelope
        before : an envelope of the same loads, optional
            Drawn dashed, to show what a test gained.
        bounds : array of shape (d, 2), optional
            The range shown of each load. By default it holds the evidence and the boundary.
        band : float, "auto" or None
            The two-sided level of a confidence band on the true boundary: 0.9 runs from the
            boundary at ``confidence=0.95`` to that at 0.05. "auto" draws a band if the envelope
            has a ``confidence``, with the boundary as its inner edge. None leaves it out, and
            with it any bootstrap refits that only the band would need.
        contours : sequence of float, optional
            Other values of Pf to draw as thin lines, with two or more loads. By default 0.001
            and 0.5, in a plot of two loads that has neither a band nor ``before``.
        pairs : a pair of loads, or a sequence of pairs, optional
            The axes of each panel. By default every pair of up to four loads, and with more,
            six or so pairs that show each load.
        held : mapping from load to value, optional
            Where a load is held in the panels that do not show it. By default at the origin,
            or near its median if its samples all lie on one side of the origin.
        labels : sequence of str, or mapping from load to str, optional
            Axis labels, such as "Px [kN]". By default the loads' names.
        conditions : mapping from condition to one value or several, optional
            The levels at which to draw the envelope. By default the first condition is shown
            across its tested range, and any others are held at the median test's value.
        ax : matplotlib Axes, or one for each panel, optional

        Returns
        -------
        EnvelopeDisplay
        """
        whole, level = checked_boundary(envelope, "envelope"), level_of(envelope)
        rows = chosen_levels(whole, conditions or {}, vary=before is None)
        several, n_loads = len(rows) > 1, len(whole.space.loads)
        if several and (before is not None or contours or band not in ("auto", None)):
            raise ValueError("before, band and contours need conditions to name one level.")
        if n_loads == 1 and (pairs is not None or held or contours):
            raise ValueError("pairs, held and contours need two or more loads; there is one.")
        box = None if bounds is None else shown_box(bounds, n_loads)
        width = None if several else band_width(band, level.confidence)
        plain = n_loads == 2 and not (width or several or before is not None)
        names, varying = axis_labels(labels, whole.space), np.ptp(rows, axis=0) > 0

        layers, earlier = [], None
        for codes in rows:
            boundary = whole.at(codes)
            space, source = boundary.space, Source(boundary, level, np.arange(n_loads))
            values = {
                c.name: c.decoded(codes[[k]])[0] for k, c in enumerate(whole.space.conditions)
            }
            earlier = None if before is None else _before(before, space, values)
            views: Sequence[Curve | Slice]
            if n_loads == 1:
                views = [pf_curve(source, earlier, box, width)]
            else:
                chosen = chosen_pairs(pairs, space, held or {})
                _check_axes(ax, len(chosen))
                tested = whole.tests.points
                tested = None if tested is None else tested[:, whole.space.loads]
                centre = held_values(held or {}, space, tested, chosen)
                others = _contours(contours, plain, level.pf)
                views = slices(source, earlier, box, width, others, chosen, centre)
            label = level_text(whole.space.conditions, codes, names, varying)
            layers.append(_Layer(boundary, views, label, values))
        captions = _captions(source, earlier, width, layers[0].views)
        fixed = level_text(whole.space.conditions, rows[0], names, ~varying)
        title = f"{captions.boundary}\n{fixed}".strip() if several else fixed
        texts = _Texts([names[load] for load in whole.space.loads], title, captions)
        return cls(layers, level.pf, texts).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw again, without computing again.

        Parameters
        ----------
        ax : matplotlib Axes, or one for each panel, optional

        Returns
        -------
        EnvelopeDisplay
        """
        (first, *others), (labels, title, captions) = self._layers, self._texts
        count = len(first.views)
        # A page shrinks a figure that is wider than about 8 inches, and its text with it.
        size = (6.6, 4.0) if len(labels) == 1 else (6.6, 5.4)
        size = {1: size, 2: (3.7, 3.4), 4: (3.7, 2.8)}.get(count, (2.75, 2.7))
        self.figure_, axes = panel_axes(ax, count, size)
        if title and count > 1 and ax is None:
            self.figure_.suptitle(title, fontsize=9, color=INK, parse_math=False)
            title = ""
        for index, (panel, view) in enumerate(zip(axes, first.views, strict=True)):
            if others:
                views = {layer.label: layer.views[index] for layer in self._layers}
                _share_limits(panel, views.values())
                draw_levels(panel, views, self._marked_pf)
            elif isinstance(view, Curve):
                draw_curve(panel, view, first.boundary, self._marked_pf, captions)
            else:
                draw_slice(panel, view, first.boundary, self._marked_pf, captions)
            show_marks_whole(panel)
            lines = [title] if title else []
            if isinstance(view, Curve):
                style_axes(panel, labels[0], "Probability of failure")
            else:
                style_axes(panel, *(labels[load] for load in view.plane.pair))
                if len(labels) > 2:
                    lines.append(held_text(labels, view.plane.pair, view.plane.held))
            if lines:
                panel.set_title("\n".join(lines), fontsize=9, color=INK, parse_math=False)
        add_legend(axes, below=ax is None)
        self.ax_ = axes[0] if count == 1 else np.array(axes)
        return self


def excluding(display: EnvelopeDisplay, loads: FloatArray, factors: FloatArray) -> EnvelopeDisplay:
    """Return a display of one level whose boundary encloses none of these loads that fail."""
    (layer,) = display._layers
    views = [
        view.without(loads, factors) if isinstance(view, Slice) else view for view in layer.views
    ]
    if all(map(operator.is_, views, layer.views)):
        return display
    return EnvelopeDisplay([layer._replace(views=views)], display._marked_pf, display._texts).plot()


def overlaid(
    parts: Mapping[str, tuple[Boundary, Level, FloatArray]],
    pairs: Sequence[tuple[str, str]] | None,
    label: Callable[[str], str],
) -> EnvelopeDisplay:
    """Draw several boundaries of the same loads, each at its own level and through its own point.

    ``pairs`` and ``label`` take the names that the first of them has for the loads.
    """
    layers, names = [], next(iter(parts.values()))[0].space.load_names or ()
    for part, (whole, level, point) in parts.items():
        boundary = whole.at(point[[condition.column for condition in whole.space.conditions]])
        source = Source(boundary, level, np.arange(len(names)))
        own = [name_key(name) for name in boundary.space.names or ()]
        chosen = [
            (own.index(name_key(x)), own.index(name_key(y)))
            for x, y in pairs or combinations(names, 2)
        ]
        views: Sequence[Curve | Slice]
        if chosen:
            views = slices(source, None, None, None, (), chosen, point[whole.space.loads])
        else:
            views = [pf_curve(source, None, None, None)]
        layers.append(_Layer(boundary, views, part, {}))
    texts = _Texts([label(name) for name in names], "", Captions("", "", ""))
    return EnvelopeDisplay(layers, min(level.pf for _, level, _ in parts.values()), texts).plot()


def _check_axes(ax: Any, count: int) -> None:
    if ax is not None and np.size(ax) != count:
        raise ValueError(
            f"This plot has {count} panel(s), but ax holds {np.size(ax)}. "
            "Choose the panels with pairs, as in pairs=(0, 1), or leave ax out."
        )


def _before(before: Envelope, space: LoadSpace, conditions: Mapping[str, Any]) -> Source:
    """The earlier envelope at the same conditions, with its loads matched to those plotted."""
    whole = checked_boundary(before, "before")
    shared = {c.name: conditions[c.name] for c in whole.space.conditions if c.name in conditions}
    boundary = whole.at(chosen_levels(whole, shared, vary=False)[0])
    own, order = boundary.space, np.arange(space.width)
    by_name = own.names and space.names
    if sorted(own.names or ()) != sorted(space.names or ()) if by_name else own.width != len(order):
        raise ValueError(
            f"before must have the same loads as the envelope, {space.names or space.width}; "
            f"it has {own.names or own.width}."
        )
    if own.names and space.names:
        order = np.array([space.names.index(name) for name in own.names])
    return Source(boundary, level_of(before), order)


def _contours(given: Sequence[float] | None, plain: bool, pf: float) -> list[float]:
    values = ((0.001, 0.5) if plain else ()) if given is None else given
    return sorted({check_fraction(value, "contours") for value in values} - {pf})


def _captions(
    source: Source, before: Source | None, band: float | None, views: Sequence[Curve | Slice]
) -> Captions:
    curve = isinstance(views[0], Curve)

    def promise(of: Source) -> str:
        return f"Pf{of.level.sureness}" if curve else level_words(of.boundary, of.level)

    now, level = promise(source), source.level
    band_name = f"{100 * (band or 0):g}% confidence band"
    return Captions(
        f"After: {now}" if before is not None else now if curve else f"Envelope: {now}",
        f"Before: {promise(before)}" if before is not None else "",
        f"{band_name}, by direction" if level.scope == "envelope" else band_name,
        sorted({mode for view in views if view.modes is not None for mode in view.modes}),
    )


def _share_limits(ax: Any, views: Iterable[Curve | Slice]) -> None:
    """Show all of one panel's views."""
    limits = [v.plane.limits if isinstance(v, Slice) else v.loads[None, [0, -1]] for v in views]
    widest = np.column_stack([np.min(limits, axis=0)[:, 0], np.max(limits, axis=0)[:, 1]])
    ax.set(**dict(zip(("xlim", "ylim"), widest, strict=False)))


def draw_slice(ax: Any, view: Slice, boundary: Boundary, pf: float, captions: Captions) -> None:
    """Draw one panel of two loads."""
    pair, limits = list(view.plane.pair), view.plane.limits
    projected = len(boundary.space.origin) > 2
    ax.set(xlim=limits[0], ylim=limits[1])

    def flat(outline: Outline) -> FloatArray:
        """Points in the plane, with those far out of view drawn in along their rays."""
        rays = outline.loads[:, pair] - outline.centre[pair]
        views_away = np.abs(rays / np.ptp(limits, axis=1)).max(axis=1, keepdims=True)
        far = outline.centre[pair] + rays * 1e3 / np.maximum(views_away, 1e3)
        return np.where(views_away > 1e3, far, outline.loads[:, pair])

    def closed(outline: Outline) -> FloatArray:
        return np.vstack([outline.centre[pair], flat(outline), outline.centre[pair]])

    if len(view.boundary.loads):
        # The modes' colours cover the line, so the legend then knows the envelope by its shade.
        shade = captions.boundary if captions.modes else "_nolegend_"
        edge = "_nolegend_" if captions.modes else captions.boundary
        ax.fill(*closed(view.boundary).T, facecolor=PALE_BLUE, linewidth=0, zorder=0.4, label=shade)
        draw_outline(ax, flat(view.boundary), view.boundary.found, edge)
        _draw_modes(ax, flat(view.boundary), view, captions.modes)
    else:
        note = "No safe load in this slice" if projected else "No safe load"
        box = {"facecolor": "white", "edgecolor": RED, "boxstyle": "round,pad=0.4"}
        ax.text(0.5, 0.8, note, transform=ax.transAxes, ha="center", color=RED, bbox=box, zorder=9)
    if view.before is not None and len(view.before.loads):
        draw_outline(ax, flat(view.before), view.before.found, captions.before, _BEFORE)
    if view.band is not None:
        ring = np.vstack([closed(view.band[1]), closed(view.band[0])[::-1]])
        ax.fill(*ring.T, label=captions.band, **_BAND)
    for rank, (level, outline) in enumerate(view.contours.items()):
        _draw_contour(ax, flat(outline), outline.found, level, outward=level > pf, rank=rank)
    if view.samples is not None:
        note = ", near the slice" if projected else ""
        draw_samples(ax, view.samples.loads[:, pair], view.samples, note)
    for path in boundary.tests.load_paths:
        label = "Element test (projected)" if projected else "Element test"
        line = np.vstack([boundary.space.origin, path])[:, pair]
        marked = list(range(1, len(line))) if len(path) <= 12 else [len(path)]
        style = {"marker": "D", "markersize": 5, "markeredgecolor": "white", "markevery": marked}
        ax.plot(*line.T, color=ORANGE, linewidth=1.6, label=label, zorder=6, **style)
    if np.array_equal(view.plane.held, boundary.space.origin):
        label = "Preload" if boundary.space.origin.any() else "_nolegend_"
        ax.plot(*boundary.space.origin[pair], "+", color=INK, markersize=9, zorder=7, label=label)
    ax.locator_params("x", nbins=4 if projected else 8)
    ax.locator_params("y", nbins=6 if projected else 8)
    ax.ticklabel_format(scilimits=(-3, 5))


def draw_curve(ax: Any, view: Curve, boundary: Boundary, pf: float, captions: Captions) -> None:
    """Draw Pf against the only load, on a log scale where ``pf`` would be lost on a linear one."""
    ax.set_xlim(view.loads[0], view.loads[-1])
    floor = _frame_pf(ax, pf)

    def visible(probability: FloatArray) -> FloatArray:
        return np.maximum(probability, floor / 100)

    def line(probability: FloatArray, ends: Outline, label: str, style: dict[str, Any]) -> None:
        points = np.column_stack([view.loads, visible(probability)])
        draw_outline(ax, points, _supported(view, ends), label, style)

    line(view.probability, view.boundary, captions.boundary, _BOUNDARY)
    if view.before is not None:
        line(*view.before, captions.before, _BEFORE)
    if view.band is not None:
        ax.fill_between(view.loads, *map(visible, view.band), label=captions.band, **_BAND)
    origin, ends = boundary.space.origin[0], view.boundary.loads[:, 0]
    ax.axvspan(min(origin, *ends), max(origin, *ends), color=PALE_BLUE, linewidth=0, zorder=0.4)
    for side, (end, found) in enumerate(zip(ends, view.boundary.found, strict=True)):
        if found and view.loads[0] <= end <= view.loads[-1]:
            label = f"Load tolerance at Pf = {pf:g}"
            ax.plot(end, pf, "o", color=BLUE, markeredgecolor="white", ms=8, zorder=8, label=label)
            size = f"{end:.4g}" if not 1e4 <= abs(end) < 1e9 else f"{end:.0f}"
            ax.annotate(
                size if view.modes is None else f"{size}\n{view.modes[side]}",
                (end, pf),
                xytext=(-8 if end > origin else 8, 6),
                textcoords="offset points",
                ha="right" if end > origin else "left",
                color=BLUE,
                fontweight="bold",
                parse_math=False,
                zorder=8,
            )
    if view.samples is not None:
        points = _on_the_frame(view.samples)
        draw_samples(ax, points, view.samples, "", transform=ax.get_xaxis_transform())
    if boundary.tests.load_paths:
        tests = np.concatenate(boundary.tests.load_paths)[:, 0]
        style = {"color": ORANGE, "markersize": 5, "transform": ax.get_xaxis_transform()}
        ax.plot(tests, np.full(len(tests), 0.025), "D", label="Element test", **style)


def draw_levels(ax: Any, views: Mapping[str, Curve | Slice], pf: float) -> None:
    """Draw one panel's boundary at several levels of the conditions, each with its own tests."""
    crowded = sum(view.samples.total for view in views.values() if view.samples) > _MOST_TESTS
    lines: list[dict[str, Any]] = [
        {"color": colour, "linewidth": 1.8, "linestyle": dashes}
        for dashes, colour in product(("-", "--", "-."), SERIES)
    ]
    for label, line in zip(views, cycle(lines), strict=False):
        ax.plot([], [], label=label, **line)
    for view, line in zip(views.values(), cycle(lines), strict=False):
        style, colour, placement = _BOUNDARY | line, line["color"], {}
        if isinstance(view, Slice):
            pair = list(view.plane.pair)
            points, found = view.boundary.loads[:, pair], view.boundary.found
            tests = view.samples and view.samples.loads[:, pair]
        else:
            points, found = np.column_stack([view.loads, view.probability]), _supported(view)
            tests = view.samples and _on_the_frame(view.samples)
            placement = {"transform": ax.get_xaxis_transform()}
        draw_outline(ax, points, found, "_nolegend_", style)
        if view.samples is not None and tests is not None and not crowded:
            draw_samples(ax, tests, view.samples, "", colour, **placement)
    if isinstance(view, Curve):
        _frame_pf(ax, pf)


def _frame_pf(ax: Any, pf: float) -> float:
    """Mark ``pf``, on a log scale if a linear one would lose it; return the least Pf shown."""
    floor = pf / 100 if pf < 0.05 else 0.0
    if floor:
        ax.set(yscale="log", ylim=(floor, floor**-0.06))
    else:
        ax.set_ylim(-0.06, 1.06)
    ax.axhline(pf, color=GREY, linewidth=0.8, zorder=2)
    return floor


def _supported(view: Curve, ends: Outline | None = None) -> BoolArray:
    """Which loads of a curve lie short of where the evidence ends."""
    ends, supported = ends or view.boundary, np.ones(len(view.loads), dtype=bool)
    for end in ends.loads[~ends.found, 0]:
        supported &= (view.loads - end) * np.sign(end - ends.centre[0]) <= 0
    return supported


def _on_the_frame(samples: Samples) -> FloatArray:
    """Survivors along the bottom of a Pf curve's axes, and all others along the top."""
    return np.column_stack([samples.loads[:, 0], np.where(samples.outcomes, 0.975, 0.025)])


def _draw_modes(ax: Any, points: FloatArray, view: Slice, names: Sequence[str]) -> None:
    """Colour each stretch of the boundary by the mode that governs it."""
    for name, colour in zip(names, cycle(SERIES[1:]), strict=False):
        governs = (view.modes == name) & view.boundary.found
        if governs.any():
            stretch = np.where((governs | np.r_[False, governs[:-1]])[:, None], points, np.nan)
            ax.plot(*stretch.T, color=colour, linewidth=2.6, zorder=5.5, label=f"Mode: {name}")


def draw_outline(
    ax: Any, points: FloatArray, found: BoolArray, label: str, style: dict[str, Any] = _BOUNDARY
) -> None:
    """A full line between points that are both found, and dots elsewhere."""
    if found.any():
        ax.plot(*np.where(found[:, None], points, np.nan).T, label=label, **style)
    beside = ~found | np.r_[~found[1:], False] | np.r_[False, ~found[:-1]]
    if (np.abs(_view_position(ax, points[beside]) - 0.5) < 2).all(axis=1).any():
        name = "Before: evidence ends" if style is _BEFORE else _NO_EVIDENCE
        ax.plot(*np.where(beside[:, None], points, np.nan).T, label=name, **style | _DOTS)


def _draw_contour(
    ax: Any, points: FloatArray, found: BoolArray, level: float, *, outward: bool, rank: int
) -> None:
    """A thin line, with its label on the side away from the envelope's own boundary."""
    ax.plot(*np.where(found[:, None], points, np.nan).T, color=GREY, linewidth=0.8, zorder=3.5)
    position = _view_position(ax, points)
    spots = np.flatnonzero(found & (np.abs(position - 0.5) < 0.44).all(axis=1))
    if spots.size:
        spot = spots[int(spots.size * ((0.3 + 0.11 * rank) % 1))]
        along = np.gradient(position, axis=0)[spot]  # outlines run anticlockwise
        away = np.array([along[1], -along[0]]) / (np.hypot(*along) or 1) * (1 if outward else -1)
        ax.annotate(
            f"Pf {level:g}",
            points[spot],
            xytext=away * (20, 7),
            textcoords="offset points",
            bbox={"facecolor": "white", "linewidth": 0, "boxstyle": "round,pad=0.15", "alpha": 0.8},
            ha="center",
            va="center",
            fontsize=8,
            color=INK,
            zorder=4.5,
        )


def _view_position(ax: Any, points: FloatArray) -> FloatArray:
    """Points as shares of the axes' width and height."""
    limits = np.array([ax.get_xlim(), ax.get_ylim()])
    return (points - limits[:, 0]) / np.ptp(limits, axis=1)


def draw_samples(
    ax: Any, points: FloatArray, samples: Samples, note: str, colour: str = "", **placement: Any
) -> None:
    """Draw each outcome with its own mark. ``note`` follows their names in the legend.

    With a ``colour``, all the marks have it, and the legend shows them in grey.
    """
    many = len(points) > 400
    if samples.total > len(points):
        note += " (thinned)"
    for outcome, (name, (marker, own)) in enumerate(zip(OUTCOMES, OUTCOME_MARKS, strict=True)):
        if not len(chosen := points[samples.outcomes == outcome]):
            continue
        style = {"ms": 3 if many else 4.5, "mew": 0.6 if many else 1.0, "zorder": 3}
        if marker == "o":
            style["mew"] = 0
        elif marker != "x":  # a run that gave no value
            style |= {"ms": 5 if many else 7, "mew": 0.5, "zorder": 6}
        label = "_nolegend_" if colour else name + note
        faint = {"alpha": 0.55 if many else 0.85, "rasterized": many}
        ax.plot(*chosen.T, marker, color=colour or own, label=label, **style, **faint, **placement)
        if colour:
            ax.plot([], [], marker, color=GREY, label=name, **style)
