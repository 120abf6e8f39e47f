"""Moved."""

from envelope.names._vocabulary import names_condition as names_condition
from envelope.names._vocabulary import names_load as names_load
