"""Moved."""

from surrogates.base._families import AUTO_FAMILIES as AUTO_FAMILIES
from surrogates.base._families import surviving as surviving
