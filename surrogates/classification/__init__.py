"""Gaussian process classifiers on SciPy."""
