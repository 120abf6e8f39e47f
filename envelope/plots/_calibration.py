"""The true response of a test article, before and after it is measured."""

from typing import Any, Self

import numpy as np
from matplotlib import pyplot as plt

from envelope.planning._calibration import Calibration
from surrogates._typing import FloatArray


class CalibrationDisplay:
    """The density of the true response before and after the test. Create it with ``from_result``.

    Attributes
    ----------
    responses, before, after : ndarray
        Values of the response, and the two densities there.
    calculated, measured : float
    figure_ : matplotlib Figure
    ax_ : matplotlib Axes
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
        calculated, ends = result._calculated, [0.001, 0.999]
        spans = [calculated * (1 - result._prior.ppf(ends)[::-1]), result.response.ppf(ends)]
        grids = [np.linspace(a - 0.1 * (b - a), b + 0.1 * (b - a), 500) for a, b in spans]
        responses = np.unique(grids)
        before = result._prior.pdf(1 - responses / calculated) / calculated
        measured = calculated * result.correction_factor
        return cls(responses, before, result.response.pdf(responses), calculated, measured).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or in a new figure."""
        if ax is None:
            _, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
        self.ax_, self.figure_ = ax, ax.figure
        ax.fill_between(self.responses, self.before, alpha=0.5, label="Before the test")
        ax.fill_between(self.responses, self.after, alpha=0.5, label="After the test")
        ax.axvline(self.calculated, color="C0", linestyle="--", label="Calculated")
        ax.axvline(self.measured, color="C1", linestyle="--", label="Measured")
        ax.set(xlabel="True response of the test article", ylabel="Probability density")
        ax.set_ylim(bottom=0)
        ax.legend()
        return self
