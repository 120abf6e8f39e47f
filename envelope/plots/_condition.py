"""The plot of a load tolerance against a condition."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from envelope.boundary.core import Boundary, Envelope, Level, level_of
from envelope.plots._common import (
    BAND_BLUE,
    BLUE,
    INK,
    add_legend,
    axis_labels,
    checked_boundary,
    chosen_levels,
    condition_of,
    level_text,
    level_words,
    panel_axes,
    style_axes,
)
from envelope.plots._envelope import draw_outline, draw_samples
from envelope.plots._slices import Samples, band_levels, band_width
from surrogates.base._columns import check_loads, named_in_order
from surrogates.base._conditions import Condition
from surrogates.base._typing import BoolArray, FloatArray

_POINTS = 61
_FURTHEST = 4.0  # a test beyond this multiple of its tolerance would squash the picture


class _Trend(NamedTuple):
    """Tolerances along one ray, as its leading load, at each value of the condition."""

    condition: Condition
    values: FloatArray
    tolerance: FloatArray
    found: BoolArray
    band: list[FloatArray]
    samples: Samples | None  # as (condition, leading load)
    moved: bool  # whether samples were carried over from other rays or conditions


class _Texts(NamedTuple):
    x: str
    y: str
    title: str
    boundary: str
    band: str


class ConditionDisplay:
    """The load tolerance in one direction against a condition, with its band and the tests.

    Create it with :meth:`from_estimator`. A test that was made in another direction, or at other
    values of the other conditions, is drawn at the same share of the tolerance that it had there.

    Attributes
    ----------
    boundary_ : DataFrame
        The points drawn on the boundary: a column for each load and condition, and
        ``boundary_found``.
    figure_ : matplotlib Figure
    ax_ : matplotlib Axes

    Examples
    --------
    >>> import pandas as pd
    >>> from envelope import ConditionDisplay, FailurePointEnvelope
    >>> broke_at = [102, 97, 105, 99, 91, 88, 95, 92, 80, 84, 77, 82]
    >>> tests = pd.DataFrame({"load": broke_at, "T": [20] * 4 + [60] * 4 + [100] * 4})
    >>> envelope = FailurePointEnvelope(confidence=0.95, conditions=["T"]).fit(tests)
    >>> ConditionDisplay.from_estimator(envelope).ax_.get_xlabel()
    'T'
    """

    def __init__(self, trend: _Trend, texts: _Texts, boundary: pd.DataFrame) -> None:
        self._trend, self._texts, self.boundary_ = trend, texts, boundary

    @classmethod
    def from_estimator(
        cls,
        envelope: Envelope,
        condition: Any = None,
        *,
        direction: ArrayLike | Mapping[str, float] | None = None,
        conditions: Mapping[Any, Any] | None = None,
        band: float | str | None = "auto",
        labels: Sequence[str] | Mapping[Any, str] | None = None,
        ax: Any = None,
    ) -> Self:
        """Compute and draw it.

        Parameters
        ----------
        envelope : Envelope
            A fitted one that has conditions.
        condition : str or int, optional
            The name or position of the condition to vary. By default the first.
        direction : array-like of shape (n_loads,) or mapping, optional
            Any load on the ray to show, without conditions. By default the first load alone, or
            where that was not tested, the direction of a typical test.
        conditions : mapping from condition to value, optional
            Where the other conditions are held. By default at the median test's value.
        band, labels, ax
            As for `EnvelopeDisplay`.

        Returns
        -------
        ConditionDisplay
        """
        boundary, level = checked_boundary(envelope, "envelope"), level_of(envelope)
        space = boundary.space
        if not space.conditions:
            raise ValueError("This envelope has no conditions. Name them when it is made.")
        varied = space.conditions[0]
        if condition is not None:
            varied = condition_of(space, condition, "condition")
        held, *more = chosen_levels(boundary, conditions or {}, vary=False)
        if more:
            raise ValueError("conditions must hold each of the other conditions at one value.")
        point = space.origin.copy()
        point[[each.column for each in space.conditions]] = held
        point[space.loads] = _direction(boundary, level, point, direction)

        width = band_width(band, level.confidence)
        lead = space.loads[np.abs(space.rays(point[None])[0] / space.scale[space.loads]).argmax()]
        trend, edge = _trend(boundary, level, point, varied, lead, width)
        names = axis_labels(labels, space)
        others = [each is not varied for each in space.conditions]
        ray = ", ".join(f"{names[load]} = {point[load]:.3g}" for load in space.loads)
        title = [f"On the ray through {ray}" if len(space.loads) > 1 else ""]
        title.append(level_text(space.conditions, held, names, others))
        texts = _Texts(
            names[varied.column],
            names[lead],
            "\n".join(filter(None, title)),
            f"Tolerance: {level_words(boundary, level)}",
            f"{100 * (width or 0):g}% confidence band",
        )
        table = pd.DataFrame(space.table(edge)).assign(boundary_found=trend.found)
        return cls(trend, texts, table).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw again, without computing again, on new axes or on ``ax``."""
        self.figure_, (panel,) = panel_axes(ax, 1, (6.6, 4.2))
        trend, texts = self._trend, self._texts
        if trend.samples is not None:
            note = ", at their share of the tolerance" if trend.moved else ""
            draw_samples(panel, trend.samples.loads, trend.samples, note)
        if trend.condition.words is None:
            _draw_line(panel, trend, texts)
        else:
            _draw_levels(panel, trend, texts)
        style_axes(panel, texts.x, texts.y)
        panel.set_title(texts.title, fontsize=9, color=INK, parse_math=False)
        add_legend([panel], below=ax is None)
        self.ax_ = panel
        return self


