"""What the displays share: their look, and the choice of loads and conditions to show.

Matplotlib loads only when something is drawn.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations, product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from envelope.boundary.core import NO_SCATTER, Boundary, Envelope, Level, boundary_of
from surrogates.base._columns import check_loads, position
from surrogates.base._conditions import Condition
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray
from surrogates.base._validation import check_bounds

BLUE, PALE_BLUE, BAND_BLUE = "#14508c", "#e9f1fa", "#8fb8e0"
RED, ORANGE, GREEN = "#c8453b", "#e08a00", "#3d8f7b"
# For modes and levels. They stay apart for readers who are colour-blind, and from the tests' marks.
SERIES = (BLUE, "#d4700a", "#8b4bab", "#1b9fc4", "#6b4a2b", "#c2438f")
INK, GREY, PALE_GREY = "#222b35", "#6b7580", "#e6e9ec"
_RIM = 0.02  # of the axes' size


def panel_axes(ax: Any, count: int, size: tuple[float, float]) -> tuple[Any, list[Any]]:
    """Return a figure and ``count`` axes: the user's, or new ones of ``size`` inches each."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) != count:
            raise ValueError(f"This plot has {count} panel(s), but ax holds {len(axes)}.")
        return axes[0].figure, axes
    from matplotlib import pyplot as plt

    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows + 0.7), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def style_axes(ax: Any, xlabel: str, ylabel: str) -> None:
    """Give axes a light grid and labels in which a ``$`` is only a dollar."""
    ax.set_xlabel(xlabel, parse_math=False, color=INK)
    ax.set_ylabel(ylabel, parse_math=False, color=INK)
    ax.grid(color=PALE_GREY, linewidth=0.6)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(color=GREY, labelcolor=INK, labelsize=9)


def show_marks_whole(ax: Any) -> None:
    """Clip marks a little outside the axes, on which the tests of one load alone lie."""
    from matplotlib.transforms import Bbox, TransformedBbox

    rim = TransformedBbox(Bbox.unit().padded(_RIM), ax.transAxes)
    for line in ax.lines:
        if line.get_marker() != "None":
            line.set(clip_path=None, clip_box=rim, in_layout=False)


def add_legend(axes: Sequence[Any], *, below: bool) -> None:
    """List each label once: below the whole figure, or within the first axes."""
    entries: dict[str, Any] = {}
    for ax in axes:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    if not entries:
        return
    handles, labels = list(entries.values()), list(entries)
    if not below:
        _plain(axes[0].legend(handles, labels, loc="upper right", fontsize=8, framealpha=0.9))
        return
    figure, place = axes[0].figure, {"loc": "outside lower center", "frameon": False}
    for columns in range(2 if len(axes) == 1 else 3, 0, -1):
        legend = _plain(figure.legend(handles, labels, ncols=columns, fontsize=9, **place))
        if columns == 1 or legend.get_window_extent().width <= figure.bbox.width:
            return
        legend.remove()


def label_points(
    panels: Sequence[tuple[Any, FloatArray, Sequence[str]]], radius: float = 3
) -> None:
    """Name (axes, points, names) in turn. A name that finds no free place is left out.

    ``radius`` is that of the marks, in points.
    """
    from matplotlib.transforms import Bbox

    panels[0][0].figure.draw_without_rendering()  # so that the layout is final
    style = {"fontsize": 8, "parse_math": False, "zorder": 9, "textcoords": "offset points"}
    style |= {"bbox": {"fc": "w", "lw": 0, "pad": 0.5, "alpha": 0.7}, "in_layout": False}
    for ax, points, names in panels:
        taken = [text.get_window_extent() for text in ax.texts]
        taken += [
            Bbox([spot, spot]).padded(radius * ax.figure.dpi / 72)
            for spot in ax.transData.transform(points)
        ]
        for point, name in zip(points, names, strict=True):
            for distance, right, up in product((radius + 3, radius + 13), (1, -1), (1, -1)):
                offset = right * distance, up * (distance - 3)
                corner = {
                    "ha": "left" if right > 0 else "right",
                    "va": "bottom" if up > 0 else "top",
                }
                text = ax.annotate(name, point, offset, **corner, **style)
                box = text.get_window_extent().padded(1)
                if all(ax.bbox.contains(*c) for c in box.corners()) and not box.count_overlaps(
                    taken
                ):
                    taken.append(box)
                    break
                text.remove()


