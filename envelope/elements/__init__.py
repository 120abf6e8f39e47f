"""Stress models, the error function and element allowables."""
