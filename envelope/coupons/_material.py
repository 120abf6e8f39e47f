"""A strength as a limit state takes it, whether it is known or estimated from coupons."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from envelope.coupons._trend import Trend
from surrogates.base._warnings import Diagnostic


@dataclass(frozen=True)
class Material:
    """Strength = a family's population × factor / (1 + doubt·Z), with Z standard normal.

    With a ``trend``, the factor and the doubt come from each load case's conditions.
    """

    families: Mapping[str, Any]  # each a `Population`, or a frozen SciPy distribution
    log_evidence: Mapping[str, float] = field(default_factory=dict)
    trend: Trend | None = None
    factor: float = 1.0
    doubt: float = 0.0
    count: int | None = None  # of coupons
    batches: int | None = None
    diagnostics: Mapping[str, Diagnostic] = field(default_factory=dict)
