"""The look that the displays share. Matplotlib loads only when something is drawn."""

from collections.abc import Sequence
from typing import Any

import numpy as np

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


def _plain(legend: Any) -> Any:
    for text in legend.get_texts():
        text.set_parse_math(False)
    return legend
