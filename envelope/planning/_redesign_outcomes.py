"""The possible outcomes of a test, and what a redesign rule makes of each."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from envelope.planning._calibration import CalibrationModel, centres
from envelope.planning._redesign_problem import DesignTable
from envelope.planning._sampling import batch_size, normal_points
from surrogates.base._parallel import run_chunks
from surrogates.base._typing import BoolArray, FloatArray, Seed
from surrogates.base._validation import check_fraction, check_positive

_BLOCK = 1024
# With bounded errors and little scatter, Pf drops to nothing between two nodes of a table. A step
# in β above this is such a jump. A straight line in β across it would understate Pf.
_JUMP = 1.0


@dataclass(frozen=True)
class Rule:
    """When to redesign, and to what. ``simulate_redesign`` describes the fields."""

    accept: tuple[float, float]
    target_pf: float | None
    min_saving: float

    def __post_init__(self) -> None:
        limits = np.asarray(self.accept, dtype=np.float64)
        if limits.shape != (2,) or not 0 <= limits[0] <= 1 <= limits[1]:
            raise ValueError(
                "accept must be a (lower, upper) pair of ratios on either side of 1, such as "
                f"(0.95, 1.05), or (0, inf) never to redesign; got {self.accept!r}."
            )
        if self.target_pf is not None:
            check_fraction(self.target_pf, "target_pf")
        if check_positive(self.min_saving, "min_saving", allow_zero=True):
            check_fraction(self.min_saving, "min_saving")


@dataclass(frozen=True)
class Outcomes:
    """Drawn outcomes of the test, with the analyst's estimates as tables on the measured ratio."""

    table: DesignTable
    #: The half-width of the extrapolation error at each design.
    drift: FloatArray
    #: For each outcome: true / calculated, measured / calculated, and a draw on ±1 for the drift.
    factor: FloatArray
    ratio: FloatArray
    drift_draw: FloatArray
    #: For each of ``ratios``: the posterior mean factor, and the estimated β of every design.
    ratios: FloatArray
    mean_factor: FloatArray
    beta: FloatArray
    prior_pf: float

    def estimated_beta(self, ratio: FloatArray, columns: np.ndarray | None = None) -> FloatArray:
        """Return β after measuring each ratio: for every design, or for one ``columns`` each."""
        position = np.interp(ratio, self.ratios, np.arange(len(self.ratios)))
        row = np.minimum(position.astype(int), len(self.ratios) - 2)
        if columns is None:
            near, far, share = self.beta[row], self.beta[row + 1], (position - row)[:, None]
        else:
            near, far, share = self.beta[row, columns], self.beta[row + 1, columns], position - row
        beta = near + share * (far - near)
        jump = np.abs(far - near) > _JUMP
        low, high = ndtr(-near[jump]), ndtr(-far[jump])
        beta[jump] = -ndtri(low + np.broadcast_to(share, beta.shape)[jump] * (high - low))
        return beta


def draw_outcomes(
    table: DesignTable,
    errors: CalibrationModel,
    drift: FloatArray,
    outcomes: int,
    random_state: Seed,
) -> Outcomes:
    """Draw the errors of each outcome, and update the analyst's belief on a grid of results.

    An outcome informs the analyst only through measured / calculated, so a table on that ratio
    replaces a double sum over capacity and response for every outcome (Eq. 20).
    """
    batches = run_chunks(
        lambda size, rng: normal_points(size, 3, rng),
        outcomes,
        batch_size(outcomes),
        random_state=random_state,
        n_jobs=1,
    )
    model, measurement, drift_draw = np.concatenate(batches, axis=1)
    factor = errors.factors(model)
    ratio = factor * errors.readings(measurement)
    evenly = np.linspace(ratio.min(), ratio.max(), 129)
    ratios = np.unique(np.r_[evenly, np.quantile(ratio, np.linspace(0, 1, 129))])
    edges = errors.edges(np.linspace(factor.min(), factor.max(), 1025))
    posterior = errors.joint(edges, ratios)
    posterior /= posterior.sum(axis=1, keepdims=True)
    cells = centres(edges)
    pf = np.array([table.curves.blurred_pf(i, cells, width) for i, width in enumerate(drift)])
    # Unlike a BLAS product, einsum rounds alike on any number of threads.
    estimated = np.einsum("rc,dc->rd", posterior, pf)
    return Outcomes(
        table,
        drift,
        factor,
        ratio,
        2 * ndtr(drift_draw) - 1,
        ratios,
        mean_factor=np.sum(posterior * cells, axis=1),
        beta=-ndtri(np.minimum(estimated, 1 - 1e-15)),
        prior_pf=float(np.sum(errors.prior(edges) * pf[table.tested])),
    )


