"""The statistical tests of CMH-17-1G, chapter 8, and least squares with batches, on arrays.

Each test raises `Untestable`, with the reason, where the data cannot support it.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg, special, stats

from envelope.probability._fits import all_equal
from surrogates.base._thresholds import CAUTIOUS_BATCH_QUANTILE
from surrogates.base._typing import FloatArray, IntArray
from surrogates.base._validation import check_groups

BATCH_ALPHA = 0.025  # the handbook's level for the k-sample test; its other tests use 0.05
ALPHA = 0.05

_RANK_TOLERANCE = 1e-9


class Untestable(ValueError):
    """The data are too few, or too alike, for this test."""


class GroupTest(NamedTuple):
    """A statistic that compares groups, and the chance of one as large if they are alike."""

    statistic: float
    p_value: float


class OutlierTest(NamedTuple):
    """The first maximum normed residual, its critical value and the positions of all outliers."""

    statistic: float
    critical: float
    outliers: IntArray


class VarianceComponents(NamedTuple):
    """A one-way analysis of variance with random batches."""

    mean: float
    between: float  # mean square between batches
    within: float  # mean square within batches
    batch_size: float  # effective: (n − Σnᵢ²/n) / (k − 1)
    n_batches: int
    n: int

    @property
    def batch_variance(self) -> float:
        """The variance of the true batch means."""
        return max(self.between - self.within, 0.0) / self.batch_size

    @property
    def total_variance(self) -> float:
        """The variance of one specimen from a new batch."""
        return (self.between + (self.batch_size - 1) * self.within) / self.batch_size


def group_rows(labels: ArrayLike, n: int, name: str) -> dict[Hashable, IntArray]:
    """Return the rows that carry each label, in order of first appearance."""
    column: NDArray[Any] = np.asarray(labels, dtype=object)
    codes = check_groups(column, n, name)
    assert codes is not None
    firsts = np.unique(codes, return_index=True)[1]
    return {column.flat[row]: np.flatnonzero(codes == code) for code, row in enumerate(firsts)}


def mnr_critical(n: int, alpha: float = ALPHA) -> float:
    """The critical maximum normed residual: (n − 1)/√n · √(t² / (n − 2 + t²))."""
    t = special.stdtrit(n - 2, alpha / (2 * n))
    return float((n - 1) / np.sqrt(n) * np.sqrt(t**2 / (n - 2 + t**2)))


def maximum_normed_residual(sample: FloatArray, alpha: float = ALPHA) -> OutlierTest:
    """Screen for outliers, setting each aside in turn to look for the next (section 8.3.3.1)."""
    if sample.size < 3:
        raise Untestable(f"an outlier test needs at least 3 values, got {sample.size}")
    kept, residuals, outliers = np.arange(sample.size), [], []
    while kept.size >= 3 and not all_equal(sample[kept]):
        normed = np.abs(sample[kept] - sample[kept].mean()) / sample[kept].std(ddof=1)
        residuals.append(float(normed.max()))
        if residuals[-1] <= mnr_critical(kept.size, alpha):
            break
        outliers.append(kept[normed.argmax()])
        kept = np.delete(kept, normed.argmax())
    first = residuals[0] if residuals else 0.0
    return OutlierTest(first, mnr_critical(sample.size, alpha), np.array(outliers, dtype=np.intp))


def k_sample_anderson_darling(groups: Sequence[FloatArray]) -> GroupTest:
    """Test whether groups come from one population; CMH-17 says no below `BATCH_ALPHA`.

    The statistic is the handbook's ADK: Scholz and Stephens' (1987) A²akN, their Eq. 7, over
    k − 1. SciPy's version gives neither that statistic nor a p-value outside 0.001 to 0.25.
    """
    _require_groups(groups)
    pooled = np.concatenate(groups)
    n, k = pooled.size, len(groups)
    if n < 4:
        raise Untestable(f"comparing groups needs at least 4 values, got {n}")
    if all_equal(pooled):
        raise Untestable("all values are equal")
    distinct, ties = np.unique(pooled, return_counts=True)
    below = np.cumsum(ties) - ties / 2
    weight = ties / (below * (n - below) - n * ties / 4)
    total = 0.0
    for group in groups:
        own = np.bincount(np.searchsorted(distinct, group), minlength=distinct.size)
        gaps = n * (np.cumsum(own) - own / 2) - group.size * below
        total += float(weight @ gaps**2) / group.size
    statistic = total * (n - 1) / n**2
    deviation = k_sample_deviation([group.size for group in groups])
    return GroupTest(statistic / (k - 1), _k_sample_tail((statistic - k + 1) / deviation, k - 1))


def k_sample_deviation(sizes: Sequence[int]) -> float:
    """The standard deviation of A²kN where the groups are alike (Scholz and Stephens, Eq. 4)."""
    n, k = sum(sizes), len(sizes)
    harmonic = np.cumsum(1 / np.arange(1, n))
    H, h = sum(1 / size for size in sizes), harmonic[-1]
    g = np.sum((h - harmonic[:-1]) / (n - np.arange(1, n - 1)))
    a = (4 * g - 6) * (k - 1) + (10 - 6 * g) * H
    b = (2 * g - 4) * k**2 + 8 * h * k + (2 * g - 14 * h - 4) * H - 8 * h + 4 * g - 6
    c = (6 * h + 2 * g - 2) * k**2 + (4 * h - 4 * g + 6) * k + (2 * h - 6) * H + 4 * h
    d = (2 * h + 6) * k**2 - 4 * h * k
    return float(np.sqrt(np.polyval([a, b, c, d], float(n)) / ((n - 1) * (n - 2) * (n - 3))))


def _k_sample_tail(standardised: float, df: int, terms: int = 40) -> float:
    """The upper tail of the limit Σ χ²ⱼ(df) / (j(j + 1)), from its characteristic function."""
    j = np.arange(1, terms + 1)[:, None]
    weights = 1 / (j * (j + 1))
    x = df + standardised * np.sqrt(2 * df * (np.pi**2 - 9) / 3)
    x -= df / (terms + 1)  # the terms left out are all but constant
    if x <= 0:
        return 1.0
    chernoff_bound = np.exp(min(-0.9 * x - df / 2 * np.log1p(-1.8 * weights).sum(), 0.0))
    if chernoff_bound < 1e-6:  # the sum below is lost in its own error out here
        return float(chernoff_bound)
    step = 2 * np.pi / (x + 2 * df + 30)
    t = step * (np.arange(int(150 / df / step) + 100) + 0.5)
    log_transform = -df / 2 * np.log(1 - 2j * weights * t).sum(axis=0) - 1j * t * x
    return float(np.clip(0.5 + step / np.pi * np.sum(np.exp(log_transform).imag / t), 0.0, 1.0))


def levene(groups: Sequence[FloatArray], medians: Sequence[float] | None = None) -> GroupTest:
    """Test whether groups have one variance: an F test on distances from each group's median."""
    _require_groups(groups)
    if max(group.size for group in groups) < 3:
        raise Untestable("comparing variances needs a group of at least 3 values")
    medians = medians or [float(np.median(group)) for group in groups]
    distances = [np.abs(group - median) for group, median in zip(groups, medians, strict=True)]
    if all(all_equal(group) for group in groups):
        raise Untestable("the values within each group are equal")
    table = variance_components(distances)
    ratio = table.between / table.within if table.within else np.inf
    return GroupTest(ratio, float(stats.f.sf(ratio, len(groups) - 1, table.n - len(groups))))


