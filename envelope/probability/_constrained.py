"""Conservative Pf from a constrained fit (Picheny, Kim and Haftka 2007, section 3)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from envelope.probability._base import PfEstimator, Solved, plug_in
from envelope.probability._cdf_fits import FLAT, fit_ks, fit_rms, floors
from envelope.probability._families import CELLS, Shape
from surrogates.base._typing import FloatArray
from surrogates.base._validation import check_choice
from surrogates.base._warnings import Diagnostic

_DISTANCES = {"rms": fit_rms, "ks": fit_ks}
_ADVISED_SIZE = 50


class ConstrainedFitPf(PfEstimator):
    """The tail of a CDF fitted to the empirical one, but held on its cautious side.

    The constraints apply to the half of the sample nearer to failure. They promise no set
    confidence: ``simulate_pf_estimator`` finds the one that they give. It warns below 50 values.

    Parameters
    ----------
    constraint : {"cec", "csp", None}, default="cec"
        The fitted chance of a value worse than the k-th worst of n is at least k/n for "cec"
        (conservative to the empirical CDF), and (k − 1)/n for "csp" (conservative at the sample
        points). None fits without constraint, and is not conservative.
    distance : {"rms", "ks"}, default="rms"
        What the fit minimises: the root mean square or the Kolmogorov-Smirnov distance.
    {shared}

    Examples
    --------
    >>> import numpy as np
    >>> margins = np.random.default_rng(0).normal(30, 10, (200, 1))  # Pf is 0.00135
    >>> ConstrainedFitPf().fit(margins).pf_.round(3)
    array([0.004])
    """

    _fewest_values = 3

    def __init__(
        self,
        constraint: str | None = "cec",
        distance: str = "rms",
        *,
        threshold: ArrayLike = 0.0,
        fails: str = "below",
        distribution: str = "normal",
    ) -> None:
        self.constraint = constraint
        self.distance = distance
        self.threshold = threshold
        self.fails = fails
        self.distribution = distribution

    def _estimate(self, shape: Shape, samples: FloatArray, limits: FloatArray) -> Solved:
        check_choice(self.constraint, "constraint", ("cec", "csp", None))
        check_choice(self.distance, "distance", _DISTANCES)
        least = floors(shape, samples.shape[1], self.constraint)
        blocks = np.array_split(samples, min(len(samples), 1 + samples.size // CELLS))
        a, b = np.hstack([_DISTANCES[self.distance](shape, block, least) for block in blocks])
        if (b <= FLAT).any():
            raise ValueError(
                "The values hold too many ties for a constrained fit: its CDF comes out flat. "
                "Record more digits, or use the exact method (ExactPf)."
            )
        return plug_in(-a / b, 1 / b, shape, limits)

    def _cautions(self, values: FloatArray) -> dict[str, Diagnostic]:
        if (n := len(values)) >= _ADVISED_SIZE or self.constraint is None:
            return {}
        finding = Diagnostic.failure(
            f"A constrained fit is often too low on a small sample ({n} values): CEC is "
            "conservative in about 80% of normal samples of 10, and CSP in about half.",
            "Use the exact method (ExactPf).",
            "Use --method exact.",
        )
        return {"small_sample": finding}
