"""The plots of test planning, calibration, certification and redesign."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd

from envelope.planning._calibration import Calibration
from envelope.planning._certification import CertificationResult, trade_curves
from envelope.planning._redesign import RedesignResult
from envelope.planning._test_counts import MEASURES
from envelope.plots._common import (
    BAND_BLUE,
    BLUE,
    GREY,
    INK,
    ORANGE,
    RED,
    add_legend,
    panel_axes,
    style_axes,
)
from surrogates.base._typing import FloatArray

_MEASURE_NAMES = ("Mean weight penalty, %", "95th-percentile penalty, %", "Unsafe designs, %")
_COUNT_NAMES = {"n_elements": "element tests", "n_coupons": "coupons"}


class PlanDisplay:
    """The weight penalties and the chance of an unsafe design, against the numbers of tests.

    Create it with :meth:`from_result`.

    Attributes
    ----------
    plans : DataFrame
        The result of `plan_tests`.
    figure_ : matplotlib Figure
    ax_ : ndarray of three matplotlib Axes

    Examples
    --------
    >>> from envelope import PlanDisplay, plan_tests
    >>> assumed = dict(coupon_cv=0.07, element_cv=0.03, error_bound=0.1)
    >>> plans = plan_tests([10, 30], [1, 3], **assumed, n_campaigns=1000, random_state=0)
    >>> figure = PlanDisplay.from_result(plans).figure_
    """

    def __init__(self, plans: pd.DataFrame) -> None:
        self.plans = plans

    @classmethod
    def from_result(cls, result: pd.DataFrame, *, ax: Any = None) -> Self:
        """Plot a result of `plan_tests`, on three axes if ``ax`` gives them."""
        needed = [*_COUNT_NAMES, *MEASURES]
        if not isinstance(result, pd.DataFrame) or result.empty or set(needed) - set(result):
            raise ValueError(f"result must be rows from plan_tests, with the columns {needed}.")
        return cls(result).plot(ax=ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on three axes, or in a new figure."""
        from matplotlib import colormaps, ticker

        plans = self.plans
        self.figure_, axes = panel_axes(ax, 3, (3.8, 3.2))
        self.ax_ = np.array(axes, dtype=object)
        across, series = list(_COUNT_NAMES)[:: 1 if plans["n_elements"].nunique() > 1 else -1]
        lines = plans.sort_values(across).groupby(series)
        colors = colormaps["viridis"](np.linspace(0.8, 0.1, len(lines)))
        best = plans[plans["cheapest"]] if "cheapest" in plans else plans[:0]
        for panel, measure, name in zip(axes, MEASURES, _MEASURE_NAMES, strict=True):
            for (count, line), color in zip(lines, colors, strict=True):
                label = f"{count} {_COUNT_NAMES[series]}"
                panel.plot(line[across], 100 * line[measure], ".-", color=color, label=label)
            if len(best):
                star = {"marker": "*", "s": 160, "color": RED, "zorder": 3, "clip_on": False}
                label = "Cheapest that meets the target"
                panel.scatter(best[across], 100 * best[measure], label=label, **star)
            style_axes(panel, _COUNT_NAMES[across].capitalize(), name)
            panel.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
            panel.update_datalim([(plans[across].min(), 0)])
            panel.autoscale_view()
        add_legend(axes, below=ax is None)
        return self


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


