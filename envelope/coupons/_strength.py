"""The strength of the next part, given a finite number of coupons.

    strength = the family's population × factor / (1 + cv·Z),    with Z standard normal

Each family's population has the posterior of `envelope.probability._posterior`. Coupons in batches
count as fewer independent ones. The factor and its cv come from the conditions (`_trend.py`), and
are otherwise 1 and 0. `CouponStrength` is the public face, and a `Material` is what a limit state
takes from it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from envelope.coupons import _diagnostics as check
from envelope.coupons._conditions import cell_rows, described, read_conditions, tested_point
from envelope.coupons._coupon_sample import check_magnitudes
from envelope.coupons._statistics import effective_size, free_batches, group_rows
from envelope.coupons._trend import Trend, features, regress
from envelope.probability._posterior import (
    NormalPosterior,
    Sample,
    invert_tails,
    log_evidence,
    posterior_of,
)
from surrogates.base._families import NORMAL, Family, families_named, surviving
from surrogates.base._parallel import generator
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray, IntArray, Seed
from surrogates.base._validation import check_count, check_positive, check_sample
from surrogates.base._warnings import FAILED, NOT_RUN, Diagnostic, warn_of

_LARGEST_SCORE = 9.0  # the end of the integral over the uncertainty that conditions add

_LEAST_DIVISOR = 0.05  # of 1 + cv·Z, which keeps every strength finite


class CouponStrength:
    """The predictive distribution of strength: scatter, and the uncertainty of few coupons.

    It is exact: over repeated sets of coupons, one more specimen falls below ``ppf(p)`` with
    probability p. For normal coupons it is Student's t with n − 1 degrees of freedom and scale
    s·√(1 + 1/n); for lognormal ones the same in logs; for others Lawless's conditional form.
    With batches or conditions it is approximate.

    Parameters
    ----------
    values : array-like of shape (n,)
        The strengths at which at least two coupons failed, as positive numbers.
    distribution : {"normal", "lognormal", "weibull", "loglogistic", "auto"}, default="normal"
        The population's family. A poor fit gives a warning. With "auto", a `LimitState` that has
        a confidence takes the lowest bound among the families that the coupons do not rule out.
        Estimates, such as ``ppf``, are then lognormal unless that is ruled out.
    batch : array-like of shape (n,), optional
        Each coupon's batch. Coupons of one batch are alike, so they count as ``effective_n``
        independent ones. Batches that clearly differ give a warning.
    conditions : DataFrame or mapping of columns, optional
        Each coupon's temperature, environment or the like, as numbers or text. Strength may rise,
        fall or peak with them. They share one coefficient of variation, with more uncertainty
        where coupons scatter more. Choose conditions with `at`, or give them with each load case
        of a `LimitState`.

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
        families = families_named(distribution)
        sample = check_sample(values, "values", minimum=2).copy()
        _check_strengths(sample)
        self.distribution = distribution
        self.mean, self.std, self.n = float(sample.mean()), float(sample.std(ddof=1)), len(sample)
        batches = [] if batch is None else list(group_rows(batch, self.n, "batch").values())
        if conditions is not None:
            conditions = read_conditions(conditions, self.n)
            self.conditions = conditions[0].names
        self._material = fit_material(Coupons(sample, families, batches, conditions))
        self.families = tuple(surviving(self._material.log_evidence))
        self.effective_n = float(self._material.estimate.n)
        self.diagnostics = dict(self._material.diagnostics)
        warn_of(self.diagnostics)

    @classmethod
    def from_summary(cls, mean: float, std: float, n: int) -> Self:
        """Describe ``n`` normal coupons by their mean and standard deviation (divisor n − 1)."""
        self = cls.__new__(cls)
        self.distribution, self.families = "normal", ("normal",)
        self.mean, self.std = check_positive(mean, "mean"), check_positive(std, "std")
        self.n = check_count(n, "n", minimum=2)
        self.effective_n = float(self.n)
        reason = "A summary cannot be screened for outliers, batches or its distribution."
        names = "coupon_outliers", "coupon_distribution", "coupon_batches"
        self.diagnostics = dict.fromkeys(names, Diagnostic(NOT_RUN, reason))
        normal = NormalPosterior(NORMAL, Sample(self.mean, self.std, self.n), self.mean, self.std)
        self._material = Material({"normal": normal}, count=self.n, diagnostics=self.diagnostics)
        return self

    def at(self, /, **conditions: Any) -> Self:
        """Return the strength at one value of each condition, which must lie within the tests.

        Its uncertainty grows between the tested levels. For a name such as "T [°C]", write
        ``at(**{"T [°C]": 80})``.
        """
        if (trend := self._material.trend) is None:
            raise ValueError(
                "This strength has no conditions to choose. Give CouponStrength each coupon's "
                "conditions, as in conditions={'temperature': [...]}."
            )
        chosen = copy(self)
        chosen._material = material = self._material.at(tested_point(trend.space, conditions))
        chosen.conditions, chosen._chosen = (), described(conditions)
        chosen.mean = material.factor * material.estimate.mean
        chosen.std = material.factor * material.estimate.std
        return chosen

    def cdf(self, x: ArrayLike) -> Any:
        """Return the probability that one more specimen is no stronger than ``x``."""
        return self._tail(_numbers(x), below=True)[()]

    def sf(self, x: ArrayLike) -> Any:
        """Return ``1 − cdf(x)``, accurate where it is small."""
        return self._tail(_numbers(x), below=False)[()]

    def ppf(self, q: ArrayLike) -> Any:
        """Return the strength that one more specimen falls below with probability ``q``."""
        levels = np.asarray(q, dtype=np.float64)
        if not np.all((levels >= 0) & (levels <= 1)):
            raise ValueError("q must lie between 0 and 1. Write 10% as 0.1.")
        material = chosen_material(self)

        def strength(t: FloatArray) -> FloatArray:
            return material.factor * material.estimate.from_standard(t)

        def tail(t: FloatArray, below: bool) -> FloatArray:
            return self._tail(strength(t), below)

        t, inner = np.where(levels == 0, -np.inf, np.inf), (levels > 0) & (levels < 1)
        t[inner] = material.estimate.standard_ppf(levels[inner])
        if material.cv:
            t[inner] = invert_tails(tail, levels[inner], t[inner])
        return strength(t)[()]

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Any:
        """Draw independent strengths: one number, or an array of shape ``size``."""
        shape = () if size is None else np.broadcast_shapes(size)
        material, rng = chosen_material(self), generator(random_state)
        population = material.estimate
        strengths = material.factor * population.from_standard(population.draw(shape, rng))
        return (strengths / divisor(material.cv, rng.standard_normal(shape)))[()]

    def __repr__(self) -> str:
        more = "" if self.effective_n == self.n else f", effective_n={self.effective_n:.3g}"
        more += f", conditions={list(self.conditions)}" if self.conditions else ""
        more += f", at {self._chosen}" if self._chosen else ""
        return (
            f"CouponStrength({self.distribution}, mean={self.mean:.6g}, std={self.std:.4g}, "
            f"n={self.n}{more})"
        )

    def _tail(self, x: FloatArray, below: bool) -> FloatArray:
        """The population's tail, averaged over Z in steps that are small beside its scatter."""
        material, z = chosen_material(self), np.zeros(1)
        if material.cv:
            step = np.clip(0.4 * self.std / self.mean / material.cv, 0.02, 0.6)
            z = step * np.arange(-int(_LARGEST_SCORE / step), int(_LARGEST_SCORE / step) + 1)
        stresses = np.multiply.outer(x / material.factor, divisor(material.cv, z))
        tails = material.estimate.tail(material.estimate.to_standard(stresses), below)
        return np.asarray(np.minimum(tails @ special.softmax(-(z**2) / 2), 1.0))


