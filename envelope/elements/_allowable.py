"""The allowable strength of a structural element, from coupons, a failure theory and tests."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from envelope.coupons._coupon_sample import check_cautious, check_magnitudes
from envelope.coupons._strength import CouponStrength, chosen_material
from envelope.elements._element_posterior import (
    ConvolutionPrior,
    ElementPosterior,
    ElementTests,
    Marginal,
    chance_below,
    check_error_bound,
    check_scatter_bounds,
    default_scatter_limit,
)
from surrogates.base._typing import FloatArray
from surrogates.base._validation import check_positive, check_sample
from surrogates.base._warnings import warn

CONFLICT_LEVEL = 0.01  # tests less likely than this contradict what was assumed


@dataclass(frozen=True)
class ElementAllowable:
    """The result of `element_allowable`.

    Attributes
    ----------
    value : float
        The strength that ``content`` of elements exceed, with ``confidence``.
    conservative_mean : float
        The lower confidence bound on the *mean* strength (Park et al. 2014, Eq. 17). It leaves
        scatter out: up to half of all elements are weaker.
    lowest_of_three : float or None
        The usual practice, for comparison: the lowest of the first three tests, if there are three.
    content, confidence : float
        As requested.
    n_tests : int
        The number of element tests.
    scatter_bounds : tuple of float
        The bounds that were used on the element's standard deviation.
    conflicts : tuple of str
        Each way in which the tests contradict the assumptions, and what was done about it.
    """

    value: float
    conservative_mean: float
    lowest_of_three: float | None
    content: float
    confidence: float
    n_tests: int
    scatter_bounds: tuple[float, float]
    conflicts: tuple[str, ...]
    _posterior: ElementPosterior = field(repr=False, compare=False)

    @property
    def mean(self) -> Marginal:
        """The posterior of the true mean, with ``pdf``, ``cdf``, ``ppf``, ``mean`` and ``std``."""
        return self._posterior.mean

    @property
    def scatter(self) -> Marginal:
        """The posterior of the true standard deviation, with the same methods."""
        return self._posterior.scatter

    def __str__(self) -> str:
        lines = [
            f"Element allowable {self.value:.5g} (content {self.content:g}, "
            f"confidence {self.confidence:g}, {self.n_tests} element test(s))",
            f"  conservative mean  {self.conservative_mean:.5g}",
        ]
        if self.lowest_of_three is not None:
            lines.append(f"  lowest of three    {self.lowest_of_three:.5g}")
        for name, marginal in (("true mean", self.mean), ("true scatter", self.scatter)):
            low, median, high = marginal.ppf([0.05, 0.5, 0.95])
            lines.append(f"  {name:<17}  {median:.5g} (5% to 95%: {low:.5g} to {high:.5g})")
        return "\n".join([*lines, *self.conflicts])


def element_allowable(
    coupons: CouponStrength,
    tests: ArrayLike,
    theory_factor: float = 1.0,
    error_bound: float = 0.1,
    scatter_bounds: tuple[float, float] | None = None,
    content: float = 0.90,
    confidence: float = 0.95,
) -> ElementAllowable:
    """Update the strength that coupons and a failure theory predict with element tests.

    Element strength is normal. Before any test its mean is the coupons' true mean times
    ``theory_factor``·(1 ± ``error_bound``), and its standard deviation is uniform within
    ``scatter_bounds`` (Park, Kim and Haftka 2014).

    Parameters
    ----------
    coupons : CouponStrength
        The material's strength. Its mean, standard deviation and effective size are used.
    tests : array-like of shape (n,)
        The strengths at which elements failed. There may be one, or none.
    theory_factor : float, default=1.0
        The predicted element strength over the coupon strength. It may change the units.
    error_bound : float, default=0.1
        The largest error of the failure theory, as a fraction.
    scatter_bounds : (float, float), optional
        Bounds on the element's standard deviation, in the units of ``tests``. By default zero, and
        twice the upper confidence limit of the coupons' standard deviation times ``theory_factor``.
    content : float, default=0.90
        The share of elements that are to be stronger than the allowable.
    confidence : float, default=0.95
        The posterior probability that they are.

    Returns
    -------
    ElementAllowable
        ``value`` is the allowable. It and the posteriors take the coupons' mean as Student's t;
        ``conservative_mean`` takes it as normal, as the paper does.

    Warns
    -----
    AssumptionWarning
        If the tests contradict ``error_bound``. The result then rests on the tests alone or on the
        prediction alone, whichever is weaker. Also if they scatter more than ``scatter_bounds``
        allows; the upper bound is then raised to twice their standard deviation. And if, with
        fewer than two tests, that bound is under a tenth of the coupons' scaled scatter.

    Examples
    --------
    >>> from envelope import CouponStrength
    >>> coupons = CouponStrength.from_summary(mean=600, std=25, n=30)  # MPa
    >>> tests = [47.1, 48.9, 46.4]  # kN
    >>> round(element_allowable(coupons, tests, theory_factor=0.08, scatter_bounds=(0, 2)).value)
    44
    """
    if not isinstance(coupons, CouponStrength):
        raise ValueError(
            f"coupons must be a CouponStrength, got {type(coupons).__name__}. "
            "Use CouponStrength(values) or CouponStrength.from_summary(mean, std, n)."
        )
    results = check_sample([] if tests is None else np.atleast_1d(tests), "tests", minimum=0)
    check_magnitudes(results, "tests")
    factor = check_positive(theory_factor, "theory_factor")
    content = check_cautious(content, "content")
    confidence = check_cautious(confidence, "confidence")
    std, dof = factor * coupons.std, coupons.effective_n - 1
    if scatter_bounds is None:
        scatter_bounds = (0.0, float(default_scatter_limit(std, dof, confidence)))
    mean = factor * coupons.mean
    mean_std = np.hypot(std / np.sqrt(dof + 1), mean * chosen_material(coupons).cv)
    prior = ConvolutionPrior(mean, mean_std, dof, check_error_bound(error_bound))
    evidence = _summarise(results, *check_scatter_bounds(scatter_bounds))
    posterior, conflicts = _reconcile(prior, evidence)
    as_published = replace(posterior, prior=posterior.prior and replace(prior, dof=np.inf))
    value = posterior.allowable(content, confidence)
    if results.size < 2 and evidence.upper < std / 10:  # Two tests would show their scatter.
        warn(
            f"scatter_bounds allow a standard deviation of only {evidence.upper:.4g}, where the "
            f"coupons imply {std:.4g}.",
            "scatter_bounds",
            "Give them in the units of the tests, not as fractions.",
        )
    for conflict in conflicts:
        warn(conflict, "element_conflict")
    if value <= 0:
        warn(
            f"The allowable is {value:.4g}: the evidence supports no positive strength.",
            "positive_allowable",
            "Add tests, or narrow scatter_bounds if experience with like elements allows.",
        )
    return ElementAllowable(
        value=value,
        conservative_mean=float(as_published.mean.ppf(1 - confidence)),
        lowest_of_three=float(results[:3].min()) if results.size >= 3 else None,
        content=content,
        confidence=confidence,
        n_tests=results.size,
        scatter_bounds=(float(scatter_bounds[0]), posterior.tests.upper),
        conflicts=conflicts,
        _posterior=posterior,
    )


def _summarise(results: FloatArray, lower: float, upper: float) -> ElementTests:
    if results.size == 0:
        return ElementTests(0, 0.0, 0.0, lower, upper)
    if results.size > 1 and lower == 0 and np.ptp(results) <= 1e-9 * results.max():
        raise ValueError(
            f"All {results.size} tests equal {results[0]:g}, which would imply elements with no "
            "scatter. Record more digits, or give scatter_bounds with a lower bound above zero."
        )
    return ElementTests(
        results.size, float(results.mean()), float(results.size * results.var()), lower, upper
    )


def _reconcile(
    prior: ConvolutionPrior, tests: ElementTests
) -> tuple[ElementPosterior, tuple[str, ...]]:
    """Drop any assumption that the tests contradict, always towards the weaker element."""
    conflicts = []
    if tests.n > 1 and special.chdtrc(tests.n - 1, tests.squares / tests.upper**2) < CONFLICT_LEVEL:
        std = float(np.sqrt(tests.squares / (tests.n - 1)))
        conflicts.append(
            f"The tests' standard deviation, {std:.4g}, is too large for the upper scatter bound "
            f"of {tests.upper:.4g}, so {2 * std:.4g} was used. Revise scatter_bounds."
        )
        tests = replace(tests, upper=2 * std)
    prediction = ElementPosterior(prior, replace(tests, n=0, squares=0.0))
    if tests.n == 0:
        return prediction, ()
    alone = ElementPosterior(None, tests)
    chance = chance_below(prediction.mean, alone.mean)  # of tests as low, given their scatter
    if min(chance, 1 - chance) >= CONFLICT_LEVEL:
        if prediction.mean.cdf(tests.mean) < CONFLICT_LEVEL / 10:
            conflicts.append(
                f"The tests average {tests.mean:.5g}, below any mean that the error bound of "
                f"{prior.error_bound:g} allows. Scatter could explain that, and the result takes "
                "it so; but the error bound may be wrong. Add a test, or widen error_bound."
            )
        return ElementPosterior(prior, tests), tuple(conflicts)
    low = chance < 0.5
    conflicts.append(
        f"The tests average {tests.mean:.5g}, {abs(tests.mean / prior.predicted - 1):.1%} "
        f"{'below' if low else 'above'} the predicted {prior.predicted:.5g}, which the prior all "
        f"but excludes: the error bound of {prior.error_bound:g} is wrong, or the units are. The "
        f"result rests on the {'tests' if low else 'prediction'} alone. "
        "Revise error_bound or theory_factor."
    )
    return alone if low else prediction, tuple(conflicts)