class CertificationDisplay:
    """The total safety factors of all fleets and of those that pass, and Pf against weight.

    Create it with :meth:`from_result`.

    Attributes
    ----------
    result : CertificationResult
    curves : DataFrame
        The mean total safety factor and Pf, before and after the test, over load safety factors.
    figure_ : matplotlib Figure
    ax_ : ndarray of two matplotlib Axes

    Examples
    --------
    >>> from scipy import stats
    >>> from envelope import CertificationDisplay, simulate_certification
    >>> strength, error = stats.weibull_min(20, scale=500), stats.uniform(-0.2, 0.4)
    >>> result = simulate_certification(strength, 30.0, error, safety_factor=1.5, random_state=0)
    >>> figure = CertificationDisplay.from_result(result).figure_
    """

    def __init__(self, result: CertificationResult, curves: pd.DataFrame) -> None:
        self.result = result
        self.curves = curves

    @classmethod
    def from_result(cls, result: CertificationResult, *, ax: Any = None) -> Self:
        """Plot a result of :func:`simulate_certification`, on two axes if ``ax`` gives them."""
        if not isinstance(result, CertificationResult):
            raise ValueError(
                f"result must come from simulate_certification, got {type(result).__name__}."
            )
        factors = result.safety_factor * np.linspace(0.85, 1.2, 8)
        return cls(result, trade_curves(result, factors)).plot(ax=ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on a pair of axes, or in a new figure."""
        self.figure_, axes = panel_axes(ax, 2, (4.8, 3.6))
        spread, trade = self.ax_ = np.array(axes, dtype=object)
        fleets = self.result.fleets
        factors, shares = fleets["total_safety_factor"], fleets["share"]
        low, high = np.quantile(factors, [5e-4, 0.9995], weights=shares, method="inverted_cdf")
        bins = np.linspace(0.99 * low, 1.01 * high, 61)
        for when, label, color, weights in [
            ("before", "All designs, with no test", GREY, shares),
            ("after", "Designs that pass the test", BLUE, shares * fleets["pass_probability"]),
        ]:
            spread.hist(factors, bins, weights=100 * weights, color=color, alpha=0.55)
            trade.semilogy(*self.curves[when].to_numpy().T, color=color, label=label)
            means = getattr(self.result, when)["mean"]
            trade.plot(means["total_safety_factor"], means["pf"], "o", color=color)
        style_axes(spread, "Total safety factor", "Share of all designs, %")
        style_axes(trade, "Mean total safety factor (relative weight)", "Mean Pf")
        spread.set_title(f"The test rejects {self.result.rejection_rate:.1%}", fontsize=10)
        trade.set_title(f"Dots: load safety factor {self.result.safety_factor:.3g}", fontsize=10)
        add_legend([trade, spread], below=ax is None)
        return self


_MOST_POINTS = 4000


class RedesignDisplay:
    """The mass and Pf that each test result leads to. Create it with :meth:`from_result`.

    Attributes
    ----------
    outcomes : DataFrame
        The outcomes that are drawn: up to 4,000, and every one with no feasible design.
    sweep : DataFrame or None
        The rules that a third panel compares.
    figure_ : matplotlib Figure
    ax_ : ndarray of two matplotlib Axes, or of three with a sweep

    Examples
    --------
    >>> from scipy import stats
    >>> from envelope import RedesignDisplay, simulate_redesign
    >>> result = simulate_redesign(
    ...     lambda x: x[:, 0] / x[:, 1], {"load": stats.norm(100, 10), "area": 1.0}, 135.0,
    ...     design="area", bounds=(0.7, 1.4), mass=float, accept=(0.95, 1.05), random_state=0,
    ...     model_error=stats.uniform(-0.1, 0.2), measurement_error=stats.norm(0, 0.01),
    ... )
    >>> figure = RedesignDisplay.from_result(result).figure_
    """

    def __init__(self, outcomes: pd.DataFrame, sweep: pd.DataFrame | None = None) -> None:
        self.outcomes = outcomes
        self.sweep = sweep

    @classmethod
    def from_result(
        cls, result: RedesignResult, *, sweep: pd.DataFrame | None = None, ax: Any = None
    ) -> Self:
        """Plot a result of :func:`simulate_redesign` and, if given, of :func:`sweep_redesign`."""
        if not isinstance(result, RedesignResult):
            raise ValueError(
                f"result must come from simulate_redesign, got {type(result).__name__}."
            )
        outcomes = result.outcomes
        shown = outcomes[(np.arange(len(outcomes)) < _MOST_POINTS) | ~outcomes["feasible"]]
        return cls(shown.sort_values("correction_factor"), sweep).plot(ax=ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on one axes a panel, or in a new figure."""
        self.figure_, axes = panel_axes(ax, 2 if self.sweep is None else 3, (4.6, 3.3))
        self.ax_ = np.array(axes, dtype=object)
        self._plot_mass(self.ax_[0])
        self._plot_pf(self.ax_[1])
        if self.sweep is not None:
            _plot_sweep(self.ax_[2], self.sweep)
        return self

    def _plot_mass(self, ax: Any) -> None:
        changed, feasible = self.outcomes["redesigned"], self.outcomes["feasible"]
        for label, rows, color in [
            ("Design kept", ~changed & feasible, GREY),
            ("Redesigned", changed & feasible, BLUE),
            ("No feasible design", ~feasible, RED),
        ]:
            if rows.any():
                some = self.outcomes[rows]
                ax.plot(some["correction_factor"], some["mass"], ".", ms=3, c=color, label=label)
        style_axes(ax, "Measured / calculated", "Mass")
        ax.legend(markerscale=3, fontsize=8)

    def _plot_pf(self, ax: Any) -> None:
        ratio, estimated = self.outcomes["correction_factor"], self.outcomes["estimated_pf"]
        ax.semilogy(ratio, self.outcomes["true_pf"], ".", ms=2, c=BAND_BLUE, label="True")
        ax.plot(ratio, self.outcomes["estimated_pf_before"], "--", c=INK, label="If not changed")
        ax.plot(ratio, estimated, c=ORANGE, label="Estimated")
        style_axes(ax, "Measured / calculated", "Pf")
        ax.set_ylim(1e-5 * estimated.mean(), min(ax.get_ylim()[1], 1.0))
        ax.legend(markerscale=4, fontsize=8, loc="upper left")


def _plot_sweep(ax: Any, sweep: pd.DataFrame) -> None:
    points = ax.scatter(
        sweep["mass"],
        sweep["true_pf"],
        c=100 * sweep["redesign_rate"],
        s=np.where(sweep["efficient"], 55, 12),
        vmin=0,
        vmax=100,
    )
    ax.set_yscale("log")
    ax.locator_params(axis="x", nbins=5)
    style_axes(ax, "Mean mass", "Mean true Pf")
    ax.set_title("Rules (small: beaten by another)", fontsize=10)
    ax.figure.colorbar(points, ax=ax, label="Chance of redesign, %")
