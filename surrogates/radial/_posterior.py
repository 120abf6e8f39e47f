"""The posterior of strength along rays, and the one calculation of a confidence from it.

On a ray, the log of a part's reserve factor scatters by σ about its median μ, and follows a family
of strength. Both σ and μ are uncertain. The posterior is a mixture over nodes k:

    σ = σₖ with the probability wₖ,    and then    μ ~ N(mₖ, vₖ).

With qₖ(p) the family's p-quantile less its median, the true log reserve factor at Pf = p is
μ + qₖ(p). Its lower bound b at the confidence C is the root of

    Σₖ wₖ Φ((b − mₖ − qₖ(p)) / √vₖ) = 1 − C.

For replicates of a lognormal strength this is the noncentral-t tolerance bound. Without a
confidence, Pf is averaged over the posterior.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from surrogates.base._families import LOGNORMAL, Family
from surrogates.base._typing import FloatArray, IntArray

_RAREST, _SUREST = 1e-300, 1 - 1e-16  # the least and greatest probability that a float can tell
_NEGLIGIBLE = 1e-18  # a bound on Pf that is shown to lie below this is only estimated
_ANYWHERE = np.array([-np.inf, np.inf])
_MOST_STEPS = 200
_SETTLED = 1e-5  # a miss in the normal score; Newton's step from there leaves about its square
_GROUPS = np.array([0.015, 0.05, 0.12, 0.3])  # the shares of shifts at which their groups part

_Rows = IntArray | slice


class RayPosterior(NamedTuple):
    """The posterior of the log reserve factors of n loads, as a mixture over k nodes."""

    family: Family
    weights: FloatArray  # (k,)
    scatter: FloatArray  # (k,) or (n, k): σ, as a standard deviation of log strength
    mean: FloatArray  # (n, k) of the median log reserve factor
    variance: FloatArray  # (n, k)

    def quantile(self, pf: float, confidence: float | None) -> FloatArray:
        """Return the log of the multiple of each load at which `probability` is ``pf``."""
        if confidence is not None:
            centre = self.mean + below_median(self.family, pf, self.scatter)
            return -mixture_quantile(self.weights, -centre, np.sqrt(self.variance), confidence)
        if self.family == LOGNORMAL:
            std = np.sqrt(self.variance + self.scatter**2)
            return mixture_quantile(self.weights, self.mean, std, pf)
        # A sum is below a + b with at most the chance that either term is below its own part.
        low, high = (
            self.mean
            + below_median(self.family, share, self.scatter)
            + special.ndtri(share) * np.sqrt(self.variance)
            for share in (pf / 2, (1 + pf) / 2)
        )
        return _bracketed_root(self._predictive, pf, low.min(axis=1), high.max(axis=1))

    def probability(self, confidence: float | None) -> FloatArray:
        """Return Pf at each load: its posterior mean, or its quantile at ``confidence``."""
        if confidence is None:
            return np.minimum(self._predictive(np.zeros(len(self.mean)), slice(None)), 1.0)
        family, (utilisation, scale) = self.family, self._in_family()
        std, within = np.sqrt(self.variance), family.link.ppf(np.array([_NEGLIGIBLE, _SUREST]))
        if family.logarithmic:
            centre, width = utilisation / scale, std / scale
            return family.link.cdf(
                mixture_quantile(self.weights, centre, width, confidence, within)
            )

        def scores(variate: FloatArray, rows: _Rows) -> tuple[FloatArray, FloatArray]:
            bound = family.unwarp(variate[:, None] * scale[rows])
            return (bound - utilisation[rows]) / std[rows], scale[rows] / std[rows] / np.exp(bound)

        ends = np.outer(family.link.ppf(np.array([_RAREST, _SUREST])), np.ones(len(std)))
        guess = (family.warp(utilisation + special.ndtri(confidence) * std) / scale) @ self.weights
        variate = _root(self.weights, scores, confidence, guess, lambda r: ends[:, r], within)
        return family.link.cdf(variate)

    def log_likelihood(self) -> tuple[FloatArray, FloatArray]:
        """Return the log predictive density of failure at each load, and log chance to survive."""
        family, (utilisation, scale) = self.family, self._in_family()
        arguments = utilisation, self.variance, scale
        density = family.averaged(Family.failure_terms, *arguments)[0]
        survival = family.averaged(Family.outcome_terms, *arguments, np.array(False))[0]
        return (
            special.logsumexp(density, b=self.weights, axis=1),
            special.logsumexp(survival, b=self.weights, axis=1),
        )

    def mixed_with(self, shifts: FloatArray) -> "RayPosterior":
        """Return the posterior with one of (n, p) equally likely shifts added to the median.

        Each load's shifts are sorted into a few groups, finest at the weak end.
        """
        ends = np.round(_GROUPS * shifts.shape[1]).astype(np.intp)
        groups = np.split(np.sort(shifts, axis=1), ends, axis=1)
        scatter = np.tile(self.scatter, len(groups))
        return RayPosterior(
            self.family,
            np.concatenate([self.weights * g.shape[1] / shifts.shape[1] for g in groups]),
            scatter,
            np.hstack([self.mean + g.mean(axis=1, keepdims=True) for g in groups]),
            np.hstack([self.variance + g.var(axis=1, keepdims=True) for g in groups]),
        )

    def _in_family(self, rows: _Rows = slice(None)) -> tuple[FloatArray, FloatArray]:
        """The log utilisation and the scatter, as the family measures them."""
        scale = self.scatter / self.family.std
        scale = scale[rows] if scale.ndim == 2 else scale
        utilisation = self.family.quantile(0.5, scale) - self.mean[rows]
        return utilisation, np.broadcast_to(scale, utilisation.shape)

    def _predictive(self, log_multiple: FloatArray, rows: _Rows) -> FloatArray:
        utilisation, scale = self._in_family(rows)
        chance = self.family.average(
            utilisation + log_multiple[:, None], self.variance[rows], scale
        )
        return chance @ self.weights


def below_median(family: Family, pf: float | FloatArray, scatter: FloatArray) -> FloatArray:
    """Return the log of the ``pf`` quantile of strength over its median."""
    scale = scatter / family.std
    return family.quantile(pf, scale) - family.quantile(0.5, scale)


def mixture_quantile(
    weights: FloatArray,
    centre: FloatArray,
    width: FloatArray,
    level: float,
    within: FloatArray = _ANYWHERE,
) -> FloatArray:
    """Solve Σₖ weightsₖ Φ((x − centreₖ) / widthₖ) = level for x, row by row.

    A root that lies outside the limits ``within`` is only estimated.
    """
    if level > 0.5:
        return -mixture_quantile(weights, -centre, width, 1 - level, -within[::-1])

    def scores(x: FloatArray, rows: _Rows) -> tuple[FloatArray, FloatArray]:
        rate = 1 / width[rows]
        return (x[:, None] - centre[rows]) * rate, rate

    def bracket(rows: _Rows) -> FloatArray:
        # The lightest components, together below half the level, cannot move the root out of this.
        heavy = weights > level / (2 * len(weights))
        middle, std = centre[rows][:, heavy], width[rows][:, heavy]
        low = (middle + special.ndtri(level / 2) * std).min(axis=1)
        return np.array([low, (middle + special.ndtri(1.5 * level) * std).max(axis=1)])

    mean = centre @ weights
    std = np.sqrt(((centre - mean[:, None]) ** 2 + width**2) @ weights)
    return _root(weights, scores, level, mean + special.ndtri(level) * std, bracket, within)


def _root(
    weights: FloatArray,
    scores: Callable[[FloatArray, _Rows], tuple[FloatArray, FloatArray]],
    level: float,
    guess: FloatArray,
    bracket: Callable[[_Rows], FloatArray],
    within: FloatArray,
) -> FloatArray:
    """Solve Σₖ weightsₖ Φ(tₖ(x)) = level, where ``scores`` gives the rising tₖ and their slopes.

    The normal score of the sum is nearly linear in x, so Newton's method on it settles most rows in
    two steps. The others go on within a bracket, which a step that would leave it halves instead.
    """
    x, target, rows = guess.clip(*within), special.ndtri(level), np.arange(len(guess))
    low, high = np.outer([-np.inf, np.inf], np.ones(len(x)))
    with np.errstate(all="ignore"):
        for done in range(_MOST_STEPS):
            here = x[rows]
            t, slope = scores(here, rows if done else slice(None))
            score = special.ndtri(np.minimum(special.ndtr(t) @ weights, 1.0))
            t *= t
            t -= score[:, None] ** 2
            step = (target - score) / ((np.exp(np.maximum(-0.5 * t, -50.0)) * slope) @ weights)
            above, settled = score > target, np.abs(target - score) < _SETTLED
            beyond = here == np.where(above, *within)
            high[rows[above]], low[rows[~above]] = here[above], here[~above]
            there = here + step
            slow = (
                ~settled & ~beyond & ~((there > low[rows]) & (there < high[rows]) & (done % 4 < 3))
            )
            if slow.any():
                ends, some = bracket(rows[slow]), rows[slow]
                low[some], high[some] = (
                    np.maximum(low[some], ends[0]),
                    np.minimum(high[some], ends[1]),
                )
                there[slow] = np.sinh((np.arcsinh(low[some]) + np.arcsinh(high[some])) / 2)
            estimate = np.where(guess[rows].clip(*within) == here, guess[rows], here)
            x[rows] = np.where(beyond, estimate, there.clip(*within))
            rows = rows[~settled & ~beyond & (x[rows] != here)]
            if not len(rows):
                break
    return x


def _bracketed_root(
    chance: Callable[[FloatArray, IntArray], FloatArray],
    level: float,
    low: FloatArray,
    high: FloatArray,
) -> FloatArray:
    """Where each row's rising chance reaches ``level``, or the nearer end if it never does."""

    def excess(x: FloatArray, row: FloatArray) -> FloatArray:
        share = np.clip(chance(x, row.astype(np.intp)), 1e-320, _SUREST)
        return special.ndtri(share) - special.ndtri(level)

    root = elementwise.find_root(
        excess,
        (low, high),
        args=(np.arange(len(low)),),
        tolerances={"xatol": 1e-12, "fatol": 1e-11},
    )
    return np.where(root.status == -1, np.where(root.f_bracket[1] < 0, high, low), root.x)
