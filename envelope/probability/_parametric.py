"""Moved."""

from envelope.probability._estimators import ClassicalPf as ClassicalPf
from envelope.probability._estimators import ExactPf as ExactPf