class CouponScatter(NamedTuple):
    """What coupons say of the scatter, and of the tail, under one family."""

    log_scatter: float  # the posterior mean of log s, with s the ``scatter`` of a `Family`
    dof: float  # the variance of log s is 1 / (2·dof)
    log_evidence: float  # up to a constant that all families share


def coupon_scatter(strength: CouponStrength, family: Family) -> CouponScatter:
    """Return what the coupons say under any family, whichever ``distribution`` they were given.

    Batches count through the effective number of coupons, and a trend with conditions is taken out.
    A summary gives a coefficient of variation only, and so no evidence about the tail.
    """
    values, weight = strength._material.reference, strength.effective_n / strength.n
    if values is None:
        scatter = family.scatter_for(strength.std / strength.mean)
        # The variance of a sample's log standard deviation is (kurtosis − 1) / 4n.
        dof = (strength.n - 1) * 2 / (family.link.kurtosis - 1)
        return CouponScatter(float(np.log(scatter)), dof, 0.0)
    posterior = posterior_of(family, values, weight=weight)
    mean, variance = posterior.log_scale()
    if not family.logarithmic:
        mean -= np.log(posterior.location)
    return CouponScatter(float(mean), 1 / (2 * variance), log_evidence(family, values, weight))


def material_of(strength: CouponStrength) -> Material:
    """Return every family of a strength, and how conditions scale it."""
    return strength._material


