"""The true response of a test article, before and after it is measured."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from envelope.planning._calibration import Calibration
from envelope.plots._common import BLUE, GREY, ORANGE, add_legend, panel_axes, style_axes
from surrogates.base._typing import FloatArray


class CalibrationDisplay:
    """The density of the true response before and after the test. Create it with ``from_result``.

    Attributes
    ----------
    responses, before, after : ndarray
        Values of the response, and the two densities there.
    calculated, measured : float
    figure_ : matplotlib Figure
    ax_ : matplotlib Axes

    Examples
    --------
    >>> from scipy import stats
    >>> from envelope import CalibrationDisplay, calibrate
    >>> model, gauge = stats.uniform(-0.15, 0.3), stats.norm(0, 0.02)
    >>> update = calibrate(212.0, 224.5, model_error=model, measurement_error=gauge)
    >>> figure = CalibrationDisplay.from_result(update).figure_
    """

    def __init__(
        self,
        responses: FloatArray,
        before: FloatArray,
        after: FloatArray,
        calculated: float,
        measured: float,
    ) -> None:
        self.responses = responses
        self.before = before
        self.after = after
        self.calculated = calculated
        self.measured = measured

    @classmethod
    def from_result(cls, result: Calibration, *, ax: Any = None) -> Self:
        """Plot a result of :func:`calibrate`."""
        if not isinstance(result, Calibration):
            raise ValueError(f"result must come from calibrate, got {type(result).__name__}.")
        calculated, ends = result._calculated, [0.001, 0.999]
        spans = [calculated * (1 - result._prior.ppf(ends)[::-1]), result.response.ppf(ends)]
        grids = [np.linspace(a - 0.1 * (b - a), b + 0.1 * (b - a), 500) for a, b in spans]
        responses = np.unique(grids)
        before = result._prior.pdf(1 - responses / calculated) / calculated
        measured = calculated * result.correction_factor
        return cls(responses, before, result.response.pdf(responses), calculated, measured).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or in a new figure."""
        self.figure_, (axes,) = panel_axes(ax, 1, (6.0, 3.6))
        self.ax_ = axes
        axes.fill_between(self.responses, self.before, fc=GREY, alpha=0.35, label="Before the test")
        axes.fill_between(self.responses, self.after, fc=BLUE, alpha=0.6, label="After the test")
        axes.axvline(self.calculated, color=GREY, linestyle="--", label="Calculated")
        axes.axvline(self.measured, color=ORANGE, linestyle="--", label="Measured")
        axes.set_ylim(bottom=0)
        style_axes(axes, "True response of the test article", "Probability density")
        add_legend([axes], below=ax is None)
        return self
