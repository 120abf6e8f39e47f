"""The inputs and printed tables of Park, Kim and Haftka (2014), Reliab. Eng. Syst. Saf. 123."""

from typing import NamedTuple

COUPONS, ELEMENTS = (10, 50, 90), (0, 1, 3, 5)
COUPON_CV, ELEMENT_CV = 0.07, 0.03

# Table 3: by number of coupons, their mean and standard deviation, and the element tests in order.
SINGLE_SETS = {
    10: (0.972, 0.091, (0.945, 0.955, 0.987, 0.953, 0.935)),
    50: (1.004, 0.073, (0.896, 0.981, 0.939, 0.998, 0.957)),
    90: (1.001, 0.070, (0.917, 0.989, 0.954, 0.939, 0.948)),
}
TABLE_5 = {
    10: (0.872, 0.910, 0.936, 0.936),
    50: (0.911, 0.893, 0.912, 0.929),
    90: (0.910, 0.903, 0.923, 0.927),
}

Grid = tuple[tuple[float, ...], ...]


class Scenario(NamedTuple):
    """A row of Table 6 and its results in percent, by coupons and then by elements."""

    table: int
    true_ratio: float
    error_bound: float
    scatter_limit: float  # Table 4 prints 0.4 for all; only 0.04 gives Tables 5, 7 and 8
    mean_penalty: Grid
    p95_penalty: Grid
    unsafe_probability: Grid
    matched_unsafe: tuple[float, ...]  # Table C1
    matched_p95: tuple[float, ...]


SCENARIOS = (
    Scenario(
        *(7, 0.95, 0.1, 0.04),
        ((5.2, 3.1, 2.5, 2.1), (4.5, 3.1, 2.5, 2.1), (4.5, 3.1, 2.5, 2.1)),
        ((9.3, 7.1, 5.2, 4.3), (6.2, 6.1, 5.0, 4.3), (5.7, 5.9, 5.0, 4.3)),
        ((2, 10, 8, 7), (0, 9, 7, 6), (0, 9, 7, 6)),
        (6.1, 6.4, 6.4),
        (5.4, 5.2, 5.1),
    ),
    Scenario(
        *(8, 1.05, 0.1, 0.04),
        ((16.3, 4.3, 2.7, 2.2), (15.5, 4.2, 2.6, 2.1), (15.4, 4.2, 2.6, 2.1)),
        ((20.8, 9.3, 5.8, 4.5), (17.4, 9.5, 5.7, 4.5), (16.8, 9.5, 5.7, 4.5)),
        ((0, 5, 6, 6), (0, 5, 7, 6), (0, 5, 7, 6)),
        (6.7, 7.3, 7.3),
        (5.7, 5.7, 5.7),
    ),
    Scenario(
        *(9, 0.99, 0.02, 0.4),
        ((3.2, 3.0, 2.4, 2.0), (1.5, 1.5, 1.4, 1.3), (1.3, 1.2, 1.2, 1.1)),
        ((7.4, 6.8, 5.4, 4.3), (3.2, 3.1, 2.9, 2.7), (2.5, 2.5, 2.4, 2.3)),
        ((10, 9, 8, 7), (7, 6, 7, 7), (5, 5, 6, 6)),
        (5.8, 0.4, 0.0),
        (5.6, 4.2, 3.9),
    ),
    Scenario(
        *(10, 1.01, 0.02, 0.4),
        ((5.3, 4.9, 3.8, 2.9), (3.6, 3.4, 3.0, 2.5), (3.3, 3.2, 2.8, 2.5)),
        ((9.6, 8.9, 7.3, 5.8), (5.3, 5.1, 4.6, 4.1), (4.6, 4.4, 4.1, 3.7)),
        ((2, 2, 2, 3), (1, 1, 1, 2), (0, 0, 1, 1)),
        (7.8, 0.6, 0.2),
        (6.1, 4.3, 3.9),
    ),
)