def chosen_material(strength: CouponStrength) -> Material:
    """Return the same, but refuse while conditions are still to be chosen."""
    if strength.conditions:
        raise ValueError(
            f"This strength depends on {', '.join(strength.conditions)}. Choose the conditions "
            "first, with at(name=value)."
        )
    return strength._material


def _numbers(x: ArrayLike) -> FloatArray:
    values = np.asarray(x, dtype=np.float64)
    if np.isnan(values).any():
        raise ValueError("x holds NaN. Correct or remove it.")
    return values


def _check_strengths(sample: FloatArray) -> None:
    check_magnitudes(sample, "Strengths")
    if np.ptp(sample) <= 1e-12 * sample.max():
        raise ValueError(
            f"All {len(sample)} strengths equal {sample[0]:g}, so they show no scatter. Record "
            "more digits, or give a scipy distribution in place of the coupons."
        )


class Coupons(NamedTuple):
    """Checked coupon data, and the families to fit to them."""

    values: FloatArray
    families: Mapping[str, Family]
    batches: Sequence[IntArray]  # the rows of each; empty if none were given
    conditions: tuple[LoadSpace, FloatArray] | None


@dataclass(frozen=True)
class Material:
    """A strength that is known, or estimated from coupons."""

    families: Mapping[str, Any]  # each a `Posterior`, or a frozen SciPy distribution
    log_evidence: Mapping[str, float] = field(default_factory=dict)
    trend: Trend | None = None  # gives the factor and its cv, until conditions are chosen
    factor: float = 1.0
    cv: float = 0.0
    count: int | None = None  # of coupons
    batches: int | None = None
    diagnostics: Mapping[str, Diagnostic] = field(default_factory=dict)
    coupons: Coupons | None = None
    reference: FloatArray | None = None  # the coupons' values, moved to one condition
    chosen: FloatArray | None = None  # the conditions, as a (1, k) point

    @property
    def estimate(self) -> Any:
        """The population of the family that is used for estimates."""
        return self.families[
            surviving({n: self.log_evidence.get(n, 0.0) for n in self.families})[0]
        ]

    def at(self, point: FloatArray) -> Material:
        """The strength at one value of each condition."""
        assert self.trend is not None
        factor, cv = np.ravel(self.trend(point)).tolist()
        return replace(self, trend=None, factor=factor, cv=cv, chosen=point)

    def without_batches(self) -> Material:
        """The strength that the same coupons would show if they were independent."""
        if self.coupons is None or not self.coupons.batches:
            return self
        material = fit_material(self.coupons._replace(batches=[]))
        return material if self.chosen is None else material.at(self.chosen)