def variance_components(groups: Sequence[FloatArray]) -> VarianceComponents:
    """Split the scatter into its parts between and within batches (section 8.3.6.7)."""
    _require_groups(groups)
    sizes = np.array([group.size for group in groups])
    means = np.array([group.mean() for group in groups])
    n, k = int(sizes.sum()), len(groups)
    mean = float(sizes @ means / n)
    between = float(sizes @ (means - mean) ** 2 / (k - 1))
    within = float(sum(group.size * group.var() for group in groups) / (n - k))
    return VarianceComponents(mean, between, within, float(n - sizes @ sizes / n) / (k - 1), k, n)


def _require_groups(groups: Sequence[FloatArray]) -> None:
    if len(groups) < 2:
        raise Untestable(f"at least 2 groups are needed, got {len(groups)}")
    if all(group.size == 1 for group in groups):
        raise Untestable("every group holds one value")


class Residuals(NamedTuple):
    """A residual sum of squares, and its degrees of freedom."""

    squares: float
    dof: int


def residuals(y: FloatArray, design: FloatArray, groups: Sequence[IntArray] = ()) -> Residuals:
    """The residuals of y, regressed on ``design`` and on a mean for each group of rows."""
    table = np.column_stack([design, y])
    for rows in groups:
        table[rows] -= table[rows].mean(axis=0)
    axes, sizes, _ = linalg.svd(table[:, :-1], full_matrices=False)
    axes = axes[:, sizes > _RANK_TOLERANCE * np.linalg.norm(design)]
    left = table[:, -1] - axes @ (axes.T @ table[:, -1])
    return Residuals(float(left @ left), len(y) - len(groups) - axes.shape[1])


