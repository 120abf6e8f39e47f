"""The site update of expectation propagation (Rasmussen and Williams 2006, section 3.6).

A site is the Gaussian factor exp(shift·f − precision·f²/2) that stands in for one observation's
likelihood. To update it, take it out of the marginal of f, average the true likelihood over what
is left (`Family.averaged`), and match the site to that average's derivatives. How sites are
damped and combined is each model's own. Arrays may have any shape.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from surrogates.base._typing import FloatArray


@dataclass(frozen=True)
class Cavity:
    """The normal belief about f with its own site taken out."""

    mean: FloatArray
    variance: FloatArray
    kept: FloatArray  # the share of the marginal's precision that is not the site's
    floor: float  # the least such share, which bounds how sharp a site can be

    @classmethod
    def of(
        cls,
        mean: FloatArray,
        variance: FloatArray,
        precision: FloatArray,
        shift: FloatArray,
        floor: float = 1e-12,
    ) -> Self:
        """Take sites out of the marginals N(``mean``, ``variance``)."""
        kept = np.maximum(1 - precision * variance, floor)
        wider = variance / kept
        return cls(mean + (precision * mean - shift) * wider, wider, kept, floor)

    def site(self, slope: FloatArray, curvature: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The precision and shift that match the log of the averaged likelihood.

        ``slope`` and ``curvature`` are its first derivative in ``mean``, and minus its second.
        """
        curvature = np.maximum(curvature, 0.0)
        gain = 1 / np.maximum(1 - curvature * self.variance, self.floor)
        return curvature * gain, (slope + curvature * self.mean) * gain

    def log_mass(self, precision: FloatArray, shift: FloatArray) -> FloatArray:
        """The log of a site's average over the cavity.

        The log evidence is that of the Gaussian model with the sites as its likelihood, plus each
        log averaged likelihood less this.
        """
        widening = 1 + precision * self.variance
        exponent = shift**2 * self.variance + self.mean * (2 * shift - precision * self.mean)
        return (exponent / widening - np.log(widening)) / 2
