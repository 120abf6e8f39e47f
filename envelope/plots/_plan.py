"""Moved."""

from envelope.plots._planning import PlanDisplay as PlanDisplay
