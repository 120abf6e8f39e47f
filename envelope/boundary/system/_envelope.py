"""An envelope of several failure modes."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import NotFittedError

from envelope.boundary.core import Boundary, Envelope, boundary_of, level_of, unwrap
from envelope.boundary.system._boundary import SystemBoundary
from surrogates.base._validation import check_positive
from surrogates.base._warnings import warn_of


class SystemEnvelope(Envelope):
    """The envelope of a part that can fail in several ways, each with its own evidence.

    Pf is the sum of the modes' probabilities, which is an upper bound however the modes depend on
    each other, and the confidence is for that sum. A load that is unknown to one mode is unknown,
    unless another mode puts it outside. ``check(details=True)`` names the governing mode.

    Parameters
    ----------
    modes : mapping from name to fitted envelope
        From any routes. They need the same loads, matched by name, and one origin. A mode that
        lacks a condition of another is taken to hold at all of its levels. The modes' own ``pf``,
        ``confidence`` and ``scope`` play no part, and neither does a later refit of one.
    pf : float, default=0.1
        The probability that one part fails in any mode, on the boundary.
    confidence : float, optional
        How sure to be that the true Pf is no higher. None gives the predictive probability.
    factors : mapping from name to float, optional
        A factor of safety for some modes, by which their loads are multiplied from the origin.
    scope : {"direction", "envelope"}, default="direction"
        Whether the confidence holds for each direction by itself, or for all of them at once.

    Examples
    --------
    >>> from envelope import CouponStrength, LimitState, SystemEnvelope
    >>> def stress(loads):
    ...     return abs(loads[:, 0]) / 100
    >>> yielding = LimitState(stress, CouponStrength.from_summary(300, 10, 30)).envelope()
    >>> rupture = LimitState(stress, CouponStrength.from_summary(400, 20, 30)).envelope()
    >>> modes = {"yield": yielding, "rupture": rupture}
    >>> part = SystemEnvelope(modes, confidence=0.95, factors={"rupture": 1.5})
    >>> part.check([20_000], details=True)[["margin_of_safety", "mode"]].round(2)
       margin_of_safety     mode
    0              0.21  rupture
    """

    def __init__(
        self,
        modes: Mapping[str, Envelope],
        pf: float = 0.1,
        confidence: float | None = None,
        *,
        factors: Mapping[str, float] | None = None,
        scope: str = "direction",
    ) -> None:
        self.modes, self.factors = modes, factors
        self.pf, self.confidence, self.scope = pf, confidence, scope
        level = level_of(self)
        self._system = SystemBoundary(_boundaries(modes), _checked_factors(factors, modes))
        warn_of(self._system.assumptions(level))

    def __repr__(self) -> str:
        return f"SystemEnvelope({list(self.modes)}, pf={self.pf!r}, confidence={self.confidence!r})"

    def _boundary(self, loads: ArrayLike | None = None) -> Boundary:
        return self._system


def _boundaries(modes: Any) -> dict[str, Boundary]:
    if not isinstance(modes, Mapping) or not modes:
        raise ValueError(
            "modes must map each mode's name to a fitted envelope, as in "
            f"{{'yield': first, 'buckling': second}}; got {modes!r}."
        )
    envelopes, sample = {name: _envelope(name, mode) for name, mode in modes.items()}, None
    # A stress function that does not show how many loads it takes has as many as the other modes.
    for envelope in envelopes.values():
        with suppress(ValueError):
            space = boundary_of(envelope).space
            if sample is None or len(space.loads) > sample.size:
                sample = np.zeros((1, len(space.loads)))
    boundaries = {}
    for name, envelope in envelopes.items():
        try:
            boundaries[str(name)] = boundary_of(envelope, sample)
        except NotFittedError as error:
            raise NotFittedError(f"The mode {name!r} is not fitted. Call its fit first.") from error
    return boundaries


def _envelope(name: Any, mode: Any) -> Envelope:
    transformers, envelope = unwrap(mode)
    if transformers or not isinstance(envelope, Envelope):
        raise ValueError(
            f"The mode {name!r} is a {type(mode).__name__}, and not an envelope of the loads "
            "themselves. Pass a fitted envelope, or the result of LimitState.envelope()."
        )
    return envelope


def _checked_factors(factors: Any, modes: Mapping[str, Envelope]) -> dict[str, float]:
    if factors is None:
        return {}
    if not isinstance(factors, Mapping) or not set(factors) <= set(modes):
        raise ValueError(
            f"factors must map some of the modes {list(modes)} to factors of safety; "
            f"got {factors!r}."
        )
    return {str(n): check_positive(value, f"factors[{n!r}]") for n, value in factors.items()}
