"""Moved."""

from envelope.plots._planning import RedesignDisplay as RedesignDisplay