def _plain(legend: Any) -> Any:
    for text in legend.get_texts():
        text.set_parse_math(False)
    return legend


_PANELS = 6
_TITLE_WIDTH = 32  # the characters that fit over a small panel


def checked_boundary(envelope: Any, argument: str) -> Boundary:
    """Return the boundary of what must be a fitted envelope."""
    if not isinstance(envelope, Envelope):
        raise ValueError(
            f"{argument} must be a SafetyEnvelope, the result of LimitState.envelope() or another "
            f"Envelope; got {type(envelope).__name__}. Put a classifier or a pipeline inside a "
            "SafetyEnvelope, and a regressor inside a MarginEnvelope."
        )
    return boundary_of(envelope)


def shown_box(bounds: ArrayLike, n_loads: int) -> FloatArray:
    """Return the (n_loads, 2) range to show."""
    box = check_bounds(bounds)
    if len(box) != n_loads:
        raise ValueError(f"bounds must have shape ({n_loads}, 2), a row a load; got {box.shape}.")
    return box


def axis_labels(labels: Sequence[str] | Mapping[Any, str] | None, space: LoadSpace) -> list[str]:
    """Return a label for each load: the user's, or else its name."""
    count = len(space.origin)
    texts = list(space.names or (["Load"] if count == 1 else (f"Load {k}" for k in range(count))))
    if isinstance(labels, Mapping):
        for load, text in labels.items():
            texts[_position(load, space, "labels")] = text
    elif labels is not None:
        texts = [labels] if isinstance(labels, str) else list(labels)
        if len(texts) != count:
            raise ValueError(f"labels must hold one text for each of {count} load(s); got {texts}.")
    return texts


def chosen_pairs(
    pairs: Sequence[Any] | None, space: LoadSpace, held: Mapping[Any, float]
) -> list[tuple[int, int]]:
    """Return the positions of the two loads of each panel."""
    if pairs is None:
        fixed = {_position(load, space, "held") for load in held}
        free = [load for load in range(len(space.origin)) if load not in fixed]
        free = free if len(free) > 1 else list(range(len(space.origin)))
        if len(free) <= 4:
            return list(combinations(free, 2))
        ring = list(zip(free, free[1:] + free[:1], strict=True))
        return (ring[::2] + ring[1::2])[: max(_PANELS, len(ring[::2]))]
    chosen = []
    for pair in pairs if len(pairs) and np.ndim(pairs[0]) else [pairs]:
        loads = [_position(load, space, "pairs") for load in pair]
        if len(loads) != 2 or loads[0] == loads[1]:
            raise ValueError(f"Each of pairs must be two different loads; got {pair!r}.")
        chosen.append((loads[0], loads[1]))
    return chosen


def held_values(
    held: Mapping[Any, float],
    space: LoadSpace,
    samples: FloatArray | None,
    pairs: list[tuple[int, int]],
) -> FloatArray:
    """Return the value of each load in the panels that do not show it."""
    values: list[Any] = space.origin.tolist()
    if samples is not None:
        # At the origin, a one-sided load is at the very edge of its evidence.
        for column, offsets in enumerate((samples - space.origin).T):
            if not offsets.min() < 0 < offsets.max():
                values[column] += float(f"{np.median(offsets):.2g}")
    for load, value in held.items():
        column = _position(load, space, "held")
        if all(column in pair for pair in pairs):
            raise ValueError(f"{load!r} is an axis of every panel, so it cannot be held.")
        values[column] = value
    return check_loads(values, len(values))[0]


