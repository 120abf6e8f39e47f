"""An upper bound on Pf from a count of failures."""

from scipy import special


def binomial_upper_bound(failures: int, trials: int, confidence: float) -> float:
    """The one-sided Clopper-Pearson bound. With no failure it is 1 − (1 − confidence)^(1/n)."""
    if failures == trials:
        return 1.0
    return float(special.betaincinv(failures + 1, trials - failures, confidence))
