"""Basis values as results that print well."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from envelope.coupons._coupon_sample import CONTENTS, CouponSample
from envelope.coupons._diagnostics import Diagnostic
from surrogates.base._typing import FloatArray
from surrogates.base._warnings import warn


class Profile(NamedTuple):
    """A regression along one numeric condition, with any others as they were asked for."""

    name: str
    at: float
    others: str  # such as "soak = wet"
    x: FloatArray  # of each coupon
    strengths: FloatArray  # moved along the trend to the other conditions
    grid: FloatArray
    mean: FloatArray  # on the grid; NaN where the tests do not reach
    bound: FloatArray


@dataclass(frozen=True)
class BasisValue:
    """A basis value, with how it was found and how far its assumptions hold.

    Attributes
    ----------
    value : float
        The strength that ``content`` of the population exceeds, with ``confidence``.
    method : str
        "normal", "lognormal", "weibull", "nonparametric", "anova", "pooled_sd", "pooled_cv",
        "regression" or "log_regression".
    reason : str
        Why that method was used.
    content, confidence : float
        As requested.
    n : int
        The number of specimens, run-outs included.
    parameters : dict
        The fitted figures: ``mean``, ``std`` and ``factor``; ``log_mean``, ``log_std`` and
        ``factor``; ``shape`` and ``scale``; ``rank``; or Hanson-Koopmans' ``order`` and ``factor``.
    diagnostics : dict
        Each check by name, with its ``status``, ``detail``, ``statistic``, ``p_value`` and the
        ``positions`` of any outliers.

    Examples
    --------
    >>> from envelope import basis_value
    >>> result = basis_value([505, 490, 512, 498, 503], override="number_of_specimens")
    >>> result.method, result.diagnostics["outliers"].status
    ('normal', 'passed')
    """

    value: float
    method: str
    reason: str
    content: float
    confidence: float
    n: int
    parameters: dict[str, float]
    diagnostics: dict[str, Diagnostic] = field(repr=False)
    _sample: CouponSample = field(repr=False, compare=False)
    _outliers: tuple[int, ...] = field(repr=False, compare=False)  # rows of _sample
    _profile: Callable[[], Profile | None] | None = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        figures = ", ".join(f"{name} {value:.6g}" for name, value in self.parameters.items())
        title = f"{level_name(self)} {self.value:.6g} ({self.method}; n {self.n}, {figures})"
        return "\n".join([title, self.reason, *_diagnostic_lines(self.diagnostics)])


@dataclass(frozen=True)
class PooledBasisValues(Mapping[Hashable, BasisValue]):
    """Each condition's `BasisValue`, by its label. They share one set of diagnostics."""

    _results: dict[Hashable, BasisValue]

    def __getitem__(self, condition: Hashable) -> BasisValue:
        if condition not in self._results:
            raise KeyError(f"{condition!r} is not among the conditions {list(self._results)}")
        return self._results[condition]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def diagnostics(self) -> dict[str, Diagnostic]:
        """The checks of all conditions together."""
        return next(iter(self.values())).diagnostics

    def to_frame(self) -> pd.DataFrame:
        """Return one row a condition: n, mean, pooled standard deviation, factor and value."""
        rows = [{"n": r.n, **r.parameters, "value": r.value} for r in self.values()]
        return pd.DataFrame(rows, index=pd.Index(list(self), name="condition", tupleize_cols=False))

    def __repr__(self) -> str:
        first = next(iter(self.values()))
        table = self.to_frame().reset_index().to_string(index=False, float_format="{:.6g}".format)
        title = f"{level_name(first)} values ({first.method}). {first.reason}"
        return "\n".join([title, table, *_diagnostic_lines(self.diagnostics)])


def level_name(result: BasisValue) -> str:
    """Name the level: A-basis, B-basis, or content and confidence in percent."""
    for letter, content in CONTENTS.items():
        if (result.content, result.confidence) == (content, 0.95):
            return f"{letter}-basis"
    return f"{100 * result.content:.10g}/{100 * result.confidence:.10g} basis"


def warn_if_not_positive(value: float, subject: str = "The basis value") -> None:
    """A bound of zero or less is correct, but is no strength to design to."""
    if value <= 0:
        warn(
            f"{subject} is {value:.4g}: the data support no positive strength.",
            "positive_basis",
            "Test more specimens, from more batches.",
        )


def _diagnostic_lines(diagnostics: Mapping[str, Diagnostic]) -> list[str]:
    width = max(map(len, diagnostics))
    return [f"  {name:<{width}}  {d.status:<10}  {d.detail}" for name, d in diagnostics.items()]
