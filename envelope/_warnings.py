"""Both packages warn through one class; this module lets ``envelope`` export it too."""

from surrogates.base._warnings import AssumptionWarning

__all__ = ["AssumptionWarning"]
