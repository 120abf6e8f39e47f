"""The strength of the next part, given a finite number of coupons."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from envelope.coupons import _strength_checks as checks
from envelope.coupons._conditions import described, read_conditions, tested_point
from envelope.coupons._least_squares import free_batches
from envelope.coupons._levels import cell_rows
from envelope.coupons._material import Material
from envelope.coupons._population import Population, Scaled
from envelope.coupons._statistics import group_rows
from envelope.coupons._trend import features, regress
from envelope.probability._evidence import log_evidences
from envelope.probability._posterior import NormalPosterior
from surrogates.base._parallel import generator
from surrogates.base._selection import AUTO_FAMILIES, surviving
from surrogates.base._typing import FloatArray, IntArray, Seed
from surrogates.base._validation import check_choice, check_count, check_positive, check_sample
from surrogates.base._warnings import warn_of


class CouponStrength:
    """The predictive distribution of strength: scatter, plus the doubt that few coupons leave.

    It is exact: over repeated sets of coupons, one more specimen falls below ``ppf(p)`` with
    probability p. For normal coupons it is Student's t with n − 1 degrees of freedom and scale
    s·√(1 + 1/n); for lognormal ones the same in logs; for Weibull ones Lawless's conditional form.
    With batches or conditions it is approximate.

    Parameters
    ----------
    values : array-like of shape (n,)
        The strengths at which at least two coupons failed, as positive numbers.
    distribution : {"normal", "lognormal", "weibull", "auto"}, default="normal"
        The population's family. A poor fit gives a warning. With "auto", a `LimitState` that has
        a confidence takes the lowest bound among the families that the coupons do not rule out.
        Estimates, such as ``ppf``, are then lognormal unless that is ruled out.
    batch : array-like of shape (n,), optional
        Each coupon's batch. Coupons of one batch are alike, so they count as ``effective_n``
        independent ones. Batches that clearly differ give a warning.
    conditions : DataFrame or mapping of columns, optional
        Each coupon's temperature, environment or the like, as numbers or text. Strength may rise,
        fall or peak with them. They share one coefficient of variation, with more doubt where
        coupons scatter more. Choose conditions with `at`, or give them with each load case of a
        `LimitState`.

    Attributes
    ----------
    mean, std : float
        The coupons' mean and standard deviation (divisor n − 1), whatever the family. After `at`
        they are the estimates for those conditions.
    n : int
        The number of coupons.
    effective_n : float
        The number of independent coupons that they are worth.
    distribution : str
        As given.
    families : tuple of str
        The families in use, with the one for estimates first.
    conditions : tuple of str
        The names of the conditions that are still to be chosen.
    diagnostics : dict
        Each check of the coupons by name. One that fails gives a warning.

    Examples
    --------
    >>> strengths = [505, 490, 512, 498, 478, 470, 485, 466, 401, 412, 395, 407]
    >>> coupons = CouponStrength(strengths, conditions={"T": [20] * 4 + [80] * 4 + [140] * 4})
    >>> round(coupons.at(T=110).mean)
    438
    """

    conditions: tuple[str, ...] = ()
    _chosen = ""  # the conditions that were given to `at`, in words

    def __init__(
        self,
        values: ArrayLike,
        distribution: str = "normal",
        *,
        batch: ArrayLike | None = None,
        conditions: Any = None,
    ) -> None:
        check_choice(distribution, "distribution", ("normal", "lognormal", "weibull", "auto"))
        measured = sample = check_sample(values, "values", minimum=2)
        _check_strengths(sample)
        self.distribution = distribution
        self.mean, self.std, self.n = float(sample.mean()), float(sample.std(ddof=1)), len(sample)
        batches = [] if batch is None else list(group_rows(batch, self.n, "batch").values())
        families = AUTO_FAMILIES if distribution == "auto" else (distribution,)
        if conditions is None:
            trend, n_batches, further = None, len(batches), {}
            worth = {family: _worth(sample, family, batches) for family in families}
        else:
            space, points = read_conditions(conditions, self.n)
            trend, sample, count, n_batches = regress(sample, space, points, batches)
            self.conditions, worth = tuple(space.names or ()), dict.fromkeys(families, count)
            terms, cells = features(space, points), cell_rows(space, points)
            n_batches = min(n_batches, free_batches(terms, cells, batches))
            further = checks.of_conditions(measured, sample, terms, cells, batches)
        evidence = {distribution: 0.0}
        if distribution == "auto":
            evidence = log_evidences(sample, worth[families[0]] / self.n)
        self.families = tuple(surviving(evidence))
        self.effective_n = worth[self.families[0]]
        groups = [_scaled(sample, self.families[0])[rows] for rows in batches]
        self.diagnostics = {
            "coupon_outliers": checks.outliers(sample, measured),
            "coupon_distribution": checks.distribution(sample, self.families),
            "coupon_batches": checks.batches(groups, n_batches, self.effective_n),
        } | further
        self._material = Material(
            {name: Population.of(sample, name, worth[name]) for name in families},
            evidence,
            trend,
            count=self.n,
            batches=n_batches or None,
            diagnostics=self.diagnostics,
        )
        warn_of(self.diagnostics)

    @classmethod
    def from_summary(cls, mean: float, std: float, n: int) -> Self:
        """Describe ``n`` normal coupons by their mean and standard deviation (divisor n − 1)."""
        self = cls.__new__(cls)
        self.distribution, self.families = "normal", ("normal",)
        self.mean, self.std = check_positive(mean, "mean"), check_positive(std, "std")
        self.n = check_count(n, "n", minimum=2)
        self.effective_n, self.diagnostics = float(self.n), dict(checks.OF_A_SUMMARY)
        posterior = NormalPosterior(self.mean, self.std, self.n)
        families = {"normal": Population("normal", posterior, self.mean, self.std)}
        self._material = Material(families, count=self.n, diagnostics=self.diagnostics)
        return self

    def at(self, /, **conditions: Any) -> Self:
        """Return the strength at one value of each condition, which must lie within the tests.

        Its doubt grows between the tested levels. For a name such as "T [°C]", write
        ``at(**{"T [°C]": 80})``.
        """
        if (trend := self._material.trend) is None:
            raise ValueError(
                "This strength has no conditions to choose. Give CouponStrength each coupon's "
                "conditions, as in conditions={'temperature': [...]}."
            )
        factor, doubt = (float(v[0]) for v in trend(tested_point(trend.space, conditions)))
        chosen, population = copy(self), self._material.families[self.families[0]]
        chosen._material = replace(self._material, trend=None, factor=factor, doubt=doubt)
        chosen.conditions, chosen._chosen = (), described(conditions)
        chosen.mean, chosen.std = factor * population.mean, factor * population.std
        return chosen

    def cdf(self, x: ArrayLike) -> Any:
        """Return the probability that one more specimen is no stronger than ``x``."""
        return predictive_of(self).cdf(_numbers(x))[()]

    def sf(self, x: ArrayLike) -> Any:
        """Return ``1 − cdf(x)``, accurate where it is small."""
        return predictive_of(self).sf(_numbers(x))[()]

    def ppf(self, q: ArrayLike) -> Any:
        """Return the strength that one more specimen falls below with probability ``q``."""
        levels = np.asarray(q, dtype=np.float64)
        if not np.all((levels >= 0) & (levels <= 1)):
            raise ValueError("q must lie between 0 and 1. Write 10% as 0.1.")
        return predictive_of(self).ppf(levels)[()]

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Any:
        """Draw independent strengths: one number, or an array of shape ``size``."""
        shape = () if size is None else np.broadcast_shapes(size)
        return predictive_of(self).draw(shape, generator(random_state))[()]

    def __repr__(self) -> str:
        more = "" if self.effective_n == self.n else f", effective_n={self.effective_n:.3g}"
        more += f", conditions={list(self.conditions)}" if self.conditions else ""
        more += f", at {self._chosen}" if self._chosen else ""
        return (
            f"CouponStrength({self.distribution}, mean={self.mean:.6g}, std={self.std:.4g}, "
            f"n={self.n}{more})"
        )


def material_of(strength: CouponStrength) -> Material:
    """Return every family of a strength, and how conditions scale it."""
    return strength._material


def predictive_of(strength: CouponStrength) -> Scaled:
    """Return the distribution for estimates; refuse while conditions are still to be chosen."""
    if strength.conditions:
        raise ValueError(
            f"This strength depends on {', '.join(strength.conditions)}. Choose the conditions "
            "first, with at(name=value)."
        )
    material = strength._material
    return Scaled(material.families[strength.families[0]], material.factor, material.doubt)


def _scaled(sample: FloatArray, family: str) -> FloatArray:
    return sample if family == "normal" else np.log(sample)


def _worth(sample: FloatArray, family: str, batches: Sequence[IntArray]) -> float:
    if not batches:
        return float(len(sample))
    return checks.effective_size([_scaled(sample, family)[rows] for rows in batches])


def _numbers(x: ArrayLike) -> FloatArray:
    values = np.asarray(x, dtype=np.float64)
    if np.isnan(values).any():
        raise ValueError("x holds NaN. Correct or remove it.")
    return values


def _check_strengths(sample: FloatArray) -> None:
    if sample.min() <= 0:
        raise ValueError(
            f"Strengths must be above zero, but the one at position {sample.argmin()} is "
            f"{sample.min():g}. Give compressive strengths as magnitudes, and leave out "
            "placeholders for missing results."
        )
    if np.ptp(sample) <= 1e-12 * sample.max():
        raise ValueError(
            f"All {len(sample)} strengths equal {sample[0]:g}, so they show no scatter. Record "
            "more digits, or give a scipy distribution in place of the coupons."
        )
