"""Gaussian process regression on GPyTorch."""
