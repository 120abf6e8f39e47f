"""Moved."""

from envelope.io.tables._numbers import parse_number as parse_number
