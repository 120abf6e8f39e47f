"""Each observation's likelihood as a Gaussian site in f = log U, and in the log scatter."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from surrogates.base._families import Family
from surrogates.base._links import Terms
from surrogates.base._sites import Cavity
from surrogates.base._typing import FloatArray, IntArray
from surrogates.classification.radial._observations import Observations

_MOST_STRAIN = 10.0
_CERTAIN, _CERTAIN_SCORE = 3e-5, 4.0  # the chance of the other outcome, and its normal score
_NUDGE = 1e-5  # in log s, for a difference quotient


@dataclass
class Sites:
    """Observations, and the factor exp(shift·f − precision·f²/2) that stands in for each."""

    data: Observations
    precision: FloatArray
    shift: FloatArray
    lever: FloatArray  # the change in f that acts on the sample as a unit fall in log s would
    pull: FloatArray  # the gradient in log s of the outcome's log probability
    surplus: FloatArray  # the part of that gradient which the lever does not carry
    sharpness: FloatArray  # the information on log s that the lever does not carry
    margin: FloatArray  # the posterior mean of f
    cavity: FloatArray  # its mean with the sample left out
    doubt: FloatArray  # and its variance then
    scatter: FloatArray
    rise: FloatArray  # of f over the last step, where there is one

    @classmethod
    def blank(cls, data: Observations) -> Self:
        sites = cls(data, *np.zeros((11, len(data))))
        sites.doubt += np.inf
        return sites

    def likelihood(
        self,
        family: Family,
        rows: IntArray,
        mean: FloatArray,
        variance: FloatArray,
        scatter: FloatArray,
    ) -> Terms:
        """The terms of some rows' outcomes, averaged over a normal f."""
        stepped, failed = self.data.stepped[rows], self.data.failed[rows]
        if not stepped.any():
            return family.averaged(Family.outcome_terms, mean, variance, scatter, failed)
        terms, moments = np.empty((3, len(rows))), np.array([mean, variance, scatter])
        terms[:, ~stepped] = self.likelihood(family, rows[~stepped], *moments[:, ~stepped])
        rise = self.rise[rows[stepped]]
        terms[:, stepped] = family.averaged(Family.interval_terms, *moments[:, stepped], rise)
        return terms[0], terms[1], terms[2]

    def retire(
        self, family: Family, rows: slice, mean: FloatArray, scatter: FloatArray
    ) -> IntArray:
        """Empty the sites whose outcomes are certain, and return the places of the others.

        Most samples lie far from the boundary, and a sweep then spends nothing on them.
        """
        data = self.data.take(rows)
        rare = _CERTAIN / np.maximum(data.weights, 1.0)
        variate = np.where(data.failed, family.link.isf(rare), family.link.ppf(rare))
        needed = family.unwarp(scatter * variate) ** 2 + _CERTAIN_SCORE**2 * self.doubt[rows]
        certain = ((mean > 0) == data.failed) & (mean**2 > needed) & ~data.stepped
        certain &= self.precision[rows] * scatter**2 * data.weights < 100 * _CERTAIN
        self.margin[rows], self.scatter[rows] = mean, scatter
        self.cavity[rows][certain] = mean[certain]
        for values in (self.precision, self.shift, self.pull, self.surplus):
            values[rows][certain] = 0.0
        return np.flatnonzero(~certain)

    def refine(self, family: Family, rows: IntArray, variance: FloatArray, damping: float) -> float:
        """Update some sites from the marginals of f there; return how far off they were."""
        precision, shift, weights = self.precision[rows], self.shift[rows], self.data.weights[rows]
        one_copy, scatter = np.minimum(weights, 1.0), self.scatter[rows]
        left = Cavity.of(self.margin[rows], variance, one_copy * precision, one_copy * shift, 1e-3)
        self.cavity[rows], self.doubt[rows] = left.mean, left.variance
        terms = self.likelihood(family, rows, left.mean, left.variance, scatter)
        wanted_precision, wanted_shift = left.site(*terms[1:])
        # The share of its marginal's precision by which a site, with all its copies, would move.
        strain = weights * (wanted_precision - precision) * variance
        share = damping / np.maximum(strain * damping / _MOST_STRAIN, 1.0)
        self.precision[rows] += share * (wanted_precision - precision)
        self.shift[rows] += share * (wanted_shift - shift)
        self._link_scatter(family, rows, left, terms)
        return float(np.abs(strain).max(initial=0.0))

    def _link_scatter(self, family: Family, rows: IntArray, left: Cavity, terms: Terms) -> None:
        """Say how each outcome bears on the scatter."""
        value, slope, curvature = terms
        scatter, stepped = self.scatter[rows], self.data.stepped[rows]
        total = (scatter * family.std) ** 2 + left.variance
        lever = left.mean * (1 - left.variance / total)
        if family.logarithmic and not stepped.any():  # by Stein's identity
            pull = -left.mean * slope - left.variance * (slope**2 - curvature)
        else:
            wider = self.likelihood(family, rows, left.mean, left.variance, scatter * (1 + _NUDGE))
            pull = (wider[0] - value) / _NUDGE
        if not family.logarithmic:
            lever = -np.expm1(-np.maximum(lever, -1.0))
        self.lever[rows], self.pull[rows], self.surplus[rows] = lever, pull, pull + lever * slope
        # An exact failure load says twice as much about the scatter as its lever does.
        narrowness = np.clip(curvature * total, 0.0, 1.0)
        self.sharpness[rows] = stepped * (narrowness * (1 - left.variance / total)) ** 2

    def rise_sites(self, family: Family, rows: IntArray) -> tuple[FloatArray, FloatArray]:
        """Newton's precision and shift for the rise of f over each of these rows' last steps.

        On a ray the model cannot change a rise. With a load held it can, and without these sites
        the boundary could run along a row of specimens at no cost.
        """
        rise, end = self.rise[rows], self.margin[rows]
        _, slopes, curvatures = family.interval_end_terms(end - rise, end, self.scatter[rows])
        precision = np.maximum(curvatures[0, 0], 0.0)
        return precision, precision * rise - slopes[0]
