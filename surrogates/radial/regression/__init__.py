"""Gaussian-process regression of a response that grows along rays."""
