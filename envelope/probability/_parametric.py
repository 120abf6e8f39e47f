"""Pf from a fitted distribution: the plain estimate, and the exact confidence bound."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from envelope.probability._base import PfEstimator, Solved, plug_in
from envelope.probability._evidence import log_evidences
from envelope.probability._exact import normal_beta_bound, weibull_beta_bound
from envelope.probability._families import ExtremeValue, Model, Shape
from envelope.probability._goodness_of_fit import DISTRIBUTIONS
from surrogates.base._selection import surviving
from surrogates.base._typing import FloatArray
from surrogates.base._validation import check_fraction
from surrogates.base._warnings import Diagnostic


class ClassicalPf(PfEstimator):
    """The tail of the fitted distribution. It is too low in about half of all samples.

    A normal or lognormal is fitted by the mean and standard deviation (n − 1), a Weibull by
    maximum likelihood.

    Parameters
    ----------
    {shared}

    Examples
    --------
    >>> margins = [[31.0], [18], [42], [27], [35], [12], [29], [38]]
    >>> ClassicalPf().fit(margins).beta_.round(2)  # the mean over the standard deviation
    array([2.89])
    """

    def __init__(
        self, *, threshold: ArrayLike = 0.0, fails: str = "below", distribution: str = "normal"
    ) -> None:
        self.threshold = threshold
        self.fails = fails
        self.distribution = distribution

    def _estimate(self, shape: Shape, samples: FloatArray, limits: FloatArray) -> Solved:
        return plug_in(*shape.fit(samples), shape, limits)


class ExactPf(PfEstimator):
    """An upper bound on Pf that holds its confidence at every sample size.

    It inverts the noncentral t for normal and lognormal values, and uses Lawless's conditional
    method for Weibull values. It is exact only if the distribution is the right one.

    ``distribution="auto"`` gives the highest bound among the lognormal, normal and Weibull families
    that the sample does not rule out. Give it strengths or loads, and a threshold above zero: only
    the normal family can describe a margin. ``fit_p_value_`` is then the best of those families'.

    Parameters
    ----------
    confidence : float, default=0.95
        The share of samples in which ``pf_`` is at least the true Pf.
    {shared}

    Examples
    --------
    >>> strengths = [[512.0], [498], [531], [476], [505], [520], [489], [509]]
    >>> bound = ExactPf(threshold=420, distribution="auto").fit(strengths)
    >>> bound.distributions_
    [('weibull', 'normal', 'lognormal')]
    """

    _distributions = (*DISTRIBUTIONS, "auto")

    def __init__(
        self,
        confidence: float = 0.95,
        *,
        threshold: ArrayLike = 0.0,
        fails: str = "below",
        distribution: str = "normal",
    ) -> None:
        self.confidence = confidence
        self.threshold = threshold
        self.fails = fails
        self.distribution = distribution

    def _estimate(self, shape: Shape, samples: FloatArray, limits: FloatArray) -> Solved:
        confidence = check_fraction(self.confidence, "confidence")
        fitted = plug_in(*shape.fit(samples), shape, limits)
        if isinstance(shape, ExtremeValue):
            rows = zip(samples, limits, strict=True)
            beta = np.array([weibull_beta_bound(shape, *row, confidence) for row in rows])
        else:
            beta = normal_beta_bound(fitted.beta, samples.shape[1], confidence)
        return fitted._replace(beta=beta)

    def _solve(self, samples: FloatArray, limits: FloatArray) -> Solved:
        if self.distribution != "auto":
            return super()._solve(samples, limits)
        values, thresholds = map(self._model().restore, (samples, limits))
        kept = [
            surviving(log_evidences(row)) if min(row.min(), limit.min()) > 0 else ["normal"]
            for row, limit in zip(values, thresholds, strict=True)
        ]
        location, scale = np.empty((2, len(DISTRIBUTIONS), len(values)))
        beta = np.full((len(DISTRIBUTIONS), *limits.shape), np.inf)
        for k, name in enumerate(DISTRIBUTIONS):
            if (rows := np.array([name in names for names in kept])).any():
                model = Model(name, self.fails)
                solved = self._solve_as(model, *map(model.orient, (values[rows], thresholds[rows])))
                location[k, rows], scale[k, rows], beta[k, rows], _ = solved
        order = beta[:, :, 0].argsort(axis=0)  # the most cautious first
        families = [
            tuple(DISTRIBUTIONS[k] for k in ranks[: len(names)])
            for ranks, names in zip(order.T, kept, strict=True)
        ]
        governing = order[0], np.arange(len(values))
        return Solved(location[governing], scale[governing], beta.min(axis=0), families)

    def _cautions(self, values: FloatArray) -> dict[str, Diagnostic]:
        margins = np.minimum(values.min(axis=0), self._thresholds(values.shape[1])) <= 0
        if self.distribution != "auto" or not margins.any():
            return {}
        finding = Diagnostic.failure(
            f"Only a normal distribution can describe {self._name(margins)}, whose values or "
            "threshold reach zero, so this bound allows for no heavier tail.",
            "Give strengths, and set threshold to the load that they must carry.",
            "Give strengths, and set --threshold to the load that they must carry.",
        )
        return {"tail_family": finding}
