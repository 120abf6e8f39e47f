"""Moved."""

from envelope.planning._certification import CertificationResult as CertificationResult
from envelope.planning._certification import trade_curves as trade_curves