def fit_material(coupons: Coupons) -> Material:
    """Fit every family to the coupons, and run the handbook's checks on them."""
    values, families, batches, conditions = coupons
    n = len(values)
    if conditions is None:
        trend, reference, n_batches, of_conditions = None, values, len(batches), {}
        sizes = {
            name: effective_size(_groups(values, family, batches)) if batches else n
            for name, family in families.items()
        }
    else:
        trend, reference, size, n_batches = regress(values, *conditions, batches)
        sizes = dict.fromkeys(families, size)
        terms, cells = features(*conditions), cell_rows(*conditions)
        n_batches = min(n_batches, free_batches(terms, cells, batches))
        of_conditions = _check_conditions(values, reference, terms, cells, batches)

    # The families are compared at one effective size: that of the first.
    weight = next(iter(sizes.values())) / n
    evidence = {name: log_evidence(family, reference, weight) for name, family in families.items()}
    kept = surviving(evidence)
    groups = _groups(reference, families[kept[0]], batches)
    diagnostics = {
        "coupon_outliers": check.as_sentence(
            check.outliers(reference, {"": np.arange(n)}, shown=values),
            "Look into those coupons, and remove one only for a cause that you find.",
        ),
        "coupon_distribution": _check_fit(reference, kept),
        "coupon_batches": _check_batches(groups, n_batches, sizes[kept[0]]),
    }
    return Material(
        {name: posterior_of(f, reference, weight=sizes[name] / n) for name, f in families.items()},
        evidence,
        trend,
        count=n,
        batches=n_batches or None,
        diagnostics=diagnostics | of_conditions,
        coupons=coupons,
        reference=reference,
    )


def divisor(cv: FloatArray | float, z: FloatArray) -> FloatArray:
    """1 + cv·z, held above zero."""
    return np.maximum(1 + cv * z, _LEAST_DIVISOR)


def _groups(values: FloatArray, family: Family, batches: Sequence[IntArray]) -> list[FloatArray]:
    """Each batch's values, on the family's own scale."""
    return [np.log(values[rows]) if family.logarithmic else values[rows] for rows in batches]


def _check_fit(values: FloatArray, families: Sequence[str]) -> Diagnostic:
    """Test the fit of the family that fits best."""
    fits = {family: check.fit(values, family) for family in families}
    family = max(fits, key=lambda name: fits[name].p_value or 0.0)
    if not fits[family].failed:
        return check.as_sentence(fits[family])
    return replace(
        fits[family],
        detail=f"The coupons do not fit a {' or '.join(families)} distribution (Anderson-Darling "
        f"p = {fits[family].p_value:.2g}), so its tail cannot be trusted.",
        remedy="Look for outliers and mixed batches with basis_value, or try another distribution.",
        command_remedy="Look for outliers and mixed batches with envelope basis, or try another "
        "distribution in [coupons].",
    )


def _check_batches(groups: Sequence[FloatArray], n_batches: int, effective_n: float) -> Diagnostic:
    """Compare the batches. ``n_batches`` leaves out any that a trend alone can fit."""
    n = sum(len(group) for group in groups)
    if n_batches == 1:
        where = " at each condition" if len(groups) > 1 else ""
        return Diagnostic.failure(
            f"The coupons come from one batch{where}, so they show nothing of the scatter between "
            "batches. The strength holds for that batch only.",
            "Test coupons from at least three batches.",
        )
    found = check.same_population(groups)
    if not groups or not (found.failed or effective_size(groups, cautious=False) < n / 2):
        return check.as_sentence(found)
    advice = "That is approximate: compare {}. More batches would help more than more coupons."
    return replace(
        found,
        status=FAILED,
        detail=f"The {len(groups)} batches differ, so the {n} coupons count as {effective_n:.3g} "
        "independent ones.",
        remedy=advice.format("basis_value(method='anova')"),
        command_remedy=advice.format("envelope basis --method anova"),
    )


def _check_conditions(
    values: FloatArray,
    reference: FloatArray,
    terms: FloatArray,
    cells: Sequence[IntArray],
    batches: Sequence[IntArray],
) -> dict[str, Diagnostic]:
    """Check that the trend fits, and that the conditions share one coefficient of variation."""
    return {
        "coupon_trend": check.as_sentence(
            check.trend(np.log(values), terms, cells, batches),
            "Give only the coupons near the conditions that you need.",
        ),
        "coupon_scatter": check.as_sentence(
            check.equal_variance([np.log(reference[rows]) for rows in cells], "conditions"),
            "The allowance for that is approximate, so compare the strength from the coupons of "
            "the condition that scatters most.",
        ),
    }
