"""The plot of an error function."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from envelope.elements._error_function import ErrorFunctionGP
from envelope.plots._common import (
    BAND_BLUE,
    BLUE,
    GREY,
    INK,
    add_legend,
    axis_labels,
    chosen_pairs,
    held_text,
    held_values,
    panel_axes,
    shown_box,
    style_axes,
)
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray

_CURVE_POINTS, _GRID_POINTS = 400, 120  # even, so that a symmetric range leaves out zero load


@dataclass(frozen=True)
class _View:
    """The error over one load, or over a plane of two."""

    shown: tuple[int, ...]
    grids: list[FloatArray]
    held: FloatArray
    mean: FloatArray
    std: FloatArray


class ErrorFunctionDisplay:
    """The mean and the uncertainty of a stress model's error, with the tested load paths.

    Create it with :meth:`from_estimator`. One load gives a curve with a band, two give a map of
    the mean and one of the standard deviation, and more give those maps for slices.

    Attributes
    ----------
    figure_ : matplotlib Figure
    ax_ : matplotlib Axes for one load; otherwise an array, the means and then the deviations

    Examples
    --------
    >>> from envelope import ErrorFunctionDisplay, ErrorFunctionGP
    >>> from envelope.datasets import Cantilever
    >>> beam = Cantilever()
    >>> test = beam.element_test()
    >>> error = ErrorFunctionGP().fit(test[["Px", "Py"]], 1 - test["measured"] / test["calculated"])
    >>> figure = ErrorFunctionDisplay.from_estimator(error, beam.bounds).figure_
    """

    def __init__(
        self,
        views: Sequence[_View],
        space: LoadSpace,
        paths: Sequence[FloatArray],
        labels: Sequence[str],
        prior_std: float,
    ) -> None:
        self._views, self._space, self._labels, self._prior_std = views, space, labels, prior_std
        self._paths = paths

    @classmethod
    def from_estimator(
        cls,
        error: ErrorFunctionGP,
        bounds: ArrayLike,
        *,
        pairs: Sequence[Any] | None = None,
        held: Mapping[Any, float] | None = None,
        labels: Sequence[str] | Mapping[Any, str] | None = None,
        ax: Any = None,
    ) -> Self:
        """Compute and draw an error function. Loads are given by name or by position.

        Parameters
        ----------
        error : ErrorFunctionGP
            Unfitted, it shows the prior.
        bounds : array of shape (d, 2)
            The range shown of each load.
        pairs : a pair of loads, or a sequence of pairs, optional
            The axes of each slice. By default up to three pairs.
        held : mapping from load to value, optional
            Where a load is held in the slices that do not show it. By default at its value at
            the end of the first load path, so that each slice meets a test.
        labels : sequence of str, or mapping from load to str, optional
            Axis labels. By default the loads' names.
        ax : matplotlib Axes, optional
            One for one load; otherwise one for each mean, then one for each deviation.

        Returns
        -------
        ErrorFunctionDisplay
        """
        if not isinstance(error, ErrorFunctionGP):
            raise ValueError(f"error must be an ErrorFunctionGP; got {type(error).__name__}.")
        n_loads = getattr(error, "n_features_in_", len(np.atleast_2d(bounds)))
        box = shown_box(bounds, n_loads)
        paths, widths = getattr(error, "load_paths_", ()), box[:, 1] - box[:, 0]
        end = paths[0][np.abs(paths[0] / widths).sum(axis=1).argmax()] if paths else 0 * widths
        names = tuple(getattr(error, "feature_names_in_", ())) or None
        space = LoadSpace(end, widths, names)
        if n_loads == 1:
            if pairs is not None or held:
                raise ValueError("pairs and held need two or more loads; there is one.")
            views = [_view(error, space, box, (0,), end)]
        else:
            chosen = chosen_pairs(pairs, space, held or {})[: 3 if pairs is None else None]
            values = held_values(held or {}, space, None, chosen)
            views = [_view(error, space, box, pair, values) for pair in chosen]
        return cls(views, space, paths, axis_labels(labels, space), error.prior_std).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw again, without computing again, on new axes or on ``ax``."""
        if len(self._labels) == 1:
            self.figure_, axes = panel_axes(ax, 1, (6.6, 3.8))
            self._draw_curve(axes[0], self._views[0])
            self.ax_ = axes[0]
        else:
            self.figure_, axes = panel_axes(ax, 2 * len(self._views), (4.4, 3.5))
            self._draw_maps(axes)
            self.ax_ = np.array(axes)
        add_legend(axes, below=ax is None)
        return self

    def _draw_curve(self, ax: Any, view: _View) -> None:
        (loads,) = view.grids
        edges = view.mean - 2 * view.std, view.mean + 2 * view.std
        ax.fill_between(
            loads, *edges, color=BAND_BLUE, alpha=0.6, lw=0, label="± 2 std. deviations"
        )
        ax.plot(loads, view.mean, color=BLUE, label="Mean error")
        for sign in (-2, 2):
            ax.axhline(sign * self._prior_std, color=GREY, ls="--", lw=1, label="Before any test")
        for path in self._paths:
            height = np.full(len(path), 0.02)
            transform = ax.get_xaxis_transform()
            ax.plot(path[:, 0], height, "|", color=INK, transform=transform, label="Tested loads")
        ax.set_xlim(loads[0], loads[-1])
        ax.margins(y=0.12)
        style_axes(ax, self._labels[0], "Error (above 0: the model is conservative)")

    def _draw_maps(self, axes: list[Any]) -> None:
        reach = max(self._prior_std, *(np.abs(view.mean).max() for view in self._views))
        widest = max(self._prior_std, *(view.std.max() for view in self._views))
        count = len(self._views)
        for view, mean_ax, std_ax in zip(self._views, axes[:count], axes[count:], strict=True):
            sliced = len(self._labels) > 2
            held = "\n" + held_text(self._labels, view.shown, view.held) if sliced else ""
            for ax, values, colours, limits, title in [
                (mean_ax, view.mean, "RdBu", (-reach, reach), "Mean error (above 0: conservative)"),
                (std_ax, view.std, "summer_r", (0, widest), "Standard deviation of the error"),
            ]:
                mesh = ax.pcolormesh(
                    *view.grids, values, cmap=colours, clim=limits, rasterized=True
                )
                ax.figure.colorbar(mesh, ax=ax).ax.tick_params(labelsize=8)
                self._draw_paths(ax, view)
                ax.set(xlim=view.grids[0][[0, -1]], ylim=view.grids[1][[0, -1]])
                ax.locator_params(nbins=5)
                style_axes(ax, *(self._labels[load] for load in view.shown))
                ax.set_title(title + held, size=9, color=INK, parse_math=False)

    def _draw_paths(self, ax: Any, view: _View) -> None:
        for path in self._paths:
            away = np.delete(np.abs(path - view.held) / self._space.scale, view.shown, axis=1)
            style, label = (
                ("-", "Load path") if np.all(away < 0.02) else (":", "Load path, projected")
            )
            x, y = path[:, view.shown].T
            marker = "o" if len(path) <= 30 else ""
            ax.plot(x, y, ls=style, marker=marker, ms=2.5, lw=1, color=INK, label=label)


def _view(
    error: ErrorFunctionGP,
    space: LoadSpace,
    box: FloatArray,
    shown: tuple[int, ...],
    held: FloatArray,
) -> _View:
    size = _CURVE_POINTS if len(shown) == 1 else _GRID_POINTS
    grids = [np.linspace(box[load, 0], box[load, 1], size) for load in shown]
    mesh = np.stack(np.meshgrid(*grids), axis=-1)
    loads = np.tile(held, (size ** len(shown), 1))
    loads[:, shown] = mesh.reshape(len(loads), -1)
    inputs = loads if space.names is None else pd.DataFrame(loads, columns=space.names)
    mean, std = error.predict(inputs, return_std=True)
    return _View(shown, grids, held, mean.reshape(mesh.shape[:-1]), std.reshape(mesh.shape[:-1]))
