"""Moved."""

from envelope.study.routes._inputs import find_load as find_load
from envelope.study.routes._inputs import require_same_unit as require_same_unit
from envelope.study.routes._inputs import stated_unit as stated_unit
