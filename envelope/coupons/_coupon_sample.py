"""Checked coupon data, the content and confidence asked of them, and their modified CV.

Qualification coupons tend to scatter less than production will. So CMH-17-1G, section 8.4.4, raises
a coefficient of variation (CV) that is below 8%.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from envelope.coupons._statistics import group_rows
from envelope.probability._fits import all_equal
from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._validation import check_choice, check_fraction, check_sample

CONTENTS = {"A": 0.99, "B": 0.90}


@dataclass(frozen=True)
class CouponSample:
    """Strengths of one condition. ``batches`` holds each batch's rows, and is empty if unknown."""

    values: FloatArray
    run_out: BoolArray
    batches: dict[Hashable, IntArray]

    @classmethod
    def checked(
        cls, values: ArrayLike, batch: ArrayLike | None = None, run_out: ArrayLike | None = None
    ) -> Self:
        """Refuse data that no method can use."""
        sample = check_sample(values, "values", minimum=2).copy()
        if sample.max() <= 0:
            raise ValueError(
                "No value is above zero. Give compressive strengths as magnitudes: a lower bound "
                "on negative numbers would overstate the strength."
            )
        batches = {} if batch is None else group_rows(batch, sample.size, "batch")
        return cls(sample, _check_run_out(run_out, sample.size), batches)

    @property
    def groups(self) -> list[FloatArray]:
        """The values of each batch."""
        return [self.values[rows] for rows in self.batches.values()]


def check_magnitudes(values: FloatArray, name: str) -> FloatArray:
    """Return strengths that are all above zero."""
    if np.any(values <= 0):
        raise ValueError(
            f"{name} must be above zero, but the one at position {values.argmin()} is "
            f"{values.min():g}. Give compressive strengths as magnitudes, and leave out "
            "placeholders for missing results."
        )
    return values


def check_level(basis: str, content: float | None, confidence: float) -> tuple[float, float]:
    """Return the content and confidence that the arguments name."""
    if not isinstance(basis, str):
        raise ValueError(f"basis must be 'A' or 'B', got {basis!r}. For another, set content.")
    check_choice(basis, "basis", CONTENTS)
    if content is not None and basis == "A" and content != CONTENTS["A"]:
        raise ValueError(f"basis='A' means content=0.99, not {content!r}: give one of the two.")
    share = CONTENTS[basis] if content is None else content
    return check_cautious(share, "content"), check_cautious(confidence, "confidence")


def check_cautious(value: float, name: str) -> float:
    """Return a content or confidence; refuse its complement, which would give an upper bound."""
    if check_fraction(value, name) < 0.5:
        raise ValueError(
            f"{name} must be at least 0.5 for a lower bound, got {value:g}. "
            f"Did you mean {1 - value:g}?"
        )
    return float(value)


def _check_run_out(run_out: ArrayLike | None, n: int) -> BoolArray:
    if run_out is None:
        return np.zeros(n, dtype=bool)
    flags = np.asarray(run_out, dtype=object)
    if flags.shape not in {(n,), (n, 1)}:
        raise ValueError(f"run_out needs one flag a value, shape ({n},); got {flags.shape}.")
    for position, flag in enumerate(flags.ravel()):
        if not isinstance(flag, int | float | np.number | np.bool_) or flag not in (0, 1):
            raise ValueError(
                "run_out must be True or 1 where a specimen survived its value, and False or 0 "
                f"where it failed; position {position} holds {flag!r}."
            )
    return flags.ravel().astype(bool)


def raised_std(mean: float, std: float) -> float:
    """The mean times CV*: 6% below a CV of 4%, CV/2 + 4% up to 8%, and the CV itself above."""
    return max(0.06 * mean, std / 2 + 0.04 * mean, std)


def modified_std(values: FloatArray) -> float:
    """The standard deviation of values, raised to their modified CV."""
    return raised_std(float(values.mean()), float(values.std(ddof=1)))


def widen(sample: CouponSample) -> FloatArray:
    """Stretch the values about their batch means, for the diagnostics.

    Each batch first takes its own modified CV; then all are scaled so that together they have the
    modified CV of the whole sample.
    """
    values = sample.values
    centres, deviations = np.empty_like(values), np.zeros_like(values)
    for rows in sample.batches.values() or [np.arange(values.size)]:
        batch = values[rows]
        centres[rows] = batch.mean()
        if not all_equal(batch):
            deviations[rows] = (batch - batch.mean()) * modified_std(batch) / batch.std(ddof=1)
    if not deviations.any():
        return values
    within = (values.size - 1) * modified_std(values) ** 2 - np.sum((centres - values.mean()) ** 2)
    return centres + deviations * np.sqrt(within / (deviations @ deviations))
