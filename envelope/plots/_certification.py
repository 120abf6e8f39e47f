"""What a certification test does to the spread of designs, and to the weight that a Pf costs."""

from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

from envelope.planning._certification_result import CertificationResult, trade_curves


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
    """

    def __init__(self, result: CertificationResult, curves: pd.DataFrame) -> None:
        self.result = result
        self.curves = curves

    @classmethod
    def from_result(cls, result: CertificationResult, *, ax: Any = None) -> Self:
        """Plot a result of :func:`simulate_certification`, on two axes if ``ax`` gives them."""
        factors = result.safety_factor * np.linspace(0.85, 1.2, 8)
        return cls(result, trade_curves(result, factors)).plot(ax=ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on a pair of axes, or in a new figure."""
        if ax is None:
            _, ax = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
        spread, trade = self.ax_ = np.ravel(ax)
        self.figure_ = spread.figure
        fleets = self.result.fleets
        factors, shares = fleets["total_safety_factor"], fleets["share"]
        low, high = np.quantile(factors, [5e-4, 0.9995], weights=shares, method="inverted_cdf")
        bins = np.linspace(0.99 * low, 1.01 * high, 61)
        for when, label, weights in [
            ("before", "All designs, with no test", shares),
            ("after", "Designs that pass the test", shares * fleets["pass_probability"]),
        ]:
            spread.hist(factors, bins, weights=100 * weights, alpha=0.6, label=label)
            (line,) = trade.semilogy(*self.curves[when].to_numpy().T, label=label)
            means = getattr(self.result, when)["mean"]
            trade.plot(means["total_safety_factor"], means["pf"], "o", color=line.get_color())
        spread.margins(y=0.25)
        spread.set(
            xlabel="Total safety factor",
            ylabel="Share of all designs, %",
            title=f"The test rejects {self.result.rejection_rate:.1%}",
        )
        trade.set(
            xlabel="Mean total safety factor (relative weight)",
            ylabel="Mean probability of failure",
            title=f"Dots: load safety factor {self.result.safety_factor:.3g}",
        )
        trade.grid(alpha=0.3)
        spread.legend(loc="upper right")
        trade.legend()
        return self
