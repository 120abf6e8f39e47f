"""A model of any kind, corrected by tests of the part."""