def _direction(boundary: Boundary, level: Level, start: FloatArray, given: Any) -> FloatArray:
    """The loads of a point on the ray to show."""
    space, tests = boundary.space, boundary.tests
    origin, scale = space.origin[space.loads], space.scale[space.loads]
    if given is not None:
        loads = check_loads(named_in_order(given, space.load_names), len(origin))
        if len(loads) > 1 or np.array_equal(loads[0], origin):
            raise ValueError("direction must be one load, other than the origin.")
        return loads[0]
    rays = np.outer([1, -1], np.eye(len(origin))[0] * scale)
    if tests.points is not None and len(tested := space.rays(tests.points)):
        likeness = (tested / scale) @ np.mean(tested / scale, axis=0)
        rays = np.vstack([rays, tested[likeness.argmax()]])
    points = np.tile(start, (len(rays), 1))
    points[:, space.loads] += rays
    return origin + rays[boundary.crossing(points, level).found.argmax()]


def _trend(
    boundary: Boundary,
    level: Level,
    point: FloatArray,
    condition: Condition,
    lead: int,
    band: float | None,
) -> tuple[_Trend, FloatArray]:
    """The plot's numbers, and the points of its boundary."""
    space, tests = boundary.space, boundary.tests

    def on_ray(values: FloatArray) -> FloatArray:
        points = np.tile(point, (len(values), 1))
        points[:, condition.column] = values
        return points

    values = condition.tested
    if condition.words is None:
        values = np.linspace(values[0], values[-1], _POINTS)
    points = on_ray(values)
    factor, found = boundary.crossing(points, level)
    edges = [boundary.crossing(points, each).factor for each in band_levels(level, band)]
    samples, moved = Samples.of(tests), False
    if samples is not None:
        samples = samples.where(np.ones(samples.total, dtype=bool))
        there, here = samples.loads, on_ray(samples.loads[:, condition.column])
        own = boundary.crossing(there, level).factor
        kept = (own > 1 / _FURTHEST) & np.isfinite(own)
        carried = space.along(here[kept], boundary.crossing(here, level).factor[kept] / own[kept])
        moved = not np.allclose(carried, there[kept], rtol=1e-4)
        total = samples.total - int(np.sum(~kept))
        samples = Samples(carried[:, [condition.column, lead]], samples.outcomes[kept], total)
    edge, band_loads = space.along(points, factor), [space.along(points, f)[:, lead] for f in edges]
    return _Trend(condition, values, edge[:, lead], found, band_loads, samples, moved), edge


def _draw_line(ax: Any, trend: _Trend, texts: _Texts) -> None:
    if trend.band:
        style = {"facecolor": BAND_BLUE, "alpha": 0.55, "linewidth": 0}
        ax.fill_between(trend.values, *trend.band, label=texts.band, **style)
    points = np.column_stack([trend.values, trend.tolerance])
    ax.update_datalim(points[np.isfinite(trend.tolerance)])
    ax.autoscale_view()
    draw_outline(ax, points, trend.found, texts.boundary)


def _draw_levels(ax: Any, trend: _Trend, texts: _Texts) -> None:
    """Words have no order, so each gets a bar of its own and no line joins them."""
    x = trend.values
    if trend.band:
        low, high = trend.band
        ax.bar(x, high - low, 0.5, low, color=BAND_BLUE, alpha=0.55, label=texts.band)
        ax.use_sticky_edges = False
    for chosen, line, label in (
        (trend.found, "solid", texts.boundary),
        (~trend.found, "dotted", "Evidence ends; no boundary found"),
    ):
        if chosen.any():
            ends = x[chosen] - 0.25, x[chosen] + 0.25
            ax.hlines(trend.tolerance[chosen], *ends, BLUE, line, label=label, lw=2.2, zorder=5)
    ax.set_xticks(x, trend.condition.decoded(x), parse_math=False)
