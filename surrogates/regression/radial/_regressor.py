"""Moved."""

from surrogates.radial.regression._regressor import RadialGPRegressor as RadialGPRegressor
