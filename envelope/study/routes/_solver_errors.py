"""Moved."""

from envelope.study.routes._runs import REASON as REASON
from envelope.study.routes._runs import SOLVER_ERRORS as FORM  # noqa: F401
