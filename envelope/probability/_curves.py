"""Moved."""

from envelope.probability._estimate import pf_curves as pf_curves
