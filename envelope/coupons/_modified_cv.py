"""The modified coefficient of variation of CMH-17-1G, section 8.4.4.

Qualification coupons tend to scatter less than production will, so a CV below 8% is raised.
"""

import numpy as np

from envelope.coupons._coupon_sample import CouponSample
from envelope.coupons._statistics import all_equal
from surrogates.base._typing import FloatArray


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