def held_text(labels: Sequence[str], shown: Sequence[int], values: FloatArray) -> str:
    """Say where a panel holds the loads that it does not show."""
    held = {k: value for k, value in enumerate(values) if k not in shown}
    listed = {k: value for k, value in held.items() if value or len(held) <= 2}
    parts = [f"{labels[k]} = {value:g}" for k, value in listed.items()]
    if not listed:
        return "other loads at 0"
    if len(listed) < len(held):
        parts.append("others 0")
    lines = [f"at {parts[0]}"]
    for part in parts[1:]:
        fits = len(f"{lines[-1]}, {part}") <= _TITLE_WIDTH
        lines[-1:] = [f"{lines[-1]}, {part}"] if fits else [lines[-1], part]
    return ",\n".join(lines)


def _position(load: Any, space: LoadSpace, argument: str) -> int:
    return position(load, space.names, space.width, argument)


MOST_LEVELS = 6


def condition_of(space: LoadSpace, name: Any, argument: str) -> Condition:
    """Return the condition that is given by name or by position."""
    column = position(name, space.names, space.width, argument)
    for condition in space.conditions:
        if condition.column == column:
            return condition
    names = [condition.name for condition in space.conditions]
    raise ValueError(f"{argument} names {name!r}, which is a load. The conditions are {names}.")


def chosen_levels(boundary: Boundary, given: Mapping[Any, Any], *, vary: bool) -> FloatArray:
    """Return the coded conditions to draw, a row a level.

    A condition that is not given is held at a typical value. With ``vary`` and none given, the
    first is shown across its tested range.
    """
    space = boundary.space
    values = {c.column: [_typical(boundary, c)] for c in space.conditions}
    if vary and space.conditions and not given:
        values[space.conditions[0].column] = _across(space.conditions[0])
    for name, levels in given.items():
        condition = condition_of(space, name, "conditions")
        codes = condition.coded(np.atleast_1d(np.asarray(levels, dtype=object)))
        if not len(codes) or not condition.covers(codes).all():
            raise ValueError(
                f"conditions asks for {condition.name} at {levels!r}, but the tests have "
                f"{condition}. Choose within those."
            )
        values[condition.column] = codes.tolist()
    rows = np.array(list(product(*values.values())), dtype=np.float64)
    if len(rows) > MOST_LEVELS:
        raise ValueError(f"conditions asks for {len(rows)} levels; one plot shows {MOST_LEVELS}.")
    return rows


def level_text(
    conditions: tuple[Condition, ...], codes: FloatArray, labels: list[str], shown: Any
) -> str:
    """Say at what values the conditions marked in ``shown`` stand."""
    parts = []
    for condition, code, wanted in zip(conditions, codes, shown, strict=True):
        value = f"{code:.4g}" if condition.words is None else condition.words[int(code)]
        if wanted:
            parts.append(f"{labels[condition.column]} = {value}")
    return ", ".join(parts)


def level_words(boundary: Boundary, level: Level) -> str:
    """Say what a boundary promises. A part with no scatter has no Pf to promise."""
    if boundary.families(level) == [NO_SCATTER]:
        sureness = level.sureness or f" with a chance of {1 - level.pf:g}"
        return f"no scatter, margin above zero{sureness}"
    return f"Pf = {level.pf:g}{level.sureness}"


def _typical(boundary: Boundary, condition: Condition) -> float:
    """The median test's value, or the commonest word."""
    points = boundary.tests.points
    values = condition.tested if points is None else points[:, condition.column]
    if condition.words is None:
        return float(np.quantile(values, 0.5, method="lower"))
    return float(np.bincount(values.astype(np.intp)).argmax())


def _across(condition: Condition) -> list[float]:
    if condition.words is not None or len(condition.tested) < MOST_LEVELS:
        return condition.tested[:MOST_LEVELS].tolist()
    return np.linspace(condition.tested[0], condition.tested[-1], 3).tolist()