def apply_rule(drawn: Outcomes, rule: Rule) -> pd.DataFrame:
    """Return one row for each outcome: the design that the rule leads to, and its mass and Pf."""
    table, ratio = drawn.table, drawn.ratio
    curves, nodes = table.curves, np.arange(len(table.masses))
    tested = np.full(len(ratio), table.tested)
    estimate_before = ndtr(-drawn.estimated_beta(ratio, tested))
    judged = ratio if rule.target_pf is None else estimate_before / rule.target_pf
    unsafe, wasteful = judged > rule.accept[1], judged < rule.accept[0]

    position, feasible = tested.astype(float), np.ones(len(ratio), dtype=bool)
    flagged = np.flatnonzero(unsafe | wasteful)
    for start in range(0, len(flagged), _BLOCK):
        rows = flagged[start : start + _BLOCK]
        if rule.target_pf is None:  # Restore the response that was first calculated.
            excess = np.log(ratio[rows, None]) + curves.trend - curves.trend[table.tested]
        else:
            excess = -ndtri(rule.target_pf) - drawn.estimated_beta(ratio[rows])
        position[rows], feasible[rows] = _lightest(excess, table.masses, table.tested)
    saving = 1 - np.interp(position, nodes, table.masses) / table.masses[table.tested]
    position[wasteful & ((saving < rule.min_saving) | (saving <= 0))] = table.tested

    design = np.interp(position, nodes, curves.designs)
    left = np.minimum(position.astype(int), len(nodes) - 2)
    near, far = (drawn.estimated_beta(ratio, column) for column in (left, left + 1))
    return pd.DataFrame(
        {
            "model_error": 1 - drawn.factor,
            "correction_factor": ratio,
            "estimated_error": 1 - np.interp(ratio, drawn.ratios, drawn.mean_factor),
            "true_pf_before": curves.pf(curves.designs[tested], drawn.factor),
            "estimated_pf_before": estimate_before,
            "redesigned": position != table.tested,
            "feasible": feasible,
            "design": design,
            "mass": np.interp(position, nodes, table.masses),
            "true_pf": curves.pf(design, drifted_factor(drawn, design)),
            "true_pf_constant_error": curves.pf(design, drawn.factor),
            "estimated_pf": ndtr(-(near + (position - left) * (far - near))),
        }
    )


def drifted_factor(drawn: Outcomes, design: FloatArray) -> FloatArray:
    """Return each outcome's true / calculated at its new design (Eq. 15)."""
    drift = np.interp(design, drawn.table.curves.designs, drawn.drift)
    return drawn.factor * np.maximum(1 - drawn.drift_draw * drift, 1e-6)


def _lightest(excess: FloatArray, masses: FloatArray, tested: int) -> tuple[FloatArray, BoolArray]:
    """Find in each row the lightest design with no excess, as a position between the nodes.

    Where there is none, take the design with the least excess and report it as not feasible.
    Between designs that are as good as each other, the nearest to the tested one wins.
    """
    rows, nodes = np.arange(len(excess)), np.arange(len(masses))
    aside = 1e-12 * np.abs(nodes - tested)
    cost = masses / masses[tested] + aside
    best = np.where(excess <= 0, cost, np.inf).argmin(axis=1)
    feasible = excess[rows, best] <= 0
    best[~feasible] = (excess[~feasible] + aside).argmin(axis=1)
    # The boundary lies between that node and its lighter neighbour, if it has one.
    sides = np.clip([nodes, nodes - 1, nodes + 1], 0, nodes[-1])
    lighter = sides[cost[sides].argmin(axis=0), nodes][best]
    inside, outside = excess[rows, best], excess[rows, lighter]
    between = feasible & (lighter != best) & (outside - inside < _JUMP)
    share = np.divide(inside, inside - outside, out=np.zeros(len(rows)), where=between)
    return best + share * (lighter - best), feasible
