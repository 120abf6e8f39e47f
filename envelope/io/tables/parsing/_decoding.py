"""Moved."""

from envelope.io.tables._text import find_encoding as find_encoding
