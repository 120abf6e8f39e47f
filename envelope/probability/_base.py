"""Moved."""

from envelope.probability._estimators import PfEstimator as PfEstimator
