"""Reproductions of the source papers, comparisons and benchmarks."""
