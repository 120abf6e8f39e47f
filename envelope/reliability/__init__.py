"""Reliability under random inputs: Pf in service, Pf from few runs, and sizing."""
