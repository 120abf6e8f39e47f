"""A strength as the rest of the package takes it: a posterior for each family, and its checks.

    strength = the family's population × factor / (1 + cv·Z),    with Z standard normal

The population is known through `envelope.probability._posterior`. Coupons in batches count as fewer
independent ones. The factor and its cv come from the conditions, and are otherwise 1 and 0.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from envelope.coupons import _diagnostics as check
from envelope.coupons._conditions import cell_rows
from envelope.coupons._statistics import effective_size, free_batches
from envelope.coupons._trend import Trend, features, regress
from envelope.probability._posterior import log_evidence, posterior_of
from surrogates.base._families import Family, surviving
from surrogates.base._space import LoadSpace
from surrogates.base._typing import FloatArray, IntArray
from surrogates.base._warnings import FAILED, Diagnostic

_LEAST_DIVISOR = 0.05  # of 1 + cv·Z, which keeps every strength finite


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

    def at(self, point: FloatArray) -> "Material":
        """The strength at one value of each condition."""
        assert self.trend is not None
        factor, cv = np.ravel(self.trend(point)).tolist()
        return replace(self, trend=None, factor=factor, cv=cv, chosen=point)

    def without_batches(self) -> "Material":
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
    """Compare the batches. ``n_batches`` leaves out any that are spent on a trend."""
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
