"""How often an estimator of Pf is conservative, and by how much, by simulation."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from sklearn.base import clone

from envelope.probability._estimators import (
    ClassicalPf,
    ExactPf,
    Model,
    PfEstimator,
    probability,
)
from envelope.probability._scipy import Tails
from surrogates.base._families import LOGNORMAL, NORMAL, WEIBULL
from surrogates.base._parallel import run_chunks
from surrogates.base._typing import FloatArray, Seed
from surrogates.base._validation import check_count, check_draws, check_fraction
from surrogates.base._warnings import collected

_VALUES_AT_ONCE = 2**20
_SAMPLES_AT_ONCE = 500


@dataclass(frozen=True)
class PfPerformance:
    """What an estimator gives over many samples from a known population.

    Attributes
    ----------
    n : int
    true_pf : float
    conservative_share, std_error : float
        The share of samples whose estimate is at least ``true_pf``, and its simulation error.
    median_ratio, low_ratio, high_ratio : float
        The estimate over the true Pf: its median, and its 5th and 95th percentiles.
    estimates : ndarray of shape (n_repeats,)
    """

    n: int
    true_pf: float
    conservative_share: float
    std_error: float
    median_ratio: float
    low_ratio: float
    high_ratio: float
    estimates: FloatArray = field(repr=False, compare=False)

    def __str__(self) -> str:
        return (
            f"With {self.n} values and a true Pf of {self.true_pf:.3g}, the estimate is "
            f"conservative in {self.conservative_share:.1%} (± {self.std_error:.1%}) of samples.\n"
            f"It is typically {self.median_ratio:.3g} times the true Pf, and between "
            f"{self.low_ratio:.3g} and {self.high_ratio:.3g} times in nine samples of ten."
        )


def simulate_pf_estimator(
    estimator: Any,
    n: int,
    pf: float | None = None,
    *,
    population: Any = None,
    n_repeats: int = 2000,
    random_state: Seed = None,
    n_jobs: int | None = None,
    progress: bool = False,
) -> PfPerformance:
    """Find an estimator's true conservative share and overestimate at a sample size.

    Parameters
    ----------
    estimator : estimator or callable
        A Pf estimator, whose ``threshold``, ``fails`` and ``distribution`` set the problem. Or any
        other with ``fit`` and ``pf_``, or a function from a sample of margins to a Pf.
    n : int
        The size of each sample.
    pf : float, optional
        The true Pf. The population is shifted to give it, or scaled for a lognormal, Weibull
        or "auto" estimator. Leave it out to take ``population`` as it is.
    population : scipy distribution, optional
        By default the kind that the estimator assumes, or for "auto" the one with the heaviest
        tail on the failing side. Give another to see what a wrong assumption costs.
    n_repeats : int, default=2000
    random_state : int, Generator or None
    n_jobs : int, optional
    progress : bool, default=False

    Returns
    -------
    PfPerformance

    Examples
    --------
    >>> from envelope import ExactPf
    >>> result = simulate_pf_estimator(ExactPf(), n=10, pf=1e-3, random_state=0)
    >>> round(result.conservative_share, 2)
    0.95
    """
    if not (hasattr(estimator, "fit") or callable(estimator)) or isinstance(estimator, type):
        raise ValueError(
            f"estimator must be an instance such as ExactPf(), or a function; got {estimator!r}."
        )
    problem = _problem(estimator)
    n = check_count(n, "n", minimum=problem._fewest_values)
    check_draws(n, check_count(n_repeats, "n_repeats", minimum=20), "n and n_repeats")
    model, threshold = problem._model(), float(problem._thresholds(1)[0])
    if problem.distribution == "auto":
        heaviest = WEIBULL if model.sign > 0 else LOGNORMAL
        model = Model(heaviest if threshold > 0 else NORMAL, model.sign)
        if threshold <= 0:  # margins, which it takes as normal
            estimator = clone(estimator).set_params(distribution="normal")
    if pf is None and population is None:
        raise ValueError("Give the true pf to simulate, such as pf=1e-3, or a population.")
    if population is None:
        population = _STANDARD.get(model.family.name)
    tails = Tails.of(population, "population")
    if model.family.logarithmic and tails.cdf(0.0) > 1e-12:
        raise ValueError(f"A {problem.distribution} estimator needs a population above zero.")

    tail, quantile = (tails.cdf, tails.ppf) if model.sign > 0 else (tails.sf, tails.isf)
    true_pf = float(tail(threshold)) if pf is None else check_fraction(pf, "pf")
    if not 0 < true_pf < 1:
        raise ValueError(
            f"This population's Pf at threshold={threshold:g} is {true_pf:g}. Give pf as well."
        )
    limit = threshold if pf is None else float(quantile(true_pf))
    if not np.isclose(tail(limit), true_pf, rtol=1e-3, atol=0):
        raise ValueError(
            f"This population cannot be shifted to pf={true_pf:g}; the nearest is "
            f"{float(tail(limit)):g}. Use a continuous one, or a larger pf."
        )
    simulate = partial(_estimates, estimator, model, tails, n, limit, threshold)
    chunks = run_chunks(
        simulate,
        n_repeats,
        int(np.clip(_VALUES_AT_ONCE // n, 1, _SAMPLES_AT_ONCE)),
        random_state=random_state,
        n_jobs=n_jobs,
        progress=progress,
    )
    estimates = np.concatenate(chunks)
    share = float(np.mean(estimates >= true_pf))
    ratios = np.quantile(estimates / true_pf, [0.5, 0.05, 0.95]).tolist()
    std_error = float(np.sqrt(share * (1 - share) / n_repeats))
    return PfPerformance(n, true_pf, share, std_error, ratios[0], ratios[1], ratios[2], estimates)


# Every estimator here is unchanged by location and scale, so one member stands for each family.
_STANDARD = {
    "normal": stats.norm(),
    "lognormal": stats.lognorm(0.1),
    "weibull": stats.weibull_min(10),
    "loglogistic": stats.fisk(10),
}


def _problem(estimator: Any) -> PfEstimator:
    """An estimator that holds the threshold, the failing side and the distribution."""
    if isinstance(estimator, PfEstimator):
        return estimator
    settings = ClassicalPf().get_params()
    return ExactPf(**{name: getattr(estimator, name, value) for name, value in settings.items()})


def _estimates(
    estimator: Any,
    model: Model,
    tails: Tails,
    n: int,
    limit: float,
    threshold: float,
    size: int,
    rng: np.random.Generator,
) -> FloatArray:
    """Estimate Pf from ``size`` samples of a population that fails at ``limit``."""
    samples = tails.ppf(rng.random((size, n)))
    if isinstance(estimator, PfEstimator):
        if not np.ptp(samples, axis=1).all():
            raise ValueError("This population gave a constant sample. Use a continuous one.")
        orient = estimator._model().orient
        solved = _seeded(estimator, rng)._solve(orient(samples), orient(np.full((size, 1), limit)))
        return probability(solved.beta[:, 0])
    samples = (
        samples * (threshold / limit) if model.family.logarithmic else samples + (threshold - limit)
    )
    with collected():
        if hasattr(estimator, "fit"):
            results = [_seeded(estimator, rng).fit(sample[:, None]) for sample in samples]
        else:
            results = [estimator(sample) for sample in samples]
    try:
        found = [getattr(r, "pf_", getattr(r, "pf", r)) for r in results]
        estimates = np.array(found, dtype=np.float64).reshape(size)
    except (TypeError, ValueError):
        estimates = np.full(size, np.nan)
    if not np.all((estimates >= 0) & (estimates <= 1)):
        raise ValueError(
            "The estimator must give one probability for each sample, as pf_ after fit or as its "
            "return value. Wrap a pipeline in a function that returns its last step's pf_."
        )
    return estimates


def _seeded(estimator: Any, rng: np.random.Generator) -> Any:
    fresh = clone(estimator, safe=False)
    if hasattr(fresh, "random_state"):
        fresh.random_state = int(rng.integers(2**32))
    return fresh
