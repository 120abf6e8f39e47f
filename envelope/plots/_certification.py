"""Moved."""

from envelope.plots._planning import CertificationDisplay as CertificationDisplay
