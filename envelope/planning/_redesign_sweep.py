"""The trade between mass, Pf and the chance of having to redesign, over many rules."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import pandas as pd

from envelope.planning._redesign import RedesignResult, sampling_doubt, summarise
from envelope.planning._redesign_outcomes import Rule
from surrogates.base._warnings import warn


def sweep_redesign(
    result: RedesignResult,
    *,
    accept: Sequence[tuple[float, float]] | None = None,
    target_pf: Sequence[float | None] | None = None,
    min_saving: Sequence[float] | None = None,
) -> pd.DataFrame:
    """Apply every combination of rule settings to the outcomes of :func:`simulate_redesign`.

    All rules see the same outcomes, so their differences are not blurred by sampling, and the
    response function is not called again.

    Parameters
    ----------
    result : RedesignResult
        From :func:`simulate_redesign`.
    accept, target_pf, min_saving : sequence, optional
        The values to try, each as in :func:`simulate_redesign`. None keeps the result's own.

    Returns
    -------
    DataFrame
        One row for each rule: its settings (``target_pf`` is NaN for the deterministic rule),
        the ``redesign_rate`` and ``infeasible_rate``, the mean ``mass``, ``true_pf`` and
        ``estimated_pf``, and ``true_pf_error``, the sampling error. ``efficient`` marks the rules
        that no other beats in mass, true Pf and redesign rate all at once.

    Examples
    --------
    >>> from scipy import stats
    >>> from envelope import simulate_redesign
    >>> result = simulate_redesign(
    ...     lambda x: x[:, 0] / x[:, 1], {"load": stats.norm(100, 10), "area": 1.0}, 135.0,
    ...     design="area", bounds=(0.7, 1.4), mass=float, accept=(0.95, 1.05), random_state=0,
    ...     model_error=stats.uniform(-0.1, 0.2), measurement_error=stats.norm(0, 0.01),
    ... )
    >>> sweep = sweep_redesign(result, accept=[(0.95, 1.05), (0.98, 1.02)])
    >>> sweep["redesign_rate"].round(1).tolist()
    [0.5, 0.8]
    """
    if not isinstance(result, RedesignResult):
        raise ValueError(f"result must come from simulate_redesign, got {type(result).__name__}.")
    given = {"accept": accept, "target_pf": target_pf, "min_saving": min_saving}
    for name, values in given.items():
        if values is not None and not (hasattr(values, "__len__") and len(values)):
            raise ValueError(f"{name} must be a list of the values to try, got {values!r}.")
    choices = [[getattr(result._rule, k)] if v is None else v for k, v in given.items()]
    rules = [Rule(*settings) for settings in product(*choices)]  # type: ignore[arg-type]
    rows: list[dict[str, float]] = []
    doubts = []
    for rule in rules:
        found = summarise(result._futures, rule)
        if doubt := sampling_doubt(found):
            doubts.append(f"In row {len(rows)}: {doubt}")
        rows.append(
            {
                "accept_low": rule.accept[0],
                "accept_high": rule.accept[1],
                "target_pf": rule.target_pf or float("nan"),
                "min_saving": rule.min_saving,
                "redesign_rate": found.redesign_rate,
                "infeasible_rate": found.infeasible / len(found.outcomes),
                **found.summary["mean"].drop("design"),
                "true_pf_error": found.summary.loc["true_pf", "mean_error"],
            }
        )
    if doubts:
        warn(
            f"The sample does not settle the Pf of {len(doubts)} of the rules. {doubts[0]}",
            "sampling_error",
        )
    return mark_efficient(pd.DataFrame(rows))


def mark_efficient(sweep: pd.DataFrame) -> pd.DataFrame:
    """Set the column that marks the rules which no other row beats in everything."""
    costs = sweep[["mass", "true_pf", "redesign_rate"]].to_numpy()
    beaten = (costs[:, None] >= costs).all(axis=2) & (costs[:, None] > costs).any(axis=2)
    return sweep.assign(efficient=~beaten.any(axis=1))
