"""The posterior of strength along rays, which every route supplies, and the level of an answer.

A ray runs from the origin through a point. The strength R of one part on that ray is the multiple
of the point at which the part fails, and its distribution F is known only through the evidence:

    Pf(point)      = F(1)
    reserve factor = F⁻¹(pf)

Without a confidence, F is averaged over its posterior (the predictive distribution). With a
confidence c, Pf is the c quantile of the posterior of F(1), so the reserve factor is the 1 − c
quantile of the posterior of F⁻¹(pf): a one-sided tolerance bound.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from surrogates.base._typing import BoolArray, FloatArray, IntArray
from surrogates.base._validation import check_choice, check_fraction

SCOPES = ("direction", "envelope")

Excess = Callable[[FloatArray], FloatArray]
Source = Literal["batches", "model_error"]
# (rows, multiples, confidence) -> Pf at those multiples of those rows of some points
PfOnRays = Callable[[IntArray, FloatArray, float | None], FloatArray]


class Level(NamedTuple):
    """A Pf, how sure to be that it is not exceeded, and whether in one direction or in all."""

    pf: float
    confidence: float | None = None
    scope: str = "direction"

    @classmethod
    def checked(cls, pf: Any, confidence: Any, scope: Any = "direction") -> Self:
        """Return the level that a user's arguments describe."""
        check_choice(scope, "scope", SCOPES)
        if confidence is not None:
            return cls(check_fraction(pf, "pf"), check_fraction(confidence, "confidence"), scope)
        if scope == "envelope":
            raise ValueError(
                "The scope 'envelope' says where a confidence holds, and no confidence is set. "
                "Set one, such as 0.95."
            )
        return cls(check_fraction(pf, "pf"))

    def at(self, confidence: float | None) -> "Level":
        """The same Pf at another confidence, direction by direction."""
        return Level(self.pf, confidence)

    @property
    def sureness(self) -> str:
        """The words that follow a Pf, as in " at 95% confidence"; empty for an estimate."""
        if self.confidence is None:
            return ""
        whole = " over the whole envelope" if self.scope == "envelope" else ""
        return f" at {100 * self.confidence:g}% confidence{whole}"


class Crossing(NamedTuple):
    """Reserve factors, and which of them mark a boundary rather than the end of the evidence."""

    factor: FloatArray
    found: BoolArray


class StrengthPosterior(ABC):
    """What the evidence implies about strength along rays, under one family of scatter.

    A route must give `probability` and `draws`. The other methods are closed forms and refinements.
    The core asks only about points whose conditions lie within those tested.
    """

    # True if Pf never falls along a ray and the uncertainty grows away from the tests. Otherwise
    # the core ties Pf to its value where the evidence ends, and an untested direction carries
    # nothing.
    extrapolates = False
    # The steps in which the core scans a ray, where `crossing` has no closed form.
    steps = 64
    # True if it remembers the last block of rays, so that a second question about them is cheap.
    keeps_a_block = False

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood, up to a constant that the route's families share."""
        return 0.0

    @abstractmethod
    def probability(self, points: FloatArray, confidence: float | None) -> FloatArray:
        """Pf at (n, d) points: predictive, or its posterior quantile at ``confidence``."""

    @abstractmethod
    def draws(
        self, points: FloatArray, pf: float | FloatArray, count: int, rng: np.random.Generator
    ) -> FloatArray:
        """Joint posterior draws of log F⁻¹(pf), the true log reserve factor of non-zero loads.

        ``pf`` is a number, or one for each point. The result has a column for each point and up
        to ``count`` rows.
        """

    def crossing(self, points: FloatArray, pf: float, confidence: float | None) -> Crossing | None:
        """The multiples at which `probability` first reaches ``pf``, if they have a closed form."""
        return None

    def on_rays(self, points: FloatArray) -> PfOnRays | None:
        """`probability` along the rays of these points, if it is quicker to prepare them once.

        A system asks each mode for Pf at several multiples and confidences of the same rays.
        """
        return None

    def excess(self, pf: float, confidence: float | None) -> Excess:
        """A function of points, for the search, that is below zero where Pf is below ``pf``."""
        return lambda points: self.probability(points, confidence) - pf

    def jointly(self) -> "StrengthPosterior":
        """The form to use over a whole envelope, where a direction's confidence comes near 1."""
        return self

    def without(self, source: Source) -> "StrengthPosterior":
        """The posterior with one allowance left out, for `Envelope.allowances`.

        "batches" is the scatter between batches. "model_error" is the error of a stress model or
        of a surrogate: its bias and its uncertainty.
        """
        return self
