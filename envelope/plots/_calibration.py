"""Moved."""

from envelope.plots._planning import CalibrationDisplay as CalibrationDisplay
