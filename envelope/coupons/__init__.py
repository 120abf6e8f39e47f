"""Strength distributions, basis values and their diagnostics."""
