"""Moved."""

from envelope.planning._redesign import sweep_redesign as sweep_redesign
