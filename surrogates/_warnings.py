"""The one warning class of both packages."""

import sys
import warnings
from types import FrameType

_LIBRARY_PACKAGES = {"surrogates", "envelope", "sklearn"}


class AssumptionWarning(UserWarning):
    """An answer rests on extrapolation, or on an assumption that the data do not support."""


def warn(message: str) -> None:
    """Issue an ``AssumptionWarning`` that points at the user's own line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARY_PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AssumptionWarning, stacklevel=level)
