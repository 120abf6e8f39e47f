"""Failure probability from a sample, by separable Monte Carlo, and of redundant systems."""
