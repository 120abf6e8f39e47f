"""The plot of an envelope."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from envelope.boundary.core import Boundary, Envelope, level_of
from envelope.plots._common import INK, add_legend, panel_axes, show_marks_whole, style_axes
from envelope.plots._envelope_drawing import Captions, draw_curve, draw_levels, draw_slice
from envelope.plots._envelope_views import Curve, Slice, Source, band_width, pf_curve, slices
from envelope.plots._levels import chosen_levels, level_text, level_words
from envelope.plots._panels import (
    axis_labels,
    checked_boundary,
    chosen_pairs,
    held_text,
    held_values,
    shown_box,
)
from surrogates.base._space import LoadSpace
from surrogates.base._validation import check_fraction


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
        self._layers, self._pf, self._texts = layers, pf, texts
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
        title = [captions.boundary] * several + [fixed] * bool(fixed)
        texts = _Texts([names[load] for load in whole.space.loads], "\n".join(title), captions)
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
                draw_levels(panel, views, self._pf)
            elif isinstance(view, Curve):
                draw_curve(panel, view, first.boundary, self._pf, captions)
            else:
                draw_slice(panel, view, first.boundary, self._pf, captions)
            show_marks_whole(panel)
            lines = [title] * bool(title)
            if isinstance(view, Curve):
                style_axes(panel, labels[0], "Probability of failure")
            else:
                style_axes(panel, *(labels[load] for load in view.plane.pair))
                lines += [held_text(labels, view.plane.pair, view.plane.held)] * (len(labels) > 2)
            if lines:
                panel.set_title("\n".join(lines), fontsize=9, color=INK, parse_math=False)
        add_legend(axes, below=ax is None)
        self.ax_ = axes[0] if count == 1 else np.array(axes)
        return self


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
    return Captions(
        f"After: {now}" if before is not None else now if curve else f"Envelope: {now}",
        f"Before: {promise(before)}" if before is not None else "",
        f"{100 * (band or 0):g}% confidence band" + ", by direction" * (level.scope == "envelope"),
        sorted({mode for view in views if view.modes is not None for mode in view.modes}),
    )


def _share_limits(ax: Any, views: Iterable[Curve | Slice]) -> None:
    """Show all of one panel's views."""
    limits = [v.plane.limits if isinstance(v, Slice) else v.loads[None, [0, -1]] for v in views]
    widest = np.column_stack([np.min(limits, axis=0)[:, 0], np.max(limits, axis=0)[:, 1]])
    ax.set(**dict(zip(("xlim", "ylim"), widest, strict=False)))
