"""Polynomial response surfaces and their designs."""
