"""What a future test is worth when the part may be redesigned after it (Villanueva et al. 2011).

`_redesign_problem.py` tabulates the Pf of every design for any model error. Each outcome here draws
a true model error and a measurement error. The analyst sees only measured / calculated, updates the
error by Bayes' rule (`_calibration.py`), and keeps or changes the design by a `Rule`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from envelope.planning._calibration import CalibrationModel, centres
from envelope.planning._inputs import Distribution
from envelope.planning._redesign_problem import DesignTable, Part, tabulate
from envelope.planning._sampling import batch_size, moments, normal_points
from surrogates.base._parallel import run_chunks, seed_sequence
from surrogates.base._typing import BoolArray, FloatArray, Seed
from surrogates.base._validation import check_choice, check_count, check_fraction, check_positive
from surrogates.base._warnings import warn

_BLOCK = 1024
# With bounded errors and little scatter, Pf drops to nothing between two nodes of a table. A step
# in β above this is such a jump. A straight line in β across it would understate Pf.
_JUMP = 1.0

_POWERS = {"linear": 1, "quadratic": 2}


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


@dataclass(frozen=True, repr=False, eq=False)
class RedesignResult:
    """The possible outcomes of a future test and redesign.

    Attributes
    ----------
    outcomes : DataFrame
        One row for each outcome. What the test finds: ``model_error`` (the truth),
        ``correction_factor`` (measured / calculated), ``estimated_error`` (the posterior mean),
        ``true_pf_before`` and ``estimated_pf_before``. What follows: ``redesigned``,
        ``feasible``, ``design``, ``mass``, ``true_pf`` and ``estimated_pf``.
        ``true_pf_constant_error`` is the true Pf if the extrapolation error turns out to be zero.
    summary : DataFrame
        For the design, mass and Pf: the ``initial`` value, before the test; and over all outcomes
        the ``mean`` with its sampling error ``mean_error``, the ``std``, ``min`` and ``max``.
    redesign_rate : float
        The share of outcomes in which the design changes.
    infeasible : int
        The number of outcomes that call for a redesign which no design within the bounds
        satisfies. They take the design that comes closest, and count in the summary.
    """

    outcomes: pd.DataFrame
    summary: pd.DataFrame
    redesign_rate: float
    infeasible: int
    _drawn: Outcomes
    _rule: Rule

    def __repr__(self) -> str:
        return (
            f"{len(self.outcomes)} outcomes: {self.redesign_rate:.1%} redesign "
            f"{self._drawn.table.name}, {self.infeasible} with no feasible design\n"
            + self.summary.to_string(float_format="{:.4g}".format)
        )


def simulate_redesign(
    response: Any,
    inputs: Mapping[str, Distribution],
    capacity: Distribution,
    *,
    design: str,
    bounds: tuple[float, float],
    mass: Callable[[float], float],
    model_error: Distribution,
    measurement_error: Distribution,
    accept: tuple[float, float],
    target_pf: float | None = None,
    min_saving: float = 0.0,
    extrapolation: tuple[float, float, str] | None = None,
    likelihood: str = "true",
    n_outcomes: int = 10_000,
    n_samples: int = 16_384,
    random_state: Seed = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> RedesignResult:
    """Simulate one future test and the redesign that may follow (Villanueva et al. 2011).

    Each outcome draws a true model error and a measurement error. The analyst sees only the
    measurement, calibrates the model by it, and keeps or changes the design by a rule.

    Parameters
    ----------
    response : callable or fitted regressor
        Maps an (n, d) array, with columns in the order of ``inputs``, to n calculated responses.
        A regressor that was fitted on a DataFrame gets its columns by name. Its own error of fit
        belongs in ``model_error``.
    inputs : mapping of str to frozen scipy distribution or float
        How each input varies between parts, independently of the others. Means are nominal.
    capacity : frozen scipy distribution or float
        A part fails when its true response reaches this.
    design : str
        The input that a redesign changes. Its scatter stays in proportion to its nominal value.
    bounds : (float, float)
        The lowest and highest nominal value of that input.
    mass : callable
        The mass, or any other cost above zero, for one nominal value of that input.
    model_error, measurement_error : frozen scipy distribution
        As in :func:`calibrate`: true = calculated × (1 − model error).
    accept : (float, float)
        The design is kept while a ratio stays in this range: measured / calculated, or with
        ``target_pf`` the estimated Pf / ``target_pf``. ``(0, inf)`` never redesigns.
    target_pf : float, optional
        None gives the deterministic rule: redesign so that the response, scaled by the correction
        factor, is as first calculated. A number gives the probabilistic rule: redesign so that
        the Pf estimated by the Bayesian update is this. The lightest such design is taken.
    min_saving : float, default=0.0
        A design that proves too safe is changed only if that saves this fraction of its mass.
    extrapolation : (error, distance, growth), optional
        How the model error may change away from the tested design. ``(0.01, 0.2, "linear")`` is
        uniform on ±1% at a design 20% away; "quadratic" grows with the square of the distance.
        None assumes that the test calibrates every design equally well.
    likelihood : {"true", "measured"}, default="true"
        As in :func:`calibrate`.
    n_outcomes : int, default=10_000
        How many results of the test to simulate.
    n_samples : int, default=16_384
        How many parts to sample. ``response`` is evaluated for each at about 25 designs.
    random_state : int, Generator or None
        The result is the same for any ``n_jobs`` and joblib backend.
    n_jobs : int, optional
        Parallel workers that evaluate ``response``.
    progress : bool, default=False
        Show a progress bar on stderr.

    Returns
    -------
    RedesignResult
        With ``outcomes``, ``summary``, ``redesign_rate`` and ``infeasible``.

    See Also
    --------
    sweep_redesign : Other rules on the same outcomes, without calling ``response`` again.

    Examples
    --------
    >>> from scipy import stats
    >>> result = simulate_redesign(
    ...     lambda x: x[:, 0] / x[:, 1], {"load": stats.norm(100, 10), "area": 1.0}, 135.0,
    ...     design="area", bounds=(0.7, 1.4), mass=float, accept=(0.95, 1.05), random_state=0,
    ...     model_error=stats.uniform(-0.1, 0.2), measurement_error=stats.norm(0, 0.01),
    ... )
    >>> round(result.redesign_rate, 2)  # half of the errors lie beyond ±5%
    0.5
    """
    part = Part(response, inputs, design)
    errors = CalibrationModel(model_error, measurement_error, likelihood)
    rule = Rule(accept, target_pf, min_saving)
    width, distance, power = _check_extrapolation(extrapolation)
    check_count(n_outcomes, "n_outcomes", 32)
    check_count(n_samples, "n_samples", 1024)
    for_parts, for_tests = seed_sequence(random_state).spawn(2)
    table = tabulate(
        part,
        capacity,
        bounds,
        mass,
        n_samples,
        random_state=for_parts,
        n_jobs=n_jobs,
        progress=progress,
    )
    change = np.abs(table.curves.designs / part.tested - 1)
    drift = width * (change / distance) ** power  # Eqs. 18 and B1
    result = _summarise(draw_outcomes(table, errors, drift, n_outcomes, for_tests), rule)
    _check_result(result)
    return result


def _summarise(drawn: Outcomes, rule: Rule) -> RedesignResult:
    """Apply a rule to every outcome, and gather the statistics."""
    outcomes, table = apply_rule(drawn, rule), drawn.table
    design = outcomes["design"].to_numpy()
    factor = drifted_factor(drawn, design)
    # All outcomes share one sample of parts, so its error does not average out over them.
    replicated = [curves.pf(design, factor).mean() for curves in table.replicates]
    shared = np.std(replicated, ddof=1) / np.sqrt(len(replicated)) / np.mean(replicated)
    initial = {
        "design": table.curves.designs[table.tested],
        "mass": table.masses[table.tested],
        "true_pf": drawn.prior_pf,
        "estimated_pf": drawn.prior_pf,
    }
    rows = {}
    for name, start in initial.items():
        values = outcomes[name].to_numpy()
        found = moments(values, np.ones(len(values)), batch_size(len(values)))
        if name.endswith("pf"):
            found["mean_error"] = np.hypot(found["mean_error"], shared * found["mean"])
        del found["std_error"]
        rows[name] = {"initial": start, **found, "min": values.min(), "max": values.max()}
    rate, infeasible = outcomes["redesigned"].mean(), (~outcomes["feasible"]).sum()
    summary = pd.DataFrame.from_dict(rows, orient="index")
    return RedesignResult(outcomes, summary, float(rate), int(infeasible), drawn, rule)


def _sampling_problem(result: RedesignResult) -> str | None:
    """Say why the sample does not settle the mean Pf, if it does not."""
    true, estimated = (result.summary.loc[name] for name in ("true_pf", "estimated_pf"))
    resolved = 10 * ndtr(-result._drawn.table.depth)
    if min(estimated["mean"], result._rule.target_pf or 1) < resolved:
        return (
            f"A Pf below {resolved:.1g} lies beyond the sampled responses, and rests on extending "
            "their tail as a lognormal. Read it as small, not as a number."
        )
    if max(true["mean_error"], abs(true["mean"] - estimated["mean"]) / 3) > estimated["mean"] / 4:
        return (
            f"The mean true Pf, {true['mean']:.2g} ± {true['mean_error']:.1g}, rests on a few rare "
            f"draws; the estimated Pf puts it at {estimated['mean']:.2g}. "
            "Simulate more outcomes and samples."
        )
    return None


def _check_result(result: RedesignResult) -> None:
    outcomes, target = result.outcomes, result._rule.target_pf
    if target is not None and result.infeasible:
        best = ndtr(-result._drawn.beta.max())
        if best > target:
            raise ValueError(
                f"target_pf={target:g} is unreachable: whatever the test shows, no design within "
                f"the bounds has an estimated Pf below {best:.3g}. Widen the bounds, raise the "
                "target, or reduce the scatter or the extrapolation error."
            )
    if result.infeasible:
        worst = outcomes.loc[~outcomes["feasible"], "estimated_pf"].max()
        warn(
            f"In {result.infeasible} of {len(outcomes)} outcomes no design within the bounds meets "
            f"the rule. They take the closest, with an estimated Pf of up to {worst:.2g}.",
            "infeasible_redesign",
        )
    if problem := _sampling_problem(result):
        warn(problem, "sampling_error")


def _check_extrapolation(extrapolation: Any) -> tuple[float, float, int]:
    if extrapolation is None:
        return 0.0, 1.0, 1
    if not isinstance(extrapolation, tuple | list) or len(extrapolation) != 3:
        raise ValueError(
            "extrapolation must be (error, distance, growth), such as (0.01, 0.2, 'linear') for "
            f"±1% at a design 20% from the tested one; got {extrapolation!r}."
        )
    error, distance, growth = extrapolation
    check_choice(growth, "The extrapolation's growth", _POWERS)
    if check_positive(error, "The extrapolation error", allow_zero=True):
        check_fraction(error, "The extrapolation error")
    return error, check_positive(distance, "The extrapolation's distance"), _POWERS[growth]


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
    problems = []
    for rule in rules:
        found = _summarise(result._drawn, rule)
        if problem := _sampling_problem(found):
            problems.append(f"In row {len(rows)}: {problem}")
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
    if problems:
        warn(
            f"The sample does not settle the Pf of {len(problems)} of the rules. {problems[0]}",
            "sampling_error",
        )
    return mark_efficient(pd.DataFrame(rows))


def mark_efficient(sweep: pd.DataFrame) -> pd.DataFrame:
    """Set the column that marks the rules which no other row beats in everything."""
    costs = sweep[["mass", "true_pf", "redesign_rate"]].to_numpy()
    beaten = (costs[:, None] >= costs).all(axis=2) & (costs[:, None] > costs).any(axis=2)
    return sweep.assign(efficient=~beaten.any(axis=1))