def indicators(groups: Sequence[IntArray], n: int) -> FloatArray:
    """The (n, groups) matrix that is 1 where a row belongs to a group."""
    members = np.zeros((n, len(groups)))
    for column, rows in enumerate(groups):
        members[rows, column] = 1.0
    return members


def free_batches(design: FloatArray, cells: Sequence[IntArray], batches: Sequence[IntArray]) -> int:
    """One more than the degrees of freedom that the trend leaves for comparing batches."""
    y, levels = np.zeros(len(design)), _at_levels(design, cells)
    return residuals(y, levels).dof - residuals(y, levels, batches).dof + 1 if batches else 0


def lack_of_fit(
    y: FloatArray,
    design: FloatArray,
    cells: Sequence[IntArray],
    batches: Sequence[IntArray],
    bends: FloatArray | None = None,
) -> GroupTest:
    """The F test of a trend against an offset for each cell of conditions, allowing for batches.

    Where the coupons of a cell only lie near each other, the trend is also tested against the
    further terms ``bends``, and the smaller p-value is doubled (Bonferroni).
    """
    members, levels = indicators(batches, len(y)), _at_levels(design, cells)
    if residuals(y, levels, batches).dof == residuals(y, np.hstack([levels, members]), cells).dof:
        raise Untestable("the trend can pass through the mean at every tested condition")
    trend = residuals(y, design, batches)
    rivals = [residuals(y, np.hstack([design, members]), cells)]
    if bends is not None and (len(cells) == len(y) or not np.allclose(levels, design)):
        rivals.append(residuals(y, np.hstack([design, bends]), batches))
    tests = [_f_test(trend, r) for r in rivals if 0 < r.dof < trend.dof and r.squares > 0]
    if not tests:
        raise Untestable("the coupons at each condition show no scatter")
    ratio, p_value = min(tests, key=lambda test: test.p_value)
    return GroupTest(ratio, min(len(tests) * p_value, 1.0))


def _f_test(trend: Residuals, free: Residuals) -> GroupTest:
    extra = trend.dof - free.dof
    ratio = max(trend.squares - free.squares, 0.0) / extra / (free.squares / free.dof)
    return GroupTest(ratio, float(special.fdtrc(extra, free.dof, ratio)))


def _at_levels(design: FloatArray, cells: Sequence[IntArray]) -> FloatArray:
    """Each cell's mean terms. Small differences within a cell show little of the trend."""
    levels = np.empty(design.shape)
    for rows in cells:
        levels[rows] = design[rows].mean(axis=0)
    return levels


def effective_size(batches: Sequence[FloatArray], cautious: bool = True) -> float:
    """The number of independent values whose mean is as certain as that of these batches.

    It is 1 / (ρ·Σ(nᵢ/n)² + (1 − ρ)/n), with ρ the share of the variance that is between batches.
    A few batches often look more alike than they are, so a ``cautious`` ρ is an upper confidence
    limit (after Mee and Owen 1983).
    """
    sizes = np.array([len(batch) for batch in batches])
    n, k = float(sizes.sum()), len(batches)
    if k in (1, n):
        return n
    parts = variance_components(batches)
    if cautious:
        low_ratio = special.fdtri(k - 1, n - k, 1 - CAUTIOUS_BATCH_QUANTILE)
        parts = parts._replace(between=parts.between / low_ratio)
    rho = parts.batch_variance / parts.total_variance
    return max(2.0, float(n / (1 + rho * (sizes @ sizes / n - 1))))
