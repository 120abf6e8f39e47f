"""Moved."""

from envelope.probability._fits import DISTRIBUTIONS as DISTRIBUTIONS
