"""Moved."""

from surrogates.gp._regressor import GPRegressor as GPRegressor
